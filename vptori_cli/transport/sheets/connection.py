"""An unstable and a stable sheet that run towards each other, and the place at which they are compared.

That place is halfway between their two ends, where neither has been stretched much. Distances are measured in the
metric that makes the sheets round, so that the units and any linear change of the variables have no effect.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.status import Status, Termination
from vptori_cli.periodic.space_map import SpaceMap
from vptori_cli.transport.sheets.manifold import Manifold

# The halfway point is sought within this range of log μ^σ, at so many values of τ, and of σ in each iterate.
_GROWTHS = (-9.0, 7.0)
_COLUMNS = 24
_ROWS = 8
# The metric comes from the sheets over this much growth before it.
_SAMPLED_GROWTH = 3.0
# A point has escaped, and does not count for the metric, if it is this many times further out than nine in ten are.
_OUTLIER = 5.0


@dataclass(frozen=True, eq=False)
class Connection:
    """Two sheets.

    Attributes
    ----------
    unstable, stable
        The sheets.
    direction, middle
        The *progress* direction·x − middle is −1/2 at the start of the unstable sheet, and 1/2 at that of the other.
    halfway
        The σ of each sheet at which its mean progress is 0.
    samples
        Points (3, m) of the two sheets, up to there.
    setback
        How far an orbit of either sheet falls back behind the halfway plane, once it has crossed it towards its end.
    """

    unstable: Manifold
    stable: Manifold
    direction: Array
    middle: float
    halfway: tuple[float, float]
    samples: Array
    setback: float

    @property
    def centre(self) -> Array:
        """A point (3,) in the middle of the sheets."""
        return np.asarray(self.samples.mean(1))

    @property
    def metric(self) -> Array:
        """The matrix (3, 3) that makes the sheets round."""
        return np.linalg.inv(np.linalg.cholesky(np.cov(self.samples)))

    @property
    def unit_volume(self) -> float:
        """The user's volume of a unit cube of the metric."""
        return float(self.unstable.map.density(self.samples).mean() / np.linalg.det(self.metric))

    def with_map(self, space_map: SpaceMap) -> Connection:
        """Return the same sheets, with a map that has another time step."""
        return replace(self, unstable=replace(self.unstable, map=space_map), stable=replace(self.stable, map=space_map))

    def refined(self, factor: float) -> Connection:
        """Return the same sheets, with a time step that is shorter by a factor."""
        space_map = self.unstable.map
        return self.with_map(replace(space_map, return_map=space_map.return_map.refined(factor)))


def connect(unstable: Manifold, stable: Manifold, direction: Array, middle: float) -> Connection | Termination:
    """Follow two sheets until they have come half of the way."""
    halfway = []
    samples = []
    setback = 0.0
    for sheet, sign in ((unstable, 1), (stable, -1)):
        checkpoint("growing the manifolds")
        rows = _ROWS * math.ceil(sheet.exponents[1])
        first, last = (round(growth / sheet.exponent * rows) for growth in _GROWTHS)
        points = sheet.wrapped(sheet.grid(_COLUMNS, rows, first, last))[0]
        with np.errstate(all="ignore"):  # A part of the sheet may escape, and then counts as halfway.
            values = sign * (np.tensordot(direction, points, 1) - middle)
        is_kept = abs(values) < 2
        progress = np.where(is_kept, values, 0.0).mean(1)
        row = int((progress >= 0).argmax())
        if not (row and is_kept[row].mean() > 1 / 2):
            fate = "turns back" if is_kept.all() else "escapes"
            name = "stable" if sheet.is_stable else "unstable"
            return Termination(Status.NO_ORBIT, f"the {name} sheet {fate} before it has come half of the way")
        halfway.append((first + row - progress[row] / (progress[row] - progress[row - 1])) / rows)
        sampled = slice(max(0, row - math.ceil(_SAMPLED_GROWTH / sheet.exponent * rows)), row + 1)
        samples.append(points[:, sampled][:, is_kept[sampled]])
        # These are the orbits from one iterate and a half beyond the halfway point, in order towards their end.
        orbits = np.where(is_kept, values, 0.0)[: row + 3 * rows // 2][::-1]
        orbits = orbits[: len(orbits) // rows * rows].reshape(-1, rows * _COLUMNS)
        setback = max(setback, float((orbits * np.logical_or.accumulate(orbits < 0)).max()))
    together = np.hstack(samples)
    offsets = abs(together - np.median(together, 1, keepdims=True))
    is_near = (offsets <= _OUTLIER * np.quantile(offsets, 0.9, 1, keepdims=True)).all(0)
    return Connection(unstable, stable, direction, middle, (halfway[0], halfway[1]), together[:, is_near], setback)
