"""The region in which a Python function may be called.

Outside its domain the function is not called, and the system has the value NaN, like a formula where it is undefined.
An orbit that leaves the domain therefore counts as escaped. An angle cannot leave the domain, because it is reduced by
whole periods until it lies between its bounds. A point that is outside only by round-off is put on the boundary, so
that an orbit can stay on a wall.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.errors import InputError, excerpt, suggestion
from vptori_cli.formula.vocabulary import canonical_name
from vptori_cli.systems.definition import Definition

# A point may be outside a bound, and the bounds of an angle may fall short of its period, by this relative amount.
_ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class Domain:
    """A box in the user's variables, which includes its boundary.

    Attributes
    ----------
    lower, upper : (n, 1)
        The bounds of each variable, which may be infinite.
    periods : (n, 1)
        The period of each angle that has bounds, and 0 for every other variable.
    exclusions
        Functions of points (n, m) and parameters, which mark further points as outside.
    """

    lower: Array
    upper: Array
    periods: Array
    exclusions: tuple[Callable[[Array, dict[str, float]], Flags], ...] = ()

    @classmethod
    def read(cls, definition: Definition, bounds: Mapping[str, Any]) -> Domain:
        """Check the argument `domain`, which maps the names of some variables to their lower and upper bounds."""
        if not isinstance(bounds, Mapping):
            raise InputError(f"domain must map variables to their bounds, as in {{'x': (0, 1)}}, not {excerpt(bounds)}")
        names = definition.variables
        lower = np.full((len(names), 1), -math.inf)
        upper = np.full((len(names), 1), math.inf)
        periods = np.zeros((len(names), 1))
        for name, ends in bounds.items():
            if not (isinstance(name, str) and canonical_name(name) in names):
                raise InputError(
                    f"the domain names {excerpt(name)}, which is no variable{suggestion(str(name), names)}"
                )
            row = names.index(canonical_name(name))
            low, high = _read_ends(name, ends)
            period = definition.periods[row]
            if period and not (math.isfinite(high - low) and high - low >= period * (1 - _ROUND_OFF)):
                raise InputError(f"{name} is periodic, so its domain must be finite and span its period, {period:.12g}")
            lower[row] = low
            upper[row] = high
            periods[row] = period
        return cls(lower, upper, periods)

    def contains(self, points: Array, parameters: dict[str, float]) -> Flags:
        """Return whether each of the points (n, m) is finite and lies in the domain. Angles must be reduced first."""
        is_inside = ((points >= self.lower) & (points <= self.upper) & np.isfinite(points)).all(0)
        for excludes in self.exclusions:
            is_inside &= ~excludes(points, parameters)
        return np.asarray(is_inside)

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

    def snapped(self, points: Array) -> Array:
        """Return the points (n, m), with any variable that is outside its bounds only by round-off put on its bound."""
        nearest = self.nearest(points)
        with np.errstate(invalid="ignore"):  # A point may be infinite.
            return np.where(abs(points - nearest) <= self._margins, nearest, points)

    def reduced(self, points: Array) -> Array:
        """Return the points (n, m) with each bounded angle moved between its bounds, or the same array if none is."""
        rows = self._angle_rows
        if not rows:
            return points
        lower = self.lower[rows]
        points = points.copy()
        points[rows] = np.minimum(lower + (points[rows] - lower) % self.periods[rows], self.upper[rows])
        return points

    def describe_violation(self, definition: Definition, point: Array) -> str | None:
        """Name the first variable of a point (n,) that is outside its bounds, or return None if there is none.

        The text ends with a comma, because the caller appends the point.
        """
        is_outside = ((point < self.lower[:, 0]) | (point > self.upper[:, 0])) & (self.periods[:, 0] == 0)
        if not is_outside.any():
            return None
        row = int(is_outside.argmax())
        bounds = f"{self.lower[row, 0]:.9g} to {self.upper[row, 0]:.9g}"
        return f"{definition.variables[row]} is outside the system's domain, {bounds},"

    @cached_property
    def _margins(self) -> Array:
        """The round-off in each variable at its bounds. A single bound at 0 is taken to have a small scale."""
        sizes = np.nan_to_num(abs(np.hstack([self.lower, self.upper])), posinf=0).max(1, keepdims=True)
        return _ROUND_OFF * np.where(sizes, sizes, 1e-3)

    @cached_property
    def _angle_rows(self) -> list[int]:
        return list(np.flatnonzero(self.periods).tolist())


def _read_ends(name: str, ends: Any) -> tuple[float, float]:
    """Return the two bounds of one variable. None stands for no bound."""
    try:
        low, high = [ends] if isinstance(ends, str) else ends
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise InputError(f"the domain of {name} must be a pair of numbers, not {excerpt(ends)}") from None
    if not low < high:
        raise InputError(f"the domain of {name} must have its lower bound first, and not {excerpt(ends)}")
    return low, high
