"""A scan: follow and classify the orbits that start on a line or a plane of initial conditions and parameters."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import checkpoint, keeping
from vptori_cli.orbits.birkhoff.classification import uses_mean_speeds
from vptori_cli.orbits.birkhoff.estimates import Doubt
from vptori_cli.orbits.birkhoff.kinds import Classification, Kind
from vptori_cli.orbits.birkhoff.survey import Survey
from vptori_cli.orbits.birkhoff.winding import has_central_orbits
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.events import Exits, follow_to_exits
from vptori_cli.periodic.return_map import ReturnMap
from vptori_cli.periodic.stability import local_rotation_of, residue_of
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.spec.ranges import MAX_LENGTH, Axis
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.magnetic import field_periods
from vptori_cli.systems.system import System
from vptori_cli.tori.start.orbits import OrbitSetup, net_flux, prepare_orbits
from vptori_cli.tori.start.parameters import scanned_parameters
from vptori_cli.tori.start.solver import system_of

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
    missing
        The number of orbits that are left out because the scan was interrupted.
    """

    axes: Sequence[Axis]
    orbits: OrbitSetup
    found: Classification
    exits: Exits | None = None
    limit: float = 0.0
    missing: int = 0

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
    max_length
        The most steps to which an undecided orbit is lengthened, or None for the default of `orbits.birkhoff.survey`.

    Returns
    -------
    Scan
        If the scan is interrupted or runs out of time, the exception has the `Scan` of the finished orbits as its
        attribute `partial`.
    """
    user_starts, user_parameters = _grid_of_orbits(problem, axes, eps)
    setup = prepare_orbits(problem, user_starts, user_parameters, [axis.name for axis in axes], until=until)
    system = setup.system
    count = len(setup.places)
    if count < user_starts.shape[1]:
        log.info("%d start(s) are left out, since they can't be put on the level", user_starts.shape[1] - count)
    frequency_count = setup.degrees_of_freedom or system.definition.stated_dimension
    found = Classification.of_escaped(count, system.n, frequency_count)
    is_finished = np.full(count, False)
    exit_steps = length or _default_exit_steps(system)
    followed: list[Orbits] = []

    def result() -> Scan:
        """Return the scan of the finished orbits, in the user's units."""
        exits = None
        if until:
            unstarted = setup.started(np.arange(sum(map(len, followed)), count))
            exits = Exits.of([*followed, unstarted], system.time_unit)
            is_finished[np.isfinite(exits.time) | exits.escaped] = True
        chosen = np.flatnonzero(is_finished)
        scaled = found.take(chosen)
        return Scan(
            axes=axes,
            orbits=setup.take(chosen),
            found=replace(scaled, omega=scaled.omega / system.units.time, lyapunov=scaled.lyapunov / system.time_unit),
            exits=exits and exits.take(chosen),
            limit=exit_steps * setup.dt * system.time_unit if until else 0.0,
            missing=count - len(chosen),
        )

    def progress() -> str:
        ended = sum(int((orbits["running"] <= 0).sum()) for orbits in followed)
        return f"following {count:,} orbits, of which {ended + is_finished.sum():,} are finished"

    with keeping(lambda _: scan if len((scan := result()).found.kind) else None):
        checkpoint(progress)
        if until:
            for batch in np.array_split(np.arange(count), math.ceil(count / SCAN.exit_batch)):
                followed.append(setup.started(batch))
                follow_to_exits(followed[-1], until, exit_steps)
            exits = Exits.of(followed)
            found.kind[exits.unfinished] = Kind.UNDECIDED
            found.doubt[exits.unfinished] = Doubt.INTEGRATION
            is_finished[exits.unfinished] = True
            remaining = np.flatnonzero(np.isnan(exits.time) & ~exits.escaped & ~exits.unfinished)
            steps = min(_default_steps(system, setup.dt), exit_steps, max_length or MAX_LENGTH)
            # The number of steps must be a multiple of 4, and must still make the least number of turns after rounding.
            steps = min(max(steps, math.ceil(SCAN.min_turns / setup.dt) + 3) // 4 * 4, MAX_LENGTH)
        else:
            remaining = np.arange(count)
            steps = _classification_steps(system, length, max_length, setup.dt)
            if not length and steps > 4 * _usual_steps(system):
                log.info("this flow needs %s steps a turn, so each orbit has %s", f"{1 / setup.dt:,.0f}", f"{steps:,}")
        for indices, settled in _classified(setup.take(remaining), frequency_count, steps, max_length):
            found.put(remaining[indices], settled)
            is_finished[remaining[indices]] = True
            checkpoint(progress)
    return result()


def _classified(
    setup: OrbitSetup, frequency_count: int, steps: int, max_steps: int | None
) -> Iterator[tuple[Indices, Classification]]:
    """Yield the results of the orbits as they are settled, in scaled variables."""
    system = setup.system
    parameters, starts = setup.scaled_columns
    flux = net_flux(setup) if starts.size else None
    if flux:
        log.warning("%s", flux)
    survey = Survey(
        system, parameters, starts, steps, setup.dt, frequency_count, max_steps, setup.step_error, bool(flux)
    )
    for indices, found in survey:
        for place in np.flatnonzero((found.kind == Kind.PERIODIC) & (found.period == 1) & has_central_orbits(system)):
            values = system.parameters_by_name(parameters[:, indices[place]])
            # The point hardly moves, so it would not divide the steps as its tangent vectors need.
            return_map = ReturnMap(system, values, setup.dt / 4, setup.step_error)
            found.rotation[place] = _rotation_at_centre(return_map, starts[:, [indices[place]]])
        yield indices, found


def _rotation_at_centre(return_map: ReturnMap, start: Array) -> float:
    """Return the limit of the rotation at an orbit of period 1, or NaN unless this orbit is elliptic."""
    cycle = return_map.cycle_through(start, np.array([return_map.segment_time]), None)
    jacobians = return_map.linearize(cycle).jacobians
    residue = residue_of(jacobians)
    return local_rotation_of(return_map, cycle, jacobians, residue) if 0 < residue < 1 else math.nan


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
