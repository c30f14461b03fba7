"""The scaled variables in which a torus is computed, and the conversions of a torus to and from them.

Each variable has a characteristic size:

- An angle that winds has its period.
- A variable that only oscillates has the extent of the torus in that variable. If it is constant, as a conserved
  momentum is, it has its own magnitude.
- The action of a rotational torus has the change that moves ω by one turn, or the extent of the torus if that is more.

If all these sizes and the unit of time are near 1 (`VARIABLE_SCALE_RANGE`), the user's variables are used unchanged.
Otherwise each variable is divided by its size, rounded to a power of 2 so that the conversion is exact. During a run
the units change only when a size has changed by more than a factor of 4.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.schedule import Schedule
from vptori_cli.orbits.scaling import characteristic
from vptori_cli.systems.system import System
from vptori_cli.systems.units import VARIABLE_SCALE_RANGE, Units, are_within
from vptori_cli.tori.fourier.torus import Torus

# The units change only after a torus has grown or shrunk by this factor, because each change recompiles the loops.
_RESCALING_FACTOR = 4
# A variable is constant on a torus if its extent is below this fraction of its mean.
_CONSTANT = 1e-15
# The system is evaluated at this many points of a torus.
_POINTS = 32
# Those points are computed from this many of the largest modes.
_LARGEST_MODES = 32
# A parameter that seems to have little effect is measured again at this many points.
_MANY_POINTS = 4096


def units_of(system: System, torus: Torus, current: Units | None = None) -> Units:
    """Choose the units of the scaled variables for a torus.

    Parameters
    ----------
    system
        The system in the user's variables.
    torus
        The torus in the user's variables.
    current
        The units of the previous torus, if there is one. They are kept for as long as they fit.

    Returns
    -------
    Units
        The units.
    """
    time = time_unit(system, torus.omega)
    system = system.on_chain(torus.chain)
    points = points_on(torus)
    sizes = _characteristic_sizes(system, torus, points, time, current)
    user_units_suffice = are_within(VARIABLE_SCALE_RANGE, [*sizes, time])
    if user_units_suffice:
        sizes = np.ones(system.n)
        time = 1.0
    if current:
        has_user_units = current.variables_are_unscaled and current.time == 1
        if user_units_suffice and has_user_units:
            return current
        if not (user_units_suffice or has_user_units) and are_within(_RESCALING_FACTOR, sizes / current.variables):
            return current
    return characteristic.completed_units(system, points, torus.parameters, sizes.tolist(), time)


def time_unit(system: System, omega: Array) -> float:
    """Return the unit of time: the period of the fastest rotation in `omega` for a steady flow, and otherwise 1."""
    return 1 / (float(abs(omega).max()) or 1.0) if system.is_steady else 1.0


def to_scaled_variables(system: System, torus: Torus, units: Units | None = None) -> tuple[System, Torus]:
    """Convert a system and one of its tori to scaled variables.

    Parameters
    ----------
    system
        The system in the user's variables.
    torus
        The torus in the user's variables.
    units
        The units. By default they are chosen for this torus.

    Returns
    -------
    scaled_system
        System: The scaled system. For a torus in an island chain, it is the iterate that maps an island to itself.
    scaled_torus
        Torus: The scaled torus.
    """
    scaled_system = system.on_chain(torus.chain).in_units(units or units_of(system, torus))
    return scaled_system, scaled_torus_of(scaled_system, torus)


def scaled_torus_of(system: System, torus: Torus) -> Torus:
    """Convert a torus from the user's variables to scaled variables.

    Parameters
    ----------
    system
        The scaled system, which carries the units.
    torus
        The torus in the user's variables.

    Returns
    -------
    Torus
        The torus in scaled variables.
    """
    if system.units.are_user_units:
        return torus
    winding = system.to_scaled(torus.winding)
    coefficients = system.to_scaled(torus.coefficients)
    parameters = system.units.to_scaled_parameters(system.definition, torus.parameters)
    omega = torus.omega * system.units.time
    return replace(torus, omega=omega, parameters=parameters, winding=winding, coefficients=coefficients)


def user_torus_of(system: System, torus: Torus) -> Torus:
    """Convert a torus from scaled variables to the user's variables.

    Parameters
    ----------
    system
        The scaled system, which carries the units.
    torus
        The torus in scaled variables.

    Returns
    -------
    Torus
        The torus in the user's variables.
    """
    if system.units.are_user_units:
        return torus
    winding = system.to_user(torus.winding)
    coefficients = system.to_user(torus.coefficients)
    parameters = system.units.to_user_parameters(system.definition, torus.parameters)
    omega = torus.omega / system.units.time
    return replace(torus, omega=omega, parameters=parameters, winding=winding, coefficients=coefficients)


def step_unit(system: System, torus: Torus, schedule: Schedule) -> float:
    """Find the characteristic scale of the continued parameter, in the direction of a run.

    Parameters
    ----------
    system, torus
        The system and a torus, both in scaled variables.
    schedule
        The schedule of the run.

    Returns
    -------
    float
        The change in ε that changes the motion by about 1, as a power of 10.
    """
    at_start = system.definition.parameter_values(schedule.start, system.free_values(torus.parameters))
    farthest = None if schedule.stop is None else schedule.distance(schedule.stop)
    unit = characteristic.continued_unit(system, points_on(torus), at_start, schedule.direction, farthest)
    if unit > 1:  # the parameter may act only in a narrow region that was missed
        unit = characteristic.continued_unit(
            system, approximate_sample(torus, _MANY_POINTS)[0], at_start, schedule.direction, farthest
        )
    return unit


def points_on(torus: Torus) -> Array:
    """Return 32 scattered points (n, 32) that lie approximately on a torus."""
    return approximate_sample(torus, _POINTS)[0]


def approximate_sample(torus: Torus, count: int) -> tuple[Array, Array]:
    """Evaluate a torus approximately at scattered θ, from its 32 largest modes.

    Parameters
    ----------
    torus
        The torus.
    count
        The number of points. The same count always gives the same θ.

    Returns
    -------
    points
        Array: k, with shape (n, count).
    tangents
        Array: Dk, with shape (n, d, count).
    """
    theta = _scattered(len(torus.omega), count)
    largest = np.arange(1, len(torus.modes))
    if len(largest) > _LARGEST_MODES:
        largest = largest[np.argpartition(-torus.power[1:], _LARGEST_MODES)[:_LARGEST_MODES]]
    modes = torus.modes[largest]
    coefficients = torus.coefficients[:, largest]
    waves = np.exp(1j * math.tau * (modes @ theta))
    points = torus.winding @ theta + torus.mean[:, None] + (coefficients @ waves).real
    return points, torus.winding[..., None] - math.tau * (coefficients[:, None] * modes.T @ waves).imag


@cache
def _scattered(d: int, count: int) -> Array:
    return np.random.default_rng(0).random((d, count))


def _characteristic_sizes(system: System, torus: Torus, points: Array, time: float, current: Units | None) -> Array:
    """Return the characteristic size of each variable, by the rules in the module's docstring.

    If an action has no effect on ω, a conserved quantity may relate its size to the sizes of the other variables.
    """
    winds = torus.winding.any(1)
    sizes = np.where(winds, system.periods, torus.extents)
    is_constant = ~winds & (torus.extents < _CONSTANT * abs(torus.mean))
    if not torus.is_rotational and (torus.extents[~winds & ~is_constant] > 0).any():
        sizes[is_constant] = abs(torus.mean[is_constant])
    if torus.is_rotational:
        angle_periods = system.periods * winds
        actions = np.flatnonzero(~winds).tolist()
        twists = {}
        for action in actions:
            expected = current.variables[action] if current else None
            twists[action] = characteristic.coupling_unit(
                system, points, torus.parameters, action, angle_periods, time, expected
            )
            sizes[action] = max(sizes[action], twists[action] or 0.0)
        for action in (action for action in actions if not twists[action]):
            sizes[action] = max(
                sizes[action], characteristic.level_unit(system, points, torus.parameters, action, sizes) or 0.0
            )
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
