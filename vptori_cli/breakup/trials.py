"""The trials of one bracket: they run side by side, and each starts from the tori that those before it confirmed."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vptori_cli.breakup.lengths import Lengths
from vptori_cli.breakup.places import Task
from vptori_cli.breakup.seeds import Seeds
from vptori_cli.native.threads import share, thread_count
from vptori_cli.orbits.existence import Trial, Verdict, first_length, glance, trial
from vptori_cli.systems.system import Array

# Where the second set of lines fails too, its trial may be made again with first orbits this many times longer.
_LONGER_START = 16


@dataclass(frozen=True)
class Tried:
    """News of one trial. The `point` and `parameters` are its best orbit's, in the user's units."""

    eps: float
    trial: Trial
    point: Array
    parameters: Array


@dataclass
class Trials:
    """Makes trials at origin + place·spacing, and learns from each torus that they confirm."""

    lengths: Lengths
    seeds: list[Seeds]
    origin: float
    spacing: float
    seed: int
    told: Callable[[Tried], None]

    def eps(self, place: int) -> float:
        return float(f"{self.origin + place * self.spacing:.10g}") if place else self.origin

    def glances(self, tasks: list[Task], length: int) -> dict[Task, Trial]:
        """Quick guesses with short orbits. Where those hold on to ω, they seed later trials, but confirm nothing."""

        def make(task: Task, check: Callable[[], None]) -> Trial:
            seeds, eps = self.seeds[task.lines], self.eps(task.place)
            random = self._random(task, length)
            return glance(self.lengths.gauge, seeds.lines(eps), seeds.first(eps), length, random, check)

        return self._side_by_side(tasks, make, {})

    def trials(self, tasks: list[Task], done: dict[Task, Trial]) -> dict[Task, Trial]:
        """Full trials. Those that are `done` are not made again."""
        return self._side_by_side(tasks, self._trial, done)

    def _side_by_side(
        self, tasks: list[Task], make: Callable[[Task, Callable[[], None]], Trial], done: dict[Task, Trial]
    ) -> dict[Task, Trial]:
        found, stopped = dict(done), threading.Event()
        missing = [task for task in tasks if task not in done]

        def check() -> None:
            if stopped.is_set():
                raise InterruptedError

        def run(index: int) -> None:
            found[missing[index]] = make(missing[index], check)

        share(run, len(missing), thread_count() if self.seeds[0].system.is_compiled else 1, stopped.set)
        for task in tasks:
            if found[task].verdict is Verdict.CONFIRMED:
                self._learn(task, found[task])
        return {task: found[task] for task in tasks}

    def _random(self, task: Task, length: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, task.place, task.lines, length])

    def _trial(self, task: Task, check: Callable[[], None]) -> Trial:
        seeds, eps, lengths = self.seeds[task.lines], self.eps(task.place), self.lengths
        first, lines, random = seeds.first(eps), seeds.lines(eps), self._random(task, lengths.length)
        attempt = partial(trial, lengths.gauge, lines, first, lengths.length, lengths.longest, random, check)
        found = attempt()
        # Short orbits blur spectral peaks, and can be steered off a torus that longer ones find from the same starts.
        has_peaks = any(signal.is_line for signal in lengths.gauge.reading.signals)
        if task.lines and has_peaks and found.verdict < Verdict.UNDECIDED:
            again = attempt(shortest=_LONGER_START * first_length(lengths.gauge))
            found = again if again.verdict >= Verdict.UNDECIDED else found
        parameters, points, _ = replace(first, unknowns=found.unknowns).starts(lines)
        system, parameters = seeds.system, parameters[:, found.line]
        parameters[: system.free_count] *= system.units.free
        self.told(Tried(eps, found, system.users_points(points[:, found.line]), parameters))
        return found

    def _learn(self, task: Task, found: Trial) -> None:
        """The trial's own lines learn their places. The others learn how far the prediction was out on the whole."""
        eps = self.eps(task.place)
        correction = np.median(found.unknowns - self.seeds[task.lines].first(eps).unknowns, 0)
        for index, seeds in enumerate(self.seeds):
            if index == task.lines:
                self.seeds[index] = seeds.knowing(eps, found.unknowns, found.twists)
            else:
                self.seeds[index] = seeds.knowing(
                    eps, seeds.first(eps).unknowns + correction, seeds.first(eps).steering
                )
