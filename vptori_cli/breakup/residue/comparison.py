"""The distance between a torus and the periodic orbits that approximate it, at the same value of ε."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.scaling.tori import scaled_torus_of
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.locating import intersect_lines
from vptori_cli.tori.fourier.torus import Torus

# The longest period that is compared. The distance costs a sum of the whole Fourier series at each point of an orbit.
COMPARED_PERIOD = 8000


@dataclass(frozen=True)
class Comparison:
    """One periodic orbit compared with the torus, in the user's variables.

    Attributes
    ----------
    period, residue
        The period n of the orbit, and Greene's residue.
    distance
        d(n), the mean distance in the action between the points of the orbit and the torus at the same angles.
        It is NaN past breakup.
    free
        The values of the free parameters of the orbit.
    free_difference
        The largest difference between these values and the values of the torus.
    residue_error
        The estimate of the error of the residue.
    residue_hyperbolic
        For a circle, the residue of the hyperbolic orbit. `residue` is then that of its partner, the minimax orbit.
    """

    period: int
    residue: float
    distance: float
    free: dict[str, float]
    free_difference: float
    residue_error: float
    residue_hyperbolic: float | None = None


def free_parameters(
    system: System, parameters: Mapping[str, float], names: Sequence[str], user_torus: Torus | None
) -> tuple[dict[str, float], float]:
    """Return the `free` and the `free_difference` of a `Comparison`, from the scaled parameters of an orbit."""
    user_values = system.units.to_user_parameters(system.definition, parameters)
    free = {name: user_values[name] for name in names}
    if user_torus is None:
        return free, math.nan
    return free, max((abs(value - user_torus.parameters[name]) for name, value in free.items()), default=0.0)


def mean_distance(system: System, user_torus: Torus, points: Array, theta: Array, is_vertical: bool) -> float:
    """Return d(n), or NaN if the torus cannot be located beside some point.

    Parameters
    ----------
    system
        The system, in scaled variables.
    user_torus
        The torus, in the user's variables.
    points : (n, period)
        The points of the orbit, in scaled variables.
    theta : (d, period)
        A guess of the θ of each point.
    is_vertical
        Whether the distance is taken at fixed angles, and not normal to the torus.
    """
    torus = scaled_torus_of(system, user_torus)
    directions = np.tile(np.where(system.is_angle, 0.0, 1.0)[:, None], points.shape[1]) if is_vertical else None
    met = intersect_lines(system, torus, theta, points, directions)
    gaps = system.to_user(system.wrap_angles(torus(met.theta) - points))
    return float(np.linalg.norm(gaps, axis=0).mean()) if met.is_found.all() else math.nan
