"""What all the figures share."""

from __future__ import annotations

import re
from typing import Any

from matplotlib.figure import Figure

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
    """Escape the user's text so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")
