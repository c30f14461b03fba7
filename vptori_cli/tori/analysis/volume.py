"""The volume that a torus encloses, as an integral over the torus itself.

Let z be a variable that does not wind, let y be the other variables, and let ρ be the density. By the divergence
theorem,

    V = ∫ [∫ from z₀ to z(θ) of ρ(y(θ), z) dz] det(∂y/∂θ) dθ.

For a rotational torus z₀ = 0. For a tube the result does not depend on z₀. The outer integral is a mean over a grid.

The segments from z₀ can run far outside a tube, where the density may be singular, as a magnetic field is at its coils.
So a tube of a forced flow in the plane that has a density is treated differently. Its section at one time is a curve
Σ c_m exp(2πimθ), and the density is integrated over the image of the unit disc under the harmonic extension
Σ c_m r^|m| exp(2πimθ). This image stays within the convex hull of the curve. With a signed Jacobian, the formula is
exact even where the extension folds.
"""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.scaling.tori import to_scaled_variables
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.verify import check_pair
from vptori_cli.tori.fourier import lattice
from vptori_cli.tori.fourier.spectra import Spectra
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Workspace

# Modes below this amplitude, in scaled variables, are left out. They enter the volume only in products of two.
_NEGLIGIBLE = 1e-6
# The inner integral uses Gauss-Legendre quadrature with this many nodes.
_NODES = 16
# The integral along the radius of the disc uses this many.
_RADIAL_NODES = 48


def volume(system: System, torus: Torus) -> float | None:
    """Compute the volume that a torus encloses, weighted by the density.

    For a rotational torus, the volume is counted from the action 0 and may be negative. For a forced flow, it is the
    volume of a section at any fixed time.

    Parameters
    ----------
    system
        The system.
    torus
        A torus of that system.

    Returns
    -------
    float or None
        The volume. It is None if the torus lies in the level set of a conserved quantity, or winds in every variable.

    Examples
    --------
    >>> from vptori_cli import continue_torus, load_system
    >>> system = load_system("chirikov")
    >>> flat = next(iter(continue_torus(system, (5**0.5 - 1) / 2, stop=0.1)))
    >>> bool(np.isclose(volume(system, flat), flat.mean[1] * flat.winding[0, 0]))
    True
    """
    system = check_pair("volume", system, torus)
    oscillating_rows = np.flatnonzero(~torus.winding.any(1))
    if system.level_count or not len(oscillating_rows):
        return None
    if system.has_density and system.n == 3 and system.is_time[2] and oscillating_rows.tolist() == [0, 1]:
        return _weighted_area(system, torus)
    scaled_system, scaled_torus = to_scaled_variables(system, torus)
    scaled_volume = _scaled_volume(scaled_system, scaled_torus, int(oscillating_rows[-1]))
    units = scaled_system.units
    is_time = scaled_system.is_time
    # Every section of a forced flow has the same volume, so the integral over time is divided by the period.
    unit_volume = np.array(units.variables)[~is_time].prod() * units.density / scaled_system.periods[is_time].prod()
    return scaled_volume * float(unit_volume)


def _weighted_area(system: System, torus: Torus) -> float:
    """Integrate the density over the inside of one section of a tube, whose second angle is the forcing's phase."""
    count = 4 * int(abs(torus.modes[:, 0]).max()) + 64
    curve = torus([np.arange(count) / count, np.zeros(count)])
    modes = np.arange(count // 2 + 1)
    coefficients = np.fft.rfft(curve[:2])
    area = 0.0
    for node, weight in zip(*np.polynomial.legendre.leggauss(_RADIAL_NODES), strict=True):
        radius = (1 + node) / 2
        ring = coefficients * radius**modes
        points, outwards, along = (
            np.fft.irfft(ring * each, count) for each in (1, modes / radius, 1j * math.tau * modes)
        )
        densities = system.density(np.vstack([points, curve[2:]]), torus.parameters)
        area += weight / 2 * float(densities @ (outwards[0] * along[1] - outwards[1] * along[0])) / count
    return abs(float(area))


def _scaled_volume(system: System, torus: Torus, row: int) -> float:
    """Evaluate the integral in scaled variables, with the variable of this row as z."""
    grid = lattice.grid_for(torus, _NEGLIGIBLE)
    spectra = Spectra(grid, [(1.0, torus)], Workspace())
    fields = np.empty((1 + system.d, system.n, *grid.shape))
    multipliers = [grid.shift(np.zeros(system.d)), *map(grid.derivative, np.eye(system.d))]
    for multiplier, out in zip(multipliers, fields, strict=True):
        spectra.sampler(multiplier, out)()
    periodic, *derivatives = fields.reshape(1 + system.d, system.n, -1)
    points = periodic + torus.winding @ grid.every_theta()
    base_areas = np.linalg.det(np.delete(np.transpose(derivatives) + torus.winding, row, 1))

    heights = _weighted_heights(system, torus, points, row, 0.0 if torus.is_rotational else torus.mean[row])
    integral = float(heights @ base_areas) / grid.points
    return integral * math.copysign(1, base_areas.mean()) if torus.is_rotational else abs(integral)


def _weighted_heights(system: System, torus: Torus, points: Array, row: int, floor: float) -> Array:
    """Integrate the density along one variable, from `floor` to each point. The density counts as positive."""
    heights = points[row] - floor
    if not system.has_density:
        return np.asarray(heights)
    mean = np.zeros(len(heights))
    between = points.copy()
    for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
        between[row] = floor + heights * (1 + node) / 2
        mean += weight / 2 * system.density(between, torus.parameters)
    return np.asarray(heights * mean * np.sign(system.density(points[:, :1], torus.parameters)))
