"""The few numbers of each torus from which breakup is estimated. They outlive its coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.analysis.stretch import grid_maximum, max_stretch
from vptori_cli.core.arrays import Array
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.kam.newton.records import SolvedTorus
from vptori_cli.kam.newton.resolution import tail_outline
from vptori_cli.scaling.tori import scaled_torus_of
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
    decay_indicator: float
    sobolev: tuple[float, ...]


def measure(
    system: System, solved: SolvedTorus, workspace: Workspace | None = None
) -> tuple[Measures, Measures | None]:
    """Measure a torus that has just been solved for: in the user's units, and in the working ones if those differ."""
    found, error = solved.convergence, solved.error
    assert error
    torus = scaled_torus_of(system.in_units(found.units), solved.torus)
    size_of_tangents = math.hypot(float(np.linalg.norm(torus.winding)), torus.sobolev_norms(1)[1])

    def measured(torus: Torus, unit: float) -> Measures:
        """Errors in the working units are multiplied by `unit`."""
        peak, norms = max_stretch(torus, workspace), torus.sobolev_norms(SOBOLEV_ORDER)
        errors = (unit * size_of_tangents * part for part in error.sobolev)
        relative = tuple(size / norm if norm else 0.0 for size, norm in zip(errors, norms, strict=True))
        paper = grid_maximum(torus, found.grid, workspace) if solved.stretch_on_grid else peak.value
        stretch_error = _MARGIN * error.stretch + _PEAK_ERROR
        return Measures(peak.value, tuple(peak.theta.tolist()), stretch_error, norms, relative, paper)

    scaled_system = measured(torus, 1.0)
    if found.units.keeps_shapes:
        return scaled_system, None
    # An error may lie all in the variable that has the largest unit.
    largest = max(found.units.variables)
    users = measured(solved.torus, largest)
    growth = largest * math.sqrt(scaled_system.max_stretch / users.max_stretch)
    return replace(users, stretch_error=growth * _MARGIN * error.stretch + _PEAK_ERROR), scaled_system


def unit_change(system: System, solved: SolvedTorus, before: Units) -> UnitChange | None:
    """What the change from the units `before` to a torus's own has done to it, if there was one."""
    found = solved.convergence
    if before.variables == found.units.variables:
        return None

    def indicators(units: Units) -> Array:
        torus = scaled_torus_of(system.in_units(units), solved.torus)
        decay_indicator = tail_outline(torus, found.tolerance).decay_indicator
        return np.array([max_stretch(torus).value, decay_indicator, *torus.sobolev_norms(SOBOLEV_ORDER)])

    new, old = indicators(found.units), indicators(before)
    stretch, decay_indicator, *sobolev = np.divide(new, old, np.ones_like(new), where=new * old > 0).tolist()
    return UnitChange(stretch, decay_indicator, tuple(sobolev))
