"""Where the orbits of a trial start: on lines across the last Fourier torus, where the nearest known tori predict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.analysis.locating import intersect_lines, unit_normals
from vptori_cli.analysis.sampling import truncate_series
from vptori_cli.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.breakup.existence.criterion import POPULATION, first_length
from vptori_cli.breakup.existence.ensemble import Ensemble, Transversals
from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.errors import InputError
from vptori_cli.core.interpolation import lagrange_weights
from vptori_cli.fourier.torus import Torus
from vptori_cli.integrate.stepping import LANES
from vptori_cli.systems.system import System

# A start need not be exact, so a torus is placed by this many of its strongest modes.
_MODES = 3000
# A torus that lies this near to where one was predicted, in working units, is that one however short the step was.
_SAME_TORUS = 0.005


@dataclass(frozen=True)
class KnownTorus:
    """A torus that exists at `eps`, by its `unknowns` (lines, d) on each line: its place, then the free parameters."""

    eps: float
    unknowns: Array
    twists: Array


@dataclass(frozen=True)
class TorusPredictor:
    """Lines through `points` (n, k) along `normals`, and the tori that are `known` on them, in working units."""

    system: System
    points: Array
    normals: Array
    known: tuple[KnownTorus, ...]
    # The degree of the polynomial that predicts a torus. More than 1 is safe only where the known ones lie close.
    degree: int = 1

    @classmethod
    def on(cls, estimator: FrequencyEstimator, tori: Sequence[Torus], seed: Sequence[int]) -> TorusPredictor:
        """From a run's last tori, in order, at the random θ that `seed` gives."""
        system = estimator.system
        tori = [truncate_series(torus, _MODES) for torus in tori]
        theta = np.random.default_rng(seed).random((system.d, POPULATION))
        points, normals = _points_and_normals(system, tori[-1], theta)
        blank, known = np.zeros((POPULATION, system.d, system.d)), []
        for torus in tori:
            free = np.tile(system.free_values(torus.parameters), (POPULATION, 1))
            places = intersect_lines(system, torus, theta, points, normals).along
            known.append(KnownTorus(torus.eps, np.column_stack([places, free]), blank))
        predictors = cls(system, points, normals, tuple(known))
        twists = estimator.measure(*predictors.starts(tori[-1].eps), first_length(estimator)).twists
        return replace(predictors, known=tuple(replace(known, twists=twists) for known in predictors.known))

    def lines(self, eps: float) -> Transversals:
        """The lines, for a trial at `eps`."""
        try:
            parameters = self.system.parameter_vector(self.system.definition.parameter_values(eps))
        except InputError:  # a parameter has no value there, so no orbit will come onto ω
            parameters = np.full(len(self.system.definition.parameter_names), np.nan)
        # The torus must lie well nearer to its prediction than that lies to the nearest known torus.
        nearest, first = min(self.known, key=lambda known: abs(known.eps - eps)), self.first(eps)
        step = float(np.median(abs(first.unknowns - nearest.unknowns).max(1)))
        return Transversals(self.points, self.normals, parameters, first, step / 2 + _SAME_TORUS)

    def first(self, eps: float) -> Ensemble:
        """One orbit on each line, placed by the polynomial through the nearest known torus and others.

        Those lie about as far apart as `eps` is from the nearest, or further, so that their errors are not magnified.
        """
        nearest, *others = sorted(self.known, key=lambda known: abs(known.eps - eps))
        others.sort(key=lambda known: abs(known.eps - nearest.eps))
        nodes, apart = [nearest], abs(eps - nearest.eps) / 2
        for other in others:
            if len(nodes) <= self.degree and all(abs(other.eps - node.eps) > apart for node in nodes):
                nodes.append(other)
        if len(nodes) == 1:
            nodes.append(others[-1])
        weights = lagrange_weights([node.eps for node in nodes], eps)
        unknowns = np.tensordot(weights, [node.unknowns for node in nodes], 1)
        return Ensemble(np.arange(len(unknowns)), unknowns, nearest.twists, nearest.twists, nearest.twists)

    def starts(self, eps: float) -> tuple[Array, Array, Array]:
        """The parameters, points and normals of those orbits, in columns."""
        lines = self.lines(eps)
        return lines.first.starts(lines)

    def on_lines(self, chosen: Indices) -> TorusPredictor:
        """The same on some of the lines."""
        known = tuple(KnownTorus(each.eps, each.unknowns[chosen], each.twists[chosen]) for each in self.known)
        return replace(self, points=self.points[:, chosen], normals=self.normals[:, chosen], known=known)

    def knowing(self, eps: float, unknowns: Array, twists: Array) -> TorusPredictor:
        """The same with one more torus, in place of any other at that `eps`."""
        others = (known for known in self.known if known.eps != eps)
        return replace(self, known=(*others, KnownTorus(eps, unknowns, twists)))


def starts_on(system: System, torus: Torus) -> tuple[Array, Array, Array]:
    """The parameters, points and normals of some orbits that lie on a torus, in columns."""
    theta = np.random.default_rng(0).random((system.d, 2 * LANES))
    return system.parameter_columns(torus.parameters, 2 * LANES), *_points_and_normals(system, torus, theta)


def _points_and_normals(system: System, torus: Torus, theta: Array) -> tuple[Array, Array]:
    points, tangents = torus.jet(theta)
    return points, unit_normals(system, torus, points, tangents)
