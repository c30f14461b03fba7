"""Orbits of a problem that are ready to follow: on the level, in working units, with a time step, and checked."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.errors import InputError
from vptori_cli.integrate.time_step import FINE_STEP_ERROR, PYTHON_STEP_ERROR, time_step
from vptori_cli.scaling.orbits import scale_to_orbits
from vptori_cli.spec.problem import Problem
from vptori_cli.start.first_torus import check_spec_about
from vptori_cli.start.level_set import on_level, solved_rows
from vptori_cli.start.solver import system_of
from vptori_cli.systems.system import System

# The units and the time step are found on this many of the orbits.
_PROBES = 32


@dataclass(frozen=True)
class OrbitSetup:
    """`starts` (n, m) and `parameters` have a column for each orbit, in the user's units.

    With a conserved quantity, the variables `solved` put the starts on its level. Only the `places` at which they can
    do so are kept. `system` and its step `dt` are in working units.
    """

    system: System
    starts: Array
    parameters: Array
    places: Indices
    solved: list[int]
    dt: float

    @property
    def scaled_system(self) -> tuple[Array, Array]:
        """The parameters and the starts, as the orbit engine takes them."""
        return self.system.working_vectors(self.parameters), self.system.to_scaled(self.starts)


def prepare_orbits(
    problem: Problem, starts: Array, parameters: Array, varied: Collection[str], typical: float = 1.0
) -> OrbitSetup:
    """Prepare orbits whose starts differ in the names `varied`. The first part of them, `typical`, sets the units."""
    system, solved = system_of(problem.definition), solved_rows(problem, varied)
    starts = on_level(problem, system, starts, system.parameters_by_name(parameters), solved)
    if not len(places := np.flatnonzero(np.isfinite(starts).all(0))):
        names = ", ".join(problem.definition.variables[row] for row in solved)
        raise InputError(f"no value of {names} puts any of these starts on the level")
    starts, parameters = starts[:, places], parameters[:, places]

    probes = np.random.default_rng(0).choice(max(1, int(typical * len(places))), _PROBES)
    with problem.locating():
        near = scale_to_orbits(system, parameters[:, probes], starts[:, probes])
    scaled_system = near.system
    points, columns = scaled_system.to_scaled(starts[:, probes]), scaled_system.working_vectors(parameters[:, probes])
    check_spec_about(problem, scaled_system, near.points, scaled_system.parameters_by_name(columns[:, 0]))
    with problem.locating():
        dt = time_step(scaled_system, columns, points, FINE_STEP_ERROR if system.is_compiled else PYTHON_STEP_ERROR)
    return OrbitSetup(scaled_system, starts, parameters, places, solved, dt)
