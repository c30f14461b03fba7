"""Ranges on the command line: FROM:TO, and NAME=FROM:TO:COUNT."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from vptori_cli.core.errors import InputError, excerpt, suggestion
from vptori_cli.formula.vocabulary import canonical_name
from vptori_cli.spec.numbers import even_values, number, without_fortran
from vptori_cli.systems.conditions import Condition, read_condition
from vptori_cli.systems.definition import Definition

# The most orbits in a scan.
MAX_POINTS = 1_000_000
# The fewest steps of an orbit whose ω is wanted.
_LEAST_LENGTH = 1000
# The most steps of such an orbit.
MAX_LENGTH = 2**22
# The most steps of an orbit that is followed until a condition holds, and so is not stored.
MAX_LENGTH_UNTIL = 10**12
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
    spans = _spans(texts, definition, 3, "NAME=FROM:TO:COUNT, such as z=0:1:200")
    for text, (*_, count) in zip(texts, spans.values(), strict=True):
        if count < 1 or count % 1:
            raise InputError(f"--line {excerpt(text)}: COUNT must be a whole number from 1, not {count:g}")
    check_count(math.prod(count for *_, count in spans.values()))
    return [Axis(name, even_values(first, last, int(count))) for name, (first, last, count) in spans.items()]


def read_ends(texts: Sequence[str], definition: Definition) -> dict[str, Sequence[float]]:
    """The two ends of a line in each variable that changes along it."""
    return dict(_spans(texts, definition, 2, "NAME=FROM:TO, such as q=0.1:1"))


def check_count(total: float) -> None:
    """Refuse a scan of too many points."""
    if total > MAX_POINTS:
        raise InputError(f"this makes {total:,.0f} points, and a scan may have at most {MAX_POINTS:,}")


def check_length(length: int | None, has_conditions: bool) -> None:
    """Refuse a length of orbit that is too short to give ω, or too long to store."""
    least, most = (1, MAX_LENGTH_UNTIL) if has_conditions else (_LEAST_LENGTH, MAX_LENGTH)
    if length is not None and not least <= length <= most:
        raise InputError(f"--length must be from {least:,} to {most:,}, not {length}")


def varied_name(text: str, definition: Definition) -> str:
    """The name of a variable or a parameter that may differ from orbit to orbit."""
    name, known = canonical_name(text), {*definition.variables, *definition.parameter_names} - set(definition.added)
    if name not in known:
        raise InputError(f"the system has no variable or parameter '{name}'{suggestion(name, known)}")
    if definition.sets_a_period(name):
        raise InputError(f"'{name}' sets a period, which all the orbits share; scan each value with --set")
    return name


def check_eps(eps: float | None, varied: Sequence[str], definition: Definition) -> None:
    """Refuse a value of the continued parameter that would have no effect."""
    continued = definition.continued
    if eps is not None and continued in varied:
        raise InputError(f"--eps and --line both give '{continued}'; leave out one of them")
    if eps is not None and not definition.depends_on(continued):
        cure = "name the parameter under epsilon.parameter"
        raise InputError(f"--eps: the equations don't depend on '{continued}'; {cure}")


def read_conditions(texts: Sequence[str], definition: Definition) -> list[Condition]:
    """The conditions that end an orbit."""
    conditions = []
    for text in texts:
        try:
            conditions.append(read_condition(without_fortran(text, definition.parameter_names), definition))
        except InputError as error:
            raise InputError(f"--until {excerpt(text)}: {error}") from None
    return conditions


def _spans(texts: Sequence[str], definition: Definition, count: int, form: str) -> dict[str, list[float]]:
    spans: dict[str, list[float]] = {}
    for text in texts:
        head, _, rest = text.partition("=")
        try:
            numbers = _numbers(rest, count, form)
            if (name := varied_name(head, definition)) in spans:
                raise InputError(f"'{name}' has a line already")
        except InputError as error:
            raise InputError(f"--line {excerpt(text)}: {error}") from None
        spans[name] = numbers
    return spans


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
