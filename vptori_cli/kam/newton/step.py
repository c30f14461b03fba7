"""One quasi-Newton step for an invariant torus, on one grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.fourier.grid import Grid, Region
from vptori_cli.fourier.spectra import Spectra
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.kam.newton.grid_values import GridValues
from vptori_cli.kam.newton.origin import origin_shift
from vptori_cli.kam.newton.settings import FINEST_COARSENESS, NewtonSettings
from vptori_cli.systems.system import System

# A single-precision transform is noisy at about 2e-7 of its field's RMS, spread over the modes.
_SINGLE_PRECISION_NOISE = 2e-6

# The residual that a solved mode leaves by aliasing, relative to the mode, at the grid's edge.
_ALIASING = 0.05
# At the centre of the spectrum that aliasing is smaller by this factor times the tolerance.
_ALIASING_AT_CENTRE = 5.0
# The normal row holds the error over |v|. Beyond this RMS of |v|, its noise cut shrinks to match.
_USUAL_THICKNESS = 2.0
# A column of the solvability system that is shorter than this is not rescaled, so that a zero one shows.
_LEAST_SCALE = 1e-6
# Coefficients are rounded at this part of a negligible one, which moves the residual by a thousandth of the tolerance.
_LAST_DIGIT = 0.125


@dataclass(frozen=True)
class Linearisation:
    """The averages from one evaluation of the error. Its fields are held by the iterate."""

    between: bool  # whether it was made on the grid moved by half a cell
    residual: float
    thickness: float  # the RMS of |v|, which is large where the torus is squeezed
    shear_rms: float
    normal_rms: Array  # (columns,)
    columns: Array  # (columns, n): tangent components, then the normal one
    shear: Array  # (d,)


@dataclass(frozen=True)
class Correction:
    """What a step did: the normal average that it left unmet, and its system's condition number."""

    solvability_defects: float
    condition: float


@dataclass(frozen=True)
class ErrorEstimate:
    """The error in a torus that its residual implies: each mode of that, over its divisor squared.

    `stretch` bounds the relative error in S, and `above_round_off` is the part of it that stands above round-off.
    `slope` is the RMS relative change in Dk that a finer correction on this grid would make.
    `sobolev` bounds the errors in H⁰ to H⁴, relative to the size of Dk.
    """

    stretch: float
    above_round_off: float
    slope: float
    sobolev: tuple[float, ...]


class Iterate:
    """An approximate torus on a grid, with its free parameters. A step changes it in place."""

    def __init__(
        self, system: System, newton_settings: NewtonSettings, grid: Grid, eps: float,
        guess: Sequence[tuple[float, Torus]], workspace: Workspace,
    ) -> None:  # fmt: skip
        """Start from a weighted sum of tori; the last one fixes the origin of θ."""
        if system.definition.shearless:  # its twist is a mean of the shear, and is needed to many digits
            newton_settings = replace(newton_settings, single_precision=False)
        self.system, self.newton_settings, self.grid, self.eps = system, newton_settings, grid, eps
        self._parameters = system.definition.parameter_values(eps)
        self._negligible = newton_settings.negligible * newton_settings.tolerance / math.sqrt(grid.points)
        self._reference = reference = guess[-1][1]
        self._spectra = Spectra(grid, guess, workspace.cleared())
        self._free: Array = np.sum([w * system.free_values(torus.parameters) for w, torus in guess], 0)

        self._fields = GridValues(system, newton_settings, self._spectra, reference, workspace)
        # Whether the last step was made between the grid's points, or None before any step.
        self.last_step_between: bool | None = None
        self._kept = (
            Grid.regular(grid.shape, newton_settings.update_filter).kept if newton_settings.update_filter else None
        )
        self._regions: dict[tuple[float, int], Region] = {}

    def linearise(self, between: bool | None = None) -> Linearisation:
        """Step 1: the error and the parameters' effects, read in the frame.

        By default it is made on the grid, or between its points if the last step was on them and the scheme alternates.
        """
        if between is None:
            between = self.newton_settings.alternate and self.last_step_between is False
        means = self._fields.linearise(self.system.parameter_vector(self._all_parameters()), between)
        return Linearisation(
            between,
            residual=math.sqrt(means["error_square"]),
            thickness=math.sqrt(means["thickness_square"]),
            shear_rms=math.sqrt(means["shear_square"]),
            normal_rms=np.sqrt(means["normal_squares"]),
            columns=means["columns"],
            shear=means["shear"],
        )

    def correct(self, linear: Linearisation, hold: bool = False, polish: bool = False, lift: float = 0.0) -> Correction:
        """Steps 2 to 4, from the latest linearisation.

        With `hold`, the unknowns stay as they are and only the shape is corrected. `polish` is for a torus that
        has converged: it lets in every mode that stands above round-off. A shearless circle's free parameter alone
        holds ω, so the mean of w_n is not solved for: it is `lift`.
        """
        newton_settings, fields = self.newton_settings, self._fields
        cut = self._cut(linear, FINEST_COARSENESS if polish else newton_settings.coarseness)
        floor = newton_settings.polish_floor if polish else newton_settings.coarseness

        # 2. The normal row, for the error and for each unknown.
        cuts = [self._noise(rms) for rms in linear.normal_rms]
        cuts[0] = max(cuts[0], _normal_cut(cut, linear))
        self._spectra.solve(fields.normal, fields.divisors, self._region(floor, 1), cuts)

        # 3. The averages of the tangent rows fix the unknowns.
        weights, condition = self._unknowns(linear, fields.coupling(), lift)
        if hold:
            weights[1:] = 0.0
        tangent_rms = fields.combine(weights)

        # 4. The tangent rows, and the update k += M w.
        cuts = [max(cut, self._noise(rms)) for rms in tangent_rms]
        self._spectra.solve(fields.tangent[0], fields.divisors, self._region(floor, 2), cuts)
        size = fields.displace()
        self._spectra.add(fields.delta, fields.shifts[linear.between], self._noise(size), self._negligible, self._kept)
        self.last_step_between = linear.between
        self._free = self._free + weights[1 : 1 + len(self._free)]
        if newton_settings.solvability == "2x2":
            self._spectra.mean[self.system.action] += weights[self.system.d]
        return Correction(float(weights[:-1] @ linear.columns[:, -1]), condition)

    def error_estimate(self, linear: Linearisation) -> ErrorEstimate:
        """From the latest linearisation, before any step. It counts the modes that the cut and the floor leave out."""
        cut, region = _normal_cut(self._cut(linear, FINEST_COARSENESS), linear), self._region(FINEST_COARSENESS, 1)
        norms = self._spectra.twice_divided(self._fields.normal[0], self._fields.divisors, region, cut)
        shear = linear.shear_rms
        # S is the square of a slope, so its relative error is twice that of the slope.
        stretch, above_round_off = 2 * shear * norms.slope, 2 * shear * norms.slope_above_cut
        sobolev = tuple((shear * norms.sobolev).tolist())
        return ErrorEstimate(stretch, above_round_off, shear * norms.solvable_slope, sobolev)

    def edge_residuals(self) -> Array:
        """For each axis, the largest mode of the latest error's tangent parts that lies near that edge of the grid."""
        return self._spectra.edge_amplitudes(self._fields.tangent[0])

    def is_degenerate(self) -> bool:
        """Whether the tangent vectors of the latest linearisation were dependent anywhere."""
        area_squared = self._fields.area_squared
        return area_squared is not None and bool(area_squared.min() < self.newton_settings.min_area**2)

    def torus(self) -> Torus:
        """The iterate as a value, with θ shifted to its conventional origin."""
        offset, divisors = origin_shift(self._spectra, self._reference), self._fields.divisors
        # A flow's residual holds the rate of change of each mode.
        rate = max(1.0, abs(divisors.by_row[:, 0]).max() + abs(divisors.by_column[1]).max())
        modes, coefficients = self._spectra.series(self.grid.shift(offset), _LAST_DIGIT * self._negligible / rate)
        coefficients[:, 0] = coefficients[:, 0].real + self._reference.winding @ offset
        parameters = self._all_parameters()
        return replace(self._reference, eps=self.eps, parameters=parameters, modes=modes, coefficients=coefficients)

    def _unknowns(self, linear: Linearisation, coupling: Array, lift: float) -> tuple[Array, float]:
        """The weights, and the condition number of the system that gives them.

        They are 1 for the error, the increments of the free parameters, the paper's extra unknown if there is one,
        and the mean of w_n. The equations fix those after the first, as far as their number goes. Any that is left
        over is the mean of w_n, which stays at `lift`.
        """
        d = self.system.d
        averages = np.vstack([linear.columns, [*linear.shear, 0.0]]).T
        averages[:d, :-1] += coupling.T
        size = d + 1 if self.newton_settings.solvability == "6x6" else d
        matrix, weights = averages[:size, 1 : size + 1], np.zeros(len(linear.columns) + 1)
        weights[[0, -1]] = 1.0, lift
        if not np.isfinite(averages).all():
            return weights, math.inf
        # Scaled so that the units of the unknowns don't count towards the condition number.
        scale = np.maximum(np.linalg.norm(matrix, axis=0), _LEAST_SCALE)
        solution, _, _, singular = np.linalg.lstsq(matrix / scale, -averages[:size] @ weights)
        weights[1 : size + 1] = solution / scale
        return weights, float(1 / singular[-1]) if singular[-1] else math.inf

    def _cut(self, linear: Linearisation, coarseness: float) -> float:
        level = max(
            self.newton_settings.noise_cut * self.newton_settings.tolerance,
            self.newton_settings.relative_cut * linear.residual,
        )
        return coarseness * level / math.sqrt(self.grid.points)

    def _region(self, floor: float, power: int) -> Region:
        """The modes worth solving for.

        Solving for a mode leaves a residual where its product with the frame is aliased at the grid's edge. The
        frame's spectrum falls from about 1 to the tolerance across the grid, and so does that aliasing. A mode is
        solved for if |divisor|² > (floor × aliasing)^power. The normal row is divided twice, so it needs
        |divisor|² > aliasing, which is power 1. The tangent rows need only |divisor| > aliasing, which is power 2.
        """
        newton_settings = self.newton_settings
        if newton_settings.filter:
            return Grid.regular(self.grid.shape, newton_settings.filter).region()
        if (floor, power) not in self._regions:
            decay = -power * math.log(_ALIASING_AT_CENTRE * newton_settings.tolerance)
            self._regions[floor, power] = self.grid.region((floor * _ALIASING) ** power, decay)
        return self._regions[floor, power]

    def _noise(self, rms: float) -> float:
        return (
            _SINGLE_PRECISION_NOISE * rms / math.sqrt(self.grid.points)
            if self.newton_settings.single_precision
            else 0.0
        )

    def _all_parameters(self) -> dict[str, float]:
        return self._parameters | dict(zip(self.system.definition.free, map(float, self._free), strict=True))


def _normal_cut(cut: float, linear: Linearisation) -> float:
    return cut / max(1.0, linear.thickness / _USUAL_THICKNESS)
