"""How long an orbit may be before round-off, or a flow's integrator, spoils the test for a torus."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vptori_cli.orbits.existence import Gauge
from vptori_cli.systems.system import Array

# Errors in Ω must stay below this, in the test's unit. The error of the mean itself is about twice as much.
_HARMLESS = 0.05
# The lengths at which errors are measured, for a map and for a flow.
_PROBES = (20_000, 300)
# A twin orbit starts this far away, relative to the point: far enough to round differently, and no further.
_TWIN = 2.0**-43


def integrator_limit(gauge: Gauge, parameters: Array, points: Array, normals: Array) -> float:
    """The length at which a flow's integrator begins to matter.

    Its error moves the action steadily, so its effect on Ω grows with the length. It shows as the difference from
    the same orbits with more steps.
    """
    if not gauge.system.is_flow:
        return math.inf
    probe, finer = _PROBES[1], replace(gauge, steps=gauge.steps * 3 // 2)
    coarse, fine = (each.measure(parameters, points, normals, probe)[0] for each in (gauge, finer))
    return _longest(gauge, float(np.median(abs(fine - coarse).max(1))), probe, 1.0)


def round_off_limit(gauge: Gauge, parameters: Array, points: Array, normals: Array) -> float:
    """The length at which round-off, which moves the action in a random walk, begins to matter."""
    probe, apart = _PROBES[gauge.system.is_flow], _TWIN * abs(points).max()
    defects, twists = gauge.measure(parameters, points, normals, probe)
    twins = gauge.measure(parameters, points + apart * normals, normals, probe)[0]
    # The twin's start is rounded too, which tells how finely an orbit can be steered at all.
    noise = float(np.median(abs(twins - defects - apart * twists[..., 0]).max(1)))
    return _longest(gauge, noise, probe, 0.5)


def _longest(gauge: Gauge, error: float, probe: int, power: float) -> float:
    """The length at which an error that grows as this power of it reaches the harmless level."""
    return float(probe * (_HARMLESS * gauge.unit(probe) / max(error, 1e-17)) ** (1 / (power + 1 + 1 / gauge.freedom)))
