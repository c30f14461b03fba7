"""Scans, and the last barrier along a segment."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from vptori_cli.api.results.base import Pictured, Table, Tabular, optional_module
from vptori_cli.api.results.tori import Run, Torus
from vptori_cli.core.errors import InputError
from vptori_cli.core.output import output_file
from vptori_cli.orbits import scan
from vptori_cli.orbits.birkhoff.classification import needs_paths
from vptori_cli.orbits.birkhoff.kinds import Kind
from vptori_cli.orbits.shares import shares_of
from vptori_cli.orbits.starts import Starts
from vptori_cli.runs.lifecycle.compute import run_problem
from vptori_cli.systems.definition import Definition
from vptori_cli.tori.analysis.flux_surface import iota_item
from vptori_cli.transport import last_barrier

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The columns of a scan's table that follow ω. The first three keep their names even if a variable has one of them.
_RESULTS = ("digits", "regular", "escaped", "kind", "period", "lyapunov", "time", "rotation", "reason", "resonance")
# The rows of a scan are converted to Python's own types this many at a time, which bounds the memory.
_ROWS_AT_ONCE = 4096


class Scan(Pictured, Tabular, dict[str, Any]):
    """The orbits of a scan: a dict with an array for each field of the command's JSON, with NaN in place of null.

    The items "point" and "parameters" are dicts with an array for each name. For a magnetic field, "iota" is the
    rotational transform, which is "rotation" times the number of field periods.
    """

    _starts: Starts
    # The index among the starts of each orbit and of each unfinished orbit, and the free parameters not scanned.
    _places: Any
    _unfinished: Any
    _free: list[str]
    _is_flow: bool
    # Whether the system has an angle for each frequency, so that every `torus` is rotational.
    _is_rotational: bool

    @classmethod
    def _from(cls, found: scan.Scan) -> Scan:
        result = cls(found.columns())
        result._scene = found
        result._starts = found.starts
        result._unfinished = found.unfinished
        result._places = found.orbits.places
        result._free = [name for name in found.orbits.system.definition.own_free if name not in result["point"]]
        result._is_flow = found.orbits.system.is_flow
        result._is_rotational = not needs_paths(found.orbits.system, result["omega"].shape[1])
        return result

    def summary(self) -> Summary:
        """Return the share of each kind for each value of the scanned parameters, as `vptori scan --summary` does.

        Of an interrupted scan, only the values whose orbits were all finished are given.
        """
        shares = shares_of(self._starts, self._places, self["kind"], self["parameters"], self._unfinished)
        summary = Summary(map(asdict, shares))
        summary._scanned = [axis.name for axis in self._starts.axes if axis.name in self["parameters"]]
        summary._free = [name for name in self._free if all(name in row["parameters"] for row in summary)]
        summary._frequency_count = self["omega"].shape[1]
        summary._is_rotational = self._is_rotational
        return summary

    def plot_frequencies(
        self, ax: Any = None, *, xlim: tuple[float, float] | None = None, ylim: tuple[float, float] | None = None
    ) -> Figure:
        """Draw the regular orbits in the plane of ω, with the resonance lines. The arguments are as for `plot`."""
        from vptori_cli.plots.canvas import Frame, drawn
        from vptori_cli.plots.sample import frequency_plot

        return drawn(lambda: frequency_plot(self._needed_scene()), Frame.read(ax, xlim, ylim, None))

    def to_xarray(self) -> Any:
        """Return an `xarray.Dataset` with one dimension for each line, and the columns of `to_pandas`.

        Given or random starts make a last dimension, `start`. An orbit that was left out, because it could not be put
        on the level or was not finished, has NaN.
        """
        xarray = optional_module("xarray")
        frame = self.to_pandas()
        column_of = dict(zip(self["point"], frame.columns, strict=False))
        lines = {column_of[axis.name]: axis.values for axis in self._starts.axes}
        frame = frame.drop(columns=list(lines)).set_axis(self._places).reindex(range(math.prod(self._starts.shape)))
        if self._starts.sample:
            lines["start_index" if "start" in column_of else "start"] = list(range(self._starts.shape[-1]))
        shape = [len(values) for values in lines.values()]
        arrays = {name: (list(lines), frame[name].to_numpy().reshape(shape)) for name in frame}
        return xarray.Dataset(arrays, lines)

    def _summary(self) -> dict[str, Any]:
        kinds = dict(Counter(self["kind"].tolist()).most_common())
        crossed = int(np.isfinite(self["time"]).sum()) or None
        lines = {axis.name: len(axis.values) for axis in self._starts.axes} or None
        return {"orbits": len(self["kind"]), "lines": lines, "kinds": kinds, "crossed": crossed}

    def _json(self) -> list[dict[str, Any]]:
        return list(self._rows())

    def _rows(self) -> Iterator[dict[str, Any]]:
        for first in range(0, len(self["kind"]), _ROWS_AT_ONCE):
            yield from self._some_rows(slice(first, first + _ROWS_AT_ONCE))

    def _some_rows(self, chosen: slice) -> Iterator[dict[str, Any]]:
        columns = dict(self)
        named = {
            key: {name: each[chosen].tolist() for name, each in columns.pop(key).items()}
            for key in ("point", "parameters")
        }
        results = {name: values[chosen].tolist() for name, values in columns.items()}
        optional_types = {"period": int, "lyapunov": float, "time": float if self._is_flow else int, "rotation": float}
        for index in range(len(results["kind"])):
            row = {name: values[index] for name, values in results.items()}
            if not all(map(math.isfinite, row["omega"])):
                row["omega"] = None
            row["resonance"] = list(map(int, row["resonance"])) if math.isfinite(row["resonance"][0]) else None
            for name, convert in (optional_types | ({"iota": float} if "iota" in row else {})).items():
                row[name] = convert(row[name]) if math.isfinite(row[name]) else None
            point, parameters = ({name: each[index] for name, each in group.items()} for group in named.values())
            yield {"point": point, **row, "parameters": parameters}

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

        return columns, map(cells, self._rows())

    def _draw(self) -> Figure:
        from vptori_cli.plots.sample import sample_plot
        from vptori_cli.plots.scan import scan_plot

        return (sample_plot if self._starts.sample else scan_plot)(self._needed_scene())


class Summary(Pictured, Tabular, list[dict[str, Any]]):
    """The share of each kind of orbit in a scan: a list with a dict for each value of the scanned parameters.

    Each dict has the `parameters` that its orbits share, the number of `orbits`, and `fractions` and `errors`, which
    map each kind to its share p and to the standard error √(p(1 − p)/N) that p has if the N starts are random.
    """

    # The parameters that the lines vary, and the free parameters that have one value in each row.
    _scanned: list[str]
    _free: list[str]
    _frequency_count: int
    _is_rotational: bool

    def _summary(self) -> dict[str, Any]:
        only = {kind: share for kind, share in self[0]["fractions"].items() if share} if len(self) == 1 else None
        return {"rows": len(self), "orbits": sum(row["orbits"] for row in self), "fractions": only}

    def _json(self) -> list[dict[str, Any]]:
        return list(self)

    def _table(self) -> Table:
        results = ["orbits", *(name for kind in Kind for name in (kind.value, f"{kind}_error"))]
        names = [*self._scanned, *self._free]

        def cells(row: dict[str, Any]) -> list[Any]:
            shares = (row[key][kind] for kind in Kind for key in ("fractions", "errors"))
            return [*(row["parameters"][name] for name in names), row["orbits"], *shares]

        return [*(f"parameter_{name}" if name in results else name for name in names), *results], map(cells, self)

    def _draw(self) -> Figure:
        from vptori_cli.plots.shares import kind_labels, shares_plot

        if not self:
            raise InputError("the scan finished no value of its parameters, so there are no shares to draw")
        return shares_plot(self, self._scanned, kind_labels(self._frequency_count, self._is_rotational))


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
