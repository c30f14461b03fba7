"""The functions that a program may apply, and the library that supplies each for numbers, arrays and machine code."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

# The functions of the C library, with their numbers of arguments.
ELEMENTARY = dict.fromkeys(
    ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"], 1
) | {"exp": 1, "log": 1, "log10": 1, "sqrt": 1, "fabs": 1, "atan2": 2, "pow": 2}
# The functions of scipy.special, with their names in that module.
SPECIAL = {"besselj": "jv", "bessely": "yv", "besseli": "iv", "besselk": "kv"} | {
    name: name for name in ("erf", "erfc", "ellipk", "ellipe", "cbrt", "hyp2f1")
}


def scalar_function(name: str) -> Callable[..., float]:
    """Return the named function for floats. Only a special function imports NumPy, so that a spec is read quickly."""
    if name == "if_positive":
        return lambda test, then, otherwise: then if test > 0 else otherwise
    if name in SPECIAL:
        return lambda *arguments: float(array_function(name)(*arguments))
    function: Callable[..., float] = getattr(math, name)
    return function


@cache
def array_function(name: str) -> Callable[..., Any]:
    """Return the named function for NumPy arrays."""
    np = import_module("numpy")
    own: dict[str, Callable[..., Any]] = {
        "sin_turns": lambda x: np.sin(math.tau * (x - np.rint(x))),
        "cos_turns": lambda x: np.cos(math.tau * (x - np.rint(x))),
        "if_positive": lambda test, then, otherwise: np.where(test > 0, then, otherwise),
    }
    return own.get(name) or getattr(import_module("scipy.special") if name in SPECIAL else np, SPECIAL.get(name, name))
