"""A Poincaré plot in light grey, as the background of periodic orbits, cantori and manifolds."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.sections import returns
from vptori_cli.plots.canvas import add_legend, canvas, current_frame, symbol
from vptori_cli.plots.labels import survey_title
from vptori_cli.transport.section import SectionMap

# The number of orbits, and the returns of each if the system is cheap and if it is costly.
_ORBIT_COUNT = 96
_RETURNS = {"map": (600, 50), "flow": (200, 50)}
# The view extends beyond the points of interest by this fraction of their range on each side.
_MARGIN = 0.35
# The view about a single point extends this far on each side, in scaled variables.
_POINT_MARGIN = 0.3
# A curve that winds is drawn for at most this many turns.
_MAX_COPIES = 20


@dataclass(frozen=True)
class Portrait:
    """A figure of a section.

    Attributes
    ----------
    figure, axes
        The figure, and its one panel.
    rows
        The two variables that are shown.
    lower, periods
        For each of the two, the lower end of the view and the period, which is 0 unless the view wraps round.
    """

    figure: Figure
    axes: Any
    rows: list[int]
    lower: Array
    periods: Array

    def shown(self, user_points: Array) -> Array:
        """Return the coordinates (2, m) at which points (n, m) are drawn."""
        coordinates = user_points[self.rows].copy()
        for row in np.flatnonzero(self.periods):
            # The tolerance keeps a point that lies on the edge, up to round-off, at the lower edge.
            turns = np.floor((coordinates[row] - self.lower[row]) / self.periods[row] + 1e-9)
            coordinates[row] -= self.periods[row] * turns
        return np.asarray(coordinates)

    def copies_in_view(self, user_curve: Array) -> Iterator[Array]:
        """Yield the coordinates (2, m) of a continuous curve (n, m), moved by each number of turns that may show it."""
        coordinates = user_curve[self.rows]
        ranges = []
        for values, lower, period in zip(coordinates, self.lower, self.periods, strict=True):
            turns = np.floor((values - lower) / period) if period else np.zeros(1)
            ranges.append(np.unique(turns)[:_MAX_COPIES] * period)
        for shift in itertools.product(*ranges):
            yield coordinates - np.array(shift)[:, None]

    def add_legend(self) -> None:
        """Put the labelled items below the panel."""
        add_legend(self.axes, ncols=3)


def phase_portrait(setup: SectionMap, user_points: Array, subject: str, margin: float = _MARGIN) -> Portrait:
    """Draw the Poincaré plot of the region round some points.

    Parameters
    ----------
    setup
        The return map and its section. With more than two coordinates, the first two are shown and no orbit is drawn.
    user_points
        The points that must be in view, of shape (n, m).
    subject
        The last part of the title.
    margin
        The view extends beyond the points by this fraction of their range on each side.

    Returns
    -------
    Portrait
    """
    system = setup.system
    definition = system.definition
    section = setup.section
    rows = [*section.rows, *section.solved_rows, section.fixed_row or 0][:2]
    periods = np.array(definition.periods)[rows]
    units = np.array(system.units.variables)[rows]
    # An angle is shown over its whole period, unless the points are confined to a small part of it.
    coordinates = user_points[rows].copy()
    for row in np.flatnonzero(periods):
        coordinates[row] -= periods[row] * np.rint((coordinates[row] - coordinates[row, 0]) / periods[row])
    spans = np.ptp(coordinates, axis=1)
    margins = np.where(spans > 1e-6 * units, margin * spans, _POINT_MARGIN * units)
    is_whole = (periods > 0) & (spans + 2 * margins > 0.55 * periods)
    if is_whole.any():
        margins = np.maximum(margins, 0.1 * units)
    lower = np.where(is_whole, 0.0, coordinates.min(1) - margins)
    upper = np.where(is_whole, periods, coordinates.max(1) + margins)
    for axis, limits in enumerate((current_frame().xlim, current_frame().ylim)):
        if limits:
            lower[axis], upper[axis] = sorted(limits)

    labels = [symbol(definition.variables[row]) for row in rows]
    figure, axes = canvas(survey_title(setup, subject), xlabel=labels[0], ylabel=labels[1])
    axes.set_aspect("equal" if setup.system.definition.magnetic else "auto")
    axes.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
    portrait = Portrait(figure, axes, rows, lower, periods)
    if setup.return_map.dimension == 2:
        background = portrait.shown(_background(setup, lower / units, upper / units))
        axes.plot(*background, ".", color="0.6", markersize=1.1, markeredgewidth=0, rasterized=True, zorder=0)
    return portrait


def _background(setup: SectionMap, lower: Array, upper: Array) -> Array:
    """Return the returns (n, m), in the user's units, of orbits that start all over a rectangle of the section."""
    from scipy.stats import qmc

    system = setup.system
    count = system.budget.amount(*_RETURNS[system.definition.kind])
    starts = qmc.scale(qmc.Halton(2, scramble=False).random(_ORBIT_COUNT + 1)[1:], lower, upper).T
    return_map = replace(setup.return_map, dt=2 * setup.return_map.dt)  # A picture needs fewer digits.
    points, _ = returns(return_map, setup.section, setup.section.points_at(return_map, starts), count)
    points = points.reshape(system.n, -1)
    return system.to_user(points[:, (abs(points) < 1e100).all(0)])
