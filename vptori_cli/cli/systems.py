"""`vptori systems`: the built-in systems."""

from __future__ import annotations

from typing import Annotated

import typer

from vptori_cli.cli.options import Json
from vptori_cli.cli.output import print_json, print_table
from vptori_cli.runs.spec.shipped import builtin_file, builtin_systems, summary


def systems(
    name: Annotated[
        str | None, typer.Argument(help="The system to print. Without a name, all systems are listed.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the built-in systems, or print the definition of one system.

    \b
    Example:
      vptori systems abc > my-map.yaml
    """
    from vptori_cli.runs.spec.document import Document

    if name and not as_json:
        print(builtin_file(name).read_text(encoding="utf-8"), end="")
        return
    rows = []
    for path in [builtin_file(name)] if name else builtin_systems().values():
        ((kind, block),) = Document.read(path).data.items()
        d = len(block["variables"]) - 1
        rows.append({"name": path.stem, "kind": kind, "d": d, "summary": summary(path), **block})
    if as_json:
        print_json(rows[0] if name else rows)
    else:
        columns = ("name", "kind", "d", "summary")
        print_table(columns, ([row[column] for column in columns] for row in rows))
