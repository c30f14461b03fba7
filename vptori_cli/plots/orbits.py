"""The figure `orbits`: the convergence of periodic orbits to the torus as their period grows."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.breakup.residue.approximants import approximants_of
from vptori_cli.breakup.residue.comparison import COMPARED_PERIOD
from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.plots.canvas import canvas
from vptori_cli.plots.labels import torus_title
from vptori_cli.runs.lifecycle.select import Selection
from vptori_cli.runs.store.run import Run


def orbits_plot(run: Run, selection: Selection) -> Figure:
    """Draw the distance from a torus to the periodic orbits that approximate it.

    Parameters
    ----------
    run : Run
        The saved run.
    selection : Selection
        The torus to draw.

    Returns
    -------
    Figure
        The figure.
    """
    torus = selection.torus
    ratio_count = selection.system.frequency_ratio_count
    comparisons = list(approximants_of(run.problem, COMPARED_PERIOD).compare(torus.eps, torus))
    if not comparisons:
        raise InputError(f"no periodic orbit could be followed to {selection.torus.eps:g}")
    periods, distances, differences = np.array(
        [(orbit.period, orbit.distance, orbit.free_difference) for orbit in comparisons]
    ).T
    return orbits_figure(periods, distances, differences, 1 + 1 / ratio_count, torus_title(run, selection))


def orbits_figure(periods: Array, distances: Array, differences: Array, exponent: float, title: str) -> Figure:
    """Draw distances against the period n, with a line of the expected slope.

    Parameters
    ----------
    periods, distances, differences : ndarray, shape (m,)
        For each orbit: its period, its mean distance d(n) from the torus, and the difference in the free parameter.
    exponent : float
        The line is proportional to n^(-exponent).
    title : str
        The title.

    Returns
    -------
    Figure
        The figure.
    """
    figure, axes = canvas(title, xlabel="period n", ylabel="distance from the torus", xscale="log", yscale="log")
    axes.plot(periods, distances, "o", markersize=4, label="mean vertical distance d(n)")
    if differences.any():
        axes.plot(periods, differences, "x", markersize=4, label="difference in the free parameter")
    # Only the slope of the line is predicted, so its height is fitted to the distances.
    height = np.nanmedian(distances * periods**exponent)
    axes.plot(periods, height * periods**-exponent, color="black", linewidth=1, label=f"$\\propto n^{{-{exponent:g}}}$")
    axes.legend(frameon=False)
    return figure
