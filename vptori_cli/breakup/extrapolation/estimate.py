"""Estimating ε_cr from the way that a run's tori roughen. docs/accuracy.md says how far to trust it.

Each indicator is fitted by a pole on a few windows of the last tori. The fits are combined as
logarithms of the gap between the last torus and ε_cr, so no estimate or bound can lie behind that torus.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.analysis.measures import Measures
from vptori_cli.breakup.extrapolation.poles import Pole, fit_pole, three_point_pole
from vptori_cli.core.schedule import Schedule

# These set the estimate and the width of its interval.

# The bulk's exponent falls slowly towards breakup, so its pole lies too far out, by this much in the log gap.
_BIAS = 0.5
# The interval reaches this many standard deviations of the log gap to each side.
_REACH = 2.2
# A resonance that no torus shows yet can bring breakup forward, so the near end allows this part of ε more.
_SUDDEN = 0.003

# These matter less, as do the weights in `_RULES`.

# A window holds the tori whose spectral bulk is within this factor of the last one's, and at least this many.
_WINDOWS = ((1.6, 4), (2.1, 5), (2.8, 6))
# With more of the way than this still to go, the fits are guesses.
_FAR = 0.15


@dataclass(frozen=True)
class Sample:
    """What the estimate uses of one torus. `measures` and `decay_indicator` are in the same working units for all the tori.

    `stated` are the measures in the user's units, for which β and κ are given.
    """

    eps: float
    measures: Measures
    decay_indicator: float
    stated: Measures


@dataclass(frozen=True)
class Indicator:
    """One indicator's own verdict. `drift` is the scatter of its log gap between windows."""

    name: str
    eps_cr: float | None
    exponent: float | None = None
    drift: float | None = None


@dataclass(frozen=True)
class Estimate:
    """ε_cr with its interval, and sup S ≈ kappa/|ε_cr - ε|^beta. If there is none, `reason` says why."""

    method: str
    last_eps: float
    eps_cr: float | None = None
    lower: float | None = None
    upper: float | None = None
    beta: float | None = None
    kappa: float | None = None
    reason: str | None = None
    indicators: tuple[Indicator, ...] = ()
    warning: str | None = None
    source: str = "extrapolation"  # or "orbits"
    advice: str | None = None


@dataclass(frozen=True)
class _Rule:
    """How to read an indicator: its value and relative error, and how its log gap errs on the calibration runs."""

    name: str
    read: Callable[[Sample], tuple[float, float]]
    wobble: float  # its relative scatter about a pure power law
    deviation: float


_DECAY = _Rule("spectral decay", lambda s: (s.decay_indicator, s.measures.stretch_error / 3), 0.003, 0.2)
_STRETCH = _Rule("sup S", lambda s: (s.measures.max_stretch, s.measures.stretch_error), 0.01, 0.45)
_RULES = (
    _STRETCH,
    _Rule("Sobolev H2", lambda s: (s.measures.sobolev[2], s.measures.sobolev_error[2]), 0.03, 1.0),
    _Rule("Sobolev H3", lambda s: (s.measures.sobolev[3], s.measures.sobolev_error[3]), 0.05, 1.0),
    _DECAY,
)


def combined_estimate(samples: Sequence[Sample], schedule: Schedule) -> Estimate:
    """The weighted fits of all the indicators, with an interval from their disagreement and drift."""
    last, covered = samples[-1].eps, schedule.distance(samples[-1].eps)
    usable = [sample for sample in samples if sample.decay_indicator > 0]
    if len(usable) < _WINDOWS[-1][1]:
        reason = f"a fit needs {_WINDOWS[-1][1]} tori near breakup, and only {len(usable)} have any shape to fit"
        return Estimate("combined", last, reason=reason)
    windows = _windows(usable)

    indicators, logs, variances = [], {}, {}
    for rule in _RULES:
        poles = [pole for window in windows if (pole := _fit(rule, window, schedule))]
        if len(poles) < 2:
            indicators.append(Indicator(rule.name, None))
            continue
        gaps = np.log([pole.position - covered for pole in poles]) - _BIAS * (rule is _DECAY)
        logs[rule], variances[rule] = gaps.mean(), rule.deviation**2 + gaps.var(ddof=1)
        own = last + schedule.direction * math.exp(gaps.mean())
        indicators.append(Indicator(rule.name, own, poles[0].beta, float(gaps.std(ddof=1))))
    if _DECAY not in logs or len(logs) < 2:
        reason = "the tori show no steady approach to a blow-up"
        return Estimate(
            "combined", last, reason=reason, advice="continue the run further", indicators=tuple(indicators)
        )

    values, weights = np.array(list(logs.values())), 1 / np.array(list(variances.values()))
    disagreement = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    deviation = math.sqrt(1 / weights.sum() + disagreement)
    gap = 1 / float(np.average(np.exp(-values), weights=weights))  # the harmonic mean: the first blow-up decides
    if gap > _FAR * (covered + gap):
        reason = f"the last torus is far from breakup (more than {_FAR:.0%} of the way is left)"
        return Estimate(
            "combined", last, reason=reason, advice="continue the run further", indicators=tuple(indicators)
        )

    near, far = (gap * math.exp(side * _REACH * deviation) for side in (-1, 1))
    lower, upper = sorted(last + schedule.direction * end for end in (max(0, near - _SUDDEN * covered), far))
    eps_cr = last + schedule.direction * gap
    beta, kappa = stretch_law(usable, schedule, eps_cr)
    return Estimate("combined", last, eps_cr, lower, upper, beta, kappa, indicators=tuple(indicators))


def stretch_law(samples: Sequence[Sample], schedule: Schedule, eps_cr: float) -> tuple[float | None, float | None]:
    """β and κ of sup S on the last tori, with ε_cr given."""
    window = [replace(sample, measures=sample.stated) for sample in _windows(samples)[-1]]
    law = _fit(_STRETCH, window, schedule, schedule.distance(eps_cr))
    return (law.beta, law.kappa) if law else (None, None)


def _windows(samples: Sequence[Sample]) -> list[Sequence[Sample]]:
    counts = (
        max(least, sum(s.decay_indicator * factor >= samples[-1].decay_indicator for s in samples))
        for factor, least in _WINDOWS
    )
    return [samples[-count:] for count in counts]


def three_point_estimate(samples: Sequence[Sample], schedule: Schedule) -> Estimate:
    """The paper's estimate from the last three tori. Its error is the change from the three before the last."""
    places = [schedule.distance(sample.eps) for sample in samples]
    values, last = [sample.measures.paper_stretch for sample in samples], samples[-1].eps
    pole, earlier = three_point_pole(places, values), three_point_pole(places[:-1], values[:-1])
    if not pole:
        return Estimate("three-point", last, reason="sup S on the last three tori fits no pole")
    eps_cr = schedule.start + schedule.direction * pole.position
    error = abs(pole.position - earlier.position) if earlier else None
    lower, upper = (None, None) if error is None else (eps_cr - error, eps_cr + error)
    stated = np.array([sample.stated.paper_stretch for sample in samples[-3:]])
    law = fit_pole(np.array(places[-3:]), stated, np.ones(3), pole.position)
    beta, kappa = (law.beta, law.kappa) if law else (None, None)
    return Estimate("three-point", last, eps_cr, lower, upper, beta, kappa)


def _fit(rule: _Rule, window: Sequence[Sample], schedule: Schedule, position: float | None = None) -> Pole | None:
    values, errors = np.array([rule.read(sample) for sample in window]).T
    places = np.array([schedule.distance(sample.eps) for sample in window])
    return fit_pole(places, values, np.hypot(errors, rule.wobble), position)
