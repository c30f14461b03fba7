"""`vptori scan`: classify the orbits that start on a line or a plane."""

from __future__ import annotations

import math
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vptori_cli.cli.options import Json, Settings, Spec, StartEps, Threads, output_option
from vptori_cli.cli.output import braced, output_file, print_json, print_table, say, say_parameters, shown, table_lines
from vptori_cli.cli.pictures import PICTURES, drawing, write_figure
from vptori_cli.spec.ranges import check_eps, read_axes, read_conditions, read_lengths

if TYPE_CHECKING:
    from vptori_cli.explore.scan import Scan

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
    from vptori_cli.spec.problem import read_spec, resolve

    output = output and output_file(output, (".csv", *PICTURES))
    problem = resolve(read_spec(spec, settings or ()), survey=True, eps=eps)
    definition = problem.definition
    axes = read_axes(lines, definition)
    conditions = read_conditions(until or (), definition)
    check_eps(eps, [axis.name for axis in axes], definition)
    steps, max_steps = read_lengths(length, max_length, bool(conditions))

    from vptori_cli.cli.progress import result_of
    from vptori_cli.core.threads import set_threads
    from vptori_cli.explore.scan import run_scan

    set_threads(threads)
    with result_of(
        "preparing the orbits", lambda: run_scan(problem, axes, eps, steps, conditions, max_steps)
    ) as result:
        _report(result, output, as_json)
    if not conditions and eps not in (None, problem.schedule.start):
        say(f"To start a run from one of these points, also set epsilon.start to {eps:.12g}.")


def _report(result: Scan, output: Path | None, as_json: bool) -> None:
    definition = result.orbits.system.definition
    rows = result.rows()
    used = result.orbits.system.parameters_by_name(result.orbits.parameters)
    say_parameters(definition, {name: values[0] for name, values in used.items() if (values == values[0]).all()})
    free = [name for name in definition.own_free if name not in result.points]
    if not result.exits:
        _print_counts(rows)
    # The orbits that end first are not typical, so the part of a scan has no statistics of the exit times.
    has_summary = bool(result.exits and not result.missing)
    if result.missing:
        say(f"{result.missing:,} more orbits were not finished. They are left out, and are not like those that were.")
    if output and output.suffix.lower() == ".csv":
        _write_csv(output, rows, result.found.omega.shape[1], free)
    elif output:
        with drawing():
            from vptori_cli.plots.scan import scan_plot

            write_figure(output, scan_plot(result))
    if as_json:
        print_json(rows)
    elif not (output or has_summary):
        _print_rows(rows, definition.kind == "flow", free)
    if has_summary:
        # With --json, standard output must hold only the JSON value.
        write = say if as_json else print
        write(_summary(result))


def _print_counts(rows: list[dict[str, Any]]) -> None:
    kinds = Counter(row["kind"] for row in rows)
    regular = f"{sum(row['regular'] for row in rows):,} regular"
    undecided = f", {kinds['undecided']:,} undecided" if kinds["undecided"] else ""
    say(f"{len(rows):,} orbits: {regular}, {kinds['chaotic']:,} chaotic, {kinds['escaped']:,} escaped{undecided}.")


def _print_rows(rows: list[dict[str, Any]], is_flow: bool, free: list[str]) -> None:
    """Print the table. The columns after the exponent appear only if some orbit has one.

    Each point is followed by the parameters in `free`, so that it can be copied to `through`.
    """
    optional = [
        name for name in ("resonance", "rotation", "time", "reason") if any(row[name] is not None for row in rows)
    ]
    table = []
    for row in rows:
        cells = {
            "time": shown(row["time"], ".9g"),
            "resonance": ",".join(map(str, row["resonance"] or ())),
            "rotation": shown(row["rotation"], f"z.{min(int(row['digits']), 13) + 1}f"),
            "reason": row["reason"] or "",
        }
        through = braced(row["point"] | {name: row["parameters"][name] for name in free})
        table.append((through, *_cells(row, is_flow), *(cells[name] for name in optional)))
    print_table(("through", "ω", "digits", "orbit", "kind", "lyapunov", *optional), table)


def _summary(result: Scan) -> str:
    """Tabulate the fraction of orbits that crossed and the quartiles of the time, for each value of a parameter."""
    from vptori_cli.explore.leak import leaks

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


def _write_csv(path: Path, rows: list[dict[str, Any]], count: int, free: list[str]) -> None:
    """Write one row for each orbit, which ends with the parameters in `free`. ω has `count` components."""
    from vptori_cli.store.tables import write_table

    others = ["digits", "regular", "escaped", "kind", "period", "lyapunov", "time", "rotation", "reason", "resonance"]
    results = [*(f"omega{i + 1}" for i in range(count)), *others]
    # If a variable has the name of a column of results, one of the two gets a prefix. The columns up to "escaped"
    # always keep their names, and the later columns give way to the variable.
    names = [f"point_{name}" if name in results[: count + 3] else name for name in rows[0]["point"]]
    columns = names + [f"orbit_{name}" if name in names else name for name in results]
    columns += [f"parameter_{name}" if name in columns else name for name in free]
    table = []
    for row in rows:
        row = row | {"resonance": row["resonance"] and " ".join(map(str, row["resonance"]))}
        rest = (str(row[name]).lower() if isinstance(row[name], bool) else row[name] for name in others)
        values = [*row["point"].values(), *(row["omega"] or [None] * count), *rest]
        values += [row["parameters"][name] for name in free]
        table.append(dict(zip(columns, values, strict=True)))
    write_table(path, columns, table)
    say(f"Wrote {path}.")
