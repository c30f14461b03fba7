"""Where an orbit passes through a plane section."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.systems.system import System

# A map's orbit never lands on the section, so the nearest of its points are taken: one in this many.
_SLAB = 20
# The orbits are stored in pieces of this many points in all.
_STORED = 2**18
# A piece has at least this many steps, however many orbits there are.
_LEAST_PIECE = 1024
# A point that lies this fraction of a step beyond the plane counts as on it.
_MARGIN = 1e-6


def crossings(
    system: System, parameters: Array, starts: Array, dt: float, levels: Mapping[int, float], steps: int, most: int
) -> list[Array]:
    """For each orbit from `starts` (n, m), up to `most` points (n, N) at which the variables of `levels` have those
    values. The orbits are followed until each has that many, or for about `steps` steps.

    A flow meets the first level exactly. For any other, and in a map, the nearest points are taken. A conserved
    quantity folds the plane in two, so then only the crossings upwards count, if an orbit has any.
    """
    (n, m), rows = starts.shape, list(levels)
    centre = np.array([levels.get(row, 0.0) for row in range(n)])[:, None]
    met_exactly, met_nearly = (rows[:1], rows[1:]) if system.is_flow else ([], rows)
    kept, met = [np.empty((n, 0))] * m, np.zeros(m, int)
    piece = min(steps, max(_STORED // m, _LEAST_PIECE)) if rows else most
    for _ in range(math.ceil(steps / piece)):
        # A crossing is placed from two steps, so each piece has one step of the next.
        orbits = integrate_orbits(system, parameters, starts, piece + 1, dt)
        starts = orbits.path[:, -1]
        with np.errstate(all="ignore"):  # an orbit may escape to infinity
            for index in range(m):
                path, moves = orbits.path[..., index], orbits.moves[..., index]
                points = _on_plane(system, path, moves, centre, met_exactly[0]) if met_exactly else path[:, :-1]
                met[index] += points.shape[1]
                points = np.hstack([kept[index], points])
                if met_nearly and points.shape[1]:
                    distances = abs(system.wrap_angles(points - centre)[met_nearly]).max(0)
                    nearest = np.argpartition(distances, min(most, len(distances) - 1))[:most]
                    points = points[:, nearest[np.argsort(distances[nearest])]]
                kept[index] = points[:, :most]
        if not met_nearly and ((met >= most) | ~np.isfinite(starts).all(0)).all():
            break
    return [points[:, : count // _SLAB] if met_nearly else points for points, count in zip(kept, met, strict=True)]


def _on_plane(system: System, path: Array, moves: Array, centre: Array, row: int) -> Array:
    """Where a flow's path passes through the level of one variable."""
    fractions = -system.wrap_angles(path - centre)[row, :-1] / moves[row, :-1]
    # The margin is for steps that end on the plane, as those of a forced flow do: each such point counts once.
    (at,) = np.nonzero((fractions >= -_MARGIN) & (fractions < 1 - _MARGIN))
    if system.level_count and (moves[row, at] > 0).any():
        at = at[moves[row, at] > 0]
    fraction, move = fractions[at], moves[:, at]
    # A parabola through three points, since a straight step would blur the section.
    curved = (moves[:, at + 1] - move) * fraction * (fraction - 1) / 2
    # The last term slides the point along the step, back onto the plane.
    return np.asarray(path[:, at] + fraction * move + curved - move * curved[row] / move[row])
