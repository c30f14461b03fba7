"""`vptori circle`: the invariant circles of a resonance in three dimensions, or the core of a tube."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import vptori_cli
from vptori_cli.cli.options import Json, Resonance, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, print_json, print_table, say_parameters, say_reason
from vptori_cli.cli.pictures import Output, View, XLim, YLim
from vptori_cli.cli.progress import Call

_NEAR_HELP = 'A point in the tube. With --resonance it chooses among several circles, as in "{z: 0.38}".'
_OUTPUT_HELP = "Write the points (.csv) or a figure (.png, .pdf, .svg or .html)."
_COLUMNS = {
    "stability": "",
    "period": "",
    "rotation": ".12g",
    "normal_rotation": ".10g",
    "lyapunov": ".10g",
    "residual": ".1g",
}


def circle(
    spec: Spec,
    resonance: Resonance = None,
    near: Annotated[str | None, typer.Option(metavar="POINT", help=_NEAR_HELP)] = None,
    eps: StartEps = None,
    output: Annotated[Path | None, output_option(_OUTPUT_HELP)] = None,
    xlim: XLim = None,
    ylim: YLim = None,
    view: View = None,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Find invariant circles in three dimensions.

    With --resonance, the command finds the core of the resonance's tube and its hyperbolic circle, with no guess. With
    --near alone, it finds the core of the tube or vortex ring that holds the point. The system is a map or a forced
    flow of three variables.

    \b
    Example:
      vptori circle resonance.yaml --resonance 1,0,1 -o circles.html
    """
    from vptori_cli.runs.spec.problem import read_spec

    file = Output.read(output, xlim=xlim, ylim=ylim, view=view)
    document = read_spec(spec, settings or ())
    call = Call("finding the circles", threads)
    with call.result(lambda: vptori_cli.invariant_circles(document, resonance, near, eps, progress=False)) as circles:
        say_parameters(call.problem.definition, circles.parameters)
        rows = circles.to_dict()
        if as_json:
            print_json(rows)
        elif rows:
            cells = [
                [
                    row["resonance"],
                    *(row[name] and format(row[name], form) for name, form in _COLUMNS.items()),
                    braced(row["points"][0]),
                ]
                for row in rows
            ]
            print_table(["resonance", *_COLUMNS, "through"], cells)
        say_reason(str(call.missing or ""))
        if rows:
            file.write(circles)
