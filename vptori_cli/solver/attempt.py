"""One attempt at a torus: predict, correct, and judge the result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vptori_cli.fourier.grid import Grid
from vptori_cli.fourier.spectra import Spectra
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.solver.newton import Outcome, iterate_to_convergence
from vptori_cli.solver.predictor import predict
from vptori_cli.solver.records import Convergence, Failure, Plan, Solved
from vptori_cli.solver.resolution import bulk, outline
from vptori_cli.solver.step import Iterate
from vptori_cli.systems.system import System

# The extra correction that measures a torus's error has this coarseness. Finer, it would amplify round-off.
_REFINEMENT = 0.02


def attempt(system: System, plan: Plan, tori: Sequence[Torus], workspace: Workspace) -> Solved | Failure:
    """Solve for the planned torus from the polynomial through `tori`."""
    scheme, grid = plan.scheme, plan.grid
    iterate = Iterate(system, scheme, grid, plan.eps, predict(tori, plan.eps), workspace)
    errors: tuple[float, ...] = ()
    neglected: tuple[float, ...] = ()
    # If the refinement matters, the steps were too long or too coarse to see some modes, so go on from it once.
    for _ in range(2):
        newton = iterate_to_convergence(iterate)
        errors, neglected = errors + newton.errors, neglected + newton.neglected
        facts = min(errors), neglected[-1] if neglected else 0.0
        if newton.outcome is not Outcome.CONVERGED:
            usable = newton.outcome.wants_grid and errors[-1] < 1
            return Failure(newton.outcome, *facts, outline(iterate.torus(), iterate) if usable else None)
        torus = iterate.torus()
        spectrum = outline(torus, iterate)
        correction = iterate.correct(newton.last, _REFINEMENT / scheme.coarseness)
        refined, allowed = iterate.torus(), scheme.trust * _slope(torus)
        # The bound from the highest mode usually settles it, and costs nothing.
        bound = correction.size * math.tau * float(np.linalg.norm(grid.limits @ abs(grid.inverse)))
        if bound <= allowed or _slope_change(grid, torus, refined) <= allowed:
            spectrum = replace(spectrum, bulk=bulk(refined, scheme.tolerance))
            history = newton.last.residual, errors, neglected
            return Solved(
                torus, Convergence(grid, *history, spectrum, plan.rejected, plan.limited, scheme.coarseness), refined
            )
        neglected += (correction.neglected,)
    return Failure(Outcome.UNTRUSTED, *facts, spectrum)


def _slope(torus: Torus) -> float:
    """The size of Dk, from the winding and from the periodic part's own size."""
    return math.sqrt(float((torus.winding**2).sum() + math.tau**2 * torus.power.sum() / 2))


def _slope_change(grid: Grid, torus: Torus, refined: Torus) -> float:
    """The RMS of the difference in Dk."""
    difference = Spectra(grid, [(1.0, refined), (-1.0, torus)], Workspace())
    modes, coefficients = difference.series(grid.shift(np.zeros(difference.d)))
    return replace(torus, modes=modes, coefficients=coefficients).sobolev_norms(1)[1]
