"""Reporting progress on standard error: with a live status line on a terminal, and with plain lines in a log."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from vptori_cli.cli.output import say
from vptori_cli.core.monitor import Monitor, monitoring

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


@contextmanager
def result_of(task: str, compute: Callable[[], Result], lines: bool = True) -> Iterator[Result]:
    """Compute a result while displaying the progress, and yield it to a `with` block that prints it.

    If the computation is interrupted, the block receives what it had finished, and the interruption is raised after it.
    """
    try:
        with working_on(task, lines):
            result = compute()
    except KeyboardInterrupt as interrupt:
        if finished := getattr(interrupt, "partial", None):
            yield finished
        raise
    yield result
