"""The working units of orbits that start at given points, where no torus is known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.integrate.time_step import median_of_maxima, time_step, turns_in
from vptori_cli.scaling.characteristic import completed_units, coupling_unit, level_unit
from vptori_cli.systems.system import System

# A pilot orbit, which shows how far each variable moves, has this many steps.
_PILOT_STEPS = 128
# The relative error that is allowed in a pilot orbit's step.
_PILOT_ERROR = 1e-8
# It counts as escaping if it spreads this many times further in its second half than in its first.
_SPREADING = 16
# The steps of a pilot orbit in one turn, roughly, where no angle says what a turn is.
_STEPS_A_TURN = 8
# The system is tried at this many of the points that the pilot orbits visit.
_POINTS = 32


@dataclass(frozen=True)
class Neighbourhood:
    """A system in the working units of some orbits, with some `points` (n, m) that they visit, in those units."""

    system: System
    points: Array


def scale_to_orbits(system: System, parameters: Array, starts: Array) -> Neighbourhood:
    """Explore the orbits from `starts` (n, m), with a column of `parameters` for each, all in the user's units.

    An angle has its period as its unit, and a single action the change that moves ω by a turn. Other variables have
    the extent of a short orbit. One that does not move has the change that moves the others by their own units.
    """
    named = system.parameters_by_name(parameters[:, 0])
    dt = time_step(system, parameters, starts, _PILOT_ERROR)
    pilots = integrate_orbits(system, parameters, starts, _PILOT_STEPS, dt)
    paths, moves = pilots.path, pilots.moves
    time = _turn_time(system, moves, dt) if system.is_steady else 1.0
    with np.errstate(all="ignore"):  # some orbits escape
        early, ranges = np.ptp(paths[:, : _PILOT_STEPS // 2], axis=1), np.ptp(paths, axis=1)
        stays = np.isfinite(ranges).all(0) & (ranges <= _SPREADING * early).all(0) & ranges.any(0)
    if stays.any():
        extents, visited = _typical_ranges(ranges[:, stays], starts[:, stays]), paths[..., stays].reshape(system.n, -1)
    else:
        extents, visited = _typical_ranges(np.nan_to_num(abs(moves[:, 0]), posinf=0), starts), starts
    points = visited[:, np.random.default_rng(0).choice(visited.shape[1], _POINTS)]
    sizes = np.where(system.is_angle, system.periods, 0.0 if system.has_action else extents)
    for row in np.flatnonzero(sizes == 0).tolist():
        by_twist = coupling_unit(system, points, named, row, system.periods if system.has_action else sizes, time)
        coupled = by_twist or level_unit(system, points, named, row, sizes)
        sizes[row] = coupled or extents[row] or abs(starts[row]).max() or 1.0
    scaled_system = system.in_units(completed_units(system, points, named, sizes.tolist(), time))
    return Neighbourhood(scaled_system, scaled_system.to_scaled(points))


def _turn_time(system: System, moves: Array, dt: float) -> float:
    """The time of a steady flow's fastest turn."""
    turns = median_of_maxima(turns_in(system, moves)) if system.has_action else 0.0
    return dt / turns if turns else _STEPS_A_TURN * dt


def _typical_ranges(ranges: Array, starts: Array) -> Array:
    """Each variable's median range, over the orbits on which it moves in more than its last digits."""
    moves = ranges > 1e-13 * abs(starts)
    return np.array([np.median(row[kept]) if kept.any() else 0.0 for row, kept in zip(ranges, moves, strict=True)])
