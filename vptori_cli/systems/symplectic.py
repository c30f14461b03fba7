"""A numerical test of whether a system preserves a constant symplectic form, as an accelerator's map does.

A map with the Jacobian M preserves the antisymmetric matrix Ω if MᵀΩM = Ω, and a flow with the Jacobian A does if
AᵀΩ + ΩA = 0. These equations are linear in Ω, so their solutions at several points are the null space of one matrix.
The regular orbits of a symplectic system in 2k variables have k frequencies. For k > 1 their tori are not barriers.
"""

from __future__ import annotations

import itertools

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.systems.system import Parameters, System

# A singular value counts as 0 below this fraction of the size of the Jacobians, which may come from differences.
_TOLERANCE = 1e-8


def degrees_of_freedom(system: System, points: Array, parameters: Parameters) -> int | None:
    """Return k if a system of 2k ≥ 4 variables is symplectic at the scaled points (n, m), and otherwise None.

    It is None too if conserved quantities leave the tori with codimension one.
    """
    n = len(system.definition.own_variables)
    if n % 2 or n // 2 >= system.definition.stated_dimension:
        return None
    jacobians = system.jacobian(points, parameters)[:n, :n].transpose(2, 0, 1)
    jacobians = jacobians[np.isfinite(jacobians).all((1, 2))]
    if not len(jacobians):
        return None
    transposes = jacobians.transpose(0, 2, 1)
    axes = np.eye(n)
    forms = [np.outer(a, b) - np.outer(b, a) for a, b in itertools.combinations(axes, 2)]
    changes = [
        transposes @ form + form @ jacobians if system.is_flow else transposes @ form @ jacobians - form
        for form in forms
    ]
    _, sizes, combinations = np.linalg.svd(np.reshape(changes, (len(forms), -1)).T, full_matrices=False)
    preserved = combinations[sizes < _TOLERANCE * (1 + abs(jacobians).max() ** 2)]
    # A generic combination of the preserved forms is nondegenerate if any is.
    form = np.tensordot(np.sqrt(np.arange(2, 2 + len(preserved))) @ preserved, forms, 1)
    return n // 2 if np.linalg.matrix_rank(form, _TOLERANCE**0.5) == n else None
