"""A plane section through a torus and through orbits that start on either side of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vptori_cli.fourier.grid import Array
from vptori_cli.fourier.torus import Torus
from vptori_cli.orbits.iteration import orbit, time_step
from vptori_cli.systems.system import System

# How far from the torus the orbits start, as parts of its extent in the action.
_OFFSETS = (0.08, 0.2, 0.35, 0.5)
_POINTS = 2_000_000
_SHOWN = 4000


@dataclass(frozen=True)
class Section:
    """Points (2, N) in the variables `shown`, where the variables `cut` are at 0."""

    shown: tuple[int, ...]
    cut: tuple[int, ...]
    on: Array
    below: list[Array]
    above: list[Array]


def section(system: System, torus: Torus) -> Section:
    """Cut across the last d - 1 angles that wind: exactly for a flow, in a thin slab for a map."""
    d, period = system.d, system.definition.period
    cut = np.flatnonzero(torus.winding.any(1))[::-1][: d - 1]
    shown = np.setdiff1d(np.arange(system.n), cut)[[0, -1]]
    start, tangents = torus.jet(np.full(d, 0.25))
    normal = np.linalg.svd(tangents)[0][:, -1]
    extent = 2 * abs(torus.coefficients[shown[1], 1:]).sum() or 0.01
    normal *= np.copysign(extent, normal[shown[1]])
    # An angle that winds is drawn from 0, and one that only oscillates about its mean.
    left = np.where(torus.winding.any(1), 0, torus.mean - period / 2)[:, None]

    def points(offset: float) -> Array:
        count = _POINTS if d > 1 or system.is_flow else _SHOWN
        path, moves = orbit(system, torus.parameters, start + offset * normal, count, time_step(system, torus.omega))
        slabs = cut
        with np.errstate(all="ignore"):  # an orbit may escape to infinity
            if system.is_flow and len(cut):
                part, slabs = -path[cut[0]] / moves[cut[0]], cut[1:]
                path = (path + part * moves)[:, (part >= 0) & (part < 1)]
            if len(slabs):
                path = path[:, np.argsort(abs(path[slabs]).max(0))[: min(_SHOWN, path.shape[1] // 20)]]
            path = np.where(system.is_angle[:, None], (path - left) % period + left, path)
        return np.asarray(path[shown, :_SHOWN])

    sides = ([points(sign * offset) for offset in _OFFSETS] for sign in (-1, 1))
    return Section(tuple(shown.tolist()), tuple(cut.tolist()), points(0.0), *sides)
