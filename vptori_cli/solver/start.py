"""The first torus of a run: guessed, checked and then corrected."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vptori_cli.errors import InputError
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.solver import faults
from vptori_cli.solver.between import solve_from
from vptori_cli.solver.guess import DEGENERATE, Guess
from vptori_cli.solver.newton import SINGULAR
from vptori_cli.solver.policy import Policy
from vptori_cli.solver.records import Failure, Solved
from vptori_cli.solver.resolution import tail_outline
from vptori_cli.solver.schedule import Schedule
from vptori_cli.solver.step import Iterate
from vptori_cli.systems import checks
from vptori_cli.systems.system import System


def first_torus(system: System, omega: Sequence[float], policy: Policy, schedule: Schedule) -> Solved:
    """The verified torus at `schedule.start`, or an InputError that says why there is none."""
    if len(omega) != system.d:
        raise InputError(f"this system's tori have dimension {system.d}, but ω has {len(omega)} component(s)")
    eps, grid = schedule.start, policy.first_grid(system.d)
    probes = checks.probe_values(system, eps, schedule.stop, schedule.direction)
    try:
        guess = Guess(system, np.array(omega, dtype=float), eps).torus(grid)
    except InputError:
        checks.check_anywhere(system, probes)  # a fault in the equations is the deeper cause
        raise
    free = [guess.parameters[name] for name in system.definition.free]
    checks.check_near(
        system, guess(np.random.default_rng(0).random((system.d, 32))), free, probes, policy.scheme.tolerance
    )
    checks.check_flux(system, guess.winding, guess.mean, free, probes)

    if place := faults.undefined_place(
        system, guess(np.random.default_rng(0).random((system.d, 256))), guess.parameters
    ):
        raise InputError(f"on the first torus, {place}", ("equations",))

    shaped, degenerate = _settle(Iterate(system, policy.scheme, grid, eps, [(1.0, guess)], Workspace()))
    if degenerate:
        raise InputError(DEGENERATE, ("free",))
    result = solve_from(system, policy.scheme, policy.limits, grid, eps, [guess])
    if shaped and not isinstance(result, Solved):
        result = solve_from(system, policy.scheme, policy.limits, grid, eps, [shaped])
    if isinstance(result, Solved):
        checks.check_drifts(system, result.torus.omega, result.torus.parameters, result.torus.winding)
        return result
    where = f"{system.definition.continued} = {eps:g}"
    cure = "improve the guess under `start`, start nearer to an integrable case, or give a point under `through`"
    raise InputError(
        f"found no torus with this ω at {where}: {_explained(system, policy, guess, result, cure)}", ("start",)
    )


def corrected(system: System, policy: Policy, guess: Torus) -> Solved | str:
    """The verified torus from a good guess, such as an orbit gives; or why there is none."""
    grid = policy.first_grid(system.d, tail_outline(guess, policy.scheme.tolerance))
    result = solve_from(system, policy.scheme, policy.limits, grid, guess.eps, [guess])
    return (
        result
        if isinstance(result, Solved)
        else _explained(system, policy, guess, result, "it may be too near a resonance")
    )


def _explained(system: System, policy: Policy, guess: Torus, failure: Failure, otherwise: str) -> str:
    advice = "raise grid.n_max or solver.tolerance" if failure.outcome.wants_grid else otherwise
    if (kink := faults.roughness(system, guess, guess.parameters)) and 30 * kink.size > policy.scheme.tolerance:
        advice = f"{kink.description}; {kink.advice(policy.scheme.tolerance)}"
    return f"{failure.outcome.value} (residual {failure.residual:.1e}); {advice}"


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
    for _ in range(2 if linear.residual > trial.scheme.tolerance else 0):
        conditions.append(trial.correct(trial.linearise(between=False), hold=True).condition)
    shaped = trial.torus()
    return shaped if np.isfinite(shaped.coefficients).all() else None, min(conditions) > SINGULAR
