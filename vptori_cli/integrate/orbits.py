"""Orbits, computed by compiled iteration of a map or integration of a flow. `stepping.py` describes one step."""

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

# If there are several orbits, the processor advances them together in groups of this many.
_LANES = 4
# An orbit has escaped if a scaled variable exceeds this multiple of 1 + the size of the initial condition.
_ESCAPE_FACTOR = 1e6

Stored = Literal["nothing", "points", "tangents"]


@dataclass(frozen=True)
class Orbits:
    """m orbits of `count` steps, each with k tangent vectors.

    Attributes
    ----------
    ends : (n, m)
        The last points, with their angles reduced.
    wound : (n, m)
        The whole periods that were taken off the angles. The unreduced last points are `ends + wound`.
    tangents : (n, k, m)
        The last tangent vectors.
    path : (n, count, m) or (n, k, count, m)
        The point before each step, with its angles reduced, or else the tangent vectors before each step. The array is
        empty if nothing was stored.
    moves : (n, count, m)
        The unreduced increment of each step. The array is empty unless points were stored.
    """

    ends: Array
    wound: Array
    tangents: Array
    path: Array
    moves: Array


def integrate_orbits(
    system: System,
    parameters: Array,
    starts: Array,
    count: int,
    dt: float = 1.0,
    tangents: Array | None = None,
    by_free: bool = False,
    stored: Stored = "points",
) -> Orbits:
    """Follow m orbits for a fixed number of steps.

    Parameters
    ----------
    system
        The system.
    parameters, starts : (parameters, m), (n, m)
        The parameters and the initial condition of each orbit.
    count, dt
        The number of steps, and the time step of a flow.
    tangents : (n, k, m), optional
        The initial tangent vectors.
    by_free
        Whether the last d − 1 tangent vectors are derivatives with respect to the free parameters.
    stored
        What `path` holds: "points", "tangents" or "nothing".

    Returns
    -------
    Orbits

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> system = load_system("chirikov")
    >>> orbits = integrate_orbits(system, system.parameter_columns({"eps": 0.0}), np.array([[0.0], [0.3]]), 10)
    >>> (orbits.ends + orbits.wound).round(9).tolist()
    [[3.0], [0.3]]
    """
    n, m = starts.shape
    lanes = _LANES if m > 1 and system.is_compiled else 1
    state = first_state(starts, tangents, lanes)
    _, k, padded_count = state["tangents"].shape
    stored_shape = {"nothing": (0,), "points": (n,), "tangents": (n, k)}[stored]
    path = np.empty((*stored_shape, count, padded_count))
    moves = np.empty((n if stored == "points" else 0, count, padded_count))
    wound = np.zeros((n, padded_count))
    steps = np.array([count, dt], float)
    loop = _loop(system, k, by_free, stored, lanes)
    loop(padded_count, parameters=padded(parameters, lanes), steps=steps, wound=wound, path=path, moves=moves, **state)
    return Orbits(
        ends=state["point"][..., :m],
        wound=wound[..., :m],
        tangents=state["tangents"][..., :m],
        path=path[..., :m],
        moves=moves[..., :m],
    )


def has_escaped(starts: Array, points: Array) -> Flags:
    """Return whether each of the points (n, m) is NaN, or is a million times further out than its initial condition."""
    is_near = abs(points) < _ESCAPE_FACTOR * (1 + abs(starts).max(0))
    return np.asarray(~is_near.all(0))


@lru_cache(maxsize=16)
def _loop(system: System, k: int, by_free: bool, stored: Stored, lanes: int) -> Loop:
    """Compile the loop that advances orbits with k tangent vectors, and stores what is asked for."""

    def write(program: Program) -> None:
        count, dt = program.constants("steps", 2)
        parameters = program.load("parameters", len(system.definition.parameter_names))

        def advance(state: State, _: Value) -> State:
            taken = step(system, program, state, parameters, dt, by_free)
            if stored == "points":
                program.store("path", state["point"])
                program.store("moves", taken.move)
            elif stored == "tangents":
                program.store("path", state["tangents"])
            return taken.state | {"wound": state["wound"] + taken.turns}

        carry(program, count, state_shapes(system.n, k) | {"wound": (system.n,)}, advance)

    return Loop(write, lanes)
