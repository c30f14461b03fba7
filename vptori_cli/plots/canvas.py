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
    """A figure, and its axes side by side."""
    size = (5.6, 4.8) if square else (max(6.0, 4.8 * panels), 4.2)
    figure = Figure(figsize=size, layout="constrained")
    made = figure.subplots(1, panels, subplot_kw=axes)
    for each in figure.axes:
        each.set_prop_cycle(color=COLOURS)
    figure.suptitle(plain(title), fontsize=10)
    return figure, made


def symbol(name: str) -> str:
    """A variable's name as it would be printed: delta1 is δ₁."""
    word, digits = re.split(r"(?=[0-9]*$)", name, maxsplit=1)
    return plain(_GREEK.get(word, word)) + digits.translate(_SUBSCRIPTS)


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")
