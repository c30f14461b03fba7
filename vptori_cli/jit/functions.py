"""The functions that a program may apply, and the library that supplies each for numbers, arrays and machine code."""

from __future__ import annotations

import ctypes
import math
import re
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

from vptori_cli.core.errors import InputError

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


def special_address(name: str, count: int) -> int:
    """Find the machine code of one of SciPy's special functions.

    Parameters
    ----------
    name
        A key of `SPECIAL`.
    count
        The number of its arguments, which are doubles.

    Returns
    -------
    int
        The address of the function. The function takes one further argument, an int that must be 0.

    Raises
    ------
    InputError
        If the installed SciPy does not export the function in a known form.
    """
    signature = f"double ({'double, ' * count}int __pyx_skip_dispatch)".encode()
    has_signature = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_IsValid", ctypes.pythonapi)
    )
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    # A function has a version for each type. Cython names these `__pyx_fuse_1jv` or, in newer releases, `jv[double]`.
    pattern = re.compile(rf"(__pyx_fuse_[0-9_]+)?{SPECIAL[name]}(\[.*\])?")
    table = getattr(import_module("scipy.special.cython_special"), "__pyx_capi__", {})
    versions = (version for key, version in table.items() if pattern.fullmatch(key))
    capsule = next((version for version in versions if has_signature(version, signature)), None)
    if capsule is None:
        raise InputError(
            f"{name} can't be compiled, because SciPy {import_module('scipy').__version__} does not export it in a "
            "form that vptori knows; upgrade vptori, or install an earlier SciPy"
        )
    return int(pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature))
