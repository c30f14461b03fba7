"""A Python loop, compiled once by Numba and afterwards loaded without importing Numba.

Importing Numba and warming its own cache takes longer than a whole run of moderate size. So a
loop is compiled as a C function of pointers and numbers, and its object code is what is cached.
"""

from __future__ import annotations

import ctypes
import hashlib
import logging
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from vptori_cli.native import cache as disk
from vptori_cli.native.threads import share, threads_for

log = logging.getLogger(__name__)

# Work is cut into chunks of this many points whatever the thread count, so sums don't depend on it.
CHUNK_POINTS = 16_384

_C_TYPES: dict[str, Any] = {"int": ctypes.c_int64, "float": ctypes.c_double}
_loading = threading.Lock()


class Kernel:
    """A loop `function(start, stop, chunk, *arguments)`, compiled for each mix of argument types.

    Arguments are integers, floats and C-contiguous arrays; the loop sees an array as a flat pointer.
    `identity` must change whenever the function that `build` returns would.
    """

    def __init__(self, label: str, identity: str, build: Callable[[], Callable[..., None]]) -> None:
        self.label, self._identity, self._build = label, identity, build
        self._loaded: dict[tuple[str, ...], Any] = {}

    def __call__(self, count: int, *arguments: Any) -> None:
        """Run over items 0 ... count - 1, in order."""
        function, values = self._bind(arguments)
        function(0, count, 0, *values)

    def parallel(self, count: int, *arguments: Any, points_each: int = 1) -> None:
        """Run over independent items, each worth `points_each` points, on as many threads as pay."""
        function, values = self._bind(arguments)
        size = max(1, CHUNK_POINTS // points_each)

        def run(chunk: int) -> None:
            function(chunk * size, min(count, (chunk + 1) * size), chunk, *values)

        share(run, -(-count // size), threads_for(count * points_each))

    def _bind(self, arguments: tuple[Any, ...]) -> tuple[Any, list[Any]]:
        kinds, values = ["int"] * 3, []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                flags = argument.flags
                if not flags.c_contiguous:
                    raise ValueError(f"the kernel '{self.label}' needs contiguous arrays")
                kinds.append(argument.dtype.char)
                # Several times quicker than `.ctypes`, which counts on small grids, but only for writable arrays.
                quick = flags.writeable and argument.size
                values.append(
                    ctypes.addressof(ctypes.c_char.from_buffer(argument.data)) if quick else argument.ctypes.data
                )
            else:
                kinds.append("float" if isinstance(argument, float) else "int")
                values.append(argument)
        signature = tuple(kinds)
        if signature not in self._loaded:
            with _loading:
                self._loaded[signature] = self._load(signature)
        return self._loaded[signature], values

    def _load(self, signature: tuple[str, ...]) -> Any:
        key = f"{self._identity}|{signature}|{_host()}|{source_digest(__file__)}"
        name = "vptori_" + hashlib.sha256(key.encode()).hexdigest()[:32]
        engine = _engine()
        if not engine.get_function_address(name):
            code = disk.read(name)
            if code is None:
                _announce(self.label)
                code = _compile(self._build(), signature, name)
                disk.write(name, code)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
        prototype = ctypes.CFUNCTYPE(None, *(_C_TYPES.get(kind, ctypes.c_void_p) for kind in signature))
        return prototype(engine.get_function_address(name))


def compiled(function: Callable[..., None]) -> Kernel:
    """Decorate a hand-written loop that calls no other function of this package."""
    identity = f"{function.__name__}|{source_digest(function.__code__.co_filename)}"
    return Kernel("the Fourier loops", identity, lambda: function)


@cache
def source_digest(*files: str) -> str:
    """A fingerprint of source files, for the identity of what is compiled from them."""
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()


@cache
def _announce(label: str) -> None:
    log.info("compiling %s (a few seconds, on first use only)", label)


@cache
def _host() -> tuple[str, str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvmlite.__version__


@cache
def _engine() -> Any:
    """The owner of all loaded code, which lives as long as the process."""
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


def _machine() -> Any:
    triple, cpu, features, _ = _host()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu=cpu, features=features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _compile(function: Callable[..., None], signature: tuple[str, ...], name: str) -> bytes:
    import numba

    scalars = {"int": numba.types.int64, "float": numba.types.float64}
    types = [scalars.get(kind) or numba.types.CPointer(numba.from_dtype(np.dtype(kind))) for kind in signature]
    callback = numba.cfunc(numba.types.void(*types), error_model="numpy", fastmath={"contract"})(function)
    module = llvm.parse_assembly(callback.inspect_llvm())
    module.get_function(callback.native_name).name = name
    _drop_error_handling(module, name)
    for symbol in module.functions:
        # Such a call could not be resolved in a process that has not imported Numba.
        if symbol.is_declaration and symbol.name.startswith(("numba_", "NRT_", "Py")):
            raise RuntimeError(f"the loop {function.__name__} needs Numba's runtime ({symbol.name})")
    return bytes(_machine().emit_object(module))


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
    passes.run(module, llvm.create_pass_builder(_machine(), llvm.create_pipeline_tuning_options()))
