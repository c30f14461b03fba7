"""Orbits, by compiled iteration of a map or integration of a flow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.integrate.stepping import State, carry, first_state, padded, state_shapes, step
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program, Value
from vptori_cli.systems.system import System

# Several orbits go through the processor together in groups of this many.
_LANES = 4

# An orbit that gets this many times further out than it began, in working units, has escaped.
_FAR = 1e6

Stored = Literal["nothing", "points", "tangents"]


@dataclass(frozen=True)
class Orbits:
    """m orbits: their last points (n, m), the whole periods `wound` off the angles, and the last tangents (n, k, m).

    If points were stored, `path` (n, count, m) has each with its angles reduced, and `moves` the unreduced increment
    from it to the next. If tangent vectors were stored instead, `path` (n, k, count, m) has those.
    """

    ends: Array
    wound: Array
    tangents: Array
    path: Array
    moves: Array


def integrate_orbits(
    system: System, parameters: Array, starts: Array, count: int, dt: float = 1.0,
    tangents: Array | None = None, by_free: bool = False, stored: Stored = "points",
) -> Orbits:  # fmt: skip
    """Make `count` steps from `starts` (n, m). `parameters` has a column for each, as `System.vector` gives it.

    With `by_free`, the last of the `tangents` (n, k, m) are derivatives in the free parameters.
    """
    n, m = starts.shape
    lanes = _LANES if m > 1 and system.is_compiled else 1
    state = first_state(starts, tangents, lanes)
    _, k, filled = state["tangents"].shape
    shape = {"nothing": (0,), "points": (n,), "tangents": (n, k)}[stored]
    path, moves = np.empty((*shape, count, filled)), np.empty((n if stored == "points" else 0, count, filled))
    wound, steps = np.zeros((n, filled)), np.array([count, dt], float)
    loop = _loop(system, k, by_free, stored, lanes)
    loop(filled, parameters=padded(parameters, lanes), steps=steps, wound=wound, path=path, moves=moves, **state)
    return Orbits(*(array[..., :m] for array in (state["point"], wound, state["tangents"], path, moves)))


def has_escaped(starts: Array, points: Array) -> Flags:
    """Whether each of the `points` (n, m) is far beyond its start, or has left the domain of the formulas."""
    return np.asarray(~(abs(points) < _FAR * (1 + abs(starts).max(0))).all(0))


@lru_cache(maxsize=16)
def _loop(system: System, k: int, by_free: bool, stored: Stored, lanes: int) -> Loop:
    n = system.n

    def write(program: Program) -> None:
        count, dt = program.constants("steps", 2)
        parameters = program.load("parameters", len(system.definition.parameter_names))

        def advance(state: State, _: Value) -> State:
            made = step(system, program, state, parameters, dt, by_free)
            if stored == "points":
                program.store("path", state["point"])
                program.store("moves", made.move)
            elif stored == "tangents":
                program.store("path", state["tangents"])
            return made.state | {"wound": state["wound"] + made.turns}

        carry(program, count, state_shapes(n, k) | {"wound": (n,)}, advance)

    return Loop(write, lanes)
