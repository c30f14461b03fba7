"""The figure `pole`: the divergence sup S ≈ κ/|ε_cr - ε|^β, which is a straight line on logarithmic axes."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.plots.canvas import canvas, plain
from vptori_cli.plots.labels import run_labels
from vptori_cli.runs.lifecycle.fit import fit_run
from vptori_cli.runs.store.run import Run

log = logging.getLogger(__name__)


class Blowup(NamedTuple):
    """The data of one run: |ε_cr - ε|, sup S and its relative error for each torus, and the fitted β and κ."""

    label: str
    distance: Array
    stretch: Array
    errors: Array
    beta: float | None
    kappa: float | None


def pole_plot(runs: Sequence[Run], eps: float | None, method: str) -> Figure:
    """Draw sup S against the distance to ε_cr. A run without an estimate of ε_cr is omitted, with a warning.

    Parameters
    ----------
    runs : sequence of Run
        The saved runs.
    eps : float or None
        Use only the tori up to this value of ε.
    method : {"combined", "three-point"}
        How ε_cr is estimated.

    Returns
    -------
    Figure
        The figure.
    """
    blowups = []
    reasons = []
    for run, label in zip(runs, run_labels(runs), strict=True):
        fit = fit_run(run, method, eps)
        distance = run.problem.schedule.distance
        if fit["eps_cr"] is None:
            reasons.append(f"{run.path} has no estimate of ε_cr: {fit['reason']}")
            continue
        used = [entry for entry in run.entries if distance(entry.eps) <= distance(fit["last_eps"])]
        table = np.array([(abs(fit["eps_cr"] - e.eps), e.measures.max_stretch, e.measures.stretch_error) for e in used])
        label += ", ε_cr from orbits" if fit["source"] == "orbits" else ""
        blowups.append(Blowup(label, table[:, 0], table[:, 1], table[:, 2], fit["beta"], fit["kappa"]))
    if not blowups:
        raise InputError(reasons[0])
    for reason in reasons:
        log.warning("%s; it is left out", reason)
    return pole_figure(blowups, "Blow-up of the stretching")


def pole_figure(runs: Sequence[Blowup], title: str) -> Figure:
    """Draw sup S and the fitted power laws on logarithmic axes.

    Parameters
    ----------
    runs : sequence of Blowup
        The data of each run.
    title : str
        The title.

    Returns
    -------
    Figure
        The figure.
    """
    distance = r"$|\varepsilon_{cr} - \varepsilon|$"
    figure, axes = canvas(title, xlabel=distance, ylabel=r"$\|S\|_\infty$", xscale="log", yscale="log")
    for run in runs:
        label = plain(run.label) + (f", β = {run.beta:.2f}" if run.beta else "")
        errors = run.stretch * np.minimum(run.errors, 0.9)  # An error bar cannot reach 0 on a logarithmic scale.
        bars = axes.errorbar(run.distance, run.stretch, errors, fmt="o", markersize=3, label=label)
        if run.beta and run.kappa:
            ends = np.array([0.7 * run.distance.min(), max(0.25 * run.distance.max(), 2 * run.distance.min())])
            axes.plot(ends, run.kappa / ends**run.beta, color=bars[0].get_color(), linewidth=1)
    axes.legend(frameon=False, fontsize=8)
    return figure
