"""The one loop that follows orbits, of maps and of flows.

`follow` advances a set of `Orbits` by some steps, from wherever they have got to. Three kinds of argument are compiled
into its loop:

- A *method* makes a step (`methods.py`). For a flow, each orbit divides that step as its error requires (`control.py`).
- An *accumulator* gathers something along each orbit, such as an average, the growth of a tangent vector or the points
  themselves (`accumulators.py`). A new diagnostic of an orbit is a new accumulator.
- An *event* is an accumulator that also says where something happens, and may end the orbit there (`events.py`).

The processor advances several orbits together, one in each lane of its vector registers. The loop is called in bursts,
and after each burst the lanes are filled again with the orbits that have not finished. No orbit depends on the others,
so neither the lanes nor the threads change a result.

Increments are added by compensated (Kahan) summation. Otherwise the action would gain a random error of one unit in its
last place at every step, which would limit the length of useful orbits. Everything here is in scaled variables.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.core.monitor import checkpoint
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program, Symbolic, Value
from vptori_cli.orbits.integrate import control
from vptori_cli.orbits.integrate.lanes import lanes_for
from vptori_cli.orbits.integrate.methods import DividingRungeKutta, Dynamics, Method, RungeKutta, Taylor
from vptori_cli.orbits.integrate.step import Accumulator, Event, Shapes, State, record_step, state_shapes
from vptori_cli.systems.budget import operation_count
from vptori_cli.systems.system import System

# An orbit has escaped if a variable exceeds this multiple of 1 + the size of its initial condition.
_ESCAPE_FACTOR = 1e6
# An orbit may try this many parts for each step on average, if the system is cheap and if it is costly.
_MAX_MEAN_PARTS = (256, 8)
# A shorter orbit may try as many parts as one of this many steps.
_MIN_STEPS_FOR_PARTS = 256
# A burst has at least this fraction of the attempts so far, so no more of the work is spent on finished orbits.
_BURST_FRACTION = 1 / 16
_MIN_BURST = 32
# A burst cannot be interrupted, so it has at most this many operations, which take about 0.1 s.
_MAX_BURST_OPERATIONS = 2**30


@dataclass
class Orbits:
    """m orbits, at the place to which they have been followed.

    Attributes
    ----------
    system
        The system.
    values
        Everything that an orbit carries, by name, with one entry for each orbit on the last axis. `orbits[name]` reads
        and writes them. Among them are the `point` (n, m) with its angles reduced, the `tangents` (n, k, m), the
        `clock` (m,) that counts the finished steps, and the sums of the accumulators.
    step_error
        The requested error of one step of a flow.
    by_free
        Whether the last d − 1 tangent vectors are derivatives with respect to the free parameters.
    steps
        The number of steps so far. An orbit that has stopped has made fewer.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> system = load_system("chirikov")
    >>> orbits = Orbits.start(system, system.parameter_columns({"eps": 0.0}), np.array([[0.0], [0.03]]))
    >>> follow(orbits, 4)
    >>> follow(orbits, 6)
    >>> orbits["point"].round(9).tolist()
    [[0.3], [0.03]]
    """

    system: System
    values: dict[str, Array] = field(repr=False)
    step_error: float
    by_free: bool = False
    steps: int = 0

    @classmethod
    def start(
        cls,
        system: System,
        parameters: Array,
        starts: Array,
        dt: float | Array = 1.0,
        tangents: Array | None = None,
        step_error: float | None = None,
        by_free: bool = False,
    ) -> Orbits:
        """Return orbits at their initial conditions.

        Parameters
        ----------
        system
            The system.
        parameters, starts : (parameters, m), (n, m)
            The parameters and the initial condition of each orbit.
        dt
            The time step of a flow, which may differ between the orbits and may be negative.
        tangents : (n, k, m), optional
            The initial tangent vectors.
        step_error
            The requested error of one step of a flow. The default is `control.usual_step_error`.
        by_free
            As in the attributes.

        Returns
        -------
        Orbits
        """
        n, m = starts.shape
        values = {
            "parameters": parameters,
            "dt": np.full(m, dt, float),
            "reach": _ESCAPE_FACTOR * (1 + abs(starts).max(0, initial=0)),
            "point": np.array(starts, float),
            "tangents": np.zeros((n, 0, m)) if tangents is None else np.array(tangents, float),
            "running": np.ones(m),
            "part": np.ones(m),
        }
        values |= {name: np.zeros(m) for name in ("clock", "fraction", "estimate")}
        return cls(system, values, control.worthwhile(system, step_error or control.usual_step_error(system)), by_free)

    def __len__(self) -> int:
        return len(self["clock"])

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def __setitem__(self, name: str, value: Array) -> None:
        self.values[name] = value

    def take(self, chosen: Indices | Flags) -> Orbits:
        """Return a copy of some of the orbits, which can be followed further."""
        return replace(self, values={name: array[..., chosen] for name, array in self.values.items()})

    @property
    def time(self) -> Array:
        """The time (m,) that each orbit has reached."""
        return np.asarray((self["clock"] + self["fraction"]) * self["dt"])

    @property
    def is_far(self) -> Flags:
        """Whether each point is NaN, or a million times further out than its initial condition."""
        return np.asarray(~(abs(self["point"]) < self["reach"]).all(0))

    @property
    def is_cut_short(self) -> Flags:
        """Whether each orbit has made fewer steps than it should, although no event has ended it."""
        return np.asarray((self["clock"] < self.steps) & (self["running"] > 0))

    @property
    def escaped(self) -> Flags:
        """Whether each orbit has gone far away, or has left the domain of the system."""
        return np.asarray(self.is_far | self.is_cut_short & ~np.isfinite(self["estimate"]))

    @property
    def unfinished(self) -> Flags:
        """Whether the integrator gave up on each orbit that has not escaped, as at a collision."""
        return np.asarray(self.is_cut_short & ~self.escaped)


def escapes_by_density(system: System, parameters: Array, starts: Array, ends: Array) -> Flags:
    """Return whether the density has changed a millionfold along each orbit, as on a field line towards R = 0."""
    named = system.parameters_by_name(parameters)
    with np.errstate(all="ignore"):
        ratios = abs(system.density(ends, named) / system.density(starts, named))
    return np.asarray((ratios > _ESCAPE_FACTOR) | (ratios < 1 / _ESCAPE_FACTOR))


def follow(
    orbits: Orbits,
    steps: int,
    accumulators: Sequence[Accumulator] = (),
    event: Event | None = None,
    method: Method | None = None,
    **shared: Array,
) -> None:
    """Advance orbits in place.

    Parameters
    ----------
    orbits
        The orbits. Those that have stopped stay where they are.
    steps
        The number of further steps.
    accumulators
        What to gather. Each sum starts from its value in `orbits`, or from 0 if it has none.
    event
        The event to look for.
    method
        The method for a flow. The default is DOP853. An orbit on which the Taylor series stalls, as when its terms
        overflow, goes on with DOP853.
    **shared
        The arrays that the accumulators and the event name, which all the orbits share.
    """
    system = orbits.system
    method = (method or RungeKutta()) if system.is_flow else Method()
    active = np.flatnonzero((orbits["clock"] == orbits.steps) & (orbits["running"] > 0))
    orbits.steps += steps
    _advance(orbits, active, steps, method, tuple(accumulators), event, shared)
    if isinstance(method, Taylor):
        stalled = active[((orbits["part"] <= control.MIN_PART) & orbits.is_cut_short & ~orbits.is_far)[active]]
        orbits["part"][stalled] = 1.0
        _advance(orbits, stalled, steps, DividingRungeKutta(), tuple(accumulators), event, shared)


def _advance(
    orbits: Orbits,
    active: Indices,
    steps: int,
    method: Method,
    accumulators: tuple[Accumulator, ...],
    event: Event | None,
    shared: dict[str, Array],
) -> None:
    """Call the loop in bursts, until each of the active orbits has made `orbits.steps` steps or has stopped."""
    if not (len(active) and steps):
        return
    system = orbits.system
    count = len(orbits)
    tangent_count = orbits["tangents"].shape[1]
    lanes = lanes_for(system, method, tangent_count, len(active), steps)
    loop = _loop(system, method, tangent_count, orbits.by_free, accumulators, event, lanes)
    orbits["index"] = np.arange(count, dtype=float)
    orbits["attempts"] = np.zeros(count)
    # All the values of an orbit make one column of a table, and `orbits` keeps views of its rows.
    table = np.zeros((loop.rows, count))
    for name, view in loop.views(table).items():
        view[...] = orbits.values.get(name, 0.0)
        orbits[name] = view

    max_attempts = system.budget.amount(*_MAX_MEAN_PARTS) * max(steps, _MIN_STEPS_FOR_PARTS)
    limits = [orbits.steps, control.tolerance_for(method, orbits.step_error), max_attempts]
    attempts = 0
    while len(active):
        checkpoint()
        least_remaining = int(orbits.steps - orbits["clock"][active].max())
        burst = max(0 if event else least_remaining, int(_BURST_FRACTION * attempts), _MIN_BURST)
        burst = min(burst, max(_MIN_BURST, int(_MAX_BURST_OPERATIONS / (loop.cost * max(len(active), lanes)))))
        burst = burst if method.is_controlled else min(burst, least_remaining)
        # The last orbit fills the spare lanes.
        columns = table.take(np.append(active, np.full(-len(active) % lanes, active[-1])), 1)
        loop.compiled(columns.shape[1], limits=np.array([burst, *limits], float), table=columns, **shared)
        table[:, active] = columns[:, : len(active)]
        attempts += burst
        goes_on = (orbits["clock"] < orbits.steps) & (orbits["running"] > 0) & np.isfinite(orbits["point"]).all(0)
        goes_on &= (orbits["part"] > control.MIN_PART) & (orbits["attempts"] < max_attempts)
        active = active[goes_on[active]]


class _OrbitLoop:
    """A compiled loop, with the layout of the table that it updates. The rows that it changes come first."""

    def __init__(
        self,
        system: System,
        method: Method,
        tangent_count: int,
        by_free: bool,
        accumulators: tuple[Accumulator, ...],
        event: Event | None,
        lanes: int,
    ) -> None:
        carried, fixed = state_shapes(system, method, tangent_count, accumulators, event)
        self._shapes: Shapes = carried | fixed
        self.rows = sum(map(math.prod, self._shapes.values()))
        carried_rows = sum(map(math.prod, carried.values()))

        def write(program: Program) -> None:
            burst, *limits = program.constants("limits", 4)
            column = program.load("table", self.rows)

            def advance(changing: Symbolic, _: Value) -> list[Any]:
                views = self.views(np.r_[changing, column[carried_rows:]])
                old: State = {name: view[()] for name, view in views.items()}
                dynamics = Dynamics(system, program, old["parameters"], by_free)
                new, is_running = record_step(dynamics, method, accumulators, event, old, *limits)
                updates = [term for name in carried for term in np.ravel(new[name])]
                self.cost = operation_count(updates)
                return [*updates, is_running] if method.is_controlled else updates

            program.store("table", program.repeat(burst, column[:carried_rows], advance, early=method.is_controlled))

        self.compiled = Loop(write, lanes)

    def views(self, table: Any) -> dict[str, Any]:
        """Return the rows of a table, or the entries of one symbolic column, by name and in their shapes."""
        views = {}
        first = 0
        for name, shape in self._shapes.items():
            views[name] = table[first : first + math.prod(shape)].reshape((*shape, *table.shape[1:]))
            first += math.prod(shape)
        return views


_loop = lru_cache(maxsize=64)(_OrbitLoop)
