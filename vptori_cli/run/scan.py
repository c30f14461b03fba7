"""A scan: the orbits of a spec's system that start on a line or a plane."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vptori_cli.errors import under
from vptori_cli.orbits.iteration import fine_step
from vptori_cli.orbits.survey import Survey, reads_drifts, survey
from vptori_cli.run.engine import check_about, system_of
from vptori_cli.spec.problem import Problem
from vptori_cli.spec.ranges import Axis
from vptori_cli.systems.system import Array, System

# The steps of an orbit, where ω comes from drifts and where it comes from a spectrum.
_LENGTHS = (40_000, 16_384)
# A flow's error in one step, and the number of orbits on which that is measured.
_STEP_ERROR, _PROBES = 1e-13, 32


@dataclass(frozen=True)
class Scan:
    """`starts` (n, m) and `parameters` have a column for each point. The last axis varies fastest."""

    system: System
    axes: Sequence[Axis]
    starts: Array
    parameters: Array
    dt: float
    found: Survey

    def rows(self) -> list[dict[str, Any]]:
        """Each orbit as plain data. Its point has every variable, and any parameter that is scanned."""
        definition, found = self.system.definition, self.found
        columns = dict(zip(definition.variables, self.starts, strict=True))
        columns |= {
            a.name: self.parameters[definition.parameter_names.index(a.name)]
            for a in self.axes
            if a.name not in columns
        }
        points = (dict(zip(columns, values, strict=True)) for values in np.array(list(columns.values())).T.tolist())
        results = zip(
            points,
            found.omega.tolist(),
            found.digits.round(1).tolist(),
            found.regular.tolist(),
            found.escaped.tolist(),
            strict=True,
        )
        return [
            {
                "point": point,
                "omega": None if escaped else definition.stated(omega),
                "digits": digits,
                "regular": regular,
                "escaped": escaped,
            }
            for point, omega, digits, regular, escaped in results
        ]


def run_scan(
    problem: Problem, axes: Sequence[Axis], eps: float | None, length: int | None, done: Callable[[int], None]
) -> Scan:
    """Follow every orbit. `done` is told how many more are finished."""
    system, definition = system_of(problem.definition), problem.definition
    grids = dict(
        zip([axis.name for axis in axes], np.meshgrid(*(axis.values for axis in axes), indexing="ij"), strict=True)
    )
    shape, base = tuple(len(axis.values) for axis in axes), problem.through or (0.0,) * system.n
    starts = np.array(
        [np.broadcast_to(grids.get(name, x), shape).ravel() for name, x in zip(definition.variables, base, strict=True)]
    )

    first = problem.start_parameters(eps)
    varied = [axis.values if axis.name in first else [0.0] for axis in axes]
    table = []
    for values in itertools.product(*varied):
        given = first | {axis.name: value for axis, value in zip(axes, values, strict=True) if axis.name in first}
        with problem.document.locating(), under(definition.kind):
            fixed = {axis.name: given[axis.name] for axis in axes if axis.name in first}
            table.append(
                list(
                    definition.parameter_values(
                        given[definition.continued], system.vector(given)[: system.free_count], fixed
                    ).values()
                )
            )
    parameters = np.broadcast_to(np.array(table).T.reshape(-1, *map(len, varied)), (len(first), *shape)).reshape(
        len(first), -1
    )

    probes = np.random.default_rng(0).choice(starts.shape[1], _PROBES)
    check_about(problem, starts[:, probes], dict(zip(first, parameters[:, probes[0]].tolist(), strict=True)))
    dt = fine_step(system, parameters[:, probes], starts[:, probes], _STEP_ERROR)
    steps = (length or _LENGTHS[not reads_drifts(system)]) // 4 * 4
    return Scan(system, axes, starts, parameters, dt, survey(system, parameters, starts, steps, dt, done))
