"""The figure of `vptori manifolds` in three dimensions: the translucent sheets, and a slice through their lobes."""

from __future__ import annotations

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.plots.canvas import COLOURS, add_legend, canvas, symbol
from vptori_cli.plots.labels import survey_title
from vptori_cli.plots.space import Layer, draw_layers, joined
from vptori_cli.transport.section import SectionMap
from vptori_cli.transport.space_tangle import SpaceTangle

_COLOURS = {"unstable": COLOURS[1], "stable": COLOURS[0], "intersection": "#000000"}
# A curve is shown until it is this fraction of the sheets' extent outside them.
_MARGIN = 0.15


def sheets_figure(setup: SectionMap, tangle: SpaceTangle) -> Figure:
    """Draw the manifolds with their intersection curves, and beside them their traces on a plane."""
    names = setup.system.definition.variables[:3]
    volumes = " and ".join(f"{each.volume:.4g}" for each in tangle.turnstiles)
    subject = f"manifolds, with the turnstile volume{'s' * (len(tangle.turnstiles) > 1)} {volumes}"
    figure, (in_space, flat) = canvas(survey_title(setup, subject if volumes else "manifolds"), panels=2, in_space=True)
    every = np.hstack([*tangle.ends, *(sheet.points for sheet in tangle.sheets)])
    lows, highs = every.min(1)[:, None], every.max(1)[:, None]
    spans = np.where(highs > lows, highs - lows, 1.0)

    layers = []
    for kind, colour in _COLOURS.items():
        sheets = [sheet for sheet in tangle.sheets if sheet.kind == kind and sheet.triangles is not None]
        if sheets:
            starts = np.cumsum([0, *(sheet.points.shape[1] for sheet in sheets)])
            triangles = np.vstack([sheet.triangles + start for sheet, start in zip(sheets, starts, strict=False)])
            points = np.hstack([sheet.points for sheet in sheets])
            layers.append(Layer("sheet", points, colour, f"{kind} sheet", triangles=triangles))
        line = joined([curve.points for curve in tangle.curves if curve.kind == kind])
        is_near = ((line > lows - _MARGIN * spans) & (line < highs + _MARGIN * spans)).all(0)
        size = 0.5 if kind == "intersection" else 1.0
        layers.append(Layer("line", np.where(is_near, line, np.nan), colour, f"{kind} curves", size))
    is_circle = tangle.ends[0].shape[1] > 1
    shape, label, size = ("line", "hyperbolic circle", 2.0) if is_circle else ("dots", "saddles", 5.0)
    draw_layers(in_space, names, [*layers, Layer(shape, joined(tangle.ends), COLOURS[2], label, size)])

    origin, normal, rows = _plane(tangle.ends, spans[:, 0])
    for layer in layers:
        if layer.triangles is not None:
            segments = _traces(layer.points, layer.triangles, normal @ (layer.points - origin[:, None]))
            flat.add_collection(
                LineCollection(list(segments[..., rows]), colors=layer.colour, linewidths=0.8, capstyle="round")
            )
    if not is_circle:
        flat.plot(*np.hstack(tangle.ends)[rows], "o", color=COLOURS[2], markersize=4)
    flat.autoscale_view()
    flat.set_box_aspect(1)
    (hidden,) = {0, 1, 2} - set(rows)
    is_level = not abs(normal * spans[:, 0])[rows].max() > 1e-6 * abs(normal * spans[:, 0])[hidden]
    value = origin[hidden] if abs(origin[hidden]) > 1e-9 * spans[hidden, 0] else 0.0
    plane = f"{symbol(names[hidden])} = {value:.4g}" if is_level else "through both saddles"
    flat.set(xlabel=symbol(names[rows[0]]), ylabel=symbol(names[rows[1]]))
    flat.set_title(f"the slice {plane}", fontsize=9)
    add_legend(in_space, ncols=6, fontsize=8)
    return figure


def _plane(ends: tuple[Array, ...], spans: Array) -> tuple[Array, Array, list[int]]:
    """Return a point and the normal of a plane across a circle or through the saddles, and its two coordinates."""
    origin = np.hstack(ends).mean(1)
    if ends[0].shape[1] > 1:
        hidden = int(abs((ends[0][:, -1] - ends[0][:, 0]) / spans).argmax())
        return origin, np.eye(3)[hidden], [row for row in range(3) if row != hidden]
    axis = ends[-1][:, 0] - ends[0][:, 0] if len(ends) > 1 else np.eye(3)[0]
    along = int(abs(axis / spans).argmax())
    across = 1 if along == 2 else 2
    return origin, np.cross(axis, np.eye(3)[across]), sorted([along, across])


def _traces(points: Array, triangles: Indices, heights: Array) -> Array:
    """Return the segments (k, 2, 3) in which triangles meet the plane of height 0."""
    following = np.roll(triangles, 1, 1)
    is_cut = (heights[triangles] > 0) != (heights[following] > 0)
    tails, heads = triangles[is_cut], following[is_cut]
    shares = heights[tails] / (heights[tails] - heights[heads])
    return np.asarray((points[:, tails] + shares * (points[:, heads] - points[:, tails])).T.reshape(-1, 2, 3))
