"""`vptori bracket`: bracket ε_cr for saved runs."""

from __future__ import annotations

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import vptori_cli
from vptori_cli.cli.options import Json, Threads, Width
from vptori_cli.cli.output import print_json, print_table, say
from vptori_cli.cli.progress import Call, run_news
from vptori_cli.core.output import shown

_METHOD_HELP = (
    "The evidence: Greene's residues of periodic orbits, or Birkhoff averages of long orbits. "
    "The default is residues where they apply and decide, and otherwise birkhoff."
)


class Method(StrEnum):
    """The kinds of evidence for a bracket."""

    RESIDUES = "residues"
    BIRKHOFF = "birkhoff"


def bracket(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN", help="One or more run files, each of which ends near breakup.")
    ],
    width: Width = 1e-3,
    method: Annotated[Method | None, typer.Option(help=_METHOD_HELP)] = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Bracket ε_cr, and save the bracket in the run file.

    The torus exists at one end of the bracket, and is destroyed at the other end.

    \b
    Example:
      vptori bracket runs/spiral.h5 --width 1e-3
    """
    call = Call("starting the orbits", threads, lines=False, on_news=run_news)
    # Open every file first, so that a bad file stops the command before anything is written.
    results = [
        call.run(
            partial(vptori_cli.bracket, run, width, method=method.value if method else None, progress=False)
        ).to_dict()
        for run in [vptori_cli.open_run(path) for path in runs]
    ]
    if as_json:
        print_json(results)
    else:
        rows = []
        for result in results:
            ends = shown(result["exists"], ".9g"), shown(result["lost"], ".9g")
            rows.append((result["run"], *ends, result["method"], f"{result['length']:,}", result["reason"] or ""))
        print_table(("run", "exists", "lost", "method", "length", ""), rows)
        for result in results:
            if result["evidence"]:
                say(f"{result['run']}: {result['evidence']}")
    if any(result["exists"] is None for result in results):
        raise typer.Exit(3)
