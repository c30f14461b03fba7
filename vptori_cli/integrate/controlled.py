"""Steps of a flow whose error is controlled for each orbit separately, on a time grid that all the orbits share.

The time step dt suits a typical orbit. An orbit that has a close encounter divides each step of the grid into as many
equal parts as it needs, so it still passes through every time k·dt. The local error E of a part of length h is the
embedded estimate of DOP853,

    E = |e₅|² / √(|e₅|² + 0.01·|e₃|²),

where e₅ and e₃ are the differences from the formulas of orders 5 and 3. The part is accepted if
E ≤ tolerance·(1 + |x|/100). In either case, the next length is h·0.9·(tolerance/E)^(1/8), kept between h/5 and 4h. An
orbit stops if h falls below 2⁻⁴⁶·dt. It has then left the domain of the formulas if E is not finite, and has otherwise
met a singularity. All quantities are in scaled variables.

References
----------
E. Hairer, S. P. Nørsett and G. Wanner, "Solving Ordinary Differential Equations I", 2nd edition, Springer (1993).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.integrate.stepping import State, Step, step
from vptori_cli.jit.program import Program, Symbolic, Value
from vptori_cli.systems.system import System


@dataclass(frozen=True)
class StepControlSettings:
    """The constants of the control of the error. Each is described in the comment above it."""

    #: The estimate is of a lower order than the formula, so it may be this many times the requested error of a step.
    estimate_over_error: float = 1000.0
    #: The tolerance is never below this value, which is near the round-off of the estimate.
    min_tolerance: float = 1e-14
    #: The tolerance grows in proportion to a point that is further than this from the origin.
    large_point: float = 100.0
    #: The safety factor of the next length, and the least and the greatest ratio of two successive lengths.
    safety: float = 0.9
    min_factor: float = 0.2
    max_factor: float = 4.0
    #: An orbit stops if it needs parts that are shorter than this fraction of a step.
    min_part: float = 2.0**-46
    #: An orbit may try this many parts for each step on average, for a compiled system and for a Python function.
    max_mean_parts: int = 64
    python_max_mean_parts: int = 8


STEP_CONTROL = StepControlSettings()

# The values that a loop carries for the control: the number of finished steps, the finished fraction of the present
# step, the length of the next part as a fraction of a step, and the last estimate of the error.
CONTROL_SHAPES: dict[str, tuple[int, ...]] = {"clock": (1,), "fraction": (1,), "part": (1,), "estimate": (1,)}


@dataclass(frozen=True)
class Attempt:
    """The symbolic result of trying one part of a step.

    Attributes
    ----------
    taken
        The part, whether or not it is accepted.
    accepted, finishes_step
        1 if the part is accepted, and 1 if it is accepted and ends on the grid. Otherwise they are 0.
    control
        The new values of the entries in `CONTROL_SHAPES`.
    """

    taken: Step
    accepted: Value
    finishes_step: Value
    control: State


def first_control(count: int) -> dict[str, Array]:
    """Return the initial values of the entries in `CONTROL_SHAPES`, for `count` orbits."""
    return {name: np.full(count, float(name == "part")) for name in CONTROL_SHAPES}


def tolerance_for(step_error: float) -> float:
    """Return the tolerance of the estimate that corresponds to a requested error of one step."""
    return max(STEP_CONTROL.estimate_over_error * step_error, STEP_CONTROL.min_tolerance)


def max_attempts(system: System, steps: int) -> int:
    """Return the number of parts that an orbit may try in `steps` steps. Short orbits get at least 256 steps' share."""
    mean_parts = STEP_CONTROL.max_mean_parts if system.is_compiled else STEP_CONTROL.python_max_mean_parts
    return mean_parts * max(steps, 256)


def has_stopped(state: dict[str, Array]) -> Flags:
    """Return whether each orbit needs parts that are too short."""
    return np.asarray(state["part"] <= STEP_CONTROL.min_part)


def has_left_domain(state: dict[str, Array]) -> Flags:
    """Return whether each orbit has stopped because the formulas have no value just ahead of it."""
    return np.asarray(has_stopped(state) & ~np.isfinite(state["estimate"]))


def choose(program: Program, test: Any, then: Any, otherwise: Any) -> Any:
    """Record the entries of `then` where `test` is positive, and those of `otherwise` where it is not, or is NaN."""
    return np.frompyfunc(lambda first, second: program.apply("if_positive", test, first, second), 2, 1)(then, otherwise)


def attempt(
    system: System, program: Program, state: State, parameters: Symbolic, dt: Value, tolerance: Value, last_step: Value
) -> Attempt:
    """Record an attempt at the next part of a step.

    Parameters
    ----------
    system, program, parameters, dt
        As in `stepping.increment`.
    state
        The entries of `stepping.first_state` and of `CONTROL_SHAPES`.
    tolerance
        The largest accepted estimate of the error.
    last_step
        The value of the clock at which the orbit waits.

    Returns
    -------
    Attempt
    """
    (clock,) = state["clock"]
    (fraction,) = state["fraction"]
    (part,) = state["part"]
    point = state["point"]
    remaining = 1.0 - fraction
    part_count = program.apply("rint", remaining / part + 0.4999)
    length = remaining / part_count
    taken = step(system, program, state, parameters, length * dt, by_free=False)
    estimate = _error_estimate(system, program, point, parameters, length * dt)
    allowed = tolerance * (1.0 + program.apply("sqrt", (point * point).sum()) / STEP_CONTROL.large_point)

    is_running = choose(program, last_step - clock, choose(program, part - STEP_CONTROL.min_part, 1.0, 0.0), 0.0)
    accepted = choose(program, allowed - estimate, is_running, 0.0)
    finishes_step = choose(program, 1.5 - part_count, accepted, 0.0)
    factor = allowed / (estimate + 1e-100)
    for _ in range(3):
        factor = program.apply("sqrt", factor)
    factor = STEP_CONTROL.safety * factor
    factor = choose(program, factor - STEP_CONTROL.min_factor, factor, STEP_CONTROL.min_factor)
    next_part = length * choose(program, factor - STEP_CONTROL.max_factor, STEP_CONTROL.max_factor, factor)
    control = {
        "clock": clock + finishes_step,
        "fraction": choose(program, finishes_step, 0.0, fraction + accepted * length),
        "part": choose(program, is_running, choose(program, next_part - 1.0, 1.0, next_part), part),
        "estimate": choose(program, is_running, estimate, state["estimate"][0]),
    }
    return Attempt(taken, accepted, finishes_step, {name: np.array([value]) for name, value in control.items()})


def _error_estimate(system: System, program: Program, point: Symbolic, parameters: Symbolic, dt: Value) -> Any:
    """Record E. The program recognizes the stages as those of the step itself, so they are not evaluated again."""
    from scipy.integrate import DOP853  # This import is slow, and maps do not need it.

    stages: list[Symbolic] = []
    for row in DOP853.A.tolist():
        stage_point = point + sum(a * k for a, k in zip(row, stages, strict=False))
        stages.append(dt * system.record_value(program, stage_point, parameters))
    squares = []
    for weights in (DOP853.E5.tolist(), DOP853.E3.tolist()):
        difference = np.asarray(sum(weight * k for weight, k in zip(weights, stages, strict=False)))
        squares.append((difference * difference).sum())
    return squares[0] / program.apply("sqrt", squares[0] + 0.01 * squares[1] + 1e-200)
