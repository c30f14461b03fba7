"""`vptori manifolds`: the stable and unstable manifolds of a hyperbolic orbit, and their turnstiles."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vptori_cli.cli.options import Json, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, output_file, print_fields, print_json, say, say_parameters
from vptori_cli.cli.periodic import orbit_entry
from vptori_cli.cli.pictures import PICTURES, drawing, write_figure

if TYPE_CHECKING:
    from vptori_cli.periodic.manifolds.tangle import Tangle
    from vptori_cli.systems.definition import Definition

_NEAR_HELP = 'A guess of one point of the hyperbolic orbit, as in "{x: 0.5, z: 0}".'
_TO_HELP = "A guess of a point of a second orbit with the same period, for a heteroclinic connection."


def manifolds(
    spec: Spec,
    near: Annotated[str, typer.Option(metavar="POINT", help=_NEAR_HELP)],
    period: Annotated[int, typer.Option(metavar="N", help="The number of iterates or forcing periods.")] = 1,
    to: Annotated[str | None, typer.Option(metavar="POINT", help=_TO_HELP)] = None,
    eps: StartEps = None,
    output: Annotated[Path | None, output_option("Write the curves (.csv) or a figure (.png, .pdf or .svg).")] = None,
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
    from vptori_cli.spec.orbits import problem_near, read_period
    from vptori_cli.spec.problem import read_spec
    from vptori_cli.spec.ranges import check_eps

    output = output and output_file(output, (".csv", *PICTURES))
    read_period(period)
    document = read_spec(spec, settings or ())
    problem = problem_near(document, near, eps)
    points = [problem.point] if to is None else [problem.point, problem_near(document, to, eps, "--to").point]
    definition = problem.definition
    check_eps(eps, (), definition)

    from vptori_cli.cli.progress import working_on
    from vptori_cli.core.status import Termination
    from vptori_cli.core.threads import set_threads
    from vptori_cli.explore.section import section_map
    from vptori_cli.explore.tangle import tangle_near

    set_threads(threads)
    with working_on("growing the manifolds"):
        setup = section_map(problem, eps)
        tangle = tangle_near(setup, points, period)
    used = {"parameters": setup.user_parameters}
    say_parameters(definition, setup.user_parameters)
    if isinstance(tangle, Termination):
        if as_json:
            print_json({"orbit": None, "target": None, "turnstiles": [], "reason": tangle.message} | used)
        say(f"No periodic orbit: {tangle.message}.")
        raise typer.Exit(3)

    result = _json_object(definition, tangle) | used
    if as_json:
        print_json(result)
    else:
        _print_result(result)
    if tangle.reason:
        say(f"{tangle.reason[0].upper()}{tangle.reason[1:]}.")
    if output and output.suffix.lower() == ".csv":
        _write_csv(output, definition, tangle)
    elif output:
        with drawing():
            from vptori_cli.plots.tangle import tangle_figure

            write_figure(output, tangle_figure(setup, tangle))
    if not tangle.turnstiles:
        raise typer.Exit(3)


def _json_object(definition: Definition, tangle: Tangle) -> dict[str, Any]:
    turnstiles = [
        {
            "area": turnstile.area,
            "area_error": turnstile.area_error,
            "points": [definition.named(point) for point in turnstile.points.T],
            "lobe_areas": turnstile.lobe_areas,
        }
        for turnstile in tangle.turnstiles
    ]
    target = orbit_entry(definition, tangle.target) if tangle.target else None
    orbit = orbit_entry(definition, tangle.orbit)
    return {"orbit": orbit, "target": target, "turnstiles": turnstiles, "reason": tangle.reason}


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


def _write_csv(path: Path, definition: Definition, tangle: Tangle) -> None:
    """Write one row for each point of each curve."""
    from vptori_cli.store.tables import write_points

    groups = [
        ({"manifold": name, "curve": number}, curve)
        for name, curves in (("unstable", tangle.unstable), ("stable", tangle.stable))
        for number, curve in enumerate(curves, 1)
    ]
    write_points(path, definition.variables, groups)
    say(f"Wrote {path}.")
