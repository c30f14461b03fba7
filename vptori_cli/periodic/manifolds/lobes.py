"""The primary intersections of an unstable branch U(σ) and a stable branch S(τ), and the areas of their lobes.

An intersection is primary if the two curves, from their periodic points up to it, have no other point in common. If
(σ, τ) is one, its image (σ + 1, τ − 1) is too. The lobes between an intersection and its image form the turnstile.

- If the curves stay close, they are compared by the splitting function: the signed distance D(σ) from U(σ) to the
  nearest point of S. Its zeros are the intersections. This works for a splitting far below the error of a polyline. If
  D is within five times its own error, the manifolds coincide, as they do in an integrable system.
- Otherwise the crossings of the polylines are refined by Newton's method.

The area of a lobe, with the density ρ, is the integral round its boundary

    A = ∮ (r × dr) ∫₀¹ ρ(c + t r) t dt,

where r is measured from a point c in the middle. Each side is sampled at N points, between which it is a cubic with the
right tangent directions. That is of order 4, and is not disturbed if round-off displaces the points along the curve.
N grows until the change of the area from N/2 to N points is within the accuracy of `LobeSettings`. The error
estimate is that change, plus twice the change when the curves are computed again by `Branch.perturbed`. The theory of
lobes is due to Easton, and to Rom-Kedar and Wiggins.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.periodic.manifolds.branch import Branch, cross


@dataclass(frozen=True)
class LobeSettings:
    """The constants of the intersections and the areas. Each is described in the comment above it."""

    #: The splitting function is sampled at this number of points times max(1, log λ), over one unit of σ.
    samples: int = 48
    #: The number of Newton steps for an intersection, or for the nearest point of the stable branch.
    newton_steps: int = 8
    #: The curves count as close if their tangents differ by less than this angle, in radians, all along the turnstile.
    max_angle: float = 0.5
    #: The manifolds coincide if the splitting is below this multiple of its error.
    resolved: float = 5.0
    #: Two crossings are an intersection and its image if σ and τ each differ by 1 to within this tolerance.
    image_tolerance: float = 0.02
    #: Two refined crossings are one intersection if their values of σ log λ differ by less than this.
    same_intersection: float = 1e-3
    #: N starts at `first_points`, and is multiplied by 4 up to `max_points` until the area has the relative `accuracy`.
    #: The second of each pair is for a system that is costly, or has coarse data.
    first_points: tuple[int, int] = (512, 64)
    max_points: int = 8192
    accuracy: tuple[float, float] = (1e-7, 1e-4)


LOBES = LobeSettings()
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_RADIAL_NODES, _RADIAL_WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True, eq=False)
class Connection:
    """An unstable and a stable branch. `offset` leads from the periodic point of the first to that of the second."""

    unstable: Branch
    stable: Branch
    offset: Array

    def perturbed(self) -> Connection:
        """Return the same curves with a shorter time step and nearer starts, to estimate their errors."""
        return replace(self, unstable=self.unstable.perturbed(), stable=self.stable.perturbed())

    def stable_curve(self, tau: Array) -> tuple[Array, Array]:
        """Return S(τ), as displacements from the periodic point of the unstable branch, and its derivatives."""
        points, tangents = self.stable(tau)
        return points + self.offset[:, None], tangents


@dataclass(frozen=True, eq=False)
class Lobes:
    """The lobes of one turnstile, in the scaled variables of the connection.

    Attributes
    ----------
    intersections
        σ and τ of the primary intersections, of shape (2, k + 1). The last is the image of the first. There are none if
        the manifolds coincide.
    areas, errors
        The signed area of each of the k lobes, in the user's units, and its error. If the manifolds coincide there is
        one area, 0, and its error bounds the true area.
    """

    intersections: Array
    areas: Array
    errors: Array


def lobes_by_splitting(connection: Connection, sigma: float, tau: float) -> Lobes | None:
    """Find the turnstile about a place where the curves meet or nearly meet. Return None unless they stay close."""
    count = math.ceil(LOBES.samples * max(1.0, connection.unstable.log_multiplier))
    steps = np.linspace(-0.5, 0.5, count + 1)
    sigmas = sigma + steps
    splitting = _splitting(connection, sigmas, tau - steps)
    again = splitting and _splitting(connection.perturbed(), sigmas, splitting[1])
    if not (splitting and again):
        return None
    distances, taus = splitting
    points, _ = connection.unstable(sigmas)
    noise = 2 * abs(distances - again[0]).max() + math.ulp(connection.unstable.cycle.size + abs(points).max())
    if abs(distances).max() <= LOBES.resolved * noise:
        length = np.hypot(*np.diff(points)).sum()
        bound = (abs(distances).max() + noise) * length * _density(connection, points).max()
        return Lobes(np.empty((2, 0)), np.zeros(1), np.array([bound]))

    # The last sample is the image of the first, so it has the same sign even if both lie on an intersection.
    is_positive = np.r_[distances[:-1] > 0, distances[0] > 0]
    (before,) = np.nonzero(is_positive[:-1] != is_positive[1:])
    if not len(before):
        return None
    fractions = (distances[before] / (distances[before] - distances[before + 1])).clip(0, 1)
    guesses = np.array([np.interp(before + fractions, np.arange(count + 1), values) for values in (sigmas, taus)])
    intersections, _ = _refined(connection, np.hstack([guesses, guesses[:, :1] + [[1], [-1]]]))
    return _lobes_between(connection, intersections)


def lobes_by_crossings(connection: Connection, crossings: Array) -> Lobes | None:
    """Find the turnstile among the crossings (2, m) of two polylines. Return None if they do not hold all of it."""
    crossings = crossings[:, np.argsort(crossings[0])]
    is_primary = crossings[1] <= np.minimum.accumulate(crossings[1])
    primary = crossings[:, is_primary]
    if np.ptp(primary[0]) < 1 - LOBES.image_tolerance:
        return None
    # Polylines that meet at a small angle may cross several times for one intersection.
    primary, has_converged = _refined(connection, primary)
    primary = primary[:, has_converged]
    primary = primary[:, np.argsort(primary[0])]
    separations = np.diff(primary[0], prepend=-math.inf) * connection.unstable.log_multiplier
    primary = primary[:, separations > LOBES.same_intersection]
    for first, last in itertools.combinations(range(primary.shape[1]), 2):
        is_image = abs(primary[:, last] - primary[:, first] - [1, -1]).max() < LOBES.image_tolerance
        if is_image and (last - first) % 2 == 0:
            return _lobes_between(connection, primary[:, first : last + 1])
    return None


def _refined(connection: Connection, intersections: Array) -> tuple[Array, Flags]:
    """Apply Newton's method to guesses (2, m) of intersections. Return the results, and which have converged."""
    log_multiplier = connection.unstable.log_multiplier
    for _ in range(LOBES.newton_steps):
        points, tangents = connection.unstable(intersections[0])
        stable_points, stable_tangents = connection.stable_curve(intersections[1])
        separations = stable_points - points
        with np.errstate(all="ignore"):
            changes = np.array([cross(separations, stable_tangents), cross(separations, tangents)])
            changes /= cross(tangents, stable_tangents)
        has_converged = abs(changes).max(0) * log_multiplier < LOBES.same_intersection / 10
        limit = min(0.1, 0.2 / log_multiplier)
        intersections = intersections + np.nan_to_num(changes).clip(-limit, limit)
        if has_converged.all():
            break
    return intersections, has_converged


def _lobes_between(connection: Connection, intersections: Array) -> Lobes | None:
    """Integrate the k lobes between successive intersections (2, k + 1).

    The lobes must alternate in sign. If they do not, an intersection was missed or is false, and the result is None.
    """
    areas = np.empty(intersections.shape[1] - 1)
    errors = np.empty(len(areas))
    is_coarse = connection.unstable.return_map.system.budget.is_coarse
    for index, (first, last) in enumerate(itertools.pairwise(intersections.T)):
        count = LOBES.first_points[is_coarse]
        area, coarser = _areas(connection, first, last, count)
        while abs(area - coarser) > LOBES.accuracy[is_coarse] * abs(area) and count < LOBES.max_points:
            count *= 4
            area, coarser = _areas(connection, first, last, count)
        perturbed, _ = _areas(connection.perturbed(), first, last, count)
        areas[index] = area
        errors[index] = abs(area - coarser) + 2 * abs(area - perturbed)
    signed = areas * (-1) ** np.arange(len(areas))
    does_alternate = (signed > -errors).all() or (signed < errors).all()
    return Lobes(intersections, areas, errors) if does_alternate else None


def _splitting(connection: Connection, sigmas: Array, taus: Array) -> tuple[Array, Array] | None:
    """Return D(σ) and the τ of the nearest points, or None if U is not a graph over S with a small slope."""
    points, tangents = connection.unstable(sigmas)
    limit = 1 / connection.stable.log_multiplier
    previous_miss = math.inf
    with np.errstate(all="ignore"):  # A curve may have left the domain.
        for _ in range(3 * LOBES.newton_steps):
            stable_points, stable_tangents = connection.stable_curve(taus)
            speeds = np.hypot(*stable_tangents)
            changes = ((points - stable_points) * stable_tangents).sum(0) / speeds**2
            if not np.isfinite(changes).all():
                return None
            taus = taus + changes.clip(-limit, limit)
            # A point that is off by h along the curve is off by O(h²) across it. Round-off sets a limit to h.
            miss = abs(changes * speeds).max() / connection.stable.cycle.size
            if miss < 1e-8 or previous_miss / 2 < miss < 1e-4:
                break
            previous_miss = miss
        else:
            return None
        angles = np.arctan2(cross(stable_tangents, tangents), -(stable_tangents * tangents).sum(0))
    if not (abs(angles).max() < LOBES.max_angle and (np.diff(taus) < 0).all()):
        return None
    return cross(stable_tangents, points - stable_points) / speeds, taus


def _areas(connection: Connection, first: Array, last: Array, count: int) -> tuple[float, float]:
    """Integrate along U from one intersection (σ, τ) to the next and back along S, with `count` segments and half."""
    fractions = np.linspace(0, 1, count + 1)
    forwards, forward_tangents = connection.unstable(first[0] + fractions * (last[0] - first[0]))
    backwards, backward_tangents = connection.stable_curve(last[1] + fractions * (first[1] - last[1]))
    centre = forwards[:, [count // 2]]
    # The two sides do not end at exactly the same points, and two short chords close the boundary.
    starts = np.column_stack([forwards[:, -1], backwards[:, -1]])
    ends = np.column_stack([backwards[:, 0], forwards[:, 0]])
    chords = _area_form(connection, centre, (starts + ends) / 2, ends - starts).sum()
    areas = [
        _along_cubics(connection, centre, forwards[:, ::stride], forward_tangents[:, ::stride])
        + _along_cubics(connection, centre, backwards[:, ::stride], backward_tangents[:, ::stride])
        + chords
        for stride in (1, 2)
    ]
    return float(areas[0]), float(areas[1])


def _along_cubics(connection: Connection, centre: Array, points: Array, tangents: Array) -> float:
    """Integrate the area form along Hermite's cubics through the points, with end slopes as long as the chords."""
    chords = np.diff(points)[..., None]
    directions = (tangents / np.hypot(*tangents))[..., None]
    first = directions[:, :-1] * np.hypot(*chords) - chords
    second = directions[:, 1:] * np.hypot(*chords) - chords
    t = (_NODES + 1) / 2
    nodes = points[:, :-1, None] + t * chords + t * (1 - t) * ((1 - t) * first - t * second)
    slopes = chords + (1 - t) * (1 - 3 * t) * first - t * (2 - 3 * t) * second
    values = _area_form(connection, centre, nodes.reshape(2, -1), slopes.reshape(2, -1))
    return float((values.reshape(-1, len(t)) @ _WEIGHTS).sum() / 2)


def _area_form(connection: Connection, centre: Array, points: Array, tangents: Array) -> Array:
    """Return (r × dr) ∫₀¹ ρ(c + t r) t dt."""
    radii = points - centre
    if not connection.unstable.return_map.system.has_density:
        return np.asarray(cross(radii, tangents) * _density(connection, centre) / 2)
    t = (_RADIAL_NODES + 1) / 2
    densities = _density(connection, (centre[..., None] + radii[..., None] * t).reshape(2, -1)).reshape(-1, len(t))
    return np.asarray(cross(radii, tangents) * (densities @ (t * _RADIAL_WEIGHTS / 2)))


def _density(connection: Connection, displacements: Array) -> Array:
    branch = connection.unstable
    points = np.repeat(branch.cycle.points[:, :1], displacements.shape[1], 1)
    points[:2] += displacements
    return branch.return_map.area_density(points, None)
