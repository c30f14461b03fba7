"""Integer relations among the components of ω. On a resonance there is no torus to find.

A resonance is a relation j·ω = p with a nonzero integer vector j, where p is an integer for a map and 0 for a flow. For
a relation that is met only approximately, the *miss* is |j·ω − p| and the *quality* is miss · |j|^f. Here f is the
number of independent frequency ratios, which is d for a map and d − 1 for a flow. The quality of a badly approximable ω
is bounded away from 0.
"""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, partial
from operator import mul

from vptori_cli.core.rotation.reduction import reduced_basis

# The largest coefficient sought, by dimension. Each search takes a few hundredths of a second.
_MAX_COEFFICIENT = {1: 5000, 2: 80, 3: 14, 4: 6}
# A relation counts as exact if it holds to this relative accuracy, which allows for a few roundings.
_ROUNDING = 1e-15
# A near resonance is unusual if its quality is this many times below the median for its ω. It then resembles a term of
# 20 in a continued fraction of 1s.
_UNUSUAL = 15
# Two frequencies can be distinguished after this many beats.
_BEATS = 10


@dataclass(frozen=True)
class Resonance:
    """The relation mode·ω = value."""

    mode: tuple[int, ...]
    value: int

    @property
    def order(self) -> int:
        """The sum of the absolute values of the coefficients."""
        return sum(map(abs, self.mode))

    def __str__(self) -> str:
        terms = [
            f"{'-' if j < 0 else '+'} {abs(j) if abs(j) > 1 else ''}ω{i + 1 if len(self.mode) > 1 else ''}"
            for i, j in enumerate(self.mode)
            if j
        ]
        return f"{' '.join(terms).removeprefix('+ ')} = {self.value}"


def lowest_resonance(omega: Sequence[float], flow: bool) -> Resonance | None:
    """Find the exact resonance of lowest order.

    Parameters
    ----------
    omega
        The rotation vector.
    flow
        Whether ω belongs to a flow.

    Returns
    -------
    Resonance or None
        The relation, or None if there is no relation with small coefficients.

    Examples
    --------
    >>> print(lowest_resonance([0.25], flow=False))
    4ω = 1
    """
    max_coefficient = _MAX_COEFFICIENT[len(omega)]
    found = []
    for mode in itertools.product(
        range(max_coefficient + 1), *[range(-max_coefficient, max_coefficient + 1)] * (len(omega) - 1)
    ):
        terms = [j * value for j, value in zip(mode, omega, strict=True)]
        total = sum(terms)
        value = 0 if flow else round(total)
        if abs(total - value) <= _ROUNDING * sum(map(abs, terms)) and mode > (0,) * len(mode):
            found.append(Resonance(mode, value))
    return min(found, key=lambda resonance: resonance.order, default=None)


@dataclass(frozen=True)
class NearResonance:
    """A resonance that ω nearly satisfies, with the miss and the quality that the module's docstring defines."""

    resonance: Resonance
    miss: float
    # For the most irrational ω, the quality of the best approximations stays near 1/2.
    quality: float

    def __str__(self) -> str:
        return f"ω is {self.miss / math.hypot(*self.resonance.mode):.1e} from the resonance {self.resonance}"


@lru_cache(maxsize=64)
def near_resonances(omega: tuple[float, ...], flow: bool) -> list[NearResonance]:
    """List the best approximations of ω by resonances, as far as double precision can distinguish them.

    They are the short vectors of an integer lattice in the norm |j|² + (weight · miss)². The lattice is reduced again
    each time that the weight is tripled.

    Parameters
    ----------
    omega
        The rotation vector.
    flow
        Whether ω belongs to a flow. The frequencies of a flow are first divided by the largest frequency.

    Returns
    -------
    list of NearResonance
        The approximations, in the order of increasing |j| and decreasing miss.
    """
    frequencies = [value / max(map(abs, omega)) for value in omega] if flow else [*omega, -1.0]
    # Integer arithmetic makes each miss exact. With rounded misses, the reduction could cycle.
    denominator = max(value.as_integer_ratio()[1] for value in map(float, frequencies))
    numerators = [int(Fraction(value) * denominator) for value in frequencies]
    size = len(frequencies)
    d = len(omega)
    basis = [[int(i == j) for j in range(size)] for i in range(size)]
    found: dict[tuple[int, ...], NearResonance] = {}

    def miss(vector: list[int]) -> float:
        return int(sum(map(mul, vector, numerators))) / denominator

    def dot(weight: float, a: list[int], b: list[int]) -> float:
        return float(sum(map(mul, a[:d], b[:d])) + (weight * miss(a)) * (weight * miss(b)))

    for weight in (3.0**power for power in range(1, 28 if size > 1 else 0)):
        basis = reduced_basis(basis, partial(dot, weight))
        for vector in (max(vector, [-x for x in vector]) for vector in basis if any(vector[:d])):
            mode = tuple(vector[:d])
            gap = abs(miss(vector))
            quality = gap * math.hypot(*mode) ** (size - 1)
            found[mode] = NearResonance(Resonance(mode, 0 if flow else vector[d]), gap, quality)
    best: list[NearResonance] = []
    for approach in sorted(found.values(), key=lambda approach: math.hypot(*approach.resonance.mode)):
        if not best or _ROUNDING * 10 * best[-1].resonance.order < best[-1].miss > approach.miss:
            best.append(approach)
    return best


def unresolved_resonance(omega: Sequence[float], flow: bool, longest_mode: float, time: float) -> NearResonance | None:
    """Find a resonance that is unusually near ω, and that an orbit of a given duration cannot distinguish from ω.

    Parameters
    ----------
    omega
        The rotation vector.
    flow
        Whether ω belongs to a flow.
    longest_mode
        The bound on |j|.
    time
        The duration of the orbit.

    Returns
    -------
    NearResonance or None
        The first resonance with miss · time < 10 and a quality below 1/15 of the median quality, if there is one.
    """
    found = near_resonances(tuple(omega), flow)
    usual = statistics.median([approach.quality for approach in found] or [0.0])
    near = (a for a in found if math.hypot(*a.resonance.mode) < longest_mode and a.miss * time < _BEATS)
    return next((approach for approach in near if approach.quality < usual / _UNUSUAL), None)


def nearest_resonance(omega: Sequence[float], flow: bool) -> NearResonance | None:
    """Find the resonance of least quality among the modes that a Fourier grid could hold.

    Parameters
    ----------
    omega
        The rotation vector.
    flow
        Whether ω belongs to a flow.

    Returns
    -------
    NearResonance or None
        The resonance, with |j| < 1000 for one frequency ratio and |j| < 100 for more.
    """
    longest = 100 if len(omega) - flow > 1 else 1000
    found = (a for a in near_resonances(tuple(omega), flow) if math.hypot(*a.resonance.mode) < longest)
    significant = (a for a in found if a.resonance.order > 1 or a.miss < 0.01)  # any ω is near some integer
    return min(significant, key=lambda approach: approach.quality, default=None)
