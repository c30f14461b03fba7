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
no angle follows, as for a circle about an elliptic point, that component is measured from a spectral peak instead.

The algorithm
-------------
The caller gives the nominal length N and a maximum length (see `lengths.py`). L runs through the values N·2^k up to the
maximum. The ensemble at one length is a *generation* (see `generations.py`), and it *fails* if none of its orbits
passes the loose test. After each generation:

1. If L ≥ N and orbits have converged, they are validated (see `validation.py`). If they pass, the outcome is CONFIRMED.
2. After 3 consecutive failures, the loss is validated, with orbits of the length L but at least 1000. The outcome is
   LOST or INCONCLUSIVE. Short orbits may fail 6 times, and 2 failures suffice for long orbits of which none matches ω.
3. At the maximum length, the outcome is UNDECIDED. The caller may also pause the test at any L ≥ N.

The thresholds are the fields of `settings.ExistenceSettings`.

References
----------
The use of weighted Birkhoff averages to tell tori from islands and chaos is due to E. Sander and J. D. Meiss, "Birkhoff
averages and rotational invariant circles for area-preserving maps", Physica D 411 (2020), 132569. The ensemble and the
test on the twist are particular to this program.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from vptori_cli.breakup.existence.ensemble import Ensemble, Generation, Transversals
from vptori_cli.breakup.existence.generations import doubling_lengths, generations
from vptori_cli.breakup.existence.settings import EXISTENCE
from vptori_cli.breakup.existence.validation import validate_convergence, validate_loss
from vptori_cli.core.arrays import Array
from vptori_cli.orbits.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.orbits.birkhoff.regularity import has_converged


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

    @property
    def is_provisional(self) -> bool:
        """Whether this is only an early sign that the torus exists, which has no evidence yet."""
        return self.outcome is Outcome.UNDECIDED and not self.evidence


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
    effort_length: int | None = None,
) -> Iterator[ExistenceResult]:
    """Run an existence test that can be paused. The parameters are those of `run_existence_test`.

    `effort_length` takes the place of N in the sizes of the ensembles, and in saying which orbits are short or long.

    Yields
    ------
    ExistenceResult
        An undecided result after each generation with L ≥ N that decides nothing, and finally the result of the test.
        Before those, a provisional result if two orbits converge at the length N/4.
    """
    history = _History(transversals.predicted)
    effort_length = effort_length or nominal_length
    lengths = doubling_lengths(estimator, initial_length, nominal_length, max_length)
    for generation in generations(estimator, transversals, lengths, effort_length, random):
        history.record(generation)

        passed_windows = validate_convergence(estimator, generation) if generation.length >= nominal_length else []
        if passed_windows:
            best_transversal = int(generation.orbits.transversal[passed_windows[0]])
            history.unknowns[best_transversal] = generation.orbits.unknowns[passed_windows[0]]
            evidence = (
                f"{len(passed_windows)} orbit segments of length {generation.length:,}, followed without further "
                "correction, had the rotation vector ω and a converged twist"
            )
            yield history.result(Outcome.CONFIRMED, generation, evidence, best_transversal)
            return

        if history.consecutive_failures >= _failure_limit(history, generation, effort_length):
            # A diffusing peak soon leaves the window. Only chaos is evidence then, and it takes longer to show.
            least = max_length if estimator.observables.has_peaks else EXISTENCE.min_validation_length
            length = max(generation.length, least)
            is_lost, evidence = validate_loss(
                estimator, transversals, history.last_passing, history.last_matching, length, random
            )
            outcome = Outcome.LOST if is_lost else Outcome.INCONCLUSIVE
            yield history.result(outcome, generation, evidence)
            return

        if generation.length >= nominal_length:
            yield history.undecided(generation)
        elif generation.length == round(EXISTENCE.scouting_fraction * nominal_length):
            converged = has_converged(generation.changes_from_shorter, generation.frequency_errors)
            if converged.sum() >= EXISTENCE.required_validations:
                yield history.result(Outcome.UNDECIDED, generation, evidence="")
    yield history.undecided(generation)  # The longest generations may have been skipped.


def run_screening_test(
    estimator: FrequencyEstimator,
    transversals: Transversals,
    length: int,
    random: np.random.Generator,
    initial_length: int,
) -> ExistenceResult:
    """Guess cheaply whether the torus exists, without validation. The guess only guides the search in ε.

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
    lengths = doubling_lengths(estimator, initial_length, length, length)
    for generation in generations(estimator, transversals, lengths, length, random):
        history.record(generation)
        if history.consecutive_failures >= EXISTENCE.max_failures:
            break
    passes = generation.matches_omega & (generation.changes_from_shorter < EXISTENCE.screening_twist_change)
    outcome = Outcome.CONFIRMED if passes.mean() >= 0.5 else Outcome.LOST
    return history.result(outcome, generation, evidence="")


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
        passing = generation.after_newton_step.take(np.flatnonzero(generation.passes_loose_test))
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


def _failure_limit(history: _History, generation: Generation, effort_length: int) -> int:
    """Return the number of consecutive failed generations at which the doubling stops."""
    short_below = max(EXISTENCE.short_length_fraction * effort_length, EXISTENCE.min_validation_length / 2)
    if generation.length < short_below and history.last_passing is not None:
        return EXISTENCE.max_failures_while_short
    if generation.length >= effort_length and not generation.matches_omega.any():
        return EXISTENCE.max_failures - 1
    return EXISTENCE.max_failures
