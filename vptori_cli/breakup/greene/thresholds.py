"""Greene's criterion: a torus breaks where the periodic orbits that approach it turn unstable."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.fourier.torus import Torus
from vptori_cli.periodic.symmetric import SymmetricFamily, SymmetricOrbit, predicted_unknowns

# A threshold is bisected to this part of its distance from the start.
_RELATIVE_PRECISION = 2e-6
# An orbit is spoiled if round-off moves its residue by this part of the bound.
_SPOILED = 0.25
# The estimate uses the periods within this factor of the longest.
_SPAN = 30
# Periods that span less than this factor show no trend, and give no estimate.
_LEAST_SPAN = 1.5
# The estimate stays within this many times their scatter of the thresholds' limit, so a smooth sequence gives that.
_SMOOTH = 5
# The power of the period is only roughly right, so the range allows the limit this part of its step more.
_SLACK = 0.5


@dataclass(frozen=True)
class Threshold:
    """Where |R| first passes the bound for one period; None if the orbit was lost before that, or is `spoiled`.

    `residue_error` is the round-off in R at the bound, or where the orbit was last seen.
    """

    period: int
    turns: tuple[int, ...]
    eps_threshold: float | None
    residue_error: float | None = None
    spoiled: bool = False


@dataclass(frozen=True)
class GreeneEstimate:
    """ε_cr, and a range that shows how the thresholds scatter. If there is none, `reason` says why."""

    eps_cr: float | None = None
    lower: float | None = None
    upper: float | None = None
    reason: str | None = None
    warning: str | None = None


def from_flat_torus(
    family: SymmetricFamily, start: Torus, direction: int, stop: float | None = None
) -> Iterator[list[SymmetricOrbit]]:
    """Continue an orbit from a flat torus near it. Each step yields the last few orbits, newest last."""
    free = [start.parameters[name] for name in family.system.definition.free]
    return family.follow(start.eps, np.r_[start.mean[~family.system.is_angle], free], direction, stop)


def threshold(family: SymmetricFamily, start: Torus, direction: int, bound: float) -> Threshold:
    """Follow one orbit until its residue passes `bound`, then close in on that place."""
    *turns, period = family.vector
    recent: list[SymmetricOrbit] = []
    for recent in from_flat_torus(family, start, direction):
        if abs(recent[-1].residue) > bound and len(recent) > 1:
            break
    if not recent:
        return Threshold(period, tuple(turns), None)
    passed = abs(recent[-1].residue) > bound and len(recent) > 1
    eps, ends = _bisect(family, recent, bound, start.eps) if passed else (None, recent[-1:])
    # The bisection picks out a stable orbit that round-off happens to spare, so the unstable one is checked too.
    error = max(family.residue_error(found) * bound / max(bound, abs(found.residue)) for found in ends)
    spoiled = error > _SPOILED * bound
    return Threshold(period, tuple(turns), None if spoiled else eps, error, spoiled)


def spoiling(thresholds: Iterable[Threshold]) -> Iterator[Threshold]:
    """Round-off grows with the period, so an orbit beyond a spoiled one can only seem sound."""
    spoiled = False
    for found in thresholds:
        spoiled |= found.spoiled
        yield replace(found, eps_threshold=None, spoiled=True) if spoiled else found


def _bisect(
    family: SymmetricFamily, recent: list[SymmetricOrbit], bound: float, origin: float
) -> tuple[float, list[SymmetricOrbit]]:
    """The threshold between the last two orbits, and the nearest orbit on each side of it."""
    known, (stable, unstable), beyond = list(recent), recent[-2:], recent[-1].eps
    while abs(beyond - stable.eps) > _RELATIVE_PRECISION * abs(beyond - origin):
        eps = (stable.eps + beyond) / 2
        known = sorted(known, key=lambda found: abs(found.eps - eps))[:4]
        result = family.solve(eps, predicted_unknowns(known, eps))
        known += [result[0]] if result else []
        if result and abs(result[0].residue) <= bound:
            stable = result[0]
        else:
            beyond, unstable = eps, result[0] if result else unstable
    return beyond, [stable, unstable]


def greene_estimate(thresholds: Sequence[Threshold], direction: int, d: int) -> GreeneEstimate:
    """Combine the thresholds, which close in on ε_cr unevenly, about as the period to the power -1/d.

    Where they scatter, their limit is ill defined, and the first of them is nearer. But a residue can also pass
    the bound briefly while the torus exists. So the estimate is the middle one of the limit, the first and the second.
    """
    found = [(t.period, direction * t.eps_threshold) for t in thresholds if t.eps_threshold is not None]
    spoiled = [t.period for t in thresholds if t.spoiled]
    dropped = f"round-off spoils the residues of {len(spoiled)} orbit(s), from period {min(spoiled, default=0)}"
    if not found or found[-1][0] < _LEAST_SPAN * found[0][0]:
        too_few = "too few orbits could be followed until they turned unstable"
        return GreeneEstimate(reason=dropped if spoiled else too_few)
    count = max(2, sum(period * _SPAN > found[-1][0] for period, _ in found))
    periods, values = np.array(found[-count:]).T
    x = periods ** (-1 / d)
    slope = np.median([(values[i] - values[j]) / (x[i] - x[j]) for i in range(count) for j in range(i)])
    limit = np.median(limits := values - slope * x)
    scatter, (first, second) = np.median(abs(limits - limit)), np.sort(values)[:2]
    estimate = np.clip(np.median([limit, first, second]), limit - _SMOOTH * scatter, limit + _SMOOTH * scatter)
    near = min(limit, first) - max(2 * scatter, _SLACK * abs(first - limit))
    far = max(estimate, np.median(values[count // 2 :]))
    lower, upper = sorted(direction * float(end) for end in (near, far))
    warning = f"{dropped}, which are left out" if spoiled else None
    return GreeneEstimate(direction * float(estimate), lower, upper, warning=warning)
