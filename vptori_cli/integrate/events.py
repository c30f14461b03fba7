"""When orbits first meet a condition. No orbit is stored, and those that have ended are dropped as the rest go on."""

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

# Ended orbits are dropped each time that the rest have grown longer by this part, so no more of the work is wasted.
_GROWTH = 1 / 16
# They are dropped no more often than every so many steps.
_FEWEST_STEPS = 32
# One call of the loop can't be interrupted, so it makes at most this many steps of all the orbits together.
_MOST_STEPS = 2**24
# The step of a flow in which a condition first holds is made again in this many parts.
_PARTS = 64
# That is done this many times over, which gives the time to a few millionths of a step.
_REFINEMENTS = 3


@dataclass(frozen=True)
class Exits:
    """For each orbit, the `time` at which a condition first held, or NaN; and whether it `escaped` before that."""

    time: Array
    escaped: Flags


def first_exits(
    system: System, conditions: Sequence[Condition], parameters: Array, starts: Array, length: int, dt: float,
    done: Callable[[int], None] = lambda count: None,
) -> Exits:  # fmt: skip
    """Follow up to `length` steps from `starts` (n, m), with a column of `parameters` for each.

    The conditions see each angle as it has wound, and not reduced. `done` is told how many more orbits have ended.
    """
    (n, m), formulas = starts.shape, tuple(each.formula for each in conditions)
    loop, bounds = _loop(system, formulas), np.array([each.bound for each in conditions])

    def advanced(state: dict[str, Array], count: int, dt: float) -> dict[str, Array]:
        size, lanes = len(state["going"]), _lanes(system)
        state = {name: padded(array, lanes) for name, array in state.items()}
        loop(len(state["going"]), steps=np.array([count, dt], float), bounds=bounds, **state)
        return {name: array[..., :size] for name, array in state.items()}

    # As in stepping.py, with the turns taken off the angles, whether the orbit goes on, and its time and number.
    state = {"point": starts, "lost": np.zeros((n, m)), "wound": np.zeros((n, m)), "parameters": parameters}
    state |= {"going": np.ones(m), "time": np.zeros(m), "orbit": np.arange(m, dtype=float)}
    found, made = Exits(np.full(m, np.nan), np.full(m, False)), 0
    at_once = (system.formula_values(formulas, starts, system.parameters_by_name(parameters)) > bounds[:, None]).any(0)
    found.time[at_once], state = 0.0, {name: array[..., ~at_once] for name, array in state.items()}
    done(int(at_once.sum()))
    while count := len(state["orbit"]):
        steps = min(max(_FEWEST_STEPS, min(int(_GROWTH * made), _MOST_STEPS // count)), length - made)
        state, made = advanced(state, steps, dt), made + steps
        orbit, has_met = state["orbit"].astype(int), state["going"] <= 0
        if has_met.any():
            last, step_length = {name: array[..., has_met] for name, array in state.items()}, dt
            for _ in range(_REFINEMENTS if system.is_flow else 0):
                step_length /= _PARTS  # if it is met in none of the other parts, it is in the last
                last = advanced(last | {"going": np.ones(has_met.sum())}, _PARTS - 1, step_length)
            found.time[orbit[has_met]] = last["time"] + step_length
        found.escaped[orbit] = ~has_met & has_escaped(starts[:, orbit], state["point"])
        goes_on = ~(has_met | found.escaped[orbit]) & (made < length)
        state = {name: array[..., goes_on] for name, array in state.items()}
        done(count - int(goes_on.sum()))
    return found


@lru_cache(maxsize=8)
def _loop(system: System, formulas: tuple[Formula, ...]) -> Loop:
    """An orbit that meets a condition stops `going`, and keeps the `time` before that. A flow's keeps its point too."""
    shapes = state_shapes(system.n, 0) | {"wound": (system.n,), "going": (1,), "time": (1,)}

    def write(program: Program) -> None:
        count, dt = program.constants("steps", 2)
        parameters = program.load("parameters", len(system.definition.parameter_names))
        bounds = program.constants("bounds", len(formulas))

        def advance(state: State, _: Value) -> State:
            made = step(system, program, state, parameters, dt, False)
            new = made.state | {"wound": state["wound"] + made.turns, "time": state["time"] + dt}
            (going,) = state["going"]
            for excess in system.record_formulas(program, new["point"] + new["wound"], parameters, formulas) - bounds:
                going = program.apply("if_positive", excess, 0.0, going)
            chosen = np.frompyfunc(lambda then, otherwise: program.apply("if_positive", going, then, otherwise), 2, 1)
            held = new if system.is_flow else ["time"]  # a map's last step is not made again, so its orbit may run on
            return new | {name: chosen(new[name], state[name]) for name in held} | {"going": np.array([going])}

        carry(program, count, shapes, advance)

    return Loop(write, _lanes(system))


def _lanes(system: System) -> int:
    """With no tangent vectors, a map's orbits mostly wait for their own last result, so more go side by side."""
    if not system.is_compiled:
        return 1
    return LANES if system.is_flow else 2 * LANES
