"""The one monitor of a long computation: its progress, its time limit and its interruption.

A command or a Python call opens a `Monitor`. Numerical code speaks to it through the functions below, so no function
needs an argument for any of this, and each does nothing if no monitor is open.

- `checkpoint` says what is being done, and ends the computation if its time is up or it has been cancelled. It is
  called at each call of a user's function, at each Newton step and in each burst of the orbit loop.
- `announce` passes a result, such as a saved torus, to whoever is `listening`.
- `keeping` attaches what has been finished to the exception that ends a computation early.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# If progress goes to a log, this many seconds pass between two lines.
SECONDS_PER_LINE = 5.0


class TimeLimitError(TimeoutError):
    """A call has used the time that its argument `max_seconds` allows.

    Attributes
    ----------
    partial
        What `scan` or `edge` had finished, in the form of its usual result, or None. A `KeyboardInterrupt` that ends
        one of these calls has the same attribute.

    Examples
    --------
    >>> from vptori_cli import load_system, torus_through
    >>> try:
    ...     torus_through(load_system("chirikov"), {"x": 0.0, "z": 0.618}, eps=0.1, max_seconds=1e-9)
    ... except TimeLimitError as error:
    ...     print(isinstance(error, TimeoutError))
    True
    """

    partial: Any = None


@dataclass
class Monitor:
    """The state of one long computation.

    Attributes
    ----------
    name
        The name of the function that the user called.
    max_seconds
        The time after which the computation ends with a `TimeLimitError`, in seconds of wall-clock time.
    wanted_seconds
        The time after which a search that asks `is_out_of_time` should end with what it has.
    began
        The value of `time.monotonic` at the start.
    stage
        What is being done, in words that can follow "while", or a function that returns these words.
    calls
        The number of calls of the user's functions so far.
    listeners
        The functions that receive what is announced.
    is_cancelled
        Whether the threads of `concurrently` should give up.
    """

    name: str = ""
    max_seconds: float = math.inf
    wanted_seconds: float = math.inf
    began: float = field(default_factory=time.monotonic)
    stage: str | Callable[[], str] = "measuring the system's scales and checking it"
    calls: int = 0
    listeners: list[Callable[[object], None]] = field(default_factory=list)
    is_cancelled: bool = False

    @property
    def seconds(self) -> float:
        """The time since the start."""
        return time.monotonic() - self.began

    @property
    def doing(self) -> str:
        """The words of `stage`."""
        stage = self.stage
        return stage if isinstance(stage, str) else stage()


CURRENT_MONITOR: ContextVar[Monitor | None] = ContextVar("monitor", default=None)


@contextmanager
def monitoring(
    monitor: Monitor | None = None, show: Callable[[Monitor], None] | None = None, interval: float | None = None
) -> Iterator[Monitor]:
    """Open a monitor during a `with` block.

    Parameters
    ----------
    monitor
        The monitor. The default is the one that is open already, or else a new one.
    show, interval
        A function that displays the monitor, and the seconds between its calls, by default `SECONDS_PER_LINE`. A thread
        calls it, so that the display goes on during compiled loops too.

    Yields
    ------
    Monitor
    """
    opened = monitor or CURRENT_MONITOR.get() or Monitor()
    period = interval or SECONDS_PER_LINE
    finished = threading.Event()

    def display() -> None:
        while show and not finished.wait(period - opened.seconds % period):
            show(opened)

    thread = threading.Thread(target=display, daemon=True)
    token = CURRENT_MONITOR.set(opened)
    if show:
        thread.start()
    try:
        yield opened
    finally:
        CURRENT_MONITOR.reset(token)
        finished.set()
        if show:
            thread.join()


def checkpoint(stage: str | Callable[[], str] | None = None, calls: int = 0) -> None:
    """Record progress, and raise a TimeLimitError if the time is used up.

    Parameters
    ----------
    stage
        What is done from now on, if that has changed.
    calls
        The number of calls of a user's function that are about to be made.
    """
    monitor = CURRENT_MONITOR.get()
    if monitor is None:
        return
    if monitor.is_cancelled:
        raise InterruptedError
    if monitor.seconds > monitor.max_seconds:
        raise TimeLimitError(f"{monitor.name} reached max_seconds = {monitor.max_seconds:g} while {monitor.doing}")
    monitor.stage = stage or monitor.stage
    monitor.calls += calls


@contextmanager
def allowing(seconds: float) -> Iterator[None]:
    """Make `is_out_of_time` true once a `with` block has lasted so long."""
    with monitoring() as monitor:
        before = monitor.wanted_seconds
        monitor.wanted_seconds = min(before, monitor.seconds + seconds)
        try:
            yield
        finally:
            monitor.wanted_seconds = before


def use_up_time() -> None:
    """Make `is_out_of_time` true for the rest of the innermost `allowing` block."""
    monitor = CURRENT_MONITOR.get()
    assert monitor
    monitor.wanted_seconds = -math.inf


def is_out_of_time() -> bool:
    """Return whether the time that `allowing` gave is used up."""
    monitor = CURRENT_MONITOR.get()
    return monitor is not None and monitor.seconds > monitor.wanted_seconds


@contextmanager
def listening(listener: Callable[[object], None]) -> Iterator[None]:
    """Pass all that is announced during a `with` block to a function, which ignores what it does not know."""
    with monitoring() as monitor:
        monitor.listeners.append(listener)
        try:
            yield
        finally:
            monitor.listeners.remove(listener)


def announce(news: object) -> None:
    """Pass a result to the listeners. They tell what it is by its type."""
    monitor = CURRENT_MONITOR.get()
    for listener in monitor.listeners if monitor else ():
        listener(news)


@contextmanager
def keeping(finished: Callable[[Any], object]) -> Iterator[None]:
    """If a `with` block is interrupted or runs out of time, give that exception the attribute `partial`.

    Its value is returned by `finished`, which receives the value that an inner block has attached, or None.
    """
    try:
        yield
    except (KeyboardInterrupt, TimeLimitError) as stop:
        vars(stop)["partial"] = finished(getattr(stop, "partial", None))
        raise


def concurrently(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `work` to each item on a thread of its own. If one fails, the others end at their next checkpoint."""
    with monitoring() as monitor:
        executor = ThreadPoolExecutor(len(items), thread_name_prefix="vptori-task")
        try:
            futures = [executor.submit(copy_context().run, work, item) for item in items]
            return [future.result() for future in futures]
        finally:
            monitor.is_cancelled = True
            executor.shutdown()
            monitor.is_cancelled = False
