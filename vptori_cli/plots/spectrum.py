"""The figure `spectrum`: the Fourier amplitudes of the action, and the region of modes that the grid retains."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.spatial import ConvexHull

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.plots.canvas import add_legend, canvas, symbol
from vptori_cli.plots.labels import torus_title
from vptori_cli.runs.lifecycle.select import Selection
from vptori_cli.runs.store.run import Run
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.start.solver import policy_of

# The approximate largest number of pixels along each axis.
_PIXELS = 400
# A region that fills less than this fraction of its bounding box is too thin to read, and gets a second panel.
_SLIVER = 0.08


def spectrum_plot(run: Run, selection: Selection) -> Figure:
    """Draw the Fourier amplitudes of the action of a torus.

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
    grid = selection.entry.convergence.grid
    kept = policy_of(run.problem).newton_settings.filter
    if selection.stored and kept:
        grid = Grid.regular(grid.shape, kept)
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=len(grid.shape)))) * grid.limits @ grid.inverse
    amplitudes = np.r_[0, abs(torus.coefficients[selection.system.action, 1:]) / 2]
    if not amplitudes.any():
        raise InputError(f"the torus at {torus.eps:g} is flat, so it has no spectrum to draw")
    name = run.problem.definition.variables[selection.system.action]
    return spectrum_figure(torus.modes, amplitudes, corners, grid.matrix, name, torus_title(run, selection))


def spectrum_figure(
    modes: NDArray[np.int32], amplitudes: Array, region: Array, basis: NDArray[np.int64], name: str, title: str
) -> Figure:
    """Draw amplitudes against modes. If the retained region is very thin, a second panel uses the grid's basis.

    Parameters
    ----------
    modes : ndarray of int, shape (m, d)
        The Fourier modes.
    amplitudes : ndarray, shape (m,)
        The amplitude of each mode.
    region : ndarray, shape (2^d, d)
        The corners of the region of retained modes.
    basis : ndarray of int, shape (d, d)
        The basis of the grid.
    name : str
        The name of the variable.
    title : str
        The title.

    Returns
    -------
    Figure
        The figure.
    """
    label = f"|Fourier coefficient of {symbol(name)}|"
    if modes.shape[1] == 1:
        figure, axes = canvas(title, xlabel="mode j", ylabel=label, xscale="log", yscale="log")
        axes.plot(abs(modes[1:, 0]), amplitudes[1:], ".", markersize=2, markeredgewidth=0, rasterized=True)
        axes.axvline(region.max(), color="black", linewidth=1, label="edge of the retained region")
        axes.legend(frameon=False)
        return figure
    sliver = ConvexHull(region[:, :2]).volume < _SLIVER * np.ptp(region[:, :2], axis=0).prod()
    figure, panels = canvas(title, 2 if sliver else 1, square=not sliver, xlabel="mode j₁", ylabel="mode j₂")
    first, *others = panels if sliver else [panels]
    picture = _draw_modes(first, modes[:, :2], amplitudes, region[:, :2], "retained region")
    for axes in others:
        _draw_modes(axes, modes @ basis[:, :2], amplitudes, region @ basis[:, :2], None)
        axes.set(xlabel=f"j · {tuple(basis[:, 0].tolist())}", ylabel=f"j · {tuple(basis[:, 1].tolist())}")
    last = (others or [first])[-1]
    last.figure.colorbar(picture, ax=last, label=f"log₁₀ {label}")
    add_legend(first)
    return figure


def _draw_modes(axes: Any, modes: NDArray[Any], amplitudes: Array, corners: Array, label: str | None) -> Any:
    """Draw an image in which each pixel shows the largest amplitude of the modes that project onto that pixel."""
    reach = np.maximum(abs(modes).max(0), np.ceil(abs(corners).max(0)).astype(int))
    size = 1 + 2 * reach // _PIXELS
    cells = reach // size + 1
    image = np.zeros(2 * cells + 1)
    for sign in (1, -1):
        np.maximum.at(image, tuple((np.rint(sign * modes / size).astype(int) + cells).T), amplitudes)
    width, height = (cells + 0.5) * size
    hull = ConvexHull(corners).vertices
    axes.plot(*corners[np.r_[hull, hull[0]]].T, color="black", linewidth=1, label=label)
    digits = np.ma.log10(np.ma.masked_equal(image.T, 0))
    extent = (-width, width, -height, height)
    picture = axes.imshow(digits, origin="lower", extent=extent, aspect="auto", cmap="viridis", interpolation="nearest")
    axes.set(xlim=(-1.04 * width, 1.04 * width), ylim=(-1.04 * height, 1.04 * height))
    return picture
