"""Sines and cosines as plain arithmetic, with no call or branch, so that they can use the processor's vector lanes.

The angle is reduced to x = qπ/2 + r, with an integer q and |r| ≤ π/4. The reduction is the method of Cody and Waite.
Taylor polynomials give sin r and cos r, and the addition formulas then rotate the result by q quarter turns.
"""

from __future__ import annotations

import math
from typing import Any

from vptori_cli.jit.program import Value

# The operations, each with whether its argument is in turns, and its position in the pair (sine, cosine).
WAVES = {"sin": (False, 0), "cos": (False, 1), "sin_turns": (True, 0), "cos_turns": (True, 1)}

# π/2 in three parts. The first two have 33 bits, so their products with a quadrant count are exact.
_HALF_PI = (1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21)
# Taylor coefficients. The first term left out is below 5e-17 on [-π/4, π/4].
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 8)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)]


def expansion(wave: Value) -> Value:
    """Record a sine or a cosine again in simpler operations.

    Parameters
    ----------
    wave
        A value whose operation is one of `WAVES`.

    Returns
    -------
    Value
        An equal value that uses only arithmetic and rounding.
    """
    turns, position = WAVES[wave.operation]
    pair: tuple[Value, Value] = _sine_and_cosine(wave.operands[0], turns)
    return pair[position]


def _sine_and_cosine(angle: Any, turns: bool) -> tuple[Any, Any]:
    """Record the sine and the cosine of an angle, which is given in turns or in radians."""
    program = angle.program
    suffix = "_turns" if turns else ""

    def is_known(part: Any) -> bool:
        return any(program.recorded(name + suffix, part) for name in ("sin", "cos"))

    # Forces often contain the sines of two angles and of their difference. The last then costs only four products.
    if angle.operation in ("+", "-") and all(map(is_known, angle.operands)):
        (s1, c1), (s2, c2) = (_sine_and_cosine(part, turns) for part in angle.operands)
        if angle.operation == "+":
            return s1 * c2 + c1 * s2, c1 * c2 - s1 * s2
        return s1 * c2 - c1 * s2, c1 * c2 + s1 * s2
    if turns:
        quarters = program.apply("rint", 4.0 * angle)
        remainder = math.tau * (angle - 0.25 * quarters)
    else:
        quarters = program.apply("rint", angle * (2 / math.pi))
        remainder = ((angle - quarters * _HALF_PI[0]) - quarters * _HALF_PI[1]) - quarters * _HALF_PI[2]
    square = remainder * remainder
    sine = remainder + remainder * square * _polynomial(_SINE, square)
    cosine = 1.0 + square * _polynomial(_COSINE, square)
    # For an integer q from -2 to 2, sin(qπ/2) = q(2 − |q|) and cos(qπ/2) = 1 − |q|.
    quarters = quarters - 4.0 * program.apply("rint", 0.25 * quarters)
    size = program.apply("fabs", quarters)
    quadrant_sine = quarters * (2.0 - size)
    quadrant_cosine = 1.0 - size
    return sine * quadrant_cosine + cosine * quadrant_sine, cosine * quadrant_cosine - sine * quadrant_sine


def _polynomial(coefficients: list[Any], x: Any) -> Any:
    """Evaluate a polynomial by Estrin's scheme, whose chain of dependent operations is half as long as Horner's."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [a + b * x for a, b in zip(coefficients[::2], [*coefficients[1::2], 0.0], strict=False)]
    return _polynomial(pairs, x * x)
