"""The kinds of orbit, and the record of the results for many orbits. `classification.py` has the criteria."""

from __future__ import annotations

from dataclasses import dataclass, fields
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.orbits.birkhoff.estimates import Doubt


class Kind(StrEnum):
    """What an orbit has been shown to be. An island of a system with two or more frequencies is a tube."""

    TORUS = "torus"
    ISLAND = "island"
    PERIODIC = "periodic"
    CHAOTIC = "chaotic"
    ESCAPED = "escaped"
    UNDECIDED = "undecided"


REGULAR_KINDS = (Kind.TORUS, Kind.ISLAND, Kind.PERIODIC)


@dataclass(frozen=True)
class Classification:
    """The results for m orbits. An unknown value is NaN.

    Attributes
    ----------
    omega : (m, frequencies)
        The rotation vectors, without the frequency of a forcing.
    digits : (m,)
        The number of digits of ω that can be trusted, from 0 to 16.
    kind : (m,)
        The value of each orbit's `Kind`.
    period : (m,)
        The period of an island chain or of a periodic orbit.
    resonance : (m, frequencies + 1)
        For an island, the integers (k, l) of its resonance k·ω = l. The first k that is not 0 is positive.
    lyapunov : (m,)
        The finite-time Lyapunov exponent of one tangent vector.
    rotation : (m,)
        For a regular orbit of a forced flow in the plane, the signed turns in each period about its centre.
    doubt : (m,)
        The `Doubt` that leaves an orbit undecided.
    drift : (m, n)
        The mean speed of each variable that drifts steadily and is not an angle, and 0 for the other variables.
    steps : (m,)
        The number of steps on which the results rest.
    """

    omega: Array
    digits: Array
    kind: NDArray[np.str_]
    period: Array
    resonance: Array
    lyapunov: Array
    rotation: Array
    doubt: NDArray[np.object_]
    drift: Array
    steps: Indices

    @classmethod
    def of_escaped(cls, count: int, n: int, frequency_count: int) -> Classification:
        """Return the results for `count` orbits that have all escaped, which `put` can then overwrite."""
        return cls(
            omega=np.full((count, frequency_count), np.nan),
            digits=np.zeros(count),
            kind=np.full(count, Kind.ESCAPED.value, f"U{max(map(len, Kind))}"),
            period=np.full(count, np.nan),
            resonance=np.full((count, frequency_count + 1), np.nan),
            lyapunov=np.full(count, np.nan),
            rotation=np.full(count, np.nan),
            doubt=np.array([Doubt.NONE] * count, object),
            drift=np.zeros((count, n)),
            steps=np.zeros(count, int),
        )

    def put(self, indices: slice | Indices, other: Classification) -> None:
        """Overwrite the results of the orbits with the given indices."""
        for field in fields(self):
            getattr(self, field.name)[indices] = getattr(other, field.name)

    def take(self, chosen: Indices | Flags) -> Classification:
        """Return the results of some of the orbits."""
        return Classification(**{field.name: getattr(self, field.name)[chosen] for field in fields(self)})

    @property
    def escaped(self) -> Flags:
        """Whether each orbit has escaped."""
        return np.asarray(self.kind == Kind.ESCAPED)

    @property
    def regular(self) -> Flags:
        """Whether each orbit has been shown to be regular."""
        return np.isin(self.kind, REGULAR_KINDS)
