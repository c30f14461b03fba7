"""The working units of a torus, and the way into them and out again."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.schedule import Schedule
from vptori_cli.fourier.torus import Torus
from vptori_cli.scaling import characteristic
from vptori_cli.systems.system import System
from vptori_cli.systems.units import NEAR_ENOUGH, Units, are_within

# Units follow a torus only once it has grown or shrunk by this factor, since each change compiles the loops again.
_OUTGROWN = 4
# The system is tried at this many points of a torus.
_POINTS = 32
# Those points are placed by this many of its strongest modes.
_STRONGEST = 32
# A parameter that seems to have little effect is tried again at this many points.
_MANY_POINTS = 4096


def units_of(system: System, torus: Torus, current: Units | None = None) -> Units:
    """The units in which to work on a torus: the `current` ones while they still fit. It is given in the user's."""
    system, points, time = system.on_chain(torus.chain), points_on(torus), time_unit(system, torus.omega)
    sizes = _natural_sizes(system, torus, points, time, current)
    users_serve = are_within(NEAR_ENOUGH, [*sizes, time])
    if users_serve:
        sizes, time = np.ones(system.n), 1.0
    if current:
        has_users = current.keeps_shapes and current.time == 1
        if users_serve and has_users:
            return current
        if not (users_serve or has_users) and are_within(_OUTGROWN, sizes / current.variables):
            return current
    return characteristic.completed_units(system, points, torus.parameters, sizes.tolist(), time)


def time_unit(system: System, omega: Array) -> float:
    """The time of a steady flow's fastest turn. A map counts iterates, and a forced flow periods."""
    return 1 / (float(abs(omega).max()) or 1.0) if system.is_steady else 1.0


def to_scaled_variables(system: System, torus: Torus, units: Units | None = None) -> tuple[System, Torus]:
    """A system and its torus, given in the user's units, in the torus's own or in those that are given.

    If the torus is an island's, the system becomes that of its chain.
    """
    scaled_system = system.on_chain(torus.chain).in_units(units or units_of(system, torus))
    return scaled_system, scaled_torus_of(scaled_system, torus)


def scaled_torus_of(system: System, torus: Torus) -> Torus:
    """A torus that is given in the user's units, in those of `system`."""
    if system.units.are_user_units:
        return torus
    winding, coefficients = system.to_scaled(torus.winding), system.to_scaled(torus.coefficients)
    parameters = system.units.to_scaled_parameters(system.definition, torus.parameters)
    omega = torus.omega * system.units.time
    return replace(torus, omega=omega, parameters=parameters, winding=winding, coefficients=coefficients)


def user_torus_of(system: System, torus: Torus) -> Torus:
    """The inverse of `scaled_torus_of`."""
    if system.units.are_user_units:
        return torus
    winding, coefficients = system.to_user(torus.winding), system.to_user(torus.coefficients)
    parameters = system.units.to_user_parameters(system.definition, torus.parameters)
    omega = torus.omega / system.units.time
    return replace(torus, omega=omega, parameters=parameters, winding=winding, coefficients=coefficients)


def step_unit(system: System, torus: Torus, schedule: Schedule) -> float:
    """The natural unit of the continued parameter, on the way that a run goes. The arguments are in working units."""
    at_start = system.definition.parameter_values(schedule.start, system.free_values(torus.parameters))
    farthest = None if schedule.stop is None else schedule.distance(schedule.stop)
    unit = characteristic.continued_unit(system, points_on(torus), at_start, schedule.direction, farthest)
    if unit > 1 and system.is_compiled:  # the parameter may act only in a narrow place, which so few points miss
        unit = characteristic.continued_unit(
            system, approximate_sample(torus, _MANY_POINTS)[0], at_start, schedule.direction, farthest
        )
    return unit


def points_on(torus: Torus) -> Array:
    """A few scattered points (n, m) that lie on the torus, or nearly."""
    return approximate_sample(torus, _POINTS)[0]


def approximate_sample(torus: Torus, count: int) -> tuple[Array, Array]:
    """k (n, count) and Dk (n, d, count) at scattered θ, from the strongest modes alone."""
    theta = _scattered(len(torus.omega), count)
    strongest = np.arange(1, len(torus.modes))
    if len(strongest) > _STRONGEST:
        strongest = strongest[np.argpartition(-torus.power[1:], _STRONGEST)[:_STRONGEST]]
    modes, coefficients = torus.modes[strongest], torus.coefficients[:, strongest]
    waves = np.exp(1j * math.tau * (modes @ theta))
    points = torus.winding @ theta + torus.mean[:, None] + (coefficients @ waves).real
    return points, torus.winding[..., None] - math.tau * (coefficients[:, None] * modes.T @ waves).imag


@cache
def _scattered(d: int, count: int) -> Array:
    return np.random.default_rng(0).random((d, count))


def _natural_sizes(system: System, torus: Torus, points: Array, time: float, current: Units | None) -> Array:
    """An angle that winds has its period, and a variable that oscillates its extent.

    The action of a rotational torus may not move at all, so it has at least the change that moves ω by a turn.
    If it has no effect on ω, a conserved quantity may tie it to the others.
    """
    winds = torus.winding.any(1)
    sizes = np.where(winds, system.periods, torus.extents)
    if torus.is_rotational:
        twisted, actions = system.periods * winds, np.flatnonzero(~winds).tolist()
        twists = {}
        for action in actions:
            expected = current.variables[action] if current else None
            twists[action] = characteristic.coupling_unit(
                system, points, torus.parameters, action, twisted, time, expected
            )
            sizes[action] = max(sizes[action], twists[action] or 0.0)
        for action in (action for action in actions if not twists[action]):
            sizes[action] = max(
                sizes[action], characteristic.level_unit(system, points, torus.parameters, action, sizes) or 0.0
            )
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
