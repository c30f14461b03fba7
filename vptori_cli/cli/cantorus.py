"""`vptori cantorus`: what is left of a torus past its breakup."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import vptori_cli
from vptori_cli.cli.options import Farey, Json, Settings, Spec, Threads, number, output_option
from vptori_cli.cli.output import print_fields, print_json, say_parameters, say_reason
from vptori_cli.cli.pictures import Output, View, XLim, YLim
from vptori_cli.cli.progress import Call
from vptori_cli.core.output import shown

if TYPE_CHECKING:
    from vptori_cli.transport.remnant import Cantorus

_EPS_HELP = "The value of ε at which the remnant is wanted. The default is epsilon.stop."


def cantorus(
    spec: Spec,
    eps: Annotated[float | None, typer.Option("--eps", metavar="E", parser=number, help=_EPS_HELP)] = None,
    output: Annotated[
        Path | None, output_option("Write the points (.csv) or a figure (.png, .pdf, .svg or .html).")
    ] = None,
    xlim: XLim = None,
    ylim: YLim = None,
    view: View = None,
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
    from vptori_cli.runs.spec.problem import read_spec

    file = Output.read(output, xlim=xlim, ylim=ylim, view=view)
    document = read_spec(spec, settings or (), farey)
    call = Call("finding the first torus", threads)
    remnant = call.run(lambda: vptori_cli.cantorus(document, eps=eps, progress=False))
    say_parameters(call.problem.definition, remnant.parameters)
    if as_json:
        print_json(remnant.to_dict())
    elif remnant.period:
        _print_remnant(remnant, call.problem.definition.continued)
    say_reason(remnant.reason)
    if remnant.period:
        file.write(remnant)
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
