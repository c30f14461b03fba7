"""Maps of the torus, in which a whole turn of one angle shifts the image by whole turns of the others.

Such a map is f(x) = A x + g(x), where g is periodic and A is a matrix of integers with the determinant ±1. The standard
map with both variables as angles has A = [[1, 1], [0, 1]]. A periodic orbit only needs its points modulo the periods.
A rotation number needs the increments f(x) − x, and these are continuous only on a lift in which the shearing angles,
whose columns of A differ from those of the identity, are ordinary variables.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.system import Parameters, System


def whole_shifts(system: System, point: Array, parameters: Parameters) -> Array:
    """Return the change (n, n) in the increments when a period is added to each angle, in whole periods of the angles.

    It is A − 1 in the system's units, measured at one point (n,). It is 0 for a flow, or if A is not invertible.
    """
    shifts = np.zeros((system.n, system.n))
    angles = np.flatnonzero(system.is_angle)
    if system.is_flow or not len(angles):
        return shifts
    periods = system.periods[angles, None]
    with np.errstate(all="ignore"):  # The system may have no value at the point.
        motions = system.motion(point[:, None] + np.diag(np.r_[system.periods, 0])[:-1, [*angles, -1]], parameters)
        turns = np.rint(np.nan_to_num((motions[angles, :-1] - motions[angles, -1:]) / periods, posinf=0, neginf=0))
    if abs(np.rint(np.linalg.det(turns + np.eye(len(angles))))) == 1:
        shifts[np.ix_(angles, angles)] = turns * periods
    return shifts


def lifted(system: System, point: Array, parameters: Parameters) -> Definition:
    """Return the definition of a map of the torus on the cylinder, or the system's own if it needs or has no such lift.

    A hyperbolic map has none, since its shearing angles would grow exponentially.
    """
    shifts = whole_shifts(system, point, parameters)
    shears = shifts.any(0)
    definition = system.definition
    if not shears.any() or shifts[shears].any():
        return definition
    names = np.array(definition.variables)[shears]
    return replace(definition, angles=tuple(name for name in definition.angles if name not in names))
