"""Tori, saved runs, and what is read from them."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vptori_cli.api.results.base import Pictured, Result, Table, Tabular, table_of
from vptori_cli.core.rotation.resonance import nearest_resonance
from vptori_cli.core.rotation.robust import robust_near
from vptori_cli.runs.lifecycle.fit import estimate_run
from vptori_cli.runs.store import run
from vptori_cli.systems.definition import Definition
from vptori_cli.tori.fourier import torus

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vptori_cli.tori.analysis.boundary import VmecBoundary

# A more robust rotation vector is sought within this distance of the rotation vector of a point.
_ROBUST_OMEGA_DISTANCE = 1e-4


class Torus(Pictured, torus.Torus):
    __doc__ = torus.Torus.__doc__

    @classmethod
    def _in(cls, definition: Definition, found: torus.Torus) -> Torus:
        return cls._of(found, _scene=definition)

    def copy(self) -> Torus:
        """Return a torus that shares no data with this torus."""
        return Torus._of(super().copy(), _scene=self._scene)

    def _json(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("eps", "omega", "parameters", "winding", "mean")}
        return fields | {"period": self.chain.period, "modes": len(self.modes)}

    def _summary(self) -> dict[str, Any]:
        islands = self.chain.period if self.chain.period > 1 else None
        return {"eps": self.eps, "omega": self.omega, "modes": len(self.modes), "islands": islands}

    def _draw(self) -> Figure:
        from vptori_cli.plots.torus import torus_figure

        return torus_figure(self._needed_scene(), self)


class Run(Pictured, Tabular, run.Run):
    __doc__ = run.Run.__doc__
    # The time that the call which returned the run spent on its tori.
    solve_seconds: float = 0.0

    def torus(self, index: int = -1) -> Torus:
        """Load the torus with this index from disk. By default it is the last."""
        return Torus._in(self.problem.definition, super().torus(index))

    def _summary(self) -> dict[str, Any]:
        problem = self.problem
        fields = {"path": self.path, "system": problem.definition.name, "omega": problem.stated_omega}
        return fields | {"tori": len(self.entries), "last_eps": self.entries[-1].eps, "status": self.status}

    def _json(self) -> dict[str, Any]:
        from vptori_cli.api.results.breakup import bracket_fields

        omega = self.problem.stated_omega
        termination = self.header.termination
        fields: dict[str, Any] = {
            "output": self.path,
            "omega": omega,
            "tori": len(self.entries),
            "period": self.header.chain.period,
            "last_eps": self.entries[-1].eps,
            "solve_seconds": self.solve_seconds,
            **(asdict(termination) if termination else {"status": self.status, "reason": None, "advice": None}),
        }
        if self.problem.through:
            # The user did not choose this ω, so report the nearest resonance and a nearby ω that is more robust.
            is_steady = self.problem.definition.is_steady
            nearest = nearest_resonance(omega, is_steady)
            robust = robust_near(omega, is_steady, _ROBUST_OMEGA_DISTANCE)
            fields["resonance"] = nearest and {**asdict(nearest.resonance), "miss": nearest.miss}
            fields["robust_omega"] = robust and robust.omega
        estimate = estimate_run(self)
        bracket = self.header.bracket
        return fields | {
            **{key: getattr(estimate, key) for key in ("eps_cr", "lower", "upper", "warning", "source")},
            "estimate_reason": estimate.reason,
            "estimate_advice": estimate.advice,
            "bracket": bracket_fields(bracket) if bracket and bracket.finished else None,
        }

    def _table(self) -> Table:
        from vptori_cli.runs.lifecycle.report import table_row

        return _table_of_tori([table_row(entry) for entry in self.entries], self.problem.definition.continued)

    def _draw(self) -> Figure:
        from vptori_cli.plots.figures import figure_of_runs

        return figure_of_runs("torus", [self])


class Analysis(Pictured, Tabular, dict[str, Any]):
    """The properties of one torus of a run: a dict with the fields of the command's JSON.

    Its rows are the tori of the run, and its picture is the stretch S of the one torus.
    """

    _continued: str

    def _json(self) -> dict[str, Any]:
        return dict(self)

    def _summary(self) -> dict[str, Any]:
        return {name: self[name] for name in ("run", "eps", "omega", "residual", "max_stretch", "volume", "holes")}

    def _table(self) -> Table:
        return _table_of_tori(self["table"], self._continued)

    def _draw(self) -> Figure:
        from vptori_cli.plots.figures import figure_of_runs

        return figure_of_runs("stretch", [self._needed_scene()], self["eps"])


@dataclass(frozen=True, repr=False)
class Export(Result):
    """A torus that has been written to a file.

    Attributes
    ----------
    output : Path
        The file.
    eps : float
        The value of ε of the torus.
    modes : int
        The number of its Fourier modes.
    boundary : VmecBoundary or None
        For a VMEC file, the boundary with its flux, its current and its errors.
    """

    output: Path
    eps: float
    modes: int
    boundary: VmecBoundary | None = None
    _printed = ("output", "eps", "modes")

    def _json(self) -> dict[str, Any]:
        return self._summary() | ({"boundary": self.boundary} if self.boundary else {})


@dataclass(frozen=True, repr=False)
class Sweep(Pictured, Tabular):
    """The cases of a sweep. Its picture is ε_cr of each case.

    Attributes
    ----------
    summary : Path
        The file summary.csv, beside the run files.
    cases : list of dict
        One row of that file for each case.
    swept : tuple of str
        The keys of the spec that are swept.
    failed : int
        The number of cases that failed or ended short of `epsilon.stop`.
    """

    summary: Path
    cases: list[dict[str, Any]]
    swept: tuple[str, ...]
    failed: int
    _in_json = ("summary", "cases")

    def _summary(self) -> dict[str, Any]:
        return {"summary": self.summary, "swept": self.swept, "cases": len(self.cases), "failed": self.failed}

    def _table(self) -> Table:
        return table_of(self.cases)

    def _draw(self) -> Figure:
        from vptori_cli.plots.critical import critical_plot

        return critical_plot([self.summary.parent], None, "combined")


def _table_of_tori(rows: list[dict[str, Any]], continued: str) -> Table:
    def flatten(row: dict[str, Any]) -> dict[str, Any]:
        cells = {name: value for name, value in row.items() if name != "parameters"}
        others = {name: value for name, value in row["parameters"].items() if name != continued}
        parameters = {f"parameter_{name}" if name in cells else name: value for name, value in others.items()}
        return cells | {"grid": "x".join(map(str, row["grid"]))} | parameters

    return table_of([flatten(row) for row in rows])
