"""Which rotation vectors in a box keep their tori longest? An ensemble of orbits is resampled while ε increases.

The survival test
-----------------
Each orbit is given a target ω. Three Newton steps correct its action and free parameters towards this target. It is
then followed for the lengths N/4, N/2 and N. For each doubling, let c be the change of its twist, and let e be the
change of its Ω in units of the resolution at the shorter length (see `orbits.birkhoff.frequency_error`). The orbit
survives if Ω stays in the box, and max(c/0.25, e/0.5) is below 2 at the first doubling and below 1 at the second.

The search
----------
Let D be the distance of ε from its initial value.

1. Spread orbits uniformly over the box at D = 0.
2. Starting from D = 1e-6 natural units, double D until at most a quarter of 256 orbits survive.
3. Make one stage for each length N: 300, 1500 and 8000 for one frequency ratio, or 3000, 15000, 75000 and 300000 for
   more. Short orbits are cheap, but they see tori that have broken at finer scales. Each stage therefore begins by
   reducing D by a fraction ρ, which is 0.5, 0.12, 0.05 and 0.02 in turn, and does so again until a round succeeds.
4. A round draws children from the last survivors, perturbs their target ω at random, and applies the survival test. It
   succeeds if at least 3 orbits survive. The next round is made at (1 + s) times the last successful D. The step s
   starts at ρ/4, and each failure multiplies it by 0.6. A stage ends after 5 failures, or after 40 rounds.
5. The survival test only ranks orbits. The last survivors are classified as in a scan, and those that are shown to be
   in a tube, periodic, chaotic or escaped are dropped.

All quantities are in scaled variables.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import announce
from vptori_cli.core.schedule import FARTHEST, Schedule
from vptori_cli.orbits.birkhoff.averages import Observable, Observables
from vptori_cli.orbits.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.orbits.birkhoff.kinds import Kind
from vptori_cli.orbits.birkhoff.regularity import twist_change
from vptori_cli.orbits.birkhoff.survey import classify_orbits
from vptori_cli.orbits.integrate.control import FINE_STEP_ERROR
from vptori_cli.orbits.integrate.time_step import time_step
from vptori_cli.systems.levels import along_level, onto_level
from vptori_cli.systems.system import System


@dataclass(frozen=True)
class Effort:
    """The length of the orbits in each stage, and the total number of steps of all the orbits of one round."""

    lengths: tuple[int, ...]
    steps_per_round: float


@dataclass(frozen=True)
class RobustSearchSettings:
    """The constants of the search for the most robust rotation vectors. Each is described in the comment above it."""

    #: The effort for one frequency ratio, and for more, where an orbit of a given length resolves much less.
    effort_for_one_ratio: Effort = Effort((300, 1500, 8000), 8e6)
    effort_for_more_ratios: Effort = Effort((3000, 15_000, 75_000, 300_000), 1.2e8)
    #: The rounds of a flow may take this many times more steps, since each turn takes several steps.
    flow_effort_factor: int = 3
    #: No round has fewer orbits than this.
    min_orbits: int = 128
    #: The first distance D, in natural units of ε.
    first_distance: float = 1e-6
    #: This distance is doubled while more than this fraction of the orbits survives.
    easy_survival_fraction: float = 0.25
    #: The fraction ρ of each stage.
    retreats: tuple[float, ...] = (0.5, 0.12, 0.05, 0.02)
    #: A round succeeds if this many orbits survive.
    min_survivors: int = 3
    #: The factor that multiplies the step after a failed round.
    step_shrinkage: float = 0.6
    #: A stage ends after this many failed rounds, or after this many rounds in all.
    max_failures: int = 5
    max_rounds: int = 40
    #: The bounds on c and e in the survival test. They are looser than the bounds of the existence test.
    max_twist_change: float = 0.25
    max_frequency_change: float = 0.5
    #: The perturbation of a child's ω has a log-uniform scale, from the resolution up to this fraction of the box.
    max_perturbation: float = 0.1
    #: The length of the orbits at the initial ε, and the least length of an orbit that serves only for a Newton step.
    short_length: int = 50
    #: `initial_condition_for` makes one Newton step at each of these lengths.
    newton_lengths: tuple[int, ...] = (50, 100, 200, 500, 1000, 3000, 10_000, 10_000)


ROBUST_SEARCH = RobustSearchSettings()


@dataclass(frozen=True)
class SearchEnsemble:
    """m orbits at one value of ε. After a survival test, the most regular orbits come first.

    Attributes
    ----------
    eps
        The value of ε.
    unknowns : (m, d)
        The initial action of each orbit, followed by its free parameters.
    omega : (m, d)
        The rotation vectors.
    twists : (m, d, d)
        The derivatives of the rotation vectors with respect to the unknowns.
    first_determinants : (m,)
        The determinant of the twist of each orbit's ancestor at the initial ε.
    """

    eps: float
    unknowns: Array
    omega: Array
    twists: Array
    first_determinants: Array

    def __len__(self) -> int:
        return len(self.omega)

    def take(self, index: Indices) -> SearchEnsemble:
        """Return the orbits with the given indices."""
        return SearchEnsemble(
            eps=self.eps,
            unknowns=self.unknowns[index],
            omega=self.omega[index],
            twists=self.twists[index],
            first_determinants=self.first_determinants[index],
        )


@dataclass(frozen=True)
class Round:
    """The news of one round: `count` orbits of this `length` were tested, and those with these ω survived, best first.

    ω has the shape (survivors, d), and is in the user's units.
    """

    eps: float
    omega: Array
    count: int
    length: int


@dataclass(frozen=True)
class EnsembleResampler:
    """The search that the module's docstring describes. Everything is in scaled variables.

    Attributes
    ----------
    system
        The system.
    schedule
        The initial ε, the direction, and the natural unit of ε.
    point, parameters
        A point (n,) of one torus at the initial ε, and its parameters. Every orbit starts at the angles of this point.
    box : (2, frequencies)
        The lower and the upper bounds of the frequencies that a spec states.
    random
        The source of random numbers.
    """

    system: System
    schedule: Schedule
    point: Array
    parameters: Mapping[str, float]
    box: Array
    random: np.random.Generator

    def best(self) -> SearchEnsemble:
        """Run the search, and return the survivors of the last successful round."""
        schedule = self.schedule
        has_one_ratio = self.system.frequency_ratio_count <= 1
        effort = ROBUST_SEARCH.effort_for_one_ratio if has_one_ratio else ROBUST_SEARCH.effort_for_more_ratios
        steps_per_round = effort.steps_per_round * (ROBUST_SEARCH.flow_effort_factor if self.system.is_flow else 1)
        counts = [
            max(ROBUST_SEARCH.min_orbits, round(steps_per_round / (length * self._estimator.steps)))
            for length in effort.lengths
        ]

        history = [self._initial_ensemble(counts[0])]
        distance = self._first_hard_distance(history[0], effort.lengths[0])
        for length, count, retreat in zip(effort.lengths, counts, ROBUST_SEARCH.retreats, strict=False):
            stage = self._stage(history, distance, length, count, retreat)
            # The survivors that shorter orbits found beyond the start of this stage no longer count.
            stage_start = schedule.distance(stage[0].eps)
            history = [ensemble for ensemble in history if schedule.distance(ensemble.eps) < stage_start] + stage
            distance = schedule.distance(stage[-1].eps)
        return self._on_tori(history[-1], effort.lengths[-1])

    def initial_condition_for(self, omega: Array) -> tuple[Array, Array]:
        """Find the orbit at the initial ε whose rotation vector comes nearest to a target, by Newton's method.

        Parameters
        ----------
        omega : (d,)
            The target.

        Returns
        -------
        point : (n,)
        free_values : (d − 1,)
        """
        eps = self.schedule.start
        spread = self._initial_ensemble(ROBUST_SEARCH.min_orbits)
        orbits = spread.take(np.argsort(abs(spread.omega - omega).max(1))[: ROBUST_SEARCH.min_orbits // 8])
        for length in ROBUST_SEARCH.newton_lengths:
            unknowns = self._after_newton_step(orbits, omega)
            measured, twists = self._measure(unknowns, eps, length)
            orbits = replace(orbits, unknowns=unknowns, omega=measured, twists=twists)
        best = orbits.unknowns[abs(orbits.omega - omega).max(1).argmin()]
        _, points, _ = self._initial_conditions(best[None], eps)
        return points[:, 0], best[1:]

    @cached_property
    def _estimator(self) -> FrequencyEstimator:
        """The estimator of the mean speeds of the angles. Their expected values are 0."""
        system = self.system
        signals = tuple(Observable(int(row)) for row in np.flatnonzero(system.is_angle))
        rate = max(system.definition.to_full_omega(abs(self.box).max(0).tolist())) if system.is_flow else 1.0
        dt = time_step(system, system.parameter_columns(self.parameters), self.point[:, None], FINE_STEP_ERROR)
        # At the initial ε an integrable flow may allow a very long step, so at least 16 steps are made in each turn.
        return FrequencyEstimator.of(system, Observables(signals, np.eye(system.d)), rate, min(dt, 1 / (16 * rate)))

    def _initial_ensemble(self, count: int) -> SearchEnsemble:
        """Return orbits at the initial ε whose ω are spread uniformly over the box (step 1)."""
        system = self.system
        eps = self.schedule.start
        stated_count = self.box.shape[1]
        targets = np.ones((count, system.d))
        targets[:, :stated_count] = self.random.uniform(self.box[0], self.box[1], (count, stated_count))
        given_unknowns = np.r_[self.point[~system.is_angle][0], system.free_values(self.parameters)]
        unknowns = np.tile(given_unknowns, (count, 1))
        given_omega, _ = self._measure(unknowns[:1], eps, ROBUST_SEARCH.short_length)
        # The targets are approached gradually from the given orbit, so that Newton's method converges.
        for fraction in (0.2, 0.4, 0.6, 0.8, 1, 1, 1, 1):
            omega, twists = self._measure(unknowns, eps, ROBUST_SEARCH.short_length)
            orbits = SearchEnsemble(eps, unknowns, omega, twists, first_determinants=np.linalg.det(twists))
            unknowns = self._after_newton_step(orbits, given_omega + fraction * (targets - given_omega))
        is_usable = self._is_in_box(orbits.omega) & (orbits.first_determinants != 0)
        if not is_usable.any():
            raise InputError(f"no orbit at {system.definition.continued} = {eps:g} has its ω in this box")
        return orbits.take(np.flatnonzero(is_usable))

    def _first_hard_distance(self, initial: SearchEnsemble, length: int) -> float:
        """Return the first of the doubling distances at which most tori have broken (step 2)."""
        sample = initial.take(np.arange(min(len(initial), 2 * ROBUST_SEARCH.min_orbits)))
        easy_count = ROBUST_SEARCH.easy_survival_fraction * len(sample)
        distance = ROBUST_SEARCH.first_distance * self.schedule.unit
        while len(self._survivors(sample, sample.omega, distance, length)) > easy_count:
            distance *= 2
            if distance > FARTHEST * self.schedule.unit:
                raise InputError("the tori in this box show no sign of breaking")
        return distance

    def _stage(
        self, history: list[SearchEnsemble], reached: float, length: int, count: int, retreat: float
    ) -> list[SearchEnsemble]:
        """Return the survivors of each successful round with orbits of one length (steps 3 and 4)."""
        stage: list[SearchEnsemble] = []
        distance = reached * (1 - retreat)
        step = retreat / 4
        failures = 0
        for _ in range(ROBUST_SEARCH.max_rounds):
            ancestors = stage or [ensemble for ensemble in history if self.schedule.distance(ensemble.eps) <= distance]
            children, targets = self._resample(ancestors[-1], length, count)
            survivors = self._survivors(children, targets, distance, length)
            announce(Round(survivors.eps, survivors.omega / self.system.units.time, count, length))
            if len(survivors) >= ROBUST_SEARCH.min_survivors:
                stage.append(survivors)
            elif stage:
                failures += 1
                step *= ROBUST_SEARCH.step_shrinkage
            if failures == ROBUST_SEARCH.max_failures:
                break
            distance = self.schedule.distance(stage[-1].eps) * (1 + step) if stage else distance * (1 - retreat)
        if not stage:
            raise InputError("found no torus in this box; there may be no twist")
        return stage

    def _resample(self, parents: SearchEnsemble, length: int, count: int) -> tuple[SearchEnsemble, Array]:
        """Return `count` copies of the parents, and a randomly perturbed target ω (count, d) for each copy."""
        children = parents.take(self.random.permutation(len(parents))[np.arange(count) % len(parents)])
        box_widths = np.r_[np.ptp(self.box, axis=0), np.zeros(self.system.d - self.box.shape[1])]
        max_scale = ROBUST_SEARCH.max_perturbation
        min_scale = min(self._estimator.resolution(length) * self._estimator.rate / box_widths.max(), max_scale)
        scales = np.exp(self.random.uniform(np.log(min_scale), np.log(max_scale), (count, 1)))
        # One child of each parent keeps the parent's ω, up to a quarter of all the children.
        scales[: min(len(parents), count // 4)] = 0
        return children, children.omega + scales * box_widths * self.random.normal(size=children.omega.shape)

    def _survivors(self, orbits: SearchEnsemble, targets: Array, distance: float, length: int) -> SearchEnsemble:
        """Apply the survival test at the given distance from the initial ε, and return the survivors, best first."""
        eps = self.schedule.after(self.schedule.start, distance)
        orbits = replace(orbits, eps=eps, unknowns=self._after_newton_step(orbits, targets))
        for divisor in (32, 8):
            omega, _ = self._measure(orbits.unknowns, eps, max(ROBUST_SEARCH.short_length, length // divisor))
            orbits = replace(orbits, omega=omega)
            orbits = replace(orbits, unknowns=self._after_newton_step(orbits, targets))

        # Most orbits already fail at the first doubling, where they cost less.
        previous_omega, previous_twists = self._measure(orbits.unknowns, eps, length // 4)
        for current_length, bound in ((length // 2, 2.0), (length, 1.0)):
            omega, twists = self._measure(orbits.unknowns, eps, current_length)
            twist_changes = twist_change(previous_twists, twists, orbits.first_determinants)
            resolution = self._estimator.rate * self._estimator.resolution(current_length / 2)
            frequency_changes = abs(omega - previous_omega).max(1) / resolution
            scores = np.maximum(
                twist_changes / ROBUST_SEARCH.max_twist_change, frequency_changes / ROBUST_SEARCH.max_frequency_change
            )
            survives = (scores < bound) & self._is_in_box(omega)
            best_first = np.flatnonzero(survives)[np.argsort(scores[survives])]
            orbits = replace(orbits, omega=omega, twists=twists).take(best_first)
            if not len(orbits):
                break
            previous_omega = orbits.omega
            previous_twists = orbits.twists
        return orbits

    def _on_tori(self, survivors: SearchEnsemble, length: int) -> SearchEnsemble:
        """Drop the survivors that the classifier shows to lie on no torus, unless that leaves none (step 5)."""
        estimator = self._estimator
        parameters, points, _ = self._initial_conditions(survivors.unknowns, survivors.eps)
        steps = length * estimator.steps // 4 * 4
        dt = 1 / (estimator.rate * estimator.steps)
        kinds = classify_orbits(self.system, parameters, points, steps, dt, max_steps=steps).kind
        kept = np.flatnonzero(np.isin(kinds, (Kind.TORUS, Kind.UNDECIDED)))
        return survivors.take(kept) if len(kept) else survivors

    def _after_newton_step(self, orbits: SearchEnsemble, targets: Array) -> Array:
        """Return the unknowns after one Newton step towards the targets. Constrained parameters do not change."""
        definition = self.system.definition
        may_change = [True, *(name not in definition.constraints for name in definition.free)]
        step = np.linalg.pinv(orbits.twists * may_change) @ (targets - orbits.omega)[..., None]
        return np.asarray(orbits.unknowns + step[..., 0])

    def _initial_conditions(self, unknowns: Array, eps: float) -> tuple[Array, Array, Array]:
        """Return the parameters, points and action directions. Any further actions keep the orbits on the level set."""
        system = self.system
        count = len(unknowns)
        action, *other_actions = np.flatnonzero(~system.is_angle).tolist()
        parameters = system.parameter_columns(system.definition.parameter_values(eps), count)
        parameters[: system.free_count] = unknowns[:, 1:].T
        named = system.parameters_by_name(parameters)
        points = np.tile(self.point[:, None], count)
        points[action] = unknowns[:, 0]
        points = onto_level(system, points, named, other_actions)
        directions = np.tile(np.eye(system.n)[:, [action]], count)
        return parameters, points, along_level(system, points, named, directions, other_actions)

    def _measure(self, unknowns: Array, eps: float, length: int) -> tuple[Array, Array]:
        """Return the rotation vectors (m, d) and the twists (m, d, d) of some orbits."""
        window = self._estimator.measure(*self._initial_conditions(unknowns, eps), length)
        # The expected frequencies are 0, so the defects are the frequencies themselves, counted for each turn.
        return self._estimator.rate * window.defects, self._estimator.rate * window.twists

    def _is_in_box(self, omega: Array) -> Flags:
        stated = omega[:, : self.box.shape[1]]
        return np.asarray(((stated >= self.box[0]) & (stated <= self.box[1])).all(1))
