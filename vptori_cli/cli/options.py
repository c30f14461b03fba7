"""Arguments and options that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from vptori_cli.core.errors import InputError
from vptori_cli.core.schedule import check_width
from vptori_cli.runs.spec import numbers


def number(text: str) -> float:
    """Parse a number or a formula such as 1/3 from the command line."""
    try:
        return numbers.number(text)
    except InputError as error:
        raise typer.BadParameter(str(error)) from None


def _width(text: str) -> float:
    """Parse the relative width of a bracket, and check its range."""
    try:
        width = numbers.number(text)
        check_width(width)
    except InputError as error:
        raise typer.BadParameter(str(error)) from None
    return width


Width = Annotated[float, typer.Option(metavar="W", parser=_width, help="The target relative width of the bracket.")]
Spec = Annotated[Path, typer.Argument(metavar="SPEC", help="The YAML file that describes the problem.")]
RunFile = Annotated[Path, typer.Argument(metavar="RUN", help="A run file written by `vptori continue`.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON value.")]
_SET_HELP = "Override one key of the spec, as in grid.n_max=512. The option may be repeated."
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SET_HELP)]
Farey = Annotated[
    str | None, typer.Option("--farey", metavar="PATH", help="Take ω from this Farey path instead of the spec.")
]
_EPS_HELP = "The value of ε of the torus. The default is the last torus. A torus that is not stored is computed."
Eps = Annotated[float | None, typer.Option("--eps", metavar="E", parser=number, help=_EPS_HELP)]
StartEps = Annotated[
    float | None,
    typer.Option("--eps", metavar="E", parser=number, help="The value of ε. The default is epsilon.start."),
]
Resonance = Annotated[
    str | None, typer.Option(metavar="K1,K2,L", help="The resonance k·ω = l of a map with two angles, as in 1,0,1.")
]
_THREADS_HELP = "The number of threads. The default is the number of available cores, up to OMP_NUM_THREADS."
Threads = Annotated[int | None, typer.Option("--threads", metavar="N", min=1, max=1024, help=_THREADS_HELP)]


def output_option(description: str, metavar: str = "FILE") -> Any:
    """Declare the option -o/--output, with `description` as its help text."""
    return typer.Option("-o", "--output", metavar=metavar, help=description)
