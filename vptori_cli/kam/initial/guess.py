"""A guess at the first torus: from the `start` formulas and ω."""

from __future__ import annotations

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.fourier.grid import Grid
from vptori_cli.fourier.spectra import Spectra
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.kam.initial.frequency_map import constants, misfit_of, sizes_of
from vptori_cli.kam.initial.start_formulas import StartFormulas
from vptori_cli.scaling.characteristic import completed_units
from vptori_cli.scaling.tori import time_unit
from vptori_cli.systems.system import System


def guessed_torus(start: StartFormulas, grid: Grid) -> Torus:
    """The series of the formulas on a grid, with constants for all that they leave open."""
    system, definition = start.system, start.system.definition
    theta = grid.every_theta()
    values = start.at(theta) | constants(start)
    points = np.array([np.broadcast_to(values[name], theta.shape[1:]) for name in definition.variables])
    winding = start.winding()
    free = [float(np.mean(values[name])) for name in definition.free]
    zero = np.zeros((1, system.d), np.int32), np.zeros((system.n, 1), complex)
    flat = Torus(start.eps, start.omega, definition.parameter_values(start.eps, free), winding, *zero)
    spectra, here = Spectra(grid, [(1.0, flat)], Workspace()), grid.shift(np.zeros(system.d))
    # Each variable is scaled to 1, so that one cut removes the round-off of them all.
    largest = np.maximum(abs(points).max(1), system.periods)
    sizes = np.exp2(np.frexp(largest)[1])[:, None]
    spectra.add(((points - winding @ theta) / sizes).reshape(system.n, *grid.shape), here, 0.0, 1e-15)
    modes, coefficients = spectra.series(here)
    return Torus(start.eps, start.omega, flat.parameters, winding, modes, coefficients * sizes)


def arbitrary_points(start: StartFormulas) -> tuple[System, Array, dict[str, float]]:
    """The system in likely units, with points and parameters at which to check it when there is no torus."""
    system, definition = start.system, start.system.definition
    random = np.random.default_rng(0).random((system.n, 32))
    given = start.at(random[: system.d])
    names = [name for name in (*definition.variables, *definition.free) if name not in given]
    sizes = sizes_of(start, misfit_of(start, names), names, given) if names else np.zeros(0)
    values = given | {name: 0.7 * size for name, size in zip(names, sizes, strict=True)}
    rows = zip(definition.variables, random, strict=True)
    points = np.array([values[name] * (row / 0.7 if name in names else row**0) for name, row in rows])
    parameters = definition.parameter_values(start.eps, [float(np.mean(values[name])) for name in definition.free])
    extents = np.where(system.is_angle, system.periods, np.ptp(points, axis=1))
    time = time_unit(system, start.omega)
    units = completed_units(system, points, parameters, np.where(extents, extents, 1.0).tolist(), time)
    scaled_system = system.in_units(units)
    return (
        scaled_system,
        scaled_system.to_scaled(points),
        scaled_system.units.to_scaled_parameters(definition, parameters),
    )
