"""A queue through which concurrent computations share the threads and the vector lanes of the processor.

One step of an orbit is a chain of operations, each of which waits for the last. The processor hides this latency only
if it advances more orbits together than one existence test has at its greatest lengths. Each request for averages is
therefore cut into groups of 8 orbits, and all groups wait in one queue. A free thread takes the group with the shortest
orbits. If more groups are waiting than threads are free, it also takes other groups of the same length, whichever
computation they belong to, and advances them all together.

No orbit depends on the orbits that are advanced beside it, so the results do not depend on how groups are combined.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.threads import start_on_one_thread, thread_count
from vptori_cli.orbits.birkhoff.averages import WeightedAverages
from vptori_cli.orbits.integrate.lanes import LANES

# A function of the parameters (parameters, m), the points (n, m), the tangent vectors (n, k, m) and the length.
Averager = Callable[[Array, Array, Array, int], WeightedAverages]


@dataclass(eq=False)
class _Group:
    """Up to `LANES` orbits of one request: their parameters, points and tangent vectors, and their future averages."""

    arrays: list[Array]
    length: int
    averages: Future[WeightedAverages] = field(default_factory=Future)


class OrbitQueue:
    """Computes averages for any number of calling threads, on at most `thread_count()` threads of its own.

    Parameters
    ----------
    average
        The function that computes the averages of one batch of orbits.
    max_lanes
        The most orbits in a batch.
    """

    def __init__(self, average: Averager, max_lanes: int) -> None:
        self._max_groups = max_lanes // LANES
        self._average = average
        self._waiting: list[_Group] = []
        self._busy_threads = 0
        self._lock = threading.Lock()

    def averages(self, parameters: Array, points: Array, tangents: Array, length: int) -> WeightedAverages:
        """Return `average(parameters, points, tangents, length)`, once the queue has computed it."""
        groups = [
            _Group([array[..., first : first + LANES] for array in (parameters, points, tangents)], length)
            for first in range(0, points.shape[1], LANES)
        ]
        with self._lock:
            self._waiting += groups
        for _ in groups:
            start_on_one_thread(self._run_batch)
        return WeightedAverages.joined([group.averages.result() for group in groups])

    def _run_batch(self) -> None:
        """Compute the next batch, unless earlier batches have emptied the queue."""
        with self._lock:
            if not self._waiting:
                return
            batch = self._take_batch()
            self._busy_threads += 1
        try:
            columns = zip(*(group.arrays for group in batch), strict=True)
            parameters, points, tangents = (np.concatenate(arrays, -1) for arrays in columns)
            averages = self._average(parameters, points, tangents, batch[0].length)
        except Exception as error:
            for group in batch:
                group.averages.set_exception(error)
            return
        finally:
            with self._lock:
                self._busy_threads -= 1
        first = 0
        for group in batch:
            count = group.arrays[0].shape[-1]
            group.averages.set_result(averages.take(np.arange(first, first + count)))
            first += count

    def _take_batch(self) -> list[_Group]:
        """Remove this thread's share of the shortest groups from the queue. Their number is a power of 2."""
        shortest = min(group.length for group in self._waiting)
        candidates = [group for group in self._waiting if group.length == shortest]
        free_threads = max(1, thread_count() - self._busy_threads)
        share = min(math.ceil(len(self._waiting) / free_threads), len(candidates), self._max_groups)
        batch = candidates[: 2 ** int(math.log2(share))]
        self._waiting = [group for group in self._waiting if group not in batch]
        return batch
