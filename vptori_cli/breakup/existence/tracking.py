"""Following a torus in short steps, to seed the trials where ω is read from spectral peaks.

An orbit finds a peak only within about a turn over its length, so a long one needs a very good start. A short one
needs less, but it blurs the peak with its neighbours and can be steered off the torus. So orbits of a middle length
are continued from the last Fourier torus, in steps so short that each prediction is good enough for them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vptori_cli.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.birkhoff.regularity import has_steady_twist
from vptori_cli.breakup.existence.criterion import first_length
from vptori_cli.breakup.existence.ensemble import Generation
from vptori_cli.breakup.existence.predictor import TorusPredictor
from vptori_cli.core.step_size import StepSize
from vptori_cli.integrate.stepping import LANES

# The orbits are this many times longer than a trial's first ones otherwise are, if the full length leaves room.
_TO_PART_PEAKS = 16
# The walk keeps this many lines: those on which the last Fourier torus is placed best.
_LINES = 2 * LANES
# A step that takes more Newton steps than this has failed.
_NEWTON_STEPS = 4
# The walk ends once its step has shrunk to this part of the longest.
_LEAST_STEP = 1 / 64


def walking_length(estimator: FrequencyEstimator, predictors: TorusPredictor, start: float, full_length: int) -> int:
    """A length that tells the peaks apart: one at which most orbits on the verified torus at `start` read its ω."""
    length = min(_TO_PART_PEAKS * first_length(estimator), full_length // 8)
    while (
        2 * length < full_length
        and np.median(estimator.misses(estimator.measure(*predictors.starts(start), length))) > 1
    ):
        length *= 2
    return length


def walk(
    estimator: FrequencyEstimator,
    predictors: TorusPredictor,
    length: int,
    start: float,
    end: float,
    longest: float,
    check: Callable[[], None],
) -> tuple[TorusPredictor, float]:
    """Go from `start` towards `end` with orbits of `length`, in steps of at most `longest`.

    Returns the seeds with every torus on the way, and the ε of the last step that failed, or one beyond `end`.
    `check` may raise to end it.
    """
    lines = predictors.lines(start)
    at_start = Generation.of(estimator, lines, lines.first, length)
    predictors = predictors.knowing(start, at_start.orbits.unknowns, at_start.window.twists)
    predictors = replace(predictors.on_lines(np.argsort(at_start.misses, kind="stable")[:_LINES]), degree=2)
    control = StepSize(start, int(np.sign(end - start)), longest / 4, max_step=longest)
    while control.step >= _LEAST_STEP * longest and control.direction * (end - control.eps) > 0:
        check()
        further = _step(estimator, predictors, control.next_eps(), length)
        if further:
            predictors = further
            control.accept(1.25)
        else:
            control.reject(0.5)
    return predictors, float(control.eps + control.direction * 2 * control.step)


def _step(estimator: FrequencyEstimator, predictors: TorusPredictor, eps: float, length: int) -> TorusPredictor | None:
    """The seeds with the torus at `eps`, if Newton's method puts at least half of the orbits on it."""
    lines = predictors.lines(eps)
    orbits = first = lines.first
    for _ in range(_NEWTON_STEPS):
        now = Generation.of(estimator, lines, orbits, length)
        orbits, arrived = now.steered(), (now.misses < 1) & has_steady_twist(now.changes)
        if arrived.mean() >= 0.5:
            # The other lines keep their predicted places, and take the free parameters that were found.
            unknowns = first.unknowns.copy()
            unknowns[:, 1:] = np.median(orbits.unknowns[arrived, 1:], 0)
            unknowns[arrived] = orbits.unknowns[arrived]
            return predictors.knowing(eps, unknowns, np.where(arrived[:, None, None], orbits.steering, first.steering))
    return None
