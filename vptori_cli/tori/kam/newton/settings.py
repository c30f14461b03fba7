"""The thresholds of Newton's method for a torus. The defaults are those of the adaptive method."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

# The unknowns that satisfy the solvability conditions, in addition to the free parameters:
#   mean   The mean of w_n. The normal condition is not imposed, because it holds by itself for an exact map.
#   2x2    The mean of the action. The normal condition is ignored. This is the usual choice of Fox and Meiss.
#   6x6    The mean of w_n, and a flux counterterm that satisfies the normal condition.
Solvability = Literal["mean", "2x2", "6x6"]


@dataclass(frozen=True)
class NewtonSettings:
    """The thresholds of the Newton step, of its iteration, and of the acceptance of a torus.

    All quantities are in scaled variables. N is the number of grid points, and E is the residual: the root mean
    square (RMS) of the invariance error. The modules `step`, `iteration` and `attempt` state the criteria in full.

    Examples
    --------
    >>> NewtonSettings(tolerance=1e-10).for_output_point().max_refinements
    2
    """

    # --- The Newton step (step.py) ---

    #: The iteration has converged when E is below this value.
    tolerance: float = 1e-12
    #: The choice of unknowns for the solvability conditions.
    solvability: Solvability = "mean"
    #: Whether a map's frame at θ + ω is built from Df·Dk(θ) instead of Dk(θ + ω). The two differ by the derivative
    #: of the error, so the convergence remains quadratic, and n·d Fourier transforms are saved in each step.
    transport_frame: bool = True
    #: Whether the correction is computed in single precision. The error is always computed in double precision.
    single_precision: bool = True
    #: The spectral threshold is at least this multiple of tolerance/√N. Smaller modes of a right-hand side are mostly
    #: round-off, which a small divisor would amplify.
    absolute_threshold: float = 0.03
    #: The spectral threshold is also at least this multiple of E/√N. Smaller modes are comparable to the second-order
    #: error of the step itself.
    relative_threshold: float = 1e-3
    #: The threshold factor c, on both the spectral threshold and the small-divisor cutoff. A larger factor lets a
    #: continuation come closer to breakup, and a smaller factor gives a more accurate torus.
    coarseness: float = 1.0
    #: The threshold factor of a refinement step. It puts the spectral threshold just above round-off.
    refinement_coarseness: float = 0.02
    #: The threshold factor of the small-divisor cutoff alone in a refinement step. The value 0 removes the cutoff.
    refinement_cutoff_coarseness: float = 0.02
    #: The threshold factor on the largest grid. That grid truncates the spectrum, and a lower threshold would amplify
    #: the truncation error.
    full_grid_coarseness: float = 15.0
    #: The normal component of the error is about |e|/|v|. If the RMS of |v| exceeds this value, the spectral threshold
    #: of that component is lowered in proportion.
    usual_normal_length: float = 2.0
    #: In single precision, modes below this multiple of (RMS of the field)/√N are dropped. The value is ten times the
    #: round-off of a single-precision transform.
    single_precision_noise: float = 2e-6
    #: The aliasing error that a corrected mode causes, relative to the mode, at the edge of the spectrum.
    aliasing_at_edge: float = 0.05
    #: The aliasing error at the centre of the spectrum is A(0) = A(1) × this value × tol, where A(1) is at the edge.
    aliasing_at_centre: float = 5.0
    #: If this fraction is given, it replaces the small-divisor cutoff: the solution of a cohomological equation keeps
    #: the modes within this fraction of each axis.
    filter: float | None = None
    #: If this fraction is given, a step changes only the modes of the torus within this fraction of each axis.
    update_filter: float | None = None
    #: The update filter for a torus whose frame has a far wider spectrum than the torus has. Such a frame aliases
    #: errors into outer modes that no later step can correct.
    wide_frame_filter: float = 0.6
    #: The same filter on the largest grid, where a narrower filter would end the continuation sooner.
    wide_frame_filter_on_full_grid: float = 0.8
    #: Modes of the torus below this multiple of tolerance/√N are dropped. Together they are below the tolerance.
    negligible_mode: float = 0.03
    #: The coefficients of a finished torus are rounded at this fraction of a negligible mode, so that files compress
    #: well. The rounding changes E by about a thousandth of the tolerance.
    coefficient_rounding: float = 0.125
    #: Each column of the solvability system is divided by its length, but by no less than this value. A column that
    #: is zero but for round-off then still shows in the condition number.
    min_column_scale: float = 1e-6

    # --- The iteration (iteration.py) ---

    #: Whether successive steps alternate between the grid and the staggered grid, which is shifted by half a cell.
    #: Each residual is then measured at points where the last correction was not computed.
    alternate_grids: bool = True
    #: The residual at such independent points must be below this multiple of the tolerance.
    off_grid_factor: float = 1.0
    #: The greatest number of steps in one iteration.
    max_steps: int = 10
    #: The iteration has stalled if E is above this fraction of its value `stall_steps` steps earlier.
    stall_ratio: float = 0.6
    #: The number of steps over which a stall is judged.
    stall_steps: int = 1
    #: The tangent vectors count as dependent if |ν| is below this value anywhere. The test applies only to a map whose
    #: frame is not transported.
    min_area: float = 0.0
    #: Above this condition number, the solvability system does not determine its unknowns.
    max_condition: float = 1e8
    #: A stall is attributed to a net flux if the solvability defect exceeds this fraction of E, and ...
    flux_fraction: float = 0.3
    #: ... the last step changed E by at most this relative amount.
    flux_residual_change: float = 0.1
    #: Any other stall is attributed to the grid if E fell below this value, or ...
    small_residual: float = 1e-8
    #: ... below this multiple of the tolerance, or ...
    near_tolerance_factor: float = 100
    #: ... below this fraction of the first residual. In each case Newton's method itself was working.
    residual_reduction: float = 1e-3
    #: The first normal displacement of a shearless circle, which starts the secant method for zero twist.
    first_normal_shift: float = 1e-7
    #: The secant method measures the twist at most this many times.
    max_twist_evaluations: int = 6
    #: The secant method has converged when the relative twist is below this value.
    twist_tolerance: float = 1e-10
    #: The last evaluation accepts this larger twist, because round-off may prevent anything better.
    loose_twist_tolerance: float = 1e-6

    # --- The acceptance of a torus (attempt.py) ---

    #: A torus is rejected if a refinement step would change Dk by more than this RMS amount. Near breakup, a test of
    #: the residual alone would accept series that lack their resonant modes, even where no torus exists.
    max_tangent_change: float = 0.007
    #: A torus is refined while the correctable relative error in its stretching S exceeds this value.
    stretch_tolerance: float = math.inf
    #: The greatest number of refinement steps in one attempt.
    max_refinements: int = 1
    #: The stretch tolerance at an output point, for the default `tolerance`. It makes S accurate to about 1e-4.
    output_stretch_tolerance: float = 5e-5
    #: The greatest number of refinement steps at an output point.
    output_refinements: int = 2
    #: A residual below this multiple of the size of k has reached the limit of double precision.
    round_off_residual: float = 4e-15
    #: Whether S is reported as its maximum on the solver's grid, as in Fox and Meiss, instead of its supremum.
    stretch_on_grid: bool = False

    def for_output_point(self) -> NewtonSettings:
        """Return the stricter settings for a torus at a value of ε that the user asked for.

        Returns
        -------
        NewtonSettings
            A copy that demands an accurate S, and whose refinement steps have no small-divisor cutoff. If the
            tolerance is looser than the default, the demand on S is looser in proportion.
        """
        loosening = max(1.0, self.tolerance / NewtonSettings.tolerance)
        return replace(
            self,
            stretch_tolerance=self.output_stretch_tolerance * loosening,
            max_refinements=self.output_refinements,
            refinement_cutoff_coarseness=0.0,
        )
