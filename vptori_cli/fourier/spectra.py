"""Moving between a Torus's list of modes, half spectra on a grid, and values at the grid's points."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.fourier import loops, transforms
from vptori_cli.fourier.grid import Grid, Multiplier, Region
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Field, Workspace
from vptori_cli.native.kernel import Kernel


class Spectra:
    """The half spectra of the periodic part of an embedding on one grid, changed in place."""

    def __init__(self, grid: Grid, terms: Iterable[tuple[float, Torus]], workspace: Workspace) -> None:
        """The weighted sum of tori. Modes outside the retained region are dropped."""
        terms = list(terms)
        self.grid, (self.n, self.d) = grid, terms[0][1].winding.shape
        self.values = workspace.take((self.n, *grid.spectral_shape), complex)
        double = workspace.take(grid.spectral_shape, complex)
        self._scratches = {8: double, 4: np.ndarray(double.shape, np.complex64, double)}
        self.values.fill(0)
        layout = (self.values[0].size, grid.matrix, np.array(grid.spectral_shape), np.array(grid.limits))
        for weight, torus in terms:
            count = len(torus.modes)
            series = (torus.modes, torus.coefficients, float(weight))
            loops.scatter.parallel(count, count, self.d, self.n, *layout, *series, self.values)

    @property
    def mean(self) -> Field:
        """A view of the zero modes."""
        return self.values.reshape(self.n, -1)[:, 0]

    def sample(self, multiplier: Multiplier, out: Field) -> None:
        """Write each variable's series, times a multiplier, to out[variable] in that array's precision."""
        spectrum = self._scratch(out)
        for values, field in zip(self.values, out, strict=True):
            self._each_row(loops.multiply, multiplier, self.grid.kept, values, spectrum)
            transforms.inverse(spectrum, field)

    def solve(self, field: Field, divisors: Multiplier, region: Region, cut: float) -> None:
        """Replace a field by the solution, with mean 0, of its cohomological equation.

        Modes with an amplitude below `cut` count as noise, and are dropped before the division.
        """
        spectrum = self._scratch(field)
        transforms.forward(field, spectrum)
        self._each_row(loops.cut_and_divide, divisors, *region, spectrum, 1 / field.size, float(cut))
        transforms.inverse(spectrum, field)

    def add(self, fields: Field, shift: Multiplier, cut: float, negligible: float) -> None:
        """Add fields that were sampled with `shift`, less modes below `cut`; drop `negligible` results."""
        spectrum = self._scratch(fields)
        for values, field in zip(self.values, fields, strict=True):
            transforms.forward(field, spectrum)
            levels = (1 / field.size, float(cut), float(negligible))
            self._each_row(loops.accumulate, shift, self.grid.kept, spectrum, values, *levels)
        # The first column holds each pair ±m twice. Rounding must not part them, since `series` reads only one.
        first, axes = self.values[..., 0], tuple(range(1, self.d))
        mirrored = np.roll(np.flip(first, axes), 1, axes) if axes else first
        first[...] = (first + mirrored.conj()) / 2

    def twice_divided(self, field: Field, divisors: Multiplier, region: Region, cut: float) -> Field:
        """Norms of the w that solves a field's cohomological equation twice over.

        They are a bound on sup |∇w|; the same from the field's modes above `cut` alone; the RMS of ∇w from those
        of them that are also in `region`; and the Sobolev norms H⁰ to H⁴.
        """
        spectrum, grid = self._scratch(field), self.grid
        transforms.forward(field, spectrum)
        first, step = math.tau * grid.row_modes @ grid.inverse[:-1], math.tau * grid.inverse[-1]
        lengths = np.column_stack([(first * first).sum(1), 2 * first @ step, np.full(len(first), step @ step)])
        sums = np.zeros((len(first), 8))
        self._each_row(loops.sum_twice_divided, divisors, *region, lengths, spectrum, float(cut * field.size), sums)
        total = sums.sum(0)
        return np.asarray(np.concatenate([total[:2], np.sqrt(total[2:])]) / field.size)

    def edge_amplitudes(self, field: Field) -> list[float]:
        """For each axis, the largest of a field's modes in the outer tenth of that axis."""
        spectrum = self._scratch(field)
        transforms.forward(field, spectrum)
        bands = [slice(int(0.45 * size), size - int(0.45 * size) + 1) for size in field.shape]
        return [
            float(abs(spectrum[(slice(None),) * axis + (band,)]).max()) / field.size for axis, band in enumerate(bands)
        ]

    def series(self, shift: Multiplier) -> tuple[NDArray[np.int32], NDArray[np.complex128]]:
        """The nonzero modes and their coefficients after a shift, as a Torus holds them."""
        grid, rows = self.grid, len(self.grid.kept)
        leading = grid.row_modes @ (2 * max(grid.shape)) ** np.arange(self.d - 1)
        layout = (grid.kept, self.d, self.n, grid.row_modes @ grid.inverse[:-1], grid.inverse[-1], leading)

        # Writing into room for every mode and then copying out costs less than counting first.
        room = int(grid.kept.sum())
        modes, coefficients = np.empty((room, self.d), np.int32), np.empty((self.n, room), complex)
        count = np.zeros(1, np.int64)
        loops.gather(
            rows, rows, shift.by_column.shape[1], *shift, *layout, self.values, room, count, modes, coefficients
        )
        return modes[: count[0]].copy(), coefficients[:, : count[0]].copy()

    def _scratch(self, like: Field) -> Field:
        return self._scratches[like.itemsize]

    def _each_row(self, kernel: Kernel, multiplier: Multiplier, *arguments: Any) -> None:
        rows, columns = multiplier.by_row.shape[1], multiplier.by_column.shape[1]
        kernel.parallel(rows, rows, columns, *multiplier, *arguments, points_each=columns)
