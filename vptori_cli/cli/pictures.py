"""The options of a command that draws a figure, and the writing of a result to the file that -o names."""

from __future__ import annotations

import io
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vptori_cli.cli.output import say
from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.core.output import output_file
from vptori_cli.runs.spec.numbers import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".pdf", ".svg")

XLim = Annotated[str | None, typer.Option(metavar="FROM:TO", help="The limits of the figure's horizontal axis.")]
YLim = Annotated[str | None, typer.Option(metavar="FROM:TO", help="The limits of the figure's vertical axis.")]
_VIEW_HELP = "The viewpoint of a three-dimensional figure, in degrees."
View = Annotated[str | None, typer.Option(metavar="ELEVATION,AZIMUTH", help=_VIEW_HELP)]


@dataclass(frozen=True)
class Output:
    """The file that -o names, if any, and the arguments of `plot` that the other options give."""

    path: Path | None
    frame: dict[str, Any]

    @classmethod
    def read(cls, path: Path | None, tables: bool = True, meshes: bool = False, **options: str | None) -> Output:
        """Check the options before the work begins.

        `tables` and `meshes` say whether the file may be a .csv or a .vtk file. It may be a web page if the command has
        the option `view`.
        """
        pictures = (*PICTURES, *[".html"] * ("view" in options))
        path = path and output_file(path, (*[".csv"] * tables, *pictures, *[".vtk"] * meshes))
        frame = {name: _pair(name, text) for name, text in options.items() if text is not None}
        if frame and not (path and path.suffix.lower() in pictures):
            raise InputError(f"--{next(iter(frame))} is for a figure; name one with -o, such as -o figure.png")
        return cls(path, frame)

    def write(self, result: Any) -> None:
        """Write the table, the mesh or the picture of a result."""
        if self.path and (suffix := self.path.suffix.lower()[1:]) in ("csv", "vtk"):
            if not hasattr(result, f"to_{suffix}"):
                raise InputError(f"{self.path}: only manifolds in three variables are written as .vtk; use .csv")
            getattr(result, f"to_{suffix}")(self.path)
            say(f"Wrote {self.path}.")
        else:
            self.write_figure(result.plot)

    def write_figure(self, draw: Callable[..., Figure], dpi: int = 200) -> None:
        """Draw a figure and write it atomically. `dpi` is the resolution of the rasterized parts."""
        from vptori_cli.runs.store.files import replacing

        if self.path:
            os.environ.pop("MPLBACKEND", None)  # No backend is needed, and a notebook's backend would fail at import.
            picture = io.BytesIO()
            draw(**self.frame).savefig(picture, format=self.path.suffix[1:].lower(), dpi=dpi)
            with replacing(self.path) as file:
                file.write(picture.getvalue())
            say(f"Wrote {self.path}.")


def _pair(name: str, text: str) -> tuple[float, float]:
    """Parse two numbers that a colon or a comma separates."""
    try:
        parts = text.split(":" if ":" in text else ",")
        if len(parts) != 2:
            raise InputError("expected ELEVATION,AZIMUTH, such as 30,-60" if name == "view" else "expected FROM:TO")
        first, second = map(number, parts)
        if first == second and name != "view":
            raise InputError("the two ends must differ")
    except InputError as error:
        raise InputError(f"--{name} {excerpt(text)}: {error}") from None
    return first, second
