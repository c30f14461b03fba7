"""The frequencies of an orbit as a claim that has been tested, whichever method measured them.

Let T be the duration of an orbit, and let the diffusion D be the largest difference in a frequency between either half
of the orbit and the whole. The frequencies are *confirmed* if D·T < 0.01: those of one half then predict the phases of
the other half to a hundredth of a turn.

Two halves can also agree because the orbit is too short to show a slow resonant motion. If a short mode j has the
small divisor δ = |j·ω − integer|, the error of ω may be as large as E = D·max(1, (δT)⁻²). An orbit that is not resonant
(see `resonances.py`) is therefore confirmed only if δ > 4·|j|₁·E for each of the √T shortest modes, and no longer
mode, up to |j|₁ = T, is resonant within D so closely that only 3% of orbits would be by chance.

The reported error of ω is 4 times the largest E over the min(2000, T/8) shortest modes, because a steady drift moves
the mean by 2·D. No mode adds more than the width 1/(|j|₁·T) of a resonance that the orbit cannot resolve, and a
resonant mode adds nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.orbits.birkhoff.resonances import RESONANCE, resonant_modes, short_modes
from vptori_cli.systems.system import System

# Confirmed frequencies predict the phases of the other half of an orbit to within this many turns.
MAX_PHASE_ERROR = 0.01
# The error counts one mode for this many turns. With more modes, every orbit would be near some resonance.
_TURNS_PER_MODE = 8


class Doubt(StrEnum):
    """Why the evidence from an orbit does not settle its kind. Each value can follow the word "because"."""

    NONE = ""
    NOT_REPRODUCED = "the frequencies of one half of the orbit do not reproduce the other half"
    NEAR_RESONANCE = "the orbit is too near to a resonance to tell a torus from an island"
    NO_BASIS = "no independent frequencies account for all the spectral lines"
    GROWTH = "a tangent vector grows faster than on a torus, but not clearly exponentially"
    INTEGRATION = "no affordable time step follows the orbit accurately, as near a collision or a singularity"
    DRIFT = "the orbit drifts steadily"
    SADDLE = "the orbit converges to a saddle, on whose stable manifold it lies"


@dataclass
class Estimates:
    """The frequencies of m orbits, in scaled variables.

    Attributes
    ----------
    omega : (m, frequencies)
        The frequencies. An orbit that has fewer frequencies has zeros for the others.
    diffusion : (m,)
        The diffusion D.
    period : (m,)
        The period of the island chain, or 0 for an orbit in no island. It is 1 for any island of a steady flow.
    doubt : (m,)
        The `Doubt` of each orbit.
    rotation : (m,)
        The signed turns in each period about a central periodic orbit, or NaN.
    centres : (m, 2, phases)
        One period of that periodic orbit, if the system has such orbits.
    """

    omega: Array
    diffusion: Array
    period: NDArray[np.int64]
    doubt: NDArray[np.object_]
    rotation: Array
    centres: Array | None = None

    @classmethod
    def unknown(cls, count: int, frequency_count: int) -> Estimates:
        """Return the record of `count` orbits about which nothing is known yet."""
        return cls(
            omega=np.full((count, frequency_count), np.nan),
            diffusion=np.full(count, np.nan),
            period=np.zeros(count, np.int64),
            doubt=np.array([Doubt.NOT_REPRODUCED] * count, object),
            rotation=np.full(count, np.nan),
        )


def frequency_errors(system: System, estimates: Estimates, time: float) -> Array:
    """Return the error (m,) of each ω, as the module's docstring defines it."""
    modes = short_modes(estimates.omega.shape[1], min(RESONANCE.mode_count, int(time / _TURNS_PER_MODE)))
    modes = modes[modes[np.arange(len(modes)), (modes != 0).argmax(1)] > 0]  # One of each pair ±j is enough.
    products = estimates.omega @ modes.T
    divisors = abs(products if system.is_steady else products - np.rint(products))
    orbits, unresolved = np.nonzero(divisors < 1 / time)
    divisors = divisors[orbits, unresolved]
    orders = abs(modes[unresolved]).sum(1)
    diffusion = estimates.diffusion[orbits]
    bounds = np.minimum(diffusion / (divisors * time + 1e-100) ** 2, 1 / (orders * time))
    is_resonant = divisors < orders * (RESONANCE.error_over_diffusion * diffusion + RESONANCE.frequency_round_off)
    is_absent = ((estimates.omega[orbits] == 0) & (modes[unresolved] != 0)).any(1)
    errors = estimates.diffusion.copy()
    np.fmax.at(errors, orbits, np.where(is_absent | is_resonant & (estimates.period[orbits] > 0), 0.0, bounds))
    return RESONANCE.error_over_diffusion * errors


def doubts_about(
    system: System, omega: Array, diffusion: Array, is_resonant: Flags, time: float
) -> NDArray[np.object_]:
    """Apply the tests in the module's docstring to m rotation vectors (m, frequencies), and return each `Doubt`."""
    doubts = np.array([Doubt.NONE] * len(omega), object)
    modes = short_modes(omega.shape[1], math.isqrt(int(time)) + 1)[1:]
    products = omega @ modes.T
    divisors = abs(products if system.is_steady else products - np.rint(products))
    errors = diffusion[:, None] * np.maximum(1, (divisors * time + 1e-100) ** -2)
    is_near = (divisors <= RESONANCE.error_over_diffusion * abs(modes).sum(1) * errors).any(1)
    is_blurred = (
        ~is_near & ~is_resonant & (diffusion > RESONANCE.sharp_diffusion) & (diffusion * time < MAX_PHASE_ERROR)
    )
    errors = diffusion[is_blurred] / RESONANCE.error_over_diffusion
    orders = abs(resonant_modes(system, omega[is_blurred], errors, RESONANCE.suspected_chance)).sum(1)
    is_near[is_blurred] = (orders > 0) & (orders <= time)
    doubts[is_near & ~is_resonant] = Doubt.NEAR_RESONANCE
    doubts[~(diffusion * time < MAX_PHASE_ERROR)] = Doubt.NOT_REPRODUCED
    return doubts
