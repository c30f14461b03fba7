"""From an orbit to the torus that it fills."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from vptori_cli.birkhoff.frequency_analysis import OrbitAnalysis
from vptori_cli.birkhoff.spectrum import LOBE
from vptori_cli.core.arrays import Array
from vptori_cli.fourier.torus import Torus
from vptori_cli.systems.system import System

# The largest mode number on an axis, by dimension.
_REACH = {1: 8192, 2: 160, 3: 20, 4: 8}
# Amplitudes below this part of the largest may be the window's leakage.
_FLOOR = 3e-8
# A short orbit is fitted with one harmonic for this many of its points on a section, or fewer.
_POINTS_A_HARMONIC = 6
# With fewer harmonics than this, its points leave too wide a gap to show a torus.
_FEWEST_HARMONICS = 4
# Its fit counts if the RMS misfit is below this part of the torus's size.
_MISFIT = 2e-3
# Its first ω comes from a transform that is padded to this many times its length.
_PADDING = 16
# That ω is corrected this often with each number of harmonics.
_STEPS = 3


def torus_of(system: System, found: OrbitAnalysis, parameters: Mapping[str, float]) -> Torus:
    """The series that an orbit's spectrum gives. A mode that it can't tell from a shorter one is left out."""
    spectrum, d, reach = found.spectrum, system.d, _REACH[system.d]
    assert spectrum and found.turns is not None
    modes = np.indices((2 * reach + 1,) * d).reshape(d, -1).T - reach
    modes = modes[len(modes) // 2 :]  # the zero mode, and one of each pair
    modes = modes[np.argsort((modes * modes).sum(1), kind="stable")]
    # A mode is kept if no shorter one has its line within a lobe of its own.
    bins = np.rint(abs(spectrum.places(modes @ found.omega))).astype(int) + LOBE
    shortest, ranks = np.full(bins.max() + LOBE + 1, len(modes)), np.arange(len(modes))
    np.minimum.at(shortest, bins, ranks)
    modes = modes[np.min([shortest[bins + offset] for offset in range(-LOBE, LOBE + 1)], 0) == ranks]

    coefficients = spectrum.amplitudes(modes @ found.omega)
    sizes = np.r_[np.inf, abs(coefficients[:, 1:]).max(0)]
    coefficients[:, 0] = spectrum.mean
    winding = system.periods[:, None] * found.turns
    eps = parameters[system.definition.continued]
    torus = Torus(eps, found.omega, parameters, winding, modes, coefficients, system.chain)
    return torus.with_modes(np.flatnonzero(sizes > max(_FLOOR * sizes[1:].max(initial=0), 1e-12)))


def torus_of_short_orbit(system: System, path: Array, dt: float, parameters: Mapping[str, float]) -> Torus | None:
    """A rough torus from an orbit (n, count) that is too short for its spectrum to part the lines, or None.

    It serves for a map of the plane with no angles, or a forced flow in it, as the lines of a magnetic field are.
    """
    if not (fits_short_orbits(system) and np.isfinite(path).all()):
        return None
    phases = round(1 / dt)
    sections = path[:2, : path.shape[1] // phases * phases].reshape(2, -1, phases)
    if not (found := _curves_through(sections)):
        return None
    omega, series, error = found

    # The curve at each phase began that much later, and so that much further round.
    harmonics, waves = np.arange(series.shape[1]), np.fft.fftfreq(phases, dt).round()
    series = series * np.exp(-1j * math.tau * omega * dt * np.outer(harmonics, np.arange(phases)))
    table = np.fft.fft(series, norm="forward").reshape(2, -1)
    modes = np.array(list(itertools.product(harmonics, waves)), np.int32)
    coefficients = np.zeros((system.n, len(modes)), complex)
    coefficients[:2] = 2 * table
    coefficients[:, 0] = [*table[:, 0].real, *path[2:, 0]]
    is_listed = ((modes[:, 0] > 0) | (modes[:, 1] > 0)) & (abs(coefficients).max(0) > error / 10)

    winding = np.outer(system.periods, np.eye(system.d)[-1])
    eps, frequencies = parameters[system.definition.continued], np.array(system.definition.to_full_omega([omega]))
    torus = Torus(eps, frequencies, parameters, winding, modes[:, : system.d], coefficients, system.chain)
    return torus.with_modes(np.r_[0, np.flatnonzero(is_listed)])


def fits_short_orbits(system: System) -> bool:
    """Whether `torus_of_short_orbit` is worth trying: it applies, and long orbits are costly."""
    is_plane = (~system.is_time).sum() == 2 and not (system.is_angle & ~system.is_time).any()
    return bool(is_plane and not system.is_steady and not system.is_compiled)


def _curves_through(sections: Array) -> tuple[float, NDArray[np.complex128], float] | None:
    """ω, each curve's series (2, harmonics from 0, phases) and the RMS misfit, for points (2, periods, phases).

    Once ω is known the series are linear in the points. So ω is sought by least squares, with ever more harmonics.
    """
    _, count, phases = sections.shape
    waves = (sections - sections.mean(1, keepdims=True)).reshape(2, -1)
    power = (abs(np.fft.rfft(waves * np.hanning(count * phases), _PADDING * count * phases)) ** 2).sum(0)
    omega = float(power.argmax()) / (_PADDING * count)
    values, periods = sections.transpose(1, 0, 2).reshape(count, -1), np.arange(count)[:, None]

    harmonics, most = 0, max(count // _POINTS_A_HARMONIC, 1)
    while harmonics < most:
        harmonics = min(2 * harmonics + 1, most)
        turns = 1j * math.tau * periods * np.arange(-harmonics, harmonics + 1)
        for _ in range(_STEPS):
            basis = np.exp(omega * turns)
            inverse = np.linalg.pinv(basis, 1e-6)
            series = inverse @ values
            misfit, slope = values - (basis @ series).real, (turns * basis @ series).real
            slope -= (basis @ (inverse @ slope)).real  # less what a change of the series could do as well
            omega += float(np.vdot(slope, misfit) / (np.vdot(slope, slope) + 1e-300))
        # No harmonic may be so high that it could hide in the widest gap between the points.
        angles = np.sort(omega * periods[:, 0] % 1)
        most = min(most, int(0.5 / np.diff(angles, append=angles[0] + 1).max()))
    error = math.sqrt((misfit**2).mean())
    if most < _FEWEST_HARMONICS or not error < _MISFIT * math.sqrt((waves**2).mean()):
        return None
    return omega, np.asarray(series[harmonics:], complex).reshape(-1, 2, phases).transpose(1, 0, 2), error
