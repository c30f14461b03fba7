"""Initial conditions on the level set of a problem's conserved quantities. Everything is in the user's variables."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.systems.definition import quantity_name
from vptori_cli.systems.formula.equations import ancestry
from vptori_cli.systems.levels import onto_level, solved_on_level
from vptori_cli.systems.system import Parameters, System

# A fully specified point counts as lying on the level set if projecting it there changes no variable by more than this
# fraction of the largest variable.
_ON_LEVEL_TOLERANCE = 1e-7


def solved_rows(problem: Problem, varied: Collection[str] = ()) -> list[int]:
    """Choose the variables that are solved for to put initial conditions on the level set.

    A variable is eligible if a conserved quantity depends on it and it is not varied. In order of importance, the
    choice prefers a variable that `through` leaves out, a momentum, a variable that is not the momentum of a varied
    coordinate, a variable that is not an angle, and a later variable.

    Parameters
    ----------
    problem
        The problem.
    varied
        The names that the user varies, and that must therefore keep their values.

    Returns
    -------
    list of int
        The index of one variable for each conserved quantity, in increasing order.
    """
    definition = problem.definition
    names = definition.own_variables
    dependencies = ancestry(definition.lines)
    in_conserved_quantities = {name for level in definition.levels for name in dependencies[quantity_name(level)]}
    # The variables of a Hamiltonian are its coordinates followed by their momenta.
    coordinate_of = dict(zip(names[len(names) // 2 :], names, strict=False)) if definition.is_hamiltonian else {}

    def preference(name: str) -> tuple[bool, ...]:
        return (
            name not in problem.point,
            name in coordinate_of,
            coordinate_of.get(name) not in varied,
            name not in definition.angles,
        )

    eligible = sorted(
        (name for name in names if name in in_conserved_quantities and name not in varied), key=preference
    )
    if len(eligible) < len(definition.levels):
        raise InputError(f"no variable is left to keep the starts on the level of '{definition.levels[-1]}'")
    most_preferred = eligible[len(eligible) - len(definition.levels) :]
    return sorted(names.index(name) for name in most_preferred)


def on_level(problem: Problem, system: System, points: Array, parameters: Parameters, rows: list[int]) -> Array:
    """Put points on the level set by solving for some of their variables.

    Of two roots the greater is taken, unless `through` gives a negative value. Newton's method then starts there.

    Parameters
    ----------
    problem, system, parameters
        The problem, its system and the values of the parameters.
    points : (n, m)
        The points.
    rows
        The variables to solve for, as `solved_rows` gives them.

    Returns
    -------
    (n, m) array
        The points on the level set. A point for which there is no root holds NaN.
    """
    if not rows:
        return points
    given = np.array([problem.point.get(system.definition.variables[row], 0.0) for row in rows])
    if (given < 0).any():
        guesses = points.copy()
        guesses[rows] = given[:, None]
        return onto_level(system, guesses, parameters, rows)
    return solved_on_level(system, points, parameters, rows)


def first_point(problem: Problem, system: System, parameters: Parameters) -> Array:
    """Return the point that a spec gives under `through`, completed or projected so that it lies on the level set.

    Parameters
    ----------
    problem, system, parameters
        The problem, its system and the values of the parameters.

    Returns
    -------
    (n,) array

    Raises
    ------
    InputError
        If the omitted variables have no solution, or if a fully specified point lies on another level.
    """
    definition = system.definition
    point = np.array([[problem.point.get(name, 0.0)] for name in definition.variables])
    levels = ", ".join(f"{name} = {parameters[name]:.12g}" for name in definition.levels)
    omitted = [row for row, name in enumerate(definition.variables) if name not in problem.point]
    if omitted:
        completed = solved_on_level(system, point, parameters, omitted)
        if np.isnan(completed).any():
            names = ", ".join(definition.variables[row] for row in omitted)
            raise InputError(f"found no value of {names} that puts this point on the level {levels}")
        return completed[:, 0]

    projected = onto_level(system, point, parameters)
    if system.level_count and not abs(projected - point).max() <= _ON_LEVEL_TOLERANCE * abs(point).max():
        errors = system.level_errors(point, parameters)[0][:, 0]
        actual_values = errors + np.array([parameters[name] for name in definition.levels])
        actual = ", ".join(f"{value:.12g}" for value in actual_values)
        raise InputError(f"this point has the level {actual}, not {levels}; leave out that value, or one variable here")
    return projected[:, 0]


def usual_plane(problem: Problem, solved: list[int]) -> dict[int, float]:
    """Return the customary Poincaré section of a Hamiltonian, on which the solved momentum's coordinate is constant.

    Parameters
    ----------
    problem
        The problem.
    solved
        The variables that are solved for, as `solved_rows` gives them.

    Returns
    -------
    dict
        The index of the coordinate, with its value in the initial conditions. The result is empty unless the system is
        a Hamiltonian and a momentum is solved for.
    """
    definition = problem.definition
    freedoms = len(definition.own_variables) // 2
    if not (definition.is_hamiltonian and solved and solved[0] >= freedoms):
        return {}
    coordinate = solved[0] - freedoms
    return {coordinate: problem.point.get(definition.variables[coordinate], 0.0)}
