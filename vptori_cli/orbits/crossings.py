"""Where an orbit passes through a plane section."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from vptori_cli.systems.system import Array, System

# A map's orbit never lands on the section, so the nearest of its points are taken: one in this many.
_SLAB = 20


def crossings(system: System, path: Array, moves: Array, dt: float, levels: Mapping[int, float], most: int) -> Array:
    """The points (n, N) at which the variables of `levels` have those values: exactly for the first, in a flow.

    A forced flow is seen once in each period, from its start, so its steps must divide the period.
    """
    rows = [row for row in levels if not (system.is_forced and row == system.d)]

    def offsets(path: Array, rows: list[int]) -> Array:
        gaps, periods = path[rows] - np.array([levels[row] for row in rows])[:, None], system.periods[rows, None]
        return np.asarray(gaps - periods * np.rint(gaps / np.where(periods, periods, 1)))

    with np.errstate(all="ignore"):  # an orbit may escape to infinity
        if system.is_forced:
            path = path[:, :: round(1 / dt)]
        elif system.is_flow and rows:
            part = -offsets(path, rows[:1])[0] / moves[rows[0]]
            # A parabola through three points, since a straight step would blur the section.
            curved = (np.roll(moves, -1, 1) - moves) * part * (part - 1) / 2
            points = path + part * moves + curved - moves * curved[rows[0]] / moves[rows[0]]
            path, rows = points[:, :-1][:, ((part >= 0) & (part < 1))[:-1]], rows[1:]
        if rows:
            path = path[:, np.argsort(abs(offsets(path, rows)).max(0))[: path.shape[1] // _SLAB]]
    return path[:, :most]
