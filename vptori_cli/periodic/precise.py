"""The mismatches F(xᵢ) − xᵢ₊₁ of a long orbit of a map, computed to about 1e-21.

The jump of a pinned orbit (see `pinned`) is a weighted sum of its q mismatches. In double precision each has an error
of 1e-16, and their sum hides the jump of a critical orbit from q ≈ 10⁵ on. The points themselves may stay rounded: as
in iterative refinement, only the right-hand side of Newton's equations needs more digits.

A number is carried as a head, which is a multiple of 2⁻²⁰, and a tail. Sums and products of heads of moderate size are
exact, whether or not the compiler fuses them, so only the tails are rounded. A number above about 100 has no more
digits than usual. The map's constants keep their rounded values, so a formula gains only if it still preserves area
with those.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program, Value, needed
from vptori_cli.jit.trigonometry import WAVES
from vptori_cli.systems.system import System

_HEAD_SCALE = 2.0**20
_HALF_PI = Fraction("1.5707963267948966192313216916397514421")
# The Taylor series of the sine and the cosine have this many terms. From the fifth on they are smaller than a tail.
_TERMS = 11
_LONG_TERMS = 4


@dataclass(frozen=True)
class _Long:
    """The number `head` + `tail`. Each part is a recorded value or a float."""

    head: Any
    tail: Any

    @classmethod
    def of(cls, value: Any) -> _Long:
        """Split a recorded value, a float or a fraction."""
        if not isinstance(value, Value):
            head = round(value * _HEAD_SCALE) / _HEAD_SCALE if abs(value) < _HEAD_SCALE else float(value)
            return cls(head, float(Fraction(value) - Fraction(head)) if math.isfinite(head) else 0.0)
        head = value.program.apply("rint", value * _HEAD_SCALE) * (1 / _HEAD_SCALE)
        return cls(head, value - head)

    @property
    def rounded(self) -> Any:
        return self.head + self.tail

    def __add__(self, other: _Long) -> _Long:
        return _Long(self.head + other.head, self.tail + other.tail)

    def __sub__(self, other: _Long) -> _Long:
        return _Long(self.head - other.head, self.tail - other.tail)

    def __mul__(self, other: _Long) -> _Long:
        heads = _Long.of(self.head * other.head)
        return _Long(heads.head, heads.tail + (self.head * other.tail + self.tail * other.rounded))

    def __truediv__(self, other: _Long) -> _Long:
        quotient = _Long.of(self.rounded / other.rounded)
        return quotient + _Long(0.0, (self - quotient * other).rounded / other.rounded)


def _square_root(program: Program, square: _Long) -> _Long:
    root = _Long.of(program.apply("sqrt", square.rounded))
    return root + _Long(0.0, program.choose(root.rounded, (square - root * root).rounded / (2.0 * root.rounded), 0.0))


def _wave(program: Program, operation: str, angle: _Long) -> _Long:
    """Record a sine or a cosine, from Taylor's series about the nearest quarter turn."""
    in_turns, is_cosine = WAVES[operation]
    quarter = _Long.of(0.25 if in_turns else _HALF_PI)
    quarters = program.apply("rint", angle.rounded * (1 / quarter.rounded))
    remainder = angle - _Long(quarters, 0.0) * quarter
    remainder = remainder * _Long.of(4 * _HALF_PI) if in_turns else remainder
    square = remainder * remainder

    def series(first_power: int) -> _Long:
        coefficients = [Fraction((-1) ** k, math.factorial(2 * k + first_power)) for k in range(_TERMS)]
        small: Any = 0.0
        for coefficient in reversed(coefficients[_LONG_TERMS:]):
            small = small * square.rounded + float(coefficient)
        total = _Long.of(small)
        for coefficient in reversed(coefficients[:_LONG_TERMS]):
            total = total * square + _Long.of(coefficient)
        return total

    sine, cosine = series(1) * remainder, series(0)
    # A cosine is a sine a quarter turn later. For q from −2 to 2, sin(qπ/2) = q(2 − |q|) and cos(qπ/2) = 1 − |q|.
    q = quarters + float(is_cosine)
    q = q - 4.0 * program.apply("rint", 0.25 * q)
    size = program.apply("fabs", q)
    of_sine, of_cosine = 1.0 - size, q * (2.0 - size)
    return _Long(sine.head * of_sine + cosine.head * of_cosine, sine.tail * of_sine + cosine.tail * of_cosine)


def _choice(program: Program, test: _Long, then: _Long, otherwise: _Long) -> _Long:
    return _Long(*program.choose(test.rounded, [then.head, then.tail], [otherwise.head, otherwise.tail]))


_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_FUNCTIONS: dict[str, Callable[..., _Long]] = {"sqrt": _square_root, "if_positive": _choice}
_FUNCTIONS |= dict.fromkeys(("copy", "frozen"), lambda program, value: value)
_INPUTS = ("load", "constant")


def has_precise_mismatches(system: System) -> bool:
    """Return whether a system is a map whose formulas use only arithmetic, square roots, sines and cosines."""
    return _mismatch_loop(system) is not None


def precise_mismatches(system: System, parameters: Array, points: Array) -> Array:
    """Return F(xᵢ) − xᵢ₊₁, less whole turns of the angles, for a cycle of points (n, q) of such a system."""
    loop = _mismatch_loop(system)
    assert loop
    points = np.ascontiguousarray(points)
    mismatches = np.roll(points, -1, 1)
    loop(points.shape[1], parameters=parameters, point=points, next=mismatches)
    return mismatches


@lru_cache(maxsize=16)
def _mismatch_loop(system: System) -> Loop | None:
    """Return the loop that replaces each next point by its mismatch, or None if the system has another operation."""

    def recorded_image(program: Program) -> Any:
        return system.record_value(program, program.load("point", system.n), system.record_parameters(program))

    def write(program: Program) -> None:
        image = recorded_image(program)
        known: dict[Value, _Long] = {}

        def long(term: Any) -> _Long:
            return known[term] if isinstance(term, Value) else _Long.of(term)

        for value in needed(image):
            operands = [long(operand) for operand in value.operands]
            if value.operation in _INPUTS:
                known[value] = _Long.of(value)
            elif value.operation in _ARITHMETIC:
                known[value] = _ARITHMETIC[value.operation](*operands)
            elif value.operation in WAVES:
                known[value] = _wave(program, value.operation, *operands)
            else:
                known[value] = _FUNCTIONS[value.operation](program, *operands)
        mismatches = []
        for term, following, period in zip(image, program.load("next", system.n), system.periods.tolist(), strict=True):
            mismatch = long(term) - _Long.of(following)
            if period:
                mismatch -= _Long(program.apply("rint", mismatch.rounded * (1 / period)), 0.0) * _Long.of(period)
            mismatches.append(mismatch.rounded)
        program.store("next", mismatches)

    if system.is_flow or system.level_count:
        return None
    operations = {value.operation for value in needed(recorded_image(Program()))}
    return Loop(write) if operations <= {*_INPUTS, *_ARITHMETIC, *WAVES, *_FUNCTIONS} else None
