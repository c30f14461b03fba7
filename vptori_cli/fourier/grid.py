"""A lattice grid on the torus, and the mode-by-mode factors that act on spectra over it."""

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
    """The factor by_row[:, 0] ⊗ by_column[0] + by_row[:, 1] ⊗ by_column[1] on a half spectrum.

    Shifts, derivatives and small divisors all have this form, so none needs an array of the grid's size.
    """

    by_row: NDArray[np.complex128]
    by_column: NDArray[np.complex128]

    def after(self, shift: Multiplier) -> Multiplier:
        """The product with a shift."""
        return Multiplier(self.by_row * shift.by_row[:, :1], self.by_column * shift.by_column[0])

    def minus_one(self) -> Multiplier:
        """A shift less the identity."""
        return _multiplier((self.by_row[:, 0], -1), (self.by_column[0], 1))


class Region(NamedTuple):
    """The modes to solve for: the first kept[row] of each row, if |divisor|² exceeds row_floor + column_floor."""

    kept: Array
    row_floor: Array
    column_floor: Array


@dataclass(frozen=True)
class Grid:
    """The points θ = Bφ, with φ on a regular grid of `shape`, for B = `basis` in GL(d, Z).

    The mode j of θ is the mode m = Bᵀj of φ. Those with |m| ≤ `limits` on each axis are retained.
    A half spectrum keeps m ≥ 0 on the last axis, which makes its columns; the other axes make its rows.
    """

    basis: Basis
    shape: tuple[int, ...]
    limits: tuple[int, ...]

    @classmethod
    def regular(cls, shape: Sequence[int], kept: float = 1.0, basis: Basis | None = None) -> Grid:
        """A grid that retains the fraction `kept` of each axis, by default in the coordinates θ."""
        basis = basis or tuple(tuple(int(i == j) for j in range(len(shape))) for i in range(len(shape)))
        return cls(basis, tuple(shape), tuple(min(int(kept * size / 2), (size - 1) // 2) for size in shape))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def spectral_shape(self) -> tuple[int, ...]:
        return (*self.shape[:-1], self.shape[-1] // 2 + 1)

    @cached_property
    def matrix(self) -> NDArray[np.int64]:
        """B."""
        return np.array(self.basis, dtype=np.int64)

    @cached_property
    def inverse(self) -> NDArray[np.int64]:
        """B⁻¹. The mode m of φ is the mode m @ inverse of θ."""
        return np.rint(np.linalg.inv(self.matrix)).astype(np.int64)

    @cached_property
    def row_modes(self) -> NDArray[np.int64]:
        """m on all axes but the last, for each row: shape (rows, d - 1)."""
        sizes = np.array(self.shape[:-1], dtype=np.int64)
        index = np.indices(self.shape[:-1], dtype=np.int64).reshape(len(sizes), int(sizes.prod())).T
        return np.asarray((index + sizes // 2) % sizes - sizes // 2)

    @cached_property
    def mirror_rows(self) -> NDArray[np.int64]:
        """For each row, the one with the opposite m."""
        strides = np.cumprod([1, *self.shape[-2:0:-1]])[::-1][: len(self.shape) - 1]
        return np.asarray(-self.row_modes % np.array(self.shape[:-1], np.int64) @ strides)

    @cached_property
    def kept(self) -> Array:
        """The number of retained modes in each row."""
        return np.where((abs(self.row_modes) <= self.limits[:-1]).all(1), self.limits[-1] + 1.0, 0.0)

    def region(self, edge: float = 0.0, decay: float = 0.0) -> Region:
        """The retained modes, with a floor that is `edge` at the limits and exp(-decay) times that at mode 0."""
        by_row = (abs(self.row_modes) / self.limits[:-1]).max(1, initial=0)
        by_column = np.arange(self.spectral_shape[-1]) / self.limits[-1]
        return Region(self.kept, *(edge * np.exp(decay * (depth - 1)) for depth in (by_row, by_column)))

    def shift(self, step: Array) -> Multiplier:
        """What takes f(θ) to f(θ + step): exp(2πi j·step)."""
        by_row, by_column = self._dot(step, wrap=True)
        return _multiplier((np.exp(1j * math.tau * by_row), 0), (np.exp(1j * math.tau * by_column), 0))

    def derivative(self, direction: Array) -> Multiplier:
        """The derivative along a direction of θ: 2πi j·direction."""
        by_row, by_column = self._dot(direction, wrap=False)
        return _multiplier((1j * math.tau * by_row, 1), (1, 1j * math.tau * by_column))

    def theta(self, index: Array) -> Array:
        """θ at (possibly fractional) grid indices of shape (..., d)."""
        return np.asarray(index / self.shape @ self.matrix.T)

    def every_theta(self) -> Array:
        """θ at all the points, of shape (d, points)."""
        return self.theta(np.indices(self.shape).reshape(len(self.shape), -1).T.astype(float)).T

    def fill_angle(self, turns: NDArray[np.int64], period: float, out: Array) -> None:
        """Write period · (turns·θ mod 1) at every point. The reduction is done in integers."""
        steps = turns @ self.matrix
        parts = []
        for step, size in zip(steps, self.shape, strict=True):
            parts.append(((step * np.arange(size) + size // 2) % size - size // 2) * (period / size))
        *others, last = np.ix_(*parts)
        np.add(sum(others), last, out=out)

    def _dot(self, vector: Array, wrap: bool) -> tuple[Array, Array]:
        """The row and column parts of j·vector, to full precision however large the modes are."""
        # A coarse part of 24 binary places, whose product with any mode number is exact.
        rounded = np.rint(vector * 2**24) / 2**24
        coarse, fine = self.inverse @ rounded, self.inverse @ (vector - rounded)
        columns = np.arange(self.spectral_shape[-1])
        by_row, by_column = self.row_modes @ coarse[:-1], columns * coarse[-1]
        if wrap:
            by_row, by_column = by_row - np.rint(by_row), by_column - np.rint(by_column)
        return by_row + self.row_modes @ fine[:-1], by_column + columns * fine[-1]


def _multiplier(by_row: tuple[Any, Any], by_column: tuple[Any, Any]) -> Multiplier:
    rows, columns = (max(np.size(first), np.size(second)) for first, second in (by_row, by_column))
    result = Multiplier(np.empty((rows, 2), complex), np.empty((2, columns), complex))
    (result.by_row[:, 0], result.by_row[:, 1]), (result.by_column[0], result.by_column[1]) = by_row, by_column
    return result
