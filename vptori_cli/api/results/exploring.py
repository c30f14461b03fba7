"""Scans, and the last barrier along a segment."""

from __future__ import annotations

import math
import os
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from vptori_cli.api.results.base import Pictured, Table, Tabular, optional_module
from vptori_cli.api.results.tori import Run, Torus
from vptori_cli.core.errors import InputError
from vptori_cli.core.output import output_file
from vptori_cli.orbits import scan
from vptori_cli.runs.lifecycle.compute import run_problem
from vptori_cli.runs.spec.ranges import Axis
from vptori_cli.systems.definition import Definition
from vptori_cli.tori.analysis.flux_surface import iota_item
from vptori_cli.transport import last_barrier

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The columns of a scan's table that follow ω. The first three keep their names even if a variable has one of them.
_RESULTS = ("digits", "regular", "escaped", "kind", "period", "lyapunov", "time", "rotation", "reason", "resonance")


class Scan(Pictured, Tabular, dict[str, Any]):
    """The orbits of a scan: a dict with an array for each field of the command's JSON, with NaN in place of null.

    The items "point" and "parameters" are dicts with an array for each name. For a magnetic field, "iota" is the
    rotational transform, which is "rotation" times the number of field periods.
    """

    _axes: list[Axis]
    # The index of each orbit in the flattened grid, and the free parameters that were not scanned.
    _places: Any
    _free: list[str]
    _is_flow: bool

    @classmethod
    def _from(cls, found: scan.Scan) -> Scan:
        result = cls(found.columns())
        result._scene = found
        result._axes = list(found.axes)
        result._places = found.orbits.places
        result._free = [name for name in found.orbits.system.definition.own_free if name not in result["point"]]
        result._is_flow = found.orbits.system.is_flow
        return result

    def to_xarray(self) -> Any:
        """Return an `xarray.Dataset` with one dimension for each line, and the columns of `to_pandas`.

        An orbit that was left out, because it could not be put on the level or was not finished, has NaN.
        """
        xarray = optional_module("xarray")
        frame = self.to_pandas()
        column_of = dict(zip(self["point"], frame.columns, strict=False))
        lines = {column_of[axis.name]: axis.values for axis in self._axes}
        shape = [len(values) for values in lines.values()]
        frame = frame.drop(columns=list(lines)).set_axis(self._places).reindex(range(math.prod(shape)))
        arrays = {name: (list(lines), frame[name].to_numpy().reshape(shape)) for name in frame}
        return xarray.Dataset(arrays, lines)

    def _summary(self) -> dict[str, Any]:
        kinds = dict(Counter(self["kind"].tolist()).most_common())
        crossed = int(np.isfinite(self["time"]).sum()) or None
        lines = {axis.name: len(axis.values) for axis in self._axes}
        return {"orbits": len(self["kind"]), "lines": lines, "kinds": kinds, "crossed": crossed}

    def _json(self) -> list[dict[str, Any]]:
        columns = dict(self)
        named = {
            key: {name: each.tolist() for name, each in columns.pop(key).items()} for key in ("point", "parameters")
        }
        results = {name: values.tolist() for name, values in columns.items()}
        optional_types = {"period": int, "lyapunov": float, "time": float if self._is_flow else int, "rotation": float}
        rows = []
        for index in range(len(self["kind"])):
            row = {name: values[index] for name, values in results.items()}
            if not all(map(math.isfinite, row["omega"])):
                row["omega"] = None
            row["resonance"] = list(map(int, row["resonance"])) if math.isfinite(row["resonance"][0]) else None
            for name, convert in (optional_types | ({"iota": float} if "iota" in row else {})).items():
                row[name] = convert(row[name]) if math.isfinite(row[name]) else None
            point, parameters = ({name: each[index] for name, each in group.items()} for group in named.values())
            rows.append({"point": point, **row, "parameters": parameters})
        return rows

    def _table(self) -> Table:
        count = self["omega"].shape[1]
        others = [*_RESULTS, *(["iota"] if "iota" in self else [])]
        results = [*(f"omega{i + 1}" for i in range(count)), *others]
        names = [f"point_{name}" if name in results[: count + 3] else name for name in self["point"]]
        columns = names + [f"orbit_{name}" if name in names else name for name in results]
        columns += [f"parameter_{name}" if name in columns else name for name in self._free]

        def cells(row: dict[str, Any]) -> list[Any]:
            row["resonance"] = row["resonance"] and " ".join(map(str, row["resonance"]))
            values = [*row["point"].values(), *(row["omega"] or [None] * count), *(row[name] for name in others)]
            return values + [row["parameters"][name] for name in self._free]

        return columns, map(cells, self._json())

    def _draw(self) -> Figure:
        from vptori_cli.plots.scan import scan_plot

        return scan_plot(self._needed_scene())


class Edge(Pictured, last_barrier.Edge):
    __doc__ = last_barrier.Edge.__doc__
    _printed = ("point", "omega", "volume", "gap", "reason")
    _in_json = (
        "point",
        "omega",
        "volume",
        "beyond",
        "beyond_time",
        "gap",
        "residual",
        "parameters",
        "reason",
        "period",
    )
    torus: Torus | None

    @classmethod
    def _from(cls, found: last_barrier.Edge, definition: Definition) -> Edge:
        torus = found.torus and Torus._in(definition, found.torus)
        iota = iota_item(definition, torus)
        return cls._of(found, torus=torus, _in_json=(*cls._in_json, *iota), **iota)

    @property
    def period(self) -> int | None:
        """The number of islands in the torus's chain, which is 1 for most tori, or None if there is no torus."""
        return self.torus.chain.period if self.torus else None

    def save(self, path: str | os.PathLike[str], force: bool = False) -> Run:
        """Save the torus as a run in an .h5 file, as the command's -o does. `force` replaces another run."""
        if not self.problem:
            raise InputError(f"there is no torus to save: {self.reason}")
        return Run._of(run_problem(self.problem, output_file(path, (".h5", ".hdf5")), force).run)

    def _draw(self) -> Figure:
        if not self.torus:
            raise InputError(f"there is no torus to draw: {self.reason}")
        return self.torus._draw()
