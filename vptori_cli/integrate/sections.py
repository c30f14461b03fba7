"""Poincaré sections: the points at which orbits pass through a plane on which some variables have given values.

The orbit of a flow crosses the level of one variable exactly, and each crossing is interpolated between steps. An orbit
meets no further level exactly, and the orbit of a map meets none at all. In these cases the section shows the points
that lie nearest to the plane, at most one point in 20.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.systems.system import System

# Where an orbit cannot meet the plane exactly, at most one of this many points is kept.
_POINTS_PER_KEPT_POINT = 20
# The orbits are stored in pieces, which hold this many points of all the orbits together.
_POINTS_PER_PIECE = 2**18
# A piece has at least this many steps, however many orbits there are.
_MIN_PIECE_STEPS = 1024
# A point that lies within this fraction of a step beyond the plane counts as lying on it.
_MARGIN = 1e-6


def crossings(
    system: System, parameters: Array, starts: Array, dt: float, levels: Mapping[int, float], steps: int, most: int
) -> list[Array]:
    """Return the points at which each of m orbits passes through a plane.

    With a conserved quantity, two sheets of the level set project onto the plane. Only the crossings in the positive
    direction are then kept, if an orbit has any.

    Parameters
    ----------
    system
        The system.
    parameters, starts : (parameters, m), (n, m)
        The parameters and the initial condition of each orbit.
    dt
        The time step.
    levels
        The index of each variable that defines the plane, with its value. A flow meets the first level exactly.
    steps
        The approximate number of steps. The orbits end earlier if each has `most` exact crossings.
    most
        The most points for one orbit.

    Returns
    -------
    list of (n, count) arrays
        The points of each orbit.
    """
    n, m = starts.shape
    rows = list(levels)
    origin = np.array([levels.get(row, 0.0) for row in range(n)])[:, None]
    exact_row = rows[0] if system.is_flow and rows else None
    approximate_rows = rows[1:] if system.is_flow else rows
    kept = [np.empty((n, 0))] * m
    seen_counts = np.zeros(m, int)
    piece_steps = min(steps, max(_POINTS_PER_PIECE // m, _MIN_PIECE_STEPS)) if rows else most
    for _ in range(math.ceil(steps / piece_steps)):
        # A crossing is interpolated from two steps, so each piece includes the first step of the next piece.
        orbits = integrate_orbits(system, parameters, starts, piece_steps + 1, dt)
        starts = orbits.path[:, -1]
        with np.errstate(all="ignore"):  # An orbit may escape to infinity.
            for index in range(m):
                path = orbits.path[..., index]
                if exact_row is None:
                    new_points = path[:, :-1]
                else:
                    new_points = _exact_crossings(system, path, orbits.moves[..., index], origin, exact_row)
                seen_counts[index] += new_points.shape[1]
                points = np.hstack([kept[index], new_points])
                if approximate_rows and points.shape[1]:
                    points = _nearest_to_plane(system, points, origin, approximate_rows, most)
                kept[index] = points[:, :most]
        is_finished = (seen_counts >= most) | ~np.isfinite(starts).all(0)
        if not approximate_rows and is_finished.all():
            break
    if not approximate_rows:
        return kept
    return [points[:, : seen // _POINTS_PER_KEPT_POINT] for points, seen in zip(kept, seen_counts, strict=True)]


def _nearest_to_plane(system: System, points: Array, origin: Array, rows: list[int], count: int) -> Array:
    """Return up to `count` of the points, nearest first, by their distance from `origin` in the given variables."""
    distances = abs(system.wrap_angles(points - origin)[rows]).max(0)
    nearest = np.argpartition(distances, min(count, len(distances) - 1))[:count]
    return points[:, nearest[np.argsort(distances[nearest])]]


def _exact_crossings(system: System, path: Array, moves: Array, origin: Array, row: int) -> Array:
    """Return the points at which the path of a flow passes through the level of one variable."""
    fractions = -system.wrap_angles(path - origin)[row, :-1] / moves[row, :-1]
    # The steps of a forced flow end exactly on the plane. The margin makes each such point count exactly once.
    (crossing_steps,) = np.nonzero((fractions >= -_MARGIN) & (fractions < 1 - _MARGIN))
    is_upward = moves[row, crossing_steps] > 0
    if system.level_count and is_upward.any():
        crossing_steps = crossing_steps[is_upward]
    fraction = fractions[crossing_steps]
    move = moves[:, crossing_steps]
    # Linear interpolation would blur the section, so a parabola is passed through three points.
    quadratic_term = (moves[:, crossing_steps + 1] - move) * fraction * (fraction - 1) / 2
    # This correction slides the point along the step, back onto the plane.
    correction = move * quadratic_term[row] / move[row]
    return np.asarray(path[:, crossing_steps] + fraction * move + quadratic_term - correction)
