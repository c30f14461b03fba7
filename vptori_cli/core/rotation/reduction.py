"""Short bases of lattices."""

from __future__ import annotations

import itertools
from collections.abc import Callable

# A vector is reduced by another vector if its projection on that vector exceeds this value. The value is just above
# 1/2, so that round-off cannot make the reduction cycle.
_MIN_PROJECTION = 0.51


def reduced_basis(basis: list[list[int]], dot: Callable[[list[int], list[int]], float]) -> list[list[int]]:
    """Shorten a lattice basis by Lagrange's reduction of each pair of vectors, until no pair changes.

    Parameters
    ----------
    basis
        The integer basis vectors.
    dot
        The inner product in which the vectors should be short.

    Returns
    -------
    list of list of int
        A basis of the same lattice.

    Examples
    --------
    >>> reduced_basis([[1, 0], [5, 1]], lambda a, b: a[0] * b[0] + a[1] * b[1])
    [[1, 0], [0, 1]]
    """
    basis = list(basis)
    changed = True
    while changed:
        changed = False
        for i, j in itertools.permutations(range(len(basis)), 2):
            squared_length = dot(basis[j], basis[j])
            projection = dot(basis[i], basis[j]) / squared_length if squared_length else 0.0
            if abs(projection) > _MIN_PROJECTION:
                basis[i] = [x - round(projection) * y for x, y in zip(basis[i], basis[j], strict=True)]
                changed = True
    return basis
