"""The figure `section`: a Poincaré section of orbits on the torus and on each side of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.core.arrays import Array
from vptori_cli.plots.canvas import COLOURS, add_legend, canvas, current_frame, symbol
from vptori_cli.plots.labels import torus_title
from vptori_cli.runs.lifecycle.select import Selection
from vptori_cli.runs.store.run import Run
from vptori_cli.tori.analysis.section import section
from vptori_cli.tori.start.level_set import usual_plane


def section_plot(run: Run, selection: Selection, eps_beyond: float | None = None) -> Figure:
    """Draw a Poincaré section through a torus and the orbits near it.

    Parameters
    ----------
    run : Run
        The saved run.
    selection : Selection
        The torus to draw.
    eps_beyond : float, optional
        A value of ε beyond that torus. The orbits then start on and beside the torus, but follow the system at this ε,
        with any free parameter at the torus's value.

    Returns
    -------
    Figure
        The figure.
    """
    problem = run.problem
    names = run.problem.definition.variables
    left_out = [row for row, value in enumerate(problem.through or ()) if value is None]
    torus = selection.torus
    if eps_beyond is not None:
        free_values = selection.system.free_values(torus.parameters)
        torus = replace(torus, eps=eps_beyond, parameters=problem.definition.parameter_values(eps_beyond, free_values))
    cut = section(selection.system, torus, usual_plane(problem, left_out))
    note = ""
    for row, level in cut.levels.items():
        shown_level = 0 if abs(level) < 1e-9 * selection.torus.extents[row] else level
        where = "= 0 in each period" if selection.system.is_time[row] else f"≈ {shown_level:.4g}"
        note += f", {symbol(names[row])} {where}"
    shown = [names[i] for i in cut.shown]
    title = torus_title(run, replace(selection, torus=torus), note)
    start = "on the torus" if eps_beyond is None else f"from the torus at {selection.torus.eps:.6g}"
    figure = section_figure(cut.on, cut.below, cut.above, shown, title, torus.is_rotational, start)
    if problem.definition.magnetic:
        (current_frame().panels or figure.axes)[0].set_aspect("equal")
    if eps_beyond is not None:
        # Orbits may now travel far, so the view stays near the last torus.
        row = cut.shown[1]
        margin = 2.5 * torus.extents[row]
        if margin and not torus.winding[row].any():
            (current_frame().panels or figure.axes)[0].set_ylim(torus.mean[row] - margin, torus.mean[row] + margin)
    return figure


def section_figure(
    on: Array,
    below: Sequence[Array],
    above: Sequence[Array],
    names: Sequence[str],
    title: str,
    has_top: bool,
    label_on: str,
) -> Figure:
    """Draw the points of a Poincaré section.

    Parameters
    ----------
    on : ndarray, shape (2, N)
        An orbit on the torus.
    below, above : sequence of ndarray, each of shape (2, N)
        Orbits on the two sides of the torus.
    names : sequence of str
        The names of the two variables.
    title : str
        The title.
    has_top : bool
        Whether the sides can be called "above" and "below", as for a rotational torus.
    label_on : str
        The label of the orbit `on`.

    Returns
    -------
    Figure
        The figure.
    """
    figure, axes = canvas(title, xlabel=symbol(names[0]), ylabel=symbol(names[1]))
    upper, lower = ("above", "below") if has_top else ("on one side", "on the other")
    groups = ((upper, above, COLOURS[1]), (lower, below, COLOURS[0]), (label_on, [on], "black"))
    for label, orbits, colour in groups:
        axes.plot(*np.hstack(orbits), ".", color=colour, markersize=1, markeredgewidth=0, label=label, rasterized=True)
    # An orbit that escapes must not shrink the torus to a line.
    for set_limits, values in ((axes.set_xlim, on[0]), (axes.set_ylim, on[1])):
        span = np.ptp(values) if len(values) else 0.0
        if span and (set_limits == axes.set_ylim or np.ptp(axes.get_xlim()) > 3 * span):
            set_limits(values.min() - 0.6 * span, values.max() + 0.6 * span)
    add_legend(axes, ncols=3, markerscale=10)
    return figure
