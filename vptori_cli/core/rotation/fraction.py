"""Rotation numbers of circles, named by their continued fractions."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from fractions import Fraction

from vptori_cli.core.errors import InputError, excerpt

# The most terms in a continued fraction that is typed.
MAX_TERMS = 200


def continued_fraction(text: str) -> float:
    """Evaluate a continued fraction a₀ + 1/(a₁ + 1/(a₂ + ...)).

    Parameters
    ----------
    text
        The terms, as in "a0; a1, a2, (b1, b2)". The group in parentheses repeats for ever. The default tail is (1).

    Returns
    -------
    float
        The value.

    Examples
    --------
    >>> round(continued_fraction("[1, (2)]"), 6)
    1.414214
    """
    plain = re.sub(r"[\s,;]+", " ", text).strip().removeprefix("[").removesuffix("]").strip()
    match = re.fullmatch(r"(-?[0-9]{1,9}(?: [0-9]{1,9})*) ?(?:\( ?([0-9]{1,9}(?: [0-9]{1,9})*) ?\))?", plain)
    if not match or plain.count(" ") > MAX_TERMS:
        raise InputError(
            f"{excerpt(text)} is not a continued fraction: write up to {MAX_TERMS} whole numbers, the integer "
            "part first and any repeating tail in parentheses, as in [0, 2, (1, 2)]"
        )
    head, tail = ([int(term) for term in part.split()] for part in (match[1], match[2] or "1"))
    if 0 in head[1:] + tail:
        raise InputError("only the first term of a continued fraction may be 0")
    terms = itertools.chain(head, itertools.cycle(tail))
    return next(m / n for m, n in _convergents(terms) if n > 2**80)


def convergents(omega: float | Fraction, max_period: int) -> list[tuple[int, ...]]:
    """List the best rational approximations m/n to a rotation number.

    Parameters
    ----------
    omega
        The rotation number.
    max_period
        The greatest denominator.

    Returns
    -------
    list of tuple
        The pairs (m, n), in the order of increasing n.

    Examples
    --------
    >>> convergents((5**0.5 - 1) / 2, 8)
    [(1, 1), (1, 2), (2, 3), (3, 5), (5, 8)]
    """

    def terms() -> Iterator[int]:
        rest = Fraction(omega)
        while rest % 1:
            yield rest // 1
            rest = 1 / (rest % 1)
        yield int(rest)

    pairs = itertools.takewhile(lambda pair: pair[1] <= max_period, _convergents(terms()))
    return list({n: (m, n) for m, n in pairs}.values())


def _convergents(terms: Iterable[int]) -> Iterator[tuple[int, int]]:
    """Yield the numerator and the denominator of each convergent of a continued fraction."""
    previous = (0, 1)
    current = (1, 0)
    for term in terms:
        following = (term * current[0] + previous[0], term * current[1] + previous[1])
        yield following
        previous = current
        current = following
