"""The words of the formula language: its functions and operators, and the ways to spell a name."""

from __future__ import annotations

import operator
import re
import unicodedata
from collections.abc import Mapping
from difflib import get_close_matches

from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.jit.functions import ELEMENTARY

# The number of arguments of each function whose name is reserved.
ARITY = ELEMENTARY
# The number of arguments of each further function. A system may redefine these names, so they are looked up only when
# a formula is evaluated.
FURTHER_ARITY = dict.fromkeys(["erf", "erfc", "ellipk", "ellipe", "cbrt", "log2", "acot", "arccot", "sinc"], 1) | {
    f"bessel{kind}": 2 for kind in "jyik"
}
# Other names for functions, such as arcsin for asin.
ALIASES = {"ln": "log", "abs": "fabs"} | {"arc" + name[1:]: name for name in ARITY if name[0] == "a"}
RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
RESERVED = {"pi", *ARITY, *ALIASES, *RECIPROCALS}

_NOT_SMOOTH = ("sign", "sgn", "heaviside", "step", "min", "max", "ceil", "round", "if", "where")

OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}

_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*")
    | dict.fromkeys("\u2032\u2019\u00b4", "'")
    | {"\u00f7": "/", "π": " pi ", "√": " √ "}
)
_SPELLINGS = {"epsilon": "eps", "lamda": "lambda", "varepsilon": "eps", "cdot": "*", "times": "*"}
NAME = r"[^\W\d]\w*"
TOKEN = re.compile(rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}'?|\*\*|\S)")


def check_call(name: str, count: int, arity: Mapping[str, int]) -> None:
    """Check a call of a function.

    Parameters
    ----------
    name : str
        The name of the function.
    count : int
        The number of arguments in the call.
    arity : mapping
        The number of arguments of each function that may be called.

    Raises
    ------
    InputError
        If the function is unknown or takes a different number of arguments.
    """
    if name not in arity:
        # Only the user's functions are suggested by similarity. Suggesting sin for sign, for example, would mislead.
        built_in = sorted({*ARITY, *FURTHER_ARITY, *RECIPROCALS, "abs"} - {"fabs", "arccot"})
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
    """Return every name that occurs in a text. The text need not be a valid formula."""
    return {token for token in TOKEN.findall(plain_text(text)) if re.match(NAME, token)}


def canonical_name(text: str) -> str:
    """Convert a name to the spelling that formulas use.

    Parameters
    ----------
    text : str
        The name as the user wrote it.

    Returns
    -------
    str
        The name with Greek letters and subscripts spelt in ASCII.

    Examples
    --------
    >>> canonical_name("δ₁"), canonical_name("ε")
    ('delta1', 'eps')
    """
    name = plain_text(text).strip()
    if not re.fullmatch(NAME + "'?", name):
        raise InputError(f"{excerpt(text)} is not a name: use letters, digits and _, starting with a letter")
    return name


def plain_text(text: str) -> str:
    """Return a text with its typographic signs, superscripts and Greek letters spelt in ASCII."""
    text = re.sub("[⁻⁰¹²³⁴-⁹]+", lambda power: f"^({power[0]})", text)
    text = unicodedata.normalize("NFKC", text.translate(_SIGNS)).translate(_SIGNS)
    # NumPy's prefixes, LaTeX's backslashes and MATLAB's elementwise dots are dropped.
    text = re.sub(r"\b(?:np|numpy|math|sp|sympy|jnp)\.(?=[a-z])|\\(?:left|right)\b|\.(?=[*/^])", "", text)
    text = re.sub(r"\\([a-zA-Z]+)", lambda word: " " + _SPELLINGS.get(word[1], word[1]), text)
    return re.sub("[\u0391-\u03a9\u03b1-\u03c9]", lambda letter: _spell(letter[0]), text)


def _spell(letter: str) -> str:
    """Spell out one Greek letter."""
    word = unicodedata.name(letter, "?").split()[-1].lower()
    if letter.isupper():
        return word.replace("lamda", "lambda").capitalize()
    return _SPELLINGS.get(word, word)
