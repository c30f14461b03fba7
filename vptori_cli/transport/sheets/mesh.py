"""Manifolds as triangles and polylines for pictures and files, with more points where they are stretched or bent.

The points start on a grid in the manifold's own coordinates. Each round halves the edges that are too long in the
metric, the longest first, until none is left or the points are used up. Delaunay's method joins the points of a sheet.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import Delaunay

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.monitor import checkpoint
from vptori_cli.transport.sheets.manifold import Manifold


@dataclass(frozen=True)
class MeshSettings:
    """The spacing of the points. Lengths are in the metric, in which a turnstile's sheets are about 3 across."""

    #: A picture needs less precision than a volume, so its manifolds start at this relative size.
    start_size: float = 1e-3
    #: The first points lie at this growth.
    first_growth: float = -5.0
    #: The first grid has this many columns, and this many rows for each unit of growth.
    columns: int = 32
    rows: int = 3
    #: The longest edge of a sheet, and of a curve.
    sheet_edge: float = 0.15
    curve_edge: float = 0.05
    #: The most rounds, and the most points for a cheap system and for a costly one or a flow.
    rounds: int = 10
    points: tuple[int, int] = (12_000, 4_000)
    #: A sheet that grows slowly has only as many points as this many iterates give, but at least the lesser number.
    iterates: int = 2_000_000
    #: Points further than this from the centre are left out, and so are edges of this many times the wanted length.
    reach: float = 5.0
    torn: float = 4.0


MESH = MeshSettings()


@dataclass(frozen=True, eq=False)
class View:
    """The centre (3,) of the region that is shown, and the matrix (3, 3) of its metric."""

    centre: Array
    metric: Array

    def clipped(self, manifold: Manifold, points: Array) -> Array:
        """Return points (3, m), with NaN for those outside the region."""
        with np.errstate(all="ignore"):  # A manifold may escape.
            distances = np.linalg.norm(self.metric @ manifold.wrapped(points - self.centre[:, None])[0], axis=0)
        return np.where(distances < MESH.reach, points, np.nan)

    def lengths(self, points: Array, tails: Indices, heads: Indices) -> Array:
        """Return the lengths of some edges."""
        return np.asarray(np.linalg.norm(np.tensordot(self.metric, points[:, heads] - points[:, tails], 1), axis=0))


def sheet_mesh(sheet: Manifold, end: float, view: View) -> tuple[Array, Indices]:
    """Return the points (3, m) and the triangles (k, 3) of a sheet up to σ = `end`."""
    sheet = replace(sheet, start_size=MESH.start_size)
    system = sheet.map.system
    budget = MESH.points[1] if system.is_flow else system.budget.amount(*MESH.points)
    budget = max(MESH.points[1], min(budget, MESH.iterates // (sheet.depth * sheet.map.period)))
    rows = math.ceil(MESH.rows * (end * sheet.exponent - MESH.first_growth))
    sigma = np.linspace(MESH.first_growth / sheet.exponent, end, rows + 1)
    # A line of constant τ spirals. The mesh takes the angle t = τ + twist(σ), whose lines run straight outwards.
    twist = _twist(sheet, sigma, view)

    def evaluate(places: Array) -> Array:
        checkpoint("making the meshes of the manifolds")
        return view.clipped(sheet, sheet(places[0] - twist(places[1]), places[1]))

    places = np.array(np.meshgrid(np.linspace(0, 1, MESH.columns + 1), sigma)).reshape(2, -1)
    points = evaluate(places)
    aspect = np.array([MESH.columns, MESH.rows * sheet.exponent * 3])
    for remaining in range(MESH.rounds, -1, -1):
        triangles = Delaunay(places.T * aspect).simplices
        edges = np.unique(np.sort(np.stack([triangles, np.roll(triangles, 1, 1)], 2).reshape(-1, 2), 1), axis=0)
        lengths = np.nan_to_num(view.lengths(points, *edges.T))
        room = min((budget - points.shape[1] + 1) // 2, int((lengths > MESH.sheet_edge).sum()))
        if not (remaining and room > 0):
            break
        middles = np.unique(places[:, edges[np.argsort(-lengths)[:room]]].mean(2), axis=1)
        places, points = np.hstack([places, middles]), np.hstack([points, evaluate(middles)])
    is_whole = (view.lengths(points, triangles, np.roll(triangles, 1, 1)) < MESH.torn * MESH.sheet_edge).all(1)
    used, numbers = np.unique(triangles[is_whole], return_inverse=True)
    return points[:, used], numbers.reshape(-1, 3)


def _twist(sheet: Manifold, sigma: Array, view: View) -> Callable[[Array], Array]:
    """Return the shift of τ, as a function of σ, that aligns each loop of a sheet with the loop before it."""
    tau = np.arange(MESH.columns) / MESH.columns
    loops = sheet(np.tile(tau, len(sigma)), np.repeat(sigma, len(tau))).reshape(3, len(sigma), -1)
    with np.errstate(all="ignore"):  # A sheet may escape.
        if sheet.winding.any():
            shifts = np.median(sheet.turns_of(loops) - tau, 1)
        else:
            first_modes = view.metric @ (
                view.clipped(sheet, loops.reshape(3, -1)).reshape(loops.shape) @ np.exp(-2j * np.pi * tau)
            )
            changes = np.angle((first_modes[:, 1:] * first_modes[:, :-1].conj()).sum(0)) / (2 * np.pi)
            # The angle gives a change only modulo 1, so it is taken nearest to that of the linearized sheet.
            expected = sheet.spin * np.diff(sigma)
            shifts = np.cumsum(np.r_[0, expected + (changes - expected + 0.5) % 1 - 0.5])
    rate = sheet.rotation + sheet.spin
    is_known = np.cumprod(abs(shifts - shifts[0] - rate * (sigma - sigma[0])) < 1e3) > 0
    return lambda values: rate * values + np.interp(values, sigma[is_known], (shifts - rate * sigma)[is_known])


def curve_points(curve: Manifold, end: float, view: View) -> Array:
    """Return the points (3, m) of a manifold of one dimension, up to σ = `end` or until it leaves the view."""
    sigma = np.linspace(MESH.first_growth / curve.exponent, end, 8 * MESH.columns)
    points = view.clipped(curve, curve(0 * sigma, sigma))
    for _ in range(MESH.rounds):
        count = int(np.cumprod(np.isfinite(points[0])).sum())
        sigma, points = sigma[:count], points[:, :count]
        (long,) = np.nonzero(view.lengths(points, np.arange(count - 1), np.arange(1, count)) > MESH.curve_edge)
        if not 0 < len(long) < MESH.points[1] - count:
            break
        middles = (sigma[long] + sigma[long + 1]) / 2
        sigma = np.insert(sigma, long + 1, middles)
        points = np.insert(points, long + 1, view.clipped(curve, curve(0 * middles, middles)), 1)
    return points[:, : int(np.cumprod(np.isfinite(points[0])).sum())]
