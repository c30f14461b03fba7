"""The generations of an existence test: one ensemble of orbits for each length L, as L doubles.

`criterion.py` defines the terms. The effort at each length depends on a length E, usually the nominal length N.

1. Start with one orbit on each transversal, at the predicted position. Take Newton steps at the first length, until
   more than half of the orbits pass the loose test, but at most 12 steps. Here T_old is the twist of the previous step.
2. Double L. Resample the ensemble from its best orbits, each of which takes one Newton step (see `ensemble.py`). This
   gives 8 to 64 orbits, the fewer the nearer L is to E. If no parent passed the loose test, or a length was just
   skipped, add 8 predicted orbits.
3. If a near resonance of ω is not resolved at this L, and fewer than half of the orbits pass the loose test, skip this
   length.
4. While fewer than 4 orbits match ω, resample again at the same L. Do so up to 4 times if L ≤ E/8 or a length was just
   skipped, and otherwise once if L < E and some orbit has a steady twist.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from vptori_cli.breakup.existence.ensemble import Generation, Transversals
from vptori_cli.breakup.existence.settings import EXISTENCE
from vptori_cli.orbits.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.orbits.birkhoff.regularity import has_steady_twist
from vptori_cli.orbits.integrate.lanes import LANES


def first_length(estimator: FrequencyEstimator) -> int:
    """Return the length at which an existence test usually starts.

    Parameters
    ----------
    estimator
        The estimator of Ω − ω and the twist.

    Returns
    -------
    int
        The length L with r(L) = 3e-4, which is 58 for a circle of a map. A spectral peak is found only within about 1/L
        of its expected frequency. If a peak makes more than one cycle in a turn, L is therefore divided by the largest
        number of cycles. The result is at least 12.
    """
    length = estimator.length_resolving(EXISTENCE.first_resolution)
    cycles = [abs(signal.expected) / estimator.rate for signal in estimator.observables.signals if signal.is_line]
    return round(max(EXISTENCE.min_first_length, length / max([1.0, *cycles])))


def generations(
    estimator: FrequencyEstimator,
    transversals: Transversals,
    lengths: list[int],
    effort_length: int,
    random: np.random.Generator,
) -> Iterator[Generation]:
    """Yield one generation for each length that is not skipped."""
    first, *later_lengths = lengths
    generation = _first_generation(estimator, transversals, first)
    yield generation

    for length in later_lengths:
        # Step 2. Consecutive lengths differ by a factor of 2, so a factor above 3 means that a length was skipped.
        follows_skipped_length = length > 3 * generation.length
        count = _ensemble_size(generation, length, effort_length)
        orbits = generation.resampled(estimator, count, length, random)
        if follows_skipped_length or not generation.passes_loose_test.any():
            # The last Newton steps may have been wrong, in which case the original predictions are better.
            chosen = random.choice(len(transversals.predicted), LANES, replace=False)
            orbits = orbits.joined(transversals.predicted.take(chosen))
        children = Generation.measure(estimator, transversals, orbits, length)

        # Step 3.
        if estimator.has_unresolved_resonance(length) and children.passes_loose_test.mean() < 0.5:
            continue
        generation = children

        # Step 4.
        for _ in range(_allowed_repetitions(generation, effort_length, follows_skipped_length)):
            if generation.matches_omega.sum() >= EXISTENCE.min_matching_orbits:
                break
            orbits = generation.resampled(estimator, count, length, random)
            generation = Generation.measure(estimator, transversals, orbits, length)
        yield generation


def doubling_lengths(
    estimator: FrequencyEstimator, initial_length: int, nominal_length: int, max_length: int
) -> list[int]:
    """Return the lengths N·2^k of the generations, in increasing order."""
    halvings = round(math.log2(nominal_length / initial_length))
    if not estimator.observables.has_peaks:
        # Even very short orbits measure the mean speed of an angle well, so the test can start at N/8 or below.
        halvings = max(halvings, EXISTENCE.max_failures)
    doublings = int(math.log2(max_length / nominal_length))
    return [round(nominal_length * 2.0**power) for power in range(-halvings, doublings + 1)]


def _first_generation(estimator: FrequencyEstimator, transversals: Transversals, length: int) -> Generation:
    """Correct the predicted orbits by Newton's method at the first length (step 1). At least one step is taken."""
    generation = Generation.measure(estimator, transversals, transversals.predicted, length)
    for _ in range(EXISTENCE.max_first_newton_steps):
        generation = Generation.measure(estimator, transversals, generation.after_newton_step, length)
        if generation.passes_loose_test.mean() > 0.5:
            break
    return generation


def _ensemble_size(parents: Generation, length: int, effort_length: int) -> int:
    """Return the number of orbits of length L to follow, which is at most 64 and falls as the orbits grow costly.

    The number is 8·max(1, ⌊E/4L⌋) if at least 3/4 of the parents pass the loose test, and 8·max(2, ⌊E/L⌋) otherwise.
    """
    if parents.passes_loose_test.mean() >= EXISTENCE.small_ensemble_pass_fraction:
        groups = max(1, effort_length // (4 * length))
    else:
        groups = max(2, effort_length // length)
    return min(EXISTENCE.transversal_count, LANES * groups)


def _allowed_repetitions(generation: Generation, effort_length: int, follows_skipped_length: bool) -> int:
    """Return how often a generation may be resampled at its own length (step 4)."""
    if follows_skipped_length or generation.length <= EXISTENCE.short_length_fraction * effort_length:
        return EXISTENCE.max_repetitions
    # An orbit with a steady twist lies on a smooth torus nearby, from which one more Newton step may well reach ω.
    if generation.length < effort_length and has_steady_twist(generation.changes_from_parent).any():
        return 1
    return 0
