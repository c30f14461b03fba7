"""The three-dimensional panel of a figure as a web page, which the reader rotates. It needs no network."""

from __future__ import annotations

import html
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from plotly import graph_objects

from vptori_cli.core.errors import InputError
from vptori_cli.plots.space import OPACITY, Layer, layers_of

# The distance of the eye from the centre of the box, and the pixels in one of Matplotlib's points.
_EYE_DISTANCE = 2.6
_PIXELS = 2.5


def page_of(figure: Figure) -> str:
    """Return the page of a figure, with the title, the limits and the viewpoint of its three-dimensional panel."""
    axes: Any = next((each for each in figure.axes if layers_of(each)), None)
    if axes is None:
        raise InputError("this figure is flat, so it cannot be a web page; write it as .png, .pdf or .svg")
    layers = layers_of(axes)
    elevation, azimuth = math.radians(axes.elev), math.radians(axes.azim)
    eye = math.cos(elevation) * math.cos(azimuth), math.cos(elevation) * math.sin(azimuth), math.sin(elevation)
    box = axes.get_box_aspect()
    scene = {
        f"{axis}axis": {"title": _text(getattr(axes, f"get_{axis}label")()), "range": getattr(axes, f"get_{axis}lim")()}
        for axis in "xyz"
    } | {
        "camera": {"eye": {axis: _EYE_DISTANCE * each for axis, each in zip("xyz", eye, strict=True)}},
        "aspectmode": "manual",
        "aspectratio": dict(zip("xyz", box.tolist(), strict=True)),
    }
    title = _text(axes.get_title() or figure.get_suptitle())
    layout = {
        "title": title,
        "scene": scene,
        "template": "plotly_white",
        "coloraxis": {"colorscale": "Viridis", "colorbar": {"title": _text(axes.get_zlabel()), "len": 0.6}},
        "legend": {"itemsizing": "constant"},
        "margin": {"l": 0, "r": 0, "b": 0, "t": 50},
    }
    body = graph_objects.Figure([_trace(each) for each in layers], layout).to_html(
        config={"displaylogo": False}, include_plotlyjs=True, full_html=False, default_height="97vh", div_id="figure"
    )
    head = f'<head><meta charset="utf-8"><title>{title}</title></head>'
    return f"<!DOCTYPE html>\n<html>\n{head}\n<body>{body}</body>\n</html>\n"


def _trace(layer: Layer) -> dict[str, Any]:
    trace = dict(zip("xyz", layer.points, strict=True)) | {
        "name": _text(layer.label or ""),
        "showlegend": bool(layer.label),
    }
    if layer.shape == "surface":
        return trace | {"type": "surface", "coloraxis": "coloraxis"}
    if layer.triangles is not None:
        corners = dict(zip("ijk", layer.triangles.T.astype(np.int32), strict=True))
        # The default lighting takes the normals of small triangles to be 0.
        lighting = {"facenormalsepsilon": 0, "vertexnormalsepsilon": 0}
        return trace | corners | {"type": "mesh3d", "color": layer.colour, "opacity": OPACITY, "lighting": lighting}
    colour = {"color": layer.colour} if layer.colour else {"color": layer.points[2], "coloraxis": "coloraxis"}
    if layer.shape == "line":
        return trace | {"type": "scatter3d", "mode": "lines", "line": colour | {"width": _PIXELS * layer.size}}
    # A cloud of small dots must not hide what it surrounds.
    marker = {"size": max(1.0, layer.size), "opacity": OPACITY if layer.colour and layer.size <= 1 else 1.0}
    return trace | {"type": "scatter3d", "mode": "markers", "marker": colour | marker}


def _text(label: str) -> str:
    """Convert a Matplotlib label. Plotly reads some tags, so the user's text is escaped."""
    return html.escape(label.replace(r"\$", "$"), quote=False)
