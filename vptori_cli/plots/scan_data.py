"""The figure of a scan."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.core.arrays import Array
from vptori_cli.explore.leak import leaks
from vptori_cli.explore.scan import Scan
from vptori_cli.integrate.sections import crossings
from vptori_cli.plots import leak, survey
from vptori_cli.plots.canvas import symbol

# The Poincaré plot has at most this many orbits.
_ORBITS = 60
# At most this many points of each orbit are drawn.
_POINTS = 1500
# An orbit is followed for at most this many steps in search of them.
_STEPS = 100_000


def scan_plot(scan: Scan) -> Figure:
    """The Poincaré plot of an even sample of the orbits, beside the profile of a line or the map of a plane."""
    if scan.exits:
        return _times_plot(scan, scan.exits.time)
    orbits, found = scan.orbits, scan.found
    system, definition = orbits.system, orbits.system.definition
    names, scanned = definition.variables, [axis.name for axis in scan.axes]
    # The plane that is shown holds the starts, and if possible the action.
    moving = [names.index(name) for name in scanned if name in names]
    is_paired = bool(orbits.solved) and definition.is_hamiltonian
    wanted = [*moving, *((row + 2) % 4 for row in moving if is_paired), system.action, *range(system.n)]
    usable = [row for row in dict.fromkeys(wanted) if not system.is_time[row] and row not in orbits.solved]
    shown = sorted(usable[:2])
    held = [row for row in reversed(range(system.n)) if row not in shown and row not in orbits.solved]
    levels = {row: float(orbits.starts[row, 0]) for row in held}
    # A plane's points are taken with the golden stride, or they would line up.
    count = len(found.regular)
    picks = np.linspace(0, 1, _ORBITS) if len(scanned) == 1 else np.arange(_ORBITS) * 0.6180339887 % 1
    chosen, drawn = np.unique(np.rint(picks * (count - 1)).astype(int)), []
    parameters, starts = orbits.scaled_system
    cuts = {row: float(starts[row, 0]) for row in levels}
    for points in crossings(system, parameters[:, chosen], starts[:, chosen], orbits.dt, cuts, _STEPS, _POINTS):
        is_near = (abs(points[shown]) < 10 * (1 + abs(starts).max() + system.periods.max())).all(0)
        points = system.to_user(points[:, is_near])[shown]
        for values, row in zip(points, shown, strict=True):
            if period := definition.periods[row]:  # an angle is drawn from 0, unless the starts go below
                left = min(0.0, orbits.starts[row].min())
                values[:] = (values - left) % period + left
        drawn.append(points)

    eps = orbits.parameters[system.free_count, 0]
    has_one_eps = definition.depends_on(definition.continued) and definition.continued not in scanned
    facts = [f"{symbol(definition.continued)} = {eps:.6g}"] if has_one_eps else []
    facts += [f"{symbol(names[row])} {'=' if system.is_flow else '≈'} {level:.4g}" for row, level in levels.items()]
    figure, axes = survey.poincare_figure(
        drawn, found.regular[chosen], [names[row] for row in shown], ", ".join([definition.name, *facts])
    )
    results = found.omega[:, : definition.stated_dimension], found.regular, found.escaped
    if len(scanned) == 1:
        survey.draw_profile(axes, scanned[0], np.array(scan.axes[0].values)[orbits.places], *results)
    else:
        survey.draw_map(axes, scanned, [axis.values for axis in scan.axes], orbits.places, *results)
    return figure


def _times_plot(scan: Scan, times: Array) -> Figure:
    """The median time against a parameter, if the scan has just one; otherwise each orbit's time."""
    definition, names = scan.orbits.system.definition, [axis.name for axis in scan.axes]
    label = "time to cross" if definition.kind == "flow" else "iterates to cross"
    if len(names) == 1:
        table = np.array([scan.points[names[0]], *[np.nan_to_num(times, nan=np.inf)] * 3])
        return leak.curve_figure(names[0], table, "each orbit", scan.limit, label, definition.name)
    found = leaks(scan)
    if len(found[0].parameters) == 1:
        table = np.array([(*each.parameters.values(), *each.quartiles) for each in found]).T
        return leak.curve_figure(next(iter(found[0].parameters)), table, "median", scan.limit, label, definition.name)
    return leak.map_figure(
        names, [axis.values for axis in scan.axes], scan.orbits.places, times, label, definition.name
    )
