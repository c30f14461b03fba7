"""The figure of `vptori manifolds`: the two manifolds over a Poincaré plot, with their lobes shaded."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.manifolds.tangle import Tangle
from vptori_cli.plots.canvas import COLOURS, current_frame
from vptori_cli.plots.phase_portrait import phase_portrait
from vptori_cli.transport.section import SectionMap

# The view extends this fraction beyond the turnstiles, or beyond the curves if there is no lobe.
_MARGIN = 0.2


def tangle_figure(setup: SectionMap, tangle: Tangle) -> Figure:
    """Draw the unstable and the stable manifold, the lobes of each turnstile, and the primary intersections.

    Parameters
    ----------
    setup
        The return map and its section.
    tangle
        The manifolds.

    Returns
    -------
    Figure
    """
    periodic_points = np.hstack([orbit.points for orbit in (tangle.orbit, tangle.target) if orbit])
    lobes = [lobe for turnstile in tangle.turnstiles for lobe in turnstile.lobes]
    in_view = np.hstack(
        [periodic_points, *(lobes + _separatrix(tangle) if lobes else (*tangle.unstable, *tangle.stable))]
    )
    portrait = phase_portrait(setup, in_view, f"manifolds of period {tangle.orbit.period}", _MARGIN)
    axes = portrait.axes
    for name, curves, colour in (("unstable", tangle.unstable, COLOURS[1]), ("stable", tangle.stable, COLOURS[0])):
        copies = [copy for curve in curves for copy in portrait.copies_in_view(curve)]
        for index, copy in enumerate(copies):
            axes.plot(*copy, color=colour, linewidth=0.8, label=None if index else name)
    for number, turnstile in enumerate(tangle.turnstiles):
        for index, lobe in enumerate(turnstile.lobes):
            for copy in portrait.copies_in_view(lobe):
                axes.fill(*copy, color=COLOURS[2 if index % 2 else 4], alpha=0.6, linewidth=0)
        label = f"turnstile, area {turnstile.area:.4g}" if number == 0 else None
        axes.plot(*portrait.shown(turnstile.points), ".", color="black", markersize=4, label=label)
    axes.plot(*portrait.shown(periodic_points), "x", color="black", clip_on=current_frame().has_limits)
    portrait.add_legend()
    return portrait.figure


def _separatrix(tangle: Tangle) -> list[Array]:
    """Return the parts of the manifolds that lead from the orbit to the first intersection of each turnstile."""
    parts = []
    for point in (turnstile.points[:, :1] for turnstile in tangle.turnstiles if turnstile.points.size):
        for curves in (tangle.unstable, tangle.stable):
            distances = [np.nan_to_num(np.linalg.norm(curve - point, axis=0), nan=np.inf) for curve in curves]
            nearest = int(np.argmin([each.min() for each in distances]))
            parts.append(curves[nearest][:, : distances[nearest].argmin() + 1])
    return parts
