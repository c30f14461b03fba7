"""The Newton iteration: steps on one grid, until the torus has converged or the iteration has failed.

Let E_i be the residual after i steps, and let tol be the tolerance. The numbers are the defaults of `NewtonSettings`.
Successive steps alternate between the grid and the staggered grid, so E_i is measured at points that step i did not
use. A series that satisfies the equation only at the points of one grid therefore does not pass.

These tests are made in order before each step:

1. If E_i is not finite, the status is DIVERGED.
2. If the tangent vectors are dependent, the status is DEGENERATE. Only the method of Fox and Meiss makes this test.
3. If E_i < tol, the status is CONVERGED. A guess that passes without any step must also pass on the staggered grid.
4. If i ≥ 2 and E_i > 0.6 E_(i−1), or if i = 10, the iteration has failed. The status is

   - FLUX if the last solvability defect exceeds 0.3 E_i in size, and E_i and E_(i−1) agree to within 10%;
   - otherwise STALLED if min E_i < max(1e-8, 100 tol, 0.001 E_0), which suggests that the grid is too small;
   - otherwise DIVERGED, which suggests that the guess was too far from the torus.

The status is also DEGENERATE if the solvability system of a step has a condition number above 1e8.

Shearless circles
-----------------
A nontwist map has a family of circles with the given ω, with one circle for each value of the free parameter. The
shearless circle is the member whose relative twist t = ⟨s⟩/(1 + RMS|s|) vanishes. The secant method finds this member.
It displaces the circle along its normal, first by 1e-7, and repeats the Newton iteration after each displacement. It
succeeds when |t| < 1e-10, or when |t| < 1e-6 at the sixth and last evaluation. Otherwise the status is STALLED.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.status import Status
from vptori_cli.tori.kam.newton.settings import NewtonSettings
from vptori_cli.tori.kam.newton.step import Iterate, Linearisation

FAILURE_REASONS = {
    Status.STALLED: "the residual stalled above the tolerance",
    Status.INACCURATE: "the residual is small, but a further correction changes the torus too much",
    Status.DIVERGED: "Newton's method did not converge",
    Status.DEGENERATE: "the frequency map or the tangent frame is degenerate",
    Status.FLUX: "there is a net flux through the torus",
}


@dataclass(frozen=True)
class Iteration:
    """The outcome of a Newton iteration."""

    status: Status
    #: The residual before each step, and after the last step.
    residuals: tuple[float, ...]
    #: The solvability defect of each step.
    solvability_defects: tuple[float, ...]
    #: The latest linearisation. After convergence, it belongs to points that the last step did not use.
    last: Linearisation


def iterate_to_convergence(iterate: Iterate) -> Iteration:
    """Make Newton steps until one of the module's stopping criteria holds.

    Parameters
    ----------
    iterate
        The approximate torus. It is corrected in place.

    Returns
    -------
    Iteration
        The status, with the history of the residual.
    """
    iteration = _newton_iteration(iterate)
    if iterate.system.definition.shearless:
        return _find_shearless_circle(iterate, iteration)
    return iteration


def _newton_iteration(iterate: Iterate) -> Iteration:
    """Apply the tests 1 to 4 and make a step, until a test ends the iteration."""
    settings = iterate.settings
    grid_size = "x".join(map(str, iterate.grid.shape))
    stage = (
        f"solving for the torus at {iterate.system.definition.continued} = {iterate.eps:.9g} on the grid {grid_size}"
    )
    checkpoint(stage)
    linear = iterate.linearise()
    residuals = [linear.residual]
    defects: list[float] = []

    def outcome(status: Status) -> Iteration:
        return Iteration(status=status, residuals=tuple(residuals), solvability_defects=tuple(defects), last=linear)

    while True:
        if not math.isfinite(residuals[-1]):
            return outcome(Status.DIVERGED)
        if iterate.has_dependent_tangents():
            return outcome(Status.DEGENERATE)
        if residuals[-1] < settings.tolerance:
            is_checked_off_grid = settings.alternate_grids and iterate.last_step_staggered is not None
            if not is_checked_off_grid:
                linear = iterate.linearise(staggered=True)
            if linear.residual < settings.off_grid_factor * settings.tolerance:
                return outcome(Status.CONVERGED)
            if not settings.alternate_grids:
                # Further steps on the same points cannot reduce the error between those points.
                return outcome(Status.STALLED)
        if _has_stopped_improving(residuals, settings):
            return outcome(_cause_of_failure(residuals, defects[-1], settings))

        checkpoint(f"{stage}, with a residual of {residuals[-1]:.1e}")
        correction = iterate.correct(linear)
        defects.append(correction.solvability_defect)
        if math.isnan(correction.condition):  # A derivative has no value, as at the boundary of a domain.
            return outcome(Status.DIVERGED)
        if correction.condition > settings.max_condition:
            return outcome(Status.DEGENERATE)
        linear = iterate.linearise()
        residuals.append(linear.residual)


def _has_stopped_improving(residuals: list[float], settings: NewtonSettings) -> bool:
    """Return whether the residual falls too slowly, or the steps are used up."""
    steps = len(residuals) - 1
    if steps == settings.max_steps:
        return True
    # The first step from a rough guess may raise the residual, so at least two steps are always made.
    if steps < max(2, settings.stall_steps):
        return False
    return residuals[-1] > settings.stall_ratio * residuals[-1 - settings.stall_steps]


def _cause_of_failure(residuals: list[float], solvability_defect: float, settings: NewtonSettings) -> Status:
    """Classify an iteration that has stopped improving as FLUX, STALLED or DIVERGED."""
    # No step can remove a net flux. The residual then stays constant, and the defect makes up much of it.
    is_defect_large = abs(solvability_defect) > settings.flux_fraction * residuals[-1]
    is_residual_constant = math.isclose(residuals[-1], residuals[-2], rel_tol=settings.flux_residual_change)
    if is_defect_large and is_residual_constant:
        return Status.FLUX
    small_residual = max(
        settings.small_residual,
        settings.near_tolerance_factor * settings.tolerance,
        settings.residual_reduction * residuals[0],
    )
    return Status.STALLED if min(residuals) < small_residual else Status.DIVERGED


def _find_shearless_circle(iterate: Iterate, first: Iteration) -> Iteration:
    """Move a converged circle along its normal by the secant method, until its mean shear vanishes."""
    settings = iterate.settings
    latest = first
    shift = settings.first_normal_shift
    previous_twist = None
    for evaluation in range(1, settings.max_twist_evaluations + 1):
        is_last = evaluation == settings.max_twist_evaluations
        twist = float(latest.last.mean_shear[0]) / (1 + latest.last.shear_rms)
        twist_tolerance = settings.loose_twist_tolerance if is_last else settings.twist_tolerance
        if latest.status is not Status.CONVERGED or abs(twist) < twist_tolerance:
            # The reported history is the first iteration's, followed by the final residual.
            residuals = first.residuals if latest is first else (*first.residuals, latest.residuals[-1])
            return replace(latest, residuals=residuals, solvability_defects=first.solvability_defects)
        if is_last:
            break
        if previous_twist is not None:
            # If the last displacement did not change the twist, the next displacement is twice as large.
            shift *= twist / (previous_twist - twist) if twist != previous_twist else 2.0
        iterate.correct(latest.last, normal_shift=shift)
        latest = _newton_iteration(iterate)
        previous_twist = twist
    return replace(latest, status=Status.STALLED)
