"""One step of an orbit and of its tangent vectors, recorded for the loops of this folder."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.formula.derivatives import push_forward
from vptori_cli.jit.program import Program, Symbolic, Value
from vptori_cli.systems.system import System

# Orbits go through the processor together in groups of this many, and a thread takes whole groups.
LANES = 8

State = dict[str, Symbolic]


def increment(system: System, program: Program, point: Symbolic, parameters: Symbolic, dt: Value) -> Symbolic:
    """What one iterate adds to a point, or one step `dt` of Dormand and Prince's eighth-order formula."""
    if not system.is_flow:
        return system.record_increment(program, point, parameters)
    from scipy.integrate import DOP853

    stages: list[Symbolic] = []
    for row in DOP853.A.tolist():
        moved = point + sum(a * k for a, k in zip(row, stages, strict=False))
        stages.append(dt * system.record_value(program, moved, parameters))
    return np.asarray(sum(b * k for b, k in zip(DOP853.B.tolist(), stages, strict=True)))


@dataclass(frozen=True)
class Step:
    """What a step adds to the point and to the tangent vectors, and the whole periods that it takes off the angles.

    `state` is the orbit afterwards, with the entries of `first_state`.
    """

    move: Symbolic
    tangent_moves: Symbolic
    turns: Symbolic
    state: State


def first_state(starts: Array, tangents: Array | None, lanes: int) -> dict[str, Array]:
    """The arrays that a loop carries for orbits from `starts` (n, m), with `tangents` (n, k, m), in whole groups.

    `lost` is what rounding took from each point, which the next step gives back. Without that, the action would
    wander by a unit in its last place at every step.
    """
    tangents = np.zeros((len(starts), 0, starts.shape[1])) if tangents is None else tangents
    state = {"point": starts, "lost": np.zeros(starts.shape), "tangents": tangents}
    return {name: padded(array, lanes) for name, array in state.items()}


def state_shapes(n: int, k: int) -> dict[str, tuple[int, ...]]:
    """The shapes of `first_state` for one orbit with k tangent vectors."""
    return {"point": (n,), "lost": (n,), "tangents": (n, k)}


def padded(columns: Array, lanes: int) -> Array:
    """A copy in which the last column is repeated until the columns fill groups of `lanes`."""
    m = columns.shape[-1]
    return np.asarray(columns.take(np.minimum(np.arange(m + -m % lanes), m - 1), -1), float)


def step(system: System, program: Program, state: State, parameters: Symbolic, dt: Value, by_free: bool) -> Step:
    """Record one step. With `by_free`, the last tangent vectors each raise one of the free parameters too."""
    point, tangents = state["point"], state["tangents"]
    move, tangent_moves = increment(system, program, point, parameters, dt), tangents
    if count := tangents.shape[1]:
        free = parameters[: system.d - 1 if by_free else 0]
        raised = np.eye(len(free), count, count - len(free)).astype(object)
        tangent_moves = push_forward(program, list(move), dict(zip([*point, *free], [*tangents, *raised], strict=True)))
    # A map moves its angles by so much that their rounding is no worse than that of the move itself.
    is_coarse = system.is_angle & (not system.is_flow)
    owed = np.where(is_coarse, move, move + state["lost"])
    image = point + owed
    lost, turns = np.where(is_coarse, 0.0, owed - (image - point)), system.record_turns(program, image)
    after = {"point": image - turns, "lost": lost, "tangents": tangents + tangent_moves}
    return Step(move, tangent_moves, turns, after)


def carry(
    program: Program, count: Value, shapes: Mapping[str, tuple[int, ...]], advance: Callable[[State, Value], State]
) -> None:
    """Record `count` steps that change the arrays of these names in place. The shapes leave out the orbit's axis."""
    bounds = np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1]

    def named(flat: Symbolic) -> State:
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, np.split(flat, bounds), strict=True)}

    def flattened(state: State) -> Symbolic:
        return np.concatenate([np.ravel(state[name]) for name in shapes])

    first = flattened({name: program.load(name, *shape) for name, shape in shapes.items()})
    last = program.repeat(count, first, lambda flat, index: flattened(advance(named(flat), index)))
    for name, values in named(last).items():
        program.store(name, values)
