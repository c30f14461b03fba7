"""Convergence: of Newton's method, of S to its pole, and of periodic orbits to the torus."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vptori_cli.core.arrays import Array
from vptori_cli.plots.canvas import canvas, plain


class Blowup(NamedTuple):
    """sup S along a run, with its relative errors, against the distance to ε_cr; and its fit."""

    label: str
    distance: Array
    stretch: Array
    errors: Array
    beta: float | None
    kappa: float | None


def convergence_figure(histories: Sequence[tuple[str, Sequence[float], Sequence[float]]], title: str) -> Figure:
    """Each history is a label, the residual at each Newton step, and the normal average that the step neglected."""
    figure, (left, right) = canvas(title, panels=2, xlabel="Newton step", yscale="log")
    # Open markers of different shapes, since two histories often coincide.
    for (label, errors, solvability_defects), style in zip(histories, itertools.cycle(("o-", "s-", "x--", "+--"))):
        left.plot(np.ma.masked_equal(errors, 0), style, fillstyle="none", label=plain(label))
        right.plot(np.ma.masked_equal(np.abs(solvability_defects), 0), style, fillstyle="none")
    left.set_ylabel("RMS residual ‖e‖₂")
    right.set_ylabel("neglected solvability term |⟨hₙ + Gₙ·ζ⟩|")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=8)
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def pole_figure(runs: Sequence[Blowup], title: str) -> Figure:
    """On these axes the pole κ/|ε_cr - ε|^β is a straight line."""
    distance = r"$|\varepsilon_{cr} - \varepsilon|$"
    figure, axes = canvas(title, xlabel=distance, ylabel=r"$\|S\|_\infty$", xscale="log", yscale="log")
    for run in runs:
        label = plain(run.label) + (f", β = {run.beta:.2f}" if run.beta else "")
        errors = run.stretch * np.minimum(run.errors, 0.9)  # a bar to 0 has no place on this scale
        bars = axes.errorbar(run.distance, run.stretch, errors, fmt="o", markersize=3, label=label)
        if run.beta and run.kappa:
            ends = np.array([0.7 * run.distance.min(), max(0.25 * run.distance.max(), 2 * run.distance.min())])
            axes.plot(ends, run.kappa / ends**run.beta, color=bars[0].get_color(), linewidth=1)
    axes.legend(frameon=False, fontsize=8)
    return figure


def orbits_figure(periods: Array, distances: Array, differences: Array, exponent: float, title: str) -> Figure:
    """d(n), and the difference in the free parameters, against n to the power -`exponent`."""
    figure, axes = canvas(title, xlabel="period n", ylabel="distance from the torus", xscale="log", yscale="log")
    axes.plot(periods, distances, "o", markersize=4, label="mean vertical distance d(n)")
    if differences.any():
        axes.plot(periods, differences, "x", markersize=4, label="difference in the free parameter")
    # The line shows only a slope, so it goes through the distances, whatever their unit.
    height = np.nanmedian(distances * periods**exponent)
    axes.plot(periods, height * periods**-exponent, color="black", linewidth=1, label=f"$\\propto n^{{-{exponent:g}}}$")
    axes.legend(frameon=False)
    return figure
