"""Invariant circles and manifolds in three dimensions."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from vptori_cli.api.results.base import Pictured, Table, Tabular, named_vectors, table_of_points
from vptori_cli.core.errors import InputError
from vptori_cli.core.output import output_file
from vptori_cli.transport import circles, space_tangle

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vptori_cli.api.results.transport import PeriodicOrbit
    from vptori_cli.transport.section import SectionMap


class InvariantCircle(Pictured, Tabular, circles.InvariantCircle):
    __doc__ = circles.InvariantCircle.__doc__
    _printed = ("stability", "resonance", "rotation", "normal_rotation", "lyapunov", "residual")
    _in_json = (
        *("resonance", "period", "rotation", "stability", "normal_rotation", "lyapunov", "residual"),
        *("points", "parameters"),
    )
    _variables: tuple[str, ...]

    @classmethod
    def _on(cls, setup: SectionMap, solved: circles.SolvedCircle) -> InvariantCircle:
        return cls._of(solved.report, _scene=(setup, [solved]), _variables=setup.system.definition.variables[:3])

    def _json(self) -> dict[str, Any]:
        fields: dict[str, Any] = super()._json()
        return fields | {"points": named_vectors(self._variables, self.points.T.tolist())}

    def _table(self) -> Table:
        return table_of_points(self._variables, [({}, self.points)])

    def _draw(self) -> Figure:
        from vptori_cli.plots.circles import circles_figure

        return circles_figure(*self._needed_scene())


class InvariantCircles(Pictured, Tabular):
    """The circles of a resonance, or the core of one tube. It is a sequence of `InvariantCircle`, with the core first.

    Attributes
    ----------
    parameters
        The values of all the parameters.
    """

    parameters: Mapping[str, float]
    _circles: tuple[InvariantCircle, ...]
    _variables: tuple[str, ...]

    @classmethod
    def _on(cls, setup: SectionMap, solved: Sequence[circles.SolvedCircle]) -> InvariantCircles:
        result = cls()
        result.parameters = setup.user_parameters
        result._circles = tuple(InvariantCircle._on(setup, each) for each in solved)
        result._variables = setup.system.definition.variables[:3]
        result._scene = setup, solved
        return result

    def __len__(self) -> int:
        return len(self._circles)

    def __getitem__(self, index: int) -> InvariantCircle:
        return self._circles[index]

    def __iter__(self) -> Iterator[InvariantCircle]:
        return iter(self._circles)

    def _summary(self) -> dict[str, Any]:
        return {name: [getattr(each, name) for each in self] for name in ("stability", "rotation")}

    def _json(self) -> list[dict[str, Any]]:
        return [each._json() for each in self]

    def _table(self) -> Table:
        groups = [({"circle": number, "stability": each.stability}, each.points) for number, each in enumerate(self, 1)]
        return table_of_points(self._variables, groups)

    def _draw(self) -> Figure:
        from vptori_cli.plots.circles import circles_figure

        if not self:
            raise InputError("there is no circle to draw")
        return circles_figure(*self._needed_scene())


class SpaceTangle(Pictured, Tabular, space_tangle.SpaceTangle):
    __doc__ = f"""{(space_tangle.SpaceTangle.__doc__ or "").rstrip()}
    orbit, target, circle
        The one or two periodic orbits, or the hyperbolic circle. The others are None.
    parameters
        The values of all the parameters.
    """
    orbit: PeriodicOrbit | None
    target: PeriodicOrbit | None
    circle: InvariantCircle | None
    parameters: Mapping[str, float]
    _variables: tuple[str, ...]

    @classmethod
    def _on(
        cls,
        setup: SectionMap,
        found: space_tangle.SpaceTangle,
        orbit: PeriodicOrbit | None = None,
        target: PeriodicOrbit | None = None,
        *,
        circle: InvariantCircle | None = None,
    ) -> SpaceTangle:
        context = {"parameters": setup.user_parameters, "_variables": setup.system.definition.variables[:3]}
        return cls._of(found, orbit=orbit, target=target, circle=circle, _scene=setup, **context)

    def to_vtk(self, path: str | os.PathLike[str]) -> None:
        """Write the sheets and the curves to a .vtk file, which ParaView reads, as the command's -o does."""
        from vptori_cli.runs.store.vtk import write_vtk

        pieces = [(each.points, each.triangles, space_tangle.KINDS.index(each.kind)) for each in self._pieces]
        legend = ", ".join(f"{number} {kind}" for number, kind in enumerate(space_tangle.KINDS))
        write_vtk(output_file(path, (".vtk",)), f"manifolds from vptori; kind: {legend}", pieces)

    @property
    def _pieces(self) -> tuple[space_tangle.Piece, ...]:
        return *self.sheets, *self.curves

    def _summary(self) -> dict[str, Any]:
        volumes = [turnstile.volume for turnstile in self.turnstiles]
        return {"turnstiles": len(volumes), "volume": volumes or None, "reason": self.reason}

    def _json(self) -> dict[str, Any]:
        turnstiles = [
            vars(turnstile)
            | {"curves": [named_vectors(self._variables, curve.T.tolist()) for curve in turnstile.curves]}
            for turnstile in self.turnstiles
        ]
        ends = {"orbit": self.orbit, "target": self.target, "circle": self.circle}
        fields = {name: each._json() if each else None for name, each in ends.items()}
        return fields | {"turnstiles": turnstiles, "reason": self.reason, "parameters": self.parameters}

    def _table(self) -> Table:
        groups = [
            ({"manifold": each.kind, "dimension": 1 if each.triangles is None else 2, "piece": number}, each.points)
            for number, each in enumerate(self._pieces, 1)
        ]
        return table_of_points(self._variables, groups)

    def _draw(self) -> Figure:
        from vptori_cli.plots.sheets import sheets_figure

        return sheets_figure(self._needed_scene(), self)
