"""Memory that is reused from one grid to the next, because touching fresh memory costs as much as a transform."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Field = NDArray[Any]

# Each array starts on a line of the processor's cache, of this many bytes.
_ALIGNMENT = 64


class Workspace:
    """A block of memory from which disjoint arrays are taken. They stay valid until the next call of `cleared`."""

    def __init__(self) -> None:
        self._memory = np.empty(0, np.uint8)
        self._used = 0

    def cleared(self) -> Workspace:
        """Release every array for reuse, and return this workspace."""
        self._used = 0
        return self

    def take(self, shape: tuple[int, ...], dtype: DTypeLike) -> Field:
        """Reserve an array.

        Parameters
        ----------
        shape, dtype
            The shape and the type of the array.

        Returns
        -------
        Field
            An uninitialised array that overlaps no other array taken since the last call of `cleared`.
        """
        size = math.prod(shape) * np.dtype(dtype).itemsize
        start = self._used
        self._used += size + _ALIGNMENT - size % _ALIGNMENT
        if self._used > len(self._memory):
            # Spare memory costs nothing until it is written to. Earlier arrays keep the old block alive.
            block = np.empty(min(64 * self._used, self._used + 2**29), np.uint8)
            self._memory = block[-block.ctypes.data % _ALIGNMENT :]
        return self._memory[start : start + size].view(dtype).reshape(shape)
