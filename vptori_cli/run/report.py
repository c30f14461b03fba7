"""Everything that `analyze` says of a run and one of its tori, as plain data."""

from __future__ import annotations

import logging
from dataclasses import asdict
from typing import Any

from vptori_cli.analysis.holes import holes
from vptori_cli.analysis.symmetry import symmetry
from vptori_cli.analysis.verify import ALLOWED_RESIDUAL, verify
from vptori_cli.analysis.volume import volume
from vptori_cli.run.select import select_torus
from vptori_cli.scaling.tori import to_scaled_variables
from vptori_cli.store.layout import Entry
from vptori_cli.store.run import Run

log = logging.getLogger(__name__)


def report(run: Run, eps: float | None, verified: bool) -> dict[str, Any]:
    """The run's table, and the analysis of the torus at `eps`."""
    chosen, definition = select_torus(run, eps), run.problem.definition
    system, torus, entry = chosen.system, chosen.torus, chosen.entry
    found, symmetric = holes(torus, system.is_flow), symmetry(system, torus) if system.is_compiled else None
    scaled_system, scaled = to_scaled_variables(system, torus, entry.convergence.units)
    # The peaks are those of the user's S, but how many holes there are must not depend on the units.
    count = found.count if scaled_system.units.keeps_shapes else holes(scaled, system.is_flow).count
    actions = [mean for mean, row in zip(entry.mean, torus.winding, strict=True) if not row.any()]
    check = verify(system, torus) if verified else None
    if check and not check.working_residual < ALLOWED_RESIDUAL * entry.convergence.tolerance:
        message = "this torus fails the check: its residual of %.1e is far above the tolerance, %.0e. Don't use it"
        log.warning(message, check.working_residual, entry.convergence.tolerance)
    return {
        "run": str(run.path),
        "system": definition.name,
        "status": run.status,
        "omega": run.problem.stated_omega,
        "period": torus.chain.period,
        "tori": len(run.entries),
        **_row(entry),
        "stored": chosen.stored,
        "mean_action": actions[-1] if actions else None,
        "mean": definition.named(entry.mean),
        "units": definition.named(entry.convergence.units.variables),
        "winding": torus.winding.tolist(),
        "volume": volume(system, torus) if system.is_compiled else None,
        "theta_max": entry.measures.theta_max,
        "sobolev": {f"H{order}": norm for order, norm in enumerate(entry.measures.sobolev)},
        "holes": count,
        "peaks": [asdict(peak) for peak in found.peaks],
        "symmetry": symmetric and asdict(symmetric) | {"defect": max(symmetric.defects)},
        "verify": asdict(check) if check else None,
        "table": [_row(entry) for entry in run.entries],
    }


def _row(entry: Entry) -> dict[str, Any]:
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
