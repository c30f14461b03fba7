"""The return map of a flow, for cycles that differ from a known one in only some of their points.

A change of one point of a long hyperbolic orbit dies away exponentially along the orbit. Most segments then need not be
integrated again, since their linearization about the known orbit is exact to round-off.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.return_map import Cycle, ReturnMap

# A segment is linearized if its start and its duration have changed by less than this, in scaled variables.
_LINEAR_RANGE = 1e-9


def map_near(return_map: ReturnMap, cycle: Cycle) -> ReturnMap:
    """Return the same map, made faster for cycles that are numbered like this one. It serves for no other points."""
    system = return_map.system
    if not system.is_flow:
        return return_map
    identity = np.repeat(np.eye(system.n)[..., None], cycle.period, 2)
    moves, jacobians = return_map.advance(cycle.points, cycle.durations, identity)
    velocities = system(cycle.points + moves, return_map.parameters)
    known = _Segments(cycle, moves, jacobians, velocities)
    return _NearbyMap(system, return_map.parameters, return_map.dt, return_map.step_error, known=known)


@dataclass(frozen=True)
class _Segments:
    cycle: Cycle
    moves: Array
    jacobians: Array
    end_velocities: Array


@dataclass(frozen=True)
class _NearbyMap(ReturnMap):
    known: _Segments = field(kw_only=True)

    def advance(self, points: Array, durations: Array, vectors: Array | None = None) -> tuple[Array, Array]:
        assert vectors is not None
        known = self.known
        offsets = self.system.wrap_angles(points - known.cycle.points)
        delays = durations - known.cycle.durations
        moves = known.moves + ((known.jacobians * offsets).sum(1) - offsets + known.end_velocities * delays)
        images = np.einsum("nmq,mkq->nkq", known.jacobians, vectors)
        (far,) = np.nonzero(~(np.maximum(abs(offsets).max(0), abs(delays)) < _LINEAR_RANGE))
        if len(far):
            moves[:, far], images[..., far] = super().advance(points[:, far], durations[far], vectors[..., far])
        return moves, images
