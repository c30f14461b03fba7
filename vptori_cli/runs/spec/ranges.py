"""Ranges on the command line: FROM:TO, and NAME=FROM:TO:COUNT."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real

from vptori_cli.core.errors import InputError, excerpt, suggestion
from vptori_cli.runs.spec.numbers import number, without_fortran
from vptori_cli.systems.conditions import Condition, read_condition
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.formula.vocabulary import canonical_name

log = logging.getLogger(__name__)

# The largest number of orbits in a scan.
MAX_POINTS = 1_000_000
# The smallest and the largest number of steps of an orbit whose ω is computed.
_MIN_LENGTH = 1000
MAX_LENGTH = 2**22
# The largest number of steps of an orbit that is followed until a condition is met. Such an orbit is not stored.
MAX_LENGTH_UNTIL = 10**12
# The largest end of a range, which keeps differences and squares finite.
_MAX_VALUE = 1e100


@dataclass(frozen=True)
class Axis:
    """A variable or a parameter, and its values in a scan."""

    name: str
    values: list[float]


def read_axes(texts: Sequence[str], definition: Definition) -> list[Axis]:
    """Parse the options --line of a scan.

    Parameters
    ----------
    texts : sequence of str
        One or two texts of the form NAME=FROM:TO:COUNT.
    definition : Definition
        The system.

    Returns
    -------
    list of Axis
        The axes, in the given order.
    """
    if not 1 <= len(texts) <= 2:
        raise InputError("give one --line NAME=FROM:TO:COUNT, or two for a plane")
    spans = _spans(texts, definition, 3, "NAME=FROM:TO:COUNT, such as z=0:1:200")
    for text, (first, last, count) in zip(texts, spans.values(), strict=True):
        # FROM:STEP:TO, as MATLAB has it, is the usual cause of a strange COUNT.
        step_count = (count - first) / (last or math.inf)
        hint = ""
        if 1 < step_count < MAX_POINTS:
            hint = f"; for steps of {last:g} up to {count:g}, write {first:g}:{count:g}:{int(step_count + 1e-9) + 1}"
        if count < 1 or count % 1:
            raise InputError(f"--line {excerpt(text)}: COUNT must be a whole number from 1, not {count:g}{hint}")
        if count == 1 and first != last:
            log.warning("--line %s is FROM:TO:COUNT, so it has only the value %g%s", excerpt(text), first, hint)
    check_count(math.prod(count for *_, count in spans.values()))
    return [Axis(name, _exact_values(first, last, int(count))) for name, (first, last, count) in spans.items()]


def _exact_values(first: float, last: float, count: int) -> list[float]:
    """Return evenly spaced values, each the nearest double to the exact value between the ends as they were written."""
    start, end = Fraction(repr(first)), Fraction(repr(last))
    scale = start.denominator * end.denominator * max(count - 1, 1)
    origin, step = int(start * scale), int((end - start) * scale / max(count - 1, 1))
    return [(origin + index * step) / scale for index in range(count)]


def read_ends(texts: Sequence[str], definition: Definition) -> dict[str, Sequence[float]]:
    """Parse the options --line of `edge`.

    Parameters
    ----------
    texts : sequence of str
        Texts of the form NAME=FROM:TO.
    definition : Definition
        The system.

    Returns
    -------
    dict
        The start and end value for each name.
    """
    return dict(_spans(texts, definition, 2, "NAME=FROM:TO, such as q=0.1:1"))


def read_within(texts: Sequence[str], definition: Definition) -> dict[str, Sequence[float]]:
    """Parse the options --within of a scan, which have the form NAME=FROM:TO, and return the ends for each name."""
    return dict(_spans(texts, definition, 2, "NAME=FROM:TO, such as z=0:1", "--within"))


def read_count(count: str | float) -> int:
    """Check the option --random, which may be written as 1e4, and return it as a whole number."""
    try:
        value = number(count) if isinstance(count, str) else count
    except InputError as error:
        raise InputError(f"--random {excerpt(count)}: {error}") from None
    if isinstance(value, bool) or not isinstance(value, Real) or not 1 <= value <= MAX_POINTS or value % 1:
        raise InputError(f"--random must be a whole number from 1 to {MAX_POINTS:,}, not {excerpt(count)}")
    return int(value)


def check_count(total: float) -> None:
    """Raise InputError if a scan has more than `MAX_POINTS` points."""
    if total > MAX_POINTS:
        raise InputError(f"this makes {total:,.0f} points, and a scan may have at most {MAX_POINTS:,}")


def read_length(length: str | float | None, has_conditions: bool, option: str = "--length") -> int | None:
    """Check the option --length or --max-length, which may be written as 1e4, and return it as a whole number.

    An orbit must be long enough to give ω, and short enough to store. With conditions, the range is wider.
    """
    if length is None:
        return None
    try:
        value = number(length) if isinstance(length, str) else length
    except InputError as error:
        raise InputError(f"{option} {excerpt(length)}: {error}") from None
    least, most = (1, MAX_LENGTH_UNTIL) if has_conditions else (_MIN_LENGTH, MAX_LENGTH)
    if not least <= value <= most or (isinstance(length, str) and value % 1):
        raise InputError(f"{option} must be a whole number from {least:,} to {most:,}, not {length}")
    return int(value)


def read_lengths(
    length: str | float | None, max_length: str | float | None, has_conditions: bool
) -> tuple[int | None, int | None]:
    """Check the options --length and --max-length together, and return them as whole numbers."""
    first = read_length(length, has_conditions)
    most = read_length(max_length, False, "--max-length")
    if first and most and most < first and not has_conditions:
        raise InputError(f"--max-length, {most:,}, must be at least --length, {first:,}")
    return first, most


def varied_name(text: str, definition: Definition) -> str:
    """Check the name of a variable or parameter that is to differ between orbits.

    Parameters
    ----------
    text : str
        The name as the user wrote it.
    definition : Definition
        The system.

    Returns
    -------
    str
        The name in the spelling that formulas use.
    """
    name = canonical_name(text)
    known = {*definition.variables, *definition.parameter_names} - set(definition.added)
    if name not in known:
        raise InputError(f"the system has no variable or parameter '{name}'{suggestion(name, known)}")
    if definition.sets_geometry(name):
        raise InputError(f"'{name}' sets a period or a bound, which all the orbits share; scan each value with --set")
    return name


def check_eps(eps: float | None, varied: Sequence[str], definition: Definition) -> None:
    """Raise InputError if the option --eps would have no effect.

    Parameters
    ----------
    eps : float or None
        The value of the option.
    varied : sequence of str
        The names that are scanned.
    definition : Definition
        The system.
    """
    continued = definition.continued
    if eps is not None and continued in varied:
        raise InputError(f"--eps and --line or --within both give '{continued}'; leave out one of them")
    if eps is not None and not definition.depends_on(continued):
        advice = "name the parameter under epsilon.parameter"
        raise InputError(f"--eps: the equations don't depend on '{continued}'; {advice}")


def read_conditions(texts: Sequence[str], definition: Definition) -> list[Condition]:
    """Parse the options --until.

    Parameters
    ----------
    texts : sequence of str
        Inequalities such as "abs(z) > 1".
    definition : Definition
        The system.

    Returns
    -------
    list of Condition
        One condition for each text.
    """
    conditions = []
    for text in texts:
        try:
            conditions.append(read_condition(without_fortran(text, definition.parameter_names), definition))
        except InputError as error:
            raise InputError(f"--until {excerpt(text)}: {error}") from None
    return conditions


def _spans(
    texts: Sequence[str], definition: Definition, count: int, form: str, option: str = "--line"
) -> dict[str, list[float]]:
    """Parse texts of the form NAME=a:b or NAME=a:b:c, with `count` numbers. `form` is shown in error messages."""
    spans: dict[str, list[float]] = {}
    for text in texts:
        head, _, rest = text.partition("=")
        try:
            numbers = _numbers(rest, count, form)
            name = varied_name(head, definition)
            if name in spans:
                raise InputError(f"'{name}' is already given by another {option}")
        except InputError as error:
            raise InputError(f"{option} {excerpt(text)}: {error}") from None
        spans[name] = numbers
    return spans


def read_box(texts: Sequence[str], count: int) -> list[tuple[float, float]]:
    """Parse the options --within of `search`.

    Parameters
    ----------
    texts : sequence of str
        Texts of the form FROM:TO.
    count : int
        The number of components of ω.

    Returns
    -------
    list of (float, float)
        The least and the greatest value of each component.
    """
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
    parts = text.split(":")
    if len(parts) != count:
        raise InputError(f"expected {form}")
    numbers = [number(part) for part in parts]
    if max(map(abs, numbers)) > _MAX_VALUE:
        raise InputError(f"a value may be at most {_MAX_VALUE:g}")
    return numbers
