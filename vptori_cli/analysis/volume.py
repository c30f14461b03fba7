"""The volume that a torus encloses, as an integral over the torus itself."""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.analysis.verify import check_pair
from vptori_cli.core.arrays import Array
from vptori_cli.fourier import lattice
from vptori_cli.fourier.spectra import Spectra
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.scaling.tori import to_scaled_variables
from vptori_cli.systems.system import System

# Modes below this, in working units, are left out. They enter the volume only in pairs.
_NEGLIGIBLE = 1e-6
# A density is integrated along each line with this many of Gauss's points.
_NODES = 16


def volume(system: System, torus: Torus) -> float | None:
    """What a torus encloses, weighted by the density, or None if it lies in a level or winds in every variable.

    A rotational torus's is counted from action 0, and a forced flow's is that of any section at a fixed time.
    By the divergence theorem it is the mean over θ of the density's integral along one variable, times the Jacobian
    determinant of the others.
    """
    check_pair("volume", system, torus)
    still = np.flatnonzero(~torus.winding.any(1))
    if system.level_count or not len(still):
        return None
    system, torus = to_scaled_variables(system, torus)
    row, grid = int(still[-1]), lattice.grid_for(torus, _NEGLIGIBLE)
    spectra, fields = Spectra(grid, [(1.0, torus)], Workspace()), np.empty((1 + system.d, system.n, *grid.shape))
    multipliers = [grid.shift(np.zeros(system.d)), *map(grid.derivative, np.eye(system.d))]
    for multiplier, out in zip(multipliers, fields, strict=True):
        spectra.sampler(multiplier, out)()
    periodic, *slopes = fields.reshape(1 + system.d, system.n, -1)
    points = periodic + torus.winding @ grid.every_theta()
    base_areas = np.linalg.det(np.delete(np.transpose(slopes) + torus.winding, row, 1))

    heights = _weighted_heights(system, torus, points, row, 0.0 if torus.is_rotational else torus.mean[row])
    found = float(heights @ base_areas) / grid.points
    found = found * math.copysign(1, base_areas.mean()) if torus.is_rotational else abs(found)
    sizes = np.array(system.units.variables)
    # Each section of a forced flow holds the same, so the integral over the time is just that many times more.
    return found * float(sizes[~system.is_time].prod() * system.units.density / system.periods[system.is_time].prod())


def _weighted_heights(system: System, torus: Torus, points: Array, row: int, floor: float) -> Array:
    """The integral of the density along one variable, from `floor` to each point. Its sign is taken as positive."""
    heights = points[row] - floor
    if not system.has_density:
        return np.asarray(heights)
    mean, between = np.zeros(len(heights)), points.copy()
    for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
        between[row] = floor + heights * (1 + node) / 2
        mean += weight / 2 * system.density(between, torus.parameters)
    return np.asarray(heights * mean * np.sign(system.density(points[:, :1], torus.parameters)))
