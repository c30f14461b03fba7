"""A scan: the orbits of a spec's system that start on a line or a plane."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.errors import InputError
from vptori_cli.orbits.survey import Survey, reads_drifts, survey
from vptori_cli.orbits.time_step import FINE, time_step
from vptori_cli.orbits.units import neighbourhood
from vptori_cli.run.engine import system_of
from vptori_cli.run.first import check_spec_about
from vptori_cli.run.starts import on_level, solved_rows
from vptori_cli.spec.problem import Problem
from vptori_cli.spec.ranges import MAX_LENGTH, Axis
from vptori_cli.systems.system import Array, System

log = logging.getLogger(__name__)

# The steps of an orbit, where ω comes from drifts.
_LENGTH_FOR_DRIFTS = 40_000
# The steps of an orbit, where ω comes from its spectrum.
_LENGTH_FOR_SPECTRA = 16_384
# A flow's orbits are lengthened until they make this many turns.
_USUAL_TURNS = 512
# Orbits of fewer turns than this are refused.
_FEWEST_TURNS = 8
# The units and the time step are found on this many of the orbits.
_PROBES = 32


@dataclass(frozen=True)
class Scan:
    """`starts` (n, m) and `parameters` have a column for each point. The last axis varies fastest.

    With a conserved quantity, the variables `solved` put the starts on its level, and only the `places` at which they
    can do so are there. Starts and results are in the user's units, and `system` and its step `dt` in working ones.
    """

    system: System
    axes: Sequence[Axis]
    places: NDArray[np.intp]
    solved: list[int]
    starts: Array
    parameters: Array
    dt: float
    found: Survey

    def rows(self) -> list[dict[str, Any]]:
        """Each orbit as plain data. Its point has every variable, and any parameter that is scanned."""
        definition, found = self.system.definition, self.found
        columns = dict(zip(definition.variables, self.starts, strict=True))
        parameters = dict(zip(definition.parameter_names, self.parameters, strict=True))
        columns |= {axis.name: parameters[axis.name] for axis in self.axes if axis.name in parameters}
        rows: list[dict[str, Any]] = []
        for index, omega in enumerate(found.omega.tolist()):
            point = {name: float(values[index]) for name, values in columns.items()}
            row: dict[str, Any] = {"point": point, "omega": None if found.escaped[index] else definition.stated(omega)}
            row["digits"] = round(float(found.digits[index]), 1)
            rows.append(row | {"regular": bool(found.regular[index]), "escaped": bool(found.escaped[index])})
        return rows


def run_scan(
    problem: Problem, axes: Sequence[Axis], eps: float | None, length: int | None, done: Callable[[int], None]
) -> Scan:
    """Follow every orbit. `done` is told how many more are finished."""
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
            table.append(system.vector(definition.parameter_values(eps, free, fixed)))
    by_axes = np.array(table).T.reshape(-1, *map(len, varied))
    parameters = np.broadcast_to(by_axes, (len(first), *grids[0].shape)).reshape(len(first), -1)

    solved = solved_rows(problem, names)
    starts = on_level(problem, system, starts, system.by_name(parameters), solved)
    places = np.flatnonzero(np.isfinite(starts).all(0))
    if len(places) < starts.shape[1]:
        variables = ", ".join(definition.variables[row] for row in solved)
        if not len(places):
            raise InputError(f"no value of {variables} puts any of these starts on the level")
        log.info("%d starts are left out, since no %s puts them on the level", starts.shape[1] - len(places), variables)
    starts, parameters = starts[:, places], parameters[:, places]

    probes = np.random.default_rng(0).choice(starts.shape[1], _PROBES)
    with problem.locating():
        near = neighbourhood(system, parameters[:, probes], starts[:, probes])
    working = near.system
    points, columns = working.working_points(starts), working.working_vectors(parameters)
    check_spec_about(problem, working, near.points, dict(zip(first, columns[:, probes[0]].tolist(), strict=True)))
    with problem.locating():
        dt = time_step(working, columns[:, probes], points[:, probes], FINE)
    found = survey(working, columns, points, _steps(working, length, dt), dt, done)
    return Scan(
        working, axes, places, solved, starts, parameters, dt, replace(found, omega=found.omega / working.units.time)
    )


def _steps(system: System, asked: int | None, dt: float) -> int:
    """The length of each orbit, in steps. A flow that needs very short ones gets more of them."""
    if asked:
        steps = asked
    else:
        steps = _LENGTH_FOR_DRIFTS if reads_drifts(system) else _LENGTH_FOR_SPECTRA
        if steps * dt < _USUAL_TURNS:
            steps = min(math.ceil(_USUAL_TURNS / dt), MAX_LENGTH)
            log.info("this flow needs %s steps a turn, so each orbit has %s", f"{1 / dt:,.0f}", f"{steps:,}")
    if steps * dt < _FEWEST_TURNS:
        needed = math.ceil(_FEWEST_TURNS / dt)
        cure = f"raise --length to {needed:,} or more" if needed <= MAX_LENGTH else "no --length is enough"
        fault = f"this flow needs {1 / dt:,.0f} steps a turn, so {steps:,} steps are too few to find ω"
        raise InputError(f"{fault}; {cure}")
    return steps // 4 * 4
