"""A torus on a regular grid in the original θ, however coarse."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vptori_cli.analysis.stretch import largest_eigenvalue
from vptori_cli.fourier import transforms
from vptori_cli.fourier.grid import Array
from vptori_cli.fourier.torus import Torus


def sample(torus: Torus, shape: Sequence[int]) -> tuple[Array, Array, Array]:
    """θ (d, *shape), k (n, *shape) and S (*shape). The values are exact: high modes are folded in, not dropped."""
    shape = tuple(shape)
    theta = np.indices(shape) / np.reshape(shape, (-1,) + (1,) * len(shape))
    places = [np.ravel_multi_index(tuple((sign * torus.modes).T), shape, mode="wrap") for sign in (1, -1)]

    def summed(coefficients: Array) -> Array:
        spectrum = np.zeros(math.prod(shape), complex)
        np.add.at(spectrum, places[0], coefficients / 2)
        np.add.at(spectrum, places[1], coefficients.conj() / 2)
        values = np.empty(shape)
        transforms.inverse(np.ascontiguousarray(spectrum.reshape(shape)[..., : shape[-1] // 2 + 1]), values)
        return values

    points = np.array([summed(row) for row in torus.coefficients]) + np.tensordot(torus.winding, theta, 1)
    slopes = np.array([[summed(1j * math.tau * j * row) for j in torus.modes.T] for row in torus.coefficients])
    return theta, points, largest_eigenvalue(np.moveaxis(slopes, (0, 1), (-2, -1)) + torus.winding)
