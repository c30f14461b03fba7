"""Reporting progress on standard error: with a live status line on a terminal, and with plain lines in a log."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from vptori_cli.breakup.greene.criterion import ResidueTest
from vptori_cli.breakup.search.runner import ProbeResult
from vptori_cli.cli.output import say
from vptori_cli.kam.newton.records import Plan
from vptori_cli.run.fit import estimate_run
from vptori_cli.run.progress import ProgressObserver
from vptori_cli.spec.problem import Problem
from vptori_cli.store.run import Run

# If progress goes to a file, at least this many seconds pass between two lines.
_SECONDS_PER_LINE = 5


class _PrintingObserver(ProgressObserver):
    """Prints a line for each saved result, and passes transient status texts to `show_attempt`."""

    def __init__(self, problem: Problem, show_attempt: Callable[[str], None]) -> None:
        self._name = problem.definition.continued
        self._show_attempt = show_attempt
        # Runs from one shell script share a log, so each line in a log starts with the Farey path of its run.
        self._prefix = f"{problem.farey}: " if problem.farey and not sys.stderr.isatty() else ""

    def on_resume(self, run: Run) -> None:
        say(f"Resuming {run.path} from {self._name} = {run.entries[-1].eps:.9g} ({len(run.entries)} tori).")

    def on_attempt(self, plan: Plan) -> None:
        again = f", attempt {plan.rejected + 1}" if plan.rejected else ""
        self._show_attempt(f"solving {self._name} = {plan.eps:.9g} on {_grid_size(plan.grid.shape)}{again}")

    def on_torus_saved(self, run: Run) -> None:
        entry = run.entries[-1]
        estimate = estimate_run(run).eps_cr
        free = run.problem.definition.own_free
        if len(run.entries) == 1 and free:
            say(f"{self._prefix}solved for {', '.join(f'{name} = {entry.parameters[name]:.9g}' for name in free)}")
        say(
            f"{self._prefix}saved {self._name} = {entry.eps:<12.9g} "
            f"grid {_grid_size(entry.convergence.grid.shape):<11} "
            f"residual {entry.convergence.residual:.1e}  S {entry.measures.max_stretch:<8.5g}"
            + ("" if estimate is None else f" ε_cr ~ {estimate:.4g}")
        )

    def on_residue_test(self, test: ResidueTest) -> None:
        period = test.residues[-1].period if test.residues else 0
        self._show_attempt(f"residues up to period {period:,} at {self._name} = {test.eps:.9g}: {test.outcome}")

    def on_existence_test(self, found: ProbeResult) -> None:
        where = f"{self._name} = {found.eps:.9g}"
        outcome = found.test.outcome.name.lower()
        text = f"{self._prefix}orbits of length {found.test.length:,} at {where}: {outcome}"
        if sys.stderr.isatty():
            self._show_attempt(text)
        else:
            say(text)

    def on_bracket_saved(self, run: Run) -> None:
        found = run.header.bracket
        if found and not found.finished:
            say(f"{self._prefix}saved {len(found.trials)} existence test(s) with orbits of length {found.length:,}")
        elif found and found.exists is not None:
            ends = f"{found.exists:.9g} to {found.lost:.9g}"
            source = "periodic orbits up to the period" if found.method == "residues" else "orbits of length"
            say(f"{self._prefix}saved the bracket {ends}, from {source} {found.length:,}")


def _grid_size(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


@contextmanager
def run_progress(problem: Problem, task: str = "finding the first torus") -> Iterator[ProgressObserver]:
    """Display the progress of a run during a `with` block.

    Parameters
    ----------
    problem : Problem
        The problem that is being solved.
    task : str, optional
        The initial text beside the spinner, which appears only on a terminal.

    Yields
    ------
    ProgressObserver
        The observer to pass to the computation.
    """
    if not sys.stderr.isatty():
        yield _PrintingObserver(problem, lambda text: None)
        return
    from rich.console import Console

    with Console(stderr=True, highlight=False, soft_wrap=True).status(task) as status:
        yield _PrintingObserver(problem, status.update)


@contextmanager
def counting(things: str, total: int, lines: bool = True) -> Iterator[Callable[[int], None]]:
    """Display a count of finished items during a `with` block.

    Parameters
    ----------
    things : str
        The name of the items, in the plural.
    total : int
        The number of items.
    lines : bool, optional
        Whether to print a line every 5 s if standard error is not a terminal. A terminal gets a progress bar.

    Yields
    ------
    callable
        Takes the number of items that have just been finished.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            yield partial(bar.advance, bar.add_task(things, total=total))
        return
    count = 0
    due = time.monotonic() + _SECONDS_PER_LINE

    def advance(more: int) -> None:
        nonlocal count, due
        count += more
        if lines and time.monotonic() > due:
            say(f"{count:,} of {total:,} {things}")
            due = time.monotonic() + _SECONDS_PER_LINE

    yield advance


@contextmanager
def working_on(task: str) -> Iterator[Callable[[str], None]]:
    """Show that a computation of unknown length is going on, during a `with` block.

    A terminal gets a spinner beside the text. A log gets the text as a line every 5 s.

    Yields
    ------
    callable
        Takes a new text.
    """
    if sys.stderr.isatty():
        from rich.console import Console

        with Console(stderr=True, highlight=False, soft_wrap=True).status(task) as status:
            yield status.update
        return
    texts = [task]
    finished = threading.Event()

    def report() -> None:
        while not finished.wait(_SECONDS_PER_LINE):
            say(texts[-1])

    threading.Thread(target=report, daemon=True).start()
    try:
        yield texts.append
    finally:
        finished.set()
