"""The symmetric periodic orbits that approximate a 2-torus of a map, and their thresholds for Greene's criterion.

Their rotation vectors are the approximants along the path of ω in the generalized Farey tree.
"""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from vptori_cli.analysis.symmetry import is_reversible
from vptori_cli.breakup.greene.thresholds import GREENE, Threshold, discard_after_spoiled, threshold
from vptori_cli.checks.assumptions import probe_values
from vptori_cli.core.errors import InputError
from vptori_cli.core.schedule import Schedule
from vptori_cli.core.threads import thread_count
from vptori_cli.fourier.torus import Torus
from vptori_cli.periodic.symmetric import SymmetricFamily
from vptori_cli.rotation.farey import FareyPath, turns_towards
from vptori_cli.scaling.tori import points_on, step_unit, to_scaled_variables
from vptori_cli.spec.problem import Problem
from vptori_cli.start.first_torus import solve_first_torus
from vptori_cli.start.solver import system_of
from vptori_cli.systems.system import System

# The number of levels of the Farey tree that are computed for an ω that is given by its value.
_FAREY_LEVELS = 200


class Approximants:
    """The symmetric periodic orbits whose rotation vectors approach the ω of a problem.

    Parameters
    ----------
    problem
        A problem with a rotational torus of a reversible map of 3 variables. Any other raises an `InputError`.
    max_period
        The longest period.

    Attributes
    ----------
    system, start
        The system and its torus at the initial ε, in scaled variables.
    direction
        1 if ε increases, and −1 if it decreases.
    omega
        The rotation vector of the torus.
    families
        One family of periodic orbits for each approximant, shortest first.
    """

    def __init__(self, problem: Problem, max_period: int) -> None:
        user_system = system_of(problem.definition)
        name = problem.definition.name
        if user_system.is_flow or user_system.n != 3:
            needed = "a torus with one frequency ratio, or a 2-torus of a map of 3 variables"
            raise InputError(f"Greene's criterion needs {needed}, which {name} does not have; use fit-epscr")
        scaled_system, scaled_torus = to_scaled_variables(user_system, solve_first_torus(problem).torus)
        if not scaled_torus.is_rotational or scaled_system.level_count or scaled_system.chain.period > 1:
            raise InputError(
                "Greene's criterion is available only for those 2-tori of maps that are rotational; use fit-epscr"
            )
        if not _is_reversible_throughout(scaled_system, scaled_torus, problem.schedule):
            raise InputError(
                f"{name} has no known reversor, and Greene's criterion needs symmetric periodic orbits. The reversor "
                "that is sought negates the angles and replaces the action by its image. Use fit-epscr instead"
            )

        self.system = scaled_system
        self.start = scaled_torus
        self.direction = problem.schedule.direction
        self.omega = tuple(scaled_torus.omega.tolist())
        eps_unit = step_unit(scaled_system, scaled_torus, replace(problem.schedule, stop=None))
        vectors = _rational_approximants(self.omega, problem.farey, max_period)
        self.families = [SymmetricFamily(scaled_system, vector, eps_unit) for vector in vectors]

    def thresholds(self, bound: float) -> Iterator[Threshold]:
        """Compute, in parallel, the ε at which the residue of each orbit first exceeds a bound.

        Parameters
        ----------
        bound
            The bound on |R|.

        Yields
        ------
        Threshold
            The threshold of each orbit of period 20 or more, shortest first.
        """
        families = [family for family in self.families if family.vector[-1] >= GREENE.min_period]
        pool = ThreadPoolExecutor(thread_count())
        try:
            thresholds = pool.map(lambda family: threshold(family, self.start, self.direction, bound), families)
            yield from discard_after_spoiled(thresholds)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _is_reversible_throughout(scaled_system: System, scaled_torus: Torus, schedule: Schedule) -> bool:
    """Return whether the map has the standard reversor at several values of ε along the schedule."""
    free_values = scaled_system.free_values(scaled_torus.parameters)
    points = points_on(scaled_torus)
    for eps in probe_values(scaled_system, points, scaled_torus.parameters, schedule.direction, schedule.stop):
        parameters = scaled_system.definition.parameter_values(eps, free_values)
        if not is_reversible(scaled_system, parameters, scaled_torus.mean):
            return False
    return True


def _rational_approximants(omega: tuple[float, ...], farey: FareyPath | None, max_period: int) -> list[tuple[int, ...]]:
    """Return each approximant as the turns of the angles, followed by the period."""
    if farey:
        return farey.approximants(max_period)
    # The Farey tree covers the unit square, so the integer parts of ω are removed first and restored afterwards.
    whole = [int(value // 1) for value in omega]
    path = FareyPath(turns_towards([value % 1 for value in omega], _FAREY_LEVELS))
    return [(a + whole[0] * period, b + whole[1] * period, period) for a, b, period in path.approximants(max_period)]
