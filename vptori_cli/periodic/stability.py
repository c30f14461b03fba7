"""The linear stability of a periodic orbit.

The monodromy matrix is the product M = A_{q−1} ⋯ A₁ A₀ of the Jacobians of the return map, and its r eigenvalues are
the multipliers. The trivial multipliers 1, along a flow and across the level of a conserved quantity, are not among
them. The residue is R = (r − tr M)/4. For r = 2 it is Greene's residue: the orbit is elliptic if 0 < R < 1, and nearby
points then turn about it by ν turns in each period, where R = sin²(πν). See Greene, J. Math. Phys. 20, 1183 (1979).

For r > 2, round-off in M would hide all but the largest multipliers, so they come from the periodic QR method (see
`schur`).
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.integrate.paths import store_tangents
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.schur import periodic_eig, scaled_product

Multipliers = NDArray[np.complex128]

# A double multiplier is found only to the square root of the round-off.
_UNIT_CIRCLE_TOLERANCE = 1e-7


def monodromy(jacobians: Array) -> tuple[Array, float]:
    """Return M, from the Jacobians (r, r, q), as a matrix and the logarithm of a factor."""
    return scaled_product(jacobians.transpose(2, 0, 1))


def residue_of(jacobians: Array) -> float:
    """Return (r − tr M)/4, which is infinite if the trace overflows."""
    product, log_factor = monodromy(jacobians)
    with np.errstate(over="ignore"):
        return float(len(product) - np.trace(product) * np.exp(log_factor)) / 4


def multipliers_of(jacobians: Array, residue: float) -> tuple[Multipliers, Multipliers]:
    """Return the multipliers (r,), the largest first, and their eigenvectors (r, r) at the first point, as columns.

    For r = 2 the multipliers follow from the residue, because det M = 1.
    """
    if len(jacobians) != 2:
        return periodic_eig(jacobians.transpose(2, 0, 1))
    half_trace = 1 - 2 * residue
    root = 2 * math.sqrt(abs(residue)) * math.sqrt(abs(1 - residue))
    if 0 <= residue <= 1:
        values = np.array([complex(half_trace, root), complex(half_trace, -root)])
    else:
        larger = half_trace + math.copysign(root, half_trace)
        values = np.array([larger, 1 / larger], complex)
    product, log_factor = monodromy(jacobians)
    scaled = values * math.exp(-log_factor) if np.isfinite(values).all() else np.array([np.trace(product), 0j])
    # By the Cayley–Hamilton theorem, the columns of M minus one multiplier are eigenvectors of the other.
    vectors = []
    for other, axis in zip(scaled[::-1], np.eye(2), strict=True):
        columns = product - other * np.eye(2)
        vectors.append(columns[:, abs(columns).max(0).argmax()] if columns.any() else axis)
    return values, np.array(vectors, complex).T


def stability_of(
    multipliers: Multipliers, residue: float, residue_error: float, multiplier_errors: Array | float = 0.0
) -> str:
    """Name the stability: elliptic, hyperbolic, parabolic, or (for r > 2) partially hyperbolic.

    An orbit is parabolic if it has no multiplier off the unit circle and one at ±1, within the errors.
    """
    if len(multipliers) == 2:
        if min(abs(residue), abs(1 - residue)) <= residue_error < math.inf:
            return "parabolic"
        return "elliptic" if 0 < residue < 1 else "hyperbolic"
    tolerance = np.maximum(_UNIT_CIRCLE_TOLERANCE, multiplier_errors)
    is_neutral = (abs(abs(multipliers) - 1) <= tolerance) & np.isfinite(multipliers)
    if not is_neutral.all():
        return "partially hyperbolic" if is_neutral.any() else "hyperbolic"
    return "parabolic" if (abs(multipliers.imag) <= tolerance).any() else "elliptic"


def local_rotation_of(return_map: ReturnMap, cycle: Cycle, jacobians: Array, residue: float) -> float:
    """Return the turns that nearby points make about an elliptic orbit in one period, for r = 2.

    A map cannot tell ν from ν + 1, so its value lies between 0 and 1/2. A forced flow in the plane has a definite
    number of turns. It is counted by following a tangent vector, and is positive from the first variable towards the
    second.
    """
    fraction = math.asin(math.sqrt(residue)) / math.pi
    system = return_map.system
    if return_map.has_charts or not system.is_flow:
        return fraction
    steps = return_map.step_count(cycle.durations)
    # Each segment starts with the vector with which the segment before it ended.
    vectors = np.zeros((system.n, 1, cycle.period))
    vector = np.array([1.0, 0.0])
    for index in range(cycle.period):
        vectors[:2, 0, index] = vector
        vector = jacobians[:, :, index] @ vector
        vector /= np.hypot(*vector)
    dt = float(cycle.durations[0]) / steps
    path = store_tangents(return_map.orbits_from(cycle.points, dt, vectors), steps)[..., 0].T
    angles = np.unwrap(np.arctan2(path[1], path[0]), axis=0)
    turns = float((angles[-1] - angles[0]).sum()) / math.tau
    # One vector turns by less than half a turn more or less than the mean, in the sense that M gives.
    signed = math.copysign(fraction, monodromy(jacobians)[0][1, 0])
    return signed + round(turns - signed)
