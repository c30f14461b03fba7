"""How long an orbit may be before round-off or a flow's integrator spoils the test for a torus."""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.core.arrays import Array

# Errors in Ω must stay below this part of the resolution. The error of the mean itself is about twice as much.
_HARMLESS = 0.05
# A steady drift may be this many times more, since steering takes up most of it.
_DRIFT_ALLOWANCE = 3
# A twin orbit starts this far away, relative to the point: far enough to round differently, and no further.
_TWIN = 2.0**-43


def noise_limit(estimator: FrequencyEstimator, parameters: Array, points: Array, normals: Array, probe: int) -> float:
    """The length at which round-off, which moves the action in a random walk, begins to matter."""
    apart = _TWIN * abs(points).max()
    first = estimator.measure(parameters, points, normals, probe)
    twins = estimator.measure(parameters, points + apart * normals, normals, probe)
    # The twin's start is rounded too, which tells how finely an orbit can be steered at all.
    noise = float(np.median(abs(twins.defects - first.defects - apart * first.twists[..., 0]).max(1)))
    return _longest(estimator, noise, probe, 0.5)


def drift_limit(estimator: FrequencyEstimator, parameters: Array, points: Array, normals: Array, probe: int) -> float:
    """The length at which a steady drift of the action begins to matter. The orbits must lie on a smooth torus.

    An integrator causes one, and so does a formula such as a rotation that shrinks volumes in its last digit. It moves
    the Ω of every orbit the same way from one window to the next, whereas the error of a mean has either sign.
    """
    first = estimator.measure(parameters, points, normals, probe)
    changes = estimator.next_window(first).defects - first.defects
    least, greatest = np.quantile(changes, [0.25, 0.75], axis=0)
    drift = float(np.maximum(least, -greatest).max())
    return _longest(estimator, drift / _DRIFT_ALLOWANCE, probe, 1.0) if drift > 0 else math.inf


def _longest(estimator: FrequencyEstimator, error: float, probe: int, power: float) -> float:
    """The length at which an error that grows as this power of it reaches the harmless level."""
    allowed = _HARMLESS * estimator.resolution(probe)
    return float(
        probe * (allowed / max(error, 1e-17)) ** (1 / (power + 1 + 1 / estimator.system.frequency_ratio_count))
    )
