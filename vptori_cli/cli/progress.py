"""Progress on standard error: a live line on a terminal, and plain lines in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from vptori_cli.breakup.search.runner import ProbeResult
from vptori_cli.cli.output import say
from vptori_cli.kam.newton.records import Plan
from vptori_cli.run.fit import estimate_run
from vptori_cli.run.progress import ProgressObserver
from vptori_cli.spec.problem import Problem
from vptori_cli.store.run import Run

# Where progress goes to a file, a line is written at most this often.
_SECONDS_A_LINE = 5


class _Lines(ProgressObserver):
    def __init__(self, problem: Problem, show_attempt: Callable[[str], None]) -> None:
        self._name, self._show_attempt = problem.definition.continued, show_attempt
        # Runs from one shell script share a log, so there each line names its path.
        self._prefix = f"{problem.farey}: " if problem.farey and not sys.stderr.isatty() else ""

    def resumed(self, run: Run) -> None:
        say(f"Resuming {run.path} from {self._name} = {run.entries[-1].eps:.9g} ({len(run.entries)} tori).")

    def attempting(self, plan: Plan) -> None:
        again = f", attempt {plan.rejected + 1}" if plan.rejected else ""
        self._show_attempt(f"solving {self._name} = {plan.eps:.9g} on {_size(plan.grid.shape)}{again}")

    def saved(self, run: Run) -> None:
        entry, estimate = run.entries[-1], estimate_run(run).eps_cr
        if len(run.entries) == 1 and (free := run.problem.definition.own_free):
            say(f"{self._prefix}solved for {', '.join(f'{name} = {entry.parameters[name]:.9g}' for name in free)}")
        say(
            f"{self._prefix}saved {self._name} = {entry.eps:<12.9g} grid {_size(entry.convergence.grid.shape):<11} "
            f"residual {entry.convergence.residual:.1e}  S {entry.measures.max_stretch:<8.5g}"
            + ("" if estimate is None else f" ε_cr ~ {estimate:.4g}")
        )

    def tried(self, found: ProbeResult) -> None:
        where, outcome = f"{self._name} = {found.eps:.9g}", found.trial.outcome.name.lower()
        text = f"{self._prefix}orbits of length {found.trial.length:,} at {where}: {outcome}"
        (self._show_attempt if sys.stderr.isatty() else say)(text)

    def bracketed(self, run: Run) -> None:
        found = run.header.bracket
        if found and not found.finished:
            say(f"{self._prefix}saved {len(found.trials)} trial(s) with orbits of length {found.length:,}")
        elif found and found.exists is not None:
            ends = f"{found.exists:.9g} to {found.lost:.9g}"
            say(f"{self._prefix}saved the bracket {ends}, from orbits of length {found.length:,}")


def _size(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


@contextmanager
def run_progress(problem: Problem, task: str = "finding the first torus") -> Iterator[ProgressObserver]:
    """A line for each saved torus; on a terminal, also a spinner with the attempt under way."""
    if not sys.stderr.isatty():
        yield _Lines(problem, lambda text: None)
        return
    from rich.console import Console

    with Console(stderr=True, highlight=False, soft_wrap=True).status(task) as status:
        yield _Lines(problem, status.update)


@contextmanager
def counting(things: str, total: int, lines: bool = True) -> Iterator[Callable[[int], None]]:
    """Count up to a total: with a bar on a terminal, and otherwise perhaps with `lines` every few seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            yield partial(bar.advance, bar.add_task(things, total=total))
        return
    count, due = 0, time.monotonic() + _SECONDS_A_LINE

    def advance(more: int) -> None:
        nonlocal count, due
        count += more
        if lines and time.monotonic() > due:
            say(f"{count:,} of {total:,} {things}")
            due = time.monotonic() + _SECONDS_A_LINE

    yield advance
