"""The figure of `vptori cantorus`: a cantorus over a Poincaré plot, or the approximant of a 2-torus."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.periodic.sections import returns
from vptori_cli.plots.canvas import COLOURS, canvas, symbol
from vptori_cli.plots.phase_portrait import phase_portrait
from vptori_cli.plots.space import Layer, record
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.transport.remnant import Cantorus
from vptori_cli.transport.section import section_map

# A gap is drawn if it is at least this fraction of the largest.
_SHOWN_GAP = 0.05


def remnant_figure(problem: Problem, remnant: Cantorus) -> Figure:
    """Draw the remnant of a torus.

    Parameters
    ----------
    problem
        The problem whose torus it was.
    remnant
        The remnant, which must have points.

    Returns
    -------
    Figure
    """
    if remnant.kind == "approximant":
        return _approximant_figure(problem, remnant)
    through: tuple[float | None, ...] = tuple(remnant.points[:, 0].tolist())
    if problem.definition.is_steady and problem.through:
        through = problem.through  # The spec's point shows which section the user has in mind.
    free = {name: remnant.parameters[name] for name in problem.definition.own_free}
    setup = section_map(replace(problem, through=through), remnant.eps, free_values=free)
    points = remnant.points
    if setup.system.is_steady:
        # Each point of a steady flow's orbit has its own plane, so the flow carries them all to one.
        points = setup.system.to_user(
            returns(setup.return_map, setup.section, setup.system.to_scaled(points), 1)[0][:, 1]
        )
        points = points[:, np.isfinite(points).all(0)]
    portrait = phase_portrait(setup, points, f"ω = {', '.join(f'{value:.7g}' for value in remnant.omega)}")
    shown = portrait.shown(points)
    # On the plane of a steady flow, neighbours of the remnant need not be neighbours, so no gaps are drawn.
    if remnant.kind == "cantorus" and not setup.system.is_steady:
        chords = setup.system.in_user_variables.wrap_angles(np.roll(points, -1, 1) - points)[portrait.rows]
        if portrait.periods[0]:
            # The chords of a circle that winds add up to a turn, and all but the largest are short.
            sense = np.sign(np.sign(chords[0]).sum())
            winds = np.mean(sense * chords[0] > -1e-9 * portrait.periods[0]) > 0.9
            chords[0] += winds * sense * portrait.periods[0] * (sense * chords[0] < -portrait.periods[0] / 100)
        lengths = np.hypot(*(chords.T / np.ptp(shown, axis=1)).T)
        label: str | None = f"gaps; flux {remnant.flux:.4g}"
        for index in np.flatnonzero(lengths > _SHOWN_GAP * lengths.max()):
            ends = np.repeat(points[:, [index]], 2, 1)
            ends[portrait.rows, 1] += chords[:, index]
            for copy in portrait.copies_in_view(ends):
                portrait.axes.plot(*copy, color=COLOURS[1], linewidth=0.8, linestyle="--", label=label)
                label = None
    label = f"{remnant.kind}, period {remnant.period:,}"
    portrait.axes.plot(*shown, ".", color="black", markersize=3.5, markeredgewidth=0, label=label, rasterized=True)
    portrait.add_legend()
    return portrait.figure


def _approximant_figure(problem: Problem, remnant: Cantorus) -> Figure:
    """Draw a periodic orbit in space and over the two angles, with its action as the colour."""
    definition = problem.definition
    rows = [definition.variables.index(name) for name in definition.angles]
    rows += [row for row in range(3) if row not in rows]
    labels = [symbol(definition.variables[row]) for row in rows]
    x, y, action = remnant.points[rows]
    size = float(np.clip(6000 / len(x), 0.3, 12))
    subject = f"{symbol(definition.continued)} = {remnant.eps:.9g}: the approximant of period {remnant.period:,}"
    title = f"{definition.name}, {subject}, with R = {remnant.residue:.3g}"
    figure, (in_space, flat) = canvas(title, panels=2, in_space=True, xlabel=labels[0], ylabel=labels[1])
    in_space.set(zlabel=labels[2])
    in_space.scatter(x, y, action, c=action, s=size, linewidths=0, rasterized=True)
    record(in_space, Layer("dots", remnant.points[rows], size=size**0.5))
    flat.set(xlim=(0, definition.period), ylim=(0, definition.period), aspect="equal")
    flat.figure.colorbar(flat.scatter(x, y, c=action, s=size, linewidths=0, rasterized=True), ax=flat, label=labels[2])
    return figure
