"""The first torus of a Problem: from its ω, a point or a given torus, after the system has been checked."""

from __future__ import annotations

from collections.abc import Mapping

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError, under
from vptori_cli.core.status import Termination
from vptori_cli.kam.continuation.loop import mention_loosening
from vptori_cli.kam.initial.first_torus import check_about, corrected, first_torus
from vptori_cli.kam.newton.records import Solved
from vptori_cli.scaling.orbits import neighbourhood
from vptori_cli.scaling.tori import in_working_units, points_on
from vptori_cli.spec.problem import Problem
from vptori_cli.start.level_set import first_point
from vptori_cli.start.solver import policy_of, system_of
from vptori_cli.start.through_point import Finder
from vptori_cli.systems.system import System


def start_of(problem: Problem) -> Solved:
    """The first torus. This runs every numerical check of the system, and an error names its place in the spec."""
    with problem.document.locating():
        first = _first(problem)
    mention_loosening(system_of(problem.definition), first, problem.tolerance)
    return first


def _first(problem: Problem) -> Solved:
    system, policy, kind = system_of(problem.definition), policy_of(problem), problem.definition.kind
    if problem.guess:
        working, guess = in_working_units(system, problem.guess)
        with under(kind):
            check_about(working, points_on(guess), guess.parameters, problem.schedule, problem.tolerance)
        if isinstance(result := corrected(system, policy, problem.guess), Termination):
            raise InputError(f"the given torus is not one of this system: {result.message}")
        return result
    if problem.through is None:
        with under(kind):
            return first_torus(system, problem.omega, policy, problem.schedule)
    parameters = problem.start_parameters()
    with under("through"):
        point = first_point(problem, system, parameters)
    with under(kind):
        near = neighbourhood(system, system.columns(parameters), point[:, None])
        finder = Finder(system, parameters, policy, near.system)
        check_about(near.system, near.points, finder.working_parameters, problem.schedule, problem.tolerance)
    with under("through"):
        found = finder.through(point)
    if not problem.omega:
        finder.mention_resonance(found, point)
    return found


def check_spec_about(problem: Problem, system: System, points: Array, parameters: Mapping[str, float]) -> None:
    """Check the system near some points, all in working units, since a fault would pass for chaos or escape."""
    with problem.locating():
        check_about(system, points, parameters, problem.schedule, problem.tolerance)
