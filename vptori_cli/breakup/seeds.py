"""Where the orbits of a trial start: on lines across the last torus, at the place that the tori before predict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vptori_cli.fourier.torus import Torus
from vptori_cli.orbits.birkhoff import LANES
from vptori_cli.orbits.existence import Gauge, Starts
from vptori_cli.systems.system import Array, System


@dataclass(frozen=True)
class Seeds:
    """Each orbit starts at a point of the last torus, plus s times the normal there.

    Its unknowns are s and then the free parameters. `unknowns` (tori, d, orbits) are those of the tori at `eps`.
    """

    system: System
    points: Array
    normals: Array
    eps: Array
    unknowns: Array

    @classmethod
    def on(cls, system: System, tori: Sequence[Torus], seed: Sequence[int]) -> Seeds:
        """From at least three tori in order, at the random θ that `seed` gives."""
        theta = np.random.default_rng(seed).random((system.d, LANES))
        points, tangents = tori[-1].jet(theta)
        normals = np.linalg.svd(tangents.transpose(2, 0, 1))[0][..., -1].T
        unknowns = np.empty((len(tori), system.d, LANES))
        for row, torus in zip(unknowns[::-1], tori[::-1], strict=True):
            for _ in range(12):  # Newton's method for k(θ) = point + s·normal
                places, tangents = torus.jet(theta)
                matrices = np.concatenate([-tangents, normals[:, None]], 1).transpose(2, 0, 1)
                *step, row[0] = np.linalg.solve(matrices, (places - points).T[..., None])[..., 0].T
                theta = theta + np.clip(step, -0.01, 0.01)
                if abs(np.array(step)).max() < 1e-7:
                    break
            row[1:] = system.vector(torus.parameters)[: system.d - 1, None]
        return cls(system, points, normals, np.array([torus.eps for torus in tori]), unknowns)

    def at(self, eps: float) -> tuple[Array, Array, Array]:
        """The parameters, points and normals of the orbits at `eps`, in columns."""
        along, *free = self._unknowns_at(eps, 2)
        fixed = self.system.vector(self.system.definition.parameter_values(eps))[len(free) :]
        return np.vstack([*free, np.outer(fixed, np.ones(LANES))]), self.points + along * self.normals, self.normals

    def twists(self, gauge: Gauge, length: int) -> Array:
        """The orbits' twists on the last torus."""
        return gauge.measure(*self.at(self.eps[-1]), length)[1]

    def starts(self, eps: float, twists: Array) -> Starts:
        """The starts of a trial. Their error is taken as the change that one degree more or less would make."""
        other = self._unknowns_at(eps, 3 if len(self.eps) > 4 else 1)
        errors = abs(twists @ (self._unknowns_at(eps, 2) - other).T[..., None]).max((1, 2))
        return Starts(*self.at(eps), twists, float(np.median(errors)))

    def _unknowns_at(self, eps: float, degree: int) -> Array:
        """The best polynomial among those that pass through the last torus."""
        powers = np.vander((np.r_[self.eps, eps] - self.eps[-1]) / np.ptp(self.eps), degree + 1)[:, :-1]
        changes = (self.unknowns - self.unknowns[-1]).reshape(len(self.eps), -1)
        change = powers[-1] @ np.linalg.lstsq(powers[:-1], changes)[0]
        return np.asarray(self.unknowns[-1] + change.reshape(self.unknowns[-1].shape))
