"""`vptori plot`: draw a figure from saved runs."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import vptori_cli
from vptori_cli.cli.fit import Method
from vptori_cli.cli.options import Eps, Json, output_option
from vptori_cli.cli.output import print_json
from vptori_cli.cli.pictures import Output, View, XLim, YLim


class Kind(StrEnum):
    """The figures that can be drawn. Each has a module of the same name in `vptori_cli.plots`."""

    TORUS = "torus"
    STRETCH = "stretch"
    SPECTRUM = "spectrum"
    CONVERGENCE = "convergence"
    POLE = "pole"
    ORBITS = "orbits"
    SECTION = "section"
    RESIDUES = "residues"
    CRITICAL = "critical"


def plot(
    kind: Annotated[Kind, typer.Argument(metavar="KIND", help="The figure.")],
    runs: Annotated[
        list[Path],
        typer.Argument(metavar="RUN", help="Run files. For `critical`, the folder of a sweep is also accepted."),
    ],
    output: Annotated[Path, output_option("The file to write: .png, .pdf or .svg, or .html for a torus in space.")],
    eps: Eps = None,
    method: Annotated[Method, typer.Option(help="How ε_cr is estimated, for `pole` and `critical`.")] = Method.COMBINED,
    against: Annotated[
        str | None, typer.Option(metavar="KEY", help="The horizontal axis of `critical`: a swept key, or omega.")
    ] = None,
    xlim: XLim = None,
    ylim: YLim = None,
    view: View = None,
    dpi: Annotated[int, typer.Option(min=30, max=1200, help="The resolution, in dots per inch.")] = 200,
    as_json: Json = False,
) -> None:
    """Draw a figure from saved runs.

    The figures `convergence`, `pole` and `critical` accept several runs. The figure `residues` shows the evidence for a
    bracket. The others show one torus of one run.

    \b
    Example:
      vptori plot stretch runs/spiral.h5 --eps 0.025 -o stretch.png
    """
    file = Output.read(output, tables=False, xlim=xlim, ylim=ylim, view=view)
    file.write_figure(
        lambda **frame: vptori_cli.plot(kind.value, runs, eps, method=method.value, against=against, **frame), dpi
    )
    if as_json:
        print_json({"output": file.path})
