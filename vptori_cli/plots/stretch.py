"""The figure `stretch`: log S over the angles of a torus, with the orbits of the highest peaks of S."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.core.arrays import Array
from vptori_cli.plots.canvas import add_legend, canvas
from vptori_cli.plots.labels import torus_title
from vptori_cli.plots.torus import slice_torus
from vptori_cli.runs.lifecycle.select import Selection
from vptori_cli.runs.store.run import Run
from vptori_cli.tori.analysis.holes import holes

# The number of samples along each angle of a surface, and along a circle.
_SURFACE_SAMPLES = 768
_CIRCLE_SAMPLES = 2**17
# The number of images, and of preimages, of a peak that are drawn.
_ITERATES = 12


def stretch_plot(run: Run, selection: Selection) -> Figure:
    """Draw the stretch of a torus. Beyond two dimensions, a slice through the maximum of S is drawn.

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
    d = selection.system.d
    flow = selection.system.is_flow
    _, stretch, note = slice_torus(
        selection.torus, selection.entry.measures.theta_max, _SURFACE_SAMPLES, _CIRCLE_SAMPLES
    )
    torus_holes = holes(torus, flow)
    highest_peaks = [
        next(peak for peak in torus_holes.peaks if peak.orbit == number + 1) for number in range(torus_holes.count)
    ]
    # Only the peak itself is drawn for a flow, whose orbit is a line, and for d > 2, where the orbit leaves the slice.
    times = np.arange(-_ITERATES, _ITERATES + 1) * (d <= 2 and not flow)
    orbits = [(np.array(peak.theta)[:, None] + np.outer(torus.omega, times))[:2] % 1 for peak in highest_peaks]
    return stretch_figure(stretch, orbits, torus.omega if d == 2 else None, torus_title(run, selection, note))


def stretch_figure(stretch: Array, orbits: Sequence[Array], omega: Array | None, title: str) -> Figure:
    """Draw log S as a curve or as an image.

    Parameters
    ----------
    stretch : ndarray, shape (N,) or (N, N)
        S on a regular grid of angles.
    orbits : sequence of ndarray, each of shape (1, M) or (2, M)
        The angles along the orbit of each peak, with the peak itself in the middle.
    omega : ndarray of shape (2,), or None
        If given, the direction of ω is drawn through the first peak.
    title : str
        The title.

    Returns
    -------
    Figure
        The figure.
    """
    if stretch.ndim == 1:
        figure, axes = canvas(title, xlabel="θ", ylabel="log S", xlim=(0, 1))
        axes.plot(np.arange(len(stretch)) / len(stretch), np.log(stretch), linewidth=0.7, rasterized=True)
        for (theta,) in orbits[:1]:
            heights = np.log(stretch[np.rint(theta * len(stretch)).astype(int) % len(stretch)])
            axes.plot(theta, heights, "o", markersize=3.5, label="orbit of the maximum")
            add_legend(axes)
        return figure
    figure, axes = canvas(title, square=True, xlabel="θ₁", ylabel="θ₂")
    half = 0.5 / len(stretch)
    image = axes.imshow(np.log(stretch.T), origin="lower", extent=(-half, 1 - half) * 2, cmap="viridis")
    axes.figure.colorbar(image, ax=axes, label="log S")
    for number, theta, face, edge in zip((1, 2), orbits, ("black", "white"), ("white", "black"), strict=False):
        style = {"markerfacecolor": face, "markeredgecolor": edge, "markeredgewidth": 0.5}
        label = f"orbit of maximum {number}" if len(orbits) > 1 else "orbit of the maximum"
        axes.plot(*theta, "o", markersize=3.5, label=label, **style)
        axes.plot(*theta[:, theta.shape[1] // 2], "*", markersize=9, **style)
    if omega is not None and orbits:
        line = orbits[0][:, [orbits[0].shape[1] // 2]] + np.outer(omega / np.linalg.norm(omega), [-0.12, 0.12])
        axes.plot(*line, color="#D55E00", linewidth=1, label="direction of ω")
    axes.set(xlim=(0, 1), ylim=(0, 1))
    if orbits:
        add_legend(axes, ncols=3, fontsize=8)
    return figure
