"""Computing the tori of a problem in memory, without a run file."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from vptori_cli.core.errors import InputError, NotFoundError
from vptori_cli.core.status import Status, Termination
from vptori_cli.runs.lifecycle.diagnosis import diagnose, earlier_indices
from vptori_cli.runs.lifecycle.entries import entry_of
from vptori_cli.runs.lifecycle.loop import RunLoop
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.start.first_torus import start_continuation
from vptori_cli.tori.start.solver import system_of

log = logging.getLogger(__name__)


def tori_of(problem: Problem) -> Iterator[Torus]:
    """Yield each torus of a problem, starting with the first.

    A warning is logged if the tori end for any reason other than reaching `epsilon.stop` or the largest grid.

    Parameters
    ----------
    problem : Problem
        The resolved spec.

    Yields
    ------
    Torus
        A copy of each verified torus, in the user's variables. The caller may modify the copy.

    Raises
    ------
    InputError
        If there is no first torus, or if the system's Python function is undefined on a torus.
    """
    system = system_of(problem.definition)
    problem, first = start_continuation(problem)
    entries = [entry_of(system, first)]
    loop = RunLoop(problem, [first], entries[0])
    # The tori that the diagnosis may need at the end, by their index in the run.
    recent_tori = {0: first.torus}
    del first
    while True:
        last_index = len(entries) - 1
        yield recent_tori[last_index].copy()
        step = loop.advance()
        if isinstance(step, Termination):
            break
        entry, torus = step
        entries.append(entry)
        recent_tori[last_index + 1] = torus
        oldest_needed = max(earlier_indices(problem, entries), default=0)
        recent_tori = {index: kept for index, kept in recent_tori.items() if index >= oldest_needed}

    termination = diagnose(problem, step, entries, recent_tori.__getitem__)
    if termination.status == Status.UNDEFINED and not system.compiled:
        raise InputError(termination.reason)
    if termination.status not in (Status.COMPLETE, Status.GRID_LIMIT):
        log.warning("the tori end at %.9g: %s; %s", entries[-1].eps, termination.reason, termination.advice)


def solve_to(problem: Problem, eps: float) -> Torus:
    """Compute the torus at one value of ε, by continuation from the initial ε.

    Parameters
    ----------
    problem : Problem
        The resolved spec. Its `epsilon.stop`, `epsilon.include` and `epsilon.step` are ignored.
    eps : float
        The value of the continued parameter.

    Returns
    -------
    Torus
        The torus at exactly `eps`.

    Raises
    ------
    InputError
        If the continuation ends before `eps`.
    """
    schedule = replace(problem.schedule, stop=eps, include=(), step=None)
    (last,) = deque(tori_of(replace(problem, schedule=schedule)), maxlen=1)
    if last.eps != eps:
        raise NotFoundError(f"no torus was found at {eps:g}; the last is at {last.eps:.9g}")
    return last
