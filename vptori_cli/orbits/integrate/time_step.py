"""The time step for the orbits of a flow, chosen from the measured error of the integrator.

Each orbit divides the step as its own error requires (`control.py`). The step must still suit a typical orbit, since it
sets the cost, and must be short enough to meet a narrow pulse, since no estimate of the error sees one that is missed.

The local error of a step dt is estimated by step doubling: one step is compared with two steps of dt/2. It is taken
relative to the period of an angle, and to the size of any other variable, so no unit of time or of a variable enters.
A variable may consist of round-off alone, as on an invariant line. Its size is therefore never taken to be less than
1e11 times the round-off of its increment.

1. Find a rough step. Start far below any plausible step and multiply by 8, until half of the initial conditions have a
   relative error above 1e-9 or turn an angle by more than a quarter of its period. The rough step is half of this step.
   If the requested error exceeds 1e-8, a tenth of it replaces 1e-9.
   The stages of a step that is far too long land far from the orbit, where a Python function may have no value. For
   such a function the factor is therefore 2, once a step moves any variable by more than 1/512 of its size.
2. Follow up to 8 pilot orbits through 1024 points that are 8.37 times closer together than the rough step, so that they
   meet any narrow feature of the flow. Let E(dt) be the median over the orbits of the largest error from these points.
3. Start from 4 rough steps, but turn no angle by more than 1/8 of its period. While E exceeds the requested error,
   multiply dt by (requested/E)^(1/9), kept between 1/4 and 2^(−1/4), since the local error is of the ninth order.
4. Accept a larger error if E < 1e-9 and E falls more slowly than dt³. Round-off or a kink then dominates the error.
5. Refuse the flow if dt falls below 2⁻¹⁵ rough steps.

The step is rounded down to a power of 2^(1/4), so that round-off in the errors seldom changes the choice.

An interpolant is not smooth, so its error falls slowly and the requested error would need very short steps. They would
only follow the error of the interpolation more exactly. So if a forced flow is a Python function that is not compiled,
and E falls more slowly than dt⁶ from 1e-4 to the requested error, `affordable_time_step` takes only 16 steps in a
period, or more to meet 1e-4.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.orbits.integrate.control import COARSE_STEP_ERROR, worthwhile
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.methods import FixedRungeKutta, single_steps
from vptori_cli.orbits.integrate.paths import Paths, store_paths
from vptori_cli.systems.remembering import remembered
from vptori_cli.systems.system import System

# A variable is resolved if its size is at least this multiple of the round-off in its increment.
_LEAST_SIZE_OVER_ROUND_OFF = 1e11
# That round-off is measured by changing the last digits of a point by these relative amounts.
_LAST_DIGITS = np.linspace(-3e-14, 3e-14, 8)
# The relative round-off in a point, which is subtracted from the measured error.
_POINT_ROUND_OFF = 2e-16


@dataclass(frozen=True)
class TimeStepSettings:
    """The constants of the choice of a time step. Each is described in the comment above it."""

    #: The relative error of the rough step. It is also the largest error accepted where round-off or a kink dominates.
    rough_error: float = 1e-9
    #: On a typical orbit, no angle turns by more than this fraction of its period in one step.
    max_turn: float = 1 / 8
    #: A Python function's trial steps only double once they move a variable by more than this fraction of its size.
    cautious_move: float = 1 / 512
    #: An interpolant gets this many steps in a period of the forcing, or more if their error would exceed this value.
    interpolant_steps: int = 16
    interpolant_error: float = 1e-4
    #: A function counts as an interpolant if the error falls more slowly than this power of the step.
    min_smooth_order: float = 6
    #: The number of pilot orbits.
    pilot_orbits: int = 8
    #: The number of points of each pilot orbit, for a cheap system and for a costly one.
    pilot_points: tuple[int, int] = (1024, 128)
    #: The points of a pilot orbit are this many times closer together than the rough step.
    pilot_refinement: float = 8.37
    #: Every step is a power of this ratio.
    step_ratio: float = 2**0.25
    #: One reduction multiplies the step by at least this factor.
    min_reduction_factor: float = 0.25
    #: A flow that needs a step below this fraction of the rough step is refused.
    min_relative_step: float = 2.0**-15


TIME_STEP = TimeStepSettings()


def time_step(system: System, parameters: Array, starts: Array, error: float) -> float:
    """Return the longest time step whose relative error is small enough all along a typical orbit.

    Parameters
    ----------
    system
        The system.
    parameters : (parameters, m)
        The parameters of each orbit.
    starts : (n, m)
        The initial conditions.
    error
        The largest relative error of one step.

    Returns
    -------
    float
        The step. It is 1 for a map, and for a forced flow it divides the period of the forcing.

    Raises
    ------
    InputError
        If no step is short enough.
    """
    if not system.is_flow:
        return 1.0
    error = worthwhile(system, error)
    pilots = np.unique(np.linspace(0, starts.shape[1] - 1, TIME_STEP.pilot_orbits).round().astype(int))
    parameters = parameters[:, pilots]
    starts = starts[:, pilots]

    def measure() -> float:
        with np.errstate(all="ignore"):  # Some orbits may escape.
            rough_step = _rough_step(system, parameters, starts, max(TIME_STEP.rough_error, error / 10))
            return _refined_step(system, parameters, starts, rough_step, error) * system.units.time

    dt = remembered(("time step", error), system, parameters, starts, measure) / system.units.time
    return dt if system.is_steady else 1 / math.ceil(1 / dt)


def affordable_time_step(system: System, parameters: Array, starts: Array, error: float) -> tuple[float, float]:
    """Return the result of `time_step` with `error`, or for an interpolant a longer step with its estimated error."""
    dt = time_step(system, parameters, starts, error)
    if system.compiled or system.is_steady or dt * TIME_STEP.interpolant_steps >= 1:
        return dt, error
    longest = time_step(system, parameters, starts, TIME_STEP.interpolant_error)
    if (longest / dt) ** TIME_STEP.min_smooth_order < TIME_STEP.interpolant_error / error:
        return dt, error
    order = math.log(TIME_STEP.interpolant_error / error, longest / dt)
    chosen = min(longest, 1 / TIME_STEP.interpolant_steps)
    return chosen, error * (chosen / dt) ** order


def sampling_step(system: System, parameters: Array, starts: Array, error: float) -> tuple[float, float]:
    """Return a time step at which orbits are sampled about ten times in a turn, and the error to ask of each step.

    The orbits divide this step as `error` requires. The result is otherwise as for `affordable_time_step`.
    """
    coarse = max(error, COARSE_STEP_ERROR)
    dt, reached = affordable_time_step(system, parameters, starts, coarse)
    return dt, reached if reached > coarse else error


def pilot_orbits(system: System, parameters: Array, starts: Array, steps: int, dt: float) -> Paths:
    """Store short orbits with a fixed time step. Their error cannot be controlled, because no scales are known yet."""
    return store_paths(Orbits.start(system, parameters, starts, dt), steps, method=FixedRungeKutta())


def least_sizes(system: System, parameters: Array, points: Array, dt: float) -> Array:
    """Return the size (n, m) below which a variable is lost in the round-off of a step, near points (n, count, m).

    The round-off is the second difference of the increment, over points that differ only in their last digits. The
    trial step is far shorter than `dt`, so that it cannot amplify those differences. The result is 0 for a map.
    """
    if not system.is_flow:
        return np.zeros(points[:, 0].shape)
    nearby = points[:, :: math.ceil(points.shape[1] / 16), None] * (1 + _LAST_DIGITS[:, None])
    columns = np.tile(parameters, nearby.shape[1] * nearby.shape[2])
    moves = 64 * _increments(system, columns, nearby.reshape(system.n, -1), dt / 64).reshape(nearby.shape)
    round_off = np.nan_to_num(abs(np.diff(moves, 2, axis=2)), posinf=0)
    return np.asarray(_LEAST_SIZE_OVER_ROUND_OFF * round_off.max((1, 2)))


def median_of_maxima(values: Array) -> float:
    """Return the upper median, over m orbits, of the greatest finite value along each. `values` is (points, m)."""
    maxima = np.sort(np.nan_to_num(values, posinf=0).max(0))
    return float(maxima[len(maxima) // 2])


def turns_in(system: System, moves: Array) -> Array:
    """Return the largest number of turns that any angle makes in each of the increments `moves` (n, ...)."""
    turns = (abs(moves[system.is_angle]).T / system.periods[system.is_angle]).T
    return np.asarray(turns.max(0, initial=0))


def _rough_step(system: System, parameters: Array, starts: Array, error: float) -> float:
    """Return a step that suits the initial conditions themselves (step 1)."""
    sizes = np.where(system.is_angle[:, None], system.periods[:, None], abs(starts))
    velocities = system(starts, system.parameters_by_name(parameters))
    speeds = abs(velocities)
    time_scales = (sizes / speeds)[np.isfinite(speeds) & (speeds > 0) & (sizes > 0)]
    # If there is no time scale, every orbit starts at the origin or at rest.
    dt = 2.0 ** round(math.log2(time_scales.min()) - 24) if len(time_scales) else 2.0**-100
    is_defined = np.isfinite(speeds).all(0)
    if not speeds[:, is_defined].any():
        return 1.0 / 16  # No orbit moves, so any step will do.

    def is_short_enough(dt: float) -> tuple[bool, Array]:
        moves, errors = _step_doubling_errors(system, parameters, starts, dt)
        scales = sizes + abs(moves)
        if (errors > error * scales).any():
            ahead = starts + dt * velocities
            scales = np.maximum(scales, least_sizes(system, parameters, np.stack([starts, ahead], 1), dt))
        suits = (errors <= error * scales).all(0) & (turns_in(system, moves) <= 2 * TIME_STEP.max_turn)
        return bool(suits[is_defined].mean() > 0.5), moves

    # The time scale is far too long if it is that of a force which nearly vanishes at the starts.
    first = dt
    factor = 8
    suits, moves = is_short_enough(factor * dt)
    while not suits and dt > 2.0**-1000:
        dt *= 2.0**-24
        suits, moves = is_short_enough(factor * dt)
    if not suits:
        return float(factor * first / 2)
    for _ in range(64):
        dt *= factor
        if not system.compiled and ((abs(moves) > TIME_STEP.cautious_move * sizes) & (sizes > 0)).any():
            factor = 2
        suits, moves = is_short_enough(factor * dt)
        if not suits:
            break
    return float(factor * dt / 2)


def _refined_step(system: System, parameters: Array, starts: Array, rough_step: float, target_error: float) -> float:
    """Shorten the step until its error along the pilot orbits is small enough (steps 2 to 5)."""
    point_count = system.budget.amount(*TIME_STEP.pilot_points)
    pilot_step = rough_step / TIME_STEP.pilot_refinement
    pilots = pilot_orbits(system, parameters, starts, point_count, pilot_step)
    # An orbit that blows up would need ever shorter steps, so those that end are ignored, unless they all do.
    lasts = np.isfinite(pilots.table[:, -1]).all(1)
    kept = lasts if lasts.any() else ~lasts
    points, moves = _held_before_end(
        system, pilots.points[kept].transpose(1, 2, 0), pilots.moves[kept].transpose(1, 2, 0)
    )
    parameters = parameters[:, kept]
    error_scales = np.maximum(_error_scales(system, points), least_sizes(system, parameters, points, rough_step))
    turning_rate = median_of_maxima(turns_in(system, moves)) * TIME_STEP.pilot_refinement / rough_step
    dt = _rounded_down(min(4 * rough_step, TIME_STEP.max_turn / turning_rate if turning_rate else math.inf))

    previous_error = None
    previous_dt = dt
    worst_points = points[:, 0]
    relative_errors = np.zeros((1, points.shape[2]))
    while dt > TIME_STEP.min_relative_step * rough_step:
        columns = np.tile(parameters, points.shape[1])
        _, errors = _step_doubling_errors(system, columns, points.reshape(system.n, -1), dt)
        above_round_off = errors.reshape(points.shape) - _POINT_ROUND_OFF * abs(points)
        relative_errors = np.nan_to_num(above_round_off / error_scales[:, None], posinf=0).max(0)
        error = median_of_maxima(relative_errors)
        if error <= target_error:
            return dt
        has_stagnated = previous_error is not None and error / previous_error > (dt / previous_dt) ** 3
        if has_stagnated and error < TIME_STEP.rough_error:
            return dt

        previous_error = error
        previous_dt = dt
        factor = max((target_error / error) ** (1 / 9), TIME_STEP.min_reduction_factor)
        dt = _rounded_down(dt * min(factor, 1 / TIME_STEP.step_ratio))
        worst_points = points[:, relative_errors.argmax(0), np.arange(points.shape[2])]
        if dt < pilot_step:
            # The step could now miss a feature between the points, so sample two previous steps from the worst point.
            points = pilot_orbits(system, parameters, worst_points, 64, previous_dt / 32).points.transpose(1, 2, 0)

    worst_point = worst_points[:, relative_errors.max(0).argmax()]
    place = system.describe_point(worst_point, system.parameters_by_name(parameters[:, 0]))
    cause = "its equations jump there, are singular, or change too fast"
    raise InputError(f"no time step is short enough to follow the flow near {place}; {cause}")


def _held_before_end(system: System, points: Array, moves: Array) -> tuple[Array, Array]:
    """Hold each orbit (n, count, m) that ends at an earlier point, while the time of a forcing runs on.

    An orbit that may have met a wall is held after 3/4 of its life, and one that has blown up after its first step.
    """
    count = points.shape[1]
    lives = np.isfinite(points + moves).all(0).sum(0)
    steps = np.arange(count)[None, :, None]
    held = np.minimum(steps, np.where(lives == count, count, 3 * lives // 4 if system.definition.domain else 1))
    points, moves = (np.take_along_axis(values, held, 1) for values in (points, moves))
    return np.where(system.is_time[:, None, None], points + (steps - held) * moves, points), moves


def _error_scales(system: System, points: Array) -> Array:
    """Return the scale (n, m) to which an error in each variable is relative, on orbits with `points` (n, count, m)."""
    sizes = np.fmax.reduce(abs(points), 1)
    extents = np.fmax.reduce(points, 1) - np.fmin.reduce(points, 1)
    # A variable that is far from 0 and moves little is judged by its extent, unless it is nearly constant.
    scales = np.clip(100 * extents, 1e-6 * sizes, sizes)
    return np.asarray(np.where(system.is_angle[:, None], system.periods[:, None], scales))


def _rounded_down(dt: float) -> float:
    """Round a step down to a power of 2^(1/4). A step that is such a power, up to round-off, stays as it is."""
    return float(TIME_STEP.step_ratio ** math.floor(math.log(dt, TIME_STEP.step_ratio) + 1e-6))


def _step_doubling_errors(system: System, parameters: Array, points: Array, dt: float) -> tuple[Array, Array]:
    """Return the increment (n, m) of one step from each point, and its difference from two steps of half the length."""
    whole = _increments(system, parameters, points, dt)
    first_half = _increments(system, parameters, points, dt / 2)
    second_half = _increments(system, parameters, points + first_half, dt / 2)
    return whole, abs(first_half + second_half - whole)


def _increments(system: System, parameters: Array, points: Array, dt: float) -> Array:
    return single_steps(system, parameters, points, np.empty((system.n, 0, points.shape[1])), dt)[0]
