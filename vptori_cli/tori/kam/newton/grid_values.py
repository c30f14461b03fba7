"""The arrays on a grid with which one Newton step works, and the compiled loops of `frame` that are bound to them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.jit.program import Averages
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.spectra import Spectra
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Field, Workspace
from vptori_cli.tori.kam.newton import frame
from vptori_cli.tori.kam.newton.metric import frame_metric
from vptori_cli.tori.kam.newton.settings import NewtonSettings


class GridValues:
    """The values of a torus and of its invariance error at the points of a grid, or of the staggered grid.

    The stages of a step overwrite the arrays in place, because the largest grids fill much of the memory.

    Parameters
    ----------
    system
        The system in scaled variables.
    settings
        The settings of the step, which determine the precision and the number of columns.
    spectra
        The Fourier series of the torus. Each linearisation samples its current state.
    reference
        A nearby torus, which provides ω and the winding matrix.
    workspace
        The memory for the arrays.

    Attributes
    ----------
    normal
        The normal component of each column, with shape (columns, *grid). The step replaces it by the solutions of the
        normal equation, and then replaces `normal[0]` by w_n.
    tangent
        The tangential components of each column, with shape (columns, d, *grid). The step replaces `tangent[0]` by the
        right-hand side of the tangential equations, and then by w_t.
    shear
        The shear s, with shape (d, *grid).
    delta
        The correction M w, with shape (n, *grid).
    area_squared
        1/|v|², with the shape of the grid. It is None for a flow, and for a transported frame.
    divisors
        The divisor δ_j of each mode.
    shifts
        The shift of θ to the first point of the grid (key False) or of the staggered grid (key True).
    """

    def __init__(
        self, system: System, settings: NewtonSettings, spectra: Spectra, reference: Torus, workspace: Workspace
    ) -> None:
        self._spectra = spectra
        self._workspace = workspace
        self._precision = np.float32 if settings.single_precision else np.float64
        self._columns = frame.column_count(system, settings.solvability)
        self._allocate_fields(system, settings)
        self._fill_angles(system, reference.winding)
        self._prepare_multipliers(system, reference)
        self._bind_loops(system, settings, reference)

    def linearise(self, parameters: Array, staggered: bool) -> Averages:
        """Sample the torus, and fill `normal`, `tangent` and `shear`.

        Parameters
        ----------
        parameters
            The vector of all the system's parameters.
        staggered
            Whether to use the grid that is shifted by half a cell.

        Returns
        -------
        Averages
            The averages of the loop `frame.linearisation`.
        """
        if staggered not in self._samplers:
            self._samplers[staggered] = self._bound_samplers(staggered)
        for sample in self._samplers[staggered]:
            sample()
        self._parameters[:] = parameters
        self._origin[:] = self._origins[staggered]
        return self._linearise()

    def shear_coupling(self) -> Array:
        """Return the mean of the shear times each row of `normal`, with shape (columns, d)."""
        return self._couple()["coupling"]

    def combine(self, weights: Array) -> Array:
        """Form w_n and the right-hand side of the tangential equations, in column 0.

        Parameters
        ----------
        weights
            The weight of each column, followed by the mean of w_n. The shape is (columns + 1,).

        Returns
        -------
        Array
            The RMS of each tangential right-hand side, with shape (d,).
        """
        self._weights[:] = weights
        return np.sqrt(self._combine()["tangent_squares"])

    def displace(self) -> float:
        """Write the correction M w to `delta`, and return its RMS. Column 0 must hold w."""
        return float(np.sqrt(self._displace()["delta_square"]))

    def _take(self, *shape: int, dtype: type | None = None) -> Field:
        """Return an array with this shape at each grid point, by default in the precision of the correction."""
        return self._workspace.take((*shape, *self._spectra.grid.shape), dtype or self._precision)

    def _allocate_fields(self, system: System, settings: NewtonSettings) -> None:
        """Lay out the samples of the torus and the results of the linearisation."""
        n = system.n
        d = system.d
        columns = self._columns
        result_count = columns + columns * d + d
        # The error is a small difference of the angles and the samples, so both are always in double precision.
        self._angles = self._take(int(system.is_angle.sum()), dtype=float)
        if settings.single_precision:
            samples = self._take(2 * n, dtype=float)
            results = self._take(result_count)
        else:
            # A loop reads all the inputs of a point before it writes, so the results may overwrite the samples.
            samples = self._take(max(2 * n, result_count))
            results = samples
        self._periodic, self._moved, _ = np.split(samples, [n, 2 * n])
        self.normal, tangent, self.shear, _ = np.split(results, [columns, columns + columns * d, result_count])
        self.tangent = tangent.reshape(columns, d, *self._spectra.grid.shape)
        self._tangents = self._take(d, n)
        # The correction may overwrite a tangent vector, because the next linearisation samples that vector again.
        self.delta = self._tangents[0]
        samples_next_frame = not (settings.transport_frame or system.is_flow)
        self._moved_tangents = self._take(d, n) if samples_next_frame else None
        self.area_squared = self._take() if samples_next_frame else None

    def _fill_angles(self, system: System, winding: Array) -> None:
        """Write the linear part Lθ of each angle at every grid point."""
        rows = zip(winding[system.is_angle], system.periods[system.is_angle], self._angles, strict=True)
        for winding_row, period, angle in rows:
            self._spectra.grid.fill_angle(np.rint(winding_row / period).astype(np.int64), period, angle)

    def _prepare_multipliers(self, system: System, reference: Torus) -> None:
        """Tabulate the shifts, the derivatives and the divisors of the grid's modes."""
        grid = self._spectra.grid
        self._motion = grid.derivative(reference.omega) if system.is_flow else grid.shift(reference.omega)
        self.divisors = self._motion if system.is_flow else self._motion.minus_one()
        self._derivatives = [grid.derivative(axis) for axis in np.eye(system.d)]
        first_theta = {False: np.zeros(system.d), True: grid.theta(np.full(system.d, 0.5))}
        self.shifts = {staggered: grid.shift(theta) for staggered, theta in first_theta.items()}
        self._origins = {staggered: reference.winding @ theta for staggered, theta in first_theta.items()}
        self._samplers: dict[bool, list[Callable[[], None]]] = {}

    def _bind_loops(self, system: System, settings: NewtonSettings, reference: Torus) -> None:
        """Bind the four compiled loops to the arrays. Their constants are later changed in place."""
        n = system.n
        d = system.d
        columns = self._columns
        points = self._spectra.grid.points
        self._parameters = np.empty(len(reference.parameters))
        self._origin = np.empty(n)
        self._weights = np.empty(columns + 1)

        # These arguments are common to the linearisation and the displacement.
        shared = {
            "winding": reference.winding,
            "tangents": self._tangents,
            "normal": self.normal,
            "tangent": self.tangent,
        }
        metric = frame_metric(system, reference)
        has_metric = metric is not None
        if metric is not None:
            shared["metric"] = metric
        if system.has_density:
            shared["density"] = self._take()
        if system.level_count:
            shared["transverse"] = self._take(n, system.level_count)
            shared["onto_level"] = self._take(columns, system.level_count)
        next_frame = {}
        if self._moved_tangents is not None and self.area_squared is not None:
            next_frame = {"moved_tangents": self._moved_tangents, "area_squared": self.area_squared}

        self._linearise = frame.linearisation(system, settings.solvability, settings.transport_frame, has_metric).bind(
            points,
            parameters=self._parameters,
            origin=self._origin,
            advance=reference.winding @ reference.omega,
            angles=self._angles,
            periodic=self._periodic,
            moved=self._moved,
            shear=self.shear,
            **shared,
            **next_frame,
        )
        self._couple = frame.coupling(d, columns).bind(points, normal=self.normal, shear=self.shear)
        self._combine = frame.combination(d, columns).bind(
            points, weights=self._weights, normal=self.normal, tangent=self.tangent, shear=self.shear
        )
        self._displace = frame.displacement(n, d, columns, system.has_density, has_metric).bind(
            points, weights=self._weights, delta=self.delta, **shared
        )

    def _bound_samplers(self, staggered: bool) -> list[Callable[[], None]]:
        """Return the functions that sample k̃, its motion along ω, and its derivatives."""
        shift = self.shifts[staggered]
        wanted = [(shift, self._periodic), (self._motion.after(shift), self._moved)]
        for axis, derivative in enumerate(self._derivatives):
            wanted.append((derivative.after(shift), self._tangents[axis]))
            if self._moved_tangents is not None:
                wanted.append((derivative.after(shift).after(self._motion), self._moved_tangents[axis]))
        return [self._spectra.sampler(multiplier, out) for multiplier, out in wanted]
