"""`vptori edge`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vptori_cli.cli.options import Json, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, of_chain, output_file, print_fields, print_json, say, shown
from vptori_cli.core.errors import InputError
from vptori_cli.spec.ranges import check_eps, read_ends

_LINE = "A variable's values at the two ends; again for each other that changes along the line."


def edge(
    spec: Spec,
    lines: Annotated[list[str], typer.Option("--line", metavar="NAME=FROM:TO", help=_LINE)],
    eps: StartEps = None,
    output: Annotated[Path | None, output_option("Save the torus as a run, in an .h5 file.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace that file.")] = False,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Find the last torus on the way along a line, and the volume inside it.

    \b
    Example:
      vptori edge chirikov.yaml --line z=0.3:0.5 --eps 0.9 -o edge.h5
    """
    from vptori_cli.spec.problem import read_spec, resolve

    output = output and output_file(output, (".h5", ".hdf5"))
    if output and output.exists() and not force:
        raise InputError(f"{output} exists already; choose another file, or replace it with --force")
    problem = resolve(read_spec(spec, settings or ()), survey=True, eps=eps)
    ends = read_ends(lines, problem.definition)
    check_eps(eps, (), problem.definition)

    from vptori_cli.core.threads import set_threads
    from vptori_cli.explore.last_barrier import edge_problem, find_edge
    from vptori_cli.run.compute import run_problem

    set_threads(threads)
    found = find_edge(problem, ends, eps)
    period = found.torus.chain.period if found.torus else None
    if as_json:
        facts = ("point", "omega", "volume", "beyond", "residual", "reason")
        print_json({name: getattr(found, name) for name in facts} | {"period": period})
    elif period:
        print_fields({
            "point": braced(found.point),
            "ω": shown(found.omega, ".15g") + of_chain(period),
            "volume": shown(found.volume, ".9g"),
            "beyond": braced(found.beyond),
            "residual": shown(found.residual, ".1e"),
        })  # fmt: skip
    if found.reason:
        say(f"{found.reason[0].upper()}{found.reason[1:]}.")
    if not found.torus:
        raise typer.Exit(3)
    if output:
        run_problem(edge_problem(problem, found), output, force)
        say(f"Wrote {output}.")
