"""Poincaré sections: the points at which orbits pass through a plane on which some variables have given values.

The orbit of a flow crosses the level of one variable exactly. An orbit meets no further level exactly, and the orbit of
a map meets none at all. In these cases the section shows the points that lie nearest to the plane, at most one point in
20.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.events import passages
from vptori_cli.orbits.integrate.paths import store_paths

# Where an orbit cannot meet the plane exactly, at most one of this many points is kept.
_POINTS_PER_KEPT_POINT = 20
# The orbits are stored in groups, which hold about this many points.
_MAX_STORED_POINTS = 2**22


def crossings(orbits: Orbits, levels: Mapping[int, float], steps: int, most: int) -> list[Array]:
    """Return the points at which each of m orbits passes through a plane.

    With a conserved quantity, two sheets of the level set project onto the plane. Only the crossings in the positive
    direction are then kept, if an orbit has any.

    Parameters
    ----------
    orbits
        The orbits, at their initial conditions.
    levels
        The index of each variable that defines the plane, with its value. A flow meets the first level exactly.
    steps
        The most steps of an orbit. It ends earlier if it has `most` exact crossings.
    most
        The most points for one orbit.

    Returns
    -------
    list of (n, count) arrays
        The points of each orbit.
    """
    system = orbits.system
    rows = list(levels)
    origin = np.array([levels.get(row, 0.0) for row in range(system.n)])[:, None]
    exact_rows = rows[: system.is_flow]
    approximate_rows = rows[system.is_flow :]
    count = steps if approximate_rows else min(steps, most)

    def candidates(group: Orbits) -> list[Array]:
        if not exact_rows:
            return list(store_paths(group, count).points)
        # An angle that turns steadily crosses in one direction, so both directions do not cost twice the points.
        wanted = 2 * count if system.level_count and not approximate_rows else count
        points, _ = passages(group, origin, np.eye(system.n)[:, exact_rows], wanted, steps, both_ways=True)
        found = [system.wrap_angles(path[:, np.isfinite(path[0])]) for path in points.transpose(2, 0, 1)]
        for index, path in enumerate(found if system.level_count else []):
            is_upward = system(path, system.parameters_by_name(group["parameters"][:, index]))[exact_rows[0]] > 0
            found[index] = path[:, is_upward] if is_upward.any() else path
        return found

    kept = []
    group_size = max(1, _MAX_STORED_POINTS // count)
    for first in range(0, len(orbits), group_size):
        for points in candidates(orbits.take(np.arange(first, min(first + group_size, len(orbits))))):
            points = points[:, np.isfinite(points).all(0)]
            if approximate_rows:
                distances = abs(system.wrap_angles(points - origin)[approximate_rows]).max(0)
                points = points[:, np.argsort(distances)[: len(distances) // _POINTS_PER_KEPT_POINT]]
            kept.append(points[:, :most])
    return kept
