"""The spectrum of one orbit, under a Gaussian window.

A line then has a known shape, so three neighbouring bins give its frequency, and any one bin its amplitude.
Frequencies are in turns for each iterate or unit of time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Flags

# The orbit's length in standard deviations of the window, whose ends are then below 1e-9.
# A line falls as far over this many bins to each side.
LOBE = 13
# The curvature of the logarithm of a single line, over bins.
_CURVATURE = 2 * (math.pi / LOBE) ** 2
# A peak whose curvature is off by more than this part is not a single line.
_PURITY = 2e-3
# Lines weaker than this part of the strongest are not listed.
_WEAKEST = 1e-6
# Lines weaker than this part of the orbit's size may be round-off, and are not listed.
_NOISE = 1e-11
# The most lines that are listed.
_MOST_LINES = 32


@dataclass(frozen=True)
class Spectrum:
    """Each variable as its mean speed times the time from the orbit's middle, plus a sum of waves.

    `drifts` (n) are the speeds in turns, and 0 for a variable that is no angle. `bins` (n, count/2 + 1) are the waves.
    """

    drifts: Array
    bins: NDArray[np.complex128]
    mean: Array
    dt: float

    @classmethod
    def of(cls, periods: Array, path: Array, moves: Array, dt: float) -> Spectrum:
        """From an even number of points (n, count), and their increments. `periods` is 0 where there is none."""
        weights, middle = window(path.shape[1]), path.shape[1] // 2
        values, drifts = path.copy(), np.zeros(len(path))
        for row in np.flatnonzero(periods):
            # The second mean takes up the first one's round-off, which the sum below would magnify.
            rest = moves[row] - (speed := moves[row] @ weights)
            rest -= rest @ weights
            unwound = np.cumsum(rest) - rest
            values[row], drifts[row] = unwound - unwound[middle] + path[row, middle], speed / (periods[row] * dt)
        mean = values @ weights
        values -= mean[:, None]
        values *= weights
        return cls(drifts, np.fft.rfft(values), mean, dt)

    @property
    def resolution(self) -> float:
        """The width of a bin."""
        return float(1 / (2 * (self.bins.shape[1] - 1) * self.dt))

    def lines(self) -> tuple[Array, Flags]:
        """The frequencies of the strongest peaks, strongest first, and whether each is a single line."""
        powers = self.bins.real**2 + self.bins.imag**2
        # Each variable counts alike, whatever its unit, unless it moves so little that its noise would show.
        least = (_NOISE / _WEAKEST * (1 + abs(self.mean).max())) ** 2
        power = (1 / np.maximum(powers.max(1), least)) @ powers
        peaks = 1 + np.flatnonzero(power[1:] > _WEAKEST**2 * max(1.0, power.max()))
        power = np.append(power, power[-2])  # the spectrum is even about its last bin
        peaks = peaks[(power[peaks] > power[peaks - 1]) & (power[peaks] >= power[peaks + 1])]
        peaks = peaks[np.argsort(-power[peaks], kind="stable")[:_MOST_LINES]]
        below, top, above = np.log(power[peaks + np.arange(-1, 2)[:, None]] + 1e-300) / 2
        curvature = top - (below + above) / 2
        return (peaks + (above - below) / (4 * curvature)) * self.resolution, abs(curvature / _CURVATURE - 1) < _PURITY

    def places(self, frequencies: Array) -> Array:
        """Where frequencies fall, in bins. A negative place stands for the mirror image of a line."""
        turns = frequencies * self.dt
        return np.asarray((turns - np.rint(turns)) / (self.resolution * self.dt))

    def amplitudes(self, frequencies: Array) -> NDArray[np.complex128]:
        """The c (n, m) of lines Re(c·exp(2πi frequency·t)), which must lie `LOBE` bins from any that is stronger."""
        places = self.places(frequencies)
        nearest = np.rint(abs(places)).astype(int)
        # The signs make the phases count from the orbit's middle.
        found = 2 * self.bins[:, nearest] * (-1) ** nearest * np.exp(_CURVATURE * (abs(places) - nearest) ** 2)
        return np.asarray(np.where(places < 0, found.conj(), found))


@lru_cache(maxsize=2)
def window(count: int) -> Array:
    """The Gaussian weights, which add up to 1."""
    weights = np.exp(-0.5 * (LOBE * (np.arange(count) / count - 0.5)) ** 2)
    return np.asarray(weights / weights.sum())
