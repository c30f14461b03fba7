"""The time step of a flow's orbits, from the integrator's measured error. No unit of time or of a variable enters."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.integrate.stepping import increment
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program
from vptori_cli.systems.system import System

# The relative error of a step that is as exact as round-off allows.
ROUND_OFF_STEP_ERROR = 2e-15
# One that is enough for orbits of some thousands of turns.
FINE_STEP_ERROR = 3e-14
# One for a Python function, whose steps are costly.
PYTHON_STEP_ERROR = 1e-8
# A first, rough step has about this error. It is also the most that is accepted where round-off or a kink sets in.
_ROUGH = 1e-9
# On a typical orbit, no angle turns by more than this part of its period in a step.
_MOST_TURN = 1 / 8
# The error is measured on this many of the orbits.
_ORBITS = 8
# Each orbit is first followed through this many points.
_POINTS = 1024
# Those points lie this many times closer than a step, so as to meet any narrow feature.
_CLOSER = 8.37
# A Python function costs a thousand times more a step, so it gets fewer.
_POINTS_IN_PYTHON = 128
# Steps are rungs of a ladder with this ratio, so that round-off in the errors seldom changes the choice.
_RUNG = 2**0.25
# A flow that needs a step this many times shorter than its own time scale is refused.
_SHORTEST = 2.0**-15


def time_step(system: System, parameters: Array, starts: Array, error: float) -> float:
    """The longest step whose relative error is below `error` all along a typical orbit from `starts` (n, m).

    `parameters` has a column for each start. A map's step is 1, and a forced flow's divides its period.
    """
    if not system.is_flow:
        return 1.0
    chosen = np.unique(np.linspace(0, starts.shape[1] - 1, _ORBITS).round().astype(int))
    parameters, starts = parameters[:, chosen], starts[:, chosen]
    with np.errstate(all="ignore"):  # some orbits escape
        dt = _refined(system, parameters, starts, _time_scale(system, parameters, starts), error)
    return dt if system.is_steady else 1 / math.ceil(1 / dt)


def _time_scale(system: System, parameters: Array, starts: Array) -> float:
    """A step that is roughly right at the starts, approached from far below."""
    sizes = np.where(system.is_angle[:, None], system.periods[:, None], abs(starts))
    speeds = abs(system(starts, system.parameters_by_name(parameters)))
    times = (sizes / speeds)[np.isfinite(speeds) & (speeds > 0) & (sizes > 0)]
    # With no such time, every orbit starts at the origin or at rest.
    dt = 2.0 ** round(math.log2(times.min()) - 24) if len(times) else 2.0**-100
    for _ in range(64):
        whole, gaps = _step_errors(system, parameters, starts, 8 * dt)
        allowed = _ROUGH * (sizes + abs(whole))
        is_short = (gaps <= allowed).all(0) & (turns_in(system, whole) <= 2 * _MOST_TURN)
        is_defined = np.isfinite(speeds).all(0)
        if not is_defined.any() or not speeds[:, is_defined].any():
            return 1.0 / 16
        if is_short[is_defined].mean() <= 0.5:
            break
        dt *= 8
    return float(4 * dt)


def _refined(system: System, parameters: Array, starts: Array, rough: float, error: float) -> float:
    """The step is tried from closely spaced points of the orbits. Once it is shorter than their spacing, they are
    taken again round the one with the largest error.
    """
    count = _POINTS if system.is_compiled else _POINTS_IN_PYTHON
    pilots = integrate_orbits(system, parameters, starts, count, rough / _CLOSER)
    # An orbit that blows up would need ever shorter steps. It has no say, or if all do, only their starts have.
    stays = np.isfinite(pilots.ends).all(0)
    points, moves = (array[..., stays] if stays.any() else array[:, :2] for array in (pilots.path, pilots.moves))
    parameters, starts = (array[:, stays] if stays.any() else array for array in (parameters, starts))
    allowed = _allowed_errors(system, points)[:, None]
    turns = median_of_maxima(turns_in(system, moves)) * _CLOSER / rough
    dt = _rung(min(4 * rough, _MOST_TURN / turns if turns else math.inf))
    before, hardest, errors = None, starts, np.zeros((1, starts.shape[1]))
    while dt > _SHORTEST * rough:
        columns = np.tile(parameters, points.shape[1])
        gaps = _step_errors(system, columns, points.reshape(system.n, -1), dt)[1].reshape(points.shape)
        errors = np.nan_to_num((gaps - 2e-16 * abs(points)) / allowed, posinf=0).max(0)
        if (worst := median_of_maxima(errors)) <= error:
            return dt
        # An error that falls no faster than this comes from round-off or a kink, and shorter steps gain little.
        if before and worst < _ROUGH and worst / before[0] > (dt / before[1]) ** 3:
            return dt
        before, dt = (worst, dt), _rung(dt * min(max((error / worst) ** (1 / 9), 0.25), 1 / _RUNG))
        hardest = points[:, errors.argmax(0), np.arange(points.shape[2])]
        if dt < rough / _CLOSER:
            points = integrate_orbits(system, parameters, hardest, 64, before[1] / 32).path
    named = system.parameters_by_name(parameters[:, 0])
    place = system.describe_point(hardest[:, errors.max(0).argmax()], named)
    cause = "its equations jump there, are singular, or change too fast"
    raise InputError(f"no time step is short enough to follow the flow near {place}; {cause}")


def _allowed_errors(system: System, points: Array) -> Array:
    """What an error in each variable is relative to, on each orbit: a period, or else the variable's own size."""
    sizes = np.fmax.reduce(abs(points), 1)
    extents = np.fmax.reduce(points, 1) - np.fmin.reduce(points, 1)
    # A variable far from 0 that moves little is judged by how it moves, unless it stays all but constant.
    sizes = np.clip(100 * extents, 1e-6 * sizes, sizes)
    return np.asarray(np.where(system.is_angle[:, None], system.periods[:, None], sizes))


def median_of_maxima(values: Array) -> float:
    """The median over the orbits of the greatest of the `values` (points, m) along each. Of two, it is the greater."""
    greatest = np.sort(np.nan_to_num(values, posinf=0).max(0))
    return float(greatest[len(greatest) // 2])


def turns_in(system: System, moves: Array) -> Array:
    """The most turns of any angle in each of the `moves` (n, ...)."""
    return np.asarray((abs(moves[system.is_angle]).T / system.periods[system.is_angle]).T.max(0, initial=0))


def _rung(dt: float) -> float:
    return float(_RUNG ** math.floor(math.log(dt, _RUNG) + 1e-6))


def _step_errors(system: System, parameters: Array, points: Array, dt: float) -> tuple[Array, Array]:
    """What one step adds to each point (n, m), and by how much two steps of half the length differ from that."""

    def moves(points: Array, dt: float) -> Array:
        result = np.empty(points.shape)
        inputs = {"point": np.ascontiguousarray(points), "parameters": np.ascontiguousarray(parameters)}
        _one_step(system)(points.shape[1], dt=np.array([dt]), move=result, **inputs)
        return result

    whole, first = moves(points, dt), moves(points, dt / 2)
    return whole, abs(first + moves(points + first, dt / 2) - whole)


@lru_cache(maxsize=8)
def _one_step(system: System) -> Loop:
    def write(program: Program) -> None:
        parameters = program.load("parameters", len(system.definition.parameter_names))
        point, dt = program.load("point", system.n), program.constants("dt", 1)[0]
        program.store("move", increment(system, program, point, parameters, dt))

    return Loop(write)
