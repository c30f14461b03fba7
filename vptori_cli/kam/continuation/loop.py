"""The continuation loop: make the attempts that the policy plans, until it has no more."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace

from vptori_cli.checks.round_off import RoundOff
from vptori_cli.checks.smoothness import unseen_feature
from vptori_cli.core.errors import InputError
from vptori_cli.core.schedule import FARTHEST, Schedule
from vptori_cli.core.status import Status, Termination
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.kam.continuation.policy import Policy
from vptori_cli.kam.newton.attempt import attempt
from vptori_cli.kam.newton.records import FailedAttempt, Plan, SolvedTorus
from vptori_cli.kam.newton.resolution import tail_outline
from vptori_cli.scaling.tori import scaled_torus_of, step_unit, to_scaled_variables, units_of
from vptori_cli.systems.system import System

log = logging.getLogger(__name__)


# A run with no `stop` ends with this many tori, for the same reason.
_MOST_TORI = 5000
# A step in which a torus grows by more than this factor is made again, shorter.
_MOST_GROWTH = 2.0


def continuation(
    system: System,
    policy: Policy,
    schedule: Schedule,
    history: Sequence[SolvedTorus],
    on_attempt: Callable[[Plan], None] = lambda plan: None,
    workspace: Workspace | None = None,
) -> Generator[SolvedTorus, None, Termination]:
    """Yield each verified torus after those of `history`, and return why there are no more."""
    history, workspace = list(history), workspace or Workspace()
    system = system.on_chain(history[-1].torus.chain)
    if schedule.stop != history[-1].torus.eps:
        schedule = replace(schedule, unit=step_unit(*to_scaled_variables(system, history[-1].torus), schedule))
    for _ in range(_MOST_TORI) if schedule.stop is None else itertools.count():
        history = history[-policy.order - 1 :]
        covered = schedule.distance(history[-1].torus.eps)
        if schedule.stop is not None and covered >= schedule.distance(schedule.stop):
            return Termination(Status.COMPLETE, "reached epsilon.stop")
        if schedule.stop is None and covered > FARTHEST * schedule.unit:
            break
        scaled_system = system.in_units(units_of(system, history[-1].torus, history[-1].convergence.units))
        recent = [_measured_in(scaled_system, solved) for solved in history]
        plan = policy.plan(recent, schedule)
        while isinstance(plan, Plan):
            on_attempt(plan)
            try:
                system.definition.parameter_values(plan.eps)
            except InputError as error:
                return Termination(Status.UNDEFINED, f"at {plan.eps:.6g}, {error}", "set epsilon.stop before that")
            result = attempt(scaled_system, plan, [solved.torus for solved in history], workspace)
            if isinstance(result, SolvedTorus):
                if not _has_jumped(history[-1].torus, result.torus):
                    break
                result = FailedAttempt(Status.DIVERGED, "the step jumped to another torus with the same ω")
            plan = policy.retry(recent, schedule, plan, result)
        else:
            return _with_cause(scaled_system, history[-1], plan) if plan.status == Status.PRECISION else plan
        # The first step brings in the perturbation. A grid that meets it then will follow it from there on.
        tolerance = result.convergence.tolerance
        if len(history) == 1 and (
            unseen := unseen_feature(scaled_system, scaled_torus_of(scaled_system, result.torus), tolerance)
        ):
            return unseen
        if history[-1].convergence.tolerance == policy.newton_settings.tolerance:
            mention_loosening(system, result, policy.newton_settings.tolerance)
        history.append(result)
        if schedule.is_kept(plan.eps):
            yield result
    return Termination(Status.UNBROKEN, "the torus shows no sign of breaking", "set epsilon.stop")


def mention_loosening(system: System, solved: SolvedTorus, tolerance: float) -> None:
    """Warn if round-off has kept a torus from the tolerance that was asked for."""
    if solved.convergence.tolerance > tolerance:
        found = RoundOff.on(*to_scaled_variables(system, solved.torus, solved.convergence.units))
        log.warning("%s. So the tolerance is %.0e of the torus's size", found.reason, solved.convergence.tolerance)


def _has_jumped(last: Torus, new: Torus) -> bool:
    """Whether a torus round an elliptic orbit has grown so suddenly that it may be another with the same ω."""
    oscillating = ~last.winding.any(1)
    return not last.is_rotational and bool((new.extents > _MOST_GROWTH * last.extents)[oscillating].all())


def _with_cause(system: System, last: SolvedTorus, termination: Termination) -> Termination:
    """An ending for lack of precision, with the variable or the equation that is to blame."""
    limit = RoundOff.on(system, scaled_torus_of(system, last.torus))
    if limit.least_tolerance <= last.convergence.tolerance:
        return termination
    return replace(termination, reason=limit.reason, advice=limit.advice)


def _measured_in(system: System, solved: SolvedTorus) -> SolvedTorus:
    """The torus with its spectrum measured in the units of `system`, so that a change of units shows as no growth."""
    found = solved.convergence
    if found.units.variables == system.units.variables:
        return solved
    spectrum = tail_outline(scaled_torus_of(system, solved.torus), found.tolerance)
    return replace(solved, convergence=replace(found, spectral_extent=spectrum))
