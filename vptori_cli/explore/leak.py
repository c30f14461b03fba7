"""Statistics of the exit times of a scan, which show how fast orbits leak out of a region."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.explore.scan import Scan


@dataclass(frozen=True)
class Leak:
    """The exit statistics of the orbits at one value of the scanned parameters.

    Attributes
    ----------
    parameters
        The values of the scanned parameters.
    crossed, escaped, stayed
        The numbers of orbits that met a condition, that escaped without meeting a condition, and that did neither.
    quartiles
        The three quartiles of the exit times. An orbit that met no condition counts as having an infinite time, so a
        quartile is infinite if too few orbits crossed.
    """

    parameters: dict[str, float]
    crossed: int
    escaped: int
    stayed: int
    quartiles: tuple[float, ...]

    @property
    def count(self) -> int:
        """The total number of orbits."""
        return self.crossed + self.escaped + self.stayed


def leaks(scan: Scan) -> list[Leak]:
    """Summarize the exit times of a scan.

    Parameters
    ----------
    scan
        A scan that was run with conditions.

    Returns
    -------
    list of Leak
        One record for each combination of the scanned parameters, or a single record if only variables were scanned.
    """
    assert scan.exits
    variables = scan.orbits.system.definition.variables
    times = scan.exits.time
    scanned = {name: values for name, values in scan.points.items() if name not in variables}
    # The column of zeros gives every orbit a key, even if no parameter was scanned.
    keys = np.column_stack([np.zeros(len(times)), *scanned.values()])
    distinct_keys, group_of_orbit, group_sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(group_of_orbit.ravel()), np.cumsum(group_sizes)[:-1])

    records = []
    for key, members in zip(distinct_keys, groups, strict=True):
        sorted_times = np.sort(np.nan_to_num(times[members], nan=math.inf))
        quartiles = tuple(float(sorted_times[math.ceil(part * len(members)) - 1]) for part in (0.25, 0.5, 0.75))
        crossed = int(np.isfinite(sorted_times).sum())
        escaped = int(scan.exits.escaped[members].sum())
        record = Leak(
            parameters=dict(zip(scanned, key[1:].tolist(), strict=True)),
            crossed=crossed,
            escaped=escaped,
            stayed=len(members) - crossed - escaped,
            quartiles=quartiles,
        )
        records.append(record)
    return records
