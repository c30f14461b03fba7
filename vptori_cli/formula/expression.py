"""A formula as postfix code, and its value in any arithmetic. No text is ever handed to Python."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from vptori_cli.core.errors import InputError, excerpt, suggestion
from vptori_cli.formula.parser import Code, Parser
from vptori_cli.formula.vocabulary import ARITY, FURTHER_ARITY, OPERATORS, check_call
from vptori_cli.jit.functions import scalar_function

# The most characters in one formula.
MAX_LENGTH = 4000

Functions = Mapping[str, Callable[..., Any]]

# These functions are written in terms of the others.
_DERIVED = {
    "log2": "log(a)/log(2)",
    "acot": "atan2(if_positive(-a, -1, 1), if_positive(-a, -a, a))",
    "arccot": "acot(a)",
    # Near 0 the quotient's derivative would lose its digits, and the series is exact to round-off.
    "sinc": "if_positive(a^2 - 0.01, sin(a)/if_positive(a^2 - 0.01, a, 1), "
    "1 - a^2/6*(1 - a^2/20*(1 - a^2/42*(1 - a^2/72*(1 - a^2/110)))))",
}


class Library(dict[str, Callable[..., Any]]):
    """Every function in one arithmetic, made on first use from the `primitive` ones."""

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
    """`code` is postfix: a float is pushed, a string is looked up, and (name, count) is applied."""

    text: str
    code: Code

    @property
    def names(self) -> set[str]:
        """The variables and parameters that it uses."""
        return {item for item in self.code if isinstance(item, str)}

    @property
    def calls(self) -> list[tuple[str, int]]:
        """Each use of a function that is not built in, with its number of arguments."""
        applied = [item for item in self.code if isinstance(item, tuple)]
        return [(name, count) for name, count in applied if name not in ARITY and name not in OPERATORS]

    def evaluate(self, values: Mapping[str, Any], functions: Functions) -> Any:
        """The value, in whatever arithmetic `values` and `functions` provide."""
        stack: list[Any] = []
        for item in self.code:
            if isinstance(item, tuple):
                name, count = item
                stack[-count:] = [(OPERATORS.get(name) or functions[name])(*stack[-count:])]
            else:
                stack.append(values[item] if isinstance(item, str) else item)
        return stack[0]

    def number(self, values: Mapping[str, float] | None = None) -> float:
        """The value as a finite float, or an InputError."""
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
    """Parse a formula. Constant parts are evaluated at once, so an overflow is refused here."""
    text = str(text).strip()
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula may have at most {MAX_LENGTH} characters; split it with `definitions`")
    return Formula(text, Parser(text, lambda code: Formula(text, code).number()).run())
