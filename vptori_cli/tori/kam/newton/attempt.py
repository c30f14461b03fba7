"""One attempt to compute a torus, at one ε on one grid: predict it, correct it, and accept or reject it.

The numbers are the defaults of `NewtonSettings`, and `step.ErrorEstimate` defines the two error estimates.

1. *Predict.* The guess is the Lagrange polynomial in ε through the given tori, or else the plan's own guess.
2. *Correct.* The Newton iteration runs until the residual is below the tolerance. If it fails, no further step is made.
3. *Test.* Near breakup the error in k is the residual divided by the square of a small divisor, so a small residual is
   not enough. The torus is accepted only if

       tangent_change ≤ 0.007    and    correctable_stretch ≤ stretch tolerance.

   The stretch tolerance is 5e-5 · max(1, tolerance/1e-12) at an output point, and is infinite elsewhere.
4. *Refine.* If the test fails, one refinement step is made, and the attempt returns to stage 2. An attempt makes at
   most one refinement step, or at most two at an output point.

If no torus passes the test, the status is INACCURATE, or the status of the failed iteration. There is one exception.
On the largest grid, the most accurate torus that met the first inequality is accepted, since no grid can do better.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from vptori_cli.core.interpolation import lagrange_weights
from vptori_cli.core.status import Status
from vptori_cli.orbits.checks.round_off import scaled_tolerance
from vptori_cli.orbits.scaling.tori import scaled_torus_of, user_torus_of
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.newton.iteration import FAILURE_REASONS, iterate_to_convergence
from vptori_cli.tori.kam.newton.metric import has_a_wide_frame
from vptori_cli.tori.kam.newton.records import Convergence, FailedAttempt, Plan, SolvedTorus
from vptori_cli.tori.kam.newton.resolution import spectral_extent_of_iterate
from vptori_cli.tori.kam.newton.settings import NewtonSettings
from vptori_cli.tori.kam.newton.step import ErrorEstimate, Iterate

# The nodes of the predictor must be further apart than this fraction of the step, or they would magnify their errors.
_MIN_NODE_SPACING = 0.02
# The spectrum of a failed iterate says something about the torus only if its residual is below this value.
_MAX_MEANINGFUL_RESIDUAL = 1


@dataclass
class _Log:
    """The residuals and solvability defects of all the iterations of one attempt."""

    residuals: tuple[float, ...] = ()
    solvability_defects: tuple[float, ...] = ()


def attempt(
    scaled_system: System, plan: Plan, user_tori: Sequence[Torus], workspace: Workspace
) -> SolvedTorus | FailedAttempt:
    """Try to compute the torus that a plan describes.

    Parameters
    ----------
    scaled_system
        The system in the scaled variables in which the work is done.
    plan
        The value of ε, the grid and the settings.
    user_tori
        The nodes of the predictor, in the user's variables.
    workspace
        The memory for the arrays on the grid.

    Returns
    -------
    SolvedTorus or FailedAttempt
        The accepted torus in the user's variables, or the reason for the failure.
    """
    iterate, scaled_nearest = _predicted_iterate(scaled_system, plan, user_tori, workspace)
    settings = iterate.settings
    log = _Log()
    best: SolvedTorus | None = None
    for refinements in range(settings.max_refinements + 1):
        iteration = iterate_to_convergence(iterate)
        log.residuals += iteration.residuals
        log.solvability_defects += iteration.solvability_defects
        if iteration.status is not Status.CONVERGED:
            break
        error = iterate.error_estimate(iteration.last)
        is_best = best is None or best.error is None or error.stretch < best.error.stretch
        if error.tangent_change <= settings.max_tangent_change and is_best:
            best = _solved_torus(iterate, plan, log, iteration.last.residual, error)
            if error.correctable_stretch <= settings.stretch_tolerance:
                return best
        if refinements < settings.max_refinements:
            correction = iterate.correct(iteration.last, refine=True)
            log.solvability_defects += (correction.solvability_defect,)

    if best and plan.grid_is_full:
        return best
    has_converged = best is not None or iteration.status is Status.CONVERGED
    status = Status.INACCURATE if has_converged else iteration.status
    return _failed_attempt(status, iterate, plan, log, best, scaled_nearest)


def predict(tori: Sequence[Torus], eps: float) -> list[tuple[float, Torus]]:
    """Extrapolate or interpolate tori to a new ε with a Lagrange polynomial.

    Parameters
    ----------
    tori
        The known tori. A torus is skipped if it lies within 2% of the step of a torus that is nearer to `eps`.
    eps
        The value of the continued parameter at which the torus is wanted.

    Returns
    -------
    list of (float, Torus)
        The weights and the tori whose weighted sum is the prediction. The nearest torus comes last.
    """
    nodes: list[Torus] = []
    for torus in sorted(tori, key=lambda torus: abs(torus.eps - eps)):
        if all(abs(torus.eps - node.eps) > _MIN_NODE_SPACING * abs(eps - nodes[0].eps) for node in nodes):
            nodes.append(torus)
    nodes.reverse()
    weights = lagrange_weights([node.eps for node in nodes], eps)
    return list(zip(weights, nodes, strict=True))


def _predicted_iterate(
    scaled_system: System, plan: Plan, user_tori: Sequence[Torus], workspace: Workspace
) -> tuple[Iterate, Torus]:
    """Return the iterate at the prediction, and the nearest node of the predictor in scaled variables."""
    user_terms = predict([plan.guess] if plan.guess else user_tori, plan.eps)
    scaled_terms = [(weight, scaled_torus_of(scaled_system, torus)) for weight, torus in user_terms]
    scaled_nearest = scaled_terms[-1][1]
    settings = _settings_near(scaled_system, scaled_nearest, plan)
    iterate = Iterate(scaled_system, settings, plan.grid, plan.eps, scaled_terms, workspace)
    if plan.guess:
        # The guess was corrected on a smaller grid, so the staggered points of this grid are an independent check.
        iterate.last_step_staggered = False
    return iterate, scaled_nearest


def _settings_near(scaled_system: System, scaled_torus: Torus, plan: Plan) -> NewtonSettings:
    """Adapt the plan's settings to the round-off and to the frame of a nearby torus."""
    tolerance = scaled_tolerance(scaled_system, scaled_torus, plan.newton_settings.tolerance)
    settings = replace(plan.newton_settings, tolerance=tolerance)
    if not has_a_wide_frame(scaled_torus):
        return settings
    update_filter = settings.wide_frame_filter_on_full_grid if plan.grid_is_full else settings.wide_frame_filter
    return replace(settings, update_filter=update_filter)


def _solved_torus(iterate: Iterate, plan: Plan, log: _Log, residual: float, error: ErrorEstimate) -> SolvedTorus:
    """Return a converged iterate in the user's variables, with the record of its convergence."""
    scaled_torus = iterate.torus()
    convergence = Convergence(
        grid=plan.grid,
        residual=residual,
        errors=log.residuals,
        solvability_defects=log.solvability_defects,
        spectral_extent=spectral_extent_of_iterate(scaled_torus, iterate),
        units=iterate.system.units,
        tolerance=iterate.settings.tolerance,
        rejected=plan.rejected,
        limited=plan.limited,
        coarseness=iterate.settings.coarseness,
        grid_is_full=plan.grid_is_full,
    )
    return SolvedTorus(
        torus=user_torus_of(iterate.system, scaled_torus),
        convergence=convergence,
        error=error,
        stretch_on_grid=iterate.settings.stretch_on_grid,
    )


def _failed_attempt(
    status: Status, iterate: Iterate, plan: Plan, log: _Log, best: SolvedTorus | None, scaled_nearest: Torus
) -> FailedAttempt:
    """Collect what the step control needs to know about a failure."""
    settings = iterate.settings
    spectrum = None
    user_torus = None
    if best:
        spectrum = best.convergence.spectral_extent
        user_torus = best.torus
    elif status.needs_larger_grid and log.residuals[-1] < _MAX_MEANINGFUL_RESIDUAL:
        scaled_torus = iterate.torus()
        spectrum = spectral_extent_of_iterate(scaled_torus, iterate)
        user_torus = user_torus_of(iterate.system, scaled_torus)

    least_residual = min(log.residuals)
    torus_size = max(1.0, abs(scaled_nearest.winding).max(), abs(scaled_nearest.mean).max())
    round_off = settings.round_off_residual * torus_size
    is_output_point = settings.stretch_tolerance < math.inf
    return FailedAttempt(
        status,
        FAILURE_REASONS[status],
        residual=least_residual,
        flux=log.solvability_defects[-1] * iterate.system.units.flux if log.solvability_defects else 0.0,
        spectrum=spectrum,
        iterate=user_torus if plan.keeps_iterate or is_output_point else None,
        at_round_off=status is Status.STALLED and max(least_residual, settings.tolerance) < round_off,
    )
