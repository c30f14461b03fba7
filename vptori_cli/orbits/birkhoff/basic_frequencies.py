"""The basic frequencies of one stored orbit, from its spectrum, with the evidence for them.

1. List the nonzero mean speeds of the angles, and then the spectral lines by strength. Go down this list, and keep each
   frequency that is not an integer combination of the frequencies kept so far and of any forcing. These are the
   *leading* frequencies, so a harmonic is never among them.
2. If the leading frequencies are resonant, or if a line is rational, the orbit lies in an island. It does so too if the
   last leading frequency is only a sideband of a resonant line. If the system has an angle for each of several
   frequencies, but their mean speeds are not enough for the leading frequencies, the island is a tube.
3. Otherwise the leading frequencies must generate each of the 8 strongest lines. If they do not, each of them in turn
   is exchanged for a line that they fail to generate.
4. The result must pass the tests of `estimates.py`. Also, the 8 strongest lines of the first half of the orbit, with
   their amplitudes and phases, must predict those of the second half to within 2π·0.01 of the largest amplitude.

An orbit with fewer frequencies than expected may merely be too short to show a slow one. Its prediction must therefore
hold to 1e-6.

A Fourier series needs frequencies that generate the lines even if the orbit lies in an island. `Lines.basis` finds them
by the exchanges of step 3. All quantities are in scaled variables.

References
----------
The comparison of the frequencies of two segments of an orbit follows J. Laskar, "Frequency analysis for
multi-dimensional systems. Global dynamics and diffusion", Physica D 67 (1993), 257–281.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.orbits.birkhoff.estimates import MAX_PHASE_ERROR, Doubt, doubts_about
from vptori_cli.orbits.birkhoff.resonances import RESONANCE, chain_periods, common_denominator, short_modes
from vptori_cli.orbits.birkhoff.spectrum import Spectrum
from vptori_cli.systems.system import System

# The relative error of the prediction for an orbit that has fewer frequencies than expected.
_MAX_MISFIT_OF_LOWER_RANK = 1e-6
# A combination of at most this order is a plausible harmonic, and need only match to a fraction of a bin.
_LOW_ORDER = 8
# A basis must generate the mean speeds and this many of the strongest lines.
_REQUIRED_LINES = 8
# A frequency is compared with j·ω for at most this many modes j.
_MAX_MODES = 8000
# There is at most one mode for this many bins, or else some modes would match by chance.
_BINS_PER_MODE = 8


@dataclass(frozen=True)
class Basis:
    """The frequencies of a Fourier series of an orbit.

    Attributes
    ----------
    omega : (d,)
        The frequencies, with that of any forcing last.
    turns : (n, d)
        The winding matrix.
    slip : (n,)
        The whole turns that each angle gains in an iterate. The mean speeds are `turns @ omega + slip`.
    """

    omega: Array
    turns: Array
    slip: Array


@dataclass(frozen=True)
class Lines:
    """The nonzero mean speeds of an orbit, followed by its spectral lines.

    Attributes
    ----------
    system, spectrum
        The system, and the spectrum of the orbit.
    frequencies, is_required : (m,)
        The frequencies, and whether a basis must generate each.
    leading
        The indices of the leading frequencies.
    """

    system: System
    spectrum: Spectrum
    frequencies: Array
    is_required: Flags
    leading: tuple[int, ...]

    def missed_by(self, basis: list[int]) -> list[int]:
        """Return the required frequencies that some others do not generate. Both are given by their indices."""
        is_generated = _are_generated(self.system, self.spectrum, self.frequencies, self.frequencies[basis])
        return list(np.flatnonzero(self.is_required & ~is_generated).tolist())

    def generators(self, exchanges: int) -> list[int] | None:
        """Exchange at most so many leading frequencies for missed lines, until none is missed. None if that fails."""
        leading = list(self.leading)
        missed = self.missed_by(leading)

        def trials() -> Iterator[list[int]]:
            for count in range(1, exchanges + 1):
                for lines in itertools.combinations(missed, count):
                    for places in itertools.combinations(reversed(range(len(leading))), count):
                        replaced = dict(zip(places, lines, strict=True))
                        yield [replaced.get(place, line) for place, line in enumerate(leading)]

        return next((trial for trial in trials() if not self.missed_by(trial)), None) if missed else leading

    def basis(self) -> Basis | None:
        """Return frequencies that generate the mean speeds and the required lines, or None if there are none."""
        chosen = self.generators(len(self.leading))
        if not chosen:
            return None
        omega = np.append(self.frequencies[sorted(chosen)], np.ones(int(self.system.is_time.sum())))
        modes = _modes(self.spectrum, len(omega))
        differences = self.spectrum.drifts[:, None] - modes @ omega
        # The speeds of a flow are not aliased.
        slips = np.zeros(differences.shape) if self.system.is_flow else np.rint(differences)
        matches = abs(differences - slips) < RESONANCE.line_tolerance * self.spectrum.resolution
        if not matches.any(1).all():
            return None
        shortest = matches.argmax(1)
        return Basis(omega, modes[shortest].astype(float), slips[np.arange(len(slips)), shortest])


@dataclass(frozen=True)
class BasicFrequencies:
    """The entries of `Estimates` for one orbit, and the lines from which they come."""

    omega: Array
    diffusion: float
    period: int
    doubt: Doubt
    lines: Lines


def basic_frequencies(system: System, path: Array, moves: Array, dt: float, count: int) -> BasicFrequencies:
    """Find and test the frequencies of one orbit, by the steps in the module's docstring.

    Parameters
    ----------
    system
        The system, in scaled variables.
    path, moves : (n, steps)
        The points of the orbit, and the increment from each point to the next. The steps are a multiple of 4.
    dt
        The time step.
    count
        The expected number of frequencies, other than that of a forcing.

    Returns
    -------
    BasicFrequencies
    """
    moves = _lifted_moves(system, moves)
    spectrum = Spectrum.of(system.periods, path, moves, dt)
    halves = [
        Spectrum.of(system.periods, half_path, half_moves, dt)
        for half_path, half_moves in zip(np.split(path, 2, 1), np.split(moves, 2, 1), strict=True)
    ]
    peaks, is_single_line = spectrum.lines()
    half_peaks = [half.lines()[0] for half in halves]
    angle_rows = system.is_angle & ~system.is_time
    is_winding = angle_rows & (abs(spectrum.places(spectrum.drifts)) > RESONANCE.line_tolerance)
    frequencies = np.r_[spectrum.drifts[is_winding], peaks]
    speed_count = int(is_winding.sum())
    is_sharp = np.r_[np.full(speed_count, True), is_single_line]
    diffusions = np.zeros(len(frequencies))
    for half, candidates in zip(halves, half_peaks, strict=True):
        line_shifts = abs(peaks[:, None] - candidates).min(1, initial=1 / dt)
        diffusions = np.maximum(diffusions, np.r_[abs(half.drifts - spectrum.drifts)[is_winding], line_shifts])

    def independent_of(basis: list[int]) -> Flags:
        errors = np.maximum(diffusions, diffusions[basis].max(initial=RESONANCE.frequency_round_off))
        return ~_are_generated(system, spectrum, frequencies, frequencies[basis], errors)

    def period_of(basis: list[int]) -> int:
        if system.is_steady and len(basis) < 2:
            return 0
        period = int(chain_periods(system, frequencies[None, basis], diffusions[basis].max(keepdims=True))[0])
        return min(period, 1) if system.is_steady else period

    def result(basis: list[int], period: int, doubt: Doubt) -> BasicFrequencies:
        omega = np.append(frequencies[basis], np.zeros(count - len(basis)))
        return BasicFrequencies(omega, float(diffusions[basis].max()), period, doubt, lines)

    leading: list[int] = []
    left_over = independent_of(leading)
    while left_over.any() and len(leading) < count:
        newest = int(left_over.argmax())
        # A harmonic may be stronger than its fundamental, and then gives way to it.
        kept = [
            i for i in leading if i < speed_count or not _is_multiple(frequencies[i], frequencies[newest], spectrum)
        ]
        leading = [*kept, newest]
        if len(leading) < count:
            left_over = independent_of(leading) & (np.arange(len(frequencies)) > newest)
    is_required = is_sharp & (np.arange(len(frequencies)) < speed_count + _REQUIRED_LINES)
    lines = Lines(system, spectrum, frequencies, is_required, tuple(leading))
    if not leading:
        return BasicFrequencies(np.zeros(count), math.inf, 0, Doubt.NO_BASIS, lines)

    misfit = _misfit(system, halves[0], halves[1], half_peaks[0][:_REQUIRED_LINES])
    if not misfit < math.tau * MAX_PHASE_ERROR:
        return result(leading, period_of(leading), Doubt.NOT_REPRODUCED)

    missed = lines.missed_by(leading)
    period = period_of(leading)
    for line in missed if count > 1 and not period else []:
        period = period_of([*leading[:-1], line])
        if period:
            leading = [*leading[:-1], line]
            break
    if period or missed:
        # Only the rational lines of an orbit in an island show every island of the chain.
        is_forced_line = _are_generated(system, spectrum, frequencies, frequencies[:0])
        rational = common_denominator(system, frequencies[is_sharp & ~is_forced_line], spectrum.resolution)
        if rational and not period:
            # The resonant line takes the place of the slow motion round the island.
            distances = abs(frequencies * rational - np.rint(frequencies * rational))
            leading[-1] = int(np.where(is_sharp & ~is_forced_line, distances, 1.0).argmin())
        period = math.lcm(period or 1, rational) if rational else period
    whole_turns = np.rint(spectrum.drifts[angle_rows & ~is_winding])
    only_slips = not (period or system.is_flow) and bool(whole_turns.any())
    period = 1 if only_slips else period  # An angle gains whole turns, and otherwise only oscillates.

    has_basis = bool(period) or not missed
    if not has_basis and (exchanged := lines.generators(exchanges=1)):
        leading = exchanged
        has_basis = True

    diffusion = diffusions[leading].max(keepdims=True)
    doubt = doubts_about(
        system, frequencies[None, leading], diffusion, np.array([period > 0]), 1 / spectrum.resolution
    )[0]
    if not (period or len(leading) == count or misfit < _MAX_MISFIT_OF_LOWER_RANK):
        doubt = Doubt.NOT_REPRODUCED
    elif not has_basis or (system.is_steady and len(leading) == 1 < count):
        doubt = doubt or Doubt.NO_BASIS  # A steady flow's orbit with one frequency must prove to be periodic.
    if only_slips and count == 1:
        return BasicFrequencies(whole_turns[whole_turns != 0][:1], float(diffusion[0]), period, doubt, lines)
    if (only_slips or not period) and angle_rows.sum() >= count > 1 and max(leading) >= speed_count:
        # The mean speeds have too few independent frequencies, so the torus does not wind as a barrier does.
        fastest = np.sort(np.flatnonzero(angle_rows)[np.argsort(-abs(spectrum.drifts[angle_rows]))[:count]])
        diffusion = np.max([abs(half.drifts - spectrum.drifts)[fastest] for half in halves], keepdims=True)[0]
        period = max(1, int(chain_periods(system, spectrum.drifts[None, fastest], diffusion)[0]))
        return BasicFrequencies(spectrum.drifts[fastest], float(diffusion[0]), period, doubt, lines)
    return result(leading, period, doubt)


def _lifted_moves(system: System, moves: Array) -> Array:
    """Return the increments, with those of any reduced angle taken within half a turn of their circular mean."""
    for row in np.flatnonzero(system.is_reduced):
        period = system.periods[row]
        circular_mean = np.angle(np.exp(1j * math.tau * moves[row] / period).sum()) / math.tau
        moves = moves.copy()
        moves[row] -= period * np.rint(moves[row] / period - circular_mean)
    return moves


def _modes(spectrum: Spectrum, rank: int) -> NDArray[np.int64]:
    return short_modes(rank, min(_MAX_MODES, spectrum.bins.shape[1] // _BINS_PER_MODE))


def _are_generated(
    system: System, spectrum: Spectrum, frequencies: Array, basis: Array, errors: Array | None = None
) -> Flags:
    """Return whether each frequency is an integer combination of a basis and of any forcing, up to aliasing.

    If the `errors` of the frequencies are given, a combination of a high order must also hold within them.
    """
    generators = np.append(basis, np.ones(int(system.is_time.sum())))
    places = abs(spectrum.places(frequencies))
    if not len(generators):
        return np.asarray(places < RESONANCE.line_tolerance)
    modes = _modes(spectrum, len(generators))
    predicted = spectrum.places(modes @ generators)
    ranking = np.argsort(predicted, kind="stable")
    above = np.searchsorted(predicted[ranking], places).clip(1, len(predicted) - 1)
    neighbours = ranking[np.array([above - 1, above])]
    distances = abs(predicted[neighbours] - places)
    matches = distances < RESONANCE.line_tolerance
    if errors is not None:
        orders = abs(modes[neighbours]).sum(2)
        allowed = RESONANCE.error_over_diffusion * orders * errors / spectrum.resolution
        matches &= (orders <= _LOW_ORDER) | (distances < allowed)
    return np.asarray(matches.any(0))


def _is_multiple(frequency: float, fundamental: float, spectrum: Spectrum) -> bool:
    """Return whether a frequency is 2 to 8 times another, up to aliasing."""
    multiples = abs(spectrum.places(fundamental * np.arange(2.0, _LOW_ORDER + 1)))
    return bool(abs(multiples - abs(spectrum.places(np.array(frequency)))).min() < RESONANCE.line_tolerance)


def _misfit(system: System, first: Spectrum, second: Spectrum, lines: Array) -> float:
    """Return the relative error with which some lines of the first half, and its mean, predict the second half."""
    if not len(lines):
        return 0.0
    amplitudes = first.amplitudes(lines)
    predicted = amplitudes * np.exp(1j * math.tau * lines / first.resolution)
    line_error = abs(second.amplitudes(lines) - predicted).max()
    mean_error = abs(second.mean - first.mean)[~system.is_angle].max(initial=0)
    return float(max(line_error, mean_error) / abs(amplitudes).max())
