"""Short bases of lattices."""

from __future__ import annotations

import itertools
from collections.abc import Callable

# A vector is shortened by another if its projection on that is more than this: just over a half, so that round-off
# can't send the reduction round in a circle.
_WORTH_REDUCING = 0.51


def reduced_basis(basis: list[list[int]], dot: Callable[[list[int], list[int]], float]) -> list[list[int]]:
    """A basis of the same lattice whose vectors are short in the inner product: Lagrange's reduction of each pair."""
    basis, changed = list(basis), True
    while changed:
        changed = False
        for i, j in itertools.permutations(range(len(basis)), 2):
            length = dot(basis[j], basis[j])
            if length and abs(projection := dot(basis[i], basis[j]) / length) > _WORTH_REDUCING:
                basis[i], changed = [x - round(projection) * y for x, y in zip(basis[i], basis[j], strict=True)], True
    return basis
