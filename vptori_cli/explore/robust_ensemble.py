"""Which ω in a box lasts longest? A population of orbits is bred from those that still lie on tori as ε rises.

Short orbits are cheap but see tori that have broken at finer scales, so each stage goes back, with longer ones.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vptori_cli.birkhoff.averages import Observable, Observables
from vptori_cli.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.birkhoff.regularity import twist_change
from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.core.errors import InputError
from vptori_cli.core.schedule import FARTHEST, Schedule
from vptori_cli.integrate.time_step import FINE_STEP_ERROR, time_step
from vptori_cli.systems.levels import along_level, onto_level
from vptori_cli.systems.system import System


@dataclass(frozen=True)
class _Effort:
    """The orbits' length in each stage, and the steps of all the orbits of one round together."""

    lengths: tuple[int, ...]
    work: float


_FOR_ONE_FREQUENCY = _Effort((300, 1500, 8000), 8e6)
_FOR_MORE_FREQUENCIES = _Effort((3000, 15_000, 75_000, 300_000), 1.2e8)
# A flow's rounds may take this many times more steps, since each turn takes several.
_FLOW_COST = 3
# No round has fewer orbits than this.
_FEWEST = 128
# Each stage begins this part of the way back, and climbs in steps of a quarter of that.
_RETREATS = (0.5, 0.12, 0.05, 0.02)
# The step shrinks by this factor whenever a round fails.
_SHRINK = 0.6
# A stage ends after this many failed rounds.
_FAILURES = 5
# A stage ends after this many rounds in any case.
_MOST_ROUNDS = 40
# The first ε lies this many natural units from the start.
_FIRST = 1e-6
# That distance is doubled while more than this part of a few orbits survives.
_EASY = 0.25
# Orbits that only steer others, or are on an integrable system, are this long.
_SHORT = 50
# An orbit survives if its twist changes by less than this part when its length doubles. A bracket asks for more.
_SETTLED_TWIST = 0.25
# Its Ω must also change by less than this many resolutions.
_SETTLED_FREQUENCY = 0.5
# A round is passed if this many orbits survive.
_SURVIVORS = 3
# A child's ω differs from its parent's by a random scale, from what the orbits resolve up to this part of the box.
_WIDEST = 0.1
# A single orbit is brought onto an ω by one Newton step at each of these lengths.
_STEERING_LENGTHS = (50, 100, 200, 500, 1000, 3000, 10_000, 10_000)


@dataclass(frozen=True)
class SearchEnsemble:
    """m orbits at `eps`, best first. `unknowns` (m, d) are their actions and free parameters."""

    eps: float
    unknowns: Array
    omega: Array
    twists: Array  # (m, d, d)
    first_determinants: Array  # the determinant of each one's twist at the start

    def __len__(self) -> int:
        return len(self.omega)

    def take(self, index: Indices) -> SearchEnsemble:
        arrays = self.unknowns, self.omega, self.twists, self.first_determinants
        return SearchEnsemble(self.eps, *(array[index] for array in arrays))


@dataclass(frozen=True)
class EnsembleResampler:
    """Works from one orbit at the start, with its `point` and `parameters`. `box` (2, stated) bounds ω.

    All is in the working units of `system`.
    """

    system: System
    schedule: Schedule
    point: Array
    parameters: Mapping[str, float]
    box: Array
    random: np.random.Generator
    # It is called with the survivors of each round, how many there were at first, and their length.
    on_round: Callable[[SearchEnsemble, int, int], None]

    def best(self) -> SearchEnsemble:
        """The orbits that lasted longest."""
        system, schedule = self.system, self.schedule
        effort = _FOR_MORE_FREQUENCIES if system.frequency_ratio_count > 1 else _FOR_ONE_FREQUENCY
        lengths, work = effort.lengths, effort.work * (_FLOW_COST if system.is_flow else 1)
        counts = [max(_FEWEST, round(work / (length * self._averaging.steps))) for length in lengths]

        passed, distance = [self._spread(counts[0])], _FIRST * schedule.unit
        few = passed[0].take(np.arange(min(len(passed[0]), 2 * _FEWEST)))
        while len(self._tested(few, few.omega, distance, lengths[0])) > _EASY * len(few):
            if (distance := 2 * distance) > FARTHEST * schedule.unit:
                raise InputError("the tori in this box show no sign of breaking")
        for length, count, retreat in zip(lengths, counts, _RETREATS, strict=False):
            stage = self._stage(passed, distance, length, count, retreat)
            # What shorter orbits found beyond the start of this stage no longer counts.
            earlier = [found for found in passed if schedule.distance(found.eps) < schedule.distance(stage[0].eps)]
            passed, distance = earlier + stage, schedule.distance(stage[-1].eps)
        return passed[-1]

    def _stage(
        self, passed: list[SearchEnsemble], reached: float, length: int, count: int, retreat: float
    ) -> list[SearchEnsemble]:
        """The rounds that orbits of one length pass. It goes back from `reached` until one passes, and then climbs."""
        stage: list[SearchEnsemble] = []
        distance, step, failures = reached * (1 - retreat), retreat / 4, 0
        for _ in range(_MOST_ROUNDS):
            parents = stage or [found for found in passed if self.schedule.distance(found.eps) <= distance]
            survivors = self._bred(parents[-1], distance, length, count)
            self.on_round(survivors, count, length)
            if len(survivors) >= _SURVIVORS:
                stage.append(survivors)
            elif stage:
                failures, step = failures + 1, step * _SHRINK
            if failures == _FAILURES:
                break
            distance = self.schedule.distance(stage[-1].eps) * (1 + step) if stage else distance * (1 - retreat)
        if not stage:
            raise InputError("found no torus in this box; there may be no twist")
        return stage

    def start_for(self, omega: Array) -> tuple[Array, Array]:
        """The point whose orbit comes nearest to this ω at the start, and its free parameters."""
        start = self.schedule.start
        spread = self._spread(_FEWEST)
        orbits = spread.take(np.argsort(abs(spread.omega - omega).max(1))[: _FEWEST // 8])
        for length in _STEERING_LENGTHS:
            unknowns = self._steered(orbits, omega)
            found, twists = self._measured(unknowns, start, length)
            orbits = replace(orbits, unknowns=unknowns, omega=found, twists=twists)
        action, *free = orbits.unknowns[abs(orbits.omega - omega).max(1).argmin()]
        return self._starts(np.array([[action, *free]]), start)[1][:, 0], np.array(free)

    @cached_property
    def _averaging(self) -> FrequencyEstimator:
        system = self.system
        signals = tuple(Observable(int(row)) for row in np.flatnonzero(system.is_angle))
        rate = max(system.definition.to_full_omega(abs(self.box).max(0).tolist())) if system.is_flow else 1.0
        dt = time_step(system, system.parameter_columns(self.parameters), self.point[:, None], FINE_STEP_ERROR)
        # The step is chosen at the start, where an integrable flow may need none but the longest.
        return FrequencyEstimator.of(system, Observables(signals, np.eye(system.d)), rate, min(dt, 1 / (16 * rate)))

    def _spread(self, count: int) -> SearchEnsemble:
        """Orbits at the start whose ω are spread evenly over the box, by Newton's method from the one that is given."""
        system, start = self.system, self.schedule.start
        targets = np.ones((count, system.d))
        targets[:, : self.box.shape[1]] = self.random.uniform(self.box[0], self.box[1], (count, self.box.shape[1]))
        unknowns = np.tile(np.r_[self.point[~system.is_angle][0], system.free_values(self.parameters)], (count, 1))
        first = self._measured(unknowns[:1], start, _SHORT)[0]
        for part in (0.2, 0.4, 0.6, 0.8, 1, 1, 1, 1):
            omega, twists = self._measured(unknowns, start, _SHORT)
            found = SearchEnsemble(start, unknowns, omega, twists, np.linalg.det(twists))
            unknowns = self._steered(found, first + part * (targets - first))
        if not (inside := self._inside(found.omega) & (found.first_determinants != 0)).any():
            raise InputError(f"no orbit at {system.definition.continued} = {start:g} has its ω in this box")
        return found.take(np.flatnonzero(inside))

    def _bred(self, parents: SearchEnsemble, distance: float, length: int, count: int) -> SearchEnsemble:
        # Each parent has one child that keeps the parent's ω, if there is room.
        children = parents.take(self.random.permutation(len(parents))[np.arange(count) % len(parents)])
        widths = np.r_[np.ptp(self.box, axis=0), np.zeros(self.system.d - self.box.shape[1])]
        finest = min(self._averaging.resolution(length) * self._averaging.rate / widths.max(), _WIDEST)
        scales = np.exp(self.random.uniform(np.log(finest), np.log(_WIDEST), (count, 1)))
        scales[: min(len(parents), count // 4)] = 0
        targets = children.omega + scales * widths * self.random.normal(size=children.omega.shape)
        return self._tested(children, targets, distance, length)

    def _tested(self, orbits: SearchEnsemble, targets: Array, distance: float, length: int) -> SearchEnsemble:
        """Those that lie on tori, after they are steered towards their targets."""
        eps = self.schedule.after(self.schedule.start, distance)
        orbits = replace(orbits, eps=eps, unknowns=self._steered(orbits, targets))
        for part in (32, 8):
            orbits = replace(orbits, omega=self._measured(orbits.unknowns, eps, max(_SHORT, length // part))[0])
            orbits = replace(orbits, unknowns=self._steered(orbits, targets))
        # Most fail at a quarter of the length already, where that costs less.
        omega_before, twists_before = self._measured(orbits.unknowns, eps, length // 4)
        for now, leeway in ((length // 2, 2.0), (length, 1.0)):
            omega, twists = self._measured(orbits.unknowns, eps, now)
            of_twist = twist_change(twists_before, twists, orbits.first_determinants)
            of_omega = abs(omega - omega_before).max(1) / (self._averaging.rate * self._averaging.resolution(now / 2))
            changes = np.maximum(of_twist / _SETTLED_TWIST, of_omega / _SETTLED_FREQUENCY)
            alive = (changes < leeway) & self._inside(omega)
            orbits = replace(orbits, omega=omega, twists=twists).take(np.flatnonzero(alive)[np.argsort(changes[alive])])
            if not len(orbits):
                break
            omega_before, twists_before = orbits.omega, orbits.twists
        return orbits

    def _steered(self, orbits: SearchEnsemble, targets: Array) -> Array:
        """One Newton step, in the action and in those free parameters that are not constrained."""
        definition = self.system.definition
        moves = [True, *(name not in definition.constraints for name in definition.free)]
        step = np.linalg.pinv(orbits.twists * moves) @ (targets - orbits.omega)[..., None]
        return np.asarray(orbits.unknowns + step[..., 0])

    def _starts(self, unknowns: Array, eps: float) -> tuple[Array, Array, Array]:
        """The parameters, points and upward directions of some orbits. Any further action keeps them on the level."""
        system, m = self.system, len(unknowns)
        action, *others = np.flatnonzero(~system.is_angle).tolist()
        parameters, points = (
            system.parameter_columns(system.definition.parameter_values(eps), m),
            np.tile(self.point[:, None], m),
        )
        parameters[: system.free_count], points[action] = unknowns[:, 1:].T, unknowns[:, 0]
        named, upwards = system.parameters_by_name(parameters), np.tile(np.eye(system.n)[:, [action]], m)
        points = onto_level(system, points, named, others)
        return parameters, points, along_level(system, points, named, upwards, others)

    def _measured(self, unknowns: Array, eps: float, length: int) -> tuple[Array, Array]:
        window = self._averaging.measure(*self._starts(unknowns, eps), length)
        # The averaging expects an ω of 0, and counts turns.
        return self._averaging.rate * window.defects, self._averaging.rate * window.twists

    def _inside(self, omega: Array) -> Flags:
        stated = omega[:, : self.box.shape[1]]
        return np.asarray(((stated >= self.box[0]) & (stated <= self.box[1])).all(1))
