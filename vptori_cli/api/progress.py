"""The progress lines and the time limit of a long Python call."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import TypeVar

from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.core.monitor import Monitor, monitoring

Item = TypeVar("Item")


@contextmanager
def monitored(name: str, max_seconds: float | None, progress: bool) -> Iterator[None]:
    """Limit the time of a `with` block, and report its progress on standard error.

    Parameters
    ----------
    name
        The name of the function that the user called.
    max_seconds
        The time after which a TimeLimitError is raised, or None for no limit.
    progress
        Whether to print a line every 5 s.
    """
    # A call that asks for neither reports to the monitor of its caller, such as a command.
    monitor = Monitor(name, read_limit(max_seconds)) if progress or max_seconds is not None else None
    with monitoring(monitor, _print_line if progress else None):
        yield


def monitored_items(name: str, items: Iterator[Item], max_seconds: float | None, progress: bool) -> Iterator[Item]:
    """Do as `monitored` does for an iterator. The time that the caller spends between two items does not count."""
    monitor = Monitor(name, read_limit(max_seconds))

    def each() -> Iterator[Item]:
        seconds = 0.0
        while True:
            monitor.began = time.monotonic() - seconds
            with monitoring(monitor, _print_line if progress else None):
                item = next(items, None)
            if item is None:
                return
            seconds = monitor.seconds
            yield item

    return each()


def read_limit(max_seconds: object) -> float:
    """Check the argument `max_seconds`, and return it as a number."""
    if max_seconds is None:
        return math.inf
    if not (isinstance(max_seconds, Real) and float(max_seconds) > 0):
        raise InputError(f"max_seconds must be a positive number or None, not {excerpt(max_seconds)}")
    return float(max_seconds)


def _print_line(monitor: Monitor) -> None:
    calls = f" ({monitor.calls:,} calls of the function)" if monitor.calls else ""
    print(f"{monitor.name}, {monitor.seconds:.0f} s: {monitor.doing}{calls}", file=sys.stderr, flush=True)
