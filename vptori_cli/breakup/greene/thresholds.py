"""Greene's residue criterion: a torus breaks where the periodic orbits that approximate it become unstable.

The residue of an orbit of period p of a map f with n variables is R = (n − tr Dfᵖ)/4. The threshold of the orbit is the
first ε at which |R| exceeds a bound, usually 1. For rotation vectors that approach ω, the thresholds approach ε_cr.
Here d is the number of frequency ratios. Steps 1 and 2 are for the symmetric orbits of a 2-torus of a map. For d = 1,
`circle_thresholds` finds the thresholds instead.

1. Continue each orbit in ε until |R| exceeds the bound, and bisect the last step.
2. Discard the first orbit whose residue has a round-off error above a quarter of the bound, and all longer orbits.
3. Take the thresholds t of the periods within a factor of 30 of the longest. They approach ε_cr unevenly, about as
   p^(−1/d). Fit t = limit + slope·p^(−1/d) by the Theil–Sen method, in which the slope is the median of the slopes of
   all pairs. Let σ be the median absolute residual.
4. If the thresholds scatter, the limit is ill defined and the earliest threshold t₁ is a better estimate. But a residue
   can also exceed the bound briefly while the torus exists. The estimate is therefore the median of the limit, t₁ and
   the second earliest threshold, clipped to limit ± 5σ.
5. The reported range begins at min(limit, t₁) − max(2σ, |t₁ − limit|/2). It ends at the estimate or at the median
   threshold of the longer half of the periods, whichever is later.

References
----------
J. M. Greene, "A method for determining a stochastic transition", J. Math. Phys. 20 (1979), 1183–1201.
A. M. Fox and J. D. Meiss, "Greene's residue criterion for the breakup of invariant tori of volume-preserving maps",
Physica D 243 (2013), 45–63.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.fourier.torus import Torus
from vptori_cli.periodic.symmetric import SymmetricFamily, SymmetricOrbit, predicted_unknowns


@dataclass(frozen=True)
class GreeneSettings:
    """The constants of Greene's criterion. Each is described in the comment above it."""

    #: Shorter orbits are too far from the torus to say anything of its breakup.
    min_period: int = 20
    #: A threshold is bisected to this fraction of its distance from the initial ε.
    relative_precision: float = 2e-6
    #: An orbit is spoiled if round-off changes its residue by more than this fraction of the bound.
    max_residue_error: float = 0.25
    #: The estimate uses the periods within this factor of the longest.
    period_span: int = 30
    #: Periods that span less than this factor show no trend, and give no estimate.
    min_period_span: float = 1.5
    #: The estimate stays within this many σ of the fitted limit, so that a smooth sequence gives its limit.
    max_deviations_from_limit: int = 5
    #: The exponent −1/d is only approximate, so the range allows for this fraction of the extrapolation as an error.
    extrapolation_error: float = 0.5


GREENE = GreeneSettings()


@dataclass(frozen=True)
class Threshold:
    """The value of ε at which one periodic orbit becomes unstable.

    Attributes
    ----------
    period, turns
        The orbit makes `turns` turns in each angle during `period` iterates.
    eps_threshold
        The first ε at which |R| exceeds the bound. It is None if the continuation failed earlier, or if `spoiled`.
    residue_error
        The round-off error in R at the bound, or at the last ε that the continuation reached.
    spoiled
        Whether round-off makes the residue of this orbit, or of a shorter orbit, unreliable.
    """

    period: int
    turns: tuple[int, ...]
    eps_threshold: float | None
    residue_error: float | None = None
    spoiled: bool = False


@dataclass(frozen=True)
class GreeneEstimate:
    """An estimate of ε_cr by Greene's criterion.

    Attributes
    ----------
    eps_cr, lower, upper
        The estimate, and a range that shows how the thresholds scatter. All are None if there is no estimate.
    reason
        Why there is no estimate.
    warning
        A note that some orbits were left out.
    """

    eps_cr: float | None = None
    lower: float | None = None
    upper: float | None = None
    reason: str | None = None
    warning: str | None = None


def from_flat_torus(
    family: SymmetricFamily, start: Torus, direction: int, stop: float | None = None
) -> Iterator[list[SymmetricOrbit]]:
    """Continue a periodic orbit in ε, taking the first guess from a nearby torus on which the action is constant.

    Parameters
    ----------
    family
        The rotation vector of the orbit, and its system.
    start
        The torus, in the variables of that system.
    direction, stop
        As in `SymmetricFamily.follow`.

    Returns
    -------
    iterator of list of SymmetricOrbit
        After each step, the last few orbits, with the newest last.
    """
    action = start.mean[~family.system.is_angle]
    free_values = [start.parameters[name] for name in family.system.definition.free]
    return family.follow(start.eps, np.r_[action, free_values], direction, stop)


def threshold(family: SymmetricFamily, start: Torus, direction: int, bound: float) -> Threshold:
    """Find the first ε at which the residue of one periodic orbit exceeds a bound.

    Parameters
    ----------
    family, start, direction
        As in `from_flat_torus`.
    bound
        The bound on |R|.

    Returns
    -------
    Threshold
    """
    *turns, period = family.vector
    recent: list[SymmetricOrbit] = []
    has_crossed = False
    for recent in from_flat_torus(family, start, direction):
        has_crossed = abs(recent[-1].residue) > bound and len(recent) > 1
        if has_crossed:
            break
    if not recent:
        return Threshold(period, tuple(turns), eps_threshold=None)

    if has_crossed:
        eps, last_orbits = _bisect(family, recent, bound, start.eps)
    else:
        eps = None
        last_orbits = recent[-1:]
    # The bisection can select a stable orbit that round-off happens to spare, so the unstable orbit is checked too.
    error = max(family.residue_error(orbit) * bound / max(bound, abs(orbit.residue)) for orbit in last_orbits)
    spoiled = error > GREENE.max_residue_error * bound
    return Threshold(period, tuple(turns), eps_threshold=None if spoiled else eps, residue_error=error, spoiled=spoiled)


def discard_after_spoiled(thresholds: Iterable[Threshold]) -> Iterator[Threshold]:
    """Mark every threshold after the first spoiled threshold as spoiled, since round-off grows with the period."""
    spoiled = False
    for each in thresholds:
        spoiled |= each.spoiled
        yield replace(each, eps_threshold=None, spoiled=True) if spoiled else each


def greene_estimate(thresholds: Sequence[Threshold], direction: int, d: int) -> GreeneEstimate:
    """Estimate ε_cr from the thresholds, by steps 3 to 5 of the module's docstring.

    Parameters
    ----------
    thresholds
        The thresholds, in order of increasing period.
    direction
        1 if ε increases towards breakup, and −1 if it decreases.
    d
        The number of frequency ratios, which is 1 for a 2-torus of a flow.

    Returns
    -------
    GreeneEstimate

    Examples
    --------
    >>> thresholds = [Threshold(period, (1,), 0.97 + 1 / period) for period in (55, 89, 144, 233)]
    >>> round(greene_estimate(thresholds, direction=1, d=1).eps_cr, 6)
    0.97
    """
    usable = [(each.period, direction * each.eps_threshold) for each in thresholds if each.eps_threshold is not None]
    spoiled = [each.period for each in thresholds if each.spoiled]
    spoiled_note = f"round-off spoils the residues of {len(spoiled)} orbit(s), from period {min(spoiled, default=0)}"
    usable_periods = [period for period, _ in usable]
    if not usable or usable_periods[-1] < GREENE.min_period_span * usable_periods[0]:
        too_few = "too few orbits could be followed until they turned unstable"
        return GreeneEstimate(reason=spoiled_note if spoiled else too_few)

    count = max(2, sum(period * GREENE.period_span > usable_periods[-1] for period in usable_periods))
    periods, values = np.array(usable[-count:]).T
    limit, scatter = _theil_sen_intercept(periods ** (-1 / d), values)
    earliest, second_earliest = np.sort(values)[:2]
    allowed = GREENE.max_deviations_from_limit * scatter
    estimate = np.clip(np.median([limit, earliest, second_earliest]), limit - allowed, limit + allowed)

    near_end = min(limit, earliest) - max(2 * scatter, GREENE.extrapolation_error * abs(earliest - limit))
    far_end = max(estimate, np.median(values[count // 2 :]))
    lower, upper = sorted(direction * float(end) for end in (near_end, far_end))
    warning = f"{spoiled_note}, which are left out" if spoiled else None
    return GreeneEstimate(eps_cr=direction * float(estimate), lower=lower, upper=upper, warning=warning)


def _bisect(
    family: SymmetricFamily, recent: list[SymmetricOrbit], bound: float, initial_eps: float
) -> tuple[float, list[SymmetricOrbit]]:
    """Return the threshold between the last two orbits, and the nearest orbit on each side of the threshold.

    A value of ε at which Newton's method fails counts as lying beyond the threshold.
    """
    known = list(recent)
    stable, unstable = recent[-2:]
    eps_beyond = unstable.eps
    while abs(eps_beyond - stable.eps) > GREENE.relative_precision * abs(eps_beyond - initial_eps):
        eps = (stable.eps + eps_beyond) / 2
        known = sorted(known, key=lambda orbit: abs(orbit.eps - eps))[:4]  # The nodes of a cubic predictor.
        solution = family.solve(eps, predicted_unknowns(known, eps))
        if solution is None:
            eps_beyond = eps
            continue
        orbit, _ = solution
        known.append(orbit)
        if abs(orbit.residue) <= bound:
            stable = orbit
        else:
            unstable = orbit
            eps_beyond = eps
    return eps_beyond, [stable, unstable]


def _theil_sen_intercept(x: Array, y: Array) -> tuple[float, float]:
    """Fit a line by medians. Return its value at x = 0, and the median absolute residual."""
    slope = np.median([(y[i] - y[j]) / (x[i] - x[j]) for i in range(len(x)) for j in range(i)])
    intercepts = y - slope * x
    intercept = float(np.median(intercepts))
    return intercept, float(np.median(abs(intercepts - intercept)))
