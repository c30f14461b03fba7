"""The two orbits and the flux of a short chain that is too distorted for pinned orbits.

The islands of a strong resonance can be as large as their distance from the centre. The pinned orbits then do not form
one family across the gap. The two orbits are instead found separately, by multiple shooting from the nearly closed
orbits of `search`. The flux is the signed area between the segment γ that joins two of their points, and its image
F^q(γ), which joins the same two points. That area is the difference in action, whatever the curve γ (MacKay, Meiss and
Percival, Physica D 13, 55 (1984)).
"""

from __future__ import annotations

import itertools

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.ordering import Rotation, is_ordered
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
# An orbit this near to the centre, in scaled variables, is the centre itself.
_SAME_POINT = 1e-6


def shoot_for_pair(return_map: ReturnMap, circles: Circles, rotation: Rotation) -> tuple[Root, Root] | None:
    """Return an ordered orbit with R > 0 and one with R < 0, or None if the guesses do not give both."""
    by_sign: dict[bool, Root] = {}
    for guess in itertools.islice(nearly_closed_orbits(return_map, circles, rotation), _MAX_GUESSES):
        root = shoot(return_map, guess)
        if not isinstance(root, Root) or root.cycle.return_count < rotation.period:
            continue
        cycle = root.cycle.whole_returns()
        if is_centre(return_map, cycle, rotation):
            continue
        if is_ordered(return_map, cycle, rotation) and has_right_turns(return_map, cycle, rotation):
            by_sign.setdefault(residue_of(return_map.linearize(cycle).jacobians) > 0, root)
        if len(by_sign) == 2:
            return by_sign[True], by_sign[False]
    return None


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
