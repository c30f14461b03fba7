"""The island chain on which an orbit lies, if it does."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from vptori_cli.birkhoff.frequency_analysis import OrbitAnalysis
from vptori_cli.birkhoff.spectrum import window
from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.chain import NO_CHAIN, Chain
from vptori_cli.core.newton import newton
from vptori_cli.systems.system import System

# The longest period that is followed. A map's iterate is written out in full, so it costs that many times more.
MAX_PERIOD = 200
# An island's speed in the action is measured over this many iterates, before the action has lost its digits.
_ITERATES = 4096
# A step in the action is refined if it is this near to being a symmetry of the map, in working units.
_NEARLY = 1e-4
# It must then be one to within this.
_EXACTLY = 1e-12


def chain_of(system: System, parameters: Mapping[str, float], found: OrbitAnalysis, path: Array) -> Chain | None:
    """The chain that an orbit (n, count) shows. The system may be that of a chain already, which is then refined."""
    before = system.chain
    shift = np.array(before.shift or np.zeros(system.n))
    if system.is_steady:
        return None
    if found.kind != "island":  # a drift in the action spoils the spectrum, so that is sought separately
        return None if system.is_flow or before != NO_CHAIN else _accelerated(system, parameters, path)
    if found.period and found.period > 1:
        period, shift = before.period * found.period, shift * found.period
    elif found.slip is not None and found.slip.any():
        period, shift = before.period, shift + found.slip * system.definition.periods
    else:
        return None
    return Chain(period, tuple(shift.tolist()) if shift.any() else ()) if period <= MAX_PERIOD else None


def _accelerated(system: System, parameters: Mapping[str, float], path: Array) -> Chain | None:
    """The chain of islands that move steadily in the action. Each step of theirs is a symmetry of the map."""
    path, actions = path[:, : _ITERATES + 1], ~system.is_angle
    if not np.isfinite(path).all():
        return None
    speeds = np.where(actions, np.diff(path) @ window(path.shape[1] - 1), 0.0)
    # A variable moves steadily if its mean speed accounts for most of its range.
    if not (moving := abs(speeds) * path.shape[1] > np.ptp(path, axis=1) / 2).any():
        return None
    points = path[:, :8]

    def asymmetry(shift: Array) -> Array:
        return system.wrap_angles(
            system.motion(points + shift[:, None], parameters) - system.motion(points, parameters)
        )

    def correction(shift: Array, _: Flags) -> Array:
        jacobians = system.jacobian(points + shift[:, None], parameters)[:, : system.n]
        slopes = jacobians - np.eye(system.n)[..., None]
        matrix = slopes[:, moving].transpose(0, 2, 1).reshape(-1, moving.sum())
        step = np.zeros(system.n)
        step[moving] = -np.linalg.lstsq(matrix, asymmetry(shift).ravel())[0]
        return step

    for period in range(1, MAX_PERIOD + 1):
        shift = period * speeds * moving
        if abs(asymmetry(shift)).max() < _NEARLY:
            shift = newton(correction, shift, max_steps=2).x
            is_exact = abs(asymmetry(shift)).max() < _EXACTLY * (1 + abs(shift).max())
            return Chain(period, tuple(system.to_user(shift).tolist())) if is_exact else None
    return None
