"""Writing figures to files, independently of the user's own matplotlib settings."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from vptori_cli.cli.output import say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".pdf", ".svg")


@contextmanager
def drawing() -> Iterator[None]:
    """Provide the matplotlib settings for figures. Import plotting modules and create figures inside this context."""
    os.environ.pop("MPLBACKEND", None)  # No backend is needed, and a notebook's backend would fail at import.
    import matplotlib as mpl

    # Journals refuse Type 3 fonts. The labels hold Greek letters, which LaTeX would not take.
    with mpl.rc_context({"pdf.fonttype": 42, "text.usetex": False, "text.parse_math": True}):
        yield


def write_figure(path: Path, figure: Figure, dpi: int = 200) -> None:
    """Write a figure atomically.

    Parameters
    ----------
    path : Path
        The file. Its suffix selects the format.
    figure : Figure
        The figure.
    dpi : int, optional
        The resolution of the rasterized parts, in dots per inch.
    """
    from vptori_cli.plots.canvas import add_fallback_fonts
    from vptori_cli.store.files import replacing

    picture = io.BytesIO()
    missing = add_fallback_fonts(figure)
    if missing:
        say(f"warning: matplotlib has no font for {missing}, so the figure shows boxes; install a font, or rename them")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(picture, format=path.suffix[1:].lower(), dpi=dpi)
    with replacing(path) as file:
        file.write(picture.getvalue())
    say(f"Wrote {path}.")
