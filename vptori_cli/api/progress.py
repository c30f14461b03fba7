"""The progress lines and the time limit of a long Python call."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import TypeVar

from vptori_cli.core.activity import CURRENT_ACTIVITY, Activity
from vptori_cli.core.errors import InputError, excerpt

# A call prints its first line after this many seconds, and further lines at this interval.
_SECONDS_PER_LINE = 5.0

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
    with _running(Activity(name, _read_limit(max_seconds)), progress):
        yield


def monitored_items(name: str, items: Iterator[Item], max_seconds: float | None, progress: bool) -> Iterator[Item]:
    """Do as `monitored` does for an iterator. The time that the caller spends between two items does not count."""
    activity = Activity(name, _read_limit(max_seconds))

    def each() -> Iterator[Item]:
        seconds = 0.0
        while True:
            activity.began = time.monotonic() - seconds
            with _running(activity, progress):
                item = next(items, None)
            if item is None:
                return
            seconds = activity.seconds
            yield item

    return each()


def _read_limit(max_seconds: object) -> float:
    if max_seconds is None:
        return math.inf
    if not (isinstance(max_seconds, Real) and float(max_seconds) > 0):
        raise InputError(f"max_seconds must be a positive number or None, not {excerpt(max_seconds)}")
    return float(max_seconds)


@contextmanager
def _running(activity: Activity, progress: bool) -> Iterator[None]:
    """Make an activity the current one. A thread prints the lines, so that they appear during compiled loops too."""
    finished = threading.Event()

    def print_lines() -> None:
        while not finished.wait(_SECONDS_PER_LINE - activity.seconds % _SECONDS_PER_LINE):
            calls = f" ({activity.calls:,} calls of the function)" if activity.calls else ""
            print(f"{activity.name}, {activity.seconds:.0f} s: {activity.stage}{calls}", file=sys.stderr, flush=True)

    printer = threading.Thread(target=print_lines, daemon=True)
    token = CURRENT_ACTIVITY.set(activity)
    if progress:
        printer.start()
    try:
        yield
    finally:
        CURRENT_ACTIVITY.reset(token)
        finished.set()
        if progress:
            printer.join()
