"""A Poincaré section, and the successive returns of orbits to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.integrate.events import passages
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.systems.levels import onto_level

# An orbit that has not come back after this many time steps is taken never to return.
_MAX_STEPS_PER_RETURN = 8192
# The time step may suit a close encounter at the start, so such an orbit is tried again with steps this much longer.
_LONGER_STEPS = 64


@dataclass(frozen=True, eq=False)
class Section:
    """The surface on which the return map acts.

    Attributes
    ----------
    point
        A point of the surface, of shape (n,), in scaled variables.
    fixed_row
        The variable that keeps its value at `point`: the time of a forcing, or the variable that defines the plane of
        a steady flow. It is None for a map.
    solved_rows
        The variables that keep a point on the level of the conserved quantities.
    """

    point: Array
    fixed_row: int | None = None
    solved_rows: tuple[int, ...] = ()

    @property
    def rows(self) -> list[int]:
        """The remaining variables, which are the coordinates on the surface."""
        return [row for row in range(len(self.point)) if row != self.fixed_row and row not in self.solved_rows]

    def points_at(self, return_map: ReturnMap, coordinates: Array) -> Array:
        """Return the points (n, m) with these coordinates (r, m). A point that misses the level is NaN."""
        points = np.repeat(self.point[:, None], coordinates.shape[1], 1)
        points[self.rows] = coordinates
        return onto_level(return_map.system, points, return_map.parameters, self.solved_rows)

    def cycle_through(self, return_map: ReturnMap, points: Array, durations: Array) -> Cycle:
        """Return the guess of a periodic orbit whose points stay on this section."""
        normal = None if self.fixed_row is None else np.eye(len(self.point))[:, [self.fixed_row]]
        return return_map.cycle_through(points, durations, normal)


def returns(return_map: ReturnMap, section: Section, starts: Array, count: int) -> tuple[Array, Array]:
    """Apply the return map repeatedly.

    Parameters
    ----------
    return_map
        The system.
    section
        The section. A steady flow returns to it when it crosses the plane in the same direction as at the
        section's point.
    starts
        Points of the section, of shape (n, m).
    count
        The number of returns.

    Returns
    -------
    points
        The starts and their returns, of shape (n, count + 1, m). The angles keep their whole turns. The points of an
        orbit that escapes or does not return are NaN.
    durations
        The time from each point to the next, of shape (count, m).
    """
    system = return_map.system
    points = np.empty((system.n, count + 1, starts.shape[1]))
    points[:, 0] = starts
    durations = np.full((count, starts.shape[1]), return_map.segment_time)
    with np.errstate(all="ignore"):  # Some orbits escape.
        for index in range(count):
            reduced = system.wrap_angles(points[:, index])
            if system.is_steady:
                moves, durations[index] = _first_return(return_map, section, reduced)
            else:
                moves, _ = return_map.advance(reduced, durations[index])
            points[:, index + 1] = np.where(np.isfinite(moves).all(0), points[:, index] + moves, np.nan)
    return points, durations


def _first_return(return_map: ReturnMap, section: Section, starts: Array) -> tuple[Array, Array]:
    """Return the move (n, m) and the time (m,) of a steady flow from each start to its next crossing."""
    system = return_map.system
    row = section.fixed_row
    assert row is not None
    normal = np.sign(system(section.point, return_map.parameters)[row]) * np.eye(system.n)[:, [row]]
    moves = np.full(starts.shape, np.nan)
    times = np.full(starts.shape[1], np.nan)
    waiting = np.flatnonzero(np.isfinite(starts).all(0))
    for factor in (1, _LONGER_STEPS):
        orbits = return_map.orbits_from(starts[:, waiting])
        points, (times[waiting],) = passages(orbits, section.point[:, None], normal, 1, _MAX_STEPS_PER_RETURN, factor)
        moves[:, waiting] = points[:, 0] - starts[:, waiting]
        waiting = waiting[np.isnan(times[waiting]) & ~orbits.is_cut_short]
    return moves, times
