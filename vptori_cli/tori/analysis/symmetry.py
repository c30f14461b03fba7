"""Reversibility, and the identities that it imposes on a rotational torus.

The reversor sought negates the d angles. For a flow it keeps the action; for a map it replaces the
action by its image, as for any map z' = z - g(x), x' = x + Ω(z') with g odd.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.scaling.tori import to_scaled_variables
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.sampling import sample
from vptori_cli.tori.fourier.torus import Torus

# The points on each axis at which the symmetry is tested, by dimension.
_SAMPLES = {1: 8192, 2: 256, 3: 40, 4: 16}
# A system counts as reversible if its identity holds to this accuracy, in scaled variables.
_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Symmetry:
    """The θ about which the angles are odd, and the largest violation of each variable's identity."""

    centre: tuple[float, ...]
    defects: tuple[float, ...]


def is_reversible(system: System, parameters: Mapping[str, float], near: Array) -> bool:
    """Test whether a system has the reversor R, which means f∘R∘f = R for a map and X∘R = −DR·X for a flow.

    Parameters
    ----------
    system
        The system in scaled variables.
    parameters
        The value of each parameter.
    near
        A point of shape (n,). The test uses 16 points with random angles and with actions near this point.

    Returns
    -------
    bool
        Whether the identity holds at all those points.
    """
    if system.is_angle.sum() != system.d:
        return False
    angle = system.is_angle[:, None]
    random = np.random.default_rng(0).random((system.n, 16))
    points = np.where(angle, system.periods[:, None] * random, near[:, None] + 0.01 * random)
    if system.is_flow:
        sign = np.where(angle, -1, 1)
        mismatch = system(sign * points, parameters) + sign * system(points, parameters)
    else:

        def reverse(points: Array) -> Array:
            return np.where(angle, -points, system(points, parameters))

        mismatch = system(reverse(system(points, parameters)), parameters) - reverse(points)
    return bool(abs(mismatch).max() < _TOLERANCE)


def symmetry(system: System, torus: Torus) -> Symmetry | None:
    """Measure how well a torus satisfies the identities that reversibility imposes.

    The angles are odd functions of θ about a centre. The action is even about the same centre for a flow, and about the
    centre plus ω/2 for a map.

    Parameters
    ----------
    system, torus
        The system and the torus, both in the user's variables.

    Returns
    -------
    Symmetry or None
        The centre and the violations. The result is None if the torus is not rotational or the system lacks the
        reversor.
    """
    scaled_system, scaled_torus = to_scaled_variables(system, torus)
    is_angle = scaled_system.is_angle
    winding = scaled_torus.winding[is_angle]
    if np.linalg.matrix_rank(winding) < system.d:
        return None
    if not is_reversible(scaled_system, scaled_torus.parameters, scaled_torus.mean):
        return None
    centre = -np.linalg.solve(winding, scaled_torus.mean[is_angle]) + 0.0  # adding 0.0 turns -0.0 into 0.0
    centres = centre + np.outer(~is_angle & (not system.is_flow), scaled_torus.omega / 2)
    shifted = scaled_torus.coefficients * np.exp(1j * math.tau * (centres @ scaled_torus.modes.T))
    shifted[:, 0] += scaled_torus.winding @ centre
    # The coefficients of f(θ) + f(-θ) are twice the real parts, and those of f(θ) - f(-θ) twice the imaginary parts.
    coefficients = 2 * np.where(is_angle[:, None], shifted.real, 1j * shifted.imag)
    violation = replace(scaled_torus, winding=0 * scaled_torus.winding, coefficients=coefficients)
    _, scaled_defects, _ = sample(violation, (_SAMPLES[system.d],) * system.d)
    user_defects = scaled_system.to_user(abs(scaled_defects).reshape(system.n, -1).max(1))
    return Symmetry(centre=tuple(centre.tolist()), defects=tuple(user_defects.tolist()))
