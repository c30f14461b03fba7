"""The values of ε_cr that each method gives."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from vptori_cli.api.results.base import Pictured, Result, Table, Tabular, table_of
from vptori_cli.breakup.extrapolation import estimate
from vptori_cli.breakup.greene.thresholds import GreeneEstimate, Threshold
from vptori_cli.breakup.search import result
from vptori_cli.core.errors import InputError
from vptori_cli.core.output import output_file
from vptori_cli.runs.spec.shipped import SEARCH_CAUTION
from vptori_cli.runs.store.files import replacing
from vptori_cli.runs.store.run import open_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vptori_cli.breakup.residue.comparison import Comparison


class Estimate(Pictured, Tabular, estimate.Estimate):
    __doc__ = estimate.Estimate.__doc__
    _printed = ("eps_cr", "lower", "upper", "source", "last_eps", "warning", "reason")
    _in_json = ("run", *(each.name for each in fields(estimate.Estimate)))
    run: Path

    def _table(self) -> Table:
        return table_of([asdict(each) for each in self.indicators])

    def _draw(self) -> Figure:
        from vptori_cli.plots.figures import figure_of_runs

        run, up_to = self._needed_scene()
        return figure_of_runs("pole", [run], up_to, self.method)


class Bracket(Pictured, result.Bracket):
    __doc__ = result.Bracket.__doc__
    _printed = ("exists", "lost", "method", "length", "reason")
    run: Path

    def __eq__(self, other: object) -> bool:
        """A bracket equals the one that its run has saved."""
        names = [each.name for each in fields(self) if each.compare]
        return isinstance(other, result.Bracket) and all(getattr(self, name) == getattr(other, name) for name in names)

    __hash__ = result.Bracket.__hash__

    def _json(self) -> dict[str, Any]:
        return {"run": self.run, **bracket_fields(self)}

    def _draw(self) -> Figure:
        from vptori_cli.plots.residues import bracket_figure

        return bracket_figure(open_run(self.run), self)


def bracket_fields(bracket: result.Bracket) -> dict[str, Any]:
    """Return the fields of a bracket that --json prints."""
    names = ("exists", "lost", "length", "width", "reason", "evidence", "confirmed", "method", "estimate", "residues")
    return {name: getattr(bracket, name) for name in names}


class Residues(Pictured, Tabular, GreeneEstimate):
    """ε_cr by Greene's residue criterion. Its rows are `orbits`.

    Attributes
    ----------
    eps_cr, lower, upper, reason, warning
        As for an `Estimate`.
    omega : tuple of float
        The rotation vector.
    threshold : float
        The size of the residue above which an orbit counts as unstable.
    orbits : tuple
        For each approximant, its `period`, its `turns`, and the `eps_threshold` at which it becomes unstable.
    eps : float or None
        The value of ε of the comparison, if one was asked for.
    comparison : tuple
        For each approximant at `eps`, its `period`, its `residue` and its `distance` from the torus.
    """

    _printed = ("eps_cr", "lower", "upper", "omega", "warning", "reason")
    _in_json = (*(each.name for each in fields(GreeneEstimate)), "threshold", "omega", "orbits")
    omega: tuple[float, ...]
    threshold: float
    orbits: tuple[Threshold, ...]
    eps: float | None
    comparison: tuple[Comparison, ...]
    _names: tuple[str, str]

    def _json(self) -> dict[str, Any]:
        common: dict[str, Any] = super()._json()
        return common if self.eps is None else common | {"eps": self.eps, "comparison": self.comparison}

    def _table(self) -> Table:
        return table_of([asdict(each) | {"turns": " ".join(map(str, each.turns))} for each in self.orbits])

    def _draw(self) -> Figure:
        from vptori_cli.plots.residues import thresholds_figure

        return thresholds_figure(*self._names, self.orbits, self)


@dataclass(frozen=True, repr=False)
class Search(Result):
    """The most robust torus that a search saw. It is not a proven optimum.

    Attributes
    ----------
    omega : tuple of float
        Its rotation vector.
    exists, lost : float or None
        The ends of the bracket of its ε_cr.
    reason : str or None
        Why the bracket is wider than was asked, or lacks an end.
    seed : int
        The seed of the random numbers.
    length, evidence : optional
        As for a `Bracket`. These and the following attributes are None if the search was not finished.
    point, parameters : dict, optional
        A point of the torus at ε = `exists`, and the values of the parameters there.
    through : dict, optional
        The same, as the block `through` of a spec.
    spec : dict, optional
        A spec whose run continues the torus.
    """

    omega: tuple[float, ...]
    exists: float | None
    lost: float | None
    reason: str | None
    seed: int
    length: int | None = None
    evidence: str | None = None
    point: dict[str, float] | None = None
    parameters: dict[str, float] | None = None
    through: dict[str, float] | None = None
    spec: dict[str, Any] | None = None
    _box: tuple[tuple[float, float], ...] = ()
    _printed = ("omega", "exists", "lost", "reason")
    _in_json = ("exists", "lost", "length", "reason", "evidence", "omega", "point", "parameters", "through", "seed")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `spec` to a .yaml file, as the command's -o does. An existing file is replaced."""
        if self.spec is None:
            raise InputError(f"there is no spec to save: {self.reason}")
        within = " ".join(f"{low:g}:{high:g}" for low, high in self._box)
        heading = f"# The torus that lasted longest within {within}.\n# {SEARCH_CAUTION}\n"
        with replacing(output_file(path, (".yaml", ".yml"))) as file:
            file.write((heading + yaml.safe_dump(self.spec, sort_keys=False, allow_unicode=True, width=120)).encode())
