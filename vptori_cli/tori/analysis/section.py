"""A plane section through a torus and through orbits that start on either side of it."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.chain import NO_CHAIN
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.sections import crossings
from vptori_cli.orbits.scaling.tori import to_scaled_variables
from vptori_cli.systems.levels import across_level, onto_level
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.observables import time_step_on
from vptori_cli.tori.fourier.torus import Torus

# The distances of the initial conditions from the torus, as fractions of its transverse extent.
_OFFSETS = (0.08, 0.2, 0.35, 0.5)
# The thickness of a tube is measured at this many points round it.
_LOOP_POINTS = 32
# Each orbit is followed for at most this many steps.
_STEPS = 2_000_000
# At most this many points of each orbit are drawn.
_SHOWN = 4000
# The relative error of a flow's step. Over all the steps it adds up to far less than a picture can show.
_STEP_ERROR = 1e-12


@dataclass(frozen=True)
class Section:
    """The points of some orbits on a section, in the user's variables.

    Attributes
    ----------
    shown
        The indices of the two variables that are drawn.
    levels
        The value of each variable that is held fixed, by its index.
    on
        The points (2, N) of an orbit on the torus.
    below, above
        The points (2, N) of each orbit that starts on one side of the torus, and on the other side.
    """

    shown: list[int]
    levels: dict[int, float]
    on: Array
    below: list[Array]
    above: list[Array]


def section(system: System, torus: Torus, plane: Mapping[int, float] | None = None) -> Section:
    """Compute a section of a torus and of eight nearby orbits. It is exact for a flow, and is a thin slab for a map.

    By default the last d − 1 angles that wind are held at 0. If too few angles wind, planes through the middle of the
    torus are added. The last angle of a forced flow is its time, so its section is stroboscopic.

    Parameters
    ----------
    system
        The system in the user's variables.
    torus
        The torus in the user's variables.
    plane
        The index and the value of a variable, which replace the default section.

    Returns
    -------
    Section
        The points.
    """
    scaled_system, scaled_torus = to_scaled_variables(system, torus)
    units = scaled_system.units.variables
    if plane:
        scaled_planes = {row: level / units[row] for row, level in plane.items()}
    else:
        rows = _section_variables(scaled_system, scaled_torus)
        scaled_planes = {row: 0.0 if torus.winding[row].any() else scaled_torus.mean[row] for row in rows}
    shown = shown_variables(scaled_system, scaled_torus, scaled_planes)
    starts = _initial_conditions(scaled_system, scaled_torus, shown[1])
    scaled_orbits = _orbits_on_section(scaled_system, scaled_torus, starts, scaled_planes)
    with np.errstate(all="ignore"):  # an orbit may escape to infinity
        on, *beside = (
            scaled_system.to_user(_wrapped(scaled_system, scaled_torus, points))[shown] for points in scaled_orbits
        )
    return Section(
        shown=shown,
        levels={row: level * units[row] for row, level in scaled_planes.items()},
        on=on,
        below=beside[: len(_OFFSETS)],
        above=beside[len(_OFFSETS) :],
    )


def _initial_conditions(system: System, torus: Torus, vertical: int) -> Array:
    """Return scaled points (n, 9) along a normal: on the torus, and then below and above it in one variable."""
    d = system.d
    space_count = len(system.definition.own_variables)
    theta = np.full(d, 0.25)
    # The orbits start where any time is 0, so that their steps end on the section.
    theta[system.is_time[-d:]] = -torus.mean[system.is_time] / system.periods[system.is_time]
    start, tangents = torus.jet(theta)
    spanning = np.column_stack([tangents, across_level(system, start[:, None], torus.parameters)[..., 0]])
    in_space = np.delete(spanning, d - 1, 1) if space_count < system.n else spanning
    normal = np.r_[np.linalg.svd(in_space[:space_count])[0][:, -1], np.zeros(system.n - space_count)]
    extent = 2 * abs(torus.coefficients[vertical, 1:]).sum() or 0.01
    if not torus.is_rotational:
        # A tube is as thick as its thinnest loop through the start, measured along the normal.
        loops = (theta[:, None] + np.outer(axis, np.arange(_LOOP_POINTS) / _LOOP_POINTS) for axis in np.eye(d))
        widths = [float(np.ptp(normal @ torus(loop))) for loop in loops]
        extent = min(*widths[: system.definition.stated_dimension], np.linalg.svd(tangents)[1][-1] / np.pi)
    normal *= np.copysign(extent, normal[vertical])
    offsets = np.array([0.0, *(-offset for offset in _OFFSETS), *_OFFSETS])
    return onto_level(system, start[:, None] + np.outer(normal, offsets), torus.parameters)


def _orbits_on_section(system: System, torus: Torus, starts: Array, planes: dict[int, float]) -> list[Array]:
    """Return the points (n, N) at which each orbit crosses the section. Everything is in scaled variables."""
    parameters = system.parameter_columns(torus.parameters, starts.shape[1])
    # The original system visits every island of a chain, unless it carries the islands away in the action.
    drifts_in_action = bool(torus.chain.shift) and bool(np.array(torus.chain.shift)[~system.is_angle].any())
    followed = system if drifts_in_action else system.on_chain(NO_CHAIN)
    dt = time_step_on(system, torus, _STEP_ERROR)
    period = torus.chain.period
    if system.is_flow and period > 1:  # the steps must divide one period of the forcing
        dt = 1 / (period * math.ceil(1 / (period * dt)))
    orbits = crossings(Orbits.start(followed, parameters, starts, dt, step_error=_STEP_ERROR), planes, _STEPS, _SHOWN)
    if drifts_in_action and not planes:
        return [np.hstack(islands(system, torus, points)) for points in orbits]
    return list(orbits)


def _wrapped(system: System, torus: Torus, points: Array) -> Array:
    """Reduce the angles of points (n, N): from 0 for an angle that winds, and otherwise round the angle's mean."""
    period = np.where(system.is_angle, system.periods, 1)[:, None]
    left = np.where(torus.winding.any(1, keepdims=True), 0, torus.mean[:, None] - period / 2)
    return np.where(system.is_angle[:, None], (points - left) % period + left, points)


def shown_variables(system: System, torus: Torus, cut: Collection[int] = ()) -> list[int]:
    """Choose the two variables in which a section is drawn. For a Hamiltonian they are a coordinate and its momentum.

    Parameters
    ----------
    system, torus
        The system and the torus, in the same variables.
    cut
        The indices of the variables that the section holds fixed.

    Returns
    -------
    list of int
        The indices of the horizontal and the vertical variable.
    """
    rest = [row for row in range(system.n) if row not in cut]
    if system.level_count and system.definition.is_hamiltonian:
        return next([row, row + 2] for row in (1, 0) if row in rest and row + 2 in rest)
    for _ in range(system.level_count):  # the level set determines the variable that moves least
        rest.remove(min((row for row in rest if not torus.winding[row].any()), key=lambda row: torus.extents[row]))
    return [rest[0], rest[-1]]


def _section_variables(system: System, torus: Torus) -> list[int]:
    """Choose the d − 1 variables that are held fixed on the default section."""
    winds = np.asarray(torus.winding.any(1))
    # The faster a variable oscillates for its extent, the more squarely orbits cross a plane in it.
    speeds = np.linalg.norm(torus.coefficients * (torus.modes @ torus.omega), axis=1) / (torus.extents + 1e-300)
    others = [row for row in np.argsort(-speeds, kind="stable").tolist() if not winds[row]]
    if system.level_count and system.definition.is_hamiltonian:
        others = [row for row in others if row < 2]
    return [*np.flatnonzero(winds)[::-1].tolist(), *others][: system.d - 1]


def islands(system: System, torus: Torus, points: Array) -> list[Array]:
    """Map points from one island of a chain to each of the other islands.

    Parameters
    ----------
    system, torus
        The system, and a torus in the chain. For a flow, the torus itself passes through all its islands.
    points
        Points in one island, with shape (n, ...).

    Returns
    -------
    list of Array
        The points and their images. Each image is moved by whole turns so that its mean angles lie in the first period.
    """
    found = [points]
    single = system.on_chain(NO_CHAIN)
    for _ in range(0 if system.is_flow else torus.chain.period - 1):
        image = single(found[-1], torus.parameters)
        middle = np.nan_to_num(image).reshape(system.n, -1).mean(1) - system.periods / 2
        found.append((image.T - (middle - system.wrap_angles(middle))).T)
    return found
