"""One quasi-Newton step of the parameterization method, on one Fourier grid.

The invariance equation
-----------------------
A torus is an embedding k(θ) = Lθ + k̃(θ) of the d-torus in n = d + 1 variables. L is the constant winding matrix, and
k̃ is a Fourier series. For a given rotation vector ω, the step reduces the invariance error

    e(θ) = f(k(θ); λ) − k(θ + ω)        for a map f,
    e(θ) = X(k(θ); λ) − ∂_ω k(θ)        for a vector field X,

by correcting k and the d − 1 free parameters λ. The residual E is the root mean square (RMS) of |e| over the N grid
points. Angle brackets ⟨·⟩ denote a mean over those points. Everything here is in scaled variables.

The adapted frame
-----------------
The frame is the n × n matrix M = (Dk v). Its last column is v = ν/(ρ|ν|²), where ν is the cross product of the columns
of Dk and ρ is the invariant density, so that ρ det M = 1. For a flow, M₊ is M. For a map, M₊ is the frame at θ + ω,
which by default is built from Df·Dk(θ) instead of Dk(θ + ω). Because the system preserves volume, its linearization
is triangular in this frame, up to terms of the order of e. Write the correction as Δk = M w, where w has d tangential
components w_t and one normal component w_n, and write ζ for the correction of λ. Newton's equation then becomes

    𝓛 w_n = h_n + G_n ζ                 (the normal cohomological equation)
    𝓛 w_t = h_t + G_t ζ + s w_n         (the d tangential cohomological equations)

Here h = M₊⁻¹ e and G = M₊⁻¹ ∂f/∂λ, with X in place of f for a flow. The shear s consists of the first d components of
M₊⁻¹ Df v for a map, or of M⁻¹ (DX + DXᵀ) v for a flow. The operator 𝓛 multiplies the Fourier mode j by a divisor δ_j:

    𝓛 w = w(θ + ω) − w(θ),    δ_j = exp(2πi j·ω) − 1      for a map,
    𝓛 w = ∂_ω w,              δ_j = 2πi j·ω               for a flow.

Since δ_0 = 0, an equation is solvable only if its right-hand side has mean zero. The terms that were neglected are of
second order, so a step takes E to O(E²). The module `frame` extends these formulas to systems with conserved
quantities, and the module `metric` generalizes |ν|.

The step
--------
1. Evaluate h, G and s at the grid points (`Iterate.linearise`; the other stages are `Iterate.correct`).
2. Solve 𝓛 a = h_n − ⟨h_n⟩ and 𝓛 B = G_n − ⟨G_n⟩ for a and B with mean zero, by dividing each mode by δ_j.
   Then w_n = a + B ζ + μ, where the constant μ is the mean of w_n.
3. Find the d unknowns (ζ, μ) from the d solvability conditions of the tangential equations:

       ⟨G_t + s B⟩ ζ + ⟨s⟩ μ = −⟨h_t + s a⟩.

   The normal condition ⟨h_n + G_n ζ⟩ = 0 is not imposed. Its left-hand side, the solvability defect, is O(E²) unless
   there is a net flux through the torus. `settings.Solvability` lists two other choices of the unknowns.
4. Solve the tangential equations for w_t with mean zero. Add M w to k and add ζ to λ.

The modes that are solved for
-----------------------------
A small divisor amplifies any noise in its mode. The stages 2 and 4 therefore set a mode to zero unless it passes the
two tests below. The numbers are the defaults of `NewtonSettings`, tol is the tolerance (1e-12), and c is the
threshold factor (`coarseness`). The step control sets c to 1, 5 or 15. A refinement step, which is made after
convergence, has c = 0.02. It keeps the small-divisor cutoff with that c, except at an output point (a value of ε that
the user asked for), where it has no cutoff.

*The spectral threshold.* The modulus of the Fourier coefficient of the right-hand side must exceed

    τ = c · max(0.03 tol, 0.001 E) / √N                for the tangential equations,
    τ / max(1, RMS|v| / 2)                             for h_n,
    0                                                  for G_n.

In single precision, each of these thresholds is at least 2e-6 · (RMS of that right-hand side) / √N.

*The small-divisor cutoff.* The product of a corrected mode with the frame is aliased at the edge of the spectrum.
Let r be the position of the mode on an axis, from 0 at the centre of the spectrum to 1 at its edge. The spectrum of
the frame falls from about 1 to about tol over that range, so the relative aliasing error is modelled as

    A(r) = c · 0.05 · (5 tol)^(1 − r).

With r₁ the position on the last axis and r₂ the greatest position on the other axes, a mode is solved for only if

    |δ_j|² > A(r₁) + A(r₂)             in the normal equation, whose solution is divided by δ_j a second time,
    |δ_j|² > A(r₁)² + A(r₂)²           in the tangential equations.

The last axis is special only because of the storage: a spectrum is a matrix with one column for each mode of the last
axis, and a cutoff that is the sum of a row term and a column term needs no array of the size of the grid.

If a mode fails the cutoff, its correction would add more error than it removes. With tol = 1e-12 and c = 1, for
example, a mode of the normal equation needs |δ_j| > 0.22 at the edge of one axis, but only |δ_j| > 3.3e-4 halfway to
that edge.

After the update, the modes of k̃ below 0.03 tol/√N are dropped. In single precision, the modes of M w below
2e-6 · RMS|M w| / √N are left out of the update.

References
----------
A. M. Fox and J. D. Meiss, Efficient Computation of Invariant Tori in Volume-Preserving Maps, arXiv:1309.7226. They
present the step of Blass and de la Llave. The spectral threshold and the small-divisor cutoff are additions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.grid import Grid, Region
from vptori_cli.tori.fourier.spectra import Spectra
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.newton.grid_values import GridValues
from vptori_cli.tori.kam.newton.origin import origin_shift
from vptori_cli.tori.kam.newton.settings import NewtonSettings

# The power of the aliasing error A in the small-divisor cutoff of each equation.
_NORMAL_POWER = 1
_TANGENTIAL_POWER = 2


@dataclass(frozen=True)
class Linearisation:
    """The means from stage 1 of a step. The values at the grid points stay in the `Iterate`.

    A *column* is one vector field expressed in the frame. Column 0 is h, the next columns are those of G, and a last
    column belongs to the extra unknown of the `2x2` or `6x6` solvability conditions.
    """

    #: Whether the evaluation used the staggered grid, which is shifted by half a cell along every axis.
    staggered: bool
    #: The residual E.
    residual: float
    #: The RMS of |v|. It is large where the tangent vectors span a small area.
    normal_length: float
    #: The RMS of |s|.
    shear_rms: float
    #: The RMS of the normal component of each column, with shape (columns,).
    normal_rms: Array
    #: The mean of each column, with shape (columns, d + 1). The normal component comes last.
    column_means: Array
    #: The mean shear ⟨s⟩, with shape (d,).
    mean_shear: Array


@dataclass(frozen=True)
class Correction:
    """The diagnostics of one step."""

    #: The mean ⟨h_n + G_n ζ⟩, which the step could not remove.
    solvability_defect: float
    #: The reciprocal of the least singular value of the solvability system, whose columns are scaled to length 1.
    condition: float
    #: The matrix (⟨G_t + s B⟩ ⟨s⟩) of that system, before the scaling. It is the derivative of the frequency map.
    solvability_matrix: Array


@dataclass(frozen=True)
class ErrorEstimate:
    """The error in a torus that its residual implies.

    A mode of h_n is divided by δ_j to give w_n, multiplied by the shear, and divided by δ_j again to give w_t. The
    error in the mode j of k is therefore estimated as u_j = RMS|s| · |h_n,j| / |δ_j|². The stretching S is the largest
    eigenvalue of DkᵀDk, so its relative error is twice the relative error of Dk.
    """

    #: The bound 2 Σ 2π|j| u_j on the relative error in S, where the sum runs over all the modes of the grid.
    stretch: float
    #: The same sum over the modes above the spectral threshold of a refinement step. The rest is round-off.
    correctable_stretch: float
    #: The RMS change in Dk that a refinement step would make: (Σ (2π|j| u_j)²)^½ over the modes that pass both the
    #: spectral threshold and the small-divisor cutoff with c = 0.02.
    tangent_change: float
    #: The errors in the Sobolev norms H⁰ to H⁴, relative to the size of Dk.
    sobolev: tuple[float, ...]


class Iterate:
    """An approximate torus on a grid, with its free parameters. A Newton step changes it in place.

    Parameters
    ----------
    system
        The map or flow, in scaled variables.
    settings
        The thresholds of the step.
    grid
        The grid of θ on which the equations are evaluated.
    eps
        The value of the continued parameter.
    guess
        Pairs of a weight and a torus in scaled variables. The iterate starts as their weighted sum. The last torus
        also provides ω, the winding matrix and the origin of θ.
    workspace
        The memory for the arrays on the grid. Any earlier iterate in this workspace becomes invalid.

    Examples
    --------
    The flat circle of the unperturbed Chirikov map is the guess for ε = 0.1. Three steps gain more than six digits.

    >>> from vptori_cli import continue_torus, load_system
    >>> system = load_system("chirikov")
    >>> flat = next(iter(continue_torus(system, (5**0.5 - 1) / 2, stop=0.1)))
    >>> iterate = Iterate(system, NewtonSettings(), Grid.regular((64,)), 0.1, [(1.0, flat)], Workspace())
    >>> first_residual = iterate.linearise().residual
    >>> for _ in range(3):
    ...     correction = iterate.correct(iterate.linearise())
    >>> iterate.linearise().residual < 1e-6 * first_residual
    True
    """

    def __init__(
        self,
        system: System,
        settings: NewtonSettings,
        grid: Grid,
        eps: float,
        guess: Sequence[tuple[float, Torus]],
        workspace: Workspace,
    ) -> None:
        if system.definition.shearless:
            # The mean shear must be brought to zero, so the shear is needed in full precision.
            settings = replace(settings, single_precision=False)
        self.system = system
        self.settings = settings
        self.grid = grid
        self.eps = eps
        #: Whether the last step used the staggered grid. The value is None before the first step.
        self.last_step_staggered: bool | None = None

        self._reference = guess[-1][1]
        self._fixed_parameters = system.definition.parameter_values(eps)
        self._spectra = Spectra(grid, guess, workspace.cleared())
        self._free_parameters: Array = np.sum(
            [weight * system.free_values(torus.parameters) for weight, torus in guess], 0
        )
        self._values = GridValues(system, settings, self._spectra, self._reference, workspace)
        self._negligible_mode = settings.negligible_mode * settings.tolerance / math.sqrt(grid.points)
        self._updated_modes = Grid.regular(grid.shape, settings.update_filter).kept if settings.update_filter else None
        self._regions: dict[tuple[float, int], Region] = {}

    def linearise(self, staggered: bool | None = None) -> Linearisation:
        """Evaluate h, G and s at the grid points. This is stage 1 of the step.

        Parameters
        ----------
        staggered
            Whether to use the grid that is shifted by half a cell. By default the first step uses the plain grid. If
            the settings alternate the grids, each later step uses the grid that the previous step did not use.

        Returns
        -------
        Linearisation
            The residual and the other means.
        """
        if staggered is None:
            staggered = self.settings.alternate_grids and self.last_step_staggered is False
        means = self._values.linearise(self.system.parameter_vector(self._all_parameters()), staggered)
        return Linearisation(
            staggered=staggered,
            residual=math.sqrt(means["error_square"]),
            normal_length=math.sqrt(means["normal_length_square"]),
            shear_rms=math.sqrt(means["shear_square"]),
            normal_rms=np.sqrt(means["normal_squares"]),
            column_means=means["columns"],
            mean_shear=means["shear"],
        )

    def correct(
        self, linear: Linearisation, *, shape_only: bool = False, refine: bool = False, normal_shift: float = 0.0
    ) -> Correction:
        """Solve the cohomological equations and update the torus. These are the stages 2 to 4 of the step.

        Parameters
        ----------
        linear
            The result of the latest call of `linearise`.
        shape_only
            If true, ζ and μ are set to zero, so that only the shape of the torus is corrected.
        refine
            If true, this is a refinement step, whose spectral threshold lies just above round-off. Its small-divisor
            cutoff is lowered too, and is absent with the settings of an output point.
        normal_shift
            The value of μ for a shearless circle. There ⟨s⟩ = 0, so stage 3 cannot determine μ. It determines an
            additional free parameter instead.

        Returns
        -------
        Correction
            The solvability defect, and the condition number of the solvability system.
        """
        settings = self.settings
        threshold = self._spectral_threshold(linear, settings.refinement_coarseness if refine else settings.coarseness)
        cutoff_coarseness = settings.refinement_cutoff_coarseness if refine else settings.coarseness

        self._solve_normal_equation(linear, threshold, cutoff_coarseness)
        weights, condition, matrix = self._solve_solvability_conditions(linear, normal_shift)
        if shape_only:
            weights[1:] = 0.0
        self._solve_tangential_equations(weights, threshold, cutoff_coarseness)
        self._update(weights, linear.staggered)

        defect = float(weights[:-1] @ linear.column_means[:, -1])
        return Correction(solvability_defect=defect, condition=condition, solvability_matrix=matrix)

    def error_estimate(self, linear: Linearisation) -> ErrorEstimate:
        """Estimate the error in the torus, including the modes that the step does not solve for.

        Parameters
        ----------
        linear
            The result of the latest call of `linearise`. No step may have been made since that call.

        Returns
        -------
        ErrorEstimate
            The estimated errors in S, in Dk and in the Sobolev norms.
        """
        coarseness = self.settings.refinement_coarseness
        threshold = self._normal_threshold(self._spectral_threshold(linear, coarseness), linear)
        region = self._solvable_modes(coarseness, _NORMAL_POWER)
        norms = self._spectra.twice_divided(self._values.normal[0], self._values.divisors, region, threshold)
        return ErrorEstimate(
            stretch=2 * linear.shear_rms * norms.gradient_bound,
            correctable_stretch=2 * linear.shear_rms * norms.gradient_bound_above_threshold,
            tangent_change=linear.shear_rms * norms.solvable_gradient_rms,
            sobolev=tuple((linear.shear_rms * norms.sobolev).tolist()),
        )

    def edge_residuals(self) -> Array:
        """Return, for each of the d axes, the largest mode of the latest h_t in the outer tenth of that axis."""
        return self._spectra.edge_amplitudes(self._values.tangent[0])

    def has_dependent_tangents(self) -> bool:
        """Return whether |ν| was below `settings.min_area` at any point of the latest linearisation."""
        area_squared = self._values.area_squared
        return area_squared is not None and bool(area_squared.min() < self.settings.min_area**2)

    def torus(self) -> Torus:
        """Return a copy of the iterate as a `Torus` in scaled variables, with the conventional origin of θ."""
        offset = origin_shift(self._spectra, self._reference)
        # The error of a flow contains each coefficient times its divisor, so large divisors call for finer rounding.
        divisors = self._values.divisors
        largest_divisor = max(1.0, abs(divisors.by_row[:, 0]).max() + abs(divisors.by_column[1]).max())
        rounding = self.settings.coefficient_rounding * self._negligible_mode / largest_divisor
        modes, coefficients = self._spectra.series(self.grid.shift(offset), rounding)
        coefficients[:, 0] = coefficients[:, 0].real + self._reference.winding @ offset
        parameters = self._all_parameters()
        return replace(self._reference, eps=self.eps, parameters=parameters, modes=modes, coefficients=coefficients)

    def _solve_normal_equation(self, linear: Linearisation, threshold: float, cutoff_coarseness: float) -> None:
        """Stage 2: replace h_n by a, and replace G_n by B."""
        thresholds = [self._transform_noise(rms) for rms in linear.normal_rms]
        thresholds[0] = max(thresholds[0], self._normal_threshold(threshold, linear))
        region = self._solvable_modes(cutoff_coarseness, _NORMAL_POWER)
        self._spectra.solve(self._values.normal, self._values.divisors, region, thresholds)

    def _solve_solvability_conditions(self, linear: Linearisation, normal_shift: float) -> tuple[Array, float, Array]:
        """Stage 3: return the weights (1, ζ, any extra unknown, μ), and their system's condition number and matrix.

        The equations determine as many weights after the first as there are equations. If μ is not among those
        weights, it keeps the value `normal_shift`.
        """
        d = self.system.d
        # The first d rows become (⟨h_t + s a⟩, ⟨G_t + s B⟩, ⟨s⟩), and the last row is (⟨h_n⟩, ⟨G_n⟩, 0).
        means = np.vstack([linear.column_means, [*linear.mean_shear, 0.0]]).T
        means[:d, :-1] += self._values.shear_coupling().T
        weights = np.zeros(len(linear.column_means) + 1)
        weights[0] = 1.0
        weights[-1] = normal_shift
        equation_count = d + 1 if self.settings.solvability == "6x6" else d
        unknowns = slice(1, equation_count + 1)
        matrix = means[:equation_count, unknowns]
        if not np.isfinite(means).all():
            return weights, math.nan, matrix

        right_hand_side = -means[:equation_count] @ weights
        # The columns are scaled so that the units of the unknowns do not affect the condition number.
        scales = np.maximum(np.linalg.norm(matrix, axis=0), self.settings.min_column_scale)
        solution, _, _, singular_values = np.linalg.lstsq(matrix / scales, right_hand_side)
        weights[unknowns] = solution / scales
        condition = float(1 / singular_values[-1]) if singular_values[-1] else math.inf
        return weights, condition, matrix

    def _solve_tangential_equations(self, weights: Array, threshold: float, cutoff_coarseness: float) -> None:
        """Stage 4, first part: form w_n and h_t + G_t ζ + s w_n, and solve for w_t."""
        right_hand_side_rms = self._values.combine(weights)
        thresholds = [max(threshold, self._transform_noise(rms)) for rms in right_hand_side_rms]
        region = self._solvable_modes(cutoff_coarseness, _TANGENTIAL_POWER)
        self._spectra.solve(self._values.tangent[0], self._values.divisors, region, thresholds)

    def _update(self, weights: Array, staggered: bool) -> None:
        """Stage 4, second part: add M w to k, and add ζ to λ."""
        correction_rms = self._values.displace()
        self._spectra.add(
            self._values.delta,
            self._values.shifts[staggered],
            threshold=self._transform_noise(correction_rms),
            negligible=self._negligible_mode,
            kept=self._updated_modes,
        )
        self._free_parameters = self._free_parameters + weights[1 : 1 + len(self._free_parameters)]
        if self.settings.solvability == "2x2":
            self._spectra.mean[self.system.action] += weights[self.system.d]
        self.last_step_staggered = staggered

    def _spectral_threshold(self, linear: Linearisation, coarseness: float) -> float:
        """Return the threshold τ of the tangential equations."""
        absolute = self.settings.absolute_threshold * self.settings.tolerance
        relative = self.settings.relative_threshold * linear.residual
        return coarseness * max(absolute, relative) / math.sqrt(self.grid.points)

    def _normal_threshold(self, threshold: float, linear: Linearisation) -> float:
        """Return the threshold for h_n, given τ."""
        return threshold / max(1.0, linear.normal_length / self.settings.usual_normal_length)

    def _transform_noise(self, rms: float) -> float:
        """Return the amplitude below which the modes of a field with this RMS are single-precision round-off."""
        if not self.settings.single_precision:
            return 0.0
        return self.settings.single_precision_noise * rms / math.sqrt(self.grid.points)

    def _solvable_modes(self, coarseness: float, power: int) -> Region:
        """Return the modes that pass the small-divisor cutoff |δ_j|² > A(r₁)^power + A(r₂)^power."""
        settings = self.settings
        if settings.filter:
            return Grid.regular(self.grid.shape, settings.filter).region()
        if (coarseness, power) not in self._regions:
            cutoff_at_edge = (coarseness * settings.aliasing_at_edge) ** power
            decay = -power * math.log(settings.aliasing_at_centre * settings.tolerance)
            self._regions[coarseness, power] = self.grid.region(cutoff_at_edge, decay)
        return self._regions[coarseness, power]

    def _all_parameters(self) -> dict[str, float]:
        """Return the value of every parameter by name, with the current values of the free parameters."""
        free = dict(zip(self.system.definition.free, map(float, self._free_parameters), strict=True))
        return self._fixed_parameters | free
