"""The figure of `vptori circle`: the circles in space, with an orbit that outlines the tube of each elliptic one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.space_map import SpaceMap
from vptori_cli.plots.canvas import COLOURS, add_legend, canvas
from vptori_cli.plots.labels import survey_title
from vptori_cli.plots.space import Layer, draw_layers, joined
from vptori_cli.tori.circles.collocation import Circle
from vptori_cli.transport.circles import SolvedCircle
from vptori_cli.transport.section import SectionMap

_LINE_POINTS = 1024
# The tube is drawn by this many orbits of so many iterates. They start beside the core, and all have one amplitude.
_ORBITS = 96
_ITERATES = 160
# These amplitudes are tried in turn, in scaled variables, until the orbits stay within this multiple of the amplitude.
_AMPLITUDES = 0.2 * 0.6 ** np.arange(12)
_MAX_SPREAD = 1.25
# Each angle is shown from this fraction of a turn before the first circle.
_CELL_START = 0.4


def circles_figure(setup: SectionMap, solved: Sequence[SolvedCircle]) -> Figure:
    """Draw some circles, with all their images."""
    first = solved[0].circle
    space_map = first.map
    middle = first.values.mean(1)
    middle = space_map.system.wrap_angles(space_map.with_time(middle[:, None]))[:3, 0]
    corner = np.where(first.winding == 0, middle - _CELL_START * space_map.periods, 0.0)

    def shown(circle: Circle, points: Array, is_line: bool) -> Array:
        pieces = [piece for each in circle.map.images(points) for piece in _in_cell(space_map, each, corner, is_line)]
        return space_map.to_user(joined(pieces))

    tubes = []
    lines = []
    for each in solved:
        report = each.report
        is_core = report.stability == "elliptic"
        label = f"{report.stability} circle, ρ = {report.rotation:.6g}"
        points = shown(each.circle, each.circle(np.linspace(0, 1, _LINE_POINTS)), True)
        lines.append(Layer("line", points, "#000000" if is_core else COLOURS[1], label, 1.8))
        if is_core:
            tubes.append(Layer("dots", shown(each.circle, _tube(each), False), COLOURS[5], "orbits in the tube", 1.0))
    resonance = solved[0].report.resonance
    subject = f"the resonance {resonance}".replace("-", "−") if resonance else "the core of a tube"
    figure, axes = canvas(survey_title(setup, subject), square=True, in_space=True)
    draw_layers(axes, setup.system.definition.variables[:3], tubes + lines)
    add_legend(axes, ncols=2, fontsize=8, markerscale=4)
    return figure


def _tube(solved: SolvedCircle) -> Array:
    """Return the points (3, m) of some orbits that stay round an elliptic circle."""
    circle = solved.circle
    random = np.random.default_rng(0)
    nodes = random.integers(circle.count, size=_ORBITS)
    vectors = solved.bundles[0].vectors[:, nodes]
    phases = np.exp(2j * np.pi * random.random(_ORBITS))
    size = 1.0 if circle.winding.any() else 0.5 * float(np.ptp(circle.values, axis=1).max())
    shift = circle.winding[:, None]
    core = KDTree(np.hstack([circle(np.linspace(0, 1, _LINE_POINTS)) + turns * shift for turns in (-1, 0, 1)]).T)
    spacing = np.linalg.norm(circle.tangents, axis=0).max() / _LINE_POINTS
    for amplitude in size * _AMPLITUDES:
        path = [circle.points[:, nodes] + amplitude * (vectors * phases).real]
        with np.errstate(all="ignore"):  # An orbit outside the tube may escape.
            for _ in range(_ITERATES):
                path.append(_in_first_turn(circle, circle.map(path[-1])))
        points = np.hstack(path)
        reach = _MAX_SPREAD * amplitude * np.linalg.norm(vectors, axis=0).max() + spacing
        if np.isfinite(points).all() and core.query(points.T)[0].max() < reach:
            return points
    return np.zeros((3, 0))


def _in_first_turn(circle: Circle, points: Array) -> Array:
    winding = circle.winding
    turns = np.floor(winding @ (points - circle.values.mean(1)[:, None]) / (winding @ winding or 1.0))
    return np.asarray(points - np.outer(winding, turns))


def _in_cell(space_map: SpaceMap, points: Array, corner: Array, is_line: bool) -> list[Array]:
    """Reduce the angles of points (3, m) to one turn from a corner (3,). A line is cut where it leaves the cell."""
    turns = np.floor(space_map.in_turns(points - corner[:, None]))
    cuts = 1 + np.flatnonzero(np.diff(turns).any(0) & is_line)
    return np.split(points - turns * space_map.periods[:, None], cuts, 1)
