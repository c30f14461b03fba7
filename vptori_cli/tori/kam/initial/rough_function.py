"""The best torus of a system that is not smooth, such as an interpolant of gridded data.

The Fourier coefficients of such a function along a torus decay only as a power of the mode number. Once the smooth part
of the torus is resolved, the residual therefore hardly falls as the grid grows, and a tight tolerance is out of reach.

1. Solve for the torus with the tolerance 1e-2, and then with each lower power of 10 down to the requested tolerance.
   Each torus is the guess for the next, and the early ones need only small grids. A failure ends the sequence, unless
   no torus has been found yet and the tolerance is still above 1e-5. A loose tolerance makes Newton's step coarse, so
   for a table, whose error is known, the sequence first tries to begin at 100 times that error.
2. A tolerance is out of reach if an attempt fails on a grid with over 90% of 2¹⁴ points, and the residual has fallen
   more slowly than N⁻⁶ since a grid with at most half the points. N is the geometric mean of the points on each axis.
3. The function is the cause only if that residual is below 100 times the RMS of the function's own modes from 64
   upwards, along smooth curves near the torus, or if a table's first tolerance was met. Otherwise the torus itself is
   rough, or does not exist, and it is treated as the torus of a smooth function would be. A torus with a looser
   tolerance is then not offered.
4. Once a looser torus has been found, the limit in step 2 can be raised. It is 2¹⁶ points if the user asked for a
   tolerance and the residual is below 10 times that tolerance. If the user gave both the tolerance and the largest
   grid, only that grid is a limit, whatever the residual.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Status, Termination
from vptori_cli.orbits.checks.smoothness import high_mode_size
from vptori_cli.orbits.scaling.tori import scaled_torus_of
from vptori_cli.systems.system import System
from vptori_cli.systems.units import LOOSEST_TOLERANCE
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.kam.continuation.policy import Policy
from vptori_cli.tori.kam.newton.records import FailedAttempt, SolvedTorus
from vptori_cli.tori.kam.newton.resolution import spectral_extent_of
from vptori_cli.tori.kam.newton.single_torus import solve_from

log = logging.getLogger(__name__)

MISSES_POINT = "the series could not be made to pass through the point"
_NOT_SMOOTH = "the function has limited smoothness, like an interpolant, so larger grids barely lower the residual"


@dataclass(frozen=True)
class RoughFunctionSettings:
    """The constants of the search. Each is described in the comment above it."""

    #: The first tolerance is 10 to this power.
    first_exponent: int = -2
    #: The grid points beyond which a slowly falling residual ends the search: usually, and for a requested tolerance.
    usual_points: int = 2**14
    requested_points: int = 2**16
    #: The function explains a residual of up to this multiple of its own modes from `first_unresolved_mode` upwards.
    max_residual_over_roughness: float = 100
    first_unresolved_mode: int = 64


ROUGH_FUNCTION = RoughFunctionSettings()


class Effort(Enum):
    """What is wanted if the smoothness of a function limits the residual."""

    #: No tolerance was given, so the best torus that comes quickly will do.
    QUICK = auto()
    #: The tolerance was given.
    REQUESTED = auto()
    #: The tolerance and the largest grid were given.
    EXHAUSTIVE = auto()

    @property
    def points(self) -> float:
        """The number of grid points beyond which a slowly falling residual ends the search."""
        if self is Effort.EXHAUSTIVE:
            return math.inf
        return ROUGH_FUNCTION.usual_points if self is Effort.QUICK else ROUGH_FUNCTION.requested_points


@dataclass(frozen=True, kw_only=True)
class SmoothnessLimit(Termination):
    """The tolerance was not met, and `best` is the verified torus with the lowest tolerance that was."""

    best: SolvedTorus

    def error(self) -> SmoothnessError:
        """Return the error to raise where a looser tolerance will not do."""
        return SmoothnessError(self.message, self.best.convergence.tolerance)

    def warn(self) -> None:
        """Log that `best` is used in place of a torus with the default tolerance."""
        message = "%s. This torus has a residual of %.1e of its size"
        log.warning(message, _NOT_SMOOTH, self.best.convergence.residual)


class SmoothnessError(InputError):
    """The error for a `SmoothnessLimit`. `reachable` is a tolerance that was met."""

    def __init__(self, message: str, reachable: float = math.inf) -> None:
        super().__init__(message)
        self.reachable = reachable


def solve_rough(
    scaled_system: System,
    policy: Policy,
    user_guess: Torus,
    effort: Effort,
    finish: Callable[[SolvedTorus], SolvedTorus | None] = lambda solved: solved,
) -> SolvedTorus | SmoothnessLimit | FailedAttempt:
    """Lower the tolerance for as long as the function allows, by the steps in the module's docstring.

    Parameters
    ----------
    scaled_system
        The system in scaled variables.
    policy
        The requested tolerance and the limits of the grid.
    user_guess
        The approximate torus, in the user's variables.
    effort
        How long to persist.
    finish
        A last correction of a torus, which keeps its tolerance. If it returns None, the next looser torus is tried.

    Returns
    -------
    SolvedTorus, SmoothnessLimit or FailedAttempt
        The torus with the requested tolerance, or else the best torus, or else the failure.
    """
    requested = policy.newton_settings.tolerance
    scaled_guess = scaled_torus_of(scaled_system, user_guess)
    powers = (float(f"1e{exponent}") for exponent in range(ROUGH_FUNCTION.first_exponent, -16, -1))
    tolerances = [*(power for power in powers if power > requested), requested]

    def solve(guess: Torus, tolerance: float, points: float) -> SolvedTorus | FailedAttempt:
        grid = policy.first_grid(scaled_system.d, spectral_extent_of(scaled_torus_of(scaled_system, guess), tolerance))
        settings = replace(policy.newton_settings, tolerance=tolerance)
        return solve_from(scaled_system, settings, policy.limits, grid, guess.eps, [guess], True, points)

    roughness = high_mode_size(scaled_system, scaled_guess, ROUGH_FUNCTION.first_unresolved_mode)
    of_table = ROUGH_FUNCTION.max_residual_over_roughness * scaled_system.budget.data_error
    explained_residual = max(ROUGH_FUNCTION.max_residual_over_roughness * roughness, of_table)
    tori: list[SolvedTorus] = []
    failure = FailedAttempt(Status.STALLED, MISSES_POINT)
    result: SolvedTorus | FailedAttempt = failure
    if of_table:
        likely = min(each for each in tolerances if each >= min(of_table, LOOSEST_TOLERANCE))
        result = solve(user_guess, likely, ROUGH_FUNCTION.requested_points)
        if isinstance(result, SolvedTorus):
            tori.append(result)
            tolerances = [each for each in tolerances if each < likely]
    for tolerance in tolerances:
        guess = tori[-1].torus if tori else user_guess
        result = solve(guess, tolerance, ROUGH_FUNCTION.usual_points)
        if isinstance(result, FailedAttempt) and result.spectrum:
            if not result.residual < explained_residual:
                result = solve(result.iterate or guess, tolerance, math.inf)
            elif tori and (
                effort is Effort.EXHAUSTIVE or (effort is Effort.REQUESTED and result.residual < 10 * requested)
            ):
                quick = tori[-1].convergence.tolerance
                if quick <= LOOSEST_TOLERANCE:
                    log.warning("%s. A tolerance of %.0e is met far sooner than %.0e", _NOT_SMOOTH, quick, tolerance)
                result = solve(result.iterate or guess, tolerance, effort.points)
        if isinstance(result, SolvedTorus):
            tori.append(result)
            continue
        failure = result
        # A loose tolerance also makes the step coarse, so a tighter one may succeed where the first ones have failed.
        if tori or tolerance <= LOOSEST_TOLERANCE:
            break

    is_explained = tori and tori[-1].convergence.tolerance <= min(10 * of_table, LOOSEST_TOLERANCE)
    if isinstance(result, FailedAttempt) and not (is_explained or result.residual < explained_residual):
        return result
    for solved in reversed(tori):
        best = finish(solved)
        if best:
            return best if solved is result else _limit(best, requested)
    return failure


def _limit(best: SolvedTorus, requested: float) -> SmoothnessLimit:
    """Describe the limit, with a tolerance that is known to work."""
    tolerance = best.convergence.tolerance
    reason = f"the tolerance {requested:g} was not met: {_NOT_SMOOTH}"
    advice = (
        f"give n_max to try larger grids, which may take minutes, or use a tolerance of {tolerance:.0e}, which works"
    )
    if tolerance > LOOSEST_TOLERANCE:
        advice = (
            f"the best torus has a residual of {best.convergence.residual:.1e}, and torus_through returns it if no "
            "tolerance is given; to do better, interpolate with a higher degree or on a finer grid"
        )
    return SmoothnessLimit(Status.NOT_SMOOTH, reason, advice, best=best)
