"""Conditions on a point, such as `abs(z) > 1`, that end an orbit."""

from __future__ import annotations

import re
from dataclasses import dataclass

from vptori_cli.core.errors import InputError
from vptori_cli.formula.expression import Formula, parse
from vptori_cli.systems.define import check_formula
from vptori_cli.systems.definition import Definition

# A difference that exceeds minus this is 0 or more.
_TINY = 1e-300


@dataclass(frozen=True)
class Condition:
    """It holds where the formula exceeds the bound, in the user's units."""

    formula: Formula
    bound: float = 0.0


def read_condition(text: str, definition: Definition) -> Condition:
    """A comparison of two formulas in the variables, the parameters and the definitions."""
    parts = re.split("([<>]=?)", text.replace("≥", ">=").replace("≤", "<="))
    if len(parts) != 3:
        raise InputError("expected one comparison with < or >, such as abs(z) > 1; for several, give each on its own")
    left, sign, right = parse(parts[0]), parts[1], parse(parts[2])
    greater, less = (left, right) if sign[0] == ">" else (right, left)
    difference = Formula(text, (*greater.code, *less.code, ("-", 2)))
    check_formula(difference, definition)
    return Condition(difference, -_TINY if "=" in sign else 0.0)
