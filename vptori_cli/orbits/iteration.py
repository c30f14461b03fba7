"""Long orbits, by compiled iteration of a map or integration of a flow."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from vptori_cli.native.loop import Loop
from vptori_cli.native.program import Program, Symbolic, Value
from vptori_cli.systems.system import Array, System

# Steps of the eighth-order integrator in one turn of the fastest angle; its error is then near round-off.
STEPS_PER_TURN = 64


def time_step(system: System, omega: Array) -> float:
    """The time between the points of an orbit: one iterate, or a small part of a turn."""
    return 1 / (STEPS_PER_TURN * float(abs(omega).max())) if system.is_flow else 1.0


def orbit(system: System, parameters: Mapping[str, float], start: Array, count: int, dt: float) -> tuple[Array, Array]:
    """`count` points (n, count) with the angles reduced, and the unreduced increment from each to the next."""
    points, increments = np.empty((2, system.n, count))
    state, values = np.array(start, dtype=float), system.vector(parameters)
    _stepper(system)(1, state=state, parameters=values, steps=np.array([count, dt]), path=points, moves=increments)
    return points, increments


@lru_cache(maxsize=8)
def _stepper(system: System) -> Loop:
    def write(program: Program) -> None:
        def advance(point: Symbolic, step: Value) -> Symbolic:
            image = _runge_kutta(system, program, point) if system.is_flow else system.record_value(program, point)
            program.store("path", point)
            program.store("moves", image - point)
            return np.asarray(image - system.record_turns(program, image))

        program.store(
            "state", program.repeat(program.constants("steps", 2)[0], program.load("state", system.n), advance)
        )

    return Loop(write, lanes=1)


def _runge_kutta(system: System, program: Program, point: Symbolic) -> Symbolic:
    """One fixed step with SciPy's Dormand-Prince 8 tableau."""
    from scipy.integrate import DOP853

    dt = program.constants("steps", 2)[1]
    stages: list[Symbolic] = []
    for row in DOP853.A:
        stages.append(dt * system.record_value(program, point + sum(a * k for a, k in zip(row, stages, strict=False))))
    return np.asarray(point + sum(b * k for b, k in zip(DOP853.B, stages, strict=True)))
