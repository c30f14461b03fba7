"""The orbits that start on a segment beyond a barrier, and leave.

Take the smallest box that holds the barrier with its whole island chain, the ends of the segment, and every orbit from
the segment that has been found to fill a torus. Extend it on each side by the extent of the barrier in that variable.
An orbit leaves if it escapes, or if it is not regular and a variable other than an angle goes outside this box. The
orbits of an accelerator mode leave although they are regular.

The orbits are followed in stages. Each stage has fewer and longer orbits than the one before, and takes them from
between the barrier and the nearest orbit that has left.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.orbits.birkhoff.kinds import Classification, Kind
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.events import follow_to_exits
from vptori_cli.orbits.integrate.methods import fastest_method
from vptori_cli.orbits.integrate.paths import store_paths
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.formula.expression import parse
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.sampling import coarse_view, sample
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.start.orbit_fits import first_steps
from vptori_cli.tori.start.orbits import OrbitSetup
from vptori_cli.transport.segment import Segment

# The orbits of the stages are so many times longer than the first of a classification, for a cheap system and for a
# costly one. The steps of a flow cost more than those of a map.
_STAGES_FOR_MAP = ((1, 2), (16, 2), (256, 2))
_STAGES_FOR_FLOW = ((1, 2), (16, 2))
# The last stage has at most this many orbits, and the others have at most the same number of steps in all.
_LONGEST_ORBITS = (16, 48)


@dataclass(frozen=True)
class Departure:
    """The position and the initial condition (n,) of an orbit that has left, and the user's time at which it did."""

    position: float
    point: Array
    time: float


@dataclass
class ExitSearch:
    """The search for orbits that leave, on a segment whose ends have the positions `first` and `last`."""

    segment: Segment
    setup: OrbitSetup
    first: float
    last: float
    _ranges: dict[float, Array] = field(default_factory=dict)

    def nearest(
        self, torus: Torus, position: float, outside: Mapping[float, Classification], near_enough: float
    ) -> Departure | None:
        """Find the orbit nearest to a barrier that leaves.

        Parameters
        ----------
        torus, position
            The barrier in the user's variables, and its position.
        outside
            The classification of the orbits beyond it, by their positions.
        near_enough
            No further stage is made once an orbit has left from this position, or from a nearer one.

        Returns
        -------
        Departure or None
        """
        system = self.setup.system
        if np.array(torus.chain.shift or np.zeros(system.n))[~system.is_angle].any():
            system = system.on_chain(torus.chain)  # The barrier moves, and the box moves with it.
        waiting = sorted(t for t, found in outside.items() if not (found.regular[0] and np.isfinite(found.omega).all()))
        if not waiting:
            return None
        checkpoint("looking for orbits that leave")
        steps = first_steps(system, self.setup.dt)
        enclosed = [t for t, found in outside.items() if found.kind[0] == Kind.TORUS]
        self._measure(system, enclosed + [position] * (torus.chain.period > system.chain.period), steps)
        conditions = self._conditions(torus)

        stages = _STAGES_FOR_FLOW if system.is_flow else _STAGES_FOR_MAP
        factors = sorted({system.budget.amount(*stage) for stage in stages})
        departure = None
        for factor in factors if conditions else ():
            count = system.budget.amount(*_LONGEST_ORBITS) * factors[-1] // factor
            chosen = waiting[:: math.ceil(len(waiting) / count)]
            exits = follow_to_exits(self._started(system, chosen), conditions, factor * steps)
            for index in np.flatnonzero(np.isfinite(exits.time) | exits.escaped)[:1].tolist():
                time = float(exits.duration[index]) * system.time_unit * system.chain.period
                start = chosen[index]
                departure = Departure(start, self.segment.point(start), time if system.is_flow else round(time))
                waiting = [t for t in waiting if t < start]
            if not waiting or (departure and departure.position <= near_enough):
                break
        return departure

    def _measure(self, system: System, positions: list[float], steps: int) -> None:
        """Record the least and the greatest value (n, 2) of each of the user's variables, on some bounded orbits."""
        new = [position for position in positions if position not in self._ranges]
        if new:
            paths = store_paths(self._started(system, new), steps, method=fastest_method(system, 0))
            for position, points in zip(new, paths.points, strict=True):
                self._ranges[position] = system.to_user(np.column_stack([np.nanmin(points, 1), np.nanmax(points, 1)]))

    def _started(self, system: System, positions: list[float]) -> Orbits:
        columns = self.segment.scaled_columns(system, np.array(positions))
        return Orbits.start(system, *columns, self.setup.dt, step_error=self.setup.step_error)

    def _conditions(self, torus: Torus) -> list[Condition]:
        """Return the conditions that hold outside the box."""
        system = self.setup.system
        on_torus = sample(*coarse_view(torus))[1].reshape(system.n, -1)
        enclosed = np.column_stack([on_torus, self.segment.points([self.first, self.last]), *self._ranges.values()])
        margins = np.where(system.is_angle, np.inf, np.ptp(on_torus, axis=1))
        bounds = zip(system.definition.variables, enclosed.min(1) - margins, enclosed.max(1) + margins, strict=True)
        return [
            condition
            for name, lower, upper in bounds
            if math.isfinite(upper)
            for condition in (Condition(parse(name), upper), Condition(parse(f"-{name}"), -lower))
        ]
