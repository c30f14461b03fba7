"""`vptori edge`: the last invariant torus that separates the ends of a segment."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vptori_cli.cli.options import Json, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, of_chain, output_file, print_fields, print_json, say, say_parameters, shown
from vptori_cli.core.errors import InputError
from vptori_cli.spec.ranges import check_eps, read_ends

if TYPE_CHECKING:
    from vptori_cli.explore.last_barrier import Edge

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
    from vptori_cli.spec.problem import read_spec, resolve

    output = output and output_file(output, (".h5", ".hdf5"))
    problem = resolve(read_spec(spec, settings or ()), survey=True, eps=eps)
    ends = read_ends(lines, problem.definition)
    check_eps(eps, (), problem.definition)

    if output and output.exists() and not force and not _holds_an_edge(output):
        raise InputError(f"{output} exists already; choose another file, or replace it with --force")

    from vptori_cli.cli.progress import result_of
    from vptori_cli.core.threads import set_threads
    from vptori_cli.explore.last_barrier import find_edge
    from vptori_cli.run.compute import run_problem

    set_threads(threads)
    with result_of("preparing the orbits", lambda: find_edge(problem, ends, eps)) as barrier:
        say_parameters(problem.definition, barrier.parameters)
        _report(barrier, problem.definition.kind, as_json)
        if not barrier.problem:
            raise typer.Exit(3)
        if output:
            run_problem(barrier.problem, output, force)
            say(f"Wrote {output}.")


def _report(barrier: Edge, kind: str, as_json: bool) -> None:
    period = barrier.torus.chain.period if barrier.torus else None
    if as_json:
        names = ("point", "omega", "volume", "beyond", "beyond_time", "gap", "residual", "parameters", "reason")
        print_json({name: getattr(barrier, name) for name in names} | {"period": period})
    elif period:
        when = "time" if kind == "flow" else "iterate"
        print_fields(
            {
                "point": braced(barrier.point),
                "ω": shown(barrier.omega, ".15g") + of_chain(period),
                "volume": shown(barrier.volume, ".9g"),
                "beyond": braced(barrier.beyond)
                + (f", which left at {when} {barrier.beyond_time:.7g}" if barrier.beyond else ""),
                "gap": shown(barrier.gap, ".2%"),
                "residual": shown(barrier.residual, ".1e"),
            }
        )
    if barrier.reason:
        say(f"{barrier.reason[0].upper()}{barrier.reason[1:]}.")


def _holds_an_edge(path: Path) -> bool:
    """Return whether a file is a run of one torus. The same command completes such a run, and another is refused."""
    from vptori_cli.store.run import open_run

    try:
        run = open_run(path)
    except InputError:
        return False
    return run.problem.schedule.stop == run.problem.schedule.start
