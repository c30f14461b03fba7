"""The rounds of orbits by which `edge` closes in on the last barrier along a segment from A to B.

Regular and chaotic orbits alternate along the segment, so bisection would stop at an arbitrary chaotic layer or island.
Each round therefore samples a whole interval, and works from its B end towards A. A position t runs from 0 at A to 1 at
B, and the numbers below are in `EdgeSettings`.

Barrier
    Let P be the initial condition of an orbit. Its torus is a barrier if A′ = A − 0.01·(P − A) and
    B′ = B + 0.01·(B − A) lie on opposite sides of it.
Gap
    The interval from the best barrier to the nearest position whose orbit has left (see `leaving.py`), or else to B.
    Before there is a barrier, it is the whole segment.
Resolution
    The interval of t that is worth 1% of the best barrier's volume, but at most 1% of the segment.

A round has four stages.

1. Choose equally spaced positions in the gap. An irrational offset avoids the periodic orbits of an integrable system.
2. Classify their orbits (see `orbits.birkhoff.classification`). A torus is a candidate. An island or a tube is one only
   if the segment begins in it. Candidates within a quarter of the resolution, and an eighth of the gap, count as
   equally far out, and the one with the most digits of ω comes first. Those that are so near to the best barrier are
   left out.
3. Fit a Fourier series to a candidate (see `tori.start.orbit_fits`). If this is a barrier, refine it by Newton's
   method. The first that converges becomes the best barrier, and ends stages 2 and 3. After the k-th failure in a
   round, skip the next 2^(k−1) − 1 candidates, because their tori are probably too rough as well. Newton's method
   cannot improve a torus that has no twist, so such a torus is accepted, with a caveat, if the residual of its series
   is below 1e-8.
4. Follow the orbits in the new gap for much longer, to see which of them leave.

From the second round on, the search ends if the gap is within the resolution. It ends too if no torus is left in the
gap. For that, the orbits of a round must be at most half the resolution apart, and none may have proposed a barrier
that lies further than this into the gap. If most of the orbits that stay in the gap are undecided, the next round
instead allows them 4 times the length. Otherwise the search ends with its budget of rounds, or of failures of Newton's
method.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.chain import NO_CHAIN, Chain
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.status import Status, Termination
from vptori_cli.orbits.birkhoff.chains import MAX_PERIOD
from vptori_cli.orbits.birkhoff.classification import needs_paths
from vptori_cli.orbits.birkhoff.estimates import Doubt
from vptori_cli.orbits.birkhoff.kinds import Classification, Kind
from vptori_cli.orbits.birkhoff.survey import Survey
from vptori_cli.tori.analysis.sampling import truncate_series
from vptori_cli.tori.analysis.volume import volume
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.kam.initial.rough_function import Effort, SmoothnessLimit
from vptori_cli.tori.kam.newton.records import SolvedTorus
from vptori_cli.tori.start.first_torus import effort_for
from vptori_cli.tori.start.orbit_fits import PointOrbit, first_steps
from vptori_cli.tori.start.orbits import OrbitSetup, net_flux
from vptori_cli.tori.start.solver import policy_of, system_of
from vptori_cli.tori.start.through_point import TorusFinder
from vptori_cli.transport.leaving import Departure, ExitSearch
from vptori_cli.transport.segment import Segment, signed_distance

log = logging.getLogger(__name__)

# The offset of the positions grows by this fraction of their spacing in each round.
_OFFSET = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class EdgeSettings:
    """The constants of the search. Each pair is for a cheap system and for a costly one."""

    #: The gap is small enough if it is worth this fraction of the volume, and is this fraction of the segment.
    max_gap: float = 0.01
    #: The least and the most orbits of a round. Within these limits, they are half the resolution apart.
    min_orbits: tuple[int, int] = (48, 24)
    max_orbits: tuple[int, int] = (192, 48)
    #: A map whose ω is the mean speed of its angles needs no spectra, and has this many times more orbits.
    more_without_spectra: tuple[int, int] = (16, 1)
    #: The most rounds, and the most that may end without any barrier.
    max_rounds: tuple[int, int] = (6, 3)
    max_empty_rounds: tuple[int, int] = (3, 2)
    #: No further round begins once there is a barrier, and Newton's method has failed so many times. The number is
    #: divided by the dimension of the tori, since a failure on a larger grid takes longer.
    max_failures: tuple[int, int] = (8, 4)
    #: Orbits are classified in groups of this size, so that few are wasted once a barrier is found. The time of a
    #: costly function lies in its calls, which a whole group shares.
    group_size: tuple[int, int] = (8, 48)
    #: An undecided orbit may at first be lengthened by this factor.
    lengthening: tuple[int, int] = (4, 2)
    #: The island in which the segment begins is sought among this many of the first round's orbits nearest to A.
    home_orbits: int = 3
    #: The first fit to a candidate, which shows whether it is a barrier, has at least this many steps.
    trial_steps: tuple[int, int] = (2**14, 2**11)
    #: Newton's method starts from an orbit that is 4 times longer, and has at least this many steps and turns. It
    #: exposes many thin island chains. A costly system needs this orbit only if the first has no fit.
    verification_steps: tuple[int, int] = (2**18, 2**13)
    verification_turns: tuple[int, int] = (2**13, 2**7)
    #: Newton's method cannot improve a torus that has no twist. Its fitted series must then meet one of these.
    tolerances_without_twist: tuple[float, ...] = (1e-10, 1e-8)
    #: A′ and B′ lie beyond the ends by this fraction, so that a torus through an end is still a barrier.
    end_extension: float = 0.01
    #: The side of a torus on which a point lies is judged from this many of the strongest Fourier modes.
    side_test_modes: int = 300


EDGE = EdgeSettings()


@dataclass(frozen=True)
class Barrier:
    """A verified barrier, in the user's variables.

    Attributes
    ----------
    position, found
        The position and the classification of the orbit that proposed it.
    torus, residual, tolerance
        The torus, its residual, and the tolerance that it meets.
    point : (n,)
        The point at which it crosses the segment.
    volume, growth
        Its volume V, and |dV/dt| / |V|. Both are None if it has no volume.
    """

    position: float
    found: Classification
    torus: Torus
    residual: float
    tolerance: float
    point: Array
    volume: float | None
    growth: float | None


class BarrierSearch:
    """The state of the search.

    Attributes
    ----------
    first, last
        The positions of A and B, which are 0 and 1 unless part of the segment is off the level set.
    best, beyond
        The barrier nearest to B so far, and the nearest orbit past it that has left.
    tried
        The classification of the orbit of each position.
    unverified
        For each position at which Newton's method failed on a candidate, the cause of the failure.
    flux
        The description of the net flux of the system, if it has one.
    is_exhausted
        Whether the search has ended because no torus is left in the gap.
    """

    def __init__(self, segment: Segment, setup: OrbitSetup, first: float, last: float) -> None:
        problem = segment.problem
        self.segment = segment
        self.setup = setup
        self.first = first
        self.last = last
        self.user_system = system_of(problem.definition)
        self.budget = self.user_system.budget
        self.finder = TorusFinder(
            self.user_system, segment.parameters, policy_of(problem), setup.system, effort_for(problem)
        )
        self.steps = first_steps(setup.system, setup.dt)
        self.max_steps = self.budget.amount(*EDGE.lengthening) * self.steps
        self.flux = net_flux(setup)
        is_quick = not (setup.system.is_flow or needs_paths(setup.system, problem.definition.stated_dimension))
        self.multiple = self.budget.amount(*EDGE.more_without_spectra) if is_quick else 1

        self.best: Barrier | None = None
        self.beyond: Departure | None = None
        self.tried: dict[float, Classification] = {}
        self.unverified: dict[float, Termination] = {}
        self.is_exhausted = False
        self._near_start: list[float] = []

    @property
    def gap(self) -> tuple[float, float]:
        """The positions of the two ends of the gap."""
        return self.best.position if self.best else self.first, self.beyond.position if self.beyond else self.last

    @property
    def resolution(self) -> float:
        """The width of a gap that is small enough."""
        return EDGE.max_gap / max((self.best and self.best.growth) or 0.0, 1 / (self.last - self.first))

    def in_gap(self) -> dict[float, Classification]:
        """Return the classification of each orbit that has been tried in the gap, or at its far end."""
        inner, outer = self.gap
        return {position: found for position, found in self.tried.items() if inner < position <= outer}

    def undecided_count(self) -> int:
        """Return the number of orbits in the gap that are undecided, and do not drift."""
        return sum(found.doubt[0] not in (Doubt.NONE, Doubt.DRIFT) for found in self.in_gap().values())

    def run(self) -> Iterator[None]:
        """Make the rounds, and yield whenever `best` or `beyond` has changed."""
        exits = ExitSearch(self.segment, self.setup, self.first, self.last)
        least, most = (self.multiple * self.budget.amount(*counts) for counts in (EDGE.min_orbits, EDGE.max_orbits))
        for index in range(1, self.budget.amount(*EDGE.max_rounds) + 1):
            inner, outer = self.gap
            fine = self.resolution / 2
            count = min(max(math.ceil((outer - inner) / fine) if self.best else 0, least), most)
            positions = inner + (outer - inner) * (np.arange(count) + index * _OFFSET % 1) / count
            positions = self.segment.on_level_set(np.append(positions, [self.last] * (index == 1)))
            self._near_start = self._near_start or positions[: EDGE.home_orbits].tolist()
            barrier = self._first_verified(self._candidates(positions[::-1]))
            if barrier:
                self.best = barrier
                yield
            if self.best:
                near_enough = self.best.position + self.resolution / 2
                self.beyond = exits.nearest(self.best.torus, self.gap[0], self.in_gap(), near_enough) or self.beyond
                yield
                if self.best.position == self.last or (index > 1 and self.gap[1] - self.gap[0] <= self.resolution):
                    return
            elif index == self.budget.amount(*EDGE.max_empty_rounds):
                return

            staying = [
                found for found in self.in_gap().values() if not found.escaped[0] and found.doubt[0] != Doubt.DRIFT
            ]
            furthest = max([self.gap[0], *(position for position in self.unverified if position <= self.gap[1])])
            if 2 * self.undecided_count() > len(staying):
                self.max_steps *= 4
            elif self.best and index > 1 and max(furthest - inner, (outer - inner) / count) <= fine:
                self.is_exhausted = True
                return
            if self.best and len(self.unverified) * self.user_system.d >= self.budget.amount(*EDGE.max_failures):
                return

    def _candidates(self, positions: Array) -> Iterator[float]:
        """Yield the positions whose orbits may be barriers (stage 2). Orbits are followed only on demand."""
        size = self.multiple * self.budget.amount(*EDGE.group_size)
        inner, outer = self.gap
        width = min(self.resolution / 4, (outer - inner) / 8)

        def merit(position: float) -> tuple[bool, float, float]:
            return position == self.last, (position - inner) // width, self.tried[position].digits[0]

        for group in (positions[begin : begin + size] for begin in range(0, len(positions), size)):
            checkpoint(
                f"{self._progress}classifying {len(group)} orbits from {self.segment.describe(group[0])} inwards"
            )
            self._classify(group.tolist())
            for position in sorted(group.tolist(), key=merit, reverse=True):
                found = self.tried[position]
                if self.best and position < inner + width:
                    break
                if found.kind[0] == Kind.TORUS or (found.kind[0] == Kind.ISLAND and self._is_like_home(found)):
                    yield position

    @property
    def _progress(self) -> str:
        return f"searching past the torus through {self.segment.describe(self.best.position)}: " if self.best else ""

    def _classify(self, positions: list[float]) -> None:
        """Add the orbits of some positions to `tried`."""
        if not positions:
            return
        setup = self.setup
        columns = self.segment.scaled_columns(setup.system, np.array(positions))
        count = setup.system.definition.stated_dimension
        survey = Survey(
            setup.system, *columns, self.steps, setup.dt, count, self.max_steps, setup.step_error, bool(self.flux)
        )
        for indices, found in survey:
            self.tried |= {positions[index]: found.take(indices == index) for index in indices.tolist()}

    @cached_property
    def _home(self) -> tuple[Classification, Chain] | None:
        """The classification and the chain of the island in which the segment begins, if it does."""
        self._classify([position for position in self._near_start if position not in self.tried])
        for position in self._near_start:
            found = self.tried[position]
            if found.kind[0] == Kind.TORUS:
                break
            for torus in filter(None, self._fits(position, found, MAX_PERIOD) if found.kind[0] == Kind.ISLAND else ()):
                return found, torus.chain
        return None

    def _is_like_home(self, found: Classification) -> bool:
        """Return whether an island has the period and the resonance of the one in which the segment begins."""
        return self._home is not None and all(
            np.array_equal(getattr(found, name), getattr(self._home[0], name), equal_nan=True)
            for name in ("period", "resonance")
        )

    def _fits(self, position: float, found: Classification, max_period: int) -> Iterator[Torus | None]:
        """Yield the series that fits the trial orbit of a position, and then that of the longer orbit, or None."""
        setup = self.setup
        arguments = setup.system, self.segment.parameters, self.segment.point(position)
        try:
            orbit = replace(PointOrbit.of(*arguments), max_period=max_period)
        except InputError:  # No time step is short enough to follow this orbit.
            return
        steps = max(found.steps[0] * setup.dt / orbit.dt, self.budget.amount(*EDGE.trial_steps))
        if found.kind[0] == Kind.TORUS:
            yield from orbit.short_fits()
        least = self.budget.amount(*EDGE.verification_steps), self.budget.amount(*EDGE.verification_turns) / orbit.dt
        yield from orbit.fits(found, [steps, max(4 * steps, *least)])

    def _guess(self, position: float) -> Torus | None:
        """Return the series from which Newton's method starts, or None if a candidate is not a barrier."""
        found = self.tried[position]
        chain = self._home[1] if found.kind[0] == Kind.ISLAND and self._home else NO_CHAIN
        guess = None
        for guess in self._fits(position, found, chain.period):
            if guess and not (guess.chain == chain and self._is_barrier(guess, position)):
                return None
            if guess and self.budget.is_tight:
                break
        return guess

    def _is_barrier(self, torus: Torus, position: float) -> bool:
        """Return whether the torus from a position separates A′ from B′."""
        ends = [self.first, self.last]
        extensions = EDGE.end_extension * np.array([self.first - position, self.last - self.first])
        extended = self.segment.points(ends + extensions)
        extended = np.where(np.isfinite(extended).all(0), extended, self.segment.points(ends))
        truncated = truncate_series(torus, EDGE.side_test_modes)
        distance_a, distance_b = (signed_distance(self.user_system, truncated, end) for end in extended.T)
        return distance_a * distance_b < 0

    def _first_verified(self, candidates: Iterator[float]) -> Barrier | None:
        """Return the first candidate that is a barrier, and on which Newton's method converges (stage 3)."""
        failures = 0
        to_skip = 0
        for position in candidates:
            if to_skip:
                to_skip -= 1
                continue
            guess = self._guess(position)
            if guess is None:
                continue
            where = self.segment.describe(position)
            solved, tolerance = self._verify(guess, position)
            if isinstance(solved, SolvedTorus):
                log.info("there is a torus through %s", where)
                return self._barrier(position, solved, tolerance)
            log.info("the orbit from %s seems to fill a torus, but the torus could not be verified", where)
            self.unverified[position] = solved
            failures += 1
            to_skip = 2 ** (failures - 1) - 1
        return None

    def _verify(self, guess: Torus, position: float) -> tuple[SolvedTorus | Termination, float]:
        """Refine a fitted series. Return the torus or the failure, and the tolerance that was used."""
        problem = self.segment.problem
        # Newton's method changes any free parameters. They keep their values only if ω is then adjusted until the torus
        # passes through the initial condition.
        solved = self.finder.verify(guess, self.segment.point(position) if problem.definition.own_free else None)
        tolerance = problem.tolerance
        for loose in EDGE.tolerances_without_twist:
            if isinstance(solved, Termination) and solved.status == Status.DEGENERATE and loose > tolerance:
                tolerance = loose
                solved = replace(self.finder, policy=policy_of(replace(problem, tolerance=loose))).verify(guess, None)
        if isinstance(solved, SmoothnessLimit) and self.finder.effort is Effort.QUICK:
            solved.warn()
            return solved.best, solved.best.convergence.tolerance
        return solved, tolerance

    def _barrier(self, position: float, solved: SolvedTorus, tolerance: float) -> Barrier:
        torus = solved.torus
        enclosed = volume(self.user_system, torus)
        return Barrier(
            position=position,
            found=self.tried[position],
            torus=torus,
            residual=solved.convergence.residual,
            tolerance=tolerance,
            point=self.segment.crossing(torus, position),
            volume=enclosed,
            growth=self.segment.volume_rate(torus, position) / abs(enclosed) if enclosed else None,
        )
