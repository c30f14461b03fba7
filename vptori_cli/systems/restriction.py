"""A Python function with a smaller domain, for the trial evaluations from which scales and time steps are chosen."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.domain import Domain
from vptori_cli.systems.system import System


def restricted(system: System, excludes: Callable[[Array, dict[str, float]], Flags]) -> System:
    """Return a system that has no value where `excludes` is true of the user's points (n, m) and parameters."""
    supplied = system.definition.supplied
    assert supplied
    domain = supplied.domain or Domain.read(system.definition, {})
    domain = replace(domain, exclusions=(*domain.exclusions, excludes))
    return System(replace(system.definition, supplied=replace(supplied, domain=domain)), system.units, system.chain)


def stopped_by(user_system: System, conditions: Sequence[Condition]) -> System:
    """Return a system whose Python function is not called where one of the conditions of `until` holds.

    A system of formulas can safely be evaluated anywhere, and is returned unchanged.
    """
    if user_system.is_compiled or not conditions:
        return user_system
    formulas = [condition.formula for condition in conditions]
    bounds = np.array([[condition.bound] for condition in conditions])

    def holds(points: Array, parameters: dict[str, float]) -> Flags:
        return np.asarray((user_system.formula_values(formulas, points, parameters) > bounds).any(0))

    return restricted(user_system, holds)
