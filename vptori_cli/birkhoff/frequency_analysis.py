"""Frequency analysis of one stored orbit: whether it fills a torus, and if so with which ω and winding.

On a d-torus, the mean speed of every angle and the frequency of every spectral line is an integer combination j·ω of d
basic frequencies. For a map this holds modulo 1. The orbit is given the first of these kinds that applies:

escapes     The orbit grows a millionfold, or leaves the domain of the formulas.
periodic    The orbit returns to its initial condition within 4096 steps.
blurred     A mean speed or one of the d strongest lines differs by more than 0.02 bins between the two halves of the
            orbit, or more than 4 of the 8 strongest peaks are not single lines.

Otherwise a basis of the least rank is sought among the nonzero mean speeds and the 8 strongest lines. It must reproduce
every mean speed and line to within 0.01 bins. If there is such a basis, the kind is

island      if a basic frequency is rational, or the orbit gains whole turns that the basis does not account for;
curve       if the rank is less than d (or periodic, if the rank is 1 in a flow);
torus       if the rank is d.

Without a basis, the kind is island if some line is rational, and unknown otherwise. All quantities are in scaled
variables.

References
----------
The comparison of the frequencies of two segments of an orbit follows J. Laskar, "Frequency analysis for
multi-dimensional systems. Global dynamics and diffusion", Physica D 67 (1993), 257–281.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from vptori_cli.birkhoff.resonances import RESONANCE, common_denominator, return_time, short_modes
from vptori_cli.birkhoff.spectrum import Spectrum
from vptori_cli.core.arrays import Array
from vptori_cli.systems.system import System

Kind = Literal["torus", "escapes", "blurred", "periodic", "curve", "island", "unknown"]


@dataclass(frozen=True)
class FrequencyAnalysisSettings:
    """The thresholds of the frequency analysis. The tolerance of a match is `ResonanceSettings.line_tolerance`."""

    #: Lines that move by more than this many bins between the halves of an orbit are too blurred to be related.
    max_diffusion: float = 0.02
    #: A basis is sought among the mean speeds and this many of the strongest lines.
    candidate_lines: int = 8
    #: A frequency is compared with j·ω for at most this many modes j.
    max_modes: int = 8000
    #: There is at most one mode for this many bins, or else some modes would match by chance.
    bins_per_mode: int = 8


FREQUENCY_ANALYSIS = FrequencyAnalysisSettings()


@dataclass(frozen=True)
class OrbitAnalysis:
    """The result of the frequency analysis of one orbit.

    Attributes
    ----------
    kind
        One of the kinds in the module's docstring. A blurred spectrum may come from chaos or from too short an orbit,
        and `classification.classify_orbits` can tell which.
    omega : (d,)
        On a torus, the basic frequencies. Otherwise, the strongest frequencies.
    diffusion
        The largest difference between the frequencies of the two halves of the orbit.
    turns : (n, d)
        On a torus, the winding matrix: the mean speeds of the variables are `turns @ omega`.
    period
        The period of an island chain, or of a periodic orbit of a map.
    spectrum
        On a torus, the spectrum of the orbit.
    slip : (n,)
        For an island of period 1, the whole turns by which each iterate moves the island.
    """

    kind: Kind
    omega: Array
    diffusion: float = math.nan
    turns: Array | None = None
    period: int | None = None
    spectrum: Spectrum | None = None
    slip: Array | None = None


def analyze_orbit(system: System, path: Array, moves: Array, dt: float) -> OrbitAnalysis:
    """Determine the kind and the frequencies of one orbit, by the criteria in the module's docstring.

    Parameters
    ----------
    system
        The system, in scaled variables.
    path, moves : (n, count)
        The points of the orbit, and the increment from each point to the next. The count is a multiple of 4.
    dt
        The time step.

    Returns
    -------
    OrbitAnalysis

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> from vptori_cli.integrate.driver import Orbits
    >>> from vptori_cli.integrate.paths import store_paths
    >>> system = load_system("chirikov")
    >>> parameters = system.parameter_columns({"eps": 0.3})
    >>> paths = store_paths(Orbits.start(system, parameters, np.array([[0.0], [0.39]])), 2**14)
    >>> analyze_orbit(system, *paths.of(0), dt=1.0).kind
    'torus'
    """
    if not abs(path).max() < 1e6 * (1 + abs(path[:, 0]).max()) or not np.isfinite(moves[:, -1]).all():
        return OrbitAnalysis("escapes", np.full(system.d, np.nan))
    moves = lifted_moves(system, moves)
    spectrum = Spectrum.of(system.periods, path, moves, dt)
    peaks, is_single_line = spectrum.lines()
    mean_speeds = spectrum.drifts[system.is_angle & ~system.is_time]
    nonzero_speeds = mean_speeds[abs(spectrum.places(mean_speeds)) > RESONANCE.line_tolerance]
    forcing = spectrum.drifts[system.is_time]  # The frequency of any forcing belongs to every basis.
    by_strength = np.r_[nonzero_speeds, peaks, np.zeros(system.d)]
    strongest = np.r_[by_strength[: system.d - len(forcing)], forcing]
    diffusion = _frequency_diffusion(system, path, moves, dt, peaks[: system.d])

    period = return_time(system, path)
    if period:
        return OrbitAnalysis("periodic", strongest, diffusion=0.0, period=None if system.is_flow else period)
    candidate_count = FREQUENCY_ANALYSIS.candidate_lines
    has_mixed_peaks = (~is_single_line[:candidate_count]).sum() > candidate_count / 2
    if diffusion > FREQUENCY_ANALYSIS.max_diffusion * spectrum.resolution or has_mixed_peaks:
        return OrbitAnalysis("blurred", strongest, diffusion)

    lines = peaks[is_single_line]
    found = _find_basis(system, spectrum, lines, [*nonzero_speeds, *lines[:candidate_count]], forcing)
    if found is None:
        period = common_denominator(system, np.r_[nonzero_speeds, lines], spectrum.resolution)
        return OrbitAnalysis("island" if period else "unknown", strongest, diffusion, period=period)

    unforced, turns = found
    basis = np.r_[unforced, forcing]
    slip = spectrum.drifts - turns @ basis
    period = common_denominator(system, unforced, spectrum.resolution)
    if period:
        period = math.lcm(period, common_denominator(system, lines, spectrum.resolution) or 1)
    if period or abs(slip).max() > RESONANCE.line_tolerance * spectrum.resolution:
        return OrbitAnalysis("island", strongest, diffusion, period=period or 1, slip=np.rint(slip))
    if len(basis) < system.d:
        return OrbitAnalysis("periodic" if len(basis) == 1 and system.is_flow else "curve", strongest, diffusion)
    omega = np.r_[unforced, np.ones(len(forcing))]
    return OrbitAnalysis("torus", omega, diffusion, turns=turns, spectrum=spectrum)


def _find_basis(
    system: System, spectrum: Spectrum, lines: Array, candidates: list[float], forcing: Array
) -> tuple[Array, Array] | None:
    """Find the fewest candidates that, together with the forcing, generate every mean speed and line.

    Returns these candidates and the winding matrix (n, rank), or None if no basis of rank d or less exists.
    """
    frequencies = np.r_[spectrum.drifts, lines]
    for rank in range(1, system.d + 1):
        for chosen in itertools.combinations(candidates, rank - len(forcing)):
            modes = _integer_combinations(frequencies, np.r_[chosen, forcing], spectrum, system.is_flow)
            if modes is not None:
                return np.array(chosen), modes[: system.n].astype(float)
    return None


def _integer_combinations(
    frequencies: Array, basis: Array, spectrum: Spectrum, is_flow: bool
) -> NDArray[np.int64] | None:
    """Return the shortest mode j with j·basis equal to each frequency, or None if some frequency has no such mode."""
    mode_count = min(FREQUENCY_ANALYSIS.max_modes, spectrum.bins.shape[1] // FREQUENCY_ANALYSIS.bins_per_mode)
    modes = short_modes(len(basis), mode_count)
    predicted_bins = spectrum.places(modes @ basis)
    if is_flow:
        # A line of a flow is matched directly if possible, and otherwise as the alias of a faster line.
        predicted_bins = np.r_[modes @ basis / spectrum.resolution, predicted_bins]
    matches = abs(predicted_bins - spectrum.places(frequencies)[:, None]) < RESONANCE.line_tolerance
    return modes[matches.argmax(1) % len(modes)] if matches.any(1).all() else None


def lifted_moves(system: System, moves: Array) -> Array:
    """Return the increments, with those of any reduced angle taken within half a turn of their circular mean."""
    for row in np.flatnonzero(system.is_reduced):
        period = system.periods[row]
        circular_mean = np.angle(np.exp(1j * math.tau * moves[row] / period).sum()) / math.tau
        moves = moves.copy()
        moves[row] -= period * np.rint(moves[row] / period - circular_mean)
    return moves


def _frequency_diffusion(system: System, path: Array, moves: Array, dt: float, lines: Array) -> float:
    """Return the largest difference between the two halves of an orbit in a mean speed or in one of the given lines."""
    by_half = []
    for half_path, half_moves in zip(np.split(path, 2, 1), np.split(moves, 2, 1), strict=True):
        spectrum = Spectrum.of(system.periods, half_path, half_moves, dt)
        peaks = np.r_[spectrum.lines()[0][: FREQUENCY_ANALYSIS.candidate_lines], 0.0]
        nearest_peaks = [peaks[abs(peaks - line).argmin()] for line in lines]
        by_half.append(np.r_[spectrum.drifts, nearest_peaks])
    return float(abs(by_half[0] - by_half[1]).max())
