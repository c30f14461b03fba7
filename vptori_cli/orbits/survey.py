"""Many orbits at once: the frequencies of each, and whether it is regular."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from vptori_cli.orbits.birkhoff import LANES, Signal, means
from vptori_cli.orbits.frequencies import motion
from vptori_cli.orbits.iteration import follow
from vptori_cli.orbits.regularity import has_escaped, is_regular
from vptori_cli.systems.system import Array, System

# Where ω comes from drifts, progress is reported after each batch of this many orbits.
_BATCH_FOR_DRIFTS = 2048
# Where ω comes from spectra, which cost more, a batch has this many.
_BATCH_FOR_SPECTRA = 128
# Orbits are stored a few at a time, so as to stay in the processor's cache, and hold at most this many points.
_STORED = 2**21


@dataclass(frozen=True)
class Survey:
    """For each of m orbits: `omega` (m, d), the digits of that which can be trusted, and what it does."""

    omega: Array
    digits: Array
    regular: NDArray[np.bool_]
    escaped: NDArray[np.bool_]


def reads_drifts(system: System) -> bool:
    """Whether ω is the mean speed of the angles. Otherwise it comes from each orbit's spectrum, which costs more."""
    return bool(system.has_action and system.is_angle.sum() == system.d and not system.is_reduced.any())


def survey(
    system: System, parameters: Array, starts: Array, length: int, dt: float, done: Callable[[int], None]
) -> Survey:
    """Follow `length` steps, a multiple of 4, from `starts` (n, m). `parameters` has a column for each.

    The system is in working units, and so is ω.
    """
    size, parts = _BATCH_FOR_DRIFTS if reads_drifts(system) else _BATCH_FOR_SPECTRA, []
    for first in range(0, starts.shape[1], size):
        part = slice(first, first + size)
        with np.errstate(all="ignore"):  # orbits escape, and tangent vectors overflow
            parts.append(_batch(system, parameters[:, part], starts[:, part], length, dt))
        done(len(parts[-1].omega))
    return Survey(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Survey)))


def _batch(system: System, parameters: Array, starts: Array, length: int, dt: float) -> Survey:
    signals = [Signal(int(row)) for row in np.flatnonzero(system.is_angle) if reads_drifts(system)]
    vector = np.sqrt(np.arange(2, 2 + system.n))
    vector[system.is_time] = 0.0
    half = length // 2
    first = means(system, signals, parameters, starts, half, dt, np.tile(vector[:, None, None], starts.shape[1]))
    # A flow's second half takes shorter steps, so that the integrator's error shows between the halves too.
    steps = half * 5 // 4 if system.is_flow else half
    second = means(system, signals, parameters, first.ends, steps, dt * (half / steps), first.tangents)
    if signals:
        omega, wander = (first.offsets + second.offsets).T / 2, abs(first.offsets - second.offsets).max(0)
        error = wander
    else:
        omega, wander, slip = _by_spectra(system, parameters, starts, length, dt, second.ends)
        error = np.maximum(wander, slip / (length * dt)) if system.is_flow else wander
    digits = -np.log10(error / (abs(omega).max(1) + 1e-300 if system.is_flow else 1) + 1e-16)
    escaped = has_escaped(starts, second.ends) | ~np.isfinite(error)
    regular = is_regular(length * dt, wander, abs(second.tangents).max((0, 1))) & ~escaped
    # The halves of a chaotic orbit may agree by chance, but it has no frequency sharper than a turn over its length.
    digits = np.where(regular, digits, np.minimum(digits, np.log10(length * dt)))
    omega[escaped], digits[escaped] = np.nan, 0.0
    return Survey(omega, digits.clip(0, 16), regular, escaped)


def _by_spectra(
    system: System, parameters: Array, starts: Array, length: int, dt: float, ends: Array
) -> tuple[Array, Array, Array]:
    """ω and its wander, and the turns by which each orbit's end has slipped from `ends`, which other steps reached."""
    size = min(max(1, _STORED // length), LANES)
    if starts.shape[1] > size:
        parts = [slice(first, first + size) for first in range(0, starts.shape[1], size)]
        results = [_by_spectra(system, parameters[:, p], starts[:, p], length, dt, ends[:, p]) for p in parts]
        omega, wander, slips = map(np.concatenate, zip(*results, strict=True))
        return omega, wander, slips
    orbits = follow(system, parameters, starts, length, dt)
    paths, moves = (np.ascontiguousarray(array.transpose(2, 0, 1)) for array in (orbits.path, orbits.moves))
    found = [motion(system, path, move, dt) for path, move in zip(paths, moves, strict=True)]
    # A wave's range, times π, is how far it moves for a turn of its phase.
    slips = abs(system.wrapped(orbits.ends - ends)).max(0) / (np.pi * np.ptp(paths, axis=2).max(1) + 1e-300)
    return np.array([each.omega for each in found]), np.array([each.wander for each in found]), slips
