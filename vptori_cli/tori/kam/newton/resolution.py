"""Resolution control: the grid that the next torus needs, judged from the spectrum of the last torus.

The numbers are the defaults of `ResolutionSettings`, and tol is the tolerance.

1. The lattice basis is the basis in which the modes above 100 tol fill a small box (`lattice.compact_basis`).
2. Let J(a) be the mode number beyond which the tail of the spectrum on an axis has the RMS a. That axis needs

       J = max(J(tol), 1.3 · mean(J(10 tol), J(100 tol), J(1000 tol))).

   The second term guards against a tail that the last grid truncated.
3. The Newton step does not solve for all the modes near the edge of a grid, so an axis that is too short may show only
   in the residual. Let x = ln(largest mode of the residual in the outer tenth of the axis / (0.01 tol)). If x > −1,
   then J is at least the highest mode of that axis times 1 + min(x/15, 1).
4. A grid with the margin m has at least 2(m J + 6) points on that axis, rounded up to a fast transform length. If the
   grid would exceed n_max^d points, it is shrunk to that number with about the same proportions.
"""

from __future__ import annotations

import itertools
import math
from bisect import bisect_right
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.tori.fourier import lattice
from vptori_cli.tori.fourier.grid import Basis, Grid
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.kam.newton.step import Iterate


@dataclass(frozen=True)
class ResolutionSettings:
    """The thresholds that size a grid. Each level is a multiple of the tolerance."""

    #: The lattice basis is fitted to the modes above this level.
    basis_level: float = 100
    #: A tail is measured at this many levels: the tolerance, ten times the tolerance, and so on.
    tail_levels: int = 4
    #: A spectrum typically extends this many times further at the tolerance than at 100 times the tolerance.
    tail_extrapolation: float = 1.3
    #: The spectral-decay indicator counts the modes above this level, which round-off does not affect.
    indicator_level: float = 1000
    #: An axis is long enough if no mode of the residual near its edge exceeds this level.
    edge_level: float = 0.01
    #: Near the edge, a spectrum decays at a rate of about this many e-folds over the length of the axis.
    edge_decay: float = 15
    #: Each axis has this many modes more than the spectrum needs. They matter only on small grids.
    spare_modes: int = 6
    #: An enlarged grid has at least this many times the points of the grid that failed.
    min_enlargement: float = 1.5
    #: A grid is full if it has more than this fraction of the allowed points.
    full_fraction: float = 0.9


SETTINGS = ResolutionSettings()


@dataclass(frozen=True)
class SpectralExtent:
    """The size of a spectrum."""

    #: The lattice basis in which the spectrum is compact.
    basis: Basis
    #: The highest mode number J that is needed on each axis of that basis.
    needed: tuple[float, ...]
    #: The value of `lattice.decay_indicator`, which grows without bound towards breakup.
    decay_indicator: float


def spectral_extent_of(torus: Torus, tolerance: float) -> SpectralExtent:
    """Measure the extent of a spectrum from its tails. These are the stages 1 and 2.

    Parameters
    ----------
    torus
        The torus in scaled variables.
    tolerance
        The tolerance for the residual.

    Returns
    -------
    SpectralExtent
        The basis, the modes needed on each axis, and the spectral-decay indicator.
    """
    basis = lattice.compact_basis(torus, SETTINGS.basis_level * tolerance)
    levels = tolerance * 10.0 ** np.arange(SETTINGS.tail_levels)
    extents = np.array([[lattice.extent(tail, level) for level in levels] for tail in lattice.tails(torus, basis)])
    needed = np.maximum(extents[:, 0], SETTINGS.tail_extrapolation * extents[:, 1:].mean(1))
    indicator = lattice.decay_indicator(torus, SETTINGS.indicator_level * tolerance)
    return SpectralExtent(basis=basis, needed=tuple(needed.tolist()), decay_indicator=indicator)


def spectral_extent_of_iterate(torus: Torus, iterate: Iterate) -> SpectralExtent:
    """Measure the extent of a spectrum from its tails and from the residual. These are the stages 1 to 3.

    Parameters
    ----------
    torus
        The result of `iterate.torus()`.
    iterate
        The iterate, which must not have been corrected since its last linearisation.

    Returns
    -------
    SpectralExtent
        The basis, the modes needed on each axis, and the spectral-decay indicator.
    """
    tolerance = iterate.settings.tolerance
    extent = spectral_extent_of(torus, tolerance)
    needed = np.array(extent.needed)
    # The lower bound only keeps the logarithm finite.
    log_excesses = np.log(np.maximum(iterate.edge_residuals() / (SETTINGS.edge_level * tolerance), 1e-9))
    for old_axis, limit, log_excess in zip(iterate.grid.matrix.T, iterate.grid.limits, log_excesses, strict=True):
        # The residual says something only about an axis that the new basis shares with the old grid.
        for index, new_axis in enumerate(np.array(extent.basis).T):
            is_same_axis = (new_axis == old_axis).all() or (new_axis == -old_axis).all()
            if is_same_axis and log_excess > -1:
                needed[index] = max(needed[index], limit * (1 + min(log_excess / SETTINGS.edge_decay, 1)))
    return replace(extent, needed=tuple(needed.tolist()))


@dataclass(frozen=True)
class GridLimits:
    """The limits on a grid: at most n_max^d points in any shape, and at least `n_min` points on each axis.

    Examples
    --------
    >>> spectrum = SpectralExtent(basis=((1, 0), (0, 1)), needed=(10.0, 40.0), decay_indicator=1.0)
    >>> GridLimits(n_max=128).fit(spectrum, margin=1.4).shape
    (40, 126)
    """

    n_max: int
    n_min: int = 8

    def square(self, size: int, d: int) -> Grid:
        """Return the grid with `size` points on each of d axes, where `size` is clipped to [n_min, n_max]."""
        return Grid.regular((min(max(size, self.n_min), self.n_max),) * d)

    def fit(self, spectrum: SpectralExtent, margin: float) -> Grid:
        """Fit a grid to a spectrum. This is stage 4.

        Parameters
        ----------
        spectrum
            The extent of the spectrum.
        margin
            The factor by which the spectrum may widen before it fills the grid.

        Returns
        -------
        Grid
            A grid in the basis of the spectrum, within the limits.
        """
        wanted = np.maximum(2 * (margin * np.array(spectrum.needed) + SETTINGS.spare_modes), self.n_min)
        shape = tuple(map(lattice.fast_length, wanted))
        if math.prod(shape) > self.max_points(len(shape)):
            shape = self._largest_shape(wanted)
        return Grid.regular(shape, basis=spectrum.basis)

    def enlarge(self, grid: Grid, spectrum: SpectralExtent, margin: float) -> Grid:
        """Fit a larger grid to the spectrum of a failed attempt.

        Parameters
        ----------
        grid
            The grid that was too small.
        spectrum
            The extent of the spectrum on that grid.
        margin
            The least margin. It is applied to the needed modes together with the spare modes.

        Returns
        -------
        Grid
            A grid with at least 1.5 times the points of `grid`, as far as the limits allow.
        """
        wanted = 2 * (np.array(spectrum.needed) + SETTINGS.spare_modes)
        least_margin = (SETTINGS.min_enlargement * grid.points / wanted.prod()) ** (1 / len(wanted))
        return self.fit(replace(spectrum, needed=tuple(wanted / 2)), max(margin, least_margin))

    def doubled(self, grid: Grid) -> Grid:
        """Return the grid with twice the points of `grid` on each axis, as far as the limits allow."""
        shape = tuple(2 * size for size in grid.shape)
        if math.prod(shape) > self.max_points(len(shape)):
            is_square = len(set(shape)) == 1
            shape = (self.n_max,) * len(shape) if is_square else self._largest_shape(np.array(shape, float))
        return Grid.regular(shape, basis=grid.basis)

    def max_points(self, d: int) -> int:
        """Return the number of points that a grid of dimension d may have."""
        return int(self.n_max**d)

    def is_full(self, grid: Grid) -> bool:
        """Return whether a grid is so near the limit that no usefully larger grid is allowed."""
        return grid.points > SETTINGS.full_fraction * self.max_points(len(grid.shape))

    def _largest_shape(self, wanted: Array) -> tuple[int, ...]:
        """Return the allowed shape of fast lengths that comes closest to the proportions of `wanted`."""
        d = len(wanted)
        lengths = lattice.fast_lengths()
        max_points = self.max_points(d)
        # Raising a short axis to n_min adds points, so the scaling is repeated once for each axis.
        target = np.array(wanted)
        for _ in range(d):
            target = np.maximum(target * (max_points / target.prod()) ** (1 / d), min(self.n_min, self.n_max))

        def lengths_near(size: float) -> list[int]:
            index = bisect_right(lengths, size)
            return lengths[max(0, index - 3) : index + 2]

        # The last axis takes all the points that the other axes leave.
        shapes = []
        for leading in itertools.product(*map(lengths_near, target[:-1])):
            last = lengths[max(0, bisect_right(lengths, max_points // math.prod(leading)) - 1)]
            shape = (*leading, last)
            if min(shape) >= self.n_min and math.prod(shape) <= max_points:
                shapes.append(shape)
        return max(shapes, key=lambda shape: float(min(shape / target)), default=(self.n_max,) * d)
