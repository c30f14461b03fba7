"""A Poincaré section, and the successive returns of orbits to it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.systems.levels import onto_level

# The orbits of a steady flow are integrated in pieces of this many time steps.
_PIECE_STEPS = 256
# An orbit that has not come back after this many time steps is taken never to return.
_MAX_STEPS_PER_RETURN = 8192
# The number of Newton steps in the time that put a return on the plane.
_CROSSING_STEPS = 4
# A start is on the plane if it is within this fraction of a time step of it.
_ON_PLANE = 1e-3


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
    count = starts.shape[1]
    sense = np.sign(system(section.point, return_map.parameters)[row])
    moves = np.zeros(starts.shape)
    times = np.zeros(count)
    has_crossed = np.full(count, False)
    for piece in range(math.ceil(_MAX_STEPS_PER_RETURN / _PIECE_STEPS)):
        active = np.flatnonzero(~has_crossed & np.isfinite(starts + moves).all(0))
        if not len(active):
            break
        parameters = system.parameter_columns(return_map.parameters, len(active))
        orbits = integrate_orbits(system, parameters, (starts + moves)[:, active], _PIECE_STEPS, return_map.dt)
        before = sense * system.wrap_angles(orbits.path - section.point[:, None, None])[row]
        crosses = (before < 0) & (before + sense * orbits.moves[row] >= 0)
        # A start that lies on the plane, up to round-off, has not returned.
        crosses[0] &= (piece > 0) | (before[0] < -_ON_PLANE * abs(orbits.moves[row, 0]))
        has_crossed[active] = crosses.any(0)
        steps = np.where(crosses.any(0), crosses.argmax(0), _PIECE_STEPS)
        moves[:, active] += np.where(np.arange(_PIECE_STEPS)[:, None] < steps, orbits.moves, 0.0).sum(1)
        times[active] += steps * return_map.dt

    for _ in range(_CROSSING_STEPS):
        points = starts + moves
        distances = system.wrap_angles(points - section.point[:, None])[row]
        remaining = np.nan_to_num(-distances / system(points, return_map.parameters)[row])
        remaining = remaining.clip(-return_map.dt, return_map.dt)
        moves = moves + return_map.advance(points, remaining)[0]
        times = times + remaining
    return np.where(has_crossed, moves, np.nan), times
