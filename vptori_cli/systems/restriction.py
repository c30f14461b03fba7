"""A system with a smaller domain, for the trial evaluations from which scales and time steps are chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.definition import Bounds
from vptori_cli.systems.system import Parameters, System


def boxed(system: System, lower: Array, upper: Array) -> System:
    """Return a system that has no value outside a box, in the user's variables (n,). Its angles stay as they are."""
    definition = system.definition
    bounds = {each.name: each for each in definition.bounds}
    for row in np.flatnonzero(~system.is_angle):
        name = definition.variables[row]
        old = bounds.get(name, Bounds(name, -np.inf, np.inf))
        if not old.period:
            bounds[name] = Bounds(name, max(old.lower, float(lower[row])), min(old.upper, float(upper[row])))
    return System(replace(definition, bounds=tuple(bounds.values())), system.units, system.chain)


def stopped_by(user_system: System, conditions: Sequence[Condition], points: Array, parameters: Parameters) -> System:
    """Return a system that has no value where one of the conditions of `until` holds.

    A condition that counts the turns of an angle, such as t > 100, marks no region of phase space. It is recognized at
    the points (n, m), and is left out.
    """
    turned = points + (user_system.periods * np.arange(1, user_system.n + 1))[:, None]

    def is_periodic(condition: Condition) -> bool:
        before, after = (user_system.formula_values([condition.formula], x, parameters) for x in (points, turned))
        return bool(np.allclose(before, after, atol=1e-9 * np.nan_to_num(abs(before)).max(), equal_nan=True))

    walls = tuple(filter(is_periodic, conditions))
    return System(replace(user_system.definition, exclusions=walls)) if walls else user_system
