"""A Python loop, compiled once by Numba and afterwards loaded without importing Numba.

Importing Numba and warming its own cache takes longer than a whole run of moderate size. So a
loop is compiled as a C function of pointers and numbers, and its object code is what is cached.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from vptori_cli.native import machine
from vptori_cli.native.kernel import Kernel
from vptori_cli.version import installed_version

log = logging.getLogger(__name__)

# All that machine code depends on besides its loop. It is read now, since an upgrade may replace the files later.
_COMPILER = (
    Path(__file__).read_bytes(),
    installed_version("numba"),
    sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_") and "THREAD" not in item[0]),
)


def compiled(function: Callable[..., None]) -> Kernel:
    """Decorate a loop that calls no other function of this package."""
    code = function.__code__

    def load(signature: tuple[str, ...]) -> int:
        identity = repr((code.co_code, code.co_consts, code.co_names, signature, _COMPILER))
        return machine.load(identity, lambda: _compile(function, signature))

    return Kernel(load)


@cache
def _announce() -> None:
    log.info("compiling the Fourier loops (a few seconds, on first use only)")


def _compile(function: Callable[..., None], signature: tuple[str, ...]) -> tuple[Any, str]:
    _announce()
    import numba

    scalars = {"int": numba.types.int64, "float": numba.types.float64}
    types = [scalars.get(kind) or numba.types.CPointer(numba.from_dtype(np.dtype(kind))) for kind in signature]
    callback = numba.cfunc(numba.types.void(*types), error_model="numpy", fastmath={"contract"})(function)
    module = llvm.parse_assembly(callback.inspect_llvm())
    _drop_error_handling(module, callback.native_name)
    for symbol in module.functions:
        # Such a call could not be resolved in a process that has not imported Numba.
        if symbol.is_declaration and symbol.name.startswith(("numba_", "NRT_", "Py")):
            raise RuntimeError(f"the loop {function.__name__} needs Numba's runtime ({symbol.name})")
    return module, callback.native_name


def _drop_error_handling(module: Any, entry: str) -> None:
    """Let LLVM prove that the loop never raises, and so remove the calls into Python that would report it."""
    for symbol in module.functions:
        if not symbol.is_declaration and symbol.name != entry:
            symbol.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    for _ in range(3):
        passes.add_ipsccp_pass()
        passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_strip_dead_prototype_pass()
    passes.run(module, llvm.create_pass_builder(machine.target(), llvm.create_pipeline_tuning_options()))
