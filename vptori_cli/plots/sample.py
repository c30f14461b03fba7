"""The figures of a scan of a sample: the starts by their kind, and the regular orbits in the plane of ω."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.errors import InputError
from vptori_cli.orbits.birkhoff.classification import needs_paths
from vptori_cli.orbits.birkhoff.kinds import Kind
from vptori_cli.orbits.scan import Scan
from vptori_cli.plots.canvas import add_legend, canvas, current_frame, symbol
from vptori_cli.plots.leak import median_figure, time_label
from vptori_cli.plots.scan import draw_profile
from vptori_cli.plots.shares import KIND_COLOURS, kind_labels

# Resonances are drawn in order of |k₁| + |k₂|, until there are this many lines in view or this order is reached.
_LINE_COUNT = 30
_MAX_ORDER = 60


def sample_plot(scan: Scan) -> Figure:
    """Draw the figure of a scan that has a sample.

    Parameters
    ----------
    scan : Scan
        The result of the scan.

    Returns
    -------
    Figure
        The starts by their kind, beside the plane of ω, or ω against the first name of the sample if there is one
        frequency. Of each line, only the middle value is drawn. With conditions, the figure shows the median time
        against a scanned parameter, or else the time of each start.
    """
    definition = scan.orbits.system.definition
    if scan.exits and (median := median_figure(scan)):
        return median

    values = scan.points | scan.orbits.system.parameters_by_name(scan.orbits.parameters)
    chosen = np.arange(len(scan.found.kind))
    title = definition.name
    for axis in scan.axes:
        distinct = np.unique(values[axis.name][chosen])
        chosen = chosen[values[axis.name][chosen] == distinct[len(distinct) // 2]]
        title += f", {symbol(axis.name)} = {distinct[len(distinct) // 2]:.6g}"
    # The first name of the box is usually an action, which goes upwards.
    names = list(dict.fromkeys([*scan.starts.sample, *definition.variables]))
    up, across = (names * 2)[:2]
    if across in definition.variables and up in definition.variables:
        across, up = sorted((across, up), key=definition.variables.index)
    starts = np.array([values[across][chosen], values[up][chosen]])
    if scan.exits:
        figure, axes = canvas(title, square=True, xlabel=symbol(across), ylabel=symbol(up))
        _draw_times(axes, starts, scan.exits.time[chosen], time_label(scan))
        return figure

    figure, (left, right) = canvas(title, panels=2)
    left.set(xlabel=symbol(across), ylabel=symbol(up))
    kinds = scan.found.kind[chosen]
    present = [kind for kind in KIND_COLOURS if (kinds == kind).any()]
    for kind in reversed(present):
        left.scatter(*starts[:, kinds == kind], color=KIND_COLOURS[kind], **_dots(len(chosen)))
    add_legend(left, _legend(scan, present), ncols=len(present), fontsize=8)
    if scan.found.omega.shape[1] > 1:
        _draw_frequencies(right, scan, chosen)
    else:
        draw_profile(right, up, starts[1], scan.found.omega[chosen], kinds)
    return figure


def frequency_plot(scan: Scan) -> Figure:
    """Draw the regular orbits of any scan in the plane of ω₁ and ω₂, with the resonance lines.

    If a line varies a parameter, the tori are coloured by it, and those with the largest values lie on top. Over ε, the
    colours then show the critical function.
    """
    if scan.found.omega.shape[1] < 2:
        raise InputError("this system has one frequency, so it has no plane of ω; the usual figure shows its profile")
    definition = scan.orbits.system.definition
    figure, axes = canvas(f"{definition.name}: the regular orbits, and the resonances k·ω = l", square=True)
    varied = [axis.name for axis in scan.axes if axis.name not in definition.variables and len(axis.values) > 1]
    name = definition.continued if definition.continued in varied else next(iter(varied), None)
    _draw_frequencies(axes, scan, np.arange(len(scan.found.kind)), name)
    add_legend(axes, _legend(scan, ["island"] if name else ["torus", "island"]), ncols=2, fontsize=8)
    return figure


def resonance_lines(limits: Array, unit: float) -> list[tuple[int, int, int]]:
    """Return the lowest resonances (k₁, k₂, l), without common factors, whose lines k·ω = l·unit cross a rectangle.

    `limits` (2, 2) holds the two ends of each component of ω. The unit of a steady flow is 0.

    Examples
    --------
    >>> resonance_lines(np.array([[0.4, 0.6], [0.1, 0.2]]), 1.0)[:2]
    [(2, 0, 1), (1, -2, 0)]
    """
    corners = np.array(np.meshgrid(*limits)).reshape(2, -1)
    lines: list[tuple[int, int, int]] = []
    for order in range(1, _MAX_ORDER + 1):
        modes = {(k, sign * (order - k)) for k in range(1, order + 1) for sign in (1, -1)} | {(0, order)}
        for mode in sorted(modes):
            low, high = np.sort(mode @ corners)[[0, -1]]
            levels = range(math.ceil(low / unit), math.floor(high / unit) + 1) if unit else [0] * int(low <= 0 <= high)
            lines += [(*mode, level) for level in levels[:_LINE_COUNT] if math.gcd(*mode, level) == 1]
        if len(lines) >= _LINE_COUNT:
            break
    return lines


def _draw_frequencies(axes: Any, scan: Scan, chosen: Indices, coloured_by: str | None = None) -> None:
    """Draw the tori and the tubes among the chosen orbits, over the resonance lines."""
    axes.set(xlabel="ω₁", ylabel="ω₂")
    found = scan.found
    system = scan.orbits.system
    tori, tubes = (chosen[found.kind[chosen] == kind] for kind in (Kind.TORUS, Kind.ISLAND))
    dots = _dots(len(tori) + len(tubes))
    if coloured_by and len(tori):
        values = scan.points[coloured_by]
        tori = tori[np.argsort(abs(values[tori]), kind="stable")]
        drawn = axes.scatter(*found.omega[tori, :2].T, c=values[tori], cmap="viridis", **dots)
        axes.figure.colorbar(drawn, ax=axes, label=f"{symbol(coloured_by)} of the tori")
    else:
        axes.scatter(*found.omega[tori, :2].T, color=KIND_COLOURS["torus"], **dots)
    axes.scatter(*found.omega[tubes, :2].T, color=KIND_COLOURS["island"], **dots)

    frame = current_frame()
    is_first = axes is axes.figure.axes[0] or any(axes is each for each in frame.panels[:1])
    limits = np.array([(is_first and frame.xlim) or axes.get_xlim(), (is_first and frame.ylim) or axes.get_ylim()])
    unit = 0.0 if system.is_steady else 1 / system.units.time
    for *mode, level in resonance_lines(limits, unit):
        foot = level * unit * np.array(mode) / np.dot(mode, mode)
        width = 1.2 / math.sqrt(abs(mode[0]) + abs(mode[1]))
        axes.axline(foot, np.add(foot, [-mode[1], mode[0]]), color="#777777", linewidth=width / 2, zorder=0)
    axes.set(xlim=limits[0], ylim=limits[1])


def _draw_times(axes: Any, starts: Array, times: Array, label: str) -> None:
    """Colour the starts (2, m) by their times, and draw those that did not cross in grey."""
    crossed = np.isfinite(times)
    dots = _dots(len(times))
    axes.scatter(*starts[:, ~crossed], color=KIND_COLOURS["chaotic"], label="did not cross", **dots)
    positive = times[crossed & (times > 0)]
    if crossed.any():
        least = positive.min() if len(positive) else 1.0
        scale = LogNorm(least, max(positive.max(initial=0), 2 * least))
        drawn = axes.scatter(*starts[:, crossed], c=np.maximum(times[crossed], least), norm=scale, **dots)
        axes.figure.colorbar(drawn, ax=axes, label=label)
    if not crossed.all():
        add_legend(axes, place="right")


def _legend(scan: Scan, kinds: list[str]) -> list[Line2D]:
    count = scan.found.omega.shape[1]
    labels = kind_labels(count, not needs_paths(scan.orbits.system, count))
    return [Line2D([], [], linestyle="", marker="o", color=KIND_COLOURS[kind], label=labels[kind]) for kind in kinds]


def _dots(count: int) -> dict[str, Any]:
    return {"s": float(np.clip(2e4 / max(count, 1), 0.3, 12)), "linewidths": 0, "rasterized": True}
