"""The tori of a Problem, with no run file."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Status
from vptori_cli.fourier.torus import Torus
from vptori_cli.kam.continuation.loop import continuation
from vptori_cli.run.diagnosis import diagnose, earlier_ones
from vptori_cli.run.entries import entry_of
from vptori_cli.spec.problem import Problem
from vptori_cli.start.first_torus import solve_first_torus
from vptori_cli.start.solver import policy_of, system_of

log = logging.getLogger(__name__)


def tori_of(problem: Problem) -> Iterator[Torus]:
    """Each torus in turn, from the first. Unless they end at `stop` or at the largest grid, a warning says why."""
    system, solved = system_of(problem.definition), solve_first_torus(problem)
    further = continuation(system, policy_of(problem), problem.schedule, [solved])
    entries, recent = [entry_of(system, solved)], {0: solved.torus}
    try:
        while True:
            yield solved.torus.copy()  # the caller may change it, and the solver still needs it
            solved = next(further)
            recent[len(entries)] = solved.torus
            entries.append(entry_of(system, solved, before=entries[-1]))
            oldest_needed = max(earlier_ones(problem, entries), default=0)
            recent = {index: torus for index, torus in recent.items() if index >= oldest_needed}
    except StopIteration as end:
        termination = diagnose(problem, end.value, entries, recent.__getitem__)
    if termination.status == Status.UNDEFINED and not system.is_compiled:
        raise InputError(termination.reason)
    if termination.status not in (Status.COMPLETE, Status.GRID_LIMIT):
        log.warning("the tori end at %.9g: %s; %s", solved.torus.eps, termination.reason, termination.advice)


def solve_to(problem: Problem, eps: float) -> Torus:
    """The torus at `eps`, by continuation from the start."""
    schedule = replace(problem.schedule, stop=eps, include=(), step=None)
    (last,) = deque(tori_of(replace(problem, schedule=schedule)), 1)
    if last.eps != eps:
        raise InputError(f"no torus was found at {eps:g}; the last is at {last.eps:.9g}")
    return last
