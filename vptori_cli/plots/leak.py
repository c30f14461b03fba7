"""The times at which orbits cross."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from vptori_cli.core.arrays import Array
from vptori_cli.plots.canvas import COLOURS, canvas, symbol
from vptori_cli.plots.survey import Bisection, Plane, colour_cells

_NEVER = "#999999"


def map_figure(names: Sequence[str], values: Plane, places: Bisection, times: Array, label: str, title: str) -> Figure:
    """The time over a plane of starts. It is NaN for one that never crossed."""
    figure, axes = canvas(title, square=True, xlabel=symbol(names[0]), ylabel=symbol(names[1]))
    crossed = np.isfinite(times)
    colour_cells(axes, values, places[~crossed], np.zeros((~crossed).sum()), cmap=ListedColormap([_NEVER]))
    if crossed.any():
        shown = _above_zero(times[crossed])
        scale = LogNorm(shown.min(), max(shown.max(), 2 * shown.min()))
        figure.colorbar(colour_cells(axes, values, places[crossed], shown, norm=scale), ax=axes, label=label)
    if not crossed.all():
        figure.legend(handles=[Patch(color=_NEVER, label="did not cross")], loc="outside lower right", frameon=False)
    return figure


def curve_figure(name: str, table: Array, legend: str, limit: float, label: str, title: str) -> Figure:
    """The table has the rows: the value of `name`, and the three quartiles, which are infinite beyond the `limit`."""
    figure, axes = canvas(title, xlabel=symbol(name), ylabel=label, yscale="log")
    x, is_known = table[0], np.isfinite(table[2])
    lower, median, upper = np.minimum(_above_zero(table[1:]), limit)
    axes.plot(x[is_known], median[is_known], "o", markersize=3, label=legend)
    if (lower < upper).any():
        axes.fill_between(x, lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0, label="between the quartiles")
    if not is_known.all():
        axes.plot(x[~is_known], median[~is_known], "^", color=_NEVER, label="longer than the orbits")
    axes.legend(frameon=False, fontsize=8)
    return figure


def _above_zero(times: Array) -> Array:
    """A logarithmic scale has no 0, so a start at which a condition holds is drawn at half the next time."""
    positive = times[np.isfinite(times) & (times > 0)]
    return np.asarray(np.maximum(times, positive.min() / 2 if len(positive) else 1.0))
