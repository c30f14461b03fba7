"""Where a problem's orbits start, given that they must lie on the level of any conserved quantity."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.formula.equations import ancestry
from vptori_cli.spec.problem import Problem
from vptori_cli.systems.definition import quantity_name
from vptori_cli.systems.levels import onto_level, solved_on_level
from vptori_cli.systems.system import Parameters, System

# A whole point counts as on the level if no variable has to move by more than this part of the largest.
_ON_LEVEL = 1e-7


def solved_rows(problem: Problem, varied: Collection[str] = ()) -> list[int]:
    """The variables that are left to the level: the last that `through` leaves out, or else the last of all.

    None is one of those that are `varied`, nor, if that can be helped, the momentum of one.
    """
    definition, names = problem.definition, problem.definition.own_variables
    needs = ancestry(definition.lines)
    used = {name for level in definition.levels for name in needs[quantity_name(level)]}
    partners = dict(zip(names[2:], names, strict=False)) if definition.is_hamiltonian else {}

    def preference(name: str) -> tuple[bool, ...]:
        """The reasons to choose it, strongest first."""
        is_left_out, is_momentum = name not in problem.point, name in partners
        is_off_the_section, is_action = partners.get(name) not in varied, name not in definition.angles
        return is_left_out, is_momentum, is_off_the_section, is_action

    usable = sorted((name for name in names if name in used and name not in varied), key=preference)
    if len(usable) < len(definition.levels):
        raise InputError(f"no variable is left to keep the starts on the level of '{definition.levels[-1]}'")
    return sorted(names.index(name) for name in usable[len(usable) - len(definition.levels) :])


def on_level(problem: Problem, system: System, points: Array, parameters: Parameters, rows: list[int]) -> Array:
    """The points (n, m) with those rows solved for, or NaN.

    Of two roots it is the greater, unless `through` gives a negative value, from which Newton's method then starts.
    """
    if not rows:
        return points
    given = np.array([problem.point.get(system.definition.variables[row], 0.0) for row in rows])
    if (given < 0).any():
        points = points.copy()
        points[rows] = given[:, None]
        return onto_level(system, points, parameters, rows)
    return solved_on_level(system, points, parameters, rows)


def first_point(problem: Problem, system: System, parameters: Parameters) -> Array:
    """The point under `through`, on the level."""
    definition, values = system.definition, problem.point
    point = np.array([[values.get(name, 0.0)] for name in definition.variables])
    levels = ", ".join(f"{name} = {parameters[name]:.12g}" for name in definition.levels)
    if missing := [row for row, name in enumerate(definition.variables) if name not in values]:
        point = solved_on_level(system, point, parameters, missing)
        if np.isnan(point).any():
            names = ", ".join(definition.variables[row] for row in missing)
            raise InputError(f"found no value of {names} that puts this point on the level {levels}")
        return point[:, 0]
    moved = onto_level(system, point, parameters)
    if system.level_count and not abs(moved - point).max() <= _ON_LEVEL * abs(point).max():
        values_here = system.level_errors(point, parameters)[0][:, 0] + [parameters[name] for name in definition.levels]
        own = ", ".join(f"{value:.12g}" for value in values_here)
        raise InputError(f"this point has the level {own}, not {levels}; leave out that value, or one variable here")
    return moved[:, 0]


def usual_plane(problem: Problem, solved: list[int]) -> dict[int, float]:
    """For a Hamiltonian whose starts have a momentum solved for, its coordinate and the value that they share."""
    definition = problem.definition
    if not (definition.is_hamiltonian and solved and solved[0] >= 2):
        return {}
    return {solved[0] - 2: problem.point.get(definition.variables[solved[0] - 2], 0.0)}
