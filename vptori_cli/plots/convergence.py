"""The figure `convergence`: the residual and the solvability defect at each Newton step."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vptori_cli.plots.canvas import add_legend, canvas, plain, symbol
from vptori_cli.plots.labels import run_labels
from vptori_cli.runs.lifecycle.select import select_torus
from vptori_cli.runs.store.run import Run


def convergence_plot(runs: Sequence[Run], eps: float | None, method: str) -> Figure:
    """Draw the history of the Newton iteration for one torus of each run.

    Parameters
    ----------
    runs : sequence of Run
        The saved runs.
    eps : float or None
        The value of ε of the torus, or None for the last torus of each run.
    method : str
        Unused. It gives this function the same signature as `pole_plot`.

    Returns
    -------
    Figure
        The figure.
    """
    histories = []
    for run, label in zip(runs, run_labels(runs), strict=True):
        index = -1 if eps is None else run.find(eps)
        entry = select_torus(run, eps).entry if index is None else run.entries[index]
        label += f", {symbol(run.problem.definition.continued)} = {entry.eps:.6g}"
        histories.append((label, entry.convergence.errors, entry.convergence.solvability_defects))
    return convergence_figure(histories, "Convergence of the Newton iteration")


def convergence_figure(histories: Sequence[tuple[str, Sequence[float], Sequence[float]]], title: str) -> Figure:
    """Draw histories of Newton iterations in two panels.

    Parameters
    ----------
    histories : sequence of (str, sequence of float, sequence of float)
        For each iteration: a label, the residual at each step, and the solvability defect at each step.
    title : str
        The title.

    Returns
    -------
    Figure
        The figure.
    """
    figure, (left, right) = canvas(title, panels=2, xlabel="Newton step", yscale="log")
    # Open markers of different shapes, since two histories often coincide.
    for (label, errors, solvability_defects), style in zip(histories, itertools.cycle(("o-", "s-", "x--", "+--"))):
        left.plot(np.ma.masked_equal(errors, 0), style, fillstyle="none", label=plain(label))
        right.plot(np.ma.masked_equal(np.abs(solvability_defects), 0), style, fillstyle="none")
    left.set_ylabel("RMS residual ‖e‖₂")
    right.set_ylabel("neglected solvability term |⟨hₙ + Gₙ·ζ⟩|")
    add_legend(left, [*left.get_legend_handles_labels()[0], *right.get_legend_handles_labels()[0]], ncols=2, fontsize=8)
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
