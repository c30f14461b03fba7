"""Greene's criterion at one value of ε: do the residues of the convergents decay or grow?

Let Rₙ be the residue of the ordered hyperbolic orbit of the convergent pₙ/qₙ, δₙ its error, and aₙ₊₁ = ⌊qₙ₊₁/qₙ⌋ the
next partial quotient. While the circle exists |Rₙ| decays exponentially in qₙ, and after breakup it grows
exponentially. At breakup it stays near 0.25 if aₙ₊₁ = 1. If aₙ₊₁ is large, the circle lies close to the separatrix of
that orbit, and breaks when |Rₙ| is only of order 1/aₙ₊₁. The orbits are computed in turn, and from the period 100 on:

The circle is destroyed if
    |Rₙ| > max(|Rₙ₋₁|, |Rₙ₋₂|)   and   |Rₙ| − δₙ ≥ 4.

The circle exists if
    |Rₙ| < min(|Rₙ₋₁|, |Rₙ₋₂|)   (within the errors),
    |Rₘ| + δₘ ≤ min(0.1, 0.4/aₘ₊₁)   for m = n − 1 and m = n, and
    0.25 (4 (|Rₙ| + δₙ))^(qₘ/qₙ) ≤ min(0.1, 0.4/aₘ₊₁)   for every later convergent m with qₘ ≤ 10⁷.
The last condition extrapolates the decay, so that a large partial quotient beyond the computed orbits is not
overlooked. For the last of these convergents, qₘ₊₁ is replaced by its lower bound 10⁷.

Rₙ₋₂ is left out if only two orbits are known. The test is undecided if Newton's method fails, if the period becomes too
long, or as soon as a residue is spoiled: δₙ > 0.5 max(|Rₙ|, 0.1). Round-off therefore never counts as breakup.

References
----------
J. M. Greene, "A method for determining a stochastic transition", J. Math. Phys. 20 (1979), 1183–1201.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum


@dataclass(frozen=True)
class CriterionSettings:
    """The thresholds of the criterion. Each is described in the comment above it."""

    #: The size of the residues of a noble circle at its breakup.
    critical_residue: float = 0.25
    #: The circle exists if the residues have decayed to this size, and also to `decayed_product`/a, where a is the
    #: next partial quotient.
    decayed_residue: float = 0.1
    #: At breakup, a|R| is 0.76 for a = 4 and about 1.5 for a = 30 or 50, so this leaves the same margin as for a = 1.
    decayed_product: float = 0.4
    #: The circle is destroyed if the residues have grown to this size. At the breakup of a shearless circle, which is
    #: the extreme case, they reach 2.6.
    grown_residue: float = 4.0
    #: Shorter orbits are too far from the circle to decide the test.
    min_period: int = 100
    #: Beyond this period, the continued fraction of a double-precision number is that of its rounding error.
    last_period: int = 10**7
    #: A residue is spoiled if its error exceeds this fraction of it, or of `decayed_residue` if that is more.
    max_relative_error: float = 0.5


CRITERION = CriterionSettings()


class ResidueOutcome(StrEnum):
    """What the residues show. The values appear in JSON and in run files."""

    EXISTS = "exists"
    LOST = "lost"
    UNDECIDED = "undecided"


@dataclass(frozen=True)
class Residue:
    """The residue of the ordered hyperbolic orbit that makes `turns` turns in `period` returns, and its error."""

    turns: int
    period: int
    residue: float
    error: float

    @property
    def size(self) -> float:
        """|R|."""
        return abs(self.residue)

    @property
    def is_spoiled(self) -> bool:
        """Whether the error is too large for this residue, or any with a longer period, to be used."""
        return not self.error <= CRITERION.max_relative_error * max(self.size, CRITERION.decayed_residue)


@dataclass(frozen=True)
class ResidueTest:
    """The criterion at one value of ε.

    Attributes
    ----------
    eps
        The value of the continued parameter.
    outcome
        What the residues show.
    residues
        The residues that were computed, in order of period. Only the last may be spoiled.
    """

    eps: float
    outcome: ResidueOutcome
    residues: tuple[Residue, ...]

    @property
    def sound_residues(self) -> list[Residue]:
        """The residues that are not spoiled."""
        return [residue for residue in self.residues if not residue.is_spoiled]

    @property
    def growth_rate(self) -> float | None:
        """log(|R|/0.25)/q for the longest sound orbit. It passes through 0 at ε_cr, nearly linearly in ε."""
        usable = [each for each in self.sound_residues if each.error < each.size < math.inf]
        return math.log(usable[-1].size / CRITERION.critical_residue) / usable[-1].period if usable else None

    @property
    def is_growing(self) -> bool:
        """Whether the longest sound orbit is long enough to count, and has |R| above 0.25 and the two before it."""
        recent = self.sound_residues[-3:]
        if not recent or recent[-1].period < CRITERION.min_period:
            return False
        *earlier, last = recent
        return last.size - last.error > max([CRITERION.critical_residue, *(each.size for each in earlier)])


def apply_criterion(eps: float, residues: Iterable[Residue], periods: Sequence[int]) -> ResidueTest:
    """Take residues until they decide the test.

    Parameters
    ----------
    eps
        The value of the continued parameter.
    residues
        The residues of successive convergents. No more of them are taken than the decision needs.
    periods
        The periods of the convergents up to 10⁷, including those that are too long to compute.

    Returns
    -------
    ResidueTest

    Examples
    --------
    >>> periods = [55, 89, 144, 233, 377, 610]
    >>> growing = (Residue(1, q, -0.25 * math.exp(q / 70), 1e-9) for q in periods)
    >>> test = apply_criterion(1.0, growing, periods)
    >>> str(test.outcome), test.residues[-1].period
    ('lost', 233)
    """
    taken: list[Residue] = []
    outcome = ResidueOutcome.UNDECIDED
    for residue in residues:
        taken.append(residue)
        if residue.is_spoiled:
            break
        if len(taken) < 2 or residue.period < CRITERION.min_period:
            continue
        if _have_grown(taken[-3:]):
            outcome = ResidueOutcome.LOST
            break
        if _have_decayed(taken[-3:], periods):
            outcome = ResidueOutcome.EXISTS
            break
    return ResidueTest(eps, outcome, tuple(taken))


def _have_grown(recent: Sequence[Residue]) -> bool:
    *earlier, last = recent
    is_largest = all(each.size < last.size or last.size == math.inf for each in earlier)
    return is_largest and last.size - last.error >= CRITERION.grown_residue


def _have_decayed(recent: Sequence[Residue], periods: Sequence[int]) -> bool:
    *earlier, last = recent
    if not all(each.size + each.error >= last.size - last.error for each in earlier):
        return False
    bounds = {each.period: each.size + each.error for each in recent[-2:]}
    decay = min(1.0, bounds[last.period] / CRITERION.critical_residue)
    if last.period == periods[-1]:
        return False  # The next partial quotient is so large that ω is rational to within its precision.
    for period, next_period in itertools.pairwise([*periods, max(periods[-1], CRITERION.last_period)]):
        if period > last.period:
            bounds[period] = CRITERION.critical_residue * decay ** (period / last.period)
        limit = min(CRITERION.decayed_residue, CRITERION.decayed_product / (next_period // period))
        if bounds.get(period, 0.0) > limit:
            return False
    return True
