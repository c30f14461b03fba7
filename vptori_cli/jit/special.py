"""SciPy's special functions as machine code for compiled loops.

Each is a NumPy ufunc, whose inner loops are C functions. NumPy's C API documents the fields of `PyUFuncObject` that
hold them, and how they are called.
"""

from __future__ import annotations

import ctypes
import inspect
from functools import cache

import numpy as np

from vptori_cli.core.errors import InputError
from vptori_cli.jit import machine
from vptori_cli.jit.functions import array_function


class _UFunc(ctypes.Structure):
    """The first fields of `PyUFuncObject`."""

    _fields_ = (
        ("head", ctypes.c_byte * object.__basicsize__),
        *((name, ctypes.c_int) for name in ("nin", "nout", "nargs", "identity")),
        ("functions", ctypes.POINTER(ctypes.c_size_t)),
        ("data", ctypes.POINTER(ctypes.c_size_t)),
    )


@cache
def special_address(name: str, count: int) -> int:
    """Return the address of a function of `count` doubles that evaluates a special function, as `SPECIAL` names it."""
    ufunc = inspect.unwrap(array_function(name))
    types = "d" * count + "->d"
    if not (isinstance(ufunc, np.ufunc) and types in ufunc.types):
        raise InputError(f"{name} can't be compiled, because the installed SciPy has no ufunc of doubles for it")
    fields = _UFunc.from_address(id(ufunc))
    index = ufunc.types.index(types)
    # The addresses differ between processes, so they are linked by name, and the cached code does not hold them.
    machine.link(f"vptori_{name}_loop", fields.functions[index])
    data = fields.data[index] if fields.data else 0
    if data:
        machine.link(f"vptori_{name}_data", data)

    lines = [
        f"declare void @vptori_{name}_loop(ptr, ptr, ptr, ptr)",
        f"declare void @vptori_{name}_data()",
        f"define double @entry({', '.join(f'double %x{i}' for i in range(count))}) {{",
        f"%arguments = alloca ptr, i64 {count + 1}",
        f"%steps = alloca [{count + 1} x i64]",
        f"store [{count + 1} x i64] zeroinitializer, ptr %steps",
        "%length = alloca i64",
        "store i64 1, ptr %length",
    ]
    for i in range(count + 1):
        lines += [f"%value{i} = alloca double", f"%slot{i} = getelementptr ptr, ptr %arguments, i64 {i}"]
        lines += [f"store ptr %value{i}, ptr %slot{i}", f"store double %x{i}, ptr %value{i}" if i < count else ""]
    last = f"@vptori_{name}_data" if data else "null"
    lines += [
        f"call void @vptori_{name}_loop(ptr %arguments, ptr %length, ptr %steps, ptr {last})",
        f"%result = load double, ptr %value{count}",
        "ret double %result }",
    ]
    return machine.load("\n".join(lines), "entry")
