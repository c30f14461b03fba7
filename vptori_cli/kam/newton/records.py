"""The values that a continuation takes and gives."""

from __future__ import annotations

import math
from dataclasses import dataclass

from vptori_cli.core.status import Termination
from vptori_cli.fourier.grid import Grid
from vptori_cli.fourier.torus import Torus
from vptori_cli.kam.newton.resolution import SpectralExtent
from vptori_cli.kam.newton.settings import NewtonSettings
from vptori_cli.kam.newton.step import ErrorEstimate
from vptori_cli.systems.units import Units


@dataclass(frozen=True)
class Plan:
    """The next attempt. `rejected` counts the failed ones since the last torus."""

    eps: float
    grid: Grid
    newton_settings: NewtonSettings
    rejected: int = 0
    # A longer step has failed on the largest grid.
    limited: bool = False
    # No larger grid is allowed.
    grid_is_full: bool = False
    # A nearly finished torus at this ε, to go on from in place of a prediction.
    guess: Torus | None = None
    # A failure is to hand back its last iterate, as a guess for a larger grid.
    keeps_iterate: bool = False


@dataclass(frozen=True)
class Convergence:
    """How a torus was found."""

    grid: Grid
    residual: float  # RMS, between the grid points
    errors: tuple[float, ...]  # the residual before each Newton step and after the last
    solvability_defects: tuple[float, ...]  # the normal average that each step left unmet
    spectral_extent: SpectralExtent
    units: Units  # the working units, in which the residuals and the outline are measured
    tolerance: float  # the one that was met, which round-off may have loosened
    rejected: int = 0  # failed attempts since the torus before
    limited: bool = False  # one of them failed for want of a larger grid
    coarseness: float = 1.0  # the scheme's
    grid_is_full: bool = False  # the torus was squeezed onto the largest grid allowed


@dataclass(frozen=True)
class SolvedTorus:
    """A verified torus, in the user's units. One that has just been solved for has what is needed to measure it."""

    torus: Torus
    convergence: Convergence
    error: ErrorEstimate | None = None
    stretch_on_grid: bool = False


@dataclass(frozen=True, kw_only=True)
class FailedAttempt(Termination):
    """An attempt that gave no torus. `spectrum` is the last iterate's, if a larger grid may help."""

    residual: float = math.inf  # the least that it reached
    flux: float = 0.0  # the net flux through it, in the user's units
    spectrum: SpectralExtent | None = None
    iterate: Torus | None = None  # kept only if the plan asks, or the torus is to be polished
    at_round_off: bool = False  # the residual stalled at the last digits of the torus's own numbers
