"""The units in which the engines work. docs/method.md, under Units, says how they are chosen and why.

The engines' thresholds suit a system whose variables are all about 1 in size. So each quantity is divided by its
natural unit on the way in, and multiplied by it on the way out. Units are powers of 2, so that rounds nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from vptori_cli.systems.definition import Definition

# The user's own units serve while every natural unit is within this factor of them.
NEAR_ENOUGH = 8
# The unit of a parameter or of the density hardly matters, so the user's own serves within this wider factor.
ROUGHLY = 16
# The loosest tolerance, in working units, that a spec may ask for.
LOOSEST_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Units:
    """The size, in the user's units, of one working unit of each variable, each free parameter, time and density.

    The continued parameter and the fixed ones keep their values. For a map or a forced flow, `time` is 1.
    """

    variables: tuple[float, ...]
    free: tuple[float, ...]
    time: float = 1.0
    density: float = 1.0
    levels: tuple[float, ...] = ()  # those of the conserved quantities

    @classmethod
    def of_user(cls, definition: Definition) -> Units:
        """The units in which the system was written."""
        variables, free, levels = (1.0,) * len(definition.variables), len(definition.free), len(definition.levels)
        return cls(variables, (1.0,) * free, levels=(1.0,) * levels)

    @property
    def are_user_units(self) -> bool:
        """Whether these are the units in which the system was written."""
        return all(unit == 1 for unit in (*self.variables, *self.free, self.time, self.density, *self.levels))

    @property
    def keeps_shapes(self) -> bool:
        """Whether the variables are in the user's units, so that a torus has the same S in both."""
        return all(unit == 1 for unit in self.variables)

    @property
    def flux(self) -> float:
        """The unit of weighted volume for each iterate or unit of time."""
        return math.prod(self.variables) * self.density / self.time / math.prod(self.levels)

    def to_scaled_parameters(self, definition: Definition, parameters: Mapping[str, float]) -> dict[str, float]:
        """Parameters that are given in the user's units."""
        units = dict(zip(definition.free, self.free, strict=True))
        return {name: value / units.get(name, 1.0) for name, value in parameters.items()}

    def to_user_parameters(self, definition: Definition, parameters: Mapping[str, float]) -> dict[str, float]:
        """The inverse of `to_scaled_parameters`."""
        units = dict(zip(definition.free, self.free, strict=True))
        return {name: value * units.get(name, 1.0) for name, value in parameters.items()}


def power_of_two(size: float) -> float:
    """The nearest one."""
    return float(2.0 ** round(math.log2(size)))


def are_within(factor: float, sizes: Iterable[float]) -> bool:
    """Whether every size is within this factor of 1."""
    return all(1 / factor <= size <= factor for size in sizes)


def rough_unit(size: float | None) -> float:
    """1 where that is roughly right or no size is known, and otherwise the nearest power of 2."""
    return 1.0 if size is None or are_within(ROUGHLY, [size]) else power_of_two(size)
