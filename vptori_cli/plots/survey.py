"""A scan: its Poincaré plot, beside its frequency profile or its map of regular and chaotic starts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.plots.canvas import COLOURS, canvas, symbol

_CHAOTIC = "#999999"
_ESCAPED = "#D55E00"
_DOTS = {"linestyle": "", "marker": ".", "markeredgewidth": 0, "rasterized": True}

Bisection = Indices
Plane = Sequence[Sequence[float]]


def poincare_figure(orbits: Sequence[Array], regular: Flags, names: Sequence[str], title: str) -> tuple[Figure, Any]:
    """Orbits (2, N), the regular ones in colour, and an empty panel beside them."""
    figure, (axes, other) = canvas(title, panels=2)
    axes.set(xlabel=symbol(names[0]), ylabel=symbol(names[1]))
    for index in np.argsort(regular, kind="stable"):
        axes.plot(*orbits[index], markersize=1.2, color=COLOURS[index % 6] if regular[index] else _CHAOTIC, **_DOTS)
    # An orbit that wanders off must not shrink the rest to a line.
    steady = [orbit for orbit, is_regular in zip(orbits, regular, strict=True) if is_regular and orbit.size]
    if steady:
        for limit, values in zip((axes.set_xlim, axes.set_ylim), np.hstack(steady), strict=True):
            (low, high), span = limit(), np.ptp(values)
            if high - low > 2 * span > 0:
                limit(max(low, values.min() - 0.4 * span), min(high, values.max() + 0.4 * span))
    return figure, other


def draw_profile(axes: Any, name: str, values: Array, omega: Array, regular: Flags, escaped: Flags) -> None:
    """ω (m, d) along a line."""
    axes.set(xlabel=symbol(name), ylabel="ω")
    for index, column in enumerate(omega.T):
        label = symbol(f"ω{index + 1}") if omega.shape[1] > 1 else "regular"
        axes.plot(values[regular], column[regular], markersize=4, color=COLOURS[2 * index % 6], label=label, **_DOTS)
    if (chaotic := ~regular & ~escaped).any():
        places = np.repeat(values[chaotic], omega.shape[1])
        axes.plot(places, omega[chaotic].ravel(), markersize=3, color=_CHAOTIC, label="chaotic", **_DOTS)
    if escaped.any():
        heights, at_the_foot = np.full(escaped.sum(), 0.02), axes.get_xaxis_transform()
        axes.plot(values[escaped], heights, "|", color=_ESCAPED, label="escapes", transform=at_the_foot)
    axes.legend(frameon=False, fontsize=8, markerscale=2)


def draw_map(
    axes: Any, names: Sequence[str], values: Plane, places: Bisection, omega: Array, regular: Flags, escaped: Flags
) -> None:
    """The first component of ω over a plane, where the orbits are regular."""
    axes.set(xlabel=symbol(names[0]), ylabel=symbol(names[1]))
    colour_cells(axes, values, places, escaped, cmap=ListedColormap([_CHAOTIC, _ESCAPED]), vmin=0, vmax=1)
    picture = colour_cells(axes, values, places[regular], omega[regular, 0], cmap="viridis")
    axes.figure.colorbar(picture, ax=axes, label=f"{'ω₁' if omega.shape[1] > 1 else 'ω'} of regular orbits")
    marks = [Patch(color=_CHAOTIC, label="chaotic"), Patch(color=_ESCAPED, label="escapes")]
    shown = marks if escaped.any() else marks[:1]
    axes.figure.legend(handles=shown, loc="outside lower right", ncols=2, frameon=False, fontsize=8)


def colour_cells(axes: Any, values: Plane, places: Bisection, colours: NDArray[Any], **style: Any) -> Any:
    """Colour the cells of a plane at these places, which count with the last axis fastest. The rest stay clear."""
    table = np.full((len(values[0]), len(values[1])), np.nan)
    table.flat[places] = colours
    return axes.pcolormesh(*values, table.T, shading="nearest", rasterized=True, **style)
