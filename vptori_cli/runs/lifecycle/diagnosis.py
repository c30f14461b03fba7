"""Finding the cause of the end of a run.

The solver reports only what failed, for example that the step in ε became too small. This module looks for evidence
of a cause in the last tori. Below, S is the supremum of the stretch of a torus, and the numbers are the fields of
`DiagnosisSettings`. The first test that succeeds gives the cause:

1. The torus collapses, or meets an obstacle such as a singularity of the equations (see `tori.analysis.obstacles`).
2. Fold. The step became too small, max S ≤ 1.1 min S over the last 5 tori, and ε is a quadratic function of S or of
   the mean of one variable. Rescale that quantity to x, so that the 5 tori run from x = -1 to x = 0. The least-squares
   parabola ε = a x² + b x + c must fit to 1% of the range of ε, and its vertex x = -b/2a must satisfy |x| < 1/2.
3. No twist. The step became too small, the torus is rotational, and the derivative of its frequency map with respect
   to the action and the free parameters has a singular value below 1e-4, in scaled variables.
4. Loss of precision. The largest area element of the torus exceeds 100 times the smallest, S does not blow up, and
   the Fourier modes above 1000 times the tolerance would fit the largest grid twice over.
5. Breakup. The step became too small, S blows up, and the indicators extrapolate to a finite ε_cr.
6. A sudden widening of the spectrum. The largest grid was too small, although the last step was below 1% of the
   distance from the initial ε, and the last 4 tori used at most a quarter of the allowed points. The status stays
   GRID_LIMIT, but a larger grid is not advised.

S *blows up* if it has grown by more than a factor of 1.3 over the last 10% of the distance from the initial ε.
If no test succeeds, the solver's own report stands.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.breakup.extrapolation.estimate import combined_estimate
from vptori_cli.core.status import Status, Termination
from vptori_cli.orbits.scaling.tori import to_scaled_variables
from vptori_cli.runs.lifecycle.entries import samples_of
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.store.layout import Entry
from vptori_cli.tori.analysis.obstacles import AHEAD, collapse, obstacle
from vptori_cli.tori.analysis.sampling import area_elements
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.kam.newton.resolution import GridLimits, spectral_extent_of
from vptori_cli.tori.kam.newton.single_torus import least_twist
from vptori_cli.tori.start.solver import system_of


@dataclass(frozen=True)
class DiagnosisSettings:
    """The thresholds of the tests in `diagnose`.

    Attributes
    ----------
    fold_tori : int
        The number of last tori to which the parabola is fitted.
    fold_max_stretch_ratio : float
        S varies by at most this factor over those tori. S stays bounded at a fold, but diverges at breakup.
    fold_min_change : float
        A quantity is fitted only if its relative change exceeds this multiple of the tolerance, and so is not noise.
    fold_max_misfit : float
        The largest residual of the parabola, as a fraction of the range of ε.
    min_twist : float
        A smaller twist counts as zero. A double root of Ω = ω is found only to the square root of the tolerance of the
        search for the first torus, which is 1e-8.
    max_area_ratio : float
        Above this ratio of the largest to the smallest area element, round-off can stop Newton's method. The ratio
        magnifies rounding errors twice: on the transformation into the adapted frame, and on the way back.
    significant_mode_factor : float
        Fourier modes above this multiple of the tolerance belong to the torus, however much round-off is magnified.
    grid_margin : float
        The grid is not the cause if the significant modes fit the largest grid with this factor to spare.
    blow_up_factor, blow_up_from : float
        S blows up if it has grown by more than `blow_up_factor` since the fraction `blow_up_from` of the distance.
    sudden_step, sudden_tori, sudden_grid_fraction : float, int, float
        The three numbers of test 6, in that order.
    """

    fold_tori: int = 5
    fold_max_stretch_ratio: float = 1.1
    fold_min_change: float = 1e3
    fold_max_misfit: float = 0.01
    min_twist: float = 1e-4
    max_area_ratio: float = 100.0
    significant_mode_factor: float = 1000
    grid_margin: float = 2.0
    blow_up_factor: float = 1.3
    blow_up_from: float = 0.9
    sudden_step: float = 0.01
    sudden_tori: int = 4
    sudden_grid_fraction: float = 0.25


SETTINGS = DiagnosisSettings()

# A lower bound for an area element, which prevents a division by zero.
_TINY_AREA = 1e-300


def diagnose(
    problem: Problem, termination: Termination, entries: Sequence[Entry], load: Callable[[int], Torus]
) -> Termination:
    """Add a cause to the solver's report, if one of the tests in the module's docstring finds a cause.

    Parameters
    ----------
    problem : Problem
        The resolved spec.
    termination : Termination
        The solver's report.
    entries : sequence of Entry
        The records of all the tori of the run.
    load : callable
        Returns a torus by its index. It is called only for the last torus and for the last of `earlier_indices`.

    Returns
    -------
    Termination
        The cause, or `termination` itself if no cause is found.
    """
    if termination.status in (Status.COMPLETE, Status.NEAR_BREAKUP):
        return termination
    system = system_of(problem.definition)
    schedule = problem.schedule
    last_torus = load(len(entries) - 1)
    indices = earlier_indices(problem, entries)
    earlier_torus = load(indices[-1]) if indices else None

    cause = collapse(system, termination, last_torus, earlier_torus)
    if not cause and termination.status.is_unexplained:
        cause = obstacle(system, schedule, problem.tolerance, last_torus, earlier_torus)
    if (cause or termination).status is Status.NOT_SMOOTH and problem.definition.has_splines:
        advice = "this need not be breakup; a finer table or a looser solver.tolerance may go further"
        if system.frequency_ratio_count == 1:
            advice += ", and `vptori bracket` looks for the breakup by residues"
        return Termination(Status.NOT_SMOOTH, "the knots of the data keep the residual above the tolerance", advice)
    if cause or not termination.status.is_unexplained:
        return cause or termination

    step_is_too_small = termination.status == Status.STEP_LIMIT
    fold_eps = _locate_fold(problem, entries) if step_is_too_small else None
    if fold_eps is not None:
        reason = f"the family of tori with this ω turns back at {fold_eps:.7g}"
        advice = "this is a fold, not breakup: two tori with this ω merge there, and neither continues beyond it"
        return Termination(Status.FOLD, reason, advice)

    may_lack_twist = step_is_too_small and last_torus.is_rotational and not problem.definition.shearless
    if may_lack_twist and least_twist(system, last_torus, entries[-1].convergence) < SETTINGS.min_twist:
        reason = f"the twist vanishes on the torus at {last_torus.eps:.7g}, so its frequency map is degenerate"
        advice = "this is not breakup; choose another ω or other free parameters"
        if system.frequency_ratio_count == 1:
            advice += ", or follow the shearless circle with omega.shearless"
        return Termination(Status.DEGENERATE, reason, advice)

    _, scaled_torus = to_scaled_variables(system, last_torus)
    blows_up = stretch_blows_up(problem, entries)
    area_ratio = _area_ratio(scaled_torus)
    if area_ratio > SETTINGS.max_area_ratio and not blows_up and _grid_is_sufficient(problem, scaled_torus):
        reason = (
            f"the torus is stretched {area_ratio:.0f} times more in one place than in another, as beside a separatrix, "
            "and Newton's method magnifies round-off there"
        )
        advice = "there is no sign of breakup, but the torus can't be continued further in double precision"
        if system.frequency_ratio_count == 1:
            advice += "; `vptori bracket` can still look for the breakup by residues"
        return Termination(Status.PRECISION, reason, advice)

    may_be_breakup = step_is_too_small and not schedule.step and blows_up
    if may_be_breakup and combined_estimate(samples_of(entries), schedule).eps_cr:
        return replace(termination, advice="the indicators blow up, so the torus is near breakup")

    if termination.status is Status.GRID_LIMIT and _spectrum_widens_suddenly(problem, entries):
        points = entries[-1].convergence.grid.points
        reason = (
            f"the last torus needed only {points:,} grid points, but just beyond it even the largest grid "
            f"(n_max {problem.n_max}) fails"
        )
        advice = "a larger grid is unlikely to go much further; a resonance near ω is a possible cause"
        return replace(termination, reason=reason, advice=advice)
    return termination


def earlier_indices(problem: Problem, entries: Sequence[Entry]) -> list[int]:
    """Find the tori that are far enough before the last torus to show how the torus is changing.

    Parameters
    ----------
    problem : Problem
        The resolved spec.
    entries : sequence of Entry
        The records of all the tori of the run.

    Returns
    -------
    list of int
        The indices of the tori that have kept their coefficients and lie within the first 99.5% of the distance.
    """
    distance = problem.schedule.distance
    limit = (1 - AHEAD) * distance(entries[-1].eps)
    return [index for index, entry in enumerate(entries) if entry.has_coefficients and distance(entry.eps) < limit]


def _locate_fold(problem: Problem, entries: Sequence[Entry]) -> float | None:
    """Return the value of ε at a fold near the last tori, or None if they show no fold (test 2)."""
    entries = entries[-SETTINGS.fold_tori :]
    last = entries[-1]
    samples = samples_of(entries)
    eps_offsets = np.array([sample.eps - last.eps for sample in samples])
    stretches = np.array([sample.measures.max_stretch for sample in samples])
    scaled_means = np.array([entry.mean for entry in entries]) / last.convergence.units.variables
    if len(entries) < SETTINGS.fold_tori or stretches.max() > SETTINGS.fold_max_stretch_ratio * stretches.min():
        return None
    for values in (stretches, *scaled_means.T):
        change = values[-1] - values[0]
        if not abs(change) > SETTINGS.fold_min_change * problem.tolerance * (1 + abs(values[-1])):
            continue
        x = (values - values[-1]) / change
        parabola = np.linalg.lstsq(np.vander(x, 3), eps_offsets)[0]
        misfit = abs(np.polyval(parabola, x) - eps_offsets).max()
        a, b, c = parabola
        if misfit < SETTINGS.fold_max_misfit * abs(eps_offsets[0]) and abs(b) < abs(a):
            # The last torus exists, so the fold cannot lie before it.
            direction = problem.schedule.direction
            return float(last.eps + direction * max(0.0, direction * (c - b * b / (4 * a))))
    return None


def _spectrum_widens_suddenly(problem: Problem, entries: Sequence[Entry]) -> bool:
    """Decide whether the last tori were close together, and had grids far below the limit (test 6)."""
    if len(entries) < SETTINGS.sudden_tori or problem.schedule.step:
        return False
    last_step = abs(entries[-1].eps - entries[-2].eps)
    points = max(entry.convergence.grid.points for entry in entries[-SETTINGS.sudden_tori :])
    return (
        last_step < SETTINGS.sudden_step * problem.schedule.distance(entries[-1].eps)
        and points <= SETTINGS.sudden_grid_fraction * problem.n_max**problem.definition.dimension
    )


def _area_ratio(scaled_torus: Torus) -> float:
    """Return the ratio of the largest area element of a torus to the smallest."""
    areas = area_elements(scaled_torus)
    return float(areas.max() / max(areas.min(), _TINY_AREA))


def _grid_is_sufficient(problem: Problem, scaled_torus: Torus) -> bool:
    """Decide whether the modes that are well above round-off would fit the largest grid twice over."""
    limits = GridLimits(problem.n_max, problem.n_min)
    extent = spectral_extent_of(scaled_torus, SETTINGS.significant_mode_factor * problem.tolerance)
    return not limits.is_full(limits.fit(extent, SETTINGS.grid_margin))


def stretch_blows_up(problem: Problem, entries: Sequence[Entry]) -> bool:
    """Decide whether S has grown by more than a factor of 1.3 over the last 10% of the distance."""
    distances = [problem.schedule.distance(entry.eps) for entry in entries]
    stretches = [sample.measures.max_stretch for sample in samples_of(entries)]
    earlier_stretch = np.interp(SETTINGS.blow_up_from * distances[-1], distances, stretches)
    return bool(stretches[-1] > SETTINGS.blow_up_factor * earlier_stretch)
