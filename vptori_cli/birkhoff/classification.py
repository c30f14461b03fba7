"""Many orbits at once: the frequencies of each, and whether it is regular."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from vptori_cli.birkhoff.averages import Observable, weighted_averages
from vptori_cli.birkhoff.frequency_analysis import OrbitAnalysis, analyze_orbit
from vptori_cli.birkhoff.regularity import is_regular
from vptori_cli.birkhoff.resonances import ROUND_OFF, are_periodic, resonances
from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.integrate.orbits import has_escaped, integrate_orbits
from vptori_cli.integrate.stepping import LANES
from vptori_cli.systems.levels import along_level
from vptori_cli.systems.system import System

# Where ω comes from drifts, progress is reported after each batch of this many orbits.
_BATCH_FOR_DRIFTS = 2048
# Where ω comes from spectra, which cost more, a batch has this many.
_BATCH_FOR_SPECTRA = 128
# Orbits are stored a few at a time, so as to stay in the processor's cache, and hold at most this many points.
_STORED = 2**21


# An orbit whose halves agree this well gives its twist to many digits.
_SHARP = 1e-10
# In working units, a twist above this shows a torus, even one whose ω happens to be resonant.
_LEAST_TWIST = 1e-3


@dataclass(frozen=True)
class Classification:
    """For each of m orbits: `omega` (m, d), the digits of that which can be trusted, and what it does.

    `kind` is torus, island, periodic, chaotic or escaped. `period` is that of a chain or a periodic orbit, and
    `lyapunov` the rate at which a tangent vector has grown. What is not known is NaN.
    """

    omega: Array
    digits: Array
    kind: NDArray[np.str_]
    period: Array
    lyapunov: Array

    @classmethod
    def of_escaped(cls, count: int, d: int) -> Classification:
        """That of orbits which have all escaped."""
        omega, kind = np.full((count, d), np.nan), np.full(count, "escaped", "U8")
        return cls(omega, np.zeros(count), kind, np.full(count, np.nan), np.full(count, np.nan))

    def put(self, places: slice | Indices, other: Classification) -> None:
        """Overwrite the results of some orbits."""
        for field in fields(self):
            getattr(self, field.name)[places] = getattr(other, field.name)

    @property
    def escaped(self) -> Flags:
        return np.asarray(self.kind == "escaped")

    @property
    def regular(self) -> Flags:
        return np.asarray(~self.escaped & (self.kind != "chaotic"))


def uses_mean_speeds(system: System) -> bool:
    """Whether ω is the mean speed of the angles. Otherwise it comes from each orbit's spectrum, which costs more."""
    return bool(system.has_action and system.is_angle.sum() == system.d and not system.is_reduced.any())


def classify_orbits(
    system: System,
    parameters: Array,
    starts: Array,
    length: int,
    dt: float,
    done: Callable[[int], None] = lambda count: None,
) -> Classification:
    """Follow `length` steps, a multiple of 4, from `starts` (n, m). `parameters` has a column for each.

    The system is in working units, and so is ω.
    """
    size = _BATCH_FOR_DRIFTS if uses_mean_speeds(system) else _BATCH_FOR_SPECTRA
    found = Classification.of_escaped(starts.shape[1], system.d)
    for first in range(0, starts.shape[1], size):
        part = slice(first, first + size)
        with np.errstate(all="ignore"):  # some orbits escape
            found.put(part, _batch(system, parameters[:, part], starts[:, part], length, dt))
        done(len(found.kind[part]))
    return found


def _batch(system: System, parameters: Array, starts: Array, length: int, dt: float) -> Classification:
    signals = [Observable(int(row)) for row in np.flatnonzero(system.is_angle) if uses_mean_speeds(system)]
    # A tangent vector whose components have no simple ratios lies along no special direction.
    vector, half, time = np.sqrt(np.arange(2, 2 + system.n)) * ~system.is_time, length // 2, length * dt
    vectors = along_level(
        system, starts, system.parameters_by_name(parameters), np.tile(vector[:, None], starts.shape[1])
    )
    first = weighted_averages(
        system, signals, parameters, starts, half, dt, np.nan_to_num(vectors)[:, None], bounded=True
    )
    # A flow's second half takes shorter steps, so that the integrator's error shows between the halves too.
    steps = half * 5 // 4 if system.is_flow else half
    second = weighted_averages(
        system, signals, parameters, first.ends, steps, dt * (half / steps), first.tangents, bounded=True
    )
    growth = first.shrunk + second.shrunk + np.log(np.linalg.norm(second.tangents[:, 0], axis=0))

    if signals:
        omega, wander = (first.offsets + second.offsets).T / 2, abs(first.offsets - second.offsets).max(0)
        error, period = wander, _periods_of_drifts(system, omega, wander, first.slopes[:, 0].T)
    else:
        omega, wander, slip, period = _by_spectra(system, parameters, starts, length, dt, second.ends)
        error = np.maximum(wander, slip / time) if system.is_flow else wander
    escaped = has_escaped(starts, second.ends) | ~np.isfinite(error)
    regular = is_regular(time, wander, np.exp(growth)) & ~escaped
    periodic = are_periodic(system, parameters, starts, np.where(system.is_steady, 0, period), dt)
    kinds = {"escaped": escaped, "periodic": periodic & regular, "chaotic": ~regular, "island": period > 0}
    kind = np.select(list(kinds.values()), list(kinds), "torus")

    digits = -np.log10(error / (abs(omega).max(1) + 1e-300 if system.is_flow else 1) + 1e-16)
    # The halves of a chaotic orbit may agree by chance, but it has no frequency sharper than a turn over its length.
    digits = np.where(regular, digits, np.minimum(digits, np.log10(time)))
    lyapunov = (growth - np.log(np.linalg.norm(vectors, axis=0))) / time
    omega[escaped], digits[escaped], lyapunov[escaped] = np.nan, 0.0, np.nan
    has_period = regular & (period > 0) & (not system.is_steady)
    return Classification(omega, digits.clip(0, 16), kind, np.where(has_period, period, np.nan), lyapunov)


def _periods_of_drifts(system: System, omega: Array, wander: Array, twists: Array) -> NDArray[np.int64]:
    """The number of islands in each orbit's chain, or 0. In a chain, a resonant combination of ω has no twist."""
    count = system.definition.stated_dimension
    if not system.frequency_ratio_count:  # a steady flow in the plane, whose islands are the orbits that do not wind
        return np.where(abs(omega[:, 0]) <= wander + ROUND_OFF, 1, 0)
    modes = resonances(system, np.nan_to_num(omega[:, :count]), wander)
    is_twisted = (abs((modes * twists[:, :count]).sum(1)) > _LEAST_TWIST * abs(modes).sum(1)) & (wander < _SHARP)
    # A circle with a rational ω is made of periodic orbits, and keeps its period so that they can be found.
    return np.where(is_twisted & (count > 1), 0, np.gcd.reduce(abs(modes), 1))


def _by_spectra(
    system: System, parameters: Array, starts: Array, length: int, dt: float, ends: Array
) -> tuple[Array, Array, Array, NDArray[np.int64]]:
    """ω, its wander, the turns by which each end has slipped from `ends`, which other steps reached, and any period."""
    size = min(max(1, _STORED // length), LANES if system.is_compiled else starts.shape[1])
    found: list[OrbitAnalysis] = []
    slips: list[float] = []
    for part in (slice(first, first + size) for first in range(0, starts.shape[1], size)):
        orbits = integrate_orbits(system, parameters[:, part], starts[:, part], length, dt)
        paths, moves = (np.ascontiguousarray(array.transpose(2, 0, 1)) for array in (orbits.path, orbits.moves))
        found += [analyze_orbit(system, path, move, dt) for path, move in zip(paths, moves, strict=True)]
        # A wave's range, times π, is how far it moves for a turn of its phase.
        turn = np.pi * np.ptp(paths, axis=2).max(1) + 1e-300
        slips += list(abs(system.wrap_angles(orbits.ends - ends[:, part])).max(0) / turn)
    omega, wander = np.array([each.omega for each in found]), np.array([each.wander for each in found])
    if system.level_count and system.is_steady:  # which line is the stronger changes from orbit to orbit
        omega = -np.sort(-omega)
    period = np.array([each.period or 0 for each in found])
    if system.frequency_ratio_count == 1 and not system.is_steady:
        # An island's weaker lines may be blurred while its strongest is plainly rational.
        is_open = np.array([each.kind in ("blurred", "unknown") for each in found])
        period[is_open] = abs(resonances(system, omega[is_open, :1], wander[is_open])[:, 0])
    return omega, wander, np.array(slips), period
