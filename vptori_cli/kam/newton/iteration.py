"""The Newton iteration: steps, until the torus is verified or there is a reason to give up."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from vptori_cli.core.status import Status
from vptori_cli.kam.newton.step import Iterate, Linearisation

# A stall below this residual, or far below the first, is the grid's failure; otherwise it is Newton's own.
_SMALL_RESIDUAL = 1e-8
# Past this condition number, the solvability system leaves the free parameters undetermined.
SINGULAR = 1e8
# A shearless circle is first moved across itself by this much, to find how its twist changes.
_FIRST_LIFT = 1e-7
# Its twist is measured at most this often.
_LIFTS = 6
# The twist of a shearless circle, relative to its shear, is brought below this.
_NO_TWIST = 1e-10
# Where round-off prevents that, a twist below this is accepted.
_LITTLE_TWIST = 1e-6


FAILURE_REASONS = {
    Status.STALLED: "the residual stalled above the tolerance",
    Status.INACCURATE: "the residual is small, but a further correction changes the torus too much",
    Status.DIVERGED: "Newton's method did not converge",
    Status.DEGENERATE: "the frequency map or the tangent frame is degenerate",
    Status.FLUX: "there is a net flux through the torus",
}


@dataclass(frozen=True)
class Iteration:
    """The residual before each step and after the last, and the normal average that each step neglected."""

    status: Status
    errors: tuple[float, ...]
    solvability_defects: tuple[float, ...]
    last: Linearisation  # if converged, made between the points of the last step


def iterate_to_convergence(iterate: Iterate) -> Iteration:
    """Correct `iterate` in place. It has converged only if it passes at points that its last step did not use."""
    found = _converge(iterate)
    return _untwist(iterate, found) if iterate.system.definition.shearless else found


def _untwist(iterate: Iterate, found: Iteration) -> Iteration:
    """Of the circles with this ω, one for each value of the free parameter, find the one whose mean shear is 0."""
    first, lift, before = found, _FIRST_LIFT, None
    for left in reversed(range(_LIFTS)):
        twist = float(found.last.shear[0]) / (1 + found.last.shear_rms)
        if found.status is not Status.CONVERGED or abs(twist) < (_NO_TWIST if left else _LITTLE_TWIST):
            errors = first.errors if found is first else (*first.errors, found.errors[-1])
            return replace(found, errors=errors, solvability_defects=first.solvability_defects)
        if not left:
            break
        if before is not None:  # the secant rule
            lift *= twist / (before - twist) if twist != before else 2.0
        iterate.correct(found.last, lift=lift)
        found, before = _converge(iterate), twist
    return replace(found, status=Status.STALLED)


def _converge(iterate: Iterate) -> Iteration:
    newton_settings, linear = iterate.newton_settings, iterate.linearise()
    errors: list[float] = [linear.residual]
    solvability_defects: list[float] = []

    def end(status: Status) -> Iteration:
        return Iteration(status, tuple(errors), tuple(solvability_defects), linear)

    while True:
        error, steps = errors[-1], len(errors) - 1
        if not math.isfinite(error):
            return end(Status.DIVERGED)
        if iterate.is_degenerate():
            return end(Status.DEGENERATE)
        if error < newton_settings.tolerance:
            if iterate.last_step_between is None or not newton_settings.alternate:  # not yet measured at fresh points
                linear = iterate.linearise(between=True)
            if linear.residual < newton_settings.slack * newton_settings.tolerance:
                return end(Status.CONVERGED)
            if not newton_settings.alternate:
                return end(Status.STALLED)
        stalled = (
            steps >= max(2, newton_settings.patience)
            and error > newton_settings.progress * errors[-1 - newton_settings.patience]
        )
        if stalled or steps == newton_settings.max_steps:
            return end(_cause_of_stall(errors, solvability_defects[-1], newton_settings.tolerance))
        correction = iterate.correct(linear)
        solvability_defects.append(correction.solvability_defects)
        if correction.condition > SINGULAR:
            return end(Status.DEGENERATE)
        linear = iterate.linearise()
        errors.append(linear.residual)


def _cause_of_stall(errors: list[float], solvability_defects: float, tolerance: float) -> Status:
    # A flux is the one part of the error that no step can touch: the residual stays put, and much of it is that mean.
    if abs(solvability_defects) > 0.3 * errors[-1] and math.isclose(errors[-1], errors[-2], rel_tol=0.1):
        return Status.FLUX
    # Newton's method that has come near the tolerance, or gained three digits, was working.
    came_near = min(errors) < max(_SMALL_RESIDUAL, 100 * tolerance, 1e-3 * errors[0])
    return Status.STALLED if came_near else Status.DIVERGED
