"""Bisection with four outcomes: where to make the next existence tests, given the outcomes so far.

This module knows nothing of orbits. A position is an integer that counts lattice units of ε from the last Fourier
torus, which lies at 0. Tests are made at multiples of the spacing h, up to two in each round.

The current bracket
-------------------
An existence test can be undecided or inconclusive, and it can fail by chance. The outcomes are therefore read in order
of increasing position, and summarized by three positions:

    confirmed   the furthest position at which the torus was confirmed;
    floor       the position that the upper end must exceed. It is the greater of confirmed + h and the furthest
                doubtful position;
    ceiling     the first position above the floor at which every test was lost, or every test was inconclusive.

A position is doubtful if no test there confirmed the torus, and either a test was undecided, or one set of transversals
lost the torus while the other was inconclusive. With `continues_past_inconclusive`, any inconclusive test makes it
doubtful. A confirmed or doubtful position less than max_step/2 beyond the ceiling cancels the ceiling, since the
failure was probably an accident. Outcomes further out are ignored, because a torus can break and then reappear.

A search that is not `strict` is used for screening. Its floor is `confirmed` itself, it ignores everything beyond the
ceiling, and it does not repeat a test.

The next round
--------------
1. The first round tests guess − stride and guess + stride.
2. While there is no ceiling, test floor + Δ and floor + 2Δ, with Δ = min(max(stride, (floor − guess)/2), max_step).
   Once `end` has been tested, trisect the gap between `confirmed` and the next tested position instead.
3. With a ceiling, fill the round from this list:
   a. If some tested position lies above `confirmed` and at or below the floor, and ceiling > confirmed + 2h, bisect the
      gap between `confirmed` and the first such position. This raises the lower end.
   b. If ceiling > floor + h, divide the gap between the floor and the ceiling evenly. This lowers the upper end.
   c. Otherwise repeat the test at the ceiling with the second set of transversals.
4. The search ends when no untested position is proposed. The torus is lost at the ceiling if every test there lost it.

Until some position is confirmed, the tests that divide a gap stay near its top: they are at most max(stride, guess −
top) apart. The guess is a better clue than the distant lower end.

Examples
--------
Suppose that the torus is confirmed up to 20, undecided at 24 and lost beyond. Each pair is a position and a set of
transversals.

>>> def outcome_at(place):
...     return Outcome.CONFIRMED if place <= 20 else Outcome.UNDECIDED if place <= 24 else Outcome.LOST
>>> search = Bisection(start=0, end=400, spacing=4, guess=20, stride=4, max_step=40, strict=True)
>>> while probes := search.next_probes():
...     print([(probe.position, probe.transversal_set) for probe in probes])
...     search.outcomes |= {probe: outcome_at(probe.position) for probe in probes}
[(16, 0), (24, 0)]
[(28, 0), (32, 0)]
[(20, 0), (28, 1)]
>>> search.confirmed, search.lost
(20, 28)

The first round finds no ceiling, so the second moves outwards. The third raises the lower end, and repeats the loss.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from vptori_cli.breakup.existence.criterion import Outcome


@dataclass(frozen=True, order=True)
class Probe:
    """A request for one test: its position on the lattice, and its set of transversals, 0 or 1."""

    position: int
    transversal_set: int = 0


@dataclass(frozen=True)
class CurrentBracket:
    """The three positions that summarize the outcomes so far, as the module's docstring defines them."""

    confirmed: int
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
        The spacing h of the tests.
    guess
        The expected position of breakup.
    stride
        The distance of the first two tests from the guess, which is also the least step outwards.
    max_step
        The longest step outwards. A longer step could pass over an interval in which the torus is broken.
    strict
        Whether a loss must lie at least 2h beyond the confirmed position, and be found by both sets of transversals.
    outcomes
        The outcomes so far. The caller adds the outcomes of each round.
    continues_past_inconclusive
        Whether an inconclusive position is merely doubtful. This is safe only if the predictions beyond it are good.
    """

    start: int
    end: int
    spacing: int
    guess: int
    stride: int
    max_step: int
    strict: bool
    outcomes: dict[Probe, Outcome] = field(default_factory=dict)
    continues_past_inconclusive: bool = False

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
        places = (probe.position for probe, outcome in self.outcomes.items() if outcome is Outcome.INCONCLUSIVE)
        return min((place for place in places if place > self.confirmed), default=None)

    def next_probes(self) -> list[Probe]:
        """Choose the tests of the next round, by the rules in the module's docstring.

        Returns
        -------
        list of Probe
            Up to two tests, which can run in parallel. The list is empty once the search has ended.
        """
        if not self.outcomes:  # Rule 1.
            return self._untested([self.guess - self.stride, self.guess + self.stride])

        bracket = self._current_bracket()
        tested_above = (probe.position for probe in self.outcomes if probe.position > bracket.confirmed)
        first_unconfirmed = min(tested_above, default=self.start)

        if bracket.ceiling is None:  # Rule 2.
            step = min(max(self.stride, (bracket.floor - self.guess) // 2), self.max_step)
            outwards = self._untested([bracket.floor + step, bracket.floor + 2 * step])
            return outwards or self._divide_gap(bracket.confirmed, first_unconfirmed, 2)

        probes = []
        if first_unconfirmed <= bracket.floor and bracket.ceiling > bracket.confirmed + 2 * self.spacing:  # Rule 3a.
            probes += self._divide_gap(bracket.confirmed, first_unconfirmed, 1)
        repetition = Probe(bracket.ceiling, transversal_set=1)
        if bracket.ceiling > bracket.floor + self.spacing:  # Rule 3b.
            probes += self._divide_gap(bracket.floor, bracket.ceiling, 2 - len(probes))
        elif self.strict and repetition not in self.outcomes:  # Rule 3c.
            probes.append(repetition)
        return probes

    def _current_bracket(self) -> CurrentBracket:
        """Read the outcomes in order of increasing position."""
        margin = self.spacing if self.strict else 0
        look_ahead = self.max_step // 2 if self.strict else 0
        confirmed = self.start
        floor = self.start + margin
        ceiling = None
        for place in sorted({probe.position for probe in self.outcomes}):
            if ceiling is not None and place >= ceiling + look_ahead:
                break
            outcomes = self._outcomes_at(place)
            if Outcome.CONFIRMED in outcomes:
                confirmed = place
                floor = place + margin
                ceiling = None
            elif self._is_doubtful(outcomes):
                floor = max(floor, place)
                ceiling = None
            elif place > floor and ceiling is None:
                ceiling = place
        return CurrentBracket(confirmed, floor, ceiling)

    def _is_doubtful(self, outcomes: set[Outcome]) -> bool:
        """Return whether the torus may exist at a position that has these outcomes, none of which confirms it."""
        if Outcome.UNDECIDED in outcomes:
            return True
        return Outcome.INCONCLUSIVE in outcomes and (self.continues_past_inconclusive or Outcome.LOST in outcomes)

    def _outcomes_at(self, place: int | None) -> set[Outcome]:
        return {outcome for probe, outcome in self.outcomes.items() if probe.position == place}

    def _divide_gap(self, low: int, high: int, count: int) -> list[Probe]:
        """Return up to `count` new tests that lie strictly between two positions."""
        step = (high - low) / (count + 1)
        if self.confirmed == self.start:
            step = min(step, max(self.stride, self.guess - high))
        probes = self._untested([high - max(self.spacing, step * (index + 1)) for index in range(count)])
        return [probe for probe in probes if low < probe.position < high]

    def _untested(self, places: list[float]) -> list[Probe]:
        """Round positions to multiples of h, clip them to [start + h, end], and drop any that have been tested."""
        rounded = (self.spacing * round(place / self.spacing) for place in places)
        probes = {Probe(min(max(place, self.start + self.spacing), self.end)) for place in rounded}
        return sorted(probes - set(self.outcomes))
