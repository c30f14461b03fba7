"""The guess at the first torus, from the `start` formulas and ω."""

from __future__ import annotations

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.scaling.characteristic import completed_units
from vptori_cli.orbits.scaling.tori import time_unit
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.fourier.spectra import Spectra
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.initial.frequency_map import constants, misfit_of, sizes_of
from vptori_cli.tori.kam.initial.start_formulas import StartFormulas

# Modes of the guess below this fraction of their variable's size are round-off.
_ROUND_OFF = 1e-15
# If there is no guess, the system is checked at this many points.
_ARBITRARY_POINTS = 32
# An undetermined parameter is then set to this fraction of its size, which is unlikely to be a special value.
_GENERIC_FRACTION = 0.7


def guessed_torus(formulas: StartFormulas, grid: Grid) -> Torus:
    """Build the Fourier series of the `start` formulas, and solve for the constants that they leave undetermined.

    Parameters
    ----------
    formulas
        The `start` formulas, with ω and ε.
    grid
        The grid on which the formulas are sampled.

    Returns
    -------
    Torus
        The guess, in the user's variables.
    """
    system = formulas.system
    definition = formulas.system.definition
    theta = grid.every_theta()
    values = formulas.at(theta) | constants(formulas)
    points = np.array([np.broadcast_to(values[name], theta.shape[1:]) for name in definition.variables])
    winding = formulas.winding()
    free = [float(np.mean(values[name])) for name in definition.free]
    zero = np.zeros((1, system.d), np.int32), np.zeros((system.n, 1), complex)
    flat = Torus(formulas.eps, formulas.omega, definition.parameter_values(formulas.eps, free), winding, *zero)
    spectra = Spectra(grid, [(1.0, flat)], Workspace())
    no_shift = grid.shift(np.zeros(system.d))
    # Each variable is scaled to 1, so that one threshold removes the round-off of every variable.
    largest = np.maximum(abs(points).max(1), system.periods)
    sizes = np.exp2(np.frexp(largest)[1])[:, None]
    spectra.add(((points - winding @ theta) / sizes).reshape(system.n, *grid.shape), no_shift, 0.0, _ROUND_OFF)
    modes, coefficients = spectra.series(no_shift)
    return Torus(formulas.eps, formulas.omega, flat.parameters, winding, modes, coefficients * sizes)


def arbitrary_points(formulas: StartFormulas) -> tuple[System, Array, dict[str, float]]:
    """Choose points at which to check a system for which no guess could be found.

    Parameters
    ----------
    formulas
        The `start` formulas, with ω and ε.

    Returns
    -------
    scaled_system
        System: The system in plausible scaled variables.
    points
        Array: Random points in those variables, with shape (n, 32).
    parameters
        dict: The value of each parameter, in scaled variables.
    """
    system = formulas.system
    definition = formulas.system.definition
    random = np.random.default_rng(0).random((system.n, _ARBITRARY_POINTS))
    given = formulas.at(random[: system.d])
    names = [name for name in (*definition.variables, *definition.free) if name not in given]
    sizes = sizes_of(formulas, misfit_of(formulas, names), names, given) if names else np.zeros(0)
    values = given | {name: _GENERIC_FRACTION * size for name, size in zip(names, sizes, strict=True)}
    rows = zip(definition.variables, random, strict=True)
    points = np.array([values[name] * (row / _GENERIC_FRACTION if name in names else row**0) for name, row in rows])
    parameters = definition.parameter_values(formulas.eps, [float(np.mean(values[name])) for name in definition.free])
    extents = np.where(system.is_angle, system.periods, np.ptp(points, axis=1))
    time = time_unit(system, formulas.omega)
    units = completed_units(system, points, parameters, np.where(extents, extents, 1.0).tolist(), time)
    scaled_system = system.in_units(units)
    return (
        scaled_system,
        scaled_system.to_scaled(points),
        scaled_system.units.to_scaled_parameters(definition, parameters),
    )
