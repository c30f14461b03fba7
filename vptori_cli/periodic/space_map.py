"""A map of three variables, or the period map of a forced flow in three variables, with its inverse.

The map is F(x) = f^q(x) − m, where m holds whole turns of the angles. Angles are never reduced, so curves and surfaces
stay continuous. To invert f, a flow is integrated backwards, and a map is solved by Newton's method. Everything here is
in scaled variables.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.newton import newton
from vptori_cli.periodic.return_map import ReturnMap
from vptori_cli.systems.system import System

# The most Newton steps for one preimage, and the relative size of the last correction, whose square is the error.
_INVERSE_STEPS = 12
_INVERSE_TOLERANCE = 1e-8
# If Newton's method fails, the target is approached from a known image in this many stages.
_INVERSE_STAGES = 8


@dataclass(frozen=True, eq=False)
class SpaceMap:
    """The map F. Its points have the shape (3, m), and are NaN once they have left the domain of the system.

    Attributes
    ----------
    return_map
        The map f.
    time
        For a forced flow, the time at which it is cut.
    period, shift
        q, and m of shape (3,).
    """

    return_map: ReturnMap
    time: float = 0.0
    period: int = 1
    shift: Array = field(default_factory=lambda: np.zeros(3))

    @property
    def system(self) -> System:
        """The system."""
        return self.return_map.system

    @property
    def periods(self) -> Array:
        """The period of each of the three variables, or 0."""
        return np.asarray(self.system.periods[:3])

    def refined(self) -> SpaceMap:
        """Return the same map with a shorter time step."""
        return replace(self, return_map=self.return_map.refined())

    def with_time(self, points: Array) -> Array:
        """Return points in all the variables of the system."""
        return np.vstack([points, np.full((self.system.n - 3, points.shape[1]), self.time)])

    def to_user(self, points: Array) -> Array:
        """Convert points of shape (3, ...) to the user's variables."""
        return np.asarray((points.T * self.system.units.variables[:3]).T)

    def in_turns(self, vectors: Array) -> Array:
        """Return the angles of vectors (3, ...) in turns, and 0 for the other variables."""
        return np.asarray((vectors.T / np.where(self.periods > 0, self.periods, np.inf)).T)

    def density(self, points: Array) -> Array:
        """Return the invariant volume, in the user's units, per unit of scaled volume."""
        return self.return_map.area_density(self.with_time(points), None)

    def __call__(self, points: Array) -> Array:
        """Return F(x)."""
        return self.push(points, np.zeros((3, 0, points.shape[1])))[0]

    def images(self, points: Array) -> list[Array]:
        """Return x, f(x), …, and the other iterates of f before F, of which there are q in all."""
        single = replace(self, period=1, shift=np.zeros(3))
        images = [points]
        for _ in range(self.period - 1):
            images.append(single(images[-1]))
        return images

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """Return F(x), and the Jacobians (3, 3, m)."""
        return self.push(points, _identities(points.shape[1]))

    def push(self, points: Array, vectors: Array) -> tuple[Array, Array]:
        """Return F(x), and the images of tangent vectors (3, k, m)."""
        with np.errstate(all="ignore"):  # A point may escape to infinity.
            for _ in range(self.period):
                moves, vectors = self._advance(points, vectors)
                points = points + moves
            return points - self.shift[:, None], vectors

    def inverse(self, points: Array) -> Array:
        """Return F⁻¹(x)."""
        points = points + self.shift[:, None]
        with np.errstate(all="ignore"):  # A point may escape to infinity.
            for _ in range(self.period):
                points = self._preimages(points)
        return points

    def _advance(self, points: Array, vectors: Array, direction: int = 1) -> tuple[Array, Array]:
        checkpoint()
        if not self.system.is_flow:
            return self.return_map.advance(points, np.ones(1), vectors)
        durations = np.full(points.shape[1], direction * self.return_map.segment_time)
        padded = np.concatenate([vectors, np.zeros_like(vectors[:1])])
        moves, images = self.return_map.advance(self.with_time(points), durations, padded)
        return moves[:3], images[:3]

    def _preimages(self, targets: Array) -> Array:
        no_vectors = np.zeros((3, 0, targets.shape[1]))
        if self.system.is_flow:
            return np.asarray(targets + self._advance(targets, no_vectors, -1)[0])
        moves = self._advance(targets, no_vectors)[0]
        found = self._solve(targets, targets - moves * (self.periods > 0)[:, None])
        failed = np.isnan(found[0]) & np.isfinite(moves).all(0)
        if failed.any():
            staged = targets[:, failed]
            for remaining in np.linspace(1, 0, _INVERSE_STAGES + 1)[1:]:
                staged = self._solve((targets + remaining * moves)[:, failed], staged)
            found[:, failed] = staged
        return found

    def _solve(self, targets: Array, guess: Array) -> Array:
        def correction(points: Array, active: Flags) -> Array:
            chosen = slice(None) if active.all() else active
            moves, jacobians = self._advance(points[:, chosen], _identities(int(active.sum())))
            steps = np.zeros_like(points)
            steps[:, chosen] = _solve_3x3(jacobians, (targets - points)[:, chosen] - moves)
            return steps

        root = newton(correction, guess, _INVERSE_STEPS, _INVERSE_TOLERANCE * (1 + abs(targets).max(0)))
        return np.where(root.converged, root.x, np.nan)


def cross(a: Array, b: Array) -> Array:
    """Return the cross products of vectors of shape (3, ...)."""
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def _identities(count: int) -> Array:
    return np.broadcast_to(np.eye(3)[..., None], (3, 3, count))


def _solve_3x3(matrices: Array, vectors: Array) -> Array:
    """Solve the systems with the matrices (3, 3, m) and the right-hand sides (3, m) by Cramer's rule."""
    a, b, c = matrices
    columns = cross(b, c), cross(c, a), cross(a, b)
    total = columns[0] * vectors[0] + columns[1] * vectors[1] + columns[2] * vectors[2]
    return np.asarray(total / (a * columns[0]).sum(0))
