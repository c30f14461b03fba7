"""Moving between a Torus's list of modes, half spectra on a grid, and values at the grid's points."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vptori_cli.fourier import loops, transforms
from vptori_cli.fourier.grid import Grid, Multiplier, Region
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Field, Workspace
from vptori_cli.jit.loop import BoundLoop, Loop

# On a grid with fewer points, a stack of fields goes through each loop and transform in one call. On a larger one they
# go singly, so that each stays in the processor's cache from its loop to its transform.
_STACKED_BELOW = 20_000


@dataclass(frozen=True)
class Norms:
    """The size of the w that solves a cohomological equation twice over."""

    gradient_bound: float  # a bound on sup |∇w|
    gradient_bound_above_threshold: float  # the same, from the modes that stand above the noise cut
    solvable_gradient_rms: float  # the RMS of ∇w, from those of them that are in the region to solve for
    sobolev: Field  # the norms H⁰ to H⁴


class Spectra:
    """The half spectra of the periodic part of an embedding on one grid, changed in place."""

    def __init__(self, grid: Grid, terms: Iterable[tuple[float, Torus]], workspace: Workspace) -> None:
        """The weighted sum of tori. Modes outside the retained region are dropped."""
        terms = list(terms)
        self.grid, (self.n, self.d) = grid, terms[0][1].winding.shape
        # One more entry takes the modes that are dropped.
        flat = workspace.take((self.n * math.prod(grid.spectral_shape) + 1,), complex)
        self.values = flat[:-1].reshape(self.n, *grid.spectral_shape)
        self._height = self.n if grid.points < _STACKED_BELOW else 1
        self._double_scratch = workspace.take((self._height, *grid.spectral_shape), complex)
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
        """A function that writes each variable's series, as it then is, times a multiplier, to out[variable]."""
        passes = []
        for part, scratch in self._stacks(out):
            multiply = self._bind(loops.multiply, multiplier, self.grid.kept, self.values[part], out=scratch)
            passes.append((multiply, scratch, out[part]))

        def sample() -> None:
            for multiply, scratch, fields in passes:
                multiply()
                transforms.inverse(scratch, fields)

        return sample

    def solve(self, fields: Field, divisors: Multiplier, region: Region, cuts: Sequence[float]) -> None:
        """Replace each field by the solution, with mean 0, of its cohomological equation.

        Modes with an amplitude below the field's cut count as noise, and are dropped before the division.
        """
        for part, scratch in self._stacks(fields):
            levels = np.array([(1 / self.grid.points, cut) for cut in cuts[part]]).repeat(len(region.kept), 0)
            floors = {"row_floor": _repeated(region.row_floor, len(scratch)), "column_floor": region.column_floor}
            transforms.forward(fields[part], scratch)
            self._bind(loops.cut_and_divide, divisors, region.kept, scratch, levels=levels, **floors)()
            transforms.inverse(scratch, fields[part])

    def add(
        self, fields: Field, shift: Multiplier, threshold: float, negligible: float, kept: Field | None = None
    ) -> None:
        """Add fields that were sampled with `shift`, less modes below `cut`; drop `negligible` results.

        If `kept` is given, only that many modes of each row change.
        """
        kept = self.grid.kept if kept is None else kept
        levels = np.array([1 / self.grid.points, threshold, negligible])
        for part, scratch in self._stacks(fields):
            transforms.forward(fields[part], scratch)
            self._bind(loops.accumulate, shift, kept, scratch, total=self.values[part], levels=levels)()
        self._pair_first_column(0.5)

    def twice_divided(self, field: Field, divisors: Multiplier, region: Region, cut: float) -> Norms:
        """Divide each mode of a field twice by its divisor, and measure the result."""
        ((_, scratch),), grid = self._stacks(field[None]), self.grid
        transforms.forward(field[None], scratch)
        first, step = math.tau * grid.row_modes @ grid.inverse[:-1], math.tau * grid.inverse[-1]
        lengths = np.column_stack([(first * first).sum(1), 2 * first @ step, np.full(len(first), step @ step)])
        more = {"lengths": lengths, "row_floor": region.row_floor, "column_floor": region.column_floor}
        levels = np.array([cut * grid.points])
        means = self._bind(loops.twice_divided, divisors, region.kept, scratch, levels=levels, **more)()
        sums = {name: scratch.size * mean for name, mean in means.items()}
        slope, above_cut = float(sums["slope"]) / grid.points, float(sums["slope_above_cut"]) / grid.points
        solvable = math.sqrt(sums["solvable_square"]) / grid.points
        return Norms(slope, above_cut, solvable, np.sqrt(sums["sobolev_squares"]) / grid.points)

    def edge_amplitudes(self, fields: Field) -> Field:
        """For each axis, the largest mode of any of the fields in the outer tenth of that axis."""
        largest = np.zeros(self.d)
        for part, scratch in self._stacks(fields):
            transforms.forward(fields[part], scratch)
            for axis, size in enumerate(self.grid.shape):
                band = scratch.swapaxes(0, 1 + axis)[int(0.45 * size) : size - int(0.45 * size) + 1]
                largest[axis] = np.maximum(largest[axis], abs(band).max())
        return largest / self.grid.points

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
        columns = (places % present.shape[1]).astype(np.int32)
        coefficients = values.take(places, 1)
        coefficients *= np.repeat(2 * shift.by_row[:, 0], counts)
        coefficients *= shift.by_column[0].take(columns)
        coefficients[:, 0] /= 2
        if noise:
            parts, unit = coefficients.view(np.float64), 2.0 ** math.floor(math.log2(noise))
            np.multiply(np.rint(np.divide(parts, unit, parts), parts), unit, parts)
        modes = np.repeat((grid.row_modes @ grid.inverse[:-1]).astype(np.int32), counts, 0)
        for axis, step in enumerate(grid.inverse[-1].tolist()):
            modes[:, axis] += step * columns
        return modes, coefficients

    def _pair_first_column(self, weight: float) -> None:
        """The first column holds each pair ±m twice. Add each to the other, so that rounding can't part them."""
        first = self.values.reshape(self.n, len(self.grid.kept), -1)[..., 0]
        first[...] = weight * (first + first[:, self.grid.mirror_rows].conj())

    def _stacks(self, fields: Field) -> Iterator[tuple[slice, Field]]:
        """The parts of `fields` that go together, each with room for its half spectra in the fields' precision."""
        scratch = self._single_scratch if fields.dtype == np.float32 else self._double_scratch
        for first in range(0, len(fields), self._height):
            yield slice(first, first + self._height), scratch[: len(fields) - first]

    def _bind(self, loop: Loop, multiplier: Multiplier, kept: Field, stack: Field, **more: Field) -> BoundLoop:
        """A loop over every row of a stack of half spectra."""
        by_row, kept = _repeated(multiplier.by_row, len(stack)), _repeated(kept, len(stack))
        return loop.bind(
            stack.shape[-1], len(kept), by_row=by_row, by_column=multiplier.by_column, kept=kept, spectrum=stack, **more
        )


def _repeated(by_row: Field, count: int) -> Field:
    return np.concatenate([by_row] * count)
