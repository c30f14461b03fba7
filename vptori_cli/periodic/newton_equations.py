"""The linear equations of a step of multiple shooting.

Newton's equations uᵢ₊₁ − Aᵢ uᵢ = eᵢ (see `return_map`) are closed by u_q = u₀. Write them as L u = e. The matrix L is
sparse, so a solution costs O(q). The vectors u and e have the shape (r, q).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.periodic.return_map import Linearization


def newton_changes(linearization: Linearization, errors: Array) -> Array:
    """Solve L u = e for k right-hand sides (r, q, k). The result is NaN if L is singular."""
    dimension, period, count = errors.shape
    solutions = _solve(*_entries(linearization), errors.transpose(1, 0, 2).reshape(-1, count))
    return solutions.reshape(period, dimension, count).transpose(1, 0, 2)


def damped_changes(linearization: Linearization, damping: Array | float) -> Array:
    """Return the u that minimizes |(L u − e)/μ|² + |u|². Each equation may have its own μ, and μ = 0 solves L u = e."""
    if not np.any(damping):
        return newton_changes(linearization, linearization.errors[..., None])[..., 0]
    dimension, period = linearization.errors.shape
    size = dimension * period
    values, rows, columns = _entries(linearization)
    dampings = np.broadcast_to(damping, (dimension, period)).T.ravel()
    # Each equation is divided by its largest coefficient, so that a tiny force counts as much as any other.
    scales = dampings.copy()
    np.fmax.at(scales, rows, abs(values))
    values = values / scales[rows]
    diagonal = np.arange(size)
    # If equations that have no noise depend on one another, the least μ leaves the matrix singular.
    for least in (np.finfo(float).eps, np.finfo(float).eps ** 0.5):
        mu = np.maximum(dampings / scales, least)
        # The matrix [[L, μ²/m], [m, −Lᵀ]] avoids the normal equations, which would square the condition number.
        typical = np.full(size, np.median(mu))
        solution = _solve(
            np.concatenate([values, mu**2 / typical, typical, -values]),
            np.concatenate([rows, diagonal, size + diagonal, size + columns]),
            np.concatenate([columns, size + diagonal, diagonal, size + rows]),
            np.concatenate([linearization.errors.T.ravel() / scales, np.zeros(size)]),
        )
        if np.isfinite(solution).all():
            break
    return solution[:size].reshape(period, dimension).T


def remaining_errors(linearization: Linearization, changes: Array) -> Array:
    """Return e − L u, the errors that the linear equations predict after the changes u."""
    images = np.einsum("rsq,sq->rq", linearization.jacobians, changes)
    return np.asarray(linearization.errors - (np.roll(changes, -1, 1) - images))


def _entries(linearization: Linearization) -> tuple[Array, Indices, Indices]:
    """Return the entries of L, with their rows and columns."""
    dimension, period = linearization.errors.shape
    row, column, segment = np.indices(linearization.jacobians.shape).reshape(3, -1)
    rows = segment * dimension + row
    columns = segment * dimension + column
    if period == 1:
        return (row == column) - linearization.jacobians.ravel(), rows, columns
    diagonal = np.arange(dimension * period)
    return (
        np.concatenate([-linearization.jacobians.ravel(), np.ones(len(diagonal))]),
        np.concatenate([rows, diagonal]),
        np.concatenate([columns, np.roll(diagonal, -dimension)]),
    )


def _solve(values: Array, rows: Indices, columns: Indices, right_sides: Array) -> Array:
    failure = np.full(right_sides.shape, np.nan)
    if not (np.isfinite(values).all() and np.isfinite(right_sides).all()):
        return failure
    # SuperLU takes only indices of 32 bits.
    matrix = sparse.csc_array((values, (rows.astype(np.intc), columns.astype(np.intc))))
    try:
        return np.asarray(splu(matrix).solve(right_sides))
    except RuntimeError:  # The matrix is exactly singular.
        return failure
