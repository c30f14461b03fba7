"""What the loop of `driver.py` does in one pass, and the interfaces of its accumulators and events.

One pass makes one iterate of a map, or tries one part of a step of a flow. A part that is rejected changes nothing but
the length of the next attempt, so an accumulator need not know about rejections. The functions here compute no numbers.
They record operations on symbolic values.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from vptori_cli.jit.program import Symbolic
from vptori_cli.orbits.integrate import control
from vptori_cli.orbits.integrate.crossing import first_crossing
from vptori_cli.orbits.integrate.methods import Dynamics, Method
from vptori_cli.systems.system import System

# The symbolic values of one orbit, and their shapes, by name.
State = dict[str, Any]
Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class Step:
    """One iterate or one part of a step, as an accumulator sees it.

    Attributes
    ----------
    dynamics
        The system, the program and the parameters.
    old
        The values of the orbit before the step. `old["clock"]` is the number of whole steps so far.
    move, tangent_moves : (n,), (n, k)
        The increments of the point and of the tangent vectors.
    length
        The fraction of a step that this part makes.
    finishes
        1 if the part ends on the time grid, and otherwise 0.
    estimate
        The estimate of the part's error.
    meets_event
        1 if the part ends at the event, and otherwise 0.
    """

    dynamics: Dynamics
    old: State
    move: Symbolic
    tangent_moves: Symbolic
    length: Any = 1.0
    finishes: Any = 1.0
    estimate: Any = 0.0
    meets_event: Any = 0.0


@dataclass(frozen=True)
class Accumulator:
    """Something that is gathered along each orbit.

    The fields of a subclass select the compiled loop. Numbers that change from call to call therefore belong in
    `inputs`, or in the shared arrays of `follow`, which `program.constants` reads.
    """

    def sums(self, system: System, tangent_count: int) -> Shapes:
        """Return the names and the shapes of the values that it carries for one orbit."""
        return {}

    def inputs(self, system: System) -> Shapes:
        """Return the same for the values that it only reads, which the caller must put into the `Orbits`."""
        return {}

    def update(self, step: Step, new: State) -> State:
        """Record the sums after a step. `new` holds the orbit after the step, and its `tangents` may be changed too."""
        raise NotImplementedError


@dataclass(frozen=True)
class Winding(Accumulator):
    """`wound` is the sum of the whole periods that have been taken off the angles. The step itself keeps that sum."""

    def sums(self, system: System, tangent_count: int) -> Shapes:
        return {"wound": (system.n,)}

    def update(self, step: Step, new: State) -> State:
        return {}


@dataclass(frozen=True)
class Event(Accumulator):
    """An accumulator that is told when one of its functions becomes positive. It ends the orbit by clearing `running`.

    A part of a step of a flow ends at the event. The orbits must have no tangent vectors. An orbit with an event also
    carries the sum of `Winding`.
    """

    def functions(self, dynamics: Dynamics, old: State, point: Symbolic) -> Symbolic:
        """Record the functions at a point (n,) whose angles are not reduced."""
        raise NotImplementedError


def state_shapes(
    system: System, method: Method, tangent_count: int, accumulators: tuple[Accumulator, ...], event: Event | None
) -> tuple[Shapes, Shapes]:
    """Return the values that the loop changes, and those that it only reads."""
    vector = (system.n,)
    carried: Shapes = {"point": vector, "compensation": vector, "tangents": (system.n, tangent_count), "clock": ()}
    fixed: Shapes = {"parameters": (len(system.definition.parameter_names),), "dt": (), "index": (), "reach": ()}
    if method.is_controlled:
        # These are the finished fraction of the present step, and the longest next part as a fraction of a step.
        carried |= dict.fromkeys(("fraction", "part", "estimate", "attempts"), ())
    if event:
        carried |= {"wound": vector, "running": ()}
    for each in (*accumulators, *filter(None, [event])):
        carried |= each.sums(system, tangent_count)
        fixed |= each.inputs(system)
    return carried, fixed


def record_step(
    dynamics: Dynamics,
    method: Method,
    accumulators: tuple[Accumulator, ...],
    event: Event | None,
    old: State,
    last_step: Any,
    tolerance: Any,
    max_attempts: Any,
) -> tuple[State, Any]:
    """Record one pass. Return the new values of the orbit, and whether it must go on."""
    program = dynamics.program
    choose = program.choose
    point = old["point"]
    if not method.is_controlled:
        trial = method.step(dynamics, point, old["tangents"], old["dt"])
        if not event:
            return _after(Step(dynamics, old, trial.move, trial.tangent_moves), accumulators, None), 1.0
        # The point of a map runs on after its event, which is quicker. Only the clock stops, as it does at a NaN.
        functions = event.functions(dynamics, old, point + trial.move + old["wound"])
        step = Step(dynamics, old, trial.move, trial.tangent_moves, meets_event=program.any_positive(functions))
        is_running = choose(1e308 - (point * point).sum(), old["running"], 0.0)
        return _after(step, accumulators, event) | {"clock": old["clock"] + is_running}, 1.0

    def goes_on(state: State) -> Any:
        tests = last_step - state["clock"], state["part"] - control.MIN_PART, max_attempts - state["attempts"]
        is_running = state.get("running", 1.0)
        for test in tests:
            is_running = choose(test, is_running, 0.0)
        return is_running

    is_running = goes_on(old)
    remaining = 1.0 - old["fraction"]
    length = control.part_length(program, remaining, program.minimum(old["part"], method.max_part))
    trial = method.step(dynamics, point, old["tangents"], length * old["dt"])
    is_accurate, part = control.judge(program, method, trial.estimate, tolerance, point, length, old["part"])

    def functions_at(end: Symbolic) -> Symbolic:
        return np.append(dynamics.motion(end), event.functions(dynamics, old, end + old["wound"]) if event else [])

    is_seen, part = control.judge_features(program, functions_at, point + trial.move, trial.move, length, part)
    accepted = is_accurate * is_seen * is_running
    move = trial.move
    meets_event = 0.0
    if event:
        dense = trial.dense
        assert dense
        origin = point + old["wound"]
        reached, meets_event = first_crossing(
            program, lambda x: event.functions(dynamics, old, x), origin, dense, accepted
        )
        move = choose(1.0 - reached, dense(reached), move)
        length = length * reached
    finishes = choose(remaining - length - control.MIN_PART**2, 0.0, 1.0)
    step = Step(dynamics, old, move, trial.tangent_moves, length, finishes, trial.estimate, meets_event)
    changed = _after(step, accumulators, event) | {"fraction": choose(finishes, 0.0, old["fraction"] + length)}
    new = {name: choose(accepted, value, old[name]) for name, value in changed.items()}
    # An orbit that is far away and needs shorter steps is blowing up. It is stalled at once.
    part = choose(
        (point * point).sum() - len(point) * old["reach"] * old["reach"],
        choose(method.max_part - part, 0.0, part),
        part,
    )
    new["part"] = choose(is_running, part, old["part"])
    new["estimate"] = choose(is_running, trial.estimate, old["estimate"])
    new["attempts"] = old["attempts"] + is_running
    return new, goes_on(new)


def _after(step: Step, accumulators: tuple[Accumulator, ...], event: Event | None) -> State:
    """Record the orbit and the sums after a step."""
    system = step.dynamics.system
    old = step.old
    # A map moves its angles so far that the increment itself has as much round-off as the sum.
    is_uncompensated = system.is_angle & (not system.is_flow)
    owed = np.where(is_uncompensated, step.move, step.move + old["compensation"])
    image = old["point"] + owed
    turns = system.record_turns(step.dynamics.program, image)
    new = {
        "point": image - turns,
        "compensation": np.where(is_uncompensated, 0.0, owed - (image - old["point"])),
        "tangents": old["tangents"] + step.tangent_moves,
        "clock": old["clock"] + step.finishes,
    }
    if "wound" in old:
        new["wound"] = old["wound"] + turns
    for each in (*accumulators, *filter(None, [event])):
        new |= each.update(step, new)
    return new
