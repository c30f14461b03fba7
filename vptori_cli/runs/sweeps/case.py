"""Running one case of a sweep in a worker, and building its row of the summary.

The process that coordinates a sweep holds the writer's lock on summary.csv (see `runs.store.lock`). Each worker watches
the marker file of that lock, and stops its case if the sweep has ended or died.
"""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from vptori_cli.core.errors import BusyError, InputError
from vptori_cli.core.monitor import listening
from vptori_cli.core.status import Status
from vptori_cli.core.threads import set_threads
from vptori_cli.runs.lifecycle.compute import RunResult, run_problem
from vptori_cli.runs.lifecycle.fit import fit_run
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.store.lock import STALE_SECONDS
from vptori_cli.runs.store.tables import SUMMARY

Row = dict[str, Any]
# A case's index, and the arguments of `run_case`.
Task = tuple[int, tuple[Problem, Path, int, Path]]

# A case waits this many seconds for another writer of its file.
_MAX_WAIT_SECONDS = 3600


class _SweepEnded(KeyboardInterrupt):
    """The sweep has ended. A run handles this like Ctrl-C, and so merges its journal into the run file."""


class _SweepWatcher:
    """Stops a case when the marker of its sweep has been removed, or has not been updated for 120 s."""

    def __init__(self, marker: Path) -> None:
        self._marker = marker
        self._touched = 0.0
        self._since = time.monotonic()

    def check(self) -> None:
        try:
            touched = self._marker.stat().st_mtime
        except FileNotFoundError:
            raise _SweepEnded from None
        if touched != self._touched:
            self._touched = touched
            self._since = time.monotonic()
        if time.monotonic() - self._since > STALE_SECONDS:
            raise _SweepEnded

    def __call__(self, news: object) -> None:
        self.check()


def run_case(problem: Problem, path: Path, threads: int, marker: Path) -> Row:
    """Compute or resume one case. An error is returned in the row instead of being raised.

    Parameters
    ----------
    problem : Problem
        The resolved spec of the case.
    path : Path
        Its run file.
    threads : int
        The number of threads to use.
    marker : Path
        The marker file of the sweep's lock.

    Returns
    -------
    dict
        The results, by the columns of the summary. The item "ok" says whether the case succeeded.
    """
    set_threads(threads)
    watcher = _SweepWatcher(marker)
    deadline = time.monotonic() + _MAX_WAIT_SECONDS
    try:
        if not (path.parent / SUMMARY).exists():  # This worker may have joined after the sweep checked its workers.
            raise InputError(f"this worker can't see the sweep's folder {path.parent}")
        while True:
            watcher.check()
            try:
                with listening(watcher):
                    return row_of(run_problem(problem, path))
            except BusyError:  # A retired worker, or a case of an earlier sweep, may still hold the file.
                if time.monotonic() > deadline:
                    raise
                time.sleep(1)
    except _SweepEnded:
        return {"status": Status.PENDING, "note": "the case stopped because its sweep had ended", "ok": False}
    except (InputError, OSError) as error:
        return failure(str(error))
    except Exception as error:
        return failure(f"{type(error).__name__}: {error}")


def row_of(result: RunResult) -> Row:
    """Return the row of the summary for a run that has ended."""
    run = result.run
    fit = fit_run(result.run)
    numbers = {key: fit[key] for key in ("last_eps", "eps_cr", "lower", "upper", "beta", "kappa", "source")}
    bracket = run.header.bracket
    note: str | None
    if run.is_short and run.header.termination:
        note = run.header.termination.reason
    elif bracket and bracket.finished and bracket.exists is None:
        note = bracket.reason
    else:
        note = fit["reason"] or fit.get("warning")
    return {"status": run.status, **numbers, **frequencies(run.problem), "note": note, "ok": not run.is_short}


def frequencies(problem: Problem) -> Row:
    """Return the columns of ω. For a case with `through`, they are None until its first torus is found."""
    count = problem.definition.stated_dimension
    return {f"omega{i + 1}": problem.omega[i] if problem.omega else None for i in range(count)}


def failure(cause: str) -> Row:
    """Return the row of the summary for a case that failed with this message."""
    return {"status": Status.FAILED, "note": cause, "ok": False}
