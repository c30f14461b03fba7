"""Does the torus with a given ω exist? One trial, at one value of the parameters.

A population of orbits is steered onto ω while their length doubles. On a torus their twist settles. Past breakup they
stay on ω up to some length, and then lose hold of it. Neither is taken at its word: a verdict needs witnesses, which
are followed further with no steering. docs/method.md, under The bracket, gives the reasons.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from vptori_cli.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.birkhoff.regularity import has_settled, has_steady_twist, is_regular, twist_change
from vptori_cli.breakup.existence.ensemble import HOLDING_TWIST, Ensemble, Generation, Transversals
from vptori_cli.core.arrays import Array
from vptori_cli.integrate.stepping import LANES

# The number of orbits at the start, one on each line.
POPULATION = 64
# The first orbits are so short that they resolve ω only to this, and so see one smooth twist over a wide region.
_FIRST_RESOLUTION = 3e-4
# Where frequencies are read from spectral peaks, the first orbits are shorter still, but at least this long.
_SHORTEST = 12
# The first orbits take Newton steps until half of them are on ω, or until they have taken this many.
_FIRST_STEPS = 12
# Orbits count as having come onto ω only if they held on to it at a resolution finer than this.
_COARSEST_RESOLUTION = 1e-3
# The population is kept small while at least this part of it holds on to ω.
_HEALTHY_SHARE = 0.75
# Orbits are called cheap up to this part of the full length.
_CHEAP_PART = 1 / 8
# A length is searched again while fewer than this many orbits are on ω.
_FEW = 4
# A cheap length is searched again at most this many times.
_SEARCHES = 4
# The search ends once no orbit holds on at this many lengths running. One fewer will do if none is even near ω.
_PATIENCE = 3
# Cheap orbits get this many lengths instead, since beside a near resonance they can lose hold and then regain it.
_PATIENCE_WHILE_CHEAP = 6
# A verdict needs this many witnesses.
_WITNESSES = 2
# The witnesses of a loss are followed at least this far, so that a smooth torus has time to show its twist.
_LEAST_WITNESS = 1000


class Outcome(IntEnum):
    """What a trial shows, from the least to the most in favour of the torus."""

    INCONCLUSIVE = 0  # the search failed, which says nothing of the torus
    LOST = 1
    UNDECIDED = 2
    CONFIRMED = 3


@dataclass(frozen=True)
class ExistenceResult:
    """A verdict, the `length` at which it was reached, and its `evidence` in words.

    `unknowns` (lines, d) and `twists` (lines, d, d) are each line's when an orbit on it last held on to ω.
    """

    outcome: Outcome
    length: int
    evidence: str
    unknowns: Array
    twists: Array
    # The line of the best witness of a confirmed torus.
    line: int = 0


def run_existence_test(
    estimator: FrequencyEstimator, lines: Transversals, length: int, longest: int, random: np.random.Generator,
    check: Callable[[], None], shortest: int,
) -> ExistenceResult:  # fmt: skip
    """Test for the torus with orbits of `length`, or of up to `longest` if that does not decide.

    `check` is called now and then, and may raise to end the trial. The first orbits are about `shortest` long.
    """
    held = _Held(lines.first)
    for now in _generations(estimator, lines, shortest, length, longest, random):
        check()
        held.note(now)
        if now.length >= length and (witnesses := _confirming(estimator, now)):
            evidence = f"{len(witnesses)} stretches of length {now.length:,}, followed with no further steering,"
            line = int(now.orbits.line[witnesses[0]])
            held.unknowns[line] = now.orbits.unknowns[witnesses[0]]
            return held.trial(Outcome.CONFIRMED, now, f"{evidence} stayed on ω with a settled twist", line)
        if held.failures >= _patience(now, length) or (held.last is None and held.failures >= _PATIENCE):
            # A spectral peak that wanders is soon out of sight, and then only chaos can witness, which takes longer.
            followed = longest if estimator.reading.has_peaks else max(now.length, min(length, _LEAST_WITNESS))
            outcome, evidence = _loss(estimator, lines, held, followed, random)
            return held.trial(outcome, now, evidence)
    return held.trial(Outcome.UNDECIDED, now, f"orbits of length up to {now.length:,} neither settle on ω nor lose it")


def run_screening_test(
    estimator: FrequencyEstimator, lines: Transversals, length: int, random: np.random.Generator,
    check: Callable[[], None], shortest: int,
) -> ExistenceResult:  # fmt: skip
    """A quick guess with no witnesses, which only guides the search: do most orbits of this length hold on to ω?"""
    held = _Held(lines.first)
    for now in _generations(estimator, lines, shortest, length, length, random):
        check()
        held.note(now)
        if held.failures >= _PATIENCE:
            break
    return held.trial(Outcome.CONFIRMED if now.holding.mean() >= 0.5 else Outcome.LOST, now, "")


class _Held:
    """The `last` generation in which an orbit held on to ω, the `failures` since, and where each line last did."""

    def __init__(self, first: Ensemble) -> None:
        self.unknowns, self.twists = first.unknowns.copy(), first.steering.copy()
        self.last: Generation | None = None
        self.last_on: Generation | None = None  # the same for an orbit that was on ω, whatever its twist did
        self.failures = 0

    def note(self, now: Generation) -> None:
        if (now.misses < 1).sum() >= _WITNESSES:
            self.last_on = now
        if not now.holding.any():
            self.failures += 1
            return
        self.last, self.failures = now, 0
        orbits = now.steered().take(np.flatnonzero(now.holding))
        self.unknowns[orbits.line], self.twists[orbits.line] = orbits.unknowns, orbits.steering

    def trial(self, outcome: Outcome, now: Generation, evidence: str, line: int = 0) -> ExistenceResult:
        return ExistenceResult(outcome, now.length, evidence, self.unknowns, self.twists, line)


def _patience(now: Generation, length: int) -> int:
    """For how many lengths running no orbit may hold on, before the search is given up."""
    if now.length < max(_CHEAP_PART * length, min(length, _LEAST_WITNESS) / 2):
        return _PATIENCE_WHILE_CHEAP
    is_far_off = now.length >= length and not (now.misses < 1).any()
    return _PATIENCE - 1 if is_far_off else _PATIENCE


def first_length(estimator: FrequencyEstimator) -> int:
    """The length of a trial's first orbits, to within a factor of 2."""
    length = estimator.length_resolving(_FIRST_RESOLUTION)
    # A line is found only within about a turn over the length, so there the first orbits are shorter still.
    lines = [abs(signal.expected) / estimator.rate for signal in estimator.reading.signals if signal.is_line]
    return round(max(_SHORTEST, length / max([1.0, *lines])))


def _generations(
    estimator: FrequencyEstimator,
    lines: Transversals,
    shortest: int,
    length: int,
    longest: int,
    random: np.random.Generator,
) -> Iterator[Generation]:
    """The population at each length in turn."""
    halvings = round(math.log2(length / shortest))
    if not estimator.reading.has_peaks:  # drifts are read well enough by orbits that are shorter still
        halvings = max(halvings, _PATIENCE)
    lengths = [round(length * 2.0**power) for power in range(-halvings, 1 + int(math.log2(longest / length)))]
    now = Generation.of(estimator, lines, lines.first, lengths[0])
    for _ in range(_FIRST_STEPS):
        now = Generation.of(estimator, lines, now.steered(), lengths[0])
        if now.holding.mean() > 0.5:
            break
    yield now
    for size in lengths[1:]:
        count, after_a_gap = _count(now, size, length), size > 3 * now.length
        orbits = now.bred(estimator, count, size, random)
        if after_a_gap or not now.holding.any():  # the last steps may have misled, and the first guesses be better
            orbits = orbits.joined(lines.first.take(random.choice(len(lines.first), LANES, replace=False)))
        grown = Generation.of(estimator, lines, orbits, size)
        if estimator.is_blind(size) and grown.holding.mean() < 0.5:
            continue
        now = grown
        # While few orbits are on ω, search on: where that is cheap, or where some lie on smooth tori beside it.
        is_cheap = size <= _CHEAP_PART * length
        has_smooth_neighbours = size < length and bool(has_steady_twist(now.changes).any())
        for _ in range(_SEARCHES if is_cheap or after_a_gap else int(has_smooth_neighbours)):
            if (now.misses < 1).sum() >= _FEW:
                break
            now = Generation.of(estimator, lines, now.bred(estimator, count, size, random), size)
        yield now


def _count(parents: Generation, size: int, length: int) -> int:
    """How many orbits of a size to follow. While most hold on, few are needed; and long ones are costly."""
    if parents.holding.mean() >= _HEALTHY_SHARE:
        return min(POPULATION, LANES * max(1, length // (4 * size)))
    return min(POPULATION, LANES * max(2, length // size))


def _confirming(estimator: FrequencyEstimator, now: Generation) -> list[int]:
    """The witnesses of the torus, if there are enough: settled orbits that stay so on iterates that they have not used.

    Copies on one line follow nearly one path, so they count once. If only one line is left, it must pass two windows.
    """
    ranked = now.ranking()
    chosen = ranked[has_settled(now.changes_with_length, now.misses)[ranked]][:LANES]
    if not len(chosen):
        return []
    window, line = now.window.of(chosen), now.orbits.line[chosen]
    nearby, passed = np.linalg.det(now.orbits.steering[chosen]), np.full(len(chosen), True)
    for windows in range(1, _WITNESSES + 1):
        before, window = window, estimator.go_on(window)
        passed &= has_settled(twist_change(before.twists, window.twists, nearby), estimator.misses(window))
        one_a_line = chosen[passed][np.sort(np.unique(line[passed], return_index=True)[1])].tolist()
        if not one_a_line or len(one_a_line) * windows >= _WITNESSES:
            return list(one_a_line * windows)  # each window of each is one witness
    return []


def _loss(
    estimator: FrequencyEstimator, lines: Transversals, held: _Held, length: int, random: np.random.Generator
) -> tuple[Outcome, str]:
    """Follow the last orbits that were on ω, unsteered, and see whether they show what no smooth torus does."""
    last_held = held.last
    if last_held is None or estimator.resolution(last_held.length) > _COARSEST_RESOLUTION:
        return _loss_in_chaos(estimator, lines, held.last_on, length)
    came = f"orbits stayed on ω up to length {last_held.length:,} and no further"
    orbits = last_held.nearest(LANES)
    chaotic, unsettled = _broken(estimator, lines, orbits, length)
    if chaotic + unsettled < _WITNESSES:  # those may all lie on islands, so look between them too
        orbits = last_held.bred(estimator, 3 * LANES, last_held.length, random)
        chaotic, unsettled = _broken(estimator, lines, orbits, length)
    if chaotic + unsettled < _WITNESSES:
        return Outcome.INCONCLUSIVE, f"{came}, but they lie on smooth tori or islands"
    signs = {"had tangent vectors that grew exponentially": chaotic, "had twists that would not settle": unsettled}
    shown = " and ".join(f"{count} {sign}" for sign, count in signs.items() if count)
    return Outcome.LOST, f"{came}; of {len(orbits)} that were followed to {length:,}, {shown}"


def _loss_in_chaos(
    estimator: FrequencyEstimator, lines: Transversals, last_on: Generation | None, length: int
) -> tuple[Outcome, str]:
    """Where chaos is so quick that no twist ever holds, orbits can still be on ω. Then all of those must be chaotic."""
    if last_on is None or estimator.resolution(last_on.length) > _COARSEST_RESOLUTION:
        return Outcome.INCONCLUSIVE, "no orbit came onto ω"
    orbits, came = last_on.nearest(LANES), f"orbits were on ω at length {last_on.length:,}"
    if _broken(estimator, lines, orbits, length)[0] < len(orbits):
        return Outcome.INCONCLUSIVE, f"{came}, but none held on to it, and not all are chaotic"
    return Outcome.LOST, f"{came}; all {len(orbits)} had tangent vectors that grew exponentially by length {length:,}"


def _broken(estimator: FrequencyEstimator, lines: Transversals, orbits: Ensemble, length: int) -> tuple[int, int]:
    """How many of the orbits are chaotic, and how many more have a twist that differs between their two halves.

    On a torus the twist is the same in every window, and on an island it is 0 in every window. So a change counts
    only if it is large beside the orbit's own twist and beside the one that steered it.
    """
    first = estimator.measure(*orbits.starts(lines), length // 2)
    second = estimator.go_on(first)
    scales = (np.linalg.pinv(twists) @ (second.twists - first.twists) for twists in (first.twists, orbits.steering))
    changed = np.minimum(*(abs(np.linalg.eigvals(scale)).max(1) for scale in scales)) > HOLDING_TWIST
    # Tangent vectors that overflow leave no twist to compare. An orbit that has escaped is no witness.
    has_overflowed = np.isinf(second.growth) & np.isfinite(second.means.ends).all(0)
    chaotic = has_overflowed | (changed & ~is_regular(length, np.zeros(len(orbits)), second.growth))
    if estimator.reading.has_peaks:
        # A window loses sight of a peak that is a turn off over its length. Then even a smooth torus shows no twist.
        changed &= np.maximum(abs(first.defects), abs(second.defects)).max(1) * first.length < 1
    return int(chaotic.sum()), int((changed & ~chaotic).sum())
