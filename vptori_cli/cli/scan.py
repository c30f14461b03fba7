"""`vptori scan`: classify the orbits that start on a line or a plane."""

from __future__ import annotations

import math
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import vptori_cli
from vptori_cli.cli.options import Json, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, print_json, print_table, say, say_parameters, table_lines
from vptori_cli.cli.pictures import Output, XLim, YLim
from vptori_cli.cli.progress import Call
from vptori_cli.core.output import shown

if TYPE_CHECKING:
    from vptori_cli.orbits.scan import Scan

_LINE_HELP = "Scan COUNT values of one variable or parameter. Give the option twice to scan a plane."
_LENGTH_HELP = "The number of steps with which each orbit begins, or with --until the most steps."
_MAX_LENGTH_HELP = "The most steps to which an undecided orbit is lengthened. The default is 64 times its first length."
_UNTIL_HELP = "Stop each orbit when it satisfies a condition, such as 'abs(z) > 1'. The option may be repeated."


def scan(
    spec: Spec,
    lines: Annotated[list[str], typer.Option("--line", metavar="NAME=FROM:TO:COUNT", help=_LINE_HELP)],
    eps: StartEps = None,
    until: Annotated[list[str] | None, typer.Option(metavar="CONDITION", help=_UNTIL_HELP)] = None,
    output: Annotated[Path | None, output_option("Write a table (.csv) or a figure (.png, .pdf or .svg).")] = None,
    length: Annotated[str | None, typer.Option(metavar="N", help=_LENGTH_HELP)] = None,
    max_length: Annotated[str | None, typer.Option(metavar="N", help=_MAX_LENGTH_HELP)] = None,
    xlim: XLim = None,
    ylim: YLim = None,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Classify the orbits that start on a line or a plane.

    Each orbit is shown to be regular, to be chaotic or to escape, or else is undecided. With --until, the command
    instead measures the time at which each orbit first satisfies the condition. A scan may have up to 1,000,000 points.

    \b
    Examples:
      vptori scan chirikov.yaml --line z=0:1:1000 --eps 0.5 -o scan.png
      vptori scan chirikov.yaml --line x=0.4:0.6:1000 --eps 2 --until "abs(z) > 1"
    """
    from vptori_cli.runs.spec.problem import read_spec

    file = Output.read(output, xlim=xlim, ylim=ylim)
    document = read_spec(spec, settings or ())
    call = Call("preparing the orbits", threads)
    with call.result(
        lambda: vptori_cli.scan(document, lines, None, eps, until, length, max_length=max_length, progress=False)
    ) as result:
        _report(result, file, as_json)
    if not until and eps not in (None, call.problem.schedule.start):
        say(f"To start a run from one of these points, also set epsilon.start to {eps:.12g}.")


def _report(result: vptori_cli.Scan, file: Output, as_json: bool) -> None:
    found: Scan = result._scene
    definition = found.orbits.system.definition
    used = result["parameters"]
    say_parameters(definition, {name: values[0] for name, values in used.items() if (values == values[0]).all()})
    if not found.exits:
        _print_counts(result)
    # The orbits that end first are not typical, so the part of a scan has no statistics of the exit times.
    has_summary = bool(found.exits and not found.missing)
    if found.missing:
        say(f"{found.missing:,} more orbits were not finished. They are left out, and are not like those that were.")
    file.write(result)
    if as_json:
        print_json(result.to_dict())
    elif not (file.path or has_summary):
        _print_rows(result.to_dict(), definition.kind == "flow", result._free)
    if has_summary:
        # With --json, standard output must hold only the JSON value.
        write = say if as_json else print
        write(_summary(found))


def _print_counts(result: vptori_cli.Scan) -> None:
    kinds = Counter(result["kind"].tolist())
    regular = f"{result['regular'].sum():,} regular"
    undecided = f", {kinds['undecided']:,} undecided" if kinds["undecided"] else ""
    say(f"{kinds.total():,} orbits: {regular}, {kinds['chaotic']:,} chaotic, {kinds['escaped']:,} escaped{undecided}.")


def _print_rows(rows: list[dict[str, Any]], is_flow: bool, free: list[str]) -> None:
    """Print the table. The columns after the exponent appear only if some orbit has one.

    Each point is followed by the parameters in `free`, so that it can be copied to `through`.
    """
    optional = [
        name
        for name in ("resonance", "iota" if rows and "iota" in rows[0] else "rotation", "time", "reason")
        if any(row[name] is not None for row in rows)
    ]
    table = []
    for row in rows:
        cells = {
            "time": shown(row["time"], ".9g"),
            "resonance": ",".join(map(str, row["resonance"] or ())),
            **{name: shown(row.get(name), f"z.{min(int(row['digits']), 13) + 1}f") for name in ("rotation", "iota")},
            "reason": row["reason"] or "",
        }
        through = braced(row["point"] | {name: row["parameters"][name] for name in free})
        table.append((through, *_cells(row, is_flow), *(cells[name] for name in optional)))
    print_table(("through", "ω", "digits", "orbit", "kind", "lyapunov", *optional), table)


def _summary(result: Scan) -> str:
    """Tabulate the fraction of orbits that crossed and the quartiles of the time, for each value of a parameter."""
    from vptori_cli.transport.leak import leaks

    groups = leaks(result)
    has_undecided = any(leak.undecided for leak in groups)
    rows = []
    for leak in groups:
        pairs = zip(leak.quartiles, leak.lower_bounds, strict=True)
        times = (f"{time:.7g}" if math.isfinite(time) else f">{bound:.7g}" for time, bound in pairs)
        crossed = f"{leak.crossed:,} ({100 * leak.crossed / leak.count:.4g}%)"
        counts = (leak.stayed, leak.escaped, *[leak.undecided] * has_undecided)
        free = (f"{value:.9g}" for value in leak.free_values.values())
        rows.append((*leak.parameters.values(), *free, f"{leak.count:,}", crossed, *counts, *times))
    counted = ("did not", "escaped first", *["undecided"] * has_undecided)
    header = *groups[0].parameters, *groups[0].free_values, "orbits", "crossed", *counted, "25%", "median", "75%"
    lines = table_lines(header, rows)
    if any(leak.stayed for leak in groups):
        unit = "a time of {:.7g}" if result.orbits.system.is_flow else "{:,.0f} iterates"
        lines.append(
            f"The orbits that did not cross were followed for {unit.format(result.limit)}, and may cross later."
        )
    if has_undecided:
        lines.append("No affordable time step follows the undecided orbits accurately, as near a collision.")
    return "\n".join(lines)


def _cells(row: dict[str, Any], is_flow: bool) -> tuple[str, ...]:
    """Format one orbit for the table. ω is given only to the number of digits that have converged."""
    digits = min(int(row["digits"]), 13) + 1
    size = max(map(abs, row["omega"] or [0.0]))
    use_fixed_point = not is_flow or 0.01 < size < 100 or not size
    omega = shown(row["omega"], f"z.{digits}f" if use_fixed_point else f"z.{digits - 1}e")
    orbit = "escapes" if row["escaped"] else "regular" if row["regular"] else row["kind"]
    kind = row["kind"] + (f", period {row['period']}" if row["period"] else "")
    return omega, f"{row['digits']:.1f}", orbit, kind, shown(row["lyapunov"], ".2g")
