"""The first torus of a problem, from its ω, from a point or from a given torus, after the system has been checked."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError, at_key
from vptori_cli.core.status import Termination
from vptori_cli.orbits.checks.smoothness import describe_undefined_point
from vptori_cli.orbits.scaling.orbits import scale_to_orbits
from vptori_cli.orbits.scaling.tori import points_on, to_scaled_variables
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.systems.system import System
from vptori_cli.systems.units import LOOSEST_TOLERANCE
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.kam.continuation.loop import warn_if_tolerance_loosened
from vptori_cli.tori.kam.initial.first_torus import check_assumptions_near, correct_torus, first_torus
from vptori_cli.tori.kam.initial.rough_function import Effort, SmoothnessError, SmoothnessLimit
from vptori_cli.tori.kam.newton.records import SolvedTorus
from vptori_cli.tori.start.level_set import first_point
from vptori_cli.tori.start.solver import policy_of, system_of
from vptori_cli.tori.start.through_point import TorusFinder

log = logging.getLogger(__name__)


def solve_first_torus(problem: Problem) -> SolvedTorus:
    """Run every numerical check of a problem's system, and solve for its torus at the initial ε.

    Parameters
    ----------
    problem
        The problem. Its `guess` is used if it has one, otherwise its point `through`, and otherwise its ω.

    Returns
    -------
    SolvedTorus
        The verified torus, in the user's variables.

    Raises
    ------
    InputError
        If a check fails or there is no torus. The message names the place in the spec.
    """
    system = system_of(problem.definition)
    with problem.document.locating():
        if problem.guess:
            solved = _from_guess(problem, system, problem.guess)
        elif problem.through is not None:
            result = _from_point(problem, system)
            if isinstance(result, SmoothnessLimit):
                result.warn()
                return result.best
            solved = result
        else:
            policy = policy_of(problem)
            with at_key(problem.definition.kind):
                solved = first_torus(system, problem.omega, policy, problem.schedule, effort_for(problem))
    warn_if_tolerance_loosened(system, solved, problem.tolerance)
    return solved


def start_continuation(problem: Problem) -> tuple[Problem, SolvedTorus]:
    """Return the first torus, after the problem with the tolerance that its continuation is to have.

    If the spec gives no tolerance and the knots of a table keep the torus from meeting the default, the tolerance is
    ten times the one that the torus can meet, since later tori are rougher.
    """
    try:
        return problem, solve_first_torus(problem)
    except SmoothnessError as error:
        if not (problem.has_open_tolerance and error.reachable <= LOOSEST_TOLERANCE):
            raise
        problem = replace(problem, tolerance=min(float(f"{10 * error.reachable:.0e}"), LOOSEST_TOLERANCE))
    log.warning("the data have limited smoothness, so the tolerance is %.0e", problem.tolerance)
    return problem, solve_first_torus(problem)


def effort_for(problem: Problem) -> Effort:
    """Decide how long to persist with a function that is not smooth, from the keys that the user gave."""
    data = problem.document.data
    if (data.get("solver") or {}).get("tolerance") is None:
        return Effort.QUICK
    return Effort.REQUESTED if (data.get("grid") or {}).get("n_max") is None else Effort.EXHAUSTIVE


def check_spec_near(
    problem: Problem, scaled_system: System, scaled_points: Array, scaled_parameters: Mapping[str, float]
) -> None:
    """Check a system near some points before orbits are followed, since a faulty system would look chaotic.

    Parameters
    ----------
    problem
        The problem, in whose spec a fault is located.
    scaled_system, scaled_parameters
        The system and the values of its parameters.
    scaled_points : (n, m)
        The points near which to check.

    Raises
    ------
    InputError
        If a check fails.
    """
    with problem.locating():
        check_assumptions_near(
            scaled_system, scaled_points, scaled_parameters, problem.schedule, problem.tolerance, for_torus=False
        )


def _from_guess(problem: Problem, user_system: System, user_guess: Torus) -> SolvedTorus:
    """Check the system near a given torus, and refine this torus."""
    scaled_system, scaled_guess = to_scaled_variables(user_system, user_guess)
    with at_key(problem.definition.kind):
        scaled_points = points_on(scaled_guess)
        check_assumptions_near(
            scaled_system, scaled_points, scaled_guess.parameters, problem.schedule, problem.tolerance
        )
    result = correct_torus(user_system, policy_of(problem), user_guess, effort=effort_for(problem))
    if isinstance(result, SmoothnessLimit):
        raise result.error()
    if isinstance(result, Termination):
        raise InputError(f"the given torus is not one of this system: {result.message}")
    return result


def _from_point(problem: Problem, user_system: System) -> SolvedTorus | SmoothnessLimit:
    """Check the system along the orbit of the problem's point, and find the torus through this point."""
    policy = policy_of(problem)
    user_parameters = problem.start_parameters()
    with at_key("through"):
        user_point = first_point(problem, user_system, user_parameters)
    with at_key(problem.definition.kind):
        scaled = scale_to_orbits(user_system, user_system.parameter_columns(user_parameters), user_point[:, None])
        finder = TorusFinder(user_system, user_parameters, policy, scaled.system, effort_for(problem))
    with at_key("through"):
        undefined = describe_undefined_point(user_system, user_point[:, None], user_parameters)
        if undefined:
            raise InputError(undefined)
    with at_key(problem.definition.kind):
        check_assumptions_near(
            scaled.system, scaled.points, finder.scaled_parameters, problem.schedule, problem.tolerance
        )
    with at_key("through"):
        solved = finder.through(user_point)
        if isinstance(solved, SmoothnessLimit):
            # A continuation needs one tolerance for all its tori, so only a single torus may have a looser one.
            if finder.effort is not Effort.QUICK or problem.schedule.stop != problem.schedule.start:
                raise solved.error()
            return solved
    if not problem.omega:
        finder.log_rotation_vector(solved, user_point)
    return solved
