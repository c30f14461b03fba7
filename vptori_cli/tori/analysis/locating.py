"""The position of a torus relative to given points: its intersections with lines, and its nearest point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.newton import newton
from vptori_cli.systems.levels import across_level
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.sampling import coarse_view, sample
from vptori_cli.tori.fourier.torus import Torus

# Newton's method for θ gives up after this many steps.
_MAX_STEPS = 30
# No step in θ is longer than this, since a torus near breakup is far from flat.
_MAX_STEP_LENGTH = 0.02
# A step shorter than this is the last. It is taken along the tangent, which leaves a far smaller error.
_STEP_TOLERANCE = 1e-7
# The search for the nearest point starts from this many points of a grid.
_STARTS = 8


@dataclass(frozen=True)
class Intersection:
    """For each line, the θ (d, m) at which it meets the torus, how far `along` it that is, and whether it was found."""

    theta: Array
    along: Array
    is_found: Flags


def intersect_lines(
    system: System, torus: Torus, theta: Array, points: Array, directions: Array | None = None
) -> Intersection:
    """Solve k(θ) = point + s · direction for θ and s by Newton's method, for m lines at once.

    Parameters
    ----------
    system, torus
        The system and the torus, in the same variables.
    theta
        The initial guesses, with shape (d, m).
    points
        One point on each line, with shape (n, m).
    directions
        The direction of each line, with shape (n, m). By default each line is normal to the torus where it meets the
        torus.

    Returns
    -------
    Intersection
        θ and s for each line, and whether the iteration converged.
    """
    along = np.zeros(points.shape[1])

    def correction(theta: Array, active: Flags) -> Array:
        torus_points, tangents = torus.jet(theta[:, active])
        across = unit_normals(system, torus, torus_points, tangents) if directions is None else directions[:, active]
        matrices = np.concatenate([-tangents, across[:, None]], 1).transpose(2, 0, 1)
        solution = (np.linalg.pinv(matrices) @ system.wrap_angles(torus_points - points[:, active]).T[..., None])[
            ..., 0
        ].T
        along[active] = solution[-1]
        step = np.zeros(theta.shape)
        step[:, active] = solution[:-1]
        return step

    root = newton(correction, theta, _MAX_STEPS, _STEP_TOLERANCE, _MAX_STEP_LENGTH)
    return Intersection(root.x, along, root.converged)


def unit_normals(system: System, torus: Torus, points: Array, tangents: Array) -> Array:
    """Compute unit normals that lie in the level set, and that all point to the same side of the torus.

    Parameters
    ----------
    system, torus
        The system and the torus, in the same variables.
    points
        Points of the torus, with shape (n, m).
    tangents
        Dk at those points, with shape (n, d, m).

    Returns
    -------
    Array
        The normals, with shape (n, m).
    """
    tangents = np.concatenate([tangents, across_level(system, points, torus.parameters)], 1)
    normals = np.linalg.svd(tangents.transpose(2, 0, 1))[0][..., -1].T
    sides = np.linalg.det(np.concatenate([tangents, normals[:, None]], 1).transpose(2, 0, 1))
    return np.asarray(normals * np.sign(sides))


def nearest_point(system: System, torus: Torus, point: Array) -> tuple[Array, float]:
    """Find the point of a torus that is nearest to a given point.

    Parameters
    ----------
    system, torus
        The system and the torus, in the same variables.
    point
        The given point, with shape (n,).

    Returns
    -------
    nearest
        Array: The nearest point of the torus, with shape (n,).
    distance
        float: The distance, whose sign says on which side of the torus the given point lies.
    """
    theta, points, _ = (array.reshape(len(array), -1) for array in sample(*coarse_view(torus)))
    nearest = np.argsort(np.linalg.norm(system.wrap_angles(points - point[:, None]), axis=0))[:_STARTS]
    found = intersect_lines(system, torus, theta[:, nearest], np.tile(point[:, None], _STARTS))
    gaps = system.wrap_angles(torus(found.theta) - point[:, None])
    best = np.linalg.norm(gaps, axis=0).argmin()
    distance = found.along[best] if found.is_found[best] else np.linalg.norm(gaps[:, best])
    return point + gaps[:, best], float(np.copysign(distance, found.along[best]))
