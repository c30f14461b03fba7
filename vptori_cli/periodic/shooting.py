"""A periodic orbit from a guess, by multiple shooting, in any number of dimensions.

All q points are unknowns, and Newton's equations uᵢ₊₁ − Aᵢ uᵢ = eᵢ (see `return_map`) are closed by u_q = u₀. Write
them as L u = e. The matrix L is sparse, so a step costs O(q).

Newton's method is tried first, with its residual allowed to rise. If it fails or its residual does rise, the
Levenberg–Marquardt method is tried too. Its step minimizes |L u − e|² + μ²|u|², and μ grows until the residual falls.
It stays nearer to the guess, and it works when L is singular, as in an integrable system. If both methods converge, an
orbit whose least period is q is preferred, and then the orbit that comes nearer to the first point of the guess.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from vptori_cli.core.arrays import Array
from vptori_cli.core.status import Status, Termination
from vptori_cli.periodic.return_map import Cycle, Linearization, ReturnMap


@dataclass(frozen=True)
class ShootingSettings:
    """The limits of multiple shooting. Mismatches are relative to the largest scaled variable, or to 1 if that is more.

    Attributes
    ----------
    newton_steps, marquardt_steps
        The largest numbers of steps of the two methods.
    round_off
        The iteration has converged when the largest mismatch is below this size.
    noisy_residual
        It has also converged when a mismatch below this size no longer halves, because the function itself is noisy.
    max_turn
        One step turns no angle by more than this part of its period.
    first_damping, damping_factor
        The first value of μ, and the factor by which it changes in a step.
    min_damping, max_damping
        The range of μ.
    same_point
        Two points of an orbit coincide if they are closer than this distance.
    """

    newton_steps: int = 40
    marquardt_steps: int = 200
    round_off: float = 4e-15
    noisy_residual: float = 1e-10
    max_turn: float = 1 / 8
    first_damping: float = 0.1
    damping_factor: float = 4.0
    min_damping: float = 1e-7
    max_damping: float = 1e4
    same_point: float = 1e-7


SHOOTING = ShootingSettings()


@dataclass(frozen=True)
class _Attempt:
    cycle: Cycle
    residual: float
    converged: bool
    is_monotone: bool = True


def shoot(return_map: ReturnMap, guess: Cycle) -> Cycle | Termination:
    """Find the periodic orbit near a guess.

    Parameters
    ----------
    return_map
        The system.
    guess
        A guess of every point of the orbit.

    Returns
    -------
    Cycle or Termination
        The orbit, whose least period may be a divisor of the guess's, or the reason that there is none.
    """
    attempts = [_newton(return_map, guess)]
    if not (attempts[0].converged and attempts[0].is_monotone):
        attempts.append(_marquardt(return_map, guess))
    orbits = [attempt.cycle for attempt in attempts if attempt.converged]
    if not orbits:
        residual = min(attempt.residual for attempt in attempts)
        reason = f"Newton's method did not converge; its smallest residual was {residual:.1e} in scaled variables"
        return Termination(Status.DIVERGED, reason, "give a closer guess, for example from the Poincaré plot of a scan")

    return best_of(return_map, orbits, guess.points[:, 0])


def best_of(return_map: ReturnMap, orbits: list[Cycle], point: Array) -> Cycle:
    """Return the orbit that comes nearest to a point. An orbit that repeats a shorter orbit is the last choice."""

    def preference(orbit: Cycle) -> tuple[bool, float]:
        is_repeated = least_period(return_map, orbit) < orbit.period
        return is_repeated, float(distances_from(return_map, orbit, point).min())

    return min(orbits, key=preference)


def least_period(return_map: ReturnMap, cycle: Cycle) -> int:
    """Return the smallest number of steps after which the points of an orbit repeat."""
    tolerance = SHOOTING.same_point * cycle.size
    for period in range(1, cycle.period):
        if cycle.period % period == 0:
            differences = return_map.system.wrap_angles(np.roll(cycle.points, period, 1) - cycle.points)
            if abs(differences).max() < tolerance:
                return period
    return cycle.period


def distances_from(return_map: ReturnMap, cycle: Cycle, point: Array) -> Array:
    """Return the distance of each point of a cycle from one point."""
    return np.asarray(np.linalg.norm(return_map.system.wrap_angles(cycle.points - point[:, None]), axis=0))


def polished(return_map: ReturnMap, cycle: Cycle) -> tuple[Cycle, Linearization]:
    """Take one more step from a converged orbit. Return the new orbit, and the linearization along the old one."""
    linearization = return_map.linearize(cycle)
    changes = _solve(linearization, 0.0)
    if not abs(changes).max() < math.sqrt(SHOOTING.noisy_residual):
        changes = _solve(linearization, math.sqrt(SHOOTING.noisy_residual))  # The orbit belongs to a family.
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
        changes = _solve(linearization, damping)
        if not np.isfinite(changes).all():
            break
        cycle = return_map.corrected(cycle, linearization, changes)
        damping /= SHOOTING.damping_factor
    return cycle


def _newton(return_map: ReturnMap, cycle: Cycle) -> _Attempt:
    residuals = [math.inf]
    for _ in range(SHOOTING.newton_steps):
        linearization = return_map.linearize(cycle)
        residuals.append(_residual(cycle, linearization))
        if _has_converged(*residuals[-2:]):
            return _Attempt(cycle, residuals[-1], True, is_monotone=bool((np.diff(residuals[1:-1]) < 0).all()))
        changes = _solve(linearization, 0.0)
        if not np.isfinite(changes).all():
            break
        cycle = _stepped(return_map, cycle, linearization, changes)
    return _Attempt(cycle, min(residuals), False)


def _marquardt(return_map: ReturnMap, cycle: Cycle) -> _Attempt:
    linearization = return_map.linearize(cycle)
    residual = _residual(cycle, linearization)
    damping = SHOOTING.first_damping
    for _ in range(SHOOTING.marquardt_steps if linearization.is_finite else 0):
        trial = _stepped(return_map, cycle, linearization, _solve(linearization, damping))
        trial_linearization = return_map.linearize(trial)
        if _sum_of_squares(trial_linearization) < _sum_of_squares(linearization):
            cycle = trial
            linearization = trial_linearization
            residual = _residual(cycle, linearization)
            damping = max(damping / SHOOTING.damping_factor, SHOOTING.min_damping)
        else:
            damping *= SHOOTING.damping_factor
        if residual <= SHOOTING.round_off or damping > SHOOTING.max_damping:
            return _Attempt(cycle, residual, residual < SHOOTING.noisy_residual)
    return _Attempt(cycle, residual, False)


def _stepped(return_map: ReturnMap, cycle: Cycle, linearization: Linearization, changes: Array) -> Cycle:
    system = return_map.system
    moves = abs((linearization.frames * changes).sum(1)).max(1)
    turn = float((moves[system.is_angle] / system.periods[system.is_angle]).max(initial=0))
    stepped = return_map.corrected(cycle, linearization, changes, min(1.0, SHOOTING.max_turn / (turn or 1e-300)))
    if stepped.charts is None:
        return stepped
    # The level curves away from a chart over a long step, so the charts are made again on the same planes.
    return return_map.cycle_through(stepped.points, stepped.durations, stepped.charts[:, :, -1].T)


def _has_converged(previous: float, residual: float) -> bool:
    return residual <= SHOOTING.round_off or previous / 2 < residual < SHOOTING.noisy_residual


def _residual(cycle: Cycle, linearization: Linearization) -> float:
    if not linearization.is_finite:
        return math.inf
    residual = float(abs(linearization.mismatches).max()) / max(cycle.size, float(abs(linearization.moves).max()))
    if linearization.time_errors is not None:
        # A segment of no duration, or one that rests at an equilibrium, closes without being a periodic orbit.
        residual = max(residual, 1e-3 * float(abs(linearization.time_errors / cycle.durations).max()))
    return residual


def _sum_of_squares(linearization: Linearization) -> float:
    with np.errstate(over="ignore"):
        return float(np.square(linearization.mismatches).sum()) if linearization.is_finite else math.inf


def _solve(linearization: Linearization, damping: float) -> Array:
    """Return the u, of shape (r, q), that minimizes |L u − e|² + μ²|u|². It is NaN if the equations are singular."""
    dimension, period = linearization.errors.shape
    size = dimension * period
    failure = np.full((dimension, period), np.nan)
    if not linearization.is_finite:
        return failure
    blocks = linearization.jacobians.transpose(2, 0, 1)
    jacobians = sparse.bsr_array((blocks, np.arange(period), np.arange(period + 1)), shape=(size, size))
    rows = np.arange(size)
    matrix = sparse.csc_array((np.ones(size), (rows, (rows + dimension) % size))) - jacobians
    errors = linearization.errors.T.ravel()
    if damping:
        # This augmented system avoids the normal equations, which would square the condition number.
        diagonal = sparse.identity(size) * damping
        matrix = sparse.bmat([[matrix, diagonal], [diagonal, -matrix.T]])
        errors = np.r_[errors, np.zeros(size)]
    try:
        solution = splu(sparse.csc_matrix(matrix)).solve(errors)
    except RuntimeError:  # The matrix is exactly singular.
        return failure
    return np.asarray(solution[:size].reshape(period, dimension).T)
