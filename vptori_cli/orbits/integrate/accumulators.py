"""The general accumulators of `driver.follow`. Those for weighted averages are in `orbits/birkhoff/averages.py`.

`Growth` is the model for a diagnostic that works on tangent vectors: it declares its sums, and says how one step
changes them. SALI, for example, needs a second tangent vector, and only reads the directions of the two. `Growth` and
the twists share these vectors, so no other accumulator may rescale them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.step import Accumulator, Shapes, State, Step
from vptori_cli.systems.system import System

# Tangent vectors are divided by this number whenever their norm exceeds it. It is a power of 2, so no digit is lost.
_RESCALING_NORM = 2.0**200


@dataclass(frozen=True)
class Growth(Accumulator):
    """Keeps the tangent vectors from overflowing. `log_scale` is the logarithm of the factor that they have lost."""

    def sums(self, system: System, tangent_count: int) -> Shapes:
        return {"log_scale": ()}

    def update(self, step: Step, new: State) -> State:
        choose = step.dynamics.program.choose
        # The norm of the old vectors is tested, so that the next step need not wait for the test.
        excess = (step.old["tangents"] * step.old["tangents"]).sum() - _RESCALING_NORM**2
        return {
            "tangents": new["tangents"] * choose(excess, 1 / _RESCALING_NORM, 1.0),
            "log_scale": step.old["log_scale"] + choose(excess, math.log(_RESCALING_NORM), 0.0),
        }

    @staticmethod
    def logarithm(orbits: Orbits) -> Array:
        """Return the logarithm (m,) of the length that each orbit's first tangent vector would have."""
        return np.asarray(orbits["log_scale"] + np.log(np.linalg.norm(orbits["tangents"][:, 0], axis=0)))


@dataclass(frozen=True)
class Displacement(Accumulator):
    """`displacement` is the sum of the increments. It has the whole turns, and keeps its digits if it is small."""

    def sums(self, system: System, tangent_count: int) -> Shapes:
        return {"displacement": (system.n,), "displacement_owed": (system.n,)}

    def update(self, step: Step, new: State) -> State:
        owed = step.move + step.old["displacement_owed"]
        total = step.old["displacement"] + owed
        return {"displacement": total, "displacement_owed": owed - (total - step.old["displacement"])}


@dataclass(frozen=True)
class IntegrationError(Accumulator):
    """`integration_error` is the sum of the estimated errors of the steps of a flow."""

    def sums(self, system: System, tangent_count: int) -> Shapes:
        return {"integration_error": ()}

    def update(self, step: Step, new: State) -> State:
        return {"integration_error": step.old["integration_error"] + step.estimate}
