"""Running a sweep's cases in processes on this machine."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Generator, Iterable
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from vptori_cli.sweeps.case import Row, Task, failure, run_case

# A case whose process dies this many times is itself the likely cause.
_MAX_DEATHS = 3
# The files that this process holds open for each job.
_FILES_A_JOB = 3
# The files that it may need for anything else.
_SPARE_FILES = 100
# Windows waits on at most 63 handles at once, and Python needs two of them.
_MOST_JOBS_ON_WINDOWS = 61


def run_locally(tasks: Iterable[Task], jobs: int) -> Generator[tuple[int, Row]]:
    """Yield each task's index and row as it ends.

    The standard library's pools don't serve: one death spoils a whole pool, and a pool a job holds too many files.
    """
    jobs = most_jobs(jobs)
    _allow_files(_FILES_A_JOB * jobs + _SPARE_FILES)
    context, waiting, again = multiprocessing.get_context("spawn"), iter(tasks), deque[tuple[Task, int]]()
    processes: dict[Any, Any] = {}  # by the pipe to each
    running: dict[Any, tuple[Task, int]] = {}

    def idle_pipe() -> Any:
        if pipe := next((pipe for pipe in processes if pipe not in running), None):
            return pipe
        pipe, other_end = context.Pipe()
        with other_end:
            (process := context.Process(target=_serve, args=(other_end,))).start()
        processes[pipe] = process
        return pipe

    try:
        while True:
            while len(running) < jobs:
                task, deaths = again.popleft() if again else (next(waiting, None), 0)
                if task is None:
                    break
                running[pipe := idle_pipe()] = task, deaths
                with suppress(OSError):  # it died while idle, which shows below
                    pipe.send(task[1])
            if not running:
                return
            for pipe in list[Any](wait(running)):
                task, deaths = running.pop(pipe)
                try:
                    row = pipe.recv()
                except (EOFError, OSError):
                    pipe.close()
                    processes.pop(pipe).join()
                    if deaths + 1 < _MAX_DEATHS:
                        again.append((task, deaths + 1))
                        continue
                    row = failure(f"its process died {_MAX_DEATHS} times; it may have run out of memory")
                yield task[0], row
    finally:
        for process in processes.values():
            process.terminate()
        for pipe, process in processes.items():
            process.join()
            pipe.close()


def most_jobs(wanted: int) -> int:
    """As many as this platform can wait on."""
    return min(wanted, _MOST_JOBS_ON_WINDOWS) if sys.platform == "win32" else wanted


def _allow_files(count: int) -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(count, hard) if hard >= 0 else count, hard))


def _serve(pipe: Any) -> None:
    """Run the cases that come down the pipe. Ctrl-C is left to the parent, which passes it on."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
    with suppress(KeyboardInterrupt, EOFError, OSError):
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a stopped case leaves one tidy file
        while True:
            pipe.send(run_case(*pipe.recv()))
    os._exit(1)


def _follow_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)
