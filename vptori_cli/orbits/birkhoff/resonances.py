"""The period of the island chain on which a regular orbit lies.

An orbit in a chain of p islands has a resonant rotation vector: j·ω is an integer for a mode j whose components have
the greatest common divisor p. Every ω is near some resonance, so a resonance is accepted only if it holds within the
error of ω, and so closely that chance is ruled out. There are two tests, for the two kinds of data:

- `resonant_modes` takes a rotation vector with an error estimate. It accepts the i-th shortest mode j if
  |j·ω − integer| < min(|j|₁·(4·diffusion + 1e-14), 1e-3/i).
- `common_denominator` takes m spectral lines with the bin width b. It accepts the fraction p/q for a line ν if
  q ≤ 1/(2√b) and |ν − p/q| < min(0.01·b, 1e-4/(m·q²)).

All quantities are in scaled variables.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array
from vptori_cli.systems.system import System

# This many orbits are compared with all the modes at a time.
_ORBITS_IN_CACHE = 64


@dataclass(frozen=True)
class ResonanceSettings:
    """The thresholds for resonances and periodic orbits. Each is described in the comment above it."""

    #: A resonance of a rotation vector is sought among about this many modes.
    mode_count: int = 2000
    #: The error of a frequency is taken as this multiple of its diffusion, plus the round-off below.
    error_over_diffusion: int = 4
    frequency_round_off: float = 1e-14
    #: A resonance counts only if a mode this short would come so near by chance for less than this fraction of orbits.
    chance_for_modes: float = 1e-3
    #: The same for a fraction that matches one of the spectral lines of an orbit.
    chance_for_lines: float = 1e-4
    #: A resonance that would be chance for less than this fraction is suspected, and the orbit is not called a torus.
    suspected_chance: float = 0.03
    #: A spectral line equals a given frequency if the two differ by less than this many bins.
    line_tolerance: float = 0.01
    #: If the frequency diffusion of an orbit is below this value, its twist is known to many digits.
    sharp_diffusion: float = 1e-10
    #: In a chain, the resonant combination j·ω has no twist. A twist above this value for each unit of |j|₁ therefore
    #: shows a torus whose ω merely happens to be resonant.
    min_torus_twist: float = 1e-3
    #: A stored orbit is searched for a return during this many steps.
    max_return_steps: int = 4096


RESONANCE = ResonanceSettings()


@lru_cache(maxsize=16)
def short_modes(rank: int, count: int) -> NDArray[np.int64]:
    """Return about `count` integer vectors with `rank` components, as rows in order of increasing 1-norm."""
    radius = max(2, int(count ** (1 / rank) / 2))
    modes = np.indices((2 * radius + 1,) * rank).reshape(rank, -1).T - radius
    return np.asarray(modes[np.argsort(abs(modes).sum(1), kind="stable")])


def resonant_modes(
    system: System, omega: Array, diffusion: Array, chance: float = RESONANCE.chance_for_modes
) -> NDArray[np.int64]:
    """Find the lowest resonance of each of m rotation vectors.

    Parameters
    ----------
    system
        The system. For a steady flow a resonance is j·ω = 0, and otherwise j·ω is any integer.
    omega : (m, frequencies)
        The rotation vectors.
    diffusion : (m,)
        The difference between the frequencies of the two halves of each orbit.
    chance
        The fraction of orbits that may come so near to a mode this short by chance.

    Returns
    -------
    (m, frequencies) array of int
        The shortest resonant mode j of each orbit, or zeros if there is none.
    """
    modes = short_modes(omega.shape[1], RESONANCE.mode_count)[1:]
    # Each of the shorter modes had as good a chance to match.
    chance_bounds = chance / np.arange(1, 1 + len(modes))
    # Of each pair ±j, the one whose first nonzero component is negative comes first, and the other adds nothing.
    is_first = modes[np.arange(len(modes)), (modes != 0).argmax(1)] < 0
    modes, chance_bounds = modes[is_first], chance_bounds[is_first]
    frequency_errors = RESONANCE.error_over_diffusion * diffusion + RESONANCE.frequency_round_off
    columns = modes.T.astype(float)
    orders = abs(modes).sum(1)
    found = np.zeros(omega.shape, np.int64)
    for first in range(0, len(omega), _ORBITS_IN_CACHE):
        products = omega[first : first + _ORBITS_IN_CACHE] @ columns
        distances = abs(products if system.is_steady else products - np.rint(products))
        orbits, near = np.divmod(np.flatnonzero(distances < chance_bounds), len(modes))
        is_resonant = distances[orbits, near] < frequency_errors[first + orbits] * orders[near]
        orbits, shortest = np.unique(orbits[is_resonant], return_index=True)
        found[first + orbits] = modes[near[is_resonant][shortest]]
    return found


def resonances_of(system: System, omega: Array, diffusion: Array) -> Array:
    """Return the integers (m, frequencies + 1) of each resonance k·ω = l, with the first nonzero k positive, or NaN."""
    modes = resonant_modes(system, omega, diffusion)
    modes = modes * np.sign(modes[np.arange(len(modes)), (modes != 0).argmax(1)])[:, None]
    integers = np.column_stack([modes, np.rint((modes * omega).sum(1))])
    return np.where(modes.any(1)[:, None], integers + 0.0, np.nan)


def chain_periods(system: System, omega: Array, diffusion: Array) -> NDArray[np.int64]:
    """Return the number of islands (m,) in the chain of each orbit, or 0. The arguments are as in `resonant_modes`."""
    return np.asarray(np.gcd.reduce(abs(resonant_modes(system, omega, diffusion)), 1))


def common_denominator(system: System, frequencies: Array, bin_width: float) -> int | None:
    """Return the common denominator of the rational spectral lines of one orbit, which is the period of its chain.

    Parameters
    ----------
    system
        The system. A steady flow has no period in which to count, so its result is always None.
    frequencies : (m,)
        The frequencies of the lines.
    bin_width
        The width of a bin of the spectrum.

    Returns
    -------
    int or None
        None if no line is rational.
    """
    if system.is_steady:
        return None
    max_period = int(0.5 / math.sqrt(bin_width))
    period = None
    # Each line is multiplied by the period found so far, and the list is read twice. The weak lines of islands around
    # islands then have small denominators, and so can be accepted.
    for frequency in frequencies.tolist() * 2:
        known = period or 1
        fraction = Fraction(frequency * known).limit_denominator(max(1, max_period // known))
        distance = abs(float(fraction) - frequency * known)
        is_within_error = distance < RESONANCE.line_tolerance * bin_width * known
        is_beyond_chance = distance < RESONANCE.chance_for_lines / fraction.denominator**2 / len(frequencies)
        if is_within_error and is_beyond_chance:
            period = known * fraction.denominator
    return period
