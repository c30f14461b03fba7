"""The few numbers of each torus from which breakup is estimated. They outlive its coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.analysis.stretch import grid_maximum, max_stretch
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.solver.records import Solved

SOBOLEV_ORDER = 4
# The bound takes the shear at its RMS, but that is greatest where S is.
_MARGIN = 2.0
# How well the top of a peak is found.
_PEAK_ERROR = 1e-7


@dataclass(frozen=True)
class Measures:
    """How rough a torus is. The errors are relative, and are those that its residual implies."""

    max_stretch: float
    theta_max: tuple[float, ...]
    stretch_error: float
    sobolev: tuple[float, ...]  # of order 0 to SOBOLEV_ORDER
    sobolev_error: tuple[float, ...]
    paper_stretch: float  # what the paper's fit takes: the grid maximum in a run by its method, else sup S


def measure(solved: Solved, workspace: Workspace | None = None) -> Measures:
    """Measure a torus that has just been solved for."""
    torus, doubt = solved.torus, solved.doubt
    assert doubt
    peak, norms = max_stretch(torus, workspace), torus.sobolev_norms(SOBOLEV_ORDER)
    slope = math.hypot(float(np.linalg.norm(torus.winding)), norms[1])
    return Measures(
        peak.value,
        tuple(peak.theta.tolist()),
        _MARGIN * doubt.stretch + _PEAK_ERROR,
        norms,
        tuple(slope * error / norm if norm else 0.0 for error, norm in zip(doubt.sobolev, norms, strict=True)),
        grid_maximum(torus, solved.convergence.grid, workspace) if solved.stretch_on_grid else peak.value,
    )
