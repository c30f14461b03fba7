"""The pass along many orbits that gathers all the evidence for their classification.

Each orbit carries one tangent vector. The speed of each variable is averaged with the window of `averages.py`, over
each half of a stretch of the orbit and over the whole stretch. The error of such an average falls as N⁻⁵, so the halves
show the error of the whole with a margin of about 32.

A lengthened orbit goes on from where it stopped. Its tangent vector and its stored points then cover the whole orbit,
and its averages cover the new stretch. All quantities are in scaled variables.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.birkhoff.averages import MeanSpeeds, window_over
from vptori_cli.orbits.integrate.accumulators import Growth, IntegrationError
from vptori_cli.orbits.integrate.driver import Orbits, follow
from vptori_cli.orbits.integrate.methods import fastest_method
from vptori_cli.orbits.integrate.paths import Paths, store_paths
from vptori_cli.systems.levels import along_level
from vptori_cli.systems.system import System


@dataclass(frozen=True)
class Evidence:
    """The evidence from m orbits.

    Attributes
    ----------
    orbits
        The orbits at their ends, from which they can be lengthened.
    paths
        Their points, if these are stored.
    stretch
        The number of steps that the averages cover.
    speeds, half_speeds : (n, m), (2, n, m)
        The mean speed of each variable, over the whole stretch and over each half.
    twists : (n, m)
        The derivatives of `speeds` along the initial unit tangent vector.
    log_growth : (2, m)
        The logarithm of the growth of the tangent vector, up to the middle of the orbit and up to its end.
    """

    orbits: Orbits
    paths: Paths | None
    stretch: int
    speeds: Array
    half_speeds: Array
    twists: Array
    log_growth: Array


def start_orbits(system: System, parameters: Array, starts: Array, dt: float, step_error: float | None) -> Orbits:
    """Return orbits with a unit tangent vector in their level set. (√2, √3, ...) lies along no special direction."""
    vector = np.sqrt(np.arange(2, 2 + system.n)) * ~system.is_time
    vectors = np.tile(vector[:, None], starts.shape[1])
    projected = along_level(system, starts, system.parameters_by_name(parameters), vectors)
    vectors = np.where(np.isfinite(projected), projected, vectors)
    orbits = Orbits.start(
        system, parameters, starts, dt, (vectors / np.linalg.norm(vectors, axis=0))[:, None], step_error
    )
    orbits["log_scale"] = np.zeros(len(orbits))
    return orbits


def gather_evidence(orbits: Orbits, steps: int, stores: bool, earlier: Paths | None = None) -> Evidence:
    """Follow orbits from `start_orbits` further.

    Parameters
    ----------
    orbits
        The orbits, which are advanced in place.
    steps
        The number of steps that each has made afterwards. It is a multiple of 4.
    stores
        Whether to store the points.
    earlier
        The points that have been stored so far.

    Returns
    -------
    Evidence
    """
    system = orbits.system
    rows = tuple(range(system.n))
    whole = MeanSpeeds("whole", rows, with_tangents=True)
    half = MeanSpeeds("half", rows)
    accumulators = [whole, half, Growth(), *[IntegrationError()] * system.is_flow]
    method = fastest_method(system, 1)
    first = orbits.steps
    stretch = steps - first
    middle = first + stretch // 2
    orbits[whole.name] = np.zeros((system.n, 2, len(orbits)))
    pieces = [earlier] if earlier else []
    log_growth = {first: Growth.logarithm(orbits)}
    half_speeds = []
    for begin, end in ((first, middle), (middle, steps)):
        orbits[half.name] = np.zeros((system.n, 1, len(orbits)))
        windows = {"whole_window": window_over(first, stretch), "half_window": window_over(begin, end - begin)}
        for stop in sorted({end, steps // 2} if begin < steps // 2 < end else {end}):
            if stores:
                pieces.append(store_paths(orbits, stop - orbits.steps, accumulators, method, **windows))
            else:
                follow(orbits, stop - orbits.steps, accumulators, None, method, **windows)
            log_growth[stop] = Growth.logarithm(orbits)
        half_speeds.append(half.means(orbits, end - begin)[:, 0])
    speeds, twists = whole.means(orbits, stretch).swapaxes(0, 1)
    return Evidence(
        orbits=orbits,
        paths=Paths.joined(pieces) if stores else None,
        stretch=stretch,
        speeds=speeds,
        half_speeds=np.array(half_speeds),
        twists=twists,
        log_growth=np.array([log_growth[min(log_growth, key=lambda stop: abs(stop - steps // 2))], log_growth[steps]]),
    )
