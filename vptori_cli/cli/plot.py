"""`vptori plot`: draw a figure from saved runs."""

from __future__ import annotations

import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from vptori_cli.cli.fit import Method
from vptori_cli.cli.options import Eps, Json, output_option
from vptori_cli.cli.output import output_file, print_json
from vptori_cli.cli.pictures import PICTURES, drawing, write_figure
from vptori_cli.core.errors import InputError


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
    kind: Annotated[Kind, typer.Argument(metavar="KIND", help=f"The figure: {', '.join(Kind)}.")],
    runs: Annotated[
        list[Path],
        typer.Argument(metavar="RUN...", help="Run files. For `critical`, the folder of a sweep is also accepted."),
    ],
    output: Annotated[Path, output_option("The file to write. Its name must end in .png, .pdf or .svg.")],
    eps: Eps = None,
    method: Annotated[Method, typer.Option(help="How ε_cr is estimated, for `pole` and `critical`.")] = Method.COMBINED,
    against: Annotated[
        str | None, typer.Option(metavar="KEY", help="The horizontal axis of `critical`: a swept key, or omega.")
    ] = None,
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
    output = output_file(output, PICTURES)
    paths = [Path(os.path.expanduser(run)) for run in runs]
    with drawing():
        write_figure(output, _figure(kind, paths, eps, method.value, against), dpi)
    if as_json:
        print_json({"output": output})


def _figure(kind: Kind, paths: list[Path], eps: float | None, method: str, against: str | None) -> Any:
    from vptori_cli.plots.critical import critical_plot
    from vptori_cli.plots.figures import OF_ONE_TORUS, OF_SEVERAL_RUNS
    from vptori_cli.plots.residues import residues_plot
    from vptori_cli.plots.section import section_plot
    from vptori_cli.run.select import select_torus
    from vptori_cli.store.run import open_run

    if kind is Kind.CRITICAL:
        return critical_plot(paths, against, method)
    if kind in OF_SEVERAL_RUNS:
        return OF_SEVERAL_RUNS[kind]([open_run(path) for path in paths], eps, method)
    if len(paths) > 1:
        raise InputError(f"`plot {kind}` draws one run, not {len(paths)}")
    run = open_run(paths[0])
    if kind is Kind.RESIDUES:
        if eps is not None:
            raise InputError("`plot residues` draws every value of ε that was tested; leave out --eps")
        return residues_plot(run)
    distance = run.problem.schedule.distance
    if (
        kind is Kind.SECTION
        and eps is not None
        and distance(eps) > distance(run.entries[-1].eps)
        and run.find(eps) is None
    ):
        return section_plot(run, select_torus(run), eps_beyond=eps)
    return OF_ONE_TORUS[kind](run, select_torus(run, eps))
