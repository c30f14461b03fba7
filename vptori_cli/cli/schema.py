"""`vptori schema`: the JSON Schema of a spec."""

from __future__ import annotations

from vptori_cli.cli.options import Json
from vptori_cli.cli.output import print_json


def schema(as_json: Json = True) -> None:
    """Print the JSON Schema of a spec, for validation in an editor.

    \b
    Example:
      vptori schema > vptori.schema.json
    """
    from vptori_cli.runs.spec.models import json_schema

    print_json(json_schema())
