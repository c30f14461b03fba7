"""Parsing numbers, including forms that a formula would misread: Fortran's exponents, and lists without commas."""

from __future__ import annotations

import math
import re
from collections.abc import Container
from typing import Any

from vptori_cli.core.errors import InputError, at_key, excerpt
from vptori_cli.systems.formula.expression import parse
from vptori_cli.systems.formula.vocabulary import plain_text

_FORTRAN = re.compile(r"(?<![\w.])([0-9]+\.?[0-9]*|\.[0-9]+)([dD])([-+\u2212]?[0-9]+)(?![\w.])")
# A number within this relative distance of a 12-digit decimal is taken to be that decimal with round-off.
_ROUNDING = 5e-16


def without_fortran(entry: Any, declared: Container[str] = ()) -> Any:
    """Rewrite Fortran's exponents, such as 5.0d-1, as 5.0e-1.

    Parameters
    ----------
    entry : object
        A formula, or nested dicts and lists of formulas. Any other value is returned unchanged.
    declared : container of str, optional
        The system's names. If d is a name, then 5.0d-1 could also mean 5.0*d - 1, and is refused.

    Returns
    -------
    object
        The entry with its formulas rewritten.
    """
    if isinstance(entry, dict):
        result = {}
        for key, value in entry.items():
            with at_key(key):
                result[key] = without_fortran(value, declared)
        return result
    if isinstance(entry, list):
        return [without_fortran(item, declared) for item in entry]
    if not isinstance(entry, str):
        return entry
    for match in _FORTRAN.finditer(entry):
        digits, letter, power = match.groups()
        if letter + power * power.isdecimal() in declared:
            advice = f"write {digits}e{power} for a number, or {digits}*{letter}{power} for a product"
            raise InputError(f"{match[0]} is ambiguous; {advice}")
    return _FORTRAN.sub(r"\1e\3", entry)


def number(text: str) -> float:
    """Evaluate a formula that uses no variables or parameters."""
    return parse(without_fortran(text)).number()


def tidy(value: float) -> float:
    """Remove round-off from a number that is meant to be a short decimal: 0.30000000000000004 becomes 0.3."""
    short = float(f"{value:.12g}")
    return short if abs(short - value) <= _ROUNDING * abs(value) else value


def check_separated(item: Any) -> None:
    """Check that an item of a list is one value, and not several values without commas.

    Parameters
    ----------
    item : object
        The item. `-1.5 -1.0` and `sqrt(2) sqrt(3)` are refused, but `2 pi` is accepted as a product.

    Raises
    ------
    InputError
        If the item looks like several values.
    """
    words = plain_text(item).split() if isinstance(item, str) else []
    try:
        formulas = [parse(without_fortran(word)) for word in words]
    except InputError:
        return  # One word is not a formula by itself, so the item is a single formula.
    for before, after, formula in zip(words, words[1:], formulas, strict=False):
        is_factor = re.fullmatch(r"[-+]?[0-9.]+", before) or formula.names
        if after[0] in "+-" or (re.match(r"[0-9.]", after) and not formula.names) or not (is_factor or "π" in item):
            raise InputError(
                f"{excerpt(item)} looks like several values; put commas between them, "
                "or for one formula put * in a product and spaces on both sides of a sign"
            )


def even_values(first: float, last: float, count: int) -> list[float]:
    """Return evenly spaced values, rounded to 13 digits of the larger end so that short decimals are exact.

    Parameters
    ----------
    first, last : float
        The two ends, which are included.
    count : int
        The number of values.

    Returns
    -------
    list of float
        The values.

    Examples
    --------
    >>> even_values(0.0, 0.4, 5)
    [0.0, 0.1, 0.2, 0.3, 0.4]
    """
    digits = 13 - math.ceil(math.log10(max(abs(first), abs(last), 1e-290)))
    fractions = (i / max(count - 1, 1) for i in range(count))
    return [round((1 - t) * first + t * last, digits) + 0.0 for t in fractions]
