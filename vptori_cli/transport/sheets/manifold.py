"""A stable or unstable manifold of a saddle point or of a hyperbolic circle, in its own coordinates.

Let G be the map F for an unstable manifold, and F⁻¹ for a stable one. The manifold W(τ, σ) is parameterized so that

    G(W(τ, σ)) = W(τ, σ + 1)    and    W(τ + 1, σ) = W(τ, σ) + v,

where v is the winding of the circle, or 0. So τ labels the orbits, σ counts iterates, and the unit square is a
fundamental domain. A curve does not depend on τ. The linearized manifold L has the same properties to first order:

    L = K(t) + μ^σ V(t) with t = τ + ρσ    for a circle,        L = x₀ + E exp(σA) e(τ)    for a saddle,

where exp(A) is DG in the eigenspace E, and e(τ) is an ellipse that the flow of A crosses outwards. On the fundamental
domain at σ = −d, where L is 10⁻⁵ of its size at σ = 0, W passes smoothly from L(σ) to G(L(σ − 1)), so that its edges
match exactly. Iterates of G give the rest. They contract the error across the manifold as they stretch it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import logm, solve_continuous_lyapunov
from scipy.special import betainc

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.space_map import SpaceMap
from vptori_cli.tori.circles.collocation import Circle, interpolate
from vptori_cli.tori.circles.normal import Bundle

# The size of the first fundamental domain, relative to that at σ = 0.
_START_SIZE = 1e-5
# If two real multipliers differ, the domain is narrower along the stronger one, but not narrower than this.
_LEAST_START_SIZE = 1e-10
# The order to which the step between L(σ) and G(L(σ − 1)) is flat at its ends.
_FLATNESS = 5
# The range in which F is linear round a saddle is sought at these relative distances, in so many directions.
_TRIAL_RANGES = 2.0 ** np.arange(-30, 70)
_DIRECTIONS = 8
# The plane of a sheet is stretched at most so many times, until its ranges differ by less than this factor.
_ROUND_ENOUGH = 10.0
_ROUNDINGS = 8
# The stretching starts from the eigenvectors if the multipliers differ by more than this.
_DISTINCT = 1e-6


@dataclass(frozen=True, eq=False)
class Manifold:
    """A manifold of one or two dimensions.

    Attributes
    ----------
    map, is_stable
        F, and whether G is its inverse.
    linear
        L as a function of t and σ, each of shape (m,).
    exponents
        The least and the greatest log |μ| of G along the manifold.
    winding, rotation
        v, and the ρ of G.
    spin
        The turns of G round a saddle-focus, in the sense of τ.
    start_size
        The relative size of the first fundamental domain.
    """

    map: SpaceMap
    is_stable: bool
    linear: Callable[[Array, Array], Array]
    exponents: tuple[float, float]
    winding: Array = field(default_factory=lambda: np.zeros(3))
    rotation: float = 0.0
    spin: float = 0.0
    start_size: float = _START_SIZE

    @property
    def exponent(self) -> float:
        """The least log |μ|."""
        return self.exponents[0]

    @property
    def depth(self) -> int:
        """d."""
        slow, fast = self.exponents
        return math.ceil(min(-math.log(self.start_size) / slow, -math.log(_LEAST_START_SIZE) / fast) + 0.5)

    def __call__(self, tau: Array, sigma: Array) -> Array:
        """Return W (3, m). It is NaN where an orbit has left the domain of the system."""
        counts = np.maximum(np.floor(sigma) + self.depth, 0)
        points, turns = self._start(tau, sigma - counts)
        for remaining in range(int(counts.max(initial=0)), 0, -1):
            active = counts >= remaining
            chosen = slice(None) if active.all() else active
            points[:, chosen], turns[chosen] = self._step(points[:, chosen], turns[chosen])
        return points + np.outer(self.winding, turns)

    def grid(self, columns: int, rows: int, first: int, last: int) -> Array:
        """Return W (3, last − first + 1, columns) at τ = i/`columns` and at σ = j/`rows`, for j from first to last."""
        sigma, tau = np.indices((rows, columns)).reshape(2, -1) / np.array([[rows], [columns]])
        start = min(-self.depth, first // rows)
        points, turns = self._start(tau, sigma + start)
        domains = []
        for whole in range(start, last // rows + 1):
            if whole > start:
                points, turns = self._step(points, turns)
            if whole >= first // rows:
                domains.append((points + np.outer(self.winding, turns)).reshape(3, rows, columns))
        return np.concatenate(domains, 1)[:, first % rows :][:, : last - first + 1]

    def turns_of(self, points: Array) -> Array:
        """Return the position of points (3, ...) along the circle, in turns, or zeros for a saddle."""
        return np.asarray(np.tensordot(self.winding / (self.winding @ self.winding or 1.0), points, 1))

    def wrapped(self, points: Array) -> tuple[Array, Array]:
        """Return points (3, ...) less their whole turns along the circle, and those turns."""
        with np.errstate(invalid="ignore"):  # A point may have escaped.
            turns = np.rint(self.turns_of(points))
            return points - np.multiply.outer(self.winding, turns), turns

    def _step(self, points: Array, turns: Array) -> tuple[Array, Array]:
        """Apply G. The whole turns are kept apart, so that the angles keep their precision."""
        images, more = self.wrapped(self._image(points))
        return images, turns + more

    def _image(self, points: Array) -> Array:
        return self.map.inverse(points) if self.is_stable else self.map(points)

    def _start(self, tau: Array, sigma: Array) -> tuple[Array, Array]:
        turns, t = np.divmod(tau + self.rotation * sigma, 1)
        points = self.linear(t, sigma)
        weights = betainc(_FLATNESS, _FLATNESS, sigma % 1)
        return points + weights * (self._image(self.linear(t - self.rotation, sigma - 1)) - points), turns


def sheet_of_circle(circle: Circle, bundle: Bundle, scale: float) -> Manifold:
    """Return the half of a circle's manifold that starts along `scale` times a real bundle."""
    turns = round(circle.rotation)
    exponent = abs(bundle.exponent)
    is_stable = bundle.exponent < 0

    def linear(t: Array, sigma: Array) -> Array:
        return np.asarray(circle(t) + scale * np.exp(exponent * sigma) * interpolate(bundle.vectors, t))

    space_map = replace(circle.map, shift=circle.map.shift + turns * circle.winding)
    rotation = (circle.rotation - turns) * (-1 if is_stable else 1)
    return Manifold(space_map, is_stable, linear, (exponent, exponent), circle.winding, rotation)


@dataclass(frozen=True, eq=False)
class Saddle:
    """A hyperbolic fixed point (3,) of a map that has no negative multiplier."""

    map: SpaceMap
    point: Array

    @property
    def has_stable_sheet(self) -> bool:
        """Whether the manifold of two dimensions is the stable one."""
        return bool((abs(np.linalg.eigvals(self._jacobian)) < 1).sum() == 2)

    @property
    def normal(self) -> Array:
        """A covector (3,) that vanishes on the plane of the sheet."""
        values, covectors = np.linalg.eig(self._jacobian.T)
        return np.asarray(covectors[:, abs(values).argmax() if self.has_stable_sheet else abs(values).argmin()].real)

    @cached_property
    def axes(self) -> Array:
        """Two vectors in the plane of the sheet and one along the curve, as columns, which end where F is nonlinear.

        They give the manifolds their sizes, since the scaled variables say little about orbits that are at rest.
        """
        angles = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
        circle = np.array([np.cos(angles), np.sin(angles)])
        plane = np.linalg.svd(self.normal[:, None])[0][:, 1:]
        values, vectors = np.linalg.eig(self._jacobian)
        single = abs(values).argmax() if self.has_stable_sheet else abs(values).argmin()
        # A focus has its own ellipse. With real multipliers, the plane is stretched until the range is round.
        is_focus = abs(np.angle(values)).max() > self._exponents.min()
        if is_focus:
            vector = vectors[:, values.imag.argmax()]
            plane = np.c_[vector.real, vector.imag]
        elif not values.imag.any() and np.ptp(np.delete(values.real, single)) > _DISTINCT:
            plane = np.delete(vectors.real, single, 1)
            plane = plane * self._linear_ranges(plane)
        for _ in range(0 if is_focus else _ROUNDINGS):
            radii = self._linear_ranges(plane @ circle)
            if radii.max() < _ROUND_ENOUGH * radii.min():
                break
            x, y = circle[:, radii.argmax()]
            stretch = min(radii.max() / radii.min() / 2, _ROUND_ENOUGH)
            plane = plane @ np.array([[x * stretch, -y], [y * stretch, x]])
        line = vectors[:, [single]].real
        return np.hstack([plane * self._linear_ranges(plane @ circle).min(), line * self._linear_ranges(line)])

    def sheet(self, scale: float = 1.0) -> Manifold:
        """Return the manifold of two dimensions, whose linearization is `scale` times the axes at σ = 0."""
        is_stable = self.has_stable_sheet
        matrix = np.linalg.solve(self.axes, self._jacobian @ self.axes)[:2, :2]
        generator = logm(matrix).real * (-1 if is_stable else 1)
        shape = solve_continuous_lyapunov(generator, np.eye(2))
        ellipse = np.linalg.cholesky(shape / np.linalg.norm(shape, 2)) * scale
        mean = np.trace(generator) / 2
        rest = generator - mean * np.eye(2)
        root = np.sqrt(complex(-np.linalg.det(rest))) or 1e-100

        def linear(t: Array, sigma: Array) -> Array:
            start = ellipse @ np.array([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])
            moved = np.cosh(root * sigma).real * start + (np.sinh(root * sigma) / root).real * (rest @ start)
            return np.asarray(self.point[:, None] + self.axes[:, :2] @ (np.exp(mean * sigma) * moved))

        spin = math.copysign(root.imag, rest[1, 0]) / (2 * math.pi)
        return Manifold(self.map, is_stable, linear, (mean - root.real, mean + root.real), spin=spin)

    def curve(self, sign: int) -> Manifold:
        """Return one of the two branches of the manifold of one dimension."""
        exponent = float(self._exponents.max())

        def linear(_: Array, sigma: Array) -> Array:
            return np.asarray(self.point[:, None] + np.outer(self.axes[:, 2], sign * np.exp(exponent * sigma)))

        return Manifold(self.map, not self.has_stable_sheet, linear, (exponent, exponent))

    @cached_property
    def _jacobian(self) -> Array:
        return self.map.linearize(self.point[:, None])[1][..., 0]

    @property
    def _exponents(self) -> Array:
        return np.asarray(abs(np.log(abs(np.linalg.eigvals(self._jacobian)))))

    def _linear_ranges(self, vectors: Array) -> Array:
        """Return the multiples (k,) of some vectors (3, k) at which the traces of DF and DF² have changed much."""
        signed = np.hstack([vectors, -vectors])
        distances = _TRIAL_RANGES * max(1.0, abs(self.point).max()) / abs(vectors).max()
        ranges = np.full(signed.shape[1], distances[-1])
        usual = np.array([np.trace(self._jacobian), np.trace(self._jacobian @ self._jacobian)])[:, None]
        allowed = min(0.5, 2 * self._exponents.min()) * np.maximum(1.0, abs(usual))
        # The distances grow in turn, so that the system is not evaluated far from the saddle.
        for distance in distances:
            (open_,) = np.nonzero(ranges == distances[-1])
            if not len(open_):
                break
            jacobians = self.map.linearize(self.point[:, None] + distance * signed[:, open_])[1]
            with np.errstate(all="ignore"):  # The system may have no value there.
                traces = np.array([np.einsum("iim->m", jacobians), np.einsum("ijm,jim->m", jacobians, jacobians)])
                ranges[open_[~(abs(traces - usual) < allowed).all(0)]] = distance
        return np.asarray(ranges.reshape(2, -1).min(0))
