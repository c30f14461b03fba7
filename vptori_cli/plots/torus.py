"""The figure `torus`: an invariant circle in the plane, or a surface in space."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from vptori_cli.core.arrays import Array
from vptori_cli.plots.canvas import COLOURS, canvas, symbol
from vptori_cli.plots.labels import torus_title
from vptori_cli.plots.space import Layer, record, within_limits
from vptori_cli.runs.lifecycle.select import Selection
from vptori_cli.runs.store.run import Run
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.magnetic import field_periods
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.sampling import sample
from vptori_cli.tori.analysis.section import islands, shown_variables
from vptori_cli.tori.analysis.stretch import max_stretch
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.start.solver import system_of

# The number of samples along each angle of a surface, and along a circle.
_SURFACE_SAMPLES = 120
_CIRCLE_SAMPLES = 8192


def torus_plot(run: Run, selection: Selection) -> Figure:
    """Draw a torus of a run."""
    return _figure(selection.system, selection.torus, selection.entry.measures.theta_max, torus_title(run, selection))


def torus_figure(definition: Definition, torus: Torus) -> Figure:
    """Draw a torus that belongs to no run."""
    omega = ", ".join(f"{value:.4f}" for value in definition.to_spec_omega(torus.omega.tolist()))
    title = f"{definition.name}, ω = {omega}, {symbol(definition.continued)} = {torus.eps:.6g}"
    theta_max = max_stretch(torus).theta.tolist() if len(torus.omega) > 2 else []
    return _figure(system_of(definition), torus, theta_max, title)


def _figure(system: System, torus: Torus, theta_max: Sequence[float], title: str) -> Figure:
    """Draw a torus, and its images if it belongs to an island chain."""
    names = system.definition.variables
    points, _, note = slice_torus(torus, theta_max, _SURFACE_SAMPLES, _CIRCLE_SAMPLES)
    for axis in range(min(system.d, 2)):  # Repeat the first row one turn later, to close the surface.
        turn = torus.winding[:, axis].reshape(-1, *[1] * min(system.d, 2))
        points = np.concatenate([points, points.take([0], axis + 1) + turn], axis + 1)
    chain = islands(system, torus, points)
    if periods := field_periods(system.definition):
        return _flux_surface_figure(points, periods, title)
    if system.d == 1:
        shown = shown_variables(system, torus)
        return circle_figure([island[shown] for island in chain], [names[i] for i in shown], title)
    shown = [*np.delete(np.arange(len(names)), system.action)[:2], system.action]
    return surface_figure([island[shown] for island in chain], [names[i] for i in shown], title + note)


def _flux_surface_figure(points: Array, periods: int, title: str) -> Figure:
    """Draw the points (R, Z, phi) of a flux surface in real space, turned into every field period."""
    r, z, phi = points
    stride = max(1, periods // 2)  # The whole surface needs no more points than two periods have.
    turned = (phi + math.tau * period / periods for period in range(periods))
    surfaces = [np.array([r * np.cos(each), r * np.sin(each), z]) for each in turned]
    kept = np.unique(np.r_[0 : r.shape[1] : stride, r.shape[1] - 1])
    figure = surface_figure([surface[..., kept] for surface in surfaces], ["x", "y", "Z"], title)
    axes: Any = figure.axes[0]
    axes.set_box_aspect(np.ptp(np.concatenate(surfaces, 1), (1, 2)), zoom=0.95)
    axes.locator_params(axis="z", nbins=2)
    return figure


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
    figure, axes = canvas(title, square=True, in_space=True)
    all_heights = np.array([points[2] for points in surfaces])
    heights = ScalarMappable(Normalize(all_heights.min(), all_heights.max()), colormaps["viridis"])
    style = {"rstride": 1, "cstride": 1, "shade": False, "antialiased": False, "rasterized": True}
    for points in surfaces:
        colours = heights.to_rgba(points[2])
        record(axes, Layer("surface", points))
        points = within_limits(points)
        if np.isfinite(points).any():
            axes.plot_surface(*points, facecolors=colours, **style)
    axes.set(xlabel=symbol(names[0]), ylabel=symbol(names[1]), zlabel=symbol(names[2]))
    axes.zaxis.labelpad = 10
    axes.tick_params(axis="z", pad=5)
    axes.locator_params(nbins=5)
    axes.view_init(elev=35, azim=-55)
    axes.set_box_aspect((1, 1, 0.6), zoom=0.95)
    axes.figure.colorbar(heights, ax=axes, label=symbol(names[2]), shrink=0.6, pad=0.12)
    return figure


def slice_torus(torus: Torus, theta_max: Sequence[float], size: int, line: int) -> tuple[Array, Array, str]:
    """Sample a torus over its first one or two angles. Any further angles are fixed at the maximum of S.

    Parameters
    ----------
    torus : Torus
        The torus.
    theta_max : sequence of float
        The angles at which S is largest. Only those after the second are used.
    size : int
        The number of samples along each of the two angles, if d ≥ 2.
    line : int
        The number of samples if d = 1.

    Returns
    -------
    points : ndarray, shape (n, line) or (n, size, size)
        The points k(θ).
    stretch : ndarray, shape (line,) or (size, size)
        The stretch S(θ).
    note : str
        The values of the fixed angles, for a title.
    """
    d = len(torus.omega)
    fixed_angles = np.r_[0, 0, theta_max[2:]][:d]
    shifted = replace(torus, coefficients=torus.coefficients * np.exp(2j * np.pi * (torus.modes @ fixed_angles)))
    _, points, stretch = sample(shifted, (line,) if d == 1 else (size, size) + (1,) * (d - 2))
    note = "".join(f", {symbol(f'θ{i + 1}')} = {fixed_angles[i]:.3f}" for i in range(2, d))
    return points.reshape(points.shape[:3]), stretch.reshape(stretch.shape[:2]), note
