"""The most robust torus of a spec's system: orbits propose a few ω, and runs of those decide."""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from vptori_cli.birkhoff.classification import uses_mean_speeds
from vptori_cli.breakup.existence.criterion import Outcome
from vptori_cli.breakup.search.bracket import Bracket
from vptori_cli.breakup.search.runner import ProbeResult
from vptori_cli.core.errors import InputError
from vptori_cli.explore.robust_ensemble import EnsembleResampler, SearchEnsemble
from vptori_cli.kam.initial.guess import guessed_torus
from vptori_cli.kam.initial.start_formulas import StartFormulas
from vptori_cli.rotation.robust import RobustFrequency, robust_near
from vptori_cli.run.bracketing import bracket_stages, smooth_torus
from vptori_cli.run.compute import run_problem
from vptori_cli.run.fit import extrapolate
from vptori_cli.run.progress import ProgressObserver
from vptori_cli.scaling.tori import points_on, step_unit, to_scaled_variables
from vptori_cli.spec.problem import Keep, Problem
from vptori_cli.start.first_torus import check_spec_about
from vptori_cli.start.solver import policy_of, system_of
from vptori_cli.store.run import Run
from vptori_cli.systems.define import with_values

log = logging.getLogger(__name__)

# An orbit's ω has an arbitrary tail. The simplest robust ω within each of these distances is tried in its place.
_WITHIN = (1e-3, 1e-5, 1e-7)
# The most ω that are tried.
_CANDIDATES = 6
# Two survivors that are this near count as one.
_SAME = 1e-5
# The candidates are compared on grids of this size, for each dimension.
_SCREENING = {1: 16384, 2: 400, 3: 64, 4: 24}
# The simpler ω wins unless the other's estimate is further by this part.
_TIE = 1e-4


@dataclass(frozen=True)
class SearchResult:
    """The best torus that was seen. `point` lies on it at the `parameters`, where it was last confirmed.

    That is too near breakup to start a run from. `through` is a point of the same torus well before, as a spec has it.
    """

    omega: tuple[float, ...]
    bracket: Bracket
    point: dict[str, float]
    parameters: dict[str, float]
    spec: dict[str, Any]
    through: dict[str, float]


class _Witnesses(ProgressObserver):
    """Keeps the orbits that confirm the torus, and passes the news on."""

    def __init__(self, other: ProgressObserver) -> None:
        self.other, self.confirmed = other, dict[float, ProbeResult]()

    def tried(self, found: ProbeResult) -> None:
        if found.trial.outcome is Outcome.CONFIRMED:
            self.confirmed[found.eps] = found
        self.other.tried(found)


def run_search(
    problem: Problem, box: Sequence[tuple[float, float]], width: float, seed: int,
    told: Callable[[SearchEnsemble, int, int], None], observer: ProgressObserver,
) -> SearchResult:  # fmt: skip
    """Search the box, and bracket the best torus."""
    system, definition = system_of(problem.definition), problem.definition
    if not uses_mean_speeds(system) or not system.frequency_ratio_count or definition.shearless:
        need = "a search needs rotational tori with a twist, so all but one variable must be angles"
        raise InputError(f"{need}; use `vptori scan`")
    bounds, schedule = np.array(box).T, replace(problem.schedule, stop=None, include=(), step=None)
    # Not quite the centre, at which the twist of a symmetric system may vanish.
    middle = np.array(definition.to_full_omega(bounds[0] + 0.53 * np.ptp(bounds, axis=0)))
    with problem.locating():
        guess = guessed_torus(StartFormulas(system, middle, schedule.start), policy_of(problem).first_grid(system.d))
    guess = replace(guess, parameters={**guess.parameters, **{name: 0.0 for _, name in definition.drifts}})
    scaled_system, guess = to_scaled_variables(system, guess)
    check_spec_about(problem, scaled_system, points_on(guess), guess.parameters)
    point, time = guess(np.full(system.d, 0.0 if system.is_time.any() else 0.25)), scaled_system.units.time

    def tell(survivors: SearchEnsemble, count: int, length: int) -> None:
        told(replace(survivors, omega=survivors.omega / time), count, length)

    rising = replace(schedule, unit=step_unit(scaled_system, guess, schedule))
    breeder = EnsembleResampler(
        scaled_system, rising, point, guess.parameters, bounds * time, np.random.default_rng(seed), tell
    )
    survivors = breeder.best()
    survivors = replace(survivors, omega=survivors.omega / time)
    problem = replace(problem, schedule=schedule, through=None, keep=Keep(6), width=None)
    problem = replace(problem, method="adaptive", solvability="mean")
    with tempfile.TemporaryDirectory(prefix="vptori-") as folder:

        def run_of(candidate: RobustFrequency, n_max: int) -> Run:
            case = replace(problem, omega=definition.to_full_omega(candidate.omega), n_max=min(n_max, problem.n_max))
            try:
                return run_problem(case, Path(folder, "run.h5"), True).run
            except InputError:  # the start is too far from integrable for a flat guess
                return run_problem(_from_an_orbit(case, breeder), Path(folder, "run.h5"), True).run

        best, furthest = None, -1.0
        for candidate in _candidates(problem, survivors, bounds):
            fit = extrapolate(run_of(candidate, _SCREENING[system.d]))
            estimate = "" if fit.eps_cr is None else f", and ε_cr ~ {fit.eps_cr:.6g}"
            log.info("%s has tori to %.6g%s", candidate, fit.last_eps, estimate)
            # Half way to the estimate, which on a small grid may be far out.
            if (reach := schedule.distance((fit.last_eps + (fit.eps_cr or fit.last_eps)) / 2)) > furthest * (1 + _TIE):
                best, furthest = candidate, reach
        assert best
        log.info("bracketing %s", best)
        run, witnesses = run_of(best, problem.n_max), _Witnesses(observer)
        *_, bracket = bracket_stages(run, width, witnesses, seed)
        torus, smooth = run.torus(), smooth_torus(run)
    point, parameters = torus(np.zeros(system.d)), system.parameter_vector(torus.parameters)
    exists = torus.eps if bracket.confirmed is None else bracket.confirmed
    bracket = replace(bracket, exists=exists)
    if witness := witnesses.confirmed.get(exists):
        point, parameters = witness.point, witness.parameters
    spec = replace(run.problem, n_max=problem.n_max, keep=None, width=width).written()
    if not run.problem.through:
        spec["omega"] = best.spec
    through = definition.named(smooth(np.zeros(system.d)))
    through |= {name: smooth.parameters[name] for name in (*definition.own_free, definition.continued)}
    named = dict(zip(definition.parameter_names, parameters.tolist(), strict=True))
    return SearchResult(best.omega, bracket, definition.named(point), named, spec, through)


def _from_an_orbit(problem: Problem, breeder: EnsembleResampler) -> Problem:
    """The same problem, with a point of the first torus in place of its ω."""
    scaled_system, definition = breeder.system, problem.definition
    point, free = breeder.start_for(np.array(problem.omega) * scaled_system.units.time)
    values = dict(zip(definition.own_free, (free * scaled_system.units.free).tolist(), strict=False))
    through = tuple(scaled_system.to_user(point).tolist())
    return replace(problem, definition=with_values(definition, values), omega=(), through=through)


def _candidates(problem: Problem, survivors: SearchEnsemble, bounds: Any) -> list[RobustFrequency]:
    """Robust ω near the best few survivors. With a driven angle, whose frequency is fixed, they stay as they are."""
    definition, found = problem.definition, dict[tuple[float, ...], RobustFrequency]()
    steady, distinct = definition.is_steady, list[Any]()
    for omega in (np.array(definition.to_spec_omega(row.tolist())) for row in survivors.omega):
        same = _SAME * (abs(omega).max() if steady else 1.0)
        if len(found) < _CANDIDATES and all(abs(omega - other).max() > same for other in distinct):
            distinct.append(omega)
            near = [robust_near(omega.tolist(), steady, within) for within in _WITHIN if not definition.drifts]
            inside = [r for r in near if r and (bounds[0] <= r.omega).all() and (r.omega <= bounds[1]).all()]
            as_it_is = RobustFrequency(tuple(omega.tolist()), {"value": omega.tolist()}, "sampled")
            found |= {robust.omega: robust for robust in inside or [as_it_is]}
    return list(found.values())[:_CANDIDATES]
