"""`vptori scan`: classify the orbits that start on a line or a plane."""

from __future__ import annotations

import math
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vptori_cli.cli.options import Json, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, output_file, print_json, print_table, say, shown, table_lines
from vptori_cli.cli.pictures import PICTURES, drawing, write_figure
from vptori_cli.spec.ranges import MAX_LENGTH_UNTIL, check_eps, check_length, read_axes, read_conditions

if TYPE_CHECKING:
    from vptori_cli.explore.scan import Scan

_LINE_HELP = "Scan COUNT values of one variable or parameter. Give the option twice to scan a plane."
_UNTIL_HELP = "Stop each orbit when it satisfies a condition, such as 'abs(z) > 1'. The option may be repeated."


def scan(
    spec: Spec,
    lines: Annotated[list[str], typer.Option("--line", metavar="NAME=FROM:TO:COUNT", help=_LINE_HELP)],
    eps: StartEps = None,
    until: Annotated[list[str] | None, typer.Option(metavar="CONDITION", help=_UNTIL_HELP)] = None,
    output: Annotated[Path | None, output_option("Write a table (.csv) or a figure (.png, .pdf or .svg).")] = None,
    length: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=MAX_LENGTH_UNTIL, help="The number of steps of each orbit.")
    ] = None,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Classify the orbits that start on a line or a plane.

    Each orbit is regular, is chaotic or escapes. With --until, the command instead measures the time at which each
    orbit first satisfies the condition. A scan may have up to 1,000,000 points.

    \b
    Examples:
      vptori scan chirikov.yaml --line z=0:1:1000 --eps 0.5 -o scan.png
      vptori scan chirikov.yaml --line x=0.4:0.6:1000 --eps 2 --until "abs(z) > 1"
    """
    from vptori_cli.spec.problem import read_spec, resolve

    output = output and output_file(output, (".csv", *PICTURES))
    problem = resolve(read_spec(spec, settings or ()), survey=True, eps=eps)
    definition = problem.definition
    axes = read_axes(lines, definition)
    conditions = read_conditions(until or (), definition)
    check_eps(eps, [axis.name for axis in axes], definition)
    check_length(length, bool(conditions))

    from vptori_cli.cli.progress import counting
    from vptori_cli.core.threads import set_threads
    from vptori_cli.explore.scan import run_scan

    set_threads(threads)
    with counting("orbits", math.prod(len(axis.values) for axis in axes)) as on_progress:
        result = run_scan(problem, axes, eps, length, conditions, on_progress)
    rows = result.rows()
    if not conditions:
        _print_counts(rows)
        if eps not in (None, problem.schedule.start):
            say(f"To start a run from one of these points, also set epsilon.start to {eps:.12g}.")
    if output and output.suffix.lower() == ".csv":
        _write_csv(output, rows, definition.stated_dimension)
    elif output:
        with drawing():
            from vptori_cli.plots.scan import scan_plot

            write_figure(output, scan_plot(result))
    if as_json:
        print_json(rows)
    elif not (output or conditions):
        header = "through", "ω", "digits", "orbit", "kind", "lyapunov"
        print_table(header, (_cells(row, definition.kind == "flow") for row in rows))
    if conditions:
        # With --json, standard output must hold only the JSON value.
        write = say if as_json else print
        write(_summary(result))


def _print_counts(rows: list[dict[str, Any]]) -> None:
    kinds = Counter(row["kind"] for row in rows)
    regular = f"{len(rows) - kinds['chaotic'] - kinds['escaped']:,} regular"
    say(f"{len(rows):,} orbits: {regular}, {kinds['chaotic']:,} chaotic, {kinds['escaped']:,} escaped.")


def _summary(result: Scan) -> str:
    """Tabulate the fraction of orbits that crossed and the quartiles of the time, for each value of a parameter."""
    from vptori_cli.explore.leak import leaks

    groups = leaks(result)
    rows = []
    for leak in groups:
        times = (f"{time:.7g}" if math.isfinite(time) else f">{result.limit:.7g}" for time in leak.quartiles)
        crossed = f"{leak.crossed:,} ({100 * leak.crossed / leak.count:.4g}%)"
        rows.append((*leak.parameters.values(), f"{leak.count:,}", crossed, leak.stayed, leak.escaped, *times))
    header = *groups[0].parameters, "orbits", "crossed", "did not", "escaped first", "25%", "median", "75%"
    lines = table_lines(header, rows)
    if any(leak.stayed for leak in groups):
        unit = "a time of {:.7g}" if result.orbits.system.is_flow else "{:,.0f} iterates"
        lines.append(
            f"The orbits that did not cross were followed for {unit.format(result.limit)}, and may cross later."
        )
    return "\n".join(lines)


def _cells(row: dict[str, Any], is_flow: bool) -> tuple[str, ...]:
    """Format one orbit for the table. ω is given only to the number of digits that have converged."""
    digits = min(int(row["digits"]), 13) + 1
    size = max(map(abs, row["omega"] or [0.0]))
    use_fixed_point = not is_flow or 0.01 < size < 100 or not size
    omega = shown(row["omega"], f"z.{digits}f" if use_fixed_point else f"z.{digits - 1}e")
    orbit = "escapes" if row["escaped"] else "regular" if row["regular"] else "chaotic"
    kind = row["kind"] + (f", period {row['period']}" if row["period"] else "")
    return braced(row["point"]), omega, f"{row['digits']:.1f}", orbit, kind, shown(row["lyapunov"], ".2g")


def _write_csv(path: Path, rows: list[dict[str, Any]], count: int) -> None:
    """Write one row for each orbit. `count` is the number of components of ω."""
    from vptori_cli.store.tables import write_table

    others = ["digits", "regular", "escaped", "kind", "period", "lyapunov", "time"]
    results = [*(f"omega{i + 1}" for i in range(count)), *others]
    # If a variable has the name of a column of results, one of the two gets a prefix. The columns up to "escaped"
    # always keep their names, and the later columns give way to the variable.
    names = [f"point_{name}" if name in results[: count + 3] else name for name in rows[0]["point"]]
    columns = names + [f"orbit_{name}" if name in names else name for name in results]
    table = []
    for row in rows:
        rest = (str(row[name]).lower() if isinstance(row[name], bool) else row[name] for name in others)
        values = [*row["point"].values(), *(row["omega"] or [None] * count), *rest]
        table.append(dict(zip(columns, values, strict=True)))
    write_table(path, columns, table)
    say(f"Wrote {path}.")
