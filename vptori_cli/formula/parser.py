"""Reading a formula as people type it, into postfix code."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import NoReturn

from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.formula.vocabulary import ALIASES, ARITY, NAME, OPERATORS, RECIPROCALS, RESERVED, TOKEN, plain_text

# Parentheses and signs may be nested this deep, which is far within Python's own limit on recursion.
MAX_DEPTH = 50

Code = tuple[float | str | tuple[str, int], ...]


class Parser:
    """Recursive descent: sum > product > signed > power > atom. `number` gives the value of a constant part."""

    def __init__(self, text: str, number: Callable[[Code], float]) -> None:
        self.text, self.number = text, number
        self.tokens = [*TOKEN.findall(plain_text(text)), ""][::-1]
        self.code: list[float | str | tuple[str, int]] = []
        self.depth = 0

    def run(self) -> Code:
        self.sum()
        if self.next == ",":
            self.fail("a comma is not a decimal mark; write 0.5, not 0,5")
        if self.next:
            self.unexpected(self.next)
        return tuple(self.code)

    @property
    def next(self) -> str:
        return str(self.tokens[-1])

    def fail(self, cause: str) -> NoReturn:
        raise InputError(f"can't read the formula {excerpt(self.text)}: {cause}")

    def unexpected(self, token: str) -> NoReturn:
        hint = "; brackets are round and functions are in lower case, as in sin(x)" if token in "[]{}" else ""
        self.fail(f"unexpected '{token}'{hint}")

    def emit(self, name: str, count: int) -> None:
        operands = self.code[-count:]
        if (name in ARITY or name in OPERATORS) and all(isinstance(item, float) for item in operands):
            self.code[-count:] = [self.number((*operands, (name, count)))]
        elif name == "/" and operands[-1] == 0:
            self.fail("it divides by zero")
        else:
            self.code.append((name, count))

    def sum(self) -> None:
        self.product()
        while self.next in ("+", "-"):
            sign = self.tokens.pop()
            self.product()
            self.emit(sign, 2)

    def product(self) -> None:
        self.signed()
        sign = ""
        while True:
            if self.next in ("*", "/"):
                sign = self.tokens.pop()
            elif self.next in ("mod", "%"):
                self.fail(f"leave out `{self.next}`; the variables listed under `angles` are periodic already")
            elif self.next in ("(", "√") or re.match(NAME, self.next):
                if sign == "/":
                    self.fail("a/b c could mean a/(b*c) or (a/b)*c; add parentheses")
                sign = "*"
            else:
                return
            self.signed()
            self.emit(sign, 2)

    def signed(self) -> None:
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
            if self.next in ("^", "**"):
                self.tokens.pop()
                self.signed()
                self.emit("pow", 2)
        self.depth -= 1

    def atom(self) -> None:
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
        """sin^2(x)."""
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
        if self.next != ")":
            if self.next in ("[", "]", "{", "}"):
                self.unexpected(self.next)
            self.fail(f"expected ')' before '{self.next}'" if self.next else "a ')' is missing")
        self.tokens.pop()
