"""`vptori farey`: the rotation vectors of paths in the generalized Farey tree."""

from __future__ import annotations

import sys
from typing import Annotated

import typer

from vptori_cli.cli.options import Json
from vptori_cli.cli.output import print_json, print_table, say
from vptori_cli.core.errors import InputError
from vptori_cli.core.output import shown
from vptori_cli.core.rotation.farey import FareyPath, paths_at_level
from vptori_cli.core.rotation.resonance import lowest_resonance


def farey(
    paths: Annotated[
        list[str] | None, typer.Argument(metavar="PATH", help="Farey paths, such as ll or 'll(rrl)'.")
    ] = None,
    level: Annotated[
        int | None, typer.Option(metavar="L", help="List every path of this length whose ω is in the unit square.")
    ] = None,
    max_period: Annotated[
        int, typer.Option(min=1, max=10**15, help="The largest period of the approximants to list.")
    ] = 1000,
    table: Annotated[
        bool, typer.Option("--table", help="Print the full table even if the output is a pipe or a file.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Print the rotation vector and the approximants of Farey paths.

    If the output is a pipe or a file, only the paths are printed, one on each line.

    \b
    Examples:
      vptori farey ll llrl
      vptori farey --level 6 | xargs -P 2 -I{} vptori continue spec.yaml --farey {}
    """
    if not paths and level is None:
        raise InputError("give a Farey path, such as ll, or --level")
    given = [FareyPath.parse(text) for text in paths or ()]
    for path in given:
        resonance = None if path.tail == "r" else lowest_resonance(path.omega(), flow=False)
        if resonance:
            say(f"warning: {path} leads to a resonant ω ({resonance}), which has no torus")
    chosen = given + ([] if level is None else paths_at_level(level))
    if as_json:
        print_json([_json_fields(path, max_period) for path in chosen])
    elif table or sys.stdout.isatty():
        rows = []
        for path in chosen:
            last = " ".join(f"({a},{b})/{n}" for a, b, n in path.approximants(max_period)[-5:])
            rows.append((path, shown(path.omega(), ".15f"), last))
        print_table(("path", "ω", "last approximants"), rows)
    else:
        print("\n".join(map(str, chosen)))


def _json_fields(path: FareyPath, max_period: int) -> dict[str, object]:
    approximants = [{"m": turns, "period": period} for *turns, period in path.approximants(max_period)]
    return {"path": str(path), "omega": path.omega(), "approximants": approximants}
