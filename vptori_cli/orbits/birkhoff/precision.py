"""The length of orbit at which round-off, or the error of a flow's integrator, begins to spoil the existence test.

The test needs the numerical error in Ω to stay below 0.05·r(N), where r(N) = N^(−1 − 1/ρ) is the resolution (see
`frequency_error.py`). Suppose that the error is δ at the calibration length N₀, and grows as N^a. It then reaches this
bound at

    N = N₀·(0.05·r(N₀)/δ)^(1/(a + 1 + 1/ρ)).

Random round-off moves the action in a random walk, with a = 1/2. A systematic error makes the action drift, with a = 1.
"""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.birkhoff.frequency_error import FrequencyEstimator

# The allowed error in Ω, as a fraction of the resolution. The error of the average itself is about twice as large.
_ALLOWED_ERROR = 0.05
# A steady drift may be this many times larger, since Newton's method compensates for most of it.
_DRIFT_ALLOWANCE = 3
# The relative distance of a twin orbit. It is just large enough that the twin is rounded differently.
_TWIN_DISTANCE = 2.0**-43
# A smaller measured error is replaced by this value, so that the limit stays finite.
_MIN_ERROR = 1e-17


def noise_limit(estimator: FrequencyEstimator, parameters: Array, points: Array, normals: Array, length: int) -> float:
    """Return the length at which random round-off begins to matter.

    The error δ is the median difference in Ω between an orbit and its twin, less the part that the twist explains. It
    includes the rounding of the initial condition, which limits how finely Newton's method can correct an orbit.

    Parameters
    ----------
    estimator
        The estimator of Ω − ω and the twist.
    parameters, points, normals
        Orbits on a smooth torus, as `FrequencyEstimator.measure` takes them.
    length
        The calibration length N₀.

    Returns
    -------
    float
    """
    distance = _TWIN_DISTANCE * abs(points).max()
    originals = estimator.measure(parameters, points, normals, length)
    twins = estimator.measure(parameters, points + distance * normals, normals, length)
    unexplained = twins.defects - originals.defects - distance * originals.twists[..., 0]
    noise = float(np.median(abs(unexplained).max(1)))
    return _limiting_length(estimator, noise, length, growth_exponent=0.5)


def drift_limit(estimator: FrequencyEstimator, parameters: Array, points: Array, normals: Array, length: int) -> float:
    """Return the length at which a steady drift of the action begins to matter.

    An integrator causes such a drift, and so does a formula that shrinks volumes in its last digit. The drift changes
    the Ω of every orbit in the same direction from one window to the next, whereas the error of an average has either
    sign. The error δ is therefore a third of the change that three quarters of the orbits exceed in one direction.

    Parameters
    ----------
    estimator, parameters, points, normals, length
        As in `noise_limit`.

    Returns
    -------
    float
        The length, which is infinite if there is no drift.
    """
    first = estimator.measure(parameters, points, normals, length)
    changes = estimator.next_window(first).defects - first.defects
    lower_quartile, upper_quartile = np.quantile(changes, [0.25, 0.75], axis=0)
    drift = float(np.maximum(lower_quartile, -upper_quartile).max())
    if drift > 0:
        return _limiting_length(estimator, drift / _DRIFT_ALLOWANCE, length, growth_exponent=1.0)
    return math.inf


def _limiting_length(estimator: FrequencyEstimator, error: float, length: int, growth_exponent: float) -> float:
    """Evaluate the formula in the module's docstring."""
    allowed = _ALLOWED_ERROR * estimator.resolution(length)
    exponent = 1 / (growth_exponent + 1 + 1 / estimator.system.frequency_ratio_count)
    return float(length * (allowed / max(error, _MIN_ERROR)) ** exponent)
