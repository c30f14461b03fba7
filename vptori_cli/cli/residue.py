"""`vptori residue`: Greene's residue criterion."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import vptori_cli
from vptori_cli.cli.fit import describe_fit
from vptori_cli.cli.options import Farey, Json, Settings, Spec, Threads, number
from vptori_cli.cli.output import print_json, print_table, say
from vptori_cli.cli.progress import Call
from vptori_cli.core.output import shown

if TYPE_CHECKING:
    from vptori_cli.breakup.greene.thresholds import Threshold
    from vptori_cli.breakup.residue.comparison import Comparison
    from vptori_cli.runs.spec.problem import Problem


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
    from vptori_cli.runs.spec.problem import read_spec

    document = read_spec(spec, settings or (), farey)
    call = Call("following periodic orbits", threads, lines=False, on_news=_print_news)
    with call.result(
        lambda: vptori_cli.residue(document, eps=eps, max_period=max_period, threshold=bound, run=run, progress=False)
    ) as result:
        if as_json:
            print_json(result.to_dict())
            return
        _print_thresholds(result.orbits, bound)
        if result.eps is not None:
            has_torus = any(math.isfinite(each.distance) for each in result.comparison)
            print(f"\n{'Comparison with the torus' if has_torus else 'The periodic orbits'} at {result.eps:.9g}")
            definition = call.problem.definition
            _print_comparison(
                result.comparison, definition.own_free, definition.dimension - (definition.kind == "flow") == 1
            )
        print(f"\nε_cr: {describe_fit(result.to_dict())}")


def _print_news(problem: Problem, news: object) -> None:
    from vptori_cli.breakup.greene.thresholds import Threshold

    if isinstance(news, Threshold):
        say(f"period {news.period}: threshold {shown(news.eps_threshold, '.7g')}")


def _print_thresholds(thresholds: Sequence[Threshold], bound: float) -> None:
    rows = []
    for threshold in thresholds:
        cell = "spoiled" if threshold.spoiled else shown(threshold.eps_threshold, ".7g")
        rows.append((threshold.period, threshold.turns, cell, shown(threshold.residue_error, ".0e")))
    print_table(("period", "turns", f"|R| > {bound:g} from", "error of R"), rows)


def _print_comparison(compared: Sequence[Comparison], free_names: tuple[str, ...], is_circle: bool) -> None:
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
