"""Integer relations among the components of ω. On a resonance there is no torus to find."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

# The largest coefficient sought, by dimension. Each search takes a few hundredths of a second.
_REACH = {1: 5000, 2: 80, 3: 14, 4: 6}
# A relation holds if it does to this, relative to its terms: a few roundings.
_ROUNDING = 1e-15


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
