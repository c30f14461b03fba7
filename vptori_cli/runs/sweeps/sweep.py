"""Coordinating a sweep: check every case, run the unfinished cases, and keep summary.csv up to date."""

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
from vptori_cli.runs.lifecycle import resume
from vptori_cli.runs.lifecycle.compute import RunResult, existing_run
from vptori_cli.runs.spec.sweep import Sweep, column_of
from vptori_cli.runs.store.tables import SUMMARY, write_table
from vptori_cli.runs.store.writer import writing
from vptori_cli.runs.sweeps import cluster
from vptori_cli.runs.sweeps.case import Row, frequencies, row_of
from vptori_cli.runs.sweeps.local import run_locally
from vptori_cli.tori.start.first_torus import start_continuation
from vptori_cli.tori.start.solver import check_fits, needed_bytes

log = logging.getLogger(__name__)

RESULT_COLUMNS = ("run", "status", "last_eps", "eps_cr", "lower", "upper", "beta", "kappa")
# The summary is rewritten after every case, unless the sweep has more than `_LARGE_SWEEP` cases. Rewriting is then
# limited to the fraction `_SUMMARY_SHARE` of the time.
_LARGE_SWEEP = 1000
_SUMMARY_SHARE = 0.05
# The fraction of the machine's memory that the local workers may use together.
_MEMORY_SHARE = 0.9


@dataclass(frozen=True)
class Inventory:
    """The state of a sweep whose cases have been checked.

    Attributes
    ----------
    sweep : Sweep
        The cases.
    folder : Path
        The folder of the run files and the summary.
    rows : list of dict
        The row of the summary for each case, finished or pending.
    peak_bytes : float
        The largest amount of memory that any pending case needs.
    """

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
    """Return the folder of a sweep: the spec's `output` without its suffix, or else runs/<name of the spec>."""
    output = sweep.base.data.get("output")
    if not isinstance(output, str):
        return Path("runs", sweep.base.path.stem)
    return Path(output).parent if "{farey}" in output else Path(output.removesuffix(".h5"))


def take_inventory(sweep: Sweep, folder: Path, force: bool, local: bool) -> Inventory:
    """Check every case, and compare it with its run file if that file exists. Nothing is written.

    Parameters
    ----------
    sweep : Sweep
        The cases.
    folder : Path
        The folder of the run files.
    force : bool
        Whether to treat every case as pending.
    local : bool
        Whether the cases will run on this machine. If so, each case must fit in its memory.

    Returns
    -------
    Inventory
        The state of the sweep.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a sweep needs a folder")
    rows = []
    names = set()
    peak = 0.0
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
            check_fits(case.problem)
            peak = max(peak, needed_bytes(case.problem))
        rows.append(row)
    inventory = Inventory(sweep, folder, rows, peak)
    if len(inventory.pending) == len(rows):
        _check_some_start(sweep)
    return inventory


def local_jobs(inventory: Inventory, threads: int) -> int:
    """Return the number of processes, each with this many threads, that the cores and the memory allow."""
    by_memory = int(_MEMORY_SHARE * machine_bytes(one_process=False) / max(inventory.peak_bytes, 1))
    return max(1, min(available_cores() // threads, by_memory))


def run_sweep(
    inventory: Inventory,
    jobs: int | None,
    threads: int,
    scheduler: str | None,
    force: bool,
    on_case_ended: Callable[[Row], None],
) -> None:
    """Run the pending cases, and write their results into the inventory's rows and into summary.csv.

    Parameters
    ----------
    inventory : Inventory
        The result of `take_inventory`.
    jobs : int or None
        The number of cases to run at once, or None to choose that number automatically.
    threads : int
        The number of threads for each case.
    scheduler : str or None
        The address of a Dask scheduler, or None to run on this machine.
    force : bool
        Whether to delete the existing run files first.
    on_case_ended : callable
        Called with the row of each case when the case ends.
    """
    sweep = inventory.sweep
    folder = Path(os.path.abspath(inventory.folder))
    columns = inventory.columns
    with ExitStack() as stack:
        client = stack.enter_context(cluster.connect(scheduler)) if scheduler else None
        if client:
            cluster.check_workers(client, folder)
        # The lock on the summary allows only one sweep at a time in a folder.
        marker = stack.enter_context(writing(folder / SUMMARY)).lock.marker
        # With `force`, old runs are deleted here and not by the workers, so that a killed case resumes on its retry.
        for path in (folder / Path(row["run"]).name for row in inventory.rows if force):
            with writing(path):
                path.unlink(missing_ok=True)
        write_table(folder / SUMMARY, columns, inventory.rows)
        stack.callback(write_table, folder / SUMMARY, columns, inventory.rows)

        cases = ((index, sweep.case(index)) for index in inventory.pending)
        tasks = ((index, (case.problem, folder / case.name, threads, marker)) for index, case in cases)
        results: Iterator[tuple[int, Row]]
        if client:
            results = cluster.run_on_cluster(client, tasks, jobs)
        else:
            results = stack.enter_context(closing(run_locally(tasks, jobs or local_jobs(inventory, threads))))
        next_write = 0.0
        try:
            for index, row in results:
                inventory.rows[index] |= row
                write_start = time.monotonic()
                if write_start >= next_write:
                    write_table(folder / SUMMARY, columns, inventory.rows)
                    next_write = write_start + (time.monotonic() - write_start) / _SUMMARY_SHARE * (
                        len(inventory.rows) > _LARGE_SWEEP
                    )
                on_case_ended(inventory.rows[index])
        except ConnectionError as error:
            raise StorageError(str(error)) from None


def _check_some_start(sweep: Sweep) -> None:
    """Raise InputError if the first, the middle and the last case all fail to give a first torus."""
    errors = []
    for index in dict.fromkeys((0, len(sweep) // 2, len(sweep) - 1)):
        try:
            start_continuation(sweep.case(index).problem)
        except InputError as error:
            errors.append(error)
        else:
            return
    raise errors[0]
