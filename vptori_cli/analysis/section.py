"""A plane section through a torus and through orbits that start on either side of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vptori_cli.analysis.signals import step_on
from vptori_cli.fourier.grid import Array
from vptori_cli.fourier.torus import Torus
from vptori_cli.orbits.crossings import crossings
from vptori_cli.solver.units import in_working_units
from vptori_cli.systems.system import System

# How far from the torus the orbits start, as parts of its extent in the action.
_OFFSETS = (0.08, 0.2, 0.35, 0.5)
# Each orbit is followed for at most this many steps.
_STEPS = 2_000_000
# The points of each orbit that are drawn.
_SHOWN = 4000
# The relative error of a flow's step. Over all the steps it adds up to far less than a picture can show.
_STEP_ERROR = 1e-12


@dataclass(frozen=True)
class Section:
    """Points (2, N) in the variables `shown`, where some others are at their `levels`."""

    shown: list[int]
    levels: dict[int, float]
    on: Array
    below: list[Array]
    above: list[Array]


def section(system: System, torus: Torus) -> Section:
    """Cut across the last d - 1 angles that wind: exactly for a flow, in a thin slab for a map.

    If too few wind, planes through the torus's middle make up the number. A forced flow's last angle is its time,
    so its section is stroboscopic.
    """
    system, torus = in_working_units(system, torus)
    d, period = system.d, np.where(system.is_angle, system.periods, 1)[:, None]
    winds = np.asarray(torus.winding.any(1))
    # The faster a variable oscillates for its extent, the more squarely orbits cross a plane in it.
    speeds = np.linalg.norm(torus.coefficients * (torus.modes @ torus.omega), axis=1) / (torus.extents + 1e-300)
    others = [row for row in np.argsort(-speeds, kind="stable") if not winds[row]]
    cut = np.array([*np.flatnonzero(winds)[::-1], *others][: d - 1], int)
    levels = np.where(winds, 0.0, torus.mean)
    shown = np.setdiff1d(np.arange(system.n), cut)[[0, -1]]
    theta, own = np.full(d, 0.25), len(system.definition.own_variables)
    # The orbits start where any time is 0, so that their steps end on the section.
    theta[system.is_time[1:]] = -torus.mean[system.is_time] / system.periods[system.is_time]
    start, tangents = torus.jet(theta)
    normal = np.r_[np.linalg.svd(tangents[:own, : own - 1])[0][:, -1], np.zeros(system.n - own)]
    extent = 2 * abs(torus.coefficients[shown[1], 1:]).sum() or 0.01
    if (~torus.winding.any(1)).sum() > 1:  # a tilted ellipse may be far thinner across than it is in any variable
        extent = 2 * abs(normal @ torus.coefficients[:, 1:]).sum()
    normal *= np.copysign(extent, normal[shown[1]])
    # An angle that winds is drawn from 0, and one that only oscillates about its mean.
    left = np.where(torus.winding.any(1, keepdims=True), 0, torus.mean[:, None] - period / 2)
    offsets = np.array([0.0, *(-offset for offset in _OFFSETS), *_OFFSETS])
    parameters = system.columns(torus.parameters, len(offsets))
    starts, planes = start[:, None] + np.outer(normal, offsets), {row: levels[row] for row in cut.tolist()}
    found = crossings(system, parameters, starts, step_on(system, torus, _STEP_ERROR), planes, _STEPS, _SHOWN)
    with np.errstate(all="ignore"):  # an orbit may escape to infinity
        on, *beside = (
            system.users_points(np.where(system.is_angle[:, None], (points - left) % period + left, points))[shown]
            for points in found
        )
    below, above = beside[: len(_OFFSETS)], beside[len(_OFFSETS) :]
    return Section(shown.tolist(), {row: system.users_points(levels)[row] for row in planes}, on, below, above)
