"""The last torus along a line: orbits close in on it, and the Fourier engine verifies it.

Each round follows orbits between the last torus so far and the nearest start beyond it that leaves. Islands and
chaotic layers are passed over, since the search begins at the far end.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vptori_cli.analysis.fitting import fits_short_orbits, torus_of, torus_of_short_orbit
from vptori_cli.analysis.locating import nearest_point
from vptori_cli.analysis.sampling import coarse_view, sample, truncate_series
from vptori_cli.analysis.volume import volume
from vptori_cli.birkhoff.frequency_analysis import analyze_orbit
from vptori_cli.core.arrays import Array
from vptori_cli.core.chain import NO_CHAIN, Chain
from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Termination
from vptori_cli.formula.expression import parse
from vptori_cli.fourier.torus import Torus
from vptori_cli.integrate.events import first_exits
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.kam.newton.records import SolvedTorus
from vptori_cli.scaling.tori import to_scaled_variables, user_torus_of
from vptori_cli.spec.problem import Problem
from vptori_cli.start import memory
from vptori_cli.start.level_set import on_level
from vptori_cli.start.orbits import prepare_orbits
from vptori_cli.start.solver import policy_of, system_of
from vptori_cli.start.through_point import TorusFinder
from vptori_cli.systems.conditions import Condition

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Round:
    """So many starts, with orbits of so many steps."""

    starts: int
    length: int


_ROUNDS = (_Round(64, 2**14), _Round(48, 2**16), _Round(48, 2**16))
# A Python function gets fewer and shorter orbits.
_ROUNDS_IN_PYTHON = (_Round(24, 2**11), _Round(16, 2**12))
# Where short orbits can be fitted, a Python function's have this many iterates or periods.
_SHORT_TURNS = 120
# The orbit from which a torus is verified has this many steps.
_LONGER = 2**18
# The search for the nearest start that leaves, for a map.
_LEAVING = _Round(64, 2**22)
# The same for a flow, whose steps cost more.
_LEAVING_A_FLOW = _Round(32, 2**18)
# Orbits near the far end may well escape, so only this first part of the line sets the units and the time step.
_TYPICAL = 0.6
# The step along the line that shows how the distance from a torus changes.
_NUDGE = 1e-6
# The ends of the line are moved out by this part of it, so that a torus through an end still parts them.
_OVERHANG = 0.01
# The side of a torus on which a point lies is judged from this many of its strongest modes.
_MODES = 300


@dataclass(frozen=True)
class Edge:
    """The last `torus`, the `point` at which it meets the line, and the `volume` inside it.

    `beyond` is the nearest start past it whose orbit was seen to leave. If either is missing, `reason` says why.
    """

    torus: Torus | None = field(default=None, repr=False)
    point: dict[str, float] | None = None
    omega: tuple[float, ...] | None = None
    volume: float | None = None
    beyond: dict[str, float] | None = None
    residual: float | None = None
    reason: str | None = None


def find_edge(problem: Problem, ends: Mapping[str, Sequence[float]], eps: float | None) -> Edge:
    """The last torus that parts the two ends of a line, on the way from the first to the second."""
    memory.check_fits(problem)
    search = _Search(problem, ends, eps)
    search.close_in()
    # A line that begins in an island chain and meets no other barrier has that island's edge.
    if not search.inner and (chain := search.home_chain()) != NO_CHAIN:
        search = _Search(problem, ends, eps, chain)
        search.close_in()
    return search.edge()


@dataclass(frozen=True)
class _Candidate:
    """A place on the line, from 0 to 1, and the series of a torus through it that parts the ends."""

    place: float
    torus: Torus


class _Search:
    """`inner` is the last torus so far. `doubted` are the places whose tori the Fourier engine could not verify."""

    def __init__(
        self, problem: Problem, ends: Mapping[str, Sequence[float]], eps: float | None, chain: Chain = NO_CHAIN
    ) -> None:
        for name in (name for name in ends if name not in problem.definition.own_variables):
            raise InputError(f"the line must be one of variables, and '{name}' is none")
        if all(first == last for first, last in ends.values()):
            raise InputError("the two ends of the line must differ")
        self.problem, self.ends = problem, ends
        self.system, self.parameters = system_of(problem.definition), problem.start_parameters(eps)
        places = np.linspace(0, 1, _ROUNDS[0].starts)
        columns = self.system.parameter_columns(self.parameters, len(places))
        orbits = prepare_orbits(problem, self._straight(places), columns, ends, _TYPICAL)
        self.finder = TorusFinder(self.system, self.parameters, policy_of(problem), orbits.system).on_chain(chain)
        self.scaled_system, self.solved_rows = self.finder.scaled_system, orbits.solved
        # A chain's unit of time is that many periods of the forcing.
        self.dt = orbits.dt / chain.period if self.system.is_flow else orbits.dt
        # With a conserved quantity, only part of the line may lie on the level.
        self.first, self.last = places[orbits.places[[0, -1]]].tolist()
        if len(orbits.places) < len(places) and chain == NO_CHAIN:
            log.info("only the part from %s to %s lies on the level", self.words(self.first), self.words(self.last))
        near, far = self.points([self.first, self.last]).T
        self.sides = near - _OVERHANG * (far - near), far + _OVERHANG * (far - near)

        self.inner: _Candidate | None = None
        self.residual = math.nan
        self.doubted: dict[float, Termination] = {}
        # The least and the greatest value of each variable, on each orbit that has been followed.
        self.ranges: dict[float, Array] = {}
        self.seen_to_leave: list[float] = []

    def points(self, places: Sequence[float] | Array) -> Array:
        """The starts (n, m), in the user's units."""
        return on_level(self.problem, self.system, self._straight(places), self.parameters, self.solved_rows)

    def words(self, place: float) -> str:
        point = self.system.definition.named(self.points([place])[:, 0])
        return ", ".join(f"{name} = {point[name]:.7g}" for name in self.ends)

    def close_in(self) -> None:
        """Make all the rounds."""
        if self.system.is_compiled:
            for each in _ROUNDS:
                self.verify_one_of(self.candidates(each))
            return
        # For a Python function a Fourier solve costs far more than a round, so the rounds build on unverified tori.
        seen: list[_Candidate] = []
        for each in _ROUNDS_IN_PYTHON:
            seen = [*self.candidates(each), *seen]
            self.inner = seen[0] if seen else None
        self.inner = None
        self.verify_one_of(seen)

    def home_chain(self) -> Chain:
        """The chain in which the line begins, judged just past its start, which may be the island's very centre."""
        point = self.points([self.first + _OVERHANG * (self.last - self.first)])[:, 0]
        length = (_ROUNDS if self.system.is_compiled else _ROUNDS_IN_PYTHON)[-1].length
        try:
            guess = self.finder.guess(point, length)
        except InputError:  # no time step can follow it
            return NO_CHAIN
        return guess.chain if guess else NO_CHAIN

    def candidates(self, each: _Round) -> Iterator[_Candidate]:
        """Those of one round, from the far end inwards."""
        if not self.inner:
            # Each round that finds nothing is followed by one with more starts, which fall in other places.
            places = np.linspace(self.first, self.last, each.starts + len(self.ranges) // 2)
        elif self.inner.place < self.last:
            outer = self._nearest_leaving(self.inner) or self.last
            places = np.linspace(self.inner.place, outer, each.starts + 2)[1:-1]
        else:
            return
        for place, guess in self._tori(self._on_the_level(places)[::-1], each.length):
            if self._is_a_barrier(guess):
                yield _Candidate(place, guess)

    def verify_one_of(self, candidates: Iterable[_Candidate]) -> None:
        """Make the first that the Fourier engine verifies the inner one. After each failure, more are passed over."""
        to_pass_over, failures = 0, 0
        for candidate in candidates:
            if to_pass_over:
                to_pass_over -= 1
                continue
            place, point = candidate.place, self.points([candidate.place])[:, 0]
            # A longer orbit gives a better series, and shows up many a thin chain of islands.
            guess = self.finder.guess(point, _LONGER) if self.system.is_compiled else candidate.torus
            if not (guess and self._is_a_barrier(guess)):
                continue
            # Free parameters must keep their values, and only a torus through the point itself is sure to.
            solved = self.finder.verified(guess, point if self.problem.definition.own_free else None)
            if isinstance(solved, SolvedTorus):
                log.info("there is a torus through %s", self.words(place))
                self.inner, self.residual = _Candidate(place, solved.torus), solved.convergence.residual
                return
            log.info("the orbit from %s seems to fill a torus, but that could not be verified", self.words(place))
            self.doubted[place], to_pass_over, failures = solved, 2**failures - 1, failures + 1

    def edge(self) -> Edge:
        """The result."""
        if not self.inner and self.doubted:
            return Edge(reason=f"{self._unverified(max(self.doubted))}: {self.doubted[min(self.doubted)].message}")
        if not self.inner:
            hint = "a line should begin inside the confined region and end outside it"
            return Edge(reason=f"no barrier was found: no orbit fills a torus that parts the line's ends; {hint}")
        definition, place, torus = self.system.definition, self.inner.place, self.inner.torus
        self._look_for_leavers(self.inner)
        leaving, reason = self._nearest_leaving(self.inner), None
        if place == self.last:
            reason = "the line ends on a torus, so the last one may be further on, or the other way"
        elif leaving is None:
            reason = "no orbit beyond this torus was seen to leave, so there may be another barrier further out"
        if doubted := [other for other in self.doubted if place < other < (leaving or math.inf)]:
            reason = "; ".join(filter(None, (reason, self._unverified(max(doubted)))))
        beyond = None if leaving is None else definition.named(self.points([leaving])[:, 0])

        # The orbit gave ω only so well, so the torus meets the line a little to one side. A secant finds where.
        here, nearer = (self._side(torus, point) for point in self.points([place, place - _NUDGE]).T)
        point = definition.named(self.points([place - _NUDGE * here / (here - nearer)])[:, 0])
        omega = definition.to_spec_omega(torus.omega.tolist())
        return Edge(torus, point, omega, volume(self.system, torus), beyond, self.residual, reason)

    def _unverified(self, place: float) -> str:
        return f"orbits seem to fill tori as far as {self.words(place)}, but those were not verified"

    def _on_the_level(self, places: Array) -> Array:
        return np.asarray(places[np.isfinite(self.points(places)).all(0)])

    def _straight(self, places: Sequence[float] | Array) -> Array:
        values = dict.fromkeys(self.system.definition.variables, 0.0) | self.problem.point
        ends = np.array([self.ends.get(name, (value, value)) for name, value in values.items()])
        return np.asarray(ends @ np.array([1 - np.array(places), places]))

    def _columns(self, places: Array) -> tuple[Array, Array]:
        """The parameters and the starts, as the orbit engine takes them."""
        parameters = self.scaled_system.parameter_columns(self.finder.to_scaled_parameters, len(places))
        return parameters, self.scaled_system.to_scaled(self.points(places))

    def _tori(self, places: Array, length: int) -> Iterator[tuple[float, Torus]]:
        """The places whose orbits seem to fill tori, with their series in the user's units."""
        scaled_system, parameters, is_short = (
            self.scaled_system,
            self.finder.to_scaled_parameters,
            fits_short_orbits(self.scaled_system),
        )
        length = 4 * math.ceil(_SHORT_TURNS / self.dt / 4) if is_short else length
        # Compiled orbits go a few at a time, so that those beyond the last torus are all that is followed.
        groups = np.array_split(places, max(1, len(places) // 4)) if scaled_system.is_compiled else [places]
        for group in (group for group in groups if len(group)):
            orbits = integrate_orbits(scaled_system, *self._columns(group), length, self.dt)
            for index, place in enumerate(group.tolist()):
                path, moves = (np.ascontiguousarray(array[..., index]) for array in (orbits.path, orbits.moves))
                self.ranges[place] = np.array([path.min(1), path.max(1)])
                with np.errstate(all="ignore"):  # the orbit may have escaped
                    found = analyze_orbit(scaled_system, path, moves, self.dt)
                if found.kind == "torus":
                    yield place, user_torus_of(scaled_system, torus_of(scaled_system, found, parameters))
                elif is_short and (guess := torus_of_short_orbit(scaled_system, path, self.dt, parameters)):
                    yield place, user_torus_of(scaled_system, guess)

    def _is_a_barrier(self, guess: Torus) -> bool:
        """Whether a torus parts the line's ends, and is no island's that the search only came across."""
        if guess.chain != self.scaled_system.chain:
            return False
        near, far = (self._side(truncate_series(guess, _MODES), point) for point in self.sides)
        return near * far < 0

    def _side(self, torus: Torus, point: Array) -> float:
        """A point's distance from a torus, with a sign for the side."""
        scaled_system, scaled = to_scaled_variables(self.system, torus)
        return nearest_point(scaled_system, scaled, scaled_system.to_scaled(point))[1]

    def _bounds(self, torus: Torus) -> tuple[Array, Array]:
        """The box that an orbit must pass to count as leaving, in the user's units.

        It holds the torus and the whole line, with as much again as the torus's own range on each side.
        """
        points = sample(*coarse_view(torus))[1].reshape(self.system.n, -1)
        every, margins = np.column_stack([points, *self.sides]), np.ptp(points, axis=1)
        margins[self.system.is_angle] = np.inf
        return every.min(1) - margins, every.max(1) + margins

    def _nearest_leaving(self, inner: _Candidate) -> float | None:
        least, most = (self.scaled_system.to_scaled(bound) for bound in self._bounds(inner.torus))
        have_left = [place for place, (low, high) in self.ranges.items() if not ((low >= least) & (high <= most)).all()]
        return min((place for place in have_left + self.seen_to_leave if place > inner.place), default=None)

    def _look_for_leavers(self, inner: _Candidate) -> None:
        """Follow much longer orbits from just beyond the last torus."""
        outer, conditions = self._nearest_leaving(inner) or self.last, []
        for name, least, most in zip(self.system.definition.variables, *self._bounds(inner.torus), strict=True):
            if math.isfinite(most):
                conditions += [Condition(parse(name), most), Condition(parse(f"-{name}"), -least)]
        if self.system.is_compiled and conditions and inner.place < outer:
            each = _LEAVING_A_FLOW if self.system.is_flow else _LEAVING
            places = self._on_the_level(np.linspace(inner.place, outer, each.starts + 1)[1:])
            exits = first_exits(self.scaled_system, conditions, *self._columns(places), each.length, self.dt)
            self.seen_to_leave += places[np.isfinite(exits.time) | exits.escaped].tolist()


def edge_problem(problem: Problem, found: Edge) -> Problem:
    """The problem whose run holds just this torus."""
    assert found.torus and found.point
    schedule = replace(problem.schedule, start=found.torus.eps, stop=found.torus.eps, include=(), step=None)
    return replace(problem, schedule=schedule, through=tuple(found.point.values()), guess=found.torus, width=None)
