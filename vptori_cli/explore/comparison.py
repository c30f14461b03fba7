"""Periodic orbits set against the torus that they approach."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vptori_cli.analysis.locating import intersect_lines
from vptori_cli.breakup.greene.thresholds import from_flat_torus
from vptori_cli.explore.approximants import Approximants
from vptori_cli.fourier.torus import Torus
from vptori_cli.periodic.symmetric import SymmetricFamily, SymmetricOrbit
from vptori_cli.scaling.tori import scaled_torus_of

# d(n) costs a sum of the whole series at each point of each orbit, so it stops here.
COMPARED_PERIOD = 8000


@dataclass(frozen=True)
class Comparison:
    """A periodic orbit beside the torus at the same ε: its residue, d(n), and its free parameters' values."""

    period: int
    residue: float
    distance: float
    free: dict[str, float]
    free_difference: float


def compare(approximants: Approximants, torus: Torus) -> Iterator[Comparison]:
    """Each orbit up to COMPARED_PERIOD that can be followed as far as the torus, shortest first."""
    system, scaled = approximants.system, scaled_torus_of(approximants.system, torus)
    action_unit = system.units.variables[int(system.is_angle.argmin())]
    for family in (family for family in approximants.families if family.vector[-1] <= COMPARED_PERIOD):
        for *_, found in deque(from_flat_torus(family, approximants.start, approximants.direction, torus.eps), 1):
            if found.eps == torus.eps:
                values = (found.unknowns[1:] * system.units.free).tolist()
                free = dict(zip(system.definition.free, values, strict=True))
                difference = max((abs(value - torus.parameters[name]) for name, value in free.items()), default=0.0)
                distance = _vertical_distance(family, found, scaled) * action_unit
                yield Comparison(found.period, found.residue, distance, free, difference)


def _vertical_distance(family: SymmetricFamily, found: SymmetricOrbit, torus: Torus) -> float:
    """d(n): the mean distance in the action between the orbit's points and the torus at the same angles."""
    system, theta = family.system, np.outer(found.turns, np.arange(found.period)) % found.period / found.period
    upwards = np.tile(np.where(system.is_angle, 0.0, 1.0)[:, None], found.period)
    met = intersect_lines(system, torus, theta, family.points(found), upwards)
    return float(abs(met.along).mean()) if met.is_found.all() else math.nan
