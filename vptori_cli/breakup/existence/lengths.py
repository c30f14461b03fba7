"""The length of the orbits that a bracket of a given width needs, and the limits on that length.

An orbit cannot detect breakup at scales finer than its resolution, so it places ε_cr too late. This error is well
within the relative width w if the nominal length N satisfies

    N ≥ 50/w     for a circle of a map,
    N ≥ 15/w     for a 2-torus of a flow,
    N ≥ 10/w²    if two frequency ratios can resonate, since an orbit then resolves only the modes up to about √N,

and N ≥ 1000. For three or more ratios the law has not been measured, and N is at least 10000/w too.

These constants are empirical. An undecided test may continue to the maximum length 4N. For a cheap system, the maximum
length is at least the length that costs 1e6 evaluations of the system, and N is at least an eighth of that.

Both lengths are capped by round-off and integration error on a smooth torus (see `orbits.birkhoff.precision`), and by a
cost of 1e9 evaluations for one orbit. If a cap makes N too short, the width becomes the least that N supports.

With two or more ratios, three more rules apply.

- Round-off is also measured on the last Fourier torus, whose roughness magnifies it. That limit caps N, and if it
  allows 8N, the factor of the maximum length is 8 instead of 4.
- Short orbits in small ensembles can all fall into one resonance, and so lose a torus that exists. The test that
  repeats a loss therefore has the larger ensembles of the *thorough length* 4N, which about halves such losses.
- The orbits of a wide bracket are cheap, so the maximum length is a multiple of 10000/w, limited to the range from N to
  4N.

Finally, a near resonance of ω can raise N. If one of the lengths N, 2N, 4N, ... up to half the maximum does not resolve
the resonance, N becomes twice the greatest such length.

An undecided test is first paused at N, or at the last length that costs at most 1e6 evaluations, so that the search can
decide whether longer orbits are worth their cost. It is not paused if Ω is measured from spectral peaks.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.birkhoff import precision
from vptori_cli.orbits.birkhoff.frequency_error import FrequencyEstimator

# The parameters (parameters, m), points (n, m) and normals (n, m) of m orbits, in scaled variables.
InitialConditions = tuple[Array, Array, Array]

Law = tuple[tuple[int, int], ...]

# The number of stages in one step of a flow's integrator.
_EVALUATIONS_PER_STEP = 12
# A whole bracket takes about as long as this many ensembles of the nominal length, followed one after another.
_LENGTHS_PER_BRACKET = 30


@dataclass(frozen=True)
class LengthSettings:
    """The constants that choose the length of the orbits. Each is described in the comment above it."""

    #: The inequalities N ≥ c/wᵖ for a circle of a map, as pairs (c, p).
    for_circle: Law = ((50, 1),)
    #: The same for a 2-torus of a flow.
    for_flow: Law = ((15, 1),)
    #: The same for a torus on which two frequency ratios can resonate, and for one with more.
    for_two_ratios: Law = ((10, 2),)
    for_more_ratios: Law = ((10, 2), (10_000, 1))
    #: The ratio of the thorough length to N.
    thorough_factor: int = 4
    #: With two or more ratios, the maximum length is a multiple of this number divided by the width.
    base_length_times_width: int = 10_000
    #: An undecided test continues with orbits up to this many times longer than the nominal length.
    max_length_factor: int = 4
    #: Shorter orbits cannot tell a torus from its neighbours.
    min_length: int = 1000
    #: A compiled orbit with this many evaluations costs little, so a test may go that far whatever the width.
    cheap_evaluations: float = 1e6
    #: No orbit evaluates the system more often than this, so that a test ends within minutes.
    max_evaluations: float = 1e9
    #: The numerical errors of a map's orbits are measured over at most this many iterates.
    calibration_iterates: int = 100_000
    #: The numerical errors of a flow's orbits are measured over at most this many turns.
    calibration_turns: int = 3000
    #: A flow's time step is divided by 1.5 at most this many times. Each time its error falls by 1.5⁸ ≈ 25.
    max_step_refinements: int = 4
    #: A finer time step is kept only if it raises the usable length by this factor. Otherwise round-off dominates.
    min_refinement_gain: float = 1.5


LENGTHS = LengthSettings()


@dataclass(frozen=True)
class Lengths:
    """The lengths of the orbits of one bracket.

    Attributes
    ----------
    estimator
        The estimator of Ω − ω and the twist, with a time step that is fine enough for these lengths.
    nominal_length
        The length N at which orbits can confirm a torus.
    pause_length
        The length at which an undecided test is first paused.
    max_length
        The length at which an undecided test ends.
    width
        The relative width of the bracket: the requested width, or a larger width if N is too short for the request.
    limited_by
        The tightest cap on the length, in words.
    """

    estimator: FrequencyEstimator
    nominal_length: int
    pause_length: int
    max_length: int
    width: float
    limited_by: str

    @property
    def thorough_length(self) -> int:
        """The length by which a test on the second set of transversals chooses its effort."""
        return self.nominal_length * (LENGTHS.thorough_factor if self.estimator.system.frequency_ratio_count > 1 else 1)

    @property
    def max_level(self) -> int:
        """The number of times that the length of a paused test can be doubled."""
        return int(math.log2(self.max_length / self.pause_length))


def choose_lengths(
    estimator: FrequencyEstimator, smooth_orbits: InitialConditions, rough_orbits: InitialConditions, width: float
) -> Lengths:
    """Choose the lengths of the orbits for a bracket.

    Parameters
    ----------
    estimator
        The estimator of Ω − ω and the twist.
    smooth_orbits, rough_orbits
        Orbits on a torus far from breakup, and on the last Fourier torus, on which the numerical errors are measured.
    width
        The requested relative width of the bracket.

    Returns
    -------
    Lengths
    """
    system = estimator.system
    needed = needed_length(estimator, width)
    cheap = 0
    if not system.budget.is_tight:
        cheap = int(_to_one_digit(LENGTHS.cheap_evaluations / _evaluations_per_turn(estimator)))
    wanted = max(needed, cheap // 8)

    calibration_length = min(wanted, LENGTHS.calibration_turns if system.is_flow else LENGTHS.calibration_iterates)
    calibration_length //= system.budget.amount(1, 4)
    estimator, drift_limit = _refine_time_step(estimator, smooth_orbits, calibration_length, 2 * wanted)
    noise_limit = precision.noise_limit(estimator, *smooth_orbits, calibration_length // 4)
    caps = {
        "round-off": min(drift_limit, noise_limit),
        "the cost": LENGTHS.max_evaluations / _evaluations_per_turn(estimator),
    }
    limited_by, cap = min(caps.items(), key=lambda item: item[1])
    cap = max(1.0, _to_one_digit(cap))  # The rounding makes the cap the same on every processor.

    nominal_length = int(min(wanted, cap))
    factor = LENGTHS.max_length_factor
    base_length = 0
    if system.frequency_ratio_count > 1:
        base_length = min(round(LENGTHS.base_length_times_width / width), factor * nominal_length)
        rough_cap = max(1.0, _to_one_digit(precision.noise_limit(estimator, *rough_orbits, calibration_length // 4)))
        if rough_cap < nominal_length:
            limited_by, nominal_length = "round-off", int(rough_cap)
        factor *= 2 if 2 * factor * nominal_length <= rough_cap else 1
    max_length = int(min(max(factor * max(nominal_length, base_length), cheap), cap))
    # A near resonance may break the torus. If the maximum length allows, N is raised until the resonance is resolved.
    doubled = [nominal_length * 2**power for power in range(int(math.log2(max_length / nominal_length)))]
    unresolved = [length for length in doubled if estimator.has_unresolved_resonance(length)]
    if unresolved:
        nominal_length = 2 * max(unresolved)
    pause_length = nominal_length * 2 ** int(math.log2(max(1, cheap / nominal_length)))
    # With spectral peaks, a loss is checked at the maximum length anyway.
    is_paused = max_length > cheap and not estimator.observables.has_peaks
    resolved_width = max((constant / nominal_length) ** (1 / power) for constant, power in _law_of(estimator))
    return Lengths(
        estimator=estimator,
        nominal_length=nominal_length,
        pause_length=pause_length if is_paused else max_length,
        max_length=max_length,
        width=width if nominal_length >= needed else max(width, resolved_width),
        limited_by=limited_by,
    )


def needed_length(estimator: FrequencyEstimator, width: float) -> int:
    """Return the least nominal length that supports a relative width, by the inequalities in the module's docstring."""
    return max(LENGTHS.min_length, *(round(constant / width**power) for constant, power in _law_of(estimator)))


def seconds_per_unit_length(estimator: FrequencyEstimator, starts: InitialConditions) -> float:
    """Estimate the running time of a bracket by timing a few steps.

    Parameters
    ----------
    estimator
        The estimator of Ω − ω and the twist.
    starts
        The orbits to time.

    Returns
    -------
    float
        The seconds that a whole bracket takes, divided by its nominal length.
    """
    length = max(1, 32 // estimator.steps)
    estimator.measure(*starts, 1)  # The first call builds the loop, and is not timed.
    began = time.perf_counter()
    estimator.measure(*starts, length)
    return _LENGTHS_PER_BRACKET * (time.perf_counter() - began) / length


def _law_of(estimator: FrequencyEstimator) -> Law:
    system = estimator.system
    if system.frequency_ratio_count == 1:
        return LENGTHS.for_flow if system.is_flow else LENGTHS.for_circle
    return LENGTHS.for_two_ratios if system.frequency_ratio_count == 2 else LENGTHS.for_more_ratios


def _refine_time_step(
    estimator: FrequencyEstimator, smooth_orbits: InitialConditions, calibration_length: int, target_length: int
) -> tuple[FrequencyEstimator, float]:
    """Shorten a flow's time step until drift allows `target_length`. Return the estimator and the length it allows."""
    limit = precision.drift_limit(estimator, *smooth_orbits, calibration_length)
    for _ in range(LENGTHS.max_step_refinements if estimator.system.is_flow else 0):
        if limit >= target_length:
            break
        finer = replace(estimator, steps=estimator.steps * 3 // 2)
        finer_limit = precision.drift_limit(finer, *smooth_orbits, calibration_length)
        if finer_limit < LENGTHS.min_refinement_gain * limit:
            break
        estimator = finer
        limit = finer_limit
    return estimator, limit


def _evaluations_per_turn(estimator: FrequencyEstimator) -> int:
    """Return how often the system is evaluated in one iterate or turn."""
    return estimator.steps * _EVALUATIONS_PER_STEP if estimator.system.is_flow else 1


def _to_one_digit(value: float) -> float:
    """Round to one significant digit."""
    return float(f"{value:.1g}")
