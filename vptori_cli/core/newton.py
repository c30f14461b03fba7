"""Newton's method for small systems of equations, for one guess or for many at once.

The iteration is x ← x + Δ(x), where the caller supplies the Newton correction Δ = -F′(x)⁻¹ F(x). The caller may
compute it by least squares or with an approximate derivative. A guess has converged when max |Δ| ≤ `tolerance`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array, Flags


@dataclass(frozen=True)
class Root:
    """The last iterate `x`, which has the shape of the guess, and whether each of its columns has `converged`."""

    x: Array
    converged: Flags


def newton(
    correction: Callable[[Array, Flags], Array],
    guess: Array,
    max_steps: int,
    tolerance: float | Array = 0.0,
    max_correction: float = math.inf,
) -> Root:
    """Apply Newton corrections until every guess has converged, or `max_steps` times.

    Parameters
    ----------
    correction
        Takes the iterate and the flags of the columns that have not converged yet, and returns Δ in the shape of the
        iterate. It may save work by returning zeros in the other columns.
    guess
        One guess of shape (n,), or m independent guesses of shape (n, m).
    max_steps
        The largest number of corrections.
    tolerance
        The size of a correction after which a guess has converged. It may differ between the columns.
    max_correction
        Each component of a correction is clipped to this size.

    Returns
    -------
    Root
        A column whose correction is NaN stops too, and holds NaN.

    Examples
    --------
    >>> root = newton(lambda x, active: (2 - x**2) / (2 * x), np.array([1.0]), max_steps=10, tolerance=1e-12)
    >>> print(f"{root.x[0]:.12f}", root.converged)
    1.414213562373 True
    """
    x = guess
    active = np.full(guess.shape[1:], True)
    for _ in range(max_steps):
        step = correction(x, active)
        x = x + step.clip(-max_correction, max_correction)
        active = np.asarray(abs(step).max(0) > tolerance)
        if not active.any():
            break
    return Root(x, ~active)
