"""The level of a system's conserved quantities: the way onto it, the directions in it, and its points on a line.

For a system that conserves nothing, the whole space is the level.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.newton import newton
from vptori_cli.systems.system import Parameters, System

# Newton's method takes at most this many steps towards the level.
_MOST_STEPS = 60
# A step below this part of the point is the last one.
_LAST_STEP = 1e-9
# The sizes, of either sign, among which a variable's root is first looked for.
_LADDER = np.r_[-(2.0 ** np.arange(120, -121, -2)), 2.0 ** np.arange(-120, 121, 2)]
# Newton's method then starts from these multiples of that size. The first lies beyond the greatest root.
_STARTS = (30.0, 1.1, -0.9, -30.0)
# For an angle that size is this part of its period, which spreads the starts round the circle.
_OF_A_PERIOD = 0.145
# The size is found at this many of the points.
_SAMPLES = 16


def step_to_level(system: System, points: Array, parameters: Parameters, rows: Sequence[int] | None = None) -> Array:
    """Newton's step (n, ...) from each point towards the level: the shortest one, or one in the variables `rows`."""
    if not system.level_count:
        return np.zeros(np.shape(points))
    level_errors, gradients = system.level_errors(points, parameters)
    return -_shortest(gradients, level_errors, rows)


def onto_level(system: System, points: Array, parameters: Parameters, rows: Sequence[int] | None = None) -> Array:
    """The points (n, m), moved onto the level by Newton's method. One that does not get there is NaN."""
    if not system.level_count:
        return points
    scale = abs(points if rows is None else points[rows]).max(0)
    root = newton(lambda x, _: step_to_level(system, x, parameters, rows), points, _MOST_STEPS, _LAST_STEP * scale)
    return np.where(root.converged, root.x + step_to_level(system, root.x, parameters, rows), np.nan)


def along_level(
    system: System, points: Array, parameters: Parameters, vectors: Array, rows: Sequence[int] | None = None
) -> Array:
    """The vectors (n, m) at these points, less their parts across the level."""
    if not system.level_count:
        return vectors
    gradients = system.level_errors(points, parameters)[1]
    return vectors - _shortest(gradients, (gradients * vectors).sum(1), rows)


def across_level(system: System, points: Array, parameters: Parameters) -> Array:
    """The unit normals of the level (n, quantities, m) at the points (n, m)."""
    if not system.level_count:
        return np.zeros((system.n, 0, points.shape[1]))
    gradients = system.level_errors(points, parameters)[1].transpose(1, 0, 2)
    return np.asarray(gradients / np.linalg.norm(gradients, axis=0))


def solved_on_level(system: System, points: Array, parameters: Parameters, rows: Sequence[int]) -> Array:
    """The points (n, m), with the variables `rows` solved for. Of several roots the greatest is taken; of none, NaN.

    It needs no guess and no units. An angle is taken within half a turn of 0.
    """
    sizes = [_OF_A_PERIOD * system.periods[row] or _size_of_root(system, points, parameters, row) for row in rows]
    best = np.full(points.shape, np.nan)
    for multiples in itertools.product(_STARTS, repeat=len(rows)):
        trial = points.copy()
        trial[rows] = np.multiply(multiples, sizes)[:, None]
        found = onto_level(system, trial, parameters, rows)
        found[rows] = system.wrap_angles(found)[rows]
        is_greater = found[rows[0]] > best[rows[0]] + _LAST_STEP * sizes[0]
        is_better = np.isfinite(found).all(0) & (is_greater | np.isnan(best[rows[0]]))
        best[:, is_better] = found[:, is_better]
    return best


def _size_of_root(system: System, points: Array, parameters: Parameters, row: int) -> float:
    """The largest value on the ladder at which a quantity passes its level, or else the one at which it is nearest."""
    chosen = np.linspace(0, points.shape[1] - 1, _SAMPLES).astype(int)
    tried = np.repeat(points[:, None, chosen], len(_LADDER), 1)
    tried[row] = _LADDER[:, None]
    some = {name: value[chosen] if np.ndim(value) else value for name, value in parameters.items()}
    level_errors = system.level_errors(tried, some)[0]
    passes = (np.sign(level_errors[:, 1:]) * np.sign(level_errors[:, :-1]) < 0).any((0, 2))
    if passes.any():
        return float(abs(_LADDER[1:][passes]).max())
    nearest = np.nan_to_num(abs(level_errors), nan=np.inf).min(2).argmin(1)
    return float(abs(_LADDER[nearest]).max())


def _shortest(gradients: Array, changes: Array, rows: Sequence[int] | None) -> Array:
    """The shortest vectors (n, ...) that alter the quantities by `changes`, perhaps in some variables only.

    The gradients are (quantities, n, ...), and the changes (quantities, ...).
    """
    if rows is not None:
        gradients = (gradients.T * np.isin(np.arange(gradients.shape[1]), rows)[:, None]).T
    with np.errstate(all="ignore"):  # a point may lie outside the formulas' domain, or where a gradient vanishes
        lengths = np.linalg.norm(gradients, axis=1)
        normals, distances = gradients / lengths[:, None], changes / lengths
        if len(normals) == 1:
            return np.asarray(normals[0] * distances[0])
        return np.asarray(
            (np.linalg.pinv(np.nan_to_num(normals.T).swapaxes(-1, -2)) @ distances.T[..., None])[..., 0].T
        )
