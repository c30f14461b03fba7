"""The periodic orbits that approach a Problem's torus, and their thresholds for Greene's criterion."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from vptori_cli.analysis.symmetry import is_reversible
from vptori_cli.breakup.greene.thresholds import Threshold, discard_after_spoiled, threshold
from vptori_cli.checks.assumptions import probe_values
from vptori_cli.core.errors import InputError
from vptori_cli.core.threads import thread_count
from vptori_cli.periodic.symmetric import SymmetricFamily
from vptori_cli.rotation.farey import FareyPath, turns_towards
from vptori_cli.rotation.fraction import convergents
from vptori_cli.scaling.tori import points_on, step_unit, to_scaled_variables
from vptori_cli.spec.problem import Problem
from vptori_cli.start.first_torus import solve_first_torus
from vptori_cli.start.solver import system_of

# Shorter orbits are too far from the torus to say anything of its breakup.
_SHORTEST_FOR_THRESHOLD = 20


class Approximants:
    """The symmetric periodic orbits whose rotation vectors approach a problem's ω."""

    def __init__(self, problem: Problem, max_period: int) -> None:
        system, schedule, name = system_of(problem.definition), problem.schedule, problem.definition.name
        if system.is_flow or system.n > 3:
            raise InputError(f"Greene's criterion needs a map of 2 or 3 variables, which {name} is not; use fit-epscr")
        if problem.definition.shearless:
            raise InputError("Greene's criterion is not available for a shearless circle; use fit-epscr")
        system, self.start = to_scaled_variables(system, solve_first_torus(problem).torus)
        self.system, self.direction = system, schedule.direction
        if not self.start.is_rotational or system.level_count or system.chain.period > 1:
            raise InputError("Greene's criterion is available for rotational tori only; use fit-epscr")
        free = system.free_values(self.start.parameters)
        probes = probe_values(system, points_on(self.start), self.start.parameters, schedule.direction, schedule.stop)
        if not all(is_reversible(system, system.definition.parameter_values(e, free), self.start.mean) for e in probes):
            raise InputError(
                f"{name} has no known reversor, and Greene's criterion needs symmetric periodic orbits. The one "
                "sought negates the angles and replaces the action by its image. Use fit-epscr instead"
            )
        self.omega = tuple(self.start.omega.tolist())
        unit = step_unit(system, self.start, replace(schedule, stop=None))
        self.families = [
            SymmetricFamily(system, vector, unit) for vector in _vectors(self.omega, problem.farey, max_period)
        ]

    def thresholds(self, bound: float) -> Iterator[Threshold]:
        """Where each orbit's residue passes `bound`, shortest first."""
        families = [family for family in self.families if family.vector[-1] >= _SHORTEST_FOR_THRESHOLD]
        pool = ThreadPoolExecutor(thread_count())
        try:
            yield from discard_after_spoiled(
                pool.map(lambda each: threshold(each, self.start, self.direction, bound), families)
            )
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _vectors(omega: tuple[float, ...], farey: FareyPath | None, max_period: int) -> list[tuple[int, ...]]:
    if len(omega) == 1:
        return convergents(omega[0], max_period)
    if farey:
        return farey.approximants(max_period)
    # The tree lives in the unit square, and whole turns only shift it.
    whole = [int(value // 1) for value in omega]
    path = FareyPath(turns_towards([value % 1 for value in omega], 200))
    return [(a + whole[0] * n, b + whole[1] * n, n) for a, b, n in path.approximants(max_period)]
