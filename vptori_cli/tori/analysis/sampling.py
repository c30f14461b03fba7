"""The values of a torus on a regular grid in θ, which may be far coarser than the torus's spectrum."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array
from vptori_cli.tori.analysis.stretch import largest_eigenvalue
from vptori_cli.tori.fourier import transforms
from vptori_cli.tori.fourier.torus import Torus

# This many of the largest modes locate a torus in space well enough.
_COARSE_MODES = 2000
# The number of points on each axis of the coarse grid, for each dimension d.
_SAMPLES = {1: 4096, 2: 64, 3: 16, 4: 8}


def truncate_series(torus: Torus, count: int) -> Torus:
    """Return the torus with only its mean and its `count` largest modes."""
    return torus.with_modes(np.r_[0, 1 + np.argsort(-torus.power[1:])[:count]])


def coarse_view(torus: Torus) -> tuple[Torus, tuple[int, ...]]:
    """Return the torus with only its 2000 largest modes, and the shape of a coarse grid on which to sample it."""
    d = len(torus.omega)
    return truncate_series(torus, _COARSE_MODES), (_SAMPLES[d],) * d


def sample(torus: Torus, shape: Sequence[int]) -> tuple[Array, Array, Array]:
    """Evaluate a torus on a regular grid. The values are exact, because the high modes are aliased instead of dropped.

    Parameters
    ----------
    torus
        The torus.
    shape
        The number of points on each axis.

    Returns
    -------
    theta
        Array: θ, with shape (d, *shape).
    points
        Array: k(θ), with shape (n, *shape).
    stretch
        Array: S(θ), with the shape of the grid.
    """
    theta = np.indices(tuple(shape)) / np.reshape(shape, (-1,) + (1,) * len(shape))
    points = _summed(torus, torus.coefficients, shape) + np.tensordot(torus.winding, theta, 1)
    return theta, points, largest_eigenvalue(sample_tangents(torus, shape))


def sample_tangents(torus: Torus, shape: Sequence[int]) -> Array:
    """Return Dk on a regular grid of this shape. The result has the shape (*shape, n, d)."""
    derivatives = np.array([_summed(torus, 1j * math.tau * j * torus.coefficients, shape) for j in torus.modes.T])
    return np.asarray(np.moveaxis(derivatives, (1, 0), (-2, -1)) + torus.winding)


def area_elements(torus: Torus) -> Array:
    """Return the d-dimensional area that the columns of Dk span, at each point of a coarse grid."""
    tangents = sample_tangents(*coarse_view(torus))
    return np.asarray(np.sqrt(abs(np.linalg.det(tangents.swapaxes(-1, -2) @ tangents))))


def _summed(torus: Torus, coefficients: NDArray[np.complex128], shape: Sequence[int]) -> Array:
    """Sum a series with the modes of a torus and these coefficients (rows, m). The shape is (rows, *shape)."""
    indices = [np.ravel_multi_index(tuple((sign * torus.modes).T), shape, mode="wrap") for sign in (1, -1)]
    values = np.empty((len(coefficients), *shape))
    for row, field in zip(coefficients, values, strict=True):
        spectrum = np.zeros(math.prod(shape), complex)
        np.add.at(spectrum, indices[0], row / 2)
        np.add.at(spectrum, indices[1], row.conj() / 2)
        transforms.inverse(np.ascontiguousarray(spectrum.reshape(1, *shape)[..., : shape[-1] // 2 + 1]), field[None])
    return values
