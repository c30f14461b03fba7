"""The functions that a program may apply, and the library that supplies each for numbers and for arrays."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

# Those of the C library, with their numbers of arguments.
ELEMENTARY = dict.fromkeys(
    ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"], 1
) | {"exp": 1, "log": 1, "log10": 1, "sqrt": 1, "fabs": 1, "atan2": 2, "pow": 2}


def scalar_function(name: str) -> Callable[..., float]:
    """A function for floats. It needs no NumPy, so that a spec is read quickly."""
    function: Callable[..., float] = getattr(math, name)
    return function


@cache
def array_function(name: str) -> Callable[..., Any]:
    """A function for arrays."""
    np = import_module("numpy")
    own: dict[str, Callable[..., Any]] = {
        "sin_turns": lambda x: np.sin(math.tau * (x - np.rint(x))),
        "cos_turns": lambda x: np.cos(math.tau * (x - np.rint(x))),
        "if_positive": lambda test, then, otherwise: np.where(test > 0, then, otherwise),
    }
    return own.get(name) or getattr(np, name)
