"""The distance between a torus and the periodic orbits that approximate it, at the same value of ε."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vptori_cli.analysis.locating import intersect_lines
from vptori_cli.breakup.greene.thresholds import from_flat_torus
from vptori_cli.explore.approximants import Approximants
from vptori_cli.fourier.torus import Torus
from vptori_cli.periodic.symmetric import SymmetricFamily, SymmetricOrbit
from vptori_cli.scaling.tori import scaled_torus_of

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


def compare(approximants: Approximants, torus: Torus) -> Iterator[Comparison]:
    """Continue the periodic orbits to the ε of a torus, and compare them with the torus.

    Parameters
    ----------
    approximants
        The periodic orbits.
    torus
        The torus, in the user's variables.

    Yields
    ------
    Comparison
        One record for each orbit up to `COMPARED_PERIOD` whose continuation reaches the torus, shortest first.
    """
    scaled_system = approximants.system
    scaled_torus = scaled_torus_of(scaled_system, torus)
    action_unit = scaled_system.units.variables[int(scaled_system.is_angle.argmin())]
    for family in approximants.families:
        if family.vector[-1] > COMPARED_PERIOD:
            continue
        orbit = continued_to(approximants, family, torus.eps)
        if orbit is None:
            continue
        user_values = (orbit.unknowns[1:] * scaled_system.units.free).tolist()
        user_free = dict(zip(scaled_system.definition.free, user_values, strict=True))
        differences = [abs(value - torus.parameters[name]) for name, value in user_free.items()]
        yield Comparison(
            period=orbit.period,
            residue=orbit.residue,
            distance=_action_distance(family, orbit, scaled_torus) * action_unit,
            free=user_free,
            free_difference=max(differences, default=0.0),
            residue_error=family.residue_error(orbit),
        )


def continued_to(approximants: Approximants, family: SymmetricFamily, eps: float) -> SymmetricOrbit | None:
    """Return the orbit of a family at `eps`, or None if its continuation ends earlier."""
    last = None
    for recent in from_flat_torus(family, approximants.start, approximants.direction, stop=eps):
        last = recent[-1]
    return last if last is not None and last.eps == eps else None


def _action_distance(family: SymmetricFamily, orbit: SymmetricOrbit, scaled_torus: Torus) -> float:
    """Return d(n) in scaled variables, or NaN if the torus cannot be located at the angles of some point."""
    system = family.system
    # A rigid rotation gives the first guess of the θ at which the torus has the angles of each point.
    theta = np.outer(orbit.turns, np.arange(orbit.period)) % orbit.period / orbit.period
    action_directions = np.tile(np.where(system.is_angle, 0.0, 1.0)[:, None], orbit.period)
    intersections = intersect_lines(system, scaled_torus, theta, family.points(orbit), action_directions)
    return float(abs(intersections.along).mean()) if intersections.is_found.all() else math.nan
