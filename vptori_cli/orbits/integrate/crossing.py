"""The first time within a step at which any of some functions becomes positive, found on the dense output.

The search marches from the start of the step. Let a function have the values g₀ and g₁ at the ends of an interval of
width w, and the slopes s₀ and s₁. Its departure from a straight line is measured by

    D = |s₀w − Δ| + |s₁w − Δ|,    with Δ = g₁ − g₀.

A parabola rises at most D/8 above its chord, and a single kink at most D/4. The interval is therefore clear if g₁ ≤ 0,
and (g₀ + g₁)/2 + D is negative to within the round-off of g. The search then passes it and doubles w. Otherwise it
halves w. So it finds an orbit that only grazes the boundary, and it bisects an ordinary crossing. The bisection ends
at 2⁻³² of the step, where one Newton step gives the remaining digits.

That bound fails for a function with narrow peaks, such as 1/|x| or a Gaussian. If a function is built from more than
sums, products, roots, kinks and sines, the search therefore also halves any interval with D > |Δ|, and so bisects
each extremum. It bisects the place where a function ceases to have a value, too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from vptori_cli.jit.program import Program, Symbolic, Value, needed
from vptori_cli.systems.formula.derivatives import magnitudes, push_forward, term_sizes

# The width at which a bisection ends, and the least width of an interval that is not clear, as fractions of the step.
_BRACKET_WIDTH = 2.0**-32
_RESOLUTION = 2.0**-50
# The search examines at most this many intervals.
_MAX_INTERVALS = 400.0
# The round-off of a function, relative to the size of its terms.
_ROUND_OFF = 1e-15
# The operations that make no narrow peak. Nor does the division by a constant.
_PLAIN = {"+", "-", "*", "copy", "sqrt", "fabs", "if_positive", "sin", "cos", "sin_turns", "cos_turns", "rint"}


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
    at_start = functions(start)
    round_off = _ROUND_OFF * term_sizes(program, list(at_start), list(start))
    peaked_rows = [row for row, value in enumerate(at_start) if _may_peak(value, start)]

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
        # NaN is not positive.
        had_values, has_values = (choose(1.0 + (each * each).sum(), 1.0, 0.0) for each in (before, after))
        is_suspect = had_values * (1.0 - has_values)
        for row in peaked_rows:
            is_suspect = choose(bend[row] - program.apply("fabs", change[row]) - 8.0 * round_off[row], 1.0, is_suspect)
        may_cross = choose(width - _BRACKET_WIDTH, may_cross + is_suspect, may_cross)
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


def _may_peak(function: Any, point: Symbolic) -> bool:
    """Return whether a function of a point has an operation that can make a narrow peak."""
    varying = set(point)
    for value in needed([function], varying.copy()):
        if any(operand in varying for operand in value.operands):
            varying.add(value)
            if value.operation not in _PLAIN and not (value.operation == "/" and value.operands[1] not in varying):
                return True
    return False
