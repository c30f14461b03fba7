"""The continuation loop: make the attempts that a policy plans, until the run ends.

For each new torus, the loop chooses the scaled variables from the last torus. It then makes the attempt that the policy
plans, and asks the policy for a retry after each failure. The loop adds these rules of its own:

- The run is COMPLETE when it reaches `epsilon.stop`. Without a stop, the torus counts as UNBROKEN after 5000 tori, or
  when ε is more than 1e6 characteristic scales from its initial value.
- A step is shortened where the system changes unevenly with ε, so that it does not pass over an interval in which the
  torus is broken (see `orbits.scaling.parameter_path`). The resolution is 1/20 of the planned step.
- A step is rejected if it has jumped to another torus with the same ω, or across a pole (see `jumps`).
- The first step switches the perturbation on. The run ends there if the equations have a feature that the grid missed.
- A Python function is too costly to try on every grid up to the largest. Once an attempt has failed on 2¹⁶ points, the
  run ends as NOT_SMOOTH if the function has a kink that prevents the tolerance.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import announce
from vptori_cli.core.schedule import FARTHEST, Schedule
from vptori_cli.core.status import Status, Termination
from vptori_cli.orbits.checks.round_off import RoundOff
from vptori_cli.orbits.checks.smoothness import find_kink, has_knots_on, high_mode_size, unresolved_feature
from vptori_cli.orbits.scaling.parameter_path import PATH, ParameterPath
from vptori_cli.orbits.scaling.tori import scaled_torus_of, step_unit, to_scaled_variables, units_of
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.continuation.jumps import find_jump
from vptori_cli.tori.kam.continuation.policy import History, Policy
from vptori_cli.tori.kam.newton.attempt import attempt
from vptori_cli.tori.kam.newton.records import FailedAttempt, Plan, SolvedTorus
from vptori_cli.tori.kam.newton.resolution import spectral_extent_of

log = logging.getLogger(__name__)

# A run without a `stop` ends after this many tori.
_MAX_TORI = 5000
# A Python function is tested for a kink after a failure on this many grid points.
_KINK_TEST_POINTS = 2**16
# A step covers a fraction of the distance to breakup, so a feature below this fraction of it cannot break the torus.
_RESOLUTION = 1 / 20


def continuation(
    system: System,
    policy: Policy,
    schedule: Schedule,
    history: Sequence[SolvedTorus],
    workspace: Workspace | None = None,
) -> Generator[SolvedTorus, None, Termination]:
    """Continue a torus in ε.

    Parameters
    ----------
    system
        The system in the user's variables.
    policy
        The step control.
    schedule
        The direction of the run and its output points.
    history
        The tori that are already known, with the latest at the end. There must be at least one.
    workspace
        The memory for the arrays on the grid. By default a new workspace is used.

    Yields
    ------
    SolvedTorus
        Each new torus that the schedule keeps, in the user's variables.

    Returns
    -------
    Termination
        The reason why the run ended.
    """
    history = list(history)
    workspace = workspace or Workspace()
    user_system = system.on_chain(history[-1].torus.chain)
    if schedule.stop != history[-1].torus.eps:
        schedule = replace(schedule, unit=step_unit(*to_scaled_variables(user_system, history[-1].torus), schedule))

    for _ in range(_MAX_TORI) if schedule.stop is None else itertools.count():
        history = history[-policy.order - 1 :]
        last = history[-1]
        distance = schedule.distance(last.torus.eps)
        if schedule.stop is not None and distance >= schedule.distance(schedule.stop):
            return Termination(Status.COMPLETE, "reached epsilon.stop")
        if schedule.stop is None and distance > FARTHEST * schedule.unit:
            break

        scaled_system = user_system.in_units(units_of(user_system, last.torus, last.convergence.units))
        result = _next_torus(scaled_system, policy, schedule, history, workspace)
        if isinstance(result, Termination):
            return result
        if len(history) == 1:
            # A grid that resolves the perturbation in the first step will follow it from there on.
            scaled_torus = scaled_torus_of(scaled_system, result.torus)
            termination = unresolved_feature(scaled_system, scaled_torus, result.convergence.tolerance)
            if termination:
                return termination
        if last.convergence.tolerance == policy.newton_settings.tolerance:
            warn_if_tolerance_loosened(user_system, result, policy.newton_settings.tolerance)
        history.append(result)
        if schedule.is_kept(result.torus.eps):
            yield result
    return Termination(Status.UNBROKEN, "the torus shows no sign of breaking", "set epsilon.stop")


def warn_if_tolerance_loosened(system: System, solved: SolvedTorus, tolerance: float) -> None:
    """Log a warning if round-off has prevented a torus from meeting the requested tolerance.

    Parameters
    ----------
    system
        The system in the user's variables.
    solved
        The accepted torus.
    tolerance
        The tolerance that the user requested.
    """
    if solved.convergence.tolerance > tolerance:
        round_off = RoundOff.on(*to_scaled_variables(system, solved.torus, solved.convergence.units))
        log.warning("%s. So the tolerance is %.0e of the torus's size", round_off.reason, solved.convergence.tolerance)


def _next_torus(
    scaled_system: System,
    policy: Policy,
    schedule: Schedule,
    history: History,
    workspace: Workspace,
) -> SolvedTorus | Termination:
    """Make attempts until a torus is accepted or the policy ends the run."""
    user_tori = [solved.torus for solved in history]
    comparable_history = [_with_spectrum_in_units_of(scaled_system, solved) for solved in history]
    decision = policy.plan(comparable_history, schedule)
    if isinstance(decision, Plan) and (max_step := _shortened_step(scaled_system, user_tori, schedule, decision)):
        decision = policy.plan(comparable_history, schedule, max_step)
    while isinstance(decision, Plan):
        announce(decision)
        try:
            scaled_system.definition.parameter_values(decision.eps)
        except InputError as error:
            return Termination(Status.UNDEFINED, f"at {decision.eps:.6g}, {error}", "set epsilon.stop before that")
        result = attempt(scaled_system, decision, user_tori, workspace)
        if isinstance(result, SolvedTorus):
            jump = find_jump(scaled_system, decision, user_tori, result.torus, workspace)
            if not jump:
                return result
            result = jump
        failure = scaled_system, history[-1], decision, result
        kink = _kink_that_ends_run(*failure) or _knots_that_imitate_flux(*failure)
        if kink:
            return kink
        decision = policy.retry(comparable_history, schedule, decision, result)
    if decision.status is Status.PRECISION:
        return _with_source_of_round_off(scaled_system, history[-1], decision)
    return decision


def _shortened_step(scaled_system: System, tori: Sequence[Torus], schedule: Schedule, plan: Plan) -> float | None:
    """Return the longest step that the change of the system allows, or None if it allows the planned step."""
    last = tori[-1]
    values = np.linspace(last.eps, plan.eps, PATH.samples)
    path = ParameterPath(scaled_system, scaled_torus_of(scaled_system, last), schedule.start)
    end = path.reach(values, _RESOLUTION * abs(plan.eps - last.eps), [torus.eps for torus in tori])
    return float(abs(values[end] - last.eps)) if end < len(values) - 1 else None


def _kink_that_ends_run(
    scaled_system: System, last: SolvedTorus, plan: Plan, failure: FailedAttempt
) -> Termination | None:
    """Test whether an attempt on a large grid has failed because a Python function is not smooth."""
    is_large = plan.grid.points >= _KINK_TEST_POINTS
    if not (scaled_system.may_be_interpolant and is_large and failure.status.needs_larger_grid):
        return None
    scaled_torus = scaled_torus_of(scaled_system, last.torus)
    parameters = scaled_system.definition.parameter_values(plan.eps, scaled_system.free_values(scaled_torus.parameters))
    kink = find_kink(scaled_system, scaled_torus, parameters)
    tolerance = last.convergence.tolerance
    if kink and kink.prevents(tolerance):
        return Termination(Status.NOT_SMOOTH, kink.description, kink.advice(tolerance))
    return None


def _knots_that_imitate_flux(
    scaled_system: System, last: SolvedTorus, plan: Plan, failure: FailedAttempt
) -> Termination | None:
    """Test whether an apparent net flux is no larger than the modes of an interpolant that the grid cannot resolve."""
    if not scaled_system.may_be_interpolant or failure.status is not Status.FLUX:
        return None
    scaled_torus = scaled_torus_of(scaled_system, last.torus)
    unresolved = high_mode_size(scaled_system, scaled_torus, min(plan.grid.shape) // 2)
    if not (has_knots_on(scaled_system, scaled_torus) and abs(failure.flux) < unresolved):
        return None
    reason = f"at {plan.eps:.6g}, the knots of the function keep the residual at {failure.residual:.0e}"
    advice = f"this is not breakup; raise the tolerance to {10.0 ** math.ceil(math.log10(failure.residual)):.0e}"
    return Termination(Status.NOT_SMOOTH, reason, advice)


def _with_source_of_round_off(scaled_system: System, last: SolvedTorus, termination: Termination) -> Termination:
    """Name the variable or the equation whose round-off ended the run, if the round-off is large enough to do so."""
    round_off = RoundOff.on(scaled_system, scaled_torus_of(scaled_system, last.torus))
    if round_off.least_tolerance <= last.convergence.tolerance:
        return termination
    return replace(termination, reason=round_off.reason, advice=round_off.advice)


def _with_spectrum_in_units_of(scaled_system: System, solved: SolvedTorus) -> SolvedTorus:
    """Measure a spectrum again if the units have changed, so that the change is not mistaken for growth."""
    convergence = solved.convergence
    if convergence.units.variables == scaled_system.units.variables:
        return solved
    spectral_extent = spectral_extent_of(scaled_torus_of(scaled_system, solved.torus), convergence.tolerance)
    return replace(solved, convergence=replace(convergence, spectral_extent=spectral_extent))
