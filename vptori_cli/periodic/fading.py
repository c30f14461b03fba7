"""Whether a point seems to be in equilibrium only because a decaying force has been rounded to zero.

A variable is *inert* at a point if its increment has no slope there. That is so everywhere in a pure shear, and in a
region if the force is defined in pieces. It is also so where exp(−x²) has underflowed or tanh(x) has rounded to 1. The
cases differ at the edge of the inert region: the slope of a force that truly begins there is either large at once, or
grows as a power of the distance. That of a faded force is tiny, and hardly changes.
"""

from __future__ import annotations

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.return_map import ReturnMap

# A slope below this size counts as none. Forces that are not far above underflow are then inert too.
_NO_SLOPE = 1e-150
# The edge is sought at these distances along each axis, relative to the size of the point, and then by bisection.
_DISTANCES = np.geomspace(1e-3, 4, 64)
_BISECTIONS = 80
# The slopes at these two relative distances past the edge are compared. A force has faded if the second is less than
# `_STEADY` times the first, and less than `_TINY` times the largest slope that was seen.
_PAST_EDGE = np.array([1e-9, 1e-6])
_STEADY = 10.0
_TINY = 1e-8
# The phase of a forcing at which the slopes are taken, in turns. It is no zero of a low harmonic.
_PHASE = 0.381966


def has_faded(return_map: ReturnMap, point: Array, guess: Array) -> bool:
    """Return whether a force has been rounded to zero at a point (n,). `guess` (n,) is a place where it may act."""
    system = return_map.system
    (inert,) = np.nonzero((_slopes(return_map, point[:, None])[:, 0] < _NO_SLOPE) & ~system.is_time)
    if not len(inert):
        return False
    steps = np.kron(np.eye(system.n), max(1.0, abs(point).max()) * np.r_[_DISTANCES, -_DISTANCES])
    others = np.column_stack([point[:, None] + steps, guess, np.zeros(system.n)])
    distances = np.linalg.norm(others - point[:, None], axis=0)
    for row, slopes in zip(inert, _slopes(return_map, others)[inert], strict=True):
        (active,) = np.nonzero(slopes >= _NO_SLOPE)
        if not len(active):
            continue
        inside, outside = point[:, None], others[:, [active[distances[active].argmin()]]]
        direction = (outside - inside) / abs(outside - inside).max()
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if _slopes(return_map, middle)[row, 0] < _NO_SLOPE else (inside, middle)
        first, second = _slopes(return_map, outside + max(1.0, abs(outside).max()) * _PAST_EDGE * direction)[row]
        if second <= min(_STEADY * first, _TINY * slopes[active].max()):
            return True
    return False


def _slopes(return_map: ReturnMap, points: Array) -> Array:
    """Return the largest slope of the increment of each variable at the points (n, m)."""
    system = return_map.system
    points = points.copy()
    points[system.is_time] = _PHASE * system.periods[system.is_time, None]
    jacobians = system.jacobian(points, return_map.parameters)[:, : system.n]
    if not system.is_flow:
        jacobians = jacobians - np.eye(system.n)[..., None]
    return np.asarray(abs(jacobians).max(1))
