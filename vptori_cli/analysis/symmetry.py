"""Reversibility, and the identities that it imposes on a rotational torus.

The reversor sought negates the d angles. For a flow it keeps the action; for a map it replaces the
action by its image, as for any map z' = z - g(x), x' = x + Ω(z') with g odd.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.analysis.sampling import sample
from vptori_cli.core.arrays import Array
from vptori_cli.fourier.torus import Torus
from vptori_cli.scaling.tori import to_scaled_variables
from vptori_cli.systems.system import System

# The points on each axis at which the symmetry is tested, by dimension.
_SAMPLES = {1: 8192, 2: 256, 3: 40, 4: 16}


@dataclass(frozen=True)
class Symmetry:
    """The θ about which the angles are odd, and the largest violation of each variable's identity."""

    centre: tuple[float, ...]
    defects: tuple[float, ...]


def is_reversible(system: System, parameters: Mapping[str, float], near: Array) -> bool:
    """Whether a system in working units has that reversor, tested at random angles about the point `near`."""
    if system.is_angle.sum() != system.d:
        return False
    angle, random = system.is_angle[:, None], np.random.default_rng(0).random((system.n, 16))
    points = np.where(angle, system.periods[:, None] * random, near[:, None] + 0.01 * random)
    if system.is_flow:
        sign = np.where(angle, -1, 1)
        mismatch = system(sign * points, parameters) + sign * system(points, parameters)
    else:

        def reverse(points: Array) -> Array:
            return np.where(angle, -points, system(points, parameters))

        mismatch = system(reverse(system(points, parameters)), parameters) - reverse(points)
    return bool(abs(mismatch).max() < 1e-11)


def symmetry(system: System, torus: Torus) -> Symmetry | None:
    """The angles are odd about the centre, and the action is even about it (for a map, about centre + ω/2).

    None where the system has no known reversor or the torus is not rotational.
    """
    system, torus = to_scaled_variables(system, torus)
    winding = torus.winding[system.is_angle]
    if np.linalg.matrix_rank(winding) < system.d or not is_reversible(system, torus.parameters, torus.mean):
        return None
    centre = -np.linalg.solve(winding, torus.mean[system.is_angle]) + 0.0
    about = centre + np.outer(~system.is_angle & (not system.is_flow), torus.omega / 2)
    shifted = torus.coefficients * np.exp(1j * math.tau * (about @ torus.modes.T))
    shifted[:, 0] += torus.winding @ centre
    # f(θ) + f(-θ) has twice the real parts as its coefficients, and f(θ) - f(-θ) twice the imaginary ones.
    wrong = 2 * np.where(system.is_angle[:, None], shifted.real, 1j * shifted.imag)
    violation = replace(torus, winding=0 * torus.winding, coefficients=wrong)
    _, defects, _ = sample(violation, (_SAMPLES[system.d],) * system.d)
    largest = system.to_user(abs(defects).reshape(system.n, -1).max(1))
    return Symmetry(tuple(centre.tolist()), tuple(largest.tolist()))
