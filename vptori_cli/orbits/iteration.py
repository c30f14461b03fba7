"""Long orbits, by compiled iteration of a map or integration of a flow."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from vptori_cli.native.loop import Loop
from vptori_cli.native.program import Program, Symbolic, Value
from vptori_cli.orbits.stepping import advanced, increment, tangent_increment
from vptori_cli.systems.system import Array, System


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
