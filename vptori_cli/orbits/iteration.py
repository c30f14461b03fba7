"""Long orbits, by compiled iteration of a map or integration of a flow."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from vptori_cli.native.loop import Loop
from vptori_cli.native.program import Program, Symbolic, Value
from vptori_cli.orbits.stepping import advanced, increment, tangent_increment
from vptori_cli.systems.system import Array, System

# Steps of the eighth-order integrator in one turn of the fastest angle; its error is then near round-off.
STEPS_PER_TURN = 64
# Where ω is not known, the first step that is tried covers this many radians, and its error is measured on this many.
_WIDEST_STEP, _PROBE_STEPS = 0.4, 128


def time_step(system: System, omega: Array) -> float:
    """The time between the points of an orbit: one iterate, or a small part of a turn."""
    steps = STEPS_PER_TURN * float(abs(omega).max())
    return 1 / (math.ceil(steps) if system.is_forced else steps) if system.is_flow else 1.0


def fine_step(system: System, parameters: Array, starts: Array, error: float) -> float:
    """The time step of orbits whose frequencies are not known. Its error, relative to the points, is about `error`."""
    if not system.is_flow:
        return 1.0
    named = dict(zip(system.definition.parameter_names, parameters[:, 0], strict=True))
    turning = math.tau * system(starts, named)[system.is_angle] / system.periods[system.is_angle, None]
    rates = np.nan_to_num(
        np.r_[turning.ravel(), system.jacobian(starts, named)[:, : system.n].ravel()], posinf=0, neginf=0
    )
    dt = longest = _WIDEST_STEP / (abs(rates).max() or 1.0)
    columns = np.tile(parameters, _PROBE_STEPS)
    for _ in range(4):
        points = orbits(system, parameters, starts, _PROBE_STEPS, dt)[0].reshape(system.n, -1)
        one, two = (orbits(system, columns, points, count, dt / count)[1].sum(1) for count in (1, 2))
        with np.errstate(all="ignore"):  # some orbits escape
            errors = np.nan_to_num(abs(one - two).max(0) / (1 + abs(points).max(0)), posinf=0)
        factor = (error / max(float(np.median(errors.reshape(_PROBE_STEPS, -1).max(0))), error / 1e3)) ** (1 / 9)
        dt = min(dt * max(factor, 0.1), 2 * longest)
        if 0.7 < factor < 1.3:
            break
    return 1 / math.ceil(1 / dt) if system.is_forced else float(f"{dt:.2g}")


def orbit(system: System, parameters: Mapping[str, float], start: Array, count: int, dt: float) -> tuple[Array, Array]:
    """`count` points (n, count) with the angles reduced, and the unreduced increment from each to the next."""
    points, increments = orbits(system, system.vector(parameters)[:, None], np.reshape(start, (-1, 1)), count, dt)
    return points[..., 0], increments[..., 0]


def orbits(system: System, parameters: Array, starts: Array, count: int, dt: float) -> tuple[Array, Array]:
    """The same for several starts (n, m), each with its own column of parameters. The shapes are (n, count, m)."""
    m = starts.shape[1]
    points, increments = np.empty((2, system.n, count, m))
    inputs = {"start": starts, "parameters": parameters, "steps": np.array([count, dt])}
    _stepper(system)(
        m,
        path=points,
        moves=increments,
        end=np.empty(m),
        **{k: np.ascontiguousarray(v, float) for k, v in inputs.items()},
    )
    return points, increments


def tangent_path(
    system: System, parameters: Mapping[str, float], start: Array, tangents: Array, count: int, dt: float
) -> Array:
    """Tangent vectors (n, k) at `start`, carried along its orbit: the shape is (n, k, count)."""
    path, first = np.empty((*tangents.shape, count)), np.r_[start, tangents.ravel()]
    steps = np.array([count, dt], float)
    _carrier(system, tangents.shape[1])(
        1, start=first, parameters=system.vector(parameters), steps=steps, path=path, end=np.empty(1)
    )
    return path


@lru_cache(maxsize=8)
def _stepper(system: System) -> Loop:
    n = system.n

    def write(program: Program) -> None:
        count, dt = program.constants("steps", 2)
        parameters = program.load("parameters", len(system.definition.parameter_names))

        def advance(state: Symbolic, step: Value) -> Symbolic:
            move = increment(system, program, state[:n], parameters, dt)
            program.store("path", state[:n])
            program.store("moves", move)
            return np.concatenate(advanced(system, program, state[:n], state[n:], move))

        program.store("end", program.repeat(count, [*program.load("start", n), *[0.0] * n], advance)[:1])

    return Loop(write, lanes=1)


@lru_cache(maxsize=8)
def _carrier(system: System, k: int) -> Loop:
    n = system.n

    def write(program: Program) -> None:
        count, dt = program.constants("steps", 2)

        def advance(state: Symbolic, step: Value) -> Symbolic:
            lost, point, tangents = state[:n], state[n : 2 * n], state[2 * n :].reshape(n, k)
            move = increment(system, program, point, system.record_parameters(program), dt)
            program.store("path", tangents)
            tangents = tangents + tangent_increment(program, move, point, tangents, state[:0])
            point, lost = advanced(system, program, point, lost, move)
            return np.concatenate([lost, point, tangents.ravel()])

        program.store("end", program.repeat(count, [*[0.0] * n, *program.load("start", n + n * k)], advance)[:1])

    return Loop(write, lanes=1)
