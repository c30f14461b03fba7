"""How much work to spend on a system, from the cost of one evaluation.

The cost is measured as the number of operations in the recorded program, and not as a time, so that no result depends
on the machine or its load. An algorithm states each amount of work for a cheap system and for a costly one, and the
budget interpolates between the two.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from vptori_cli.jit.data import calls_of
from vptori_cli.jit.program import Term, needed

# A system is cheap up to the first number of operations, and costly from the second on. A call of a Python function
# takes as long as the second number of compiled operations, or longer.
_CHEAP = 1e3
_COSTLY = 1e5
# An inner loop, such as Newton's method for an implicit equation, is taken to make this many passes.
_PASSES = 4
# A table is coarse if its relative error is above this.
_COARSE_DATA = 1e-9


@dataclass(frozen=True)
class Budget:
    """The budget of a system whose evaluation takes `cost` operations, and whose tables have the relative `data_error`.

    Examples
    --------
    >>> [Budget(cost).amount(40_000, 400) for cost in (50, 1e4, 1e6)]
    [40000, 4000, 400]
    """

    cost: float
    data_error: float = 0.0

    @property
    def is_coarse(self) -> bool:
        """Whether orbits that are exact to round-off would be too costly, or would only follow the knots of a table."""
        return self.is_tight or self.data_error > _COARSE_DATA

    @property
    def tightness(self) -> float:
        """0 for a cheap system and 1 for a costly one. In between it is linear in the logarithm of the cost."""
        return min(max(math.log(max(self.cost, 1) / _CHEAP, _COSTLY / _CHEAP), 0.0), 1.0)

    @property
    def is_tight(self) -> bool:
        """Whether the system is nearer to costly than to cheap, so that optional work should be left out."""
        return self.tightness > 0.5

    def between(self, if_cheap: float, if_costly: float) -> float:
        """Interpolate geometrically between two positive values."""
        return float(if_cheap ** (1 - self.tightness) * if_costly**self.tightness)

    def amount(self, if_cheap: int, if_costly: int) -> int:
        """Interpolate between two whole numbers."""
        return round(self.between(if_cheap, if_costly))


def operation_count(results: Iterable[Term], known: Iterable[Any] = ()) -> float:
    """Return the cost of computing some recorded values from those that are known."""
    values = needed(results, set(known))
    cost = sum(first.detail.function.cost for first in calls_of(values))
    for value in values:
        if value.operation == "repeat":
            cost += _PASSES * operation_count(value.detail.results, value.operands)
        else:
            cost += _COSTLY if value.operation == "call" else 1
    return cost
