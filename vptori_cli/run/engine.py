"""The solver, set up for a Problem."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from vptori_cli.analysis.obstacles import collapse, obstacle
from vptori_cli.errors import InputError, under
from vptori_cli.fourier.torus import Torus
from vptori_cli.orbits.units import neighbourhood
from vptori_cli.run.through import Finder
from vptori_cli.solver.adaptive import Adaptive
from vptori_cli.solver.continuation import continuation, mention_loosening
from vptori_cli.solver.method import Scheme
from vptori_cli.solver.paper import Paper, paper_scheme
from vptori_cli.solver.policy import Policy
from vptori_cli.solver.records import Ending, Solved
from vptori_cli.solver.resolution import GridLimits
from vptori_cli.solver.start import check_about, corrected, first_torus
from vptori_cli.solver.units import in_working_units, points_on
from vptori_cli.spec.problem import Problem
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.system import Array, System

log = logging.getLogger(__name__)


def system_of(definition: Definition) -> System:
    """The one `System` of a definition, so that its loops are compiled once."""
    # Definitions that differ only in where the continued parameter starts compare as equal.
    return _cached_system(definition, definition.origin)


@lru_cache(maxsize=8)
def _cached_system(definition: Definition, origin: float | None) -> System:
    return System(definition)


def policy_of(problem: Problem) -> Policy:
    """The policy of the problem's method."""
    limits = GridLimits(problem.n_max, problem.n_min)
    if problem.method == "paper":
        return Paper(paper_scheme(problem.tolerance, problem.solvability), limits)
    return Adaptive(Scheme(problem.tolerance, problem.solvability), limits)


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
        if isinstance(result := corrected(system, policy, problem.guess), str):
            raise InputError(f"the given torus is not one of this system: {result}")
        return result
    if problem.through is None:
        with under(kind):
            return first_torus(system, problem.omega, policy, problem.schedule)
    point, parameters = np.array(problem.through), problem.start_parameters()
    with under(kind):
        near = neighbourhood(system, system.vector(parameters)[:, None], point[:, None])
        finder = Finder(system, parameters, policy, near.system)
        check_about(near.system, near.points, finder.working_parameters, problem.schedule, problem.tolerance)
    with under("through"):
        found = finder.through(point)
    if not problem.omega:
        finder.mention_resonance(found, point)
    return found


def check_spec_about(problem: Problem, system: System, points: Array, parameters: Mapping[str, float]) -> None:
    """Check the system near some points, all in working units, since a fault would pass for chaos or escape."""
    with problem.document.locating(), under(problem.definition.kind):
        check_about(system, points, parameters, problem.schedule, problem.tolerance)


def tori_of(problem: Problem) -> Iterator[Torus]:
    """Each torus in turn, from the first, with no run file. An end that is not breakup is logged as a warning."""
    system, first = system_of(problem.definition), start_of(problem)
    recent, tori = deque([first.torus], 4), continuation(system, policy_of(problem), problem.schedule, [first])
    try:
        while True:
            yield recent[-1].copy()  # the caller may change it, and the solver still needs it
            recent.append(next(tori).torus)
    except StopIteration as end:
        ending: Ending = end.value
    earlier = recent[0] if len(recent) > 1 else None
    ending = collapse(system, ending, recent[-1], earlier) or ending
    if ending.is_unexplained:
        ending = obstacle(system, problem.schedule, problem.tolerance, recent[-1], earlier) or ending
    if ending.status == "undefined" and not system.is_compiled:
        raise InputError(ending.reason)
    if not ending.is_unexplained and ending.status != "complete":
        log.warning("the tori end at %.9g: %s; %s", recent[-1].eps, ending.reason, ending.advice)


def solve_to(problem: Problem, eps: float) -> Torus:
    """The torus at `eps`, by continuation from the start."""
    schedule = replace(problem.schedule, stop=eps, include=(), step=None)
    (last,) = deque(tori_of(replace(problem, schedule=schedule)), 1)
    if last.eps != eps:
        raise InputError(f"no torus was found at {eps:g}; the last is at {last.eps:.9g}")
    return last
