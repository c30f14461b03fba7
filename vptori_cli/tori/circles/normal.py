"""The normal stability of an invariant circle.

The multipliers μ and their bundles V solve DF(K(t)) V(t) = μ V(t + ρ), which is an eigenvalue problem at the nodes.
With each solution, V(t) exp(−2πijt) is a solution for μ exp(2πijρ). Of these copies, the one with the least mean square
wavenumber is taken. The tangent K′ is the solution with μ = 1, and is dropped with its copies.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.periodic.space_map import cross
from vptori_cli.tori.circles.collocation import Circle, node_matrix, shift_matrix

# A bundle is tangent if the sine of its angle with K′ is less than this.
_TANGENT_SINE = 1e-4
# A circle is hyperbolic if log |μ| exceeds this. The error of a double multiplier 1 is the root of the round-off.
_LEAST_EXPONENT = 1e-6
# Copies whose multipliers differ by less than this, as for a rational ρ, are mixed, and are separated again.
_SAME_MULTIPLIER = 1e-9


@dataclass(frozen=True, eq=False)
class Bundle:
    """A multiplier μ, and its vectors V at the nodes, of shape (3, N). They are real if μ is."""

    multiplier: complex
    vectors: NDArray[np.complex128]

    @property
    def exponent(self) -> float:
        """log |μ|."""
        return math.log(abs(self.multiplier))

    @property
    def is_hyperbolic(self) -> bool:
        """Whether |μ| differs from 1."""
        return abs(self.exponent) > _LEAST_EXPONENT

    @property
    def turns(self) -> float:
        """The argument of μ, in turns between 0 and 1/2."""
        return abs(float(np.angle(self.multiplier))) / (2 * math.pi)

    @property
    def stability(self) -> str:
        """The word "hyperbolic", "elliptic", or "parabolic" if μ = 1."""
        return "hyperbolic" if self.is_hyperbolic else "elliptic" if self.turns > _LEAST_EXPONENT else "parabolic"


def normal_bundles(circle: Circle) -> tuple[Bundle, Bundle]:
    """Return the unstable and the stable bundle of a hyperbolic circle, or else one normal bundle twice."""
    checkpoint("finding the stability of a circle")
    count = circle.count
    jacobians = circle.map.linearize(circle.points)[1]
    values, columns = np.linalg.eig(np.kron(np.eye(3), shift_matrix(count, -circle.rotation)) @ node_matrix(jacobians))
    vectors = columns.reshape(3, count, -1)
    directions = circle.tangents / np.linalg.norm(circle.tangents, axis=0)
    sines = np.linalg.norm(cross(directions[..., None], vectors), axis=(0, 1))
    roughness = np.where(sines > _TANGENT_SINE, (abs(_derivatives(vectors)) ** 2).sum(0), np.inf)

    def smoothest(allowed: Array) -> Bundle:
        multiplier = values[np.where(allowed, roughness, np.inf).argmin()]
        basis = np.linalg.qr(columns[:, abs(values - multiplier) < _SAME_MULTIPLIER * abs(multiplier)])[0]
        slopes = _derivatives(basis.reshape(3, count, -1))
        vector = basis @ np.linalg.eigh(slopes.conj().T @ slopes)[1][:, 0]
        return Bundle(complex(multiplier), (vector / vector[abs(vector).argmax()]).reshape(3, count) + 0j)

    first = smoothest(np.isfinite(values))
    if not first.is_hyperbolic:
        return first, first
    exponents = np.log(abs(values)) / abs(first.exponent)
    return smoothest(exponents > 1 / 2), smoothest(exponents < -1 / 2)


def _derivatives(vectors: NDArray[np.inexact]) -> NDArray[np.complex128]:
    """Return the Fourier coefficients of some bundles (3, N, k) times their wavenumbers, as columns (3N, k)."""
    count = vectors.shape[1]
    spectra = np.fft.fft(vectors, axis=1, norm="ortho") * np.fft.fftfreq(count, 1 / count)[:, None]
    return np.asarray(spectra.reshape(3 * count, -1))
