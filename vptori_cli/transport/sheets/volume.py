"""The volume that a set of lobes carries in one iterate.

A lobe is usually an endless spiral tube, which the map slides along itself. What it carries is the volume of its part
between any cross-section C and the image F(C). The straight segments from the points U of the unstable sheet to their
partners S sweep out that part:

    X(τ, σ, r) = U + r (S − U),    volume = ∫ ρ(X) det(∂X/∂τ, ∂X/∂σ, ∂X/∂r) dτ dσ dr.

The determinant keeps its sign, so by Stokes' theorem the integral depends only on the boundary of what is swept. Folds
of the sheets do no harm, and neither do segments that cross or that leave the lobe. The segments at σ₀ form C. Those at
σ₀ + 1 are straight, unlike F(C), so the volume between these two surfaces is added in the same way.

The sheets meet on the curves. If the mesh misplaces a curve by O(h²), the volume therefore changes only by O(h⁴).
"""

from __future__ import annotations

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.space_map import SpaceMap, cross
from vptori_cli.transport.sheets.intersection import Lobes
from vptori_cli.transport.sheets.patch import Patch

# The number of Gauss nodes in each direction of a triangle.
_NODES = 3


def lobe_volumes(unstable: Patch, stable: Patch, lobes: Lobes, order: int) -> tuple[float, float]:
    """Return the volumes on the two sides of the stable sheet, in the user's units, with `order` nodes in r."""
    space_map = unstable.sheet.map
    first, second, third = lobes.triangles.swapaxes(0, 1)
    volumes = np.zeros(len(lobes.sides))
    for x, x_weight in _gauss(_NODES):
        for y, y_weight in _gauss(_NODES):
            places = first + x * (second - first) + (1 - x) * y * (third - first)
            (u, *du), (s, *ds) = _ends(unstable, stable, places, second - first, third - first)
            # With a constant density, the integrand is quadratic in r.
            for r, weight in _gauss(order if space_map.system.has_density else 2):
                tangents = [a + r * (b - a) for a, b in zip(du, ds, strict=True)]
                element = _element(space_map, u + r * (s - u), tangents[0], tangents[1], s - u)
                volumes += (1 - x) * x_weight * y_weight * weight * element

    tails, heads = lobes.triangles, np.roll(lobes.triangles, -1, 1)
    on_section = (tails[1] == lobes.start) & (heads[1] == lobes.start)
    caps = _cap_volumes(unstable, stable, tails[:, on_section], (heads - tails)[:, on_section], order)
    np.add.at(volumes, np.nonzero(on_section)[1], caps)
    return abs(float(volumes[lobes.sides].sum())), abs(float(volumes[~lobes.sides].sum()))


def _cap_volumes(unstable: Patch, stable: Patch, tails: Array, steps: Array, order: int) -> Array:
    """Return the volumes between the segments at σ₀ + 1 and the images of those at σ₀, for some edges (4, m)."""
    space_map = unstable.sheet.map
    volumes = np.zeros(tails.shape[1])
    for x, x_weight in _gauss(_NODES):
        places = tails + x * steps
        (u, du), (s, ds) = _ends(unstable, stable, places, steps)
        (u1, du1), (s1, ds1) = _ends(unstable, stable, places + np.array([[0], [1], [0], [-1]]), steps)
        for r, r_weight in _gauss(order):
            image, vectors = space_map.push(u + r * (s - u), np.stack([du + r * (ds - du), s - u], 1))
            straight = np.array([u1 + r * (s1 - u1), du1 + r * (ds1 - du1), s1 - u1])
            bend = np.array([image, vectors[:, 0], vectors[:, 1]]) - straight
            for y, y_weight in _gauss(_NODES):
                point, by_x, by_r = straight + y * bend
                volumes += x_weight * r_weight * y_weight * _element(space_map, point, by_x, bend[0], by_r)
    return volumes


def _ends(unstable: Patch, stable: Patch, places: Array, *directions: Array) -> list[list[Array]]:
    """Return U and S at some places (4, m), each followed by its derivatives in some directions (4, m)."""
    ends = []
    for patch, row in ((unstable, 0), (stable, 2)):
        points, by_tau, by_sigma = patch(places[row : row + 2])
        ends.append([points, *(by_tau * each[row] + by_sigma * each[row + 1] for each in directions)])
    return ends


def _element(space_map: SpaceMap, points: Array, a: Array, b: Array, c: Array) -> Array:
    """Return the volume form at some points, applied to three vectors."""
    density = space_map.density(points if space_map.system.has_density else points[:, :1])
    return np.asarray(density * (cross(a, b) * c).sum(0))


def _gauss(count: int) -> list[tuple[float, float]]:
    """Return the nodes and the weights of Gauss's rule between 0 and 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return list(zip((nodes + 1) / 2, weights / 2, strict=True))
