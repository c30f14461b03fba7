"""The spectrum of one orbit under a Gaussian window.

The window is exp(−(13·(t − 1/2))²/2) for t from 0 to 1, so its ends are below 1e-9. The transform of a Gaussian is a
Gaussian. A line at the fractional bin b₀ therefore has, in bin b, the modulus

    A·exp(−C·(b − b₀)²),    with C = 2·(π/13)².

Its logarithm is a parabola. Three neighbouring bins give b₀, any one bin then gives A, and a curvature other than C
shows that a peak is not a single line. Frequencies are in turns for each iterate or unit of time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Flags

# The length of the orbit in standard deviations of the window. A line falls to about 1e-9 within this many bins.
LOBE = 13
# The constant C of the module's docstring.
_CURVATURE = 2 * (math.pi / LOBE) ** 2
# A peak is a single line if its curvature differs from C by less than this fraction.
_CURVATURE_TOLERANCE = 2e-3
# Lines weaker than this fraction of the strongest line are not listed.
_MIN_RELATIVE_AMPLITUDE = 1e-6
# Lines weaker than this fraction of the size of the orbit may be round-off, and are not listed.
_NOISE_AMPLITUDE = 1e-11
# The most lines that are listed.
_MAX_LINES = 32


@dataclass(frozen=True)
class Spectrum:
    """Each variable of an orbit as a mean, plus a mean speed times the time from the middle, plus oscillations.

    Attributes
    ----------
    drifts : (n,)
        The mean speed of each angle, in turns, and 0 for any other variable.
    bins : (n, count/2 + 1)
        The discrete Fourier transform of the windowed oscillations.
    mean : (n,)
        The weighted mean of each variable, once its steady motion has been removed.
    dt
        The time step.
    """

    drifts: Array
    bins: NDArray[np.complex128]
    mean: Array
    dt: float

    @classmethod
    def of(cls, periods: Array, path: Array, moves: Array, dt: float) -> Spectrum:
        """Compute the spectrum of an orbit.

        Parameters
        ----------
        periods : (n,)
            The period of each angle, and 0 for any other variable.
        path, moves : (n, count)
            An even number of points, and the unreduced increment from each point to the next.
        dt
            The time step.

        Returns
        -------
        Spectrum

        Examples
        --------
        >>> path = np.cos(2 * np.pi * 0.123 * np.arange(1024))[None]
        >>> frequencies, is_single_line = Spectrum.of(np.zeros(1), path, np.zeros_like(path), dt=1.0).lines()
        >>> frequencies.round(7).tolist(), is_single_line.tolist()
        ([0.123], [True])
        """
        weights = window(path.shape[1])
        middle = path.shape[1] // 2
        values = path.copy()
        drifts = np.zeros(len(path))
        for row in np.flatnonzero(periods):
            mean_move = moves[row] @ weights
            fluctuations = moves[row] - mean_move
            # A second mean removes the round-off of the first, which the cumulative sum would magnify.
            fluctuations -= fluctuations @ weights
            oscillation = np.cumsum(fluctuations) - fluctuations
            values[row] = oscillation - oscillation[middle] + path[row, middle]
            drifts[row] = mean_move / (periods[row] * dt)
        mean = values @ weights
        values -= mean[:, None]
        values *= weights
        return cls(drifts=drifts, bins=np.fft.rfft(values), mean=mean, dt=dt)

    @property
    def resolution(self) -> float:
        """The width of a bin, which is the reciprocal of the duration of the orbit."""
        return float(1 / (2 * (self.bins.shape[1] - 1) * self.dt))

    def lines(self) -> tuple[Array, Flags]:
        """Find the strongest peaks of the spectrum.

        Returns
        -------
        frequencies : (k,)
            The frequencies of up to 32 peaks, strongest first.
        is_single_line : (k,)
            Whether each peak has the shape of a single line.
        """
        powers = self.bins.real**2 + self.bins.imag**2
        # Each variable is normalized by its strongest line, unless it moves so little that its noise would be listed.
        min_normalization = (_NOISE_AMPLITUDE / _MIN_RELATIVE_AMPLITUDE * (1 + abs(self.mean).max())) ** 2
        power = (1 / np.maximum(powers.max(1), min_normalization)) @ powers
        strong = 1 + np.flatnonzero(power[1:] > _MIN_RELATIVE_AMPLITUDE**2 * max(1.0, power.max()))
        power = np.append(power, power[-2])  # The spectrum is even about its last bin.
        peaks = strong[(power[strong] > power[strong - 1]) & (power[strong] >= power[strong + 1])]
        peaks = peaks[np.argsort(-power[peaks], kind="stable")[:_MAX_LINES]]

        # Pass a parabola through the logarithm of the modulus in the three bins around each peak.
        below, top, above = np.log(power[peaks + np.arange(-1, 2)[:, None]] + 1e-300) / 2
        curvature = top - (below + above) / 2
        frequencies = (peaks + (above - below) / (4 * curvature)) * self.resolution
        return frequencies, abs(curvature / _CURVATURE - 1) < _CURVATURE_TOLERANCE

    def places(self, frequencies: Array) -> Array:
        """Return the fractional bins of frequencies, after aliasing. A negative bin is the mirror image of a line."""
        turns_per_step = frequencies * self.dt
        return np.asarray((turns_per_step - np.rint(turns_per_step)) / (self.resolution * self.dt))

    def amplitudes(self, frequencies: Array) -> NDArray[np.complex128]:
        """Return the complex amplitudes of lines at known frequencies.

        Parameters
        ----------
        frequencies : (k,)
            The frequencies. Each must lie at least `LOBE` bins from every stronger line.

        Returns
        -------
        (n, k) array of complex
            The amplitudes c of the lines Re(c·exp(2πi·frequency·t)), with t counted from the middle of the orbit.
        """
        places = self.places(frequencies)
        nearest = np.rint(abs(places)).astype(int)
        # The alternating sign moves the origin of time to the middle, and the exponential undoes the line's shape.
        amplitudes = 2 * self.bins[:, nearest] * (-1) ** nearest * np.exp(_CURVATURE * (abs(places) - nearest) ** 2)
        return np.asarray(np.where(places < 0, amplitudes.conj(), amplitudes))


@lru_cache(maxsize=2)
def window(count: int) -> Array:
    """Return the Gaussian weights for an orbit of `count` points, normalized so that their sum is 1."""
    weights = np.exp(-0.5 * (LOBE * (np.arange(count) / count - 0.5)) ** 2)
    return np.asarray(weights / weights.sum())
