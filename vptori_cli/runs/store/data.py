"""The group /data of a run file, which holds the tables and the coils of its system under their digests."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py

from vptori_cli.jit.data import Derivative
from vptori_cli.systems.data.coils import Coils
from vptori_cli.systems.data.spline import Spline

_PATHS = ("file", "coils", "geqdsk")
_CLASSES = {each.kind: each for each in (Spline, Coils)}


def write_data(file: h5py.File, table: Derivative) -> dict[str, Any]:
    """Store the arrays of a table unless the file has them, and return the entry of the table in /spec."""
    function = table.function
    if f"data/{function.digest}" not in file:
        group = file.create_group(f"data/{function.digest}")
        group.attrs["kind"] = function.kind
        group.update(function.arrays)
    return {"data": function.digest, "component": table.component, "derivative": list(table.orders)}


def without_folders(files: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that name data files with the names alone, since a run file may be published."""
    return {
        key: without_folders(entry) if isinstance(entry, Mapping) else Path(entry).name if key in _PATHS else entry
        for key, entry in files.items()
    }


def read_data(file: h5py.File, entries: dict[str, Any]) -> dict[str, Derivative]:
    """Return the tables for some entries of /spec. Compiled code reads the arrays, so they are checked first."""
    functions = {}
    for digest in {entry["data"] for entry in entries.values()}:
        group = file["data"][digest]
        functions[digest] = _CLASSES[group.attrs["kind"]]({name: array[()] for name, array in group.items()})
        if functions[digest].digest != digest:
            raise ValueError("the data of its system have changed")
    return {
        name: Derivative(functions[entry["data"]], entry["component"], tuple(entry["derivative"]))
        for name, entry in entries.items()
    }
