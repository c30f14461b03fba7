"""Orbits that begin and end on one line across a gap. They make long periodic orbits well conditioned.

The periodic orbits near a smooth circle almost form a continuous family, so Newton's method for x_q = x₀ is nearly
singular. Here x₀ and x_q are only required to lie on the same line across the circle, and the orbit is said to be
pinned to that line. The lines are labelled by s, which goes from 0 to 1 over the largest gap between neighbouring
points of the orbit (see `ordering`). Let n be the direction of a line, and let t be its normal, which points along the
circle. Newton's equations for the corrections uᵢ (see `return_map`), with t·u₀ and t·u_q given, are solved in O(q)
operations by Godunov's orthogonal sweep. Let v₀ = n and Aᵢvᵢ = gᵢvᵢ₊₁ with unit vectors vᵢ, and let wᵢ be the unit
normal of vᵢ. With uᵢ = pᵢwᵢ + cᵢvᵢ the equations are triangular:

    pᵢ₊₁ = wᵢ₊₁·(pᵢAᵢwᵢ + eᵢ),    cᵢ₊₁ = gᵢcᵢ + dᵢ,    where  dᵢ = vᵢ₊₁·(pᵢAᵢwᵢ + eᵢ).

The vᵢ follow the growing direction, so p is found forwards and c backwards, and neither recurrence magnifies errors.

The solution has the jump J(s) = n·(x_q − x₀), and the zeros of J are the periodic orbits. The same sweep gives
the derivative J′ = ∂J/∂(t·x₀) and the shear b = ∂(t·x_q)/∂(n·x₀). Because the map preserves area, Greene's residue is

    R = (2 − tr M)/4 = −b J′/4.

This formula needs no product of Jacobians, whose entries grow with the period and then cancel in the trace.

The action of the pinned orbit, as a function of s, is known as the Peierls barrier. Its derivative is a positive
multiple of G(s) = sign(b) J(s). G increases through zero at the hyperbolic orbit that minimizes the action, and
decreases through zero at the minimax orbit. See MacKay, Meiss and Percival, Physica D 13, 55 (1984).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.jit.program import Program, Symbolic, Value
from vptori_cli.jit.recurrence import Recurrence
from vptori_cli.periodic.ordering import FEW_POINTS, Rotation, gap_chords, gap_lengths, polar_angles, polar_sense
from vptori_cli.periodic.precise import has_precise_mismatches, precise_mismatches
from vptori_cli.periodic.return_map import Cycle, Linearization, ReturnMap

# Newton's residual often rises for a few steps before it falls, so only the number of steps is limited.
_MAX_STEPS = 25
# The iteration has converged when each mismatch is below this many units in the last place of the points.
_ROUND_OFF_UNITS = 64
# A mismatch below this size that no longer falls is limited by noise in the system's own function.
_NOISY_RESIDUAL = 1e-10
# A correction of more than this many gaps shows that the iteration has diverged.
_DIVERGED_GAPS = 30
# From this period on, the mismatches of a map are computed with more digits (see `precise`).
_PRECISE_PERIOD = 10_000
# A term of the recurrences below this size counts as 0.
_TINY = 1e-307


@dataclass(frozen=True)
class Line:
    """The points `base` + η `direction` of a chart. `normal` points towards larger s."""

    base: Array
    direction: Array
    normal: Array


@dataclass(frozen=True)
class GapLines:
    """The lines across a gap, in the chart of the point at which the gap begins. That point is the origin.

    The lines are parallel, or they are rays from a centre if the gap is a large part of a circle about it.

    Attributes
    ----------
    normal
        The unit normal of the line s = 0.
    length
        The distance from the line s = 0 to the line s = 1, along the circle.
    centre
        The point from which the rays start, or None for parallel lines.
    angle
        The signed angle from the ray s = 0 to the ray s = 1.
    """

    normal: Array
    length: float
    centre: Array | None = None
    angle: float = 0.0

    def at(self, s: float) -> Line:
        """Return the line with the number s."""
        if self.centre is None:
            return Line(s * self.length * self.normal, np.array([-self.normal[1], self.normal[0]]), self.normal)
        polar = math.atan2(-self.centre[1], -self.centre[0]) + s * self.angle
        direction = np.array([math.cos(polar), math.sin(polar)])
        return Line(self.centre, direction, math.copysign(1, self.angle) * np.array([-direction[1], direction[0]]))

    def spacing(self, heights: Array | float) -> Array | float:
        """Return the distance between the lines for each unit of s, at the heights η along them."""
        return self.length if self.centre is None else abs(self.angle) * heights


@dataclass(frozen=True)
class PinnedOrbit:
    """An orbit whose two ends lie on one of the lines across a gap.

    Attributes
    ----------
    cycle
        The points. The first lies on the line.
    lines, s
        The lines, and the number of the line that the orbit is pinned to.
    offset
        The coordinates of the first point in the chart of the lines.
    jump, slope
        J and J′.
    inverse_shear
        1/b, which underflows to 0 when the orbit is extremely unstable.
    area_defect
        det M − 1, which would be 0 without round-off and integration error.
    residual
        The largest mismatch, apart from the jump, before the last Newton step.
    """

    cycle: Cycle
    lines: GapLines
    s: float = 0.0
    offset: Array | tuple[float, float] = (0.0, 0.0)
    jump: float = math.nan
    slope: float = math.nan
    inverse_shear: float = math.nan
    area_defect: float = math.nan
    residual: float = math.inf

    @property
    def residue(self) -> float:
        """−b J′/4, which is Greene's residue where the jump is 0."""
        with np.errstate(all="ignore"):  # The residue of a long orbit of a cantorus overflows.
            return float(-self.slope / (4 * np.float64(self.inverse_shear)))

    @property
    def action_slope(self) -> float:
        """G = sign(b) J."""
        return self.jump * math.copysign(1, self.inverse_shear)

    @property
    def height(self) -> float:
        """The height η of the first point along its line."""
        line = self.lines.at(self.s)
        return float(line.direction @ (self.offset - line.base))

    @property
    def step_to_zero(self) -> float:
        """Newton's change of s towards a zero of the jump."""
        rate = self.slope * float(self.lines.spacing(self.height))
        return -self.jump / rate if rate else math.inf


def pin_at_largest_gap(
    return_map: ReturnMap, cycle: Cycle, rotation: Rotation, start: Cycle | None = None
) -> PinnedOrbit:
    """Renumber a guess so that its largest gap begins at its first point, and draw the lines across that gap.

    The pinned problem is best conditioned there, because every other point then moves less than the first one does.
    If there is a second guess `start`, which has no charts, `cycle` only places the lines, and the points are its own.
    """
    if rotation.centre is not None and rotation.period < FEW_POINTS:
        return _pin_between_rays(return_map, cycle, rotation, rotation.centre)
    chords = gap_chords(return_map, cycle, rotation)
    largest = int(gap_lengths(return_map, cycle, rotation, chords).argmax())
    orbit = pin_across(return_map, cycle, rotation, largest, chords[:, largest])
    if start is None:
        return orbit
    offset = return_map.system.wrap_angles(start.points[:, largest] - cycle.points[:, largest])
    return replace(orbit, cycle=start.starting_at(largest), offset=offset[:2])


def pin_across(return_map: ReturnMap, cycle: Cycle, rotation: Rotation, index: int, chord: Array) -> PinnedOrbit:
    """Renumber a guess so that the point `index` is its first, and draw parallel lines across a chord (n,) from it."""
    cycle = cycle.starting_at(index)
    axes = return_map.axes_at(cycle, 0)
    chord = axes.T @ chord
    normal = chord if rotation.winding is None else axes.T @ rotation.winding
    normal = normal / (np.hypot(*normal) or 1.0)
    return PinnedOrbit(cycle, GapLines(normal, float(normal @ chord)))


def _pin_between_rays(return_map: ReturnMap, cycle: Cycle, rotation: Rotation, centre: Array) -> PinnedOrbit:
    """Pin a short orbit at the gap that subtends the largest angle at the centre.

    The rays cross the circle most steeply there. Elsewhere they may touch a circle that is not convex.
    """
    sense = polar_sense(return_map, cycle, rotation) or 1

    def gap_angles(cycle: Cycle) -> Array:
        angles = polar_angles(return_map, cycle, centre)
        return np.asarray(sense * (np.roll(angles, -rotation.neighbour_step) - angles) % math.tau)

    cycle = cycle.starting_at(int(gap_angles(cycle).argmax()))
    angle = float(gap_angles(cycle)[0]) or math.tau
    offset = return_map.axes_at(cycle, 0).T @ return_map.system.wrap_angles(centre - cycle.points[:, 0])
    length = float(np.hypot(*offset)) * angle
    return PinnedOrbit(cycle, GapLines(np.array([offset[1], -offset[0]]), length, offset, sense * angle))


def solve_pinned(
    return_map: ReturnMap, guess: PinnedOrbit, s: float, max_change: float = math.inf, accuracy: float = 0.0
) -> PinnedOrbit | None:
    """Find the orbit that is pinned to the line s by Newton's method, or return None if the iteration fails.

    No step moves a point by more than `max_change` gaps. With such a limit, three times as many steps are allowed.
    The iteration ends before round-off if the mismatches are below `accuracy` times the jump.
    """
    orbit: PinnedOrbit | None = guess
    previous = math.inf
    round_off = _ROUND_OFF_UNITS * math.ulp(1.0) * guess.cycle.size
    noise = _NOISY_RESIDUAL * guess.cycle.size
    for index in range(_MAX_STEPS if max_change == math.inf else 3 * _MAX_STEPS):
        assert orbit
        orbit = newton_step(return_map, orbit, s, max_change)
        if orbit is None:
            return None
        # The first residual belongs to the guess, which may lie on another line.
        if index and (
            orbit.residual <= max(round_off, accuracy * abs(orbit.jump)) or previous / 2 < orbit.residual < noise
        ):
            return orbit
        previous = orbit.residual if index else math.inf
    return None


def newton_step(
    return_map: ReturnMap, orbit: PinnedOrbit, s: float, max_change: float = math.inf, kicks: Array | None = None
) -> PinnedOrbit | None:
    """Take one Newton step towards the orbit that is pinned to the line s, or return None if the step diverges.

    The matrices `kicks`, of shape (2, 2, q), are applied to the correction at the end of each segment.
    """
    linearization = _linearized(return_map, orbit.cycle)
    if not linearization.is_finite:
        return None
    if kicks is not None:
        jacobians = np.einsum("rsq,stq->rtq", kicks, linearization.jacobians)
        linearization = replace(linearization, jacobians=jacobians, errors=(kicks * linearization.errors).sum(1))
    line = orbit.lines.at(s)
    changes, first, last, shear_sign = _sweep(linearization, line, float(line.normal @ (line.base - orbit.offset)))
    largest = float(abs(changes).max()) / (orbit.lines.length or 1e-300)
    damping = max_change / largest if largest > max_change else 1.0
    if not damping * largest <= _DIVERGED_GAPS:
        return None
    mismatches = [abs(linearization.errors[:, :-1]).max(initial=0), abs(line.normal @ linearization.errors[:, -1])]
    if linearization.time_errors is not None:
        mismatches.append(abs(linearization.time_errors).max())
    return replace(
        orbit,
        cycle=return_map.corrected(orbit.cycle, linearization, changes, damping),
        s=s,
        offset=orbit.offset + damping * changes[:, 0],
        jump=float(last[0] - first[0]),
        slope=float(last[1] - first[1] + last[2] - first[2]),
        inverse_shear=math.copysign(first[2], shear_sign),
        area_defect=float(-last[1] / first[2] - 1) if abs(first[2]) > 1e-300 else 0.0,
        residual=float(max(mismatches)) if damping == 1 else math.inf,
    )


def _linearized(return_map: ReturnMap, cycle: Cycle) -> Linearization:
    """Return Newton's equations along a cycle, with precise mismatches if it is long and the system allows them."""
    system = return_map.system
    if cycle.period < _PRECISE_PERIOD or not has_precise_mismatches(system):
        return return_map.linearize(cycle)
    checkpoint(f"solving for an orbit of period {cycle.period:,}")
    frames = np.broadcast_to(np.eye(2)[..., None], (2, 2, cycle.period))
    moves, jacobians = return_map.advance(cycle.points, cycle.durations, frames)
    errors = precise_mismatches(system, return_map.parameter_vector, cycle.points)
    return Linearization(jacobians, errors, errors, moves, frames)


def _sweep(linearization: Linearization, line: Line, shift: float) -> tuple[Array, Array, Array, float]:
    """Solve uᵢ₊₁ − Aᵢ uᵢ = eᵢ for three right-hand sides. A singular system gives NaN or infinity.

    The first has the true errors and t·u₀ = t·u_q = `shift`. The second and the third have no errors, and (t·u₀, t·u_q)
    is (1, 0) and (0, 1). The results are the first solution, of shape (2, q), the heights n·u₀ and n·u_q of all three,
    and t·v_q. That has the sign of b, even where 1/b underflows.
    """
    # The normal w is v turned clockwise, so w₀ is t or −t.
    sense = round(line.normal[0] * line.direction[1] - line.normal[1] * line.direction[0])
    equations = [*linearization.jacobians[0], *linearization.jacobians[1], *linearization.errors]
    forwards = _FORWARDS(equations, [*line.direction, sense * shift, sense, 0.0, 0.0, 0.0])
    last_v = forwards[-1, :2]
    last_w = np.array([last_v[1], -last_v[0]])
    last_p = np.append(forwards[-1, 2:4], 0.0)
    with np.errstate(all="ignore"):
        last_c = ([shift, 0.0, 1.0] - last_p * (line.normal @ last_w)) / (line.normal @ last_v)
        last = last_p * (line.direction @ last_w) + last_c * (line.direction @ last_v)
    backwards = _BACKWARDS([*forwards[:0:-1, 4:].T, *forwards[-2::-1, :3].T], [*last_c, 0.0, 0.0])
    return np.ascontiguousarray(backwards[:0:-1, 3:].T), backwards[-1, :3], last, float(line.normal @ last_v)


def _step_forwards(program: Program, equation: Symbolic, state: Symbolic) -> list[Value]:
    """Return vᵢ₊₁, the pᵢ₊₁ of the first two solutions, the gain gᵢ, and the dᵢ of the same two solutions."""
    jacobian, error = equation[:4].reshape(2, 2), equation[4:]
    vx, vy, first_p, second_p = state[:4]
    image = jacobian @ [vx, vy]
    gain = program.apply("sqrt", image @ image)
    v = image * (1 / gain)
    w = np.array([v[1], -v[0]])
    turned = jacobian @ [vy, -vx]
    moved = [turned * first_p + error, turned * second_p]
    return [*v, *(_flushed(program, w @ each) for each in moved), gain, *(v @ each for each in moved)]


def _step_backwards(program: Program, terms: Symbolic, state: Symbolic) -> list[Value]:
    """Return cᵢ = (cᵢ₊₁ − dᵢ)/gᵢ for the three solutions, and uᵢ = pᵢwᵢ + cᵢvᵢ for the first."""
    gain, *d, vx, vy, p = terms
    c = [_flushed(program, each) for each in (state[:3] - [*d, 0.0]) * (1 / gain)]
    return [*c, c[0] * vx + p * vy, c[0] * vy - p * vx]


def _flushed(program: Program, value: Value) -> Value:
    """Return 0 for a value that is about to underflow, because arithmetic on subnormal numbers is very slow."""
    return program.apply("if_positive", _TINY - program.apply("fabs", value), 0.0, value)


_FORWARDS = Recurrence(_step_forwards, input_count=6, state_count=7)
_BACKWARDS = Recurrence(_step_backwards, input_count=6, state_count=5)
