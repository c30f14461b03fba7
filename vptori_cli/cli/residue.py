"""`vptori residue`: Greene's residue criterion."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vptori_cli.cli.fit import describe_fit
from vptori_cli.cli.options import Farey, Json, Settings, Spec, Threads, number
from vptori_cli.cli.output import print_json, print_table, say, shown
from vptori_cli.core.errors import InputError

if TYPE_CHECKING:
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
            metavar="E", parser=number, help="Also compare each periodic orbit with the torus at this value of ε."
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
    """Find ε_cr by Greene's residue criterion, for a reversible map.

    For each periodic orbit that approximates the torus, this finds the ε at which the orbit becomes unstable.
    The limit of those values for long periods is ε_cr.

    \b
    Example:
      vptori residue spiral.yaml --farey llrl --eps 0.01
    """
    from vptori_cli.spec.problem import read_spec, resolve

    problem = resolve(read_spec(spec, settings or (), farey))

    from vptori_cli.breakup.greene.thresholds import greene_estimate
    from vptori_cli.core.threads import set_threads
    from vptori_cli.explore.approximants import Approximants
    from vptori_cli.explore.comparison import compare

    set_threads(threads)
    approximants = Approximants(problem, max_period)
    torus = _comparison_torus(problem, eps, run)
    thresholds = []
    for threshold in approximants.thresholds(bound):
        say(f"period {threshold.period}: threshold {shown(threshold.eps_threshold, '.7g')}")
        thresholds.append(threshold)
    estimate = asdict(greene_estimate(thresholds, problem.schedule.direction, problem.definition.dimension))
    compared = list(compare(approximants, torus)) if torus else []
    if as_json:
        comparison: dict[str, Any] = {"eps": torus.eps, "comparison": compared} if torus else {}
        print_json({**estimate, "threshold": bound, "omega": approximants.omega, "orbits": thresholds, **comparison})
        return
    rows: list[tuple[object, ...]] = []
    for threshold in thresholds:
        cell = "spoiled" if threshold.spoiled else shown(threshold.eps_threshold, ".7g")
        rows.append((threshold.period, threshold.turns, cell, shown(threshold.residue_error, ".0e")))
    print_table(("period", "turns", f"|R| > {bound:g} from", "round-off in R"), rows)
    if torus:
        print(f"\nComparison with the torus at {torus.eps:.9g}")
        rows = []
        for orbit in compared:
            free = *(f"{value:.12g}" for value in orbit.free.values()), f"{orbit.free_difference:.1e}"
            rows.append((orbit.period, f"{orbit.residue:.3g}", f"{orbit.distance:.2e}", *free))
        print_table(("period", "R", "d(n)", *problem.definition.free, "difference"), rows)
    print(f"\nε_cr: {describe_fit(estimate)}")


def _comparison_torus(problem: Problem, eps: float | None, path: Path | None) -> Torus | None:
    """Return the torus with which the periodic orbits are compared, or None if no comparison was requested."""
    from vptori_cli.run.changes import system_differences
    from vptori_cli.run.select import torus_at
    from vptori_cli.run.tori import solve_to
    from vptori_cli.store.run import open_run

    if path is None:
        return None if eps is None else solve_to(problem, eps)
    run = open_run(path)
    differences = system_differences(run.problem, problem)
    if differences:
        raise InputError(f"{path} is a run of another system or ω: {'; '.join(differences)}")
    return torus_at(run, eps)
