"""Memory that is reused from one grid to the next, since fresh memory costs as much as a transform."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Field = NDArray[Any]

# Each array starts on a line of the processor's cache, of this many bytes.
_ALIGNMENT = 64


class Workspace:
    """Hands out arrays that don't overlap. They are one user's until the next calls `cleared`."""

    def __init__(self) -> None:
        self._memory, self._used = np.empty(0, np.uint8), 0

    def cleared(self) -> Workspace:
        """Take back every array."""
        self._used = 0
        return self

    def take(self, shape: tuple[int, ...], dtype: DTypeLike) -> Field:
        """An array with arbitrary contents."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        start = self._used
        self._used += size + _ALIGNMENT - size % _ALIGNMENT
        if self._used > len(self._memory):
            # Room to grow costs nothing until it is written to. Arrays in the old block keep that alive.
            block = np.empty(min(64 * self._used, self._used + 2**29), np.uint8)
            self._memory = block[-block.ctypes.data % _ALIGNMENT :]
        return self._memory[start : start + size].view(dtype).reshape(shape)
