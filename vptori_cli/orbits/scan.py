"""A scan: follow and classify the orbits that start on a line, on a plane, or at a sample of points.

The orbits are cut into batches that do not depend on where they are computed. `Workers` decide where that is.
"""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from vptori_cli.orbits.birkhoff.survey import Survey, batches_of
from vptori_cli.orbits.birkhoff.winding import has_central_orbits
from vptori_cli.orbits.integrate.control import usual_step_error
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.events import Exits, follow_to_exits
from vptori_cli.orbits.starts import Starts
from vptori_cli.periodic.return_map import ReturnMap
from vptori_cli.periodic.stability import local_rotation_of, residue_of
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.spec.ranges import MAX_LENGTH, Axis
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.magnetic import field_periods
from vptori_cli.systems.system import System
from vptori_cli.tori.start.orbits import OrbitSetup, net_flux, prepare_orbits

log = logging.getLogger(__name__)

# Workers call a generator function once for each tuple of arguments. They yield each of its items with the number of
# that tuple, in any order of the tuples.
Workers = Callable[[Callable[..., Iterator[Any]], Iterable[tuple[Any, ...]]], Iterator[tuple[int, Any]]]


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
    starts
        The lines and the sample.
    orbits
        The initial conditions and parameters of the orbits.
    found
        The frequencies and the kind of each orbit. An orbit that met a condition counts as escaped.
    exits
        The time at which each orbit first met a condition, if the scan has conditions.
    limit
        The time for which an orbit that met no condition was followed.
    unfinished
        The places among the starts of the orbits that are left out because the scan was interrupted.
    """

    starts: Starts
    orbits: OrbitSetup
    found: Classification
    exits: Exits | None
    limit: float
    unfinished: Indices

    @property
    def axes(self) -> Sequence[Axis]:
        """The lines."""
        return self.starts.axes

    @property
    def points(self) -> dict[str, Array]:
        """The initial values (m,) of every variable and of any parameter that a line varies, by name."""
        system = self.orbits.system
        parameters = system.parameters_by_name(self.orbits.parameters)
        variables = dict(zip(system.definition.variables, self.orbits.starts, strict=True))
        return variables | {axis.name: parameters[axis.name] for axis in self.axes if axis.name in parameters}

    def columns(self) -> dict[str, Any]:
        """Return each result as an array with one entry for each orbit, and with NaN for unknown values."""
        found = self.found
        parameters = self.orbits.system.parameters_by_name(self.orbits.parameters)
        columns = {
            "point": self.points | {name: parameters[name] for name in self.starts.sample if name in parameters},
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
            "parameters": parameters,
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
            reasons[orbit] = sys.intern(reason)
        return reasons


def in_this_process(job: Callable[..., Iterator[Any]], tasks: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
    """Work as `Workers` do, one task after another, and yield each item as soon as there is one."""
    for index, arguments in enumerate(tasks):
        for item in job(*arguments):
            yield index, item


def run_scan(
    problem: Problem,
    starts: Starts,
    eps: float | None,
    length: int | None,
    until: Sequence[Condition] = (),
    max_length: int | None = None,
    workers: Workers = in_this_process,
) -> Scan:
    """Follow and classify the orbit of every start.

    Parameters
    ----------
    problem
        The system, and the values of the variables that are not scanned.
    starts
        The scanned variables and parameters.
    eps
        The value of the continued parameter, or None for the initial value of the problem.
    length
        The number of steps with which each orbit begins, or None for the default in `ScanSettings`.
    until
        Conditions that end an orbit. If there are any, only the orbits that meet none of them are classified.
    max_length
        The most steps to which an undecided orbit is lengthened, or None for the default of `orbits.birkhoff.survey`.
    workers
        Where the batches of orbits are followed.

    Returns
    -------
    Scan
        If the scan is interrupted or runs out of time, the exception has the `Scan` of the finished orbits as its
        attribute `partial`.
    """
    setup = prepare_orbits(problem, *starts.columns(problem, eps), starts.names, until=until)
    system = setup.system
    count = len(setup.places)
    if left_out := math.prod(starts.shape) - count:
        log.info("%d start(s) are left out, since they can't be put on the level", left_out)
    frequency_count = setup.degrees_of_freedom or system.definition.stated_dimension
    found = Classification.of_escaped(count, system.n, frequency_count)
    is_finished = np.full(count, False)
    exit_steps = length or _default_exit_steps(system)
    exit_batches = np.array_split(np.arange(count), math.ceil(count / SCAN.exit_batch)) if until else []
    followed: dict[int, Orbits] = {}

    def all_exits(time_unit: float) -> Exits:
        batches = [followed.get(index) or setup.started(batch) for index, batch in enumerate(exit_batches)]
        return Exits.of(batches, time_unit)

    def result() -> Scan:
        """Return the scan of the finished orbits, in the user's units."""
        exits = all_exits(system.time_unit) if until else None
        if exits:
            is_finished[np.isfinite(exits.time) | exits.escaped] = True
        chosen = np.flatnonzero(is_finished)
        orbits, scaled = (setup, found) if is_finished.all() else (setup.take(chosen), found.take(chosen))
        return Scan(
            starts=starts,
            orbits=orbits,
            found=replace(scaled, omega=scaled.omega / system.units.time, lyapunov=scaled.lyapunov / system.time_unit),
            exits=exits and exits.take(chosen),
            limit=exit_steps * setup.dt * system.time_unit if until else 0.0,
            unfinished=setup.places[~is_finished],
        )

    def progress() -> str:
        ended = sum(int((orbits["running"] <= 0).sum()) for orbits in list(followed.values()))
        return f"following {count:,} orbits, of which {ended + is_finished.sum():,} are finished"

    with keeping(lambda _: scan if len((scan := result()).found.kind) else None):
        checkpoint(progress)
        if until:
            tasks = ((setup.started(batch), until, exit_steps) for batch in exit_batches)
            for index, orbits in workers(_until_exits, tasks):
                followed[index] = orbits
            exits = all_exits(1.0)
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
        for indices, settled in _classified(setup, remaining, frequency_count, steps, max_length, workers):
            found.put(indices, settled)
            is_finished[indices] = True
            checkpoint(progress)
    return result()


def _until_exits(orbits: Orbits, conditions: Sequence[Condition], steps: int) -> Iterator[Orbits]:
    """Follow a batch in place. It is yielded first, so that an interrupted scan has the exits that were found."""
    yield orbits
    follow_to_exits(orbits, conditions, steps)


def _classified(
    setup: OrbitSetup, chosen: Indices, frequency_count: int, steps: int, max_steps: int | None, workers: Workers
) -> Iterator[tuple[Indices, Classification]]:
    """Yield the indices and the results of the chosen orbits as they are settled, in scaled variables."""
    system = setup.system
    flux = net_flux(setup) if len(chosen) else None
    if flux:
        log.warning("%s", flux)

    def survey_of(batch: Indices) -> tuple[Survey]:
        columns = setup.take(batch).scaled_columns
        return (Survey(system, *columns, steps, setup.dt, frequency_count, max_steps, setup.step_error, bool(flux)),)

    batches = batches_of(system, frequency_count, chosen, steps)
    for index, (indices, found) in workers(_settled, map(survey_of, batches)):
        yield batches[index][indices], found


def _settled(survey: Survey) -> Iterator[tuple[Indices, Classification]]:
    """Yield what a survey does, with the rotation of each orbit that is itself a centre."""
    system = survey.system
    for indices, found in survey:
        for place in np.flatnonzero((found.kind == Kind.PERIODIC) & (found.period == 1) & has_central_orbits(system)):
            values = system.parameters_by_name(survey.parameters[:, indices[place]])
            # The point hardly moves, so it would not divide the steps as its tangent vectors need.
            return_map = ReturnMap(system, values, survey.dt / 4, survey.step_error or usual_step_error(system))
            found.rotation[place] = _rotation_at_centre(return_map, survey.starts[:, [indices[place]]])
        yield indices, found


def _rotation_at_centre(return_map: ReturnMap, start: Array) -> float:
    """Return the limit of the rotation at an orbit of period 1, or NaN unless this orbit is elliptic."""
    cycle = return_map.cycle_through(start, np.array([return_map.segment_time]), None)
    jacobians = return_map.linearize(cycle).jacobians
    residue = residue_of(jacobians)
    return local_rotation_of(return_map, cycle, jacobians, residue) if 0 < residue < 1 else math.nan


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
