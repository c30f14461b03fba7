"""The field lines of a toroidal magnetic field, as a flow in (R, Z) with the toroidal angle φ as time.

In cylindrical coordinates the field lines satisfy

    dR/dφ = R B_R / B_φ,    dZ/dφ = R B_Z / B_φ.

Since div B = 0, this flow preserves the volume B_φ dR dZ dφ.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.systems.definition import Definition

Field = Callable[[Array, dict[str, float]], Any]

# The user's function recovers R from x and y with at most this relative round-off.
_RADIUS_ROUND_OFF = 1e-15
# The Jacobian needs B at the same points as the rates do, but may be called only after all 12 stages of a time step.
_CACHED_CALLS = 12


class FieldLines:
    """The rates, Jacobian and density of the field-line flow, in the form that `define_system` takes.

    The methods take points (R, Z, φ) as an array (3, m), and a dict of parameters.

    Parameters
    ----------
    field : callable
        Takes Cartesian points (m, 3) and the parameters, and returns B (m, 3).
    gradient : callable or None
        Takes the same arguments and returns an array (m, 3, 3) whose element [:, i, j] is ∂B_j/∂x_i.

    Attributes
    ----------
    radii : (float, float)
        The bounds of R. A point on a bound is moved inwards by round-off, so that its x and y are inside too.
    """

    def __init__(self, field: Field, gradient: Field | None) -> None:
        self._field = field
        self._gradient = gradient
        self.radii = (-math.inf, math.inf)
        self._recent: dict[tuple[Any, ...], Array] = {}

    def rates(self, points: Array, parameters: dict[str, float]) -> Array:
        """Return dR/dφ and dZ/dφ, shape (2, m)."""
        b = self._cylindrical(points, parameters, may_recall=False)  # The field may have changed since.
        return np.asarray(points[0] * b[:2] / b[2])

    def density(self, points: Array, parameters: dict[str, float]) -> Array:
        """Return B_φ, shape (m,)."""
        return np.asarray(self._cylindrical(points, parameters)[2])

    def jacobian(self, points: Array, parameters: dict[str, float]) -> Array:
        """Return the derivatives of the rates with respect to R, Z and φ, shape (2, 3, m)."""
        assert self._gradient
        r = points[0]
        b = self._cylindrical(points, parameters)
        axes = _axes(points[2])
        gradient = self._call_checked("gradient", self._gradient, points, axes[0, 0], axes[0, 1], parameters, (3, 3))
        # The derivative of each cylindrical component of B along each cylindrical unit vector.
        slopes = np.einsum("bjm,mij,aim->bam", axes, gradient, axes)
        # A step dφ has length R dφ, and also rotates the unit vectors.
        slopes[:, 2] = r * slopes[:, 2] + np.array([b[2], 0 * r, -b[0]])
        derivatives = r * (slopes[:2] - b[:2, None] * slopes[2] / b[2]) / b[2]
        derivatives[:, 0] += b[:2] / b[2]
        return np.asarray(derivatives)

    def _cylindrical(self, points: Array, parameters: dict[str, float], may_recall: bool = True) -> Array:
        """Return B_R, B_Z and B_φ, shape (3, m). The latest results are cached, unless the points are symbolic."""
        is_symbolic = points.dtype == object
        key = () if is_symbolic else (points.tobytes(), *parameters.items())
        if may_recall and key in self._recent:
            return self._recent[key]
        cos, sin = np.cos(points[2]), np.sin(points[2])
        x, y, z = self._call_checked("field", self._field, points, cos, sin, parameters, (3,)).T
        b = np.array([x * cos + y * sin, z, y * cos - x * sin])
        if not is_symbolic:
            self._recent[key] = b
            if len(self._recent) > _CACHED_CALLS:
                del self._recent[next(iter(self._recent))]
        return b

    def _call_checked(
        self,
        name: str,
        function: Field,
        points: Array,
        cos: Array,
        sin: Array,
        parameters: dict[str, float],
        shape: tuple[int, ...],
    ) -> Array:
        """Call the user's function at points (R, Z, φ) with this cos φ and sin φ, and check its result."""
        r, z = points[0], points[1]
        if points.dtype == object:
            return np.asarray(function(np.column_stack([r * cos, r * sin, z]), dict(parameters)))
        r = np.minimum(np.maximum(r, self.radii[0] * (1 + _RADIUS_ROUND_OFF)), self.radii[1] * (1 - _RADIUS_ROUND_OFF))
        output = np.asarray(function(np.array([r * cos, r * sin, z]).T.copy(), dict(parameters)))
        if output.shape != (len(r), *shape) or output.dtype != float:
            returned = f"the {name} returned {output.dtype} of shape {output.shape} for {len(r)} points"
            raise InputError(f"{returned}, and float64 of shape {(len(r), *shape)} was expected")
        return output


def field_periods(definition: Definition) -> int | None:
    """Return the number of field periods of a magnetic field, or None for any other system."""
    return round(math.tau / definition.forcing) if definition.magnetic and definition.forcing else None


def _axes(phi: Array) -> Array:
    """The Cartesian components of the unit vectors in R, Z and φ, of shape (3, 3, m)."""
    cos = np.cos(phi)
    sin = np.sin(phi)
    zero = np.zeros(len(phi))
    return np.array([[cos, sin, zero], [zero, zero, zero + 1], [-sin, cos, zero]])
