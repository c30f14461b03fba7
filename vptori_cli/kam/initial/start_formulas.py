"""The `start` formulas of a system: what they give at each θ, and how they wind."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.formula.expression import Library
from vptori_cli.jit.functions import array_function
from vptori_cli.systems.system import System

_ARRAY_FUNCTIONS = Library(array_function)
# Means over the torus are taken on this many points an axis. That is exact for an integrable start.
_AVERAGED = 5


@dataclass(frozen=True)
class StartFormulas:
    """The formulas for one ω and one value of the continued parameter. By default the i-th angle follows θᵢ."""

    system: System
    omega: Array
    eps: float

    def at(self, theta: Array) -> dict[str, Array]:
        """The value at θ of everything that has a formula or is an angle."""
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
        """The winding matrix (n, d), from what each variable gains over a turn of each θᵢ."""
        definition, d = self.system.definition, self.system.d
        values = self.at(np.column_stack([np.zeros(d), np.eye(d)]) + 0.123 * np.sqrt(np.arange(1, d + 1))[:, None])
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
        """The points (d, m) at which means are taken."""
        d = self.system.d
        return np.asarray((np.indices((_AVERAGED,) * d).reshape(d, -1) + 0.3) / _AVERAGED)

    def is_shaped(self) -> bool:
        """Whether `start` gives the torus a shape, beyond the winding of its angles."""
        definition, given = self.system.definition, self.at(self.averaged_theta())
        return any(given[line.name].ndim and line.name not in definition.angles for line in definition.start)
