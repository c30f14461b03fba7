"""`vptori init`, `systems` and `schema`: the commands that help to write a spec."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vptori_cli.cli.options import Json
from vptori_cli.cli.output import print_json, print_table, say
from vptori_cli.core.errors import InputError, StorageError, suggestion
from vptori_cli.runs.spec.shipped import builtin_file, builtin_systems, examples, summary


def init(
    example: Annotated[str, typer.Argument(help="The name of the example; see --list.")] = "spiral",
    show_list: Annotated[bool, typer.Option("--list", help="List the examples instead of writing one.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace EXAMPLE.yaml if it exists.")] = False,
    as_json: Json = False,
) -> None:
    """Write a commented example spec to EXAMPLE.yaml.

    \b
    Example:
      vptori init chirikov
    """
    known = examples()
    name = example.removesuffix(".yaml")
    if show_list:
        summaries = {name: summary(path) for name, path in known.items()}
        if as_json:
            print_json(summaries)
        else:
            print_table(("example", "description"), summaries.items())
        return
    if name not in known:
        raise InputError(f"no example is called '{name}'{suggestion(name, known)}")
    target = Path(f"{name}.yaml")
    text = known[name].read_bytes()
    if target.exists() and not force and not (target.is_file() and target.read_bytes() == text):
        raise InputError(f"{target} exists already; move it, or replace it with --force")
    try:
        target.write_bytes(text)
    except OSError as error:
        raise StorageError(f"can't write {target}: {error.strerror}") from None
    command = "sweep" if b"\nsweep:" in text else "continue"
    say(f"Wrote {target}. Next: vptori {command} {target}")
    if as_json:
        print_json({"output": target})


def schema(as_json: Json = True) -> None:
    """Print the JSON Schema of a spec, for validation in an editor.

    \b
    Example:
      vptori schema > vptori.schema.json
    """
    from vptori_cli.runs.spec.models import json_schema

    print_json(json_schema())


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
