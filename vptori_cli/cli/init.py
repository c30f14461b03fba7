"""`vptori init`: write an example spec."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vptori_cli.cli.options import Json
from vptori_cli.cli.output import print_json, print_table, say
from vptori_cli.core.errors import InputError, StorageError, suggestion
from vptori_cli.runs.spec.shipped import examples, summary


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
