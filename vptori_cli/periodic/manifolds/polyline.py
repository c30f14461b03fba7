"""A branch of a manifold as a polyline with adaptive spacing, and the crossings of two polylines.

A segment is divided in σ until its direction differs by less than 0.08 rad from the tangents at both of its ends, and
it is shorter than 3% of the extent of the curve. The criterion of the angle is Hobson's.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.manifolds.branch import Branch, cross


@dataclass(frozen=True)
class PolylineSettings:
    """The spacing and the limits of a polyline. Each constant is described in the comment above it."""

    #: The largest angle between a segment and the tangent at one of its ends, in radians.
    max_angle: float = 0.08
    #: The longest segment, as a fraction of the extent of the curve.
    max_length: float = 0.03
    #: A segment below this fraction of the extent is not divided, however sharply the curve folds there.
    min_length: float = 1e-5
    #: The new part of a curve starts with this many points, and a segment is divided into `parts` parts.
    first_points: int = 16
    parts: int = 4
    #: The most rounds of division for one new part.
    max_divisions: int = 10
    #: A curve ends when it has this many points.
    max_points: int = 6000
    #: A curve has escaped when it is this many times further away than the size of the orbit.
    max_distance: float = 1e4


POLYLINE = PolylineSettings()


@dataclass(eq=False)
class Polyline:
    """The points of a branch so far.

    Attributes
    ----------
    branch
        The curve.
    sigma
        The parameters of the points, in increasing order, of shape (m,).
    points, tangents
        The displacements from the periodic point and their derivatives in σ, each of shape (2, m).
    has_left
        Whether the curve ends because it leaves the domain of the system, or escapes.
    is_unresolved
        Whether the curve ends because its folds need too many points.
    """

    branch: Branch
    sigma: Array = field(default_factory=lambda: np.empty(0))
    points: Array = field(default_factory=lambda: np.empty((2, 0)))
    tangents: Array = field(default_factory=lambda: np.empty((2, 0)))
    has_left: bool = False
    is_unresolved: bool = False

    @property
    def has_ended(self) -> bool:
        """Whether the curve can grow no further."""
        return self.has_left or self.is_unresolved

    def grow(self, log_growth: float) -> None:
        """Extend the curve to σ = `log_growth`/log λ."""
        end = log_growth / self.branch.log_multiplier
        start = self.sigma[-1] if len(self.sigma) else 0.0
        if self.has_ended or end <= start:
            return
        new_sigma = np.linspace(start, end, POLYLINE.first_points + 1)[1:]
        for _ in range(POLYLINE.max_divisions):
            self._insert(new_sigma)
            coarse = np.flatnonzero(self._is_coarse())
            if not len(coarse) or len(self.sigma) >= POLYLINE.max_points:
                break
            fractions = np.arange(1, POLYLINE.parts) / POLYLINE.parts
            new_sigma = (self.sigma[coarse, None] + np.diff(self.sigma)[coarse, None] * fractions).ravel()
        if len(coarse):
            # The rest is not resolved, and its segments would give false crossings.
            self._truncate(coarse[0] + 1)
            self.is_unresolved = True

    def _insert(self, new_sigma: Array) -> None:
        points, tangents = self.branch(new_sigma)
        order = np.argsort(np.r_[self.sigma, new_sigma])
        self.sigma = np.r_[self.sigma, new_sigma][order]
        self.points = np.hstack([self.points, points])[:, order]
        self.tangents = np.hstack([self.tangents, tangents])[:, order]
        is_outside = ~(abs(self.points) < POLYLINE.max_distance * self.branch.cycle.size).all(0) | ~np.isfinite(
            self.tangents
        ).all(0)
        if is_outside.any():
            self._truncate(int(is_outside.argmax()))
            self.has_left = True

    def _truncate(self, count: int) -> None:
        self.sigma = self.sigma[:count]
        self.points = self.points[:, :count]
        self.tangents = self.tangents[:, :count]

    def _is_coarse(self) -> Array:
        segments = np.diff(self.points)
        lengths = np.hypot(*segments)
        extents = np.maximum.accumulate(np.hypot(*self.points))[1:]
        angles = [
            abs(np.arctan2(cross(segments, tangents), (segments * tangents).sum(0)))
            for tangents in (self.tangents[:, :-1], self.tangents[:, 1:])
        ]
        is_long = lengths > POLYLINE.max_length * extents.max(initial=0)
        is_bent = (np.maximum(*angles) > POLYLINE.max_angle) & (lengths > POLYLINE.min_length * extents)
        return np.asarray(is_long | is_bent)


def crossings(first: Polyline, second: Polyline, offset: Array) -> Array:
    """Return the parameters (2, k) at which two polylines cross, when the second is moved by `offset`."""
    if min(len(first.sigma), len(second.sigma)) < 2:
        return np.empty((2, 0))
    starts = first.points[:, :-1]
    segments = np.diff(first.points)
    other_starts = second.points[:, :-1] + offset[:, None]
    other_segments = np.diff(second.points)
    # Two segments can cross only if their midpoints are this close.
    radii = (np.hypot(*segments) + np.hypot(*other_segments).max()) / 2
    neighbours = KDTree((other_starts + other_segments / 2).T).query_ball_point((starts + segments / 2).T, radii)
    own = np.repeat(np.arange(len(neighbours)), [len(each) for each in neighbours])
    other = np.concatenate(neighbours).astype(int)
    separations = other_starts[:, other] - starts[:, own]
    with np.errstate(all="ignore"):  # Parallel segments do not cross.
        determinants = cross(segments[:, own], other_segments[:, other])
        own_fractions = cross(separations, other_segments[:, other]) / determinants
        other_fractions = cross(separations, segments[:, own]) / determinants
    is_crossing = (own_fractions >= 0) & (own_fractions < 1) & (other_fractions >= 0) & (other_fractions < 1)
    own_sigma = np.interp((own + own_fractions)[is_crossing], np.arange(len(first.sigma)), first.sigma)
    other_sigma = np.interp((other + other_fractions)[is_crossing], np.arange(len(second.sigma)), second.sigma)
    return np.array([own_sigma, other_sigma])


def nearest_approach(first: Polyline, second: Polyline, offset: Array) -> tuple[float, float] | None:
    """Return the parameters at which two polylines run along each other in opposite directions, if they do.

    The manifolds of a straight separatrix coincide, so their polylines overlap without a crossing.
    """
    if min(len(first.sigma), len(second.sigma)) < 2:
        return None
    end = first.points[:, -1:] - offset[:, None]
    segments = np.diff(second.points)
    squares = (segments**2).sum(0)
    with np.errstate(all="ignore"):  # A curve that has stalled has segments of no length.
        fractions = ((end - second.points[:, :-1]) * segments).sum(0) / squares
        distances = abs(cross(segments, end - second.points[:, :-1])) / squares
    is_opposed = first.tangents[:, -1] @ segments < 0
    (near,) = np.nonzero((fractions >= 0) & (fractions < 1) & (distances < POLYLINE.max_angle / 4) & is_opposed)
    if not len(near):
        return None
    return float(first.sigma[-1]), float(
        np.interp(near[0] + fractions[near[0]], np.arange(len(second.sigma)), second.sigma)
    )
