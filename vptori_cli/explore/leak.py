"""How fast the orbits of a scan meet its conditions."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.explore.scan import Scan


@dataclass(frozen=True)
class Leak:
    """The orbits at one value of the scanned `parameters`: how many `crossed`, `escaped` without that, or `stayed`.

    The `quartiles` are those of all their times. One is infinite if too few have crossed to give it.
    """

    parameters: dict[str, float]
    crossed: int
    escaped: int
    stayed: int
    quartiles: tuple[float, ...]

    @property
    def count(self) -> int:
        return self.crossed + self.escaped + self.stayed


def leaks(scan: Scan) -> list[Leak]:
    """One for each value of the scanned parameters, or just one if the scan is of variables alone."""
    assert scan.exits
    variables, times = scan.orbits.system.definition.variables, scan.exits.time
    scanned = {name: values for name, values in scan.points.items() if name not in variables}
    keys = np.column_stack([np.zeros(len(times)), *scanned.values()])
    values, groups, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    found = []
    for key, members in zip(values, np.split(np.argsort(groups.ravel()), np.cumsum(sizes)[:-1]), strict=True):
        ordered = np.sort(np.nan_to_num(times[members], nan=math.inf))
        quartiles = tuple(float(ordered[math.ceil(part * len(ordered)) - 1]) for part in (0.25, 0.5, 0.75))
        crossed, escaped = int(np.isfinite(ordered).sum()), int(scan.exits.escaped[members].sum())
        parameters = dict(zip(scanned, key[1:].tolist(), strict=True))
        found.append(Leak(parameters, crossed, escaped, len(members) - crossed - escaped, quartiles))
    return found
