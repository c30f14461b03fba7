"""`vptori residue`: Greene's residue criterion."""

from __future__ import annotations

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vptori_cli.cli.fit import describe_fit
from vptori_cli.cli.options import Farey, Json, Settings, Spec, Threads, number
from vptori_cli.cli.output import print_json, print_table, say, shown
from vptori_cli.core.errors import InputError

if TYPE_CHECKING:
    from vptori_cli.breakup.greene.thresholds import Threshold
    from vptori_cli.explore.comparison import Comparison
    from vptori_cli.fourier.torus import Torus
    from vptori_cli.spec.problem import Problem


def residue(
    spec: Spec,
    settings: Settings = None,
    farey: Farey = None,
    max_period: Annotated[
        int, typer.Option(min=20, max=3_000_000, help="The largest period of the periodic orbits.")
    ] = 300_000,
    bound: Annotated[
        float,
        typer.Option("--threshold", min=0.01, help="An orbit counts as unstable when its residue |R| exceeds this."),
    ] = 1.0,
    eps: Annotated[
        float | None,
        typer.Option(
            metavar="E",
            parser=number,
            help="Also give the residues at this ε, and the orbits' distance from the torus.",
        ),
    ] = None,
    run: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Take the torus for the comparison from this run (by default its last torus)."
        ),
    ] = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Find ε_cr by Greene's residue criterion.

    For each periodic orbit that approximates the torus, this finds the ε at which the orbit becomes unstable.
    The limit of those values for long periods is ε_cr. The torus may be a circle of any map, a 2-torus of a flow,
    or a 2-torus of a reversible map.

    \b
    Example:
      vptori residue spiral.yaml --farey llrl --eps 0.01
    """
    from vptori_cli.spec.problem import read_spec, resolve

    problem = resolve(read_spec(spec, settings or (), farey))

    from vptori_cli.core.threads import set_threads
    from vptori_cli.explore.approximants import approximants_of

    set_threads(threads)
    approximants = approximants_of(problem, max_period)
    is_circle = approximants.system.frequency_ratio_count == 1
    torus = None
    if eps is None or not approximants.is_lost_at(eps):
        torus = _comparison_torus(problem, eps, run, is_required=not is_circle)
    eps = torus.eps if torus else eps
    thresholds = []
    for threshold in approximants.thresholds(bound):
        say(f"period {threshold.period}: threshold {shown(threshold.eps_threshold, '.7g')}")
        thresholds.append(threshold)
    estimate = asdict(approximants.estimate(thresholds, bound))
    compared = [] if eps is None else list(approximants.compare(eps, torus))
    if as_json:
        comparison: dict[str, Any] = {} if eps is None else {"eps": eps, "comparison": compared}
        print_json({**estimate, "threshold": bound, "omega": approximants.omega, "orbits": thresholds, **comparison})
    else:
        _print_thresholds(thresholds, bound)
        if eps is not None:
            print(f"\nComparison with the torus at {eps:.9g}" if torus else f"\nThe periodic orbits at {eps:.9g}")
            _print_comparison(compared, problem.definition.own_free, is_circle)
        print(f"\nε_cr: {describe_fit(estimate)}")
    if estimate["eps_cr"] is None:
        raise typer.Exit(3)


def _print_thresholds(thresholds: list[Threshold], bound: float) -> None:
    rows = []
    for threshold in thresholds:
        cell = "spoiled" if threshold.spoiled else shown(threshold.eps_threshold, ".7g")
        rows.append((threshold.period, threshold.turns, cell, shown(threshold.residue_error, ".0e")))
    print_table(("period", "turns", f"|R| > {bound:g} from", "error of R"), rows)


def _print_comparison(compared: list[Comparison], free_names: tuple[str, ...], is_circle: bool) -> None:
    rows = []
    for orbit in compared:
        residues = [orbit.residue, orbit.residue_hyperbolic] if is_circle else [orbit.residue]
        free = [*(f"{orbit.free[name]:.12g}" for name in free_names), _cell(orbit.free_difference, ".1e")]
        errors = _cell(orbit.residue_error, ".0e"), _cell(orbit.distance, ".2e")
        rows.append((orbit.period, *(_cell(each, ".3g") for each in residues), *errors, *(free if free_names else [])))
    residue_names = ("R, minimax", "R, hyperbolic") if is_circle else ("R",)
    free_columns = (*free_names, "difference") if free_names else ()
    print_table(("period", *residue_names, "error of R", "d(n)", *free_columns), rows)


def _cell(value: float | None, form: str) -> str:
    return shown(None if value is None or math.isnan(value) else value, form)


def _comparison_torus(problem: Problem, eps: float | None, path: Path | None, is_required: bool) -> Torus | None:
    """Return the torus with which the periodic orbits are compared, or None if no comparison was requested.

    Unless the torus `is_required`, the result is also None if no Fourier torus is found at `eps`.
    """
    from vptori_cli.run.changes import system_differences
    from vptori_cli.run.select import torus_at
    from vptori_cli.run.tori import solve_to
    from vptori_cli.store.run import open_run

    run = None if path is None else open_run(path)
    differences = system_differences(run.problem, problem) if run else None
    if differences:
        raise InputError(f"{path} is a run of another system or ω: {'; '.join(differences)}")
    try:
        if run:
            return torus_at(run, eps)
        return None if eps is None else solve_to(problem, eps)
    except InputError as error:
        if is_required or eps is None:
            raise
        say(f"The distances from the torus are left out: {error}")
        return None
