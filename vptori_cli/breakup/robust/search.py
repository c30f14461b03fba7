"""The search for the most robust torus of a system: the torus with ω in a given box that lasts to the largest ε.

1. An ensemble of orbits finds the rotation vectors that survive longest (see `robust_ensemble.py`).
2. The ω of an orbit has an arbitrary continued-fraction tail. Each of the best survivors is therefore replaced by the
   simplest robust ω (noble, or with a spiral-mean tail) within 1e-3, 1e-5 and 1e-7. Up to 6 candidates are kept.
3. Each candidate is continued by the parameterization method on a small grid. Its score is the distance from the
   initial ε to the midpoint of its last torus and its extrapolated ε_cr. A candidate replaces an earlier candidate
   only if its score is larger by the fraction 1e-4.
4. The winner is continued on the full grid, and its ε_cr is bracketed.

The result is the best torus that the search saw, and not a proven optimum.
"""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from vptori_cli.breakup.existence.criterion import Outcome
from vptori_cli.breakup.robust.ensemble import EnsembleResampler, Round
from vptori_cli.breakup.search.result import Bracket
from vptori_cli.breakup.search.runner import ProbeResult
from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import checkpoint, keeping, listening
from vptori_cli.core.rotation.robust import RobustFrequency, robust_near
from vptori_cli.core.schedule import Schedule
from vptori_cli.orbits.birkhoff.classification import uses_mean_speeds
from vptori_cli.orbits.scaling.tori import points_on, step_unit, to_scaled_variables
from vptori_cli.runs.lifecycle.bracketing import bracket_stages, smooth_torus
from vptori_cli.runs.lifecycle.compute import run_problem
from vptori_cli.runs.lifecycle.fit import extrapolate
from vptori_cli.runs.spec.problem import Keep, Problem
from vptori_cli.runs.store.run import Run
from vptori_cli.systems.define import with_values
from vptori_cli.systems.reduction import check_free_count
from vptori_cli.tori.kam.initial.guess import guessed_torus
from vptori_cli.tori.kam.initial.start_formulas import StartFormulas
from vptori_cli.tori.start.first_torus import check_spec_near
from vptori_cli.tori.start.solver import policy_of, system_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CandidateSettings:
    """The constants that choose and compare the candidates. Each is described in the comment above it."""

    #: The first orbit has its ω at this fraction of the box. At the centre, the twist of a symmetric system may vanish.
    first_omega_fraction: float = 0.53
    #: The simplest robust ω within each of these distances of a survivor becomes a candidate.
    rounding_distances: tuple[float, ...] = (1e-3, 1e-5, 1e-7)
    #: Two survivors within this distance count as one. For a steady flow the distance is relative.
    min_separation: float = 1e-5
    #: The most candidates that are compared.
    max_candidates: int = 6
    #: The largest grid of the comparison, for each dimension of the torus.
    screening_grids: dict[int, int] = field(default_factory=lambda: {1: 16384, 2: 400, 3: 64, 4: 24})
    #: An earlier and simpler candidate wins unless a later candidate scores more by this fraction.
    tie_margin: float = 1e-4
    #: The runs store this many of their last tori, from which a bracket can start.
    kept_tori: int = 6


CANDIDATES = CandidateSettings()


@dataclass(frozen=True)
class SearchResult:
    """The most robust torus that the search saw, in the user's variables.

    Attributes
    ----------
    omega
        Its rotation vector.
    bracket
        The bracket of its ε_cr. `exists` is set even if no loss was observed.
    point, parameters
        A point of the torus, and the parameters, where the torus was last confirmed.
    spec
        A spec whose run continues this torus.
    through
        A point of the torus far from breakup, with its parameters. Unlike `point`, it can start a run.
    """

    omega: tuple[float, ...]
    bracket: Bracket
    point: dict[str, float]
    parameters: dict[str, float]
    spec: dict[str, Any]
    through: dict[str, float]


@dataclass(frozen=True)
class SearchSoFar:
    """The best ω of a search that was interrupted, with what is known of its ε_cr, and how far the search had got."""

    omega: tuple[float, ...]
    exists: float | None
    lost: float | None
    reason: str


def run_search(
    problem: Problem,
    box: Sequence[tuple[float, float]],
    width: float,
    seed: int,
) -> SearchResult:
    """Search a box of rotation vectors for the most robust torus, and bracket its ε_cr.

    Parameters
    ----------
    problem
        The system and the settings of the solver.
    box
        The lower and the upper bound of each frequency, in the user's units.
    width
        The relative width of the bracket.
    seed
        The seed of all random numbers.

    Returns
    -------
    SearchResult
        If the search is interrupted, the exception has a `SearchSoFar` as its attribute `partial`.
    """
    definition = problem.definition
    system = system_of(definition)
    if not uses_mean_speeds(system) or not system.frequency_ratio_count or definition.shearless:
        need = "a search needs rotational tori with a twist, so all but one variable must be angles"
        raise InputError(f"{need}; use `vptori scan`")
    with problem.locating():
        check_free_count(definition)
    user_bounds = np.array(box).T
    schedule = replace(problem.schedule, stop=None, include=(), step=None)
    resampler = _make_resampler(problem, schedule, user_bounds, seed)
    problem = replace(
        problem,
        schedule=schedule,
        through=None,
        keep=Keep(CANDIDATES.kept_tori),
        width=None,
        method="adaptive",
        solvability="mean",
    )
    so_far: list[SearchSoFar] = []
    # The tests are announced in a fixed order, so this record does not depend on which thread finishes first.
    confirmations: dict[float, ProbeResult] = {}

    def take_note(news: object) -> None:
        if isinstance(news, Round) and len(news.omega):
            where = f"{definition.continued} = {news.eps:.9g}"
            reason = f"an orbit of length {news.length:,} with this ω seemed regular at {where}, but was not confirmed"
            so_far.append(SearchSoFar(definition.to_spec_omega(news.omega[0].tolist()), None, None, reason))
        elif isinstance(news, ProbeResult) and news.test.outcome is Outcome.CONFIRMED:
            confirmations.setdefault(news.eps, news)

    with (
        keeping(lambda _: so_far[-1] if so_far else None),
        listening(take_note),
        tempfile.TemporaryDirectory(prefix="vptori-") as folder,
    ):
        path = Path(folder, "run.h5")
        checkpoint("following orbits to larger and larger ε")
        candidates = _candidates(problem, resampler.best().omega / resampler.system.units.time, user_bounds)
        checkpoint("continuing the candidates")
        for winner, reached in _leaders(problem, candidates, resampler, path):
            so_far.append(SearchSoFar(winner.omega, reached, None, "the search had not finished"))
        log.info("bracketing %s", winner)
        checkpoint("bracketing the best torus")
        run = _run_candidate(problem, winner, problem.n_max, resampler, path)
        for bracket in bracket_stages(run, width, seed, method="birkhoff"):
            exists = run.entries[-1].eps if bracket.confirmed is None else bracket.confirmed
            so_far.append(SearchSoFar(winner.omega, exists, bracket.lost, "the bracket had not been finished"))
        return _search_result(problem, winner, run, bracket, confirmations, width)


def _make_resampler(
    problem: Problem,
    schedule: Schedule,
    user_bounds: Array,
    seed: int,
) -> EnsembleResampler:
    """Guess one torus near the middle of the box, check the system near it, and set up the ensemble from it."""
    definition = problem.definition
    user_system = system_of(definition)
    stated_omega = user_bounds[0] + CANDIDATES.first_omega_fraction * np.ptp(user_bounds, axis=0)
    user_omega = np.array(definition.to_full_omega(stated_omega))
    with problem.locating():
        formulas = StartFormulas(user_system, user_omega, schedule.start)
        user_guess = guessed_torus(formulas, policy_of(problem).first_grid(user_system.d))
    zero_drifts = {name: 0.0 for _, name in definition.drifts}
    user_guess = replace(user_guess, parameters={**user_guess.parameters, **zero_drifts})
    scaled_system, scaled_guess = to_scaled_variables(user_system, user_guess)
    check_spec_near(problem, scaled_system, points_on(scaled_guess), scaled_guess.parameters)

    theta = np.full(user_system.d, 0.0 if user_system.is_time.any() else 0.25)
    return EnsembleResampler(
        system=scaled_system,
        schedule=replace(schedule, unit=step_unit(scaled_system, scaled_guess, schedule)),
        point=scaled_guess(theta),
        parameters=scaled_guess.parameters,
        box=user_bounds * scaled_system.units.time,
        random=np.random.default_rng(seed),
    )


def _candidates(problem: Problem, user_omegas: Array, user_bounds: Array) -> list[RobustFrequency]:
    """Return robust ω near the best survivors (step 2). With a driven angle, the survivors' ω are kept as they are."""
    definition = problem.definition
    lower, upper = user_bounds
    candidates: dict[tuple[float, ...], RobustFrequency] = {}
    distinct: list[Array] = []
    for full_omega in user_omegas:
        if len(candidates) >= CANDIDATES.max_candidates:
            break
        omega = np.array(definition.to_spec_omega(full_omega.tolist()))
        separation = CANDIDATES.min_separation * (abs(omega).max() if definition.is_steady else 1.0)
        if not all(abs(omega - other).max() > separation for other in distinct):
            continue
        distinct.append(omega)
        distances = () if definition.drifts else CANDIDATES.rounding_distances
        rounded = [robust_near(omega.tolist(), definition.is_steady, distance) for distance in distances]
        in_box = [each for each in rounded if each and (lower <= each.omega).all() and (each.omega <= upper).all()]
        unrounded = RobustFrequency(tuple(omega.tolist()), {"value": omega.tolist()}, "sampled")
        candidates |= {each.omega: each for each in in_box or [unrounded]}
    return list(candidates.values())[: CANDIDATES.max_candidates]


def _leaders(
    problem: Problem, candidates: list[RobustFrequency], resampler: EnsembleResampler, path: Path
) -> Iterator[tuple[RobustFrequency, float]]:
    """Compare the candidates on a small grid (step 3). Yield each that is the best so far, with its last ε."""
    n_max = CANDIDATES.screening_grids[resampler.system.d]
    best_score = -1.0
    for candidate in candidates:
        fit = extrapolate(_run_candidate(problem, candidate, n_max, resampler, path))
        estimate = "" if fit.eps_cr is None else f", and ε_cr ~ {fit.eps_cr:.6g}"
        log.info("%s has tori to %.6g%s", candidate, fit.last_eps, estimate)
        # On a small grid the estimate may be far too large, so only half of the extrapolation counts.
        score = problem.schedule.distance((fit.last_eps + (fit.eps_cr or fit.last_eps)) / 2)
        if score > best_score * (1 + CANDIDATES.tie_margin):
            best_score = score
            yield candidate, fit.last_eps


def _run_candidate(
    problem: Problem, candidate: RobustFrequency, n_max: int, resampler: EnsembleResampler, path: Path
) -> Run:
    """Continue the torus of a candidate, and overwrite the run file at `path`."""
    case = replace(problem, omega=problem.definition.to_full_omega(candidate.omega), n_max=min(n_max, problem.n_max))
    try:
        return run_problem(case, path, True).run
    except InputError:  # At the initial ε the system is too far from integrable for a flat first guess.
        return run_problem(_through_an_orbit(case, resampler), path, True).run


def _through_an_orbit(problem: Problem, resampler: EnsembleResampler) -> Problem:
    """Return the same problem, with a point of its first torus in place of its ω."""
    scaled_system = resampler.system
    scaled_point, scaled_free = resampler.initial_condition_for(np.array(problem.omega) * scaled_system.units.time)
    user_free = (scaled_free * scaled_system.units.free).tolist()
    definition = with_values(problem.definition, dict(zip(problem.definition.own_free, user_free, strict=False)))
    return replace(
        problem, definition=definition, omega=(), through=tuple(scaled_system.to_user(scaled_point).tolist())
    )


def _search_result(
    problem: Problem,
    winner: RobustFrequency,
    run: Run,
    bracket: Bracket,
    confirmations: dict[float, ProbeResult],
    width: float,
) -> SearchResult:
    """Collect the results from the run and the bracket of the winning candidate."""
    definition = problem.definition
    system = system_of(definition)
    last_torus = run.torus()
    exists = last_torus.eps if bracket.confirmed is None else bracket.confirmed
    if exists in confirmations:
        point = confirmations[exists].point
        parameters = confirmations[exists].parameters
    else:
        point = last_torus(np.zeros(system.d))
        parameters = system.parameter_vector(last_torus.parameters)

    spec = replace(run.problem, n_max=problem.n_max, keep=None, width=width).as_spec()
    if not run.problem.through:
        spec["omega"] = winner.spec
    smooth = smooth_torus(run)
    through = definition.named(smooth(np.zeros(system.d)))
    through |= {name: smooth.parameters[name] for name in (*definition.own_free, definition.continued)}
    return SearchResult(
        omega=winner.omega,
        bracket=replace(bracket, exists=exists),
        point=definition.named(point),
        parameters=dict(zip(definition.parameter_names, parameters.tolist(), strict=True)),
        spec=spec,
        through=through,
    )
