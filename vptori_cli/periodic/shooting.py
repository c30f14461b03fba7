"""A periodic orbit from a guess, by multiple shooting, in any number of dimensions.

All q points are unknowns of the equations L u = e (see `newton_equations`). Newton's method is tried first, with its
residual allowed to rise. If it fails or its residual does rise, the Levenberg–Marquardt method is tried too. Its step
minimizes |L u − e|² + μ²|u|², and μ grows until the residual falls. It stays nearer to the guess, and it works when L
is singular, as in an integrable system.

Either method ends with Newton steps that ignore the noise in the equations, until the points are a root (see `roots`).
An iteration can also run off to where the noise hides the force. A degenerate root therefore counts only if the steps
towards it died away, if its noise is small against the guess, and if no force has been rounded away altogether (see
`fading`). If both methods find an orbit, one whose least period is q is preferred, and then the one that comes nearer
to the first point of the guess.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.status import Status, Termination
from vptori_cli.periodic.fading import has_faded
from vptori_cli.periodic.newton_equations import damped_changes
from vptori_cli.periodic.return_map import Cycle, Linearization, ReturnMap
from vptori_cli.periodic.roots import ROOTS, Root, as_root, least_period, noise_of


@dataclass(frozen=True)
class ShootingSettings:
    """The limits of multiple shooting. Lengths are relative to the largest scaled variable, or to 1 if that is more.

    Attributes
    ----------
    newton_steps, marquardt_steps, final_steps
        The largest numbers of steps of the two methods, and of the steps that end them. These converge only linearly
        to a multiple root.
    round_off
        A method stops when the largest mismatch, or Newton's step, is below this size.
    noisy_residual
        Newton's method also stops when a mismatch below this size no longer halves.
    small_residual
        The final steps are taken if the Levenberg–Marquardt method ends with mismatches below this size.
    final_reach
        The final steps may move the points this far in all.
    patience
        The final steps end if this many of them do not halve the step. So does the Levenberg–Marquardt method, if
        this many steps do not halve a small residual.
    settled_step, few_steps
        Newton's steps have died away if the last was shorter than `settled_step`, or if only a few were needed.
    max_degenerate_noise
        The largest noise in the equations of a degenerate root.
    max_stretching
        A segment of a flow that stretches by more than this factor is divided, with one part for each factor of 10.
        One Jacobian could not hold both its large and its small multipliers.
    max_turn
        One step turns no angle by more than this part of its period.
    first_damping, damping_factor
        The first value of μ, and the factor by which it changes in a step.
    min_damping, max_damping
        The range of μ.
    """

    newton_steps: int = 40
    marquardt_steps: int = 200
    final_steps: int = 120
    round_off: float = 4e-15
    noisy_residual: float = 1e-10
    small_residual: float = 1e-7
    final_reach: float = 0.15
    patience: int = 10
    settled_step: float = 1e-4
    few_steps: int = 3
    max_degenerate_noise: float = 1e-5
    max_stretching: float = 1e4
    max_turn: float = 1 / 8
    first_damping: float = 0.1
    damping_factor: float = 4.0
    min_damping: float = 1e-7
    max_damping: float = 1e4


SHOOTING = ShootingSettings()


@dataclass(frozen=True)
class _Attempt:
    cycle: Cycle
    linearization: Linearization
    is_close: bool
    has_settled: bool = True
    is_monotone: bool = True


def shoot(return_map: ReturnMap, guess: Cycle) -> Root | Termination:
    """Find the periodic orbit near a guess.

    Parameters
    ----------
    return_map
        The system.
    guess
        A guess of every point of the orbit.

    Returns
    -------
    Root or Termination
        The orbit with its least period, which may be a divisor of the guess's, or the reason that there is none.
    """
    with np.errstate(all="ignore"):  # A poor guess may escape to infinity.
        attempts = [_newton(return_map, guess)]
        roots = [_orbit_from(return_map, guess, attempts[0])]
        if not (roots[0] and attempts[0].is_monotone):
            attempts.append(_marquardt(return_map, guess))
            roots.append(_orbit_from(return_map, guess, attempts[1]))
    if any(roots):
        return best_of(return_map, [root for root in roots if root], guess)
    reason = "Newton's method did not converge"
    if any(attempt.is_close for attempt in attempts):
        reason += " to a root, but only reached points whose mismatch is small against their size"
    advice = "there may be no such orbit; if there is, give a closer guess, for example from the figure of a scan"
    return Termination(Status.DIVERGED, reason, advice)


def best_of(return_map: ReturnMap, roots: list[Root], guess: Cycle) -> Root:
    """Return the orbit that comes nearest to the first point of a guess. A shorter orbit is the last choice."""

    def preference(root: Root) -> tuple[bool, float]:
        distances = distances_from(return_map, root.cycle, guess.points[:, 0])
        return root.cycle.return_count < guess.return_count, float(distances.min())

    return min(roots, key=preference)


def distances_from(return_map: ReturnMap, cycle: Cycle, point: Array) -> Array:
    """Return the distance of each return of a cycle from one point."""
    offsets = return_map.system.wrap_angles(cycle.points[:, :: cycle.parts] - point[:, None])
    return np.asarray(np.linalg.norm(offsets, axis=0))


def polished(return_map: ReturnMap, cycle: Cycle) -> tuple[Cycle, Linearization]:
    """Take one more step from a converged orbit. Return the new orbit, and the linearization along the old one."""
    linearization = return_map.linearize(cycle)
    changes = damped_changes(linearization, 0.0)
    # A longer step, which noise causes along a family of orbits, would leave a residual of its square.
    if not abs(changes).max() < math.sqrt(SHOOTING.round_off) * cycle.size:
        changes = damped_changes(linearization, SHOOTING.settled_step)
    return return_map.corrected(cycle, linearization, changes), linearization


def relaxed(return_map: ReturnMap, cycle: Cycle) -> Cycle:
    """Improve a guess of a long orbit by Levenberg–Marquardt steps, with μ falling from 0.1 to 1/q².

    The errors of an interpolated guess change from one point to the next. They are cheap to remove, but they disturb
    the smallest singular values of L, of order 1/q², so much that Newton's method can diverge. These steps remove the
    errors of short wavelength first.
    """
    damping = SHOOTING.first_damping
    while damping * cycle.period**2 > 1:
        linearization = return_map.linearize(cycle)
        changes = damped_changes(linearization, damping)
        if not np.isfinite(changes).all():
            break
        cycle = return_map.corrected(cycle, linearization, changes)
        damping /= SHOOTING.damping_factor
    return cycle


def _newton(return_map: ReturnMap, guess: Cycle) -> _Attempt:
    cycle = guess
    residuals = []
    step = math.inf
    is_close = False
    for _ in range(SHOOTING.newton_steps):
        linearization = return_map.linearize(cycle)
        residuals.append(_residual(cycle, linearization))
        has_stalled = len(residuals) > 1 and residuals[-2] / 2 < residuals[-1] < SHOOTING.noisy_residual
        # A very unstable segment magnifies round-off in its mismatch, but not in the step.
        is_close = residuals[-1] <= SHOOTING.round_off or has_stalled or step <= SHOOTING.round_off * cycle.size
        changes = None if is_close else damped_changes(linearization, 0.0)
        if changes is None or not np.isfinite(changes).all():
            break
        stepped = _stepped(return_map, cycle, linearization, changes)
        step = max(float(abs(changes).max()), float(abs(stepped.durations / cycle.durations - 1).max()))
        cycle = stepped
    has_settled = len(residuals) == 1 or step < SHOOTING.settled_step * guess.size
    return _Attempt(cycle, linearization, is_close, has_settled, bool((np.diff(residuals[:-1]) < 0).all()))


def _marquardt(return_map: ReturnMap, cycle: Cycle) -> _Attempt:
    linearization = return_map.linearize(cycle)
    damping = SHOOTING.first_damping
    residuals = []
    for _ in range(SHOOTING.marquardt_steps if linearization.is_finite else 0):
        residuals.append(_residual(cycle, linearization))
        earlier = residuals[-1 - SHOOTING.patience] if len(residuals) > SHOOTING.patience else math.inf
        has_stalled = earlier / 2 < residuals[-1] < SHOOTING.small_residual and damping == SHOOTING.min_damping
        if residuals[-1] <= SHOOTING.round_off or has_stalled or damping > SHOOTING.max_damping:
            break
        trial = _stepped(return_map, cycle, linearization, damped_changes(linearization, damping))
        trial_linearization = return_map.linearize(trial)
        if _sum_of_squares(trial_linearization) < _sum_of_squares(linearization):
            cycle = trial
            linearization = trial_linearization
            damping = max(damping / SHOOTING.damping_factor, SHOOTING.min_damping)
        else:
            damping *= SHOOTING.damping_factor
    return _Attempt(cycle, linearization, _residual(cycle, linearization) < SHOOTING.small_residual)


def _orbit_from(return_map: ReturnMap, guess: Cycle, attempt: _Attempt) -> Root | None:
    """Return the orbit that a method has come close to, with its least period."""
    if not attempt.is_close:
        return None

    def again(cycle: Cycle) -> Root | None:
        found = shoot(return_map, cycle)
        return found if isinstance(found, Root) and _is_credible(return_map, guess, attempt, found) else None

    stretching = float(abs(attempt.linearization.jacobians).max())
    if return_map.system.is_flow and attempt.cycle.parts == 1 and SHOOTING.max_stretching < stretching < math.inf:
        return again(return_map.divided(attempt.cycle, math.ceil(math.log10(stretching))))
    root = _final_steps(return_map, attempt.cycle, attempt.linearization)
    cycle = root.cycle if root else attempt.cycle
    period = least_period(return_map, cycle, root.resolution if root else ROOTS.distinct_points)
    if period < cycle.return_count:
        return again(cycle.first_points(period * cycle.parts))
    return root if root and _is_credible(return_map, guess, attempt, root) else None


def _is_credible(return_map: ReturnMap, guess: Cycle, attempt: _Attempt, root: Root) -> bool:
    """Return whether a root is isolated, or is degenerate and was not reached by running off."""
    if root.is_isolated:
        return True
    is_quiet = root.noise <= SHOOTING.max_degenerate_noise * guess.size
    return attempt.has_settled and is_quiet and not has_faded(return_map, root.cycle.points[:, 0], guess.points[:, 0])


def _final_steps(return_map: ReturnMap, cycle: Cycle, linearization: Linearization) -> Root | None:
    """Take Newton steps that ignore the noise until the points are a root, or return None if they wander off."""
    reach = SHOOTING.final_reach * cycle.size
    steps: list[float] = []
    for _ in range(SHOOTING.final_steps):
        if not linearization.is_finite:
            return None
        noise = noise_of(return_map, cycle, linearization)
        if root := as_root(return_map, cycle, linearization, noise):
            has_settled = len(steps) <= SHOOTING.few_steps or steps[-1] < SHOOTING.settled_step * cycle.size
            return root if root.is_isolated or has_settled else None
        changes = damped_changes(linearization, noise / cycle.size)
        steps.append(float(abs(changes).max()))
        has_stalled = len(steps) > SHOOTING.patience and not steps[-1] < steps[-1 - SHOOTING.patience] / 2
        if has_stalled or not sum(steps) < reach:
            return None
        cycle = _stepped(return_map, cycle, linearization, changes)
        linearization = return_map.linearize(cycle)
    return None


def _stepped(return_map: ReturnMap, cycle: Cycle, linearization: Linearization, changes: Array) -> Cycle:
    system = return_map.system
    moves = abs((linearization.frames * changes).sum(1)).max(1)
    turn = float((moves[system.is_angle] / system.periods[system.is_angle]).max(initial=0))
    stepped = return_map.corrected(cycle, linearization, changes, min(1.0, SHOOTING.max_turn / (turn or 1e-300)))
    if stepped.charts is None:
        return stepped
    # The level curves away from a chart over a long step, so the charts are made again on the same planes.
    again = return_map.cycle_through(stepped.points, stepped.durations, stepped.charts[:, :, -1].T)
    return replace(again, parts=cycle.parts)


def _residual(cycle: Cycle, linearization: Linearization) -> float:
    if not linearization.is_finite:
        return math.inf
    residual = float(abs(linearization.mismatches).max()) / max(cycle.size, float(abs(linearization.moves).max()))
    if linearization.time_errors is not None:
        # A segment of no duration, or one that rests at an equilibrium, closes without being a periodic orbit.
        residual = max(residual, 1e-3 * float(abs(linearization.time_errors / cycle.durations).max()))
    return residual


def _sum_of_squares(linearization: Linearization) -> float:
    return float(np.square(linearization.mismatches).sum()) if linearization.is_finite else math.inf
