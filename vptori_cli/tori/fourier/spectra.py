"""Conversions between a torus's list of modes, half spectra on a grid, and values at the points of that grid.

This module also solves the cohomological equation 𝓛w = g, whose solution is ŵ_j = ĝ_j/δ_j for the divisors δ_j. The
module `grid` explains the rows and columns of a half spectrum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vptori_cli.jit.loop import BoundLoop, Loop
from vptori_cli.tori.fourier import loops, transforms
from vptori_cli.tori.fourier.grid import Grid, Multiplier, Region
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Field, Workspace

# On a grid with fewer points, a stack of fields goes through each loop and transform in one call. On a larger grid the
# fields go one at a time, so that each field stays in the processor's cache between its loop and its transform.
_STACKED_BELOW = 20_000


@dataclass(frozen=True)
class Norms:
    """The norms of the function w with ŵ_j = ĝ_j/δ_j², which solves a cohomological equation twice."""

    #: The bound Σ 2π|j| |ŵ_j| on sup |∇w|.
    gradient_bound: float
    #: The same sum over the modes for which |ĝ_j| exceeds the spectral threshold.
    gradient_bound_above_threshold: float
    #: The RMS of ∇w, from the modes that exceed the threshold and also pass the small-divisor cutoff.
    solvable_gradient_rms: float
    #: The Sobolev seminorms H⁰ to H⁴.
    sobolev: Field


class Spectra:
    """The half spectra of the periodic part of an embedding on one grid. They are changed in place.

    Parameters
    ----------
    grid
        The grid. Modes that it does not retain are dropped.
    terms
        Pairs of a weight and a torus. The spectra start as their weighted sum.
    workspace
        The memory for the spectra.

    Attributes
    ----------
    values
        The Fourier coefficients, with shape (n, *grid.spectral_shape).
    """

    def __init__(self, grid: Grid, terms: Iterable[tuple[float, Torus]], workspace: Workspace) -> None:
        terms = list(terms)
        self.grid = grid
        self.n, self.d = terms[0][1].winding.shape
        # One extra entry at the end receives the modes that are dropped.
        flat = workspace.take((self.n * math.prod(grid.spectral_shape) + 1,), complex)
        self.values = flat[:-1].reshape(self.n, *grid.spectral_shape)
        self._stack_height = self.n if grid.points < _STACKED_BELOW else 1
        self._double_scratch = workspace.take((self._stack_height, *grid.spectral_shape), complex)
        self._single_scratch = np.ndarray(self._double_scratch.shape, np.complex64, self._double_scratch)
        flat.fill(0)
        layout = {"basis": grid.matrix.astype(float), "axes": np.array([grid.spectral_shape, grid.limits], float)}
        for weight, torus in terms:
            series: dict[str, Field] = {"modes": torus.modes, "coefficients": torus.coefficients, **layout}
            loops.scatter(self.n, self.d)(len(torus.modes), **series, weight=np.array([weight], float), spectra=flat)
        self._pair_first_column(1.0)

    @property
    def mean(self) -> Field:
        """A view of the zero modes."""
        return self.values.reshape(self.n, -1)[:, 0]

    def sampler(self, multiplier: Multiplier, out: Field) -> Callable[[], None]:
        """Prepare the evaluation of the series on the grid, after a multiplier has been applied.

        Parameters
        ----------
        multiplier
            A shift or a derivative.
        out
            The array that receives the values, with shape (n, *grid.shape).

        Returns
        -------
        callable
            A function of no arguments. Each call writes the values of the current spectra to `out`.
        """
        passes = []
        for part, scratch in self._stacks(out):
            multiply = self._bind(loops.multiply, multiplier, self.grid.kept, self.values[part], out=scratch)
            passes.append((multiply, scratch, out[part]))

        def sample() -> None:
            for multiply, scratch, fields in passes:
                multiply()
                transforms.inverse(scratch, fields)

        return sample

    def solve(self, fields: Field, divisors: Multiplier, region: Region, thresholds: Sequence[float]) -> None:
        """Replace each field g by the solution w of 𝓛w = g − ⟨g⟩ that has mean zero.

        Parameters
        ----------
        fields
            The right-hand sides on the grid, with shape (count, *grid.shape).
        divisors
            The divisors δ_j.
        region
            The modes that are solved for. All other modes of w are zero.
        thresholds
            The spectral threshold of each field. A mode of g that does not exceed it is dropped before the division.
        """
        for part, scratch in self._stacks(fields):
            levels = np.array([(1 / self.grid.points, threshold) for threshold in thresholds[part]]).repeat(
                len(region.kept), 0
            )
            floors = {"row_floor": _repeated(region.row_floor, len(scratch)), "column_floor": region.column_floor}
            transforms.forward(fields[part], scratch)
            self._bind(loops.cut_and_divide, divisors, region.kept, scratch, levels=levels, **floors)()
            transforms.inverse(scratch, fields[part])

    def add(
        self, fields: Field, shift: Multiplier, threshold: float, negligible: float, kept: Field | None = None
    ) -> None:
        """Add a correction to the spectra.

        Parameters
        ----------
        fields
            The correction on the grid, with shape (n, *grid.shape).
        shift
            The shift of the points at which the correction was sampled.
        threshold
            Modes of the correction below this amplitude are left out.
        negligible
            Modes of the sum below this amplitude are set to zero.
        kept
            The number of modes in each row that may change. By default all the retained modes may change.
        """
        kept = self.grid.kept if kept is None else kept
        levels = np.array([1 / self.grid.points, threshold, negligible])
        for part, scratch in self._stacks(fields):
            transforms.forward(fields[part], scratch)
            self._bind(loops.accumulate, shift, kept, scratch, total=self.values[part], levels=levels)()
        self._pair_first_column(0.5)

    def twice_divided(self, field: Field, divisors: Multiplier, region: Region, threshold: float) -> Norms:
        """Divide each mode of a field twice by its divisor, and measure the result.

        Parameters
        ----------
        field
            The field g, with the shape of the grid.
        divisors
            The divisors δ_j.
        region
            The modes that pass the small-divisor cutoff.
        threshold
            The spectral threshold for g.

        Returns
        -------
        Norms
            The norms of the result.
        """
        grid = self.grid
        _, scratch = next(self._stacks(field[None]))
        transforms.forward(field[None], scratch)
        # Along a row, the wave vector 2πj is first + column · step, so its squared length is a quadratic.
        first = math.tau * grid.row_modes @ grid.inverse[:-1]
        step = math.tau * grid.inverse[-1]
        quadratics = np.column_stack([(first * first).sum(1), 2 * first @ step, np.full(len(first), step @ step)])
        means = self._bind(
            loops.twice_divided,
            divisors,
            region.kept,
            scratch,
            levels=np.array([threshold * grid.points]),
            lengths=quadratics,
            row_floor=region.row_floor,
            column_floor=region.column_floor,
        )()
        sums = {name: scratch.size * mean for name, mean in means.items()}
        return Norms(
            gradient_bound=float(sums["gradient"]) / grid.points,
            gradient_bound_above_threshold=float(sums["gradient_above_threshold"]) / grid.points,
            solvable_gradient_rms=math.sqrt(sums["solvable_square"]) / grid.points,
            sobolev=np.sqrt(sums["sobolev_squares"]) / grid.points,
        )

    def edge_amplitudes(self, fields: Field) -> Field:
        """Measure the modes near the edges of the spectrum.

        Parameters
        ----------
        fields
            Values on the grid, with shape (count, *grid.shape).

        Returns
        -------
        Field
            For each of the d axes, the largest coefficient of any field in the outer tenth of that axis.
        """
        largest = np.zeros(self.d)
        for part, scratch in self._stacks(fields):
            transforms.forward(fields[part], scratch)
            for axis, size in enumerate(self.grid.shape):
                band = scratch.swapaxes(0, 1 + axis)[int(0.45 * size) : size - int(0.45 * size) + 1]
                largest[axis] = np.maximum(largest[axis], abs(band).max())
        return largest / self.grid.points

    def series(self, shift: Multiplier, noise: float = 0.0) -> tuple[NDArray[np.int32], NDArray[np.complex128]]:
        """List the nonzero modes and their coefficients, in the form that a `Torus` holds.

        Parameters
        ----------
        shift
            A shift of θ that is applied first.
        noise
            The coefficients are rounded to multiples of the greatest power of 2 that is not above this value, so that a
            file can compress them. The value 0 leaves them unrounded.

        Returns
        -------
        modes
            ndarray: The modes j of θ, with shape (m, d).
        coefficients
            ndarray: Their coefficients, with shape (n, m).
        """
        grid = self.grid
        values = self.values.reshape(self.n, -1)
        present = np.logical_or.reduce(values.view(np.float64) != 0).view(np.uint16).reshape(len(grid.kept), -1) != 0
        # The first column holds both modes of each pair ±m. Only the lexicographically positive mode is listed.
        present[:, 0] &= grid.row_modes @ (2 * max(grid.shape)) ** np.arange(self.d - 1) > 0
        present[0, 0] = True
        indices = np.flatnonzero(present)
        counts = np.count_nonzero(present, 1)
        columns = (indices % present.shape[1]).astype(np.int32)
        coefficients = values.take(indices, 1)
        coefficients *= np.repeat(2 * shift.by_row[:, 0], counts)
        coefficients *= shift.by_column[0].take(columns)
        coefficients[:, 0] /= 2
        if noise:
            parts = coefficients.view(np.float64)
            unit = 2.0 ** math.floor(math.log2(noise))
            np.multiply(np.rint(np.divide(parts, unit, parts), parts), unit, parts)
        modes = np.repeat((grid.row_modes @ grid.inverse[:-1]).astype(np.int32), counts, 0)
        for axis, step in enumerate(grid.inverse[-1].tolist()):
            modes[:, axis] += step * columns
        return modes, coefficients

    def _pair_first_column(self, weight: float) -> None:
        """Make each pair ±m in the first column exactly conjugate, as `weight` times their sum."""
        first = self.values.reshape(self.n, len(self.grid.kept), -1)[..., 0]
        first[...] = weight * (first + first[:, self.grid.mirror_rows].conj())

    def _stacks(self, fields: Field) -> Iterator[tuple[slice, Field]]:
        """Yield the slices of `fields` that are processed together, each with scratch space for its half spectra."""
        scratch = self._single_scratch if fields.dtype == np.float32 else self._double_scratch
        for first in range(0, len(fields), self._stack_height):
            yield slice(first, first + self._stack_height), scratch[: len(fields) - first]

    def _bind(self, loop: Loop, multiplier: Multiplier, kept: Field, stack: Field, **arguments: Field) -> BoundLoop:
        """Bind a loop to every row of a stack of half spectra."""
        by_row = _repeated(multiplier.by_row, len(stack))
        kept = _repeated(kept, len(stack))
        return loop.bind(
            stack.shape[-1],
            len(kept),
            by_row=by_row,
            by_column=multiplier.by_column,
            kept=kept,
            spectrum=stack,
            **arguments,
        )


def _repeated(by_row: Field, count: int) -> Field:
    """Repeat a table of rows once for each of `count` stacked spectra."""
    return np.concatenate([by_row] * count)
