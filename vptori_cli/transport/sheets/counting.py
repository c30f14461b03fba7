"""The volume of a turnstile, by counting the orbits that leave through it.

An orbit leaves if it came from inside the unstable sheet and goes to the outside of the stable one. So, from the
halfway plane, its past turns back at the first end, and its future passes the second. The volume is the flux of these
orbits through that plane, which is counted with signs because an orbit may cross it several times. The points are
quasi-random in a box, which grows until no crossing lies near its faces.

Deep lobes leave the fates of some orbits open to doubt, so the volume is the mean under two rules. Its error is their
difference, plus twice the standard error of random points.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.monitor import checkpoint
from vptori_cli.periodic.space_map import cross
from vptori_cli.transport.sheets.connection import Connection


@dataclass(frozen=True)
class CountingSettings:
    """The rules and the sizes of the count."""

    #: Under each rule, an orbit has turned back, or has passed an end, when its progress first reaches these values.
    #: The first pair is lowered by the largest setback of the orbits on the sheets, which may not exceed a limit.
    turned: tuple[float, float] = (-0.1, -0.01)
    passed: tuple[float, float] = (1.3, 0.9)
    max_setback: float = 0.3
    #: An orbit that has done neither after this much growth is trapped.
    max_growth: float = 30.0
    #: The base 2 logarithm of the number of points, for a cheap map and for a costly one or a flow.
    log_points: tuple[int, int] = (20, 17)
    #: The box is found with 2 to this power fewer points, in at most so many rounds.
    log_trial_share: int = 4
    rounds: int = 10
    #: A face moves out by four times this share of the box if a crossing lies within this share of it.
    margin: float = 0.1


COUNTING = CountingSettings()


def counted_volume(connection: Connection) -> tuple[float, float] | None:
    """Return the volume that leaves in one iterate of F and its error, or None if it cannot be counted."""
    checkpoint("counting the orbits that cross")
    sheet = connection.unstable
    system = sheet.map.system
    log_points = COUNTING.log_points[1] if system.is_flow else system.budget.amount(*COUNTING.log_points)
    if connection.setback > COUNTING.max_setback:
        return None
    frame = _frame(connection)
    coordinates = frame @ connection.samples
    box = np.array([coordinates.min(1), coordinates.max(1)]).T
    box[0] = connection.middle + np.array([-1, 1]) * min(0.5, sheet.exponents[1] / 2)
    is_free = np.array([[True], [True], [not sheet.winding.any()]])
    box = np.where(is_free, box, [0.0, 1.0])
    for _ in range(COUNTING.rounds):
        shares, _ = _crossings(connection, frame, box, log_points - COUNTING.log_trial_share)
        is_near = is_free & (COUNTING.margin > np.array([shares.min(1, initial=1), 1 - shares.max(1, initial=0)]).T)
        if not is_near.any():
            break
        box = box + 4 * COUNTING.margin * np.diff(box) * is_near * [-1, 1]
    else:
        return None
    _, weights = _crossings(connection, frame, box, log_points)
    volumes = weights.sum(1)
    error = float(2 * np.linalg.norm(weights.mean(0)) + np.ptp(volumes))
    return (float(volumes.mean()), error) if error < volumes.mean() else None


def _frame(connection: Connection) -> Array:
    """Return three covectors as rows: the direction, one across it, and one that counts any turns along the circles."""
    direction, winding = connection.direction, connection.unstable.winding
    if winding.any():
        return np.array([direction, cross(direction, winding), winding / (winding @ winding)])
    metric = connection.metric
    return np.vstack([direction, np.linalg.svd((direction @ np.linalg.inv(metric))[None])[2][1:] @ metric])


def _crossings(connection: Connection, frame: Array, box: Array, log_points: int) -> tuple[Array, Array]:
    """Return where in a box (3, 2) the leaving orbits cross, as shares (3, m), and their volumes (2, m) by rule."""
    from scipy.stats import qmc  # This import is slow, and few turnstiles need it.

    space_map = connection.unstable.map
    shares = qmc.Sobol(3, seed=0).random_base2(log_points).T
    points = np.linalg.solve(frame, box[:, :1] + np.diff(box) * shares)
    with np.errstate(all="ignore"):  # An orbit may escape.
        before, after = (connection.direction @ each - connection.middle for each in (points, space_map(points)))
        (chosen,) = np.nonzero(before * after < 0)
        leaves = _passes(connection, space_map, 1, points[:, chosen])
        chosen, leaves = chosen[leaves.any(0)], leaves[:, leaves.any(0)]
        leaves &= ~_passes(connection, space_map.inverse, -1, points[:, chosen])
    chosen, leaves = chosen[leaves.any(0)], leaves[:, leaves.any(0)]
    cell = abs(np.diff(box).prod() / np.linalg.det(frame)) / 2**log_points
    density = space_map.density(points[:, chosen]) if len(chosen) else 0.0
    return shares[:, chosen], leaves * np.sign(after[chosen]) * cell * density


def _passes(connection: Connection, step: Callable[[Array], Array], sense: int, points: Array) -> Flags:
    """Return by each rule whether the orbits pass an end or leave the domain, before they turn back: shape (2, m)."""
    turned, passed = np.array(COUNTING.turned)[:, None] - connection.setback, np.array(COUNTING.passed)[:, None]
    result = np.full((2, points.shape[1]), False)
    is_open = ~result
    alive = np.arange(points.shape[1])
    for _ in range(math.ceil(COUNTING.max_growth / min(connection.unstable.exponent, connection.stable.exponent))):
        if not len(alive):
            break
        points = step(points)
        progress = sense * (connection.direction @ points - connection.middle)
        result[:, alive] |= is_open & ~(progress < passed)
        is_open &= (turned < progress) & (progress < passed)
        goes_on = is_open.any(0)
        points, alive, is_open = points[:, goes_on], alive[goes_on], is_open[:, goes_on]
    return result
