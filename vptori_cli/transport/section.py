"""The return map of a problem on a section through a given point, ready for the engine of periodic orbits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError, suggestion
from vptori_cli.orbits.integrate.control import usual_step_error
from vptori_cli.orbits.integrate.paths import store_paths
from vptori_cli.orbits.integrate.time_step import affordable_time_step
from vptori_cli.orbits.scaling.orbits import scale_to_orbits
from vptori_cli.periodic.return_map import ReturnMap
from vptori_cli.periodic.sections import Section
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.systems.levels import onto_level
from vptori_cli.systems.lifts import lifted
from vptori_cli.systems.system import System
from vptori_cli.tori.start.first_torus import check_spec_near
from vptori_cli.tori.start.level_set import on_level, solved_rows, usual_plane
from vptori_cli.tori.start.parameters import orbit_parameters
from vptori_cli.tori.start.solver import system_of

# An angle defines the section of a steady flow if it keeps its direction over this many time steps.
_PILOT_STEPS = 128


@dataclass(frozen=True)
class SectionMap:
    """A return map and its section, in scaled variables. The point of the section is the one that was given."""

    return_map: ReturnMap
    section: Section

    @property
    def system(self) -> System:
        """The system, in scaled variables."""
        return self.return_map.system

    @property
    def user_parameters(self) -> dict[str, float]:
        """The value of every parameter, in the user's units."""
        return self.system.units.to_user_parameters(self.system.definition, self.return_map.parameters)

    def with_step_for(self, scaled_points: Array) -> SectionMap:
        """Return the same map, with a time step that is also short enough for the orbits from these points (n, m)."""
        parameters = self.system.parameter_columns(self.return_map.parameters, scaled_points.shape[1])
        dt, _ = affordable_time_step(self.system, parameters, scaled_points, usual_step_error(self.system))
        return replace(self, return_map=replace(self.return_map, dt=min(dt, self.return_map.dt)))


def section_map(
    problem: Problem,
    eps: float | None = None,
    plane: str | None = None,
    free_values: Mapping[str, float] | None = None,
    lift: bool = True,
) -> SectionMap:
    """Choose the scaled variables, the time step and the section for orbits near the point of a problem.

    Parameters
    ----------
    problem
        The problem. A variable that its point leaves out is solved for to reach the level, or else takes its
        value under `start` if that is a constant, or else is 0. If that is outside the domain, it is moved inside.
    eps
        The value of the continued parameter. The default is the one at which the problem starts.
    plane
        For a steady flow, the variable that is constant on the section. By default it is the coordinate whose momentum
        the point leaves to the energy, or else the last angle that turns steadily, or else the fastest variable.
    free_values
        The values of all the user's free parameters, if they are not those of the spec.
    lift
        Whether a map of the torus is lifted to the cylinder, as rotation numbers and lobes require.

    Returns
    -------
    SectionMap
    """
    user_system = system_of(problem.definition)
    if free_values and eps is not None:
        user_parameters = problem.definition.parameter_values(eps) | problem.definition.added | dict(free_values)
    else:
        user_parameters = orbit_parameters(problem, eps)
    user_point, solved = _point_on_level(problem, user_system, user_parameters)
    if lift:
        user_system = system_of(lifted(user_system, user_point[:, 0], user_parameters))
    with problem.locating():
        scaled = scale_to_orbits(user_system, user_system.parameter_columns(user_parameters), user_point)
    system = scaled.system
    parameters = system.units.to_scaled_parameters(problem.definition, user_parameters)
    point = system.to_scaled(user_point)
    check_spec_near(problem, system, scaled.points, parameters)
    with problem.locating():
        dt, error = affordable_time_step(system, system.parameter_columns(parameters), point, usual_step_error(system))
    return_map = ReturnMap(system, parameters, dt, error)

    if plane is not None and not system.is_steady:
        raise InputError("only a steady flow has a section to choose; a forced flow is cut at the time of the point")
    fixed_row = system.n - 1 if system.is_flow else None
    if system.is_steady:
        fixed_row = _plane_row(problem, return_map, point, solved, plane)
        solved = _solved_beside(problem, fixed_row, solved)
    return SectionMap(return_map, Section(point[:, 0], fixed_row, tuple(solved)))


def _point_on_level(problem: Problem, system: System, parameters: dict[str, float]) -> tuple[Array, list[int]]:
    """Return the point (n, 1) in the user's variables, and the variables that keep points on the level."""
    definition = problem.definition
    # A constant under `start` says where the tori are, which may be far from 0.
    constants = [line for line in definition.start if line.formula.names <= set(parameters)]
    values = {line.name: line.formula.number(parameters) for line in constants} | problem.point
    point = np.array([[values.get(name, 0.0)] for name in definition.variables])
    if definition.domain:
        is_given = np.isin(definition.variables, list(problem.point))[:, None]
        point = np.where(is_given, point, definition.domain.moved_inside(point))
    solved = solved_rows(problem)
    if set(definition.own_variables) <= set(problem.point):
        point = onto_level(system, point, parameters)
    else:
        point = on_level(problem, system, point, parameters, solved)
    if not np.isfinite(point).all():
        levels = ", ".join(f"{name} = {parameters[name]:.9g}" for name in definition.levels)
        raise InputError(f"the given point cannot be put on the level {levels}")
    if not np.isfinite(system(point, parameters)).all():
        raise InputError(f"{system.describe_undefined_formula(point[:, 0], parameters)} at the given point")
    return point, solved


def _plane_row(problem: Problem, return_map: ReturnMap, point: Array, solved: list[int], plane: str | None) -> int:
    """Return the variable that is constant on the section of a steady flow."""
    system = return_map.system
    names = problem.definition.variables
    speeds = abs(system(point, return_map.parameters))[:, 0]
    if not speeds.any():
        raise InputError("the flow is at rest at the given point, which is an equilibrium and has no section")
    if plane is not None:
        if plane not in names:
            raise InputError(f"the section needs a variable, and '{plane}' is not one{suggestion(plane, names)}")
        if not speeds[names.index(plane)] > 1e-9 * speeds.max():
            raise InputError(f"the flow does not cross the plane of constant {plane} at the given point")
        return names.index(plane)
    for row in usual_plane(problem, solved):
        if names[solved[0]] not in problem.point and speeds[row]:
            return row
    (moves,) = store_paths(return_map.orbits_from(point), _PILOT_STEPS).moves
    turns_steadily = system.is_angle & ((moves > 0).all(1) | (moves < 0).all(1))
    if turns_steadily.any():
        return int(np.flatnonzero(turns_steadily)[-1])
    if problem.definition.is_hamiltonian and speeds[: system.n // 2].any():
        return int(speeds[: system.n // 2].argmax())
    return int(speeds.argmax())


def _solved_beside(problem: Problem, fixed_row: int, solved: list[int]) -> list[int]:
    """Return the variables that keep points of the plane on the level: for a Hamiltonian, the plane's momentum."""
    definition = problem.definition
    if definition.is_hamiltonian and len(solved) == 1:
        count = len(definition.variables)
        return [(fixed_row + count // 2) % count]
    return solved_rows(problem, [definition.variables[fixed_row]])
