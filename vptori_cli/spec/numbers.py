"""Numbers as people type them, where a formula would misread that: Fortran's exponents, and lists without commas."""

from __future__ import annotations

import math
import re
from collections.abc import Container
from typing import Any

from vptori_cli.core.errors import InputError, at_key, excerpt
from vptori_cli.formula.expression import parse
from vptori_cli.formula.vocabulary import plain_text

_FORTRAN = re.compile(r"(?<![\w.])([0-9]+\.?[0-9]*|\.[0-9]+)([dD])([-+\u2212]?[0-9]+)(?![\w.])")
# A decimal that is this near, relative to its size, is what a sum or a product of decimals was meant to be.
_ROUNDING = 5e-16


def without_fortran(entry: Any, declared: Container[str] = ()) -> Any:
    """Formulas, or blocks of them, with 5.0d-1 as 5.0e-1. If d is a `declared` name, that could be either."""
    if isinstance(entry, dict):
        result = {}
        for key, value in entry.items():
            with at_key(key):
                result[key] = without_fortran(value, declared)
        return result
    if not isinstance(entry, str):
        return entry
    for match in _FORTRAN.finditer(entry):
        digits, letter, power = match.groups()
        if letter + power * power.isdecimal() in declared:
            cure = f"write {digits}e{power} for a number, or {digits}*{letter}{power} for a product"
            raise InputError(f"{match[0]} is ambiguous; {cure}")
    return _FORTRAN.sub(r"\1e\3", entry)


def number(text: str) -> float:
    """The value of a formula that has no names."""
    return parse(without_fortran(text)).number()


def tidy(value: float) -> float:
    """0.3 for 0.30000000000000004."""
    short = float(f"{value:.12g}")
    return short if abs(short - value) <= _ROUNDING * abs(value) else value


def check_separated(item: Any) -> None:
    """Refuse an item of a list that is really several, such as `-1.5 -1.0` or `sqrt(2) sqrt(3)`. `2 pi` is one."""
    words = plain_text(item).split() if isinstance(item, str) else []
    try:
        formulas = [parse(without_fortran(word)) for word in words]
    except InputError:
        return  # a word is only part of a formula
    for before, after, formula in zip(words, words[1:], formulas, strict=False):
        is_factor = re.fullmatch(r"[-+]?[0-9.]+", before) or formula.names
        if after[0] in "+-" or (re.match(r"[0-9.]", after) and not formula.names) or not (is_factor or "π" in item):
            raise InputError(
                f"{excerpt(item)} looks like several values; put commas between them, "
                "or for one formula put * in a product and spaces on both sides of a sign"
            )


def even_values(first: float, last: float, count: int) -> list[float]:
    """Rounded on the scale of the ends, so that 0.3 is not 0.30000000000000004, nor 0 a stray 1e-17."""
    digits = 13 - math.ceil(math.log10(max(abs(first), abs(last), 1e-290)))
    parts = (i / max(count - 1, 1) for i in range(count))
    return [round((1 - t) * first + t * last, digits) + 0.0 for t in parts]
