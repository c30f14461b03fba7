"""Running a Program over many points."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.native import machine, vectors
from vptori_cli.native.interpreter import Interpreter
from vptori_cli.native.kernel import CHUNK_POINTS, Kernel
from vptori_cli.native.program import Program

# Point-wise loops have work enough to overlap, and wider vectors would only spill out of the registers.
_LANES = 4


class Loop:
    """The compiled form of what `write` records. Call it with the arrays it names, by keyword.

    With `lanes`, each point is a long task such as an orbit. Their number must then be a multiple of it, and
    threads share them out in groups of that many. A program that calls Python is interpreted instead, on one thread.
    """

    def __init__(self, write: Callable[[Program], None], lanes: int | None = None) -> None:
        self._program, self._lanes = Program(), lanes
        write(self._program)
        self._kernels: dict[tuple[str, ...], Kernel] = {}
        self._interpreter = Interpreter(self._program) if self._program.calls_python else None

    def __call__(self, points: int, **arrays: NDArray[Any]) -> NDArray[np.float64]:
        """Run at every point, and return the averages."""
        if self._interpreter:
            return self._interpreter(points, **arrays)
        if points % (self._lanes or 1):
            raise ValueError(f"{points} points don't fill groups of {self._lanes}")
        size = self._lanes or CHUNK_POINTS
        sums = np.zeros((-(-points // size), len(self._program.averages)))
        kernel = self._kernel(tuple(arrays))
        kernel.parallel(
            points, points, sums, *arrays.values(), points_each=CHUNK_POINTS // size, long=bool(self._lanes)
        )
        with np.errstate(invalid="ignore", over="ignore"):  # a diverged iterate is the caller's to report
            return np.asarray(sums.sum(0) / points)

    def _kernel(self, names: tuple[str, ...]) -> Kernel:
        def load(signature: tuple[str, ...]) -> int:
            kinds = dict(zip(names, signature[len(signature) - len(names) :], strict=True))
            text = vectors.assembly(self._program, kinds, self._lanes or _LANES, bool(self._lanes))
            return machine.load(text, lambda: (machine.parse(text), vectors.ENTRY))

        if names not in self._kernels:
            self._kernels[names] = Kernel(load)
        return self._kernels[names]
