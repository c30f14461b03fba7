"""Which regular orbits lie in a resonance, judged from their mean frequencies and the errors of those."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from vptori_cli.birkhoff.frequency_analysis import short_modes
from vptori_cli.core.arrays import Array, Flags
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.systems.system import System

# A resonance is sought among this many modes.
_MODES = 2000
# A frequency may be off by this many times the difference between an orbit's halves.
_ERROR = 4
# It may be off by this much in any case, from round-off.
ROUND_OFF = 1e-14
# A resonance counts only if one of its order would come so near by chance for less than this part of all orbits.
_CHANCE = 1e-3
# A periodic orbit returns to within this, in working units.
_RETURN = 1e-12


def resonances(system: System, omega: Array, wander: Array) -> NDArray[np.int64]:
    """For each orbit, the shortest mode j for which j·ω is an integer, or 0 for a steady flow. It is 0 if none is.

    `omega` is (m, frequencies), and `wander` (m) is how far each orbit's halves differ.
    """
    modes = short_modes(omega.shape[1], _MODES)[1:]
    orders, turns = abs(modes).sum(1), omega @ modes.T
    misses = abs(turns if system.is_steady else turns - np.rint(turns))
    # The modes before this one in the list had as good a chance.
    limits = np.minimum(np.outer(_ERROR * wander + ROUND_OFF, orders), _CHANCE / np.arange(1, 1 + len(modes)))
    is_met = misses < limits
    return np.asarray(modes[is_met.argmax(1)] * is_met.any(1)[:, None])


def are_periodic(system: System, parameters: Array, starts: Array, periods: NDArray[np.int64], dt: float) -> Flags:
    """Whether each orbit of a map or a forced flow is back at its start after its own number of iterates or periods."""
    returns = np.full(len(periods), False)
    for period in np.unique(periods[periods > 0]).tolist():
        chosen = periods == period
        ends = integrate_orbits(
            system, parameters[:, chosen], starts[:, chosen], round(period / dt), dt, stored="nothing"
        ).ends
        gaps = abs(system.wrap_angles(ends - starts[:, chosen])).max(0)
        returns[chosen] = gaps < _RETURN * (1 + abs(starts[:, chosen]).max(0))
    return returns
