"""The scales by which variables are divided before any numerical work.

The thresholds of the algorithms assume that every variable has a size of order 1. Each quantity is therefore divided
by a characteristic scale on input, and multiplied by that scale on output:

    scaled value = user's value / unit.

Every unit is a power of 2, so the conversion is exact. The package `scaling` chooses the units, and the section Units
of docs/method.md gives the reasons.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from vptori_cli.systems.definition import Definition

# The variables are not rescaled if every characteristic scale is within this factor of 1.
VARIABLE_SCALE_RANGE = 8
# Results are less sensitive to the scale of a parameter or of the density, so the factor for those is larger.
PARAMETER_SCALE_RANGE = 16
# The largest tolerance, in scaled variables, that a spec may ask for.
LOOSEST_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Units:
    """The user's value that corresponds to the scaled value 1, for each quantity.

    The continued parameter and the fixed parameters are never scaled.

    Attributes
    ----------
    variables : tuple of float
        The unit of each of the n variables.
    free : tuple of float
        The unit of each free parameter.
    time : float
        The unit of time. It is 1 for a map or a forced flow.
    density : float
        The unit of the density.
    levels : tuple of float
        The unit of each conserved quantity.
    """

    variables: tuple[float, ...]
    free: tuple[float, ...]
    time: float = 1.0
    density: float = 1.0
    levels: tuple[float, ...] = ()

    @classmethod
    def of_user(cls, definition: Definition) -> Units:
        """Return the units that leave a system as it was written: all of them are 1."""
        return cls(
            variables=(1.0,) * len(definition.variables),
            free=(1.0,) * len(definition.free),
            levels=(1.0,) * len(definition.levels),
        )

    @property
    def are_user_units(self) -> bool:
        """Whether these are the units in which the system was written."""
        return all(unit == 1 for unit in (*self.variables, *self.free, self.time, self.density, *self.levels))

    @property
    def variables_are_unscaled(self) -> bool:
        """Whether the state variables are unscaled, so that scaling does not change the stretch S of a torus."""
        return all(unit == 1 for unit in self.variables)

    @property
    def flux(self) -> float:
        """The unit of flux: density times volume, per iterate or per unit of time."""
        return math.prod(self.variables) * self.density / self.time / math.prod(self.levels)

    def to_scaled_parameters(self, definition: Definition, parameters: Mapping[str, float]) -> dict[str, float]:
        """Convert parameters from the user's values to scaled values. Only the free parameters change."""
        units = dict(zip(definition.free, self.free, strict=True))
        return {name: value / units.get(name, 1.0) for name, value in parameters.items()}

    def to_user_parameters(self, definition: Definition, parameters: Mapping[str, float]) -> dict[str, float]:
        """Convert parameters from scaled values to the user's values. Only the free parameters change."""
        units = dict(zip(definition.free, self.free, strict=True))
        return {name: value * units.get(name, 1.0) for name, value in parameters.items()}


def power_of_two(size: float) -> float:
    """Return the power of 2 that is nearest to a positive number, on a logarithmic scale."""
    return float(2.0 ** round(math.log2(size)))


def are_within(factor: float, sizes: Iterable[float]) -> bool:
    """Return whether every size lies between 1/factor and factor."""
    return all(1 / factor <= size <= factor for size in sizes)


def rough_unit(size: float | None) -> float:
    """Return 1 if `size` is None or is within a factor of 16 of 1, and otherwise the nearest power of 2."""
    return 1.0 if size is None or are_within(PARAMETER_SCALE_RANGE, [size]) else power_of_two(size)
