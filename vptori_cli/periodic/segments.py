"""Many short pieces of orbit, each with its own duration, advanced together with their tangent vectors."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.formula.derivatives import push_forward
from vptori_cli.integrate.stepping import State, carry, increment, padded
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program, Symbolic, Value
from vptori_cli.systems.system import System

# Segments of a flow go through the processor together in groups of this many.
_LANES = 8


def advance_segments(
    system: System, parameters: Array, points: Array, vectors: Array, time_steps: Array, step_count: int
) -> tuple[Array, Array]:
    """Iterate a map once, or integrate a flow, from each of m points.

    Parameters
    ----------
    system
        The map or flow.
    parameters
        The parameter vector, which is the same for every segment.
    points
        The first point of each segment, of shape (n, m).
    vectors
        The k tangent vectors at each point, of shape (n, k, m). k may be 0.
    time_steps
        The time step of each segment, of shape (m,). It is negative to integrate backwards. A map ignores it.
    step_count
        The number of time steps in each segment. A map ignores it.

    Returns
    -------
    moves
        The last point of each segment minus the first, of shape (n, m). The moves are summed apart from the points,
        so that a small move keeps its digits.
    vectors
        The images of the tangent vectors.
    """
    count = points.shape[1]
    lanes = _LANES if system.is_flow and system.is_compiled else 1
    arrays = {"point": points, "tangents": vectors, "move": np.zeros(points.shape)}
    if system.is_flow:
        arrays |= {"lost": np.zeros(points.shape), "dt": time_steps[None]}
    arrays = {name: padded(array, lanes) if lanes > 1 else np.array(array, order="C") for name, array in arrays.items()}
    loop = _loop(system, vectors.shape[1], lanes)
    loop(arrays["point"].shape[1], parameters=parameters, step_count=np.array([step_count], float), **arrays)
    return arrays["move"][:, :count], arrays["tangents"][..., :count]


@lru_cache(maxsize=16)
def _loop(system: System, vector_count: int, lanes: int) -> Loop:
    n = system.n

    def pushed(program: Program, move: Symbolic, point: Symbolic, tangents: Symbolic) -> Symbolic:
        if not vector_count:
            return tangents
        return np.asarray(tangents + push_forward(program, list(move), dict(zip(point, tangents, strict=True))))

    def write_map(program: Program) -> None:
        point = program.load("point", n)
        move = system.record_increment(program, point, system.record_parameters(program))
        program.store("move", move)
        program.store("tangents", pushed(program, move, point, program.load("tangents", n, vector_count)))

    def write_flow(program: Program) -> None:
        parameters = system.record_parameters(program)
        start = program.load("point", n)
        dt = program.load("dt", 1)[0]

        def take_step(state: State, _: Value) -> State:
            point = program.copies(start + state["move"])
            step = increment(system, program, point, parameters, dt)
            # Kahan's summation: `lost` is what rounding took from the sum, and the next step gives it back.
            owed = step + state["lost"]
            move = state["move"] + owed
            lost = owed - (move - state["move"])
            return {"move": move, "lost": lost, "tangents": pushed(program, step, point, state["tangents"])}

        shapes = {"move": (n,), "lost": (n,), "tangents": (n, vector_count)}
        carry(program, program.constants("step_count", 1)[0], shapes, take_step)

    return Loop(write_flow, lanes) if system.is_flow else Loop(write_map)
