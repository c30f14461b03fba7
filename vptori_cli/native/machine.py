"""From LLVM assembly to a function in this process, by way of the disk cache of machine code."""

from __future__ import annotations

import hashlib
import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from vptori_cli.native import cache as disk

_loading = threading.Lock()


def load(identity: str, build: Callable[[], tuple[Any, str]]) -> int:
    """The address of a function. `build` gives its module and name, which `identity` must determine."""
    with _loading:
        name = "vptori_" + hashlib.sha256(f"{identity}|{_host()}".encode()).hexdigest()[:32]
        engine = _engine()
        if not engine.get_function_address(name):
            code = disk.read(name)
            if code is None:
                module, entry = build()
                module.get_function(entry).name = name
                code = bytes(target().emit_object(module))
                disk.write(name, code)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
        return int(engine.get_function_address(name))


def link(symbol: str, address: int) -> None:
    """Let code that is loaded from now on call a library's function by this name."""
    llvm.add_symbol(symbol, address)


def parse(assembly: str) -> Any:
    """A checked module for this machine."""
    module = llvm.parse_assembly(assembly)
    module.triple, module.data_layout = _host()[0], str(target().target_data)
    module.verify()
    return module


def target() -> Any:
    """The machine to compile for."""
    triple, cpu, features, _ = _host()
    family = llvm.Target.from_triple(triple)
    relocation = "static" if family.name.startswith("x86") else "default"
    return family.create_target_machine(
        cpu=cpu, features=features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


@cache
def _host() -> tuple[str, str, str, str]:
    """This processor, or the one that Numba's own variables name, so that one setting rules all compiled code."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if cpu else llvm.get_host_cpu_features().flatten())
    return llvm.get_process_triple(), cpu or llvm.get_host_cpu_name(), features, llvmlite.__version__


@cache
def _engine() -> Any:
    """The owner of all loaded code, which lives as long as the process."""
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target())
