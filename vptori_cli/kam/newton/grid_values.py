"""The values at a grid's points that one Newton step works on, with the compiled loops bound to them once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.fourier.spectra import Spectra
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Field, Workspace
from vptori_cli.jit.program import Averages
from vptori_cli.kam.newton import frame
from vptori_cli.kam.newton.metric import frame_metric
from vptori_cli.kam.newton.settings import NewtonSettings
from vptori_cli.systems.system import System


class GridValues:
    """The series in `spectra` and its error, on the grid or on the grid moved by half a cell ("between").

    `normal` (columns), `tangent` (columns, d) and `shear` (d) are read in the frame; see frame.py. A step overwrites
    them: `normal` with the solutions of the normal row, and `tangent[0]` with the right-hand sides of the tangent rows
    and then their solutions. `reference` is a torus nearby, which gives ω and the winding.
    """

    def __init__(
        self, system: System, newton_settings: NewtonSettings, spectra: Spectra, reference: Torus, workspace: Workspace
    ) -> None:
        grid, n, d, winding = spectra.grid, system.n, system.d, reference.winding
        columns = frame.column_count(system, newton_settings.solvability)
        precision = np.float32 if newton_settings.single_precision else np.float64

        def take(*shape: int, dtype: type = precision) -> Field:
            return workspace.take((*shape, *grid.shape), dtype)

        # The error is a small difference of the angles and the samples, so those are always in double precision.
        angles, results_count = take(int(system.is_angle.sum()), dtype=float), columns + columns * d + d
        # A loop reads all of a point before it writes any, so results of the same precision overwrite its inputs.
        if newton_settings.single_precision:
            samples, results = take(2 * n, dtype=float), take(results_count)
        else:
            samples = results = take(max(2 * n, results_count))
        self._periodic, self._moved, _ = np.split(samples, [n, 2 * n])
        self.normal, tangent, self.shear, _ = np.split(results, [columns, columns + columns * d, results_count])
        self.tangent, self._tangents = tangent.reshape(columns, d, *grid.shape), take(d, n)
        self.delta = self._tangents[0]  # the next linearisation samples them afresh
        self._moved_tangents = self.area_squared = None
        exact_frame: dict[str, Field] = {}
        if not (newton_settings.transport or system.is_flow):
            self._moved_tangents, self.area_squared = take(d, n), take()
            exact_frame = {"moved_tangents": self._moved_tangents, "area_squared": self.area_squared}
        for row, period, angle in zip(winding[system.is_angle], system.periods[system.is_angle], angles, strict=True):
            grid.fill_angle(np.rint(row / period).astype(np.int64), period, angle)

        self._spectra = spectra
        self._motion = grid.derivative(reference.omega) if system.is_flow else grid.shift(reference.omega)
        self.divisors = self._motion if system.is_flow else self._motion.minus_one()
        self._derivatives = [grid.derivative(axis) for axis in np.eye(d)]
        offsets = {False: np.zeros(d), True: grid.theta(np.full(d, 0.5))}  # θ at the first point
        self.shifts = {between: grid.shift(offset) for between, offset in offsets.items()}
        self._origins = {between: winding @ offset for between, offset in offsets.items()}
        self._samplers: dict[bool, list[Callable[[], None]]] = {}

        # What both the frame and the displacement take.
        shared = {"winding": winding, "tangents": self._tangents, "normal": self.normal, "tangent": self.tangent}
        if (metric := frame_metric(system, reference)) is not None:
            shared["metric"] = metric
        if system.has_density:
            shared["density"] = take()
        if system.level_count:
            shared |= {"across": take(n, system.level_count), "onto_level": take(columns, system.level_count)}
        self._parameters, self._origin = np.empty(len(reference.parameters)), np.empty(n)
        self._weights = np.empty(columns + 1)
        self._linearise = frame.linearisation(system, newton_settings.solvability, newton_settings.transport, "metric" in shared).bind(
            grid.points, parameters=self._parameters, origin=self._origin, advance=winding @ reference.omega,
            angles=angles, periodic=self._periodic, moved=self._moved, shear=self.shear, **shared, **exact_frame,
        )  # fmt: skip
        self._couple = frame.coupling(d, columns).bind(grid.points, normal=self.normal, shear=self.shear)
        self._combine = frame.combination(d, columns).bind(
            grid.points, weights=self._weights, normal=self.normal, tangent=self.tangent, shear=self.shear
        )
        self._displace = frame.displacement(n, d, columns, system.has_density, "metric" in shared).bind(
            grid.points, weights=self._weights, delta=self.delta, **shared
        )

    def linearise(self, parameters: Array, between: bool) -> Averages:
        """Sample the series, and read its error, the unknowns' effects and the shear in the frame."""
        if between not in self._samplers:
            self._samplers[between] = self._bound_samplers(between)
        for sample in self._samplers[between]:
            sample()
        self._parameters[:] = parameters
        self._origin[:] = self._origins[between]
        return self._linearise()

    def coupling(self) -> Array:
        """The mean of the shear times each column's normal part, as (columns, d)."""
        return self._couple()["coupling"]

    def combine(self, weights: Array) -> Array:
        """Sum the columns into the first, and return the RMS of its tangent parts. The last weight is added to w_n."""
        self._weights[:] = weights
        return np.sqrt(self._combine()["tangent_squares"])

    def displace(self) -> float:
        """After `combine`, take the first column out of the frame, into `delta`, and return its RMS."""
        return float(np.sqrt(self._displace()["delta_square"]))

    def _bound_samplers(self, between: bool) -> list[Callable[[], None]]:
        shift = self.shifts[between]
        wanted = [(shift, self._periodic), (self._motion.after(shift), self._moved)]
        for axis, derivative in enumerate(self._derivatives):
            wanted.append((derivative.after(shift), self._tangents[axis]))
            if self._moved_tangents is not None:
                wanted.append((derivative.after(shift).after(self._motion), self._moved_tangents[axis]))
        return [self._spectra.sampler(multiplier, out) for multiplier, out in wanted]
