"""The figure `torus`: an invariant circle in the plane, or a surface in space."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from vptori_cli.analysis.section import islands, shown_variables
from vptori_cli.core.arrays import Array
from vptori_cli.plots.canvas import COLOURS, canvas, symbol
from vptori_cli.plots.labels import torus_title
from vptori_cli.plots.slicing import slice_torus
from vptori_cli.run.select import Selection
from vptori_cli.store.run import Run

# The number of samples along each angle of a surface, and along a circle.
_SURFACE_SAMPLES = 120
_CIRCLE_SAMPLES = 8192


def torus_plot(run: Run, selection: Selection) -> Figure:
    """Draw a torus, and its images if it belongs to an island chain.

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
    names = run.problem.definition.variables
    d = selection.system.d
    points, _, note = slice_torus(selection, _SURFACE_SAMPLES, _CIRCLE_SAMPLES)
    for axis in range(min(d, 2)):  # Repeat the first row one turn later, to close the surface.
        turn = selection.torus.winding[:, axis].reshape(-1, *[1] * min(d, 2))
        points = np.concatenate([points, points.take([0], axis + 1) + turn], axis + 1)
    chain = islands(selection.system, selection.torus, points)
    if d == 1:
        shown = shown_variables(selection.system, selection.torus)
        return circle_figure(
            [island[shown] for island in chain], [names[i] for i in shown], torus_title(run, selection)
        )
    shown = [*np.delete(np.arange(len(names)), selection.system.action)[:2], selection.system.action]
    surfaces = [island[shown] for island in chain]
    return surface_figure(surfaces, [names[i] for i in shown], torus_title(run, selection, note))


def circle_figure(circles: Sequence[Array], names: Sequence[str], title: str) -> Figure:
    """Draw closed curves in the plane.

    Parameters
    ----------
    circles : sequence of ndarray, each of shape (2, N)
        The points of each curve.
    names : sequence of str
        The names of the two variables.
    title : str
        The title.

    Returns
    -------
    Figure
        The figure.
    """
    figure, axes = canvas(title, xlabel=symbol(names[0]), ylabel=symbol(names[1]))
    for points in circles:
        axes.plot(*points, linewidth=1, color=COLOURS[0])
    return figure


def surface_figure(surfaces: Sequence[Array], names: Sequence[str], title: str) -> Figure:
    """Draw surfaces in space, coloured by their height.

    Parameters
    ----------
    surfaces : sequence of ndarray, each of shape (3, N, N)
        The points of each surface.
    names : sequence of str
        The names of the three variables.
    title : str
        The title.

    Returns
    -------
    Figure
        The figure.
    """
    figure, axes = canvas(title, square=True, projection="3d")
    all_heights = np.array([points[2] for points in surfaces])
    heights = ScalarMappable(Normalize(all_heights.min(), all_heights.max()), colormaps["viridis"])
    style = {"rstride": 1, "cstride": 1, "shade": False, "antialiased": False, "rasterized": True}
    for points in surfaces:
        axes.plot_surface(*points, facecolors=heights.to_rgba(points[2]), **style)
    axes.set(xlabel=symbol(names[0]), ylabel=symbol(names[1]), zlabel=symbol(names[2]))
    axes.zaxis.labelpad = 10
    axes.tick_params(axis="z", pad=5)
    axes.locator_params(nbins=5)
    axes.view_init(elev=35, azim=-55)
    axes.set_box_aspect((1, 1, 0.6), zoom=0.95)
    figure.colorbar(heights, ax=axes, label=symbol(names[2]), shrink=0.6, pad=0.12)
    return figure
