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
from types import ModuleType
from typing import Any

from vptori_cli.runs.sweeps.case import Row, Task, failure, run_case

# A case fails after its process has died this many times, because the case itself is then the likely cause.
_MAX_DEATHS = 3
# The number of file descriptors that this process holds for each job.
_FILES_PER_JOB = 3
# The number of file descriptors that are reserved for other purposes.
_SPARE_FILES = 100
# Windows waits on at most 63 handles at once, and Python needs two of them.
_MOST_JOBS_ON_WINDOWS = 61


def run_locally(tasks: Iterable[Task], jobs: int) -> Generator[tuple[int, Row]]:
    """Run cases in worker processes. If a process dies, a new process resumes its case.

    The pools of the standard library are unsuitable: the death of one process breaks a whole pool, and a separate pool
    for each job would hold too many open files.

    Parameters
    ----------
    tasks : iterable of Task
        The index of each case, with the arguments of `run_case`.
    jobs : int
        The number of processes.

    Returns
    -------
    generator of (int, dict)
        The index and the row of each case, in the order in which the cases end. Closing it stops the processes.
    """
    jobs = most_jobs(jobs)
    _allow_files(_FILES_PER_JOB * jobs + _SPARE_FILES)
    context = multiprocessing.get_context("spawn")
    waiting = iter(tasks)
    # A task is paired with the number of times that its process has died. A process is identified by its pipe.
    retries = deque[tuple[Task, int]]()
    processes: dict[Any, Any] = {}
    running: dict[Any, tuple[Task, int]] = {}

    def idle_pipe() -> Any:
        pipe = next((pipe for pipe in processes if pipe not in running), None)
        if pipe:
            return pipe
        pipe, other_end = context.Pipe()
        # A new process would first run the user's script again, and so the sweep too. It needs nothing from there.
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            process = context.Process(target=_serve, args=(other_end,))
            process.start()
        finally:
            sys.modules["__main__"] = script
            other_end.close()
        processes[pipe] = process
        return pipe

    try:
        while True:
            while len(running) < jobs:
                task, deaths = retries.popleft() if retries else (next(waiting, None), 0)
                if task is None:
                    break
                pipe = idle_pipe()
                running[pipe] = task, deaths
                with suppress(OSError):  # If the process died while idle, `recv` below detects that.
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
                        retries.append((task, deaths + 1))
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
    """Limit a number of jobs to the number of processes that this platform can wait for."""
    return min(wanted, _MOST_JOBS_ON_WINDOWS) if sys.platform == "win32" else wanted


def _allow_files(count: int) -> None:
    """Raise the limit on open files to `count`, as far as the hard limit allows."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(count, hard) if hard >= 0 else count, hard))


def _serve(pipe: Any) -> None:
    """Run the cases that arrive through the pipe. Ctrl-C is handled by the parent, which then sends SIGTERM."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(KeyboardInterrupt, EOFError, OSError):
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # A stopped case then merges its journal.
        while True:
            pipe.send(run_case(*pipe.recv()))
    os._exit(1)


def _exit_with_parent() -> None:
    """End this process as soon as its parent has ended."""
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)
