"""The search for a bracket: where to make the next tests, given the outcomes so far.

This module knows nothing of orbits, and serves Greene's criterion, the Birkhoff test and its screening alike. A
position is an integer that counts lattice units of ε from the last Fourier torus, which lies at 0. The search looks for
a position a at which the torus is confirmed, such that it is lost at a + 2h. Here h is the spacing, and 2h is the
requested width. Tests near ε_cr cost the most and decide the least, so the search tries to place ε_cr midway between
the two ends, and tests nothing between them.

Three features are for a test that is random and costly. A loss must be repeated on a second set of transversals, and
the `margin` m is the least distance between the two ends. An undecided test may be paused at level 0, and later
lengthened to the next level, up to `max_level`. A step outwards may be made at the level `SCOUTING`, at which a
confirmation is provisional.

The current bracket
-------------------
The outcomes are read in order of increasing position, and summarized by four positions:

    confirmed     the furthest position at which the torus was confirmed;
    unconfirmed   the first tested position beyond `confirmed`;
    floor         the position that the upper end must exceed. It is the greater of confirmed + m − 1 and the furthest
                  doubtful position;
    ceiling       the first position above the floor at which every test was lost, or every test was inconclusive.

A position is doubtful if no test there confirmed the torus, and either a test is undecided, or one set of transversals
lost the torus while the other was inconclusive. With `continues_past_inconclusive`, any inconclusive test makes it
doubtful. A confirmed or doubtful position less than m beyond a failure cancels that failure. One that lies further on
is ignored, because a torus can break and then reappear.

The candidates for the lower end are the positions a with confirmed ≤ a < unconfirmed and floor < a + 2h ≤ ceiling.

The next round
--------------
A confirmation costs less than a loss, so the lower end is placed first. It counts as *placed* once unconfirmed ≤
confirmed + h, or only one candidate is left, or a prediction of ε_cr is at most confirmed + h + 1. The first rule that
applies gives the next round. A step beyond all earlier tests is shortened by `limit`.

1. Until a test has failed or guess − h − stride is confirmed, test guess − h ± stride.
2. If nothing was tested beyond `confirmed`, move outwards from the furthest tested position p. Test p + Δ, with
   Δ = min(max(2h, stride, (p − guess)/2), max_step), and also p + 2Δ if Δ > 2h.
3. If the ceiling is within 2h of `confirmed`, repeat the test there. Otherwise, if the lower end is placed and is a
   candidate, test confirmed + 2h. If it is placed and the floor is confirmed + 2h, lengthen a test that is paused there
   at level 0.
4. If there are candidates, test the one nearest to the prediction less h. Without a prediction, test the middle one.
   Until some position is confirmed, stay within max(2, stride, guess − h − c) of the highest candidate c.
5. The lower end would have to reach floor + 1 − 2h. If that is within 2 of `confirmed` and no test failed there, test
   it on each set in turn. After that, if there would be a candidate without the paused tests, lengthen one of those at
   `unconfirmed` and at the floor: the one with the lowest level, and then with the lowest position.
6. Otherwise the requested width is out of reach, and nothing is lengthened. Move outwards until there is a ceiling or
   `end` has been tested. Bisect the gap above `confirmed` and the gap below the ceiling, down to m/2 or 1/16 of the
   doubtful interval. Finally repeat the test at the ceiling.

The tests of rules 1 and 2 are made at `outward_level`. Once those rules propose none, a provisional confirmation at
`confirmed` is made in full. The search ends when no test is proposed. The torus is lost at the ceiling if both tests
there lost it.

Examples
--------
Suppose that the torus is confirmed up to 18, undecided up to 25 and lost beyond. Each pair is a position and a set of
transversals.

>>> def outcome_at(position):
...     return Outcome.CONFIRMED if position <= 18 else Outcome.UNDECIDED if position <= 25 else Outcome.LOST
>>> search = Bisection(start=0, end=400, spacing=4, guess=22, max_step=40, margin=8)
>>> def make_tests(levels):
...     print([(test.position, test.transversal_set) for test in levels])
...     return {test: outcome_at(test.position) for test in levels}
>>> search.run(make_tests)
[(17, 0), (19, 0)]
[(25, 0)]
[(18, 0)]
[(26, 0)]
[(26, 1)]
>>> search.confirmed, search.lost
(18, 26)

The first round places the lower end at 17. The second raises the floor to 25, which leaves 18 as the only candidate.
The third confirms the torus there, and the last two lose it at 26.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from vptori_cli.breakup.existence.criterion import Outcome
from vptori_cli.orbits.scaling.parameter_path import PATH, ParameterPath

#: The number of lattice units in h.
SPACING = 4
#: The spacing h as a fraction of the width. It is just under 1/2, so that 2h is within the width after rounding.
SPACING_OVER_WIDTH = 0.499
#: The level of a test that may stop early if the torus seems to exist. With any other outcome it has reached level 0.
SCOUTING = -1
# A position counts as close to another within this many units.
_CLOSE = 2


@dataclass(frozen=True, order=True)
class Probe:
    """The identity of one test: its position on the lattice, and its set of transversals, 0 or 1."""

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
    stride
        The expected error of the guess.
    margin
        The least distance between the two ends. A test that is random places ε_cr only to within this distance.
    limit
        A function that takes the two ends of a step, and returns the position at which the step must end.
    predict
        A function that takes `confirmed` and the ceiling, and returns the expected position of breakup, or None. It is
        asked only while nothing has been tested between the two.
    max_level
        The number of times that an undecided test can be lengthened.
    outward_level
        The level of the steps outwards, which is 0 or `SCOUTING`.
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
    stride: int = 1
    margin: int = 1
    limit: Callable[[int, int], int] = max
    predict: Callable[[int, int], float | None] | None = None
    max_level: int = 0
    outward_level: int = 0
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

    def run(self, make_tests: Callable[[Mapping[Probe, int]], Mapping[Probe, Outcome]]) -> None:
        """Search to the end. `make_tests` may leave out some tests of a round, and ends the search if it makes none."""
        while (levels := self.next_round()) and (outcomes := make_tests(levels)):
            self.record(levels, outcomes)

    def record(self, levels: Mapping[Probe, int], outcomes: Mapping[Probe, Outcome]) -> None:
        """Take note of the outcomes of a round that `next_round` proposed."""
        for test, outcome in outcomes.items():
            level = levels.get(test, 0)
            self.levels[test] = level if outcome is Outcome.CONFIRMED else max(level, 0)
        self.outcomes |= outcomes

    def next_round(self) -> dict[Probe, int]:
        """Choose the tests of the next round, by the rules in the module's docstring.

        Returns
        -------
        dict
            The level to which each test is to be run. The tests can run in parallel. There is none once the search has
            ended.
        """
        bracket = self._current_bracket()
        if bracket.unconfirmed is None:
            first = self.guess - self.spacing - self.stride
            if not self.outcomes or bracket.confirmed < first:  # Rule 1.
                tests = self._new_tests([first, first + 2 * self.stride])
            else:  # Rule 2.
                tests = self._move_outwards()
            return dict.fromkeys(tests, self.outward_level) or self._confirmation(bracket)
        if tests := self._confirmation(bracket):
            return tests

        upper = bracket.confirmed + 2 * self.spacing
        if bracket.ceiling is not None and bracket.ceiling <= upper:  # Rule 3.
            return self._repetition(bracket.ceiling)
        candidates = self._candidates(bracket)
        prediction = None
        if self.predict and bracket.ceiling == bracket.unconfirmed:
            prediction = self.predict(bracket.confirmed, bracket.unconfirmed)
        aim = None if prediction is None else round(prediction) - self.spacing
        is_lower_end_placed = bracket.unconfirmed - bracket.confirmed <= self.spacing or len(candidates) == 1
        is_lower_end_placed |= aim is not None and aim <= bracket.confirmed + 1
        if is_lower_end_placed and bracket.confirmed in candidates:
            return self._new_tests([upper])
        if is_lower_end_placed and bracket.floor == upper:
            tests = {test: 1 for test in self._paused() if test.position == upper and self.levels[test] == 0}
            if tests:
                return tests
        if candidates:  # Rule 4.
            return self._raise_lower_end(bracket, candidates, aim)
        tests = self._retry_lower_end(bracket) or self._lengthen(bracket)  # Rule 5.
        if tests:
            return tests
        outwards = self._move_outwards() if bracket.ceiling is None else {}  # Rule 6.
        return outwards or self._finish_wide_bracket(bracket)

    def _current_bracket(self) -> CurrentBracket:
        """Read the outcomes in order of increasing position."""
        confirmed = self.start
        floor = self.start + self.margin - 1
        failure = ceiling = None
        positions = sorted({test.position for test in self.outcomes})
        for position in positions:
            outcomes = self._outcomes_at(position)
            if Outcome.CONFIRMED not in outcomes and not self._is_doubtful(outcomes):
                failure = failure or position
                ceiling = ceiling or (position if position > floor else None)
            elif failure and position >= failure + self.margin:
                break
            else:
                confirmed = position if Outcome.CONFIRMED in outcomes else confirmed
                floor = max(confirmed + self.margin - 1, position)
                failure = ceiling = None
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
        return range(max(bracket.confirmed, bracket.floor + 1 - width), highest + 1)

    def _move_outwards(self) -> dict[Probe, int]:
        """Apply rule 2."""
        width = 2 * self.spacing
        furthest = max(test.position for test in self.outcomes)
        step = min(max(width, self.stride, (furthest - self.guess) // 2), self.max_step)
        return self._new_tests([furthest + step, furthest + 2 * step] if step > width else [furthest + step])

    def _raise_lower_end(self, bracket: CurrentBracket, candidates: range, aim: int | None) -> dict[Probe, int]:
        """Apply rule 4."""
        untested = candidates[1:] if bracket.confirmed in candidates else candidates
        if aim is not None:
            return self._new_tests([min(max(aim, untested[0]), untested[-1])])
        back = (len(untested) + 1) // 2
        if bracket.confirmed == self.start:
            back = min(back, max(_CLOSE, self.stride, self.guess - self.spacing - untested[-1]))
        return self._new_tests([untested[-back]])

    def _confirmation(self, bracket: CurrentBracket) -> dict[Probe, int]:
        """Return the test at `confirmed` if it is only provisional."""
        test = Probe(bracket.confirmed)
        return {test: 0} if self.levels.get(test) == SCOUTING else {}

    def _paused(self) -> list[Probe]:
        """Return the tests that are undecided and can be lengthened."""
        undecided = (test for test, outcome in self.outcomes.items() if outcome is Outcome.UNDECIDED)
        return [test for test in undecided if self.levels[test] < self.max_level]

    def _retry_lower_end(self, bracket: CurrentBracket) -> dict[Probe, int]:
        """Apply the first part of rule 5."""
        needed = bracket.floor + 1 - 2 * self.spacing
        has_failed = self._outcomes_at(needed) - {Outcome.UNDECIDED}
        if has_failed or not bracket.confirmed < needed <= bracket.confirmed + _CLOSE:
            return {}
        return self._new_tests([needed]) or self._repetition(needed)

    def _lengthen(self, bracket: CurrentBracket) -> dict[Probe, int]:
        """Apply the second part of rule 5."""
        paused = self._paused()
        final = replace(self, outcomes={test: self.outcomes[test] for test in self.outcomes if test not in paused})
        if not self._candidates(final._current_bracket()):
            return {}
        blocking = [test for test in paused if test.position in (bracket.unconfirmed, bracket.floor)]
        blocking.sort(key=lambda test: (self.levels[test], test))
        return {test: self.levels[test] + 1 for test in blocking[:1]}

    def _finish_wide_bracket(self, bracket: CurrentBracket) -> dict[Probe, int]:
        """Apply rule 6."""
        gap = max(1, self.margin // 2, (bracket.floor - (bracket.unconfirmed or 0)) // 16)
        tests = self._new_tests(self._midpoint(bracket.confirmed, bracket.unconfirmed, gap))
        if bracket.ceiling is None:
            return tests
        tests |= self._new_tests(self._midpoint(bracket.floor, bracket.ceiling, gap))
        return tests or self._repetition(bracket.ceiling)

    def _midpoint(self, low: int, high: int | None, gap: int) -> list[int]:
        """Return the position that bisects an interval, or no position if it is no wider than `gap`."""
        if high is None or high - low <= gap:
            return []
        middle = (low + high) // 2
        if low == self.start:  # The guess says more about ε_cr than the distant last Fourier torus does.
            middle = max(middle, high - max(self.spacing, self.stride, self.guess - high))
        return [middle]

    def _repetition(self, position: int) -> dict[Probe, int]:
        """Return the test at a position with the second set of transversals, unless it has been made."""
        test = Probe(position, transversal_set=1)
        return {} if test in self.outcomes else {test: 0}

    def _new_tests(self, positions: Iterable[int]) -> dict[Probe, int]:
        """Clip positions to (start, end] and to the limit on a step. Return the tests there that have not been made."""
        furthest = max((test.position for test in self.outcomes), default=self.start)
        tests = {}
        for wanted in sorted({min(max(position, self.start + 1), self.end) for position in positions}):
            position = self.limit(furthest, wanted) if wanted > furthest else wanted
            furthest = max(furthest, position)
            if Probe(position) not in self.outcomes:
                tests[Probe(position)] = 0
        return tests


def limited_step(path: ParameterPath, eps: Callable[[int], float], first: int, last: int) -> int:
    """Return the position at which a step from `first` towards `last` must end, because of how the system changes.

    `eps` gives the ε of a position. The resolution is h/2, which is a quarter of the width.
    """
    positions = np.unique(np.linspace(first, last, PATH.samples).round().astype(int)).tolist()
    resolution = abs(eps(first + SPACING // 2) - eps(first))
    return int(positions[path.reach(np.array([eps(position) for position in positions]), resolution)])
