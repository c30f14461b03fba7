"""What a long call is doing at present, and the time by which it must end.

The Python interface opens an `Activity` for each long call. Numerical code reports to it through the functions below,
which do nothing if no activity is open in the calling thread. The time limit is tested at each call of a user's
function, at each Newton step and before each group of orbits, so one such operation may overrun the limit.
"""

from __future__ import annotations

import math
import time
from contextvars import ContextVar
from dataclasses import dataclass, field


class TimeLimitError(TimeoutError):
    """A call has used the time that its argument `max_seconds` allows.

    Examples
    --------
    >>> from vptori_cli import load_system, torus_through
    >>> try:
    ...     torus_through(load_system("chirikov"), {"x": 0.0, "z": 0.618}, eps=0.1, max_seconds=1e-9)
    ... except TimeLimitError as error:
    ...     print(isinstance(error, TimeoutError))
    True
    """


@dataclass
class Activity:
    """The state of one call of the Python interface.

    Attributes
    ----------
    name
        The name of the function that the user called.
    max_seconds
        The time limit, in seconds of wall-clock time.
    began
        The value of `time.monotonic` at the start.
    stage
        What the call is doing, in words that can follow "while".
    calls
        The number of calls of the user's functions so far.
    """

    name: str
    max_seconds: float = math.inf
    began: float = field(default_factory=time.monotonic)
    stage: str = "measuring the system's scales and checking it"
    calls: int = 0

    @property
    def seconds(self) -> float:
        """The time since the start."""
        return time.monotonic() - self.began


CURRENT_ACTIVITY: ContextVar[Activity | None] = ContextVar("activity", default=None)


def checkpoint(stage: str | None = None, calls: int = 0) -> None:
    """Record progress, and raise a TimeLimitError if the time is used up.

    Parameters
    ----------
    stage
        What is done from now on, if that has changed.
    calls
        The number of calls of a user's function that are about to be made.
    """
    activity = CURRENT_ACTIVITY.get()
    if activity is None:
        return
    if activity.seconds > activity.max_seconds:
        limit = f"{activity.name} reached max_seconds = {activity.max_seconds:g}"
        raise TimeLimitError(f"{limit} while {activity.stage}")
    activity.stage = stage or activity.stage
    activity.calls += calls
