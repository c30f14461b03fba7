"""Bisection with four outcomes: where to make the next existence tests, given the outcomes so far.

This module knows nothing of orbits. A position is an integer that counts lattice units of ε from the last Fourier
torus, which lies at 0. The search looks for a position a at which the torus is confirmed, such that both sets of
transversals lose it at a + 2h. Here h is the spacing, and 2h is the requested width. Tests near ε_cr cost the most and
decide the least, so the search tries to place ε_cr midway between the two ends, and tests nothing between them.

A test first runs at level 0, with the shortest orbits that can confirm a torus. If it is undecided there, it is paused,
and may later be lengthened to the next level, up to `max_level`. A test that is decided, or is at `max_level`, is
final.

The current bracket
-------------------
An existence test can be undecided or inconclusive, and it can fail by chance. The outcomes are therefore read in order
of increasing position, and summarized by four positions:

    confirmed     the furthest position at which the torus was confirmed;
    unconfirmed   the first tested position beyond `confirmed`;
    floor         the position that the upper end must exceed. It is the greater of confirmed + 2h − 1 and the furthest
                  doubtful position;
    ceiling       the first position above the floor at which every test was lost, or every test was inconclusive.

A position is doubtful if no test there confirmed the torus, and either a test is undecided, or one set of transversals
lost the torus while the other was inconclusive. With `continues_past_inconclusive`, any inconclusive test makes it
doubtful. A confirmed or doubtful position less than max_step/2 beyond the ceiling cancels the ceiling, since the tests
at the ceiling probably failed by chance. Outcomes at max_step/2 or more beyond the ceiling are ignored, because a torus
can break and then reappear.

The candidates for the lower end a are the positions with floor < a + 2h ≤ ceiling and a < unconfirmed.

The next round
--------------
A test near the lower end costs a third of a loss, so the lower end is placed first. It counts as *placed* once
unconfirmed ≤ confirmed + 2, or only one candidate is left. The first rule that applies gives the next round.

1. The first round tests guess − h − 1 and guess − h + 1.
2. If nothing was tested beyond `confirmed`, move outwards from the furthest tested position p. Test p + Δ, with
   Δ = min(max(2h, (p − guess)/2), max_step), and also p + 2Δ if Δ > 2h.
3. If the lower end is placed and is a candidate, test confirmed + 2h with both sets of transversals. If it is placed
   and the floor is confirmed + 2h, lengthen the tests that are paused there at level 0.
4. If there are candidates, test the two that trisect their range. Until some position is confirmed, these tests stay
   near the highest candidate c: they are at most max(2, guess − h − c) apart.
5. The lower end would have to reach floor + 1 − 2h. If that is within 2 of `confirmed` and no test failed there, test
   it with both sets, since a new test costs less than a longer one. After that, if there would be a candidate without
   the paused tests, lengthen those of the paused tests at `unconfirmed` and at the floor that have the lowest level.
6. Otherwise the requested width is out of reach, and nothing is lengthened. Move outwards until there is a ceiling or
   `end` has been tested. Bisect the gap above `confirmed` and the gap below the ceiling down to h. Finally repeat the
   test at the ceiling with the second set of transversals.

The search ends when no test is proposed. The torus is lost at the ceiling if both tests there lost it.

Examples
--------
Suppose that the torus is confirmed up to 18, undecided up to 25 and lost beyond. Each pair is a position and a set of
transversals.

>>> def outcome_at(position):
...     return Outcome.CONFIRMED if position <= 18 else Outcome.UNDECIDED if position <= 25 else Outcome.LOST
>>> search = Bisection(start=0, end=400, spacing=4, guess=22, max_step=40)
>>> while levels := search.next_round():
...     print([(test.position, test.transversal_set) for test in levels])
...     search.record(levels, {test: outcome_at(test.position) for test in levels})
[(17, 0), (19, 0)]
[(25, 0), (25, 1)]
[(18, 0)]
[(26, 0), (26, 1)]
>>> search.confirmed, search.lost
(18, 26)

The first round places the lower end at 17. The second raises the floor to 25, which leaves 18 as the only candidate.
The third confirms the torus there, and the fourth loses it at 26.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from vptori_cli.breakup.existence.criterion import Outcome

# The lower end is not raised any further once an unconfirmed position lies within this many units of it.
_CLOSE = 2


@dataclass(frozen=True, order=True)
class Probe:
    """The identity of one existence test: its position on the lattice, and its set of transversals, 0 or 1."""

    position: int
    transversal_set: int = 0


@dataclass(frozen=True)
class CurrentBracket:
    """The four positions that summarize the outcomes so far, as the module's docstring defines them."""

    confirmed: int
    unconfirmed: int | None
    floor: int
    ceiling: int | None


@dataclass
class Bisection:
    """The state of a search for a position at which the torus is confirmed, and a position at which it is lost.

    Attributes
    ----------
    start
        A position at which the torus is known to exist.
    end
        The furthest position that may be tested.
    spacing
        Half of the width, h.
    guess
        The expected position of breakup.
    max_step
        The longest step outwards. A longer step could pass over an interval in which the torus is broken.
    max_level
        The number of times that an undecided test can be lengthened.
    continues_past_inconclusive
        Whether an inconclusive position is merely doubtful. This is safe only if the predictions beyond it are good.
    outcomes, levels
        The outcome of each test so far, and the level to which the test was run.
    """

    start: int
    end: int
    spacing: int
    guess: int
    max_step: int
    max_level: int = 0
    continues_past_inconclusive: bool = False
    outcomes: dict[Probe, Outcome] = field(default_factory=dict)
    levels: dict[Probe, int] = field(default_factory=dict)

    @property
    def confirmed(self) -> int:
        """The furthest position at which the torus was confirmed, or `start` if there is none."""
        return self._current_bracket().confirmed

    @property
    def lost(self) -> int | None:
        """The position at which the finished search lost the torus, or None if it did not."""
        ceiling = self._current_bracket().ceiling
        return ceiling if self._outcomes_at(ceiling) == {Outcome.LOST} else None

    @property
    def inconclusive(self) -> int | None:
        """The first inconclusive position beyond `confirmed`, if the finished search found one and found no loss."""
        if self.lost:
            return None
        positions = (test.position for test, outcome in self.outcomes.items() if outcome is Outcome.INCONCLUSIVE)
        return min((position for position in positions if position > self.confirmed), default=None)

    def record(self, levels: Mapping[Probe, int], outcomes: Mapping[Probe, Outcome]) -> None:
        """Take note of the outcomes of a round that `next_round` proposed."""
        self.levels |= levels
        self.outcomes |= outcomes

    def next_round(self) -> dict[Probe, int]:
        """Choose the tests of the next round, by the rules in the module's docstring.

        Returns
        -------
        dict
            The level to which each test is to be run. The tests can run in parallel. There is none once the search has
            ended.
        """
        if not self.outcomes:  # Rule 1.
            return self._new_tests([self.guess - self.spacing - 1, self.guess - self.spacing + 1])

        bracket = self._current_bracket()
        candidates = self._candidates(bracket)
        upper = bracket.confirmed + 2 * self.spacing
        if bracket.unconfirmed is None:  # Rule 2.
            return self._move_outwards()
        is_lower_end_placed = bracket.unconfirmed - bracket.confirmed <= _CLOSE or len(candidates) == 1
        if is_lower_end_placed and bracket.confirmed in candidates:  # Rule 3.
            return self._new_tests([upper]) | self._repetition(upper)
        if is_lower_end_placed and bracket.floor == upper:
            tests = {test: 1 for test in self._paused() if test.position == upper and self.levels[test] == 0}
            if tests:
                return tests
        if candidates:  # Rule 4.
            return self._raise_lower_end(bracket, candidates)
        tests = self._retry_lower_end(bracket) or self._lengthen(bracket)  # Rule 5.
        if tests:
            return tests
        outwards = self._move_outwards() if bracket.ceiling is None else {}  # Rule 6.
        return outwards or self._finish_wide_bracket(bracket)

    def _current_bracket(self) -> CurrentBracket:
        """Read the outcomes in order of increasing position."""
        margin = 2 * self.spacing - 1
        confirmed = self.start
        floor = self.start + margin
        ceiling = None
        positions = sorted({test.position for test in self.outcomes})
        for position in positions:
            if ceiling is not None and position >= ceiling + self.max_step // 2:
                break
            outcomes = self._outcomes_at(position)
            if Outcome.CONFIRMED in outcomes:
                confirmed = position
                floor = position + margin
                ceiling = None
            elif self._is_doubtful(outcomes):
                floor = max(floor, position)
                ceiling = None
            elif position > floor and ceiling is None:
                ceiling = position
        unconfirmed = min((position for position in positions if position > confirmed), default=None)
        return CurrentBracket(confirmed=confirmed, unconfirmed=unconfirmed, floor=floor, ceiling=ceiling)

    def _is_doubtful(self, outcomes: set[Outcome]) -> bool:
        """Return whether the torus may exist at a position that has these outcomes, none of which confirms it."""
        if Outcome.UNDECIDED in outcomes:
            return True
        return Outcome.INCONCLUSIVE in outcomes and (self.continues_past_inconclusive or Outcome.LOST in outcomes)

    def _outcomes_at(self, position: int | None) -> set[Outcome]:
        return {outcome for test, outcome in self.outcomes.items() if test.position == position}

    def _candidates(self, bracket: CurrentBracket) -> range:
        """Return the positions that can still become the lower end of a bracket of the width 2h."""
        width = 2 * self.spacing
        highest = min((bracket.ceiling or self.end) - width, (bracket.unconfirmed or self.end) - 1)
        return range(bracket.floor + 1 - width, highest + 1)

    def _move_outwards(self) -> dict[Probe, int]:
        """Apply rule 2."""
        width = 2 * self.spacing
        furthest = max(test.position for test in self.outcomes)
        step = min(max(width, (furthest - self.guess) // 2), self.max_step)
        return self._new_tests([furthest + step, furthest + 2 * step] if step > width else [furthest + step])

    def _raise_lower_end(self, bracket: CurrentBracket, candidates: range) -> dict[Probe, int]:
        """Apply rule 4."""
        untested = [position for position in candidates if position > bracket.confirmed]
        step = (len(untested) + 1) / 3
        if bracket.confirmed == self.start:
            step = min(step, max(_CLOSE, self.guess - self.spacing - untested[-1]))
        return self._new_tests(untested[-max(1, round(multiple * step))] for multiple in (1, 2))

    def _paused(self) -> list[Probe]:
        """Return the tests that are undecided and can be lengthened."""
        undecided = (test for test, outcome in self.outcomes.items() if outcome is Outcome.UNDECIDED)
        return [test for test in undecided if self.levels[test] < self.max_level]

    def _retry_lower_end(self, bracket: CurrentBracket) -> dict[Probe, int]:
        """Apply the first part of rule 5."""
        needed = bracket.floor + 1 - 2 * self.spacing
        if not bracket.confirmed < needed <= bracket.confirmed + _CLOSE or self._outcomes_at(needed) - {
            Outcome.UNDECIDED
        }:
            return {}
        return self._new_tests([needed]) | self._repetition(needed)

    def _lengthen(self, bracket: CurrentBracket) -> dict[Probe, int]:
        """Apply the second part of rule 5."""
        paused = self._paused()
        final = replace(self, outcomes={test: self.outcomes[test] for test in self.outcomes if test not in paused})
        if not self._candidates(final._current_bracket()):
            return {}
        blocking = [test for test in paused if test.position in (bracket.unconfirmed, bracket.floor)]
        lowest_level = min((self.levels[test] for test in blocking), default=0)
        return {test: lowest_level + 1 for test in blocking if self.levels[test] == lowest_level}

    def _finish_wide_bracket(self, bracket: CurrentBracket) -> dict[Probe, int]:
        """Apply rule 6."""
        tests = self._new_tests(self._midpoint(bracket.confirmed, bracket.unconfirmed))
        if bracket.ceiling is None:
            return tests
        tests |= self._new_tests(self._midpoint(bracket.floor, bracket.ceiling))
        return tests or self._repetition(bracket.ceiling)

    def _midpoint(self, low: int, high: int | None) -> list[int]:
        """Return the position that bisects a gap, or no position if the gap is at most h."""
        if high is None or high - low <= self.spacing:
            return []
        middle = (low + high) // 2
        if low == self.start:  # The guess says more about ε_cr than the distant last Fourier torus does.
            middle = max(middle, high - max(self.spacing, self.guess - high))
        return [middle]

    def _repetition(self, position: int) -> dict[Probe, int]:
        """Return the test at a position with the second set of transversals, unless it has been made."""
        test = Probe(position, transversal_set=1)
        return {} if test in self.outcomes else {test: 0}

    def _new_tests(self, positions: Iterable[int]) -> dict[Probe, int]:
        """Clip positions to (start, end], and return the tests there that have not been made."""
        tests = {Probe(min(max(position, self.start + 1), self.end)) for position in positions}
        return dict.fromkeys(sorted(tests - set(self.outcomes)), 0)
