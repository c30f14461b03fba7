"""One pass along many orbits, which gathers all the evidence that their classification needs.

Each orbit carries one tangent vector. The speed of each variable is averaged with the window (4t(1 − t))⁴ of
`averages.py`, over each half of the orbit and over the whole. The error of such an average falls as N⁻⁵, so the
halves show the error of the whole with a margin of about 32. The orbits of a flow control their own integration error
(see `integrate.controlled`). All quantities are in scaled variables.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.integrate import controlled
from vptori_cli.integrate.controlled import choose
from vptori_cli.integrate.orbits import has_escaped
from vptori_cli.integrate.stepping import LANES, State, carry, padded, state_shapes, step
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program, Value
from vptori_cli.systems.levels import along_level
from vptori_cli.systems.system import System

# The integral of the window from 0 to 1.
_WINDOW_AREA = 128 / 315
# A tangent vector is divided by this number whenever its norm exceeds it.
_RESCALING_NORM = 2.0**200
# A call of the compiled loop cannot be interrupted, and makes at most this many steps. Orbits that have escaped or
# finished are dropped between calls.
_STEPS_PER_CALL = 2**15
# A call makes at least this many attempts at the steps of a flow.
_MIN_ATTEMPTS_PER_CALL = 8


@dataclass(frozen=True)
class Followed:
    """The evidence from m orbits.

    Attributes
    ----------
    speeds, half_speeds : (n, m), (2, n, m)
        The mean speed of each variable, over the whole orbit and over each half.
    twists : (n, m)
        The derivatives of `speeds` along the initial unit tangent vector.
    log_growth : (2, m)
        The logarithm of the growth of the tangent vector, up to the middle of the orbit and up to its end.
    integration_error : (m,)
        The sum of the estimated errors of the steps of a flow.
    escaped : (m,)
        Whether the orbit grew a millionfold, or left the domain of the formulas.
    unfinished : (m,)
        Whether the integrator gave up on an orbit that has not escaped.
    path, moves : (m, n, steps)
        The point before each step, and the unreduced increment of the step. They are empty unless they were asked for.
    """

    speeds: Array
    half_speeds: Array
    twists: Array
    log_growth: Array
    integration_error: Array
    escaped: Flags
    unfinished: Flags
    path: Array
    moves: Array


def window(t: Any) -> Any:
    """Return the weight at the fraction t of an orbit, for numbers or symbolic values."""
    parabola = t * (4.0 - 4.0 * t)
    return (parabola * parabola) * (parabola * parabola)


def follow_orbits(
    system: System, parameters: Array, starts: Array, steps: int, dt: float | Array, step_error: float, stores: bool
) -> Followed:
    """Follow m orbits, each with one tangent vector.

    Parameters
    ----------
    system
        The system, in scaled variables.
    parameters, starts : (parameters, m), (n, m)
        The parameters and the initial condition of each orbit.
    steps
        The number of steps, which is even.
    dt
        The time step, which may differ between the orbits.
    step_error
        The requested error of one step of a flow.
    stores
        Whether to store the orbits.

    Returns
    -------
    Followed
    """
    n, m = starts.shape
    state = {name: np.zeros((*shape, m)) for name, shape in _shapes(system).items()}
    state |= {"point": starts.copy(), "tangents": _generic_tangents(system, parameters, starts)[:, None]}
    state |= {"parameters": parameters.copy(), "dt": np.full(m, dt), "log_scale": np.zeros(m)}
    state |= controlled.first_control(m)
    record = np.full((2, m, n, steps if stores else 0), np.nan)
    escaped = np.full(m, False)
    half = steps // 2
    half_sums = []
    log_growth = []
    for first_step in (0, half):
        last_step = first_step + half
        attempts_left = controlled.max_attempts(system, half)
        active = np.flatnonzero(~escaped & (state["clock"] == first_step))
        while len(active) and attempts_left > 0:
            count = min(int(last_step - state["clock"][active].min()), _STEPS_PER_CALL)
            count = max(count, _MIN_ATTEMPTS_PER_CALL) if system.is_flow else count
            constants = np.array([count, first_step, last_step, 1 / steps, controlled.tolerance_for(step_error)])
            _advance(system, state, active, constants, record)
            attempts_left -= count
            escaped = has_escaped(starts, state["point"]) | controlled.has_left_domain(state)
            continues = ~escaped & ~controlled.has_stopped(state) & (state["clock"] < last_step)
            active = active[continues[active]]
        half_sums.append(state["half_sum"])
        state["half_sum"] = np.zeros((n, m))
        log_growth.append(state["log_scale"] + np.log(np.linalg.norm(state["tangents"][:, 0], axis=0)))

    weight = steps * dt * _WINDOW_AREA
    return Followed(
        speeds=state["sum"] / weight,
        half_speeds=2 * np.array(half_sums) / weight,
        twists=state["tangent_sum"] / weight,
        log_growth=np.array(log_growth),
        integration_error=state["error"][0] if system.is_flow else np.zeros(m),
        escaped=escaped,
        unfinished=~escaped & (state["clock"] < steps),
        path=record[0],
        moves=record[1],
    )


def _generic_tangents(system: System, parameters: Array, starts: Array) -> Array:
    """Return a unit vector (n, m) in the level set for each orbit. (√2, √3, ...) lies along no special direction."""
    vector = np.sqrt(np.arange(2, 2 + system.n)) * ~system.is_time
    vectors = np.tile(vector[:, None], starts.shape[1])
    projected = along_level(system, starts, system.parameters_by_name(parameters), vectors)
    vectors = np.where(np.isfinite(projected), projected, vectors)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=0))


def _advance(system: System, state: dict[str, Array], active: Indices, constants: Array, record: Array) -> None:
    """Call the loop once for the active orbits. Update `state`, and put the finished steps into `record`."""
    stores = bool(record.size)
    count = int(constants[0])
    lanes = _lanes(system, len(active))
    arrays = {name: padded(array[..., active], lanes) for name, array in state.items()}
    width = len(arrays["dt"])
    stored = np.empty((2 * system.n + system.is_flow, count if stores else 0, width))
    _loop(system, stores, lanes)(width, constants=constants, stored=stored, **arrays)
    for lane, orbit in enumerate(active.tolist() if stores else []):
        first = int(state["clock"][orbit])
        last = int(arrays["clock"][lane])
        rows = stored[: 2 * system.n, :, lane]
        if last - first < count:
            rows = rows[:, stored[-1, :, lane] > 0]
        record[:, orbit, :, first:last] = rows.reshape(2, system.n, -1)
    for name, array in arrays.items():
        state[name][..., active] = array[..., : len(active)]


def _lanes(system: System, count: int) -> int:
    """Return the number of orbits that advance together. An iterate of a map mostly waits, so more of them fit."""
    if not system.is_compiled:
        return 1
    return LANES if system.is_flow or count <= LANES else 2 * LANES


def _shapes(system: System) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the values that the loop carries for one orbit."""
    vector = (system.n,)
    shapes = state_shapes(system.n, 1) | {"log_scale": (1,), "clock": (1,)}
    shapes |= {"sum": vector, "half_sum": vector, "tangent_sum": vector}
    if system.is_flow:
        # `origin` is the last point on the time grid, and `pending` is the increment since then.
        shapes |= controlled.CONTROL_SHAPES | {"origin": vector, "pending": vector, "error": (1,)}
    return shapes


@lru_cache(maxsize=16)
def _loop(system: System, stores: bool, lanes: int) -> Loop:
    """Compile the loop that advances the orbits and accumulates their sums."""

    def write(program: Program) -> None:
        count, first_step, last_step, spacing, tolerance = program.constants("constants", 5)
        parameters = program.load("parameters", len(system.definition.parameter_names))
        (dt,) = program.load("dt", 1)

        def advance(state: State, _: Value) -> State:
            (clock,) = state["clock"]
            tried = None
            if system.is_flow:
                tried = controlled.attempt(system, program, state, parameters, dt, tolerance, last_step)
            taken = tried.taken if tried else step(system, program, state, parameters, dt, by_free=False)
            move = taken.move
            # Every part of a step has the weight of that step.
            weight = window((clock + 0.5) * spacing)
            half_weight = window((clock + 0.5 - first_step) * (2.0 * spacing))
            # The norm of the old vector is tested, so that the next step need not wait for the test.
            excess = (state["tangents"] * state["tangents"]).sum() - _RESCALING_NORM**2
            new = taken.state | {
                "tangents": taken.state["tangents"] * choose(program, excess, 1 / _RESCALING_NORM, 1.0),
                "log_scale": state["log_scale"] + choose(program, excess, math.log(_RESCALING_NORM), 0.0),
                "sum": state["sum"] + weight * move,
                "half_sum": state["half_sum"] + half_weight * move,
                "tangent_sum": state["tangent_sum"] + weight * taken.tangent_moves[:, 0],
            }
            if tried is None:
                if stores:
                    program.store("stored", np.r_[state["point"], move])
                return new | {"clock": state["clock"] + 1.0}

            new["origin"] = choose(program, state["fraction"][0], state["origin"], state["point"])
            new["pending"] = choose(program, state["fraction"][0], state["pending"], 0.0) + move
            new["error"] = state["error"] + tried.control["estimate"]
            if stores:
                program.store("stored", np.array([*new["origin"], *new["pending"], tried.finishes_step]))
            return {name: choose(program, tried.accepted, new[name], state[name]) for name in new} | tried.control

        carry(program, count, _shapes(system), advance)

    return Loop(write, lanes)
