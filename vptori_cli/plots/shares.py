"""The figure of `vptori scan --summary`: the share of each kind of orbit, against a parameter."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vptori_cli.plots.canvas import COLOURS, add_legend, canvas, symbol

KIND_COLOURS = {
    "torus": COLOURS[0],
    "island": COLOURS[4],
    "periodic": COLOURS[2],
    "chaotic": "#999999",
    "escaped": COLOURS[1],
    "undecided": "#000000",
}
# The curves for the values of a second parameter take these styles in turn.
_STYLES: tuple[Any, ...] = ("-", "--", ":", "-.")
_LABEL = "share of the orbits"


def kind_labels(frequency_count: int, is_rotational: bool) -> dict[str, str]:
    """Return the label of each kind. `is_rotational` says whether the system has one angle for each frequency."""
    tori = "rotational tori" if is_rotational else "tori"
    return {kind: kind for kind in KIND_COLOURS} | {
        "torus": tori,
        "island": "tubes" if frequency_count > 1 else "islands",
    }


def shares_plot(rows: Sequence[Mapping[str, Any]], scanned: Sequence[str], labels: Mapping[str, str]) -> Figure:
    """Draw the share of each kind that occurs, with its standard error.

    Parameters
    ----------
    rows : sequence of mapping
        The rows of the summary.
    scanned : sequence of str
        The scanned parameters. With none the figure has bars. With two it has a set of curves against the one that has
        more values, for each of up to four values of the other.
    labels : mapping
        The label of each kind.

    Returns
    -------
    Figure
        The figure.
    """
    kinds = [kind for kind in labels if any(row["fractions"][kind] for row in rows)]
    title = f"The kinds of {rows[0]['orbits']:,} orbits{' at each value' * bool(scanned)}, with standard errors"
    figure, axes = canvas(title, ylabel=_LABEL, ylim=(0, 1.02))
    if not scanned:
        shares, errors = ([rows[0][key][kind] for kind in kinds] for key in ("fractions", "errors"))
        axes.bar(list(map(labels.get, kinds)), shares, yerr=errors, color=list(map(KIND_COLOURS.get, kinds)), capsize=3)
        return figure

    name, *others = sorted(scanned, key=lambda each: -len({row["parameters"][each] for row in rows}))
    series = defaultdict(list)
    for row in sorted(rows, key=lambda row: row["parameters"][name]):
        series[", ".join(f"{symbol(other)} = {row['parameters'][other]:.6g}" for other in others)].append(row)
    count = min(len(series), len(_STYLES))
    chosen = [list(series)[index * (len(series) - 1) // max(count - 1, 1)] for index in range(count)]
    handles = [Line2D([], [], color=KIND_COLOURS[kind], marker="o", markersize=3, label=labels[kind]) for kind in kinds]
    for label, style in zip(chosen, _STYLES, strict=False):
        places = [row["parameters"][name] for row in series[label]]
        for kind in kinds:
            shares, errors = ([row[key][kind] for row in series[label]] for key in ("fractions", "errors"))
            axes.errorbar(places, shares, errors, fmt="o" + style, color=KIND_COLOURS[kind], markersize=3, linewidth=1)
        handles += [Line2D([], [], color="black", linestyle=style, linewidth=1, label=label)] * bool(label)
    axes.set_xlabel(symbol(name))
    add_legend(axes, handles, ncols=4, fontsize=8)
    return figure
