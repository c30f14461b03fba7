"""The input of an attempt to compute a torus, and its two possible results."""

from __future__ import annotations

import math
from dataclasses import dataclass

from vptori_cli.core.status import Termination
from vptori_cli.systems.units import Units
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.kam.newton.resolution import SpectralExtent
from vptori_cli.tori.kam.newton.settings import NewtonSettings
from vptori_cli.tori.kam.newton.step import ErrorEstimate


@dataclass(frozen=True)
class Plan:
    """The description of one attempt."""

    #: The value of the continued parameter.
    eps: float
    grid: Grid
    newton_settings: NewtonSettings
    #: The number of failed attempts since the last accepted torus.
    rejected: int = 0
    #: Whether one of those attempts needed a larger grid than the limits allow.
    limited: bool = False
    #: Whether `grid` is the largest grid allowed.
    grid_is_full: bool = False
    #: A nearly converged torus at this ε, in the user's variables. If it is given, it replaces the prediction.
    guess: Torus | None = None
    #: Whether a failure should return its last iterate, as a guess for a larger grid.
    keeps_iterate: bool = False


@dataclass(frozen=True)
class Convergence:
    """The record of how an accepted torus was computed."""

    grid: Grid
    #: The RMS of the invariance error, at points that the last Newton step did not use.
    residual: float
    #: The residual before each Newton step, and after the last step.
    errors: tuple[float, ...]
    #: The mean of the normal equation that each step could not remove.
    solvability_defects: tuple[float, ...]
    spectral_extent: SpectralExtent
    #: The units of the scaled variables, in which the residuals and the spectral extent are measured.
    units: Units
    #: The tolerance that was met. Round-off may have made it looser than the tolerance that was requested.
    tolerance: float
    #: The number of failed attempts since the previous torus.
    rejected: int = 0
    #: Whether one of those attempts needed a larger grid than the limits allow.
    limited: bool = False
    #: The value of `NewtonSettings.coarseness`.
    coarseness: float = 1.0
    #: Whether `grid` is the largest grid allowed.
    grid_is_full: bool = False


@dataclass(frozen=True)
class SolvedTorus:
    """An accepted torus, in the user's variables."""

    torus: Torus
    convergence: Convergence
    #: The estimated error. It is None for a torus that was read from a file.
    error: ErrorEstimate | None = None
    #: The value of `NewtonSettings.stretch_on_grid`.
    stretch_on_grid: bool = False


@dataclass(frozen=True, kw_only=True)
class FailedAttempt(Termination):
    """An attempt that gave no torus."""

    #: The least residual that the attempt reached.
    residual: float = math.inf
    #: The net flux through the torus, in the user's variables.
    flux: float = 0.0
    #: The spectral extent of the last iterate. It is given only if a larger grid is the likely remedy, which means
    #: that the status is STALLED or INACCURATE and the residual is below 1.
    spectrum: SpectralExtent | None = None
    #: The last iterate, in the user's variables. It is kept only at an output point, or if the plan asks for it.
    iterate: Torus | None = None
    #: Whether the residual stalled at the round-off of the torus's own coordinates.
    at_round_off: bool = False
