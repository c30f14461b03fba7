"""Compiled loops over the modes of a half spectrum, and over the list of modes of a `Torus`.

Each loop over a spectrum takes the two tables of a `Multiplier`, and the array `kept` with the number of retained modes
in each row. The compiled code has no branches. A condition is a number that is positive where the condition holds.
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
    """A complex number whose two parts are symbolic values of a program."""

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
        """The complex conjugate."""
        return _Complex(self.real, -self.imag)

    @property
    def square(self) -> Any:
        """The squared modulus."""
        return self.real * self.real + self.imag * self.imag


class _Mode:
    """The symbolic values that belong to one mode of a half spectrum.

    Attributes
    ----------
    value
        The Fourier coefficient.
    multiplier
        The value of the multiplier.
    phase
        The first of the multiplier's two terms, which for a shift is the whole multiplier.
    retained
        A value that is positive if the grid retains the mode.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.column = program.position()
        self.value = _Complex(*program.load_packed("spectrum", 1, 2)[0])
        pairs = zip(program.constants("by_row", 2, 2), program.load_packed("by_column", 2, 2), strict=True)
        self.phase, second = (_Complex(*row) * _Complex(*column) for row, column in pairs)
        self.multiplier = self.phase + second
        self.retained = program.constants("kept", 1)[0] - self.column

    @property
    def solvable(self) -> Any:
        """A value that is positive if |multiplier|² exceeds the small-divisor cutoff."""
        floor = self.program.constants("row_floor", 1)[0] + self.program.load("column_floor", 1)[0]
        return self.multiplier.square - floor

    def only(self, value: Any, *tests: Any) -> Any:
        """Return `value` where all the tests are positive, and 0 elsewhere."""
        if isinstance(value, _Complex):
            return _Complex(self.only(value.real, *tests), self.only(value.imag, *tests))
        for test in tests:
            value = self.program.apply("if_positive", test, value, 0.0)
        return value

    def store(self, field: str, value: _Complex) -> None:
        """Write a complex value to this mode of the named array."""
        self.program.store_pair(field, value.real, value.imag)


def _over_modes(*by_row: str) -> Callable[[Callable[[_Mode], None]], Loop]:
    """Return a decorator that compiles a function of one mode. The named arrays have one entry for each row."""
    return lambda write: Loop(lambda program: write(_Mode(program)), by_row=("by_row", "kept", "spectrum", *by_row))


@_over_modes("out")
def multiply(mode: _Mode) -> None:
    """Write the spectrum times the multiplier to `out`."""
    mode.store("out", mode.only(mode.value * mode.multiplier, mode.retained))


@_over_modes("row_floor", "levels")
def cut_and_divide(mode: _Mode) -> None:
    """Scale each mode and divide it by the multiplier. A mode below the threshold or outside the region becomes 0."""
    scale, threshold = mode.program.constants("levels", 2)
    value = mode.value * scale
    factor = mode.only(1.0 / mode.multiplier.square, value.square - threshold * threshold, mode.solvable, mode.retained)
    mode.store("spectrum", value * factor * mode.multiplier.conjugate)


@_over_modes("row_floor", "lengths")
def twice_divided(mode: _Mode) -> None:
    """Average the terms of the norms in `spectra.Norms`.

    The squared wavenumber along each row is a quadratic in the column, whose coefficients are in `lengths`. A mode
    outside the first column counts twice, because the half spectrum omits its conjugate.
    """
    program = mode.program
    size = mode.multiplier.square
    (threshold,) = program.constants("levels", 1)
    constant, linear, quadratic = program.constants("lengths", 3)
    square = constant + mode.column * (linear + mode.column * quadratic)
    multiplicity = program.apply("if_positive", mode.column, 2.0, 1.0)
    above_threshold = mode.value.square - threshold * threshold
    powers = [mode.only(mode.value.square * multiplicity / (size * size), square * size, mode.retained)]
    for _ in range(4):
        powers.append(powers[-1] * square)
    gradient = program.apply("sqrt", multiplicity * powers[1])
    program.average(
        gradient=gradient,
        gradient_above_threshold=mode.only(gradient, above_threshold),
        solvable_square=mode.only(powers[1], above_threshold, mode.solvable),
        sobolev_squares=powers,
    )


@_over_modes("total")
def accumulate(mode: _Mode) -> None:
    """Add the modes above the threshold to `total` with the shift undone, and set negligible sums to 0."""
    scale, threshold, negligible = mode.program.constants("levels", 3)
    value = mode.value * scale
    value = value * mode.only(1.0, value.square - threshold * threshold, mode.retained)
    total = _Complex(*mode.program.load_packed("total", 1, 2)[0]) + value * mode.phase.conjugate
    mode.store("total", total * mode.only(1.0, total.square - negligible * negligible))


@cache
def scatter(n: int, d: int) -> Loop:
    """Build the loop that adds a torus's list of modes, times a constant `weight`, to half spectra.

    Parameters
    ----------
    n, d
        The number of variables, and the dimension of the torus.

    Returns
    -------
    Loop
        It adds half of each coefficient, because a torus lists only one of each pair ±j. A mode that the grid does not
        retain is written to one extra entry after the n spectra.
    """

    def write(program: Program) -> None:
        m = program.load_packed("modes", 1, d)[0] @ program.constants("basis", d, d)
        sign = program.apply("if_positive", -m[-1], -1.0, 1.0)
        index: Any = 0.0
        size: Any = 1.0
        outside: Any = 0.0
        for number, (length, limit) in zip(m * sign, program.constants("axes", 2, d).T, strict=True):
            index = index * length + program.apply("if_positive", -number, number + length, number)
            size = size * length
            outside = program.apply("if_positive", program.apply("fabs", number) - limit, 1, outside)
        weight = 0.5 * program.constants("weight", 1)[0]
        for row, (real, imag) in enumerate(program.load_packed("coefficients", n, 2)):
            target = program.apply("if_positive", outside, size * float(n), index + size * float(row))
            program.store_pair("spectra", real * weight, imag * (weight * sign), target)

    return Loop(write)
