"""Formulas as people type them, parsed into postfix code. No text is ever handed to Python."""

from __future__ import annotations

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, NoReturn

from vptori_cli.errors import InputError, excerpt, suggestion
from vptori_cli.native.functions import ELEMENTARY, scalar_function

MAX_LENGTH = 4000
MAX_DEPTH = 50

Functions = Mapping[str, Callable[..., Any]]

ARITY = ELEMENTARY
# A system may give these names a meaning of its own, so they are looked up only when a formula is evaluated.
FURTHER_ARITY = dict.fromkeys(["erf", "erfc", "ellipk", "ellipe", "cbrt", "log2", "acot", "arccot", "sinc"], 1) | {
    f"bessel{kind}": 2 for kind in "jyik"
}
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

_ALIASES = {"ln": "log", "abs": "fabs"} | {"arc" + name[1:]: name for name in ARITY if name[0] == "a"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
RESERVED = {"pi", *ARITY, *_ALIASES, *_RECIPROCALS}

_NOT_SMOOTH = ("sign", "sgn", "heaviside", "step", "min", "max", "ceil", "round", "if", "where")

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*")
    | dict.fromkeys("\u2032\u2019\u00b4", "'")
    | {"\u00f7": "/", "π": " pi ", "√": " √ "}
)
_SPELLINGS = {"epsilon": "eps", "lamda": "lambda", "varepsilon": "eps", "cdot": "*", "times": "*"}
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{_NAME}'?|\*\*|\S)")


@dataclass(frozen=True)
class Formula:
    """`code` is postfix: a float is pushed, a string is looked up, and (name, count) is applied."""

    text: str
    code: tuple[float | str | tuple[str, int], ...]

    @property
    def names(self) -> set[str]:
        """The variables and parameters that it uses."""
        return {item for item in self.code if isinstance(item, str)}

    @property
    def calls(self) -> list[tuple[str, int]]:
        """Each use of a function that is not built in, with its number of arguments."""
        applied = [item for item in self.code if isinstance(item, tuple)]
        return [(name, count) for name, count in applied if name not in ARITY and name not in _OPERATORS]

    def evaluate(self, values: Mapping[str, Any], functions: Functions) -> Any:
        """The value, in whatever arithmetic `values` and `functions` provide."""
        stack: list[Any] = []
        for item in self.code:
            if isinstance(item, tuple):
                name, count = item
                stack[-count:] = [(_OPERATORS.get(name) or functions[name])(*stack[-count:])]
            else:
                stack.append(values[item] if isinstance(item, str) else item)
        return stack[0]

    def number(self, values: Mapping[str, float] | None = None) -> float:
        """The value as a finite float, or an InputError."""
        values = values or {}
        for name in sorted(self.names - set(values)):
            raise InputError(
                f"{excerpt(self.text)} is not a number: unknown name '{name}'{suggestion(name, [*values, 'pi'])}"
            )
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
    return Formula(text, _Parser(text).run())


def check_call(name: str, count: int, arity: Mapping[str, int]) -> None:
    """Refuse a call that is not one of `arity`'s functions with its number of arguments."""
    if name not in arity:
        # A built-in function with a like name, such as sin for sign, is another function and no correction.
        built_in = sorted({*ARITY, *FURTHER_ARITY, *_RECIPROCALS, "abs"} - {"fabs", "arccot"})
        own = get_close_matches(name, set(arity) - set(FURTHER_ARITY), n=1)
        hint = f"; the functions are {', '.join(built_in)}, and those under `definitions`"
        if name.lower() in {*RESERVED, *arity} or own:
            hint = f"; did you mean '{name.lower() if name.lower() in {*RESERVED, *arity} else own[0]}'?"
        elif name.lower() in _NOT_SMOOTH:
            hint = "; it is not smooth, and the method needs analytic formulas, so use one such as tanh"
        raise InputError(f"unknown function '{name}'{hint}")
    if count != arity[name]:
        raise InputError(f"'{name}' takes {arity[name]} argument(s), not {count}")


def names_in(text: str) -> set[str]:
    """Every name in a text, whether or not that is a formula."""
    return {token for token in _TOKEN.findall(plain_text(text)) if re.match(_NAME, token)}


def canonical_name(text: str) -> str:
    """A name as formulas know it: δ₁ is delta1 and ε is eps."""
    name = plain_text(text).strip()
    if not re.fullmatch(_NAME + "'?", name):
        raise InputError(f"{excerpt(text)} is not a name: use letters, digits and _, starting with a letter")
    return name


def plain_text(text: str) -> str:
    """The text with typographic signs, superscripts and Greek letters spelt in ASCII."""
    text = re.sub("[⁻⁰¹²³⁴-⁹]+", lambda power: f"^({power[0]})", text)
    text = unicodedata.normalize("NFKC", text.translate(_SIGNS)).translate(_SIGNS)
    # NumPy's prefixes, LaTeX's backslashes and MATLAB's dots add nothing here.
    text = re.sub(r"\b(?:np|numpy|math|sp|sympy|jnp)\.(?=[a-z])|\\(?:left|right)\b|\.(?=[*/^])", "", text)
    text = re.sub(r"\\([a-zA-Z]+)", lambda word: " " + _SPELLINGS.get(word[1], word[1]), text)
    return re.sub("[\u0391-\u03a9\u03b1-\u03c9]", lambda letter: _spell(letter[0]), text)


def _spell(letter: str) -> str:
    word = unicodedata.name(letter, "?").split()[-1].lower()
    if letter.isupper():
        return word.replace("lamda", "lambda").capitalize()
    return _SPELLINGS.get(word, word)


class _Parser:
    """Recursive descent: sum > product > signed > power > atom."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [*_TOKEN.findall(plain_text(text)), ""][::-1]
        self.code: list[float | str | tuple[str, int]] = []
        self.depth = 0

    def run(self) -> tuple[float | str | tuple[str, int], ...]:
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
        if (name in ARITY or name in _OPERATORS) and all(isinstance(item, float) for item in operands):
            self.code[-count:] = [Formula(self.text, (*operands, (name, count))).number()]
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
            elif self.next in ("(", "√") or re.match(_NAME, self.next):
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
            self.code.append(Formula(self.text, (float(token),)).number())
        elif token == "pi":
            self.code.append(math.pi)
        elif not re.match(_NAME, token):
            self.unexpected(token)
        elif self.next == "(":
            self.call(_ALIASES.get(token, token))
        elif token in RESERVED and self.next in ("^", "**"):
            self.power_of_call(_ALIASES.get(token, token))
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
        function = _RECIPROCALS.get(name, name)
        count = 0
        while count == 0 or self.next == ",":
            self.tokens.pop()
            self.sum()
            count += 1
        self.close()
        if ARITY.get(function, count) != count:
            self.fail(f"'{name}' takes {ARITY[function]} argument(s), not {count}")
        self.emit(function, count)
        if name in _RECIPROCALS:
            self.code.append(-1.0)
            self.emit("pow", 2)

    def close(self) -> None:
        if self.next != ")":
            if self.next in ("[", "]", "{", "}"):
                self.unexpected(self.next)
            self.fail(f"expected ')' before '{self.next}'" if self.next else "a ')' is missing")
        self.tokens.pop()
