"""The figure of `vptori scan --until`: the times at which orbits first satisfy a condition."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.orbits.scan import Scan
from vptori_cli.plots.canvas import COLOURS, add_legend, canvas, symbol
from vptori_cli.plots.cells import Plane, colour_cells
from vptori_cli.transport.leak import leaks

# The colour of orbits that never cross.
_NEVER = "#999999"


def leak_plot(scan: Scan, times: Array) -> Figure:
    """Draw the time of each orbit, or the median time if a plane has one parameter and one variable.

    Parameters
    ----------
    scan : Scan
        The result of a scan.
    times : ndarray, shape (m,)
        The time at which each orbit crossed, or NaN if it did not cross.

    Returns
    -------
    Figure
        The figure.
    """
    assert scan.exits
    definition = scan.orbits.system.definition
    names = [axis.name for axis in scan.axes]
    label = time_label(scan)
    if len(names) == 1:
        table = np.array([scan.points[names[0]], *[np.nan_to_num(times, nan=np.inf)] * 3, *[scan.exits.duration] * 3])
        return curve_figure(names[0], table, "each orbit", label, definition.name)
    values = [axis.values for axis in scan.axes]
    return median_figure(scan) or map_figure(names, values, scan.orbits.places, times, label, definition.name)


def median_figure(scan: Scan) -> Figure | None:
    """Draw the median time against the scanned parameter, or return None unless there is exactly one."""
    groups = leaks(scan)
    if len(groups[0].parameters) != 1:
        return None
    table = np.array([(*each.parameters.values(), *each.quartiles, *each.lower_bounds) for each in groups]).T
    (name,) = groups[0].parameters
    return curve_figure(name, table, "median", time_label(scan), scan.orbits.system.definition.name)


def time_label(scan: Scan) -> str:
    """Return the label of the crossing times."""
    return "time to cross" if scan.orbits.system.is_flow else "iterates to cross"


def map_figure(names: Sequence[str], values: Plane, places: Indices, times: Array, label: str, title: str) -> Figure:
    """Draw the crossing time as a colour over a plane.

    Parameters
    ----------
    names : sequence of str
        The names of the two axes.
    values : pair of sequences of float
        The scanned values along each axis.
    places : ndarray of int, shape (m,)
        The flat index of the cell of each orbit. The second axis varies fastest.
    times : ndarray, shape (m,)
        The time of each orbit, or NaN if it did not cross.
    label : str
        The label of the time.
    title : str
        The title.

    Returns
    -------
    Figure
        The figure.
    """
    figure, axes = canvas(title, square=True, xlabel=symbol(names[0]), ylabel=symbol(names[1]))
    crossed = np.isfinite(times)
    colour_cells(axes, values, places[~crossed], np.zeros((~crossed).sum()), cmap=ListedColormap([_NEVER]))
    if crossed.any():
        shown = _above_zero(times[crossed])
        scale = LogNorm(shown.min(), max(shown.max(), 2 * shown.min()))
        axes.figure.colorbar(colour_cells(axes, values, places[crossed], shown, norm=scale), ax=axes, label=label)
    if not crossed.all():
        add_legend(axes, [Patch(color=_NEVER, label="did not cross")], "right")
    return figure


def curve_figure(name: str, table: Array, legend: str, label: str, title: str) -> Figure:
    """Draw the median and the quartiles of the crossing time against one scanned value.

    Parameters
    ----------
    name : str
        The name of the scanned value.
    table : ndarray, shape (7, N)
        The scanned value, the three quartiles, and their lower bounds. An unknown quartile is infinite.
    legend : str
        The label of the medians.
    label : str
        The label of the time.
    title : str
        The title.

    Returns
    -------
    Figure
        The figure.
    """
    figure, axes = canvas(title, xlabel=symbol(name), ylabel=label, yscale="log")
    x = table[0]
    is_known = np.isfinite(table[2])
    lower, median, upper = _above_zero(table[4:])
    axes.plot(x[is_known], median[is_known], "o", markersize=3, label=legend)
    if (lower < upper).any():
        axes.fill_between(x, lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0, label="between the quartiles")
    if not is_known.all():
        axes.plot(x[~is_known], median[~is_known], "^", color=_NEVER, label="lower bound")
    axes.legend(frameon=False, fontsize=8)
    return figure


def _above_zero(times: Array) -> Array:
    """Replace a time of 0 by half the smallest positive time, because a logarithmic scale has no 0."""
    positive = times[np.isfinite(times) & (times > 0)]
    return np.asarray(np.maximum(times, positive.min() / 2 if len(positive) else 1.0))
