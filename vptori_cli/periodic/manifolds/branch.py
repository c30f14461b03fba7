"""One branch of the stable or the unstable manifold of a hyperbolic periodic point, as a parameterized curve.

Let G be the iterate of the return map that fixes the point x₀ and each of its branches, with the eigenvalue λ > 1 and
the unstable eigenvector v. A branch of the unstable manifold is

    U(σ) = Gᵏ(x₀ ± δ λ^(σ − k) v),    with δ = 10⁻⁶,

so G(U(σ)) = U(σ + 1). The start is off the manifold by O(δ²), but G contracts that error as it stretches the curve.
For the points that are computed together, k is the largest ⌈σ⌉ among them. It is lowered for any point that would start
within 10⁻⁸/√λ of x₀, since rounding would displace that point along the curve. The stable manifold is defined in the
same way by G⁻¹. To apply G⁻¹, a flow is integrated backwards, and a map is inverted by Newton's method.

A curve is held as displacements from x₀, in which the angles keep their whole turns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.stability import monodromy

# δ, relative to the largest scaled variable of the orbit, or to 1.
START_DISTANCE = 1e-6
# No start is nearer than this distance divided by √λ.
_NEAREST_START = 1e-8
# The most Newton steps for one preimage, and the relative size of the last correction.
_INVERSE_STEPS = 12
_INVERSE_TOLERANCE = 1e-9
# If Newton's method fails, the target moves out from the periodic point in this many stages.
_INVERSE_STAGES = 16


@dataclass(frozen=True, eq=False)
class Branch:
    """One of the four branches at a hyperbolic periodic point.

    Attributes
    ----------
    return_map
        A map or a forced flow of two variables.
    cycle
        The periodic orbit, starting at the point.
    is_stable
        Whether the branch belongs to the stable manifold.
    side
        1 or −1, the sign in front of the eigenvector.
    repeats
        The number of periods in G: 1, or 2 if the multipliers are negative, so that one period exchanges the branches.
    extra_iterates
        A number that is added to k, before k is lowered for the starts that are too near to the periodic point.
    """

    return_map: ReturnMap
    cycle: Cycle
    is_stable: bool
    side: int
    repeats: int = 1
    extra_iterates: int = 0

    @property
    def origin(self) -> Array:
        """The two coordinates of the periodic point."""
        return self.cycle.points[:2, 0]

    @property
    def log_multiplier(self) -> float:
        """log λ."""
        return self._eigenpair[0]

    @property
    def direction(self) -> Array:
        """The unit vector along which the branch leaves the point."""
        return self.side * self._eigenpair[1]

    def perturbed(self) -> Branch:
        """Return the same curve with a shorter time step and nearer starts. The difference estimates its error."""
        extra_iterates = math.ceil(1 / self.log_multiplier)
        return replace(self, return_map=self.return_map.refined(), extra_iterates=extra_iterates)

    def __call__(self, sigma: Array) -> tuple[Array, Array]:
        """Return the displacements U(σ) − x₀ and their derivatives in σ, each of shape (2, m).

        A point is NaN if its orbit leaves the domain of the system.
        """
        checkpoint("following the manifolds")
        log_multiplier, vector = self._eigenpair
        most = max(0, math.ceil(sigma.max())) + self.extra_iterates
        # The relative round-off of a start at the distance d is 1e-16/d, and its nonlinearity is λd.
        log_nearest = math.log(_NEAREST_START / START_DISTANCE) - log_multiplier / 2
        counts = np.floor(sigma - log_nearest / log_multiplier).clip(0, most)
        distances = self.side * START_DISTANCE * self.cycle.size * np.exp(log_multiplier * (sigma - counts))
        displacements = vector[:, None] * distances
        tangents = log_multiplier * displacements
        period = self.cycle.period
        with np.errstate(all="ignore"):  # A branch may escape to infinity.
            for remaining in range(int(counts.max()), 0, -1):
                active = counts >= remaining
                state = displacements[:, active], tangents[:, active]
                for step in range(self.repeats * period):
                    if self.is_stable:
                        state = self._backward((-step - 1) % period, *state)
                    else:
                        state = self.forward(step % period, *state)
                displacements[:, active], tangents[:, active] = state
        return displacements, tangents

    def forward(self, index: int, displacements: Array, tangents: Array) -> tuple[Array, Array]:
        """Map displacements (2, m) from one point of the orbit to those from the next, with their tangents."""
        moves, images = self._advance(index, displacements, tangents[:, None], 1)
        return displacements + moves, images[:, 0]

    def moved(self, index: int, displacements: Array) -> Array:
        """Return the first result of `forward`, without the cost of the tangents."""
        return displacements + self._advance(index, displacements, np.empty((2, 0, displacements.shape[1])), 1)[0]

    @cached_property
    def _jacobians(self) -> Array:
        return self.return_map.linearize(self.cycle).jacobians

    @cached_property
    def _eigenpair(self) -> tuple[float, Array]:
        """log λ and the eigenvector. The stable one is taken from the inverses, in whose product it dominates."""
        jacobians = self._jacobians
        if self.is_stable:
            jacobians = np.asarray(np.linalg.inv(jacobians.transpose(2, 0, 1))[::-1].transpose(1, 2, 0), float)
        product, log_factor = monodromy(jacobians)
        values, vectors = np.linalg.eig(product)
        largest = abs(values).argmax()
        vector = vectors[:, largest].real
        # The sign is fixed against a direction that no symmetry singles out, so that round-off cannot change it.
        vector = vector * math.copysign(1, vector @ [0.8, 0.61])
        return self.repeats * (math.log(abs(values[largest])) + log_factor), vector

    def _advance(self, index: int, displacements: Array, vectors: Array, direction: int) -> tuple[Array, Array]:
        """Return the moves of the displaced points less the move of the periodic point, and the images of vectors."""
        n = self.return_map.system.n
        count = displacements.shape[1] + 1
        points = np.repeat(self.cycle.points[:, [index]], count, 1)
        points[:2, 1:] += displacements
        padded = np.zeros((n, vectors.shape[1], count))
        padded[:2, :, 1:] = vectors
        moves, images = self.return_map.advance(
            points, np.full(count, direction * self.return_map.segment_time), padded
        )
        return self.return_map.system.wrap_angles(moves[:, 1:] - moves[:, :1], only_reduced=True)[:2], images[:2, :, 1:]

    def _backward(self, index: int, displacements: Array, tangents: Array) -> tuple[Array, Array]:
        """The inverse of `forward`."""
        if self.return_map.system.is_flow:
            moves, images = self._advance((index + 1) % self.cycle.period, displacements, tangents[:, None], -1)
            return displacements + moves, images[:, 0]
        guess = _solve_2x2(self._jacobians[:, :, [index]], displacements)
        preimages, jacobians = self._preimages(index, displacements, guess)
        failed = np.isnan(preimages[0]) & np.isfinite(displacements).all(0)
        if failed.any():
            staged = guess[:, failed] / _INVERSE_STAGES
            for stage in range(1, _INVERSE_STAGES + 1):
                targets = displacements[:, failed] * stage / _INVERSE_STAGES
                staged, jacobians[..., failed] = self._preimages(index, targets, staged)
            preimages[:, failed] = staged
        return preimages, _solve_2x2(jacobians, tangents)

    def _preimages(self, index: int, targets: Array, guess: Array) -> tuple[Array, Array]:
        """Solve `forward(x) = target` by Newton's method. Return x, or NaN on failure, and the Jacobians."""
        identity = np.broadcast_to(np.eye(2)[..., None], (2, 2, guess.shape[1]))
        tolerance = _INVERSE_TOLERANCE * (self.cycle.size + abs(targets).max(0))
        has_converged = np.full(guess.shape[1], False)
        for _ in range(_INVERSE_STEPS):
            moves, jacobians = self._advance(index, guess, identity, 1)
            corrections = _solve_2x2(jacobians, targets - guess - moves)
            guess = guess + corrections
            # One more step follows a small correction, so that the Jacobians belong to the converged points.
            if (has_converged | np.isnan(guess[0])).all():
                break
            has_converged = abs(corrections).max(0) <= tolerance
        return np.where(has_converged, guess, np.nan), jacobians


def cross(first: Array, second: Array) -> Array:
    """Return the cross products of vectors in the plane, each of shape (2, ...)."""
    return np.asarray(first[0] * second[1] - first[1] * second[0])


def _solve_2x2(matrices: Array, vectors: Array) -> Array:
    """Solve the systems with the matrices (2, 2, m) and the right-hand sides (2, m) by Cramer's rule."""
    first, second = matrices[:, 0], matrices[:, 1]
    return np.asarray(np.array([cross(vectors, second), cross(first, vectors)]) / cross(first, second))
