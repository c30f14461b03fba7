"""The tangle of a hyperbolic orbit: its manifolds, grown until they meet, and their turnstiles.

All the branches grow together, each round stretching them by the factor e near their periodic points. After each round,
every unstable branch is compared with the stable branches of the nearest periodic points, and of their copies whole
turns away. The first stable branch that it meets is its partner, and `lobes` finds their turnstile.

A branch has no turnstile if it leaves the domain, or if it has met nothing when its polyline or the growth reaches its
limit. That does not show that it never returns.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.output import Record
from vptori_cli.periodic.manifolds.branch import START_DISTANCE, Branch
from vptori_cli.periodic.manifolds.lobes import Connection, Lobes, lobes_by_crossings, lobes_by_splitting
from vptori_cli.periodic.manifolds.polyline import Polyline, crossings, nearest_approach
from vptori_cli.periodic.orbit import PeriodicOrbit, user_points
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.shooting import distances_from


@dataclass(frozen=True)
class TangleSettings:
    """The limits of the growth, which is measured by the logarithm of the stretching of the linearized map."""

    #: The growth in the first round. The branches are then 0.3% of a scaled unit long.
    first_growth: float = 8.0
    #: The growth in each later round.
    growth_per_round: float = 1.0
    #: A branch that has met nothing stops at this growth, and a branch that has a partner stops at twice this growth.
    #: After log(1/δ) = 14 a branch is a scaled unit long, and the rest lets it pass other saddles.
    max_growth: float = 2.5 * math.log(1 / START_DISTANCE)
    #: Once one turnstile is complete, a branch that has met nothing stops after this much more growth instead.
    growth_after_turnstile: float = 5.0
    #: The curves that are returned go this far beyond their turnstiles.
    shown_growth: float = 2.5
    #: The stable branches of this many of the nearest periodic points are considered.
    nearest_points: int = 4
    #: The outline of a lobe has this many points on each of its two sides.
    outline_points: int = 400


TANGLE = TangleSettings()


@dataclass(frozen=True, eq=False)
class Turnstile(Record):
    """The lobes through which points cross a broken separatrix, in the user's units.

    Attributes
    ----------
    area, area_error
        The area that crosses in one direction in each period of the orbit, weighted by the density, and its error
        estimate. It is for two periods if the multipliers are negative. Usually it is the area of one lobe. If the two
        directions differ, as they may between two orbits, it is the larger.
    points
        The primary intersections, of shape (n, k + 1), from one to its image. There are none if the manifolds coincide.
    lobe_areas
        The areas of the k lobes between them. Their signs give the two directions of crossing.
    lobes
        The outline of each lobe, of shape (n, m).
    """

    area: float
    area_error: float
    points: Array = field(repr=False)
    lobe_areas: tuple[float, ...] = ()
    lobes: tuple[Array, ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class Tangle:
    """The stable and unstable manifolds of a hyperbolic orbit, or of two, in the user's units.

    Attributes
    ----------
    orbit, target
        The orbit, and the second orbit of a heteroclinic connection or None.
    stable, unstable
        The curves, each of shape (n, m), from a periodic point outwards. There are two for each point of each orbit.
        Their angles are not reduced, so the curves are continuous.
    turnstiles
        One turnstile for each unstable branch of the first point of each orbit that meets a stable branch.
    reason
        Why some unstable branch has no turnstile, or None.
    """

    orbit: PeriodicOrbit
    target: PeriodicOrbit | None
    stable: tuple[Array, ...] = field(repr=False)
    unstable: tuple[Array, ...] = field(repr=False)
    turnstiles: tuple[Turnstile, ...]
    reason: str | None


@dataclass(eq=False)
class _Search:
    """An unstable branch, the stable branches that it may meet with their offsets, and what has been found."""

    unstable: Polyline
    candidates: list[tuple[Polyline, Array]]
    has_partner: bool = False
    found: tuple[Connection, Lobes] | None = None

    def look_for_turnstile(self) -> None:
        meetings = []
        for stable, offset in self.candidates:
            crossed = crossings(self.unstable, stable, offset)
            growths = np.array([each.branch.log_multiplier for each in (self.unstable, stable)]) @ crossed
            connection = Connection(self.unstable.branch, stable.branch, offset)
            if len(growths):
                meetings.append((growths.min(), connection, crossed, (stable, offset)))
            elif approach := nearest_approach(self.unstable, stable, offset):
                lobes = lobes_by_splitting(connection, *self._balanced(connection, *approach))
                if lobes:
                    self.found = connection, lobes
                    return
        if not meetings:
            return
        _, connection, crossed, partner = min(meetings, key=lambda meeting: meeting[0])
        lobes = None
        if not self.has_partner:
            self.has_partner = True
            self.candidates = [partner]
            lobes = lobes_by_splitting(connection, *self._balanced(connection, *crossed[:, crossed.sum(0).argmin()]))
        lobes = lobes or lobes_by_crossings(connection, crossed)
        if lobes:
            self.found = connection, lobes

    def _balanced(self, connection: Connection, sigma: float, tau: float) -> tuple[float, float]:
        """Move a meeting along the curves to where the two branches have grown equally.

        Curves that stay close have σ + τ nearly constant, and the turnstile about that place is the least stretched.
        """
        unstable_rate = connection.unstable.log_multiplier
        stable_rate = connection.stable.log_multiplier
        shift = (tau * stable_rate - sigma * unstable_rate) / (unstable_rate + stable_rate)
        return sigma + shift, tau - shift


def grow_tangle(return_map: ReturnMap, cycles: Sequence[Cycle], orbits: Sequence[PeriodicOrbit]) -> Tangle:
    """Compute the manifolds of one hyperbolic orbit or of two, and their turnstiles.

    Parameters
    ----------
    return_map
        A map or a forced flow of two variables.
    cycles, orbits
        One orbit for a homoclinic tangle, or two with the same period for a heteroclinic tangle: in scaled variables,
        and as they are reported.

    Returns
    -------
    Tangle
    """
    repeats = 2 if any(orbit.residue > 1 for orbit in orbits) else 1
    # The stable polylines, by the number of the orbit, the index of the point and the side.
    stable: dict[tuple[int, int, int], Polyline] = {}

    def stable_polyline(number: int, index: int, side: int) -> Polyline:
        branch = Branch(return_map, cycles[number].starting_at(index), True, side, repeats)
        return stable.setdefault((number, index, side), Polyline(branch))

    searches = []
    for number, cycle in enumerate(cycles):
        other = len(cycles) - 1 - number
        nearest = np.argsort(distances_from(return_map, cycles[other], cycle.points[:, 0]))[: TANGLE.nearest_points]
        candidates = [
            (stable_polyline(other, int(index), side), offset)
            for index, side in itertools.product(nearest, (1, -1))
            for offset in _offsets(return_map, cycles[other].points[:, index] - cycle.points[:, 0])
        ]
        searches += [_Search(Polyline(Branch(return_map, cycle, False, side, repeats)), candidates) for side in (1, -1)]

    shown_growth = _grow_until_they_meet(searches)
    shown_stable = [stable_polyline(number, 0, side) for number in range(len(cycles)) for side in (1, -1)]
    return Tangle(
        orbit=orbits[0],
        target=orbits[1] if len(orbits) > 1 else None,
        stable=tuple(curve for polyline in shown_stable for curve in _curves(polyline, shown_growth)),
        unstable=tuple(curve for search in searches for curve in _curves(search.unstable, shown_growth)),
        turnstiles=tuple(_turnstile(*search.found) for search in searches if search.found),
        reason=_reason(searches),
    )


def _offsets(return_map: ReturnMap, difference: Array) -> Iterator[Array]:
    """Yield the vector from one periodic point to another, and to its copies one turn away."""
    nearest = return_map.system.wrap_angles(difference)[:2]
    periods = return_map.system.periods[:2]
    for turns in itertools.product(*((0, -1, 1) if period else (0,) for period in periods)):
        yield nearest + periods * turns


def _grow_until_they_meet(searches: list[_Search]) -> float:
    """Grow the branches until each search has ended. Return the growth to which the curves should be shown."""
    growth = TANGLE.first_growth
    limit = TANGLE.max_growth
    first_turnstile = None
    while True:
        pending = [search for search in searches if not search.found and (search.has_partner or growth <= limit)]
        polylines = {each for search in pending for each in (search.unstable, *(s for s, _ in search.candidates))}
        if growth > 2 * TANGLE.max_growth or all(polyline.has_ended for polyline in polylines):
            break
        for polyline in polylines:
            polyline.grow(growth)
        for search in pending:
            search.look_for_turnstile()
            if search.found and first_turnstile is None:
                first_turnstile = growth
                limit = growth + TANGLE.growth_after_turnstile
        growth += TANGLE.growth_per_round
    if first_turnstile is None:
        return min(growth, TANGLE.max_growth)
    ends = [search.unstable.sigma[-1] * search.unstable.branch.log_multiplier for search in searches if search.found]
    return float(max(ends)) + TANGLE.shown_growth


def _curves(polyline: Polyline, growth: float) -> Iterator[Array]:
    """Yield a branch up to the given growth, and its images at the other points of the orbit, in the user's units."""
    branch = polyline.branch
    polyline.grow(growth)
    displacements = np.hstack([np.zeros((2, 1)), polyline.points[:, polyline.sigma * branch.log_multiplier <= growth]])
    for index in range(branch.cycle.period):
        yield _user_points(branch, displacements, index)
        with np.errstate(all="ignore"):  # An image may leave the domain.
            displacements, _ = branch.forward(index, displacements, np.zeros(displacements.shape))
        displacements = displacements[:, np.logical_and.accumulate(np.isfinite(displacements).all(0))]


def _user_points(branch: Branch, displacements: Array, index: int = 0) -> Array:
    """Return the points at these displacements from a periodic point, whose angles lie between 0 and their periods."""
    points = np.repeat(user_points(branch.return_map, branch.cycle.points[:, [index]]), displacements.shape[1], 1)
    points[:2] += displacements * np.array(branch.return_map.system.units.variables)[:2, None]
    return points


def _turnstile(connection: Connection, lobes: Lobes) -> Turnstile:
    branch = connection.unstable
    sigmas, taus = lobes.intersections
    if not len(sigmas):
        return Turnstile(0.0, float(lobes.errors[0]), _user_points(branch, np.empty((2, 0))))
    fractions = np.linspace(0, 1, TANGLE.outline_points)
    outlines = []
    for index in range(len(lobes.areas)):
        forwards, _ = branch(sigmas[index] + fractions * (sigmas[index + 1] - sigmas[index]))
        backwards, _ = connection.stable_curve(taus[index + 1] + fractions * (taus[index] - taus[index + 1]))
        outlines.append(_user_points(branch, np.hstack([forwards, backwards])))
    # The lobes of the two directions alternate.
    area, error = max((abs(lobes.areas[start::2].sum()), lobes.errors[start::2].sum()) for start in (0, 1))
    if branch.return_map.system.may_be_interpolant and np.isin(connection.stable.origin, branch.cycle.points).all():
        error += abs(lobes.areas.sum())  # The two directions at one orbit differ by the interpolant's loss of area.
    points = _user_points(branch, branch(sigmas)[0])
    return Turnstile(float(area), float(error), points, tuple(lobes.areas.tolist()), tuple(outlines))


def _reason(searches: list[_Search]) -> str | None:
    """Say why some unstable branches have no turnstile."""
    unmatched = [search for search in searches if not search.found]
    if 2 <= len(unmatched) < len(searches) and not any(search.has_partner for search in unmatched):
        # Of the four branches of a heteroclinic pair, usually only one or two lead to the other orbit.
        return f"the other {len(unmatched)} unstable branches did not meet a stable branch as far as they were followed"
    return "; ".join(dict.fromkeys(map(_why_no_turnstile, unmatched))) or None


def _why_no_turnstile(search: _Search) -> str:
    polyline = search.unstable
    branch = polyline.branch
    names = branch.return_map.system.definition.variables

    def describe(displacement: Array) -> str:
        point = _user_points(branch, displacement[:, None])[:2, 0]
        return ", ".join(f"{name} = {value:z.4g}" for name, value in zip(names, point, strict=False))

    end = describe(polyline.points[:, -1] if len(polyline.sigma) else np.zeros(2))
    subject = f"one unstable branch from {describe(np.zeros(2))}"
    if search.has_partner:
        cause = "leaves the domain" if polyline.has_left or search.candidates[0][0].has_left else "folds too much"
        return f"{subject} meets the stable manifold, but one of them {cause} before their lobes are complete"
    if polyline.has_left:
        return f"{subject} leaves the domain or escapes, beyond {end}"
    return f"{subject} does not meet the stable manifold as far as it was followed, to {end}"
