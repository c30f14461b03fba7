"""The limit that double precision sets on a torus.

Round-off is large if a variable lies far from 0 but moves little, or if a formula loses digits. With σ the RMS
round-off of the scaled equations on the torus, the least tolerance that Newton's method can meet is 32σ, rounded up to
a power of 10.

For a flow, σ is at least 2⁻⁵² |C| for each conserved quantity C, in scaled variables. The Newton step moves each point
onto the level set, so this round-off enters the torus, and the derivative along the flow then amplifies it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from vptori_cli.orbits.scaling import characteristic
from vptori_cli.orbits.scaling.tori import points_on
from vptori_cli.systems.system import System
from vptori_cli.systems.units import LOOSEST_TOLERANCE
from vptori_cli.tori.fourier.torus import Torus

# The tolerance must be this many times the round-off, or Newton's method amplifies the round-off at near resonances.
_MARGIN = 32
# A tolerance is never loosened beyond this, at which the estimates of ε_cr still hold.
_MAX_LOOSENED_TOLERANCE = 1e-8
# A variable that lies this many of its units from 0 is taken as the cause of the round-off.
_FAR_FROM_ZERO = 100
# The coordinates of the torus have this relative uncertainty, however the formulas happen to round.
_MACHINE_EPSILON = 2.0**-52


@dataclass(frozen=True)
class RoundOff:
    """The round-off in a system's equations on a torus.

    Attributes
    ----------
    size
        The RMS round-off, in scaled variables.
    cause
        The variable or the equation that causes it, in words.
    remedy
        The start of a sentence that says how to avoid it. It may be empty.
    """

    size: float
    cause: str
    remedy: str

    @classmethod
    def on(cls, system: System, torus: Torus) -> RoundOff:
        """Measure the round-off.

        Parameters
        ----------
        system, torus
            The system and the torus, both in scaled variables.

        Returns
        -------
        RoundOff
            Its size and its cause.
        """
        sizes = characteristic.round_off(system, points_on(torus), torus.parameters)
        row = int(abs(torus.mean).argmax())
        size = max(math.hypot(*sizes), _MACHINE_EPSILON * abs(torus.mean[row]))
        by_level = _level_round_off(system, torus.parameters)
        if max(by_level.values(), default=0.0) > size:
            name = max(by_level, key=by_level.__getitem__)
            cause = f"{name} is {torus.parameters[name]:.6g} and varies little near the torus"
            return cls(by_level[name], f"{cause}, which leaves a round-off of {by_level[name]:.0e}", "")
        if abs(torus.mean[row]) < _FAR_FROM_ZERO:
            name = system.definition.variables[int(sizes.argmax())]
            return cls(size, f"the equation for {name}' has a round-off of {size:.0e}", "")
        name = system.definition.variables[row]
        unit = system.units.variables[row]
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
        """The least power of 10 that Newton's method can meet as a tolerance."""
        return float(10.0 ** math.ceil(math.log10(_MARGIN * self.size))) if self.size else 0.0

    def explains(self, tolerance: float, residual: float | None = None) -> bool:
        """Decide whether round-off explains a failure of Newton's method.

        Parameters
        ----------
        tolerance
            The tolerance that was not met.
        residual
            The residual at which the iteration stalled, if it is known.

        Returns
        -------
        bool
            True if tolerance < 4σ and residual < 32σ.
        """
        return 4 * self.size > tolerance and (residual is None or residual < _MARGIN * self.size)

    @property
    def reason(self) -> str:
        """The cause, as a clause for a message."""
        return f"double precision is the limit: {self.cause}"

    @property
    def advice(self) -> str:
        """What the user can do, as a clause for a message."""
        if self.least_tolerance > LOOSEST_TOLERANCE:
            return f"{self.remedy}rewrite the equations to lose fewer digits; no tolerance is loose enough"
        return f"{self.remedy}raise solver.tolerance to {self.least_tolerance:.0e} in a new run"


def _level_round_off(system: System, parameters: Mapping[str, float]) -> dict[str, float]:
    """Return the round-off of each conserved quantity of a scaled flow, by its level's name. A map gives none."""
    levels = zip(system.definition.levels, system.units.levels, strict=True) if system.is_flow else ()
    return {name: _MACHINE_EPSILON * abs(parameters[name]) / unit for name, unit in levels}


def scaled_tolerance(system: System, torus: Torus, tolerance: float) -> float:
    """Choose the tolerance to which a torus is solved in scaled variables.

    The result is the requested tolerance, unless a small torus lies so far from 0 that round-off makes it unreachable.
    The tolerance is then loosened, but not beyond 1e-8, and not beyond the requested tolerance divided by the smallest
    unit of a variable.

    Parameters
    ----------
    system, torus
        The system and a nearby torus, both in scaled variables.
    tolerance
        The tolerance that the user requested.

    Returns
    -------
    float
        The tolerance for the residual.
    """
    loosest = min(_MAX_LOOSENED_TOLERANCE, tolerance / min(system.units.variables))
    if loosest <= tolerance:
        return tolerance
    return min(max(tolerance, RoundOff.on(system, torus).least_tolerance), loosest)
