"""Resolution control: the grid that the next torus will need, judged from the spectrum of the last."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_right
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.fourier import lattice
from vptori_cli.fourier.grid import Basis, Grid
from vptori_cli.fourier.torus import Torus
from vptori_cli.kam.newton.step import Iterate

# Each axis has this many modes more than the spectrum asks for; it matters only on small grids.
_SPARE_MODES = 6
# How much further a spectrum reaches at the tolerance than at 100 times it, typically.
_FINE_OVER_COARSE = 1.3
# An axis is long enough when no mode of the residual near its edge exceeds this, times the tolerance.
_QUIET_EDGE = 0.01
# Near an edge, a spectrum falls by about this many e-folds over the length of the axis.
_EDGE_DECAY = 15
# The bulk counts the modes that stand this far above the tolerance, where round-off has no part in them.
_BULK_ABOVE = 1000


@dataclass(frozen=True)
class SpectralExtent:
    """A spectrum in its compact basis: the mode number needed on each axis, and its `lattice.bulk`."""

    basis: Basis
    needed: tuple[float, ...]
    decay_indicator: float


def tail_outline(torus: Torus, tolerance: float) -> SpectralExtent:
    """Measure a spectrum by its tails."""
    basis = lattice.compact_basis(torus, 100 * tolerance)
    levels = tolerance * 10.0 ** np.arange(4)
    extents = np.array([[lattice.extent(tail, level) for level in levels] for tail in lattice.tails(torus, basis)])
    needed = np.maximum(extents[:, 0], _FINE_OVER_COARSE * extents[:, 1:].mean(1))
    return SpectralExtent(basis, tuple(needed.tolist()), lattice.decay_indicator(torus, _BULK_ABOVE * tolerance))


def spectral_extent_of_iterate(torus: Torus, iterate: Iterate) -> SpectralExtent:
    """Measure the spectrum of an iterate's torus, just after a linearisation."""
    tolerance, grid = iterate.newton_settings.tolerance, iterate.grid
    found = tail_outline(torus, tolerance)
    basis, needed = found.basis, np.array(found.needed)
    # Modes near an edge are not solved for, so an axis that is too short shows only in the residual there.
    excess = np.log(np.maximum(iterate.edge_residuals() / (_QUIET_EDGE * tolerance), 1e-9))
    for direction, limit, folds in zip(grid.matrix.T, grid.limits, excess, strict=True):
        for axis, column in enumerate(np.array(basis).T):
            if folds > -1 and ((column == direction).all() or (column == -direction).all()):
                needed[axis] = max(needed[axis], limit * (1 + min(folds / _EDGE_DECAY, 1)))
    return replace(found, needed=tuple(needed.tolist()))


@dataclass(frozen=True)
class GridLimits:
    """At most n_max^d points in any shape, and at least `n_min` on each axis."""

    n_max: int
    n_min: int = 8

    def fit(self, spectrum: SpectralExtent, growth: float) -> Grid:
        """A grid for the spectrum once it has widened by `growth`, or the best shape within the limit."""
        wanted = np.maximum(2 * (growth * np.array(spectrum.needed) + _SPARE_MODES), self.n_min)
        shape = tuple(map(lattice.fast_length, wanted))
        if math.prod(shape) > self.budget(len(shape)):
            shape = self._largest(wanted)
        return Grid.regular(shape, 1.0, spectrum.basis)

    def enlarge(self, grid: Grid, spectrum: SpectralExtent, growth: float) -> Grid:
        """A grid for the spectrum with half as many points again as `grid`, as far as the limit allows."""
        wanted = 2 * (np.array(spectrum.needed) + _SPARE_MODES)
        least = (1.5 * grid.points / wanted.prod()) ** (1 / len(wanted))
        return self.fit(replace(spectrum, needed=tuple(wanted / 2)), max(growth, least))

    def doubled(self, grid: Grid) -> Grid:
        """Twice the points on each axis, as far as the limit allows, for when no spectrum says what is needed."""
        shape = tuple(2 * size for size in grid.shape)
        if math.prod(shape) > self.budget(len(shape)):
            shape = (self.n_max,) * len(shape) if len(set(shape)) == 1 else self._largest(np.array(shape, float))
        return Grid.regular(shape, 1.0, grid.basis)

    def budget(self, d: int) -> int:
        """The most points allowed."""
        return int(self.n_max**d)

    def is_full(self, grid: Grid) -> bool:
        """Whether no grid of its shape could be usefully larger."""
        return grid.points > 0.9 * self.budget(len(grid.shape))

    def _largest(self, wanted: Array) -> tuple[int, ...]:
        lengths, budget = lattice.fast_lengths(), self.budget(len(wanted))
        target = np.array(wanted)
        for _ in wanted:
            target = np.maximum(target * (budget / target.prod()) ** (1 / len(target)), min(self.n_min, self.n_max))
        nearby = [lengths[max(0, (i := bisect_right(lengths, size)) - 3) : i + 2] for size in target[:-1]]
        shapes = [
            (*head, lengths[max(0, bisect_right(lengths, budget // math.prod(head)) - 1)])
            for head in itertools.product(*nearby)
        ]
        shapes = [shape for shape in shapes if min(shape) >= self.n_min and math.prod(shape) <= budget]
        square = (self.n_max,) * len(wanted)
        return max(shapes, key=lambda shape: float(min(shape / target)), default=square)
