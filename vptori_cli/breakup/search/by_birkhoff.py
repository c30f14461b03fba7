"""The search for a bracket of ε_cr by weighted Birkhoff averages of long orbits, for a torus of any dimension.

The search starts from the last Fourier torus of a run, at ε₀, and from an estimate of ε_cr. It applies the existence
test of `existence/criterion.py` on a lattice of values beyond ε₀. Each test is confirmed, lost, undecided or
inconclusive, and starts from a prediction by the nearest tori that were found before it.

The lattice
-----------
The requested relative width determines the nominal length N of the orbits, and the width w that N supports (see
`existence/lengths.py`). If N < 1000, there is no bracket. Otherwise

    S = max(min(|ε₀|, |estimate|), |ε₀ − the run's initial ε|)    is the scale to which the width is relative, and
    h = 0.499·min(w, 1/16)·S                                      is half the width of the bracket.

For w ≤ 1/16, a bracket of 2h is thus just narrower than w·S. Positions are integers that count units of h/4 from ε₀.
Four distances guide the search. Each is at least h, and all but the stride are rounded to multiples of h.

    distance      meaning                                                  value
    end           the furthest test from ε₀                                0.25·S
    max_step      the longest step outwards                                0.01·S
    guess         the expected distance from ε₀ to ε_cr                    |estimate − ε₀|, but at most 2·max_step
    stride        the distance from the guess to the first two tests       guess/3

The algorithm
-------------
1. Tracking. Only if Ω is measured from spectral peaks, continue the torus in small steps to obtain good predictions
   (see `existence/tracking.py`). The search then ends at most 2h beyond the point where the tracking stopped, and it
   continues past inconclusive tests.
2. Screening. Locate ε_cr with screening tests of length N/64, and then again with length N/8. Each pass is a search
   of `bisection.py` to the width h. It replaces the guess by its result, and divides the stride by 3. A pass is
   omitted if its length is less than twice that of a test's first generation, and the first if max_step ≤ 4h.
3. Bisection. Look for the two ends with full existence tests, beginning at guess ± h. In the steps outwards, a
   test stops at N/4 if its orbits converge there, and only the last of those is completed. An undecided test is
   paused, and is lengthened only if its outcome could give a bracket of 2h (see `bisection.py`). The lower end is
   the furthest confirmed position. The upper end is the first position beyond it that
   - lies at least 2h beyond the lower end,
   - lies beyond the undecided positions, and
   - is lost on each of two independent sets of transversals.
   In steps 2 and 3, a step is shortened where the system changes unevenly with ε (see
   `orbits/scaling/parameter_path.py`).
4. Refinement. If step 3 ends with an inconclusive test instead of a loss, repeat the bisection between the lower end
   and the first inconclusive position, with the spacing h/4 in place of h. Orbits reach ω most easily just beyond
   breakup, so a loss may be found there.
5. Control. If a loss was found but no test confirmed the torus, test ε₀ itself, where the torus is known to exist. The
   loss is accepted, with ε₀ as the lower end, only if this test is confirmed or undecided on at least one set.

Without an accepted loss there is no bracket, and the result gives only the furthest confirmed ε. A torus can break and
reappear at a larger ε. The bracket is that of the first loss that the search meets. docs/accuracy.md says how far the
bracket can be trusted.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vptori_cli.breakup.existence.criterion import ExistenceResult, Outcome
from vptori_cli.breakup.existence.lengths import LENGTHS, choose_lengths
from vptori_cli.breakup.existence.predictor import TorusPredictor, orbits_on_torus
from vptori_cli.breakup.search.bisection import SCOUTING, SPACING, SPACING_OVER_WIDTH, Bisection, Probe, limited_step
from vptori_cli.breakup.search.result import Bracket
from vptori_cli.breakup.search.runner import ExistenceRunner
from vptori_cli.core.rotation.resonance import unresolved_resonance
from vptori_cli.core.schedule import Schedule
from vptori_cli.orbits.birkhoff.frequency_error import FrequencyEstimator, turning_rate
from vptori_cli.orbits.integrate.control import FINE_STEP_ERROR
from vptori_cli.orbits.scaling.parameter_path import ParameterPath
from vptori_cli.orbits.scaling.tori import scaled_torus_of, to_scaled_variables
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.observables import choose_observables, time_step_on
from vptori_cli.tori.fourier.torus import Torus


@dataclass(frozen=True)
class SearchSettings:
    """The constants of the search for a bracket. Each is described in the comment above it."""

    #: A larger relative width is reduced to this value, so that at least 8 tests fit into the range of the search.
    max_width: float = 1 / 16
    #: The search ends this fraction of the scale S beyond the last Fourier torus.
    max_distance: float = 0.25
    #: The longest step outwards, as a fraction of S. A longer step could pass over an interval without a torus.
    max_step: float = 0.01
    #: The first guess lies at most this many of the longest steps from the last Fourier torus, for the same reason.
    max_steps_to_guess: int = 2
    #: The first stride is the guess divided by this number, and each screening pass divides the stride by it again.
    stride_divisor: int = 3
    #: The orbits of the screening passes are shorter than the nominal length by these factors.
    screening_divisors: tuple[int, ...] = (64, 8)


SEARCH = SearchSettings()


def prepare_existence_tests(
    system: System, tori: Sequence[Torus], seed: int
) -> tuple[FrequencyEstimator, list[TorusPredictor]]:
    """Set up the existence tests that continue a run.

    Parameters
    ----------
    system
        The system, in the user's variables.
    tori
        The last tori of the run, in order and in the user's variables.
    seed
        The seed of the random positions of the transversals.

    Returns
    -------
    estimator : FrequencyEstimator
        The estimator of Ω − ω and the twist, in the scaled variables of the last torus.
    predictors : list of TorusPredictor
        Two independent sets of transversals, in the same variables.
    """
    scaled_system, scaled_last = to_scaled_variables(system, tori[-1])
    scaled_tori = [scaled_torus_of(scaled_system, torus) for torus in tori]
    rate = turning_rate(scaled_system, scaled_last.omega)
    dt = time_step_on(scaled_system, scaled_last, FINE_STEP_ERROR)
    observables = choose_observables(scaled_system, scaled_last)
    estimator = FrequencyEstimator.of(scaled_system, observables, rate, dt, scaled_last.omega.tolist())
    return estimator, [TorusPredictor.from_fourier_tori(estimator, scaled_tori, (seed, index)) for index in range(2)]


def search_by_birkhoff(
    system: System,
    tori: Sequence[Torus],
    smooth: Torus,
    schedule: Schedule,
    estimate: float,
    width: float,
    saved: Bracket | None = None,
    seed: int = 0,
) -> Iterator[Bracket]:
    """Search for a bracket of ε_cr, by the algorithm in the module's docstring.

    Parameters
    ----------
    system
        The system, in the user's variables.
    tori
        The last tori of the run, in order and in the user's variables.
    smooth
        A torus of the run far from breakup, on which the numerical errors of orbits are measured.
    schedule
        The initial ε of the run, and its direction.
    estimate
        An estimate of ε_cr, which is only the first guess. It may be the ε of the last torus.
    width
        The requested relative width.
    saved
        An unfinished bracket. If it has the same width and length, its tests are not run again, and the search ends
        exactly as an uninterrupted search would.
    seed
        The seed of all random numbers.

    Yields
    ------
    Bracket
        An unfinished bracket after each round of new existence tests, and finally the finished bracket.
    """
    last_torus = tori[-1]
    estimator, predictors = prepare_existence_tests(system, tori, seed)
    smooth_orbits = orbits_on_torus(estimator.system, scaled_torus_of(estimator.system, smooth))
    rough_orbits = predictors[0].restricted_to(np.arange(smooth_orbits[1].shape[1])).starts(last_torus.eps)
    lengths = choose_lengths(estimator, smooth_orbits, rough_orbits, width)
    if lengths.nominal_length < LENGTHS.min_length:
        reason = (
            f"{lengths.limited_by} limits the orbits to a length of {lengths.nominal_length}, too short to test a "
            "torus; use the extrapolated interval, which a larger grid.n_max makes narrower"
        )
        yield Bracket(exists=None, lost=None, length=0, width=width, reason=reason)
        return

    # The distance from the initial ε serves as the scale where ε_cr is near 0.
    scale = max(min(abs(last_torus.eps), abs(estimate)), schedule.distance(last_torus.eps))
    unit = SPACING_OVER_WIDTH * min(lengths.width, SEARCH.max_width) * scale / SPACING
    runner = ExistenceRunner(lengths, predictors, origin=last_torus.eps, unit=schedule.direction * unit, seed=seed)
    bisection = _initial_bisection(scale, unit, abs(estimate - last_torus.eps), lengths.max_level)
    path = ParameterPath(estimator.system, scaled_torus_of(estimator.system, last_torus), schedule.start)
    bisection.limit = partial(limited_step, path, runner.eps)

    # Step 1. Far beyond the tracked tori, an orbit could only find some other torus with the same ω.
    if estimator.observables.has_peaks:
        tracked_to = runner.track(bisection.end, bisection.max_step)
        end = min(bisection.end, SPACING * (tracked_to // SPACING + 2))
        bisection = replace(bisection, end=end, continues_past_inconclusive=True)

    # Step 2.
    guess = _screened_guess(runner, bisection)
    bisection = replace(bisection, guess=guess + SPACING, stride=SPACING)  # The first tests are then at guess ± h.

    # Step 3.
    if saved and saved.width == width and saved.length == lengths.nominal_length:
        runner.results.update(saved.trials)
    yield from _bisect(runner, bisection, width)

    # Step 4.
    if bisection.inconclusive:
        bisection = _refined_bisection(bisection, bisection.confirmed, bisection.inconclusive)
        yield from _bisect(runner, bisection, width)

    # Step 5.
    is_loss_accepted = bisection.lost is not None and _passes_control(runner, bisection)
    yield _finished_bracket(runner, bisection, width, last_torus, is_loss_accepted)


def _initial_bisection(scale: float, unit: float, distance_to_estimate: float, max_level: int) -> Bisection:
    """Return the state in which the screening starts. The first three arguments are distances in ε."""

    def to_lattice(distance: float) -> int:
        """Round a distance in ε to a positive multiple of h, and express it in lattice units."""
        return SPACING * max(1, round(distance / (unit * SPACING)))

    max_step = to_lattice(SEARCH.max_step * scale)
    guess = min(to_lattice(distance_to_estimate), SEARCH.max_steps_to_guess * max_step)
    return Bisection(
        start=0,
        end=to_lattice(SEARCH.max_distance * scale),
        spacing=SPACING,
        guess=guess,
        max_step=max_step,
        margin=2 * SPACING,
        max_level=max_level,
        outward_level=SCOUTING,
    )


def _screened_guess(runner: ExistenceRunner, bisection: Bisection) -> int:
    """Return a better guess than that of the bisection: where the screening test begins to fail (step 2)."""
    guess = stride = bisection.guess
    is_wide = bisection.max_step <= 4 * SPACING
    for divisor in SEARCH.screening_divisors[is_wide:]:
        length = runner.lengths.nominal_length // divisor
        if length < 2 * runner.initial_length:
            continue
        stride = max(SPACING, stride // SEARCH.stride_divisor)
        screening = Bisection(0, bisection.end, SPACING // 2, guess, bisection.max_step, stride, limit=bisection.limit)
        screening.run(partial(runner.screening_tests, length=length))
        guess = (screening.confirmed + (screening.lost or screening.confirmed + SPACING)) // 2
    return guess


def _bisect(runner: ExistenceRunner, bisection: Bisection, width: float) -> Iterator[Bracket]:
    """Run existence tests until the bisection ends.

    After each round that followed new orbits, an unfinished bracket is yielded so that the caller can save it.
    """
    length = runner.lengths.nominal_length
    while levels := bisection.next_round():
        outcomes, has_new_result = runner.existence_tests(levels)
        bisection.record(levels, outcomes)
        if has_new_result:
            trials = dict(runner.results)
            yield Bracket(exists=None, lost=None, length=length, width=width, finished=False, trials=trials)


def _refined_bisection(coarse: Bisection, start: int, end: int) -> Bisection:
    """Return a bisection with the spacing h/4 between `start` and `end`, with the known outcomes (step 4)."""
    known = {test: outcome for test, outcome in coarse.outcomes.items() if start < test.position <= end}
    return replace(coarse, start=start, end=end, spacing=1, margin=2, guess=2 * end, outcomes=known)


def _passes_control(runner: ExistenceRunner, bisection: Bisection) -> bool:
    """Return whether the test can recognize a torus of this system at all. Otherwise a loss means nothing (step 5)."""
    if bisection.confirmed > 0:
        return True
    outcomes, _ = runner.existence_tests({Probe(0, index): bisection.max_level for index in range(2)})
    return any(outcome in (Outcome.UNDECIDED, Outcome.CONFIRMED) for outcome in outcomes.values())


def _finished_bracket(
    runner: ExistenceRunner, bisection: Bisection, width: float, last_torus: Torus, is_loss_accepted: bool
) -> Bracket:
    """Convert the finished bisection to values of ε, with the evidence and any warning."""
    length = runner.lengths.nominal_length
    exists = runner.eps(bisection.confirmed)
    confirmation = _evidence_at(runner.results, bisection.confirmed, Outcome.CONFIRMED)
    evidence = f"At {exists:.9g}, {confirmation or 'the parameterization method verified the torus'}."
    if bisection.lost is not None and is_loss_accepted:
        lost = runner.eps(bisection.lost)
        loss = runner.results[Probe(bisection.lost)].evidence
        evidence += f" At {lost:.9g}, {loss}; a second set of orbits lost it too."
        reason = _warning(runner, bisection.lost - bisection.confirmed, width, last_torus)
        return Bracket(exists, lost, length, width, reason=reason, evidence=evidence, confirmed=exists)
    reason = f"the torus exists at {exists:.9g}, and {_why_no_upper_end(runner, bisection)}"
    return Bracket(None, None, length, width, reason=reason, evidence=evidence, confirmed=exists)


def _evidence_at(results: dict[Probe, ExistenceResult], position: int, outcome: Outcome) -> str | None:
    """Return the evidence of the first test at a position that had the given outcome."""
    for test in (Probe(position, 0), Probe(position, 1)):
        if test in results and results[test].outcome is outcome:
            return results[test].evidence
    return None


def _warning(runner: ExistenceRunner, lattice_width: int, requested_width: float, last_torus: Torus) -> str | None:
    """Say why a bracket may be too high, or why it is wider than requested. Return None if neither applies."""
    lengths = runner.lengths
    system = lengths.estimator.system
    remarks = []
    max_order = (lengths.nominal_length / 10) ** (1 / system.frequency_ratio_count)
    resonance = unresolved_resonance(last_torus.omega.tolist(), system.is_flow, max_order, lengths.nominal_length)
    if resonance:
        remarks.append(f"{resonance}, which these orbits don't resolve, so ε_cr may be lower")
    if lengths.width > requested_width:
        remarks.append(f"{lengths.limited_by} limits the orbits' length")
    elif lattice_width > 2 * SPACING:
        remarks.append("the bracket is wider than requested, because the tests between its ends decided nothing")
    return "; ".join(remarks) or None


def _why_no_upper_end(runner: ExistenceRunner, bisection: Bisection) -> str:
    """Say why the search found no upper end, and what to try."""
    if bisection.lost:
        return (
            f"a loss at {runner.eps(bisection.lost):.9g} was not accepted, because the existence test fails even on "
            "the verified torus, for an unknown cause; try a narrower width, which uses longer orbits"
        )
    beyond = {outcome for test, outcome in bisection.outcomes.items() if test.position > bisection.confirmed}
    if Outcome.LOST in beyond:
        finding = "a loss beyond it was not accepted, because a second set of orbits must find it too"
    else:
        finding = "no loss was observed"
    if bisection.inconclusive:
        evidence = _evidence_at(runner.results, bisection.inconclusive, Outcome.INCONCLUSIVE)
        ending = f"the test was inconclusive at {runner.eps(bisection.inconclusive):.9g}, where {evidence}"
    elif beyond:
        ending = f"the search went as far as {runner.eps(bisection.end):.6g}"
    else:
        ending = "the search has reached the end of its range"
    advice = "to search further, raise grid.n_max and continue the run"
    if beyond:
        advice += ", or try a narrower width, which uses longer orbits"
    return f"{finding}: {ending}; {advice}"
