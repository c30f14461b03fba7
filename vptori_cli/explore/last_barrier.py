"""`edge`: given a segment from A to B, find the invariant torus nearest to B that separates A from B.

A should lie in a confined region, and B outside it. Orbits from the segment propose tori, and the parameterization
method verifies them. Regular and chaotic orbits alternate along the segment, so bisection would stop at an arbitrary
chaotic layer or island. Each round therefore samples a whole interval, and works from its B end towards A.

Definitions
-----------
A position t runs from 0 at A to 1 at B. With a conserved quantity, A and B are first moved inwards to the first and the
last of 64 equally spaced points that can be put on the level set. The interval beyond B is then subdivided once more.

Barrier
    Let P be the initial condition of an orbit. Its torus is a barrier if A′ = A − 0.01·(P − A) and
    B′ = B + 0.01·(B − A) lie on opposite sides of it, judged by their signed distances from its 300 strongest Fourier
    modes. With a conserved quantity, A′ and B′ stay on the level set. A torus in an island chain is not a barrier,
    except in stage 4.
Leaving
    Take the smallest box that holds the best torus so far, A, B, and every orbit that has been found to be regular.
    Extend it on each side by the extent of the torus in that variable. An orbit leaves if a variable other than an
    angle goes outside this box, or if the orbit escapes. An orbit that is itself regular and bounded never leaves.

The algorithm
-------------
There are three rounds of stages 1 to 3, with 64, 48 and 48 initial conditions, and orbits of 2¹⁴, 2¹⁶ and 2¹⁶ steps. A
step is an iterate of a map, or a time step of a flow.

1. Choose equally spaced positions, with an irrational offset so that they avoid the periodic orbits of an integrable
   system. If no barrier is known yet, they span the whole segment and include B, and their number is raised by half the
   number of positions tried so far. Otherwise they lie strictly between the best barrier and the nearest position
   beyond it whose orbit has left (or B, if no orbit has). If the best barrier passes through B, nothing remains to do.
2. Go through the positions from B towards A. Follow each orbit and analyse its spectrum. An orbit that is regular but
   makes fewer than 256 turns is followed again for this many turns, up to 2²² steps. If the orbit fills a torus, fit a
   Fourier series to it. If this torus is a barrier, it is a candidate.
3. Fit the candidate again from an orbit of at least 2¹⁸ steps, which exposes many thin island chains. If it is still a
   barrier, refine it by Newton's method to the tolerance of the problem. The first candidate that converges becomes the
   best barrier, and ends the round. After the k-th failure of Newton's method in a round, skip the next 2^(k−1) − 1
   candidates (0, 1, 3, ...), because their tori are probably too rough as well. Newton's method cannot improve a torus
   that has no twist, so such a torus is accepted, with a caveat, if the residual of its series is below 1e-8.
4. If the rounds find no barrier, and the orbit at 1% of the way from A to B lies in an island chain, repeat all the
   rounds for the tori of this chain. The result is then the edge of the island that holds A.
5. Look for orbits that leave slowly. Follow 64 orbits for 2²² iterates (for a flow, 32 orbits for 2¹⁸ steps). They
   start at equally spaced positions beyond the best barrier, up to the nearest position known to leave, or to B. The
   nearest of them that leaves is reported as `beyond`, with its time.
6. Without free parameters, Newton's method keeps the ω that the orbit gave. This ω has a small error, so the verified
   torus misses the initial condition slightly. With free parameters, stage 3 adjusts ω until they have their given
   values. In either case one secant step on the signed distance gives the reported `point`.

Two things come before the rounds. If only the first eighth of the segment, or less, has orbits that do not escape, B is
moved in to the first escaping orbit after these, up to 8 times. And if the system names too few free parameters, some
of its fixed parameters serve as free ones; up to 3 choices are tried.

The result is the last barrier that this sampling found and verified. Further barriers may lie between `point` and
`beyond`. `reason` says so if Newton's method failed on a candidate there, or if no orbit was seen to leave.

A system that is given as a Python function is much slower. It has two rounds, with 24 orbits of 2¹¹ steps and 16 orbits
of 2¹² steps, or orbits of 120 turns where so short an orbit can be fitted. Its rounds treat the candidate nearest to B
as the best barrier, without verification. Stage 3 is made once at the end, on all the candidates from B towards A and
without the longer orbit. Stage 5 follows only the nearest orbit that is known to leave.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vptori_cli.analysis.fitting import fits_short_orbits
from vptori_cli.analysis.sampling import coarse_view, sample, truncate_series
from vptori_cli.analysis.volume import volume
from vptori_cli.birkhoff.frequency_analysis import OrbitAnalysis, analyze_orbit
from vptori_cli.birkhoff.kinds import Classification
from vptori_cli.birkhoff.survey import classify_orbits
from vptori_cli.core.arrays import Array
from vptori_cli.core.chain import NO_CHAIN, Chain
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.status import Status, Termination
from vptori_cli.explore.segment import Segment, check_ends, signed_distance
from vptori_cli.formula.expression import parse
from vptori_cli.fourier.torus import Torus
from vptori_cli.integrate.control import usual_step_error
from vptori_cli.integrate.driver import Orbits, follow
from vptori_cli.integrate.events import follow_to_exits
from vptori_cli.integrate.methods import FixedRungeKutta, fastest_method
from vptori_cli.integrate.paths import store_paths
from vptori_cli.integrate.time_step import time_step
from vptori_cli.kam.initial.rough_function import Effort, SmoothnessLimit
from vptori_cli.kam.newton.records import SolvedTorus
from vptori_cli.spec.problem import Problem
from vptori_cli.start import memory
from vptori_cli.start.first_torus import effort_for
from vptori_cli.start.orbits import OrbitSetup, net_flux, prepare_orbits
from vptori_cli.start.parameters import orbit_parameters
from vptori_cli.start.solver import policy_of, system_of
from vptori_cli.start.through_point import TorusFinder
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.define import with_values
from vptori_cli.systems.freeing import free_parameter_choices
from vptori_cli.systems.reduction import CODIMENSION, TRANSPORT_ADVICE, check_free_count, check_torus_dimension

log = logging.getLogger(__name__)

# Compiled orbits are followed in groups of about this size, so that few orbits are wasted once a barrier is found.
_GROUP_SIZE = 4
# The positions of a round are offset by this fraction of their spacing.
_OFFSET = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Sampling:
    """A number of equally spaced initial conditions, and the number of steps for which each orbit is followed."""

    orbit_count: int
    steps: int


@dataclass(frozen=True)
class EdgeSettings:
    """The constants of the search for the last barrier. Each is described in the comment above it."""

    #: The rounds for a compiled system. The later rounds are nearer to the edge, where tori need longer orbits.
    rounds: tuple[Sampling, ...] = (Sampling(64, 2**14), Sampling(48, 2**16), Sampling(48, 2**16))
    #: The rounds for a Python function, whose steps cost about a thousand times more.
    python_rounds: tuple[Sampling, ...] = (Sampling(24, 2**11), Sampling(16, 2**12))
    #: Where a torus can be fitted to a short orbit, the orbits of a Python function have this many iterates or periods.
    short_orbit_turns: int = 120
    #: The steps of the orbit from which a candidate is fitted again before Newton's method.
    verification_steps: int = 2**18
    #: A slow orbit is lengthened until it makes this many turns, but has at most `max_steps`.
    min_turns: int = 256
    max_steps: int = 2**22
    #: The segment is shortened, at most so many times, while its orbits escape beyond this fraction of it.
    max_shortenings: int = 8
    min_confined_fraction: float = 1 / 8
    #: The steps of the orbits that show this, for a compiled system and for a Python function.
    shortening_steps: int = 1024
    python_shortening_steps: int = 64
    #: Newton's method cannot improve a torus that has no twist. Its fitted series must then meet one of these.
    tolerances_without_twist: tuple[float, ...] = (1e-10, 1e-8)
    #: The most choices of fixed parameters that are tried in place of missing free parameters.
    max_free_choices: int = 3
    #: The search for orbits that leave slowly, for a map and for a flow, whose steps cost more.
    exit_search_for_map: Sampling = Sampling(64, 2**22)
    exit_search_for_flow: Sampling = Sampling(32, 2**16)
    #: Orbits near B may well escape, so only this first fraction of the segment sets the scales and the time step.
    scaling_fraction: float = 0.6
    #: A′ and B′ lie beyond the ends by this fraction, so that a torus through an end is still a barrier.
    end_extension: float = 0.01
    #: The island chain of A is identified at this fraction of the segment, because A may be the centre of the island.
    chain_test_fraction: float = 0.01
    #: The side of a torus on which a point lies is judged from this many of the strongest Fourier modes.
    side_test_modes: int = 300
    #: The difference in t of the secant step that finds where the torus crosses the segment.
    secant_step: float = 1e-6


EDGE = EdgeSettings()


@dataclass(frozen=True)
class Edge:
    """The last barrier along a segment, in the user's variables. Without one, `reason` and `parameters` are set.

    Attributes
    ----------
    torus
        The verified torus nearest to the second end of the segment that separates the two ends.
    point
        The point at which the torus crosses the segment, by the names of the variables.
    omega
        The rotation vector of the torus.
    volume
        The volume that the torus encloses.
    beyond
        The nearest initial condition beyond the torus whose orbit was seen to leave, or None if no orbit left.
    beyond_time
        The iterate or time at which this orbit left.
    residual
        The RMS invariance error of the torus.
    reason
        Why there is no torus, or why another barrier may lie further out.
    parameters
        The value of every parameter.
    problem
        The problem whose run holds just this torus, so that the torus can be saved as a run.

    Examples
    --------
    At ε = 0.3, every orbit of Chirikov's map on this segment is confined, so the last barrier passes through its end.

    >>> from vptori_cli import edge, load_system
    >>> found = edge(load_system("chirikov"), {"z": (0.3, 0.39)}, eps=0.3)
    >>> round(found.point["z"], 4), found.beyond
    (0.39, None)
    """

    torus: Torus | None = field(default=None, repr=False)
    point: dict[str, float] | None = None
    omega: tuple[float, ...] | None = None
    volume: float | None = None
    beyond: dict[str, float] | None = None
    residual: float | None = None
    reason: str | None = None
    beyond_time: float | None = None
    problem: Problem | None = field(default=None, repr=False, compare=False)
    parameters: Mapping[str, float] = field(default_factory=dict, repr=False)


def find_edge(problem: Problem, ends: Mapping[str, Sequence[float]], eps: float | None) -> Edge:
    """Find the last barrier along a segment, by the algorithm in the module's docstring.

    Parameters
    ----------
    problem
        The system, the values of the variables that do not vary, and the settings of the solver.
    ends
        The values at A and at B of each variable that varies along the segment.
    eps
        The value of the continued parameter, or None for the initial value of the problem.

    Returns
    -------
    Edge
    """
    check_ends(problem, ends)
    with problem.locating():
        check_torus_dimension(problem.definition)
    parameters = orbit_parameters(problem, eps)
    if problem.definition.own_free:
        # A saved run must hold these values, since its point does not name a torus without them.
        free_values = {name: parameters[name] for name in problem.definition.own_free}
        problem = replace(problem, definition=with_values(problem.definition, free_values))
    segment = _shortened(Segment(problem, ends, parameters))
    setup = _prepare(segment)
    problem = replace(problem, definition=replace(problem.definition, angles=setup.system.definition.angles))
    segment = replace(segment, problem=problem)  # A map of the torus has been lifted to the cylinder.
    if setup.degrees_of_freedom:
        raise InputError(
            f"this system is symplectic, so its tori have {setup.degrees_of_freedom} dimensions and orbits can pass "
            f"round them; {CODIMENSION}; {TRANSPORT_ADVICE}"
        )
    memory.check_fits(problem)
    first_result = None
    for definition in itertools.islice(
        free_parameter_choices(problem.definition, segment.parameters), EDGE.max_free_choices
    ):
        if definition is not problem.definition:
            freed = replace(problem, definition=definition)
            segment = Segment(freed, segment.ends, orbit_parameters(freed, eps))
            setup = _prepare(segment)
        search = _Search(segment, setup, NO_CHAIN)
        search.run_rounds()
        if search.best is None:  # Stage 4.
            chain = search.chain_near_start()
            if chain != NO_CHAIN:
                search = _Search(segment, setup, chain)
                search.run_rounds()
        result = replace(search.finish(), parameters=parameters)
        if result.torus or not search.unverified:
            return result
        first_result = first_result or result
    if first_result is None:
        with problem.locating():
            check_free_count(problem.definition)  # The system has no parameter that could serve.
    assert first_result
    return first_result


def _prepare(segment: Segment) -> OrbitSetup:
    """Choose the scales and the time step from equally spaced orbits of a segment."""
    count = EDGE.rounds[0].orbit_count
    user_starts = segment.straight_points(np.linspace(0, 1, count))
    user_parameters = system_of(segment.problem.definition).parameter_columns(segment.parameters, count)
    return prepare_orbits(segment.problem, user_starts, user_parameters, segment.ends, EDGE.scaling_fraction)


def _shortened(segment: Segment) -> Segment:
    """Move B inwards while nearly all the orbits escape, so that the samples suit the confined region."""
    system = system_of(segment.problem.definition)
    positions = np.linspace(0, 1, EDGE.rounds[0].orbit_count)
    parameters = system.parameter_columns(segment.parameters, len(positions))
    steps = EDGE.shortening_steps if system.is_compiled else EDGE.python_shortening_steps
    shortened = segment
    for _ in range(EDGE.max_shortenings):
        starts = shortened.points(positions)
        is_on_level = np.asarray(np.isfinite(starts).all(0))
        if not is_on_level[0]:
            break
        # The first orbits set the time step, because the others may blow up too fast for any step.
        with segment.problem.locating():
            dt = time_step(system, parameters[:, :2], starts[:, :2], usual_step_error(system)) if is_on_level[1] else 0
        orbits = Orbits.start(system, parameters, starts, dt)
        follow(orbits, steps if dt else 0, method=FixedRungeKutta())
        confined = np.flatnonzero(~orbits.is_far)
        if not len(confined):
            break
        if positions[confined[-1]] >= EDGE.min_confined_fraction:
            return shortened
        shortened = shortened.up_to(positions[confined[-1] + 1])
    return segment


@dataclass(frozen=True)
class _Barrier:
    """A barrier in the user's variables, with the position and steps of its orbit, and how well it is verified."""

    position: float
    torus: Torus
    residual: float | None = None
    steps: int = 0
    tolerance: float = 0.0


def _between(first: float, last: float, count: int) -> Array:
    """Return equally spaced positions strictly between two positions, with an irrational offset."""
    return first + (last - first) * (np.arange(count) + _OFFSET) / count


class _Search:
    """The state of the search for the tori of one island chain, or for tori that lie in no chain.

    Attributes
    ----------
    first, last
        The positions of A and B, which are 0 and 1 unless part of the segment is off the level set.
    best
        The barrier nearest to B so far.
    unverified
        For each position at which Newton's method failed on a candidate, the cause of the failure.
    scaled_ranges
        For each position that the rounds have tried, the least and the greatest value (2, n) of each scaled variable.
    is_regular
        For each position whose orbit has been classified, whether the orbit is regular and bounded.
    """

    def __init__(self, segment: Segment, setup: OrbitSetup, chain: Chain) -> None:
        problem = segment.problem
        self.segment = segment
        self.setup = setup
        self.user_system = system_of(problem.definition)

        positions = np.linspace(0, 1, EDGE.rounds[0].orbit_count)
        finder = TorusFinder(
            self.user_system, segment.parameters, policy_of(problem), setup.system, effort_for(problem)
        )
        self.finder = finder.on_chain(chain)
        self.scaled_system = self.finder.scaled_system
        # In a chain of period p, the unit of time of a forced flow is p periods of the forcing.
        self.dt = setup.dt / chain.period if self.user_system.is_flow else setup.dt

        self.first: float = positions[setup.places[0]].item()
        self.last: float = positions[setup.places[-1]].item()
        if self.last < 1:
            self.last = float(segment.on_level_set(self.last + positions * positions[1]).max())
        if len(setup.places) < len(positions) and chain == NO_CHAIN:
            log.info(
                "only the part from %s to %s lies on the level",
                segment.describe(self.first),
                segment.describe(self.last),
            )

        self.best: _Barrier | None = None
        self.unverified: dict[float, Termination] = {}
        self.scaled_ranges: dict[float, Array] = {}
        self.is_regular: dict[float, bool] = {}

    def run_rounds(self) -> None:
        """Make all the rounds of stages 1 to 3, after which `best` is a verified barrier or None."""
        if self.user_system.is_compiled:
            for sampling in EDGE.rounds:
                self.best = self._first_verified(self.candidates(sampling)) or self.best
            return
        # For a Python function, Newton's method costs far more than a round, so the rounds build on unverified tori.
        candidates: list[_Barrier] = []
        for sampling in EDGE.python_rounds:
            candidates = [*self.candidates(sampling), *candidates]
            self.best = candidates[0] if candidates else None
        self.best = self._first_verified(candidates)

    def candidates(self, sampling: Sampling) -> Iterator[_Barrier]:
        """Yield the candidates of one round, from B towards A (stages 1 and 2). Orbits are followed only on demand."""
        if self.best is None:
            count = sampling.orbit_count + len(self.scaled_ranges) // 2
            positions = np.r_[_between(self.first, self.last, count - 1), self.last]
        elif self.best.position < self.last:
            outer = self._nearest_leaving(self.best) or self.last
            positions = _between(self.best.position, outer, sampling.orbit_count)
        else:
            return
        from_b_to_a = self.segment.on_level_set(positions)[::-1]
        for candidate in self._fitted_tori(from_b_to_a, sampling.steps):
            if self._is_barrier(candidate.torus, candidate.position):
                yield candidate

    def chain_near_start(self) -> Chain:
        """Return the island chain in which the segment begins, or NO_CHAIN (stage 4)."""
        user_point = self.segment.point(self.first + EDGE.chain_test_fraction * (self.last - self.first))
        rounds = EDGE.rounds if self.user_system.is_compiled else EDGE.python_rounds
        try:
            torus = self.finder.fit_orbit(user_point, rounds[-1].steps)
        except InputError:  # No time step is short enough to follow this orbit.
            return NO_CHAIN
        return torus.chain if torus else NO_CHAIN

    def finish(self) -> Edge:
        """Make stages 5 and 6, and return the result."""
        best = self.best
        if best is None:
            return Edge(reason=self._why_no_barrier())
        leaving, time = self._nearest_exit(best)
        problem = self.segment.problem
        definition = problem.definition
        point = definition.named(self._crossing_point(best))
        schedule = replace(problem.schedule, start=best.torus.eps, stop=best.torus.eps, include=(), step=None)
        problem = replace(problem, schedule=schedule, tolerance=best.tolerance, width=None)
        return Edge(
            torus=best.torus,
            point=point,
            omega=definition.to_spec_omega(best.torus.omega.tolist()),
            volume=volume(self.user_system, best.torus),
            beyond=None if leaving is None else definition.named(self.segment.point(leaving)),
            beyond_time=time,
            residual=best.residual,
            reason=self._caveats(best, leaving),
            problem=replace(problem, through=tuple(point.values()), guess=best.torus),
        )

    def _fitted_tori(self, positions: Array, steps: int) -> Iterator[_Barrier]:
        """Yield the fitted series of each orbit that seems to fill a torus, whether or not it is a barrier."""
        scaled_system = self.scaled_system
        uses_short_orbits = fits_short_orbits(scaled_system)
        if uses_short_orbits:
            steps = 4 * math.ceil(EDGE.short_orbit_turns / self.dt / 4)  # The analysis needs a multiple of 4.
        group_count = max(1, len(positions) // _GROUP_SIZE) if scaled_system.is_compiled else 1
        for group in np.array_split(positions, group_count):
            if not len(group):
                continue
            checkpoint(
                f"following {len(group)} orbits from {self.segment.describe(group[0])} inwards, for {steps:,} steps"
            )
            paths = store_paths(self._started(group), steps, method=fastest_method(scaled_system, 0))
            for index, position in enumerate(group.tolist()):
                path, moves = paths.of(index)
                self.scaled_ranges[position] = np.array([path.min(1), path.max(1)])
                with np.errstate(all="ignore"):  # The orbit may have escaped.
                    analysis = analyze_orbit(scaled_system, path, moves, self.dt)
                torus = self.finder.fit_spectrum(analysis)
                if torus is None and uses_short_orbits:
                    torus = self.finder.fit_short_path(path, self.dt)
                used_steps = steps
                if torus is None and (needed := self._steps_for_slow_orbit(position, analysis, steps)):
                    used_steps = needed
                    torus = self.finder.fit_orbit(self.segment.point(position), needed)
                if torus is not None:
                    self.is_regular[position] = True
                    yield _Barrier(position, torus, steps=used_steps)

    def _steps_for_slow_orbit(self, position: float, analysis: OrbitAnalysis, steps: int) -> int | None:
        """Return the greater number of steps that a regular orbit needs to make enough turns, or None."""
        if not self.user_system.is_compiled or analysis.kind not in ("blurred", "unknown", "curve"):
            return None
        turns_per_step = abs(analysis.omega[analysis.omega != 0]).min(initial=math.inf) * self.dt
        if steps * turns_per_step >= EDGE.min_turns:
            return None
        needed = min(2 ** math.ceil(math.log2(EDGE.min_turns / turns_per_step)), EDGE.max_steps)
        # Chaos and drift also put power at low frequencies. The short orbit shows them at less cost.
        short = self._classify(position, steps, lengthens=False)
        is_irregular = short.kind[0] in ("chaotic", "escaped") or short.drift.any()
        return None if is_irregular else needed

    def _classify(self, position: float, steps: int, lengthens: bool) -> Classification:
        columns = self._scaled_columns(np.array([position]))
        step_error = self.setup.step_error
        most = None if lengthens else steps
        return classify_orbits(self.scaled_system, *columns, steps, self.dt, step_error=step_error, max_steps=most)

    def _started(self, positions: Array) -> Orbits:
        columns = self._scaled_columns(positions)
        return Orbits.start(self.scaled_system, *columns, self.dt, step_error=self.setup.step_error)

    def _is_barrier(self, torus: Torus, position: float) -> bool:
        """Return whether the torus from a position belongs to the chain that is searched, and separates A′ from B′."""
        if torus.chain != self.scaled_system.chain:
            return False
        ends = [self.first, self.last]
        extensions = EDGE.end_extension * np.array([self.first - position, self.last - self.first])
        extended = self.segment.points(ends + extensions)
        extended = np.where(np.isfinite(extended).all(0), extended, self.segment.points(ends))
        truncated = truncate_series(torus, EDGE.side_test_modes)
        distance_a, distance_b = (signed_distance(self.user_system, truncated, end) for end in extended.T)
        return distance_a * distance_b < 0

    def _first_verified(self, candidates: Iterable[_Barrier]) -> _Barrier | None:
        """Return the first candidate on which Newton's method converges, or None (stage 3)."""
        failures = 0
        to_skip = 0
        for candidate in candidates:
            if to_skip:
                to_skip -= 1
                continue
            user_point = self.segment.point(candidate.position)
            guess: Torus | None = candidate.torus
            if self.user_system.is_compiled:
                guess = self.finder.fit_orbit(user_point, max(EDGE.verification_steps, candidate.steps))
            if guess is None or not self._is_barrier(guess, candidate.position):
                continue

            # Newton's method changes any free parameters. They keep their values only if ω is then adjusted until the
            # torus passes through the initial condition.
            has_free_parameters = bool(self.segment.problem.definition.own_free)
            solved = self.finder.verify(guess, user_point if has_free_parameters else None)
            tolerance = self.segment.problem.tolerance
            for loose in EDGE.tolerances_without_twist:
                if isinstance(solved, Termination) and solved.status == Status.DEGENERATE and loose > tolerance:
                    tolerance = loose
                    policy = policy_of(replace(self.segment.problem, tolerance=loose))
                    solved = replace(self.finder, policy=policy).verify(guess, None)
            where = self.segment.describe(candidate.position)
            if isinstance(solved, SmoothnessLimit) and self.finder.effort is Effort.QUICK:
                solved.warn()
                solved = solved.best
                tolerance = solved.convergence.tolerance
            if isinstance(solved, SolvedTorus):
                log.info("there is a torus through %s", where)
                return _Barrier(candidate.position, solved.torus, solved.convergence.residual, tolerance=tolerance)
            log.info("the orbit from %s seems to fill a torus, but the torus could not be verified", where)
            self.unverified[candidate.position] = solved
            failures += 1
            to_skip = 2 ** (failures - 1) - 1
        return None

    def _exit_box(self, torus: Torus) -> tuple[Array, Array]:
        """Return the lower and upper bounds (n,), in the user's variables, outside which an orbit has left."""
        on_torus = sample(*coarse_view(torus))[1].reshape(self.user_system.n, -1)
        regular_ranges = [self.scaled_ranges[position].T for position, regular in self.is_regular.items() if regular]
        ends = self.segment.points([self.first, self.last])
        enclosed = np.column_stack([on_torus, ends, *map(self.scaled_system.to_user, regular_ranges)])
        margins = np.ptp(on_torus, axis=1)
        margins[self.user_system.is_angle] = np.inf
        return enclosed.min(1) - margins, enclosed.max(1) + margins

    def _nearest_leaving(self, barrier: _Barrier) -> float | None:
        """Return the nearest position beyond a barrier whose orbit has been seen to leave, or None."""
        scaled_lower, scaled_upper = (self.scaled_system.to_scaled(bound) for bound in self._exit_box(barrier.torus))
        for position in sorted(position for position in self.scaled_ranges if position > barrier.position):
            least, greatest = self.scaled_ranges[position]
            # The range of an escaped orbit holds NaN, and so fails these comparisons.
            if ((least >= scaled_lower) & (greatest <= scaled_upper)).all():
                continue
            if not self._stays_regular(position):
                return position
            return self._nearest_leaving(barrier)  # The box now holds this orbit too.
        return None

    def _stays_regular(self, position: float) -> bool:
        """Return whether the orbit from a position that the rounds have tried is regular and does not drift."""
        if position not in self.is_regular and np.isfinite(self.scaled_ranges[position]).all():
            is_compiled = self.user_system.is_compiled
            steps = (EDGE.rounds if is_compiled else EDGE.python_rounds)[0].steps
            found = self._classify(position, steps, lengthens=is_compiled)
            self.is_regular[position] = bool(found.regular[0] and np.isfinite(found.omega).all())
        return self.is_regular.get(position, False)

    def _nearest_exit(self, barrier: _Barrier) -> tuple[float | None, float | None]:
        """Return the nearest position whose long orbit leaves, and the user's time at which it does (stage 5)."""
        known = self._nearest_leaving(barrier)
        outer = known or self.last
        user_lower, user_upper = self._exit_box(barrier.torus)
        conditions = []
        for name, lower, upper in zip(self.user_system.definition.variables, user_lower, user_upper, strict=True):
            if math.isfinite(upper):
                conditions += [Condition(parse(name), upper), Condition(parse(f"-{name}"), -lower)]
        sampling = EDGE.exit_search_for_flow if self.user_system.is_flow else EDGE.exit_search_for_map
        if not self.user_system.is_compiled:
            steps = max(EDGE.python_rounds[-1].steps, math.ceil(EDGE.short_orbit_turns / self.dt))
            sampling = Sampling(int(known is not None), steps)
        if not (conditions and sampling.orbit_count) or barrier.position >= outer:
            return None, None
        positions = self.segment.on_level_set(np.linspace(barrier.position, outer, sampling.orbit_count + 1)[1:])
        checkpoint("looking for orbits that leave slowly")
        exits = follow_to_exits(self._started(positions), conditions, sampling.steps)
        for index in np.flatnonzero(np.isfinite(exits.time) | exits.escaped).tolist():
            time = float(exits.duration[index]) * self.scaled_system.time_unit * self.scaled_system.chain.period
            return float(positions[index]), time if self.user_system.is_flow else round(time)
        return None, None

    def _crossing_point(self, barrier: _Barrier) -> Array:
        """Return the point (n,) at which a verified barrier crosses the segment (stage 6)."""
        user_points = self.segment.points([barrier.position, barrier.position - EDGE.secant_step]).T
        here, before = (signed_distance(self.user_system, barrier.torus, point) for point in user_points)
        return self.segment.point(barrier.position - EDGE.secant_step * here / (here - before))

    def _scaled_columns(self, positions: Array) -> tuple[Array, Array]:
        """Return the scaled parameters and the scaled initial conditions, with a column for each position."""
        scaled_parameters = self.scaled_system.parameter_columns(self.finder.scaled_parameters, len(positions))
        return scaled_parameters, self.scaled_system.to_scaled(self.segment.points(positions))

    def _why_no_barrier(self) -> str:
        if self.unverified:
            # The candidate nearest to A is probably the smoothest, so the cause of its failure is the most informative.
            cause = self.unverified[min(self.unverified)].message
            return f"{self._unverified_up_to(max(self.unverified))}: {cause}"
        flux = net_flux(self.setup)
        if flux:
            return f"no barrier was found: {flux}"
        return (
            "no barrier was found: no orbit fills a torus that separates the ends of the segment; "
            "a segment should begin inside the confined region and end outside it"
        )

    def _caveats(self, barrier: _Barrier, leaving: float | None) -> str | None:
        """Say why another barrier may lie further out, or return None if nothing suggests so."""
        remarks = []
        if barrier.position == self.last:
            remarks.append("the segment ends on a torus, so the last torus may lie further on, or the other way")
        elif leaving is None:
            remarks.append("no orbit beyond this torus was seen to leave, so there may be another barrier further out")
        if barrier.tolerance > self.segment.problem.tolerance:
            cause = "this torus has no twist" if self.user_system.is_compiled else "smoothness or twist is lacking"
            remarks.append(f"{cause}, so it is verified only to {barrier.tolerance:g}")
        in_gap = [position for position in self.unverified if barrier.position < position < (leaving or math.inf)]
        if in_gap:
            remarks.append(self._unverified_up_to(max(in_gap)))
        return "; ".join(remarks) or None

    def _unverified_up_to(self, position: float) -> str:
        return f"orbits seem to fill tori as far as {self.segment.describe(position)}, but these tori were not verified"
