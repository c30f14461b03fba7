"""What one orbit lies on: a torus, with its ω and winding, or something else."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from vptori_cli.birkhoff.spectrum import Spectrum
from vptori_cli.core.arrays import Array
from vptori_cli.integrate.orbits import has_escaped
from vptori_cli.systems.system import System

Kind = Literal["torus", "escapes", "blurred", "periodic", "curve", "island", "unknown"]

# Lines that move by more than this many bins between an orbit's halves are too blurred to be related to each other.
_WANDER = 0.02
# A mismatch of this many bins shows that there is no relation.
_MISMATCH = 0.01
# A relation among frequencies is sought among at most this many modes.
_MOST_MODES = 8000
# There is at most one of those modes for this many bins, or some would match by chance.
_BINS_A_MODE = 8
# A basis is sought among the drifts and this many of the strongest lines.
_CANDIDATES = 8


@dataclass(frozen=True)
class OrbitAnalysis:
    """`wander` is how far the frequencies of the orbit's two halves differ.

    On a torus, `omega` (d) is a basis of them, and the drifts are `turns` (n, d) @ omega. Otherwise `omega` holds
    the strongest. `period` is that of an island chain, or of a map's periodic orbit. A blurred spectrum may come from
    chaos, or from an orbit that is too short; `regularity` tells which.
    """

    kind: Kind
    omega: Array
    wander: float = math.nan
    turns: Array | None = None
    period: int | None = None
    spectrum: Spectrum | None = None
    # For an island of period 1, the whole turns (n) by which each iterate moves it.
    slip: Array | None = None


def analyze_orbit(system: System, path: Array, moves: Array, dt: float) -> OrbitAnalysis:
    """Read the spectrum of an orbit (n, count) in working units, whose count is a multiple of 4."""
    if has_escaped(path[:, :1], abs(path).max(1, keepdims=True))[0] or not np.isfinite(moves[:, -1]).all():
        return OrbitAnalysis("escapes", np.full(system.d, np.nan))
    moves = _lifted(system, moves)
    whole = Spectrum.of(system.periods, path, moves, dt)
    peaks, is_pure = whole.lines()
    tolerance, is_map = _MISMATCH * whole.resolution, not system.is_flow
    drifts, fixed = whole.drifts[system.is_angle & ~system.is_time], whole.drifts[system.is_time]
    winding = drifts[abs(whole.places(drifts)) > _MISMATCH]
    strongest = np.r_[np.r_[winding, peaks, np.zeros(system.d)][: system.d - len(fixed)], fixed]
    wander = _wander(system, path, moves, dt, peaks[: system.d])
    if period := _return_time(system, path):
        return OrbitAnalysis("periodic", strongest, 0.0, period=period if is_map else None)
    if wander > _WANDER * whole.resolution or (~is_pure[:_CANDIDATES]).sum() > _CANDIDATES / 2:
        return OrbitAnalysis("blurred", strongest, wander)

    lines = peaks[is_pure]
    for rank in range(1, system.d + 1):
        for chosen in itertools.combinations([*winding, *lines[:_CANDIDATES]], rank - len(fixed)):
            basis = np.r_[chosen, fixed]
            if (modes := _modes_of(np.r_[whole.drifts, lines], basis, whole, is_map)) is None:
                continue
            turns = modes[: system.n].astype(float)
            chain = _denominator(np.array(chosen), whole, system)
            slip = whole.drifts - turns @ basis
            if chain or abs(slip).max() > tolerance:
                chain = chain and math.lcm(chain, _denominator(lines, whole, system) or 1)
                return OrbitAnalysis("island", strongest, wander, period=chain or 1, slip=np.rint(slip))
            if rank < system.d:
                return OrbitAnalysis("periodic" if rank == 1 and system.is_flow else "curve", strongest, wander)
            return OrbitAnalysis("torus", np.r_[chosen, np.ones(len(fixed))], wander, turns, spectrum=whole)
    period = _denominator(np.r_[winding, lines], whole, system)
    return OrbitAnalysis("island" if period else "unknown", strongest, wander, period=period)


def _lifted(system: System, moves: Array) -> Array:
    """The increments, with those of any reduced angle taken within half a turn of their circular mean."""
    for row in np.flatnonzero(system.is_reduced):
        period, moves = system.periods[row], moves.copy()
        centre = np.angle(np.exp(1j * math.tau * moves[row] / period).sum()) / math.tau
        moves[row] -= period * np.rint(moves[row] / period - centre)
    return moves


def _wander(system: System, path: Array, moves: Array, dt: float, strongest: Array) -> float:
    """The most that a drift or one of the strongest lines differs between the two halves."""
    found = []
    for part in zip(np.split(path, 2, 1), np.split(moves, 2, 1), strict=True):
        half = Spectrum.of(system.periods, *part, dt)
        peaks = np.r_[half.lines()[0][:_CANDIDATES], 0.0]
        found.append(np.r_[half.drifts, [peaks[abs(peaks - line).argmin()] for line in strongest]])
    return float(abs(found[0] - found[1]).max())


def _return_time(system: System, path: Array) -> int | None:
    """The least number of steps after which the orbit repeats, for as long as round-off lets an unstable one."""
    gaps = system.wrap_angles(path[:, 1:4097] - path[:, :1])
    returns = np.flatnonzero(abs(gaps).max(0) < 1e-12 * (1 + abs(path[:, 0]).max()))
    return int(returns[0]) + 1 if len(returns) else None


def _modes_of(frequencies: Array, basis: Array, spectrum: Spectrum, is_map: bool) -> NDArray[np.int64] | None:
    """The shortest j for which j·basis is each frequency, for a map up to whole turns; None if one has none."""
    modes = short_modes(len(basis), min(_MOST_MODES, spectrum.bins.shape[1] // _BINS_A_MODE))
    aliased = spectrum.places(modes @ basis)
    # A flow's line is matched as it is, or else as the alias of one that is faster than the steps.
    table = aliased if is_map else np.r_[modes @ basis / spectrum.resolution, aliased]
    matches = abs(table - spectrum.places(frequencies)[:, None]) < _MISMATCH
    return modes[matches.argmax(1) % len(modes)] if matches.any(1).all() else None


@lru_cache(maxsize=16)
def short_modes(rank: int, count: int) -> NDArray[np.int64]:
    """About this many integer vectors, shortest first."""
    reach = max(2, int(count ** (1 / rank) / 2))
    modes = np.indices((2 * reach + 1,) * rank).reshape(rank, -1).T - reach
    return np.asarray(modes[np.argsort(abs(modes).sum(1), kind="stable")])


def _denominator(frequencies: Array, spectrum: Spectrum, system: System) -> int | None:
    """The common denominator of those that are rational, so closely that it can't be chance."""
    if system.is_steady:
        return None
    most, period = int(0.5 / math.sqrt(spectrum.resolution)), None
    # Each is tried as a multiple of the period so far, which lets the weak lines of islands round islands count.
    for value in frequencies.tolist() * 2:
        known = period or 1
        fraction = Fraction(value * known).limit_denominator(max(1, most // known))
        miss = abs(float(fraction) - value * known)
        # By chance, one of the fractions up to this denominator would be so near in one case of ten thousand.
        if miss < _MISMATCH * spectrum.resolution * known and miss < 1e-4 / fraction.denominator**2 / len(frequencies):
            period = known * fraction.denominator
    return period
