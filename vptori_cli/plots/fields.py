"""Quantities over θ and over the modes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from vptori_cli.fourier.grid import Array
from vptori_cli.plots.canvas import canvas, symbol

_PIXELS = 400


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
    for number, (theta, (face, edge)) in enumerate(
        zip(orbits, (("black", "white"), ("white", "black")), strict=False), 1
    ):
        style = {"markerfacecolor": face, "markeredgecolor": edge, "markeredgewidth": 0.5}
        axes.plot(
            *theta,
            "o",
            markersize=3.5,
            label=f"orbit of maximum {number}" if len(orbits) > 1 else "orbit of the maximum",
            **style,
        )
        axes.plot(*theta[:, theta.shape[1] // 2], "*", markersize=9, **style)
    if omega is not None and orbits:
        line = orbits[0][:, [orbits[0].shape[1] // 2]] + np.outer(omega / np.linalg.norm(omega), [-0.12, 0.12])
        axes.plot(*line, color="#D55E00", linewidth=1, label="direction of ω")
    axes.set(xlim=(0, 1), ylim=(0, 1))
    if orbits:
        figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    return figure


def spectrum_figure(modes: NDArray[np.int32], amplitudes: Array, region: Array, name: str, title: str) -> Figure:
    """Amplitudes against the modes (m, d), with the retained region's outline (d, corners).

    Each pixel shows the largest mode in it, and further axes are projected out in the same way.
    """
    label = f"|Fourier coefficient of {symbol(name)}|"
    if modes.shape[1] == 1:
        figure, axes = canvas(title, xlabel="mode j", ylabel=label, xscale="log", yscale="log")
        axes.plot(abs(modes[1:, 0]), amplitudes[1:], ".", markersize=2, markeredgewidth=0, rasterized=True)
        axes.axvline(region.max(), color="black", linewidth=1, label="edge of the retained region")
        axes.legend(frameon=False)
        return figure
    figure, axes = canvas(title, square=True, xlabel="mode j₁", ylabel="mode j₂")
    reach = np.maximum(abs(modes[:, :2]).max(0), np.ceil(abs(region[:2]).max(1)).astype(int))
    size = 1 + 2 * reach // _PIXELS
    cells = reach // size + 1
    image = np.zeros(2 * cells + 1)
    for sign in (1, -1):
        np.maximum.at(image, tuple((np.rint(sign * modes[:, :2] / size).astype(int) + cells).T), amplitudes)
    edges = (cells + 0.5) * size
    shown = np.ma.log10(np.ma.masked_equal(image.T, 0))
    extent = (-edges[0], edges[0], -edges[1], edges[1])
    picture = axes.imshow(shown, origin="lower", extent=extent, aspect="auto", cmap="viridis", interpolation="nearest")
    figure.colorbar(picture, ax=axes, label=f"log₁₀ {label}")
    axes.plot(*region[:2], color="black", linewidth=1, label="retained region")
    axes.set(xlim=1.04 * np.array(extent[:2]), ylim=1.04 * np.array(extent[2:]))
    figure.legend(loc="outside lower center", frameon=False)
    return figure
