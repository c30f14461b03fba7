"""The few numbers of each torus from which breakup is estimated. They outlive its coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.analysis.stretch import grid_maximum, max_stretch
from vptori_cli.fourier.grid import Array, Grid
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.solver.records import Solved
from vptori_cli.solver.resolution import tail_outline
from vptori_cli.solver.units import working_torus
from vptori_cli.systems.system import System
from vptori_cli.systems.units import Units

# The highest order of Sobolev norm that is recorded.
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


@dataclass(frozen=True)
class UnitChange:
    """The factors by which a change of working units has multiplied a torus's indicators of breakup."""

    stretch: float
    bulk: float
    sobolev: tuple[float, ...]


def measure(system: System, solved: Solved, workspace: Workspace | None = None) -> tuple[Measures, Measures | None]:
    """Measure a torus that has just been solved for: in the user's units, and in the working ones if those differ."""
    found, error = solved.convergence, solved.error
    assert error
    torus = working_torus(system.in_units(found.units), solved.torus)
    grid = found.grid if solved.stretch_on_grid else None
    norms = torus.sobolev_norms(SOBOLEV_ORDER)
    sobolev_errors = math.hypot(float(np.linalg.norm(torus.winding)), norms[1]) * np.array(error.sobolev)
    working = _measures(torus, grid, norms, _MARGIN * error.stretch, sobolev_errors, workspace)
    if found.units.keeps_shapes:
        return working, None
    # An error may lie all in the variable that has the largest unit.
    largest = max(found.units.variables)
    norms = solved.torus.sobolev_norms(SOBOLEV_ORDER)
    users = _measures(solved.torus, grid, norms, 0.0, largest * sobolev_errors, workspace)
    growth = largest * math.sqrt(working.max_stretch / users.max_stretch)
    return replace(users, stretch_error=growth * _MARGIN * error.stretch + _PEAK_ERROR), working


def unit_change(system: System, solved: Solved, before: Units) -> UnitChange | None:
    """What the change from the units `before` to a torus's own has done to it, if there was one."""
    found = solved.convergence
    if before.variables == found.units.variables:
        return None

    def indicators(units: Units) -> Array:
        torus = working_torus(system.in_units(units), solved.torus)
        bulk = tail_outline(torus, found.tolerance).bulk
        return np.array([max_stretch(torus).value, bulk, *torus.sobolev_norms(SOBOLEV_ORDER)])

    new, old = indicators(found.units), indicators(before)
    stretch, bulk, *sobolev = np.divide(new, old, np.ones_like(new), where=new * old > 0).tolist()
    return UnitChange(stretch, bulk, tuple(sobolev))


def _measures(
    torus: Torus,
    grid: Grid | None,
    norms: tuple[float, ...],
    stretch_error: float,
    sobolev_errors: Array,
    workspace: Workspace | None,
) -> Measures:
    """The error of S is relative, and those of the norms are absolute. With a `grid`, the paper's S is taken on it."""
    peak = max_stretch(torus, workspace)
    return Measures(
        peak.value,
        tuple(peak.theta.tolist()),
        stretch_error + _PEAK_ERROR,
        norms,
        tuple(error / norm if norm else 0.0 for error, norm in zip(sobolev_errors.tolist(), norms, strict=True)),
        grid_maximum(torus, grid, workspace) if grid else peak.value,
    )
