"""The two orbits and the flux of a short chain that is too distorted for pinned orbits.

The islands of a strong resonance can be as large as their distance from the centre. The pinned orbits then do not form
one family across the gap. The two orbits are instead found separately, by multiple shooting from the nearly closed
orbits of `search`. The flux is the signed area between the segment γ that joins two of their points, and its image
F^q(γ), which joins the same two points. That area is the difference in action, whatever the curve γ (MacKay, Meiss and
Percival, Physica D 13, 55 (1984)). If a chain about a centre has several pairs of orbits, their fluxes are added.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.ordering import Rotation, is_ordered, polar_angles
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.roots import Root
from vptori_cli.periodic.search import Circles, has_right_turns, nearly_closed_orbits
from vptori_cli.periodic.shooting import distances_from, shoot
from vptori_cli.periodic.stability import residue_of

# The number of guesses that are tried.
_MAX_GUESSES = 24
# The integral along γ has this many panels, and half as many for its error estimate.
_PANELS = 64
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Two orbits that are this near to each other, in scaled variables, are the same.
_SAME_POINT = 1e-6
# Two orbits of one kind lie in one chain if their mean distances from the centre differ by less than this fraction.
_SAME_CHAIN = 0.2


def shoot_for_pairs(return_map: ReturnMap, circles: Circles, rotation: Rotation) -> list[tuple[Root, Root]]:
    """Return the pairs of a chain, each an ordered orbit with R > 0 and a neighbour with R < 0.

    Only one pair is sought in a chain that winds, because `gap_families` finds the others.
    """
    minimax: list[Root] = []
    hyperbolic: list[Root] = []
    for guess in itertools.islice(nearly_closed_orbits(return_map, circles, rotation), _MAX_GUESSES):
        root = shoot(return_map, guess)
        if not isinstance(root, Root) or root.cycle.return_count < rotation.period:
            continue
        cycle = root.cycle.whole_returns()
        distances = (distances_from(return_map, each.cycle, cycle.points[:, 0]).min() for each in minimax + hyperbolic)
        if is_centre(return_map, cycle, rotation) or any(distance < _SAME_POINT for distance in distances):
            continue
        if is_ordered(return_map, cycle, rotation) and has_right_turns(return_map, cycle, rotation):
            (minimax if residue_of(return_map.linearize(cycle).jacobians) > 0 else hyperbolic).append(root)
        if minimax and hyperbolic and rotation.centre is None:
            return [(minimax[0], hyperbolic[0])]
    if not (minimax and hyperbolic and rotation.centre is not None):
        return []
    return _pairs_about(return_map, rotation.centre, minimax, hyperbolic)


def _pairs_about(
    return_map: ReturnMap, centre: Array, minimax: list[Root], hyperbolic: list[Root]
) -> list[tuple[Root, Root]]:
    """Pair the orbits that lie in one chain with the first of each kind. Each takes its neighbour in one sense."""

    def radius(root: Root) -> float:
        return float(distances_from(return_map, root.cycle, centre).mean())

    def before(root: Root, others: list[Root]) -> Root:
        angle = polar_angles(return_map, root.cycle, centre)[0]
        cycles = [other.cycle.whole_returns() for other in others]
        return others[
            np.argmin([((angle - polar_angles(return_map, each, centre)) % math.tau).min() for each in cycles])
        ]

    minimax, hyperbolic = (
        [root for root in kind if abs(radius(root) / radius(kind[0]) - 1) < _SAME_CHAIN]
        for kind in (minimax, hyperbolic)
    )
    if len(minimax) < len(hyperbolic):
        return [(before(root, minimax), root) for root in hyperbolic]
    return [(root, before(root, hyperbolic)) for root in minimax]


def is_centre(return_map: ReturnMap, cycle: Cycle, rotation: Rotation) -> bool:
    """Return whether an orbit is the centre about which it should rotate."""
    return rotation.centre is not None and bool(distances_from(return_map, cycle, rotation.centre).min() < _SAME_POINT)


def flux_between(return_map: ReturnMap, first: Cycle, second: Cycle) -> tuple[float, float]:
    """Return the difference in action between two orbits of a map or a forced flow, and its error estimate."""
    start = first.points[:, :1]
    nearest = distances_from(return_map, second, start[:, 0]).argmin()
    chord = return_map.system.wrap_angles(second.points[:, [nearest]] - start)
    area = _area_of_image(return_map, start, chord, first.period, _PANELS)
    other = _area_of_image(return_map.refined(), start, chord, first.period, _PANELS // 2)
    round_off = first.period * np.finfo(float).eps * (abs(area) + first.size**2)
    return abs(area), float(2 * abs(area - other) + round_off)


def _area_of_image(return_map: ReturnMap, start: Array, chord: Array, period: int, panels: int) -> float:
    """Integrate (r × dr) ∫₀¹ ρ(start + t r) t dt along F^q(γ). It vanishes along γ, where dr is parallel to r."""
    fractions = ((np.arange(panels)[:, None] + (_NODES + 1) / 2) / panels).ravel()
    # The first column is the periodic point, whose whole turns are taken off the others.
    points = start + chord * np.r_[0, fractions]
    tangents = np.repeat(chord[:, None], points.shape[1], 2)
    t = (_NODES + 1) / 2
    with np.errstate(all="ignore"):  # The image may leave the domain, and the area is then NaN.
        for _ in range(period):
            moves, tangents = return_map.advance(points, np.full(points.shape[1], return_map.segment_time), tangents)
            points = points + moves
        radii = points[:, 1:] - points[:, :1]
        inside = (start[..., None] + radii[..., None] * t).reshape(len(start), -1)
        densities = return_map.area_density(inside, None).reshape(-1, len(t)) @ (t * _WEIGHTS / 2)
        integrand = (radii[0] * tangents[1, 0, 1:] - radii[1] * tangents[0, 0, 1:]) * densities
    return float(integrand @ np.tile(_WEIGHTS, panels) / (2 * panels))
