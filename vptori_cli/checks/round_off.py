"""Where double precision limits a torus: a variable far from 0 that moves little, or a formula that loses digits."""

from __future__ import annotations

import math
from dataclasses import dataclass

from vptori_cli.fourier.torus import Torus
from vptori_cli.scaling import characteristic
from vptori_cli.scaling.tori import points_on
from vptori_cli.systems.system import System
from vptori_cli.systems.units import LOOSEST_TOLERANCE

# Newton's method needs a tolerance this many times the round-off, or it amplifies that at near resonances.
_MARGIN = 32
# A tolerance is never loosened beyond this, at which the estimates of ε_cr still hold.
_LOOSEST = 1e-8
# A variable that lies this many of its units from 0 is taken as the cause of the round-off.
_FAR_FROM_ZERO = 100
# However the formulas happen to round, the torus's own numbers are uncertain by this part.
_LAST_DIGIT = 2.0**-52


@dataclass(frozen=True)
class RoundOff:
    """The RMS round-off in a system's equations on a torus, in working units, and its cause and cure in words."""

    size: float
    cause: str
    cure: str

    @classmethod
    def on(cls, system: System, torus: Torus) -> RoundOff:
        """Measure it. The arguments are in working units."""
        sizes = characteristic.round_off(system, points_on(torus), torus.parameters)
        row = int(abs(torus.mean).argmax())
        size = max(math.hypot(*sizes), _LAST_DIGIT * abs(torus.mean[row]))
        if abs(torus.mean[row]) < _FAR_FROM_ZERO:
            name = system.definition.variables[int(sizes.argmax())]
            return cls(size, f"the equation for {name}' has a round-off of {size:.0e}", "")
        name, unit = system.definition.variables[row], system.units.variables[row]
        centre = torus.mean[row] * unit
        extent = torus.extents[row] * unit
        moves = f"moves by only {extent:.2g}" if extent > 1e-3 * unit else f"matters on a scale of {unit:.0g}"
        return cls(
            size,
            f"{name} is near {centre:.6g} and {moves}, which leaves a round-off of {size:.0e}",
            f"write the equations in {name} {'-' if centre > 0 else '+'} {abs(centre):.6g}, or ",
        )

    @property
    def least_tolerance(self) -> float:
        """The least power of 10 that can be met."""
        return float(10.0 ** math.ceil(math.log10(_MARGIN * self.size))) if self.size else 0.0

    def explains(self, tolerance: float, residual: float | None = None) -> bool:
        """Whether it stands in the way of the tolerance, and accounts for the `residual` at which Newton stalled."""
        return 4 * self.size > tolerance and (residual is None or residual < _MARGIN * self.size)

    @property
    def reason(self) -> str:
        return f"double precision is the limit: {self.cause}"

    @property
    def advice(self) -> str:
        if self.least_tolerance > LOOSEST_TOLERANCE:
            return f"{self.cure}rewrite the equations to lose fewer digits; no tolerance is loose enough"
        return f"{self.cure}raise solver.tolerance to {self.least_tolerance:.0e} in a new run"


def scaled_tolerance(system: System, torus: Torus, tolerance: float) -> float:
    """The tolerance to which a torus is solved, in working units.

    It is the one that was asked for, unless a small torus lies so far from 0 that round-off forbids that. Then it is
    loosened, but no further than it would be if the torus's smallest variable were left in the user's units.
    """
    loosest = min(_LOOSEST, tolerance / min(system.units.variables))
    if loosest <= tolerance:
        return tolerance
    return min(max(tolerance, RoundOff.on(system, torus).least_tolerance), loosest)
