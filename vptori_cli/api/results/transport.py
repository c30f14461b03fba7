"""Periodic orbits, manifolds and cantori."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from vptori_cli.api.results.base import Pictured, Table, Tabular, named_vectors, table_of_points
from vptori_cli.core.errors import InputError
from vptori_cli.periodic import orbit
from vptori_cli.periodic.manifolds import tangle
from vptori_cli.systems.magnetic import field_periods
from vptori_cli.transport import periodic_orbits, remnant

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vptori_cli.transport.section import SectionMap


class PeriodicOrbit(Pictured, Tabular, orbit.PeriodicOrbit):
    __doc__ = orbit.PeriodicOrbit.__doc__
    _printed = ("stability", "period", "residue", "residue_error", "eps")
    _in_json = (
        *("period", "time", "points", "turns", "multipliers", "eigenvectors", "residue", "residue_error"),
        *("stability", "local_rotation", "residual", "eps", "parameters"),
    )
    _variables: tuple[str, ...]

    @classmethod
    def _on(cls, setup: SectionMap, found: orbit.PeriodicOrbit) -> PeriodicOrbit:
        definition = setup.system.definition
        periods = field_periods(definition)
        iota = {"iota": found.local_rotation and found.local_rotation * periods / found.period} if periods else {}
        return cls._of(found, _scene=setup, _variables=definition.variables, _in_json=(*cls._in_json, *iota), **iota)

    def _json(self) -> dict[str, Any]:
        fields: dict[str, Any] = super()._json()
        return fields | {
            "points": named_vectors(self._variables, self.points.T.tolist()),
            "multipliers": _pairs(self.multipliers.tolist()),
            "eigenvectors": named_vectors(self._variables, [_pairs(vector) for vector in self.eigenvectors.T.tolist()]),
        }

    def _table(self) -> Table:
        return _table_of_orbits([self])

    def _draw(self) -> Figure:
        from vptori_cli.plots.periodic import periodic_figure

        return periodic_figure(self._needed_scene(), [self])


class PeriodicChain(Pictured, Tabular, periodic_orbits.PeriodicChain):
    __doc__ = periodic_orbits.PeriodicChain.__doc__
    _printed = ("rotation", "flux", "flux_error", "island_width", "island_width_error", "island_width_method")
    orbits: tuple[PeriodicOrbit, PeriodicOrbit]

    def _json(self) -> list[dict[str, Any]]:
        shared = {"rotation": str(self.rotation), "flux": self.flux, "flux_error": self.flux_error}
        island = {name: getattr(self, name) for name in self._printed if name.startswith("island")}
        return [
            each._json() | shared | (island if each.stability == "elliptic" else dict.fromkeys(island))
            for each in self.orbits
        ]

    def _table(self) -> Table:
        return _table_of_orbits(self.orbits)

    def _draw(self) -> Figure:
        from vptori_cli.plots.periodic import periodic_figure

        return periodic_figure(self._needed_scene(), self.orbits)


class Tangle(Pictured, Tabular, tangle.Tangle):
    __doc__ = tangle.Tangle.__doc__
    orbit: PeriodicOrbit
    target: PeriodicOrbit | None
    _parameters: Mapping[str, float]

    def _summary(self) -> dict[str, Any]:
        areas = [turnstile.area for turnstile in self.turnstiles]
        return {"period": self.orbit.period, "turnstiles": len(areas), "area": areas or None, "reason": self.reason}

    def _json(self) -> dict[str, Any]:
        turnstiles = [
            {
                "area": turnstile.area,
                "area_error": turnstile.area_error,
                "points": named_vectors(self.orbit._variables, turnstile.points.T.tolist()),
                "lobe_areas": turnstile.lobe_areas,
            }
            for turnstile in self.turnstiles
        ]
        orbits = {"orbit": self.orbit._json(), "target": self.target._json() if self.target else None}
        return orbits | {"turnstiles": turnstiles, "reason": self.reason, "parameters": self._parameters}

    def _table(self) -> Table:
        groups = [
            ({"manifold": name, "curve": number}, curve)
            for name, curves in (("unstable", self.unstable), ("stable", self.stable))
            for number, curve in enumerate(curves, 1)
        ]
        return table_of_points(self.orbit._variables, groups)

    def _draw(self) -> Figure:
        from vptori_cli.plots.tangle import tangle_figure

        return tangle_figure(self._needed_scene(), self)


class Cantorus(Pictured, Tabular, remnant.Cantorus):
    __doc__ = remnant.Cantorus.__doc__
    _printed = ("kind", "eps", "omega", "flux", "flux_error", "largest_gap", "lyapunov", "period", "reason")
    _in_json = (
        *("eps", "omega", "kind", "flux", "flux_error", "families", "largest_gap", "largest_gap_error"),
        *("lyapunov", "lyapunov_error", "period", "residue", "parameters", "reason"),
    )
    _variables: tuple[str, ...]

    def _table(self) -> Table:
        return table_of_points(self._variables, [({}, self.points)])

    def _draw(self) -> Figure:
        from vptori_cli.plots.remnant import remnant_figure

        if not self.period:
            raise InputError(f"there are no points to draw: {self.reason}")
        return remnant_figure(self._needed_scene(), self)


def _table_of_orbits(orbits: Sequence[PeriodicOrbit]) -> Table:
    groups = [
        ({"orbit": number, "stability": each.stability, "residue": each.residue}, each.points)
        for number, each in enumerate(orbits, 1)
    ]
    return table_of_points(orbits[0]._variables, groups)


def _pairs(numbers: Sequence[complex]) -> list[list[float]]:
    return [[number.real, number.imag] for number in numbers]
