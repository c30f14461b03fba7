"""The order of the points of a periodic orbit round a circle, and the gaps between them.

The i-th point of an orbit with rotation number p/q has the phase θᵢ = i p/q (mod 1). The orbit is ordered (it is a
Birkhoff orbit) if its points lie round the circle in the order of their phases, like those of a rigid rotation. The
neighbour of the point i is then the point i + j, where j p ≡ 1 (mod q), and the chord between them is a gap. Only
ordered orbits approach an invariant circle or a cantorus; unordered unstable orbits exist even while the circle does.

- If the circle winds round an angle, the orbit is ordered when the angle increases by exactly one turn over the q gaps.
- If the circle surrounds a centre, the polygon of the gaps must turn by less than 134° at each point. An exchange of
  two neighbours turns it by nearly 180°. An orbit of fewer than 12 points must instead go once round the centre.

See Meiss, Rev. Mod. Phys. 64, 795 (1992).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.periodic.return_map import Cycle, ReturnMap

# The gaps of a cantorus shrink exponentially. Round-off decides the direction of a gap shorter than this.
_UNRESOLVED_GAP = 1e-11
# The cosine of the sharpest turn that the polygon of an ordered orbit may make.
_SHARPEST_TURN = -0.7
# The gaps of a shorter orbit about a centre are too long to show the direction of the circle.
FEW_POINTS = 12


@dataclass(frozen=True, eq=False)
class Rotation:
    """The rotation number p/q of an orbit, and what the orbit rotates round.

    Attributes
    ----------
    turns, period
        The coprime integers p and q.
    winding
        For a circle that winds round one angle, the change of the point over one turn, of shape (n,).
    centre
        For a circle about a centre, that point, of shape (n,), if it is known.
    """

    turns: int
    period: int
    winding: Array | None = None
    centre: Array | None = None

    def __str__(self) -> str:
        return f"{self.turns}/{self.period}"

    def with_fraction(self, turns: int, period: int) -> Rotation:
        """Return another rotation number round the same angle or centre."""
        return replace(self, turns=turns, period=period)

    @property
    def neighbour_step(self) -> int:
        """The number j of iterates from a point to its neighbour."""
        return pow(self.turns, -1, self.period)

    @property
    def ranks(self) -> Indices:
        """For each point, q times its phase."""
        return np.arange(self.period) * (self.turns % self.period) % self.period

    @property
    def by_phase(self) -> Indices:
        """The indices of the points in the order of their phases."""
        return np.arange(self.period) * self.neighbour_step % self.period


def gap_chords(return_map: ReturnMap, cycle: Cycle, rotation: Rotation) -> Array:
    """Return the vector from each point to its neighbour, of shape (n, q)."""
    chords = return_map.system.wrap_angles(np.roll(cycle.points, -rotation.neighbour_step, 1) - cycle.points)
    if rotation.winding is None:
        return chords
    # The angle never decreases over a gap, and a gap may be longer than half a turn.
    turns = _turns(chords, rotation.winding)
    is_wrapped = (turns < -gap_uncertainty(return_map, cycle, chords)) | (rotation.period == 1)
    return np.asarray(chords + rotation.winding[:, None] * is_wrapped)


def gap_lengths(return_map: ReturnMap, cycle: Cycle, rotation: Rotation, chords: Array) -> Array:
    """Return the length of each gap: in turns of the angle if the circle winds, and otherwise in the coordinates."""
    if rotation.winding is not None:
        return _turns(chords, rotation.winding)
    return np.asarray(np.hypot(*return_map.coordinates(cycle, chords)))


def is_ordered(return_map: ReturnMap, cycle: Cycle, rotation: Rotation) -> bool:
    """Return whether the points of a cycle lie in the order of a rigid rotation."""
    chords = gap_chords(return_map, cycle, rotation)
    if rotation.winding is not None:
        return bool(round(_turns(chords, rotation.winding).sum()) == 1)
    if rotation.period < FEW_POINTS and rotation.centre is not None:
        return polar_sense(return_map, cycle, rotation) != 0
    lengths = gap_lengths(return_map, cycle, rotation, chords)
    resolved = rotation.by_phase[(lengths > gap_uncertainty(return_map, cycle, chords))[rotation.by_phase]]
    if len(resolved) < 3:
        return False
    if cycle.charts is not None:
        # The charts of neighbours may differ by a rotation, so the chords are compared in all the variables.
        chords = np.einsum("qnr,rq->nq", cycle.charts[:, :, :2], return_map.coordinates(cycle, chords))
    directions = chords[:, resolved] / lengths[resolved]
    return bool((directions * np.roll(directions, 1, 1)).sum(0).min() > _SHARPEST_TURN)


def polar_angles(return_map: ReturnMap, cycle: Cycle, centre: Array) -> Array:
    """Return the angle of each point about a centre, in radians, in the chart of the first point."""
    x, y = return_map.axes_at(cycle, 0).T @ return_map.system.wrap_angles(cycle.points - centre[:, None])
    return np.asarray(np.arctan2(y, x))


def polar_sense(return_map: ReturnMap, cycle: Cycle, rotation: Rotation) -> int:
    """Return 1 or −1 if the points go once round the centre in the order of their phases, and otherwise 0."""
    assert rotation.centre is not None
    angles = polar_angles(return_map, cycle, rotation.centre)
    steps = np.roll(angles, -rotation.neighbour_step) - angles
    for sense in (1, -1):
        if rotation.period == 1 or round((sense * steps % math.tau).sum() / math.tau) == 1:
            return sense
    return 0


def _turns(chords: Array, winding: Array) -> Array:
    return np.asarray(winding @ chords / (winding @ winding))


def gap_uncertainty(return_map: ReturnMap, cycle: Cycle, chords: Array) -> Array | float:
    """Return the length below which the direction of each gap means nothing."""
    round_off = _UNRESOLVED_GAP * cycle.size
    if cycle.charts is None or not return_map.system.is_steady:
        return round_off
    # Neighbours on different planes are also apart along the flow, whose curvature adds to the gap.
    along_flow = np.einsum("qn,nq->q", cycle.charts[:, :, -1], chords)
    return np.asarray(round_off + 100 * along_flow**2)
