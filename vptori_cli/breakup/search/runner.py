"""Running the existence tests of one bracket.

The tests of a round run in parallel. The tori that they confirm are added to the predictors only after the round, in a
fixed order, and each test has its own stream of random numbers. The results therefore do not depend on the number of
threads, or on whether the search was interrupted and resumed.
"""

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
from vptori_cli.breakup.existence.tracking import track_torus, tracking_length
from vptori_cli.breakup.search.bisection import Probe
from vptori_cli.core.arrays import Array
from vptori_cli.core.threads import parallel_for, thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")
# A function that raises an exception if the computation should stop.
CancellationCheck = Callable[[], None]


@dataclass(frozen=True)
class ProbeResult:
    """A report of one finished existence test.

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
class ProbeRunner:
    """Runs existence tests on the lattice ε = origin + position·unit, and remembers the tori that they confirm.

    Attributes
    ----------
    lengths
        The lengths of the orbits, and the recipe for their averages.
    predictors
        One predictor for each of the two sets of transversals.
    origin
        The value of ε of the last Fourier torus.
    unit
        The lattice unit, which is negative if ε decreases.
    seed
        The seed of the random numbers.
    on_result
        A function that is called after each existence test, but not after a screening test.
    initial_length
        The length of the first generation of each test.
    """

    lengths: Lengths
    predictors: list[TorusPredictor]
    origin: float
    unit: float
    seed: int
    on_result: Callable[[ProbeResult], None]
    initial_length: int = field(init=False)

    def __post_init__(self) -> None:
        self.initial_length = first_length(self.lengths.estimator)

    def eps(self, place: int) -> float:
        """Return the value of ε at a position. Except at the origin, the value is rounded to 10 digits."""
        return float(f"{self.origin + place * self.unit:.10g}") if place else self.origin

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

        def track_one(predictor: TorusPredictor, check: CancellationCheck) -> tuple[TorusPredictor, float]:
            return track_torus(estimator, predictor, length, self.origin, self.eps(end), max_eps_step, check)

        tracked = self._in_threads(track_one, self.predictors)
        self.predictors = [predictor for predictor, _ in tracked]
        return max(math.ceil((eps - self.origin) / self.unit) for _, eps in tracked)

    def screening_tests(self, probes: list[Probe], length: int) -> dict[Probe, ExistenceResult]:
        """Run one round of screening tests. A positive outcome improves the predictors, but confirms nothing.

        Parameters
        ----------
        probes
            The tests to run.
        length
            The length of their longest orbits.

        Returns
        -------
        dict
            The result for each probe.
        """

        def screen(probe: Probe, check: CancellationCheck) -> ExistenceResult:
            transversals = self.predictors[probe.transversal_set].transversals(self.eps(probe.position))
            random = self._random(probe, length)
            return run_screening_test(self.lengths.estimator, transversals, length, random, check, self.initial_length)

        return self._run_round(probes, screen, {})

    def existence_tests(self, probes: list[Probe], saved: dict[Probe, ExistenceResult]) -> dict[Probe, ExistenceResult]:
        """Run one round of full existence tests.

        Parameters
        ----------
        probes
            The tests to run.
        saved
            Results that are known already. These tests are not run again, but their tori are added to the predictors.

        Returns
        -------
        dict
            The result for each probe.
        """
        return self._run_round(probes, self._existence_test, saved)

    def _run_round(
        self,
        probes: list[Probe],
        test: Callable[[Probe, CancellationCheck], ExistenceResult],
        saved: dict[Probe, ExistenceResult],
    ) -> dict[Probe, ExistenceResult]:
        missing = [probe for probe in probes if probe not in saved]
        results = saved | dict(zip(missing, self._in_threads(test, missing), strict=True))
        for probe in probes:
            if results[probe].outcome is Outcome.CONFIRMED:
                self._add_to_predictors(probe, results[probe])
        return {probe: results[probe] for probe in probes}

    def _in_threads(self, work: Callable[[Item, CancellationCheck], Result], items: list[Item]) -> list[Result]:
        """Apply `work` to each item. Its second argument raises an exception once another thread has been stopped."""
        results: dict[int, Result] = {}
        stopped = threading.Event()

        def raise_if_cancelled() -> None:
            if stopped.is_set():
                raise InterruptedError

        def run(index: int) -> None:
            results[index] = work(items[index], raise_if_cancelled)

        threads = thread_count() if self.predictors[0].system.is_compiled else 1
        parallel_for(run, len(items), threads, stopped.set)
        return [results[index] for index in range(len(items))]

    def _random(self, probe: Probe, length: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, probe.position, probe.transversal_set, length])

    def _existence_test(self, probe: Probe, raise_if_cancelled: CancellationCheck) -> ExistenceResult:
        """Run one existence test, and report it to `on_result`."""
        predictor = self.predictors[probe.transversal_set]
        eps = self.eps(probe.position)
        transversals = predictor.transversals(eps)
        result = run_existence_test(
            self.lengths.estimator,
            transversals,
            nominal_length=self.lengths.nominal_length,
            max_length=self.lengths.max_length,
            random=self._random(probe, self.lengths.nominal_length),
            raise_if_cancelled=raise_if_cancelled,
            initial_length=self.initial_length,
        )

        final_orbits = replace(transversals.predicted, unknowns=result.unknowns)
        scaled_parameters, scaled_points, _ = final_orbits.initial_conditions(transversals)
        scaled_system = predictor.system
        user_point = scaled_system.to_user(scaled_points[:, result.line])
        user_parameters = scaled_parameters[:, result.line].copy()
        user_parameters[: scaled_system.free_count] *= scaled_system.units.free
        self.on_result(ProbeResult(eps=eps, test=result, point=user_point, parameters=user_parameters))
        return result

    def _add_to_predictors(self, probe: Probe, result: ExistenceResult) -> None:
        """Add a confirmed torus to both predictors.

        The set of transversals that was tested receives the measured unknowns. The other set receives its own
        prediction, shifted by the median error of the prediction on the tested set.
        """
        eps = self.eps(probe.position)
        predictions = [predictor.predict(eps) for predictor in self.predictors]
        correction = np.median(result.unknowns - predictions[probe.transversal_set].unknowns, 0)
        for index, (predictor, predicted) in enumerate(zip(self.predictors, predictions, strict=True)):
            if index == probe.transversal_set:
                self.predictors[index] = predictor.with_torus(eps, result.unknowns, result.twists)
            else:
                self.predictors[index] = predictor.with_torus(eps, predicted.unknowns + correction, predicted.jacobians)
