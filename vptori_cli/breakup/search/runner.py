"""Running the existence tests of one bracket.

The tests of a round run concurrently, and their orbits share all the threads (see `orbits/birkhoff/batching.py`). The
results are reported, and the confirmed tori are added to the predictors, only after the round and in a fixed order.
Each test has its own stream of random numbers. The results therefore do not depend on the number of threads, or on
whether the search was interrupted and resumed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from vptori_cli.breakup.existence.criterion import (
    ExistenceResult,
    Outcome,
    existence_test_stages,
    run_screening_test,
)
from vptori_cli.breakup.existence.ensemble import Transversals
from vptori_cli.breakup.existence.generations import first_length
from vptori_cli.breakup.existence.lengths import Lengths
from vptori_cli.breakup.existence.predictor import TorusPredictor
from vptori_cli.breakup.existence.tracking import track_torus, tracking_length
from vptori_cli.breakup.search.bisection import SCOUTING, Probe
from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import announce, concurrently

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class ProbeResult:
    """A report of one finished or paused existence test.

    Attributes
    ----------
    eps
        The value of ε that was tested.
    test
        The result of the test.
    point : (n,)
        The initial condition of the best orbit, in the user's variables. It lies on the torus if that was confirmed.
    parameters : (parameters,)
        The parameters of the same orbit, in the user's units.
    """

    eps: float
    test: ExistenceResult
    point: Array
    parameters: Array


@dataclass
class ExistenceRunner:
    """Runs existence tests on the lattice ε = origin + position·unit, and remembers the tori that they confirm.

    Attributes
    ----------
    lengths
        The lengths of the orbits, and the estimator of their frequencies.
    predictors
        One predictor for each of the two sets of transversals.
    origin
        The value of ε of the last Fourier torus.
    unit
        The lattice unit, which is negative if ε decreases.
    seed
        The seed of the random numbers.
    initial_length
        The length of the first generation of each test.
    results
        The latest result of each existence test. A test whose result is supplied here is not run again.
    """

    lengths: Lengths
    predictors: list[TorusPredictor]
    origin: float
    unit: float
    seed: int
    results: dict[Probe, ExistenceResult] = field(default_factory=dict)
    initial_length: int = field(init=False)

    def __post_init__(self) -> None:
        self.initial_length = first_length(self.lengths.estimator)
        self._started: dict[Probe, tuple[Transversals, Iterator[ExistenceResult]]] = {}
        self._screened: dict[tuple[int, int], Outcome] = {}

    def eps(self, position: int) -> float:
        """Return the value of ε at a position. Except at the origin, the value is rounded to 10 digits."""
        return float(f"{self.origin + position * self.unit:.10g}") if position else self.origin

    def track(self, end: int, max_step: int) -> int:
        """Track the torus on both sets of transversals. Later tests start at the length of the tracking orbits.

        Parameters
        ----------
        end
            The position at which to stop.
        max_step
            The longest step, in lattice units.

        Returns
        -------
        int
            A position just beyond the furthest torus that was tracked on either set.
        """
        estimator = self.lengths.estimator
        length = tracking_length(estimator, self.predictors[0], self.origin, self.lengths.nominal_length)
        self.initial_length = length
        max_eps_step = abs(max_step * self.unit)

        def track_one(predictor: TorusPredictor) -> tuple[TorusPredictor, float]:
            return track_torus(estimator, predictor, length, self.origin, self.eps(end), max_eps_step)

        tracked = self._concurrently(track_one, self.predictors)
        self.predictors = [predictor for predictor, _ in tracked]
        return max(math.ceil((eps - self.origin) / self.unit) for _, eps in tracked)

    def screening_tests(self, tests: Iterable[Probe], length: int) -> dict[Probe, Outcome]:
        """Run one round of screening tests. A test that passes improves the predictors, but confirms nothing.

        Parameters
        ----------
        tests
            The tests. All are made on the first set of transversals, so a repetition costs nothing.
        length
            The length of the longest orbits.

        Returns
        -------
        dict
            The outcome of each test.
        """

        def screen(test: Probe) -> ExistenceResult:
            transversals = self.predictors[0].transversals(self.eps(test.position))
            random = self._random(test, length)
            return run_screening_test(self.lengths.estimator, transversals, length, random, self.initial_length)

        missing = sorted({Probe(test.position) for test in tests if (test.position, length) not in self._screened})
        for test, result in zip(missing, self._concurrently(screen, missing), strict=True):
            self._screened[test.position, length] = result.outcome
            if result.outcome is Outcome.CONFIRMED:
                self._add_to_predictors(test, result)
        return {test: self._screened[test.position, length] for test in tests}

    def existence_tests(self, levels: Mapping[Probe, int]) -> tuple[dict[Probe, Outcome], bool]:
        """Run one round of full existence tests, or continue tests that were paused.

        Parameters
        ----------
        levels
            The level of each test. An undecided test is paused at the length `lengths.pause_length`·2^level. At
            the level `SCOUTING`, a test is paused as soon as the torus seems to exist, and counts as confirmed.

        Returns
        -------
        outcomes : dict
            The outcome of each test at its level. A saved result from a higher level counts as undecided, as it was
            when the interrupted search made this round.
        has_new_result : bool
            Whether any orbits were followed.
        """
        for test in levels:
            if test not in self._started:
                self._start(test)
        # A provisional result is not saved, so a resumed search finds it again.
        scouts = [test for test, level in levels.items() if level == SCOUTING]
        first_results = dict(zip(scouts, self._concurrently(self._first_result, scouts), strict=True))
        provisional = {test: each for test, each in first_results.items() if each.is_provisional}
        limits = {
            test: self.lengths.pause_length * 2 ** max(level, 0)
            for test, level in levels.items()
            if test not in provisional
        }
        missing = [test for test in limits if not _has_reached(self.results.get(test), limits[test])]
        advanced = self._concurrently(lambda test: self._advance(test, limits[test], first_results.get(test)), missing)
        for test, result in zip(missing, advanced, strict=True):
            if result:
                self.results[test] = result
                self._report(test, result)

        outcomes = dict.fromkeys(provisional, Outcome.CONFIRMED)
        for test, result in provisional.items():
            self._add_to_predictors(test, result)
        for test, limit in limits.items():
            result = self.results[test]
            outcomes[test] = result.outcome if result.length <= limit else Outcome.UNDECIDED
            if outcomes[test] is Outcome.CONFIRMED:
                self._add_to_predictors(test, result)
        return outcomes, bool(missing)

    def _start(self, test: Probe) -> None:
        """Set up a test from the present predictions. No orbit is followed yet."""
        transversals = self.predictors[test.transversal_set].transversals(self.eps(test.position))
        stages = existence_test_stages(
            self.lengths.estimator,
            transversals,
            nominal_length=self.lengths.nominal_length,
            max_length=self.lengths.max_length,
            random=self._random(test, self.lengths.nominal_length),
            initial_length=self.initial_length,
            effort_length=self.lengths.thorough_length if test.transversal_set else None,
        )
        self._started[test] = (transversals, stages)

    def _first_result(self, test: Probe) -> ExistenceResult:
        _, stages = self._started[test]
        return next(stages)

    def _advance(self, test: Probe, limit: int, latest: ExistenceResult | None) -> ExistenceResult | None:
        """Continue a test from its `latest` result until it is decided, has reached a length, or has ended."""
        _, stages = self._started[test]
        while not _has_reached(latest, limit) and (following := next(stages, None)):
            latest = following
        return latest

    def _concurrently(self, work: Callable[[Item], Result], items: list[Item]) -> list[Result]:
        """Apply `work` to each item on a thread of its own, which mostly waits for the queue of orbits."""
        if len(items) < 2 or not self.predictors[0].system.compiled:
            return [work(item) for item in items]
        return concurrently(work, items)

    def _random(self, test: Probe, length: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, test.position, test.transversal_set, length])

    def _report(self, test: Probe, result: ExistenceResult) -> None:
        """Announce a result, with its best orbit in the user's variables."""
        transversals, _ = self._started[test]
        final_orbits = replace(transversals.predicted, unknowns=result.unknowns)
        scaled_parameters, scaled_points, _ = final_orbits.initial_conditions(transversals)
        scaled_system = self.lengths.estimator.system
        user_point = scaled_system.to_user(scaled_points[:, result.line])
        user_parameters = scaled_parameters[:, result.line].copy()
        user_parameters[: scaled_system.free_count] *= scaled_system.units.free
        eps = self.eps(test.position)
        announce(ProbeResult(eps=eps, test=result, point=user_point, parameters=user_parameters))

    def _add_to_predictors(self, test: Probe, result: ExistenceResult) -> None:
        """Add a confirmed torus to both predictors.

        The set of transversals that was tested receives the measured unknowns. The other set receives its own
        prediction, shifted by the median error of the prediction on the tested set.
        """
        eps = self.eps(test.position)
        predictions = [predictor.predict(eps) for predictor in self.predictors]
        correction = np.median(result.unknowns - predictions[test.transversal_set].unknowns, 0)
        for index, (predictor, predicted) in enumerate(zip(self.predictors, predictions, strict=True)):
            if index == test.transversal_set:
                self.predictors[index] = predictor.with_torus(eps, result.unknowns, result.twists)
            else:
                self.predictors[index] = predictor.with_torus(eps, predicted.unknowns + correction, predicted.jacobians)


def _has_reached(result: ExistenceResult | None, length: int) -> bool:
    """Return whether a test is decided, or has followed orbits of the given length."""
    return result is not None and (result.outcome is not Outcome.UNDECIDED or result.length >= length)
