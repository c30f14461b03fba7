"""`vptori edge`: the last invariant torus that separates the ends of a segment."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import vptori_cli
from vptori_cli.cli.options import Json, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, of_chain, print_fields, print_json, say, say_parameters, say_reason
from vptori_cli.cli.progress import Call
from vptori_cli.core.errors import InputError
from vptori_cli.core.output import output_file, shown

_LINE_HELP = "Start and end value of one variable. Repeat the option to vary several variables together."


def edge(
    spec: Spec,
    lines: Annotated[list[str], typer.Option("--line", metavar="NAME=FROM:TO", help=_LINE_HELP)],
    eps: StartEps = None,
    output: Annotated[Path | None, output_option("Save the torus as a run in this .h5 file.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the output file if it exists.")] = False,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Find the last barrier along a segment, and the volume inside it.

    Given a segment from A to B, this finds the invariant torus nearest to B that separates A from B.

    \b
    Example:
      vptori edge chirikov.yaml --line z=0.3:0.5 --eps 0.9 -o edge.h5
    """
    from vptori_cli.runs.spec.problem import read_spec

    output = output and output_file(output, (".h5", ".hdf5"))
    document = read_spec(spec, settings or ())
    if output and output.exists() and not force and not _holds_an_edge(output):
        raise InputError(f"{output} exists already; choose another file, or replace it with --force")
    call = Call("preparing the orbits", threads)
    with call.result(lambda: vptori_cli.edge(document, lines, eps=eps, progress=False)) as barrier:
        say_parameters(call.problem.definition, barrier.parameters)
        if as_json:
            print_json(barrier.to_dict())
        elif barrier.period:
            _print_result(barrier, barrier.period, "time" if call.problem.definition.kind == "flow" else "iterate")
        say_reason(barrier.reason)
        if not barrier.problem:
            raise typer.Exit(3)
        if output:
            barrier.save(output, force)
            say(f"Wrote {output}.")


def _print_result(barrier: vptori_cli.Edge, period: int, when: str) -> None:
    leaving = f", which left at {when} {barrier.beyond_time:.7g}" if barrier.beyond else ""
    print_fields(
        {
            "point": braced(barrier.point),
            "ω": shown(barrier.omega, ".15g") + of_chain(period),
            **({"ι": shown(barrier.to_dict()["iota"], ".12g")} if "iota" in barrier.to_dict() else {}),
            "volume": shown(barrier.volume, ".9g"),
            "beyond": braced(barrier.beyond) + leaving,
            "gap": shown(barrier.gap, ".2%"),
            "residual": shown(barrier.residual, ".1e"),
        }
    )


def _holds_an_edge(path: Path) -> bool:
    """Return whether a file is a run of one torus. The same command completes such a run, and another is refused."""
    try:
        run = vptori_cli.open_run(path)
    except InputError:
        return False
    return run.problem.schedule.stop == run.problem.schedule.start
