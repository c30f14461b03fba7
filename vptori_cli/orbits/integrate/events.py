"""The events of `driver.follow`: a condition that ends an orbit, and the passages of an orbit through a plane.

For a flow, both are found on the dense output of each step (see `crossing.py`).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.jit.program import Symbolic
from vptori_cli.orbits.integrate.driver import Orbits, follow
from vptori_cli.orbits.integrate.methods import Dynamics, fastest_method
from vptori_cli.orbits.integrate.step import Event, Shapes, State, Step
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.formula.expression import Formula
from vptori_cli.systems.system import System

# A start is on a plane if it is within this fraction of a time step of it.
_ON_PLANE = 1e-3


@dataclass(frozen=True)
class Exits:
    """How m orbits ended.

    Attributes
    ----------
    time : (m,)
        The time at which a condition first held, or NaN if none did.
    escaped : (m,)
        Whether the orbit escaped without meeting a condition.
    unfinished : (m,)
        Whether the integrator gave up on the orbit, as at a collision.
    duration : (m,)
        The time for which the orbit was followed.
    """

    time: Array
    escaped: Flags
    unfinished: Flags
    duration: Array

    @classmethod
    def of(cls, batches: Sequence[Orbits], time_unit: float = 1.0) -> Exits:
        """Read the exits from orbits that `follow_to_exits` has followed, and multiply their times by a unit."""
        has_met = np.concatenate([orbits["running"] <= 0 for orbits in batches])
        duration = time_unit * np.concatenate([orbits.time for orbits in batches])
        escaped = np.concatenate([orbits.is_cut_short & orbits.escaped for orbits in batches])
        unfinished = np.concatenate([orbits.unfinished for orbits in batches])
        return cls(np.where(has_met, duration, np.nan), escaped, unfinished, duration)

    def take(self, chosen: Indices) -> Exits:
        """Return the exits of some of the orbits."""
        return Exits(self.time[chosen], self.escaped[chosen], self.unfinished[chosen], self.duration[chosen])


def follow_to_exits(orbits: Orbits, conditions: Sequence[Condition], steps: int) -> Exits:
    """Follow orbits until each meets a condition.

    An orbit that has gone far away may still meet a condition, so it is followed until it has no finite value, or
    until it is a flow that blows up.

    Parameters
    ----------
    orbits
        The orbits, which have no tangent vectors. They may have been followed by this function before.
    conditions
        Each condition holds where its formula exceeds its bound. The formulas see the angles unreduced.
    steps
        The most further steps of an orbit.

    Returns
    -------
    Exits

    Raises
    ------
    InputError
        If a condition has no value at an initial condition.
    """
    system = orbits.system
    formulas = tuple(condition.formula for condition in conditions)
    bounds = np.array([condition.bound for condition in conditions])
    if not orbits.steps:
        values = system.formula_values(formulas, orbits["point"], system.parameters_by_name(orbits["parameters"]))
        for row, orbit in np.argwhere(np.isnan(values))[:1]:
            parameters = system.parameters_by_name(orbits["parameters"][:, orbit])
            place = system.describe_point(orbits["point"][:, orbit], parameters)
            raise InputError(f"the condition {excerpt(formulas[row].text)} has no value at the start {place}")
        orbits["running"][(values > bounds[:, None]).any(0)] = 0.0
    follow(orbits, steps, event=_Exit(formulas), method=fastest_method(system, 0), bounds=bounds)
    return Exits.of([orbits])


@dataclass(frozen=True)
class _Exit(Event):
    formulas: tuple[Formula, ...]

    def functions(self, dynamics: Dynamics, old: State, point: Symbolic) -> Symbolic:
        values = dynamics.system.record_formulas(dynamics.program, point, dynamics.parameters, self.formulas)
        return np.asarray(values - dynamics.program.constants("bounds", len(self.formulas)))

    def update(self, step: Step, new: State) -> State:
        return {"running": step.dynamics.program.choose(step.meets_event, 0.0, step.old["running"])}


def passages(
    orbits: Orbits, origins: Array, normals: Array, count: int, steps: int, stride: int = 1, both_ways: bool = False
) -> tuple[Array, Array]:
    """Find where the orbits of a flow next pass through a plane. A start on the plane is no passage.

    Parameters
    ----------
    orbits
        The orbits, at their initial conditions and with no tangent vectors.
    origins, normals : (n, m) or (n, 1)
        A point of each orbit's plane, and its normal. The plane is repeated in every period of an angle. If its normal
        has several components, one of which is an angle, the surface is a plane only near the origin.
    count, steps
        An orbit ends after this many passages, or this many steps.
    stride
        A factor by which the time step may grow from its first value, if the error allows that.
    both_ways
        Whether the passages against the normal count too.

    Returns
    -------
    points : (n, count, m)
        The points of the passages, whose angles keep their whole turns. Those that an orbit has not made are NaN.
    times : (count, m)
        Their times.
    """
    system = orbits.system
    starts = orbits["point"]
    rows = tuple(np.flatnonzero(normals.any(1)).tolist()) or (0,)
    event = _Passage(rows, both_ways)
    orbits["origin"] = np.broadcast_to(origins, starts.shape)
    orbits["normal"] = np.broadcast_to(normals, starts.shape)
    with np.errstate(all="ignore"):  # A start may be outside the domain.
        height = (normals * _chords(system, starts - origins, lambda turns: np.sin(2 * np.pi * turns))).sum(0)
        nudged = starts + _ON_PLANE * orbits["dt"] * system(starts, system.parameters_by_name(orbits["parameters"]))
        later = (normals * _chords(system, nudged - origins, lambda turns: np.sin(2 * np.pi * turns))).sum(0)
    is_on_plane = abs(height) <= abs(later - height)
    orbits["side"] = np.where(np.where(is_on_plane, later - height, height) > 0, 1.0, -1.0)
    orbits["dt"] = orbits["dt"] * stride
    orbits["part"] = orbits["part"] / stride
    orbits["passages"] = np.zeros(len(orbits))
    # An orbit writes its latest point to the row of its next passage, so the table has a spare row.
    table = np.empty((len(orbits), count + 1, system.n + 1))
    method = fastest_method(system, 0)
    follow(orbits, steps, event=event, method=method, passed=table, most_passages=np.array([count], float))
    table[np.arange(count + 1) >= orbits["passages"][:, None]] = np.nan
    return table[:, :count, :-1].T, table[:, :count, -1].T


def _chords(system: System, gaps: Any, sine_of_turns: Any) -> Any:
    """Return the gaps (n, ...), with that of each angle replaced by a sine that has its period and the slope 1."""
    pairs = zip(gaps, system.periods.tolist(), strict=True)
    return np.array([period / (2 * np.pi) * sine_of_turns(gap / period) if period else gap for gap, period in pairs])


@dataclass(frozen=True)
class _Passage(Event):
    """`side` is the sign of the height above the plane. `rows` are the variables in which the normal is not 0."""

    rows: tuple[int, ...]
    both_ways: bool

    def sums(self, system: System, tangent_count: int) -> Shapes:
        return {"side": (), "passages": ()}

    def inputs(self, system: System) -> Shapes:
        return {"origin": (system.n,), "normal": (system.n,)}

    def functions(self, dynamics: Dynamics, old: State, point: Symbolic) -> Symbolic:
        chords = _chords(dynamics.system, point - old["origin"], lambda x: dynamics.program.apply("sin_turns", x))
        return np.array([-old["side"] * sum(old["normal"][row] * chords[row] for row in self.rows)])

    def update(self, step: Step, new: State) -> State:
        program = step.dynamics.program
        system = step.dynamics.system
        old = step.old
        counts = step.meets_event if self.both_ways else program.choose(-old["side"], step.meets_event, 0.0)
        # The sine of an angle also vanishes half a turn from the plane.
        gaps = new["point"] - old["origin"]
        periods = {row: float(system.periods[row]) for row in self.rows if system.is_angle[row]}
        for row, period in periods.items():
            counts = program.choose(program.apply("cos_turns", gaps[row] / period), counts, 0.0)
        (most,) = program.constants("most_passages", 1)
        time = (old["clock"] + old["fraction"] + step.length) * old["dt"]
        place = (old["index"] * (most + 1.0) + old["passages"]) * (system.n + 1.0)
        program.scatter("passed", place, np.r_[new["point"] + new["wound"], np.array([time])])
        made = old["passages"] + counts
        return {
            "side": program.choose(step.meets_event, -old["side"], old["side"]),
            "passages": made,
            "running": program.choose(most - made, old["running"], 0.0),
        }
