"""Where to make the next trials, given the verdicts so far. This is bookkeeping only, and knows nothing of orbits.

Places are whole numbers that count from the last Fourier torus, which is at 0.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from vptori_cli.breakup.existence.criterion import Outcome


@dataclass(frozen=True, order=True)
class Probe:
    """A trial at a place, with the first or the second set of lines."""

    place: int
    lines: int = 0


@dataclass(frozen=True)
class CurrentBracket:
    """What the verdicts show. The torus was last `confirmed` at one place, and may exist up to the `floor`.

    The `ceiling` is the next place that was tried, if any. There it was lost, or the search failed.
    """

    confirmed: int
    floor: int
    ceiling: int | None


@dataclass
class Bisection:
    """The search for a confirmed place and a lost one, among the multiples of `spacing` from `start` to `end`.

    The torus is known to exist at `start`. The search begins `stride` to each side of `guess`. It goes outwards by at
    most `longest_step` at a time, since a torus may break and come back further on.

    A `careful` search takes a loss only from both sets of lines, and at least two spacings beyond the confirmed place.
    With a spacing of 4, for example: 16 is confirmed and 24 undecided, so 28 and 32 are tried. Both lose the torus.
    Then 20 is tried, to raise the lower end, beside 28 with the second set of lines.
    """

    start: int
    end: int
    spacing: int
    guess: int
    stride: int
    longest_step: int
    careful: bool
    verdicts: dict[Probe, Outcome] = field(default_factory=dict)
    # Whether the search goes on past a place where it missed. That is safe only where the starts are known to be good.
    passes_misses: bool = False

    @property
    def confirmed(self) -> int:
        """The furthest place at which the torus was confirmed."""
        return self._standing().confirmed

    @property
    def lost(self) -> int | None:
        """The place at which the finished search lost the torus, if it did."""
        ceiling = self._standing().ceiling
        return ceiling if self._at(ceiling) == {Outcome.LOST} else None

    @property
    def missed(self) -> int | None:
        """If the finished search has no loss, the first place beyond the confirmed one at which it failed."""
        if self.lost:
            return None
        failed = (task.place for task, outcome in self.verdicts.items() if outcome is Outcome.INCONCLUSIVE)
        return min((place for place in failed if place > self.confirmed), default=None)

    def next_tasks(self) -> list[Probe]:
        """Up to two trials, which can run side by side. None are left once the search has ended."""
        if not self.verdicts:
            return self._untried([self.guess - self.stride, self.guess + self.stride])
        now = self._standing()
        # The lower end can be raised only as far as the first place above it that was not confirmed.
        first_doubt = min((task.place for task in self.verdicts if task.place > now.confirmed), default=self.start)
        if now.ceiling is None:
            step = min(max(self.stride, (now.floor - self.guess) // 2), self.longest_step)
            outwards = self._untried([now.floor + step, now.floor + 2 * step])
            return outwards or self._between(now.confirmed, first_doubt, 2)
        tasks = []
        if first_doubt <= now.floor and now.ceiling > now.confirmed + 2 * self.spacing:
            tasks += self._between(now.confirmed, first_doubt, 1)
        if now.ceiling > now.floor + self.spacing:
            tasks += self._between(now.floor, now.ceiling, 2 - len(tasks))
        elif self.careful and Probe(now.ceiling, 1) not in self.verdicts:
            tasks.append(Probe(now.ceiling, 1))
        return tasks

    def _standing(self) -> CurrentBracket:
        """Read the verdicts outwards.

        If orbits hold on just beyond a place where they did not, the search there was unlucky. If they do so only
        further on, the torus may have come back, and that is ignored.
        """
        margin = self.spacing if self.careful else 0
        just_beyond = self.longest_step // 2 if self.careful else 0
        confirmed, floor, ceiling = self.start, self.start + margin, None
        for place in sorted({task.place for task in self.verdicts}):
            found = self._at(place)
            if ceiling is not None and place >= ceiling + just_beyond:
                break
            is_doubted = Outcome.INCONCLUSIVE in found and (self.passes_misses or Outcome.LOST in found)
            if Outcome.CONFIRMED in found:
                confirmed, floor, ceiling = place, place + margin, None
            elif Outcome.UNDECIDED in found or is_doubted:
                floor, ceiling = max(floor, place), None
            elif place > floor and ceiling is None:
                ceiling = place
        return CurrentBracket(confirmed, floor, ceiling)

    def _at(self, place: int | None) -> set[Outcome]:
        return {found for task, found in self.verdicts.items() if task.place == place}

    def _between(self, low: int, high: int, count: int) -> list[Probe]:
        """Trials that divide a gap evenly. Until some place is confirmed they stay near its top, as the guess was."""
        step = (high - low) / (count + 1)
        if self.confirmed == self.start:
            step = min(step, max(self.stride, self.guess - high))
        tasks = self._untried([high - max(self.spacing, step * (index + 1)) for index in range(count)])
        return [task for task in tasks if low < task.place < high]

    def _untried(self, places: list[float]) -> list[Probe]:
        rounded = (self.spacing * round(place / self.spacing) for place in places)
        tasks = {Probe(min(max(place, self.start + self.spacing), self.end)) for place in rounded}
        return sorted(tasks - set(self.verdicts))
