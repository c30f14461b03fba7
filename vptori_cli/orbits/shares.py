"""The share of each kind of orbit in a scan, for each value of the scanned parameters.

If k of N random starts have some kind, its share of the box is estimated as p = k/N. The count is binomial, so the
standard error of p is √(p(1 − p)/N).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.orbits.birkhoff.kinds import Kind
from vptori_cli.orbits.starts import Starts


@dataclass(frozen=True)
class Shares:
    """The kinds of the orbits at one value of the scanned parameters.

    Attributes
    ----------
    parameters
        The value of each parameter that these orbits share.
    orbits
        Their number.
    fractions, errors
        The share of each kind, and its standard error.
    """

    parameters: dict[str, float]
    orbits: int
    fractions: dict[str, float]
    errors: dict[str, float]


def shares_of(
    starts: Starts, places: Indices, kinds: NDArray[np.str_], parameters: Mapping[str, Array], unfinished: Indices
) -> Iterator[Shares]:
    """Count the kinds of m orbits.

    Parameters
    ----------
    starts
        The lines and the sample of the scan.
    places, kinds : (m,)
        The index of each orbit among the starts, and its kind.
    parameters
        The values (m,) of every parameter.
    unfinished
        The places of the orbits that an interruption left out. The orbits that are settled first are not typical, so a
        value of the parameters that has such an orbit is left out too.

    Yields
    ------
    Shares
        One for each point of the lines that vary a parameter, in the order of the scan.
    """
    # Clipping sends every value of a variable, and every start of the sample, to the index 0.
    shape = [*(len(axis.values) if axis.name in parameters else 1 for axis in starts.axes), 1]

    def groups_of(chosen: Indices) -> Indices:
        return np.asarray(np.ravel_multi_index(np.unravel_index(chosen, starts.shape), shape, mode="clip"))

    groups = groups_of(places)
    counted = np.flatnonzero(~np.isin(groups, groups_of(unfinished)))
    counted = counted[np.argsort(groups[counted], kind="stable")]
    for members in np.split(counted, np.flatnonzero(np.diff(groups[counted])) + 1) if len(counted) else ():
        own_kinds = kinds[members]
        fractions = {kind.value: float(np.mean(own_kinds == kind)) for kind in Kind}
        shared = {name: float(each[members[0]]) for name, each in parameters.items() if not np.ptp(each[members])}
        errors = {kind: math.sqrt(share * (1 - share) / len(members)) for kind, share in fractions.items()}
        yield Shares(shared, len(members), fractions, errors)
