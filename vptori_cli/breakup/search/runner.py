"""The trials of one bracket: they run side by side, and each starts from the tori that those before it confirmed."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from vptori_cli.breakup.existence.criterion import (
    ExistenceResult,
    Outcome,
    first_length,
    run_existence_test,
    run_screening_test,
)
from vptori_cli.breakup.existence.lengths import Lengths
from vptori_cli.breakup.existence.predictor import TorusPredictor
from vptori_cli.breakup.existence.tracking import walk, walking_length
from vptori_cli.breakup.search.bisection import Probe
from vptori_cli.core.arrays import Array
from vptori_cli.core.threads import parallel_for, thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class ProbeResult:
    """News of one trial. The `point` and `parameters` are its best orbit's, in the user's units."""

    eps: float
    trial: ExistenceResult
    point: Array
    parameters: Array


@dataclass
class ProbeRunner:
    """Makes trials at origin + place·spacing, and learns from each torus that they confirm."""

    lengths: Lengths
    predictors: list[TorusPredictor]
    origin: float
    spacing: float
    seed: int
    told: Callable[[ProbeResult], None]
    # The length of each trial's first orbits.
    shortest: int = field(init=False)

    def __post_init__(self) -> None:
        self.shortest = first_length(self.lengths.estimator)

    def eps(self, place: int) -> float:
        return float(f"{self.origin + place * self.spacing:.10g}") if place else self.origin

    def walk(self, end: int, longest_step: int) -> int:
        """Seed both sets of lines in short steps towards `end`. Returns a place just beyond the longer walk."""
        estimator, step = self.lengths.estimator, abs(longest_step * self.spacing)
        self.shortest = length = walking_length(estimator, self.predictors[0], self.origin, self.lengths.length)
        walks = self._in_threads(
            lambda predictors, check: walk(estimator, predictors, length, self.origin, self.eps(end), step, check),
            self.predictors,
        )
        self.predictors = [predictors for predictors, _ in walks]
        return max(math.ceil((reached - self.origin) / self.spacing) for _, reached in walks)

    def glances(self, tasks: list[Probe], length: int) -> dict[Probe, ExistenceResult]:
        """Quick guesses with short orbits. Where those hold on to ω, they seed later trials, but confirm nothing."""

        def make(task: Probe, check: Callable[[], None]) -> ExistenceResult:
            lines = self.predictors[task.lines].lines(self.eps(task.place))
            return run_screening_test(
                self.lengths.estimator, lines, length, self._random(task, length), check, self.shortest
            )

        return self._side_by_side(tasks, make, {})

    def trials(self, tasks: list[Probe], done: dict[Probe, ExistenceResult]) -> dict[Probe, ExistenceResult]:
        """Full trials. Those that are `done` are not made again."""
        return self._side_by_side(tasks, self._trial, done)

    def _side_by_side(
        self,
        tasks: list[Probe],
        make: Callable[[Probe, Callable[[], None]], ExistenceResult],
        done: dict[Probe, ExistenceResult],
    ) -> dict[Probe, ExistenceResult]:
        missing = [task for task in tasks if task not in done]
        found = done | dict(zip(missing, self._in_threads(make, missing), strict=True))
        for task in tasks:
            if found[task].outcome is Outcome.CONFIRMED:
                self._learn(task, found[task])
        return {task: found[task] for task in tasks}

    def _in_threads(self, work: Callable[[Item, Callable[[], None]], Result], items: list[Item]) -> list[Result]:
        """`work` on each item. It is given a function that raises once another thread has been stopped."""
        results: dict[int, Result] = {}
        stopped = threading.Event()

        def check() -> None:
            if stopped.is_set():
                raise InterruptedError

        def run(index: int) -> None:
            results[index] = work(items[index], check)

        parallel_for(run, len(items), thread_count() if self.predictors[0].system.is_compiled else 1, stopped.set)
        return [results[index] for index in range(len(items))]

    def _random(self, task: Probe, length: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, task.place, task.lines, length])

    def _trial(self, task: Probe, check: Callable[[], None]) -> ExistenceResult:
        predictors, eps, lengths = self.predictors[task.lines], self.eps(task.place), self.lengths
        lines, random = predictors.lines(eps), self._random(task, lengths.length)
        found = run_existence_test(
            lengths.estimator, lines, lengths.length, lengths.longest, random, check, self.shortest
        )
        parameters, points, _ = replace(lines.first, unknowns=found.unknowns).starts(lines)
        system, parameters = predictors.system, parameters[:, found.line]
        parameters[: system.free_count] *= system.units.free
        self.told(ProbeResult(eps, found, system.to_user(points[:, found.line]), parameters))
        return found

    def _learn(self, task: Probe, found: ExistenceResult) -> None:
        """The trial's own lines learn their places. The others learn how far the prediction was out on the whole."""
        eps = self.eps(task.place)
        predicted = [predictors.first(eps) for predictors in self.predictors]
        correction = np.median(found.unknowns - predicted[task.lines].unknowns, 0)
        for index, (predictors, first) in enumerate(zip(self.predictors, predicted, strict=True)):
            if index == task.lines:
                self.predictors[index] = predictors.knowing(eps, found.unknowns, found.twists)
            else:
                self.predictors[index] = predictors.knowing(eps, first.unknowns + correction, first.steering)
