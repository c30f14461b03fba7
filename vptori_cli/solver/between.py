"""A single torus from a good guess: at the start of a run, or between the tori that it stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from vptori_cli.errors import InputError
from vptori_cli.fourier.grid import Grid
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.solver.attempt import attempt
from vptori_cli.solver.method import CROWDED_COARSENESS, FINE_COARSENESS, Scheme
from vptori_cli.solver.records import Failure, Plan, Solved
from vptori_cli.solver.resolution import GridLimits
from vptori_cli.systems.system import System

# A torus between stored ones is taken this far below the tolerance, if round-off and the grid allow.
_POLISH = 20


def solve_from(
    system: System, scheme: Scheme, limits: GridLimits, grid: Grid, eps: float, tori: Sequence[Torus]
) -> Solved | Failure:
    """Correct the polynomial through `tori`, enlarging the grid while that can help. A failure is returned."""
    workspace = Workspace()
    while True:
        result = attempt(system, Plan(eps, grid, scheme), tori, workspace)
        if isinstance(result, Solved) or not result.spectrum:
            return result
        if scheme.filter:  # the paper's grids are square
            larger = Grid.regular([min(2 * size, limits.n_max) for size in grid.shape])
        else:
            larger = limits.enlarge(grid, result.spectrum, 1.5)
        if larger.points <= grid.points:
            return result
        grid = larger


def solve_between(system: System, tolerance: float, limits: GridLimits, eps: float, tori: Sequence[Solved]) -> Solved:
    """The torus at `eps` from stored ones on both sides of it, by way of nearer ones if need be."""
    known = sorted(tori, key=lambda solved: abs(solved.torus.eps - eps))
    widest = max((solved.convergence.outline for solved in known[:3]), key=lambda spectrum: spectrum.bulk)
    grid = limits.fit(widest, 1.5)
    nodes, target = [solved.torus for solved in known], eps
    for tries in range(16):
        # As accurate as a torus that a run lands on, unless the grid has no room for that.
        scheme = Scheme(tolerance, single_precision=False, coarseness=CROWDED_COARSENESS if tries else FINE_COARSENESS)
        result = solve_from(system, scheme, limits, grid, target, nodes[:4])
        if not isinstance(result, Solved):
            target = (target + nodes[0].eps) / 2 if tries else target
        elif target == eps:
            # So good a guess can pass with its small errors in resonant modes uncorrected; a tighter try removes them.
            tighter = Plan(eps, result.convergence.grid, replace(scheme, tolerance=tolerance / _POLISH))
            polished = attempt(system, tighter, [result.torus], Workspace())
            return polished if isinstance(polished, Solved) else result
        else:
            nodes, target = [result.torus, *nodes[:3]], eps
    raise InputError(f"no torus was found at {eps:g} from the stored ones; list it under epsilon.include and run again")
