"""The first time at which each of many orbits meets a condition, such as leaving a region.

No orbit is stored. The orbits advance together in batches of steps, and the orbits that have ended are dropped after
each batch. Each orbit of a flow controls its own error (see `controlled.py`), and is tested after every part of a step.
The part in which a condition first holds is then subdivided, to locate the time within it.

An orbit that has gone far away may still meet a condition, so it is followed until it has no finite value. Only an
orbit of a flow that has grown a millionfold and also needs shorter steps is dropped sooner, because it is blowing up.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.formula.expression import Formula
from vptori_cli.integrate import controlled
from vptori_cli.integrate.controlled import choose
from vptori_cli.integrate.orbits import has_escaped
from vptori_cli.integrate.stepping import LANES, State, carry, padded, state_shapes, step
from vptori_cli.integrate.time_step import usual_step_error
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
# The part of a step in which a condition first holds is bisected this many times, which gives the time to 4e-6 of it.
_BISECTIONS = 18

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
    unfinished : (m,)
        Whether the integrator gave up on the orbit, as at a collision.
    duration : (m,)
        The time for which the orbit was followed.
    """

    time: Array
    escaped: Flags
    unfinished: Flags
    duration: Array


def first_exits(
    system: System,
    conditions: Sequence[Condition],
    parameters: Array,
    starts: Array,
    length: int,
    dt: float,
    on_progress: Callable[[int], None] = lambda count: None,
    step_error: float | None = None,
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
    step_error
        The requested error of one step of a flow. The default is `usual_step_error`.

    Returns
    -------
    Exits

    Raises
    ------
    InputError
        If a condition has no value at an initial condition.
    """
    n, m = starts.shape
    formulas = tuple(condition.formula for condition in conditions)
    bounds = np.array([condition.bound for condition in conditions])
    tolerance = controlled.tolerance_for(step_error or usual_step_error(system))
    loop = _loop(system, formulas)

    def advanced(orbits: _ActiveOrbits, steps: int, last_step: float, tolerance: float) -> _ActiveOrbits:
        arrays = {name: padded(array, _lanes(system)) for name, array in orbits.items()}
        loop(len(arrays["running"]), steps=np.array([steps, last_step, tolerance], float), bounds=bounds, **arrays)
        return _select(arrays, slice(len(orbits["running"])))

    def exit_times(ended: _ActiveOrbits) -> Array:
        """Return the exit times of orbits that have stopped just before the part in which they met a condition."""
        times = (ended["clock"] + ended["fraction"]) * dt
        if not system.is_flow:
            return np.asarray(times + 1)
        remaining = 1 - ended["fraction"]
        lengths = dt * remaining / np.rint(remaining / ended["part"] + 0.4999)
        for _ in range(_BISECTIONS):
            lengths = lengths / 2
            restarted = ended | controlled.first_control(len(times)) | {"running": np.ones(len(times)), "dt": lengths}
            ended = advanced(restarted, 1, 1, np.inf)
            times = times + lengths * ended["clock"]
        return np.asarray(times + lengths)

    active = controlled.first_control(m) | {
        "point": starts,
        "compensation": np.zeros((n, m)),  # See `stepping.first_state`.
        "wound": np.zeros((n, m)),  # The whole periods that have been taken off the angles.
        "parameters": parameters,
        "dt": np.full(m, dt),
        "running": np.ones(m),  # 1 until the orbit meets a condition, and 0 afterwards.
        "index": np.arange(m, dtype=float),
    }
    exits = Exits(np.full(m, np.nan), escaped=np.full(m, False), unfinished=np.full(m, False), duration=np.zeros(m))
    holds_initially = np.asarray((_initial_values(system, formulas, parameters, starts) > bounds[:, None]).any(0))
    exits.time[holds_initially] = 0.0
    active = _select(active, ~holds_initially)
    on_progress(int(holds_initially.sum()))

    attempts = 0
    while len(active["index"]):
        count = len(active["index"])
        batch_steps = max(_MIN_BATCH_STEPS, min(int(_BATCH_FRACTION * attempts), _MAX_BATCH_WORK // count))
        batch_steps = batch_steps if system.is_flow else min(batch_steps, length - attempts)
        active = advanced(active, batch_steps, length, tolerance)
        attempts += batch_steps

        index = active["index"].astype(int)
        has_met = active["running"] <= 0
        exits.duration[index] = (active["clock"] + active["fraction"]) * dt
        if has_met.any():
            exits.time[index[has_met]] = exit_times(_select(active, has_met))
            exits.duration[index[has_met]] = exits.time[index[has_met]]
        blows_up = has_escaped(starts[:, index], active["point"]) & (active["part"] < 1)
        escaped = ~has_met & (blows_up | controlled.has_left_domain(active) | ~np.isfinite(active["point"]).all(0))
        is_open = ~has_met & ~escaped & (active["clock"] < length)
        gives_up = controlled.has_stopped(active) | (attempts > controlled.max_attempts(system, length))
        exits.escaped[index] = escaped
        exits.unfinished[index] = is_open & gives_up
        active = _select(active, is_open & ~gives_up)
        on_progress(count - len(active["index"]))
    return exits


def _initial_values(system: System, formulas: tuple[Formula, ...], parameters: Array, starts: Array) -> Array:
    """Return the values (formulas, m) at the initial conditions, and raise an `InputError` if any is NaN."""
    values = system.formula_values(formulas, starts, system.parameters_by_name(parameters))
    for row, orbit in np.argwhere(np.isnan(values))[:1]:
        place = system.describe_point(starts[:, orbit], system.parameters_by_name(parameters[:, orbit]))
        raise InputError(f"the condition {excerpt(formulas[row].text)} has no value at the start {place}")
    return values


def _select(orbits: _ActiveOrbits, chosen: Flags | slice) -> _ActiveOrbits:
    return {name: array[..., chosen] for name, array in orbits.items()}


@lru_cache(maxsize=8)
def _loop(system: System, formulas: tuple[Formula, ...]) -> Loop:
    """Compile the loop that advances the orbits, and stops the clock of each just before it meets a condition."""
    shapes = state_shapes(system.n, 0) | {"wound": (system.n,), "running": (1,), "clock": (1,)}
    shapes |= controlled.CONTROL_SHAPES if system.is_flow else {}

    def write(program: Program) -> None:
        count, last_step, tolerance = program.constants("steps", 3)
        parameters = program.load("parameters", len(system.definition.parameter_names))
        bounds = program.constants("bounds", len(formulas))
        (dt,) = program.load("dt", 1)

        def advance(state: State, _: Value) -> State:
            tried = None
            if system.is_flow:
                tried = controlled.attempt(system, program, state, parameters, dt, tolerance, last_step)
            taken = tried.taken if tried else step(system, program, state, parameters, dt, by_free=False)
            new = taken.state | {"wound": state["wound"] + taken.turns}
            (running,) = state["running"]
            for excess in system.record_formulas(program, new["point"] + new["wound"], parameters, formulas) - bounds:
                running = choose(program, excess, 0.0, running)
            if tried is None:
                # A map's point may run on. Its clock also stops once the point is not finite.
                is_finite = 1e308 - (state["point"] * state["point"]).sum()
                clock = state["clock"] + choose(program, is_finite, running, 0.0)
                return new | {"clock": clock, "running": np.array([running])}

            # The last part of a flow will be subdivided, so its whole state is frozen.
            running = choose(program, tried.accepted, running, state["running"][0])
            new = {name: choose(program, tried.accepted * running, new[name], state[name]) for name in new}
            new |= {name: choose(program, running, value, state[name]) for name, value in tried.control.items()}
            return new | {"running": np.array([running])}

        carry(program, count, shapes, advance)

    return Loop(write, _lanes(system))


def _lanes(system: System) -> int:
    """Return the number of orbits that the loop advances together.

    Without tangent vectors, an iterate of a map mostly waits for the previous result, so twice as many orbits fit.
    """
    if not system.is_compiled:
        return 1
    return LANES if system.is_flow else 2 * LANES
