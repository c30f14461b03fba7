"""The `Torus` value: an embedding that is held as a list of Fourier modes, independently of any grid."""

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
    """An embedded torus k(θ) = winding @ θ + Re(coefficients @ exp(2πi modes @ θ)), where θ has period 1.

    The torus has dimension d, lies in a space of n variables, and has m Fourier modes.

    Attributes
    ----------
    eps
        The value of the continued parameter.
    omega
        The rotation vector, with shape (d,).
    parameters
        The value of every parameter by name, including the free parameters.
    winding
        The increase of each variable over one turn of each θᵢ, with shape (n, d). Each entry is a whole multiple of the
        period of its angle.
    modes
        The integer mode vectors j, with shape (m, d). The zero mode comes first, and only one of each pair ±j is
        listed.
    coefficients
        The complex amplitude of each mode in each variable, with shape (n, m).
    chain
        The island chain to which the torus belongs, if there is one.

    Examples
    --------
    This is the circle x = θ, p = 0.5 + 0.1 cos(2πθ).

    >>> circle = Torus(0.0, [0.618], {}, winding=[[1], [0]], modes=[[0], [1]], coefficients=[[0, 0], [0.5, 0.1]])
    >>> circle(0.5).round(6).tolist()
    [0.5, 0.4]
    >>> circle.is_rotational
    True
    """

    eps: float
    omega: Array
    parameters: Mapping[str, float]
    winding: Array = field(repr=False)
    modes: NDArray[np.int32] = field(repr=False)
    coefficients: NDArray[np.complex128] = field(repr=False)
    chain: Chain = NO_CHAIN

    def __post_init__(self) -> None:
        """Convert the arrays to the types that the compiled loops expect, and check that their shapes agree."""
        for name, kind in (("omega", float), ("winding", float), ("modes", np.int32), ("coefficients", complex)):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), kind))
        n = len(self.winding)
        d = len(self.omega)
        m = len(self.modes)
        shapes = self.omega.shape, self.winding.shape, self.modes.shape, self.coefficients.shape
        if shapes != ((d,), (n, d), (m, d), (n, m)) or not m or n <= d:
            expected = "omega (d), winding (n, d), modes (m, d) and coefficients (n, m) with n > d"
            raise InputError(f"a torus needs {expected}, not the shapes {', '.join(map(str, shapes))}")

    def copy(self) -> Torus:
        """Return a torus that shares no data with this torus.

        Examples
        --------
        >>> circle = Torus(0.0, [0.618], {}, [[1], [0]], [[0], [1]], [[0, 0], [0.5, 0.1]])
        >>> circle.copy().coefficients is circle.coefficients
        False
        """
        return deepcopy(replace(self))

    @property
    def mean(self) -> Array:
        """The average of the periodic part, of shape (n,)."""
        return np.asarray(self.coefficients[:, 0].real)

    @cached_property
    def is_rotational(self) -> bool:
        """Whether the torus winds in each of its d directions. Otherwise it surrounds an elliptic orbit."""
        rows = self.winding[self.winding.any(1)]  # each row has its own period, so the rows are normalised below
        return len(rows) > 0 and bool(np.linalg.matrix_rank(rows.T / abs(rows).max(1)) == len(self.omega))

    @cached_property
    def power(self) -> Array:
        """The squared amplitude of each mode, summed over the variables, with shape (m,). The zero mode has 0."""
        pairs = self.coefficients.view(np.float64)
        squares = np.einsum("ij,ij->j", pairs, pairs)
        power = squares[::2] + squares[1::2]
        power[0] = 0.0
        return np.asarray(power)

    @property
    def extents(self) -> Array:
        """For each of the n variables, the range of a sine wave that has the same RMS as the variable's oscillation."""
        pairs = self.coefficients.view(np.float64)[:, 2:]
        return np.asarray(2 * np.sqrt(np.einsum("ij,ij->i", pairs, pairs)))

    def sobolev_norms(self, order: int) -> tuple[float, ...]:
        """Compute the Sobolev seminorms of the periodic part k̃.

        Parameters
        ----------
        order
            The highest order s.

        Returns
        -------
        tuple of float
            For s = 0, ..., `order`, the root mean square of ``|∇|^s (k̃ − ⟨k̃⟩)``.

        Examples
        --------
        >>> circle = Torus(0.0, [0.618], {}, [[1], [0]], [[0], [1]], [[0, 0], [0.5, 0.1]])
        >>> [round(norm, 4) for norm in circle.sobolev_norms(1)]
        [0.0707, 0.4443]
        """
        squared_wavenumbers = math.tau**2 * sum(np.square(column, dtype=float) for column in self.modes.T)
        norms = []
        terms = self.power / 2
        for _ in range(order + 1):
            norms.append(math.sqrt(terms.sum()))
            terms *= squared_wavenumbers
        return tuple(norms)

    def with_modes(self, keep: Indices) -> Torus:
        """Return the torus with only some of its modes.

        Parameters
        ----------
        keep
            Indices into `modes`. The first index must be 0, which is the zero mode.

        Returns
        -------
        Torus
            The truncated torus.

        Examples
        --------
        >>> circle = Torus(0.0, [0.618], {}, [[1], [0]], [[0], [1]], [[0, 0], [0.5, 0.1]])
        >>> circle.with_modes(np.array([0])).modes.tolist()
        [[0]]
        """
        return replace(self, modes=self.modes.take(keep, 0), coefficients=self.coefficients.take(keep, 1))

    def __call__(self, theta: ArrayLike) -> Array:
        """Evaluate the embedding k.

        Parameters
        ----------
        theta
            Points θ with shape (d, ...). For a circle, the first axis may be omitted.

        Returns
        -------
        Array
            k(θ), with shape (n, ...).
        """
        return self.jet(theta)[0]

    def tangent(self, theta: ArrayLike) -> Array:
        """Evaluate the derivative Dk of the embedding.

        Parameters
        ----------
        theta
            Points θ with shape (d, ...). For a circle, the first axis may be omitted.

        Returns
        -------
        Array
            Dk(θ), with shape (n, d, ...).

        Examples
        --------
        >>> circle = Torus(0.0, [0.618], {}, [[1], [0]], [[0], [1]], [[0, 0], [0.5, 0.1]])
        >>> circle.tangent(0.25).round(4).tolist()
        [[1.0], [-0.6283]]
        """
        return self.jet(theta)[1]

    def jet(self, theta: ArrayLike) -> tuple[Array, Array]:
        """Evaluate k and Dk together, at the cost of one evaluation.

        Parameters
        ----------
        theta
            Points θ with shape (d, ...). For a circle, the first axis may be omitted.

        Returns
        -------
        points
            Array: k(θ), with shape (n, ...).
        tangents
            Array: Dk(θ), with shape (n, d, ...).

        Examples
        --------
        >>> circle = Torus(0.0, [0.618], {}, [[1], [0]], [[0], [1]], [[0, 0], [0.5, 0.1]])
        >>> points, tangents = circle.jet([0.0, 0.25, 0.5])
        >>> points.shape, tangents.shape
        ((2, 3), (2, 1, 3))
        """
        angles = self._angles(theta)
        sums = self._sum(angles)
        winding = np.expand_dims(self.winding, tuple(range(2, angles.ndim + 1)))
        return sums[:, 0] + (winding * angles).sum(1), sums[:, 1:] + winding

    def _angles(self, theta: ArrayLike) -> Array:
        """Return θ as an array of shape (d, ...)."""
        angles = np.asarray(theta, dtype=float)
        d = len(self.omega)
        if angles.shape[:1] == (d,):
            return angles
        if d > 1:
            raise InputError(f"theta must have the shape ({d}, ...), not {angles.shape}")
        return angles[None]

    def _sum(self, angles: Array) -> Array:
        """Sum the series of the periodic part and of its derivatives. The shape is (n, 1 + d, ...)."""
        n, d = self.winding.shape
        theta = np.empty(d)
        pairs = self.coefficients.view(np.float64)
        series = _series(n, d).bind(len(self.modes), modes=self.modes, coefficients=pairs, theta=theta)
        means = np.empty((n, 1 + d, angles.size // d))
        for index, point in enumerate(angles.reshape(d, -1).T % 1.0):
            theta[:] = point
            means[..., index] = series()["jet"]
        return len(self.modes) * means.reshape(n, 1 + d, *angles.shape[1:])


@cache
def _series(n: int, d: int) -> Loop:
    """Build the loop over the modes that averages their terms in k̃ and in Dk̃ at one θ."""

    def write(program: Program) -> None:
        mode = program.load_packed("modes", 1, d)[0]
        turns = mode @ program.constants("theta", d)
        cos = program.apply("cos_turns", turns)
        sin = program.apply("sin_turns", turns)
        pairs = program.load_packed("coefficients", n, 2)
        program.average(jet=[[a * cos - b * sin, *(-math.tau * (a * sin + b * cos) * mode)] for a, b in pairs])

    return Loop(write)
