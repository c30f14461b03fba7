"""Greene's criterion: a torus breaks where the periodic orbits that approach it turn unstable."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.fourier.torus import Torus
from vptori_cli.orbits.periodic import Family, PeriodicOrbit, extrapolate

_RELATIVE_PRECISION = 2e-6
# An orbit is spoiled if round-off moves its residue by this part of the bound.
_SPOILED = 0.1


@dataclass(frozen=True)
class Threshold:
    """Where |R| first passes the bound for one period; None if the orbit was lost before that, or is `spoiled`.

    `residue_error` is the round-off in R where the orbit was last seen.
    """

    period: int
    turns: tuple[int, ...]
    eps_threshold: float | None
    residue_error: float | None = None
    spoiled: bool = False


@dataclass(frozen=True)
class GreeneEstimate:
    """ε_cr is the first threshold among the longest decade of periods. The range is a guide, not a bound.

    On one side it allows as much again as was gained on the decade before; on the other it
    reaches to the median threshold of the longest decade.
    """

    eps_cr: float | None
    lower: float | None
    upper: float | None


def follow(family: Family, start: Torus, direction: int, stop: float | None = None) -> Iterator[list[PeriodicOrbit]]:
    """Continue an orbit from a flat torus near it. Each step yields the last few orbits, newest last."""
    free = [start.parameters[name] for name in family.system.definition.free]
    return family.follow(start.eps, np.r_[start.mean[~family.system.is_angle], free], direction, stop)


def threshold(family: Family, start: Torus, direction: int, bound: float) -> Threshold:
    """Follow one orbit until its residue passes `bound`, then close in on that place."""
    *turns, period = family.vector
    recent: list[PeriodicOrbit] = []
    for recent in follow(family, start, direction):
        if abs(recent[-1].residue) > bound and len(recent) > 1:
            break
    if not recent:
        return Threshold(period, tuple(turns), None)
    passed = abs(recent[-1].residue) > bound and len(recent) > 1
    found = _bisect(family, recent, bound, start.eps) if passed else recent[-1]
    spoiled = (error := family.residue_error(found)) > _SPOILED * max(bound, abs(found.residue))
    return Threshold(period, tuple(turns), found.eps if passed and not spoiled else None, error, spoiled)


def _bisect(family: Family, recent: list[PeriodicOrbit], bound: float, origin: float) -> PeriodicOrbit:
    """The first unstable orbit between the last two."""
    known, first, (stable, unstable) = list(recent), recent[-1], (found.eps for found in recent[-2:])
    while abs(unstable - stable) > _RELATIVE_PRECISION * abs(unstable - origin):
        eps = (stable + unstable) / 2
        known = sorted(known, key=lambda found: abs(found.eps - eps))[:4]
        result = family.solve(eps, extrapolate(known, eps))
        known += [result[0]] if result else []
        if result and abs(result[0].residue) <= bound:
            stable = eps
        else:
            unstable, first = eps, result[0] if result else first
    return replace(first, eps=unstable)


def greene_estimate(thresholds: Sequence[Threshold], direction: int) -> GreeneEstimate:
    """Combine the thresholds, which fall unevenly with the period."""
    found = [(t.period, direction * t.eps_threshold) for t in thresholds if t.eps_threshold is not None]
    if not found:
        return GreeneEstimate(None, None, None)
    longest = max(period for period, _ in found)
    last = [eps for period, eps in found if period > longest / 10]
    before = [eps for period, eps in found if longest / 100 < period <= longest / 10]
    first = min(last)
    ends = first - abs(min(before, default=max(last)) - first), statistics.median(last)
    return GreeneEstimate(direction * first, *sorted(direction * end for end in ends))


def vertical_distance(family: Family, found: PeriodicOrbit, torus: Torus) -> float:
    """d(n): the mean distance in the action between the orbit's points and the torus at the same angles."""
    angle, period, points = family.system.is_angle, family.system.definition.period, family.points(found)
    theta = np.outer(found.turns, np.arange(found.period)) % found.period / found.period
    for _ in range(30):
        values, tangents = torus.jet(theta)
        gaps = (points[angle] - values[angle] + period / 2) % period - period / 2
        step = np.linalg.solve(tangents[angle].transpose(2, 0, 1), gaps.T[..., None])[..., 0].T
        if abs(step).max() < 1e-5:  # the last step is taken along the tangent
            return float(abs(points[~angle] - values[~angle] - (tangents[~angle] * step).sum(1)).mean())
        theta = theta + np.clip(step, -0.05, 0.05)
    return math.nan
