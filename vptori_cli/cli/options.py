"""Arguments and options that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from vptori_cli.core.errors import InputError
from vptori_cli.core.schedule import WIDTHS
from vptori_cli.spec import numbers


def number(text: str) -> float:
    """A number or formula on the command line."""
    try:
        return numbers.number(text)
    except InputError as error:
        raise typer.BadParameter(str(error)) from None


def _width(text: str) -> float:
    if not WIDTHS[0] <= (width := number(text)) <= WIDTHS[1]:
        raise typer.BadParameter(f"it must be from {WIDTHS[0]:g} to {WIDTHS[1]:g}")
    return width


Width = Annotated[float, typer.Option(metavar="W", parser=_width, help="The bracket's relative width to aim for.")]
Spec = Annotated[Path, typer.Argument(metavar="SPEC", help="A YAML spec.")]
RunFile = Annotated[Path, typer.Argument(metavar="RUN", help="A run file.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON value.")]
_CHANGE_A_KEY = "Change a key of the spec; may be repeated."
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_CHANGE_A_KEY)]
Farey = Annotated[str | None, typer.Option("--farey", metavar="PATH", help="Use this Farey path for ω.")]
_WHICH_TORUS = "Which torus; by default the last. Solved for if not stored."
Eps = Annotated[float | None, typer.Option("--eps", metavar="E", parser=number, help=_WHICH_TORUS)]
StartEps = Annotated[float | None, typer.Option("--eps", metavar="E", parser=number, help="By default epsilon.start.")]
_HOW_MANY = "By default the available cores, at most OMP_NUM_THREADS."
Threads = Annotated[int | None, typer.Option("--threads", metavar="N", min=1, max=1024, help=_HOW_MANY)]


def output_option(what: str, metavar: str = "FILE") -> Any:
    """The option -o, with its help."""
    return typer.Option("-o", "--output", metavar=metavar, help=what)
