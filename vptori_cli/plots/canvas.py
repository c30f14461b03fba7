"""What all the figures share."""

from __future__ import annotations

import re
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_GREEK = {"eps": "ε", "delta": "δ", "beta": "β", "gamma": "γ", "alpha": "α", "lambda": "λ", "mu": "μ", "kappa": "κ"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def canvas(title: str, panels: int = 1, square: bool = False, **axes: Any) -> tuple[Figure, Any]:
    """Create a figure whose panels are side by side.

    Parameters
    ----------
    title : str
        The title.
    panels : int, optional
        The number of panels.
    square : bool, optional
        Whether the figure is sized for one square panel with a colour bar.
    **axes
        Properties of every panel, such as `xlabel`.

    Returns
    -------
    figure : Figure
        The figure.
    axes : Axes or ndarray of Axes
        The panel, or an array of panels if there are several.
    """
    size = (5.6, 4.8) if square else (max(6.0, 4.8 * panels), 4.2)
    figure = Figure(figsize=size, layout="constrained")
    panel_axes = figure.subplots(1, panels, subplot_kw=axes)
    for each in figure.axes:
        each.set_prop_cycle(color=COLOURS)
    figure.suptitle(plain(title), fontsize=10)
    return figure, panel_axes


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
