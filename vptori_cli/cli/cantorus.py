"""`vptori cantorus`: what is left of a torus past its breakup."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vptori_cli.cli.options import Farey, Json, Settings, Spec, Threads, number, output_option
from vptori_cli.cli.output import output_file, print_fields, print_json, say, say_parameters, shown
from vptori_cli.cli.pictures import PICTURES, drawing, write_figure
from vptori_cli.core.errors import InputError

if TYPE_CHECKING:
    from vptori_cli.explore.remnant import Cantorus

_EPS_HELP = "The value of ε at which the remnant is wanted. The default is epsilon.stop."
_JSON_FIELDS = (
    "eps",
    "omega",
    "kind",
    "flux",
    "flux_error",
    "families",
    "largest_gap",
    "largest_gap_error",
    "lyapunov",
    "lyapunov_error",
    "period",
    "residue",
    "parameters",
    "reason",
)


def cantorus(
    spec: Spec,
    eps: Annotated[float | None, typer.Option("--eps", metavar="E", parser=number, help=_EPS_HELP)] = None,
    output: Annotated[Path | None, output_option("Write the points (.csv) or a figure (.png, .pdf or .svg).")] = None,
    settings: Settings = None,
    farey: Farey = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Find the remnant of a torus, and its flux.

    The spec's torus must exist at epsilon.start. For a circle of a map or a 2-torus of a flow, the remnant is a
    cantorus. For a 2-torus of a reversible map, one long periodic orbit stands for the remnant, and there is no flux.

    \b
    Example:
      vptori cantorus chirikov.yaml --eps 1.2 -o cantorus.png
    """
    from vptori_cli.spec.problem import read_spec, resolve

    output = output and output_file(output, (".csv", *PICTURES))
    problem = resolve(read_spec(spec, settings or (), farey))
    eps = problem.schedule.stop if eps is None else eps
    if eps is None:
        raise InputError(f"give the value of {problem.definition.continued} at which the remnant is wanted, with --eps")

    from vptori_cli.cli.progress import working_on
    from vptori_cli.core.threads import set_threads
    from vptori_cli.explore.remnant import remnant_of
    from vptori_cli.store.tables import write_points

    set_threads(threads)
    with working_on("finding the first torus"):
        remnant = remnant_of(problem, eps)
    say_parameters(problem.definition, remnant.parameters)
    if as_json:
        print_json({name: getattr(remnant, name) for name in _JSON_FIELDS})
    elif remnant.period:
        _print_remnant(remnant, problem.definition.continued)
    if remnant.reason:
        say(f"{remnant.reason[0].upper()}{remnant.reason[1:]}.")
    if output and remnant.period and output.suffix.lower() == ".csv":
        write_points(output, problem.definition.variables, [({}, remnant.points)])
        say(f"Wrote {output}.")
    elif output and remnant.period:
        with drawing():
            from vptori_cli.plots.remnant import remnant_figure

            write_figure(output, remnant_figure(problem, remnant))
    if remnant.kind == "undecided":
        raise typer.Exit(3)


def _print_remnant(remnant: Cantorus, continued: str) -> None:
    fields = {continued: f"{remnant.eps:.12g}", "ω": shown(remnant.omega, ".12g"), "kind": remnant.kind}
    quantities = (
        ("flux", remnant.flux, remnant.flux_error),
        ("largest gap", remnant.largest_gap, remnant.largest_gap_error),
        ("Lyapunov exponent", remnant.lyapunov, remnant.lyapunov_error),
    )
    for name, value, error in quantities:
        if value is not None:
            fields[name] = f"{value:.9g}" + ("" if error is None else f" ± {error:.1g}")
        elif name == "flux" and error is not None:
            fields[name] = f"unknown, below {error:.2g}"
    if len(remnant.families) > 1:
        for index, family in enumerate(remnant.families, 1):
            share = f"{100 * family.share:.4g}%"
            fields[f"family {index}"] = f"flux {family.flux:.7g} ({share}), largest gap {family.largest_gap:.7g}"
    fields["last orbit"] = f"period {remnant.period:,}"
    if remnant.residue is not None and math.isfinite(remnant.residue):
        fields["last orbit"] += f", residue {remnant.residue:.3g}"
    print_fields(fields)
