"""Where to make the next trials, given the verdicts so far. This is bookkeeping only, and knows nothing of orbits.

Places are whole numbers that count from the last Fourier torus, which is at 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from vptori_cli.orbits.existence import Verdict


@dataclass(frozen=True, order=True)
class Task:
    """A trial at a place, with the first or the second set of lines."""

    place: int
    lines: int = 0


@dataclass
class Places:
    """The search for a confirmed place and a lost one, among the multiples of `spacing` from `start` to `end`.

    The torus is known to exist at `start`. The search begins `stride` to each side of `guess`. It goes outwards by at
    most `longest_step` at a time, since a torus may break and come back further on.

    A `careful` search takes a loss only from both sets of lines, and only from the next place but one.
    """

    start: int
    end: int
    spacing: int
    guess: int
    stride: int
    longest_step: int
    careful: bool
    verdicts: dict[Task, Verdict] = field(default_factory=dict)

    @property
    def confirmed(self) -> int:
        """The furthest place at which the torus was confirmed."""
        return max([self.start, *self._held(Verdict.CONFIRMED)])

    @property
    def lost(self) -> int | None:
        """The place at which the finished search lost the torus, if it did."""
        found = [verdict for task, verdict in self.verdicts.items() if task.place == self._ceiling]
        return self._ceiling if set(found) == {Verdict.LOST} else None

    @property
    def missed(self) -> int | None:
        """The place at which the finished search failed instead, if it did."""
        return self._ceiling if self._ceiling in self._where(Verdict.MISSED) else None

    def next_tasks(self) -> list[Task]:
        """Up to two trials, which can run side by side. None are left once the search has ended."""
        if not self.verdicts:
            return self._untried([self.guess - self.stride, self.guess + self.stride])
        floor, ceiling = self._floor, self._ceiling
        first_doubt = min((task.place for task in self.verdicts if task.place > self.confirmed), default=self.start)
        if ceiling is None:
            step = min(max(self.stride, (floor - self.guess) // 2), self.longest_step)
            return self._untried([floor + step, floor + 2 * step]) or self._between(self.confirmed, first_doubt, 2)
        tasks = []
        if first_doubt <= floor and ceiling > self.confirmed + 2 * self.spacing:
            tasks += self._between(self.confirmed, first_doubt, 1)
        if ceiling > floor + self.spacing:
            tasks += self._between(floor, ceiling, 2 - len(tasks))
        elif self.careful and Task(ceiling, 1) not in self.verdicts:
            tasks.append(Task(ceiling, 1))
        return tasks

    @property
    def _floor(self) -> int:
        """The furthest place at which no loss is accepted: orbits held on there, or the two sets disagree."""
        margin = self.spacing if self.careful else 0
        disputed = set(self._where(Verdict.MISSED)) & set(self._held(Verdict.LOST))
        return max([self.confirmed + margin, *self._held(Verdict.UNDECIDED), *disputed])

    @property
    def _ceiling(self) -> int | None:
        """The nearest place beyond the floor that was tried. There the torus was lost, or the search failed."""
        return min((task.place for task in self.verdicts if task.place > self._floor), default=None)

    def _between(self, low: int, high: int, count: int) -> list[Task]:
        """Trials that divide a gap evenly. Until some place is confirmed they stay near its top, as the guess was."""
        step = (high - low) / (count + 1)
        if self.confirmed == self.start:
            step = min(step, max(self.stride, self.guess - high))
        tasks = self._untried([high - max(self.spacing, step * (index + 1)) for index in range(count)])
        return [task for task in tasks if low < task.place < high]

    def _held(self, verdict: Verdict) -> list[int]:
        """The places with this verdict, but for those well beyond one at which no set of orbits held on.

        Just beyond such a place, a torus shows that the search there was unlucky. Further on, it may have come back.
        """
        holding = {task.place for task, found in self.verdicts.items() if found >= Verdict.UNDECIDED}
        first_gap = min({task.place for task in self.verdicts} - holding, default=math.inf)
        limit = first_gap + (self.longest_step // 2 if self.careful else 0)
        return [place for place in self._where(verdict) if place < limit]

    def _where(self, verdict: Verdict) -> list[int]:
        return [task.place for task, found in self.verdicts.items() if found is verdict]

    def _untried(self, places: list[float]) -> list[Task]:
        rounded = (self.spacing * round(place / self.spacing) for place in places)
        tasks = {Task(min(max(place, self.start + self.spacing), self.end)) for place in rounded}
        return sorted(tasks - set(self.verdicts))
