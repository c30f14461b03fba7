"""A formula as postfix code, which can be evaluated on numbers or on symbolic values. No text is passed to `eval`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from vptori_cli.core.errors import InputError, excerpt, suggestion
from vptori_cli.jit.functions import scalar_function
from vptori_cli.systems.formula.parser import Code, Parser
from vptori_cli.systems.formula.vocabulary import ARITY, FURTHER_ARITY, OPERATORS, check_call

# The largest number of characters in one formula.
MAX_LENGTH = 4000

Functions = Mapping[str, Callable[..., Any]]

# These functions are written in terms of the others.
_DERIVED = {
    "log2": "log(a)/log(2)",
    "acot": "atan2(if_positive(-a, -1, 1), if_positive(-a, -a, a))",
    "arccot": "acot(a)",
    # For |a| ≤ 0.1 the derivative of sin(a)/a would lose digits, and the Taylor series is exact to round-off.
    "sinc": "if_positive(a^2 - 0.01, sin(a)/if_positive(a^2 - 0.01, a, 1), "
    "1 - a^2/6*(1 - a^2/20*(1 - a^2/42*(1 - a^2/72*(1 - a^2/110)))))",
}


class Library(dict[str, Callable[..., Any]]):
    """The built-in functions for one type of value, by name. Each function is created when it is first looked up.

    Parameters
    ----------
    primitive : callable
        Takes a name and returns the function, for every function that is not defined in `_DERIVED`.
    """

    def __init__(self, primitive: Callable[[str], Callable[..., Any]]) -> None:
        self._primitive = primitive

    def __missing__(self, name: str) -> Callable[..., Any]:
        if name in _DERIVED:
            rule = parse(_DERIVED[name])
            return self.setdefault(name, lambda a: rule.evaluate({"a": a}, self))
        return self.setdefault(name, self._primitive(name))


SCALAR_FUNCTIONS = Library(scalar_function)


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes
    ----------
    text : str
        The formula as it was written.
    code : tuple
        Instructions for a stack machine. A float is pushed, a string pushes the value of that name, and a pair
        (name, count) replaces the top `count` values with the result of that function or operator.
    """

    text: str
    code: Code

    @property
    def names(self) -> set[str]:
        """The names of the values that the formula uses."""
        return {item for item in self.code if isinstance(item, str)}

    @property
    def calls(self) -> list[tuple[str, int]]:
        """Each use of a function that is not built in, with its number of arguments."""
        applied = [item for item in self.code if isinstance(item, tuple)]
        return [(name, count) for name, count in applied if name not in ARITY and name not in OPERATORS]

    def evaluate(self, values: Mapping[str, Any], functions: Functions) -> Any:
        """Evaluate the formula.

        Parameters
        ----------
        values : mapping
            The value of each name, as a number or a symbolic value.
        functions : mapping
            The functions for that type of value.

        Returns
        -------
        object
            The result, of the same type as the values.
        """
        stack: list[Any] = []
        for item in self.code:
            if isinstance(item, tuple):
                name, count = item
                function = OPERATORS.get(name) or functions[name]
                stack[-count:] = [function(*stack[-count:])]
            else:
                stack.append(values[item] if isinstance(item, str) else item)
        return stack[0]

    def number(self, values: Mapping[str, float] | None = None) -> float:
        """Evaluate the formula as a finite number.

        Parameters
        ----------
        values : mapping, optional
            The value of each name.

        Returns
        -------
        float
            The result.

        Raises
        ------
        InputError
            If a name is unknown, or the result is not finite.
        """
        values = values or {}
        for name in sorted(self.names - set(values)):
            hint = suggestion(name, [*values, "pi"])
            raise InputError(f"{excerpt(self.text)} is not a number: unknown name '{name}'{hint}")
        for name, count in self.calls:
            check_call(name, count, FURTHER_ARITY)
        try:
            result = float(self.evaluate(values, SCALAR_FUNCTIONS))
        except (ArithmeticError, ValueError):
            result = math.nan
        if not math.isfinite(result):
            raise InputError(f"{excerpt(self.text)} has no finite value: it overflows or is undefined")
        return result


def parse(text: str | float) -> Formula:
    """Parse a formula. Constant subexpressions are evaluated at once.

    Parameters
    ----------
    text : str or float
        The formula.

    Returns
    -------
    Formula
        The parsed formula.

    Raises
    ------
    InputError
        If the syntax is wrong, or a constant subexpression has no finite value.

    Examples
    --------
    >>> parse("2x + 3^2").code
    (2.0, 'x', ('*', 2), 9.0, ('+', 2))
    >>> parse("2x + 3^2").number({"x": 0.5})
    10.0
    """
    text = str(text).strip()
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula may have at most {MAX_LENGTH} characters; split it with `definitions`")
    return Formula(text, Parser(text, lambda code: Formula(text, code).number()).run())
