"""What generated loops are made of. Importing this imports Numba, so only compilation does."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

Function = TypeVar("Function")

_inline: Callable[[Function], Function] = numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True)

# π/2 in three parts. The first two have 33 bits, so their products with a quadrant count are exact.
_HALF_PI = (1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21)
# Taylor coefficients, highest first. The first term left out is below 1e-17 on [-π/4, π/4].
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))


@_inline
def _horner(c: tuple[float, ...], x: float) -> float:
    return ((((((c[0] * x + c[1]) * x + c[2]) * x + c[3]) * x + c[4]) * x + c[5]) * x + c[6]) * x + c[7]


@_inline
def _shifted_sine(x: float, quarter_turns: int) -> float:
    """sin(x + quarter_turns π/2), with no call or branch, so that a loop around it vectorises."""
    count: float = np.rint(x * (2 / math.pi))
    r = ((x - count * _HALF_PI[0]) - count * _HALF_PI[1]) - count * _HALF_PI[2]
    square = r * r
    sine = r + r * square * _horner(_SINE, square)
    cosine = 1.0 + square * _horner(_COSINE, square)
    quadrant = count + quarter_turns
    quadrant -= 4.0 * np.floor(0.25 * quadrant)
    value = cosine if abs(quadrant - 2.0) == 1.0 else sine
    return -value if quadrant >= 2.0 else value


@_inline
def sin(x: float) -> float:
    return _shifted_sine(x, 0)


@_inline
def cos(x: float) -> float:
    return _shifted_sine(x, 1)


@intrinsic(prefer_literal=True)
def stack(context: Any, length: Any) -> Any:
    """`length` doubles on the stack. The compiler knows that they overlap no argument."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, target.get_data_type(numba.float64), size=length.literal_value)

    return numba.types.CPointer(numba.float64)(length), generate


@_inline
def copy_out(block: Any, source: int, field: Any, target: int, count: int) -> None:
    for i in range(count):
        field[target + i] = block[source + i]


@numba.njit(error_model="numpy", fastmath={"reassoc", "nsz"})
def total(block: Any, source: int, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += block[source + i]
    return result
