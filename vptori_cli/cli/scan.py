"""`vptori scan`: classify the orbits that start on a line, on a plane, or at random in a box."""

from __future__ import annotations

import itertools
import json
import math
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import vptori_cli
from vptori_cli.cli.options import Json, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, print_json, print_table, say, say_parameters, table_lines
from vptori_cli.cli.pictures import PICTURES, Output, XLim, YLim
from vptori_cli.cli.progress import Call
from vptori_cli.core.errors import InputError
from vptori_cli.core.output import plain_data, shown

if TYPE_CHECKING:
    from vptori_cli.orbits.scan import Scan

_LINE_HELP = "Scan COUNT values of one variable or parameter. Give the option twice to scan a plane."
_LENGTH_HELP = "The number of steps with which each orbit begins, or with --until the most steps."
_MAX_LENGTH_HELP = "The most steps to which an undecided orbit is lengthened. The default is 64 times its first length."
_UNTIL_HELP = "Stop each orbit when it satisfies a condition, such as 'abs(z) > 1'. The option may be repeated."
_RANDOM_HELP = "Start N orbits at random in a box. Each value of a --line gets the same starts."
_WITHIN_HELP = "One side of the box, for a variable or a parameter. An angle that is not named ranges over its period."
_SUMMARY_HELP = "Give the share of each kind, for each value of the scanned parameters, in place of the orbits."
_FREQUENCIES_HELP = "Make the figure show the regular orbits in the plane of ω, with the resonance lines."
# The columns of the printed table are aligned over this many rows at a time, which bounds the memory.
_ALIGNED_ROWS = 50_000


def scan(
    spec: Spec,
    lines: Annotated[list[str] | None, typer.Option("--line", metavar="NAME=FROM:TO:COUNT", help=_LINE_HELP)] = None,
    random: Annotated[str | None, typer.Option(metavar="N", help=_RANDOM_HELP)] = None,
    within: Annotated[list[str] | None, typer.Option(metavar="NAME=FROM:TO", help=_WITHIN_HELP)] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="The seed of the random starts. The default is 0.")] = None,
    summary: Annotated[bool, typer.Option("--summary", help=_SUMMARY_HELP)] = False,
    frequencies: Annotated[bool, typer.Option("--frequencies", help=_FREQUENCIES_HELP)] = False,
    eps: StartEps = None,
    until: Annotated[list[str] | None, typer.Option(metavar="CONDITION", help=_UNTIL_HELP)] = None,
    output: Annotated[Path | None, output_option("Write a table (.csv) or a figure (.png, .pdf or .svg).")] = None,
    length: Annotated[str | None, typer.Option(metavar="N", help=_LENGTH_HELP)] = None,
    max_length: Annotated[str | None, typer.Option(metavar="N", help=_MAX_LENGTH_HELP)] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Follow the orbits on the Dask cluster with this scheduler.")
    ] = None,
    xlim: XLim = None,
    ylim: YLim = None,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Classify the orbits from a line, a plane or a box.

    Each orbit is shown to be regular, to be chaotic or to escape, or else is undecided. With --until, the command
    instead measures the time at which each orbit first satisfies the condition. A scan may have up to 1,000,000 points.

    \b
    Examples:
      vptori scan chirikov.yaml --line z=0:1:1000 --eps 0.5 -o scan.png
      vptori scan chirikov.yaml --line x=0.4:0.6:1000 --eps 2 --until "abs(z) > 1"
      vptori scan chirikov.yaml --random 1000 --within z=0:1 --line eps=0:3:16 --summary -o shares.png
    """
    from vptori_cli.runs.spec.problem import read_spec

    file = Output.read(output, xlim=xlim, ylim=ylim)
    if frequencies and (summary or not (file.path and file.path.suffix.lower() in PICTURES)):
        raise InputError("--frequencies is for a figure of the orbits; name one with -o, and leave out --summary")
    document = read_spec(spec, settings or ())

    def compute() -> vptori_cli.Scan:
        options: dict[str, Any] = {"random": random, "within": within or None, "seed": seed, "scheduler": scheduler}
        return vptori_cli.scan(
            document, lines or None, None, eps, until, length, max_length=max_length, progress=False, **options
        )

    call = Call("preparing the orbits", threads)
    with call.result(compute) as result:
        _introduce(result)
        if summary:
            _report_shares(result.summary(), file, as_json)
        else:
            _report_orbits(result, file, frequencies, as_json)
    if not (until or summary) and eps not in (None, call.problem.schedule.start):
        say(f"To start a run from one of these points, also set epsilon.start to {eps:.12g}.")


def _introduce(result: vptori_cli.Scan) -> None:
    """Say which parameters the orbits share, and how many there are of each kind."""
    found: Scan = result._scene
    shared = {name: values[0] for name, values in result["parameters"].items() if (values == values[0]).all()}
    say_parameters(found.orbits.system.definition, shared)
    if not found.exits:
        _print_counts(result)
    if missing := len(found.unfinished):
        say(f"{missing:,} more orbits were not finished. They are left out, and are not like those that were.")


def _report_orbits(result: vptori_cli.Scan, file: Output, frequencies: bool, as_json: bool) -> None:
    found: Scan = result._scene
    # The orbits that end first are not typical, so the part of a scan has no statistics of the exit times.
    has_leaks = bool(found.exits and not len(found.unfinished))
    if frequencies:
        file.write_figure(result.plot_frequencies)
    else:
        file.write(result)
    if as_json:
        _print_json_rows(result._rows())
    elif not (file.path or has_leaks):
        _print_rows(result)
    if has_leaks:
        # With --json, standard output must hold only the JSON value.
        write = say if as_json else print
        write(_leak_table(found))


def _report_shares(summary: vptori_cli.Summary, file: Output, as_json: bool) -> None:
    if not summary:
        say("No value of the parameters has all its orbits, so there is no summary.")
        return
    if not summary._is_rotational:
        say("This system does not have one angle for each frequency, so `torus` includes tori that are not rotational.")
    file.write(summary)
    if as_json:
        print_json(summary.to_dict())
        return
    names = [*summary._scanned, *summary._free]
    kinds = [kind for kind in summary[0]["fractions"] if any(row["fractions"][kind] for row in summary)]

    def cells(row: dict[str, Any]) -> list[str]:
        digits = len(str(row["orbits"])) // 2 + 2
        shares = (f"{row['fractions'][kind]:.{digits}f} ± {row['errors'][kind]:.{digits}f}" for kind in kinds)
        return [*(f"{row['parameters'][name]:.9g}" for name in names), f"{row['orbits']:,}", *shares]

    print_table((*names, "orbits", *kinds), map(cells, summary))


def _print_json_rows(rows: Iterable[dict[str, Any]]) -> None:
    """Print what `print_json` would for a list that is not empty, one row at a time."""
    for index, row in enumerate(rows):
        print("," if index else "[", json.dumps([plain_data(row)], indent=1, allow_nan=False)[1:-2], sep="", end="")
    print("\n]")


def _print_counts(result: vptori_cli.Scan) -> None:
    kinds = Counter(map(str, result["kind"]))
    regular = f"{result['regular'].sum():,} regular"
    undecided = f", {kinds['undecided']:,} undecided" if kinds["undecided"] else ""
    say(f"{kinds.total():,} orbits: {regular}, {kinds['chaotic']:,} chaotic, {kinds['escaped']:,} escaped{undecided}.")


def _print_rows(result: vptori_cli.Scan) -> None:
    """Print the table. The columns after the exponent appear only if some orbit has one.

    Each point is followed by the free parameters, so that it can be copied to `through`.
    """
    import numpy as np

    rotation = "iota" if "iota" in result else "rotation"
    optional = [name for name in ("resonance", rotation, "time") if np.isfinite(result[name]).any()]
    optional += ["reason"] * any(result["reason"])

    def line(row: dict[str, Any]) -> tuple[str, ...]:
        cells = {
            "time": shown(row["time"], ".9g"),
            "resonance": ",".join(map(str, row["resonance"] or ())),
            **{name: shown(row.get(name), f"z.{min(int(row['digits']), 13) + 1}f") for name in ("rotation", "iota")},
            "reason": row["reason"] or "",
        }
        through = braced(row["point"] | {name: row["parameters"][name] for name in result._free})
        return (through, *_cells(row, result._is_flow), *(cells[name] for name in optional))

    header = ("through", "ω", "digits", "orbit", "kind", "lyapunov", *optional)
    lines = map(line, result._rows())
    for first in range(0, len(result["kind"]), _ALIGNED_ROWS):
        print("\n".join(table_lines(header, itertools.islice(lines, _ALIGNED_ROWS))[bool(first) :]))


def _leak_table(result: Scan) -> str:
    """Tabulate the fraction of orbits that crossed and the quartiles of the time, for each value of a parameter."""
    from vptori_cli.transport.leak import leaks

    groups = leaks(result)
    has_undecided = any(leak.undecided for leak in groups)
    # A free parameter may follow a parameter of the sample, and then has no single value.
    is_sampled = not set(result.starts.sample) <= set(result.orbits.system.definition.variables)
    free_names = [] if is_sampled else list(groups[0].free_values)
    rows = []
    for leak in groups:
        pairs = zip(leak.quartiles, leak.lower_bounds, strict=True)
        times = (f"{time:.7g}" if math.isfinite(time) else f">{bound:.7g}" for time, bound in pairs)
        crossed = f"{leak.crossed:,} ({100 * leak.crossed / leak.count:.4g}%)"
        counts = (leak.stayed, leak.escaped, *[leak.undecided] * has_undecided)
        free = (f"{leak.free_values[name]:.9g}" for name in free_names)
        rows.append((*leak.parameters.values(), *free, f"{leak.count:,}", crossed, *counts, *times))
    counted = ("did not", "escaped first", *["undecided"] * has_undecided)
    header = *groups[0].parameters, *free_names, "orbits", "crossed", *counted, "25%", "median", "75%"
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
