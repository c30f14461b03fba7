"""Quantities over θ and over the modes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.spatial import ConvexHull

from vptori_cli.core.arrays import Array
from vptori_cli.plots.canvas import canvas, symbol

_PIXELS = 400
# A region that fills less of its bounding box than this is too thin to read.
_SLIVER = 0.08


def stretch_figure(stretch: Array, orbits: Sequence[Array], omega: Array | None, title: str) -> Figure:
    """log S on a regular grid in one or two angles. Each orbit is (d, N), with its maximum in the middle."""
    if stretch.ndim == 1:
        figure, axes = canvas(title, xlabel="θ", ylabel="log S", xlim=(0, 1))
        axes.plot(np.arange(len(stretch)) / len(stretch), np.log(stretch), linewidth=0.7, rasterized=True)
        for (theta,) in orbits[:1]:
            heights = np.log(stretch[np.rint(theta * len(stretch)).astype(int) % len(stretch)])
            axes.plot(theta, heights, "o", markersize=3.5, label="orbit of the maximum")
            figure.legend(loc="outside lower center", frameon=False)
        return figure
    figure, axes = canvas(title, square=True, xlabel="θ₁", ylabel="θ₂")
    half = 0.5 / len(stretch)
    image = axes.imshow(np.log(stretch.T), origin="lower", extent=(-half, 1 - half) * 2, cmap="viridis")
    figure.colorbar(image, ax=axes, label="log S")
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
        figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    return figure


def spectrum_figure(
    modes: NDArray[np.int32], amplitudes: Array, region: Array, basis: NDArray[np.int64], name: str, title: str
) -> Figure:
    """Amplitudes against the modes (m, d), with the corners (count, d) of the retained region.

    Where that region is a mere sliver, a second panel shows the spectrum in the grid's own `basis`.
    """
    label = f"|Fourier coefficient of {symbol(name)}|"
    if modes.shape[1] == 1:
        figure, axes = canvas(title, xlabel="mode j", ylabel=label, xscale="log", yscale="log")
        axes.plot(abs(modes[1:, 0]), amplitudes[1:], ".", markersize=2, markeredgewidth=0, rasterized=True)
        axes.axvline(region.max(), color="black", linewidth=1, label="edge of the retained region")
        axes.legend(frameon=False)
        return figure
    sliver = ConvexHull(region[:, :2]).volume < _SLIVER * np.ptp(region[:, :2], axis=0).prod()
    figure, _ = canvas(title, 2 if sliver else 1, square=not sliver, xlabel="mode j₁", ylabel="mode j₂")
    first, *others = figure.axes
    picture = _draw_modes(first, modes[:, :2], amplitudes, region[:, :2], "retained region")
    for axes in others:
        _draw_modes(axes, modes @ basis[:, :2], amplitudes, region @ basis[:, :2], None)
        axes.set(xlabel=f"j · {tuple(basis[:, 0].tolist())}", ylabel=f"j · {tuple(basis[:, 1].tolist())}")
    figure.colorbar(picture, ax=figure.axes[-1], label=f"log₁₀ {label}")
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def _draw_modes(axes: Any, modes: NDArray[Any], amplitudes: Array, corners: Array, label: str | None) -> Any:
    """Each pixel shows the largest mode in it, so any further axes are projected out."""
    reach = np.maximum(abs(modes).max(0), np.ceil(abs(corners).max(0)).astype(int))
    size = 1 + 2 * reach // _PIXELS
    cells = reach // size + 1
    image = np.zeros(2 * cells + 1)
    for sign in (1, -1):
        np.maximum.at(image, tuple((np.rint(sign * modes / size).astype(int) + cells).T), amplitudes)
    width, height = (cells + 0.5) * size
    hull = ConvexHull(corners).vertices
    axes.plot(*corners[np.r_[hull, hull[0]]].T, color="black", linewidth=1, label=label)
    digits, extent = np.ma.log10(np.ma.masked_equal(image.T, 0)), (-width, width, -height, height)
    picture = axes.imshow(digits, origin="lower", extent=extent, aspect="auto", cmap="viridis", interpolation="nearest")
    axes.set(xlim=(-1.04 * width, 1.04 * width), ylim=(-1.04 * height, 1.04 * height))
    return picture
