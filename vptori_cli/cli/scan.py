"""`vptori scan`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from vptori_cli.cli.options import Json, Settings, Spec, Threads, number, output_option
from vptori_cli.cli.output import output_file, print_json, print_table, say, shown
from vptori_cli.cli.pictures import PICTURES, drawing, write_figure
from vptori_cli.errors import InputError
from vptori_cli.spec.ranges import MAX_LENGTH, read_axes


def scan(
    spec: Spec,
    lines: Annotated[
        list[str],
        typer.Option("--line", metavar="NAME=FROM:TO:COUNT", help="A variable or parameter; twice for a plane."),
    ],
    eps: Annotated[float | None, typer.Option(metavar="E", parser=number, help="By default epsilon.start.")] = None,
    output: Annotated[Path | None, output_option("A .csv, .png, .pdf or .svg file.")] = None,
    length: Annotated[
        int | None, typer.Option(metavar="N", min=1000, max=MAX_LENGTH, help="The steps of each orbit.")
    ] = None,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Find ω and regularity for orbits on a line or a plane of up to 1,000,000 points.

    \b
    Example:
      vptori scan chirikov.yaml --line z=0:1:1000 --eps 0.5 -o scan.png
    """
    from vptori_cli.spec.problem import read_spec, resolve

    output = output and output_file(output, (".csv", *PICTURES))
    problem = resolve(read_spec(spec, settings or ()), survey=True)
    axes, continued = read_axes(lines, problem.definition), problem.definition.continued
    if eps is not None and any(axis.name == continued for axis in axes):
        raise InputError(f"--eps and --line both give '{continued}'; leave out one of them")
    if eps is not None and not problem.definition.depends_on(continued):
        cure = "name the parameter under epsilon.parameter"
        raise InputError(f"--eps: the equations don't depend on '{continued}'; {cure}")

    from vptori_cli.cli.progress import counting
    from vptori_cli.native.threads import set_threads
    from vptori_cli.run.scan import run_scan

    set_threads(threads)
    with counting("orbits", math.prod(len(axis.values) for axis in axes)) as done:
        found = run_scan(problem, axes, eps, length, done)
    rows, regular, escaped = found.rows(), found.found.regular.sum(), found.found.escaped.sum()
    say(f"{len(rows):,} orbits: {regular:,} regular, {len(rows) - regular - escaped:,} chaotic, {escaped:,} escaped.")
    if eps not in (None, problem.schedule.start):
        say(f"To start a run from one of these points, also set epsilon.start to {eps:.12g}.")
    if output and output.suffix.lower() == ".csv":
        _write_csv(output, rows, problem.definition.stated_dimension)
    elif output:
        with drawing():
            from vptori_cli.reports.scan import scan_plot

            write_figure(output, scan_plot(found))
    if as_json:
        print_json(rows)
    elif not output:
        is_flow = problem.definition.kind == "flow"
        print_table(("through", "ω", "digits", "orbit"), (_cells(row, is_flow) for row in rows))


def _cells(row: dict[str, Any], is_flow: bool) -> tuple[str, ...]:
    point = "{" + ", ".join(f"{name}: {value:.13g}" for name, value in row["point"].items()) + "}"
    kind = "escapes" if row["escaped"] else "regular" if row["regular"] else "chaotic"
    digits, size = min(int(row["digits"]), 13) + 1, max(map(abs, row["omega"] or [0.0]))
    is_usual = not is_flow or 0.01 < size < 100 or not size
    return point, shown(row["omega"], f"z.{digits}f" if is_usual else f"z.{digits - 1}e"), f"{row['digits']:.1f}", kind


def _write_csv(path: Path, rows: list[dict[str, Any]], count: int) -> None:
    from vptori_cli.store.tables import write_table

    results = [*(f"omega{i + 1}" for i in range(count)), "digits", "regular", "escaped"]
    columns = [f"point_{name}" if name in results else name for name in rows[0]["point"]] + results
    table = []
    for row in rows:
        flags = (str(row[name]).lower() for name in ("regular", "escaped"))
        values = [*row["point"].values(), *(row["omega"] or [None] * count), row["digits"], *flags]
        table.append(dict(zip(columns, values, strict=True)))
    write_table(path, columns, table)
    say(f"Wrote {path}.")
