"""Ranges on the command line: FROM:TO, and NAME=FROM:TO:COUNT."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from vptori_cli.errors import InputError, excerpt, suggestion
from vptori_cli.spec.numbers import even_values, number
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.vocabulary import canonical_name

# The most orbits in a scan.
MAX_POINTS = 1_000_000
# The most steps of one orbit.
MAX_LENGTH = 2**22
# The largest end of a range, which keeps differences and squares finite.
_LARGEST = 1e100


@dataclass(frozen=True)
class Axis:
    """A variable or a parameter, and its values in a scan."""

    name: str
    values: list[float]


def read_axes(texts: Sequence[str], definition: Definition) -> list[Axis]:
    """The axes of a scan."""
    if not 1 <= len(texts) <= 2:
        raise InputError("give one --line NAME=FROM:TO:COUNT, or two for a plane")
    known = {*definition.variables, *definition.parameter_names} - set(definition.added)
    spans: dict[str, list[float]] = {}
    for text in texts:
        head, _, rest = text.partition("=")
        try:
            name, numbers = canonical_name(head), _numbers(rest, 3, "NAME=FROM:TO:COUNT, such as z=0:1:200")
            if name not in known:
                raise InputError(f"the system has no variable or parameter '{name}'{suggestion(name, known)}")
            if definition.sets_a_period(name):
                raise InputError(f"'{name}' sets a period, which all the orbits share; scan each value with --set")
            if name in spans:
                raise InputError(f"'{name}' has a line already")
            if (count := numbers[-1]) < 1 or count % 1:
                raise InputError(f"COUNT must be a whole number from 1, not {count:g}")
        except InputError as error:
            raise InputError(f"--line {excerpt(text)}: {error if rest else 'expected NAME=FROM:TO:COUNT'}") from None
        spans[name] = numbers
    if (total := math.prod(count for *_, count in spans.values())) > MAX_POINTS:
        raise InputError(f"this makes {total:,.0f} points, and a scan may have at most {MAX_POINTS:,}")
    return [Axis(name, even_values(first, last, int(count))) for name, (first, last, count) in spans.items()]


def read_box(texts: Sequence[str], count: int) -> list[tuple[float, float]]:
    """The least and the greatest value of each component of ω."""
    if len(texts) != count:
        raise InputError(f"give --within FROM:TO {count} time(s), once for each component of ω, not {len(texts)}")
    box = []
    for text in texts:
        try:
            low, high = sorted(_numbers(text, 2, "FROM:TO, such as 0.5:0.7"))
            if not high - low > 1e-9 * max(abs(low), abs(high)):
                raise InputError("the two ends must differ")
        except InputError as error:
            raise InputError(f"--within {excerpt(text)}: {error}") from None
        box.append((low, high))
    return box


def _numbers(text: str, count: int, form: str) -> list[float]:
    if len(parts := text.split(":")) != count:
        raise InputError(f"expected {form}")
    numbers = [number(part) for part in parts]
    if max(map(abs, numbers)) > _LARGEST:
        raise InputError(f"a value may be at most {_LARGEST:g}")
    return numbers
