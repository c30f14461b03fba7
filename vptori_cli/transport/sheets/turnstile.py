"""The turnstile between an unstable and a stable sheet, on finer and finer meshes until its volume has converged.

The sheets are compared halfway between their two ends, where neither has been stretched much. Distances are measured in
the metric that makes them round there, so that the units and any linear change of the variables have no effect. Each
mesh has its own samples of the sheets, and for a flow its own time step, so the differences between the volumes on the
last three meshes include all the sources of error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.status import Status, Termination
from vptori_cli.transport.sheets.intersection import Lobes, find_lobes
from vptori_cli.transport.sheets.manifold import Manifold
from vptori_cli.transport.sheets.patch import Patch
from vptori_cli.transport.sheets.volume import lobe_volumes


@dataclass(frozen=True)
class TurnstileSettings:
    """The sizes of the work. Growth is the logarithm of the stretching of the linearized map."""

    #: The number of columns of each mesh. It has as many rows, or more if an iterate has more than `growth_per_square`.
    sizes: tuple[int, ...] = (24, 36, 54, 80, 120, 180, 270)
    growth_per_square: float = 1.5
    #: The wanted relative error of the volume.
    tolerance: float = 1e-6
    #: A mesh is costly if it has more cells than this, or if its samples take more iterates, for a cheap system and for
    #: a costly one. It is made only if there are not yet three volumes, or if they leave this relative error.
    max_cells: int = 15_000
    max_iterates: tuple[int, int] = (5_000_000, 1_000_000)
    costly_tolerance: float = 1e-4
    #: No mesh is made that costs this many times more.
    max_excess: float = 12.0
    #: The error is at least this share of the volume of a unit cube of the metric, for round-off.
    floor: float = 1e-14
    #: The error falls by this factor from one mesh to the next.
    gain: float = 5.0
    #: The halfway point is sought within this range of growth, at so many values of τ and of σ in each iterate.
    growths: tuple[float, float] = (-3.0, 4.0)
    survey: tuple[int, int] = (24, 8)
    #: The band of the stable sheet reaches this much growth beyond its halfway domain. Each value is tried in turn.
    margins: tuple[float, ...] = (1.0, 0.5, 2.0)
    #: Each mesh of a flow has a time step that is shorter by this factor.
    time_refinement: float = 1.15


TURNSTILE = TurnstileSettings()


@dataclass(frozen=True, eq=False)
class Connection:
    """An unstable and a stable sheet that run towards each other.

    Attributes
    ----------
    unstable, stable
        The sheets.
    halfway
        The σ of each sheet at which it has come half of the way.
    metric
        The matrix (3, 3) that makes the sheets round.
    centre
        A point (3,) in the middle of the sheets.
    """

    unstable: Manifold
    stable: Manifold
    halfway: tuple[float, float]
    metric: Array
    centre: Array


@dataclass(frozen=True, eq=False)
class Flux:
    """The larger of the volumes that cross in the two directions, its error, and the curves (τ, σ) of `Lobes`."""

    volume: float
    error: float
    curves: list[Array]


def connect(unstable: Manifold, stable: Manifold, direction: Array, middle: float) -> Connection | Termination:
    """Follow two sheets to the plane direction·x = `middle`, which the unstable one reaches from below."""
    columns, rows = TURNSTILE.survey
    halfway = []
    samples = []
    for sheet, sign in ((unstable, 1), (stable, -1)):
        checkpoint("growing the manifolds")
        density = rows * math.ceil(sheet.exponents[1])
        first, last = (round(growth / sheet.exponent * density) for growth in TURNSTILE.growths)
        points = sheet.wrapped(sheet.grid(columns, density, first, last))[0]
        with np.errstate(all="ignore"):  # The sheet may escape.
            progress = sign * (np.tensordot(direction, points, 1) - middle).mean(1)
        row = int((~(progress < 0)).argmax())
        if not (row and progress[row] >= 0):
            fate = "turns back" if np.isfinite(progress).all() else "escapes"
            name = "stable" if sheet.is_stable else "unstable"
            return Termination(Status.NO_ORBIT, f"the {name} sheet {fate} before it has come half of the way")
        halfway.append((first + row - progress[row] / (progress[row] - progress[row - 1])) / density)
        samples.append(points[:, : row + 1].reshape(3, -1))
    together = np.hstack(samples)
    metric = np.linalg.inv(np.linalg.cholesky(np.cov(together)))
    return Connection(unstable, stable, (halfway[0], halfway[1]), metric, together.mean(1))


def flux_through(connection: Connection) -> Flux | Termination:
    """Compute the volume that crosses in one iterate of F."""
    unstable, stable = connection.unstable, connection.stable
    space_map = unstable.map
    steps = space_map.period * space_map.return_map.step_count(np.ones(1))
    max_samples = space_map.system.budget.amount(*TURNSTILE.max_iterates) / (steps * max(unstable.depth, stable.depth))
    floor = TURNSTILE.floor * float(space_map.density(connection.centre[:, None])[0]) / np.linalg.det(connection.metric)
    stretch = max(1.0, max(*unstable.exponents, *stable.exponents) / TURNSTILE.growth_per_square)
    start = connection.halfway[0] - 0.5
    reaches = [0.5 + margin / stable.exponent for margin in TURNSTILE.margins]
    bands = [(connection.halfway[1] - max(reaches), connection.halfway[1] + reach) for reach in reaches]

    volumes: list[float] = []
    best: Flux | None = None
    for level, size in enumerate(TURNSTILE.sizes):
        shape = size, round(size * stretch)
        excess = math.prod(shape) / min(max_samples, TURNSTILE.max_cells)
        is_enough = best and len(volumes) > 2 and not 0 < TURNSTILE.costly_tolerance * best.volume < best.error
        if level > 2 and excess > (1 if is_enough else TURNSTILE.max_excess):
            break
        checkpoint(f"intersecting the sheets on a mesh of {shape[0]} by {shape[1]}")
        return_map = space_map.return_map.refined(TURNSTILE.time_refinement**level)
        unstable, stable = (replace(each, map=replace(each.map, return_map=return_map)) for each in (unstable, stable))
        domain = Patch(unstable, (start, start + 1), shape, connection.metric)
        if domain.band[1] < start + 1:
            return Termination(Status.NO_ORBIT, "a part of the unstable sheet escapes before it meets the stable sheet")
        for band in bands:
            patch = Patch(stable, band, shape, connection.metric)
            if patch.band[1] > patch.band[0] and (lobes := find_lobes(domain, patch, start, shape)):
                break
        else:
            continue
        needed = _needed_band(lobes, stable)
        bands = [needed, *(each for each in bands if each is not band)] if not volumes else bands
        if not patch.band[0] <= lobes.triangles[3].min() <= lobes.triangles[3].max() <= patch.band[1]:
            patch = Patch(stable, needed, shape, connection.metric)
        volume = max(lobe_volumes(domain, patch, lobes, 3 + level))
        if not math.isfinite(volume):
            continue
        volumes.append(volume)
        if len(volumes) > 1:
            changes = abs(np.diff(volumes[-3:]))
            error = max(changes[-1], changes[0] / TURNSTILE.gain) + floor
            best = Flux(volume, error, lobes.curves) if volume > 2 * error else Flux(0.0, volume + error, [])
            if len(volumes) > 2 and error < TURNSTILE.tolerance * volume + 2 * floor:
                break
    reason = "the sheets are too tangled, or too far apart, for their primary intersections to be told from the others"
    return best or Termination(Status.NO_ORBIT, reason)


def _needed_band(lobes: Lobes, stable: Manifold) -> tuple[float, float]:
    """Return the range of σ of the partners, with a margin for the changes on a finer mesh."""
    partners = lobes.triangles[3]
    margin = min(1.0, 0.25 / stable.exponent) + 0.1 * float(np.ptp(partners))
    return float(partners.min()) - margin, float(partners.max()) + margin
