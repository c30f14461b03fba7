"""Reading the coil file of MAKEGRID, which VMEC, FOCUS, DESC and SIMSOPT also write.

The header is `periods N`, `begin filament` and `mirror NIL`. Each further line is `x y z I`, where I is the current
from this point to the next. The last line of a coil adds the number and the name of its group, and `end` ends the file.

As in STELLOPT, the last point of a coil stands for its first, a coil of one line is the circle about the z axis with
the radius x at the height z, and a coil of two lines is an infinite straight wire.

Reference: https://princetonuniversity.github.io/STELLOPT/MAKEGRID
"""

from __future__ import annotations

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.systems.data import MAX_PERIODS
from vptori_cli.systems.data.arrays import reading
from vptori_cli.systems.data.coils import Coils

log = logging.getLogger(__name__)

# A file of this size has about two million segments.
MAX_BYTES = 200_000_000
# The elements of a circle. At a twentieth of the radius from it, the field is then right to 1e-10.
_CIRCLE_ELEMENTS = 480
# The text before this line is the input of the program MAKEGRID.
_START_MARK = "** coils_dot_starts_below **"


@dataclass(frozen=True)
class Coil:
    """One coil, with the number and the name of its group."""

    group: int
    name: str
    coils: Coils


def read_makegrid(path: Path) -> tuple[int, list[Coil]]:
    """Return the number of periods that a coil file states, and its coils."""
    with reading(path, "a coil file", MAX_BYTES):
        lines = path.read_text("utf-8-sig", "replace").splitlines()
    skipped = next((number for number, line in enumerate(lines, 1) if _START_MARK in line.lower()), 0)
    periods = 0
    coils: list[Coil] = []
    rows: list[list[float]] = []
    for number, line in enumerate(lines[skipped:], skipped + 1):
        words = line.replace(",", " ").split()
        if not words or words[0][0] in "!#":
            continue
        keyword = words[0].lower()
        if keyword == "end":
            break
        try:
            if not periods:
                periods = _periods(line)
            elif keyword == "mirror" and not re.fullmatch(r"(?i)n[iu]ll?|none|", "".join(words[1:]).strip("'\"")):
                raise InputError(f"only `mirror NIL` is read, so write out all the coils in place of {excerpt(line)}")
            elif keyword not in ("begin", "mirror"):
                rows.append(_numbers(line, words))
                if len(words) > 4:
                    coils.append(Coil(int(words[4]), " ".join(words[5:]), _coil(np.array(rows))))
                    rows = []
        except InputError as error:
            raise InputError(f"{path}:{number}: {error}") from None
    else:
        if rows:
            raise InputError(f"{path} is cut short: its last coil has no closing line, and there is no `end`")
        if coils:
            log.warning("%s has no `end`, so it may be cut short after its %d coil(s)", path, len(coils))
    if rows:  # An early form of the file has no groups, and ends each coil with the current 0.
        table = np.array(rows)
        if table[-1, 3]:
            raise InputError(f"{path}: the last coil has no closing line, with the current 0, a group and a name")
        pieces = np.split(table, 1 + np.flatnonzero(table[:-1, 3] == 0))
        coils += [Coil(1, "", _coil(piece)) for piece in pieces if len(piece) > 1]
    if not coils:
        raise InputError(f"{path} has no coils")
    return periods, coils


def _periods(line: str) -> int:
    match = re.fullmatch(r"(?i)\s*periods\s+([0-9]{1,9})\s*(?:[!#].*)?", line)
    if not match:
        raise InputError(f"a MAKEGRID coil file in ASCII begins with `periods N`, not {excerpt(line.strip(), 30)}")
    if not 1 <= int(match[1]) <= MAX_PERIODS:
        raise InputError(f"the number of periods must be from 1 to {MAX_PERIODS}")
    return int(match[1])


def _numbers(line: str, words: list[str]) -> list[float]:
    """Return the point and the current of a line. Fortran may write an exponent with D."""
    try:
        numbers = [float(word.lower().replace("d", "e")) for word in words[:4]]
    except ValueError:
        numbers = []
    is_closing = len(words) == 4 or (len(words) > 4 and re.fullmatch(r"[-+]?[0-9]{1,9}", words[4]))
    if len(numbers) < 4 or not is_closing or not all(map(math.isfinite, numbers)):
        raise InputError(f"expected `x y z current`, or `x y z 0 group name`, not {excerpt(line.strip())}")
    if re.search(r"[0-9],[0-9].*[0-9]\s+[-+0-9]", line) and "." not in line:
        raise InputError(f"{excerpt(line.strip())} seems to have decimal commas; write decimal points")
    return numbers


def _coil(rows: Array) -> Coils:
    """Return the coil of some lines (m, 4)."""
    points = rows[:, :3]
    current = rows[0, 3]
    if len(rows) == 1:
        radius, _, height = points[0]
        waves = radius * np.exp(1j * math.tau * np.arange(_CIRCLE_ELEMENTS) / _CIRCLE_ELEMENTS)
        circle = np.column_stack([waves.real, waves.imag, np.full(len(waves), height)])
        return Coils.of_curve(circle, math.tau * np.cross([0, 0, 1], circle), current)
    if len(rows) == 2:
        return Coils({"lines": np.r_[points.ravel(), current * (points[0] != points[1]).any()][None]})
    if not np.allclose(rows[:-1, 3], current, 1e-6, 0):
        raise InputError("the current changes along the coil that ends here; end each coil with its group and name")
    segments = np.column_stack([points[:-1], np.roll(points[:-1], -1, 0), np.full(len(rows) - 1, current)])
    return Coils({"segments": segments})
