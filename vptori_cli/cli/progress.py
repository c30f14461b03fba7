"""Reporting progress on standard error: with a live status line on a terminal, and with plain lines in a log."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

import typer

from vptori_cli.cli.output import say
from vptori_cli.core.errors import NotFoundError
from vptori_cli.core.monitor import Monitor, listening, monitoring

if TYPE_CHECKING:
    from vptori_cli.runs.spec.problem import Problem

Result = TypeVar("Result")

# The status line of a terminal is updated at this interval, in seconds.
_REFRESH_SECONDS = 0.1


@contextmanager
def working_on(task: str, lines: bool = True) -> Iterator[None]:
    """Open a monitor during a `with` block, and display its stage.

    Parameters
    ----------
    task : str
        The first stage.
    lines : bool, optional
        Whether to print a line every 5 s if standard error is not a terminal. A terminal gets a spinner.
    """
    if not sys.stderr.isatty():
        with monitoring(Monitor(stage=task), (lambda monitor: say(monitor.doing)) if lines else None):
            yield
        return
    from rich.console import Console

    with (
        Console(stderr=True, highlight=False, soft_wrap=True).status(task) as status,
        monitoring(Monitor(stage=task), lambda monitor: status.update(monitor.doing), _REFRESH_SECONDS),
    ):
        yield


class Call:
    """One call of a public function by a command, whose progress is displayed.

    Parameters
    ----------
    task, lines
        As for `working_on`.
    threads
        The option --threads.
    on_news
        A function that receives the problem, and each result that the call announces.

    Attributes
    ----------
    problem
        The problem that the function has resolved.
    missing
        The error, if the function did not find its result.
    """

    problem: Problem
    missing: NotFoundError | None = None

    def __init__(
        self,
        task: str,
        threads: int | None = None,
        lines: bool = True,
        on_news: Callable[[Problem, object], None] | None = None,
    ) -> None:
        self._task = task
        self._threads = threads
        self._lines = lines
        self._on_news = on_news

    def run(self, compute: Callable[[], Result]) -> Result:
        """Return the result of `compute`, which calls the function with `progress=False`."""
        from vptori_cli.core.threads import set_threads

        set_threads(self._threads)
        with working_on(self._task, self._lines), listening(self._hear):
            return compute()

    @contextmanager
    def result(self, compute: Callable[[], Result]) -> Iterator[Result]:
        """Do as `run` does, and yield the result to a `with` block that prints it.

        If the function is interrupted, or does not find all of its result, the block receives the part that it has. The
        command then ends with the exit status for that.
        """
        try:
            result = self.run(compute)
        except KeyboardInterrupt as interrupt:
            if finished := getattr(interrupt, "partial", None):
                yield finished
            raise
        except NotFoundError as error:
            if error.partial is None:
                raise
            self.missing = error
            yield error.partial
            raise typer.Exit(3) from None
        yield result

    def _hear(self, news: object) -> None:
        from vptori_cli.runs.spec.problem import Problem

        if isinstance(news, Problem):
            self.problem = news
        elif self._on_news:
            self._on_news(self.problem, news)


def run_news(problem: Problem, news: object) -> None:
    """Print the news of a run. The module that knows them is slow to import, and a bad spec has none."""
    from vptori_cli.cli.run_progress import print_news

    print_news(problem, news)
