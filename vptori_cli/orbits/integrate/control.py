"""The control of the error of a flow, for each orbit separately, on a time grid that all the orbits share.

The time step dt suits a typical orbit. An orbit that needs shorter steps, as in a close encounter, divides each step of
the grid into as many equal parts as it needs, so it still passes through every time k·dt.

A part of length h with the estimated error E is accepted if E ≤ tolerance·(1 + |x|/100). In either case, the next
length is h·0.9·(tolerance/E)^(1/q), kept between h/5 and 4h, where q is the order of the estimate. An orbit stalls if h
falls below 2⁻⁴⁶·dt. It has then left the domain of the system if E is not finite, and has otherwise met a singularity.
All quantities are in scaled variables.

No estimate sees a narrow feature, such as a Gaussian barrier, that lies wholly within a part. The formulas show where
one may come from. Let a be a value at the end of the part, and Δa its change by the slope there. A part is accepted if

- |Δa| ≤ |a| + 8 for the argument of a function that levels off, like exp or tanh, and for the logarithm of a power;
- |Δa| ≤ 4|a| for a denominator in which there is no such function;
- |Δa| ≤ 1 for the argument of a sine within either, so that the slopes can be trusted.

An orbit then approaches a feature in shorter and shorter parts, until the estimate sees it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from vptori_cli.jit.program import Program, Symbolic, Value, needed
from vptori_cli.orbits.integrate.methods import Method
from vptori_cli.systems.formula.derivatives import push_forward
from vptori_cli.systems.system import System

# The error of a step that is as exact as round-off allows.
ROUND_OFF_STEP_ERROR = 2e-15
# An error that is small enough for orbits of some thousands of turns.
FINE_STEP_ERROR = 3e-14
# The error of a step for a costly system.
COARSE_STEP_ERROR = 1e-8
# An orbit stalls if it needs parts that are shorter than this fraction of a step.
MIN_PART = 2.0**-46

# No step is asked for less than this fraction of the error of a table.
_FINEST_OVER_DATA_ERROR = 1e-2
# The tolerance is never below this value, which is near the round-off of an estimate.
_MIN_TOLERANCE = 1e-14
# The tolerance grows in proportion to a point that is further than this from the origin.
_LARGE_POINT = 100.0
# The safety factor of the next length, and the least and the greatest ratio of two successive lengths.
_SAFETY = 0.9
_MIN_FACTOR = 0.2
_MAX_FACTOR = 4.0
# The functions that level off, and the size of an argument up to which they have not yet done so.
_LEVELLING = ("exp", "tanh", "sinh", "cosh", "erf", "erfc")
_VISIBLE_ARGUMENT = 8.0
# The greatest relative change of a denominator. An orbit can still cross a zero of it whose order is lower.
_DENOMINATOR_CHANGE = 4.0
# The argument of each sine that makes one radian.
_RADIANS = {"sin": 1.0, "cos": 1.0, "sin_turns": 1 / math.tau, "cos_turns": 1 / math.tau}


def usual_step_error(system: System) -> float:
    """Return the error of a step for exploring a system. It is larger for a costly system.

    Steps that are far more exact than a table would only follow its knots, and would have to be very short to do so.
    """
    budget = system.budget
    return max(budget.between(FINE_STEP_ERROR, COARSE_STEP_ERROR), min(budget.data_error, COARSE_STEP_ERROR))


def worthwhile(system: System, step_error: float) -> float:
    """Return a requested error of a step, or a larger one if the system's tables are far less exact than that."""
    return max(step_error, _FINEST_OVER_DATA_ERROR * min(system.budget.data_error, COARSE_STEP_ERROR))


def tolerance_for(method: Method, step_error: float) -> float:
    """Return the tolerance of a method's estimate that corresponds to a requested error of one step."""
    return max(method.estimate_over_error * step_error, _MIN_TOLERANCE)


def part_length(program: Program, remaining: Any, part: Any) -> Any:
    """Record the length of the equal parts, of at most `part`, into which the rest of a step is divided."""
    count = program.apply("rint", remaining / part + 0.4999)
    return program.choose(count - 1.5, remaining / count, remaining)


def judge(
    program: Program, method: Method, estimate: Any, tolerance: Any, point: Symbolic, length: Any, part: Any
) -> tuple[Any, Any]:
    """Record whether a part is accepted (1 or 0), and the greatest length of the next. `part` was that of this one."""
    allowed = tolerance * (1.0 + program.apply("sqrt", (point * point).sum()) / _LARGE_POINT)
    factor = allowed / (estimate + 1e-100)
    for _ in range(round(math.log2(method.estimate_order))):
        factor = program.apply("sqrt", factor)
    factor = program.minimum(program.maximum(_SAFETY * factor, _MIN_FACTOR), _MAX_FACTOR)
    # The end of a step may have made this part very short, which is no reason to shorten the next.
    next_part = program.choose(factor - 1.0, program.maximum(length * factor, part), length * factor)
    return program.choose(allowed - estimate, 1.0, 0.0), program.minimum(next_part, method.max_part)


def judge_features(
    program: Program, functions: Callable[[Symbolic], Symbolic], end: Symbolic, move: Symbolic, length: Any, part: Any
) -> tuple[Any, Any]:
    """Record whether a part has passed over no feature of some functions (1 or 0), and shorten the next `part` so."""
    end = program.copies(end)
    limits = _limits_of_change(program, needed(functions(end)))
    if not limits:
        return 1.0, part
    seeds = {x: np.array([dx], object) for x, dx in zip(end, move, strict=True)}
    changes = push_forward(program, [value for value, _ in limits], seeds)
    ratio: Any = 0.0
    for (_, limit), (change,) in zip(limits, changes, strict=True):
        if isinstance(change, Value):
            ratio = program.maximum(program.apply("fabs", change) / limit, ratio)
    # The ratio grows without bound just past a feature, so it shortens a part no more than the error may.
    longest = length * program.maximum(_SAFETY / (ratio + 1e-100), _MIN_FACTOR)
    return program.choose(ratio - 1.0, 0.0, 1.0), program.minimum(longest, part)


def _limits_of_change(program: Program, values: list[Value]) -> list[tuple[Any, Any]]:
    """Return the values that the module's docstring lists, each with the most by which it may change in a part."""

    def size(value: Any) -> Any:
        return program.apply("fabs", value)

    arguments = []
    denominators = []
    levelled: set[Value] = set()
    for value in values:
        if value.operation in _LEVELLING:
            arguments.append(value.operands[0])
        elif value.operation == "pow":
            base, exponent = value.operands
            arguments.append(exponent * program.apply("log", size(base)))
        elif value.operation == "/" and value.operands[1] not in levelled:
            denominators.append(value.operands[1])
        if value.operation in _LEVELLING or not levelled.isdisjoint(value.operands):
            levelled.add(value)
    sines = [value for value in needed(arguments + denominators) if value.operation in _RADIANS]
    return [
        *((each, size(each) + _VISIBLE_ARGUMENT) for each in dict.fromkeys(arguments)),
        *((each, _DENOMINATOR_CHANGE * size(each)) for each in dict.fromkeys(denominators) if isinstance(each, Value)),
        *((each.operands[0], _RADIANS[each.operation]) for each in sines),
    ]
