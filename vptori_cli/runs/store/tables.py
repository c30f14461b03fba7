"""CSV tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from vptori_cli.runs.store.files import replacing

# The name of the table of results in the folder of a sweep.
SUMMARY = "summary.csv"

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a CSV table atomically, so that a reader never sees a partial table.

    Parameters
    ----------
    path : Path
        The file to write or replace.
    columns : sequence of str
        The names of the columns, in order.
    rows : iterable of mapping
        The values of each row, by column. A missing value or None gives an empty cell.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, columns))
    writer.writerows([cell(row.get(column)) for column in columns] for row in rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode(errors="replace"))


def cell(value: Any) -> str:
    """Format a value for one cell.

    Parameters
    ----------
    value : object
        The value, or None for an empty cell.

    Returns
    -------
    str
        The value on one line. Text that a spreadsheet would evaluate as a formula gets an apostrophe in front.

    Examples
    --------
    >>> cell(-1.5), cell("=1+1"), cell(None)
    ('-1.5', "'=1+1", '')
    """
    text = "" if value is None else " ".join(str(value).split())
    return "'" + text if text.startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text) else text
