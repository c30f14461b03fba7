"""Finding the critical value ε_cr at which a torus breaks."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

from vptori_cli.api.arguments import (
    RunLike,
    SystemLike,
    TorusLike,
    check_number,
    definition_of,
    run_of,
    survey_problem,
    torus_problem,
    whole_number,
)
from vptori_cli.api.progress import monitored, read_limit
from vptori_cli.core.errors import InputError, NotFoundError, excerpt
from vptori_cli.core.monitor import announce, checkpoint, keeping
from vptori_cli.core.schedule import check_width
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.spec.ranges import read_box

if TYPE_CHECKING:
    from vptori_cli.api.results.breakup import Bracket, Estimate, Residues, Search
    from vptori_cli.systems.system import System
    from vptori_cli.tori.fourier.torus import Torus

log = logging.getLogger(__name__)


def fit_epscr(
    run: RunLike,
    *,
    up_to: float | None = None,
    method: Literal["combined", "three-point"] = "combined",
    save: bool = False,
) -> Estimate:
    """Estimate ε_cr from a saved run, as `vptori fit-epscr` does.

    Parameters
    ----------
    run : Run or path-like
        A run that ends near breakup.
    up_to : float, optional
        Use only the tori up to this value of ε.
    method : {"combined", "three-point"}, optional
        "combined" extrapolates several indicators and gives an interval. "three-point" fits a power law to the
        largest stretch of three tori.
    save : bool, optional
        Whether to record the estimate in the run file, as the command does unless `up_to` is given.

    Returns
    -------
    Estimate
        With the default options, a saved bracket takes precedence over the extrapolation. If there is no estimate,
        `eps_cr` is None and `reason` says why.

    Examples
    --------
    >>> from vptori_cli import load_system, run_system
    >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", n_max=4096)
    >>> round(fit_epscr(run).eps_cr, 2)
    0.97
    """
    from vptori_cli.api.results.breakup import Estimate
    from vptori_cli.runs.lifecycle.fit import as_fit, estimate_run, save_fit

    run = run_of(run)
    check_number("up_to", up_to, optional=True)
    estimate = estimate_run(run, method, up_to)
    if save and up_to is None:
        try:
            save_fit(run, as_fit(estimate))
        except (InputError, OSError) as error:
            log.warning("the fit is not saved: %s", error)
    return Estimate._of(estimate, run=run.path, _scene=(run, up_to))


def bracket(
    run: RunLike,
    width: float = 1e-3,
    *,
    system: System | None = None,
    method: Literal["residues", "birkhoff"] | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Bracket:
    """Bracket ε_cr with periodic orbits or long orbits, as `vptori bracket` does.

    The bracket is saved in the run file. Open the run again for `fit_epscr` to use the bracket.

    Parameters
    ----------
    run : Run or path-like
        A run that ends near breakup.
    width : float, optional
        The relative width to aim for.
    system : System, optional
        The run's system, if that is a Python function. It is not needed if `run_system` has just returned `run`.
    method : {"residues", "birkhoff"}, optional
        The evidence. By default, a torus with one frequency ratio is bracketed by Greene's residues, and by the
        Birkhoff test only where those cannot decide. Other tori are bracketed by the Birkhoff test.
    max_seconds, progress : optional
        As for `continue_torus`. A Python function meets its limit without an error: the residues stop with the bracket
        that they have, and the Birkhoff test is refused if it would take longer. The default is 600 s for a function
        that is not compiled.

    Returns
    -------
    Bracket
        The torus exists at ε = `exists` and is destroyed at ε = `lost`. If there is no bracket, `exists` is None and
        `reason` says why.

    Examples
    --------
    >>> from vptori_cli import load_system, run_system
    >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", n_max=4096)
    >>> result = bracket(run, width=0.01)
    >>> 0.95 < result.exists < result.lost < 0.99
    True
    """
    from vptori_cli.api.results.breakup import Bracket
    from vptori_cli.runs.lifecycle.bracketing import MAX_SECONDS, bracket_run

    run = run_of(run)
    is_slow = (definition_of("bracket", system) if system else run.problem.definition).calls_python
    allowed = (MAX_SECONDS if is_slow else math.inf) if max_seconds is None else read_limit(max_seconds)
    with monitored("bracket", None if run.problem.definition.supplied else max_seconds, progress):
        announce(run.problem)
        checkpoint("starting the orbits")
        return Bracket._of(bracket_run(run, width, system=system, max_seconds=allowed, method=method), run=run.path)


def residue(
    system: SystemLike,
    omega: TorusLike | None = None,
    eps: float | None = None,
    *,
    start: float | None = None,
    max_period: int = 300_000,
    threshold: float = 1.0,
    run: RunLike | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Residues:
    """Find ε_cr by Greene's residue criterion, as `vptori residue` does.

    Parameters
    ----------
    system : System, str or path-like
        The map or flow, or the spec that holds it.
    omega, start : optional
        As for `continue_torus`. The default is the torus that the spec names.
    eps : float, optional
        A value of ε at which to give the residues too, and the orbits' distances from the torus.
    max_period : int, optional
        The largest period of the periodic orbits.
    threshold : float, optional
        An orbit counts as unstable when the size of its residue exceeds this.
    run : Run or path-like, optional
        A run that has the torus for the comparison. Without `eps`, its last torus is used.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    Residues

    Raises
    ------
    NotFoundError
        If the orbits give no estimate. Its `partial` has the orbits, and the comparison.

    Examples
    --------
    >>> round(residue("chirikov", (5**0.5 - 1) / 2, max_period=1000).eps_cr, 3)
    0.972
    """
    problem = torus_problem("residue", system, omega, {"start": start})
    max_period = whole_number("max_period", max_period, 20, 3_000_000)
    check_number("eps", eps, optional=True)
    check_number("threshold", threshold)
    if threshold < 0.01:
        raise InputError(f"threshold must be at least 0.01, not {threshold:g}")

    from vptori_cli.api.results.breakup import Residues
    from vptori_cli.breakup.residue.approximants import approximants_of

    with monitored("residue", max_seconds, progress):
        announce(problem)
        approximants = approximants_of(problem, max_period)
        torus = None
        if eps is None or not approximants.is_lost_at(eps):
            torus = _comparison_torus(problem, eps, run, is_required=approximants.system.frequency_ratio_count != 1)
        eps = torus.eps if torus else eps
        orbits = []
        for orbit in approximants.thresholds(threshold):
            announce(orbit)
            checkpoint(f"following the orbits with periods above {orbit.period:,}")
            orbits.append(orbit)
        result = Residues._of(
            approximants.estimate(orbits, threshold),
            omega=approximants.omega,
            threshold=float(threshold),
            orbits=tuple(orbits),
            eps=eps,
            comparison=() if eps is None else tuple(approximants.compare(eps, torus)),
            _names=(problem.definition.name, problem.definition.continued),
        )
    if result.eps_cr is None:
        raise NotFoundError(str(result.reason), result)
    return result


def search(
    system: SystemLike,
    within: Sequence[float] | Sequence[tuple[float, float]] | Sequence[str],
    width: float = 1e-3,
    *,
    seed: int = 0,
    n_max: int | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Search:
    """Find the torus with the largest ε_cr in a box of ω, and bracket its ε_cr, as `vptori search` does.

    Parameters
    ----------
    system : System, str or path-like
        The map or flow, or the spec that holds it.
    within : pair of float, or list of pairs
        The range of each component of ω.
    width : float, optional
        The relative width of the bracket.
    seed : int, optional
        The seed of the random numbers. The same seed gives the same result.
    n_max, max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    Search

    Raises
    ------
    NotFoundError
        If the best torus was not seen to break. Its `partial` has that torus.

    Examples
    --------
    >>> search("chirikov", (0.5, 0.7), width=0.01).omega  # doctest: +SKIP
    (0.6180339887498949,)
    """
    problem = survey_problem("search", system, None, None, grid={"n_max": n_max})
    definition = problem.definition
    box = tuple(read_box(_ranges(within), definition.stated_dimension))
    if not definition.depends_on(definition.continued):
        advice = "name the parameter under epsilon.parameter"
        raise InputError(f"the equations don't depend on '{definition.continued}'; {advice}")
    check_width(width)
    seed = whole_number("seed", seed, 0, 2**128)

    from vptori_cli.api.results.breakup import Search
    from vptori_cli.breakup.robust.search import run_search
    from vptori_cli.tori.start.solver import check_fits

    check_fits(problem)
    with monitored("search", max_seconds, progress), keeping(lambda best: best and Search(**vars(best), seed=seed)):
        announce(problem)
        best = run_search(problem, box, width, seed)
    result = Search(
        **{name: getattr(best.bracket, name) for name in ("exists", "lost", "length", "reason", "evidence")},
        **{name: getattr(best, name) for name in ("omega", "point", "parameters", "through", "spec")},
        seed=seed,
        _box=box,
    )
    if result.lost is None:
        raise NotFoundError(f"the best torus was not seen to break: {result.reason}", result)
    return result


def _ranges(within: Any) -> list[str]:
    """Write the ranges of a search as the command takes them."""
    try:
        pairs = [within] if isinstance(within, str) or isinstance(within[0], Real) else within
        return [pair if isinstance(pair, str) else ":".join(repr(float(end)) for end in pair) for pair in pairs]
    except (TypeError, ValueError, LookupError):
        raise InputError(f"within must be a pair (from, to) for each component of ω, not {excerpt(within)}") from None


def _comparison_torus(problem: Problem, eps: float | None, run: RunLike | None, is_required: bool) -> Torus | None:
    """Return the torus with which the periodic orbits are compared, or None if no comparison was requested.

    Unless the torus `is_required`, the result is also None if no Fourier torus is found at `eps`.
    """
    from vptori_cli.runs.lifecycle.changes import system_differences
    from vptori_cli.runs.lifecycle.select import select_torus
    from vptori_cli.runs.lifecycle.tori import solve_to

    opened = None if run is None else run_of(run)
    if opened and (differences := system_differences(opened.problem, problem)):
        raise InputError(f"{opened.path} is a run of another system or ω: {'; '.join(differences)}")
    try:
        if opened:
            return select_torus(opened, eps).torus
        return None if eps is None else solve_to(problem, eps)
    except InputError as error:
        if is_required or eps is None:
            raise
        log.info("The distances from the torus are left out: %s", error)
        return None
