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
# The steps in a turn that are tried.
_STEPS = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384)


def with_fine_steps(gauge: Gauge, parameters: Array, points: Array, normals: Array, length: int) -> tuple[Gauge, float]:
    """For a flow, the gauge with the fewest steps that serve for `length`; and the length for which they do.

    The integrator's error moves the action steadily, so its effect on Ω grows with the length. It shows as the
    difference from the same orbits with more steps.
    """
    if not gauge.system.is_flow:
        return gauge, math.inf
    coarse, longest, probe = None, 0.0, _PROBES[1]
    for steps in _STEPS:
        fine = replace(gauge, steps=steps).measure(parameters, points, normals, probe)[0]
        if coarse is not None:
            longest = _longest(gauge, float(np.median(abs(fine - coarse).max(1))), probe, 1.0)
            if longest >= length:
                break
        coarse, gauge = fine, replace(gauge, steps=steps)
    return gauge, longest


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
