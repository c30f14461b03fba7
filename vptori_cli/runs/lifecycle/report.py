"""The results of `vptori analyze`, as plain data."""

from __future__ import annotations

import logging
from dataclasses import asdict
from typing import Any

from vptori_cli.orbits.scaling.tori import to_scaled_variables
from vptori_cli.runs.lifecycle.select import select_torus
from vptori_cli.runs.store.layout import Entry
from vptori_cli.runs.store.run import Run
from vptori_cli.tori.analysis.actions import actions, dominant_variables
from vptori_cli.tori.analysis.flux_surface import iota_item
from vptori_cli.tori.analysis.holes import holes
from vptori_cli.tori.analysis.symmetry import symmetry
from vptori_cli.tori.analysis.verify import ALLOWED_RESIDUAL, verify
from vptori_cli.tori.analysis.volume import volume

log = logging.getLogger(__name__)


def report(run: Run, eps: float | None, verified: bool) -> dict[str, Any]:
    """Tabulate a run and analyze one of its tori.

    Parameters
    ----------
    run : Run
        The saved run.
    eps : float or None
        The value of ε of the torus to analyze, or None for the last torus.
    verified : bool
        Whether also to check the torus independently of the solver.

    Returns
    -------
    dict
        The value that `vptori analyze --json` prints.
    """
    selection = select_torus(run, eps)
    definition = run.problem.definition
    system = selection.system
    torus = selection.torus
    entry = selection.entry
    user_holes = holes(torus, system.is_flow)
    torus_symmetry = symmetry(system, torus) if system.compiled else None
    scaled_system, scaled_torus = to_scaled_variables(system, torus, entry.convergence.units)
    # The peaks of S are reported in the user's variables. The holes are counted in scaled variables, so that their
    # number does not depend on the user's units.
    hole_count = (
        user_holes.count if scaled_system.units.variables_are_unscaled else holes(scaled_torus, system.is_flow).count
    )
    means = [mean for mean, row in zip(entry.mean, torus.winding, strict=True) if not row.any()]
    verification = verify(system, torus) if verified else None
    if verification and not verification.working_residual < ALLOWED_RESIDUAL * entry.convergence.tolerance:
        message = "this torus fails the check: its residual of %.1e is far above the tolerance, %.0e. Don't use it"
        log.warning(message, verification.working_residual, entry.convergence.tolerance)
    return {
        "run": str(run.path),
        "system": definition.name,
        "status": run.status,
        "omega": run.problem.stated_omega,
        "period": torus.chain.period,
        **iota_item(definition, torus),
        "tori": len(run.entries),
        **table_row(entry),
        "stored": selection.stored,
        "mean_action": means[-1] if means else None,
        "actions": actions(system, torus),
        "dominant_variables": dominant_variables(system, torus),
        "mean": definition.named(entry.mean),
        "units": definition.named(entry.convergence.units.variables),
        "winding": torus.winding.tolist(),
        "volume": volume(system, torus) if system.compiled else None,
        "theta_max": entry.measures.theta_max,
        "sobolev": {f"H{order}": norm for order, norm in enumerate(entry.measures.sobolev)},
        "holes": hole_count,
        "peaks": [asdict(peak) for peak in user_holes.peaks],
        "symmetry": torus_symmetry and asdict(torus_symmetry) | {"defect": max(torus_symmetry.defects)},
        "verify": asdict(verification) if verification else None,
        "table": [table_row(entry) for entry in run.entries],
    }


def table_row(entry: Entry) -> dict[str, Any]:
    """Return the row of one torus in the table of the run."""
    return {
        "eps": entry.eps,
        "parameters": entry.parameters,
        "residual": entry.convergence.residual,
        "max_stretch": entry.measures.max_stretch,
        "stretch_error": entry.measures.stretch_error,
        "grid": entry.convergence.grid.shape,
        "modes": entry.mode_count,
        "newton_steps": len(entry.convergence.solvability_defects),
    }
