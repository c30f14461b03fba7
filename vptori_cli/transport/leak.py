"""Statistics of the exit times of a scan, which show how fast orbits leak out of a region."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.orbits.scan import Scan


@dataclass(frozen=True)
class Leak:
    """The exit statistics of the orbits at one value of the scanned parameters.

    Attributes
    ----------
    parameters
        The values of the scanned parameters.
    free_values
        The values of the free parameters that were not scanned.
    crossed, escaped, undecided, stayed
        The numbers of orbits that met a condition, that escaped without meeting a condition, that the integrator could
        not follow, and that lasted the whole length.
    quartiles
        The three quartiles of the exit times. A quartile is infinite if it is unknown, because too few orbits crossed,
        or because it depends on an orbit that was dropped earlier.
    lower_bounds
        The least values that the quartiles can have. An orbit that met no condition counts here with the time for which
        it was followed.
    """

    parameters: dict[str, float]
    free_values: dict[str, float]
    crossed: int
    escaped: int
    undecided: int
    stayed: int
    quartiles: tuple[float, ...]
    lower_bounds: tuple[float, ...]

    @property
    def count(self) -> int:
        """The total number of orbits."""
        return self.crossed + self.escaped + self.undecided + self.stayed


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
    system = scan.orbits.system
    variables = system.definition.variables
    times = scan.exits.time
    scanned = {name: values for name, values in scan.points.items() if name not in variables}
    parameters = system.parameters_by_name(scan.orbits.parameters)
    free = [name for name in system.definition.own_free if name not in scanned]
    # The column of zeros gives every orbit a key, even if no parameter was scanned.
    keys = np.column_stack([np.zeros(len(times)), *scanned.values()])
    distinct_keys, group_of_orbit, group_sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(group_of_orbit.ravel()), np.cumsum(group_sizes)[:-1])

    records = []
    for key, members in zip(distinct_keys, groups, strict=True):
        sorted_times = np.sort(np.nan_to_num(times[members], nan=math.inf))
        ranks = [math.ceil(part * len(members)) - 1 for part in (0.25, 0.5, 0.75)]
        lower_bounds = np.sort(scan.exits.duration[members])[ranks]
        quartiles = np.where(sorted_times[ranks] == lower_bounds, lower_bounds, math.inf)
        undecided = int(scan.exits.unfinished[members].sum())
        crossed = int(np.isfinite(sorted_times).sum())
        escaped = int(scan.exits.escaped[members].sum())
        record = Leak(
            parameters=dict(zip(scanned, key[1:].tolist(), strict=True)),
            free_values={name: float(parameters[name][members[0]]) for name in free},
            crossed=crossed,
            escaped=escaped,
            undecided=undecided,
            stayed=len(members) - crossed - escaped - undecided,
            quartiles=tuple(quartiles.tolist()),
            lower_bounds=tuple(lower_bounds.tolist()),
        )
        records.append(record)
    return records
