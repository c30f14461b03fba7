"""What all the figures share."""

from __future__ import annotations

import io
import logging
import math
import os
import re
import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from vptori_cli.core.errors import InputError, excerpt

log = logging.getLogger(__name__)

# Journals refuse Type 3 fonts. The labels hold Greek letters, which LaTeX would not take.
_SETTINGS: Any = {"pdf.fonttype": 42, "text.usetex": False, "text.parse_math": True}
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_GREEK = {"eps": "ε", "delta": "δ", "beta": "β", "gamma": "γ", "alpha": "α", "lambda": "λ", "mu": "μ", "kappa": "κ"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


class PaperFigure(Figure):
    """A figure that pyplot does not manage. A notebook shows it, and it is saved with fonts that journals accept."""

    def savefig(self, fname: Any, **kwargs: Any) -> None:
        """Write the figure to a file, as Matplotlib does. A three-dimensional figure may also be an .html page."""
        is_path = isinstance(fname, str | os.PathLike)
        if (kwargs.get("format") or (Path(fname).suffix[1:] if is_path else "")).lower() == "html":
            from vptori_cli.plots.page import page_of

            (Path(fname).write_bytes if is_path else fname.write)(page_of(self).encode())
            return
        with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
            # `drawn` has warned of missing characters already.
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            super().savefig(fname, **kwargs)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


@dataclass(frozen=True)
class Frame:
    """The user's choices for a figure: the axes to draw in, their limits, and the viewpoint in three dimensions."""

    panels: tuple[Any, ...] = ()
    xlim: tuple[float, float] | None = None
    ylim: tuple[float, float] | None = None
    view: tuple[float, float] | None = None

    @property
    def has_limits(self) -> bool:
        """Whether the user has set the limits of an axis."""
        return bool(self.xlim or self.ylim)

    @classmethod
    def read(cls, ax: Any, xlim: Any, ylim: Any, view: Any) -> Frame:
        """Check the arguments of a public function."""
        panels = () if ax is None else tuple(np.ravel(np.asarray(ax, object)))
        if not all(isinstance(each, Axes) for each in panels):
            raise InputError(f"ax must be Matplotlib axes, or a list of them, not {excerpt(ax)}")
        frame = cls(panels, _pair("xlim", xlim), _pair("ylim", ylim), _pair("view", view))
        for name, limits in (("xlim", frame.xlim), ("ylim", frame.ylim)):
            if limits and limits[0] == limits[1]:
                raise InputError(f"the two ends of {name} must differ")
        return frame


# The frame of the figure that is being drawn, and the panels that `canvas` has made for it.
_DRAWING: ContextVar[tuple[Frame, list[Any]]] = ContextVar("drawing")


def drawn(draw: Callable[[], Figure], frame: Frame) -> Figure:
    """Call a function that draws a figure on a `canvas`, and apply the user's choices."""
    panels: list[Any] = []
    token = _DRAWING.set((frame, panels))
    try:
        with mpl.rc_context(_SETTINGS):
            figure = draw()
    finally:
        _DRAWING.reset(token)
    for axis, limits in (("x", frame.xlim), ("y", frame.ylim)):
        # The limits are meant for the first panel, and for any other that shows the same quantity.
        labels = [getattr(each, f"get_{axis}label")() for each in panels]
        for each in (each for each, label in zip(panels, labels, strict=True) if limits and label == labels[0]):
            if limits and min(limits) <= 0 and getattr(each, f"get_{axis}scale")() == "log":
                raise InputError(f"the {axis} axis of this figure is logarithmic, so {axis}lim must be positive")
            each.set(**{f"{axis}lim": limits})
    in_space = [each for each in panels if each.name == "3d"]
    if frame.view and not in_space:
        raise InputError("this figure is flat, so it has no view")
    for each in in_space if frame.view else ():
        each.view_init(*frame.view or ())
    if missing := add_fallback_fonts(figure):
        log.warning("matplotlib has no font for %s, so the figure shows boxes; install a font, or rename them", missing)
    return figure


def current_frame() -> Frame:
    """Return the user's choices for the figure that is being drawn."""
    return _DRAWING.get((Frame(), []))[0]


def canvas(
    title: str, panels: int = 1, square: bool = False, in_space: bool = False, **properties: Any
) -> tuple[Figure, Any]:
    """Create a figure whose panels are side by side, or take the user's axes for them.

    Parameters
    ----------
    title : str
        The title.
    panels : int, optional
        The number of panels. If the user gives fewer axes, the last panels are drawn on a figure that is discarded.
    square : bool, optional
        Whether the figure is sized for one square panel with a colour bar.
    in_space : bool, optional
        Whether the first panel has three dimensions.
    **properties
        Properties of every panel, such as `xlabel`.

    Returns
    -------
    figure : Figure
        The figure.
    axes : Axes or list of Axes
        The panel, or the panels if there are several.
    """
    frame, made = _DRAWING.get((Frame(), []))
    own = PaperFigure(figsize=(5.6, 4.8) if square else (max(6.0, 4.8 * panels), 4.2), layout="constrained")
    own.suptitle(plain(title), fontsize=10)
    if len(frame.panels) > panels:
        raise InputError(f"this figure has {panels} panel(s), and ax has {len(frame.panels)}")
    for index in range(panels):
        is_3d = in_space and not index
        if index < len(frame.panels):
            axes = frame.panels[index]
            if is_3d != (axes.name == "3d"):
                raise InputError(
                    f"panel {index + 1} of this figure needs axes with{'out' * (not is_3d)} projection='3d'"
                )
        else:
            axes = own.add_subplot(1, panels, index + 1, projection="3d" if is_3d else None)
        axes.set(**properties)
        axes.set_prop_cycle(color=COLOURS)
        made.append(axes)
    if frame.panels:
        made[0].set_title(plain(title), fontsize=10)
    # The figure of a subfigure is the whole figure.
    return made[0].figure.figure, made[0] if panels == 1 else made


def add_legend(axes: Any, handles: Sequence[Any] | None = None, place: str = "center", **options: Any) -> None:
    """Put a legend below the figure, or inside the axes if those are the user's."""
    handles = axes.get_legend_handles_labels()[0] if handles is None else handles
    if any(axes is each for each in current_frame().panels):
        axes.legend(handles=handles, **options | {"ncols": 1, "fontsize": 8})
    else:
        axes.figure.legend(handles=handles, loc=f"outside lower {place}", frameon=False, **options)


def _pair(name: str, value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    try:
        first, second = map(float, value)
    except (TypeError, ValueError):
        first = second = math.nan
    if isinstance(value, str) or not math.isfinite(first - second):
        raise InputError(f"{name} must be two finite numbers, not {excerpt(value)}")
    return first, second


def symbol(name: str) -> str:
    """Return the name of a variable as it is typeset: delta1 becomes δ₁."""
    word, digits = re.split(r"(?=[0-9]*$)", name, maxsplit=1)
    return plain(_GREEK.get(word, word)) + digits.translate(_SUBSCRIPTS)


def plain(text: str) -> str:
    """Escape the user's text, so that it is not read as mathematics. A byte that is not UTF-8 becomes ?."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def add_fallback_fonts(figure: Figure) -> str:
    """Give each text of a figure further installed fonts, if its own fonts lack some of its characters.

    Parameters
    ----------
    figure : Figure
        The figure, which is changed in place.

    Returns
    -------
    str
        The characters that no installed font has.
    """
    unavailable: set[str] = set()
    for text in figure.findobj(Text):
        missing = {character for character in text.get_text() if not character.isascii()}
        if missing:
            missing -= _characters_in(font_manager.findfont(text.get_fontproperties()), missing)
        for font in font_manager.fontManager.ttflist if missing else ():
            # The font Last Resort has a placeholder for every character.
            if missing and font.style == "normal" and not font.name.replace(" ", "").lstrip(".").startswith("LastRes"):
                found = _characters_in(font.fname, missing)
                if found:
                    text.set_fontfamily([*text.get_fontfamily(), font.name])
                    missing -= found
        unavailable |= missing
    return "".join(sorted(unavailable))


def _characters_in(font_file: str, characters: set[str]) -> set[str]:
    """Return those of the characters that a font has. A font that cannot be read has none."""
    try:
        font = font_manager.get_font(font_file)
    except (OSError, RuntimeError):
        return set()
    return {character for character in characters if font.get_char_index(ord(character))}
