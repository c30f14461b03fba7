"""The indicators of each torus from which breakup is estimated. A run keeps them even without the coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.scaling.tori import scaled_torus_of
from vptori_cli.systems.system import System
from vptori_cli.systems.units import Units
from vptori_cli.tori.analysis.stretch import grid_maximum, max_stretch
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.newton.records import SolvedTorus
from vptori_cli.tori.kam.newton.resolution import spectral_extent_of

# The highest order of Sobolev norm that is recorded.
SOBOLEV_ORDER = 4
# A safety factor on the error in S. The error bound uses the RMS of the shear, but the shear is greatest where S is.
_MARGIN = 2.0
# The relative error with which the top of a peak is convergence.
_PEAK_ERROR = 1e-7


@dataclass(frozen=True)
class Measures:
    """The roughness of a torus. The errors are relative, and are derived from the residual.

    Attributes
    ----------
    max_stretch, theta_max, stretch_error
        The supremum of the stretching S, the θ at which it is attained, and its error.
    sobolev, sobolev_error
        The Sobolev seminorms of the orders 0 to `SOBOLEV_ORDER`, and their errors.
    paper_stretch
        The S for the fit of Fox and Meiss. It is the maximum on the grid in a run by their method, and is otherwise the
        supremum.
    """

    max_stretch: float
    theta_max: tuple[float, ...]
    stretch_error: float
    sobolev: tuple[float, ...]
    sobolev_error: tuple[float, ...]
    paper_stretch: float


@dataclass(frozen=True)
class UnitChange:
    """The factors by which a change of the scaled variables has multiplied the indicators of a torus."""

    stretch: float
    decay_indicator: float
    sobolev: tuple[float, ...]


def measure(
    system: System, solved: SolvedTorus, workspace: Workspace | None = None
) -> tuple[Measures, Measures | None]:
    """Measure a torus that has just been computed.

    Parameters
    ----------
    system
        The system in the user's variables.
    solved
        The torus, with its error estimate.
    workspace
        The memory for the arrays on the grid.

    Returns
    -------
    user_measures
        Measures: The measures in the user's variables.
    scaled_measures
        Measures or None: The measures in scaled variables, or None if they are the same.
    """
    convergence = solved.convergence
    error = solved.error
    assert error
    scaled_torus = scaled_torus_of(system.in_units(convergence.units), solved.torus)
    tangent_size = math.hypot(float(np.linalg.norm(scaled_torus.winding)), scaled_torus.sobolev_norms(1)[1])

    def measures_of(torus: Torus, unit: float) -> Measures:
        """Measure a torus in whose variables the scaled errors are `unit` times larger."""
        peak = max_stretch(torus, workspace)
        norms = torus.sobolev_norms(SOBOLEV_ORDER)
        errors = (unit * tangent_size * relative_error for relative_error in error.sobolev)
        return Measures(
            max_stretch=peak.value,
            theta_max=tuple(peak.theta.tolist()),
            stretch_error=_MARGIN * error.stretch + _PEAK_ERROR,
            sobolev=norms,
            sobolev_error=tuple(size / norm if norm else 0.0 for size, norm in zip(errors, norms, strict=True)),
            paper_stretch=grid_maximum(torus, convergence.grid, workspace) if solved.stretch_on_grid else peak.value,
        )

    scaled_measures = measures_of(scaled_torus, 1.0)
    if convergence.units.variables_are_unscaled:
        return scaled_measures, None
    # In the worst case, the error lies entirely in the variable that has the largest unit.
    largest_unit = max(convergence.units.variables)
    user_measures = measures_of(solved.torus, largest_unit)
    growth = largest_unit * math.sqrt(scaled_measures.max_stretch / user_measures.max_stretch)
    return replace(user_measures, stretch_error=growth * _MARGIN * error.stretch + _PEAK_ERROR), scaled_measures


def unit_change(system: System, solved: SolvedTorus, before: Units) -> UnitChange | None:
    """Measure how a change of the scaled variables affects the indicators of a torus.

    Parameters
    ----------
    system
        The system in the user's variables.
    solved
        The torus, whose record holds the new units.
    before
        The units of the previous torus.

    Returns
    -------
    UnitChange or None
        The ratio of each new indicator to the old, or None if the units of the variables are the same.
    """
    convergence = solved.convergence
    if before.variables == convergence.units.variables:
        return None

    def indicators(units: Units) -> Array:
        torus = scaled_torus_of(system.in_units(units), solved.torus)
        decay_indicator = spectral_extent_of(torus, convergence.tolerance).decay_indicator
        return np.array([max_stretch(torus).value, decay_indicator, *torus.sobolev_norms(SOBOLEV_ORDER)])

    new = indicators(convergence.units)
    old = indicators(before)
    stretch, decay_indicator, *sobolev = np.divide(new, old, np.ones_like(new), where=new * old > 0).tolist()
    return UnitChange(stretch, decay_indicator, tuple(sobolev))
