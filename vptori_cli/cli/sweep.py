"""`vptori sweep`: compute a run for each case of a spec's `sweep` block."""

from __future__ import annotations

import time
from collections import Counter
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import typer

import vptori_cli
from vptori_cli.cli.options import Json, Settings, Spec, output_option
from vptori_cli.cli.output import print_json, print_table, say
from vptori_cli.cli.progress import working_on
from vptori_cli.core.monitor import listening
from vptori_cli.core.output import shown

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
    with working_on("checking the cases", lines=False), listening(_Progress().hear):
        options: dict[str, Any] = {"jobs": jobs, "threads": threads, "scheduler": scheduler, "force": force}
        result = vptori_cli.sweep(spec, output, settings=settings or (), dry_run=dry_run, progress=False, **options)
    if as_json:
        print_json(result.to_dict())
    elif dry_run or len(result.cases) <= _MAX_PRINTED:
        last = ("run", "status") if dry_run else ("status", "last_eps", "eps_cr", "lower", "upper")
        columns = [*result.swept, *last]
        print_table(columns, ([row[key] for key in columns] for row in result.cases))
    if not dry_run:
        counts = Counter(row["status"] for row in result.cases)
        say(f"Wrote {result.summary}: {', '.join(f'{count} {status}' for status, count in counts.items())}.")
        if result.failed:
            say("Some cases failed or ended short of epsilon.stop; the `note` column of the summary says why.")
            raise typer.Exit(3)


class _Progress:
    """Prints the number of cases, and a line for each case that ends, with an estimate of the remaining time."""

    total = done = 0
    start_time = 0.0

    def hear(self, news: object) -> None:
        from vptori_cli.runs.sweeps.sweep import Inventory

        if isinstance(news, Inventory):
            self.total = len(news.pending)
            self.start_time = time.monotonic()
            say(f"{len(news.rows):,} cases, {self.total:,} to run.")
        elif isinstance(news, dict):
            self.done += 1
            left = timedelta(seconds=round((time.monotonic() - self.start_time) * (self.total / self.done - 1)))
            result = f"ε_cr {shown(news['eps_cr'])}" if news["ok"] else news["note"]
            say(f"[{self.done}/{self.total}, {left} left] {Path(news['run']).name}: {news['status']}, {result}")
