"""An invariant circle of a three-dimensional map F, by collocation and Newton's method.

The circle is K(t) = v t + u(t), where v holds whole turns of the angles and u is a trigonometric polynomial, given by
its values at N equally spaced nodes. The unknowns u and ρ solve

    F(K(t)) = K(t + ρ)

at the nodes, and each correction is orthogonal to K′, which fixes the origin of t. N is doubled until the equation also
holds between the nodes. Iterating points would be no test, since they leave a hyperbolic circle.

A *pinned* circle has the mean of k·K fixed as well, and solves the equation with an unknown constant force λ added to
the action. It is invariant where λ = 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import circulant, lapack, lstsq

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.newton import newton
from vptori_cli.periodic.space_map import SpaceMap


@dataclass(frozen=True)
class CollocationSettings:
    """The thresholds of the solver. Distances are relative to the largest scaled variable of the circle, or to 1."""

    #: The numbers of nodes that are tried. They are odd, so that a shift is exact.
    sizes: tuple[int, ...] = (17, 33, 65, 129, 257, 401, 641)
    #: The most Newton steps at one size, the largest correction, and the correction that ends the iteration.
    max_steps: int = 10
    max_correction: float = 0.1
    last_correction: float = 1e-10
    #: No more nodes are added once the residual is this small.
    wanted_residual: float = 1e-13
    #: A curve with a larger residual is not called an invariant circle.
    max_residual: float = 1e-9
    #: Singular values below this fraction of the largest are dropped. An integrable map has them if ρ is rational.
    rank_tolerance: float = 1e-12


COLLOCATION = CollocationSettings()


def interpolate(values: NDArray[np.inexact], t: Array) -> Array:
    """Evaluate the real part of the trigonometric polynomials with the values (..., N) at the times t (m,)."""
    count = values.shape[-1]
    waves = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(count, 1 / count), t))
    return np.asarray((np.fft.fft(values) @ waves).real / count)


def shift_matrix(count: int, shift: float) -> Array:
    """Return the matrix that takes the values of u(t) at the nodes to those of u(t + shift)."""
    return np.asarray(circulant(np.fft.irfft(np.exp(2j * np.pi * np.arange(count // 2 + 1) * shift), count)))


@dataclass(frozen=True, eq=False)
class Circle:
    """A closed curve K(t) = v t + u(t) that is invariant under a map, or is a guess of such a curve.

    Attributes
    ----------
    map
        The map F.
    winding, values
        v of shape (3,), and u at the nodes, of shape (3, N).
    rotation
        ρ, which is not reduced modulo 1.
    force
        λ, if the circle is pinned.
    """

    map: SpaceMap
    winding: Array
    values: Array
    rotation: float
    force: float = 0.0

    def __call__(self, t: Array) -> Array:
        """Return K(t), of shape (3, m)."""
        return np.outer(self.winding, t) + interpolate(self.values, t % 1)

    @property
    def count(self) -> int:
        """The number N of nodes."""
        return int(self.values.shape[1])

    @property
    def points(self) -> Array:
        """K at the nodes."""
        return np.outer(self.winding, np.arange(self.count) / self.count) + self.values

    @property
    def tangents(self) -> Array:
        """K′ at the nodes."""
        spectrum = np.fft.rfft(self.values) * 2j * np.pi * np.arange(self.count // 2 + 1)
        return self.winding[:, None] + np.fft.irfft(spectrum, self.count)

    @property
    def size(self) -> float:
        """The largest variable, or 1 if that is more."""
        return max(1.0, float(abs(self.points).max()))

    def with_count(self, count: int) -> Circle:
        """Return the same curve with another number of nodes."""
        return replace(self, values=interpolate(self.values, np.arange(count) / count))

    def errors(self) -> Array:
        """Return F(K(t)) − K(t + ρ) at three times between each two nodes. A flow takes a shorter time step for it."""
        t = (np.arange(3 * self.count) + 0.5) / (3 * self.count)
        return np.nan_to_num(self.map.refined()(self(t)) - self(t + self.rotation), nan=math.inf)

    @cached_property
    def residual(self) -> float:
        """The largest of the `errors`, relative to the `size`."""
        return float(abs(self.errors()).max()) / self.size


def corrected(guess: Circle, pin: tuple[Array, int] | None = None) -> Circle | None:
    """Apply Newton's method at the nodes of a guess.

    Parameters
    ----------
    guess
        The guess.
    pin
        For a pinned circle, the covector k (3,) and the index of the action.

    Returns
    -------
    Circle or None
        None if the iteration does not converge.
    """
    count = guess.count
    nodes = np.arange(count)

    def circle_of(x: Array) -> Circle:
        return replace(guess, values=x[:-2].reshape(3, count), rotation=float(x[-2]), force=float(x[-1]))

    def correction(x: Array, _: Flags) -> Array:
        checkpoint(f"solving for a circle with {count} nodes")
        circle = circle_of(x)
        shift = shift_matrix(count, circle.rotation)
        images, jacobians = circle.map.linearize(circle.points)
        errors = images - np.outer(circle.winding, nodes / count + circle.rotation) - circle.values @ shift.T
        matrix = np.zeros((3 * count + 2, 3 * count + 2))
        matrix[:-2, :-2] = node_matrix(jacobians) - np.kron(np.eye(3), shift)
        tangents = circle.tangents
        length = math.sqrt((tangents**2).sum() / count) or 1.0
        matrix[:-2, -2] = -(tangents @ shift.T).ravel()
        matrix[-2, :-2] = tangents.ravel() / (length * math.sqrt(count))
        if pin:
            errors[pin[1]] += circle.force
            matrix[pin[1] * count + nodes, -1] = 1.0
            matrix[-1, :-2] = np.repeat(pin[0], count) / math.sqrt(count)
        else:
            matrix[-1, -1] = 1.0
        if not np.isfinite(matrix.sum() + errors.sum()):
            return np.full_like(x, np.nan)
        step = _solve(matrix, np.r_[-errors.ravel(), 0, 0])
        return np.asarray(step / max(1.0, abs(step).max() / COLLOCATION.max_correction))

    start = np.r_[guess.values.ravel(), guess.rotation, guess.force if pin else 0.0]
    root = newton(correction, start, COLLOCATION.max_steps, COLLOCATION.last_correction * guess.size)
    return circle_of(root.x) if root.converged and np.isfinite(root.x).all() else None


def _solve(matrix: Array, right: Array) -> Array:
    """Solve a linear system, by least squares if it is singular."""
    factors, _, solution, info = lapack.dgesv(matrix, right)
    if info or lapack.dgecon(factors, abs(matrix).sum(0).max())[0] < COLLOCATION.rank_tolerance:
        solution = lstsq(matrix, right, COLLOCATION.rank_tolerance, lapack_driver="gelsy")[0]
    return np.asarray(solution)


def node_matrix(jacobians: Array) -> Array:
    """Return the matrix (3N, 3N) that multiplies the vector at each node by its Jacobian (3, 3, N)."""
    count = jacobians.shape[2]
    return np.asarray(np.einsum("abi,ij->aibj", jacobians, np.eye(count)).reshape(3 * count, 3 * count))


def solve_circle(guess: Circle) -> Circle:
    """Return the curve with the least residual, which may be the guess. `is_invariant` tells whether it is a circle."""
    best, least = guess, guess.residual
    failures = 0
    for count in (size for size in COLLOCATION.sizes if size >= min(guess.count, COLLOCATION.sizes[-1])):
        found = corrected(best.with_count(count))
        residual = found.residual if found else math.inf
        failures = 0 if residual < least / 2 else failures + (count > guess.count)
        if found and residual < least:
            best, least = found, residual
        if least < COLLOCATION.wanted_residual or failures > (0 if least < COLLOCATION.max_residual else 1):
            break
    return best


def is_invariant(circle: Circle) -> bool:
    """Return whether a curve is an invariant circle, and has not shrunk to a point."""
    length = float(np.linalg.norm(circle.tangents, axis=0).min())
    return circle.residual < COLLOCATION.max_residual * min(1.0, 1e3 * length / circle.size)
