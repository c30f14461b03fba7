"""Estimating ε_cr by extrapolating indicators of roughness that blow up as the torus breaks.

The combined estimate
---------------------
There are four indicators: the maximum stretching sup S, the Sobolev norms H² and H³, and the spectral-decay indicator.
Let D be the distance of the last torus from the initial ε, and let the gap g be its distance from ε_cr. The estimates
are combined in terms of log g, so that neither the result nor its bounds can lie behind the last torus.

1. Form three windows of the last tori. They hold as many tori as have a spectral-decay indicator within a factor of
   1.6, 2.1 and 2.8 of the last value, but at least 4, 5 and 6 tori.
2. Fit each indicator on each window by κ/|ε_cr − ε|^β. An indicator is used if at least two of its fits succeed. The
   spectral-decay indicator and at least one other must be usable.
3. For indicator i, let y_i be the mean of log g over the windows, less 0.5 for the spectral-decay indicator. Its weight
   is w_i = 1/(σ_i² + the variance of log g over the windows), with σ = 0.45, 1, 1 and 0.2 in the order above.
4. The gap g is the weighted harmonic mean of the exp(y_i), which favours the earliest blow-up. There is no estimate if
   g > 0.15·(D + g).
5. With s² = 1/Σw_i + the weighted variance of the y_i, the interval for the gap is

       max(0, g·exp(−2.2·s) − 0.003·D)  to  g·exp(2.2·s).

The constants were calibrated on runs with known ε_cr, and docs/accuracy.md says how far to trust the interval.

The three-point estimate
------------------------
This estimate passes the same power law through sup S on the last three tori, as Fox and Meiss do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.breakup.extrapolation.poles import Pole, fit_pole, three_point_pole
from vptori_cli.core.arrays import Array
from vptori_cli.core.schedule import Schedule
from vptori_cli.tori.analysis.measures import Measures


@dataclass(frozen=True)
class ExtrapolationSettings:
    """The constants of the combined estimate. The constants of each indicator stand in `_INDICATOR_MODELS`."""

    #: The exponent of the spectral-decay indicator falls slowly towards breakup, so its fitted pole lies too far out.
    #: This amount is subtracted from its log g.
    decay_bias: float = 0.5
    #: The interval extends this many standard deviations of log g to each side.
    interval_deviations: float = 2.2
    #: A resonance that no torus shows yet can bring breakup forward, so the near end moves back by this fraction of D.
    resonance_allowance: float = 0.003
    #: For each window, the range of the spectral-decay indicator as a factor, and the least number of tori.
    windows: tuple[tuple[float, int], ...] = ((1.6, 4), (2.1, 5), (2.8, 6))
    #: The fits are unreliable if the gap is more than this fraction of the distance from the initial ε to ε_cr.
    max_relative_gap: float = 0.15


EXTRAPOLATION = ExtrapolationSettings()


@dataclass(frozen=True)
class Sample:
    """The data that the estimate uses from one torus.

    Attributes
    ----------
    eps
        The value of ε.
    measures, decay_indicator
        The indicators, in scaled variables that are the same for all the tori.
    stated
        The measures in the user's variables, for which β and κ are reported.
    """

    eps: float
    measures: Measures
    decay_indicator: float
    stated: Measures


@dataclass(frozen=True)
class Indicator:
    """The estimate from one indicator alone.

    Attributes
    ----------
    name
        The name of the indicator.
    eps_cr
        Its estimate of ε_cr, or None if fewer than two of its fits succeeded.
    exponent
        The exponent β on the shortest window that could be fitted.
    drift
        The standard deviation of log g over the windows.
    """

    name: str
    eps_cr: float | None
    exponent: float | None = None
    drift: float | None = None


@dataclass(frozen=True)
class Estimate:
    """An estimate of the breakup value ε_cr, with an interval.

    Attributes
    ----------
    method
        "combined" or "three-point".
    last_eps
        The value of ε of the last torus that was used.
    eps_cr, lower, upper
        The estimate and the ends of its interval, or None if there is no estimate.
    beta, kappa
        The power law ``sup S ≈ kappa/|ε_cr − ε|^beta``, in the user's variables.
    reason, advice
        Why there is no estimate, and what the user can do about it.
    indicators
        The separate estimates that were combined.
    warning
        A reason to distrust the estimate.
    source
        "extrapolation", or "orbits" if the interval is a bracket from existence tests.

    Examples
    --------
    `vptori_cli.fit_epscr` returns a record like this one. Test `eps_cr` for None before using it.

    >>> estimate = Estimate("combined", last_eps=0.97, eps_cr=0.9716, lower=0.9705, upper=0.9730)
    >>> estimate.eps_cr is not None and estimate.lower < estimate.eps_cr < estimate.upper
    True
    """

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
    source: str = "extrapolation"
    advice: str | None = None


@dataclass(frozen=True)
class _IndicatorModel:
    """How to read one indicator, and how large its errors are.

    Attributes
    ----------
    name
        The name of the indicator.
    read
        A function that returns the value of the indicator on a torus, and its relative numerical error.
    scatter
        The relative scatter of the indicator about a pure power law, which adds to the numerical error in a fit.
    log_gap_deviation
        The standard deviation σ of the error in log g on the calibration runs.
    """

    name: str
    read: Callable[[Sample], tuple[float, float]]
    scatter: float
    log_gap_deviation: float


def _sobolev_reader(order: int) -> Callable[[Sample], tuple[float, float]]:
    return lambda sample: (sample.measures.sobolev[order], sample.measures.sobolev_error[order])


_STRETCH = _IndicatorModel(
    "sup S",
    read=lambda sample: (sample.measures.max_stretch, sample.measures.stretch_error),
    scatter=0.01,
    log_gap_deviation=0.45,
)
_DECAY = _IndicatorModel(
    "spectral decay",
    read=lambda sample: (sample.decay_indicator, sample.measures.stretch_error / 3),
    scatter=0.003,
    log_gap_deviation=0.2,
)
_INDICATOR_MODELS = (
    _STRETCH,
    _IndicatorModel("Sobolev H2", read=_sobolev_reader(2), scatter=0.03, log_gap_deviation=1.0),
    _IndicatorModel("Sobolev H3", read=_sobolev_reader(3), scatter=0.05, log_gap_deviation=1.0),
    _DECAY,
)


def combined_estimate(samples: Sequence[Sample], schedule: Schedule) -> Estimate:
    """Combine the fits of all the indicators, by the steps in the module's docstring.

    Parameters
    ----------
    samples
        The tori of a run, in order.
    schedule
        The initial ε of the run, and its direction.

    Returns
    -------
    Estimate
        If there is no estimate, `eps_cr` is None and `reason` says why.
    """
    last_eps = samples[-1].eps
    last_distance = schedule.distance(last_eps)
    usable = [sample for sample in samples if sample.decay_indicator > 0]
    _, needed = EXTRAPOLATION.windows[-1]
    if len(usable) < needed:
        reason = f"a fit needs {needed} tori near breakup, and the run has only {len(usable)} with a spectrum to fit"
        return Estimate("combined", last_eps, reason=reason)

    windows = _windows(usable)
    indicators = []
    log_gaps = {}
    variances = {}
    for model in _INDICATOR_MODELS:
        fits = [_fit(model, window, schedule) for window in windows]
        poles = [pole for pole in fits if pole]
        if len(poles) < 2:
            indicators.append(Indicator(model.name, eps_cr=None))
            continue
        bias = EXTRAPOLATION.decay_bias if model is _DECAY else 0.0
        by_window = np.log([pole.position - last_distance for pole in poles]) - bias
        log_gaps[model] = by_window.mean()
        variances[model] = model.log_gap_deviation**2 + by_window.var(ddof=1)
        own_eps_cr = last_eps + schedule.direction * math.exp(by_window.mean())
        indicators.append(Indicator(model.name, own_eps_cr, exponent=poles[0].beta, drift=float(by_window.std(ddof=1))))

    estimate = Estimate("combined", last_eps, indicators=tuple(indicators))
    advice = "continue the run further"
    if _DECAY not in log_gaps or len(log_gaps) < 2:
        return replace(estimate, reason="the tori show no steady approach to a blow-up", advice=advice)
    gap, deviation = _combine_gaps(np.array(list(log_gaps.values())), np.array(list(variances.values())))
    if gap > EXTRAPOLATION.max_relative_gap * (last_distance + gap):
        needed_eps = schedule.start + schedule.direction * (1 - EXTRAPOLATION.max_relative_gap) * (last_distance + gap)
        # Enough digits are shown to tell the values apart, even if the run started far from 0.
        digits = 3 + max(0, math.ceil(math.log10(max(abs(last_eps) / gap, 1))))
        reason = (
            f"the tori from {schedule.start:g} to {last_eps:.{digits}g} stop too early for a reliable fit, "
            f"which needs tori as far as about {needed_eps:.{digits}g}"
        )
        return replace(estimate, reason=reason, advice=advice)

    log_margin = EXTRAPOLATION.interval_deviations * deviation
    least_gap = max(0, gap * math.exp(-log_margin) - EXTRAPOLATION.resonance_allowance * last_distance)
    greatest_gap = gap * math.exp(log_margin)
    lower, upper = sorted(last_eps + schedule.direction * end for end in (least_gap, greatest_gap))
    eps_cr = last_eps + schedule.direction * gap
    beta, kappa = stretch_law(usable, schedule, eps_cr)
    return replace(estimate, eps_cr=eps_cr, lower=lower, upper=upper, beta=beta, kappa=kappa)


def stretch_law(samples: Sequence[Sample], schedule: Schedule, eps_cr: float) -> tuple[float | None, float | None]:
    """Fit sup S ≈ κ/|ε_cr − ε|^β on the longest window, with ε_cr given.

    Parameters
    ----------
    samples, schedule
        As in `combined_estimate`.
    eps_cr
        The position of the pole.

    Returns
    -------
    beta, kappa : float or None
        The law in the user's variables. Both are None if the fit fails.
    """
    user_window = [replace(sample, measures=sample.stated) for sample in _windows(samples)[-1]]
    law = _fit(_STRETCH, user_window, schedule, schedule.distance(eps_cr))
    return (law.beta, law.kappa) if law else (None, None)


def three_point_estimate(samples: Sequence[Sample], schedule: Schedule) -> Estimate:
    """Estimate ε_cr from sup S on the last three tori.

    Parameters
    ----------
    samples, schedule
        As in `combined_estimate`.

    Returns
    -------
    Estimate
        The half-width of the interval is the change in the estimate when the last torus is left out.
    """
    last_eps = samples[-1].eps
    distances = [schedule.distance(sample.eps) for sample in samples]
    scaled_stretches = [sample.measures.paper_stretch for sample in samples]
    pole = three_point_pole(distances, scaled_stretches)
    earlier_pole = three_point_pole(distances[:-1], scaled_stretches[:-1])
    if not pole:
        return Estimate("three-point", last_eps, reason="sup S on the last three tori fits no pole")

    eps_cr = schedule.start + schedule.direction * pole.position
    estimate = Estimate("three-point", last_eps, eps_cr=eps_cr)
    if earlier_pole:
        error = abs(pole.position - earlier_pole.position)
        estimate = replace(estimate, lower=eps_cr - error, upper=eps_cr + error)
    user_stretches = np.array([sample.stated.paper_stretch for sample in samples[-3:]])
    law = fit_pole(np.array(distances[-3:]), user_stretches, np.ones(3), pole.position)
    return replace(estimate, beta=law.beta, kappa=law.kappa) if law else estimate


def _windows(samples: Sequence[Sample]) -> list[Sequence[Sample]]:
    """Return the three windows of the last tori, shortest first (step 1)."""
    last_value = samples[-1].decay_indicator
    windows = []
    for factor, min_count in EXTRAPOLATION.windows:
        count = sum(sample.decay_indicator * factor >= last_value for sample in samples)
        windows.append(samples[-max(min_count, count) :])
    return windows


def _fit(
    model: _IndicatorModel, window: Sequence[Sample], schedule: Schedule, position: float | None = None
) -> Pole | None:
    """Fit one indicator on one window, as a function of the distance from the initial ε (step 2)."""
    values, errors = np.array([model.read(sample) for sample in window]).T
    distances = np.array([schedule.distance(sample.eps) for sample in window])
    return fit_pole(distances, values, np.hypot(errors, model.scatter), position)


def _combine_gaps(log_gaps: Array, variances: Array) -> tuple[float, float]:
    """Return the gap g of step 4, and the standard deviation s of step 5."""
    weights = 1 / variances
    disagreement = np.average((log_gaps - np.average(log_gaps, weights=weights)) ** 2, weights=weights)
    deviation = math.sqrt(1 / weights.sum() + disagreement)
    gap = 1 / float(np.average(np.exp(-log_gaps), weights=weights))
    return gap, deviation
