"""The scaled variables for orbits that start at given points, where no torus is known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.integrate.driver import escapes_by_density
from vptori_cli.orbits.integrate.time_step import least_sizes, median_of_maxima, pilot_orbits, time_step, turns_in
from vptori_cli.orbits.scaling.characteristic import completed_units, coupling_unit, level_unit
from vptori_cli.systems.remembering import remembered
from vptori_cli.systems.restriction import boxed
from vptori_cli.systems.system import Parameters, System
from vptori_cli.systems.units import PARAMETER_SCALE_RANGE, are_within

# A pilot orbit, which shows how far each variable moves, has this many steps.
_PILOT_STEPS = 128
# Its round-off is measured in this many first steps, before it can have escaped.
_FIRST_STEPS = 4
# The relative error that is allowed in a pilot orbit's step.
_PILOT_ERROR = 1e-8
# A pilot orbit counts as escaping if its range exceeds this multiple of the range of its first half.
_ESCAPE_FACTOR = 16
# If no angle defines a turn, a turn is taken to last this many steps of the pilot orbit.
_STEPS_PER_TURN = 8
# The system is evaluated at this many of the points that the pilot orbits visit.
_POINTS = 32
# A Python function is probed at most this far beyond the pilot orbits, as a fraction of the size of their points.
_PROBE_REACH = 1 / 16
# Beside a point of rest, the first of these distances is sought at which the Jacobian changes by 1 part in this factor.
_TRIAL_DISTANCES = 2.0 ** np.arange(-100, 101)
_NONLINEAR_FACTOR = 8


@dataclass(frozen=True)
class Neighbourhood:
    """A system in the scaled variables of some orbits, with scaled `points` (n, m) that those orbits visit."""

    system: System
    points: Array


def scale_to_orbits(system: System, parameters: Array, starts: Array) -> Neighbourhood:
    """Choose scaled variables from short pilot orbits.

    The unit of an angle is its period, and the unit of a single action is the change that moves ω by one turn. The unit
    of any other variable is the range of a pilot orbit. If a variable does not move, its unit is the change that moves
    the other variables by their own units. If nothing moves, the units are the distances at which the system is no
    longer linear.

    Parameters
    ----------
    system
        The system in the user's variables.
    parameters
        The parameters, with one column for each orbit.
    starts
        The initial conditions in the user's variables, with shape (n, m).

    Returns
    -------
    Neighbourhood
        The scaled system, and points at which it can be evaluated.
    """
    return remembered("scales", system, parameters, starts, lambda: _measured_scales(system, parameters, starts))


def _measured_scales(system: System, parameters: Array, starts: Array) -> Neighbourhood:
    named_parameters = system.parameters_by_name(parameters[:, 0])
    dt = time_step(system, parameters, starts, _PILOT_ERROR)
    pilots = pilot_orbits(system, parameters, starts, _PILOT_STEPS, dt)
    paths = pilots.points.transpose(1, 2, 0)
    moves = pilots.moves.transpose(1, 2, 0)
    time = _turn_time(system, moves, dt) if system.is_steady else 1.0
    with np.errstate(all="ignore"):  # some orbits escape
        # A variable that is only round-off, as on an invariant line, counts as 0.
        least = least_sizes(system, parameters, paths[:, :_FIRST_STEPS], dt) * ~system.is_angle[:, None]
        resolved = _without_round_off(paths, least)
        early = np.ptp(resolved[:, : _PILOT_STEPS // 2], axis=1)
        ranges = np.ptp(resolved, axis=1)
        is_bounded = np.isfinite(ranges).all(0) & (ranges <= _ESCAPE_FACTOR * early).all(0) & ranges.any(0)
    is_bounded &= ~escapes_by_density(system, parameters, starts, paths[:, -1])
    if is_bounded.any():
        starts = resolved[:, 0]
        extents = _typical_ranges(ranges[:, is_bounded], starts[:, is_bounded])
        visited = paths[..., is_bounded].reshape(system.n, -1)
    else:
        visited = starts
        starts, first_moves = _without_round_off(np.stack([starts, moves[:, 0]], 1), least).transpose(1, 0, 2)
        extents = _typical_ranges(np.nan_to_num(abs(first_moves), posinf=0), starts)
    points = visited[:, np.random.default_rng(0).choice(visited.shape[1], _POINTS)]
    sizes = np.where(system.is_angle, system.periods, 0.0 if system.has_action else extents)
    probed = system if system.compiled or system.has_action else _kept_near(system, points)
    if not sizes[~system.is_time].any() and not system.has_action:
        sizes += _nonlinear_sizes(probed, points[:, 0], named_parameters)
    for row in np.flatnonzero(sizes == 0).tolist():
        by_twist = coupling_unit(
            probed, points, named_parameters, row, system.periods if system.has_action else sizes, time
        )
        coupled = by_twist or level_unit(system, points, named_parameters, row, sizes)
        sizes[row] = coupled or extents[row] or abs(starts[row]).max() or 1.0
    scaled_system = system.in_units(completed_units(system, points, named_parameters, sizes.tolist(), time))
    return Neighbourhood(scaled_system, scaled_system.to_scaled(points))


def _without_round_off(values: Array, least: Array) -> Array:
    """Return values (n, count, m), with 0 for each variable of an orbit that stays below its least size (n, m)."""
    return np.where((np.fmax.reduce(abs(values), 1) < least)[:, None], 0.0, values)


def _nonlinear_sizes(system: System, point: Array, parameters: Parameters) -> Array:
    """Return, for each variable, the distance from a point of rest at which the system is no longer linear, or 0.

    The traces of the Jacobian and of its square measure the nonlinearity, since they do not depend on the units.
    """
    steps = np.r_[0, _TRIAL_DISTANCES]
    sizes = np.zeros(system.n)
    for row in np.flatnonzero(~system.is_angle):
        with np.errstate(all="ignore"):  # The system may have no value far away.
            jacobians = system.jacobian(point[:, None] + np.outer(np.eye(system.n)[row], steps), parameters)[
                :, : system.n
            ]
            traces = np.array([np.einsum("iim->m", jacobians), np.einsum("ijm,jim->m", jacobians, jacobians)])
            scale = abs(traces[:, 0]).max() + (not system.is_steady)
            is_nonlinear = abs(traces - traces[:, :1]).max(0) > scale / _NONLINEAR_FACTOR
        sizes[row] = _NONLINEAR_FACTOR * steps[is_nonlinear.argmax()]
    # Only units that are far from the user's own are worth a change.
    return sizes * (not are_within(PARAMETER_SCALE_RANGE, sizes[sizes > 0]))


def _kept_near(system: System, points: Array) -> System:
    """Restrict a Python function to the vicinity of some points, or a variable with no effect is probed to 1e42."""
    reach = _PROBE_REACH * (abs(points[~system.is_angle]).max() or 1.0)
    return boxed(system, points.min(1) - reach, points.max(1) + reach)


def _turn_time(system: System, moves: Array, dt: float) -> float:
    """Return the period of the fastest rotation of a steady flow."""
    turns = median_of_maxima(turns_in(system, moves)) if system.has_action else 0.0
    return dt / turns if turns else _STEPS_PER_TURN * dt


def _typical_ranges(ranges: Array, starts: Array) -> Array:
    """Return the median range of each variable, over the orbits on which it changes by more than round-off."""
    moves = ranges > 1e-13 * abs(starts)
    return np.array([np.median(row[kept]) if kept.any() else 0.0 for row, kept in zip(ranges, moves, strict=True)])
