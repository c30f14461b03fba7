"""The existence test: does the invariant torus with the rotation vector ω exist at one value of ε?

Newton's method adjusts the initial conditions of an ensemble of orbits so that their rotation vectors Ω equal ω, while
the length L of the orbits doubles. If the torus exists, the twist along these orbits converges as L grows. If the torus
has broken, Ω can be made equal to ω only up to some length, and the twist does not converge. Either conclusion is then
checked on validation orbits, which are followed without any further correction. The test gives numerical evidence, and
not a proof.

Definitions
-----------
The orbits start on 64 transversals, which are lines that cross the torus (see `predictor.py`). The unknowns of an orbit
are its position on the transversal and the d − 1 free parameters. Weighted Birkhoff averages over L iterates or turns
give Ω and the twist T, the d × d derivative of Ω with respect to the unknowns. Let ρ be the number of frequency
ratios that can resonate, which is 1 for a circle of a map and 2 for a 2-torus of a map. Then

    r(L) = L^(−1 − 1/ρ)                                  is the resolution,
    e    = max |Ω − ω| / r(L)                            is the frequency error, and
    c    = max |λ − 1| over eigenvalues λ of T_old⁻¹ T   is the twist change.

Each orbit is a corrected copy of an earlier orbit. T_old is the twist that was measured on its ancestor at the previous
length, which is usually L/2. The change c is infinite unless det T / det J > 0.05, where J is the Jacobian of the
orbit's Newton step. An orbit

    matches ω                if e < 1,
    passes the loose test    if e < 1 and c < 0.7,
    has converged            if e < 0.3 and c < 0.12.

A component of Ω is the mean speed of an angle wherever the torus winds round that angle. If the torus has a cycle that
no angle follows, as for a circle about an elliptic point, that component is measured from a spectral peak instead. A
*validation orbit* is an orbit that is followed without correction, to check a conclusion.

The algorithm
-------------
The caller gives the nominal length N and a maximum length (see `lengths.py`). L runs through the values N·2^k up to the
maximum. Without spectral peaks, the first L is the value nearest to `first_length`, at which r ≈ 3e-4, but at most N/8.
With spectral peaks, it is the value nearest to the length of the tracking orbits (see `tracking.py`). The ensemble at
one length is a generation.

1. Start with one orbit on each transversal, at the predicted position. Take Newton steps at the first length, until
   more than half of the orbits pass the loose test, but at most 12 steps. Here T_old is the twist of the previous step.
2. Double L. Resample the ensemble from its best orbits, each of which takes one Newton step (see `ensemble.py`). This
   gives 8 to 64 orbits (see `_ensemble_size`). If no parent passed the loose test, add 8 predicted orbits, which makes
   at most 72.
3. If a near resonance of ω is not resolved at this L, and fewer than half of the orbits pass the loose test, discard
   the generation without counting it, and return to step 2. The generation that follows such a skipped length also
   receives 8 predicted orbits.
4. While fewer than 4 orbits match ω, resample again at the same L. Do so up to 4 times if L ≤ N/8 or a length was just
   skipped. Otherwise do so once if L < N and some orbit has a steady twist (c < 0.12 against its parent).
5. If L ≥ N, follow the best 8 or fewer converged orbits for a further window of length L, without correction. An orbit
   passes this window if it again has e < 0.3, and c < 0.12 against its previous window. The outcome is CONFIRMED if
   orbits on two different transversals pass, or if one orbit passes two consecutive windows.
6. A generation fails if none of its orbits passes the loose test. Go to step 7 after this many consecutive failures:

       6   while L < max(N/8, min(N, 1000)/2), provided that some earlier generation did not fail,
       2   if L ≥ N and no orbit even matches ω,
       3   otherwise.

   Until then return to step 2. If the maximum length has been reached, the outcome is UNDECIDED. The caller may also
   pause the test here at any L ≥ N.
7. Look for evidence of breakup. A validation orbit is followed without correction for the length V = max(L, min(N,
   1000)), as two windows of V/2 with the twists T₁ and T₂. Its twist varies if both T₁⁻¹(T₂ − T₁) and J⁻¹(T₂ − T₁) have
   a spectral radius above 0.7. It is chaotic if its tangent vectors overflow while the orbit itself stays finite, or
   if its twist varies and they grow to 1000·V. An orbit that escapes to infinity is thus no evidence of chaos. An orbit
   is irregular if it is chaotic or its twist varies.

   a. Take the last generation that did not fail, provided that it had r ≤ 1e-3. Follow up to 8 of its orbits that
      match ω best. If fewer than 2 are irregular, follow 24 resampled orbits instead. The outcome is LOST if at least
      2 are irregular.
   b. If there is no such generation, take the last generation in which at least 2 orbits matched ω, again provided that
      r ≤ 1e-3. Follow up to 8 orbits that match ω best. The outcome is LOST if all of them are chaotic.

   In every other case the outcome is INCONCLUSIVE.

Where Ω is measured from spectral peaks, V is the maximum length, and a varying twist without chaos counts only if
|Ω − ω| < 2/V in both windows. A peak that is further away lies outside the averaging window, and the computed twist is
then meaningless.

The thresholds are the fields of `settings.ExistenceSettings`. The number 8 is `LANES`, the least number of orbits that
the compiled loop advances together.

References
----------
The use of weighted Birkhoff averages to tell tori from islands and chaos is due to E. Sander and J. D. Meiss, "Birkhoff
averages and rotational invariant circles for area-preserving maps", Physica D 411 (2020), 132569. The ensemble and the
test on the twist are particular to this program.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from vptori_cli.breakup.existence.ensemble import Ensemble, Generation, Transversals
from vptori_cli.breakup.existence.settings import EXISTENCE
from vptori_cli.core.arrays import Array
from vptori_cli.orbits.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.orbits.birkhoff.regularity import grows_linearly, has_converged, has_steady_twist, twist_change
from vptori_cli.orbits.integrate.lanes import LANES


class Outcome(IntEnum):
    """The outcome of an existence test, ordered from the least to the most favourable to the torus."""

    #: Too few orbits reached ω, or too few of those are irregular. This says nothing about the torus.
    INCONCLUSIVE = 0
    #: Orbits reached ω at some length, and validation orbits from there are irregular.
    LOST = 1
    #: The longest orbits neither converged nor failed often enough. A torus very near breakup behaves like this.
    UNDECIDED = 2
    #: Orbits converged to ω, and remained converged without correction.
    CONFIRMED = 3


@dataclass(frozen=True)
class ExistenceResult:
    """The result of one existence test, in scaled variables.

    Attributes
    ----------
    outcome
        The outcome.
    length
        The length of the last generation.
    evidence
        What was observed, as a clause for the user.
    unknowns : (transversals, d)
        For each transversal, the corrected unknowns of the last orbit on it that passed the loose test, or the
        prediction if no orbit did.
    twists : (transversals, d, d)
        The Jacobians of the same orbits.
    line
        If the torus is confirmed, the index of the transversal of the best validation orbit. The row of `unknowns` with
        this index is exactly the initial condition of that orbit.
    """

    outcome: Outcome
    length: int
    evidence: str
    unknowns: Array
    twists: Array
    line: int = 0


def run_existence_test(
    estimator: FrequencyEstimator,
    transversals: Transversals,
    nominal_length: int,
    max_length: int,
    random: np.random.Generator,
    initial_length: int,
) -> ExistenceResult:
    """Test whether the torus exists, by the algorithm in the module's docstring.

    Parameters
    ----------
    estimator
        The estimator of Ω − ω and the twist.
    transversals
        The transversals and the predicted position of the torus, at the value of ε to be tested.
    nominal_length
        The length N. Shorter orbits cannot confirm the torus.
    max_length
        The length at which an undecided test ends.
    random
        The source of random numbers for the resampling.
    initial_length
        The length of the first generation, to within a factor of √2. It is usually `first_length(estimator)`.
        Without spectral peaks, a length above N/8 is reduced to N/8.

    Returns
    -------
    ExistenceResult

    Examples
    --------
    The golden circle of Chirikov's map breaks at ε = 0.9716.

    >>> from vptori_cli import continue_torus, load_system
    >>> from vptori_cli.breakup.search.by_birkhoff import prepare_existence_tests
    >>> system = load_system("chirikov")
    >>> circles = list(continue_torus(system, (5**0.5 - 1) / 2, stop=0.9, include=[0.88, 0.89]))
    >>> estimator, (predictor, _) = prepare_existence_tests(system, circles[-3:], seed=0)
    >>> random = np.random.default_rng(0)
    >>> for eps in (0.93, 1.05):
    ...     transversals = predictor.transversals(eps)
    ...     result = run_existence_test(estimator, transversals, 4000, 16000, random, 60)
    ...     print(eps, result.outcome.name)
    0.93 CONFIRMED
    1.05 LOST
    """
    arguments = (estimator, transversals, nominal_length, max_length, random, initial_length)
    *_, result = existence_test_stages(*arguments)
    return result


def existence_test_stages(
    estimator: FrequencyEstimator,
    transversals: Transversals,
    nominal_length: int,
    max_length: int,
    random: np.random.Generator,
    initial_length: int,
) -> Iterator[ExistenceResult]:
    """Run an existence test that can be paused. The parameters are those of `run_existence_test`.

    Yields
    ------
    ExistenceResult
        An undecided result after each generation with L ≥ N that decides nothing, and finally the result of the test.
    """
    history = _History(transversals.predicted)
    for generation in _generations(estimator, transversals, initial_length, nominal_length, max_length, random):
        history.record(generation)

        passed_windows = _validate_convergence(estimator, generation) if generation.length >= nominal_length else []
        if passed_windows:
            best_transversal = int(generation.orbits.transversal[passed_windows[0]])
            history.unknowns[best_transversal] = generation.orbits.unknowns[passed_windows[0]]
            evidence = (
                f"{len(passed_windows)} orbit segments of length {generation.length:,}, followed without further "
                "correction, had the rotation vector ω and a converged twist"
            )
            yield history.result(Outcome.CONFIRMED, generation, evidence, best_transversal)
            return

        if history.consecutive_failures >= _failure_limit(history, generation, nominal_length):
            if estimator.observables.has_peaks:
                # A diffusing peak soon leaves the window. Only chaos is evidence then, and it takes longer to show.
                validation_length = max_length
            else:
                validation_length = max(generation.length, min(nominal_length, EXISTENCE.min_validation_length))
            outcome, evidence = _validate_loss(estimator, transversals, history, validation_length, random)
            yield history.result(outcome, generation, evidence)
            return

        if generation.length >= nominal_length:
            yield history.undecided(generation)
    yield history.undecided(generation)  # The longest generations may have been skipped.


def run_screening_test(
    estimator: FrequencyEstimator,
    transversals: Transversals,
    length: int,
    random: np.random.Generator,
    initial_length: int,
) -> ExistenceResult:
    """Guess cheaply whether the torus exists, by steps 1 to 4 alone. The guess only guides the search in ε.

    Parameters
    ----------
    estimator, transversals, random, initial_length
        As in `run_existence_test`.
    length
        The length of the last generation. The doubling stops earlier after 3 consecutive failures.

    Returns
    -------
    ExistenceResult
        The outcome is CONFIRMED if at least half of the last generation has e < 1 and c < 0.29, and LOST otherwise.
    """
    history = _History(transversals.predicted)
    for generation in _generations(estimator, transversals, initial_length, length, length, random):
        history.record(generation)
        if history.consecutive_failures >= EXISTENCE.max_failures:
            break
    passes = generation.matches_omega & (generation.changes_from_shorter < EXISTENCE.screening_twist_change)
    outcome = Outcome.CONFIRMED if passes.mean() >= 0.5 else Outcome.LOST
    return history.result(outcome, generation, evidence="")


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


class _History:
    """What the test remembers of its generations.

    Attributes
    ----------
    unknowns, twists
        As in `ExistenceResult`.
    last_passing
        The last generation in which some orbit passed the loose test.
    last_matching
        The last generation in which at least two orbits matched ω, whatever their twists.
    consecutive_failures
        The number of generations since `last_passing`.
    """

    def __init__(self, predicted: Ensemble) -> None:
        self.unknowns = predicted.unknowns.copy()
        self.twists = predicted.jacobians.copy()
        self.last_passing: Generation | None = None
        self.last_matching: Generation | None = None
        self.consecutive_failures = 0

    def record(self, generation: Generation) -> None:
        """Take note of the next generation."""
        if generation.matches_omega.sum() >= EXISTENCE.required_validations:
            self.last_matching = generation
        if not generation.passes_loose_test.any():
            self.consecutive_failures += 1
            return
        self.last_passing = generation
        self.consecutive_failures = 0
        passing = generation.after_newton_step().take(np.flatnonzero(generation.passes_loose_test))
        self.unknowns[passing.transversal] = passing.unknowns
        self.twists[passing.transversal] = passing.jacobians

    def undecided(self, last: Generation) -> ExistenceResult:
        """Return the result of a test that has decided nothing up to the generation `last`."""
        evidence = f"orbits of length up to {last.length:,} neither converge to ω nor show that the torus is lost"
        return self.result(Outcome.UNDECIDED, last, evidence)

    def result(self, outcome: Outcome, last: Generation, evidence: str, best_transversal: int = 0) -> ExistenceResult:
        """Return the result of a test that ends with the generation `last`."""
        return ExistenceResult(
            outcome=outcome,
            length=last.length,
            evidence=evidence,
            unknowns=self.unknowns.copy(),
            twists=self.twists.copy(),
            line=best_transversal,
        )


def _generations(
    estimator: FrequencyEstimator,
    transversals: Transversals,
    initial_length: int,
    nominal_length: int,
    max_length: int,
    random: np.random.Generator,
) -> Iterator[Generation]:
    """Yield one generation for each length that is not skipped (steps 1 to 4)."""
    first, *later_lengths = _doubling_lengths(estimator, initial_length, nominal_length, max_length)
    generation = _first_generation(estimator, transversals, first)
    yield generation

    for length in later_lengths:
        # Step 2. Consecutive lengths differ by a factor of 2, so a factor above 3 means that a length was skipped.
        follows_skipped_length = length > 3 * generation.length
        count = _ensemble_size(generation, length, nominal_length)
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
        for _ in range(_allowed_repetitions(generation, nominal_length, follows_skipped_length)):
            if generation.matches_omega.sum() >= EXISTENCE.min_matching_orbits:
                break
            orbits = generation.resampled(estimator, count, length, random)
            generation = Generation.measure(estimator, transversals, orbits, length)
        yield generation


def _doubling_lengths(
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
        generation = Generation.measure(estimator, transversals, generation.after_newton_step(), length)
        if generation.passes_loose_test.mean() > 0.5:
            break
    return generation


def _ensemble_size(parents: Generation, length: int, nominal_length: int) -> int:
    """Return the number of orbits of length L to follow, which is at most 64 and falls as the orbits grow costly.

    The number is 8·max(1, ⌊N/4L⌋) if at least 3/4 of the parents pass the loose test, and 8·max(2, ⌊N/L⌋) otherwise.
    """
    if parents.passes_loose_test.mean() >= EXISTENCE.small_ensemble_pass_fraction:
        groups = max(1, nominal_length // (4 * length))
    else:
        groups = max(2, nominal_length // length)
    return min(EXISTENCE.transversal_count, LANES * groups)


def _allowed_repetitions(generation: Generation, nominal_length: int, follows_skipped_length: bool) -> int:
    """Return how often a generation may be resampled at its own length (step 4)."""
    if follows_skipped_length or generation.length <= EXISTENCE.short_length_fraction * nominal_length:
        return EXISTENCE.max_repetitions
    # An orbit with a steady twist lies on a smooth torus nearby, from which one more Newton step may well reach ω.
    if generation.length < nominal_length and has_steady_twist(generation.changes_from_parent).any():
        return 1
    return 0


def _validate_convergence(estimator: FrequencyEstimator, generation: Generation) -> list[int]:
    """Follow the converged orbits further, without correction (step 5).

    The result lists the index of an orbit once for each window that it passed, with the best orbit first.
    It is empty unless the torus is confirmed. Copies on one transversal follow nearly the same path, so only the best
    of them counts.
    """
    ranked = generation.ranked_parents()
    is_converged = has_converged(generation.changes_from_shorter, generation.frequency_errors)
    candidates = ranked[is_converged[ranked]][:LANES]
    if not len(candidates):
        return []

    window = generation.window.take(candidates)
    transversal = generation.orbits.transversal[candidates]
    determinants = np.linalg.det(generation.orbits.jacobians[candidates])
    has_passed = np.full(len(candidates), True)
    for window_count in range(1, EXISTENCE.required_validations + 1):
        previous_twists = window.twists
        window = estimator.next_window(window)
        changes = twist_change(previous_twists, window.twists, determinants)
        has_passed &= has_converged(changes, estimator.frequency_errors(window))

        _, first_on_each_transversal = np.unique(transversal[has_passed], return_index=True)
        independent: list[int] = candidates[has_passed][np.sort(first_on_each_transversal)].tolist()
        if not independent:
            break
        if len(independent) * window_count >= EXISTENCE.required_validations:
            return independent * window_count
    return []


def _failure_limit(history: _History, generation: Generation, nominal_length: int) -> int:
    """Return the number of consecutive failed generations at which the doubling stops (step 6)."""
    short_below = max(
        EXISTENCE.short_length_fraction * nominal_length,
        min(nominal_length, EXISTENCE.min_validation_length) / 2,
    )
    if generation.length < short_below and history.last_passing is not None:
        return EXISTENCE.max_failures_while_short
    if generation.length >= nominal_length and not generation.matches_omega.any():
        return EXISTENCE.max_failures - 1
    return EXISTENCE.max_failures


def _validate_loss(
    estimator: FrequencyEstimator,
    transversals: Transversals,
    history: _History,
    validation_length: int,
    random: np.random.Generator,
) -> tuple[Outcome, str]:
    """Decide between LOST and INCONCLUSIVE (step 7), and return the outcome with its evidence."""
    generation = history.last_passing
    if generation is None or estimator.resolution(generation.length) > EXISTENCE.coarsest_resolution:
        return _validate_loss_by_chaos(estimator, transversals, history.last_matching, validation_length)

    orbits = generation.best_matches(LANES)
    chaotic, varying = _count_irregular(estimator, transversals, orbits, validation_length)
    if chaotic + varying < EXISTENCE.required_validations:
        # The best matches may all lie on islands, so sample the space between them too.
        orbits = generation.resampled(estimator, 3 * LANES, generation.length, random)
        chaotic, varying = _count_irregular(estimator, transversals, orbits, validation_length)

    observed = f"orbits had the rotation vector ω up to length {generation.length:,} and no further"
    if chaotic + varying < EXISTENCE.required_validations:
        finding = f"only {chaotic + varying} of {len(orbits)} that were followed further showed any irregularity"
        return Outcome.INCONCLUSIVE, f"{observed}, but {finding}"
    counts = {"had tangent vectors that grew exponentially": chaotic, "had twists that did not converge": varying}
    findings = " and ".join(f"{count} {finding}" for finding, count in counts.items() if count)
    return Outcome.LOST, f"{observed}; of {len(orbits)} that were followed to {validation_length:,}, {findings}"


def _validate_loss_by_chaos(
    estimator: FrequencyEstimator, transversals: Transversals, generation: Generation | None, validation_length: int
) -> tuple[Outcome, str]:
    """Decide step 7b, in which chaos may be so strong that orbits match ω but never pass the loose test."""
    if generation is None or estimator.resolution(generation.length) > EXISTENCE.coarsest_resolution:
        return (
            Outcome.INCONCLUSIVE,
            "fewer than two orbits reached the rotation vector ω at any length that resolves it",
        )
    orbits = generation.best_matches(LANES)
    chaotic, _ = _count_irregular(estimator, transversals, orbits, validation_length)
    observed = f"orbits had the rotation vector ω at length {generation.length:,}"
    if chaotic < len(orbits):
        return Outcome.INCONCLUSIVE, f"{observed}, but their twists did not converge, and not all of them are chaotic"
    finding = f"all {len(orbits)} had tangent vectors that grew exponentially by length {validation_length:,}"
    return Outcome.LOST, f"{observed}; {finding}"


def _count_irregular(
    estimator: FrequencyEstimator, transversals: Transversals, orbits: Ensemble, validation_length: int
) -> tuple[int, int]:
    """Return the number of chaotic validation orbits, and the number of other validation orbits whose twist varies.

    On a torus the twist is the same in every window. On an island it is nearly 0 in every window, so its relative
    change means nothing. A change therefore counts only if it is large relative to the Jacobian J as well.
    """
    first = estimator.measure(*orbits.initial_conditions(transversals), validation_length // 2)
    second = estimator.next_window(first)

    def change_relative_to(reference: Array) -> Array:
        relative = np.linalg.pinv(reference) @ (second.twists - first.twists)
        return np.asarray(abs(np.linalg.eigvals(relative)).max(1))

    changes = np.minimum(change_relative_to(first.twists), change_relative_to(orbits.jacobians))
    twist_varies = changes > EXISTENCE.loose_twist_change

    # Tangent vectors that overflow leave no twist to compare. An orbit that has itself escaped is not evidence.
    has_overflowed = np.isinf(second.growth) & np.isfinite(second.averages.ends).all(0)
    is_chaotic = has_overflowed | (twist_varies & ~grows_linearly(validation_length, second.growth))

    if estimator.observables.has_peaks:
        # If |Ω − ω| exceeds 1/(length of the window), the spectral peak lies outside the averaging window. The computed
        # twist is then meaningless even on a smooth torus, and is not used as evidence.
        largest_defects = np.maximum(abs(first.defects), abs(second.defects)).max(1)
        twist_varies &= largest_defects * first.length < 1
    return int(is_chaotic.sum()), int((twist_varies & ~is_chaotic).sum())
