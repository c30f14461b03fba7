"""The first time within a step at which any of some functions becomes positive, found on the dense output.

The search marches from the start of the step. Let a function have the values g₀ and g₁ at the ends of an interval of
width w, and the slopes s₀ and s₁. Its departure from a straight line is measured by

    D = |s₀w − Δ| + |s₁w − Δ|,    with Δ = g₁ − g₀.

A parabola rises at most D/8 above its chord, and a single kink at most D/4. The interval is therefore clear if g₁ ≤ 0,
and (g₀ + g₁)/2 + D is negative to within the round-off of g. The search then passes it and doubles w. Otherwise it
halves w. So it finds an orbit that only grazes the boundary, and it bisects an ordinary crossing. The bisection ends
at 2⁻³² of the step, where one Newton step gives the remaining digits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from vptori_cli.formula.derivatives import magnitudes, push_forward, term_sizes
from vptori_cli.jit.program import Program, Symbolic, Value

# The width at which a bisection ends, and the least width of an interval that is not clear, as fractions of the step.
_BRACKET_WIDTH = 2.0**-32
_RESOLUTION = 2.0**-50
# The search examines at most this many intervals.
_MAX_INTERVALS = 400.0
# The round-off of a function, relative to the size of its terms.
_ROUND_OFF = 1e-15


def first_crossing(
    program: Program,
    functions: Callable[[Symbolic], Symbolic],
    origin: Symbolic,
    dense: Callable[[Any], Symbolic],
    is_wanted: Any,
) -> tuple[Any, Any]:
    """Record the search in the module's docstring.

    Parameters
    ----------
    program
        The program in which to record.
    functions
        A function that records the functions at a point. None of them is positive at the start, except by round-off.
    origin, dense
        The first point of the step, and the function that records the increment up to a fraction of the step.
    is_wanted
        The search is skipped unless this is positive.

    Returns
    -------
    fraction
        The fraction of the step that the orbit may make. It is that of the crossing, or is 1 if there is none. It is
        also less than 1 if the functions vary so fast that the search has not finished.
    has_crossed
        1 if there is a crossing, and otherwise 0.
    """
    choose = program.choose

    def values_and_slopes(fraction: Any) -> Symbolic:
        (fraction,) = program.copies([fraction])
        values = functions(origin + dense(fraction))
        return np.append(values, push_forward(program, list(values), {fraction: np.array([1.0], object)}))

    start = program.copies(origin)
    round_off = _ROUND_OFF * term_sizes(program, list(functions(start)), list(start))

    def examine(state: Symbolic, _: Value) -> list[Any]:
        # The step is clear up to `clear`. A function is positive at `positive`, which exceeds 1 until one is seen.
        is_open, clear, positive, width = state[:4]
        end = program.minimum(program.minimum(clear + width, 0.5 * (clear + positive)), 1.0)
        width = end - clear
        at_end = values_and_slopes(end)
        before, slopes_before, after, slopes_after = np.r_[state[4:], at_end].reshape(4, -1)
        change = after - before
        bend = magnitudes(program, slopes_before * width - change) + magnitudes(program, slopes_after * width - change)
        may_cross = program.any_positive(0.5 * (before + after) + bend - round_off)
        crosses = program.any_positive(after)
        halves = choose(crosses, 1.0, choose(width - _RESOLUTION, may_cross, 0.0))
        shorter = np.r_[np.array([clear, choose(crosses, end, positive), 0.5 * width]), state[4:]]
        new = choose(halves, shorter, np.r_[np.array([end, positive, 2.0 * width]), at_end])
        stays_open = choose(1.0 - new[0], choose(new[1] - new[0] - _BRACKET_WIDTH, is_open, 0.0), 0.0)
        return [stays_open, *choose(is_open, new, state[1:]), stays_open]

    first = [is_wanted, 0.0, 3.0, 1.0, *values_and_slopes(0.0)]
    _, clear, positive, _, *at_clear = program.repeat(_MAX_INTERVALS, first, examine, early=True)
    has_crossed = choose(positive - clear - _BRACKET_WIDTH, 0.0, 1.0)
    crossing = positive
    for value, slope in np.reshape(at_clear, (2, -1)).T:
        crossing = choose(slope, program.minimum(clear + program.maximum(-value / slope, 0.0), crossing), crossing)
    return choose(has_crossed, crossing, clear), has_crossed
