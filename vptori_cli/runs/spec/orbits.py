"""The arguments that name a periodic orbit or a circle: a period, a rotation number and a resonance."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import islice
from numbers import Integral, Rational

from vptori_cli.core.errors import InputError, excerpt

# The longest period of an orbit that is asked for by name.
MAX_PERIOD = 200_000
# The most turns that it may make. An angle that has turned further has lost half of its digits.
MAX_TURNS = 100_000_000
# The largest order |k₁| + |k₂| of a resonance whose circles are asked for.
MAX_RESONANCE_ORDER = 16


def read_period(period: object) -> int:
    """Check that a period is a whole number in the allowed range, and return it."""
    if isinstance(period, bool) or not isinstance(period, Integral) or not 1 <= int(period) <= MAX_PERIOD:
        raise InputError(f"the period must be a whole number from 1 to {MAX_PERIOD:,}, not {excerpt(period)}")
    return int(period)


def read_rotation(rotation: object) -> Fraction:
    """Return a rotation number that is given as a text "P/Q", a pair (P, Q), a Fraction or a whole number.

    Examples
    --------
    >>> read_rotation("2/5"), read_rotation((-1, 3))
    (Fraction(2, 5), Fraction(-1, 3))
    """
    if isinstance(rotation, tuple | list):
        text = "/".join(map(str, rotation))
    else:
        text = str(rotation) if isinstance(rotation, str | Rational) else ""
    match = re.fullmatch(r"\s*([-+]?[0-9]+)\s*(?:/\s*([0-9]+)\s*)?", text)
    if match and (float(match[2] or 1) > MAX_PERIOD or abs(float(match[1])) > MAX_TURNS):
        limits = f"Q may be at most {MAX_PERIOD:,}, and |P| at most {MAX_TURNS:,}"
        raise InputError(f"the rotation number {excerpt(text)} is beyond the limits of P/Q: {limits}")
    period = int(match[2] or 1) if match else 0
    if not (match and period):
        raise InputError(f"a rotation number must be a fraction of whole numbers such as 2/5, not {excerpt(rotation)}")
    fraction = Fraction(int(match[1]), period)
    if fraction.denominator != period:
        raise InputError(
            f"the rotation number {text.strip()} is not in lowest terms; its orbits are those of {fraction}"
        )
    return fraction


def read_resonance(resonance: object) -> tuple[int, int, int]:
    """Return the integers of a resonance k·ω = l that is given as a text "K1,K2,L" or as three whole numbers.

    Examples
    --------
    >>> read_resonance("1,-1,0"), read_resonance((2, 0, 1))
    ((1, -1, 0), (2, 0, 1))
    """
    is_listed = isinstance(resonance, Iterable) and not isinstance(resonance, str | Mapping)
    text = ",".join(map(str, islice(resonance, 4))) if is_listed else str(resonance)  # type: ignore[call-overload]
    match = re.fullmatch(",".join([r"\s*([-+]?[0-9]{1,9})\s*"] * 3), text)
    if not match:
        raise InputError(f"a resonance must be three whole numbers K1,K2,L such as 1,0,1, not {excerpt(resonance)}")
    k1, k2, turns = map(int, match.groups())
    if not 0 < abs(k1) + abs(k2) <= MAX_RESONANCE_ORDER:
        raise InputError(
            f"the order |K1| + |K2| of a resonance must be from 1 to {MAX_RESONANCE_ORDER}, not {abs(k1) + abs(k2)}"
        )
    return k1, k2, turns
