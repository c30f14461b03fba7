"""A sweep: check every case, run those that are missing, and keep summary.csv current."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from vptori_cli.core.errors import InputError, StorageError
from vptori_cli.core.limits import available_cores, machine_bytes
from vptori_cli.core.status import Status
from vptori_cli.run import resume
from vptori_cli.run.compute import RunResult, existing_run
from vptori_cli.spec.sweep import Sweep, column_of
from vptori_cli.start import memory
from vptori_cli.start.first_torus import solve_first_torus
from vptori_cli.store.tables import SUMMARY, write_table
from vptori_cli.store.writer import writing
from vptori_cli.sweeps import cluster
from vptori_cli.sweeps.case import Row, frequencies, row_of
from vptori_cli.sweeps.local import run_locally

log = logging.getLogger(__name__)

RESULT_COLUMNS = ("run", "status", "last_eps", "eps_cr", "lower", "upper", "beta", "kappa")
# Rewriting the summary may take this share of the time, which matters only for very large sweeps.
_SUMMARY_SHARE = 0.05


@dataclass(frozen=True)
class Inventory:
    """A checked sweep: a row for each case, finished or pending, and the most memory that one needs."""

    sweep: Sweep
    folder: Path
    rows: list[Row]
    peak_bytes: float

    @property
    def pending(self) -> list[int]:
        """The indices of the cases still to run."""
        return [index for index, row in enumerate(self.rows) if row["status"] == Status.PENDING]

    @property
    def columns(self) -> list[str]:
        """The columns of the summary."""
        omega = sorted({key for row in self.rows for key in row if key[:5] == "omega" and key[5:].isdecimal()})
        # A key that was typed in Greek also has a column under that name, which scripts may use.
        names = [*map(column_of, self.sweep.axes), *RESULT_COLUMNS, *omega, "note", "source", *self.sweep.axes]
        return list(dict.fromkeys(names))


def default_folder(sweep: Sweep) -> Path:
    """The spec's `output` less any file name's suffix, or runs/<spec's stem>."""
    output = sweep.base.data.get("output")
    if not isinstance(output, str):
        return Path("runs", sweep.base.path.stem)
    return Path(output).parent if "{farey}" in output else Path(output.removesuffix(".h5"))


def take_inventory(sweep: Sweep, folder: Path, force: bool, local: bool) -> Inventory:
    """Check every case against its spec and against any file it has. Nothing is written."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a sweep needs a folder")
    rows, names, peak = [], set(), 0.0
    for case in sweep:
        if case.name.lower() in names:
            raise InputError(f"two cases would share the file {case.name}; spell their values differently")
        names.add(case.name.lower())
        row: Row = {**case.values, "run": str(folder / case.name), "status": Status.PENDING}
        row |= {column_of(key): value for key, value in case.values.items()} | frequencies(case.problem)
        run = existing_run(case.problem, folder / case.name, force)
        if run and resume.is_settled(run, case.problem):
            row |= row_of(RunResult(run))
        elif local:
            memory.check_fits(case.problem)
            peak = max(peak, memory.needed_bytes(case.problem))
        rows.append(row)
    found = Inventory(sweep, folder, rows, peak)
    if len(found.pending) == len(rows):
        _check_some_start(sweep)
    return found


def local_jobs(found: Inventory, threads: int) -> int:
    """As many processes as the cores and the memory allow."""
    by_memory = int(0.9 * machine_bytes(one_process=False) / max(found.peak_bytes, 1))
    return max(1, min(available_cores() // threads, by_memory))


def run_sweep(
    found: Inventory, jobs: int | None, threads: int, scheduler: str | None, force: bool, ended: Callable[[Row], None]
) -> None:
    """Run the pending cases, and fill in their rows. `ended` is told of each."""
    sweep, folder, columns = found.sweep, Path(os.path.abspath(found.folder)), found.columns
    with ExitStack() as stack:
        client = stack.enter_context(cluster.connect(scheduler)) if scheduler else None
        if client:
            cluster.check_workers(client, folder)
        marker = stack.enter_context(writing(folder / SUMMARY)).lock.marker  # one sweep at a time in a folder
        # Replaced now and not by the workers, so that a killed case resumes instead of starting again.
        for path in (folder / Path(row["run"]).name for row in found.rows if force):
            with writing(path):
                path.unlink(missing_ok=True)
        write_table(folder / SUMMARY, columns, found.rows)
        stack.callback(write_table, folder / SUMMARY, columns, found.rows)

        cases = ((index, sweep.case(index)) for index in found.pending)
        tasks = ((index, (case.problem, folder / case.name, threads, marker)) for index, case in cases)
        results: Iterator[tuple[int, Row]]
        if client:
            results = cluster.run_on_cluster(client, tasks, jobs)
        else:
            results = stack.enter_context(closing(run_locally(tasks, jobs or local_jobs(found, threads))))
        due = 0.0
        try:
            for index, row in results:
                found.rows[index] |= row
                if (began := time.monotonic()) >= due:
                    write_table(folder / SUMMARY, columns, found.rows)
                    due = began + (time.monotonic() - began) / _SUMMARY_SHARE * (len(found.rows) > 1000)
                ended(found.rows[index])
        except ConnectionError as error:
            raise StorageError(str(error)) from None


def _check_some_start(sweep: Sweep) -> None:
    """Refuse a system that fails its numerical checks at both ends of the sweep and in the middle."""
    errors = []
    for index in dict.fromkeys((0, len(sweep) // 2, len(sweep) - 1)):
        try:
            solve_first_torus(sweep.case(index).problem)
        except InputError as error:
            errors.append(error)
        else:
            return
    raise errors[0]
