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
from vptori_cli.native.loop import Loop


class Spectra:
    """The half spectra of the periodic part of an embedding on one grid, changed in place."""

    def __init__(self, grid: Grid, terms: Iterable[tuple[float, Torus]], workspace: Workspace) -> None:
        """The weighted sum of tori. Modes outside the retained region are dropped."""
        terms = list(terms)
        self.grid, (self.n, self.d) = grid, terms[0][1].winding.shape
        # One more entry takes the modes that are dropped.
        flat = workspace.take((self.n * math.prod(grid.spectral_shape) + 1,), complex)
        self.values = flat[:-1].reshape(self.n, *grid.spectral_shape)
        double = workspace.take(grid.spectral_shape, complex)
        self._scratches = {8: double, 4: np.ndarray(double.shape, np.complex64, double)}
        flat.fill(0)
        layout = {"basis": grid.matrix.astype(float), "axes": np.array([grid.spectral_shape, grid.limits], float)}
        for weight, torus in terms:
            series: dict[str, Field] = {
                "modes": torus.modes,
                "coefficients": torus.coefficients,
                "weight": np.array([weight], float),
            }
            loops.scatter(self.n, self.d)(len(torus.modes), **layout, **series, spectra=flat)
        self._pair_first_column(1.0)

    @property
    def mean(self) -> Field:
        """A view of the zero modes."""
        return self.values.reshape(self.n, -1)[:, 0]

    def sample(self, multiplier: Multiplier, out: Field) -> None:
        """Write each variable's series, times a multiplier, to out[variable] in that array's precision."""
        spectrum = self._scratch(out)
        for values, field in zip(self.values, out, strict=True):
            self._each_row(loops.multiply, multiplier, values, kept=self.grid.kept, out=spectrum)
            transforms.inverse(spectrum, field)

    def solve(self, field: Field, divisors: Multiplier, region: Region, cut: float) -> None:
        """Replace a field by the solution, with mean 0, of its cohomological equation.

        Modes with an amplitude below `cut` count as noise, and are dropped before the division.
        """
        spectrum = self._scratch(field)
        transforms.forward(field, spectrum)
        self._each_row(
            loops.cut_and_divide, divisors, spectrum, **region._asdict(), levels=np.array([1 / field.size, cut])
        )
        transforms.inverse(spectrum, field)

    def add(self, fields: Field, shift: Multiplier, cut: float, negligible: float) -> None:
        """Add fields that were sampled with `shift`, less modes below `cut`; drop `negligible` results."""
        spectrum = self._scratch(fields)
        for values, field in zip(self.values, fields, strict=True):
            transforms.forward(field, spectrum)
            levels = np.array([1 / field.size, cut, negligible])
            self._each_row(loops.accumulate, shift, spectrum, kept=self.grid.kept, total=values, levels=levels)
        self._pair_first_column(0.5)

    def twice_divided(self, field: Field, divisors: Multiplier, region: Region, cut: float) -> Field:
        """Norms of the w that solves a field's cohomological equation twice over.

        They are a bound on sup |∇w|; the same from the field's modes above `cut` alone; the RMS of ∇w from those
        of them that are also in `region`; and the Sobolev norms H⁰ to H⁴.
        """
        spectrum, grid = self._scratch(field), self.grid
        transforms.forward(field, spectrum)
        first, step = math.tau * grid.row_modes @ grid.inverse[:-1], math.tau * grid.inverse[-1]
        lengths = np.column_stack([(first * first).sum(1), 2 * first @ step, np.full(len(first), step @ step)])
        more = {"lengths": lengths, "levels": np.array([cut * field.size])}
        total = spectrum.size * self._each_row(loops.twice_divided, divisors, spectrum, **region._asdict(), **more)
        return np.asarray(np.concatenate([total[:2], np.sqrt(total[2:])]) / field.size)

    def edge_amplitudes(self, field: Field) -> list[float]:
        """For each axis, the largest of a field's modes in the outer tenth of that axis."""
        spectrum = self._scratch(field)
        transforms.forward(field, spectrum)
        bands = [slice(int(0.45 * size), size - int(0.45 * size) + 1) for size in field.shape]
        return [
            float(abs(spectrum[(slice(None),) * axis + (band,)]).max()) / field.size for axis, band in enumerate(bands)
        ]

    def series(self, shift: Multiplier, noise: float = 0.0) -> tuple[NDArray[np.int32], NDArray[np.complex128]]:
        """The nonzero modes and their coefficients after a shift, as a Torus holds them.

        Binary digits below `noise` become 0, so that a file can compress them.
        """
        grid, values = self.grid, self.values.reshape(self.n, -1)
        present = np.logical_or.reduce(values.view(np.float64) != 0).view(np.uint16).reshape(len(grid.kept), -1) != 0
        # Of each pair in the first column, one is listed.
        present[:, 0] &= grid.row_modes @ (2 * max(grid.shape)) ** np.arange(self.d - 1) > 0
        present[0, 0] = True
        places, counts = np.flatnonzero(present), np.count_nonzero(present, 1)
        columns = places - np.repeat(np.arange(0, present.size, present.shape[1]), counts)
        phases = np.repeat(2 * shift.by_row[:, 0], counts) * shift.by_column[0].take(columns)
        phases[0] /= 2
        coefficients = values.take(places, 1)
        coefficients *= phases
        if noise:
            parts, unit = coefficients.view(np.float64), 2.0 ** math.floor(math.log2(noise))
            np.multiply(np.rint(np.divide(parts, unit, parts), parts), unit, parts)
        modes = np.repeat((grid.row_modes @ grid.inverse[:-1]).astype(np.int32), counts, 0)
        for axis, step in enumerate(grid.inverse[-1]):
            modes[:, axis] += step * columns
        return modes, coefficients

    def _pair_first_column(self, weight: float) -> None:
        """The first column holds each pair ±m twice. Add each to the other, so that rounding can't part them."""
        first = self.values.reshape(self.n, len(self.grid.kept), -1)[..., 0]
        first[...] = weight * (first + first[:, self.grid.mirror_rows].conj())

    def _scratch(self, like: Field) -> Field:
        return self._scratches[like.itemsize]

    def _each_row(self, loop: Loop, multiplier: Multiplier, spectrum: Field, **more: Any) -> Field:
        by_row, by_column = multiplier
        return loop(by_column.shape[1], len(by_row), by_row=by_row, by_column=by_column, spectrum=spectrum, **more)
