"""The shape of a spectrum: the lattice basis in which it is compact, and its extent on each axis.

The large modes of a 2-torus lie in a thin tilted band along the resonant direction j·ω ≈ integer. A grid in the
coordinates θ would waste most of its points. The change of coordinates θ = Bφ, with B in GL(d, Z), maps the torus to
itself and maps the mode j to m = Bᵀj. A suitable B turns the band into a small box.

A mode of amplitude a above a level t has the weight a^¼ − t^¼. B is found by reducing the integer lattice in the
quadratic form Σ weight · j jᵀ. The basis is then improved by a local search that minimises Σ weight · mᵢ⁸ on each axis.
"""

from __future__ import annotations

import itertools
import math
import operator
from bisect import bisect_left
from functools import cache

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array
from vptori_cli.core.rotation.reduction import reduced_basis
from vptori_cli.tori.fourier.grid import Basis, Grid
from vptori_cli.tori.fourier.torus import Torus

# The basis is fitted to a sample of at most this many modes, which shows the shape as well as all the modes do.
_SAMPLE = 12_000


def compact_basis(torus: Torus, amplitude: float) -> Basis:
    """Find the lattice basis in which the large modes of a torus fill a small box.

    Parameters
    ----------
    torus
        The torus.
    amplitude
        The level t. Modes of a smaller amplitude are ignored.

    Returns
    -------
    Basis
        The matrix B in GL(d, Z). The longest axis of the box comes last.
    """
    stride = 1 + len(torus.modes) // _SAMPLE
    weights = _weights(torus.power[::stride], amplitude)
    modes = torus.modes[::stride][weights > 0].astype(float)
    weights = weights[weights > 0]
    d = modes.shape[1]
    # The small multiple of the identity keeps the form definite when all the modes lie on one line.
    form = modes.T * weights @ modes + (0.01 * weights.sum() or 1) * np.eye(d)
    vectors = np.array(reduced_basis(np.eye(d, dtype=int).tolist(), lambda a, b: float(a @ form @ b)), np.int64)

    # The quadratic form treats the spectrum as an ellipse. A real spectrum has arms, which the eighth moment detects.
    def eighth_moments(candidates: NDArray[np.int64]) -> Array:
        return np.asarray(np.square(candidates @ modes.T) ** 4 @ weights)

    combinations = np.array(list(itertools.product((0, 1, -1), repeat=d - 1)), dtype=np.int64).reshape(3 ** (d - 1), -1)
    for axis in [*range(d)] * 2:
        candidates = vectors[axis] + combinations @ np.delete(vectors, axis, 0)
        vectors[axis] = candidates[np.argmin(eighth_moments(candidates))]
    vectors = vectors[np.argsort(eighth_moments(vectors), kind="stable")]
    return tuple(map(tuple, vectors.T.tolist()))


def tails(torus: Torus, basis: Basis) -> list[Array]:
    """Measure the tail of a spectrum along each axis of a basis.

    Parameters
    ----------
    torus
        The torus.
    basis
        The lattice basis B.

    Returns
    -------
    list of Array
        One array for each axis. Its entry i is the RMS of the part of the series with |m| > i on that axis. The last
        entry is 0.
    """
    result = []
    for direction in zip(*basis, strict=True):
        profile = np.append(np.bincount(abs(sum(map(operator.mul, direction, torus.modes.T))), torus.power), 0.0)
        tail = np.sqrt(np.cumsum(profile[:0:-1])[::-1] / 2)
        result.append(tail[: np.count_nonzero(tail) + 1])
    return result


def extent(tail: Array, level: float) -> float:
    """Find the mode number at which a tail falls to a level, by interpolation in its logarithm.

    Parameters
    ----------
    tail
        One of the arrays from `tails`.
    level
        The RMS to which the tail must fall.

    Returns
    -------
    float
        The mode number.

    Examples
    --------
    >>> round(extent(np.array([1e-1, 1e-3, 1e-5, 0.0]), 1e-4), 6)
    1.5
    """
    index = int(np.count_nonzero(tail > level))
    if index == 0 or tail[index] == 0:
        return float(index)
    return index - math.log(level / tail[index]) / math.log(tail[index - 1] / tail[index])


def grid_for(torus: Torus, amplitude: float) -> Grid:
    """Choose a grid on which to sample a torus.

    Parameters
    ----------
    torus
        The torus.
    amplitude
        The RMS of the tail that may be neglected.

    Returns
    -------
    Grid
        A grid in the compact basis with at least 3J + 16 points on each axis, where J is the extent of the tail.
    """
    basis = compact_basis(torus, amplitude)
    return Grid.regular([fast_length(3 * extent(tail, amplitude) + 16) for tail in tails(torus, basis)], basis=basis)


def decay_indicator(torus: Torus, amplitude: float) -> float:
    """Compute the spectral-decay indicator Σ (a^¼ − t^¼), over the modes whose amplitude a exceeds a level t.

    The indicator is a soft count of the large modes, and varies as the inverse of the product of the spectrum's decay
    rates. Unlike a fitted decay rate, it grows smoothly as resonances emerge, and needs no choice of direction or
    basis.

    Parameters
    ----------
    torus
        The torus.
    amplitude
        The level t.

    Returns
    -------
    float
        The indicator.
    """
    return float(_weights(torus.power[torus.power > amplitude**2], amplitude).sum())


def _weights(power: Array, amplitude: float) -> Array:
    """Return a^¼ − t^¼ for modes whose squared amplitudes are `power`, where t is `amplitude`."""
    return np.asarray(np.sqrt(np.sqrt(np.sqrt(power))) - amplitude**0.25)


@cache
def fast_lengths() -> list[int]:
    """Return, in increasing order, the even lengths below 2³¹ of the form 2^a 3^b 5^c 7^e with e ≤ 2."""
    lengths = [2**power for power in range(1, 31)]
    for prime in (3, 5, 7):
        lengths = [length * prime**power for length in lengths for power in range(20 if prime < 7 else 3)]
        lengths = [length for length in lengths if length < 2**31]
    return sorted(lengths)


def fast_length(at_least: float) -> int:
    """Return the least of the `fast_lengths` that is not below `at_least`."""
    lengths = fast_lengths()
    return lengths[min(bisect_left(lengths, at_least), len(lengths) - 1)]
