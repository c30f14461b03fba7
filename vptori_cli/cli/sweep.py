"""`vptori sweep`: compute a run for each case of a spec's `sweep` block."""

from __future__ import annotations

import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import typer

from vptori_cli.cli.options import Json, Settings, Spec, output_option
from vptori_cli.cli.output import print_json, print_table, say, shown

# A table with more rows than this is not printed. It is still written to summary.csv.
_MAX_PRINTED = 64


def sweep(
    spec: Spec,
    output: Annotated[
        Path | None, output_option("The folder for the results. The default is runs/<name of the spec>.", "DIR")
    ] = None,
    settings: Settings = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            "--jobs",
            "-j",
            metavar="N",
            min=1,
            help="The number of cases to run at once. By default, as many as cores and memory allow.",
        ),
    ] = None,
    threads: Annotated[
        int, typer.Option(metavar="N", min=1, max=1024, help="The number of threads for each case.")
    ] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the cases on the Dask cluster with this scheduler.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check and list the cases without running them.")] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Discard the existing runs and compute every case again.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Run the cases of a spec's `sweep:` block.

    Finished cases are skipped, and interrupted cases are resumed. The results are collected in DIR/summary.csv.

    \b
    Example:
      vptori init sweep && vptori sweep sweep.yaml --jobs 2
    """
    from vptori_cli.spec.problem import read_spec
    from vptori_cli.spec.sweep import Sweep

    cases = Sweep.of(read_spec(spec, settings or ()))

    from vptori_cli.store.tables import SUMMARY
    from vptori_cli.sweeps.sweep import default_folder, run_sweep, take_inventory

    folder = Path(os.path.expanduser(output or default_folder(cases)))
    inventory = take_inventory(cases, folder, force, local=not scheduler)
    say(f"{len(cases):,} cases, {len(inventory.pending):,} to run.")
    if not dry_run:
        with _progress(len(inventory.pending)) as on_case_ended:
            run_sweep(inventory, jobs, threads, scheduler, force, on_case_ended)
    if as_json:
        columns = inventory.columns
        rows = [{key: row.get(key) for key in columns} for row in inventory.rows]
        print_json({"summary": folder / SUMMARY, "cases": rows})
    elif dry_run or len(cases) <= _MAX_PRINTED:
        columns = [*cases.axes, *(("run", "status") if dry_run else ("status", "last_eps", "eps_cr", "lower", "upper"))]
        print_table(columns, ([row.get(key) for key in columns] for row in inventory.rows))
    if not dry_run:
        counts = Counter(row["status"] for row in inventory.rows)
        say(f"Wrote {folder / SUMMARY}: {', '.join(f'{count} {status}' for status, count in counts.items())}.")
        if not all(row["ok"] for row in inventory.rows):
            say("Some cases failed or ended short of epsilon.stop; the `note` column of the summary says why.")
            raise typer.Exit(3)


@contextmanager
def _progress(total: int) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Yield a callback that prints a line for each finished case, with an estimate of the remaining time."""
    from vptori_cli.cli.progress import working_on
    from vptori_cli.core.monitor import checkpoint

    start_time = time.monotonic()
    done = 0
    with working_on(f"0 of {total:,} cases", lines=False):

        def on_case_ended(row: dict[str, Any]) -> None:
            nonlocal done
            done += 1
            left = timedelta(seconds=round((time.monotonic() - start_time) * (total - done) / done))
            result = f"ε_cr {shown(row['eps_cr'])}" if row["ok"] else row["note"]
            say(f"[{done}/{total}, {left} left] {Path(row['run']).name}: {row['status']}, {result}")
            checkpoint(f"{done:,} of {total:,} cases")

        yield on_case_ended
