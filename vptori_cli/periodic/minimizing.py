"""The hyperbolic ordered orbit of a rotation number, and its residue with an error estimate.

A pinned orbit (see `pinned`) slides down the action, in the direction −sign(G), until G changes sign. Newton's method
for s then finds the zero of the jump, and bisection takes over when a Newton step leaves the interval.

Near a smooth circle the jump is almost a sine wave in s, and it can be smaller than the net flux that round-off causes,
so that it has no zero. The residue is then minus the amplitude of the wave R(s) = −b J′(s)/4. The wave has one period
in each gap, or two if the system has a symmetry, so the amplitude is taken as the larger of √(R(0)² + R(1/4)²) and
√(R(0)² + R(1/8)²). This value is at most 41% too large. It is used whenever it is below 10⁻⁴. It is also used if it is
below 0.02, and either no zero is found or the residue at the zero has an error above 35%.

To estimate the error, four more Newton steps are taken. Each rounds the points differently, and a flow takes the last
three with a time step that is 1.5 times shorter. The estimate is three times the range of the four residues, plus
(|R| + 1/4) |det M − 1|. The error of an amplitude is twice this estimate, plus 35% of the amplitude.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from vptori_cli.periodic.ordering import Rotation, is_ordered
from vptori_cli.periodic.pinned import PinnedOrbit, newton_step, pin_at_largest_gap, solve_pinned
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.shooting import relaxed


@dataclass(frozen=True)
class SlidingSettings:
    """The limits of the search for a zero of the jump. Distances are in units of the largest gap.

    Attributes
    ----------
    max_step
        The longest change of s in one step. Newton's method for the pinned orbit often fails after a longer one.
    min_step
        A step that fails is halved down to this length.
    max_slope
        A step has jumped to another family of orbits if the first point moves this many times further than the line.
    max_distance
        The jump has a zero within every gap, so the search ends after this distance.
    max_steps
        The largest number of lines that are tried.
    max_relaxed_period
        If Newton's method fails for an orbit of at most this period, it is tried once more. The guess is first
        improved by `shooting.relaxed`, and no point may then move by more than `max_step` in one step.
    tolerance
        The zero is found when Newton's change of s is below this distance. Two more steps then refine it.
    tiny_residue, small_residue
        The amplitude of R(s) is always used below `tiny_residue`. It is used below `small_residue` if the zero of
        the jump gives no accurate residue.
    amplitude_error
        The error of that amplitude, as a fraction of it.
    repeats
        The number of Newton steps, after the first, that estimate the error.
    error_factor
        The error estimate is this multiple of the range of the residues over those steps.
    """

    max_step: float = 1 / 8
    min_step: float = 1 / 128
    max_slope: float = 20.0
    max_distance: float = 1.5
    max_steps: int = 40
    max_relaxed_period: int = 100_000
    tolerance: float = 1e-3
    tiny_residue: float = 1e-4
    small_residue: float = 0.02
    amplitude_error: float = 0.35
    repeats: int = 3
    error_factor: float = 3.0


SLIDING = SlidingSettings()


@dataclass(frozen=True)
class OrderedOrbit:
    """An ordered orbit of one rotation number.

    Attributes
    ----------
    rotation
        The rotation number.
    pinned
        The orbit. If its residue is small, it may be pinned to a line on which the jump is not 0.
    residue, error
        Greene's residue, and the estimate of its absolute error.
    """

    rotation: Rotation
    pinned: PinnedOrbit
    residue: float
    error: float


def minimizing_orbit(
    return_map: ReturnMap, guess: Cycle, rotation: Rotation, start: Cycle | None = None
) -> OrderedOrbit | None:
    """Find the hyperbolic ordered orbit near a guess.

    Parameters
    ----------
    return_map
        A system with two coordinates.
    guess
        A guess of any ordered orbit with this rotation number.
    rotation
        The rotation number.
    start
        The points from which Newton's method starts, if they are not those of `guess`, as for `pin_at_largest_gap`.

    Returns
    -------
    OrderedOrbit or None
        None if Newton's method fails, or if it finds an orbit that is not ordered.
    """
    orbit = solve_pinned(return_map, pin_at_largest_gap(return_map, guess, rotation, start), 0.0)
    if orbit is None and rotation.period <= SLIDING.max_relaxed_period:
        guess = relaxed(return_map, guess)
        orbit = solve_pinned(return_map, pin_at_largest_gap(return_map, guess, rotation), 0.0, SLIDING.max_step)
    if orbit is None or not is_ordered(return_map, orbit.cycle, rotation):
        return None
    amplitude = _residue_amplitude(return_map, orbit, rotation, SLIDING.tiny_residue)
    if amplitude:
        return amplitude
    at_zero = slide_to_zero(return_map, orbit, is_minimum=True)
    if at_zero:
        at_zero, error = repeat_newton_steps(return_map, at_zero, to_zero=True)
        if not is_ordered(return_map, at_zero.cycle, rotation):
            return None
        found = OrderedOrbit(rotation, at_zero, at_zero.residue, error)
        if error <= SLIDING.amplitude_error * abs(found.residue):
            return found
        return _residue_amplitude(return_map, orbit, rotation, SLIDING.small_residue) or found
    return _residue_amplitude(return_map, orbit, rotation, SLIDING.small_residue)


def _residue_amplitude(
    return_map: ReturnMap, orbit: PinnedOrbit, rotation: Rotation, limit: float
) -> OrderedOrbit | None:
    """Return the orbit with the amplitude of R(s) as its residue, or None if that amplitude is not below `limit`."""
    samples = [orbit]
    for s in (1 / 8, 1 / 4):
        moved = slide(return_map, samples[-1], s) if abs(samples[-1].residue) < limit else None
        moved = moved and newton_step(return_map, moved, s)
        if moved is None:
            return None
        samples.append(moved)
    orbit, error = repeat_newton_steps(return_map, orbit, to_zero=False)
    amplitude = max(math.hypot(orbit.residue, sample.residue) for sample in samples[1:])
    if not amplitude < limit:
        return None
    return OrderedOrbit(rotation, orbit, -amplitude, 2 * error + SLIDING.amplitude_error * amplitude)


def slide(return_map: ReturnMap, orbit: PinnedOrbit, s: float) -> PinnedOrbit | None:
    """Move a pinned orbit to the line s in steps that Newton's method can follow, or return None."""
    step = SLIDING.max_step
    while orbit.s != s:
        target = s if abs(s - orbit.s) <= 1.001 * step else orbit.s + math.copysign(step, s - orbit.s)
        moved = solve_pinned(return_map, orbit, target)
        allowed = SLIDING.max_slope * max(abs(target - orbit.s), SLIDING.min_step) * orbit.lines.length
        if moved and math.dist(moved.offset, orbit.offset) < allowed:
            orbit = moved
            continue
        step = min(step, abs(target - orbit.s)) / 2
        if step < SLIDING.min_step:
            return None
    return orbit


def slide_to_zero(
    return_map: ReturnMap, orbit: PinnedOrbit, is_minimum: bool, max_step: float = SLIDING.max_step
) -> PinnedOrbit | None:
    """Slide a pinned orbit down the action to a zero of the jump with R < 0, or up to one with R > 0.

    Returns None if Newton's method fails on the way, or if the jump has no zero.
    """
    start = orbit.s
    sign = 1 if is_minimum else -1
    # The zero lies between the lines `lower` and `upper`.
    lower = -math.inf
    upper = math.inf
    for _ in range(SLIDING.max_steps):
        has_right_sign = sign * orbit.residue < 0
        if has_right_sign and abs(orbit.step_to_zero) < SLIDING.tolerance:
            return orbit
        is_beyond = sign * orbit.action_slope > 0
        if is_beyond:
            upper = orbit.s
        else:
            lower = orbit.s
        if has_right_sign and upper - lower < SLIDING.tolerance:
            return orbit  # Round-off in the jump hides the place of the zero within this interval.
        length = min(abs(orbit.step_to_zero), max_step) if has_right_sign else max_step
        s = orbit.s - length if is_beyond else orbit.s + length
        if not lower < s < upper:
            s = (lower + upper) / 2
        moved = slide(return_map, orbit, s) if abs(s - start) < SLIDING.max_distance else None
        if moved is None:
            return None
        orbit = moved
    return None


def refined_at_zero(
    return_map: ReturnMap, start: PinnedOrbit, rotation: Rotation, is_minimum: bool, max_step: float = SLIDING.max_step
) -> OrderedOrbit | None:
    """Return the ordered orbit that `slide_to_zero` reaches, refined to round-off, or None if it reaches none."""
    orbit = slide_to_zero(return_map, start, is_minimum, max_step)
    if orbit is None or not is_ordered(return_map, orbit.cycle, rotation):
        return None
    # The first repetition takes s to the zero to round-off, so that the second measures only the round-off.
    orbit, _ = repeat_newton_steps(return_map, orbit, to_zero=True)
    orbit, error = repeat_newton_steps(return_map, orbit, to_zero=True)
    # In a thin chain, round-off in the jump moves s at every step, and the square of that move spoils the residue.
    settled = solve_pinned(return_map.refined(), orbit, orbit.s)
    if settled and abs(settled.residue - orbit.residue) > error:
        orbit, error = repeat_newton_steps(return_map, settled, to_zero=False)
    return OrderedOrbit(rotation, orbit, orbit.residue, error)


def repeat_newton_steps(return_map: ReturnMap, orbit: PinnedOrbit, to_zero: bool) -> tuple[PinnedOrbit, float]:
    """Take further Newton steps from a converged orbit, and estimate the error of its residue from their scatter.

    With `to_zero`, each step also corrects s towards the zero of the jump. The error is infinite if a step fails.
    """
    residues = []
    defects = []
    # The residue of a step belongs to the orbit before that step, so the zero must be reached two steps earlier.
    settling = 2 if to_zero else 0
    refined = return_map.refined()
    for index in range(settling + 1 + SLIDING.repeats):
        step_map = refined if index > settling else return_map
        change = orbit.step_to_zero if to_zero else 0.0
        if not abs(change) < SLIDING.max_step:
            return orbit, math.inf
        # One step is enough to follow round-off, but not a larger change of s or a new time step.
        is_far = abs(change) > SLIDING.tolerance or (index == settling + 1 and refined is not return_map)
        stepped = (solve_pinned if is_far else newton_step)(step_map, orbit, orbit.s + change)
        if stepped is None:
            return orbit, math.inf
        orbit = stepped
        residues.append(orbit.residue)
        defects.append(orbit.area_defect)
    residues = residues[settling:]
    if all(map(math.isinf, residues)):
        return orbit, 0.0  # The residue is certainly beyond the largest number.
    scatter = SLIDING.error_factor * (max(residues) - min(residues))
    defect = max(map(abs, defects[settling:]))
    # The trace of M is near 2 when R is small, so its error is not relative to R alone.
    return orbit, scatter + defect * (abs(orbit.residue) + 1 / 4) + math.ulp(1.0)
