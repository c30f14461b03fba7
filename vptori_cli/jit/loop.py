"""The execution of a `Program` over many points, on one thread or several."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.threads import parallel_for, threads_for, threads_for_this_task
from vptori_cli.jit import machine, vectors
from vptori_cli.jit.interpreter import Interpreter
from vptori_cli.jit.program import Averages, Program

# The default number of points in a vector. Wider vectors would not fit in the registers, and would be no faster.
_LANES = 4
# Work is cut into chunks of this many points whatever the thread count, so sums don't depend on it.
_CHUNK_POINTS = 16_384
#: Up to this many rows of one point each form a single chunk, so one thread takes them in order.
ORDERED_ROWS = _CHUNK_POINTS
BoundLoop = Callable[[], Averages]


class Loop:
    """The compiled form of a program. It is called with the C-contiguous arrays that the program names, by keyword.

    A program that calls Python is interpreted instead, on one thread. The module `program` has an example.

    Parameters
    ----------
    write
        A function that records the work for one point in the `Program` that it is given.
    lanes
        If it is given, each point is a long task such as an orbit. The number of points must then be a multiple of
        `lanes`, and the threads share the points in groups of that size. Such a program has no averages.
    by_row
        The names of arrays that have one more axis in front. The loop runs once for each row of these arrays.
    """

    def __init__(self, write: Callable[[Program], None], lanes: int | None = None, by_row: Sequence[str] = ()) -> None:
        self._program = Program()
        self._lanes = lanes
        self._by_row = by_row
        write(self._program)
        self._functions: dict[tuple[Any, ...], tuple[Any, list[tuple[str, int, int]]]] = {}
        self._compiling = threading.Lock()
        self._interpreter = Interpreter(self._program) if self._program.calls_python else None

    def __call__(self, points: int, rows: int = 1, /, **arrays: NDArray[Any]) -> Averages:
        """Run the loop once and return its averages. The arguments are the same as for `bind`."""
        return self.bind(points, rows, **arrays)()

    def bind(self, points: int, rows: int = 1, /, **arrays: NDArray[Any]) -> BoundLoop:
        """Check the arrays, and attach them to the loop.

        Parameters
        ----------
        points
            The number of points.
        rows
            The number of rows of the arrays in `by_row`.
        **arrays
            Each array that the program names.

        Returns
        -------
        BoundLoop
            A function of no arguments, which runs the loop on the current contents of the arrays and returns its
            averages.
        """
        if self._interpreter:
            return partial(self._interpreter, points, **arrays)
        if points % (self._lanes or 1):
            raise ValueError(f"{points} points don't fill groups of {self._lanes}")
        arrays |= {name: function.buffer for function, name in self._program.data_names.items()}
        signature = (*arrays, *[array.dtype for array in arrays.values()])
        function, least_bytes = self._functions.get(signature) or self._compiled(signature, arrays)
        for name, each, fixed in least_bytes:
            if arrays[name].nbytes < (each * points + fixed) * (rows if name in self._by_row else 1):
                raise ValueError(f"the array {name}, of shape {arrays[name].shape}, is too small for {points} points")

        # The work is `count` rows or points, in chunks of `size`. Each chunk has its own row of sums.
        count, size = (rows, _CHUNK_POINTS // points or 1) if self._by_row else (points, _CHUNK_POINTS)
        if self._lanes:
            size = self._lanes * max(1, math.ceil(points / (self._lanes * threads_for_this_task())))
        sums = np.empty((math.ceil(count / size), len(self._program.averages)))
        addresses = [_address(sums) if sums.size else None, *map(_address, arrays.values())]
        row_bytes = [array.nbytes // rows for name, array in arrays.items() if name in self._by_row]

        # The default argument keeps the arrays alive for as long as their addresses are in use.
        def run_chunk(chunk: int, arrays: object = arrays) -> None:
            function(chunk * size, min(count, (chunk + 1) * size), chunk, points, *addresses, *row_bytes)

        def run() -> Averages:
            sums.fill(0)
            if len(sums) == 1:
                run_chunk(0)
                return self._program.named_averages(sums[0] / (rows * points)) if sums.size else {}
            threads = threads_for_this_task() if self._lanes else threads_for(rows * points)
            parallel_for(run_chunk, len(sums), threads)
            with np.errstate(invalid="ignore", over="ignore"):  # a diverged iterate is the caller's to report
                return self._program.named_averages(sums.sum(0) / (rows * points))

        return run

    def _compiled(
        self, signature: tuple[Any, ...], arrays: dict[str, NDArray[Any]]
    ) -> tuple[Any, list[tuple[str, int, int]]]:
        """Compile the function for arrays of these types. Also return the bytes that each needs per point, and in
        addition.
        """
        # A type is named by its kind and size, because its character code differs between platforms.
        kinds = {name: f"{array.dtype.kind}{array.itemsize}" for name, array in arrays.items()}
        with self._compiling:  # writing the text records more operations in the program
            text = vectors.assembly(self._program, kinds, self._lanes or _LANES, bool(self._lanes), self._by_row)
            sizes = self._program.least_sizes()
        types = [ctypes.c_int64] * 4 + [ctypes.c_void_p] * (1 + len(arrays)) + [ctypes.c_int64] * len(self._by_row)
        function = ctypes.CFUNCTYPE(None, *types)(machine.load(text, vectors.ENTRY))
        widths = {name: array.real.itemsize for name, array in arrays.items()}
        least = [(name, each * widths[name], fixed * widths[name]) for name, (each, fixed) in sizes.items()]
        return self._functions.setdefault(signature, (function, least))


def _address(array: Any) -> int:
    """Return the address of the data of a contiguous array."""
    try:  # several times quicker than `.ctypes`, which counts on small grids
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # it is read-only, empty or strided
        if not array.flags.c_contiguous:
            raise ValueError("a loop needs contiguous arrays") from None
        return int(array.ctypes.data)
