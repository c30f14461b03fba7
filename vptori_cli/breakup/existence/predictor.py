"""The initial conditions of an existence test, predicted from the tori that are already known.

The transversals are 64 lines that are normal to the last Fourier torus of a run, at random angles θ. They stay fixed
while ε varies. A torus is described by its unknowns u = (s, λ) on each transversal: the displacement s at which it
crosses, and the free parameters λ. At first the known tori are the last Fourier tori. Each test that confirms a torus
adds another.

The unknowns at a new ε are predicted by Lagrange interpolation or extrapolation in ε, usually through two known tori.
An orbit may deviate from the prediction by at most

    (the median over the transversals of max |u_predicted − u_nearest known torus|) / 2 + 0.005,

because an orbit further away might lie on another torus with the same ω. All quantities are in scaled variables.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.breakup.existence.ensemble import Ensemble, Transversals
from vptori_cli.breakup.existence.generations import first_length
from vptori_cli.breakup.existence.lengths import InitialConditions
from vptori_cli.breakup.existence.settings import EXISTENCE
from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.errors import InputError
from vptori_cli.core.interpolation import lagrange_weights
from vptori_cli.orbits.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.orbits.integrate.lanes import LANES
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.locating import intersect_lines, unit_normals
from vptori_cli.tori.analysis.sampling import truncate_series
from vptori_cli.tori.fourier.torus import Torus

# A prediction need not be exact, so a Fourier torus is truncated to this many of its strongest modes.
_MODE_COUNT = 3000
# An orbit may always deviate from the prediction by this distance, however short the step in ε is.
_MIN_ALLOWED_DEVIATION = 0.005


@dataclass(frozen=True)
class KnownTorus:
    """A torus that exists at `eps`, given by its `unknowns` (k, d) and `twists` (k, d, d) on the k transversals."""

    eps: float
    unknowns: Array
    twists: Array


@dataclass(frozen=True)
class TorusPredictor:
    """A set of k transversals, with the tori that are known on them.

    Attributes
    ----------
    system
        The system, in scaled variables.
    points, normals : (n, k)
        A point of each transversal, and its direction.
    known
        At least two known tori.
    degree
        The degree of the predicting polynomial. A degree above 1 is safe only if the known tori are closely spaced.
    """

    system: System
    points: Array
    normals: Array
    known: tuple[KnownTorus, ...]
    degree: int = 1

    @classmethod
    def from_fourier_tori(
        cls, estimator: FrequencyEstimator, scaled_tori: Sequence[Torus], seed: Sequence[int]
    ) -> TorusPredictor:
        """Build a predictor from the last tori of a run.

        Parameters
        ----------
        estimator
            The estimator with which the twist of the last torus is measured.
        scaled_tori
            At least two tori, in the order of the run.
        seed
            The seed of the random angles θ of the transversals.

        Returns
        -------
        TorusPredictor
        """
        system = estimator.system
        count = EXISTENCE.transversal_count
        truncated_tori = [truncate_series(torus, _MODE_COUNT) for torus in scaled_tori]
        theta = np.random.default_rng(seed).random((system.d, count))
        points, normals = _points_and_normals(system, truncated_tori[-1], theta)

        known = []
        for torus in truncated_tori:
            free_values = np.tile(system.free_values(torus.parameters), (count, 1))
            displacements = intersect_lines(system, torus, theta, points, normals).along
            unknowns = np.column_stack([displacements, free_values])
            known.append(KnownTorus(torus.eps, unknowns, twists=np.zeros((count, system.d, system.d))))
        predictor = cls(system, points, normals, tuple(known))

        # The twist is measured on the last torus alone, and serves for all the tori.
        twists = estimator.measure(*predictor.starts(truncated_tori[-1].eps), first_length(estimator)).twists
        return replace(predictor, known=tuple(replace(torus, twists=twists) for torus in known))

    def transversals(self, eps: float) -> Transversals:
        """Return the transversals for a test at `eps`, with the predicted orbits and their allowed deviation."""
        definition = self.system.definition
        try:
            parameters = self.system.parameter_vector(definition.parameter_values(eps))
        except InputError:
            # Some parameter is undefined at this ε. No orbit will reach ω, so the test will be inconclusive.
            parameters = np.full(len(definition.parameter_names), np.nan)
        nearest = min(self.known, key=lambda torus: abs(torus.eps - eps))
        predicted = self.predict(eps)
        predicted_change = float(np.median(abs(predicted.unknowns - nearest.unknowns).max(1)))
        return Transversals(
            points=self.points,
            normals=self.normals,
            parameters=parameters,
            predicted=predicted,
            max_deviation=predicted_change / 2 + _MIN_ALLOWED_DEVIATION,
        )

    def predict(self, eps: float) -> Ensemble:
        """Predict the torus at a value of ε.

        The first node of the polynomial is the known torus nearest to `eps`. The other nodes are the tori nearest to
        the first whose spacing exceeds half the distance from `eps` to the first, since closer nodes would magnify
        their errors. If no torus is that far away, the furthest torus is the second node.

        Parameters
        ----------
        eps
            The value of ε.

        Returns
        -------
        Ensemble
            One orbit on each transversal, with the twists of the nearest known torus.
        """
        nearest, *others = sorted(self.known, key=lambda torus: abs(torus.eps - eps))
        others.sort(key=lambda torus: abs(torus.eps - nearest.eps))
        min_spacing = abs(eps - nearest.eps) / 2
        nodes = [nearest]
        for other in others:
            if len(nodes) <= self.degree and all(abs(other.eps - node.eps) > min_spacing for node in nodes):
                nodes.append(other)
        if len(nodes) == 1:
            nodes.append(others[-1])
        weights = lagrange_weights([node.eps for node in nodes], eps)
        unknowns = np.tensordot(weights, [node.unknowns for node in nodes], 1)
        return Ensemble(
            transversal=np.arange(len(unknowns)),
            unknowns=unknowns,
            jacobians=nearest.twists,
            parent_twists=nearest.twists,
            shorter_twists=nearest.twists,
        )

    def starts(self, eps: float) -> InitialConditions:
        """Return the parameters, points and normals of the predicted orbits at `eps`, with a column for each orbit."""
        transversals = self.transversals(eps)
        return transversals.predicted.initial_conditions(transversals)

    def restricted_to(self, indices: Indices) -> TorusPredictor:
        """Return the predictor that has only the transversals with the given indices."""
        known = tuple(KnownTorus(torus.eps, torus.unknowns[indices], torus.twists[indices]) for torus in self.known)
        return replace(self, points=self.points[:, indices], normals=self.normals[:, indices], known=known)

    def with_torus(self, eps: float, unknowns: Array, twists: Array) -> TorusPredictor:
        """Return the predictor with one more `KnownTorus`, which replaces any known torus at the same ε."""
        others = (torus for torus in self.known if torus.eps != eps)
        return replace(self, known=(*others, KnownTorus(eps, unknowns, twists)))


def orbits_on_torus(scaled_system: System, scaled_torus: Torus) -> InitialConditions:
    """Return the parameters, points and normals of 16 orbits that start on a torus, with a column for each orbit."""
    count = 2 * LANES
    theta = np.random.default_rng(0).random((scaled_system.d, count))
    points, normals = _points_and_normals(scaled_system, scaled_torus, theta)
    return scaled_system.parameter_columns(scaled_torus.parameters, count), points, normals


def _points_and_normals(system: System, torus: Torus, theta: Array) -> tuple[Array, Array]:
    points, tangents = torus.jet(theta)
    return points, unit_normals(system, torus, points, tangents)
