"""Compiled passes over a half spectrum, row by row, and over a Torus's list of modes.

Each pass over a spectrum takes a `Multiplier`'s two tables, and `kept`: how many modes of each row are retained.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program


@dataclass(frozen=True)
class _Complex:
    real: Any
    imag: Any

    def __add__(self, other: _Complex) -> _Complex:
        return _Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Any) -> _Complex:
        if not isinstance(other, _Complex):
            return _Complex(self.real * other, self.imag * other)
        real = self.real * other.real - self.imag * other.imag
        return _Complex(real, self.real * other.imag + self.imag * other.real)

    @property
    def conjugate(self) -> _Complex:
        return _Complex(self.real, -self.imag)

    @property
    def square(self) -> Any:
        return self.real * self.real + self.imag * self.imag


class _Mode:
    """One mode of a half spectrum."""

    def __init__(self, program: Program) -> None:
        self.program, self.column = program, program.position()
        self.value = _Complex(*program.load_packed("spectrum", 1, 2)[0])
        pairs = zip(program.constants("by_row", 2, 2), program.load_packed("by_column", 2, 2), strict=True)
        self.phase, second = (_Complex(*row) * _Complex(*column) for row, column in pairs)
        self.multiplier = self.phase + second
        self.retained = program.constants("kept", 1)[0] - self.column

    @property
    def solvable(self) -> Any:
        """Positive if |multiplier|² is above the region's floor."""
        floor = self.program.constants("row_floor", 1)[0] + self.program.load("column_floor", 1)[0]
        return self.multiplier.square - floor

    def only(self, value: Any, *tests: Any) -> Any:
        """The value where all the tests are positive, and otherwise 0."""
        if isinstance(value, _Complex):
            return _Complex(self.only(value.real, *tests), self.only(value.imag, *tests))
        for test in tests:
            value = self.program.apply("if_positive", test, value, 0.0)
        return value

    def store(self, field: str, value: _Complex) -> None:
        self.program.store_pair(field, value.real, value.imag)


def _over_modes(*by_row: str) -> Callable[[Callable[[_Mode], None]], Loop]:
    return lambda write: Loop(lambda program: write(_Mode(program)), by_row=("by_row", "kept", "spectrum", *by_row))


@_over_modes("out")
def multiply(mode: _Mode) -> None:
    """out = spectrum times the multiplier."""
    mode.store("out", mode.only(mode.value * mode.multiplier, mode.retained))


@_over_modes("row_floor", "levels")
def cut_and_divide(mode: _Mode) -> None:
    """Scale and divide by the multiplier. Modes below the cut, or outside the region, become 0."""
    scale, cut = mode.program.constants("levels", 2)
    value = mode.value * scale
    factor = mode.only(1.0 / mode.multiplier.square, value.square - cut * cut, mode.solvable, mode.retained)
    mode.store("spectrum", value * factor * mode.multiplier.conjugate)


@_over_modes("row_floor", "lengths")
def twice_divided(mode: _Mode) -> None:
    """Averages the terms of the norms that `spectra.Norms` lists.

    The squared wavenumber along each row is a quadratic, whose coefficients are in `lengths`.
    """
    program, size = mode.program, mode.multiplier.square
    (cut,), (constant, linear, quadratic) = program.constants("levels", 1), program.constants("lengths", 3)
    square = constant + mode.column * (linear + mode.column * quadratic)
    twins, loud = program.apply("if_positive", mode.column, 2.0, 1.0), mode.value.square - cut * cut
    powers = [mode.only(mode.value.square * twins / (size * size), square * size, mode.retained)]
    for _ in range(4):
        powers.append(powers[-1] * square)
    slope = program.apply("sqrt", twins * powers[1])
    program.average(
        slope=slope,
        slope_above_cut=mode.only(slope, loud),
        solvable_square=mode.only(powers[1], loud, mode.solvable),
        sobolev_squares=powers,
    )


@_over_modes("total")
def accumulate(mode: _Mode) -> None:
    """Add the modes above the cut to `total`, undoing a phase, and zero the sums that are negligible."""
    scale, cut, negligible = mode.program.constants("levels", 3)
    value = mode.value * scale
    value = value * mode.only(1.0, value.square - cut * cut, mode.retained)
    total = _Complex(*mode.program.load_packed("total", 1, 2)[0]) + value * mode.phase.conjugate
    mode.store("total", total * mode.only(1.0, total.square - negligible * negligible))


@cache
def scatter(n: int, d: int) -> Loop:
    """Adds half of each coefficient, times `weight`, to n half spectra. What lies outside goes to one more entry."""

    def write(program: Program) -> None:
        m = program.load_packed("modes", 1, d)[0] @ program.constants("basis", d, d)
        sign = program.apply("if_positive", -m[-1], -1.0, 1.0)
        place, size, outside = list[Any]([0.0, 1.0, 0.0])
        for number, (length, limit) in zip(m * sign, program.constants("axes", 2, d).T, strict=True):
            place = place * length + program.apply("if_positive", -number, number + length, number)
            size = size * length
            outside = program.apply("if_positive", program.apply("fabs", number) - limit, 1, outside)
        weight = 0.5 * program.constants("weight", 1)[0]
        for row, (real, imag) in enumerate(program.load_packed("coefficients", n, 2)):
            at = program.apply("if_positive", outside, size * float(n), place + size * float(row))
            program.store_pair("spectra", real * weight, imag * (weight * sign), at)

    return Loop(write)
