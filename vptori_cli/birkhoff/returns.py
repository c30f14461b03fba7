"""The orbits that come back to their initial condition, and so are periodic, whether they are stable or not.

Round-off takes the computed orbit of an unstable periodic point away, after which it looks chaotic. So the test uses
only the first return. The orbit of a map must return to within 1e-12·(1 + max |x|). That of a flow must return to
within 1e-9·(1 + max |x|), or 100 times the error of a step if that is more. A forced flow is tested after each period.
For a steady flow, Newton's method in the time finds each passage through the plane that is normal to the initial
velocity. All quantities are in scaled variables.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.birkhoff.following import follow_orbits
from vptori_cli.birkhoff.resonances import RESONANCE
from vptori_cli.core.arrays import Array
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.systems.system import System

# The distance within which the orbit of a flow has returned, and the least ratio of this distance to a step's error.
_FLOW_TOLERANCE = 1e-9
_TOLERANCE_OVER_STEP_ERROR = 100
# A steady flow is tested at this many of its first passages near the initial condition.
_MAX_PASSAGES = 8
# The number of Newton steps in the time of a passage.
_PASSAGE_STEPS = 4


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


def flow_return_tolerance(step_error: float) -> float:
    """Return the relative distance within which the orbit of a flow has returned to its initial condition."""
    return max(_FLOW_TOLERANCE, _TOLERANCE_OVER_STEP_ERROR * step_error)


def first_returns(
    system: System, parameters: Array, starts: Array, steps: int, dt: float, step_error: float
) -> dict[int, Return]:
    """Find which of m orbits return within `steps` steps. The other arguments are as in `follow_orbits`.

    Returns
    -------
    dict
        The `Return` of each periodic orbit, by its index.
    """
    tolerance = flow_return_tolerance(step_error) if system.is_flow else RESONANCE.return_tolerance
    tolerances = tolerance * (1 + abs(starts).max(0))
    followed = follow_orbits(system, parameters, starts, steps + steps % 2 + 2, dt, step_error, stores=True)
    gaps = system.wrap_angles(followed.path.transpose(1, 0, 2) - starts[..., None])
    if system.is_steady:
        return _steady_returns(system, parameters, followed.path, followed.moves, gaps, dt, step_error, tolerances)

    phases = round(1 / dt)
    distances = abs(gaps[:, :, phases::phases]).max(0)
    has_returned = distances < tolerances[:, None]
    found = {}
    for orbit in np.flatnonzero(has_returned.any(1)).tolist():
        period = 1 + int(has_returned[orbit].argmax())
        moves = followed.moves[orbit, :, : period * phases]
        oscillations = np.cumsum(moves - moves.mean(1, keepdims=True), 1)
        powers = (abs(np.fft.rfft(oscillations)) ** 2).sum(0)
        powers[0] = tolerance**2
        found[orbit] = Return(period, distances[orbit, period - 1], moves.sum(1) / period, powers.argmax() / period)
    return found


def floquet_exponent(system: System, parameters: Array, start: Array, time: float, dt: float) -> float:
    """Return the Lyapunov exponent of a periodic orbit, from one column of parameters and its initial condition."""
    time = time or dt
    steps = math.ceil(time / dt - 1e-6)
    identity = np.eye(system.n)[..., None]
    matrix = integrate_orbits(system, parameters, start, steps, time / steps, identity, stored="nothing").tangents
    if not np.isfinite(matrix).all():
        return math.nan
    return max(0.0, math.log(abs(np.linalg.eigvals(matrix[..., 0])).max()) / time)


def _steady_returns(
    system: System,
    parameters: Array,
    paths: Array,
    moves: Array,
    gaps: Array,
    dt: float,
    step_error: float,
    tolerances: Array,
) -> dict[int, Return]:
    """Find the equilibria and the closed orbits of a steady flow. `gaps` (n, m, steps) are offsets from the starts."""
    starts = paths[:, :, 0].T
    velocities = system(starts, system.parameters_by_name(parameters))
    is_at_rest = abs(velocities).max(0) < RESONANCE.return_tolerance * (1 + abs(starts).max(0))
    found = {orbit: Return(0.0, 0.0, np.zeros(system.n), 0.0) for orbit in np.flatnonzero(is_at_rest).tolist()}
    if system.d == 1:
        return found  # The closed orbits of a flow in the plane are its tori.

    heights = (gaps * velocities[..., None]).sum(0)
    is_near = np.linalg.norm(gaps, axis=0) < 1.5 * np.linalg.norm(moves, axis=1)
    passes = (heights[:, :-1] < 0) & (heights[:, 1:] >= 0) & is_near[:, :-1] & ~is_at_rest[:, None]
    orbits, steps = np.nonzero(passes & (passes.cumsum(1) <= _MAX_PASSAGES))
    if not len(orbits):
        return found
    columns = parameters[:, orbits]
    origins = paths[orbits, :, steps].T
    normals = velocities[:, orbits]
    delays = dt * heights[orbits, steps] / (heights[orbits, steps] - heights[orbits, steps + 1])
    for _ in range(_PASSAGE_STEPS):
        last_moves = follow_orbits(system, columns, origins, 2, delays / 2, step_error, stores=True).moves.sum(2).T
        misses = gaps[:, orbits, steps] + last_moves
        speeds = system(origins + last_moves, system.parameters_by_name(columns))
        delays = (delays - (misses * normals).sum(0) / (speeds * normals).sum(0)).clip(-dt, 2 * dt)
    distances = abs(misses).max(0)
    for index in np.flatnonzero(distances < tolerances[orbits]).tolist():
        orbit = int(orbits[index])
        time = steps[index] * dt + delays[index]
        total_move = moves[orbit, :, : steps[index]].sum(1) + last_moves[:, index]
        # A distance along the orbit is an error in the time, which is larger where the orbit is slow.
        error = max(distances[index], step_error * steps[index]) / min(1.0, np.linalg.norm(normals[:, index]))
        found.setdefault(orbit, Return(time, error, total_move / time, 1 / time))
    return found
