"""`vptori init`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vptori_cli.cli.options import Json
from vptori_cli.cli.output import print_json, print_table, say
from vptori_cli.core.errors import InputError, StorageError, suggestion
from vptori_cli.spec.shipped import examples, summary


def init(
    example: Annotated[str, typer.Argument(help="Which example.")] = "spiral",
    show_list: Annotated[bool, typer.Option("--list", help="List the examples.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace a file of that name.")] = False,
    as_json: Json = False,
) -> None:
    """Write a commented spec, EXAMPLE.yaml, to start from.

    \b
    Example:
      vptori init chirikov
    """
    known, name = examples(), example.removesuffix(".yaml")
    if show_list:
        summaries = {name: summary(path) for name, path in known.items()}
        return print_json(summaries) if as_json else print_table(("example", "what it is"), summaries.items())
    if name not in known:
        raise InputError(f"no example is called '{name}'{suggestion(name, known)}")
    target, text = Path(f"{name}.yaml"), known[name].read_bytes()
    if target.exists() and not force and not (target.is_file() and target.read_bytes() == text):
        raise InputError(f"{target} exists already; move it, or replace it with --force")
    try:
        target.write_bytes(text)
    except OSError as error:
        raise StorageError(f"can't write {target}: {error.strerror}") from None
    command = "sweep" if b"\nsweep:" in text else "continue"
    say(f"Wrote {target}. Next: vptori {command} {target}")
    return print_json({"output": target}) if as_json else None
