"""The control of the error of a flow, for each orbit separately, on a time grid that all the orbits share.

The time step dt suits a typical orbit. An orbit that needs shorter steps, as in a close encounter, divides each step of
the grid into as many equal parts as it needs, so it still passes through every time k·dt.

A part of length h with the estimated error E is accepted if E ≤ tolerance·(1 + |x|/100). In either case, the next
length is h·0.9·(tolerance/E)^(1/q), kept between h/5 and 4h, where q is the order of the estimate. An orbit stalls if h
falls below 2⁻⁴⁶·dt. It has then left the domain of the system if E is not finite, and has otherwise met a singularity.
All quantities are in scaled variables.
"""

from __future__ import annotations

import math
from typing import Any

from vptori_cli.integrate.methods import Method
from vptori_cli.jit.program import Program, Symbolic
from vptori_cli.systems.system import System

# The error of a step that is as exact as round-off allows.
ROUND_OFF_STEP_ERROR = 2e-15
# An error that is small enough for orbits of some thousands of turns.
FINE_STEP_ERROR = 3e-14
# The error of a step for a costly system.
COARSE_STEP_ERROR = 1e-8
# An orbit stalls if it needs parts that are shorter than this fraction of a step.
MIN_PART = 2.0**-46

# The tolerance is never below this value, which is near the round-off of an estimate.
_MIN_TOLERANCE = 1e-14
# The tolerance grows in proportion to a point that is further than this from the origin.
_LARGE_POINT = 100.0
# The safety factor of the next length, and the least and the greatest ratio of two successive lengths.
_SAFETY = 0.9
_MIN_FACTOR = 0.2
_MAX_FACTOR = 4.0


def usual_step_error(system: System) -> float:
    """Return the error of a step for exploring a system. It is larger for a costly system."""
    return system.budget.between(FINE_STEP_ERROR, COARSE_STEP_ERROR)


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
