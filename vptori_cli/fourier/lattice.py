"""Fitting a grid to a spectrum: the lattice basis in which it is compact, and its extent on each axis."""

from __future__ import annotations

import itertools
import math
import operator
from bisect import bisect_left
from functools import cache

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array
from vptori_cli.fourier.grid import Basis, Grid
from vptori_cli.fourier.torus import Torus
from vptori_cli.rotation.reduction import reduced_basis

# The outline of a spectrum is as clear from this many of its modes as from all of them.
_SAMPLE = 12_000


def compact_basis(torus: Torus, amplitude: float) -> Basis:
    """B in GL(d, Z) for which the modes above `amplitude` fill a small box in m = Bᵀj, longest axis last."""
    stride = 1 + len(torus.modes) // _SAMPLE
    weights = _significance(torus.power[::stride], amplitude)
    modes, weights = torus.modes[::stride][weights > 0].astype(float), weights[weights > 0]
    d = modes.shape[1]
    # The small multiple of the identity keeps the form definite when all the modes lie on one line.
    form = modes.T * weights @ modes + (0.01 * weights.sum() or 1) * np.eye(d)
    vectors = np.array(reduced_basis(np.eye(d, dtype=int).tolist(), lambda a, b: float(a @ form @ b)), np.int64)

    # The covariance sees an ellipse. A real spectrum has arms, so finish on a higher moment.
    def extents(candidates: NDArray[np.int64]) -> Array:
        return np.asarray(np.square(candidates @ modes.T) ** 4 @ weights)

    mixes = np.array(list(itertools.product((0, 1, -1), repeat=d - 1)), dtype=np.int64).reshape(3 ** (d - 1), -1)
    for axis in [*range(d)] * 2:
        candidates = vectors[axis] + mixes @ np.delete(vectors, axis, 0)
        vectors[axis] = candidates[np.argmin(extents(candidates))]
    vectors = vectors[np.argsort(extents(vectors), kind="stable")]
    return tuple(map(tuple, vectors.T.tolist()))


def tails(torus: Torus, basis: Basis) -> list[Array]:
    """For each axis, the RMS of the modes with |m| > 0, 1, 2, ... on it. The last entry is 0."""
    result = []
    for direction in zip(*basis, strict=True):
        profile = np.append(np.bincount(abs(sum(map(operator.mul, direction, torus.modes.T))), torus.power), 0.0)
        tail = np.sqrt(np.cumsum(profile[:0:-1])[::-1] / 2)
        result.append(tail[: np.count_nonzero(tail) + 1])
    return result


def extent(tail: Array, level: float) -> float:
    """The mode number at which a tail falls to `level`, interpolated in its logarithm."""
    index = int(np.count_nonzero(tail > level))
    if index == 0 or tail[index] == 0:
        return float(index)
    return index - math.log(level / tail[index]) / math.log(tail[index - 1] / tail[index])


def grid_for(torus: Torus, amplitude: float) -> Grid:
    """A grid that resolves the modes above `amplitude` one and a half times over."""
    basis = compact_basis(torus, amplitude)
    return Grid.regular([fast_length(3 * extent(tail, amplitude) + 16) for tail in tails(torus, basis)], basis=basis)


def decay_indicator(torus: Torus, amplitude: float) -> float:
    """A soft count of the modes above `amplitude`: the sum of their fourth roots, less that of `amplitude`.

    It varies as the inverse of the product of the spectrum's decay rates. Unlike a fitted rate, it
    grows smoothly as resonances emerge one by one, and needs no choice of direction or basis.
    """
    return float(_significance(torus.power[torus.power > amplitude**2], amplitude).sum())


def _significance(power: Array, amplitude: float) -> Array:
    return np.asarray(np.sqrt(np.sqrt(np.sqrt(power))) - amplitude**0.25)


@cache
def fast_lengths() -> list[int]:
    """Transform lengths with small prime factors, in order."""
    lengths = [2**power for power in range(1, 31)]
    for prime in (3, 5, 7):
        lengths = [length * prime**power for length in lengths for power in range(20 if prime < 7 else 3)]
        lengths = [length for length in lengths if length < 2**31]
    return sorted(lengths)


def fast_length(at_least: float) -> int:
    """The first fast length that is long enough."""
    lengths = fast_lengths()
    return lengths[min(bisect_left(lengths, at_least), len(lengths) - 1)]
