"""The ordered orbit of a rotation number p/q, with no guess, no torus and no symmetry.

The search follows the proof of the Poincaré–Birkhoff theorem. Orbits start along 7 lines that cross the circles: lines
of constant angle, or rays from a centre. Each orbit is followed for q returns, and its drift is the number of turns
that it made minus p. Where the drift changes sign, an orbit nearly closes, and that orbit is the guess for
`minimizing_orbit`. The lines are searched outwards, in rounds that each multiply the distance by 16, so the chain that
is nearest to the centre or to the given point is found.

A long or very unstable orbit cannot be found from one start in this way. If q > 12, or if the direct search fails, the
orbit is reached through the convergents of p/q, each of which gives the guess for the next (see `refinement`).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.rotation.fraction import convergents
from vptori_cli.periodic.minimizing import OrderedOrbit, minimizing_orbit
from vptori_cli.periodic.ordering import Rotation, gap_chords, gap_lengths
from vptori_cli.periodic.refinement import next_convergent_orbit
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.sections import Section, returns


@dataclass(frozen=True)
class SearchSettings:
    """The limits of the search along the lines. Distances are in scaled variables.

    Attributes
    ----------
    line_count
        The number of lines.
    first_distance
        The distance of the first starts from the centre or the given point.
    starts_per_doubling
        The starts are spaced geometrically, with this many for each doubling of the distance.
    doublings_per_round
        The starts of one round, which are followed together, span this many doublings.
    max_rounds
        The search ends after this many rounds, or when every orbit of a round has escaped.
    subdivisions, subdivision_rounds
        An interval in which the drift changes sign is divided into this many parts, this many times.
    max_guesses
        The largest number of guesses that are tried in one round.
    direct_period, max_direct_period
        An orbit with a period up to `direct_period` is sought along the lines before its convergents are tried. An
        orbit with a period above `max_direct_period` is never sought along the lines.
    """

    line_count: int = 7
    first_distance: float = 2.0**-10
    starts_per_doubling: int = 12
    doublings_per_round: int = 4
    max_rounds: int = 12
    subdivisions: int = 16
    subdivision_rounds: int = 3
    max_guesses: int = 28
    direct_period: int = 12
    max_direct_period: int = 2000


SEARCH = SearchSettings()


@dataclass(frozen=True, eq=False)
class Circles:
    """The kind of circle among which a chain is sought.

    Attributes
    ----------
    section
        The section. Its point is the centre, or the point from which circles that wind are searched.
    angle_row
        The variable round which the circles wind, or None if they surround the centre.
    axes
        For a centre, the matrix that takes the unit circle to the shape of the small circles about it.
    central_rotation
        For a centre, its turns per return. The sense is that from the first column of `axes` to the second.
    """

    section: Section
    angle_row: int | None = None
    axes: Array | None = None
    central_rotation: float = 0.0

    def rotation(self, return_map: ReturnMap, fraction: Fraction) -> Rotation:
        """Return a rotation number among these circles."""
        if self.angle_row is None:
            return Rotation(fraction.numerator, fraction.denominator, centre=self.section.point)
        winding = np.eye(return_map.system.n)[self.angle_row] * return_map.system.periods
        return Rotation(fraction.numerator, fraction.denominator, winding)


def find_ordered_orbit(return_map: ReturnMap, circles: Circles, fraction: Fraction) -> OrderedOrbit | None:
    """Find the hyperbolic ordered orbit of a rotation number.

    Parameters
    ----------
    return_map
        A system with two coordinates.
    circles
        Where to search.
    fraction
        The rotation number, in turns per return.

    Returns
    -------
    OrderedOrbit or None
        None if the search finds no such orbit. That does not show that there is none.
    """
    wanted = circles.rotation(return_map, fraction)
    if wanted.period <= SEARCH.direct_period and (orbit := _search_lines(return_map, circles, wanted)):
        return orbit

    def search(rotation: Rotation) -> OrderedOrbit | None:
        return _search_lines(return_map, circles, rotation) if rotation.period <= SEARCH.max_direct_period else None

    orbit = None
    for turns, period in convergents(fraction, wanted.period):
        rotation = wanted.with_fraction(turns, period)
        if orbit:
            orbit = next_convergent_orbit(return_map, orbit, rotation, search)
            if orbit and not has_right_turns(return_map, orbit.pinned.cycle, rotation):
                orbit = search(rotation)
        # About a centre, the convergents of periods 1 and 2 are skipped, since they are seldom near the wanted orbit.
        elif wanted.winding is not None or period > 2:
            orbit = search(rotation)
    assert orbit is None or orbit.rotation.period == wanted.period
    return orbit


def _search_lines(return_map: ReturnMap, circles: Circles, rotation: Rotation) -> OrderedOrbit | None:
    for guess in nearly_closed_orbits(return_map, circles, rotation):
        orbit = minimizing_orbit(return_map, guess, rotation)
        if (
            orbit
            and has_right_turns(return_map, orbit.pinned.cycle, rotation)
            and not _has_collapsed(return_map, orbit, guess)
        ):
            return orbit
    return None


def has_right_turns(return_map: ReturnMap, cycle: Cycle, rotation: Rotation) -> bool:
    """Return whether an orbit that winds makes p turns, or an orbit about a centre makes the centre's turns.

    Newton's method sees the angles only up to whole turns, so it does not tell p/q from p/q + 1.
    """
    system = return_map.system
    total_move = return_map.advance(cycle.points, cycle.durations)[0].sum(1)
    if rotation.winding is not None:
        return bool(round(rotation.winding @ total_move / (rotation.winding @ rotation.winding)) == rotation.turns)
    if rotation.centre is None or system.is_steady:
        return True
    central_move = return_map.advance(rotation.centre[:, None], cycle.durations[:1])[0][:, 0]
    differences = (total_move - rotation.period * central_move)[system.is_angle]
    return bool((abs(differences) < system.periods[system.is_angle] / 2).all())


def _has_collapsed(return_map: ReturnMap, orbit: OrderedOrbit, guess: Cycle) -> bool:
    """Return whether Newton's method has shrunk the orbit to the centre, which is periodic with every period."""
    rotation = orbit.rotation
    if rotation.centre is None:
        return False
    found, guessed = (
        abs(return_map.system.wrap_angles(cycle.points - rotation.centre[:, None])).max()
        for cycle in (orbit.pinned.cycle, guess)
    )
    return bool(found < guessed / 100)


def nearly_closed_orbits(return_map: ReturnMap, circles: Circles, rotation: Rotation) -> Iterator[Cycle]:
    """Yield the orbits that nearly close, from the nearest round of starts to the farthest."""
    # No line lies on a line of symmetry, so no guess lies exactly on a zero of the jump.
    phases = (np.arange(SEARCH.line_count) + 0.1) / SEARCH.line_count
    senses = np.ones(len(phases))
    if circles.angle_row is not None:
        phases = np.tile(phases, 2)
        senses = np.r_[senses, -senses]
    lines = _Lines(return_map, circles, rotation)
    rates = np.full(len(phases), circles.central_rotation)
    for index in range(SEARCH.max_rounds):
        checkpoint(f"searching for an orbit with the rotation number {rotation}")
        doublings = np.linspace(index, index + 1, SEARCH.starts_per_doubling * SEARCH.doublings_per_round + 1)
        distances = SEARCH.first_distance * 2 ** (SEARCH.doublings_per_round * doublings)
        if index == 0 and circles.angle_row is not None:
            distances = np.r_[-distances[0], distances]
        heights = distances[:, None] * senses
        drifts, rates = lines.drifts(phases, heights, rates)
        if np.isnan(drifts).all():
            return
        changes = drifts[:-1] * drifts[1:] <= 0
        groups = [changes]
        if rotation.period <= SEARCH.direct_period:
            # The later changes of sign on a line may belong to another chain, as in the next cell of a cellular flow.
            is_first = changes.cumsum(0) == 1
            groups = [changes & is_first, changes & ~is_first]
        for group in groups:
            steps, crossed = (indices[: SEARCH.max_guesses] for indices in np.nonzero(group))
            if len(steps):
                yield from lines.closing_orbits(phases[crossed], heights[steps, crossed], heights[steps + 1, crossed])


@dataclass(frozen=True)
class _Lines:
    """The lines along which orbits start. A line has a phase round the circles, and a start has a height along it."""

    return_map: ReturnMap
    circles: Circles
    rotation: Rotation

    def orbits(self, phases: Array, heights: Array) -> tuple[Array, Array]:
        """Return the q returns of the starts at these phases (m,) and heights (m,), and their durations."""
        section = self.circles.section
        if self.circles.axes is not None:
            offsets = self.circles.axes @ (heights * np.array([np.cos(math.tau * phases), np.sin(math.tau * phases)]))
        else:
            is_angle = np.array(section.rows)[:, None] == self.circles.angle_row
            offsets = np.where(is_angle, phases * self.return_map.system.periods[self.circles.angle_row], heights)
        starts = section.points_at(self.return_map, section.point[section.rows, None] + offsets)
        return returns(self.return_map, section, starts, self.rotation.period)

    def drifts(self, phases: Array, heights: Array, rates: Array) -> tuple[Array, Array]:
        """Return the drift at each of the heights (k, m) on the lines with these phases (m,).

        The angle about a centre is known only up to whole turns. They are chosen by continuity along each line, from
        the turns per return `rates` (m,) at its first height. The turns at the last height are returned too.
        """
        system = self.return_map.system
        points, _ = self.orbits(np.broadcast_to(phases, heights.shape).ravel(), heights.ravel())
        points = points.reshape(system.n, -1, *heights.shape)
        if self.circles.axes is None:
            angles = points[self.circles.angle_row] / system.periods[self.circles.angle_row]
            return angles[-1] - angles[0] - self.rotation.turns, rates
        section = self.circles.section
        with np.errstate(all="ignore"):  # Some orbits have escaped.
            offsets = system.wrap_angles(points - section.point[:, None, None, None])[section.rows]
            x, y = np.tensordot(np.linalg.inv(self.circles.axes), offsets, 1)
            steps = np.diff(np.arctan2(y, x), axis=0) / math.tau
            mean_steps = np.angle(np.exp(1j * math.tau * steps).sum(0)) / math.tau
        mean_steps = np.unwrap(np.vstack([rates, mean_steps]), period=1, axis=0)[1:]
        steps -= np.rint(steps - mean_steps)
        return steps.sum(0) - self.rotation.turns, mean_steps[-1]

    def closing_orbits(self, phases: Array, lower: Array, upper: Array) -> list[Cycle]:
        """Narrow the intervals of height in which the drift changes sign, and return their orbits, the best first."""
        rates = np.full(len(phases), self.rotation.turns / self.rotation.period)
        columns = np.arange(len(phases))
        for _ in range(SEARCH.subdivision_rounds):
            heights = np.linspace(lower, upper, SEARCH.subdivisions + 1)
            drifts, _ = self.drifts(phases, heights, rates)
            steps = (drifts[:-1] * drifts[1:] <= 0).argmax(0)
            lower = heights[steps, columns]
            upper = heights[steps + 1, columns]
        points, durations = self.orbits(phases, (lower + upper) / 2)
        misses = abs(self.return_map.system.wrap_angles(points[:, -1] - points[:, 0])).max(0)
        ranked = []
        for column in columns[np.isfinite(misses)]:
            cycle = self.circles.section.cycle_through(self.return_map, points[:, :-1, column], durations[:, column])
            chords = gap_chords(self.return_map, cycle, self.rotation)
            # An ordered orbit that closes has the shortest polygon.
            ranked.append((gap_lengths(self.return_map, cycle, self.rotation, chords).sum() + misses[column], cycle))
        return [cycle for _, cycle in sorted(ranked, key=lambda pair: pair[0])]
