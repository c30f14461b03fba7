"""Greene's residue criterion: a torus breaks where the periodic orbits that approximate it become unstable.

The residue of an orbit of period p of a map f with n variables is R = (n − tr Dfᵖ)/4. The threshold of the orbit is the
first ε at which |R| exceeds a bound, usually 1. For rotation vectors that approach ω, the thresholds approach ε_cr.
Here d is the number of frequency ratios.

1. The threshold is the root of f(ε) = log(|R|/bound), which is nearly linear in ε. Follow the orbit by the secant
   method, in steps that are limited by how the system changes with ε (see `orbits.scaling.parameter_path`). Bisect if a
   step would leave an interval in which f changes sign. Past a known loss of the torus |R| must grow. If it falls, the
   torus is returning, and the orbit has no threshold for that loss.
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
arXiv:1205.6143.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from vptori_cli.core.schedule import Schedule
from vptori_cli.orbits.scaling.parameter_path import PATH, ParameterPath

Orbit = TypeVar("Orbit")


@dataclass(frozen=True)
class GreeneSettings:
    """The constants of Greene's criterion. Each is described in the comment above it."""

    #: Shorter orbits are too far from the torus to say anything of its breakup.
    min_period: int = 20
    #: The secant method ends when |f| is below this number, and its step is below `precision` times the distance from
    #: the initial ε. That last step is then taken with no further orbit. An interval is bisected to their product.
    tolerance: float = 0.02
    precision: float = 2e-5
    #: The longest step, as a fraction of the natural unit of ε plus the distance from the initial ε. No step is more
    #: than twice the one before, and the first is a tenth of the longest.
    max_step: float = 0.02
    #: An orbit is followed for at most this many natural units of ε, and to at most this many values of ε.
    max_distance: float = 50.0
    max_evaluations: int = 2000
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


@dataclass(frozen=True)
class Followed(Generic[Orbit]):
    """A periodic orbit of any kind at `eps`, with |R| and the error of R, which is 0 if it has not been estimated."""

    orbit: Orbit
    eps: float
    size: float
    error: float = 0.0


@dataclass(frozen=True)
class Crossing(Generic[Orbit]):
    """The threshold of an orbit or None, the last orbit that was found, and the slope of f there if it is known.

    `unstable` is the last orbit with |R| above the bound, or `nearest` if there was none.
    """

    eps: float | None
    nearest: Followed[Orbit]
    unstable: Followed[Orbit]
    slope: float | None


@dataclass(frozen=True)
class ThresholdSearch:
    """Step 1 of the module's docstring.

    Attributes
    ----------
    schedule
        The initial ε, the direction towards breakup, and the natural unit of ε.
    path
        The change of the system with ε.
    bound
        The bound on |R|.
    lost
        A value of ε just beyond the first loss of the torus, if one is known.
    returned
        A later value at which the torus exists again, if one is known. No threshold lies beyond it.
    """

    schedule: Schedule
    path: ParameterPath
    bound: float
    lost: float | None = None
    returned: float | None = None

    def find(
        self,
        start: Followed[Orbit],
        towards: Callable[[Orbit, float], Followed[Orbit] | None],
        slope: float | None = None,
    ) -> Crossing[Orbit]:
        """Follow one orbit to its threshold.

        Parameters
        ----------
        start
            The orbit at the first value of ε.
        towards
            A function that continues an orbit to a value of ε or part of the way there, or returns None if it cannot.
        slope
            A guess of the slope of f.
        """
        schedule = self.schedule
        current = start
        # The nearest orbits with f ≤ 0 and with f > 0, by whether f > 0.
        sides: dict[bool, Followed[Orbit]] = {}
        step = GREENE.max_step * schedule.unit / 20
        threshold = None
        for _ in range(GREENE.max_evaluations):
            value = self._excess(current)
            sides[value > 0] = current
            distance = abs(schedule.distance(current.eps))
            tolerance = min(GREENE.tolerance, GREENE.precision * distance * abs(slope or 0))
            if slope and abs(value) < max(tolerance, min(current.error / self.bound, 1.0)):
                threshold = current.eps - value / slope
                break
            step = min(
                abs(value / slope) if slope else math.inf, 2 * step, GREENE.max_step * (schedule.unit + distance)
            )
            eps = current.eps - schedule.direction * math.copysign(step, value)
            if len(sides) == 2:
                threshold = sides[True].eps
                low, high = sorted(side.eps for side in sides.values())
                if high - low < GREENE.tolerance * GREENE.precision * distance:
                    break
                eps = eps if low < eps < high else (low + high) / 2
            elif distance > GREENE.max_distance * schedule.unit or eps == current.eps:
                break
            else:
                eps = self.limited(current.eps, eps)
                if self.returned is not None and schedule.distance(eps) > schedule.distance(self.returned):
                    eps = self.returned
            following = towards(current.orbit, eps)
            if following is None or following.eps == current.eps:
                break
            secant = (self._excess(following) - value) / (following.eps - current.eps)
            # A residue that is within its error of 0, or that falls as ε goes on, says nothing about the threshold.
            is_resolved = all(each.size > 2 * each.error for each in (current, following))
            slope = secant if is_resolved and schedule.direction * secant > 0 else None
            is_past_loss = self.lost is not None and schedule.distance(current.eps) >= schedule.distance(self.lost)
            if is_past_loss and is_resolved and not slope and True not in sides:
                break
            step = abs(following.eps - current.eps)
            current = following
        return Crossing(threshold, current, sides.get(True, current), slope)

    def limited(self, first: float, last: float) -> float:
        """Return the value at which a step from `first` towards `last` must end, because of how the system changes."""
        values = np.linspace(first, last, PATH.samples)
        return float(values[self.path.reach(values, GREENE.precision * abs(self.schedule.distance(last)))])

    def _excess(self, found: Followed[Orbit]) -> float:
        return math.log(min(max(found.size, 1e-300), 1e300) / self.bound)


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

    from scipy.stats import theilslopes  # It is slow to import, and a run does not need it.

    count = max(2, sum(period * GREENE.period_span > usable_periods[-1] for period in usable_periods))
    periods, values = np.array(usable[-count:]).T
    abscissae = periods ** (-1 / d)
    slope, limit, *_ = theilslopes(values, abscissae, method="joint")
    scatter = np.median(abs(values - slope * abscissae - limit))
    earliest, second_earliest = np.sort(values)[:2]
    allowed = GREENE.max_deviations_from_limit * scatter
    estimate = np.clip(np.median([limit, earliest, second_earliest]), limit - allowed, limit + allowed)

    near_end = min(limit, earliest) - max(2 * scatter, GREENE.extrapolation_error * abs(earliest - limit))
    far_end = max(estimate, np.median(values[count // 2 :]))
    lower, upper = sorted(direction * float(end) for end in (near_end, far_end))
    warning = f"{spoiled_note}, which are left out" if spoiled else None
    return GreeneEstimate(eps_cr=direction * float(estimate), lower=lower, upper=upper, warning=warning)
