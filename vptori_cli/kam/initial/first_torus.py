"""The first torus of a run: guessed, checked and then corrected."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from vptori_cli.checks import assumptions, smoothness
from vptori_cli.checks.round_off import RoundOff, scaled_tolerance
from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Status, Termination
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.kam.continuation.policy import Policy
from vptori_cli.kam.initial.frequency_map import DEGENERATE
from vptori_cli.kam.initial.guess import arbitrary_points, guessed_torus
from vptori_cli.kam.initial.start_formulas import StartFormulas
from vptori_cli.kam.newton.iteration import SINGULAR
from vptori_cli.kam.newton.records import FailedAttempt, SolvedTorus
from vptori_cli.kam.newton.resolution import tail_outline
from vptori_cli.kam.newton.single_torus import solve_from
from vptori_cli.kam.newton.step import Iterate
from vptori_cli.scaling.tori import points_on, scaled_torus_of, to_scaled_variables, units_of, user_torus_of
from vptori_cli.systems.system import System

# The system is checked at this many points.
_CHECKED_POINTS = 32


def first_torus(system: System, omega: Sequence[float], policy: Policy, schedule: Schedule) -> SolvedTorus:
    """The verified torus at `schedule.start`, or an InputError that says why there is none."""
    if len(omega) != system.d:
        raise InputError(f"this system's tori have dimension {system.d}, but ω has {len(omega)} component(s)")
    eps, grid = schedule.start, policy.first_grid(system.d)
    formulas = StartFormulas(system, np.array(omega, dtype=float), eps)
    try:
        guess = guessed_torus(formulas, grid)
    except InputError:
        # A fault in the equations is the deeper cause.
        check_about(*arbitrary_points(formulas), schedule, 0.0)
        raise
    scaled_system, scaled = to_scaled_variables(system, guess)
    probes = check_about(
        scaled_system, points_on(scaled), scaled.parameters, schedule, policy.newton_settings.tolerance
    )
    free = system.free_values(scaled.parameters).tolist()
    assumptions.check_flux(scaled_system, scaled.winding, scaled.mean, free, probes)
    points = scaled(np.random.default_rng(0).random((system.d, 256)))
    if place := smoothness.undefined_place(scaled_system, points, scaled.parameters):
        raise InputError(f"on the first torus, {place}", ("equations",))
    shaped, degenerate = _settle(
        Iterate(scaled_system, policy.newton_settings, grid, eps, [(1.0, scaled)], Workspace())
    )
    if degenerate:
        raise InputError(DEGENERATE, ("free",))
    result = solve_from(scaled_system, policy.newton_settings, policy.limits, grid, eps, [guess], is_rough=True)
    if shaped and not isinstance(result, SolvedTorus):
        guess = user_torus_of(scaled_system, shaped)
        result = solve_from(scaled_system, policy.newton_settings, policy.limits, grid, eps, [guess], is_rough=True)
    if isinstance(result, SolvedTorus):
        found = scaled_torus_of(scaled_system, result.torus)
        if eps and (unseen := smoothness.unseen_feature(scaled_system, found, result.convergence.tolerance)):
            raise InputError(unseen.message, ("equations",))
        assumptions.check_drifts(system, result.torus.omega, result.torus.parameters, result.torus.winding)
        return _in_its_own_units(system, policy, result)
    where = f"{system.definition.continued} = {eps:g}"
    cure = "improve the guess under `start`, start nearer to an integrable case, or give a point under `through`"
    cause = _explained(scaled_system, policy, scaled, result, cure)
    raise InputError(f"found no torus with this ω at {where}: {cause.message}", ("start",))


def check_about(
    system: System, points: Array, parameters: Mapping[str, float], schedule: Schedule, tolerance: float
) -> list[float]:
    """Check a system near some points, all in working units. Returns the values of ε at which that was done."""
    probes = assumptions.probe_values(system, points, parameters, schedule.direction, schedule.stop)
    free = system.free_values(parameters)
    assumptions.check_near(system, np.resize(points.T, (_CHECKED_POINTS, system.n)).T, free, probes, tolerance)
    return probes


def correct_torus(system: System, policy: Policy, guess: Torus, is_rough: bool = False) -> SolvedTorus | Termination:
    """The verified torus from a good guess, such as an orbit gives; or why there is none."""
    scaled_system, scaled = to_scaled_variables(system, guess)
    grid = policy.first_grid(system.d, tail_outline(scaled, policy.newton_settings.tolerance))
    result = solve_from(scaled_system, policy.newton_settings, policy.limits, grid, guess.eps, [guess], is_rough)
    if isinstance(result, SolvedTorus):
        return result
    return _explained(scaled_system, policy, scaled, result, "it may be too near a resonance")


def _in_its_own_units(system: System, policy: Policy, solved: SolvedTorus) -> SolvedTorus:
    """A rough guess may have had quite another size than its torus, which is then corrected once more."""
    torus, found = solved.torus, solved.convergence
    if (units := units_of(system, torus, found.units)) == found.units:
        return solved
    again = solve_from(system.in_units(units), policy.newton_settings, policy.limits, found.grid, torus.eps, [torus])
    return again if isinstance(again, SolvedTorus) else solved


def _explained(system: System, policy: Policy, guess: Torus, failure: FailedAttempt, otherwise: str) -> Termination:
    tolerance = scaled_tolerance(system, guess, policy.newton_settings.tolerance)
    if (limit := RoundOff.on(system, guess)).explains(tolerance, failure.residual):
        return Termination(Status.PRECISION, limit.reason, limit.advice)
    advice = "raise grid.n_max or solver.tolerance" if failure.status.needs_larger_grid else otherwise
    advice = "there may be no twist" if failure.status is Status.DEGENERATE else advice
    if (kink := smoothness.find_kink(system, guess, guess.parameters)) and 30 * kink.size > tolerance:
        advice = f"{kink.description}; {kink.advice(tolerance)}"
    return Termination(failure.status, f"{failure.reason} (residual {failure.residual:.1e})", advice)


def _settle(trial: Iterate) -> tuple[Torus | None, bool]:
    """The guess with its shape corrected but not its size, and whether the frequency map is degenerate there.

    About an elliptic point the twist comes from the orbit's distortion, so a round guess shows none.
    """
    linear = trial.linearise(between=False)
    if not np.isfinite(linear.columns).all():
        raise InputError(
            f"the guess is not a {trial.system.d}-dimensional torus on which the equations are defined: "
            "list the angles under `angles`, or give the torus's shape in theta1, ... under `start`",
            ("start",),
        )
    conditions = [trial.correct(linear, hold=True).condition]
    for _ in range(2 if linear.residual > trial.newton_settings.tolerance else 0):
        conditions.append(trial.correct(trial.linearise(between=False), hold=True).condition)
    shaped = trial.torus()
    return shaped if np.isfinite(shaped.coefficients).all() else None, min(conditions) > SINGULAR
