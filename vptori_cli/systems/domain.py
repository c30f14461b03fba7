"""The region in which a system has a value.

Outside its domain a system has the value NaN, like an undefined formula, and a Python function is not called.
An orbit that leaves the domain therefore counts as escaped. An angle cannot leave the domain, because it is reduced by
whole periods until it lies between its bounds. A point that is outside only by round-off is put on the boundary, so
that an orbit can stay on a wall.

For a Python function these rules are applied to arrays. For formulas they are recorded, and so compiled into the loops.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.jit.functions import array_function
from vptori_cli.jit.program import Program, Symbolic, Value
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.formula.equations import callables
from vptori_cli.systems.formula.expression import Functions, Library
from vptori_cli.systems.units import Units

# A point may be outside a bound by this relative amount.
_ROUND_OFF = 1e-12
# This multiple of a round-off error is a whole number.
_TO_WHOLE = 2.0**400

_ARRAY_FUNCTIONS = Library(array_function)


@dataclass(frozen=True, eq=False)
class Domain:
    """A box in the user's variables, which includes its boundary.

    Attributes
    ----------
    names
        The n variables.
    lower, upper : (n, 1)
        The bounds of each variable, which may be infinite.
    periods : (n, 1)
        The period of each angle that has bounds, and 0 for every other variable.
    exclusions
        Conditions that mark further points as outside.
    """

    names: tuple[str, ...]
    lower: Array
    upper: Array
    periods: Array
    exclusions: tuple[Condition, ...]

    @classmethod
    def of(cls, definition: Definition) -> Domain:
        """Return the domain of a system. `Definition.domain` keeps the result."""
        given = {each.name: (each.lower, each.upper, each.period) for each in definition.bounds}
        rows = np.array([given.get(name, (-math.inf, math.inf, 0.0)) for name in definition.variables])
        lower, upper, periods = rows.T[..., None]
        return cls(definition.variables, lower, upper, periods, definition.exclusions)

    def contains(self, points: Array, parameters: dict[str, float]) -> Flags:
        """Return whether each of the points (n, m) is finite and lies in the domain. Angles must be reduced first."""
        is_inside = ((points >= self.lower) & (points <= self.upper) & np.isfinite(points)).all(0)
        if self.exclusions:
            with np.errstate(all="ignore"):  # A condition may have no value at a point.
                for excess in self._excesses(dict(zip(self.names, points, strict=True)) | parameters, _ARRAY_FUNCTIONS):
                    is_inside &= ~np.greater(excess, 0)
        return np.asarray(is_inside)

    def surely_contains(self, points: Array) -> bool:
        """Return quickly whether there are no exclusions, and all the points (n, m) lie strictly inside the box."""
        return not self.exclusions and np.count_nonzero((points > self.lower) & (points < self.upper)) == points.size

    def nearest(self, points: Array) -> Array:
        """Return the nearest points (n, m) of the box. Angles are left as they are."""
        return np.where(self.periods, points, points.clip(self.lower, self.upper))

    def moved_inside(self, points: Array) -> Array:
        """Return the points (n, m), with any variable that is outside its bounds put midway between them.

        A variable with only one bound is mirrored in it.
        """
        nearest = self.nearest(points)
        with np.errstate(invalid="ignore"):  # A variable may have no bounds.
            middle = (self.lower + self.upper) / 2
        return np.where((nearest != points) & np.isfinite(middle), middle, 2 * nearest - points)

    def snapped(self, points: Array, units: Units) -> Array:
        """Return the points (n, m), with any variable that is outside its bounds only by round-off put on its bound."""
        nearest = self.nearest(points)
        if (nearest == points).all():
            return nearest
        with np.errstate(invalid="ignore"):  # A point may be infinite.
            return np.where(abs(points - nearest) <= self._margins(units), nearest, points)

    def reduced(self, points: Array) -> Array:
        """Return the points (n, m) with each bounded angle moved between its bounds, or the same array if none is."""
        rows = self._angle_rows
        if not rows:
            return points
        lower = self.lower[rows]
        points = points.copy()
        points[rows] = np.minimum(lower + (points[rows] - lower) % self.periods[rows], self.upper[rows])
        return points

    def describe_violation(self, point: Array) -> str | None:
        """Name the first variable of a point (n,) that is outside its bounds, or return None if there is none.

        The text ends with a comma, because the caller appends the point.
        """
        is_outside = ((point < self.lower[:, 0]) | (point > self.upper[:, 0])) & (self.periods[:, 0] == 0)
        if not is_outside.any():
            return None
        row = int(is_outside.argmax())
        bounds = f"{self.lower[row, 0]:.9g} to {self.upper[row, 0]:.9g}"
        return f"{self.names[row]} is outside the system's domain, {bounds},"

    def record_confined(self, program: Program, point: Symbolic, units: Units) -> tuple[Symbolic, Symbolic, list[Any]]:
        """Record `reduced` and `snapped` for a symbolic point (n,).

        Returns
        -------
        confined : symbolic array, shape (n,)
            The point at which to evaluate the formulas. Its derivative with respect to `point` is the identity.
        turns : symbolic array, shape (n,)
            The whole periods that were taken off the angles.
        excesses : list
            Values of which one is positive if the point is outside the box.
        """
        confined = point.copy()
        turns = np.zeros(len(point)).astype(object)
        excesses = []
        rows = np.hstack([self.lower, self.upper, self.periods, self._margins(units)]).tolist()
        for row, (lower, upper, period, margin) in enumerate(rows):
            if period:
                turns[row] = period * program.apply("rint", (point[row] - lower) * (1 / period) - 0.5)
            x = point[row] - turns[row]
            shift: Any = 0.0
            for bound, outward in ((lower, -1.0), (upper, 1.0)):
                if math.isfinite(bound):
                    beyond = (x - bound) * outward
                    shift = program.choose(beyond, bound - x, shift)
                    excesses += [] if period else [beyond - margin]
            confined[row] = x + _without_derivative(program, shift * _TO_WHOLE) * (1 / _TO_WHOLE)
        return confined, turns, excesses

    def record_mask(self, program: Program, excesses: list[Any], values: dict[str, Any], functions: Functions) -> Any:
        """Record 1 inside the domain and NaN outside, from the results of `record_confined` and the named values."""
        mask = 1.0
        for excess in (*excesses, *self._excesses(values, functions)):
            mask = program.choose(excess, math.nan, mask)
        return _without_derivative(program, mask)

    def _excesses(self, values: dict[str, Any], functions: Functions) -> list[Any]:
        """Return a value for each exclusion, which is positive where it holds."""
        return [each.formula.evaluate(values, callables(values, functions)) - each.bound for each in self.exclusions]

    def _margins(self, units: Units) -> Array:
        """Return the round-off (n, 1) in each variable at its bounds. A single bound says nothing of the scale."""
        sizes = np.nan_to_num(abs(np.hstack([self.lower, self.upper])), posinf=0).max(1, keepdims=True)
        scales = np.where(np.isfinite(self.upper - self.lower), 0.0, np.array(units.variables)[:, None])
        return np.asarray(_ROUND_OFF * np.maximum(sizes, scales))

    @cached_property
    def _angle_rows(self) -> list[int]:
        return list(np.flatnonzero(self.periods).tolist())


def _without_derivative(program: Program, whole: Any) -> Any:
    """Record a whole number as a constant, which adds no terms to a derivative or a Taylor series."""
    return program.apply("rint", whole) if isinstance(whole, Value) else whole
