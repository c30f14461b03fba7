"""The torus in space, and the orbits about it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from vptori_cli.core.arrays import Array
from vptori_cli.plots.canvas import COLOURS, canvas, symbol


def circle_figure(circles: Sequence[Array], names: Sequence[str], title: str) -> Figure:
    """An invariant circle, or those of a chain, each from points of shape (2, N)."""
    figure, axes = canvas(title, xlabel=symbol(names[0]), ylabel=symbol(names[1]))
    for points in circles:
        axes.plot(*points, linewidth=1, color=COLOURS[0])
    return figure


def surface_figure(surfaces: Sequence[Array], names: Sequence[str], title: str) -> Figure:
    """A surface, or those of a chain, each from points of shape (3, N, N). They are coloured by their height."""
    figure, axes = canvas(title, square=True, projection="3d")
    every = np.array([points[2] for points in surfaces])
    heights = ScalarMappable(Normalize(every.min(), every.max()), colormaps["viridis"])
    every_cell = {"rstride": 1, "cstride": 1, "shade": False, "antialiased": False, "rasterized": True}
    for points in surfaces:
        axes.plot_surface(*points, facecolors=heights.to_rgba(points[2]), **every_cell)
    axes.set(xlabel=symbol(names[0]), ylabel=symbol(names[1]), zlabel=symbol(names[2]))
    axes.zaxis.labelpad = 10
    axes.tick_params(axis="z", pad=5)
    axes.locator_params(nbins=5)
    axes.view_init(elev=35, azim=-55)
    axes.set_box_aspect((1, 1, 0.6), zoom=0.95)
    figure.colorbar(heights, ax=axes, label=symbol(names[2]), shrink=0.6, pad=0.12)
    return figure


def section_figure(
    on: Array, below: Sequence[Array], above: Sequence[Array], names: Sequence[str], title: str, has_top: bool
) -> Figure:
    """Orbits on the torus and on its two sides, each as points of shape (2, N)."""
    figure, axes = canvas(title, xlabel=symbol(names[0]), ylabel=symbol(names[1]))
    upper, lower = ("above", "below") if has_top else ("on one side", "on the other")
    groups = ((upper, above, COLOURS[1]), (lower, below, COLOURS[0]), ("on the torus", [on], "black"))
    for label, orbits, colour in groups:
        axes.plot(*np.hstack(orbits), ".", color=colour, markersize=1, markeredgewidth=0, label=label, rasterized=True)
    # An orbit that escapes must not shrink the torus to a line.
    for limit, values in ((axes.set_xlim, on[0]), (axes.set_ylim, on[1])):
        if len(values) and (span := np.ptp(values)) and (limit == axes.set_ylim or np.ptp(axes.get_xlim()) > 3 * span):
            limit(values.min() - 0.6 * span, values.max() + 0.6 * span)
    figure.legend(loc="outside lower center", ncols=3, markerscale=10, frameon=False)
    return figure
