"""`edge`: given a segment from A to B, find the invariant torus nearest to B that separates A from B.

A should lie in a confined region, and B outside it. Orbits from the segment propose tori, and the parameterization
method verifies them. Regular and chaotic orbits alternate along the segment, so bisection would stop at an arbitrary
chaotic layer or island. Each round therefore samples a whole interval, and works from its B end towards A.

Definitions
-----------
A position t runs from 0 at A to 1 at B. With a conserved quantity, A and B are first moved inwards to the first and the
last of 64 equally spaced points that can be put on the level set.

Barrier
    A torus is a barrier if A′ = A − 0.01·(B − A) and B′ = B + 0.01·(B − A) lie on opposite sides of it, judged by
    their signed distances from its 300 strongest Fourier modes. A torus in an island chain is not a barrier, except in
    step 4.
Leaving
    Take the smallest box that holds the best torus so far, A′ and B′. Extend it on each side by the extent of the torus
    in that variable. An orbit leaves if a variable other than an angle goes outside this box, or if the orbit escapes.

The algorithm
-------------
There are three rounds of steps 1 to 3, with 64, 48 and 48 initial conditions, and orbits of 2¹⁴, 2¹⁶ and 2¹⁶ steps.

1. Choose equally spaced positions. If no barrier is known yet, they span the whole segment, and their number is raised
   by half the number of positions tried so far, so that they fall in new places. Otherwise they lie strictly between
   the best barrier and the nearest position beyond it whose orbit has left (or B, if no orbit has). If the best barrier
   passes through B, nothing remains to be done.
2. Go through the positions from B towards A. Follow each orbit and analyse its spectrum. If the orbit fills a torus,
   fit a Fourier series to it. If this torus is a barrier, it is a candidate.
3. Fit the candidate again from an orbit of 2¹⁸ steps, which exposes many thin island chains. If it is still a barrier,
   refine it by Newton's method to the tolerance of the problem. The first candidate that converges becomes the best
   barrier, and ends the round. After the k-th failure of Newton's method in a round, skip the next 2^(k−1) − 1
   candidates (0, 1, 3, ...), because their tori are probably too rough as well.
4. If the rounds find no barrier, and the orbit at 1% of the way from A to B lies in an island chain, repeat all the
   rounds for the tori of this chain. The result is then the edge of the island that holds A.
5. Look for orbits that leave slowly. Follow 64 orbits for 2²² iterates (for a flow, 32 orbits for 2¹⁸ steps). They
   start at equally spaced positions beyond the best barrier, up to the nearest position known to leave, or to B. The
   nearest position beyond the barrier whose orbit has left in any step is reported as `beyond`.
6. Newton's method keeps the ω that the orbit gave, and this ω has a small error, so the verified torus misses the
   initial condition slightly. One secant step on the signed distance, with Δt = 1e-6, gives the reported `point`.

The result is the last barrier that this sampling found and verified. Further barriers may lie between `point` and
`beyond`, and `reason` says so if candidates there failed step 3, or if no orbit was seen to leave.

A system that is given as a Python function is much slower. It has two rounds, with 24 orbits of 2¹¹ steps and 16 orbits
of 2¹² steps, or orbits of 120 turns where so short an orbit can be fitted. Its rounds treat the candidate nearest to B
as the best barrier, without verification. Step 3 is made once at the end, on all the candidates from B towards A and
without the longer orbit. The long orbits of step 5 are omitted.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vptori_cli.analysis.fitting import fits_short_orbits
from vptori_cli.analysis.sampling import coarse_view, sample, truncate_series
from vptori_cli.analysis.volume import volume
from vptori_cli.birkhoff.frequency_analysis import analyze_orbit
from vptori_cli.core.arrays import Array
from vptori_cli.core.chain import NO_CHAIN, Chain
from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Termination
from vptori_cli.explore.segment import Segment, check_ends, signed_distance
from vptori_cli.formula.expression import parse
from vptori_cli.fourier.torus import Torus
from vptori_cli.integrate.events import first_exits
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.kam.newton.records import SolvedTorus
from vptori_cli.spec.problem import Problem
from vptori_cli.start import memory
from vptori_cli.start.orbits import prepare_orbits
from vptori_cli.start.solver import policy_of, system_of
from vptori_cli.start.through_point import TorusFinder
from vptori_cli.systems.conditions import Condition

log = logging.getLogger(__name__)

# Compiled orbits are followed in groups of about this size, so that few orbits are wasted once a barrier is found.
_GROUP_SIZE = 4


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
    #: The search for orbits that leave slowly, for a map and for a flow, whose steps cost more.
    exit_search_for_map: Sampling = Sampling(64, 2**22)
    exit_search_for_flow: Sampling = Sampling(32, 2**18)
    #: Orbits near B may well escape, so only this first fraction of the segment sets the scales and the time step.
    scaling_fraction: float = 0.6
    #: A′ and B′ lie this fraction of the segment beyond its ends, so that a torus through an end is still a barrier.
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
    """The last barrier along a segment, in the user's variables. If there is none, only `reason` is set.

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
    residual
        The RMS invariance error of the torus.
    reason
        Why there is no torus, or why another barrier may lie further out.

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
    memory.check_fits(problem)
    check_ends(problem, ends)
    segment = Segment(problem, ends, problem.start_parameters(eps))
    search = _Search(segment, NO_CHAIN)
    search.run_rounds()
    if search.best is None:  # Step 4.
        chain = search.chain_near_start()
        if chain != NO_CHAIN:
            search = _Search(segment, chain)
            search.run_rounds()
    return search.finish()


def edge_problem(problem: Problem, found: Edge) -> Problem:
    """Return the problem whose run holds just the torus of an `Edge`, so that the torus can be saved as a run."""
    assert found.torus and found.point
    schedule = replace(problem.schedule, start=found.torus.eps, stop=found.torus.eps, include=(), step=None)
    return replace(problem, schedule=schedule, through=tuple(found.point.values()), guess=found.torus, width=None)


@dataclass(frozen=True)
class _Barrier:
    """A barrier in the user's variables, with the position of the orbit that found it, and its residual if verified."""

    position: float
    torus: Torus
    residual: float | None = None


class _Search:
    """The state of the search for the tori of one island chain, or for tori that lie in no chain.

    Attributes
    ----------
    first, last
        The positions of A and B, which are 0 and 1 unless part of the segment is off the level set.
    extended_ends
        The points A′ and B′, in the user's variables.
    best
        The barrier nearest to B so far.
    unverified
        For each position at which Newton's method failed on a candidate, the cause of the failure.
    scaled_ranges
        For each position that the rounds have tried, the least and the greatest value (2, n) of each scaled variable.
    slow_exits
        The positions whose orbits left in step 5.
    """

    def __init__(self, segment: Segment, chain: Chain) -> None:
        problem = segment.problem
        self.segment = segment
        self.user_system = system_of(problem.definition)

        positions = np.linspace(0, 1, EDGE.rounds[0].orbit_count)
        user_starts = segment.straight_points(positions)
        user_parameters = self.user_system.parameter_columns(segment.parameters, len(positions))
        setup = prepare_orbits(problem, user_starts, user_parameters, segment.ends, EDGE.scaling_fraction)
        finder = TorusFinder(self.user_system, segment.parameters, policy_of(problem), setup.system)
        self.finder = finder.on_chain(chain)
        self.scaled_system = self.finder.scaled_system
        # In a chain of period p, the unit of time of a forced flow is p periods of the forcing.
        self.dt = setup.dt / chain.period if self.user_system.is_flow else setup.dt

        self.first: float = positions[setup.places[0]].item()
        self.last: float = positions[setup.places[-1]].item()
        if len(setup.places) < len(positions) and chain == NO_CHAIN:
            log.info(
                "only the part from %s to %s lies on the level",
                segment.describe(self.first),
                segment.describe(self.last),
            )
        point_a, point_b = segment.points([self.first, self.last]).T
        extension = EDGE.end_extension * (point_b - point_a)
        self.extended_ends = (point_a - extension, point_b + extension)

        self.best: _Barrier | None = None
        self.unverified: dict[float, Termination] = {}
        self.scaled_ranges: dict[float, Array] = {}
        self.slow_exits: list[float] = []

    def run_rounds(self) -> None:
        """Make all the rounds of steps 1 to 3, after which `best` is a verified barrier or None."""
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
        """Yield the candidates of one round, from B towards A (steps 1 and 2). Orbits are followed only on demand."""
        if self.best is None:
            positions = np.linspace(self.first, self.last, sampling.orbit_count + len(self.scaled_ranges) // 2)
        elif self.best.position < self.last:
            outer = self._nearest_leaving(self.best) or self.last
            positions = np.linspace(self.best.position, outer, sampling.orbit_count + 2)[1:-1]
        else:
            return
        from_b_to_a = self.segment.on_level_set(positions)[::-1]
        for position, torus in self._fitted_tori(from_b_to_a, sampling.steps):
            if self._is_barrier(torus):
                yield _Barrier(position, torus)

    def chain_near_start(self) -> Chain:
        """Return the island chain in which the segment begins, or NO_CHAIN (step 4)."""
        user_point = self.segment.point(self.first + EDGE.chain_test_fraction * (self.last - self.first))
        rounds = EDGE.rounds if self.user_system.is_compiled else EDGE.python_rounds
        try:
            torus = self.finder.fit_orbit(user_point, rounds[-1].steps)
        except InputError:  # No time step is short enough to follow this orbit.
            return NO_CHAIN
        return torus.chain if torus else NO_CHAIN

    def finish(self) -> Edge:
        """Make steps 5 and 6, and return the result."""
        best = self.best
        if best is None:
            return Edge(reason=self._why_no_barrier())
        self._search_for_slow_exits(best)
        leaving = self._nearest_leaving(best)
        definition = self.user_system.definition
        return Edge(
            torus=best.torus,
            point=definition.named(self._crossing_point(best)),
            omega=definition.to_spec_omega(best.torus.omega.tolist()),
            volume=volume(self.user_system, best.torus),
            beyond=None if leaving is None else definition.named(self.segment.point(leaving)),
            residual=best.residual,
            reason=self._reservations(best, leaving),
        )

    def _fitted_tori(self, positions: Array, steps: int) -> Iterator[tuple[float, Torus]]:
        """Yield each position whose orbit seems to fill a torus, with the fitted series in the user's variables."""
        scaled_system = self.scaled_system
        uses_short_orbits = fits_short_orbits(scaled_system)
        if uses_short_orbits:
            steps = 4 * math.ceil(EDGE.short_orbit_turns / self.dt / 4)  # The analysis needs a multiple of 4.
        group_count = max(1, len(positions) // _GROUP_SIZE) if scaled_system.is_compiled else 1
        for group in np.array_split(positions, group_count):
            if not len(group):
                continue
            orbits = integrate_orbits(scaled_system, *self._scaled_columns(group), steps, self.dt)
            for index, position in enumerate(group.tolist()):
                path = np.ascontiguousarray(orbits.path[..., index])
                moves = np.ascontiguousarray(orbits.moves[..., index])
                self.scaled_ranges[position] = np.array([path.min(1), path.max(1)])
                with np.errstate(all="ignore"):  # The orbit may have escaped.
                    analysis = analyze_orbit(scaled_system, path, moves, self.dt)
                torus = self.finder.fit_spectrum(analysis)
                if torus is None and uses_short_orbits:
                    torus = self.finder.fit_short_path(path, self.dt)
                if torus is not None:
                    yield position, torus

    def _is_barrier(self, torus: Torus) -> bool:
        """Return whether a torus belongs to the chain that is being searched, and separates A′ from B′."""
        if torus.chain != self.scaled_system.chain:
            return False
        truncated = truncate_series(torus, EDGE.side_test_modes)
        distance_a, distance_b = (signed_distance(self.user_system, truncated, end) for end in self.extended_ends)
        return distance_a * distance_b < 0

    def _first_verified(self, candidates: Iterable[_Barrier]) -> _Barrier | None:
        """Return the first candidate on which Newton's method converges, or None (step 3)."""
        failures = 0
        to_skip = 0
        for candidate in candidates:
            if to_skip:
                to_skip -= 1
                continue
            user_point = self.segment.point(candidate.position)
            guess: Torus | None = candidate.torus
            if self.user_system.is_compiled:
                guess = self.finder.fit_orbit(user_point, EDGE.verification_steps)
            if guess is None or not self._is_barrier(guess):
                continue

            # Newton's method changes any free parameters. They keep their values only if ω is then adjusted until the
            # torus passes through the initial condition.
            has_free_parameters = bool(self.segment.problem.definition.own_free)
            solved = self.finder.verify(guess, user_point if has_free_parameters else None)
            where = self.segment.describe(candidate.position)
            if isinstance(solved, SolvedTorus):
                log.info("there is a torus through %s", where)
                return _Barrier(candidate.position, solved.torus, solved.convergence.residual)
            log.info("the orbit from %s seems to fill a torus, but the torus could not be verified", where)
            self.unverified[candidate.position] = solved
            failures += 1
            to_skip = 2 ** (failures - 1) - 1
        return None

    def _exit_box(self, torus: Torus) -> tuple[Array, Array]:
        """Return the lower and upper bounds (n,), in the user's variables, outside which an orbit has left."""
        on_torus = sample(*coarse_view(torus))[1].reshape(self.user_system.n, -1)
        enclosed = np.column_stack([on_torus, *self.extended_ends])
        margins = np.ptp(on_torus, axis=1)
        margins[self.user_system.is_angle] = np.inf
        return enclosed.min(1) - margins, enclosed.max(1) + margins

    def _nearest_leaving(self, barrier: _Barrier) -> float | None:
        """Return the nearest position beyond a barrier whose orbit has been seen to leave, or None."""
        scaled_lower, scaled_upper = (self.scaled_system.to_scaled(bound) for bound in self._exit_box(barrier.torus))
        leaving = list(self.slow_exits)
        for position, (least, greatest) in self.scaled_ranges.items():
            # The range of an escaped orbit holds NaN, and so fails these comparisons.
            stays_inside = ((least >= scaled_lower) & (greatest <= scaled_upper)).all()
            if not stays_inside:
                leaving.append(position)
        return min((position for position in leaving if position > barrier.position), default=None)

    def _search_for_slow_exits(self, barrier: _Barrier) -> None:
        """Follow much longer orbits from just beyond a barrier, and record which of them leave (step 5)."""
        outer = self._nearest_leaving(barrier) or self.last
        user_lower, user_upper = self._exit_box(barrier.torus)
        conditions = []
        for name, lower, upper in zip(self.user_system.definition.variables, user_lower, user_upper, strict=True):
            if math.isfinite(upper):
                conditions += [Condition(parse(name), upper), Condition(parse(f"-{name}"), -lower)]
        if not self.user_system.is_compiled or not conditions or barrier.position >= outer:
            return
        sampling = EDGE.exit_search_for_flow if self.user_system.is_flow else EDGE.exit_search_for_map
        positions = self.segment.on_level_set(np.linspace(barrier.position, outer, sampling.orbit_count + 1)[1:])
        exits = first_exits(self.scaled_system, conditions, *self._scaled_columns(positions), sampling.steps, self.dt)
        self.slow_exits += positions[np.isfinite(exits.time) | exits.escaped].tolist()

    def _crossing_point(self, barrier: _Barrier) -> Array:
        """Return the point (n,) at which a verified barrier crosses the segment (step 6)."""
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
        return (
            "no barrier was found: no orbit fills a torus that separates the ends of the line; "
            "a line should begin inside the confined region and end outside it"
        )

    def _reservations(self, barrier: _Barrier, leaving: float | None) -> str | None:
        """Say why another barrier may lie further out, or return None if nothing suggests so."""
        remarks = []
        if barrier.position == self.last:
            remarks.append("the line ends on a torus, so the last torus may lie further on, or in the other direction")
        elif leaving is None:
            remarks.append("no orbit beyond this torus was seen to leave, so there may be another barrier further out")
        in_gap = [position for position in self.unverified if barrier.position < position < (leaving or math.inf)]
        if in_gap:
            remarks.append(self._unverified_up_to(max(in_gap)))
        return "; ".join(remarks) or None

    def _unverified_up_to(self, position: float) -> str:
        return f"orbits seem to fill tori as far as {self.segment.describe(position)}, but these tori were not verified"
