"""Greene's criterion for a Problem, and its periodic orbits set against a torus."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from vptori_cli.analysis.symmetry import is_reversible
from vptori_cli.breakup.greene import Threshold, follow, spoiling, threshold, vertical_distance
from vptori_cli.errors import InputError
from vptori_cli.fourier.torus import Torus
from vptori_cli.native.threads import thread_count
from vptori_cli.orbits.periodic import Family
from vptori_cli.rotation.farey import FareyPath, turns_towards
from vptori_cli.rotation.fraction import convergents
from vptori_cli.run.engine import system_of
from vptori_cli.run.first import start_of
from vptori_cli.solver.units import in_working_units, points_on, step_unit, working_torus
from vptori_cli.spec.problem import Problem
from vptori_cli.systems.checks import probe_values

# d(n) costs a sum of the whole series at each point of each orbit, so it stops here.
COMPARED_PERIOD = 8000
# Shorter orbits are too far from the torus to say anything of its breakup.
_SHORTEST_FOR_THRESHOLD = 20


@dataclass(frozen=True)
class Comparison:
    """A periodic orbit beside the torus at the same ε: its residue, d(n), and its free parameters' values."""

    period: int
    residue: float
    distance: float
    free: dict[str, float]
    free_difference: float


class Approximants:
    """The symmetric periodic orbits whose rotation vectors approach a problem's ω."""

    def __init__(self, problem: Problem, max_period: int) -> None:
        system, schedule, name = system_of(problem.definition), problem.schedule, problem.definition.name
        if system.is_flow or system.d > 2:
            raise InputError(f"Greene's criterion needs a map of 2 or 3 variables, which {name} is not; use fit-epscr")
        if problem.definition.shearless:
            raise InputError("Greene's criterion is not available for a shearless circle; use fit-epscr")
        system, self._start = in_working_units(system, start_of(problem).torus)
        self._system, self._direction = system, schedule.direction
        free = [self._start.parameters[name] for name in system.definition.free]
        probes = probe_values(system, points_on(self._start), self._start.parameters, schedule.direction, schedule.stop)
        if not all(
            is_reversible(system, system.definition.parameter_values(e, free), self._start.mean) for e in probes
        ):
            raise InputError(
                f"{name} has no known reversor, and Greene's criterion needs symmetric periodic orbits. The one "
                "sought negates the angles and replaces the action by its image. Use fit-epscr instead"
            )
        if not self._start.winding[system.is_angle].any(1).all():
            raise InputError("Greene's criterion is available for rotational tori only; use fit-epscr")
        self.omega = tuple(self._start.omega.tolist())
        unit = step_unit(system, self._start, replace(schedule, stop=None))
        self._families = [
            Family(system, vector, unit) for vector in _vectors(replace(problem, omega=self.omega), max_period)
        ]

    def thresholds(self, bound: float) -> Iterator[Threshold]:
        """Where each orbit's residue passes `bound`, shortest first."""
        families = [family for family in self._families if family.vector[-1] >= _SHORTEST_FOR_THRESHOLD]
        pool = ThreadPoolExecutor(thread_count())
        try:
            yield from spoiling(pool.map(lambda each: threshold(each, self._start, self._direction, bound), families))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def compare(self, torus: Torus) -> Iterator[Comparison]:
        """Each orbit up to COMPARED_PERIOD that can be followed as far as the torus, shortest first."""
        system, scaled = self._system, working_torus(self._system, torus)
        action_unit = system.units.variables[int(system.is_angle.argmin())]
        for family in (family for family in self._families if family.vector[-1] <= COMPARED_PERIOD):
            for *_, found in deque(follow(family, self._start, self._direction, torus.eps), 1):
                if found.eps == torus.eps:
                    values = (found.unknowns[1:] * system.units.free).tolist()
                    free = dict(zip(system.definition.free, values, strict=True))
                    difference = max((abs(value - torus.parameters[name]) for name, value in free.items()), default=0.0)
                    distance = vertical_distance(family, found, scaled) * action_unit
                    yield Comparison(found.period, found.residue, distance, free, difference)


def _vectors(problem: Problem, max_period: int) -> list[tuple[int, ...]]:
    if len(problem.omega) == 1:
        return convergents(problem.omega[0], max_period)
    if problem.farey:
        return problem.farey.approximants(max_period)
    # The tree lives in the unit square, and whole turns only shift it.
    whole = [int(value // 1) for value in problem.omega]
    path = FareyPath(turns_towards([value % 1 for value in problem.omega], 200))
    return [(a + whole[0] * n, b + whole[1] * n, n) for a, b, n in path.approximants(max_period)]
