"""The search for a bracket of ε_cr by Greene's residues, for a torus with one frequency ratio.

Each step applies the criterion of `greene.criterion` at one value of ε. Positions are distances from the last Fourier
torus, in the direction of the run. The scale of a position is |ε| or the distance from the initial ε, whichever is
more. W is the requested width times the smaller of the scales at the two ends. No estimate of ε_cr is needed.

1. Test the ε of the Fourier torus itself. If the residues grow there, they contradict the torus, and there is no
   bracket.
2. Step outwards until the circle is lost. The first step is 0.96 W, and each is 4 times the one before, up to 2% of
   the scale. The search ends without a bracket after 4 undecided tests in a row, or 150 steps.
3. Narrow the interval, in at most 40 tests. Predict ε_cr by linear interpolation of the growth rate log(|R|/0.25)/q
   between the two ends, within the middle 80% of the interval. A test nearer to ε_cr needs longer orbits, so each test
   lies max(0.48 W, 5% of the interval) from the prediction, towards the more distant end. If one end is within
   0.576 W of the prediction, the test lies 0.96 W from that end instead, which may complete the bracket.
4. If undecided tests lie within the interval and span less than 0.75 W, test 0.495 W on each side of their middle. If
   they span more, bisect between them and each end, down to the larger of W/8 and a quarter of their span. The bracket
   may then be wider than requested.

A test is undecided if it has reached no outcome after three orbits with periods above max(1000, 10/width).

The estimate of ε_cr is where |R| = 0.25, by linear interpolation of log |R| for the longest period whose residue is
below 0.25 at one end and above it at the other. If there is no such period, the estimate is the midpoint.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from vptori_cli.breakup.greene.convergents import ConvergentOrbits
from vptori_cli.breakup.greene.criterion import CRITERION, Residue, ResidueOutcome, ResidueTest, apply_criterion
from vptori_cli.breakup.search.result import Bracket
from vptori_cli.core.schedule import Schedule
from vptori_cli.fourier.torus import Torus
from vptori_cli.scaling.tori import step_unit
from vptori_cli.systems.system import System


@dataclass(frozen=True)
class ResidueSearchSettings:
    """The constants of the search. Each is described in the comment above it."""

    #: Each outward step is this many times the one before.
    step_growth: float = 4.0
    #: No outward step exceeds this fraction of the scale, so that a range of ε without the circle is not stepped over.
    max_step: float = 0.02
    #: The number of outward steps. With the longest steps, they multiply the scale by 20.
    max_outward_steps: int = 150
    #: The outward search ends after this many undecided tests in a row.
    max_undecided: int = 4
    #: The number of tests that narrow the interval.
    max_narrowing_steps: int = 40
    #: A test aims to miss ε_cr by this fraction of W, so that one test on each side completes the bracket.
    miss_over_width: float = 0.48
    #: While the interval is wide, a test aims to miss by this fraction of it, since the prediction is less accurate.
    miss_over_interval: float = 0.05
    #: A test ends undecided after three periods that exceed both 1000 and this number divided by the width. The golden
    #: circle needs periods up to 5 divided by the width.
    period_times_width: float = 10.0
    #: A message names a partial quotient from this size on. From about 50, round-off limits the width to 1e-2.
    large_quotient: int = 30


RESIDUE_SEARCH = ResidueSearchSettings()


def search_by_residues(
    system: System,
    torus: Torus,
    schedule: Schedule,
    width: float,
    on_test: Callable[[ResidueTest], None] = lambda test: None,
    is_out_of_time: Callable[[], bool] = lambda: False,
) -> Bracket:
    """Bracket ε_cr by the algorithm in the module's docstring.

    Parameters
    ----------
    system, torus
        The system and the last torus of a run, in the user's variables.
    schedule
        The initial ε of the run, and its direction.
    width
        The requested relative width.
    on_test
        A function that is called after each test.
    is_out_of_time
        A function that is asked before each orbit. The search ends with what it has when the answer is True.

    Returns
    -------
    Bracket
        The finished bracket, with every test that was made. If it has no ends, its `reason` says why.
    """
    search = _Search(ConvergentOrbits(system, torus), schedule, width, on_test, is_out_of_time)
    if search.test(0.0) is not ResidueOutcome.LOST:
        search.step_outwards()
        search.narrow()
    return search.result()


@dataclass
class _Search:
    """The tests so far, by their positions."""

    orbits: ConvergentOrbits
    schedule: Schedule
    width: float
    on_test: Callable[[ResidueTest], None]
    is_out_of_time: Callable[[], bool]
    tests: dict[float, ResidueTest] = field(default_factory=dict)

    def eps(self, position: float) -> float:
        origin = self.orbits.torus.eps
        return self.schedule.after(origin, position) if position else origin

    def scale(self, position: float) -> float:
        eps = self.eps(position)
        return max(abs(eps), self.schedule.distance(eps))

    @property
    def upper(self) -> float | None:
        """The nearest position at which the circle is lost."""
        return min((p for p, test in self.tests.items() if test.outcome is ResidueOutcome.LOST), default=None)

    @property
    def lower(self) -> float:
        """The furthest position before that at which the circle exists. At 0 it exists as a Fourier torus."""
        existing = [p for p, test in self.tests.items() if test.outcome is ResidueOutcome.EXISTS]
        return max((p for p in existing if self.upper is None or p < self.upper), default=0.0)

    def test(self, position: float) -> ResidueOutcome:
        eps = self.eps(position)
        test = apply_criterion(eps, self._residues(eps), [rotation.period for rotation in self.orbits.rotations])
        self.tests[position] = test
        self.on_test(test)
        return test.outcome

    def _residues(self, eps: float) -> Iterator[Residue]:
        long_orbits = 0
        for convergent in self.orbits.at(eps):
            yield convergent.residue
            long_orbits += convergent.residue.period > max(RESIDUE_SEARCH.period_times_width / self.width, 1000)
            if long_orbits == 3 or self.is_out_of_time():
                return

    def step_outwards(self) -> None:
        """Step outwards until the circle is lost, as in step 2 of the module's docstring."""
        # A run that has only its first torus, at ε = 0, has no scale but the natural unit of ε.
        least_scale = self.scale(0.0) or step_unit(self.orbits.system, self.orbits.torus, self.schedule)
        position = 0.0
        step = 2 * RESIDUE_SEARCH.miss_over_width * self.width * least_scale
        undecided = 0
        for _ in range(RESIDUE_SEARCH.max_outward_steps):
            position += min(step, RESIDUE_SEARCH.max_step * max(self.scale(position), least_scale))
            step *= RESIDUE_SEARCH.step_growth
            outcome = self.test(position)
            undecided = undecided + 1 if outcome is ResidueOutcome.UNDECIDED else 0
            if outcome is ResidueOutcome.LOST or undecided == RESIDUE_SEARCH.max_undecided or self.is_out_of_time():
                return

    def narrow(self) -> None:
        """Narrow the interval, as in steps 3 and 4 of the module's docstring."""
        for _ in range(RESIDUE_SEARCH.max_narrowing_steps):
            lower = self.lower
            upper = self.upper
            if upper is None or upper - lower <= self.allowed_width() or self.is_out_of_time():
                return
            undecided = sorted(p for p in self.tests if lower < p < upper)
            position = self._beside(undecided, lower, upper) if undecided else self._beside_prediction(lower, upper)
            if position is None:
                return
            self.test(position)

    def allowed_width(self) -> float:
        """Return W, the requested width of the bracket as a distance in ε."""
        return self.width * min(self.scale(self.lower), self.scale(self.upper or self.lower))

    def _beside_prediction(self, lower: float, upper: float) -> float:
        interval = upper - lower
        decay = self.tests[lower].growth_rate
        growth = self.tests[upper].growth_rate
        fraction = decay / (decay - growth) if decay and growth and decay < 0 < growth else 0.5
        prediction = lower + min(max(fraction, 0.1), 0.9) * interval
        miss = RESIDUE_SEARCH.miss_over_width * self.allowed_width()
        # If one end is near enough already, a test one width from that end completes the bracket.
        if min(prediction - lower, upper - prediction) < 1.2 * miss:
            return lower + 2 * miss if fraction < 0.5 else upper - 2 * miss
        miss = max(miss, RESIDUE_SEARCH.miss_over_interval * interval)
        return prediction + miss if fraction < 0.5 else prediction - miss

    def _beside(self, undecided: list[float], lower: float, upper: float) -> float | None:
        allowed = self.allowed_width()
        first = undecided[0]
        last = undecided[-1]
        if last - first < allowed * 3 / 4:
            # The interval of length 0.99 W about the undecided tests, shifted to use an end that is already within it.
            start = min(max((first + last - 0.99 * allowed) / 2, lower), upper - 0.99 * allowed)
            for position in (start, start + 0.99 * allowed):
                if lower + allowed / 1000 < position < upper - allowed / 1000 and not first <= position <= last:
                    return position
        if max(first - lower, upper - last) <= max(allowed / 8, (last - first) / 4):
            return None
        return (lower + first) / 2 if first - lower > upper - last else (last + upper) / 2

    def result(self) -> Bracket:
        tests = tuple(test for _, test in sorted(self.tests.items()))
        length = max((residue.period for test in tests for residue in test.sound_residues), default=0)
        lower_test = self.tests[self.lower]
        evidence = _lower_evidence(lower_test)
        upper = self.upper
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
            if upper - self.lower > self.allowed_width():
                between = [test for position, test in sorted(self.tests.items()) if self.lower < position < upper]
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
        last = tests[-1]
        if last.outcome is ResidueOutcome.EXISTS and not self.is_out_of_time():
            return "the search ended there, after its largest number of steps; the system may be integrable"
        return f"at {last.eps:.9g}, {self._why_undecided(last)}; a scan at that value shows what the orbits do there"

    def _why_undecided(self, test: ResidueTest) -> str:
        if self.is_out_of_time():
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
