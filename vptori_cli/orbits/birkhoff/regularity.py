"""The criteria by which an orbit of the existence test is said to have converged to a torus.

On a smooth invariant torus the rotation vector Ω is the same on every segment of an orbit, and tangent vectors grow
linearly in time. The rate of this growth is the twist T, which is the derivative of Ω across the torus and with
respect to the free parameters. On a chaotic orbit Ω diffuses, and tangent vectors grow exponentially.

All quantities are in scaled variables. For an orbit of N iterates or turns, the criteria are

    linear growth   a tangent vector grows by less than 1000·N
    steady twist    c < 0.12
    converged       c < 0.12 and e < 0.3

Here c = max |λ − 1| over the eigenvalues λ of T_old⁻¹ T_new is the relative change between two estimates of the twist,
and e is the frequency error of `frequency_error.py`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array, Flags

# The entries of a matrix are clipped to this size, so that its eigenvalues can be computed without overflow.
_LARGEST_ENTRY = 1e100


@dataclass(frozen=True)
class RegularitySettings:
    """The thresholds of the criteria for regularity and convergence.

    Attributes
    ----------
    max_growth_per_turn
        In scaled variables a tangent vector of a regular orbit grows by about 1 in each turn. A mean growth of this
        much in each turn shows chaos.
    singular_twist_ratio
        Inside a resonance the twist is singular. A twist counts as singular unless its determinant is more than this
        fraction of the determinant on a nearby torus.
    steady_twist_change
        The twist is steady if its relative change c is below this value.
    converged_frequency_error
        An orbit with a steady twist has converged if its frequency error e is below this value.
    """

    max_growth_per_turn: float = 1e3
    singular_twist_ratio: float = 0.05
    steady_twist_change: float = 0.12
    converged_frequency_error: float = 0.3


REGULARITY = RegularitySettings()


def grows_linearly(turns: float, growth: Array) -> Flags:
    """Return whether each of m tangent vectors, which has grown by a factor in so many turns, shows no chaos."""
    return np.asarray(growth < REGULARITY.max_growth_per_turn * turns)


def twist_change(old: Array, new: Array, reference_determinants: Array) -> Array:
    """Return the relative change c between two estimates of the twist of each orbit.

    Parameters
    ----------
    old, new : (m, d, d)
        The two estimates.
    reference_determinants : (m,)
        The determinant of the twist on a torus near each orbit.

    Returns
    -------
    (m,) array
        max |λ − 1| over the eigenvalues λ of old⁻¹ new. The result is infinite where the new twist is singular or its
        determinant has the wrong sign, that is, unless det(new) / reference > 0.05.

    Examples
    --------
    >>> old = np.array([[[2.0]], [[2.0]]])
    >>> new = np.array([[[2.5]], [[0.01]]])
    >>> twist_change(old, new, np.array([2.0, 2.0])).round(6).tolist()
    [0.25, inf]
    """
    ratio = np.nan_to_num(np.linalg.pinv(old) @ new).clip(-_LARGEST_ENTRY, _LARGEST_ENTRY)
    with np.errstate(all="ignore"):
        is_nonsingular = np.linalg.det(new) / reference_determinants > REGULARITY.singular_twist_ratio
    return np.where(is_nonsingular, abs(np.linalg.eigvals(ratio) - 1).max(1), math.inf)


def has_steady_twist(twist_changes: Array) -> Flags:
    """Return where c < 0.12, which shows that an orbit lies on some smooth torus, whatever its rotation vector."""
    return np.asarray(twist_changes < REGULARITY.steady_twist_change)


def has_converged(twist_changes: Array, frequency_errors: Array) -> Flags:
    """Return where c < 0.12 and e < 0.3, which shows that an orbit lies on the torus that is sought."""
    return np.asarray(has_steady_twist(twist_changes) & (frequency_errors < REGULARITY.converged_frequency_error))
