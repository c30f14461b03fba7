"""Sines and cosines as plain arithmetic. With no call or branch in them, they fill the processor's vector lanes."""

from __future__ import annotations

import math
from typing import Any

from vptori_cli.jit.program import Value

# The operations, each with whether its argument is in turns, and its place in the pair (sine, cosine).
WAVES = {"sin": (False, 0), "cos": (False, 1), "sin_turns": (True, 0), "cos_turns": (True, 1)}

# π/2 in three parts. The first two have 33 bits, so their products with a quadrant count are exact.
_HALF_PI = (1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21)
# Taylor coefficients. The first term left out is below 5e-17 on [-π/4, π/4].
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 8)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)]


def expansion(wave: Value) -> Value:
    """A sine or cosine, recorded again in simpler operations."""
    turns, place = WAVES[wave.operation]
    pair: tuple[Value, Value] = _pair(wave.operands[0], turns)
    return pair[place]


def _pair(angle: Any, turns: bool) -> tuple[Any, Any]:
    program, suffix = angle.program, "_turns" if turns else ""

    def is_known(part: Any) -> bool:
        return any(program.recorded(name + suffix, part) for name in ("sin", "cos"))

    # Forces often hold the waves of two angles and of their difference, which then costs four products.
    if angle.operation in ("+", "-") and all(map(is_known, angle.operands)):
        (s1, c1), (s2, c2) = (_pair(part, turns) for part in angle.operands)
        if angle.operation == "+":
            return s1 * c2 + c1 * s2, c1 * c2 - s1 * s2
        return s1 * c2 - c1 * s2, c1 * c2 + s1 * s2
    if turns:
        quarters = program.apply("rint", 4.0 * angle)
        rest = math.tau * (angle - 0.25 * quarters)
    else:
        quarters = program.apply("rint", angle * (2 / math.pi))
        rest = ((angle - quarters * _HALF_PI[0]) - quarters * _HALF_PI[1]) - quarters * _HALF_PI[2]
    square = rest * rest
    sine, cosine = rest + rest * square * _polynomial(_SINE, square), 1.0 + square * _polynomial(_COSINE, square)
    # From -2 to 2 quarter turns, whose sine and cosine are exactly these.
    quarters = quarters - 4.0 * program.apply("rint", 0.25 * quarters)
    size = program.apply("fabs", quarters)
    up, across = quarters * (2.0 - size), 1.0 - size
    return sine * across + cosine * up, cosine * across - sine * up


def _polynomial(coefficients: list[Any], x: Any) -> Any:
    """By Estrin's scheme, since an orbit must wait for each result and Horner's chain is twice as long."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [a + b * x for a, b in zip(coefficients[::2], [*coefficients[1::2], 0.0], strict=False)]
    return _polynomial(pairs, x * x)
