"""A torus on a regular grid in the original θ, however coarse."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from vptori_cli.analysis.stretch import largest_eigenvalue
from vptori_cli.core.arrays import Array
from vptori_cli.fourier import transforms
from vptori_cli.fourier.torus import Torus

# This many of the strongest modes give a torus's place in space well enough.
_STRONGEST = 2000
# The points on each axis of the grid on which it is looked at, by dimension.
_SAMPLES = {1: 4096, 2: 64, 3: 16, 4: 8}


def truncate_series(torus: Torus, count: int) -> Torus:
    """The torus with its mean and this many of its strongest modes alone."""
    return torus.with_modes(np.r_[0, 1 + np.argsort(-torus.power[1:])[:count]])


def coarse_view(torus: Torus) -> tuple[Torus, tuple[int, ...]]:
    """The torus with its strongest modes alone, and a grid on which to look at it."""
    d = len(torus.omega)
    return truncate_series(torus, _STRONGEST), (_SAMPLES[d],) * d


def sample(torus: Torus, shape: Sequence[int]) -> tuple[Array, Array, Array]:
    """θ (d, *shape), k (n, *shape) and S (*shape). The values are exact: high modes are folded in, not dropped."""
    theta = np.indices(tuple(shape)) / np.reshape(shape, (-1,) + (1,) * len(shape))
    points = _summed(torus, torus.coefficients, shape) + np.tensordot(torus.winding, theta, 1)
    return theta, points, largest_eigenvalue(sample_tangents(torus, shape))


def sample_tangents(torus: Torus, shape: Sequence[int]) -> Array:
    """Dk, of shape (*shape, n, d)."""
    slopes = np.array([_summed(torus, 1j * math.tau * j * torus.coefficients, shape) for j in torus.modes.T])
    return np.asarray(np.moveaxis(slopes, (1, 0), (-2, -1)) + torus.winding)


def area_elements(torus: Torus) -> Array:
    """The d-dimensional area that Dk spans, on a grid over the torus."""
    tangents = sample_tangents(*coarse_view(torus))
    return np.asarray(np.sqrt(abs(np.linalg.det(tangents.swapaxes(-1, -2) @ tangents))))


def _summed(torus: Torus, coefficients: NDArray[np.complex128], shape: Sequence[int]) -> Array:
    places = [np.ravel_multi_index(tuple((sign * torus.modes).T), shape, mode="wrap") for sign in (1, -1)]
    values = np.empty((len(coefficients), *shape))
    for row, field in zip(coefficients, values, strict=True):
        spectrum = np.zeros(math.prod(shape), complex)
        np.add.at(spectrum, places[0], row / 2)
        np.add.at(spectrum, places[1], row.conj() / 2)
        transforms.inverse(np.ascontiguousarray(spectrum.reshape(1, *shape)[..., : shape[-1] // 2 + 1]), field[None])
    return values
