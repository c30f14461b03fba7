"""What a three-dimensional panel holds. Each thing is drawn with Matplotlib, and is recorded for the web page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.plots.canvas import current_frame, symbol

# The opacity of a translucent sheet.
OPACITY = 0.35
# The direction of the light, with each axis scaled to the length 1.
_LIGHT = np.array([0.36, -0.48, 0.8])


@dataclass(frozen=True, eq=False)
class Layer:
    """One thing in space.

    Attributes
    ----------
    shape
        "line" or "dots" for points (3, m), "sheet" if they have `triangles` (k, 3), or "surface" for a grid (3, m, k).
        NaN breaks a line.
    colour
        The colour, or None to colour by height.
    label
        The name in the legend.
    size
        The width of a line or of a dot, in points.
    """

    shape: str
    points: Array
    colour: str | None = None
    label: str | None = None
    size: float = 1.0
    triangles: Indices | None = None


def record(axes: Any, *layers: Layer) -> None:
    """Record what has been drawn in a panel."""
    vars(axes).setdefault("vptori_layers", []).extend(layers)


def layers_of(axes: Any) -> list[Layer]:
    """Return what has been recorded for a panel."""
    return list(vars(axes).get("vptori_layers", ()))


def within_limits(points: Array) -> Array:
    """Return points (3, ...), with NaN for those outside the user's limits. Matplotlib does not clip in space."""
    for row, limits in enumerate((current_frame().xlim, current_frame().ylim)):
        if limits:
            points = np.where((min(limits) <= points[row]) & (points[row] <= max(limits)), points, np.nan)
    return points


def joined(curves: Sequence[Array]) -> Array:
    """Return several curves (3, m) as one line with breaks."""
    return np.hstack([np.zeros((3, 0)), *(np.c_[curve, np.full(3, np.nan)] for curve in curves)])


def draw_layers(axes: Any, names: Sequence[str], layers: Sequence[Layer]) -> None:
    """Draw sheets, with lines and dots on top of them in their order, and label the axes with these variables."""
    layers = [each for each in layers if np.isfinite(each.points).any()]
    record(axes, *layers)
    every = np.hstack([each.points for each in layers])
    lows, highs = np.nanmin(every, 1), np.nanmax(every, 1)
    spans = np.where(highs > lows, highs - lows, 1.0)
    axes.computed_zorder = False
    faces = []
    colours = []
    for layer in layers:
        points = within_limits(layer.points)
        if layer.shape == "line":
            axes.plot(*points, color=layer.colour, linewidth=layer.size, label=layer.label)
        elif layer.shape == "dots":
            style = {"markersize": layer.size, "markeredgewidth": 0, "rasterized": True}
            axes.plot(*points, "o", color=layer.colour, label=layer.label, **style)
        else:
            corners = points.T[layer.triangles]
            corners = corners[np.isfinite(corners).all((1, 2))]
            normals = np.cross(*(np.diff(corners, axis=1) / spans).swapaxes(0, 1))
            light = 0.55 + 0.45 * abs(normals @ _LIGHT) / (np.linalg.norm(normals, axis=1) + 1e-300)
            faces.append(corners)
            colours.append(np.c_[np.outer(light, to_rgba(layer.colour or "grey")[:3]), np.full(len(light), OPACITY)])
            axes.plot([], [], [], color=layer.colour, linewidth=6, alpha=2 * OPACITY, label=layer.label)
    if sum(map(len, faces)):  # One collection holds all the sheets, so that its triangles are sorted by depth.
        sheets = Poly3DCollection(np.concatenate(faces), facecolors=np.concatenate(colours), linewidths=0)
        sheets.set(rasterized=True, zorder=1)
        axes.add_collection3d(sheets)
    for axis, name, low, high, span in zip("xyz", names, lows, highs, spans, strict=True):
        axes.set(**{f"{axis}label": symbol(name), f"{axis}lim": (low - span / 50, high + span / 50)})
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=8)
    axes.view_init(elev=25, azim=-60)
    axes.set_box_aspect((1, 1, 0.8), zoom=0.98)
