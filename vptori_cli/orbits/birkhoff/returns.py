"""The orbits that come back to their initial condition, and so are periodic, whether they are stable or not.

Round-off takes the computed orbit of an unstable periodic point away, after which it looks chaotic. So the test uses
only the first return. The orbit of a map must return to within 1e-12·(1 + max |x|). That of a flow must return to
within 1e-9·(1 + max |x|), or 100 times the error of a step if that is more. A forced flow is tested after each period,
and a steady flow at each passage through the plane that is normal to its initial velocity.

An orbit that circles a periodic orbit at a few times this tolerance comes within it by chance, after several periods.
The period of an orbit that has returned is therefore that of its first return to within 1000 times the tolerance. All
quantities are in scaled variables.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.integrate.driver import Orbits, follow
from vptori_cli.orbits.integrate.events import passages
from vptori_cli.orbits.integrate.methods import fastest_method
from vptori_cli.orbits.integrate.paths import store_paths
from vptori_cli.systems.system import System

# The relative distance within which the orbit of a map, and that of a flow, has returned.
_MAP_TOLERANCE = 1e-12
_FLOW_TOLERANCE = 1e-9
# The least ratio of the second distance to a step's error.
_TOLERANCE_OVER_STEP_ERROR = 100
# An earlier return within this multiple of the tolerance gives the period.
_NEAR_RETURN = 1000
# Beyond this size of a point, the tolerance grows only with the round-off, or else angles would return by chance.
_LARGE_POINT = 100
# A steady flow is tested at this many of its first passages.
_MAX_PASSAGES = 64


@dataclass(frozen=True)
class Return:
    """A periodic orbit.

    Attributes
    ----------
    time
        The least period, which is 0 for an equilibrium.
    error
        The distance by which the orbit misses its initial condition.
    speeds : (n,)
        The mean speed of each variable.
    line
        The frequency of the strongest spectral line, or 0 for a fixed point.
    """

    time: float
    error: float
    speeds: Array
    line: float


def first_returns(orbits: Orbits, steps: int, least_tolerances: Array | float = 0.0) -> dict[int, Return]:
    """Find which of m orbits return.

    Parameters
    ----------
    orbits
        The orbits at their initial conditions, with a common time step and no tangent vectors.
    steps
        The most steps before the return.
    least_tolerances : (m,), optional
        A relative distance that is accepted even if it exceeds the usual one.

    Returns
    -------
    dict
        The `Return` of each periodic orbit, by its index.
    """
    system = orbits.system
    starts = orbits["point"].copy()
    largest = abs(starts).max(0)
    sizes = np.minimum(1 + largest, _LARGE_POINT + largest * (4 * math.ulp(1.0) / _MAP_TOLERANCE))
    usual = max(_FLOW_TOLERANCE, _TOLERANCE_OVER_STEP_ERROR * orbits.step_error) if system.is_flow else _MAP_TOLERANCE

    def least_periods(distances: Array) -> dict[int, int]:
        """Return the index of the return that gives the period, for each orbit that has one in `distances` (k, m)."""
        tolerances = np.maximum(usual, least_tolerances) * sizes
        first_near = (distances < np.maximum(tolerances, _NEAR_RETURN * usual)).argmax(0)
        return {orbit: int(first_near[orbit]) for orbit in np.flatnonzero((distances < tolerances).any(0)).tolist()}

    if not system.is_steady:
        phases = round(1 / orbits["dt"][0])
        paths = store_paths(orbits, steps + phases, method=fastest_method(system, 0))
        distances = abs(system.wrap_angles(paths.points[..., phases::phases].transpose(1, 2, 0) - starts[:, None])).max(
            0
        )
        found = {}
        for orbit, index in least_periods(distances).items():
            period = 1 + index
            moves = paths.of(orbit)[1][:, : period * phases]
            powers = (abs(np.fft.rfft(np.cumsum(moves - moves.mean(1, keepdims=True), 1))) ** 2).sum(0)
            powers[0] = (usual * sizes[orbit]) ** 2
            found[orbit] = Return(period, distances[index, orbit], moves.sum(1) / period, powers.argmax() / period)
        return found

    velocities = system(starts, system.parameters_by_name(orbits["parameters"]))
    is_at_rest = abs(velocities).max(0) < _MAP_TOLERANCE * sizes
    found = {orbit: Return(0.0, 0.0, np.zeros(system.n), 0.0) for orbit in np.flatnonzero(is_at_rest).tolist()}
    if system.d == 1:
        return found  # The closed orbits of a flow in the plane are its tori.
    points, times = passages(orbits, starts, np.nan_to_num(velocities), _MAX_PASSAGES, steps)
    moves = points - starts[:, None]
    distances = abs(system.wrap_angles(moves)).max(0)
    for orbit, index in least_periods(distances).items():
        time = times[index, orbit]
        miss = max(distances[index, orbit], orbits.step_error * time / orbits["dt"][orbit])
        # A distance along the orbit is an error in the time, which is larger where the orbit is slow.
        error = miss / min(1.0, float(np.linalg.norm(velocities[:, orbit])))
        found.setdefault(orbit, Return(time, error, moves[:, index, orbit] / time, 1 / time))
    return found


def floquet_exponent(system: System, parameters: Array, start: Array, time: float, dt: float, error: float) -> float:
    """Return the Lyapunov exponent of a periodic orbit, from one column of parameters and its initial condition."""
    time = time or dt
    steps = math.ceil(time / dt - 1e-6)
    # A tangent vector may grow fast beside a point that hardly moves, so the error of the point is no guide.
    parts = 4 if system.is_flow else 1
    orbit = Orbits.start(system, parameters, start, time / (steps * parts), np.eye(system.n)[..., None], error)
    follow(orbit, steps * parts)
    if not np.isfinite(orbit["tangents"]).all():
        return math.nan
    return max(0.0, math.log(abs(np.linalg.eigvals(orbit["tangents"][..., 0])).max()) / time)
