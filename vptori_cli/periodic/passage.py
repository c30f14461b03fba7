"""The passage of an ordered orbit from one minimum of the action, over a saddle, to the next minimum.

One point is pinned (see `pinned`) and slides across its gap, in steps of 1/12 of it, or in shorter ones where other
points move fast. Between two lines the jump is interpolated by a cubic, and Newton's method refines its zeros. The
first zero is the saddle, and the second is the next minimum.

The pinned point may drag other points off their own minimum. The family of pinned orbits then ends in a fold, and those
points slip. They are followed by implicit steps down the gradient of the action: each is a Newton step with a spring on
every point, just stiff enough that the step is short and the shear keeps the sign of the twist. If a slip passes the
saddle, Newton's method finds it from guesses between the ends of the slip, and between the two minima. The slip may
have passed a shallow minimum too, so both ways down are then followed from the saddle itself. A descent keeps the order
of orbits, and so it ends at the nearest minimum. After any slip, the way back must lead to the start. If it leads to
another minimum, the passage to that one is taken instead.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.action import action_difference, orientations
from vptori_cli.periodic.chain import RESOLVED, SAMPLE_COUNT, LostOrbitError, jump_noise
from vptori_cli.periodic.minimizing import SLIDING
from vptori_cli.periodic.nearby import map_near
from vptori_cli.periodic.ordering import Rotation, gap_lengths
from vptori_cli.periodic.pinned import PinnedOrbit, newton_step, pin_across, solve_pinned
from vptori_cli.periodic.return_map import Cycle, ReturnMap

# The mismatches, relative to the jump, from which one more Newton step gives a good enough sample of the jump.
_SAMPLE_ACCURACY = 1e-2
# The Newton steps that refine a zero of the jump.
_NEWTON_STEPS = 3
# A step is halved if a point moves further than `_MAX_MOVE` gaps, or if the jump grazes zero. If the shortest step
# fails too, the points slip.
_MAX_MOVE = 1 / 6
_MIN_STEP = 1 / SAMPLE_COUNT / 8
# A descent begins this fraction of the way from a saddle to a minimum.
_NUDGE = 0.02
# A slide or a slip has at most this many steps. A slip ends when the stiffness of the springs, which begins at 1, is
# below `_MIN_STIFFNESS`. It fails if the stiffness exceeds the reciprocal.
_MAX_STEPS = 150
_MIN_STIFFNESS = 1e-5
# Newton's method has found a saddle when its step is below this fraction of the gap.
_CONVERGED = 1e-8


@dataclass(frozen=True)
class Passage:
    """The move of an orbit from a minimum of the action to the next.

    Attributes
    ----------
    site
        The index of the pinned point.
    end
        The orbit at the end, whose points are numbered as at the start.
    rise, change
        The change of the action up to the saddle, and up to the end. The rise is 0 if the start is itself a saddle.
    error
        The estimate of the error of each of these.
    """

    site: int
    end: Cycle
    rise: float
    change: float
    error: float


def passage_from(
    return_map: ReturnMap, cycle: Cycle, rotation: Rotation, twist: float, site: int, chords: Array, retries: int = 2
) -> Passage | None:
    """Slide one point of a periodic orbit to the next minimum of the action.

    Parameters
    ----------
    return_map
        A system with two coordinates.
    cycle, rotation
        The orbit, and its rotation number.
    twist
        The result of `action.twist_sign`.
    site
        The index of the point.
    chords : (n, q)
        The vector from each point to the far end of its gap.
    retries
        How often the passage may give way to a shorter one.

    Returns
    -------
    Passage or None
        None if there is no minimum within the gap.

    Raises
    ------
    LostOrbitError
        If the pinned orbit cannot be followed, or if round-off hides the jump.
    """
    first = _required(solve_pinned(return_map, pin_across(return_map, cycle, rotation, site, chords[:, site]), 0.0))
    nearby_map = map_near(return_map, first.cycle)
    signs = twist * orientations(return_map, first.cycle)
    slider = _Slider(nearby_map, rotation, first, np.roll(chords, -site, 1), signs)
    noise = jump_noise(return_map, first)
    if abs(first.slope) * first.lines.length < RESOLVED * noise:
        raise LostOrbitError

    def rise_to(orbit: PinnedOrbit) -> tuple[float, float]:
        return action_difference(nearby_map, first.cycle, orbit.cycle, slider.moves(orbit), twist, noise)

    before = beyond = first
    if slider.is_minimum(first):
        found = slider.next_zero(first, 1, is_climbing=True)
        if found is None:
            return None
        before, beyond = (found.before, found.after) if isinstance(found, _Slip) else (found, found)
    must_return = bool(slider.slips)
    found = slider.next_zero(beyond, 1)
    if found is None:
        return None
    end = _required(found)
    saddle = before
    if before is beyond:
        nearer = _required(slider.next_zero(saddle, -1)) if must_return else first
    else:
        saddle = slider.saddle_between(before, beyond, end)
        nearer, end = slider.descent(saddle, first), slider.descent(saddle, end)
    if slider.distance(nearer, first) > SLIDING.tolerance:
        if not (retries and slider.is_between(nearer, end)):
            raise LostOrbitError
        shorter = np.roll(slider.moves(nearer), site, 1)
        furthest = int(gap_lengths(return_map, cycle, rotation, shorter).argmax())
        return passage_from(return_map, cycle, rotation, twist, furthest, shorter, retries - 1)
    if not slider.is_minimum(end):
        raise LostOrbitError
    (rise, rise_error), (change, change_error) = rise_to(saddle), rise_to(end)
    return Passage(site, end.cycle.starting_at(-site % cycle.period), rise, change, max(rise_error, change_error))


@dataclass(frozen=True)
class _Slip:
    """The pinned orbits at the two ends of a slip that has passed a saddle."""

    before: PinnedOrbit
    after: PinnedOrbit


def _grazes_zero(near: PinnedOrbit, far: PinnedOrbit) -> bool:
    """Return whether the jump has an extremum between two lines, near enough to zero to hide a shallow well."""
    change = (abs(near.slope) + abs(far.slope)) * abs(far.s - near.s) * near.lines.length
    return near.slope * far.slope < 0 and min(abs(near.jump), abs(far.jump)) < change / 2


def _required(orbit: PinnedOrbit | _Slip | None) -> PinnedOrbit:
    if not isinstance(orbit, PinnedOrbit):
        raise LostOrbitError
    return orbit


@dataclass(frozen=True)
class _Slider:
    """The orbits that are pinned to one gap.

    `signs` is the sign of the twist in the chart of each point, and `slips` lists the lines on which points slipped.
    """

    return_map: ReturnMap
    rotation: Rotation
    first: PinnedOrbit
    chords: Array
    signs: Array
    slips: list[float] = field(default_factory=list)

    def is_minimum(self, orbit: PinnedOrbit) -> bool:
        return bool(self.signs[0] * orbit.slope > 0)

    def moves(self, orbit: PinnedOrbit) -> Array:
        """Return the displacement of each point. Angles are measured from the middle of a gap, which may be long."""
        middles = self.chords / 2
        return middles + self.return_map.system.wrap_angles(orbit.cycle.points - self.first.cycle.points - middles)

    def distance(self, one: PinnedOrbit, other: PinnedOrbit) -> float:
        """Return the largest distance between the points of two orbits, in units of the pinned gap."""
        return float(np.hypot(*self._along(self.moves(one) - self.moves(other))).max())

    def _along(self, vectors: Array) -> Array:
        """Return the coordinates of vectors in units of the pinned gap, without the action if the circle winds."""
        winding = self.rotation.winding
        if winding is not None:
            vectors = vectors * (winding[:, None] != 0)
        return self.return_map.coordinates(self.first.cycle, vectors) / self.first.lines.length

    def next_zero(self, start: PinnedOrbit, direction: float, is_climbing: bool = False) -> PinnedOrbit | _Slip | None:
        """Return the first periodic orbit after `start`, or None if there is none within the gap."""
        near = start
        known = start.s if abs(start.step_to_zero) < SLIDING.tolerance else math.inf
        step = 1 / SAMPLE_COUNT
        for _ in range(_MAX_STEPS):
            s = near.s + direction * step
            if abs(s) > SLIDING.max_distance or (is_climbing and near.s > 1):
                return None
            try:
                far = _required(solve_pinned(self.return_map, near, s, accuracy=_SAMPLE_ACCURACY))
                if self.has_twist(far) != self.has_twist(near) or self.distance(far, near) > _MAX_MOVE:
                    raise LostOrbitError  # Newton's method may have crossed a fold.
                if step > _MIN_STEP and _grazes_zero(near, far):
                    raise LostOrbitError
                zero = self._zero_between(near, far, known)
                if zero:
                    return zero
                step = min(2 * step, 1 / SAMPLE_COUNT)
            except LostOrbitError:
                if step > _MIN_STEP:
                    step /= 2
                    continue
                far = self._slipped(near, s)
                self.slips.append(s)
                if is_climbing and self._uphill(far) < 0:
                    return _Slip(near, far)
                direction = self._uphill(far) if is_climbing else -self._uphill(far)
            near = far
        return None

    def saddle_between(self, before: PinnedOrbit, after: PinnedOrbit, end: PinnedOrbit) -> PinnedOrbit:
        """Return a saddle that a slip has passed on the way from the first orbit to the minimum `end`."""
        for ends in ((before, after), (self.first, end)):
            for fraction in (np.arange(SAMPLE_COUNT) + 0.5) / SAMPLE_COUNT:
                orbit = self._periodic_near(self._blend(*ends, fraction))
                if orbit and orbit.residue > 0 and self.is_between(orbit, end):
                    return orbit
        raise LostOrbitError

    def descent(self, saddle: PinnedOrbit, towards: PinnedOrbit) -> PinnedOrbit:
        """Return the minimum that is nearest to a saddle, on the side of another orbit."""
        start = self._blend(saddle, towards, _NUDGE)
        orbit = self._slipped(start, start.s)
        if abs(orbit.step_to_zero) < SLIDING.tolerance and self.is_minimum(orbit):
            return self._refined(orbit)
        return _required(self.next_zero(orbit, -self._uphill(orbit)))

    def _uphill(self, orbit: PinnedOrbit) -> float:
        return math.copysign(1, self.signs[0] * orbit.jump)

    def is_between(self, orbit: PinnedOrbit, end: PinnedOrbit) -> bool:
        """Return whether an orbit lies between the first orbit and another, and is neither of them."""
        moves, whole = self._along(self.moves(orbit)), self._along(self.moves(end))
        is_inside = (moves * (moves - whole)).sum(0).max() < SLIDING.tolerance
        return bool(is_inside and min(self.distance(orbit, each) for each in (self.first, end)) > SLIDING.tolerance)

    def _blend(self, one: PinnedOrbit, other: PinnedOrbit, fraction: float) -> PinnedOrbit:
        """Return a guess on the segment from one orbit to another."""
        return replace(
            one,
            cycle=replace(one.cycle, points=one.cycle.points + fraction * (self.moves(other) - self.moves(one))),
            offset=one.offset + fraction * (np.asarray(other.offset) - one.offset),
            s=one.s + fraction * (other.s - one.s),
        )

    def _periodic_near(self, guess: PinnedOrbit) -> PinnedOrbit | None:
        """Return the periodic orbit, of any stability, that Newton's method finds from a guess."""
        orbit = newton_step(self.return_map, guess, guess.s)
        for _ in range(SLIDING.max_steps):
            if not (orbit and math.isfinite(orbit.step_to_zero)):
                return None
            if max(abs(orbit.step_to_zero), orbit.residual / orbit.lines.length) < _CONVERGED:
                return orbit
            step = np.clip(orbit.step_to_zero, -SLIDING.max_step, SLIDING.max_step)
            orbit = newton_step(self.return_map, orbit, orbit.s + step)
        return None

    def has_twist(self, orbit: PinnedOrbit) -> bool:
        """Return whether the shear has the sign of the twist, as it does if no free point is on a barrier."""
        return bool(math.copysign(1, orbit.inverse_shear) == self.signs[0])

    def _zero_between(self, near: PinnedOrbit, far: PinnedOrbit, known: float) -> PinnedOrbit | None:
        """Return the first periodic orbit between two lines, apart from one on the line `known`."""
        ends = sorted((near, far), key=lambda orbit: orbit.s)
        slopes = [orbit.slope * orbit.lines.length for orbit in ends]
        jump = CubicHermiteSpline([orbit.s for orbit in ends], [orbit.jump for orbit in ends], slopes)
        roots = [float(s) for s in jump.roots(extrapolate=False) if abs(s - known) > SLIDING.tolerance]
        if not roots:
            return None
        root = min(roots, key=lambda s: abs(s - near.s))
        return self._refined(_required(solve_pinned(self.return_map, near, root)))

    def _refined(self, orbit: PinnedOrbit) -> PinnedOrbit:
        """Return the periodic orbit beside a pinned one."""
        for _ in range(_NEWTON_STEPS):
            if not abs(orbit.step_to_zero) < SLIDING.max_step:
                raise LostOrbitError
            orbit = _required(solve_pinned(self.return_map, orbit, orbit.s + orbit.step_to_zero))
        if not abs(orbit.step_to_zero) < SLIDING.tolerance:
            raise LostOrbitError
        return orbit

    def _slipped(self, orbit: PinnedOrbit, s: float) -> PinnedOrbit:
        """Return the orbit of least action on the line s that lies downhill from a given one."""
        along = self._along(self.chords)
        springs = np.roll(self.signs * np.array([-along[1], along[0]])[:, None] * along, -1, 2)
        stiffness = 1.0
        for _ in range(_MAX_STEPS):
            stepped = newton_step(self.return_map, orbit, s, kicks=np.eye(2)[..., None] + stiffness * springs)
            if stepped and self.has_twist(stepped) and self.distance(stepped, orbit) < 1 / SAMPLE_COUNT:
                orbit = stepped
                stiffness /= 3
            else:
                stiffness *= 4
            if stiffness < _MIN_STIFFNESS:
                return _required(solve_pinned(self.return_map, orbit, s))
            if stiffness > 1 / _MIN_STIFFNESS:
                break
        raise LostOrbitError
