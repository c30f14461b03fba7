"""How many threads the numerical work may use, and the pool that runs them."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

from vptori_cli.core.limits import available_cores

# Below this many points, waking a thread costs more than its share of the work.
PARALLEL_POINTS = 120_000

_requested: int | None = None


def set_threads(count: int | None) -> None:
    """Use `count` threads from now on. None restores the default."""
    global _requested
    _requested = count


def thread_count() -> int:
    """The number asked for; by default the available cores, at most OMP_NUM_THREADS."""
    if _requested:
        return _requested
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    cores = available_cores()
    return min(cores, int(limit)) if limit.isdecimal() and int(limit) > 0 else cores


def threads_for(points: int) -> int:
    """The threads worth using for one pass over `points` values."""
    return max(1, min(thread_count(), 2 * points // PARALLEL_POINTS))


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="vptori")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def parallel_for(
    task: Callable[[int], object], count: int, threads: int, cancel: Callable[[], None] = lambda: None
) -> None:
    """Call `task` on 0 ... count - 1, in one contiguous portion for each thread. `cancel` asks long tasks to end."""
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
