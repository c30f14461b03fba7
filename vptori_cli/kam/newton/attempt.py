"""One attempt at a torus: predict, correct, and judge the result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from vptori_cli.checks.round_off import scaled_tolerance
from vptori_cli.core.interpolation import lagrange_weights
from vptori_cli.core.status import Status
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.kam.newton.iteration import FAILURE_REASONS, iterate_to_convergence
from vptori_cli.kam.newton.metric import has_a_wide_frame
from vptori_cli.kam.newton.records import Convergence, FailedAttempt, Plan, SolvedTorus
from vptori_cli.kam.newton.resolution import spectral_extent_of_iterate
from vptori_cli.kam.newton.step import Iterate
from vptori_cli.scaling.tori import scaled_torus_of, user_torus_of
from vptori_cli.systems.system import System

# A residual that stalls below this, relative to the size of k, has met double precision.
_ROUND_OFF = 4e-15
# A frame that is wider than the torus spills errors into modes that no later step can reach. So such a torus is kept
# within this part of each axis.
_UPDATE_FILTER = 0.6
# On the largest grid it gets this part, which costs less of its reach.
_ON_A_FULL_GRID = 0.8


def attempt(system: System, plan: Plan, tori: Sequence[Torus], workspace: Workspace) -> SolvedTorus | FailedAttempt:
    """Solve for the planned torus from the polynomial through `tori`.

    The work is done in the units of `system`. The tori that go in and come out are in the user's.
    """
    weighted = predict([plan.guess] if plan.guess else tori, plan.eps)
    weighted = [(weight, scaled_torus_of(system, torus)) for weight, torus in weighted]
    nearest = weighted[-1][1]
    newton_settings = replace(
        plan.newton_settings, tolerance=scaled_tolerance(system, nearest, plan.newton_settings.tolerance)
    )
    if has_a_wide_frame(nearest):
        newton_settings = replace(
            newton_settings, update_filter=_ON_A_FULL_GRID if plan.grid_is_full else _UPDATE_FILTER
        )
    iterate = Iterate(system, newton_settings, plan.grid, plan.eps, weighted, workspace)
    if plan.guess:  # it was corrected on a smaller grid, so the points between this one's are new to it
        iterate.last_step_between = False
    del weighted  # in other units these are copies, and large
    errors: tuple[float, ...] = ()
    solvability_defects: tuple[float, ...] = ()
    best: SolvedTorus | None = None
    # Steps that are long or coarse leave errors in nearly resonant modes, which the residual hardly shows.
    for polishes_left in reversed(range(1 + newton_settings.polishes)):
        newton = iterate_to_convergence(iterate)
        errors, solvability_defects = errors + newton.errors, solvability_defects + newton.solvability_defects
        status = newton.status
        if status is not Status.CONVERGED:
            break
        error = iterate.error_estimate(newton.last)
        status = Status.INACCURATE  # which stands unless the torus is returned below
        is_better = not (best and best.error) or error.stretch < best.error.stretch
        if error.slope <= newton_settings.trust and is_better:
            torus = iterate.torus()
            found = Convergence(
                plan.grid, newton.last.residual, errors, solvability_defects, spectral_extent_of_iterate(torus, iterate), system.units,
                newton_settings.tolerance, plan.rejected, plan.limited, newton_settings.coarseness, plan.grid_is_full,
            )  # fmt: skip
            best = SolvedTorus(user_torus_of(system, torus), found, error, newton_settings.stretch_on_grid)
            if error.above_round_off <= newton_settings.aim:
                return best
        if polishes_left:
            solvability_defects += (iterate.correct(newton.last, polish=True).solvability_defects,)
    if best and plan.grid_is_full:  # it misses the aim, but no other grid can do better
        return best
    spectrum, last = (best.convergence.spectral_extent, best.torus) if best else (None, None)
    if not best and status.needs_larger_grid and errors[-1] < 1:
        spectrum = spectral_extent_of_iterate(torus := iterate.torus(), iterate)
        last = user_torus_of(system, torus)
    status = Status.INACCURATE if best else status
    flux = solvability_defects[-1] * system.units.flux if solvability_defects else 0.0
    floor = _ROUND_OFF * max(1.0, abs(nearest.winding).max(), abs(nearest.mean).max())
    at_round_off = status is Status.STALLED and max(min(errors), newton_settings.tolerance) < floor
    is_asked_for = newton_settings.aim < math.inf  # only such a torus has an aim for its S
    kept = last if plan.keeps_iterate or is_asked_for else None
    return FailedAttempt(
        status,
        FAILURE_REASONS[status],
        residual=min(errors),
        flux=flux,
        spectrum=spectrum,
        iterate=kept,
        at_round_off=at_round_off,
    )


# Tori closer together than this part of the step would magnify their own errors.
_LEAST_SPACING = 0.02


def predict(tori: Sequence[Torus], eps: float) -> list[tuple[float, Torus]]:
    """The weighted tori whose sum is the prediction at `eps`. The nearest comes last."""
    nodes: list[Torus] = []
    for torus in sorted(tori, key=lambda torus: abs(torus.eps - eps)):
        if all(abs(torus.eps - node.eps) > _LEAST_SPACING * abs(eps - nodes[0].eps) for node in nodes):
            nodes.append(torus)
    nodes.reverse()
    return list(zip(lagrange_weights([node.eps for node in nodes], eps), nodes, strict=True))
