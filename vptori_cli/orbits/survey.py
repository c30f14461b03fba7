"""Many orbits at once: the frequencies of each, and whether it is regular."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vptori_cli.orbits.birkhoff import LANES, Signal, means
from vptori_cli.orbits.frequencies import FAR, motion
from vptori_cli.orbits.iteration import orbits
from vptori_cli.systems.system import Array, System

# Along a regular orbit a tangent vector grows in step with the length. This many times more shows chaos.
_MOST_GROWTH = 1e3
# The orbits of one batch, between which progress is reported; and the points that a batch of stored orbits holds.
_BATCH, _STORED = 2048, 2**21


@dataclass(frozen=True)
class Survey:
    """For each of m orbits: `omega` (m, d), the digits to which its halves agree on that, and what it does."""

    omega: Array
    digits: Array
    regular: NDArray[np.bool_]
    escaped: NDArray[np.bool_]


def reads_drifts(system: System) -> bool:
    """Whether ω is the mean speed of the angles. Otherwise it comes from each orbit's spectrum, which costs more."""
    return bool(system.is_angle.sum() == system.d and system.d > system.is_forced)


def survey(
    system: System, parameters: Array, starts: Array, length: int, dt: float, done: Callable[[int], None]
) -> Survey:
    """Follow `length` steps, a multiple of 4, from `starts` (n, m). `parameters` has a column for each.

    An orbit is regular if a tangent vector grows slowly along it, and its halves agree on ω as far as they resolve it.
    """
    by_drifts, parts = reads_drifts(system), []
    signals = [Signal(int(row)) for row in np.flatnonzero(system.is_angle) if by_drifts]
    size, vector = _BATCH if by_drifts else max(LANES, _STORED // length), np.sqrt(np.arange(2, 2 + system.n))
    vector[system.n - system.is_forced :] = 0.0
    for part in (slice(first, first + size) for first in range(0, starts.shape[1], size)):
        values, points = parameters[:, part], starts[:, part]
        tangents = np.tile(vector[:, None, None], points.shape[1])
        first = means(system, signals, values, points, length // 2, dt, tangents)
        second = means(system, signals, values, first.ends, length // 2, dt, first.tangents)
        with np.errstate(all="ignore"):
            omega, change = (
                (first.offsets + second.offsets).T / 2,
                abs(first.offsets - second.offsets).max(0, initial=0),
            )
            omega, change = (omega, change) if by_drifts else _by_spectra(system, values, points, length, dt)
            digits = -np.log10(change / (abs(omega).max(1) + 1e-300 if system.is_flow else 1) + 1e-16)
            regular = (abs(second.tangents).max((0, 1)) < _MOST_GROWTH * length) & (change * length * dt < 1)
            stays = (abs(second.ends) < FAR * (1 + abs(points).max(0))).all(0) & np.isfinite(change)
        parts.append(
            (np.where(stays[:, None], omega, np.nan), np.where(stays, digits.clip(0, 16), 0.0), regular & stays, ~stays)
        )
        done(len(stays))
    return Survey(*map(np.concatenate, zip(*parts, strict=True)))


def _by_spectra(system: System, parameters: Array, starts: Array, length: int, dt: float) -> tuple[Array, Array]:
    paths, moves = (
        np.ascontiguousarray(array.transpose(2, 0, 1)) for array in orbits(system, parameters, starts, length, dt)
    )
    found = [motion(system, path, move, dt) for path, move in zip(paths, moves, strict=True)]
    return np.array([each.omega for each in found]), np.array([each.wander for each in found])
