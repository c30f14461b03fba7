"""The figure of `vptori periodic`: periodic orbits over a Poincaré plot."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.periodic.orbit import PeriodicOrbit
from vptori_cli.plots.canvas import COLOURS, current_frame
from vptori_cli.plots.phase_portrait import phase_portrait
from vptori_cli.transport.section import SectionMap


def periodic_figure(setup: SectionMap, orbits: Sequence[PeriodicOrbit]) -> Figure:
    """Draw the points of each orbit: circles for an elliptic orbit, and crosses for any other.

    Parameters
    ----------
    setup
        The return map and its section.
    orbits
        The orbits, which have one period.

    Returns
    -------
    Figure
    """
    portrait = phase_portrait(setup, np.hstack([orbit.points for orbit in orbits]), f"period {orbits[0].period}")
    for orbit, colour in zip(orbits, COLOURS, strict=False):
        portrait.axes.plot(
            *portrait.shown(orbit.points),
            "o" if orbit.stability == "elliptic" else "x",
            color=colour,
            markersize=6 if orbit.period < 50 else 2,
            clip_on=current_frame().has_limits,
            label=f"{orbit.stability}, R = {orbit.residue:.4g}",
        )
    portrait.add_legend()
    return portrait.figure
