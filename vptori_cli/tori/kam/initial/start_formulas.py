"""The `start` formulas of a system: their values at each θ, and the winding matrix that they imply."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.jit.functions import array_function
from vptori_cli.systems.formula.expression import Library
from vptori_cli.systems.system import System

_ARRAY_FUNCTIONS = Library(array_function)
# Means over the torus use this many points on each axis. Such a mean is exact for an integrable start.
_POINTS_PER_AXIS = 5


@dataclass(frozen=True)
class StartFormulas:
    """The `start` formulas for one ω and one value of the continued parameter. By default the i-th angle follows θᵢ."""

    system: System
    omega: Array
    eps: float

    def at(self, theta: Array) -> dict[str, Array]:
        """Evaluate every angle, and every quantity that has a formula.

        Parameters
        ----------
        theta
            The points on the torus, with shape (d, m).

        Returns
        -------
        dict
            The values by name. A value has the shape (m,), or is a scalar if it does not depend on θ.
        """
        definition = self.system.definition
        fixed = definition.parameter_values(self.eps)
        known: dict[str, Array] = {name: np.array(v) for name, v in fixed.items() if name not in definition.free}
        for word, vector in (("theta", theta), ("omega", self.omega)):
            known |= {word: vector[0]} | {f"{word}{i + 1}": value for i, value in enumerate(vector)}
        values = definition.default_angles(theta)
        for line in definition.start:
            with np.errstate(all="ignore"):
                values[line.name] = np.asarray(line.formula.evaluate(values | known, _ARRAY_FUNCTIONS))
            if not np.isfinite(values[line.name]).all():
                raise InputError("this guess has no finite value for this ω", line.key)
        return values

    def winding(self) -> Array:
        """Find the winding matrix from the increase of each variable over one turn of each θᵢ.

        Returns
        -------
        Array
            The winding matrix, with shape (n, d).

        Raises
        ------
        InputError
            If the formulas do not describe a closed torus.
        """
        definition = self.system.definition
        d = self.system.d
        generic_theta = 0.123 * np.sqrt(np.arange(1, d + 1))[:, None]
        values = self.at(np.column_stack([np.zeros(d), np.eye(d)]) + generic_theta)
        rows = np.array([np.broadcast_to(values.get(name, 0.0), d + 1) for name in definition.variables])
        periods = np.where(self.system.is_angle, self.system.periods, definition.period)[:, None]
        turns = (rows[:, 1:] - rows[:, :1]) / periods
        whole = np.rint(turns) * self.system.is_angle[:, None]
        mismatches = abs(turns - whole).max(1) * periods[:, 0]
        allowed = 1e-9 * np.maximum(self.system.periods, abs(rows).max(1))
        for name, is_open in zip(definition.variables, mismatches > allowed, strict=True):
            if is_open:
                cause = "an angle may gain whole periods over a turn of each theta, and any other variable nothing"
                raise InputError(f"the guess for '{name}' does not close up: {cause}", ("start", name))
        return np.asarray(periods * whole + 0.0)

    def averaged_theta(self) -> Array:
        """Return the points (d, m) at which means are taken. They are offset from the symmetry lines of θ."""
        d = self.system.d
        return np.asarray((np.indices((_POINTS_PER_AXIS,) * d).reshape(d, -1) + 0.3) / _POINTS_PER_AXIS)

    def is_shaped(self) -> bool:
        """Return whether the formulas make any variable other than an angle depend on θ."""
        definition = self.system.definition
        given = self.at(self.averaged_theta())
        return any(given[line.name].ndim and line.name not in definition.angles for line in definition.start)
