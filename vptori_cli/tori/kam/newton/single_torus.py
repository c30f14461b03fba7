"""The computation of a single torus from a good guess: at the start of a run, or between its stored tori."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Status
from vptori_cli.orbits.scaling.tori import to_scaled_variables, units_of
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.newton.attempt import attempt
from vptori_cli.tori.kam.newton.records import Convergence, FailedAttempt, Plan, SolvedTorus
from vptori_cli.tori.kam.newton.resolution import GridLimits
from vptori_cli.tori.kam.newton.settings import NewtonSettings
from vptori_cli.tori.kam.newton.step import Iterate


@dataclass(frozen=True)
class SingleTorusSettings:
    """The limits on the repeated attempts at a single torus."""

    #: A grid is this many times wider than the spectrum to which it is fitted.
    grid_margin: float = 1.5
    #: An iteration that diverges after its residual fell below this value may have been limited only by its grid.
    promising_residual: float = 1e-2
    #: The grid is doubled at most this many times after such a divergence.
    max_doublings: int = 4
    #: A residual that falls more slowly than this power of the points on an axis is not converging exponentially.
    min_decay_power: float = 6
    #: `solve_between` computes or tries to compute at most this many tori.
    max_targets: int = 16
    #: `solve_between` predicts from this many tori, which gives a cubic polynomial.
    predictor_nodes: int = 4
    #: `solve_between` fits its grid to the widest spectrum among this many of the nearest tori.
    compared_spectra: int = 3


SETTINGS = SingleTorusSettings()


def solve_from(
    scaled_system: System,
    newton_settings: NewtonSettings,
    limits: GridLimits,
    grid: Grid,
    eps: float,
    user_tori: Sequence[Torus],
    is_rough: bool = False,
    patience: float = math.inf,
) -> SolvedTorus | FailedAttempt:
    """Compute the torus at one ε, and enlarge the grid after each failure for as long as that can help.

    Parameters
    ----------
    scaled_system
        The system in scaled variables.
    newton_settings
        The thresholds of Newton's method.
    limits
        The limits on the size of the grid.
    grid
        The grid of the first attempt.
    eps
        The value of the continued parameter.
    user_tori
        The nodes of the predictor, in the user's variables. A single torus serves as the guess itself.
    is_rough
        If true, each attempt starts from the best iterate so far. Large corrections on a large grid would leave errors
        in its nearly resonant modes.
    patience
        For equations that are not smooth, the number of grid points beyond which a slowly falling residual is a
        failure.

    Returns
    -------
    SolvedTorus or FailedAttempt
        The torus in the user's variables, or the last failure.
    """
    workspace = Workspace()
    doublings_left = SETTINGS.max_doublings
    guess = None
    guess_residual = math.inf
    residuals: dict[int, float] = {}
    d = scaled_system.d
    affordable = replace(limits, n_max=max(math.ceil(min(patience ** (1 / d), limits.n_max)), limits.n_min))
    while True:
        plan = Plan(eps, grid, newton_settings, grid_is_full=limits.is_full(grid), guess=guess, keeps_iterate=is_rough)
        result = attempt(scaled_system, plan, user_tori, workspace)
        if isinstance(result, SolvedTorus):
            return result
        if is_rough and result.iterate and result.residual < guess_residual:
            guess = result.iterate
            guess_residual = result.residual

        residuals[grid.points] = result.residual
        if affordable != limits and affordable.is_full(grid) and _falls_slowly(residuals, d):
            return result

        present_limits = limits if affordable.is_full(grid) else affordable
        is_promising = result.status is Status.DIVERGED and result.residual < SETTINGS.promising_residual
        # The modes of an interpolant that the grid cannot hold alias to the mean, where they look like a net flux.
        is_promising |= result.status is Status.FLUX and scaled_system.may_be_interpolant
        if result.spectrum and not newton_settings.filter:
            larger_grid = present_limits.enlarge(grid, result.spectrum, SETTINGS.grid_margin)
        elif result.spectrum or (is_promising and doublings_left):
            larger_grid = present_limits.doubled(grid)
            doublings_left = max(0, doublings_left - 1)
        else:
            return result
        if larger_grid.points <= grid.points:
            return result
        grid = larger_grid


def _falls_slowly(residuals: dict[int, float], d: int) -> bool:
    """Compare the residual on the largest grid with the residual on the last grid that had at most half its points."""
    points = max(residuals)
    earlier = max((count for count in residuals if 2 * count <= points), default=None)
    if earlier is None:
        return False
    return bool(residuals[points] > residuals[earlier] * (earlier / points) ** (SETTINGS.min_decay_power / d))


def least_twist(system: System, torus: Torus, convergence: Convergence) -> float:
    """Measure how strongly ω depends on the position of a torus and on the free parameters.

    Parameters
    ----------
    system, torus
        The system and one of its tori, both in the user's variables.
    convergence
        The record of the torus, which provides its grid and its units.

    Returns
    -------
    float
        The least singular value of the derivative of the frequency map in scaled variables, or NaN if that derivative
        is not finite.
    """
    scaled_system, scaled_torus = to_scaled_variables(system, torus, convergence.units)
    settings = NewtonSettings(convergence.tolerance, single_precision=False)
    iterate = Iterate(scaled_system, settings, convergence.grid, torus.eps, [(1.0, scaled_torus)], Workspace())
    matrix = iterate.correct(iterate.linearise(), shape_only=True).solvability_matrix
    return float(np.linalg.svd(matrix, compute_uv=False)[-1]) if np.isfinite(matrix).all() else math.nan


def solve_between(
    system: System, tolerance: float, limits: GridLimits, eps: float, tori: Sequence[SolvedTorus]
) -> SolvedTorus:
    """Compute the torus at an ε that lies between stored tori.

    If the first attempt fails, it is repeated with the threshold factor of the largest grid. After each further
    failure, the target moves halfway to the nearest known torus. A torus at such a target becomes a node of the
    predictor.

    Parameters
    ----------
    system
        The system in the user's variables.
    tolerance
        The tolerance for the residual.
    limits
        The limits on the size of the grid.
    eps
        The value of the continued parameter.
    tori
        Stored tori on both sides of `eps`.

    Returns
    -------
    SolvedTorus
        The torus at `eps`, with the accuracy of an output point.

    Raises
    ------
    InputError
        If the torus is not found.
    """
    by_distance = sorted(tori, key=lambda solved: abs(solved.torus.eps - eps))
    nearest = by_distance[0]
    spectra = [solved.convergence.spectral_extent for solved in by_distance[: SETTINGS.compared_spectra]]
    grid = limits.fit(max(spectra, key=lambda spectrum: spectrum.decay_indicator), SETTINGS.grid_margin)
    units = units_of(system, nearest.torus, nearest.convergence.units)
    scaled_system = system.on_chain(nearest.torus.chain).in_units(units)
    fine_settings = NewtonSettings(tolerance, single_precision=False).for_output_point()
    coarse_settings = replace(fine_settings, coarseness=fine_settings.full_grid_coarseness)

    nodes = [solved.torus for solved in by_distance]
    target = eps
    for index in range(SETTINGS.max_targets):
        is_first = index == 0
        nodes = nodes[: SETTINGS.predictor_nodes]
        result = solve_from(scaled_system, fine_settings if is_first else coarse_settings, limits, grid, target, nodes)
        if isinstance(result, SolvedTorus):
            if target == eps:
                return result
            nodes = [result.torus, *nodes]
            target = eps
        elif not is_first:
            target = (target + nodes[0].eps) / 2
    raise InputError(f"no torus was found at {eps:g} from the stored ones; list it under epsilon.include and run again")
