"""The number of orbits that a compiled loop advances together. No result depends on it."""

from __future__ import annotations

import math

from vptori_cli.core.threads import threads_for_this_task
from vptori_cli.jit.machine import doubles_per_register
from vptori_cli.orbits.integrate.methods import Method, Taylor
from vptori_cli.systems.system import System

# The usual number of orbits in a group. A thread takes whole groups.
LANES = 8
# A wider loop must be compiled separately, which is worth while only for this many steps of all the orbits together.
_MIN_WORK_FOR_WIDE_LOOP = 2**18


def max_lanes(system: System, tangent_count: int) -> int:
    """Return the most orbits of a system that are worth advancing together.

    A step is a chain of dependent operations, and the processor can overlap about four such chains, provided that their
    values fit in its vector registers. AVX-512 has 32 registers of 8 doubles, which gives 32 orbits. AVX has only 16
    registers of 4 doubles, so 16 orbits are faster than 8 only for a map that carries few numbers.
    """
    if doubles_per_register() == 8:
        return 4 * LANES
    is_small = not system.is_flow and system.n * (1 + tangent_count) <= 6
    return 2 * LANES if doubles_per_register() == 4 and is_small else LANES


def lanes_for(system: System, method: Method, tangent_count: int, orbit_count: int, step_count: int) -> int:
    """Choose the number of orbits that a loop advances together.

    Parameters
    ----------
    system, method, tangent_count
        The system, the method of its steps, and the number of tangent vectors of an orbit.
    orbit_count, step_count
        The number of orbits, and the number of steps of each.

    Returns
    -------
    int
        Usually `LANES` times a power of 2: the largest that gives no thread more orbits than `LANES` would.
    """
    if system.budget.is_tight:
        return 1  # A Python function takes all the orbits at once, and a long sum fills the vectors by itself.
    if isinstance(method, Taylor):
        return doubles_per_register()  # The terms of a series are independent enough to keep the processor busy.
    if orbit_count <= LANES // 2:
        return 2 if orbit_count <= 2 else LANES // 2  # With one lane, the compiler would round differently.
    threads = threads_for_this_task()

    def orbits_per_thread(lanes: int) -> int:
        return lanes * math.ceil(orbit_count / (lanes * threads))

    lanes = max_lanes(system, tangent_count) if orbit_count * step_count >= _MIN_WORK_FOR_WIDE_LOOP else LANES
    while orbits_per_thread(lanes) > orbits_per_thread(LANES):
        lanes //= 2
    return lanes
