"""The figure of `vptori scan`: a Poincaré plot, beside the profile of ω along a line or a map of a plane."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.orbits.birkhoff.kinds import REGULAR_KINDS
from vptori_cli.orbits.integrate.sections import crossings
from vptori_cli.orbits.scan import Scan
from vptori_cli.plots.canvas import COLOURS, add_legend, canvas, current_frame, symbol
from vptori_cli.plots.cells import Plane, colour_cells
from vptori_cli.plots.leak import leak_plot

# The most orbits, and the most points of each, in a Poincaré plot and in a bifurcation diagram.
_POINCARE_SIZE = (60, 1500)
_DIAGRAM_SIZE = (300, 400)
# Each orbit is followed for at most this many steps to collect those points, if it is cheap and if it is costly.
_STEPS = (100_000, 10_000)
# The orbits of a plane are picked with this stride, as a fraction of their number, so that they do not line up.
_GOLDEN_STRIDE = 0.6180339887

_CHAOTIC = "#999999"
_ESCAPED = "#D55E00"
_UNDECIDED = "#000000"
_DOTS = {"linestyle": "", "marker": ".", "markeredgewidth": 0, "rasterized": True}


def scan_plot(scan: Scan) -> Figure:
    """Draw the figure of a scan.

    Parameters
    ----------
    scan : Scan
        The result of the scan.

    Returns
    -------
    Figure
        A Poincaré plot of a sample of the orbits, beside the profile of ω along a line or the map of a plane. Orbits
        with different parameters never share a Poincaré plot. Along a parameter it becomes a bifurcation diagram, and
        of a plane with a parameter only the middle value of that parameter is drawn. For a scan with conditions, the
        figure shows the crossing times instead.
    """
    if scan.exits:
        return leak_plot(scan, scan.exits.time)
    orbits = scan.orbits
    results = scan.found
    definition = orbits.system.definition
    scanned = [axis.name for axis in scan.axes]
    points = scan.points
    parameters = [name for name in scanned if name not in definition.variables and np.ptp(points[name])]
    candidates = np.arange(len(results.kind))
    held = {}
    if parameters and len(scanned) == 2:
        name = parameters.pop()
        values = np.unique(points[name])
        held[name] = float(values[len(values) // 2])
        candidates = candidates[points[name] == held[name]]

    shown_rows, section_rows = _choose_rows(scan)
    orbit_count, point_count = _DIAGRAM_SIZE if parameters else _POINCARE_SIZE
    is_line = len(scanned) - len(held) == 1
    fractions = np.linspace(0, 1, orbit_count) if is_line else np.arange(orbit_count) * _GOLDEN_STRIDE % 1
    sample = candidates[np.unique(np.rint(fractions * (len(candidates) - 1)).astype(int))]
    user_points = _section_points(scan, sample, shown_rows, section_rows, point_count)
    names = [definition.variables[row] for row in shown_rows]
    if parameters:
        # The second variable is the action, unless it is an angle, or the momentum of a section on a level.
        row = 0 if orbits.system.is_angle[shown_rows[1]] or orbits.solved else 1
        places = points[parameters[0]][sample]
        user_points = [
            np.vstack([np.full(each.shape[1], x), each[row]]) for x, each in zip(places, user_points, strict=True)
        ]
        names = [parameters[0], names[row]]
    title = _scan_title(scan, section_rows)
    figure, (left, axes) = canvas(title, panels=2)
    draw_poincare_plot(left, user_points, results.regular[sample], names, one_colour=bool(parameters))

    if definition.magnetic and not parameters:
        left.set_aspect("equal")
    rates, label = (scan.columns()["iota"][:, None], "ι") if definition.magnetic else (results.omega, "ω")
    if len(scanned) == 1:
        draw_profile(axes, scanned[0], points[scanned[0]], rates, results.kind, label)
    else:
        draw_map(axes, scanned, [axis.values for axis in scan.axes], orbits.places, rates, results.kind, label)
    for name, value in held.items():
        left.set_title(", ".join(filter(None, (left.get_title(), f"{symbol(name)} = {value:.6g}"))), fontsize=10)
        (axes.axvline if name == scanned[0] else axes.axhline)(value, color="white", linestyle="--", linewidth=1)
    return figure


def _choose_rows(scan: Scan) -> tuple[list[int], list[int]]:
    """Choose the two variables that are drawn, and the variables whose initial values define the section.

    The order of preference for drawing is: the scanned variables, their canonical conjugates, the action, the rest.
    """
    orbits = scan.orbits
    system = orbits.system
    names = system.definition.variables
    scanned_rows = [names.index(axis.name) for axis in scan.axes if axis.name in names]
    has_conjugates = bool(orbits.solved) and system.definition.is_hamiltonian
    conjugate_rows = [(row + 2) % 4 for row in scanned_rows] if has_conjugates else []
    preferred = dict.fromkeys([*scanned_rows, *conjugate_rows, system.action, *range(system.n)])
    usable = [row for row in preferred if not system.is_time[row] and row not in orbits.solved]
    shown_rows = sorted(usable[:2])
    section_rows = [row for row in reversed(range(system.n)) if row not in shown_rows and row not in orbits.solved]
    return shown_rows, section_rows


def _section_points(
    scan: Scan, indices: Indices, shown_rows: list[int], section_rows: list[int], most: int
) -> list[Array]:
    """Return, for each orbit in `indices`, up to `most` points (2, N) on the section, in the user's variables."""
    orbits = scan.orbits
    system = orbits.system
    _, scaled_starts = orbits.scaled_columns
    scaled_levels = {row: float(scaled_starts[row, 0]) for row in section_rows}
    # Points that have gone much further than any initial condition are not drawn.
    scaled_limit = 10 * (1 + abs(scaled_starts).max() + system.periods.max())
    steps = system.budget.amount(*_STEPS)
    drawn = []
    for scaled_points in crossings(orbits.started(indices), scaled_levels, steps, most):
        is_near = (abs(scaled_points[shown_rows]) < scaled_limit).all(0)
        user_points = system.to_user(scaled_points[:, is_near])[shown_rows]
        for values, row in zip(user_points, shown_rows, strict=True):
            period = system.definition.periods[row]
            if period:
                # An angle is drawn from 0, unless some initial conditions are negative or the user sets the limits.
                limits = current_frame().xlim if row == shown_rows[0] else current_frame().ylim
                left = min(limits or (0.0, orbits.starts[row].min()))
                values[:] = (values - left) % period + left
        drawn.append(user_points)
    return drawn


def _scan_title(scan: Scan, section_rows: list[int]) -> str:
    """Return the name of the system, the value of ε if all orbits share it, and the position of the section."""
    orbits = scan.orbits
    system = orbits.system
    definition = system.definition
    parts = [definition.name]
    if definition.depends_on(definition.continued) and all(axis.name != definition.continued for axis in scan.axes):
        parts.append(f"{symbol(definition.continued)} = {orbits.parameters[system.free_count, 0]:.6g}")
    relation = "=" if system.is_flow else "≈"
    parts += [f"{symbol(definition.variables[row])} {relation} {orbits.starts[row, 0]:.4g}" for row in section_rows]
    return ", ".join(parts)


def draw_poincare_plot(
    axes: Any, orbits: Sequence[Array], regular: Flags, names: Sequence[str], one_colour: bool = False
) -> None:
    """Draw the points (2, N) of each orbit, with regular orbits in colour and the other orbits in grey."""
    axes.set(xlabel=symbol(names[0]), ylabel=symbol(names[1]))
    for index in np.argsort(regular, kind="stable"):
        colour = COLOURS[0 if one_colour else index % 6]
        axes.plot(*orbits[index], markersize=1.2, color=colour if regular[index] else _CHAOTIC, **_DOTS)
    # Limit the axes, so that an orbit that drifts far away does not compress the regular orbits to a line.
    regular_orbits = [orbit for orbit, is_regular in zip(orbits, regular, strict=True) if is_regular and orbit.size]
    if regular_orbits:
        for limit, values in zip((axes.set_xlim, axes.set_ylim), np.hstack(regular_orbits), strict=True):
            (low, high) = limit()
            span = np.ptp(values)
            if high - low > 2 * span > 0:
                limit(max(low, values.min() - 0.4 * span), min(high, values.max() + 0.4 * span))


def draw_profile(axes: Any, name: str, values: Array, omega: Array, kinds: NDArray[np.str_], rate: str = "ω") -> None:
    """Draw ω, or another `rate`, along a scanned line.

    Parameters
    ----------
    axes : Axes
        The axes to draw in.
    name : str
        The name of the scanned value.
    values : ndarray, shape (m,)
        The scanned value of each orbit.
    omega : ndarray, shape (m, d)
        The rotation vector of each orbit.
    kinds : ndarray of str, shape (m,)
        The kind of each orbit.
    """
    regular = np.isin(kinds, REGULAR_KINDS)
    axes.set(xlabel=symbol(name), ylabel=rate)
    for index, column in enumerate(omega.T):
        label = symbol(f"ω{index + 1}") if omega.shape[1] > 1 else "regular"
        axes.plot(values[regular], column[regular], markersize=4, color=COLOURS[2 * index % 6], label=label, **_DOTS)
    for kind, colour in (("chaotic", _CHAOTIC), ("undecided", _UNDECIDED), ("escaped", _ESCAPED)):
        chosen = kinds == kind
        label = "escapes" if kind == "escaped" else kind
        if np.isfinite(omega[chosen]).any():
            places = np.repeat(values[chosen], omega.shape[1])
            axes.plot(places, omega[chosen].ravel(), markersize=3, color=colour, label=label, **_DOTS)
        elif chosen.any():  # These orbits have no rate, so they are marked on the axis.
            heights = np.full(chosen.sum(), 0.02)
            axes.plot(values[chosen], heights, "|", color=colour, label=label, transform=axes.get_xaxis_transform())
    axes.legend(frameon=False, fontsize=8, markerscale=2)


def draw_map(
    axes: Any,
    names: Sequence[str],
    values: Plane,
    places: Indices,
    omega: Array,
    kinds: NDArray[np.str_],
    rate: str = "ω",
) -> None:
    """Draw the first component of ω, or another `rate`, over a scanned plane, and mark the other orbits.

    Parameters
    ----------
    axes : Axes
        The axes to draw in.
    names : sequence of str
        The names of the two axes.
    values : pair of sequences of float
        The scanned values along each axis.
    places : ndarray of int, shape (m,)
        The flat index of the cell of each orbit. The second axis varies fastest.
    omega : ndarray, shape (m, d)
        The rotation vector of each orbit.
    kinds : ndarray of str, shape (m,)
        The kind of each orbit.
    """
    regular = np.isin(kinds, REGULAR_KINDS)
    axes.set(xlabel=symbol(names[0]), ylabel=symbol(names[1]))
    marks = []
    for kind, label, colour in (
        ("chaotic", "chaotic", _CHAOTIC),
        ("escaped", "escapes", _ESCAPED),
        ("undecided", "undecided", _UNDECIDED),
    ):
        chosen = places[kinds == kind]
        if len(chosen) or kind == "chaotic":
            colour_cells(axes, values, chosen, np.zeros(len(chosen)), cmap=ListedColormap([colour]), vmin=0, vmax=1)
            marks.append(Patch(color=colour, label=label))
    picture = colour_cells(axes, values, places[regular], omega[regular, 0], cmap="viridis")
    axes.figure.colorbar(picture, ax=axes, label=f"{'ω₁' if omega.shape[1] > 1 else rate} of regular orbits")
    add_legend(axes, marks, "right", ncols=3, fontsize=8)
