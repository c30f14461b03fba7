"""The turnstile between an unstable and a stable sheet, on finer and finer meshes until its volume has converged.

Each mesh has its own samples of the sheets, and for a flow its own time step, so the differences between the volumes on
the last three meshes include the errors of interpolation, integration and quadrature. If the sheets are too tangled for
the meshes, the volume is so large that it can be counted instead.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.status import Status, Termination
from vptori_cli.transport.sheets.connection import Connection
from vptori_cli.transport.sheets.counting import counted_volume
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
    #: The search ends if this many meshes in succession have failed, unless the sheets are so near in the metric, at
    #: nine in ten points, that the meshes are only too coarse.
    max_failures: int = 3
    near: float = 0.1
    #: The volume is also counted if its error exceeds this share of the volume of a unit cube of the metric.
    countable: float = 1e-3
    #: The error is at least this share of that volume, for round-off.
    floor: float = 1e-12
    #: It is also at least this share of the volume itself, for the start of the sheets, which all the meshes share.
    relative_floor: float = 1e-9
    #: The error falls by this factor from one mesh to the next. It falls less evenly where two curves nearly touch, so
    #: the error that is reported is larger by a second factor.
    gain: float = 5.0
    caution: float = 2.0
    #: The band of the stable sheet reaches this much growth beyond its halfway domain. Each value is tried in turn.
    margins: tuple[float, ...] = (1.0, 0.5, 2.0)
    #: Each mesh of a flow has a time step that is shorter by this factor.
    time_refinement: float = 1.15


TURNSTILE = TurnstileSettings()


@dataclass(frozen=True, eq=False)
class Flux:
    """The volume that crosses, its error, the method that gave it, and the curves (τ, σ) of `Lobes`."""

    volume: float
    error: float
    method: str
    curves: list[Array]


def flux_through(connection: Connection) -> Flux | Termination:
    """Compute the volume that crosses in one iterate of F."""
    best = _flux_by_meshes(connection)
    error = best.error if best else math.inf
    if error > TURNSTILE.countable * connection.unit_volume and (counted := counted_volume(connection)):
        best = Flux(*counted, "counting", []) if counted[1] < error else best
    reason = "no closed intersection of the sheets was found, and the orbits that cross them could not be counted"
    advice = "the sheets may be too tangled, which a smaller perturbation avoids; `scan --until` times the leak"
    return best or Termination(Status.NO_ORBIT, reason, advice)


def _flux_by_meshes(connection: Connection) -> Flux | None:
    unstable, stable = connection.unstable, connection.stable
    space_map = unstable.map
    steps = space_map.period * space_map.return_map.step_count(np.ones(1)) * max(unstable.depth, stable.depth)
    max_cells = min(TURNSTILE.max_cells, space_map.system.budget.amount(*TURNSTILE.max_iterates) / steps)
    floor = TURNSTILE.floor * connection.unit_volume
    stretch = max(1.0, max(*unstable.exponents, *stable.exponents) / TURNSTILE.growth_per_square)
    reaches = [0.5 + margin / stable.exponent for margin in TURNSTILE.margins]
    bands = [(connection.halfway[1] - max(reaches), connection.halfway[1] + reach) for reach in reaches]

    volumes: list[float] = []
    best: Flux | None = None
    failures = 0
    for level, size in enumerate(TURNSTILE.sizes):
        shape = size, round(size * stretch)
        is_enough = best and len(volumes) > 2 and not 0 < TURNSTILE.costly_tolerance * best.volume < best.error
        is_too_costly = level > 2 and math.prod(shape) > max_cells * (1 if is_enough else TURNSTILE.max_excess)
        if is_too_costly or (failures == TURNSTILE.max_failures and not _are_near(connection, shape, bands[0])):
            break
        checkpoint(f"intersecting the sheets on a mesh of {shape[0]} by {shape[1]}")
        found = _on_mesh(connection.refined(TURNSTILE.time_refinement**level), shape, bands, 3 + level)
        failures = 0 if found else failures + 1
        if not found:
            continue
        volume, lobes = found
        if not volumes:
            bands.insert(0, _needed_band(lobes, stable))
        volumes.append(volume)
        if len(volumes) > 1:
            changes = abs(np.diff(volumes[-3:]))
            error = float(max(changes[-1], changes[0] / TURNSTILE.gain) + floor + TURNSTILE.relative_floor * volume)
            best = Flux(volume, TURNSTILE.caution * error, "sheets", lobes.curves)
            if volume < best.error:
                best = Flux(0.0, volume + best.error, "sheets", [])
            if len(volumes) > 2 and error < TURNSTILE.tolerance * volume + 2 * floor:
                break
    return best


def _are_near(connection: Connection, shape: tuple[int, int], band: tuple[float, float]) -> bool:
    """Return whether the halfway loop of the unstable sheet lies near a band of the stable sheet."""
    patch = Patch(connection.stable, band, shape, connection.metric)
    points = connection.unstable(np.arange(shape[0]) / shape[0], np.full(shape[0], connection.halfway[0]))
    if patch.band[1] < band[1] or not np.isfinite(points).all():
        return False
    return bool(np.quantile(abs(patch.nearest(points)[1]), 0.9) < TURNSTILE.near)


def _on_mesh(
    connection: Connection, shape: tuple[int, int], bands: list[tuple[float, float]], order: int
) -> tuple[float, Lobes] | None:
    """Return the larger of the volumes in the two directions, from the first band that gives the primary curves."""
    start = connection.halfway[0] - 0.5
    domain = Patch(connection.unstable, (start, start + 1), shape, connection.metric)
    if domain.band[1] < start + 1:
        return None
    for patch in _distinct_patches(connection, shape, bands):
        if lobes := find_lobes(domain, patch, start, shape):
            partners = lobes.triangles[3]
            if partners.min() < patch.band[0] or partners.max() > patch.band[1]:
                patch = Patch(connection.stable, _needed_band(lobes, connection.stable), shape, connection.metric)
            volume = max(lobe_volumes(domain, patch, lobes, order)) if partners.max() <= patch.band[1] else math.nan
            return (volume, lobes) if math.isfinite(volume) else None
    return None


def _distinct_patches(
    connection: Connection, shape: tuple[int, int], bands: list[tuple[float, float]]
) -> Iterator[Patch]:
    """Yield the bands of the stable sheet, except those that its escape makes empty or equal to an earlier one."""
    seen = []
    for band in bands:
        patch = Patch(connection.stable, band, shape, connection.metric)
        if patch.band[0] < patch.band[1] and patch.band not in seen:
            seen.append(patch.band)
            yield patch


def _needed_band(lobes: Lobes, stable: Manifold) -> tuple[float, float]:
    """Return the range of σ of the partners, with a margin for the changes on a finer mesh."""
    partners = lobes.triangles[3]
    margin = min(1.0, 0.25 / stable.exponent) + 0.1 * float(np.ptp(partners))
    return float(partners.min()) - margin, float(partners.max()) + margin
