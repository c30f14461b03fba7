"""Compiled passes over a half spectrum, seen as `rows` lines of `columns` modes.

A multiplier's value at a mode is by_row[0] by_column[0] + by_row[1] by_column[1] (see `Multiplier`).
`kept[row]` is how many modes of that line lie in the retained region.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from vptori_cli.native.handwritten import compiled

Pointer = Any


@compiled
def multiply(
    start: int, stop: int, chunk: int, rows: int, columns: int,
    by_row: Pointer, by_column: Pointer, kept: Pointer, spectrum: Pointer, out: Pointer,
) -> None:  # fmt: skip
    """out = spectrum times the multiplier."""
    for row in range(start, stop):
        first, second, base = by_row[row], by_row[rows + row], row * columns
        for i in range(kept[row]):
            out[base + i] = spectrum[base + i] * (first * by_column[i] + second * by_column[columns + i])
        for i in range(kept[row], columns):
            out[base + i] = 0


@compiled
def cut_and_divide(
    start: int, stop: int, chunk: int, rows: int, columns: int,
    by_row: Pointer, by_column: Pointer, kept: Pointer, row_floor: Pointer, column_floor: Pointer,
    spectrum: Pointer, scale: float, cut: float,
) -> None:  # fmt: skip
    """Scale and divide by the multiplier. Modes below `cut`, or with |multiplier|² below the floor, become 0."""
    for row in range(start, stop):
        first, second, base = by_row[row], by_row[rows + row], row * columns
        for i in range(kept[row]):
            real, imag = scale * spectrum[base + i].real, scale * spectrum[base + i].imag
            divisor = first * by_column[i] + second * by_column[columns + i]
            size = divisor.real * divisor.real + divisor.imag * divisor.imag
            solvable = size > row_floor[row] + column_floor[i]
            factor = 1.0 / size if (real * real + imag * imag > cut * cut) & solvable else 0.0
            spectrum[base + i] = complex(real * factor, imag * factor) * divisor.conjugate()
        for i in range(kept[row], columns):
            spectrum[base + i] = 0


@compiled
def sum_twice_divided(
    start: int, stop: int, chunk: int, rows: int, columns: int,
    by_row: Pointer, by_column: Pointer, kept: Pointer, row_floor: Pointer, column_floor: Pointer,
    lengths: Pointer, spectrum: Pointer, cut: float, sums: Pointer,
) -> None:  # fmt: skip
    """Write to a row of 8 `sums` the norms of w = spectrum/|multiplier|² that `Spectra.twice_divided` lists.

    The squared wavenumber along each row is a quadratic, whose coefficients are in `lengths`.
    """
    every = above = visible = h0 = h1 = h2 = h3 = h4 = 0.0
    for row in range(start, stop):
        first, second, base = by_row[row], by_row[rows + row], row * columns
        for i in range(kept[row]):
            real, imag = np.float64(spectrum[base + i].real), np.float64(spectrum[base + i].imag)
            divisor = first * by_column[i] + second * by_column[columns + i]
            size = divisor.real * divisor.real + divisor.imag * divisor.imag
            square = lengths[3 * row] + i * (lengths[3 * row + 1] + i * lengths[3 * row + 2])
            twins = 2.0 if i else 1.0
            power = (real * real + imag * imag) * (twins / (size * size) if square * size > 0 else 0.0)
            slope = math.sqrt(twins * power * square)
            loud = real * real + imag * imag > cut * cut
            every += slope
            above += slope if loud else 0.0
            visible += power * square if loud & (size > row_floor[row] + column_floor[i]) else 0.0
            h0 += power
            h1 += power * square
            h2 += power * square**2
            h3 += power * square**3
            h4 += power * square**4
    at = 8 * chunk
    sums[at], sums[at + 1], sums[at + 2], sums[at + 3] = every, above, visible, h0
    sums[at + 4], sums[at + 5], sums[at + 6], sums[at + 7] = h1, h2, h3, h4


@compiled
def accumulate(
    start: int, stop: int, chunk: int, rows: int, columns: int,
    by_row: Pointer, by_column: Pointer, kept: Pointer, spectrum: Pointer, total: Pointer,
    scale: float, cut: float, negligible: float,
) -> None:  # fmt: skip
    """Add the modes above `cut` to `total`, undoing a phase, and zero sums that are `negligible`."""
    for row in range(start, stop):
        first, base = by_row[row], row * columns
        for i in range(kept[row]):
            real, imag = scale * spectrum[base + i].real, scale * spectrum[base + i].imag
            factor = 1.0 if real * real + imag * imag > cut * cut else 0.0
            value = total[base + i] + complex(real * factor, imag * factor) * (first * by_column[i]).conjugate()
            factor = 1.0 if value.real * value.real + value.imag * value.imag > negligible * negligible else 0.0
            total[base + i] = complex(value.real * factor, value.imag * factor)


@compiled
def scatter(
    start: int, stop: int, chunk: int, count: int, d: int, n: int, size: int, basis: Pointer, shape: Pointer,
    limits: Pointer, modes: Pointer, coefficients: Pointer, weight: float, spectra: Pointer,
) -> None:  # fmt: skip
    """Add a Torus's series, times `weight`, to n half spectra of `size` modes each."""
    for mode in range(start, stop):
        place = mirror = last = 0
        inside = True
        for axis in range(d):
            last = 0
            for i in range(d):
                last += basis[i * d + axis] * modes[mode * d + i]
            inside &= abs(last) <= limits[axis]
            length = shape[axis]
            place = place * length + (last + length if last < 0 else last)
            mirror = mirror * length + (length - last if last > 0 else -last)
        if inside:
            for row in range(n):
                value = 0.5 * weight * coefficients[row * count + mode]
                if last >= 0:
                    spectra[row * size + place] += value
                if last <= 0:
                    spectra[row * size + mirror] += value.conjugate()


@compiled
def gather(
    start: int, stop: int, chunk: int, rows: int, columns: int, by_row: Pointer, by_column: Pointer,
    kept: Pointer, d: int, n: int, row_modes: Pointer, step: Pointer, leading: Pointer, spectra: Pointer,
    room: int, count: Pointer, modes: Pointer, coefficients: Pointer,
) -> None:  # fmt: skip
    """List the nonzero modes, times a phase, and put their number in `count`.

    The first column holds each pair of modes twice; the one to list has `leading[row]` ≥ 0.
    """
    size, place = rows * columns, 0
    for row in range(start, stop):
        for i in range(0 if leading[row] >= 0 else 1, kept[row]):
            index = row * columns + i
            present = index == 0
            for component in range(n):
                value = spectra[component * size + index]
                present |= (value.real != 0.0) | (value.imag != 0.0)
            if present:
                factor = by_row[row] * by_column[i] * (2.0 if index else 1.0)
                for component in range(n):
                    coefficients[component * room + place] = spectra[component * size + index] * factor
                for axis in range(d):
                    modes[place * d + axis] = row_modes[row * d + axis] + i * step[axis]
                place += 1
    count[0] = place


@compiled
def power_profile(
    start: int, stop: int, chunk: int, count: int, d: int, n: int, direction: Pointer,
    modes: Pointer, coefficients: Pointer, length: int, profile: Pointer,
) -> None:  # fmt: skip
    """Add each mode's squared amplitude to profile[|direction . mode|]."""
    for mode in range(start, stop):
        index = 0
        for i in range(d):
            index += direction[i] * modes[mode * d + i]
        power = 0.0
        for row in range(n):
            value = coefficients[row * count + mode]
            power += value.real * value.real + value.imag * value.imag
        profile[min(abs(index), length - 1)] += power
