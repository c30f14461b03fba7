"""ε_cr over a sweep."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.core.arrays import Array
from vptori_cli.plots.canvas import canvas, plain, symbol

_EPS_CR = r"$\varepsilon_{cr}$"


def curve_figure(series: Mapping[str, Array], name: str, title: str) -> Figure:
    """Each series has the rows x, ε_cr, lower and upper."""
    figure, axes = canvas(title, xlabel=symbol(name), ylabel=_EPS_CR)
    for label, table in series.items():
        x, value, lower, upper = table[:, np.argsort(table[0])]
        bars = np.maximum([value - lower, upper - value], 0)
        axes.errorbar(x, value, bars, fmt="o-", markersize=3, linewidth=0.8, capsize=3, label=plain(label))
    if len(series) > 1:
        axes.legend(frameon=False, fontsize=8)
    return figure


def plane_figure(omega: Array, values: Array, best: int, best_label: str, title: str) -> Figure:
    """ε_cr at each ω of shape (2, N), NaN where there is no estimate, with the most robust torus marked."""
    figure, axes = canvas(title, square=True, xlabel="ω₁", ylabel="ω₂", aspect="equal")
    size, known = float(np.clip(9000 / len(values), 3, 120)), np.isfinite(values)
    dots = axes.scatter(*omega[:, known], c=values[known], s=size, cmap="viridis", linewidths=0)
    if not known.all():
        axes.scatter(*omega[:, ~known], s=size / 2, marker="x", color="grey", linewidths=0.6, label="no estimate")
    ring = {"facecolors": "none", "edgecolors": "#D55E00", "linewidths": 1.5}
    axes.scatter(*omega[:, best], s=2 * size + 60, label=f"most robust: {plain(best_label)}", **ring)
    figure.colorbar(dots, ax=axes, label=_EPS_CR)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=8)
    return figure
