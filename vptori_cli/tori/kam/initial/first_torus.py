"""The first torus of a run.

1. A guess is built from the `start` formulas and ω (see `guess`).
2. The assumptions of the method are checked near the guess: the equations must be defined, must preserve volume, must
   have no net flux, and must have a nondegenerate frequency map.
3. Newton's method corrects the guess. If it fails, it is tried again from a guess whose shape alone has been corrected.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError, NotFoundError
from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Status, Termination
from vptori_cli.orbits.checks import assumptions, smoothness
from vptori_cli.orbits.checks.round_off import RoundOff, scaled_tolerance
from vptori_cli.orbits.scaling.tori import points_on, scaled_torus_of, to_scaled_variables, units_of, user_torus_of
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.continuation.policy import Policy
from vptori_cli.tori.kam.initial.frequency_map import DEGENERATE
from vptori_cli.tori.kam.initial.guess import arbitrary_points, guessed_torus
from vptori_cli.tori.kam.initial.rough_function import MISSES_POINT, Effort, SmoothnessLimit, solve_rough
from vptori_cli.tori.kam.initial.start_formulas import StartFormulas
from vptori_cli.tori.kam.newton.records import FailedAttempt, SolvedTorus
from vptori_cli.tori.kam.newton.resolution import spectral_extent_of
from vptori_cli.tori.kam.newton.single_torus import solve_from
from vptori_cli.tori.kam.newton.step import Iterate

# The system is checked at this many points.
_CHECKED_POINTS = 32
# The equations must have finite values at this many random points of the guess.
_DOMAIN_POINTS = 256
# The shape of a guess that is not yet invariant is corrected by this many further steps after the first step.
_FURTHER_SHAPE_STEPS = 2


def first_torus(
    system: System, omega: Sequence[float], policy: Policy, schedule: Schedule, effort: Effort = Effort.REQUESTED
) -> SolvedTorus:
    """Compute the torus at the start of a run.

    Parameters
    ----------
    system
        The system in the user's variables.
    omega
        The rotation vector, with d components.
    policy
        The step control, which provides the first grid and the settings of Newton's method.
    schedule
        The schedule of the run. The torus is computed at `schedule.start`.
    effort
        How long to persist with a Python function that is not smooth.

    Returns
    -------
    SolvedTorus
        The accepted torus, in the user's variables.

    Raises
    ------
    InputError
        If the system violates an assumption, or if no torus is found. The message gives the likely cause.
    """
    if len(omega) != system.d:
        raise InputError(f"this system's tori have dimension {system.d}, but ω has {len(omega)} component(s)")
    eps = schedule.start
    grid = policy.first_grid(system.d)
    settings = policy.newton_settings
    formulas = StartFormulas(system, np.array(omega, dtype=float), eps)
    try:
        user_guess = guessed_torus(formulas, grid)
    except InputError:
        # If the equations themselves are at fault, that fault is the more useful message.
        check_assumptions_near(*arbitrary_points(formulas), schedule, 0.0)
        raise
    scaled_system, scaled_guess = to_scaled_variables(system, user_guess)
    _check_near_guess(scaled_system, scaled_guess, schedule, settings.tolerance)
    scaled_reshaped = _correct_shape(Iterate(scaled_system, settings, grid, eps, [(1.0, scaled_guess)], Workspace()))

    def solve(guess: Torus) -> SolvedTorus | SmoothnessLimit | FailedAttempt:
        if smoothness.has_knots_on(scaled_system, scaled_guess):
            return solve_rough(scaled_system, policy, guess, effort)
        return solve_from(scaled_system, settings, policy.limits, grid, eps, [guess], is_rough=True)

    result = solve(user_guess)
    if scaled_reshaped and isinstance(result, FailedAttempt):
        result = solve(user_torus_of(scaled_system, scaled_reshaped))
    if isinstance(result, SmoothnessLimit):
        raise result.error()
    if not isinstance(result, SolvedTorus):
        advice = "improve the guess under `start`, start nearer to an integrable case, or give a point under `through`"
        cause = _explain_failure(scaled_system, policy, scaled_guess, result, advice)
        where = f"{system.definition.continued} = {eps:g}"
        raise NotFoundError(f"found no torus with this ω at {where}: {cause.message}", key=("start",))

    if eps:
        scaled_torus = scaled_torus_of(scaled_system, result.torus)
        unresolved = smoothness.unresolved_feature(scaled_system, scaled_torus, result.convergence.tolerance)
        if unresolved:
            raise InputError(unresolved.message, ("equations",))
    assumptions.check_drifts(system, result.torus.omega, result.torus.parameters, result.torus.winding)
    return _corrected_in_its_own_units(system, policy, result)


def check_assumptions_near(
    scaled_system: System,
    points: Array,
    parameters: Mapping[str, float],
    schedule: Schedule,
    tolerance: float,
    for_torus: bool = True,
) -> list[float]:
    """Check the assumptions of the method near some points, and raise an InputError if one of them fails.

    Parameters
    ----------
    scaled_system
        The system in scaled variables.
    points
        Points in scaled variables, with shape (n, m).
    parameters
        The value of each parameter, in scaled variables.
    schedule
        The schedule of the run, which determines the values of ε that are checked.
    tolerance
        The tolerance of Newton's method.
    for_torus
        Whether an invariant torus is to be computed, and not only orbits.

    Returns
    -------
    list of float
        The values of ε at which the checks were made.
    """
    probes = assumptions.probe_values(scaled_system, points, parameters, schedule.direction, schedule.stop)
    free = scaled_system.free_values(parameters)
    checked_points = np.resize(points.T, (_CHECKED_POINTS, scaled_system.n)).T
    assumptions.check_near(scaled_system, checked_points, free, probes, tolerance, for_torus)
    return probes


def correct_torus(
    system: System,
    policy: Policy,
    guess: Torus,
    is_rough: bool = False,
    effort: Effort = Effort.REQUESTED,
    finish: Callable[[SolvedTorus, float], SolvedTorus | None] = lambda solved, patience: solved,
) -> SolvedTorus | Termination:
    """Correct a good guess, such as a torus that was fitted to an orbit.

    Parameters
    ----------
    system
        The system in the user's variables.
    policy
        The step control, which provides the grid and the settings of Newton's method.
    guess
        The approximate torus, in the user's variables.
    is_rough
        Whether each larger grid starts from the best iterate so far, instead of from the guess.
    effort
        How long to persist with a Python function that is not smooth.
    finish
        A correction that makes the torus pass through a point, and returns None if it fails. Its second argument is
        the `patience` for `solve_from`.

    Returns
    -------
    SolvedTorus or Termination
        The accepted torus, or the reason why none was found. A `SmoothnessLimit` holds a less accurate torus.
    """
    scaled_system, scaled_guess = to_scaled_variables(system, guess)
    result: SolvedTorus | SmoothnessLimit | FailedAttempt
    if smoothness.has_knots_on(scaled_system, scaled_guess):
        result = solve_rough(scaled_system, policy, guess, effort, lambda solved: finish(solved, effort.points))
    else:
        grid = policy.first_grid(system.d, spectral_extent_of(scaled_guess, policy.newton_settings.tolerance))
        result = solve_from(scaled_system, policy.newton_settings, policy.limits, grid, guess.eps, [guess], is_rough)
        if isinstance(result, SolvedTorus):
            return finish(result, math.inf) or Termination(Status.STALLED, MISSES_POINT)
    if not isinstance(result, FailedAttempt):
        return result
    return _explain_failure(scaled_system, policy, scaled_guess, result, "it may be too near a resonance")


def _corrected_in_its_own_units(system: System, policy: Policy, solved: SolvedTorus) -> SolvedTorus:
    """Correct a torus once more if its scaled variables differ from those of the guess."""
    torus = solved.torus
    convergence = solved.convergence
    units = units_of(system, torus, convergence.units)
    if units == convergence.units:
        return solved
    scaled_system = system.in_units(units)
    result = solve_from(scaled_system, policy.newton_settings, policy.limits, convergence.grid, torus.eps, [torus])
    return result if isinstance(result, SolvedTorus) else solved


def _check_near_guess(scaled_system: System, scaled_guess: Torus, schedule: Schedule, tolerance: float) -> None:
    """Raise an InputError if the system violates an assumption of the method near the guess."""
    parameters = scaled_guess.parameters
    probes = check_assumptions_near(scaled_system, points_on(scaled_guess), parameters, schedule, tolerance)
    free = scaled_system.free_values(parameters).tolist()
    assumptions.check_flux(scaled_system, scaled_guess.winding, scaled_guess.mean, free, probes)
    points = scaled_guess(np.random.default_rng(0).random((scaled_system.d, _DOMAIN_POINTS)))
    problem = smoothness.describe_undefined_point(scaled_system, points, parameters)
    if problem:
        raise InputError(f"on the first torus, {problem}", ("equations",))


def _explain_failure(
    scaled_system: System, policy: Policy, scaled_guess: Torus, failure: FailedAttempt, default_advice: str
) -> Termination:
    """Add the likely cause to a failure: round-off, a kink, a lack of twist, or a grid that is too small."""
    points = scaled_guess(np.random.default_rng(0).random((scaled_system.d, _DOMAIN_POINTS)))
    undefined = smoothness.describe_undefined_point(scaled_system, points, scaled_guess.parameters)
    if undefined:
        return Termination(Status.UNDEFINED, f"on this torus, {undefined}")
    tolerance = scaled_tolerance(scaled_system, scaled_guess, policy.newton_settings.tolerance)
    round_off = RoundOff.on(scaled_system, scaled_guess)
    if round_off.explains(tolerance, failure.residual):
        return Termination(Status.PRECISION, round_off.reason, round_off.advice)
    kink = smoothness.find_kink(scaled_system, scaled_guess, scaled_guess.parameters)
    if kink and kink.prevents(tolerance):
        advice = f"{kink.description}; {kink.advice(tolerance)}"
    elif failure.status is Status.DEGENERATE:
        advice = "there may be no twist"
    elif failure.status.needs_larger_grid:
        advice = "raise grid.n_max or solver.tolerance"
    else:
        advice = default_advice
    return Termination(failure.status, f"{failure.reason} (residual {failure.residual:.1e})", advice)


def _correct_shape(iterate: Iterate) -> Torus | None:
    """Correct the shape of a guess but not its size, and check that the frequency map is nondegenerate there.

    Round an elliptic point the twist comes from the distortion of the orbits, so a circular guess shows no twist until
    its shape has been corrected. The result is None if the corrected torus is not finite.
    """
    linear = iterate.linearise(staggered=False)
    if not np.isfinite(linear.column_means).all():
        raise InputError(
            f"the guess is not a {iterate.system.d}-dimensional torus on which the equations are defined: "
            "list the angles under `angles`, or give the torus's shape in theta1, ... under `start`",
            ("start",),
        )
    conditions = [iterate.correct(linear, shape_only=True).condition]
    for _ in range(_FURTHER_SHAPE_STEPS if linear.residual > iterate.settings.tolerance else 0):
        conditions.append(iterate.correct(iterate.linearise(staggered=False), shape_only=True).condition)
    reshaped = iterate.torus()
    if min(conditions) > iterate.settings.max_condition:
        raise InputError(DEGENERATE, ("free",))
    return reshaped if np.isfinite(reshaped.coefficients).all() else None
