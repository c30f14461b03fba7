"""The values that a continuation takes and gives."""

from __future__ import annotations

from dataclasses import dataclass

from vptori_cli.fourier.grid import Grid
from vptori_cli.fourier.torus import Torus
from vptori_cli.solver.method import Scheme
from vptori_cli.solver.newton import Outcome
from vptori_cli.solver.resolution import Outline


@dataclass(frozen=True)
class Plan:
    """The next attempt. `rejected` counts the failed ones since the last torus."""

    eps: float
    grid: Grid
    scheme: Scheme
    rejected: int = 0
    # A longer step has failed on the largest grid.
    limited: bool = False


@dataclass(frozen=True)
class Convergence:
    """How a torus was found."""

    grid: Grid
    residual: float  # RMS, between the grid points
    errors: tuple[float, ...]  # the residual before each Newton step and after the last
    neglected: tuple[float, ...]  # the normal average that each step left unmet
    outline: Outline
    rejected: int = 0  # failed attempts since the torus before
    limited: bool = False  # one of them failed for want of a larger grid
    coarseness: float = 1.0  # the scheme's


@dataclass(frozen=True)
class Solved:
    """A verified torus. `refined` is the same after one more correction with a finer noise cut."""

    torus: Torus
    convergence: Convergence
    refined: Torus | None = None


@dataclass(frozen=True)
class Failure:
    """An attempt that gave no torus. `spectrum` is the last iterate's, if a larger grid may help."""

    outcome: Outcome
    residual: float  # the least that it reached
    neglected: float
    spectrum: Outline | None


@dataclass(frozen=True)
class Ending:
    """Why a run ended (`status`, then in words) and what would take it further."""

    status: str
    reason: str
    advice: str = ""
