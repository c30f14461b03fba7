"""The approximation of the torus that an orbit fills, as a guess for Newton's method.

An orbit on a torus is x(t) = k(θ₀ + ωt), so the Fourier coefficient of the mode j is the amplitude of the orbit's
spectral line at the frequency j·ω. A long orbit resolves these lines. For a short orbit in the plane, ω and the
coefficients are instead fitted together by least squares.

Several modes may have the same line, within its width or through aliasing. The line is given to the lowest of them.
The strong modes often fill a slanted ellipse, so a first pass measures this ellipse, and a second ranks modes by it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.birkhoff.basic_frequencies import Basis
from vptori_cli.orbits.birkhoff.spectrum import LOBE, Spectrum
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.torus import Torus

# The largest mode number on an axis, by dimension.
_MAX_MODE = {1: 8192, 2: 256, 3: 20, 4: 8}
# Amplitudes below this fraction of the largest may be spectral leakage of the window.
_LEAKAGE = 3e-8
# The modes whose amplitudes exceed this fraction of the largest define the ellipse.
_STRONG = 1e-4
# The fit to a short orbit has at least this many points of a section for each harmonic.
_POINTS_PER_HARMONIC = 6
# If the points allow fewer harmonics than this, they leave too wide a gap to show a torus.
_MIN_HARMONICS = 4
# The fit is accepted if its RMS misfit is below this fraction of the size of the torus.
_MAX_MISFIT = 2e-3
# The first estimate of ω comes from a transform that is padded to this many times the length of the orbit.
_PADDING = 16
# The fit makes this many Gauss-Newton steps in ω with each number of harmonics.
_STEPS = 3


def torus_of(system: System, spectrum: Spectrum, basis: Basis, parameters: Mapping[str, float]) -> Torus:
    """Build a torus from the spectrum of a long orbit.

    Parameters
    ----------
    system
        The system, in the variables of the orbit.
    spectrum, basis
        The spectrum of the orbit, and the frequencies that generate its lines.
    parameters
        The value of each parameter.

    Returns
    -------
    Torus
        The approximate torus.
    """
    d = system.d
    max_mode = _MAX_MODE[system.d]
    box = np.indices((2 * max_mode + 1,) * d, np.int32).reshape(d, -1).T - max_mode
    box = box[len(box) // 2 :]  # the zero mode, and one of each pair
    modes = _resolved_modes(spectrum, basis.omega, box, np.eye(d))
    if d > 1:
        sizes = abs(spectrum.amplitudes(modes @ basis.omega)).max(0)
        strong = modes[sizes > _STRONG * sizes.max()]
        # The unit modes keep the ellipse from being flat.
        modes = _resolved_modes(spectrum, basis.omega, box, np.linalg.inv(strong.T @ strong + len(strong) * np.eye(d)))

    coefficients = spectrum.amplitudes(modes @ basis.omega)
    sizes = np.r_[np.inf, abs(coefficients[:, 1:]).max(0)]
    coefficients[:, 0] = spectrum.mean
    winding = system.periods[:, None] * basis.turns
    eps = parameters[system.definition.continued]
    torus = Torus(eps, basis.omega, parameters, winding, modes, coefficients, system.chain)
    return torus.with_modes(np.flatnonzero(sizes > max(_LEAKAGE * sizes[1:].max(initial=0), 1e-12)))


def _resolved_modes(spectrum: Spectrum, omega: Array, modes: NDArray[np.int32], metric: Array) -> NDArray[np.int32]:
    """Rank modes by their lengths in a metric, and return those whose main lobe holds the line of no lower mode."""
    modes = modes[np.argsort((modes @ metric * modes).sum(1), kind="stable")]
    bins = np.rint(abs(spectrum.places(modes @ omega))).astype(int) + LOBE
    lowest = np.full(bins.max() + LOBE + 1, len(modes))
    ranks = np.arange(len(modes))
    np.minimum.at(lowest, bins, ranks)
    return np.asarray(modes[sliding_window_view(lowest, 2 * LOBE + 1)[bins - LOBE].min(1) == ranks])


def torus_of_short_orbit(system: System, path: Array, dt: float, parameters: Mapping[str, float]) -> Torus | None:
    """Fit a rough torus to an orbit that is too short for its spectral lines to be resolved.

    The fit applies to a map of the plane with no angles, or to a forced flow in the plane, such as magnetic field
    lines.

    Parameters
    ----------
    system
        The system, in the variables of the orbit.
    path
        The orbit, with shape (n, count).
    dt
        The time between its points, as a fraction of the period of the forcing. It is 1 for a map.
    parameters
        The value of each parameter.

    Returns
    -------
    Torus or None
        The approximate torus, or None if the fit does not apply or is poor.
    """
    if not (fits_short_orbits(system) and np.isfinite(path).all()):
        return None
    phases = round(1 / dt)
    sections = path[:2, : path.shape[1] // phases * phases].reshape(2, -1, phases)
    fit = _curves_through(sections)
    if not fit:
        return None
    omega, series, error = fit

    # The section at each phase of the forcing starts later, so its θ is ahead by ω times that delay.
    harmonics = np.arange(series.shape[1])
    waves = np.fft.fftfreq(phases, dt).round()
    series = series * np.exp(-1j * math.tau * omega * dt * np.outer(harmonics, np.arange(phases)))
    table = np.fft.fft(series, norm="forward").reshape(2, -1)
    modes = np.array(list(itertools.product(harmonics, waves)), np.int32)
    coefficients = np.zeros((system.n, len(modes)), complex)
    coefficients[:2] = 2 * table
    coefficients[:, 0] = [*table[:, 0].real, *path[2:, 0]]
    is_listed = ((modes[:, 0] > 0) | (modes[:, 1] > 0)) & (abs(coefficients).max(0) > error / 10)

    winding = np.outer(system.periods, np.eye(system.d)[-1])
    eps = parameters[system.definition.continued]
    frequencies = np.array(system.definition.to_full_omega([omega]))
    torus = Torus(eps, frequencies, parameters, winding, modes[:, : system.d], coefficients, system.chain)
    return torus.with_modes(np.r_[0, np.flatnonzero(is_listed)])


def fits_short_orbits(system: System) -> bool:
    """Return whether `torus_of_short_orbit` applies, and long orbits are expensive or blurred by knots.

    A function gets the fit even if traced, since the fit also finds a surface whose lines close after many turns.
    """
    is_plane = (~system.is_time).sum() == 2 and not (system.is_angle & ~system.is_time).any()
    is_wanted = system.budget.is_tight or system.may_be_interpolant or system.definition.supplied
    return bool(is_plane and not system.is_steady and is_wanted)


def _curves_through(sections: Array) -> tuple[float, NDArray[np.complex128], float] | None:
    """Fit one closed curve to each section of points (2, periods, phases), with a common ω.

    Return ω, the series (2, harmonics from 0, phases) and the RMS misfit, or None if the fit is poor. For a given ω the
    fit is linear, so ω is found by variable projection while the number of harmonics grows.
    """
    _, count, phases = sections.shape
    waves = (sections - sections.mean(1, keepdims=True)).reshape(2, -1)
    power = (abs(np.fft.rfft(waves * np.hanning(count * phases), _PADDING * count * phases)) ** 2).sum(0)
    omega = float(power.argmax()) / (_PADDING * count)
    values = sections.transpose(1, 0, 2).reshape(count, -1)
    periods = np.arange(count)[:, None]

    harmonics = 0
    max_harmonics = max(count // _POINTS_PER_HARMONIC, 1)
    while harmonics < max_harmonics:
        harmonics = min(2 * harmonics + 1, max_harmonics)
        turns = 1j * math.tau * periods * np.arange(-harmonics, harmonics + 1)
        for _ in range(_STEPS):
            basis = np.exp(omega * turns)
            inverse = np.linalg.pinv(basis, 1e-6)
            series = inverse @ values
            misfit = values - (basis @ series).real
            slope = (turns * basis @ series).real
            slope -= (basis @ (inverse @ slope)).real  # project out what the coefficients can absorb
            omega += float(np.vdot(slope, misfit) / (np.vdot(slope, slope) + 1e-300))
        # No harmonic may be so high that it could hide in the widest gap between the points.
        angles = np.sort(omega * periods[:, 0] % 1)
        max_harmonics = min(max_harmonics, int(0.5 / np.diff(angles, append=angles[0] + 1).max()))
    error = math.sqrt((misfit**2).mean())
    if max_harmonics < _MIN_HARMONICS or not error < _MAX_MISFIT * math.sqrt((waves**2).mean()):
        return None
    return omega, np.asarray(series[harmonics:], complex).reshape(-1, 2, phases).transpose(1, 0, 2), error
