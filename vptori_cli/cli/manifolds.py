"""`vptori manifolds`: the stable and unstable manifolds of a hyperbolic orbit, and their turnstiles."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import vptori_cli
from vptori_cli.cli.options import Json, Resonance, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, print_fields, print_json, say, say_parameters, say_reason
from vptori_cli.cli.pictures import Output, View, XLim, YLim
from vptori_cli.cli.progress import Call
from vptori_cli.core.errors import NotFoundError

_NEAR_HELP = 'A guess of one point of the hyperbolic orbit, as in "{x: 0.5, z: 0}".'
_TO_HELP = "A guess of a point of a second orbit with the same period, for a heteroclinic connection."
_OUTPUT_HELP = (
    "Write the points (.csv) or a figure (.png, .pdf or .svg); in three variables also .html, or .vtk for ParaView."
)


def manifolds(
    spec: Spec,
    near: Annotated[str | None, typer.Option(metavar="POINT", help=_NEAR_HELP)] = None,
    resonance: Resonance = None,
    period: Annotated[int, typer.Option(metavar="N", help="The number of iterates or forcing periods.")] = 1,
    to: Annotated[str | None, typer.Option(metavar="POINT", help=_TO_HELP)] = None,
    eps: StartEps = None,
    output: Annotated[Path | None, output_option(_OUTPUT_HELP)] = None,
    xlim: XLim = None,
    ylim: YLim = None,
    view: View = None,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Find manifolds and their turnstiles.

    The system is a map or a forced flow. In two variables, each unstable branch that meets the stable manifold gives a
    turnstile, whose area crosses the broken separatrix in each period. In three variables, a turnstile has a volume,
    and lies between the two saddles --near and --to, or on each side of a --resonance.

    \b
    Examples:
      vptori manifolds chirikov.yaml --near "{x: 0.5, z: 0}" --eps 1.5 -o tangle.png
      vptori manifolds resonance.yaml --resonance 1,0,1 -o zone.html
    """
    from vptori_cli.runs.spec.problem import read_spec

    file = Output.read(output, meshes=True, xlim=xlim, ylim=ylim, view=view)
    document = read_spec(spec, settings or ())
    call = Call("growing the manifolds", threads)
    try:
        tangle = call.run(
            lambda: vptori_cli.manifolds(
                document, near, to, resonance=resonance, period=period, eps=eps, progress=False
            )
        )
    except NotFoundError as error:
        say_parameters(call.problem.definition, error.parameters)
        if as_json:
            nothing = {"orbit": None, "target": None, "turnstiles": ()} | ({"circle": None} if resonance else {})
            print_json(nothing | {"reason": str(error), "parameters": error.parameters})
        say(f"No {'hyperbolic circle' if resonance else 'periodic orbit'}: {error}.")
        raise typer.Exit(3) from None
    result = tangle.to_dict()
    say_parameters(call.problem.definition, result["parameters"])
    if as_json:
        print_json(result)
    elif "circle" in result:
        _print_volumes(result)
    else:
        _print_result(result)
    say_reason(tangle.reason)
    file.write(tangle)
    if not tangle.turnstiles:
        raise typer.Exit(3)


def _print_volumes(result: dict[str, Any]) -> None:
    fields = {}
    for name in ("orbit", "target"):
        if orbit := result[name]:
            values = (f"{complex(*pair) if pair[1] else pair[0]:.7g}" for pair in orbit["multipliers"])
            fields[name] = f"{braced(orbit['points'][0])}, period {orbit['period']}, multipliers {', '.join(values)}"
    if circle := result["circle"]:
        fields["circle"] = (
            f"{braced(circle['points'][0])}, rotation {circle['rotation']:.9g}, lyapunov {circle['lyapunov']:.9g}"
        )
    for turnstile in result["turnstiles"]:
        count = len(turnstile["curves"])
        note = (
            f"{count} primary intersection curve{'s' * (count != 1)}"
            if turnstile["volume"]
            else "the sheets coincide within this error"
        )
        if turnstile["method"] == "counting":
            note = "by counting orbits, since the sheets are too tangled"
        name = f"{turnstile['side'] or ''} turnstile".strip()
        digits = 3 if turnstile["method"] == "counting" else 9
        fields[name] = f"volume {turnstile['volume']:.{digits}g} ± {turnstile['volume_error']:.1g}; {note}"
    print_fields(fields)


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
