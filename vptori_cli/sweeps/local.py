"""Running a sweep's cases in processes on this machine."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path

from vptori_cli.spec.problem import Problem
from vptori_cli.sweeps.case import Row, failure, run_case

Task = tuple[int, Problem, Path]

# A case whose process dies this many times is itself the likely cause.
_MAX_DEATHS = 3


def run_locally(tasks: Iterable[Task], jobs: int, threads: int) -> Generator[tuple[int, Row]]:
    """Yield each task's index and row as it ends.

    Each process is a pool of its own, because one death breaks a whole pool.
    """
    waiting, again = iter(tasks), deque[tuple[Task, int]]()
    idle: list[ProcessPoolExecutor] = []
    running: dict[Future[Row], tuple[Task, int, ProcessPoolExecutor]] = {}
    try:
        while True:
            while len(running) < jobs:
                task, deaths = again.popleft() if again else (next(waiting, None), 0)
                if task is None:
                    break
                pool = idle.pop() if idle else ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare)
                try:
                    running[pool.submit(_run, *task[1:], threads)] = task, deaths, pool
                except BrokenProcessPool:  # it died while idle
                    again.append((task, deaths))
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task, deaths, pool = running.pop(future)
                if future.exception() is None:
                    idle.append(pool)
                    yield task[0], future.result()
                    continue
                pool.shutdown()
                if deaths + 1 < _MAX_DEATHS:
                    again.append((task, deaths + 1))
                else:
                    yield task[0], failure(f"its process died {_MAX_DEATHS} times; it may have run out of memory")
    finally:
        for child in multiprocessing.active_children() if running else ():
            child.terminate()
        for pool in [*idle, *(pool for *_, pool in running.values())]:
            pool.shutdown(cancel_futures=True)


def _prepare() -> None:
    """Leave Ctrl-C to the parent, which passes it on, and don't outlive the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _run(problem: Problem, path: Path, threads: int) -> Row:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a stopped case leaves one tidy file
    with suppress(KeyboardInterrupt):
        row = run_case(problem, path, threads)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        return row
    os._exit(1)
