"""The first time at which each of many orbits meets a condition, such as leaving a region.

No orbit is stored. The orbits advance together in batches of steps, and the orbits that have ended are dropped after
each batch. For a flow, the step in which a condition first holds is then subdivided, to locate the time within it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.formula.expression import Formula
from vptori_cli.integrate.orbits import has_escaped
from vptori_cli.integrate.stepping import LANES, State, carry, padded, state_shapes, step
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program, Value
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.system import System

# A batch has this fraction of the steps made so far, so at most this fraction of the work is spent on ended orbits.
_BATCH_FRACTION = 1 / 16
# A batch has at least this many steps.
_MIN_BATCH_STEPS = 32
# A call of the compiled loop cannot be interrupted, so a batch has at most this many steps of all the orbits together.
_MAX_BATCH_WORK = 2**24
# The step of a flow in which a condition first holds is repeated in this many parts.
_SUBDIVISIONS = 64
# The subdivision is made this many times in succession, which gives the time to 64⁻³ ≈ 4e-6 of a step.
_REFINEMENTS = 3

# The arrays of the orbits that have not ended. The last axis of each array runs over the orbits.
_ActiveOrbits = dict[str, Array]


@dataclass(frozen=True)
class Exits:
    """How m orbits ended.

    Attributes
    ----------
    time : (m,)
        The time at which a condition first held, or NaN if none did.
    escaped : (m,)
        Whether the orbit escaped without meeting a condition.
    """

    time: Array
    escaped: Flags


def first_exits(
    system: System,
    conditions: Sequence[Condition],
    parameters: Array,
    starts: Array,
    length: int,
    dt: float,
    on_progress: Callable[[int], None] = lambda count: None,
) -> Exits:
    """Follow m orbits until each meets a condition or escapes.

    Parameters
    ----------
    system
        The system.
    conditions
        Each condition holds where its formula exceeds its bound. The formulas see the angles unreduced.
    parameters, starts : (parameters, m), (n, m)
        The parameters and the initial condition of each orbit.
    length, dt
        The most steps of an orbit, and the time step.
    on_progress
        A function that receives the number of orbits that have ended since its last call.

    Returns
    -------
    Exits
    """
    n, m = starts.shape
    formulas = tuple(condition.formula for condition in conditions)
    bounds = np.array([condition.bound for condition in conditions])
    loop = _loop(system, formulas)

    def advanced(orbits: _ActiveOrbits, steps: int, step_length: float) -> _ActiveOrbits:
        arrays = {name: padded(array, _lanes(system)) for name, array in orbits.items()}
        loop(len(arrays["running"]), steps=np.array([steps, step_length], float), bounds=bounds, **arrays)
        return _select(arrays, slice(len(orbits["running"])))

    def exit_times(ended: _ActiveOrbits) -> Array:
        """Return the exit times of orbits that have stopped just before the step in which they met a condition."""
        step_length = dt
        for _ in range(_REFINEMENTS if system.is_flow else 0):
            step_length /= _SUBDIVISIONS
            # If the condition holds in none of the other parts of the step, then it holds in the last part.
            ended = advanced(ended | {"running": np.ones(len(ended["time"]))}, _SUBDIVISIONS - 1, step_length)
        return np.asarray(ended["time"] + step_length)

    active = {
        "point": starts,
        "compensation": np.zeros((n, m)),  # See `stepping.first_state`.
        "wound": np.zeros((n, m)),  # The whole periods that have been taken off the angles.
        "parameters": parameters,
        "running": np.ones(m),  # 1 until the orbit meets a condition, and 0 afterwards.
        "time": np.zeros(m),
        "index": np.arange(m, dtype=float),
    }
    exits = Exits(time=np.full(m, np.nan), escaped=np.full(m, False))
    initial_values = system.formula_values(formulas, starts, system.parameters_by_name(parameters))
    holds_initially = np.asarray((initial_values > bounds[:, None]).any(0))
    exits.time[holds_initially] = 0.0
    active = _select(active, ~holds_initially)
    on_progress(int(holds_initially.sum()))

    steps_made = 0
    while len(active["index"]):
        count = len(active["index"])
        batch_steps = max(_MIN_BATCH_STEPS, min(int(_BATCH_FRACTION * steps_made), _MAX_BATCH_WORK // count))
        batch_steps = min(batch_steps, length - steps_made)
        active = advanced(active, batch_steps, dt)
        steps_made += batch_steps

        index = active["index"].astype(int)
        has_met = active["running"] <= 0
        if has_met.any():
            exits.time[index[has_met]] = exit_times(_select(active, has_met))
        exits.escaped[index] = ~has_met & has_escaped(starts[:, index], active["point"])
        continues = ~(has_met | exits.escaped[index]) & (steps_made < length)
        active = _select(active, continues)
        on_progress(count - int(continues.sum()))
    return exits


def _select(orbits: _ActiveOrbits, chosen: Flags | slice) -> _ActiveOrbits:
    return {name: array[..., chosen] for name, array in orbits.items()}


@lru_cache(maxsize=8)
def _loop(system: System, formulas: tuple[Formula, ...]) -> Loop:
    """Compile the loop that advances the orbits, and stops the clock of each just before it meets a condition."""
    shapes = state_shapes(system.n, 0) | {"wound": (system.n,), "running": (1,), "time": (1,)}

    def write(program: Program) -> None:
        count, dt = program.constants("steps", 2)
        parameters = program.load("parameters", len(system.definition.parameter_names))
        bounds = program.constants("bounds", len(formulas))

        def advance(state: State, _: Value) -> State:
            taken = step(system, program, state, parameters, dt, by_free=False)
            new = taken.state | {"wound": state["wound"] + taken.turns, "time": state["time"] + dt}
            (running,) = state["running"]
            for excess in system.record_formulas(program, new["point"] + new["wound"], parameters, formulas) - bounds:
                running = program.apply("if_positive", excess, 0.0, running)
            if_running = np.frompyfunc(lambda then, other: program.apply("if_positive", running, then, other), 2, 1)
            # The last step of a flow will be subdivided, so its whole state is frozen. A map's point may run on.
            frozen_names = list(new) if system.is_flow else ["time"]
            frozen = {name: if_running(new[name], state[name]) for name in frozen_names}
            return new | frozen | {"running": np.array([running])}

        carry(program, count, shapes, advance)

    return Loop(write, _lanes(system))


def _lanes(system: System) -> int:
    """Return the number of orbits that the loop advances together.

    Without tangent vectors, an iterate of a map mostly waits for the previous result, so twice as many orbits fit.
    """
    if not system.is_compiled:
        return 1
    return LANES if system.is_flow else 2 * LANES
