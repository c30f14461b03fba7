"""The first torus of a Problem: from its ω, a point or a given torus, after the system has been checked."""

from __future__ import annotations

from collections.abc import Mapping

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError, at_key
from vptori_cli.core.status import Termination
from vptori_cli.kam.continuation.loop import mention_loosening
from vptori_cli.kam.initial.first_torus import check_about, correct_torus, first_torus
from vptori_cli.kam.newton.records import SolvedTorus
from vptori_cli.scaling.orbits import scale_to_orbits
from vptori_cli.scaling.tori import points_on, to_scaled_variables
from vptori_cli.spec.problem import Problem
from vptori_cli.start.level_set import first_point
from vptori_cli.start.solver import policy_of, system_of
from vptori_cli.start.through_point import TorusFinder
from vptori_cli.systems.system import System


def solve_first_torus(problem: Problem) -> SolvedTorus:
    """The first torus. This runs every numerical check of the system, and an error names its place in the spec."""
    with problem.document.locating():
        first = _first(problem)
    mention_loosening(system_of(problem.definition), first, problem.tolerance)
    return first


def _first(problem: Problem) -> SolvedTorus:
    system, policy, kind = system_of(problem.definition), policy_of(problem), problem.definition.kind
    if problem.guess:
        scaled_system, guess = to_scaled_variables(system, problem.guess)
        with at_key(kind):
            check_about(scaled_system, points_on(guess), guess.parameters, problem.schedule, problem.tolerance)
        if isinstance(result := correct_torus(system, policy, problem.guess), Termination):
            raise InputError(f"the given torus is not one of this system: {result.message}")
        return result
    if problem.through is None:
        with at_key(kind):
            return first_torus(system, problem.omega, policy, problem.schedule)
    parameters = problem.start_parameters()
    with at_key("through"):
        point = first_point(problem, system, parameters)
    with at_key(kind):
        near = scale_to_orbits(system, system.parameter_columns(parameters), point[:, None])
        finder = TorusFinder(system, parameters, policy, near.system)
        check_about(near.system, near.points, finder.to_scaled_parameters, problem.schedule, problem.tolerance)
    with at_key("through"):
        found = finder.through(point)
    if not problem.omega:
        finder.mention_resonance(found, point)
    return found


def check_spec_about(problem: Problem, system: System, points: Array, parameters: Mapping[str, float]) -> None:
    """Check the system near some points, all in working units, since a fault would pass for chaos or escape."""
    with problem.locating():
        check_about(system, points, parameters, problem.schedule, problem.tolerance)
