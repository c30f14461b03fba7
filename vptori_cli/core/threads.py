"""How many threads the numerical work may use, and the pool that runs them."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache

from vptori_cli.core.limits import available_cores

# Below this many points, waking a thread costs more than its share of the work.
PARALLEL_POINTS = 120_000

_requested: int | None = None
# Its attribute `is_confined` is true on a thread while that runs a task of `start_on_one_thread`.
_this_thread = threading.local()


def set_threads(count: int | None) -> None:
    """Set the number of threads that the numerical work may use. The results do not depend on this number.

    Parameters
    ----------
    count
        The number of threads. None restores the default, which is the number of available cores, but at most
        OMP_NUM_THREADS.

    Examples
    --------
    >>> set_threads(1)
    >>> set_threads(None)
    """
    global _requested
    _requested = count


def thread_count() -> int:
    """Return the number of threads that was set, or else the available cores, but at most OMP_NUM_THREADS."""
    if _requested:
        return _requested
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    cores = available_cores()
    return min(cores, int(limit)) if limit.isdecimal() and int(limit) > 0 else cores


def threads_for_this_task() -> int:
    """Return `thread_count()`, or 1 within a task of `start_on_one_thread`."""
    return 1 if getattr(_this_thread, "is_confined", False) else thread_count()


def threads_for(points: int) -> int:
    """Return the number of threads that is worth using for one pass over `points` values."""
    return max(1, min(thread_count(), 2 * points // PARALLEL_POINTS))


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="vptori")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def start_on_one_thread(task: Callable[[], None]) -> None:
    """Queue a task for the next free thread of the pool. The task's own loops use no further threads."""

    def confined() -> None:
        _this_thread.is_confined = True
        try:
            task()
        finally:
            _this_thread.is_confined = False

    _pool(thread_count()).submit(copy_context().run, confined)


def parallel_for(
    task: Callable[[int], object], count: int, threads: int, cancel: Callable[[], None] = lambda: None
) -> None:
    """Call a task for each index, with one contiguous range of indices for each thread.

    Parameters
    ----------
    task
        A function of the index.
    count
        The number of indices, which start at 0.
    threads
        The greatest number of threads, including the calling thread.
    cancel
        A function that asks long tasks to end. It is called after an exception or an interrupt.
    """
    threads = max(1, min(threads, count))

    def portion(part: int) -> None:
        for index in range(part * count // threads, (part + 1) * count // threads):
            task(index)

    others = [_pool(thread_count()).submit(portion, part) for part in range(1, threads)]
    try:
        portion(0)
        for future in others:
            future.result()
    except BaseException:
        cancel()
        wait(others)  # they still write to the caller's arrays
        raise
