"""A plane section through a torus and through orbits that start on either side of it."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from vptori_cli.analysis.observables import step_on
from vptori_cli.core.arrays import Array
from vptori_cli.core.chain import NO_CHAIN
from vptori_cli.fourier.torus import Torus
from vptori_cli.integrate.sections import crossings
from vptori_cli.scaling.tori import to_scaled_variables
from vptori_cli.systems.levels import across_level, onto_level
from vptori_cli.systems.system import System

# How far from the torus the orbits start, as parts of its extent across itself.
_OFFSETS = (0.08, 0.2, 0.35, 0.5)
# The thickness of a tube is measured at this many points round it.
_LOOP_POINTS = 32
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


def section(system: System, torus: Torus, plane: Mapping[int, float] | None = None) -> Section:
    """Cut across the last d - 1 angles that wind: exactly for a flow, in a thin slab for a map.

    If too few wind, planes through the torus's middle make up the number. A `plane`, which is a variable and its
    level, overrides all that. A forced flow's last angle is its time, so its section is stroboscopic.
    """
    system, torus = to_scaled_variables(system, torus)
    d, period = system.d, np.where(system.is_angle, system.periods, 1)[:, None]
    if plane:
        planes = {row: level / system.units.variables[row] for row, level in plane.items()}
    else:
        planes = {row: 0.0 if torus.winding[row].any() else torus.mean[row] for row in _cut(system, torus)}
    shown = shown_variables(system, torus, planes)

    theta, own = np.full(d, 0.25), len(system.definition.own_variables)
    # The orbits start where any time is 0, so that their steps end on the section.
    theta[system.is_time[-d:]] = -torus.mean[system.is_time] / system.periods[system.is_time]
    start, tangents = torus.jet(theta)
    spanning = np.column_stack([tangents, across_level(system, start[:, None], torus.parameters)[..., 0]])
    in_space = np.delete(spanning, d - 1, 1) if own < system.n else spanning
    normal = np.r_[np.linalg.svd(in_space[:own])[0][:, -1], np.zeros(system.n - own)]
    extent = 2 * abs(torus.coefficients[shown[1], 1:]).sum() or 0.01
    if not torus.is_rotational:
        # A tube is as thick as its thinnest loop through the start, measured along the normal.
        loops = (theta[:, None] + np.outer(axis, np.arange(_LOOP_POINTS) / _LOOP_POINTS) for axis in np.eye(d))
        widths = [float(np.ptp(normal @ torus(loop))) for loop in loops]
        extent = min(*widths[: system.definition.stated_dimension], np.linalg.svd(tangents)[1][-1] / np.pi)
    normal *= np.copysign(extent, normal[shown[1]])
    # An angle that winds is drawn from 0, and one that only oscillates about its mean.
    left = np.where(torus.winding.any(1, keepdims=True), 0, torus.mean[:, None] - period / 2)
    offsets = np.array([0.0, *(-offset for offset in _OFFSETS), *_OFFSETS])
    parameters = system.parameter_columns(torus.parameters, len(offsets))
    starts = onto_level(system, start[:, None] + np.outer(normal, offsets), torus.parameters)
    # The system itself visits every island of a chain, unless it carries them away in the action.
    is_carried = bool(torus.chain.shift) and bool(np.array(torus.chain.shift)[~system.is_angle].any())
    followed, dt = system if is_carried else system.on_chain(NO_CHAIN), step_on(system, torus, _STEP_ERROR)
    if system.is_flow and (count := torus.chain.period) > 1:  # the steps must divide one period of the forcing
        dt = 1 / (count * math.ceil(1 / (count * dt)))
    found = crossings(followed, parameters, starts, dt, planes, _STEPS, _SHOWN)
    if is_carried and not planes:
        found = [np.hstack(islands(system, torus, points)) for points in found]
    with np.errstate(all="ignore"):  # an orbit may escape to infinity
        on, *beside = (
            system.to_user(np.where(system.is_angle[:, None], (points - left) % period + left, points))[shown]
            for points in found
        )
    below, above = beside[: len(_OFFSETS)], beside[len(_OFFSETS) :]
    levels = {row: level * system.units.variables[row] for row, level in planes.items()}
    return Section(shown, levels, on, below, above)


def shown_variables(system: System, torus: Torus, cut: Collection[int] = ()) -> list[int]:
    """Two variables in which to draw a torus's section. For a Hamiltonian they are a coordinate and its momentum."""
    rest = [row for row in range(system.n) if row not in cut]
    if system.level_count and system.definition.is_hamiltonian:
        return next([row, row + 2] for row in (1, 0) if row in rest and row + 2 in rest)
    for _ in range(system.level_count):  # a variable that moves little across the torus is left to the level
        rest.remove(min((row for row in rest if not torus.winding[row].any()), key=lambda row: torus.extents[row]))
    return [rest[0], rest[-1]]


def _cut(system: System, torus: Torus) -> list[int]:
    """The d - 1 variables that are held on a section."""
    winds = np.asarray(torus.winding.any(1))
    # The faster a variable oscillates for its extent, the more squarely orbits cross a plane in it.
    speeds = np.linalg.norm(torus.coefficients * (torus.modes @ torus.omega), axis=1) / (torus.extents + 1e-300)
    others = [row for row in np.argsort(-speeds, kind="stable").tolist() if not winds[row]]
    if system.level_count and system.definition.is_hamiltonian:
        others = [row for row in others if row < 2]
    return [*np.flatnonzero(winds)[::-1].tolist(), *others][: system.d - 1]


def islands(system: System, torus: Torus, points: Array) -> list[Array]:
    """Points (n, ...) in one island of a map's chain, and their images in each of the others.

    Each image is moved by whole turns to where the angles begin at 0. A flow's torus passes through all its islands.
    """
    found, single = [points], system.on_chain(NO_CHAIN)
    for _ in range(0 if system.is_flow else torus.chain.period - 1):
        image = single(found[-1], torus.parameters)
        middle = np.nan_to_num(image).reshape(system.n, -1).mean(1) - system.periods / 2
        found.append((image.T - (middle - system.wrap_angles(middle))).T)
    return found
