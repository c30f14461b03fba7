"""The classification of many orbits at once, with the frequencies of each.

Each orbit is followed for the time T, in two halves, with one tangent vector. If every torus winds in all the angles, ω
is the weighted Birkhoff average of the speeds of the angles, and no orbit is stored. Otherwise ω comes from the
spectrum of the stored orbit (see `frequency_analysis.py`). The frequency diffusion is the largest difference between
the frequencies of the two halves. An orbit has the first of these kinds that applies:

escaped     It grows a millionfold, or leaves the domain of the formulas.
chaotic     diffusion·T ≥ 1, or the tangent vector grows to 1000·T (see `regularity.py`).
periodic    Its ω is resonant with the period p (see `resonances.py`), and it returns after p iterates or periods.
island      Its ω is resonant.
torus       None of the above applies.

All quantities are in scaled variables.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from vptori_cli.birkhoff.averages import Observable, WeightedAverages, weighted_averages
from vptori_cli.birkhoff.frequency_analysis import OrbitAnalysis, analyze_orbit
from vptori_cli.birkhoff.regularity import is_regular
from vptori_cli.birkhoff.resonances import RESONANCE, are_periodic, chain_periods
from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.integrate.orbits import has_escaped, integrate_orbits
from vptori_cli.integrate.stepping import LANES
from vptori_cli.systems.levels import along_level
from vptori_cli.systems.system import System

# Progress is reported after each batch. A batch has this many orbits if ω comes from mean speeds.
_BATCH_FOR_MEAN_SPEEDS = 2048
# A batch has this many orbits if ω comes from spectra, which cost more.
_BATCH_FOR_SPECTRA = 128
# The orbits that are stored at one time hold at most this many points, so that they stay in the processor's cache.
_MAX_STORED_POINTS = 2**21
# This is added to a divisor that may be 0.
_TINY = 1e-300


@dataclass(frozen=True)
class Classification:
    """The results for m orbits. An unknown value is NaN.

    Attributes
    ----------
    omega : (m, d)
        The rotation vectors.
    digits : (m,)
        The number of digits of ω that can be trusted, from 0 to 16.
    kind : (m,)
        "torus", "island", "periodic", "chaotic" or "escaped".
    period : (m,)
        The period of an island chain or of a periodic orbit.
    lyapunov : (m,)
        The finite-time Lyapunov exponent of one tangent vector.
    """

    omega: Array
    digits: Array
    kind: NDArray[np.str_]
    period: Array
    lyapunov: Array

    @classmethod
    def of_escaped(cls, count: int, d: int) -> Classification:
        """Return the results for `count` orbits that have all escaped, which `put` can then overwrite."""
        return cls(
            omega=np.full((count, d), np.nan),
            digits=np.zeros(count),
            kind=np.full(count, "escaped", "U8"),
            period=np.full(count, np.nan),
            lyapunov=np.full(count, np.nan),
        )

    def put(self, indices: slice | Indices, other: Classification) -> None:
        """Overwrite the results of the orbits with the given indices."""
        for field in fields(self):
            getattr(self, field.name)[indices] = getattr(other, field.name)

    @property
    def escaped(self) -> Flags:
        """Whether each orbit has escaped."""
        return np.asarray(self.kind == "escaped")

    @property
    def regular(self) -> Flags:
        """Whether each orbit is neither chaotic nor escaped."""
        return np.asarray(~self.escaped & (self.kind != "chaotic"))


@dataclass(frozen=True)
class _Frequencies:
    """For m orbits: ω (m, d), its diffusion and its estimated error (m,), and the period of any chain, or 0 (m,)."""

    omega: Array
    diffusion: Array
    error: Array
    period: NDArray[np.int64]


def uses_mean_speeds(system: System) -> bool:
    """Return whether ω is the mean speed of the angles. Otherwise ω must come from the spectrum of each orbit."""
    return bool(system.has_action and system.is_angle.sum() == system.d and not system.is_reduced.any())


def classify_orbits(
    system: System,
    parameters: Array,
    starts: Array,
    steps: int,
    dt: float,
    on_progress: Callable[[int], None] = lambda count: None,
) -> Classification:
    """Follow and classify m orbits, by the criteria in the module's docstring.

    Parameters
    ----------
    system
        The system, in scaled variables.
    parameters, starts : (parameters, m), (n, m)
        The parameters and the initial condition of each orbit.
    steps
        The number of steps of each orbit, which is a multiple of 4.
    dt
        The time step.
    on_progress
        A function that receives the number of orbits in each finished batch.

    Returns
    -------
    Classification
        The results, in scaled variables.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> system = load_system("chirikov")
    >>> starts = np.array([[0.0, 0.0], [0.39, 0.02]])
    >>> classify_orbits(system, system.parameter_columns({"eps": 0.3}, 2), starts, 40_000, 1.0).kind.tolist()
    ['torus', 'island']
    """
    batch_size = _BATCH_FOR_MEAN_SPEEDS if uses_mean_speeds(system) else _BATCH_FOR_SPECTRA
    results = Classification.of_escaped(starts.shape[1], system.d)
    for first in range(0, starts.shape[1], batch_size):
        batch = slice(first, first + batch_size)
        with np.errstate(all="ignore"):  # Some orbits may escape.
            results.put(batch, _classify_batch(system, parameters[:, batch], starts[:, batch], steps, dt))
        on_progress(len(results.kind[batch]))
    return results


def _classify_batch(system: System, parameters: Array, starts: Array, steps: int, dt: float) -> Classification:
    time = steps * dt
    tangents = _generic_tangents(system, parameters, starts)
    first, second = _average_halves(system, parameters, starts, tangents, steps, dt)
    log_growth = first.log_scale + second.log_scale + np.log(np.linalg.norm(second.tangents[:, 0], axis=0))
    if uses_mean_speeds(system):
        frequencies = _frequencies_from_mean_speeds(system, first, second)
    else:
        frequencies = _frequencies_from_spectra(system, parameters, starts, steps, dt, second.ends)
    omega = frequencies.omega
    period = frequencies.period

    escaped = has_escaped(starts, second.ends) | ~np.isfinite(frequencies.error)
    regular = is_regular(time, frequencies.diffusion, np.exp(log_growth)) & ~escaped
    periodic = are_periodic(system, parameters, starts, np.where(system.is_steady, 0, period), dt)
    kind = np.select([escaped, ~regular, periodic, period > 0], ["escaped", "chaotic", "periodic", "island"], "torus")

    # The error is relative to the fastest frequency of a flow, and to one turn in each iterate of a map.
    reference = abs(omega).max(1) + _TINY if system.is_flow else 1
    digits = -np.log10(frequencies.error / reference + 1e-16)
    # The halves of a chaotic orbit may agree by chance, but none of its frequencies is sharper than 1/T.
    digits = np.where(regular, digits, np.minimum(digits, np.log10(time)))
    lyapunov = (log_growth - np.log(np.linalg.norm(tangents, axis=0))) / time
    omega[escaped] = np.nan
    digits[escaped] = 0.0
    lyapunov[escaped] = np.nan
    has_period = regular & (period > 0) & (not system.is_steady)
    return Classification(
        omega=omega,
        digits=digits.clip(0, 16),
        kind=kind,
        period=np.where(has_period, period, np.nan),
        lyapunov=lyapunov,
    )


def _generic_tangents(system: System, parameters: Array, starts: Array) -> Array:
    """Return a tangent vector (n, m) in the level set for each orbit. (√2, √3, ...) lies along no special direction."""
    vector = np.sqrt(np.arange(2, 2 + system.n)) * ~system.is_time
    vectors = np.tile(vector[:, None], starts.shape[1])
    return along_level(system, starts, system.parameters_by_name(parameters), vectors)


def _average_halves(
    system: System, parameters: Array, starts: Array, tangents: Array, steps: int, dt: float
) -> tuple[WeightedAverages, WeightedAverages]:
    """Follow the two halves of each orbit, and average the speeds of the angles if ω is to come from them."""
    signals = [Observable(int(row)) for row in np.flatnonzero(system.is_angle)] if uses_mean_speeds(system) else []
    first_steps = steps // 2
    first_tangents = np.nan_to_num(tangents)[:, None]
    first = weighted_averages(system, signals, parameters, starts, first_steps, dt, first_tangents, bounded=True)
    # The second half of a flow takes shorter steps, so that the integrator's error also shows between the halves.
    second_steps = first_steps * 5 // 4 if system.is_flow else first_steps
    second_dt = dt * (first_steps / second_steps)
    second = weighted_averages(
        system, signals, parameters, first.ends, second_steps, second_dt, first.tangents, bounded=True
    )
    return first, second


def _frequencies_from_mean_speeds(system: System, first: WeightedAverages, second: WeightedAverages) -> _Frequencies:
    omega = (first.offsets + second.offsets).T / 2
    diffusion = abs(first.offsets - second.offsets).max(0)
    if system.frequency_ratio_count:
        count = system.definition.stated_dimension
        twists = first.slopes[:, 0].T
        period = chain_periods(system, np.nan_to_num(omega[:, :count]), diffusion, twists[:, :count])
    else:
        # In a steady flow in the plane, the islands consist of the orbits that do not wind.
        period = np.where(abs(omega[:, 0]) <= diffusion + RESONANCE.frequency_round_off, 1, 0)
    return _Frequencies(omega=omega, diffusion=diffusion, error=diffusion, period=period)


def _frequencies_from_spectra(
    system: System, parameters: Array, starts: Array, steps: int, dt: float, other_ends: Array
) -> _Frequencies:
    """Store and analyse each orbit. `other_ends` (n, m) are the ends of the same orbits with other time steps."""
    group_size = min(max(1, _MAX_STORED_POINTS // steps), LANES if system.is_compiled else starts.shape[1])
    analyses: list[OrbitAnalysis] = []
    phase_errors: list[float] = []
    for first in range(0, starts.shape[1], group_size):
        group = slice(first, first + group_size)
        orbits = integrate_orbits(system, parameters[:, group], starts[:, group], steps, dt)
        paths = np.ascontiguousarray(orbits.path.transpose(2, 0, 1))
        moves = np.ascontiguousarray(orbits.moves.transpose(2, 0, 1))
        analyses += [analyze_orbit(system, path, move, dt) for path, move in zip(paths, moves, strict=True)]
        # The distance between the two ends shows the integrator's error in the phase. An oscillation travels π times
        # its range in one turn.
        distance_per_turn = np.pi * np.ptp(paths, axis=2).max(1) + _TINY
        phase_errors += list(abs(system.wrap_angles(orbits.ends - other_ends[:, group])).max(0) / distance_per_turn)

    omega = np.array([analysis.omega for analysis in analyses])
    diffusion = np.array([analysis.diffusion for analysis in analyses])
    period = np.array([analysis.period or 0 for analysis in analyses])
    if system.level_count and system.is_steady:
        omega = -np.sort(-omega)  # The order by strength would change from orbit to orbit, so sort by frequency.
    if system.frequency_ratio_count == 1 and not system.is_steady:
        # The weaker lines of an island may be blurred while its strongest line is plainly rational.
        is_unclear = np.array([analysis.kind in ("blurred", "unknown") for analysis in analyses])
        period[is_unclear] = chain_periods(system, omega[is_unclear, :1], diffusion[is_unclear])
    error = np.maximum(diffusion, np.array(phase_errors) / (steps * dt)) if system.is_flow else diffusion
    return _Frequencies(omega=omega, diffusion=diffusion, error=error, period=period)
