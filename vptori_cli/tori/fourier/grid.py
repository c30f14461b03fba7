"""A lattice grid on the torus, and the Fourier multipliers that act on the spectra of that grid.

The spectrum of a real field is symmetric, so only the *half spectrum* with m ≥ 0 on the last axis is stored. The code
treats a half spectrum as a table. The mode number on the last axis is the *column*, and the mode numbers on all the
other axes together are the *row*.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array

Basis = tuple[tuple[int, ...], ...]


class Multiplier(NamedTuple):
    """A factor for each mode of a half spectrum: by_row[:, 0] ⊗ by_column[0] + by_row[:, 1] ⊗ by_column[1].

    Shifts, derivatives and small divisors all have this form of rank two, so none of them needs an array of the size of
    the grid. `by_row` has the shape (rows, 2), and `by_column` has the shape (2, columns).
    """

    by_row: NDArray[np.complex128]
    by_column: NDArray[np.complex128]

    def after(self, shift: Multiplier) -> Multiplier:
        """Return the product of this multiplier with `shift`, which must come from `Grid.shift`."""
        return Multiplier(self.by_row * shift.by_row[:, :1], self.by_column * shift.by_column[0])

    def minus_one(self) -> Multiplier:
        """Return this multiplier minus 1. For the shift by ω, the result is the divisor of a map."""
        return _multiplier((self.by_row[:, 0], -1), (self.by_column[0], 1))


class Region(NamedTuple):
    """The modes that a cohomological equation is solved for.

    A mode is included if column < kept[row], and |divisor|² > row_floor[row] + column_floor[column].
    """

    kept: Array
    row_floor: Array
    column_floor: Array


@dataclass(frozen=True)
class Grid:
    """The points θ = Bφ, where φ lies on a regular grid and B is in GL(d, Z).

    The mode j of θ is the mode m = Bᵀj of φ.

    Attributes
    ----------
    basis
        The rows of B.
    shape
        The number of points on each axis of φ.
    limits
        The greatest |m| that is retained on each axis.

    Examples
    --------
    >>> grid = Grid.regular((8, 16))
    >>> grid.points, grid.spectral_shape, grid.limits
    (128, (8, 9), (3, 7))
    """

    basis: Basis
    shape: tuple[int, ...]
    limits: tuple[int, ...]

    @classmethod
    def regular(cls, shape: Sequence[int], kept: float = 1.0, basis: Basis | None = None) -> Grid:
        """Build a grid that retains a fraction of the modes on each axis.

        Parameters
        ----------
        shape
            The number of points on each axis.
        kept
            The fraction of the modes that is retained. The Nyquist mode is never retained.
        basis
            The matrix B. The default is the identity.

        Returns
        -------
        Grid
            The grid.
        """
        basis = basis or tuple(tuple(int(i == j) for j in range(len(shape))) for i in range(len(shape)))
        return cls(basis, tuple(shape), tuple(min(int(kept * size / 2), (size - 1) // 2) for size in shape))

    @property
    def points(self) -> int:
        """The total number of points."""
        return math.prod(self.shape)

    @property
    def spectral_shape(self) -> tuple[int, ...]:
        """The shape of a half spectrum."""
        return (*self.shape[:-1], self.shape[-1] // 2 + 1)

    @cached_property
    def matrix(self) -> NDArray[np.int64]:
        """The matrix B, with shape (d, d)."""
        return np.array(self.basis, dtype=np.int64)

    @cached_property
    def inverse(self) -> NDArray[np.int64]:
        """The matrix B⁻¹. The mode m of φ is the mode m @ inverse of θ."""
        return np.rint(np.linalg.inv(self.matrix)).astype(np.int64)

    @cached_property
    def row_modes(self) -> NDArray[np.int64]:
        """The mode numbers of each row on all the axes but the last, with shape (rows, d − 1)."""
        sizes = np.array(self.shape[:-1], dtype=np.int64)
        index = np.indices(self.shape[:-1], dtype=np.int64).reshape(len(sizes), int(sizes.prod())).T
        return np.asarray((index + sizes // 2) % sizes - sizes // 2)

    @cached_property
    def mirror_rows(self) -> NDArray[np.int64]:
        """For each row, the index of the row with the opposite mode numbers."""
        strides = np.cumprod([1, *self.shape[-2:0:-1]])[::-1][: len(self.shape) - 1]
        return np.asarray(-self.row_modes % np.array(self.shape[:-1], np.int64) @ strides)

    @cached_property
    def kept(self) -> Array:
        """The number of retained modes in each row."""
        return np.where((abs(self.row_modes) <= self.limits[:-1]).all(1), self.limits[-1] + 1.0, 0.0)

    def region(self, edge: float = 0.0, decay: float = 0.0) -> Region:
        """Describe the retained modes, with a small-divisor cutoff that grows exponentially towards the limits.

        Parameters
        ----------
        edge
            The cutoff for |divisor|² that an axis contributes at its limit. The default 0 admits every retained mode
            but the zero mode.
        decay
            The contribution at m = 0 is exp(−decay) times the contribution at the limit.

        Returns
        -------
        Region
            The modes.
        """
        by_row = (abs(self.row_modes) / self.limits[:-1]).max(1, initial=0)
        by_column = np.arange(self.spectral_shape[-1]) / self.limits[-1]
        return Region(self.kept, *(edge * np.exp(decay * (position - 1)) for position in (by_row, by_column)))

    def shift(self, step: Array) -> Multiplier:
        """Return the multiplier exp(2πi j·step), which takes f(θ) to f(θ + step). `step` has the shape (d,)."""
        by_row, by_column = self._dot(step, wrap=True)
        return _multiplier((np.exp(1j * math.tau * by_row), 0), (np.exp(1j * math.tau * by_column), 0))

    def derivative(self, direction: Array) -> Multiplier:
        """Return the multiplier 2πi j·direction, which differentiates along a `direction` of shape (d,)."""
        by_row, by_column = self._dot(direction, wrap=False)
        return _multiplier((1j * math.tau * by_row, 1), (1, 1j * math.tau * by_column))

    def theta(self, index: Array) -> Array:
        """Return θ at grid indices of shape (..., d), which may be fractional. The result has the same shape."""
        return np.asarray(index / self.shape @ self.matrix.T)

    def every_theta(self) -> Array:
        """Return θ at all the points, with shape (d, points)."""
        return self.theta(np.indices(self.shape).reshape(len(self.shape), -1).T.astype(float)).T

    def fill_angle(self, turns: NDArray[np.int64], period: float, out: Array) -> None:
        """Write the linear part of an angle, period · (turns·θ), at every point.

        Whole turns are removed in integer arithmetic on each axis, so the values stay small and lose no digits.

        Parameters
        ----------
        turns
            The number of turns that the angle makes along each θᵢ, with shape (d,).
        period
            The period of the angle.
        out
            The array that receives the values, with the shape of the grid.
        """
        steps = turns @ self.matrix
        parts = []
        for step, size in zip(steps, self.shape, strict=True):
            parts.append(((step * np.arange(size) + size // 2) % size - size // 2) * (period / size))
        *others, last = np.ix_(*parts)
        np.add(sum(others), last, out=out)

    def _dot(self, vector: Array, wrap: bool) -> tuple[Array, Array]:
        """Return the row part and the column part of j·vector in full precision. With `wrap`, whole numbers are
        removed.
        """
        # The coarse part has 24 binary places, so its product with any mode number is exact.
        rounded = np.rint(vector * 2**24) / 2**24
        coarse = self.inverse @ rounded
        fine = self.inverse @ (vector - rounded)
        columns = np.arange(self.spectral_shape[-1])
        by_row = self.row_modes @ coarse[:-1]
        by_column = columns * coarse[-1]
        if wrap:
            by_row = by_row - np.rint(by_row)
            by_column = by_column - np.rint(by_column)
        return by_row + self.row_modes @ fine[:-1], by_column + columns * fine[-1]


def _multiplier(by_row: tuple[Any, Any], by_column: tuple[Any, Any]) -> Multiplier:
    """Build a multiplier from two row factors and two column factors, each of which may be a scalar."""
    rows, columns = (max(np.size(first), np.size(second)) for first, second in (by_row, by_column))
    result = Multiplier(np.empty((rows, 2), complex), np.empty((2, columns), complex))
    result.by_row[:, 0], result.by_row[:, 1] = by_row
    result.by_column[0], result.by_column[1] = by_column
    return result
