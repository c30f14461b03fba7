"""One case of a sweep, as a worker runs it, and its row of the summary."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from vptori_cli.core.errors import BusyError, InputError
from vptori_cli.core.status import Status
from vptori_cli.core.threads import set_threads
from vptori_cli.run.compute import RunResult, run_problem
from vptori_cli.run.fit import fit_run
from vptori_cli.run.progress import ProgressObserver
from vptori_cli.spec.problem import Problem
from vptori_cli.store.lock import STALE_SECONDS
from vptori_cli.store.tables import SUMMARY

Row = dict[str, Any]
# A case's index, and the arguments of `run_case`.
Task = tuple[int, tuple[Problem, Path, int, Path]]

# A case waits this many seconds for another writer of its file.
_LONGEST_WAIT = 3600


class _Orphaned(KeyboardInterrupt):
    """The sweep has ended. A run treats that as an interruption, and leaves one tidy file."""


class _Watch(ProgressObserver):
    """Stops a case once its sweep has given up its marker, or has stopped touching it."""

    def __init__(self, marker: Path) -> None:
        self._marker, self._touched, self._since = marker, 0.0, time.monotonic()

    def check(self, *_: object) -> None:
        try:
            touched = self._marker.stat().st_mtime
        except FileNotFoundError:
            raise _Orphaned from None
        if touched != self._touched:
            self._touched, self._since = touched, time.monotonic()
        if time.monotonic() - self._since > STALE_SECONDS:
            raise _Orphaned

    attempting = tried = check  # type: ignore[assignment]


def run_case(problem: Problem, path: Path, threads: int, marker: Path) -> Row:
    """Compute or resume a case of the sweep that holds `marker`. Whatever goes wrong becomes its row."""
    set_threads(threads)
    watch, deadline = _Watch(marker), time.monotonic() + _LONGEST_WAIT
    try:
        if not (path.parent / SUMMARY).exists():  # a worker that joined after the sweep's own check
            raise InputError(f"this worker can't see the sweep's folder {path.parent}")
        while True:
            watch.check()
            try:
                return row_of(run_problem(problem, path, observer=watch))
            except BusyError:  # by a retired worker, or by an earlier sweep's case that is still ending
                if time.monotonic() > deadline:
                    raise
                time.sleep(1)
    except _Orphaned:
        return {"status": Status.PENDING, "note": "the case lost sight of its sweep", "ok": False}
    except (InputError, OSError) as error:
        return failure(str(error))
    except Exception as error:
        return failure(f"{type(error).__name__}: {error}")


def row_of(result: RunResult) -> Row:
    """The results of an ended run."""
    run, fit = result.run, fit_run(result.run)
    numbers = {key: fit[key] for key in ("last_eps", "eps_cr", "lower", "upper", "beta", "kappa", "source")}
    note = (
        run.header.termination.reason
        if result.is_short and run.header.termination
        else fit["reason"] or fit.get("warning")
    )
    return {"status": run.status, **numbers, **frequencies(run.problem), "note": note, "ok": not result.is_short}


def frequencies(problem: Problem) -> Row:
    """The columns of ω, which are empty until the torus through a point is found."""
    count = problem.definition.stated_dimension
    return {f"omega{i + 1}": problem.omega[i] if problem.omega else None for i in range(count)}


def failure(cause: str) -> Row:
    """The row of a case that gave no run."""
    return {"status": Status.FAILED, "note": cause, "ok": False}
