"""A bracket of ε_cr by Greene's residues, for a torus with one frequency ratio.

The search of `bisection.py` applies the criterion of `greene.criterion`, and needs no estimate of ε_cr. The scale of a
value of ε is |ε| or its distance from the initial ε, whichever is more. The lattice is uniform in the logarithm of the
scale, so 2h is the requested relative width everywhere.

1. Test the ε of the Fourier torus itself. If the residues grow there, they contradict the torus, and there is no
   bracket.
2. Search outwards in steps of at most 2% of the scale, which are shorter where the system changes unevenly with ε.
   It goes no further after 4 undecided steps in a row, or beyond 20 times the first scale. After each test, look
   for a window of loss at any peak of the residues (see `greene.windows`). An undecided window ends the search.
3. Between two ends, predict ε_cr by linear interpolation of the growth rate log(|R|/0.25)/q, within the middle 80% of
   the interval.

A test is undecided if it has reached no outcome after three orbits with periods above max(1000, 10/width).

The estimate of ε_cr is where |R| = 0.25, by linear interpolation of log |R| for the longest period whose residue is
below 0.25 at one end and above it at the other. If there is no such period, the estimate is the midpoint.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from vptori_cli.breakup.existence.criterion import Outcome
from vptori_cli.breakup.greene.convergents import ConvergentOrbits
from vptori_cli.breakup.greene.criterion import CRITERION, Residue, ResidueOutcome, ResidueTest, apply_criterion
from vptori_cli.breakup.greene.windows import position_near_peak, undecided_window
from vptori_cli.breakup.search.bisection import SPACING, SPACING_OVER_WIDTH, Bisection, Probe, limited_step
from vptori_cli.breakup.search.result import Bracket
from vptori_cli.core.monitor import announce, is_out_of_time
from vptori_cli.core.schedule import Schedule
from vptori_cli.orbits.scaling.parameter_path import ParameterPath
from vptori_cli.orbits.scaling.tori import step_unit


@dataclass(frozen=True)
class ResidueSearchSettings:
    """The constants of the search. Each is described in the comment above it."""

    #: No outward step exceeds this fraction of the scale, so that a range of ε without the circle is not stepped over.
    max_step: float = 0.02
    #: The search ends at this multiple of the first scale from the Fourier torus.
    max_distance: float = 20.0
    #: The outward search ends after this many undecided steps in a row.
    max_undecided: int = 4
    #: A test ends undecided after three periods that exceed both 1000 and this number divided by the width. The golden
    #: circle needs periods up to 5 divided by the width.
    period_times_width: float = 10.0
    #: A message names a partial quotient from this size on. From about 50, round-off limits the width to 1e-2.
    large_quotient: int = 30


RESIDUE_SEARCH = ResidueSearchSettings()

_OUTCOMES = {
    ResidueOutcome.EXISTS: Outcome.CONFIRMED,
    ResidueOutcome.LOST: Outcome.LOST,
    ResidueOutcome.UNDECIDED: Outcome.UNDECIDED,
}


def search_by_residues(
    orbits: ConvergentOrbits,
    schedule: Schedule,
    width: float,
) -> Bracket:
    """Bracket ε_cr by the algorithm in the module's docstring.

    Parameters
    ----------
    orbits
        The periodic orbits that approach the last torus of a run.
    schedule
        The initial ε of the run, and its direction.
    width
        The requested relative width.

    Returns
    -------
    Bracket
        The finished bracket, with every test that was made. If it has no ends, its `reason` says why.
    """
    torus = orbits.torus
    # A run that has only its first torus, at ε = 0, has no scale but the natural unit of ε.
    first_scale = max(abs(torus.eps), schedule.distance(torus.eps)) or step_unit(orbits.system, torus, schedule)
    lattice = _Lattice(schedule, torus.eps, first_scale, width)
    orbits.allow_periods_to(int(RESIDUE_SEARCH.period_times_width / width))
    tests = _ResidueTests(orbits, lattice.eps, width)
    if tests.at(0).outcome is ResidueOutcome.LOST:
        return tests.result(0, 0)

    path = ParameterPath(orbits.system, torus, schedule.start)

    def limit(first: int, last: int) -> int:
        if tests.has_given_up():
            return first
        return limited_step(path, lattice.eps, first, min(last, lattice.after(first, RESIDUE_SEARCH.max_step)))

    def predict(lower: int, upper: int) -> float | None:
        decay, growth = tests.at(lower).growth_rate, tests.at(upper).growth_rate
        if not (decay and growth and decay < 0 < growth):
            return None
        low, high = lattice.eps(lower), lattice.eps(upper)
        root = lattice.position(low + decay / (decay - growth) * (high - low))
        least, most = lower + (upper - lower) / 10, upper - (upper - lower) / 10
        # The next test lies h before the result. It must not fall on the root, where it would need the longest orbits.
        return min(root if root > least else max(least, root + 2 * SPACING), most)

    end = lattice.after(0, RESIDUE_SEARCH.max_distance)
    near = lattice.after(0, RESIDUE_SEARCH.max_step / 4)
    stride = lattice.after(near, RESIDUE_SEARCH.max_step) - near
    guess = near + stride + SPACING
    search = Bisection(0, end, SPACING, guess, max_step=end, stride=stride, limit=limit, predict=predict)
    search.run(tests.outcomes)
    if window := undecided_window(tests.tests):
        passed = [each for each, test in tests.tests.items() if each < window and test.outcome is ResidueOutcome.EXISTS]
        return tests.result(max(passed, default=0), None)
    return tests.result(search.confirmed, search.lost)


class _Lattice:
    """Values of ε that are evenly spaced in the logarithm of the scale, which equals |start|/2 + |ε − start/2|."""

    def __init__(self, schedule: Schedule, origin: float, first_scale: float, width: float) -> None:
        self._origin = origin
        self._direction = schedule.direction
        self._first_scale = first_scale
        self._centre = schedule.start / 2
        # The logarithm needs a positive scale at ε = 0.
        self._least_scale = max(abs(self._centre), 1e-9 * first_scale)
        self._unit = schedule.direction * SPACING_OVER_WIDTH * math.log1p(width) / SPACING

    def _logarithm(self, eps: float) -> float:
        return math.copysign(math.log1p(abs(eps - self._centre) / self._least_scale), eps - self._centre)

    def position(self, eps: float) -> float:
        return (self._logarithm(eps) - self._logarithm(self._origin)) / self._unit

    def eps(self, position: int) -> float:
        logarithm = self._logarithm(self._origin) + position * self._unit
        eps = self._centre + math.copysign(self._least_scale * math.expm1(abs(logarithm)), logarithm)
        return float(f"{eps:.12g}") if position else self._origin

    def after(self, position: int, fraction: float) -> int:
        """Return the position that lies a fraction of the scale further on, or of the first scale if that is more."""
        eps = self.eps(position)
        scale = max(self._least_scale + abs(eps - self._centre), self._first_scale)
        return max(position + 1, round(self.position(eps + self._direction * fraction * scale)))


@dataclass
class _ResidueTests:
    """Applies Greene's criterion at positions of a lattice, and puts the results into words."""

    orbits: ConvergentOrbits
    eps: Callable[[int], float]
    width: float
    tests: dict[int, ResidueTest] = field(default_factory=dict)

    def at(self, position: int) -> ResidueTest:
        if position not in self.tests:
            eps = self.eps(position)
            periods = [rotation.period for rotation in self.orbits.rotations]
            self.tests[position] = apply_criterion(eps, self._residues(eps), periods)
            announce(self.tests[position])
        return self.tests[position]

    def outcomes(self, probes: Iterable[Probe]) -> dict[Probe, Outcome]:
        """Make the tests of a round up to the first loss. A repetition has the same outcome, and costs nothing."""
        outcomes = {}
        for probe in probes:
            if undecided_window(self.tests) or (probe.position not in self.tests and is_out_of_time()):
                break
            outcomes[probe] = _OUTCOMES[self.at(probe.position).outcome]
            while not is_out_of_time() and (position := position_near_peak(self.tests, SPACING)):
                if self.at(position).outcome is ResidueOutcome.LOST:
                    outcomes[Probe(position)] = Outcome.LOST
            if Outcome.LOST in outcomes.values():
                break
        return outcomes

    def has_given_up(self) -> bool:
        """Return whether the last steps outwards were all undecided."""
        outwards = sorted(set(itertools.accumulate(self.tests, max)))[-RESIDUE_SEARCH.max_undecided :]
        undecided = [each for each in outwards if self.tests[each].outcome is ResidueOutcome.UNDECIDED]
        return len(undecided) == RESIDUE_SEARCH.max_undecided

    def _residues(self, eps: float) -> Iterator[Residue]:
        long_orbits = 0
        for convergent in self.orbits.at(eps):
            yield convergent.residue
            long_orbits += convergent.residue.period > max(RESIDUE_SEARCH.period_times_width / self.width, 1000)
            if long_orbits == 3 or is_out_of_time():
                return

    def result(self, lower: int, upper: int | None) -> Bracket:
        tests = tuple(test for _, test in sorted(self.tests.items()))
        length = max((residue.period for test in tests for residue in test.sound_residues), default=0)
        lower_test = self.tests[lower]
        evidence = _lower_evidence(lower_test)
        exists = lost = estimate = reason = None
        if upper == 0:
            reason = (
                "the residues grow even at the last Fourier torus; a loose solver.tolerance can accept a false torus"
            )
        elif upper is None:
            reason = f"the torus exists at {lower_test.eps:.9g}, and no loss was observed: {self._why_no_loss(tests)}"
        else:
            exists = lower_test.eps
            lost = self.eps(upper)
            evidence += " " + _upper_evidence(self.tests[upper])
            estimate = _estimate(lower_test, self.tests[upper])
            if upper - lower > 2 * SPACING:
                between = [test for position, test in sorted(self.tests.items()) if lower < position < upper]
                cause = self._why_undecided(between[len(between) // 2]) if between else "the time limit was reached"
                reason = f"it is wider than requested, because between its ends {cause}{self._near_resonance()}"
        return Bracket(
            exists=exists,
            lost=lost,
            length=length,
            width=self.width,
            reason=reason,
            evidence=evidence,
            confirmed=lower_test.eps,
            method="residues",
            estimate=estimate,
            residues=tests,
        )

    def _near_resonance(self) -> str:
        """Name a large partial quotient among the periods that were needed. It usually causes a wide bracket."""
        longest = max((each.period for test in self.tests.values() for each in test.residues), default=0)
        rotations = self.orbits.short_rotations + self.orbits.rotations
        pairs = [(b.period // a.period, a) for a, b in itertools.pairwise(rotations) if a.period <= longest]
        quotient, rotation = max(pairs, key=lambda pair: pair[0], default=(0, None))
        if quotient < RESIDUE_SEARCH.large_quotient:
            return ""
        return (
            f"; the torus lies beside the separatrix of {rotation}, with the next partial quotient {quotient}, "
            "and a torus with another ω can be bracketed more narrowly"
        )

    def _why_no_loss(self, tests: tuple[ResidueTest, ...]) -> str:
        window = undecided_window(self.tests)
        last = self.tests[window] if window else tests[-1]
        if last.outcome is ResidueOutcome.EXISTS and not is_out_of_time():
            return "the search has reached the end of its range; the system may be integrable"
        return f"at {last.eps:.9g}, {self._why_undecided(last)}; a scan at that value shows what the orbits do there"

    def _why_undecided(self, test: ResidueTest) -> str:
        if is_out_of_time():
            return "the time limit was reached"
        if not test.residues:
            return "no periodic orbit could be continued from the Fourier torus"
        last = test.residues[-1]
        if last.is_spoiled:
            return f"round-off spoils the residues from the period {last.period:,} on"
        later = [rotation.period for rotation in self.orbits.rotations if rotation.period > last.period]
        if not later or later[0] > self.orbits.max_period:
            return f"the convergent after {last.turns}/{last.period} has too long a period to compute"
        if last.period > RESIDUE_SEARCH.period_times_width / self.width:
            return f"the residues neither decay nor grow up to the period {last.period:,}"
        return f"Newton's method finds no ordered orbit of period {later[0]:,}"


def _lower_evidence(test: ResidueTest) -> str:
    if test.outcome is not ResidueOutcome.EXISTS:
        return f"At {test.eps:.9g}, the parameterization method verified the torus."
    return f"At {test.eps:.9g}, the residues of the periodic orbits that approximate the torus decay: {_listed(test)}."


def _upper_evidence(test: ResidueTest) -> str:
    return f"At {test.eps:.9g}, the residues grow: {_listed(test)}."


def _listed(test: ResidueTest) -> str:
    *earlier, last = test.residues[-3:]
    sizes = ", ".join(f"{each.size:.2g}" for each in earlier)
    periods = ", ".join(str(each.period) for each in earlier)
    return f"|R| = {sizes} and {last.size:.2g} ± {last.error:.1g} for the periods {periods} and {last.period}"


def _estimate(lower: ResidueTest, upper: ResidueTest) -> float:
    """Interpolate to |R| = 0.25, or take the midpoint if the two ends share no period whose residue passes that."""
    above = {residue.period: residue.size for residue in upper.sound_residues}
    fraction = 0.5
    for residue in lower.sound_residues:
        if residue.error < residue.size < CRITERION.critical_residue < above.get(residue.period, 0.0) < math.inf:
            fraction = math.log(CRITERION.critical_residue / residue.size) / math.log(
                above[residue.period] / residue.size
            )
    return lower.eps + fraction * (upper.eps - lower.eps)
