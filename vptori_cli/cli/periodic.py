"""`vptori periodic`: periodic orbits, from a guess or from a rotation number."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import vptori_cli
from vptori_cli.cli.options import Json, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, print_fields, print_json, say, say_parameters
from vptori_cli.cli.pictures import Output, XLim, YLim
from vptori_cli.cli.progress import Call
from vptori_cli.core.errors import InputError, NotFoundError
from vptori_cli.core.output import shown

_NEAR_HELP = 'A guess of one point, as in "{x: 0.2, z: 0.4}". With --rotation, it is a guess of the centre.'
_PERIOD_HELP = "The number of iterates, forcing periods or returns to the section. The default is 1."
_ROTATION_HELP = "Find both ordered orbits that make P turns in Q iterates, forcing periods or returns."
_SECTION_HELP = "For a steady flow, the variable that is constant on the section through the point."
# The text output lists at most this many points of an orbit.
_MAX_LISTED_POINTS = 8


def periodic(
    spec: Spec,
    near: Annotated[str | None, typer.Option(metavar="POINT", help=_NEAR_HELP)] = None,
    period: Annotated[int | None, typer.Option(metavar="N", help=_PERIOD_HELP)] = None,
    rotation: Annotated[str | None, typer.Option(metavar="P/Q", help=_ROTATION_HELP)] = None,
    section: Annotated[str | None, typer.Option(metavar="NAME", help=_SECTION_HELP)] = None,
    eps: StartEps = None,
    output: Annotated[Path | None, output_option("Write the points (.csv) or a figure (.png, .pdf or .svg).")] = None,
    xlim: XLim = None,
    ylim: YLim = None,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Find periodic orbits and their stability.

    With --near, this finds one orbit from a guess. With --rotation, it finds the O and X points of an island chain.

    \b
    Examples:
      vptori periodic chirikov.yaml --near "{x: 0.3, z: 0.6}" --period 2 --eps 1.5
      vptori periodic chirikov.yaml --rotation 2/5 --eps 0.9 -o chain.png
    """
    from vptori_cli.runs.spec.problem import read_spec

    file = Output.read(output, xlim=xlim, ylim=ylim)
    if near is None and rotation is None:
        raise InputError("give a guess of a point with --near, or a rotation number with --rotation")
    if rotation is not None and period is not None:
        raise InputError("--rotation P/Q already gives the period Q; leave out --period")
    document = read_spec(spec, settings or ())

    def compute() -> vptori_cli.PeriodicOrbit | vptori_cli.PeriodicChain:
        if rotation is not None:
            return vptori_cli.periodic_chain(document, rotation, eps, near, section=section, progress=False)
        assert near is not None
        return vptori_cli.periodic_orbit(
            document, near, 1 if period is None else period, eps, section=section, progress=False
        )

    call = Call("finding periodic orbits", threads)
    try:
        with call.result(compute) as found:
            entries = [found.to_dict()] if rotation is None else found.to_dict()
            say_parameters(call.problem.definition, entries[0]["parameters"])
            if as_json:
                print_json(entries)
            else:
                _print_entries(entries, call.problem.definition.kind == "flow")
            file.write(found)
            if call.missing:
                say(f"warning: {call.missing}")
    except NotFoundError as error:
        say_parameters(call.problem.definition, error.parameters)
        if as_json:
            print_json([])
        say(f"No periodic orbit: {error}.")
        raise typer.Exit(3) from None


def _print_entries(entries: Sequence[dict[str, Any]], is_flow: bool) -> None:
    for index, entry in enumerate(entries):
        multipliers = (shown(real, ".9g") + (f"{imag:+.9g}i" if imag else "") for real, imag in entry["multipliers"])
        fields = {
            "orbit": f"{entry['stability']}, period {entry['period']}" + (f", time {entry['time']:.12g}" * is_flow),
            "residue": f"{shown(entry['residue'], '.10g')} ± {shown(entry['residue_error'], '.1g')}",
            "multipliers": ", ".join(multipliers),
        }
        if entry["local_rotation"] is not None:
            fields["local rotation"] = f"{entry['local_rotation']:.10g} turns per period"
        if entry.get("iota") is not None:
            fields["local ι"] = f"{entry['iota']:.10g}"
        if entry.get("island_width") is not None:
            fields["island width"] = f"{entry['island_width']:.4g} ± {entry['island_width_error']:.2g}"
            if entry["island_width_method"] == "pendulum":
                fields["island width"] += ", by the pendulum approximation"
        fields["residual"] = shown(entry["residual"], ".1e")
        for number, point in enumerate(entry["points"][:_MAX_LISTED_POINTS], 1):
            fields[f"point {number}"] = braced(point)
        if entry["period"] > _MAX_LISTED_POINTS:
            fields["…"] = "--json and -o points.csv give all the points"
        if index:
            print()
        print_fields(fields)
    if "flux" in entries[0]:
        print(f"\nflux through the chain: {entries[0]['flux']:.9g} ± {entries[0]['flux_error']:.1g}")
