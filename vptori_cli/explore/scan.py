"""A scan: the orbits of a spec's system that start on a line or a plane."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vptori_cli.birkhoff.classification import Classification, classify_orbits, reads_drifts
from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.integrate.events import Exits, first_exits
from vptori_cli.spec.problem import Problem
from vptori_cli.spec.ranges import MAX_LENGTH, Axis
from vptori_cli.start.orbits import OrbitSetup, prepare_orbits
from vptori_cli.start.solver import system_of
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.system import System

log = logging.getLogger(__name__)

# The steps of an orbit, where ω comes from drifts.
_LENGTH_FOR_DRIFTS = 40_000
# The steps of an orbit, where ω comes from its spectrum.
_LENGTH_FOR_SPECTRA = 16_384
# A flow's orbits are lengthened until they make this many turns.
_USUAL_TURNS = 512
# Orbits of fewer turns than this are refused.
_FEWEST_TURNS = 8
# The most steps of an orbit that is followed until a condition holds, for a map.
_LENGTH_UNTIL = 1_000_000
# A flow's steps cost more, so there it has this many times fewer.
_FLOW_COST = 4
# The most steps of a Python function's orbit that is followed until a condition holds.
_LENGTH_UNTIL_IN_PYTHON = 10_000
# Its other orbits are this many times shorter than usual.
_PYTHON_COST = 4


@dataclass(frozen=True)
class Scan:
    """The results for each orbit, in the user's units. The last axis varies fastest.

    With conditions, `exits` has their times, and an orbit that met none was followed for the time `limit`.
    """

    axes: Sequence[Axis]
    orbits: OrbitSetup
    found: Classification
    exits: Exits | None = None
    limit: float = 0.0

    @property
    def points(self) -> dict[str, Array]:
        """Every variable of the starts, and any parameter that is scanned."""
        system, scanned = self.orbits.system, [axis.name for axis in self.axes]
        parameters = system.parameters_by_name(self.orbits.parameters)
        variables = dict(zip(system.definition.variables, self.orbits.starts, strict=True))
        return variables | {name: parameters[name] for name in scanned if name in parameters}

    def columns(self) -> dict[str, Any]:
        """An array for each result, with NaN for what is not known."""
        found, count = self.found, self.orbits.system.definition.stated_dimension
        columns = {"point": self.points, "omega": found.omega[:, :count], "digits": found.digits.round(1)}
        columns |= {name: getattr(found, name) for name in ("regular", "escaped", "kind", "period", "lyapunov")}
        return columns | {"time": self.exits.time if self.exits else np.full(len(found.kind), np.nan)}

    def rows(self) -> list[dict[str, Any]]:
        """Each orbit as plain data, with None for what is not known."""
        columns, is_flow = self.columns(), self.orbits.system.is_flow
        points = {name: values.tolist() for name, values in columns.pop("point").items()}
        lists, rows = {name: values.tolist() for name, values in columns.items()}, []
        for index in range(len(self.found.kind)):
            row = {name: values[index] for name, values in lists.items()}
            row["omega"] = None if row["escaped"] else row["omega"]
            for name, kind in (("period", int), ("lyapunov", float), ("time", float if is_flow else int)):
                row[name] = kind(row[name]) if math.isfinite(row[name]) else None
            rows.append({"point": {name: values[index] for name, values in points.items()}, **row})
        return rows


def run_scan(
    problem: Problem, axes: Sequence[Axis], eps: float | None, length: int | None, until: Sequence[Condition] = (),
    done: Callable[[int], None] = lambda count: None,
) -> Scan:  # fmt: skip
    """Follow every orbit. `done` is told how many more are finished."""
    starts, parameters = _laid_out(problem, axes, eps)
    orbits = prepare_orbits(problem, starts, parameters, [axis.name for axis in axes])
    if left_out := starts.shape[1] - len(orbits.places):
        log.info("%d start(s) are left out, since they can't be put on the level", left_out)
    system, dt, (parameters, starts) = orbits.system, orbits.dt, orbits.scaled_system
    if not until:
        found = classify_orbits(system, parameters, starts, _steps(system, length, dt), dt, done)
        return Scan(axes, orbits, _in_users_units(system, found))

    usual = _LENGTH_UNTIL // _FLOW_COST if system.is_flow else _LENGTH_UNTIL
    length = length or (usual if system.is_compiled else _LENGTH_UNTIL_IN_PYTHON)
    exits = first_exits(system, until, parameters, starts, length, dt, done)
    # What the others do instead is found as in any scan.
    found = Classification.of_escaped(len(orbits.places), system.d)
    if len(stayed := np.flatnonzero(np.isnan(exits.time) & ~exits.escaped)):
        steps = max(min(_steps(system, None, dt), length), math.ceil(_FEWEST_TURNS / dt) + 3) // 4 * 4
        found.put(
            stayed, classify_orbits(system, parameters[:, stayed], starts[:, stayed], steps, dt, lambda count: None)
        )
    exits = replace(exits, time=exits.time * system.time_unit)
    return Scan(axes, orbits, _in_users_units(system, found), exits, length * dt * system.time_unit)


def _in_users_units(system: System, found: Classification) -> Classification:
    return replace(found, omega=found.omega / system.units.time, lyapunov=found.lyapunov / system.time_unit)


def _laid_out(problem: Problem, axes: Sequence[Axis], eps: float | None) -> tuple[Array, Array]:
    """The start and the parameters at each point of the axes, in columns."""
    system, definition = system_of(problem.definition), problem.definition
    names, first = [axis.name for axis in axes], problem.start_parameters(eps)
    grids = np.meshgrid(*(axis.values for axis in axes), indexing="ij")
    values = dict.fromkeys(definition.variables, 0.0) | problem.point | dict(zip(names, grids, strict=True))
    starts = np.array([np.broadcast_to(values[name], grids[0].shape).ravel() for name in definition.variables])

    # Other parameters may depend on those that are scanned, so each combination is worked out.
    varied = [axis.values if axis.name in first else [0.0] for axis in axes]
    table = []
    for combination in itertools.product(*varied):
        fixed = {name: value for name, value in zip(names, combination, strict=True) if name in first}
        eps, free = (first | fixed)[definition.continued], system.free_values(first | fixed)
        with problem.locating():
            table.append(system.parameter_vector(definition.parameter_values(eps, free, fixed)))
    by_axes = np.array(table).T.reshape(-1, *map(len, varied))
    return starts, np.broadcast_to(by_axes, (len(first), *grids[0].shape)).reshape(len(first), -1)


def _steps(system: System, asked: int | None, dt: float) -> int:
    """The length of each orbit, in steps. A flow that needs very short ones gets more of them."""
    if asked:
        steps = asked
    else:
        steps = _LENGTH_FOR_DRIFTS if reads_drifts(system) else _LENGTH_FOR_SPECTRA
        if steps * dt < _USUAL_TURNS:
            steps = min(math.ceil(_USUAL_TURNS / dt), MAX_LENGTH)
            log.info("this flow needs %s steps a turn, so each orbit has %s", f"{1 / dt:,.0f}", f"{steps:,}")
        steps //= 1 if system.is_compiled else _PYTHON_COST
    if steps * dt < _FEWEST_TURNS:
        needed = math.ceil(_FEWEST_TURNS / dt)
        cure = f"raise --length to {needed:,} or more" if needed <= MAX_LENGTH else "no --length is enough"
        fault = f"this flow needs {1 / dt:,.0f} steps a turn, so {steps:,} steps are too few to find ω"
        raise InputError(f"{fault}; {cure}")
    return steps // 4 * 4
