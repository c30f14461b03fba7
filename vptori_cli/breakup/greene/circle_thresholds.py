"""The thresholds of Greene's criterion for a torus with one frequency ratio, from ordered periodic orbits.

The threshold of a convergent is the ε at which the residue of its hyperbolic orbit has the size of the bound. It is the
root of f(ε) = log(|R|/bound), which is nearly linear in ε. The first orbit is continued outwards from the Fourier torus
until f changes sign. Each later orbit starts at the threshold of the one before, and the slope of f there is predicted
to grow in proportion to the period. The secant method ends when |f| is below 0.02, or below the error of R divided by
the bound if that is more. One more secant step, for which no orbit is computed, gives the threshold.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from vptori_cli.breakup.greene.convergents import ConvergentOrbit, ConvergentOrbits
from vptori_cli.breakup.greene.thresholds import GREENE, Threshold

# The secant method ends when |log(|R|/bound)| is below this number.
_TOLERANCE = 0.02
# While the slope of f is unknown, each step doubles. The first is twice this fraction of the natural unit of ε.
_FIRST_STEP = 1e-3
# The longest step, as a fraction of the natural unit of ε plus the distance from the initial ε.
_MAX_STEP = 0.02
# The largest number of values of ε for one orbit. With the longest steps, they go 50 natural units.
_MAX_EVALUATIONS = 200


@dataclass(frozen=True)
class _Root:
    """A threshold, the orbit nearest to it, and the slope of f there."""

    eps: float
    nearest: ConvergentOrbit
    slope: float


def circle_thresholds(
    orbits: ConvergentOrbits, direction: int, eps_unit: float, bound: float, max_period: int
) -> Iterator[Threshold]:
    """Yield the threshold of each convergent from the period 20 on.

    The sequence ends when round-off spoils a residue, or when an orbit has no threshold although the one before it had.
    It also ends if no orbit up to the first period above 1000 has a threshold.

    Parameters
    ----------
    orbits
        The periodic orbits that approach the torus.
    direction
        1 if ε increases towards breakup, and −1 if it decreases.
    eps_unit
        The natural unit of ε.
    bound
        The bound on |R|.
    max_period
        The longest period.
    """
    previous = None
    for rotation in orbits.rotations:
        if not GREENE.min_period <= rotation.period <= min(max_period, orbits.max_period):
            continue
        root = None
        if previous and (start := orbits.following(previous.nearest, rotation)):
            slope = previous.slope * rotation.period / previous.nearest.orbit.rotation.period
            root = _find_root(orbits, start, direction, eps_unit, bound, slope)
        if root is None and (start := orbits.from_torus(rotation, orbits.torus.eps)):
            root = _find_root(orbits, start, direction, eps_unit, bound, slope=None)
            if root is None and previous is None and rotation.period > 1000:
                return  # Even long orbits stay stable, so the torus does not break.
        error = root.nearest.orbit.error if root else None
        is_spoiled = error is not None and not error <= GREENE.max_residue_error * bound
        eps = root.eps if root and not is_spoiled else None
        yield Threshold(rotation.period, (rotation.turns,), eps, error, is_spoiled)
        if is_spoiled or (previous and not root):
            return
        previous = root


def _find_root(
    orbits: ConvergentOrbits, start: ConvergentOrbit, direction: int, eps_unit: float, bound: float, slope: float | None
) -> _Root | None:
    """Find where f = 0 from one orbit. Return None if the orbit is lost, or if its residue never reaches the bound."""

    def excess(known: ConvergentOrbit) -> float:
        return math.log(min(max(abs(known.orbit.residue), 1e-300), 1e300) / bound)

    current = start
    # The nearest orbits with f < 0 and with f > 0, by whether f > 0.
    sides: dict[bool, ConvergentOrbit] = {}
    step = _FIRST_STEP * eps_unit
    for _ in range(_MAX_EVALUATIONS):
        value = excess(current)
        sides[value > 0] = current
        if slope and abs(value) < max(_TOLERANCE, min(current.orbit.error / bound, 1.0)):
            return _Root(current.eps - value / slope, current, slope)
        max_step = _MAX_STEP * (eps_unit + abs(current.eps - orbits.torus.eps))
        step = min(abs(value / slope) if slope else 2 * step, max_step)
        eps = current.eps - direction * math.copysign(step, value)
        if len(sides) == 2 and not min(side.eps for side in sides.values()) < eps < max(s.eps for s in sides.values()):
            eps = (sides[False].eps + sides[True].eps) / 2
        following = orbits.continued(current, eps)
        if following is None or eps == current.eps:
            return None
        secant = (excess(following) - value) / (eps - current.eps)
        # A residue that is within its error of 0, or that falls as ε goes on, says nothing about the threshold.
        is_resolved = all(abs(each.orbit.residue) > 2 * each.orbit.error for each in (current, following))
        slope = secant if is_resolved and direction * secant > 0 else None
        current = following
    return None
