"""The loop of a run: solve for the next torus, measure it, and hand both to the caller.

`compute` saves each torus in a run file, and `tori` yields each torus to a Python caller. Both use this loop.
"""

from __future__ import annotations

import time
from collections.abc import Sequence

from vptori_cli.core.status import Termination
from vptori_cli.runs.lifecycle.entries import entry_of
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.store.layout import Entry
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.continuation.loop import continuation
from vptori_cli.tori.kam.newton.records import SolvedTorus
from vptori_cli.tori.start.solver import policy_of, system_of


class RunLoop:
    """The continuation of a run, which advances by one measured torus at a time.

    Parameters
    ----------
    problem : Problem
        The resolved spec.
    history : sequence of SolvedTorus
        The tori from which the continuation starts, in order. They may end before `last_entry`. The tori up to
        `last_entry` are then computed again, but are not returned.
    last_entry : Entry
        The record of the last torus that the run already has.
    """

    def __init__(
        self,
        problem: Problem,
        history: Sequence[SolvedTorus],
        last_entry: Entry,
    ) -> None:
        self._system = system_of(problem.definition)
        self._schedule = problem.schedule
        self._workspace = Workspace()
        self._last_entry = last_entry
        # No reference to `history` is kept here, so that the continuation can free each torus once it is past it.
        self._tori = continuation(self._system, policy_of(problem), problem.schedule, history, self._workspace)

    def advance(self) -> tuple[Entry, Torus] | Termination:
        """Solve for the next torus and measure it.

        Returns
        -------
        (Entry, Torus) or Termination
            The record of the new torus and the torus itself, or the solver's reason why there is no further torus.
            Do not call this method again after it has returned a Termination.
        """
        start_time = time.perf_counter()
        distance = self._schedule.distance
        try:
            solved = next(self._tori)
            while distance(solved.torus.eps) <= distance(self._last_entry.eps):
                solved = next(self._tori)
        except StopIteration as end:
            termination: Termination = end.value
            return termination
        seconds = time.perf_counter() - start_time
        self._last_entry = entry_of(self._system, solved, seconds, self._workspace, self._last_entry)
        return self._last_entry, solved.torus

    def close(self) -> None:
        """Free the tori that the continuation still holds."""
        self._tori.close()
