"""`vptori bracket`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vptori_cli.cli.options import Json, Threads, Width
from vptori_cli.cli.output import print_json, print_table, say, shown

_FIELDS = ("exists", "lost", "length", "width", "reason", "evidence", "confirmed")


def bracket(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Run files that end near breakup.")],
    width: Width = 1e-3,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Bracket ε_cr with long orbits, and save the bracket in the run.

    \b
    Example:
      vptori bracket runs/spiral.h5 --width 1e-3
    """
    from vptori_cli.cli.progress import run_progress
    from vptori_cli.core.threads import set_threads
    from vptori_cli.run.bracketing import bracket_run
    from vptori_cli.store.run import open_run

    set_threads(threads)
    results = []
    for run in [open_run(path) for path in runs]:  # all of them first: bad input changes nothing
        with run_progress(run.problem, "starting the orbits") as observer:
            found = bracket_run(run, width, observer)
        results.append({"run": str(run.path), **{key: getattr(found, key) for key in _FIELDS}})
    if as_json:
        print_json(results)
    else:
        rows = (
            (r["run"], shown(r["exists"], ".9g"), shown(r["lost"], ".9g"), f"{r['length']:,}", r["reason"] or "")
            for r in results
        )
        print_table(("run", "exists", "lost", "length", ""), rows)
        for result in results:
            if result["evidence"]:
                say(f"{result['run']}: {result['evidence']}")
    if any(result["exists"] is None for result in results):
        raise typer.Exit(3)
