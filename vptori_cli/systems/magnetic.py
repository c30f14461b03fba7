"""The lines of a magnetic field, as a flow in (R, Z) that is forced in the toroidal angle φ."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError

Field = Callable[[Array, dict[str, float]], Any]


class FieldLines:
    """dR/dφ = R B_R/B_φ and dZ/dφ = R B_Z/B_φ. Since div B = 0, they preserve the density B_φ.

    `field` takes Cartesian points (m, 3) to B (m, 3), and `gradient` to ∂B_j/∂x_i as (m, i, j).
    """

    def __init__(self, field: Field, gradient: Field | None) -> None:
        self._field, self._gradient = field, gradient
        # The rates, the Jacobian and the density are asked for in turn, with perhaps some differences in between.
        self._recent: list[tuple[Array, dict[str, float], Array]] = []

    def rates(self, points: Array, parameters: dict[str, float]) -> Array:
        b = self._cylindrical(points, parameters)
        return np.asarray(points[0] * b[:2] / b[2])

    def density(self, points: Array, parameters: dict[str, float]) -> Array:
        return np.asarray(self._cylindrical(points, parameters)[2])

    def jacobian(self, points: Array, parameters: dict[str, float]) -> Array:
        """The derivatives of the rates in R, Z and φ, of shape (2, 3, m)."""
        assert self._gradient
        r, b, axes = points[0], self._cylindrical(points, parameters), _axes(points[2])
        gradient = _called("gradient", self._gradient, points, parameters, (3, 3))
        slopes = np.einsum("bjm,mij,aim->bam", axes, gradient, axes)  # of each component, along each unit vector
        # A step in φ is R times as long, and turns the unit vectors too.
        slopes[:, 2] = r * slopes[:, 2] + np.array([b[2], 0 * r, -b[0]])
        found = r * (slopes[:2] - b[:2, None] * slopes[2] / b[2]) / b[2]
        found[:, 0] += b[:2] / b[2]
        return np.asarray(found)

    def _cylindrical(self, points: Array, parameters: dict[str, float]) -> Array:
        """B_R, B_Z and B_φ, from one evaluation of the field however often they are asked for."""
        for known, values, b in self._recent:
            if values == parameters and np.array_equal(known, points):
                return b
        b = np.einsum("bjm,mj->bm", _axes(points[2]), _called("field", self._field, points, parameters, (3,)))
        self._recent = [(points.copy(), dict(parameters), b), *self._recent[:1]]
        return np.asarray(b)


def _axes(phi: Array) -> Array:
    """The Cartesian components of the unit vectors in R, Z and φ, of shape (3, 3, m)."""
    cos, sin, zero = np.cos(phi), np.sin(phi), np.zeros(len(phi))
    return np.array([[cos, sin, zero], [zero, zero, zero + 1], [-sin, cos, zero]])


def _called(name: str, function: Field, points: Array, parameters: dict[str, float], shape: tuple[int, ...]) -> Array:
    """The user's function at points (R, Z, φ). It is spared those that have no value, as after an escape."""
    is_finite, result = np.isfinite(points).all(0), np.full((points.shape[1], *shape), np.nan)
    r, z, phi = points[:, is_finite]
    if len(r):
        found = np.asarray(function(np.column_stack([r * np.cos(phi), r * np.sin(phi), z]), dict(parameters)))
        if found.shape != (len(r), *shape) or found.dtype != float:
            returned = f"the {name} returned {found.dtype} of shape {found.shape} for {len(r)} points"
            raise InputError(f"{returned}, and float64 of shape {(len(r), *shape)} was expected")
        result[is_finite] = found
    return result
