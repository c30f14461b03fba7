"""The periodic orbits that approximate the torus of a problem, for Greene's criterion.

A torus with one frequency ratio has the ordered orbits of its convergents. A 2-torus of a reversible map has the
symmetric orbits along the path of ω in the generalized Farey tree. `breakup.greene.thresholds` follows both kinds in ε.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from vptori_cli.breakup.greene.convergents import ConvergentOrbit, ConvergentOrbits
from vptori_cli.breakup.greene.criterion import ResidueOutcome, ResidueTest, apply_criterion
from vptori_cli.breakup.greene.thresholds import (
    GREENE,
    Crossing,
    Followed,
    GreeneEstimate,
    Orbit,
    Threshold,
    ThresholdSearch,
    greene_estimate,
)
from vptori_cli.breakup.residue.comparison import COMPARED_PERIOD, Comparison, free_parameters, mean_distance
from vptori_cli.breakup.search.by_residues import search_by_residues
from vptori_cli.breakup.search.result import Bracket
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import allowing, listening, use_up_time
from vptori_cli.core.rotation.farey import FareyPath, turns_towards
from vptori_cli.core.schedule import Schedule
from vptori_cli.core.threads import thread_count
from vptori_cli.orbits.checks.assumptions import probe_values
from vptori_cli.orbits.scaling.parameter_path import ParameterPath
from vptori_cli.orbits.scaling.tori import points_on, scaled_torus_of, step_unit, to_scaled_variables
from vptori_cli.periodic.chain import ordered_pair
from vptori_cli.periodic.minimizing import OrderedOrbit
from vptori_cli.periodic.symmetric import SymmetricFamily, SymmetricOrbit
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.symmetry import is_reversible
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.kam.continuation.loop import continuation
from vptori_cli.tori.start.first_torus import solve_first_torus
from vptori_cli.tori.start.solver import policy_of, system_of

# The number of levels of the Farey tree that are computed for an ω that is given by its value.
_FAREY_LEVELS = 200
# The continuation of an ordered orbit from the first torus to a given ε takes at least this many steps.
_CONTINUATION_STEPS = 16
# The phase of an ordered orbit on the torus is first located among this many phases.
_PHASE_SAMPLES = 512
# The search for the first loss of a circle starts from the last Fourier torus on at most this many grid points.
_GRID_POINTS = 1024
# That search resolves a window of loss of this relative width.
_WINDOW_WIDTH = 1e-3
# It may use periods up to this one, even if the thresholds are asked only for shorter orbits.
_DECIDING_PERIOD = 2000


class Approximants(ABC):
    """The periodic orbits whose rotation vectors approach the ω of a problem. Get them from `approximants_of`.

    Attributes
    ----------
    system, start
        The system and its torus at the initial ε, in scaled variables.
    omega
        The rotation vector of the torus, as the spec gives it.
    """

    def __init__(self, problem: Problem, user_torus: Torus) -> None:
        self.system, self.start = to_scaled_variables(system_of(problem.definition), user_torus)
        self.omega = problem.definition.to_spec_omega(user_torus.omega.tolist())
        schedule = replace(problem.schedule, stop=None)
        self._schedule = replace(schedule, unit=step_unit(self.system, self.start, schedule))
        self._path = ParameterPath(self.system, self.start, schedule.start)

    @abstractmethod
    def thresholds(self, bound: float) -> Iterator[Threshold]:
        """Yield the ε at which |R| first exceeds `bound`, for each orbit of period 20 or more, the shortest first."""

    @abstractmethod
    def compare(self, eps: float, user_torus: Torus | None) -> Iterator[Comparison]:
        """Yield the residue of each orbit up to `COMPARED_PERIOD` at `eps`, and its distance from the torus if any."""

    def is_lost_at(self, eps: float) -> bool:
        """Return whether the orbits show that the torus is destroyed at `eps`."""
        return False

    def estimate(self, thresholds: Sequence[Threshold], bound: float) -> GreeneEstimate:
        """Estimate ε_cr. Thresholds beyond a turn of the system belong to a later loss, and are left out."""
        schedule = self._schedule
        found = [(each, each.eps_threshold) for each in thresholds if each.eps_threshold is not None]
        used = [eps for each, eps in found if each.period * GREENE.period_span > found[-1][0].period]
        if len(set(used)) > 1:
            first, *_, last = sorted(used, key=schedule.distance)
            end = ThresholdSearch(schedule, self._path, bound).limited(first, last)
            later = [each for each, eps in found if end != last and schedule.distance(eps) > schedule.distance(end)]
            thresholds = [each for each in thresholds if each not in later]
        return greene_estimate(thresholds, schedule.direction, self.system.frequency_ratio_count)


def approximants_of(problem: Problem, max_period: int) -> Approximants:
    """Return the periodic orbits up to `max_period` that suit a problem's torus, or raise an `InputError`."""
    is_circle = system_of(problem.definition).frequency_ratio_count == 1
    return (CircleApproximants if is_circle else SymmetricApproximants)(problem, max_period)


class CircleApproximants(Approximants):
    """The ordered `orbits` of the convergents of a torus with one frequency ratio."""

    def __init__(self, problem: Problem, max_period: int) -> None:
        if problem.definition.shearless:
            raise InputError("the ordered periodic orbits need a twist, and a shearless circle has none")
        self._problem = problem
        self._first = solve_first_torus(problem)
        super().__init__(problem, self._first.torus)
        self.orbits = ConvergentOrbits(system_of(problem.definition), self._first.torus)
        self._max_period = max_period
        self._window: float | None = None

    def is_lost_at(self, eps: float) -> bool:
        """Return whether Greene's criterion shows that the torus is destroyed at `eps`."""
        periods = [rotation.period for rotation in self.orbits.rotations]
        residues = (convergent.residue for convergent in self.orbits.at(eps, self._max_step_to(eps)))
        return apply_criterion(eps, residues, periods).outcome is ResidueOutcome.LOST

    def thresholds(self, bound: float) -> Iterator[Threshold]:
        """Yield the thresholds at the first loss of the torus, which a bracket locates.

        A short orbit can stay stable until the torus has returned, and then has no threshold. Each orbit starts at the
        threshold of the one before, or else at the bracket, or at the peak of the residues if the torus was seen to
        return. The sequence ends with a spoiled orbit, or with one that has no threshold although it is longer than
        those that lost the torus.
        """
        orbits, first_loss = self._first_loss()
        origin, lost, returned = first_loss.confirmed or orbits.torus.eps, first_loss.lost, None
        distance = self._schedule.distance
        beyond = [test for test in first_loss.residues if distance(test.eps) > distance(origin)]
        window = list(itertools.takewhile(lambda test: test.outcome is not ResidueOutcome.EXISTS, beyond))
        if 0 < len(window) < len(beyond):
            origin = lost = self._window = max(window, key=lambda test: test.growth_rate or -math.inf).eps
            returned = beyond[len(window)].eps
        search = ThresholdSearch(self._schedule, self._path, bound, lost, returned)

        def followed(found: ConvergentOrbit | None) -> Followed[ConvergentOrbit] | None:
            return Followed(found, found.eps, found.residue.size, found.residue.error) if found else None

        def find(start: ConvergentOrbit | None, slope: float | None = None) -> Crossing[ConvergentOrbit] | None:
            first = followed(start)
            crossing = first and search.find(first, lambda orbit, eps: followed(orbits.continued(orbit, eps)), slope)
            return crossing if crossing and crossing.eps is not None else None

        crossing = start = None
        for rotation in orbits.rotations:
            if not GREENE.min_period <= rotation.period <= min(self._max_period, orbits.max_period):
                continue
            if crossing:
                # The slope of f grows in proportion to the period.
                previous = crossing.nearest.orbit
                slope = crossing.slope and crossing.slope * rotation.period / previous.residue.period
                crossing = find(orbits.following(previous, rotation), slope)
            if crossing:
                start = None
            else:
                start = orbits.from_torus(rotation, origin) or (orbits.following(start, rotation) if start else None)
                crossing = find(start)
            threshold = _threshold((rotation.turns, rotation.period), crossing, lambda found: found.error, bound)
            yield threshold
            may_grow = start is not None and returned is not None and not start.residue.is_spoiled
            if threshold.spoiled or not (crossing or may_grow or rotation.period <= first_loss.length):
                return

    def estimate(self, thresholds: Sequence[Threshold], bound: float) -> GreeneEstimate:
        """Estimate ε_cr, and name a window of loss that is too shallow for these orbits."""
        found = super().estimate(thresholds, bound)
        if found.reason is None or self._window is None:
            return found
        where = f"the residues grow slowly near {self._window:.6g}, and decay again beyond it"
        return replace(found, reason=f"{found.reason}; {where}, so the first loss needs longer orbits")

    def compare(self, eps: float, user_torus: Torus | None) -> Iterator[Comparison]:
        """Yield both residues of each convergent at `eps`, and its distance from the torus there if there is one."""
        orbits = self.orbits
        max_step = self._max_step_to(eps)
        short = (orbits.from_torus(rotation, eps, max_step) for rotation in orbits.short_rotations)
        for convergent in itertools.chain(filter(None, short), orbits.at(eps, max_step)):
            rotation = convergent.orbit.rotation
            if rotation.period > min(self._max_period, COMPARED_PERIOD):
                return
            pair = ordered_pair(convergent.return_map, convergent.orbit, with_flux=False)
            hyperbolic = pair.minimizing if pair else convergent.orbit
            if convergent.residue.is_spoiled or math.isinf(hyperbolic.residue):
                return
            names = self.system.definition.own_free
            free, difference = free_parameters(self.system, convergent.return_map.parameters, names, user_torus)
            yield Comparison(
                period=rotation.period,
                residue=pair.minimax.residue if pair else math.nan,
                distance=self._distance(pair.minimax, user_torus) if pair and user_torus else math.nan,
                free=free,
                free_difference=difference,
                residue_error=max(hyperbolic.error, pair.minimax.error if pair else 0.0),
                residue_hyperbolic=hyperbolic.residue,
            )

    def _first_loss(self) -> tuple[ConvergentOrbits, Bracket]:
        """Go towards breakup with small Fourier tori, and then with their periodic orbits as far as the first loss."""
        system = system_of(self._problem.definition)
        n_max = round(_GRID_POINTS ** (1 / system.d))
        policy = policy_of(replace(self._problem, method="adaptive", n_max=max(n_max, self._problem.n_min)))
        schedule = replace(self._schedule, include=(), step=None)
        *_, last = self._first, *continuation(system, policy, schedule, [self._first])
        orbits = ConvergentOrbits(system, last.torus)
        orbits.max_period = min(orbits.max_period, max(self._max_period, _DECIDING_PERIOD))

        def end_at_first_loss(news: object) -> None:
            if isinstance(news, ResidueTest) and news.outcome is ResidueOutcome.LOST:
                use_up_time()

        with allowing(math.inf), listening(end_at_first_loss):
            return orbits, search_by_residues(orbits, schedule, _WINDOW_WIDTH)

    def _max_step_to(self, eps: float) -> float:
        return abs(eps - self.start.eps) / _CONTINUATION_STEPS

    def _distance(self, orbit: OrderedOrbit, user_torus: Torus) -> float:
        """Return an orbit's mean distance from the torus: at fixed angle if it winds, and otherwise normal to it."""
        system = self.system
        rotation = orbit.rotation
        points = orbit.pinned.cycle.points
        axis = np.eye(system.d)[:, [self.orbits.circle_axis]]
        phases = np.arange(_PHASE_SAMPLES) / _PHASE_SAMPLES
        gaps = system.wrap_angles(scaled_torus_of(system, user_torus)(axis * phases) - points[:, :1])
        theta = axis * (phases[np.linalg.norm(gaps, axis=0).argmin()] + rotation.ranks / rotation.period)
        return mean_distance(
            system, user_torus, points, theta, rotation.winding is not None and not system.is_angle.all()
        )


class SymmetricApproximants(Approximants):
    """The `families` of symmetric orbits, shortest first, of a rotational torus of a reversible map of 3 variables."""

    def __init__(self, problem: Problem, max_period: int) -> None:
        user_system = system_of(problem.definition)
        name = problem.definition.name
        if user_system.is_flow or user_system.n != 3:
            needed = "a torus with one frequency ratio, or a 2-torus of a map of 3 variables"
            raise InputError(f"Greene's criterion needs {needed}, which {name} does not have; use fit-epscr")
        super().__init__(problem, solve_first_torus(problem).torus)
        if not self.start.is_rotational or self.system.level_count or self.system.chain.period > 1:
            raise InputError(
                "Greene's criterion is available only for those 2-tori of maps that are rotational; use fit-epscr"
            )
        if not _is_reversible_throughout(self.system, self.start, problem.schedule):
            raise InputError(
                f"{name} has no known reversor, and Greene's criterion needs symmetric periodic orbits. The reversor "
                "that is sought negates the angles and replaces the action by its image. Use fit-epscr instead"
            )
        vectors = _rational_approximants(tuple(self.start.omega.tolist()), problem.farey, max_period)
        self.families = [
            SymmetricFamily(self.system, vector, self._schedule.unit, self.start.eps) for vector in vectors
        ]

    def orbit_at(self, family: SymmetricFamily, eps: float) -> SymmetricOrbit | None:
        """Return the orbit of a family at `eps`, or None. The first torus, whose action is constant, is the guess."""
        guess = np.r_[self.start.mean[~self.system.is_angle], self.system.free_values(self.start.parameters)]
        solution = family.solve(self.start.eps, guess)
        return family.continued(solution[0], eps) if solution else None

    def thresholds(self, bound: float) -> Iterator[Threshold]:
        """Follow each orbit from the first torus, in parallel. Every orbit after a spoiled one is spoiled too."""
        search = ThresholdSearch(self._schedule, self._path, bound)

        def followed(found: SymmetricOrbit | None) -> Followed[SymmetricOrbit] | None:
            return Followed(found, found.eps, abs(found.residue)) if found else None

        def find(family: SymmetricFamily) -> Threshold:
            first = followed(self.orbit_at(family, self.start.eps))
            crossing = search.find(first, lambda orbit, eps: followed(family.towards(orbit, eps))) if first else None
            return _threshold(family.vector, crossing, lambda found: family.residue_error(found.orbit), bound)

        pool = ThreadPoolExecutor(thread_count())
        try:
            is_spoiled = False
            for each in pool.map(find, (family for family in self.families if family.vector[-1] >= GREENE.min_period)):
                is_spoiled |= each.spoiled
                yield replace(each, eps_threshold=None, spoiled=True) if is_spoiled else each
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def compare(self, eps: float, user_torus: Torus | None) -> Iterator[Comparison]:
        """Yield a record for each orbit whose continuation reaches `eps`."""
        system = self.system
        for family in self.families:
            orbit = self.orbit_at(family, eps) if family.vector[-1] <= COMPARED_PERIOD else None
            if orbit is None:
                continue
            parameters = system.definition.parameter_values(eps, orbit.unknowns[1:])
            free, difference = free_parameters(system, parameters, system.definition.free, user_torus)
            # A rigid rotation gives the first guess of the θ at which the torus has the angles of each point.
            theta = np.outer(orbit.turns, np.arange(orbit.period)) % orbit.period / orbit.period
            distance = mean_distance(system, user_torus, family.points(orbit), theta, True) if user_torus else math.nan
            yield Comparison(orbit.period, orbit.residue, distance, free, difference, family.residue_error(orbit))


def _threshold(
    vector: tuple[int, ...],
    crossing: Crossing[Orbit] | None,
    error_of: Callable[[Followed[Orbit]], float],
    bound: float,
) -> Threshold:
    """Return the threshold of the orbit with these turns and this period, unless round-off spoils it."""
    *turns, period = vector
    if crossing is None:
        return Threshold(period, tuple(turns), eps_threshold=None)
    # The search can end on a stable orbit that round-off happens to spare, so the unstable orbit is checked too.
    error = max(error_of(each) * bound / max(bound, each.size) for each in (crossing.nearest, crossing.unstable))
    is_spoiled = not error <= GREENE.max_residue_error * bound
    return Threshold(period, tuple(turns), None if is_spoiled else crossing.eps, error, is_spoiled)


def _is_reversible_throughout(scaled_system: System, scaled_torus: Torus, schedule: Schedule) -> bool:
    """Return whether the map has the standard reversor at several values of ε along the schedule."""
    free_values = scaled_system.free_values(scaled_torus.parameters)
    points = points_on(scaled_torus)
    for eps in probe_values(scaled_system, points, scaled_torus.parameters, schedule.direction, schedule.stop):
        parameters = scaled_system.definition.parameter_values(eps, free_values)
        if not is_reversible(scaled_system, parameters, scaled_torus.mean):
            return False
    return True


def _rational_approximants(omega: tuple[float, ...], farey: FareyPath | None, max_period: int) -> list[tuple[int, ...]]:
    """Return each approximant as the turns of the angles, followed by the period."""
    if farey:
        return farey.approximants(max_period)
    # The Farey tree covers the unit square, so the integer parts of ω are removed first and restored afterwards.
    whole = [int(value // 1) for value in omega]
    path = FareyPath(turns_towards([value % 1 for value in omega], _FAREY_LEVELS))
    return [(a + whole[0] * period, b + whole[1] * period, period) for a, b, period in path.approximants(max_period)]
