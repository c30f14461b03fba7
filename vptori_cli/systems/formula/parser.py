"""A recursive-descent parser that turns a formula into postfix code.

The grammar is::

    sum     = product {("+" | "-") product}
    product = signed {["*" | "/"] signed}
    signed  = ("+" | "-" | "√") signed | atom [("^" | "**") signed]
    atom    = number | name | "(" sum ")" | name ["^" digit] "(" sum {"," sum} ")"

So -x^2 means -(x^2), and a^b^c means a^(b^c). The sign * may be omitted before a name, a parenthesis or √.
The form a/b c is ambiguous, and is refused.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import NoReturn

from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.systems.formula.vocabulary import (
    ALIASES,
    ARITY,
    NAME,
    OPERATORS,
    RECIPROCALS,
    RESERVED,
    TOKEN,
    plain_text,
)

# Parentheses and signs may be nested this deep, which is far within Python's own limit on recursion.
MAX_DEPTH = 50

Code = tuple[float | str | tuple[str, int], ...]


class Parser:
    """The parser of one formula. Each rule of the grammar is a method, which consumes tokens and appends to `code`.

    Parameters
    ----------
    text : str
        The formula.
    number : callable
        Evaluates postfix code that contains only constants.
    """

    def __init__(self, text: str, number: Callable[[Code], float]) -> None:
        self.text = text
        self.number = number
        # The tokens are a stack with the next token last. The empty string marks the end of the text.
        self.tokens = [*TOKEN.findall(plain_text(text)), ""][::-1]
        self.code: list[float | str | tuple[str, int]] = []
        self.depth = 0

    def run(self) -> Code:
        """Parse the whole text, and return its postfix code."""
        self.sum()
        if self.next == ",":
            self.fail("a comma is not a decimal mark; write 0.5, not 0,5")
        if self.next:
            self.unexpected(self.next)
        return tuple(self.code)

    @property
    def next(self) -> str:
        """The next token, which is not consumed. It is an empty string at the end of the text."""
        return str(self.tokens[-1])

    def fail(self, cause: str) -> NoReturn:
        """Raise an InputError that quotes the formula and gives the cause."""
        raise InputError(f"can't read the formula {excerpt(self.text)}: {cause}")

    def unexpected(self, token: str) -> NoReturn:
        """Raise an InputError about a token that the grammar does not allow here."""
        hint = "; brackets are round and functions are in lower case, as in sin(x)" if token in "[]{}" else ""
        self.fail(f"unexpected '{token}'{hint}")

    def emit(self, name: str, count: int) -> None:
        """Append an operation with `count` operands. If all the operands are constants, append its value instead."""
        operands = self.code[-count:]
        if (name in ARITY or name in OPERATORS) and all(isinstance(item, float) for item in operands):
            self.code[-count:] = [self.number((*operands, (name, count)))]
        elif name == "/" and operands[-1] == 0:
            self.fail("it divides by zero")
        else:
            self.code.append((name, count))

    def sum(self) -> None:
        """Parse terms that are joined by + or -."""
        self.product()
        while self.next in ("+", "-"):
            sign = self.tokens.pop()
            self.product()
            self.emit(sign, 2)

    def product(self) -> None:
        """Parse factors that are joined by *, by / or by juxtaposition."""
        self.signed()
        sign = ""
        while True:
            if self.next in ("*", "/"):
                sign = self.tokens.pop()
            elif self.next in ("mod", "%"):
                advice = "the variables listed under `angles` are periodic already, and a percentage is written (5%)"
                self.fail(f"formulas have no remainder, so leave out `{self.next}`; {advice}")
            elif self.next in ("(", "√") or re.match(NAME, self.next):
                if sign == "/":
                    self.fail("a/b c could mean a/(b*c) or (a/b)*c; add parentheses")
                sign = "*"
            else:
                return
            self.signed()
            self.emit(sign, 2)

    def signed(self) -> None:
        """Parse a factor with any leading signs and an optional exponent."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"it is nested more than {MAX_DEPTH} deep")
        if self.next in ("+", "-", "√"):
            sign = self.tokens.pop()
            self.signed()
            if sign == "√":
                self.emit("sqrt", 1)
            elif sign == "-":
                self.code.append(-1.0)
                self.emit("*", 2)
        else:
            self.atom()
            if self.next == "%" and self.tokens[-2] in ("", ")", ",") and isinstance(self.code[-1], float):
                self.tokens.pop()
                self.code[-1] /= 100
            elif self.next in ("^", "**"):
                self.tokens.pop()
                self.signed()
                self.emit("pow", 2)
        self.depth -= 1

    def atom(self) -> None:
        """Parse a number, a name, a call or a formula in parentheses."""
        if not self.next:
            self.fail("it ends too early" if self.text else "it is empty")
        token = self.tokens.pop()
        if token == "(":
            self.sum()
            self.close()
        elif re.match(r"\.?[0-9]", token):
            self.code.append(self.number((float(token),)))
        elif token == "pi":
            self.code.append(math.pi)
        elif not re.match(NAME, token):
            self.unexpected(token)
        elif self.next == "(":
            self.call(ALIASES.get(token, token))
        elif token in RESERVED and self.next in ("^", "**"):
            self.power_of_call(ALIASES.get(token, token))
        elif self.next in ("[", "{"):
            self.unexpected(self.next)
        elif token in RESERVED:
            self.fail(f"'{token}' needs parentheses round its argument")
        else:
            self.code.append(token)

    def power_of_call(self, name: str) -> None:
        """Parse the rest of a form such as sin^2(x), after the name. The exponent must be from 2 to 9."""
        self.tokens.pop()
        written = "".join(self.tokens[-3:][::-1]) if self.next == "(" else self.next
        if not re.fullmatch(r"[2-9]|\([2-9]\)", written):
            self.fail(f"write a power as {name}(x)^p, and an inverse by its name, such as asin(x)")
        del self.tokens[-len(written) :]
        if self.next != "(":
            self.fail(f"'{name}' needs parentheses round its argument")
        self.call(name)
        self.code.append(float(written.strip("()")))
        self.emit("pow", 2)

    def call(self, name: str) -> None:
        """Parse the arguments of a function, after its name."""
        if name in ("mod", "floor", "frac"):
            self.fail(f"leave out `{name}`; the variables listed under `angles` are periodic already")
        function = RECIPROCALS.get(name, name)
        count = 0
        while count == 0 or self.next == ",":
            self.tokens.pop()
            self.sum()
            count += 1
        self.close()
        if ARITY.get(function, count) != count:
            self.fail(f"'{name}' takes {ARITY[function]} argument(s), not {count}")
        self.emit(function, count)
        if name in RECIPROCALS:
            self.code.append(-1.0)
            self.emit("pow", 2)

    def close(self) -> None:
        """Consume a closing parenthesis."""
        if self.next != ")":
            if self.next in ("[", "]", "{", "}"):
                self.unexpected(self.next)
            self.fail(f"expected ')' before '{self.next}'" if self.next else "a ')' is missing")
        self.tokens.pop()
