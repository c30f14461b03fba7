"""Conditions on a point, such as `abs(z) > 1`, that end an orbit."""

from __future__ import annotations

import re
from dataclasses import dataclass

from vptori_cli.core.errors import InputError
from vptori_cli.systems.define import check_formula
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.formula.expression import Formula, parse

# The test `difference >= 0` is made as `difference > -_TINY`.
_TINY = 1e-300


@dataclass(frozen=True)
class Condition:
    """The condition `formula > bound`, where the formula is evaluated in the user's variables."""

    formula: Formula
    bound: float = 0.0


def read_condition(text: str, definition: Definition) -> Condition:
    """Parse an inequality between two formulas.

    Parameters
    ----------
    text : str
        Two formulas joined by <, >, <= or >=. They may use the system's variables, parameters and definitions.
    definition : Definition
        The system.

    Returns
    -------
    Condition
        The condition, whose formula is the greater side minus the lesser side.
    """
    parts = re.split("([<>]=?)", text.replace("≥", ">=").replace("≤", "<="))
    if len(parts) != 3:
        raise InputError(
            "expected one comparison with < or >, such as abs(z) > 1; for several, give each condition separately"
        )
    left = parse(parts[0])
    sign = parts[1]
    right = parse(parts[2])
    greater, less = (left, right) if sign[0] == ">" else (right, left)
    difference = Formula(text, (*greater.code, *less.code, ("-", 2)))
    check_formula(difference, definition)
    return Condition(difference, -_TINY if "=" in sign else 0.0)
