"""The preparation of many orbits of a problem: level set, scaled variables, checks of the system, and time step."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.errors import InputError
from vptori_cli.integrate.time_step import time_step, usual_step_error
from vptori_cli.scaling.orbits import scale_to_orbits
from vptori_cli.spec.problem import Problem
from vptori_cli.start.first_torus import check_spec_near
from vptori_cli.start.level_set import on_level, solved_rows
from vptori_cli.start.solver import system_of
from vptori_cli.systems.system import System

# The scales and the time step are measured on this many orbits, chosen at random.
_SAMPLE_SIZE = 32


@dataclass(frozen=True)
class OrbitSetup:
    """m orbits that are ready to be followed.

    Attributes
    ----------
    system
        The system in scaled variables.
    starts : (n, m)
        The initial conditions, in the user's variables.
    parameters : (parameters, m)
        The parameters of each orbit, in the user's units.
    places : (m,)
        The indices of these orbits among the requested orbits. An orbit that cannot be put on the level set is omitted.
    solved
        The indices of the variables that were solved for to reach the level set.
    dt
        The time step, in scaled variables.
    """

    system: System
    starts: Array
    parameters: Array
    places: Indices
    solved: list[int]
    dt: float

    @property
    def scaled_columns(self) -> tuple[Array, Array]:
        """The parameters and the initial conditions in scaled variables, with a column for each orbit."""
        return self.system.to_scaled_parameter_vectors(self.parameters), self.system.to_scaled(self.starts)


def prepare_orbits(
    problem: Problem, user_starts: Array, user_parameters: Array, varied: Collection[str], scaling_fraction: float = 1.0
) -> OrbitSetup:
    """Put initial conditions on the level set, choose scaled variables and a time step, and check the system.

    Parameters
    ----------
    problem
        The problem.
    user_starts : (n, m)
        The requested initial conditions.
    user_parameters : (parameters, m)
        The parameters of each orbit.
    varied
        The names whose values differ between the orbits. These variables are not solved for.
    scaling_fraction
        Only this first fraction of the orbits is used to choose the scales and the time step.

    Returns
    -------
    OrbitSetup
    """
    user_system = system_of(problem.definition)
    solved = solved_rows(problem, varied)
    user_starts = on_level(problem, user_system, user_starts, user_system.parameters_by_name(user_parameters), solved)
    kept = np.flatnonzero(np.isfinite(user_starts).all(0))
    if not len(kept):
        names = ", ".join(problem.definition.variables[row] for row in solved)
        raise InputError(f"no value of {names} puts any of these starts on the level")
    user_starts = user_starts[:, kept]
    user_parameters = user_parameters[:, kept]

    sample = np.random.default_rng(0).choice(max(1, int(scaling_fraction * len(kept))), _SAMPLE_SIZE)
    with problem.locating():
        scaled = scale_to_orbits(user_system, user_parameters[:, sample], user_starts[:, sample])
    scaled_system = scaled.system
    scaled_starts = scaled_system.to_scaled(user_starts[:, sample])
    scaled_parameters = scaled_system.to_scaled_parameter_vectors(user_parameters[:, sample])
    check_spec_near(problem, scaled_system, scaled.points, scaled_system.parameters_by_name(scaled_parameters[:, 0]))
    with problem.locating():
        dt = time_step(scaled_system, scaled_parameters, scaled_starts, usual_step_error(user_system))
    return OrbitSetup(
        system=scaled_system, starts=user_starts, parameters=user_parameters, places=kept, solved=solved, dt=dt
    )
