"""Integer relations among the components of ω. On a resonance there is no torus to find."""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, partial
from operator import mul

from vptori_cli.rotation.reduction import reduced_basis

# The largest coefficient sought, by dimension. Each search takes a few hundredths of a second.
_REACH = {1: 5000, 2: 80, 3: 14, 4: 6}
# A relation holds if it does to this, relative to its terms: a few roundings.
_ROUNDING = 1e-15
# An approach this many times nearer than is usual for its ω stands out, like a term of 20 among 1s.
_UNUSUAL = 15
# Two frequencies are told apart after this many beats.
_BEATS = 10


@dataclass(frozen=True)
class Resonance:
    """The relation mode·ω = value."""

    mode: tuple[int, ...]
    value: int

    @property
    def order(self) -> int:
        return sum(map(abs, self.mode))

    def __str__(self) -> str:
        terms = [
            f"{'-' if j < 0 else '+'} {abs(j) if abs(j) > 1 else ''}ω{i + 1 if len(self.mode) > 1 else ''}"
            for i, j in enumerate(self.mode)
            if j
        ]
        return f"{' '.join(terms).removeprefix('+ ')} = {self.value}"


def lowest_resonance(omega: Sequence[float], flow: bool) -> Resonance | None:
    """The relation of lowest order: mode·ω is an integer for a map, and 0 for a flow."""
    reach, found = _REACH[len(omega)], []
    for mode in itertools.product(range(reach + 1), *[range(-reach, reach + 1)] * (len(omega) - 1)):
        terms = [j * value for j, value in zip(mode, omega, strict=True)]
        total = sum(terms)
        value = 0 if flow else round(total)
        if abs(total - value) <= _ROUNDING * sum(map(abs, terms)) and mode > (0,) * len(mode):
            found.append(Resonance(mode, value))
    return min(found, key=lambda resonance: resonance.order, default=None)


@dataclass(frozen=True)
class NearResonance:
    """A resonance that ω only comes near, and the `miss` in its equation: the distance times |mode|."""

    resonance: Resonance
    miss: float
    # The miss times the mode's length to the power of the free frequencies. For the best ω it stays near 1/2.
    quality: float

    def __str__(self) -> str:
        return f"ω is {self.miss / math.hypot(*self.resonance.mode):.1e} from the resonance {self.resonance}"


@lru_cache(maxsize=64)
def near_resonances(omega: tuple[float, ...], flow: bool) -> list[NearResonance]:
    """The best approximations by resonances, shortest mode first, as far as double precision tells them apart.

    They are the short vectors of a lattice, reduced again each time that the miss is given more weight.
    """
    frequencies = [value / max(map(abs, omega)) for value in omega] if flow else [*omega, -1.0]
    # Whole numbers make each miss exact. Rounded ones can send the reduction round in a circle.
    denominator = max(value.as_integer_ratio()[1] for value in map(float, frequencies))
    numerators = [int(Fraction(value) * denominator) for value in frequencies]
    size, d = len(frequencies), len(omega)
    basis = [[int(i == j) for j in range(size)] for i in range(size)]
    found: dict[tuple[int, ...], NearResonance] = {}

    def miss(vector: list[int]) -> float:
        return int(sum(map(mul, vector, numerators))) / denominator

    def dot(weight: float, a: list[int], b: list[int]) -> float:
        return float(sum(map(mul, a[:d], b[:d])) + (weight * miss(a)) * (weight * miss(b)))

    for weight in (3.0**power for power in range(1, 28 if size > 1 else 0)):
        basis = reduced_basis(basis, partial(dot, weight))
        for vector in (max(vector, [-x for x in vector]) for vector in basis if any(vector[:d])):
            mode, gap = tuple(vector[:d]), abs(miss(vector))
            quality = gap * math.hypot(*mode) ** (size - 1)
            found[mode] = NearResonance(Resonance(mode, 0 if flow else vector[d]), gap, quality)
    best: list[NearResonance] = []
    for approach in sorted(found.values(), key=lambda approach: math.hypot(*approach.resonance.mode)):
        if not best or _ROUNDING * 10 * best[-1].resonance.order < best[-1].miss > approach.miss:
            best.append(approach)
    return best


def unresolved_resonance(omega: Sequence[float], flow: bool, longest_mode: float, time: float) -> NearResonance | None:
    """A resonance up to that mode which ω is unusually near, and which takes longer than `time` to tell from it."""
    found = near_resonances(tuple(omega), flow)
    usual = statistics.median([approach.quality for approach in found] or [0.0])
    near = (a for a in found if math.hypot(*a.resonance.mode) < longest_mode and a.miss * time < _BEATS)
    return next((approach for approach in near if approach.quality < usual / _UNUSUAL), None)


def nearest_resonance(omega: Sequence[float], flow: bool) -> NearResonance | None:
    """Of the resonances that a grid could hold, the one that ω is nearest for its order."""
    longest = 100 if len(omega) - flow > 1 else 1000
    found = (a for a in near_resonances(tuple(omega), flow) if math.hypot(*a.resonance.mode) < longest)
    telling = (a for a in found if a.resonance.order > 1 or a.miss < 0.01)  # any ω is fairly near a whole number
    return min(telling, key=lambda approach: approach.quality, default=None)
