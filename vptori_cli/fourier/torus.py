"""The Torus value: an embedding, held as a list of Fourier modes that no grid is tied to."""

from __future__ import annotations

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.chain import NO_CHAIN, Chain
from vptori_cli.core.errors import InputError
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program


@dataclass(frozen=True, eq=False)
class Torus:
    """k(θ) = winding @ θ + Re(coefficients @ exp(2πi modes @ θ)), with θ of period 1.

    `modes` is (m, d) and lists one of each pair ±j, the zero mode first. `coefficients` is (n, m).
    `winding` is (n, d): whole multiples of the angles' period. `parameters` includes the free ones.
    """

    eps: float
    omega: Array
    parameters: Mapping[str, float]
    winding: Array = field(repr=False)
    modes: NDArray[np.int32] = field(repr=False)
    coefficients: NDArray[np.complex128] = field(repr=False)
    chain: Chain = NO_CHAIN

    def __post_init__(self) -> None:
        """Compiled loops read these arrays, so they get the types that those expect, and their shapes must agree."""
        for name, kind in (("omega", float), ("winding", float), ("modes", np.int32), ("coefficients", complex)):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), kind))
        n, d, m = len(self.winding), len(self.omega), len(self.modes)
        shapes = self.omega.shape, self.winding.shape, self.modes.shape, self.coefficients.shape
        if shapes != ((d,), (n, d), (m, d), (n, m)) or not m or n <= d:
            expected = "omega (d), winding (n, d), modes (m, d) and coefficients (n, m) with n > d"
            raise InputError(f"a torus needs {expected}, not the shapes {', '.join(map(str, shapes))}")

    def copy(self) -> Torus:
        """A torus that shares nothing with this one."""
        return deepcopy(replace(self))

    @property
    def mean(self) -> Array:
        """The average of the periodic part, of shape (n,)."""
        return np.asarray(self.coefficients[:, 0].real)

    @cached_property
    def is_rotational(self) -> bool:
        """Whether it winds in each of its directions. Otherwise it surrounds an elliptic orbit."""
        rows = self.winding[self.winding.any(1)]  # each has its own period, so each is scaled to 1
        return len(rows) > 0 and bool(np.linalg.matrix_rank(rows.T / abs(rows).max(1)) == len(self.omega))

    @cached_property
    def power(self) -> Array:
        """The squared amplitude of each mode, summed over the variables; 0 for the mean."""
        pairs = self.coefficients.view(np.float64)
        squares = np.einsum("ij,ij->j", pairs, pairs)
        power = squares[::2] + squares[1::2]
        power[0] = 0.0
        return np.asarray(power)

    @property
    def extents(self) -> Array:
        """For each variable, the range of a single wave that has the same RMS as its periodic part."""
        pairs = self.coefficients.view(np.float64)[:, 2:]
        return np.asarray(2 * np.sqrt(np.einsum("ij,ij->i", pairs, pairs)))

    def sobolev_norms(self, order: int) -> tuple[float, ...]:
        """For s = 0 ... order, the RMS of |∇|^s applied to the periodic part less its mean."""
        wavenumbers = math.tau**2 * sum(np.square(column, dtype=float) for column in self.modes.T)
        norms, terms = [], self.power / 2
        for _ in range(order + 1):
            norms.append(math.sqrt(terms.sum()))
            terms *= wavenumbers
        return tuple(norms)

    def with_modes(self, keep: Indices) -> Torus:
        """The torus with only the modes at these places in its list, of which the first must be 0."""
        return replace(self, modes=self.modes.take(keep, 0), coefficients=self.coefficients.take(keep, 1))

    def __call__(self, theta: ArrayLike) -> Array:
        """k at θ of shape (d, ...); the result is (n, ...). For a circle, θ may leave out its first axis."""
        return self.jet(theta)[0]

    def tangent(self, theta: ArrayLike) -> Array:
        """Dk at θ of shape (d, ...); the result is (n, d, ...)."""
        return self.jet(theta)[1]

    def jet(self, theta: ArrayLike) -> tuple[Array, Array]:
        """k and Dk together, for the cost of one."""
        angles = self._angles(theta)
        sums, winding = self._sum(angles), np.expand_dims(self.winding, tuple(range(2, angles.ndim + 1)))
        return sums[:, 0] + (winding * angles).sum(1), sums[:, 1:] + winding

    def _angles(self, theta: ArrayLike) -> Array:
        angles, d = np.asarray(theta, dtype=float), len(self.omega)
        if angles.shape[:1] == (d,):
            return angles
        if d > 1:
            raise InputError(f"theta must have the shape ({d}, ...), not {angles.shape}")
        return angles[None]

    def _sum(self, angles: Array) -> Array:
        """The periodic part and its derivatives, of shape (n, 1 + d, ...)."""
        n, d = self.winding.shape
        theta, pairs = np.empty(d), self.coefficients.view(np.float64)
        series = _series(n, d).bind(len(self.modes), modes=self.modes, coefficients=pairs, theta=theta)
        means = np.empty((n, 1 + d, angles.size // d))
        for index, place in enumerate(angles.reshape(d, -1).T % 1.0):
            theta[:] = place
            means[..., index] = series()["jet"]
        return len(self.modes) * means.reshape(n, 1 + d, *angles.shape[1:])


@cache
def _series(n: int, d: int) -> Loop:
    def write(program: Program) -> None:
        mode = program.load_packed("modes", 1, d)[0]
        turns = mode @ program.constants("theta", d)
        cos, sin = program.apply("cos_turns", turns), program.apply("sin_turns", turns)
        pairs = program.load_packed("coefficients", n, 2)
        program.average(jet=[[a * cos - b * sin, *(-math.tau * (a * sin + b * cos) * mode)] for a, b in pairs])

    return Loop(write)
