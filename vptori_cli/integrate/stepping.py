"""One step of an orbit and of its tangent vectors, recorded as part of a compiled loop.

The functions that take a `Program` do not compute numbers. They record operations on symbolic values, which `jit`
compiles. A step of a map is one iterate. A step of a flow is the explicit Runge–Kutta formula of order 8 by Dormand and
Prince (DOP853), with a fixed time step. The tangent vectors are advanced by the exact derivative of the step.

Increments are added by compensated (Kahan) summation. Otherwise the action would gain a random error of one unit in its
last place at every step, which would limit the length of useful orbits.

References
----------
E. Hairer, S. P. Nørsett and G. Wanner, "Solving Ordinary Differential Equations I", 2nd edition, Springer (1993).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.threads import threads_for_this_task
from vptori_cli.formula.derivatives import push_forward
from vptori_cli.jit.machine import doubles_per_register
from vptori_cli.jit.program import Program, Symbolic, Value
from vptori_cli.systems.system import System

# The processor advances at least this many orbits together in its vector registers, and a thread takes whole groups.
LANES = 8
# A wider loop must be compiled separately, which is worth while only for orbits of at least this many steps.
_MIN_STEPS_FOR_WIDE_LOOP = 20_000

# The symbolic values that a loop carries from one step to the next, by name.
State = dict[str, Symbolic]


@dataclass(frozen=True)
class Step:
    """The symbolic result of one step.

    Attributes
    ----------
    move : (n,)
        The increment of the point.
    tangent_moves : (n, k)
        The increments of the tangent vectors.
    turns : (n,)
        The whole periods that were taken off the angles to reduce them.
    state
        The orbit after the step, with the entries of `first_state`.
    """

    move: Symbolic
    tangent_moves: Symbolic
    turns: Symbolic
    state: State


def max_lanes(system: System) -> int:
    """Return the most orbits of a system that are worth advancing together.

    A step is a chain of dependent operations, and the processor can overlap about four such chains, provided that their
    values fit in its vector registers. AVX-512 has 32 registers of 8 doubles, which gives 32 orbits. AVX has only 16
    registers of 4 doubles, so 16 orbits are faster than 8 only for a map of the plane.
    """
    if doubles_per_register() == 8:
        return 4 * LANES
    is_small = system.n == 2 and not system.is_flow
    return 2 * LANES if doubles_per_register() == 4 and is_small else LANES


def lanes_for(system: System, orbit_count: int, step_count: int) -> int:
    """Choose the number of orbits that a compiled loop advances together. The results do not depend on the choice.

    Parameters
    ----------
    system
        The system.
    orbit_count, step_count
        The number of orbits, and the number of steps of each.

    Returns
    -------
    int
        `LANES` times a power of 2: the largest such number that gives no thread more orbits than `LANES` would.
    """
    threads = threads_for_this_task()

    def orbits_per_thread(lanes: int) -> int:
        return lanes * math.ceil(orbit_count / (lanes * threads))

    lanes = max_lanes(system) if step_count >= _MIN_STEPS_FOR_WIDE_LOOP else LANES
    while orbits_per_thread(lanes) > orbits_per_thread(LANES):
        lanes //= 2
    return lanes


def increment(system: System, program: Program, point: Symbolic, parameters: Symbolic, dt: Value) -> Symbolic:
    """Record the increment of a point in one iterate of a map, or in one Runge–Kutta step of a flow.

    Parameters
    ----------
    system
        The system.
    program
        The program in which to record.
    point, parameters : (n,), (parameters,)
        The symbolic point and parameters.
    dt
        The time step, which a map ignores.

    Returns
    -------
    (n,) symbolic array
    """
    if not system.is_flow:
        return system.record_increment(program, point, parameters)
    from scipy.integrate import DOP853  # This import is slow, and maps do not need it.

    stages: list[Symbolic] = []
    for row in DOP853.A.tolist():
        stage_point = point + sum(a * k for a, k in zip(row, stages, strict=False))
        stages.append(dt * system.record_value(program, stage_point, parameters))
    return np.asarray(sum(b * k for b, k in zip(DOP853.B.tolist(), stages, strict=True)))


def first_state(starts: Array, tangents: Array | None, lanes: int) -> dict[str, Array]:
    """Return the arrays that a loop carries for m orbits, padded to a whole number of groups.

    Parameters
    ----------
    starts : (n, m)
        The initial conditions.
    tangents : (n, k, m) or None
        The initial tangent vectors.
    lanes
        The number of orbits in a group.

    Returns
    -------
    dict
        Copies of the `point` and the `tangents`, and the `compensation`. This is the part of the last increment that
        was lost to rounding, and that the next step adds back.
    """
    if tangents is None:
        tangents = np.zeros((len(starts), 0, starts.shape[1]))
    state = {"point": starts, "compensation": np.zeros(starts.shape), "tangents": tangents}
    return {name: padded(array, lanes) for name, array in state.items()}


def state_shapes(n: int, k: int) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the entries of `first_state`, for one orbit with n variables and k tangent vectors."""
    return {"point": (n,), "compensation": (n,), "tangents": (n, k)}


def padded(columns: Array, lanes: int) -> Array:
    """Return a copy in which the last column is repeated until the number of columns is a multiple of `lanes`."""
    count = columns.shape[-1]
    padded_count = count + (-count) % lanes
    return np.asarray(columns.take(np.minimum(np.arange(padded_count), count - 1), -1), float)


def step(system: System, program: Program, state: State, parameters: Symbolic, dt: Value, by_free: bool) -> Step:
    """Record one step of an orbit and of its tangent vectors.

    Parameters
    ----------
    system, program, parameters, dt
        As in `increment`.
    state
        The orbit before the step, with the entries of `first_state`.
    by_free
        Whether the last d − 1 tangent vectors are derivatives with respect to the free parameters.

    Returns
    -------
    Step
    """
    point = state["point"]
    tangents = state["tangents"]
    move = increment(system, program, point, parameters, dt)
    tangent_count = tangents.shape[1]
    tangent_moves = tangents  # This array is empty if there are no tangent vectors.
    if tangent_count:
        free_parameters = parameters[: system.d - 1 if by_free else 0]
        free_count = len(free_parameters)
        free_tangents = np.eye(free_count, tangent_count, tangent_count - free_count).astype(object)
        derivatives = dict(zip([*point, *free_parameters], [*tangents, *free_tangents], strict=True))
        tangent_moves = push_forward(program, list(move), derivatives)

    # A map moves its angles so far that the increment itself has as much round-off as the sum.
    is_uncompensated = system.is_angle & (not system.is_flow)
    compensated_move = np.where(is_uncompensated, move, move + state["compensation"])
    image = point + compensated_move
    compensation = np.where(is_uncompensated, 0.0, compensated_move - (image - point))
    turns = system.record_turns(program, image)
    new_state = {"point": image - turns, "compensation": compensation, "tangents": tangents + tangent_moves}
    return Step(move=move, tangent_moves=tangent_moves, turns=turns, state=new_state)


def carry(
    program: Program, count: Value, shapes: Mapping[str, tuple[int, ...]], advance: Callable[[State, Value], State]
) -> None:
    """Record a loop that loads some arrays, updates them `count` times, and stores them back in place.

    Parameters
    ----------
    program
        The program in which to record.
    count
        The number of steps.
    shapes
        The name of each array, with its shape for one orbit.
    advance
        A function that takes the state and the index of the step, and returns the next state.
    """
    boundaries = np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1]

    def unflattened(flat: Symbolic) -> State:
        parts = np.split(flat, boundaries)
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}

    def flattened(state: State) -> Symbolic:
        return np.concatenate([np.ravel(state[name]) for name in shapes])

    first = flattened({name: program.load(name, *shape) for name, shape in shapes.items()})
    last = program.repeat(count, first, lambda flat, index: flattened(advance(unflattened(flat), index)))
    for name, values in unflattened(last).items():
        program.store(name, values)
