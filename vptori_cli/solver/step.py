"""One quasi-Newton step for an invariant torus, on one grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from vptori_cli.fourier.grid import Array, Grid, Region
from vptori_cli.fourier.spectra import Spectra
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.solver import frame
from vptori_cli.solver.gauge import origin_shift
from vptori_cli.solver.method import FINEST_COARSENESS, Scheme
from vptori_cli.solver.metric import frame_metric
from vptori_cli.systems.system import System

# A single-precision transform is noisy at about 2e-7 of its field's RMS, spread over the modes.
_SINGLE_PRECISION_NOISE = 2e-6

# The spill at the grid's edge, and at its centre relative to the tolerance.
_SPILL = 0.05
_SPILL_AT_CENTRE = 5.0
# The normal row holds the error over |v|. Beyond this RMS of |v|, its noise cut shrinks to match.
_USUAL_THICKNESS = 2.0
# A column of the solvability system that is shorter than this is not rescaled, so that a zero one shows.
_LEAST_SCALE = 1e-6
# Coefficients are rounded at this part of a negligible one, which moves the residual by a thousandth of the tolerance.
_LAST_DIGIT = 0.125

_linearisation = lru_cache(maxsize=8)(frame.linearisation)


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
    """What a step did: its RMS size, the normal average it left unmet, and its system's condition number."""

    size: float
    neglected: float
    condition: float


@dataclass(frozen=True)
class Doubt:
    """The error in a torus that its residual implies: each mode of that, over its divisor squared.

    `stretch` bounds the relative error in S, and `mendable` is the part of it that stands above round-off.
    `slope` is the RMS relative change in Dk that a finer correction on this grid would make.
    `sobolev` bounds the errors in H⁰ to H⁴, relative to the size of Dk.
    """

    stretch: float
    mendable: float
    slope: float
    sobolev: tuple[float, ...]


class Iterate:
    """An approximate torus on a grid, with its free parameters. A step changes it in place."""

    def __init__(
        self, system: System, scheme: Scheme, grid: Grid, eps: float,
        guess: Sequence[tuple[float, Torus]], workspace: Workspace,
    ) -> None:  # fmt: skip
        """Start from a weighted sum of tori; the last one fixes the origin of θ."""
        if system.definition.shearless:  # its twist is a mean of the shear, and is needed to many digits
            scheme = replace(scheme, single_precision=False)
        self.system, self.scheme, self.grid, self.eps = system, scheme, grid, eps
        self._parameters = system.definition.parameter_values(eps)
        self._negligible = scheme.negligible * scheme.tolerance / math.sqrt(grid.points)
        self._reference = reference = guess[-1][1]
        self._spectra = Spectra(grid, guess, workspace.cleared())
        self._free: Array = np.sum([w * system.vector(torus.parameters)[: system.free_count] for w, torus in guess], 0)

        self._metric = {} if (metric := frame_metric(reference)) is None else {"metric": metric}
        n, d = system.n, system.d
        self._count = count = frame.column_count(system, scheme.solvability)
        low = np.float32 if scheme.single_precision else np.float64
        layout: dict[str, tuple[int, ...]] = {"angles": (int(system.is_angle.sum()),), "periodic": (n,), "moved": (n,)}
        self._fields = {name: workspace.take((*size, *grid.shape), float) for name, size in layout.items()}
        layout = {"tangents": (d, n), "normal": (count,), "tangent": (count, d), "shear": (d,)}
        if not (scheme.transport or system.is_flow):
            layout |= {"moved_tangents": (d, n), "area": ()}
        if system.has_density:
            layout["density"] = ()
        self._fields |= {name: workspace.take((*size, *grid.shape), low) for name, size in layout.items()}
        self._delta = np.ndarray((n, *grid.shape), low, self._fields["moved"])  # free by the time it is needed

        windings, periods = reference.winding[system.is_angle], system.periods[system.is_angle]
        for row, period, angle in zip(windings, periods, self._fields["angles"], strict=True):
            grid.fill_angle(np.rint(row / period).astype(np.int64), period, angle)
        self._offsets = [np.zeros(d), grid.theta(np.full(d, 0.5))]
        self._shifts = [grid.shift(offset) for offset in self._offsets]
        self._derivatives = [grid.derivative(axis) for axis in np.eye(d)]
        self._motion = grid.derivative(reference.omega) if system.is_flow else grid.shift(reference.omega)
        self._divisors = self._motion if system.is_flow else self._motion.minus_one()

    def linearise(self, between: bool) -> Linearisation:
        """Step 1: the error and the parameters' effects, read in the frame."""
        system, fields, winding, shift = self.system, self._fields, self._reference.winding, self._shifts[between]
        self._spectra.sample(shift, fields["periodic"])
        self._spectra.sample(self._motion.after(shift), fields["moved"])
        for axis, derivative in enumerate(self._derivatives):
            self._spectra.sample(derivative.after(shift), fields["tangents"][axis])
            if "moved_tangents" in fields:
                self._spectra.sample(derivative.after(shift).after(self._motion), fields["moved_tangents"][axis])
        averages = _linearisation(system, self.scheme.solvability, self.scheme.transport, bool(self._metric))(
            self.grid.points,
            parameters=system.vector(self._all_parameters()),
            winding=winding,
            origin=winding @ self._offsets[between],
            advance=winding @ self._reference.omega,
            **self._metric,
            **fields,
        )
        rms, means = np.sqrt(averages[: 3 + self._count]), averages[3 + self._count :].reshape(-1, system.n)
        residual, thickness, shear = rms[:3].tolist()
        return Linearisation(between, residual, thickness, shear, rms[3:], means[:-1], means[-1, :-1])

    def correct(self, linear: Linearisation, hold: bool = False, polish: bool = False, lift: float = 0.0) -> Correction:
        """Steps 2 to 4, from the latest linearisation.

        With `hold`, the unknowns stay as they are and only the shape is corrected. `polish` is for a torus that
        has converged: it lets in every mode that stands above round-off. A shearless circle's free parameter alone
        holds ω, so the mean of w_n is not solved for: it is `lift`.
        """
        scheme, d, points, count = self.scheme, self.system.d, self.grid.points, self._count
        normal, tangent, shear = (self._fields[name] for name in ("normal", "tangent", "shear"))
        cut = self._cut(linear, FINEST_COARSENESS if polish else scheme.coarseness)
        fineness = scheme.polish_floor if polish else scheme.coarseness

        # 2. The normal row, for the error and for each unknown.
        region, normal_cut = self._region(fineness, 1), cut / max(1.0, linear.thickness / _USUAL_THICKNESS)
        for column, (field, rms) in enumerate(zip(normal, linear.normal_rms, strict=True)):
            self._spectra.solve(field, self._divisors, region, max(0.0 if column else normal_cut, self._noise(rms)))

        # 3. The averages of the tangent rows fix the unknowns.
        coupling = frame.coupling(d, count)(points, normal=normal, shear=shear).reshape(count, d)
        weights, condition = self._unknowns(linear, coupling, lift)
        weights[1:] *= not hold
        squares = frame.combination(d, count)(points, weights=weights, normal=normal, tangent=tangent, shear=shear)

        # 4. The tangent rows, and the update k += M w.
        region = self._region(fineness, 2)
        for field, square in zip(tangent[0], squares, strict=True):
            self._spectra.solve(field, self._divisors, region, max(cut, self._noise(math.sqrt(square))))
        fields = {
            name: self._fields[name] for name in ("tangents", "normal", "tangent", "density") if name in self._fields
        }
        displace = frame.displacement(d, self.system.has_density, bool(self._metric))
        size = math.sqrt(
            displace(points, winding=self._reference.winding, delta=self._delta, **self._metric, **fields)[0]
        )
        self._spectra.add(self._delta, self._shifts[linear.between], self._noise(size), self._negligible)
        self._free = self._free + weights[1 : 1 + len(self._free)]
        if scheme.solvability == "2x2":
            self._spectra.mean[self.system.action] += weights[d]
        return Correction(size, float(weights[:-1] @ linear.columns[:, -1]), condition)

    def doubt(self, linear: Linearisation) -> Doubt:
        """From the latest linearisation. It counts the nearly resonant modes that the cut and the floor leave out."""
        cut = self._cut(linear, FINEST_COARSENESS) / max(1.0, linear.thickness / _USUAL_THICKNESS)
        region = self._region(FINEST_COARSENESS, 1)
        norms = linear.shear_rms * self._spectra.twice_divided(self._fields["normal"][0], self._divisors, region, cut)
        every, above, visible, *sobolev = norms.tolist()
        return Doubt(2 * every, 2 * above, visible, tuple(sobolev))  # S is the square of a slope

    def edge_residuals(self) -> Array:
        """For each axis, the largest mode of the latest error that lies near that edge of the grid."""
        return np.asarray(np.max([self._spectra.edge_amplitudes(field) for field in self._fields["tangent"][0]], 0))

    def is_degenerate(self) -> bool:
        """Whether the tangent vectors of the latest linearisation were dependent anywhere."""
        return "area" in self._fields and bool(self._fields["area"].min() < self.scheme.min_area**2)

    def torus(self) -> Torus:
        """The iterate as a value, with θ shifted to its conventional origin."""
        offset = origin_shift(self._spectra, self._reference)
        # A flow's residual holds the rate of change of each mode.
        rate = max(1.0, abs(self._divisors.by_row[:, 0]).max() + abs(self._divisors.by_column[1]).max())
        modes, coefficients = self._spectra.series(self.grid.shift(offset), _LAST_DIGIT * self._negligible / rate)
        coefficients[:, 0] = coefficients[:, 0].real + self._reference.winding @ offset
        parameters = self._all_parameters()
        return replace(self._reference, eps=self.eps, parameters=parameters, modes=modes, coefficients=coefficients)

    def _unknowns(self, linear: Linearisation, coupling: Array, lift: float) -> tuple[Array, float]:
        """The weight of each column and then the mean of w_n, with the condition number of their system."""
        d = self.system.d
        averages = np.vstack([linear.columns, [*linear.shear, 0.0]]).T
        averages[:d, :-1] += coupling.T
        size = d + 1 if self.scheme.solvability == "6x6" else d
        matrix, weights = averages[:size, 1 : size + 1], np.zeros(self._count + 1)
        weights[[0, -1]] = 1.0, lift
        if not np.isfinite(averages).all():
            return weights, math.inf
        # Scaled so that the units of the unknowns don't count towards the condition number.
        scale = np.maximum(np.linalg.norm(matrix, axis=0), _LEAST_SCALE)
        solution, _, _, singular = np.linalg.lstsq(matrix / scale, -averages[:size] @ weights)
        weights[1 : size + 1] = solution / scale
        return weights, float(1 / singular[-1]) if singular[-1] else math.inf

    def _cut(self, linear: Linearisation, coarseness: float) -> float:
        level = max(self.scheme.noise_cut * self.scheme.tolerance, self.scheme.relative_cut * linear.residual)
        return coarseness * level / math.sqrt(self.grid.points)

    def _region(self, fineness: float, power: int) -> Region:
        """The modes worth solving for.

        Solving for a mode leaves a residual where its product with the frame spills over the grid's
        edge, and the frame's spectrum falls from about 1 to the tolerance across the grid. The normal
        row is divided twice, so it gains only where |divisor|² exceeds that spill (power 1); the
        tangent rows are divided once (power 2).
        """
        scheme = self.scheme
        if scheme.filter:
            return Grid.regular(self.grid.shape, scheme.filter).region()
        return self.grid.region((fineness * _SPILL) ** power, -power * math.log(_SPILL_AT_CENTRE * scheme.tolerance))

    def _noise(self, rms: float) -> float:
        return _SINGLE_PRECISION_NOISE * rms / math.sqrt(self.grid.points) if self.scheme.single_precision else 0.0

    def _all_parameters(self) -> dict[str, float]:
        return self._parameters | dict(zip(self.system.definition.free, map(float, self._free), strict=True))
