"""Continuation of a torus in ε by orbits, which prepares the existence tests where Ω is measured from spectral peaks.

An orbit of length L finds a spectral peak only within about 1/L of the expected frequency, so a long orbit needs a very
good initial condition. A short orbit needs less, but it blurs the peak with its neighbours, and Newton's method can
then move it off the torus. The torus is therefore tracked from the last Fourier torus with orbits of an intermediate
length, in steps so short that each prediction is good enough.

1. Keep the 16 transversals with the least frequency error e on the last Fourier torus. Predict quadratically in ε.
2. Begin with a quarter of the maximum step.
3. A step succeeds if, at the prediction or after one of 3 Newton corrections, at least half of the orbits have e < 1
   and a steady twist (c < 0.12). The torus is then added to the predictor, and the step grows by 1.25, up to the
   maximum. A failure halves the step.
4. Stop at the given end, or when the step falls below 1/64 of the maximum.

The tracked tori only serve as predictions. They are not evidence that the torus exists.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.breakup.existence.ensemble import Generation
from vptori_cli.breakup.existence.generations import first_length
from vptori_cli.breakup.existence.predictor import TorusPredictor
from vptori_cli.core.step_size import StepSize
from vptori_cli.orbits.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.orbits.birkhoff.regularity import has_steady_twist
from vptori_cli.orbits.integrate.lanes import LANES


@dataclass(frozen=True)
class TrackingSettings:
    """The constants of the tracking. Each is described in the comment above it."""

    #: The orbits are this many times longer than `first_length`, so that they separate neighbouring peaks.
    length_factor: int = 16
    #: The number of transversals that are kept. Tracking takes many steps, so each step must be cheap.
    transversal_count: int = 2 * LANES
    #: A step that needs more Newton corrections than this has failed.
    max_corrections: int = 3
    #: The first step and the least step, as fractions of the maximum step.
    first_step: float = 1 / 4
    min_step: float = 1 / 64
    #: The factors that multiply the step after a success and after a failure.
    step_growth: float = 1.25
    step_shrinkage: float = 0.5


TRACKING = TrackingSettings()


def tracking_length(estimator: FrequencyEstimator, predictor: TorusPredictor, start: float, nominal_length: int) -> int:
    """Choose a length of orbit that separates the spectral peaks.

    Parameters
    ----------
    estimator
        The estimator of Ω − ω and the twist.
    predictor
        The transversals, with the last Fourier tori.
    start
        The value of ε of the last Fourier torus.
    nominal_length
        The nominal length N of the existence tests.

    Returns
    -------
    int
        The length min(16·first_length, N/8), doubled while it is below N/2 and the median frequency error on the last
        Fourier torus exceeds 1.
    """
    length = min(TRACKING.length_factor * first_length(estimator), nominal_length // 8)
    while 2 * length < nominal_length:
        window = estimator.measure(*predictor.starts(start), length)
        if np.median(estimator.frequency_errors(window)) <= 1:
            break
        length *= 2
    return length


def track_torus(
    estimator: FrequencyEstimator,
    predictor: TorusPredictor,
    length: int,
    start: float,
    end: float,
    max_step: float,
) -> tuple[TorusPredictor, float]:
    """Track the torus in ε, as the module's docstring describes.

    Parameters
    ----------
    estimator
        The estimator of Ω − ω and the twist.
    predictor
        The transversals, with the last Fourier tori.
    length
        The length of the orbits.
    start, end
        The value of ε of the last Fourier torus, and the value at which to stop.
    max_step
        The longest step in ε.

    Returns
    -------
    predictor : TorusPredictor
        A predictor that knows every tracked torus.
    eps : float
        The value at which the last step failed, or a value beyond `end`.
    """
    transversals = predictor.transversals(start)
    at_start = Generation.measure(estimator, transversals, transversals.predicted, length)
    predictor = predictor.with_torus(start, at_start.orbits.unknowns, at_start.window.twists)
    best = np.argsort(at_start.frequency_errors, kind="stable")[: TRACKING.transversal_count]
    predictor = replace(predictor.restricted_to(best), degree=2)

    control = StepSize(start, int(np.sign(end - start)), TRACKING.first_step * max_step, max_step=max_step)
    while control.step >= TRACKING.min_step * max_step and control.direction * (end - control.eps) > 0:
        extended = _try_step(estimator, predictor, control.next_eps(), length)
        if extended:
            predictor = extended
            control.accept(TRACKING.step_growth)
        else:
            control.reject(TRACKING.step_shrinkage)
    return predictor, float(control.eps + control.direction * 2 * control.step)


def _try_step(
    estimator: FrequencyEstimator, predictor: TorusPredictor, eps: float, length: int
) -> TorusPredictor | None:
    """Return the predictor with the torus at `eps` added, or None if Newton's method does not find the torus."""
    transversals = predictor.transversals(eps)
    predicted = transversals.predicted
    orbits = predicted
    for _ in range(1 + TRACKING.max_corrections):
        generation = Generation.measure(estimator, transversals, orbits, length)
        orbits = generation.after_newton_step
        is_on_torus = generation.matches_omega & has_steady_twist(generation.changes_from_parent)
        if is_on_torus.mean() >= 0.5:
            # The other transversals keep their predicted displacements, and take the median free parameters.
            unknowns = predicted.unknowns.copy()
            unknowns[:, 1:] = np.median(orbits.unknowns[is_on_torus, 1:], 0)
            unknowns[is_on_torus] = orbits.unknowns[is_on_torus]
            twists = np.where(is_on_torus[:, None, None], orbits.jacobians, predicted.jacobians)
            return predictor.with_torus(eps, unknowns, twists)
    return None
