"""`vptori periodic`: periodic orbits, from a guess or from a rotation number."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vptori_cli.cli.options import Json, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, output_file, print_fields, print_json, say, say_parameters, shown
from vptori_cli.cli.pictures import PICTURES, drawing, write_figure
from vptori_cli.core.errors import InputError

if TYPE_CHECKING:
    from vptori_cli.periodic.orbit import PeriodicOrbit
    from vptori_cli.systems.definition import Definition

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
    from vptori_cli.spec.orbits import problem_near, read_period, read_rotation
    from vptori_cli.spec.problem import read_spec
    from vptori_cli.spec.ranges import check_eps

    output = output and output_file(output, (".csv", *PICTURES))
    if near is None and rotation is None:
        raise InputError("give a guess of a point with --near, or a rotation number with --rotation")
    if rotation is not None and period is not None:
        raise InputError("--rotation P/Q already gives the period Q; leave out --period")
    fraction = None if rotation is None else read_rotation(rotation)
    period = read_period(1 if period is None else period)
    problem = problem_near(read_spec(spec, settings or ()), near, eps)
    check_eps(eps, (), problem.definition)

    from vptori_cli.cli.progress import working_on
    from vptori_cli.core.status import Termination
    from vptori_cli.core.threads import set_threads
    from vptori_cli.explore.periodic_orbits import PeriodicChain, chain_of_rotation, orbit_near, shorter_period_message
    from vptori_cli.explore.section import section_map

    set_threads(threads)
    with working_on("finding periodic orbits"):
        setup = section_map(problem, eps, section, lift=fraction is not None)
        found = orbit_near(setup, period) if fraction is None else chain_of_rotation(setup, fraction, near is not None)
    say_parameters(problem.definition, setup.user_parameters)
    if isinstance(found, Termination):
        if as_json:
            print_json([])
        say(f"No periodic orbit: {found.message}.")
        raise typer.Exit(3)

    orbits = list(found.orbits) if isinstance(found, PeriodicChain) else [found.report]
    entries = [orbit_entry(problem.definition, orbit) for orbit in orbits]
    if isinstance(found, PeriodicChain):
        for entry in entries:
            entry.update(rotation=str(found.rotation), flux=found.flux, flux_error=found.flux_error)
            for name in ("island_width", "island_width_error", "island_width_method"):
                entry[name] = getattr(found, name) if entry["stability"] == "elliptic" else None
    if as_json:
        print_json(entries)
    else:
        _print_entries(entries, setup.system.is_flow)
    if output and output.suffix.lower() == ".csv":
        _write_csv(output, problem.definition, orbits)
    elif output:
        with drawing():
            from vptori_cli.plots.periodic import periodic_figure

            write_figure(output, periodic_figure(setup, orbits))
    if fraction is None and orbits[0].period < period:
        say(f"warning: {shorter_period_message(orbits[0], period)}")
        raise typer.Exit(3)


def orbit_entry(definition: Definition, orbit: PeriodicOrbit) -> dict[str, Any]:
    """Return the JSON object of one orbit."""
    return {
        "period": orbit.period,
        "time": orbit.time,
        "points": [definition.named(point) for point in orbit.points.T],
        "turns": dict(orbit.turns),
        "multipliers": [[value.real, value.imag] for value in orbit.multipliers.tolist()],
        "eigenvectors": [
            {name: [value.real, value.imag] for name, value in zip(definition.variables, vector, strict=True)}
            for vector in orbit.eigenvectors.T.tolist()
        ],
        "residue": orbit.residue,
        "residue_error": orbit.residue_error,
        "stability": orbit.stability,
        "local_rotation": orbit.local_rotation,
        "residual": orbit.residual,
        "eps": orbit.eps,
        "parameters": dict(orbit.parameters),
    }


def _print_entries(entries: Sequence[dict[str, Any]], is_flow: bool) -> None:
    for index, entry in enumerate(entries):
        multipliers = (f"{real:.9g}{imag:+.9g}i" if imag else f"{real:.9g}" for real, imag in entry["multipliers"])
        fields = {
            "orbit": f"{entry['stability']}, period {entry['period']}" + (f", time {entry['time']:.12g}" * is_flow),
            "residue": f"{entry['residue']:.10g} ± {entry['residue_error']:.1g}",
            "multipliers": ", ".join(multipliers),
        }
        if entry["local_rotation"] is not None:
            fields["local rotation"] = f"{entry['local_rotation']:.10g} turns per period"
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


def _write_csv(path: Path, definition: Definition, orbits: Sequence[PeriodicOrbit]) -> None:
    """Write one row for each point of each orbit."""
    from vptori_cli.store.tables import write_points

    labels = [
        {"orbit": number, "stability": orbit.stability, "residue": orbit.residue}
        for number, orbit in enumerate(orbits, 1)
    ]
    write_points(
        path, definition.variables, [(label, orbit.points) for label, orbit in zip(labels, orbits, strict=True)]
    )
    say(f"Wrote {path}.")
