"""From LLVM assembly to a function in this process, by way of the disk cache of machine code."""

from __future__ import annotations

import hashlib
import os
import threading
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from vptori_cli.jit import cache as disk

_loading = threading.Lock()
# Longer assembly is compiled without optimisation, because LLVM's optimiser would take many seconds for each loop.
_MAX_OPTIMISED_LINES = 25_000


def load(assembly: str, entry: str) -> int:
    """Compile LLVM assembly, or fetch its machine code from the cache, and load it into this process.

    The key of the cache is a hash of the assembly, the processor and the compiler, so an entry can never be out of
    date.

    Parameters
    ----------
    assembly
        The text of an LLVM module.
    entry
        The name of a function in that module.

    Returns
    -------
    int
        The address of the function.
    """
    name = "vptori_" + hashlib.sha256(f"{assembly}|{_host()}|{_options(_host()[0])}".encode()).hexdigest()[:32]
    with _loading:
        engine = _engine()
        if not engine.get_function_address(name):
            code = disk.read(name)
            if code is None:
                module = llvm.parse_assembly(assembly.replace(f"@{entry}(", f"@{name}("))
                module.triple = _host()[0]
                module.data_layout = str(_target().target_data)
                module.verify()
                code = bytes(_target(optimise=assembly.count("\n") <= _MAX_OPTIMISED_LINES).emit_object(module))
                disk.write(name, code)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
        return int(engine.get_function_address(name))


def link(symbol: str, address: int) -> None:
    """Let code that is loaded from now on call a library's function by this name."""
    llvm.add_symbol(symbol, address)


@cache
def doubles_per_register() -> int:
    """Return the number of doubles in a vector register of the processor for which code is compiled."""
    features = _host()[2].split(",")
    if "+avx512f" in features:
        return 8
    return 4 if "+avx" in features else 2


def _target(optimise: bool = True) -> Any:
    triple, cpu, features, _ = _host()
    family = llvm.Target.from_triple(triple)
    options = _options(triple) | ({} if optimise else {"opt": 0})
    return family.create_target_machine(cpu=cpu, features=features, **options)


def _options(triple: str) -> dict[str, Any]:
    relocation = "static" if llvm.Target.from_triple(triple).name.startswith("x86") else "default"
    return {"opt": 3, "reloc": relocation, "codemodel": "jitdefault", "jit": True}


@cache
def _host() -> tuple[str, str, str, str]:
    """Return the platform triple, the processor, its features and the version of the compiler."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple = llvm.get_process_triple()
    # Any other name could allow instructions that this processor lacks, or abort LLVM.
    if os.environ.get("VPTORI_CPU_NAME") == "generic":
        return triple, "generic", "", llvmlite.__version__
    features = safe_features(triple, llvm.get_host_cpu_features().flatten())
    return triple, llvm.get_host_cpu_name(), features, llvmlite.__version__


def safe_features(triple: str, features: str) -> str:
    """Turn off SVE on an ARM processor unless it is listed. LLVM would infer SVE even where the system masks it.

    Parameters
    ----------
    triple
        The platform triple.
    features
        The features of the processor, separated by commas.

    Returns
    -------
    str
        The features to compile for.
    """
    listed = [feature for feature in features.split(",") if feature]
    if triple.startswith(("aarch64", "arm64")) and "+sve" not in listed:
        listed.append("-sve")
    return ",".join(listed)


@cache
def _engine() -> Any:
    """Return the execution engine, which owns all the loaded code for as long as the process lives."""
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
