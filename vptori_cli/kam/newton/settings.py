"""The choices that make the one Newton iteration into the adaptive method or the paper's."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

# Which unknowns meet the solvability conditions, besides the free parameters:
#   mean   the average of the normal correction; the normal condition then holds by itself
#   2x2    the mean action, with the normal condition ignored (the paper's usual choice)
#   6x6    the average of the normal correction, and a flux counterterm for the normal condition
Solvability = Literal["mean", "2x2", "6x6"]


# A cut of this coarseness is just above round-off. Finer, it would amplify that.
FINEST_COARSENESS = 0.02
# On the largest grid the spectrum is cut short, and only a cut this coarse keeps that from being amplified.
FULL_GRID_COARSENESS = 15.0


@dataclass(frozen=True)
class NewtonSettings:
    """How one torus is corrected."""

    tolerance: float = 1e-12
    solvability: Solvability = "mean"
    # Df·U stands in for U∘T_ω, which saves n·d transforms a step.
    transport: bool = True
    # A correction needs only a few digits; the residual is always computed in double precision.
    single_precision: bool = True
    # Modes of a right-hand side below this, times tolerance/√points, are dropped before dividing.
    noise_cut: float = 0.03
    # So are those below this times residual/√points: they are the step's own second-order error.
    relative_cut: float = 1e-3
    # A factor on both cuts and on the floor under the divisors. Coarser goes further; finer gives a better S.
    coarseness: float = 1.0
    # Modes of a torus below this, times tolerance/√points, are dropped. Together they stay below it.
    negligible: float = 0.03
    # The fraction of each axis that a solution of the cohomological equation keeps.
    # Without one, a mode is kept if its divisor is large enough for its distance from the edge.
    filter: float | None = None
    # The fraction of each axis in which a step changes the torus itself, if not all. The rest serves only the frame.
    update_filter: float | None = None
    # Each step moves the grid by half a cell, so every residual is measured between the last step's points.
    alternate: bool = True
    # The residual between the grid points may be this many times the tolerance.
    slack: float = 1.0
    # A torus is refused if one more, finer, correction changes Dk by more than this (RMS, relative). Near breakup
    # the residual alone would pass series that lack their resonant modes, even where no torus exists.
    trust: float = 0.007
    # A torus is polished while the error in S that can be mended exceeds this.
    aim: float = math.inf
    polishes: int = 1
    # The coarseness of the floor under the divisors while polishing.
    polish_floor: float = FINEST_COARSENESS
    # The three-point fit takes the maximum of S on the solver's grid, and not its supremum.
    stretch_on_grid: bool = False
    max_steps: int = 10
    # The iteration has stalled if `patience` steps leave the residual above this fraction of what it was.
    progress: float = 0.6
    patience: int = 1
    # The least |ν|; below it the tangent vectors count as dependent.
    min_area: float = 0.0

    def precise(self) -> NewtonSettings:
        """The same for a torus that the user asked for, whose S should be good to 1e-4. A loose tolerance asks less."""
        return replace(
            self, aim=5e-5 * max(1.0, self.tolerance / NewtonSettings.tolerance), polishes=2, polish_floor=0.0
        )
