"""A single torus from a good guess: at the start of a run, or between the tori that it stored."""

from __future__ import annotations

import math
from collections.abc import Sequence

from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Status
from vptori_cli.fourier.grid import Grid
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.kam.newton.attempt import attempt
from vptori_cli.kam.newton.records import FailedAttempt, Plan, SolvedTorus
from vptori_cli.kam.newton.resolution import GridLimits
from vptori_cli.kam.newton.settings import FULL_GRID_COARSENESS, NewtonSettings
from vptori_cli.scaling.tori import units_of
from vptori_cli.systems.system import System

# A guess that has come this near may be held back by its grid alone, though it looks like divergence.
_NEAR = 1e-2
# How often such a grid is doubled on the chance of that.
_DOUBLINGS = 4


def solve_from(
    system: System,
    newton_settings: NewtonSettings,
    limits: GridLimits,
    grid: Grid,
    eps: float,
    tori: Sequence[Torus],
    is_rough: bool = False,
) -> SolvedTorus | FailedAttempt:
    """Correct the polynomial through `tori`, enlarging the grid while that can help. A failure is returned.

    As for `attempt`, the system is in working units and the tori are in the user's. If the guess `is_rough`, each
    grid goes on from the best result so far. Large steps on a large grid would leave errors in its resonant modes.
    """
    workspace, doublings, guess, least = Workspace(), _DOUBLINGS, None, math.inf
    while True:
        plan = Plan(eps, grid, newton_settings, grid_is_full=limits.is_full(grid), guess=guess, keeps_iterate=is_rough)
        if isinstance(result := attempt(system, plan, tori, workspace), SolvedTorus):
            return result
        if is_rough and result.iterate and result.residual < least:
            guess, least = result.iterate, result.residual
        if result.spectrum and not newton_settings.filter:
            larger = limits.enlarge(grid, result.spectrum, 1.5)
        elif result.spectrum or (result.status is Status.DIVERGED and result.residual < _NEAR and doublings):
            larger, doublings = limits.doubled(grid), max(0, doublings - 1)
        else:
            return result
        if larger.points <= grid.points:
            return result
        grid = larger


def solve_between(
    system: System, tolerance: float, limits: GridLimits, eps: float, tori: Sequence[SolvedTorus]
) -> SolvedTorus:
    """The torus at `eps` from stored ones on both sides of it, by way of nearer ones if need be."""
    known = sorted(tori, key=lambda solved: abs(solved.torus.eps - eps))
    widest = max(
        (solved.convergence.spectral_extent for solved in known[:3]), key=lambda spectrum: spectrum.decay_indicator
    )
    grid = limits.fit(widest, 1.5)
    system = system.on_chain(known[0].torus.chain).in_units(
        units_of(system, known[0].torus, known[0].convergence.units)
    )
    nodes, target = [solved.torus for solved in known], eps
    for tries in range(16):
        # The first try is fine, and any others are as coarse as on a full grid.
        newton_settings = NewtonSettings(
            tolerance, single_precision=False, coarseness=FULL_GRID_COARSENESS if tries else 1.0
        ).precise()
        result = solve_from(system, newton_settings, limits, grid, target, nodes[:4])
        if not isinstance(result, SolvedTorus):
            target = (target + nodes[0].eps) / 2 if tries else target
        elif target == eps:
            return result
        else:
            nodes, target = [result.torus, *nodes[:3]], eps
    raise InputError(f"no torus was found at {eps:g} from the stored ones; list it under epsilon.include and run again")
