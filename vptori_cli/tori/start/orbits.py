"""The preparation of many orbits of a problem: level set, scaled variables, checks of the system, and time step."""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.errors import InputError
from vptori_cli.orbits.birkhoff.classification import uses_mean_speeds
from vptori_cli.orbits.checks.assumptions import check_flux
from vptori_cli.orbits.integrate.control import usual_step_error
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.time_step import sampling_step
from vptori_cli.orbits.scaling.orbits import scale_to_orbits
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.systems.conditions import Condition
from vptori_cli.systems.lifts import lifted
from vptori_cli.systems.reduction import missing_free_count
from vptori_cli.systems.restriction import stopped_by
from vptori_cli.systems.symplectic import degrees_of_freedom
from vptori_cli.systems.system import System
from vptori_cli.tori.start.first_torus import check_spec_near
from vptori_cli.tori.start.level_set import on_level, solved_rows
from vptori_cli.tori.start.solver import system_of

log = logging.getLogger(__name__)

# The scales and the time step are measured on this many orbits, chosen at random.
_SAMPLE_SIZE = 32
# A step of a Python function may be less accurate than usual, but stays this many times below the tolerance.
_TOLERANCE_OVER_STEP_ERROR = 10


@dataclass(frozen=True)
class OrbitSetup:
    """m orbits that are ready to be followed.

    Attributes
    ----------
    system
        The system in scaled variables.
    starts : (n, m)
        The initial conditions, in the user's variables.
    parameters : (parameters, m)
        The parameters of each orbit, in the user's units.
    places : (m,)
        The indices of these orbits among the requested orbits. An orbit that cannot be put on the level set is omitted.
    solved
        The indices of the variables that were solved for to reach the level set.
    dt
        The time step, in scaled variables.
    step_error
        The requested error of one step of a flow.
    degrees_of_freedom
        For a symplectic system whose tori are not of codimension one, their number of frequencies. Otherwise None.
    """

    system: System
    starts: Array
    parameters: Array
    places: Indices
    solved: list[int]
    dt: float
    step_error: float
    degrees_of_freedom: int | None

    @property
    def scaled_columns(self) -> tuple[Array, Array]:
        """The parameters and the initial conditions in scaled variables, with a column for each orbit."""
        return self.system.to_scaled_parameter_vectors(self.parameters), self.system.to_scaled(self.starts)

    def take(self, chosen: Indices) -> OrbitSetup:
        """Return some of the orbits."""
        return replace(
            self, starts=self.starts[:, chosen], parameters=self.parameters[:, chosen], places=self.places[chosen]
        )

    def started(self, chosen: Indices) -> Orbits:
        """Return some of the orbits at their initial conditions, in scaled variables."""
        parameters = self.system.to_scaled_parameter_vectors(self.parameters[:, chosen])
        starts = self.system.to_scaled(self.starts[:, chosen])
        return Orbits.start(self.system, parameters, starts, self.dt, step_error=self.step_error)


def prepare_orbits(
    problem: Problem,
    user_starts: Array,
    user_parameters: Array,
    varied: Collection[str],
    scaling_fraction: float = 1.0,
    until: Sequence[Condition] = (),
) -> OrbitSetup:
    """Put initial conditions on the level set, choose scaled variables and a time step, and check the system.

    Parameters
    ----------
    problem
        The problem.
    user_starts : (n, m)
        The requested initial conditions.
    user_parameters : (parameters, m)
        The parameters of each orbit.
    varied
        The names whose values differ between the orbits. These variables are not solved for.
    scaling_fraction
        Only this first fraction of the orbits is used to choose the scales and the time step.
    until
        Conditions at which the orbits will end. The system is not probed where one of them holds.

    Returns
    -------
    OrbitSetup
    """
    user_system = system_of(problem.definition)
    user_system = system_of(
        lifted(user_system, user_starts[:, 0], user_system.parameters_by_name(user_parameters[:, 0]))
    )
    solved = solved_rows(problem, varied)
    user_starts = on_level(problem, user_system, user_starts, user_system.parameters_by_name(user_parameters), solved)
    kept = np.flatnonzero(np.isfinite(user_starts).all(0))
    if not len(kept):
        names = ", ".join(problem.definition.variables[row] for row in solved)
        raise InputError(f"no value of {names} puts any of these starts on the level")
    user_starts = user_starts[:, kept]
    user_parameters = user_parameters[:, kept]

    if domain := problem.definition.domain:
        is_outside = (domain.snapped(user_starts, user_system.units) != domain.nearest(user_starts)).any(0)
        if is_outside.any():
            violation = domain.describe_violation(user_starts[:, is_outside.argmax()])
            log.warning("%s at %d of the %d starts, which count as escaped", violation, is_outside.sum(), len(kept))

    sample = np.random.default_rng(0).choice(max(1, int(scaling_fraction * len(kept))), _SAMPLE_SIZE)
    probed_system = stopped_by(
        user_system, until, user_starts[:, sample], user_system.parameters_by_name(user_parameters[:, sample])
    )
    # Only the orbits that go somewhere can show the scales.
    values = probed_system(user_starts, user_system.parameters_by_name(user_parameters))
    defined = np.flatnonzero(np.isfinite(values).all(0))
    if len(defined):
        sample = defined[sample % len(defined)]
    else:
        probed_system = user_system
    with problem.locating():
        scaled = scale_to_orbits(probed_system, user_parameters[:, sample], user_starts[:, sample])
    scaled_system = scaled.system
    scaled_starts = scaled_system.to_scaled(user_starts[:, sample])
    scaled_parameters = scaled_system.to_scaled_parameter_vectors(user_parameters[:, sample])
    first_parameters = scaled_system.parameters_by_name(scaled_parameters[:, 0])
    check_spec_near(problem, scaled_system, scaled.points, first_parameters)
    step_error = usual_step_error(user_system)
    if user_system.may_be_interpolant:
        step_error = max(step_error, problem.tolerance / _TOLERANCE_OVER_STEP_ERROR)
    with problem.locating():
        dt, step_error = sampling_step(scaled_system, scaled_parameters, scaled_starts, step_error)
    # An author who names all the free parameters expects tori of codimension one.
    may_be_symplectic = missing_free_count(problem.definition) > 0
    return OrbitSetup(
        system=user_system.in_units(scaled_system.units),
        starts=user_starts,
        parameters=user_parameters,
        places=kept,
        solved=solved,
        dt=dt,
        step_error=step_error,
        degrees_of_freedom=(
            degrees_of_freedom(scaled_system, scaled.points, first_parameters) if may_be_symplectic else None
        ),
    )


def net_flux(setup: OrbitSetup) -> str | None:
    """Describe the net flux through the rotational tori, if there is one and all the orbits share their parameters."""
    system = setup.system
    scaled_parameters, scaled_starts = setup.scaled_columns
    if not uses_mean_speeds(system) or np.ptp(scaled_parameters, axis=1).any():
        return None
    parameters = system.parameters_by_name(scaled_parameters[:, 0])
    winding = np.diag(system.periods)[:, system.is_angle]
    free_values = system.free_values(parameters).tolist()
    try:
        with np.errstate(all="ignore"):  # The formulas may have no value at this action.
            check_flux(
                system, winding, np.median(scaled_starts, 1), free_values, [parameters[system.definition.continued]]
            )
    except InputError as error:
        return str(error)
    return None
