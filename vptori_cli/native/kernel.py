"""Calling a compiled loop with NumPy arrays, on one thread or several."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from vptori_cli.native.threads import share, thread_count, threads_for

# Work is cut into chunks of this many points whatever the thread count, so sums don't depend on it.
CHUNK_POINTS = 16_384

_C_TYPES: dict[str, Any] = {"int": ctypes.c_int64, "float": ctypes.c_double}


class Kernel:
    """A loop `function(start, stop, chunk, *arguments)`. `load` gives its address for each mix of argument types.

    Arguments are integers, floats and C-contiguous arrays; the loop sees an array as a flat pointer.
    """

    def __init__(self, load: Callable[[tuple[str, ...]], int]) -> None:
        self._load = load
        self._loaded: dict[tuple[str, ...], Any] = {}

    def __call__(self, count: int, *arguments: Any) -> None:
        """Run over items 0 ... count - 1, in order."""
        function, values = self._bind(arguments)
        function(0, count, 0, *values)

    def parallel(self, count: int, *arguments: Any, points_each: int = 1, long: bool = False) -> None:
        """Run over independent items, each worth `points_each` points. If they are `long`, every thread pays."""
        function, values = self._bind(arguments)
        size = max(1, CHUNK_POINTS // points_each)
        if count <= size:
            function(0, count, 0, *values)
            return

        def run(chunk: int) -> None:
            function(chunk * size, min(count, (chunk + 1) * size), chunk, *values)

        share(run, -(-count // size), thread_count() if long else threads_for(count * points_each))

    def _bind(self, arguments: tuple[Any, ...]) -> tuple[Any, list[Any]]:
        kinds, values = ["int"] * 3, []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                kinds.append(argument.dtype.char)
                try:  # several times quicker than `.ctypes`, which counts on small grids
                    values.append(ctypes.addressof(ctypes.c_char.from_buffer(argument)))  # type: ignore[arg-type]
                except (TypeError, ValueError):  # it is read-only, empty or strided
                    if not argument.flags.c_contiguous:
                        raise ValueError("a kernel needs contiguous arrays") from None
                    values.append(argument.ctypes.data)
            else:
                kinds.append("float" if isinstance(argument, float) else "int")
                values.append(argument)
        signature = tuple(kinds)
        if signature not in self._loaded:
            prototype = ctypes.CFUNCTYPE(None, *(_C_TYPES.get(kind, ctypes.c_void_p) for kind in signature))
            self._loaded[signature] = prototype(self._load(signature))
        return self._loaded[signature], values
