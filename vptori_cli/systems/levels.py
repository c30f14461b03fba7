"""The level set of a system's conserved quantities: projection onto it, and its tangent and normal directions.

Let E(x) be the vector of the conserved quantities minus their levels, and let G = DE(x). The level set is E = 0.
Newton's step of least length towards the level set is -G⁺E, where G⁺ is the pseudo-inverse of G. The projection of a
vector v onto the tangent space is v - G⁺Gv. To move only some variables, the other columns of G are set to 0.

For a system without conserved quantities, the level set is the whole space.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.newton import newton
from vptori_cli.systems.system import Parameters, System


@dataclass(frozen=True)
class LevelSetSettings:
    """The settings for solving for points on the level set.

    Attributes
    ----------
    max_steps : int
        The largest number of Newton steps.
    step_tolerance : float
        The iteration has converged when a step is smaller than this fraction of the size of the point.
    start_multiples : tuple of float
        Without a guess, Newton's method starts from these multiples of the estimated magnitude of the root. The
        first multiple lies beyond the greatest root.
    angle_magnitude : float
        For an angle, the magnitude is this fraction of the period, which spreads the starts around the circle.
    sample_count : int
        The magnitude is estimated from this many of the points.
    """

    max_steps: int = 60
    step_tolerance: float = 1e-9
    start_multiples: tuple[float, ...] = (30.0, 1.1, -0.9, -30.0)
    angle_magnitude: float = 0.145
    sample_count: int = 16


SETTINGS = LevelSetSettings()

# The magnitude of a root is sought among these values: ±4^k for k from -60 to 60, in increasing order.
_TRIAL_VALUES = np.r_[-(2.0 ** np.arange(120, -121, -2)), 2.0 ** np.arange(-120, 121, 2)]


def step_to_level(system: System, points: Array, parameters: Parameters, rows: Sequence[int] | None = None) -> Array:
    """Compute Newton's step of least length towards the level set.

    Parameters
    ----------
    system : System
        The system.
    points : ndarray, shape (n, ...)
        The points.
    parameters : mapping
        The parameters, which include the levels.
    rows : sequence of int, optional
        The indices of the variables that may change. The default is all variables.

    Returns
    -------
    ndarray, shape (n, ...)
        The step to add to each point.
    """
    if not system.level_count:
        return np.zeros(np.shape(points))
    level_errors, gradients = system.level_errors(points, parameters)
    return -_least_norm_solution(gradients, level_errors, rows)


def onto_level(system: System, points: Array, parameters: Parameters, rows: Sequence[int] | None = None) -> Array:
    """Move points onto the level set by Newton's method.

    Parameters
    ----------
    system, parameters, rows
        As for `step_to_level`.
    points : ndarray, shape (n, m)
        The initial points.

    Returns
    -------
    ndarray, shape (n, m)
        The points on the level set. A point for which the iteration does not converge is NaN.
    """
    if not system.level_count:
        return points
    scale = abs(points if rows is None else points[rows]).max(0)
    root = newton(
        lambda x, _: step_to_level(system, x, parameters, rows),
        points,
        SETTINGS.max_steps,
        SETTINGS.step_tolerance * scale,
    )
    return np.where(root.converged, root.x + step_to_level(system, root.x, parameters, rows), np.nan)


def along_level(
    system: System, points: Array, parameters: Parameters, vectors: Array, rows: Sequence[int] | None = None
) -> Array:
    """Project vectors onto the tangent space of the level set.

    Parameters
    ----------
    system, parameters, rows
        As for `step_to_level`.
    points, vectors : ndarray, shape (n, m)
        Points on the level set, and one vector at each point.

    Returns
    -------
    ndarray, shape (n, m)
        The projected vectors.
    """
    if not system.level_count:
        return vectors
    gradients = system.level_errors(points, parameters)[1]
    return vectors - _least_norm_solution(gradients, (gradients * vectors).sum(1), rows)


def across_level(system: System, points: Array, parameters: Parameters) -> Array:
    """Compute the unit normals of the level set.

    Parameters
    ----------
    system, parameters
        As for `step_to_level`.
    points : ndarray, shape (n, m)
        Points on the level set.

    Returns
    -------
    ndarray, shape (n, level_count, m)
        The normalized gradient of each conserved quantity.
    """
    if not system.level_count:
        return np.zeros((system.n, 0, points.shape[1]))
    gradients = system.level_errors(points, parameters)[1].transpose(1, 0, 2)
    return np.asarray(gradients / np.linalg.norm(gradients, axis=0))


def solved_on_level(system: System, points: Array, parameters: Parameters, rows: Sequence[int]) -> Array:
    """Solve for some variables so that points lie on the level set, without a guess or a scale for those variables.

    Parameters
    ----------
    system, parameters
        As for `step_to_level`.
    points : ndarray, shape (n, m)
        The points. The values in `rows` are replaced.
    rows : sequence of int
        The indices of the variables to solve for, one for each conserved quantity.

    Returns
    -------
    ndarray, shape (n, m)
        The points, with NaN where no root is found. Of several roots, the root with the greatest value of the
        variable `rows[0]` is chosen. A solved angle is within half a period of 0.
    """
    sizes = [
        SETTINGS.angle_magnitude * system.periods[row] or _size_of_root(system, points, parameters, row) for row in rows
    ]
    best = np.full(points.shape, np.nan)
    for multiples in itertools.product(SETTINGS.start_multiples, repeat=len(rows)):
        trial = points.copy()
        trial[rows] = np.multiply(multiples, sizes)[:, None]
        roots = onto_level(system, trial, parameters, rows)
        roots[rows] = system.wrap_angles(roots)[rows]
        is_greater = roots[rows[0]] > best[rows[0]] + SETTINGS.step_tolerance * sizes[0]
        is_better = np.isfinite(roots).all(0) & (is_greater | np.isnan(best[rows[0]]))
        best[:, is_better] = roots[:, is_better]
    return best


def _size_of_root(system: System, points: Array, parameters: Parameters, row: int) -> float:
    """Estimate the magnitude of the largest root in the variable `row`.

    This is the largest trial value at which a level error changes sign, or else the trial value with the least error.
    """
    chosen = np.linspace(0, points.shape[1] - 1, SETTINGS.sample_count).astype(int)
    trial_points = np.repeat(points[:, None, chosen], len(_TRIAL_VALUES), 1)
    trial_points[row] = _TRIAL_VALUES[:, None]
    sample_parameters = {name: value[chosen] if np.ndim(value) else value for name, value in parameters.items()}
    level_errors = system.level_errors(trial_points, sample_parameters)[0]
    changes_sign = (np.sign(level_errors[:, 1:]) * np.sign(level_errors[:, :-1]) < 0).any((0, 2))
    if changes_sign.any():
        return float(abs(_TRIAL_VALUES[1:][changes_sign]).max())
    nearest = np.nan_to_num(abs(level_errors), nan=np.inf).min(2).argmin(1)
    return float(abs(_TRIAL_VALUES[nearest]).max())


def _least_norm_solution(gradients: Array, changes: Array, rows: Sequence[int] | None) -> Array:
    """Solve G v = changes for the vectors v (n, ...) of least length, optionally with only the variables `rows`.

    The gradients G have shape (level_count, n, ...), and `changes` has shape (level_count, ...).
    """
    if rows is not None:
        gradients = (gradients.T * np.isin(np.arange(gradients.shape[1]), rows)[:, None]).T
    with np.errstate(all="ignore"):  # A formula may be undefined at a point, or a gradient may vanish.
        lengths = np.linalg.norm(gradients, axis=1)
        normals = gradients / lengths[:, None]
        distances = changes / lengths
        if len(normals) == 1:
            return np.asarray(normals[0] * distances[0])
        pseudo_inverses = np.linalg.pinv(np.nan_to_num(normals.T).swapaxes(-1, -2))
        return np.asarray((pseudo_inverses @ distances.T[..., None])[..., 0].T)
