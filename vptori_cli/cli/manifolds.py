"""`vptori manifolds`: the stable and unstable manifolds of a hyperbolic orbit, and their turnstiles."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import vptori_cli
from vptori_cli.cli.options import Json, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, print_fields, print_json, say, say_parameters, say_reason
from vptori_cli.cli.pictures import Output, XLim, YLim
from vptori_cli.cli.progress import Call
from vptori_cli.core.errors import NotFoundError

_NEAR_HELP = 'A guess of one point of the hyperbolic orbit, as in "{x: 0.5, z: 0}".'
_TO_HELP = "A guess of a point of a second orbit with the same period, for a heteroclinic connection."


def manifolds(
    spec: Spec,
    near: Annotated[str, typer.Option(metavar="POINT", help=_NEAR_HELP)],
    period: Annotated[int, typer.Option(metavar="N", help="The number of iterates or forcing periods.")] = 1,
    to: Annotated[str | None, typer.Option(metavar="POINT", help=_TO_HELP)] = None,
    eps: StartEps = None,
    output: Annotated[Path | None, output_option("Write the curves (.csv) or a figure (.png, .pdf or .svg).")] = None,
    xlim: XLim = None,
    ylim: YLim = None,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Find an orbit's manifolds and lobe areas.

    The system is a map or a forced flow of two variables. Each unstable branch that meets the stable manifold gives a
    turnstile, whose area crosses the broken separatrix in each period.

    \b
    Example:
      vptori manifolds chirikov.yaml --near "{x: 0.5, z: 0}" --eps 1.5 -o tangle.png
    """
    from vptori_cli.runs.spec.problem import read_spec

    file = Output.read(output, xlim=xlim, ylim=ylim)
    document = read_spec(spec, settings or ())
    call = Call("growing the manifolds", threads)
    try:
        tangle = call.run(lambda: vptori_cli.manifolds(document, near, to, period=period, eps=eps, progress=False))
    except NotFoundError as error:
        say_parameters(call.problem.definition, error.parameters)
        if as_json:
            nothing = {"orbit": None, "target": None, "turnstiles": ()}
            print_json(nothing | {"reason": str(error), "parameters": error.parameters})
        say(f"No periodic orbit: {error}.")
        raise typer.Exit(3) from None
    result = tangle.to_dict()
    say_parameters(call.problem.definition, result["parameters"])
    if as_json:
        print_json(result)
    else:
        _print_result(result)
    say_reason(tangle.reason)
    file.write(tangle)
    if not tangle.turnstiles:
        raise typer.Exit(3)


def _print_result(result: dict[str, Any]) -> None:
    fields = {}
    for name in ("orbit", "target"):
        if orbit := result[name]:
            multiplier = orbit["multipliers"][0][0]
            fields[name] = f"{braced(orbit['points'][0])}, period {orbit['period']}, multiplier {multiplier:.9g}"
    for number, turnstile in enumerate(result["turnstiles"], 1):
        note = "" if turnstile["points"] else "; the manifolds coincide within this error"
        fields[f"turnstile {number}"] = f"area {turnstile['area']:.9g} ± {turnstile['area_error']:.1g}{note}"
        for index, point in enumerate(turnstile["points"], 1):
            fields[f"  intersection {number}.{index}"] = braced(point)
    print_fields(fields)
