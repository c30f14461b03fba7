"""The few numbers of each torus from which breakup is estimated. They outlive its coefficients."""

from __future__ import annotations

from dataclasses import dataclass

from vptori_cli.analysis.stretch import grid_maximum, max_stretch, stretch
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.solver.records import Solved

SOBOLEV_ORDER = 4


@dataclass(frozen=True)
class Measures:
    """How rough a torus is. An error is the relative change that one more, finer, correction makes."""

    max_stretch: float
    theta_max: tuple[float, ...]
    stretch_error: float
    sobolev: tuple[float, ...]  # of order 0 to SOBOLEV_ORDER
    sobolev_error: tuple[float, ...]
    paper_stretch: float  # what the paper's fit takes: the grid maximum in a run by its method, else sup S


def measure(solved: Solved, workspace: Workspace | None = None, by_paper: bool = False) -> Measures:
    """Measure a torus that has just been solved for."""
    refined = solved.refined or solved.torus
    peak, norms = max_stretch(solved.torus, workspace), solved.torus.sobolev_norms(SOBOLEV_ORDER)
    changes = zip(refined.sobolev_norms(SOBOLEV_ORDER), norms, strict=True)
    return Measures(
        peak.value,
        tuple(peak.theta.tolist()),
        abs(float(stretch(refined, peak.theta)) / peak.value - 1),
        norms,
        tuple(abs(new / old - 1) if old else 0.0 for new, old in changes),
        grid_maximum(solved.torus, solved.convergence.grid, workspace) if by_paper else peak.value,
    )
