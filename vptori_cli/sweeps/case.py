"""One case of a sweep, as a worker runs it, and its row of the summary."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from vptori_cli.errors import InputError
from vptori_cli.native.threads import set_threads
from vptori_cli.run.compute import Result, run_problem
from vptori_cli.run.fit import fit_run
from vptori_cli.spec.problem import Problem
from vptori_cli.store.tables import SUMMARY

Row = dict[str, Any]

FAILED = "failed"


def run_case(problem: Problem, path: Path, threads: int = 1) -> Row:
    """Compute or resume a case. Whatever goes wrong becomes its row, so that it costs no other case."""
    set_threads(threads)
    try:
        if not (path.parent / SUMMARY).exists():  # a worker that joined after the sweep's own check
            raise InputError(f"this worker can't see the sweep's folder {path.parent}")
        return row_of(run_problem(problem, path))
    except (InputError, OSError) as error:
        return failure(str(error))
    except Exception as error:
        return failure(f"{type(error).__name__}: {error}")


def row_of(result: Result) -> Row:
    """The results of an ended run."""
    run, fit = result.run, fit_run(result.run)
    numbers = {key: fit[key] for key in ("last_eps", "eps_cr", "lower", "upper", "beta", "kappa", "source")}
    note = run.header.ending.reason if result.is_short and run.header.ending else fit["reason"] or fit.get("warning")
    return {"status": run.status, **numbers, **frequencies(run.problem), "note": note, "ok": not result.is_short}


def frequencies(problem: Problem) -> Row:
    """The columns of ω, which are empty until the torus through a point is found."""
    count = problem.definition.dimension - bool(problem.definition.forcing)
    return {f"omega{i + 1}": problem.omega[i] if problem.omega else None for i in range(count)}


def failure(cause: str) -> Row:
    """The row of a case that gave no run."""
    return {"status": FAILED, "note": cause, "ok": False}
