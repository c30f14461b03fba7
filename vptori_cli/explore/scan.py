"""A scan: follow and classify the orbits that start on a line or a plane of initial conditions and parameters."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.birkhoff.classification import uses_mean_speeds
from vptori_cli.birkhoff.estimates import Doubt
from vptori_cli.birkhoff.kinds import Classification
from vptori_cli.birkhoff.survey import Survey
from vptori_cli.birkhoff.winding import has_central_orbits
from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.errors import InputError
from vptori_cli.integrate.events import Exits, first_exits
from vptori_cli.periodic.return_map import ReturnMap
from vptori_cli.periodic.stability import local_rotation_of, residue_of
from vptori_cli.spec.problem import Problem
from vptori_cli.spec.ranges import MAX_LENGTH, Axis
from vptori_cli.start.orbits import OrbitSetup, net_flux, prepare_orbits
from vptori_cli.start.parameters import scanned_parameters
from vptori_cli.start.solver import system_of
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.magnetic import field_periods
from vptori_cli.systems.system import System

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScanSettings:
    """The default lengths of the orbits of a scan. Each is described in the comment above it."""

    #: The steps of an orbit whose ω is the mean speed of the angles, for a map and for a flow.
    steps_for_mean_speeds: tuple[int, int] = (40_000, 10_000)
    #: The same for an orbit that is stored, which costs more.
    steps_for_paths: tuple[int, int] = (16_384, 4096)
    #: A map that is costly has this fraction of those steps.
    costly_fraction: float = 1 / 4
    #: The orbits of a flow are lengthened until they make this many turns, if it is cheap and if it is costly.
    usual_turns: tuple[int, int] = (512, 128)
    #: A costly flow that is measured by its rotation about a centre begins with only this many periods.
    costly_winding_turns: int = 64
    #: Orbits of fewer turns have no measurable frequencies, and are refused.
    min_turns: int = 8
    #: The most steps of an orbit that is followed until a condition holds: for a map, for a flow, whose steps cost
    #: more, and for a costly system.
    exit_steps_for_map: int = 1_000_000
    exit_steps_for_flow: int = 62_500
    exit_steps_if_costly: int = 10_000
    #: This many of those orbits are followed at a time.
    exit_batch: int = 8192


SCAN = ScanSettings()


@dataclass(frozen=True)
class Scan:
    """The results for the m orbits of a scan, in the user's units.

    Attributes
    ----------
    axes
        The scanned variables and parameters. The last axis varies fastest.
    orbits
        The initial conditions and parameters of the orbits.
    found
        The frequencies and the kind of each orbit. An orbit that met a condition counts as escaped.
    exits
        The time at which each orbit first met a condition, if the scan has conditions.
    limit
        The time for which an orbit that met no condition was followed.
    """

    axes: Sequence[Axis]
    orbits: OrbitSetup
    found: Classification
    exits: Exits | None = None
    limit: float = 0.0

    @property
    def points(self) -> dict[str, Array]:
        """The initial values (m,) of every variable and of any scanned parameter, by name."""
        system = self.orbits.system
        parameters = system.parameters_by_name(self.orbits.parameters)
        variables = dict(zip(system.definition.variables, self.orbits.starts, strict=True))
        return variables | {axis.name: parameters[axis.name] for axis in self.axes if axis.name in parameters}

    def columns(self) -> dict[str, Any]:
        """Return each result as an array with one entry for each orbit, and with NaN for unknown values."""
        found = self.found
        columns = {
            "point": self.points,
            "omega": found.omega,
            "digits": np.floor(10 * found.digits) / 10,
            "regular": found.regular,
            "escaped": found.escaped,
            "kind": found.kind,
            "period": found.period,
            "resonance": found.resonance,
            "lyapunov": found.lyapunov,
            "time": self.exits.time if self.exits else np.full(len(found.kind), np.nan),
            "rotation": found.rotation,
            "reason": self._reasons(),
            "parameters": self.orbits.system.parameters_by_name(self.orbits.parameters),
        }
        periods = field_periods(self.orbits.system.definition)
        if periods:
            columns["iota"] = found.rotation * periods
        return columns

    def rows(self) -> list[dict[str, Any]]:
        """Return the results as one dictionary of plain data for each orbit, with None for unknown values."""
        columns = self.columns()
        points = {name: values.tolist() for name, values in columns.pop("point").items()}
        parameters = {name: values.tolist() for name, values in columns.pop("parameters").items()}
        results = {name: values.tolist() for name, values in columns.items()}
        time_type = float if self.orbits.system.is_flow else int
        optional_types = {"period": int, "lyapunov": float, "time": time_type, "rotation": float}
        rows = []
        for index in range(len(self.found.kind)):
            row = {name: values[index] for name, values in results.items()}
            if not all(map(math.isfinite, row["omega"])):
                row["omega"] = None
            row["resonance"] = list(map(int, row["resonance"])) if math.isfinite(row["resonance"][0]) else None
            for name, convert in optional_types.items():
                row[name] = convert(row[name]) if math.isfinite(row[name]) else None
            point = {name: values[index] for name, values in points.items()}
            row["parameters"] = {name: values[index] for name, values in parameters.items()}
            rows.append({"point": point, **row})
        return rows

    def _reasons(self) -> NDArray[np.object_]:
        """Return why each orbit is undecided, or None for an orbit that is not."""
        system = self.orbits.system
        found = self.found
        reasons = np.full(len(found.kind), None)
        for orbit in np.flatnonzero(found.kind == "undecided").tolist():
            doubt = found.doubt[orbit]
            reason = str(doubt)
            if doubt == Doubt.DRIFT:
                row = int(abs(found.drift[orbit]).argmax())
                speed = system.to_user(found.drift[orbit])[row] / system.time_unit
                unit = "unit of time" if system.is_flow else "iterate"
                reason += f": {system.definition.variables[row]} changes by {speed:.3g} in each {unit}"
            elif doubt != Doubt.INTEGRATION:
                reason += f", after {found.steps[orbit]:,} steps"
            reasons[orbit] = reason
        return reasons


def run_scan(
    problem: Problem,
    axes: Sequence[Axis],
    eps: float | None,
    length: int | None,
    until: Sequence[Condition] = (),
    on_progress: Callable[[int], None] = lambda count: None,
    max_length: int | None = None,
) -> Scan:
    """Follow and classify the orbit of every point of a grid.

    Parameters
    ----------
    problem
        The system, and the values of the variables that are not scanned.
    axes
        The scanned variables and parameters.
    eps
        The value of the continued parameter, or None for the initial value of the problem.
    length
        The number of steps with which each orbit begins, or None for the default in `ScanSettings`.
    until
        Conditions that end an orbit. If there are any, only the orbits that meet none of them are classified.
    on_progress
        A function that receives the number of orbits that have finished since its last call.
    max_length
        The most steps to which an undecided orbit is lengthened, or None for the default of `birkhoff.survey`.

    Returns
    -------
    Scan
    """
    user_starts, user_parameters = _grid_of_orbits(problem, axes, eps)
    setup = prepare_orbits(problem, user_starts, user_parameters, [axis.name for axis in axes], until=until)
    left_out = user_starts.shape[1] - len(setup.places)
    if left_out:
        log.info("%d start(s) are left out, since they can't be put on the level", left_out)
    on_progress(0)
    if until:
        return _scan_exits(axes, setup, until, length or _default_exit_steps(setup.system), max_length, on_progress)
    steps = _classification_steps(setup.system, length, max_length, setup.dt)
    if not length and steps > 4 * _usual_steps(setup.system):
        log.info("this flow needs %s steps a turn, so each orbit has %s", f"{1 / setup.dt:,.0f}", f"{steps:,}")
    scaled_results = _classify(setup, np.arange(len(setup.places)), steps, max_length, on_progress)
    return Scan(axes, setup, _in_user_units(setup.system, scaled_results))


def _classify(
    setup: OrbitSetup,
    chosen: Indices,
    steps: int,
    max_steps: int | None,
    on_progress: Callable[[int], None] = lambda count: None,
) -> Classification:
    """Classify some of the orbits of a scan. The results are in scaled variables."""
    system = setup.system
    parameters, starts = (columns[:, chosen] for columns in setup.scaled_columns)
    flux = net_flux(setup)
    if flux:
        log.warning("%s", flux)
    count = setup.degrees_of_freedom or system.definition.stated_dimension
    results = Classification.of_escaped(len(chosen), system.n, count)
    for indices, found in Survey(
        system, parameters, starts, steps, setup.dt, count, max_steps, setup.step_error, bool(flux)
    ):
        results.put(indices, found)
        on_progress(len(indices))
    for orbit in np.flatnonzero((results.kind == "periodic") & (results.period == 1) & has_central_orbits(system)):
        return_map = ReturnMap(system, system.parameters_by_name(parameters[:, orbit]), setup.dt / 4, setup.step_error)
        results.rotation[orbit] = _rotation_at_centre(return_map, starts[:, [orbit]])
    return results


def _rotation_at_centre(return_map: ReturnMap, start: Array) -> float:
    """Return the limit of the rotation at an orbit of period 1, or NaN unless this orbit is elliptic."""
    cycle = return_map.cycle_through(start, np.array([return_map.segment_time]), None)
    jacobians = return_map.linearize(cycle).jacobians
    residue = residue_of(jacobians)
    return local_rotation_of(return_map, cycle, jacobians, residue) if 0 < residue < 1 else math.nan


def _scan_exits(
    axes: Sequence[Axis],
    setup: OrbitSetup,
    conditions: Sequence[Condition],
    max_steps: int,
    max_length: int | None,
    on_progress: Callable[[int], None],
) -> Scan:
    """Follow each orbit until it meets a condition, and classify the orbits that meet none."""
    scaled_system = setup.system
    dt = setup.dt
    parts = []
    for batch in np.array_split(np.arange(len(setup.places)), math.ceil(len(setup.places) / SCAN.exit_batch)):
        parts.append(astuple(first_exits(setup.started(batch), conditions, max_steps)))
        on_progress(len(batch))
    scaled_exits = Exits(*map(np.concatenate, zip(*parts, strict=True)))

    frequency_count = setup.degrees_of_freedom or scaled_system.definition.stated_dimension
    scaled_results = Classification.of_escaped(len(setup.places), scaled_system.n, frequency_count)
    scaled_results.kind[scaled_exits.unfinished] = "undecided"
    scaled_results.doubt[scaled_exits.unfinished] = Doubt.INTEGRATION
    stayed = np.flatnonzero(np.isnan(scaled_exits.time) & ~scaled_exits.escaped & ~scaled_exits.unfinished)
    if len(stayed):
        steps = min(_default_steps(scaled_system, dt), max_steps, max_length or MAX_LENGTH)
        # The number of steps must be a multiple of 4, and must still make the least number of turns after rounding.
        steps = max(steps, math.ceil(SCAN.min_turns / dt) + 3) // 4 * 4
        scaled_results.put(stayed, _classify(setup, stayed, min(steps, MAX_LENGTH), max_length))
    time_unit = scaled_system.time_unit
    return Scan(
        axes=axes,
        orbits=setup,
        found=_in_user_units(scaled_system, scaled_results),
        exits=replace(scaled_exits, time=scaled_exits.time * time_unit, duration=scaled_exits.duration * time_unit),
        limit=max_steps * dt * time_unit,
    )


def _in_user_units(scaled_system: System, scaled_results: Classification) -> Classification:
    return replace(
        scaled_results,
        omega=scaled_results.omega / scaled_system.units.time,
        lyapunov=scaled_results.lyapunov / scaled_system.time_unit,
    )


def _grid_of_orbits(problem: Problem, axes: Sequence[Axis], eps: float | None) -> tuple[Array, Array]:
    """Return the initial conditions (n, m) and the parameters (parameters, m) of the grid, in the user's units."""
    definition = problem.definition
    system = system_of(definition)
    names = [axis.name for axis in axes]
    grids = np.meshgrid(*(axis.values for axis in axes), indexing="ij")
    shape = grids[0].shape
    values = dict.fromkeys(definition.variables, 0.0) | problem.point | dict(zip(names, grids, strict=True))
    starts = np.array([np.broadcast_to(values[name], shape).ravel() for name in definition.variables])

    # Other parameters may depend on the scanned parameters, so every combination of scanned values is evaluated. The
    # axis of a variable contributes a single dummy value.
    known = definition.parameter_names
    axis_values = [axis.values if axis.name in known else [0.0] for axis in axes]
    cases = [
        {name: value for name, value in zip(names, combination, strict=True) if name in known}
        for combination in itertools.product(*axis_values)
    ]
    vectors = [system.parameter_vector(values) for values in scanned_parameters(problem, eps, cases)]
    by_axis = np.array(vectors).T.reshape(-1, *map(len, axis_values))
    return starts, np.broadcast_to(by_axis, (len(known), *shape)).reshape(len(known), -1)


def _default_exit_steps(system: System) -> int:
    if_cheap = SCAN.exit_steps_for_flow if system.is_flow else SCAN.exit_steps_for_map
    return system.budget.amount(if_cheap, SCAN.exit_steps_if_costly)


def _usual_steps(system: System) -> int:
    for_map, for_flow = SCAN.steps_for_mean_speeds if uses_mean_speeds(system) else SCAN.steps_for_paths
    return for_flow if system.is_flow else round(for_map * system.budget.between(1, SCAN.costly_fraction))


def _default_steps(system: System, dt: float) -> int:
    steps = max(_usual_steps(system), math.ceil(system.budget.amount(*SCAN.usual_turns) / dt))
    if has_central_orbits(system):
        steps = system.budget.amount(steps, round(SCAN.costly_winding_turns / dt))
    return min(steps, MAX_LENGTH)


def _classification_steps(system: System, requested: int | None, most: int | None, dt: float) -> int:
    """Return the number of steps with which the classification of an orbit begins, which is a multiple of 4."""
    steps = requested or min(_default_steps(system, dt), most or MAX_LENGTH)
    if steps * dt < SCAN.min_turns:
        needed = math.ceil(SCAN.min_turns / dt)
        option = "--max-length" if most and not requested else "--length"
        remedy = f"raise {option} to {needed:,} or more" if needed <= MAX_LENGTH else "no --length is enough"
        fault = f"this flow needs {1 / dt:,.0f} steps a turn, so {steps:,} steps are too few to find ω"
        raise InputError(f"{fault}; {remedy}")
    return steps // 4 * 4
