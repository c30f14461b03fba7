"""The primary intersection curves of an unstable and a stable sheet, and the lobes between them.

The orbits on the unstable sheet form a torus: the square 0 ≤ τ < 1, σ₀ ≤ σ < σ₀ + 1 with its opposite edges joined. On
a mesh of triangles on it, let D be the signed distance to a band of the stable sheet. D is continuous however the
sheets fold, and is accurate however near they are. Its zeros on the edges are joined into curves. The primary curves
are those that close; any other intersection runs off the edge of the band.

A point of a curve also has coordinates (τₛ, σₛ) on the stable sheet. With the integers a = ±1 and n that suit them,

    g = (τₛ − aτ − nσ, σₛ + σ)

is a function on the curves of the torus. Its harmonic extension gives every point of the unstable sheet a *partner* on
the stable sheet, continuously, and each point of a curve is its own partner. The volume does not depend on the choice
of that extension.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.transport.sheets.manifold import Manifold
from vptori_cli.transport.sheets.patch import Patch

# The steps of the Illinois method that place a zero on an edge.
_ROOT_STEPS = 6
# A change of sign is a zero, and not a jump, if |D| falls to this fraction of its larger end value, or below the floor.
_ROOT_FRACTION = 0.01
_ROOT_FLOOR = 1e-6
# Two zeros of a triangle belong to one curve if their σₛ differ by less than half an iterate and this much growth.
_LINK_GROWTH = 0.1
# The sides of the curves must agree with the sign of D at this share of the vertices.
_LEAST_AGREEMENT = 0.9
# A curve may be turned round a saddle by at most this from the mean, in turns, or else its whole turns are in doubt.
_MAX_TWIST = 0.35
# The first column lies at this fraction of a cell, so that no line of symmetry is a line of the mesh.
_OFFSET = 0.37

# The edges that start at each vertex, as steps in (τ, σ).
_EDGES = np.array([[1, 0], [0, 1], [1, 1]])
# The corners of the two triangles of a cell. For the side that follows each corner: its edge, and if that runs back.
_CORNERS = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])
_SIDES = np.array([[0, 1, 2], [2, 0, 1]])
_RUNS_BACK = np.array([[False, False, True], [False, True, True]])


@dataclass(frozen=True, eq=False)
class Lobes:
    """One fundamental domain of the unstable sheet, cut along the primary curves.

    Attributes
    ----------
    triangles
        The coordinates (τ, σ, τₛ, σₛ) of the corners of each triangle, anticlockwise, of shape (4, 3, m).
    sides
        For each triangle, on which side of the stable sheet it lies.
    curves
        The coordinates (τ, σ) along each curve, of shape (2, k). Its end is its start, or an iterate of its start.
    start
        σ₀.
    """

    triangles: Array
    sides: Flags
    curves: list[Array]
    start: float


class _Mesh:
    """The mesh on the torus. Vertex number j·columns + i has the edges 3·number + (0, 1, 2)."""

    def __init__(self, shape: tuple[int, int], start: float) -> None:
        self.columns, self.rows = shape
        self.start = start
        self.cells = np.indices((self.rows, self.columns)).reshape(2, -1)[::-1]
        self.tails = np.repeat(self.cells, 3, 1)
        self.heads = self.tails + np.tile(_EDGES.T, self.cells.shape[1])
        # These have the shapes (2, 3, triangles) and (3, triangles).
        self.corners = (self.cells[:, None, :, None] + _CORNERS.T[:, :, None]).reshape(2, 3, -1)
        self.runs_back = np.tile(_RUNS_BACK.T, self.cells.shape[1])
        side_tails = np.where(self.runs_back, np.roll(self.corners, -1, 1), self.corners)
        self.sides = 3 * self.number(side_tails) + np.tile(_SIDES.T, self.cells.shape[1])

    def number(self, vertices: Indices) -> Indices:
        """Return the numbers of the vertices (i, j)."""
        return np.asarray(vertices[1] % self.rows * self.columns + vertices[0] % self.columns)

    def places(self, vertices: Array | Indices) -> Array:
        """Return (τ, σ) at fractional vertices (i, j)."""
        return np.array([(vertices[0] + _OFFSET) / self.columns, self.start + vertices[1] / self.rows])

    def along(self, edges: Indices, shares: Array) -> Array:
        """Return (τ, σ) at some fractions of the way along some edges."""
        return self.places(self.tails[:, edges] + shares * (self.heads - self.tails)[:, edges])

    def sides_of(self, is_cut: Flags) -> Flags:
        """Return for each vertex whether an odd number of cut edges lie between it and the first."""
        cuts = is_cut.reshape(self.rows, self.columns, 3)
        first_row: Indices = np.cumsum(cuts[0, :, 0]) - cuts[0, :, 0]
        return np.asarray((first_row + np.cumsum(cuts[..., 1], 0) - cuts[..., 1]).ravel() % 2 == 1)


def find_lobes(unstable: Patch, stable: Patch, start: float, shape: tuple[int, int]) -> Lobes | None:
    """Cut the fundamental domain from σ₀ = `start` along the primary curves, on a mesh with so many columns and rows.

    The result is None if the curves that close do not divide the domain as the sign of D does. The mesh may be too
    coarse for them, or the band of the stable sheet too narrow or too wide.
    """
    mesh = _Mesh(shape, start)
    vertices = mesh.places(mesh.cells)
    partners, distances = stable.nearest(unstable(vertices)[0])
    tails, heads = mesh.number(mesh.tails), mesh.number(mesh.heads)
    (edges,) = np.nonzero((distances[tails] > 0) != (distances[heads] > 0))
    shares, zero_partners, is_zero = _zeros(
        mesh, unstable, stable, edges, distances[tails[edges]], distances[heads[edges]]
    )
    zeros = mesh.along(edges, shares)

    slope, centre = _linear_part(vertices, partners, stable.sheet)
    offsets = zero_partners - slope @ zeros
    numbers = np.full(len(tails), -1)
    numbers[edges[is_zero]] = np.flatnonzero(is_zero)
    loops = _closed_loops(numbers[mesh.sides], offsets[1], 0.5 + _LINK_GROWTH / stable.sheet.exponent)
    for loop in loops:
        if not stable.sheet.winding.any():  # Round a saddle, a point gives τₛ only modulo 1.
            angles = np.unwrap(offsets[0, loop] + stable.sheet.spin * offsets[1, loop], period=1) - centre
            if abs(angles[-1] - angles[0]) > 0.5 or abs(angles.mean() - round(angles.mean())) > _MAX_TWIST:
                return None
            offsets[0, loop] = angles - round(angles.mean()) + centre - stable.sheet.spin * offsets[1, loop]

    kept = np.concatenate([loop[1:] for loop in loops]) if loops else np.zeros(0, int)
    cuts = np.full(len(tails), np.nan)
    cuts[edges[kept]] = shares[kept]
    cut_offsets = np.zeros((2, len(tails)))
    cut_offsets[:, edges[kept]] = offsets[:, kept]
    sides = mesh.sides_of(np.isfinite(cuts))
    agreement = np.mean(sides == (distances > 0))
    is_divided = ((sides[tails] != sides[heads]) == np.isfinite(cuts)).all()
    if not is_divided or max(agreement, 1 - agreement) < (_LEAST_AGREEMENT if loops else 1):
        return None
    if loops:
        vertex_offsets = _harmonic(tails, heads, cuts, cut_offsets)
    else:
        vertex_offsets = partners - slope @ vertices
        if not stable.sheet.winding.any():
            vertex_offsets[0] -= np.rint(vertex_offsets[0] + stable.sheet.spin * vertex_offsets[1] - centre)
    triangles, triangle_sides = _cut_triangles(mesh, sides, vertex_offsets, cuts, cut_offsets)
    triangles[2:] += np.tensordot(slope, triangles[:2], 1)
    return Lobes(triangles, triangle_sides, [np.unwrap(zeros[:, loop], period=1) for loop in loops], start)


def _zeros(
    mesh: _Mesh, unstable: Patch, stable: Patch, edges: Indices, tail_values: Array, head_values: Array
) -> tuple[Array, Array, Flags]:
    """Return where D changes its sign along some edges, the partners there, and whether D is 0 there."""
    old, new = np.zeros(len(edges)), np.ones(len(edges))
    old_values, values = tail_values, head_values
    partners = np.zeros((2, 0))
    for _ in range(_ROOT_STEPS if len(edges) else 0):
        shares = new + (old - new) * abs(values) / (abs(values) + abs(old_values) + 1e-300)
        partners, found = stable.nearest(unstable(mesh.along(edges, shares))[0])
        has_crossed = (found > 0) != (values > 0)
        old, old_values = np.where(has_crossed, new, old), np.where(has_crossed, values, old_values / 2)
        new, values = shares, found
    return new, partners, abs(values) < _ROOT_FRACTION * np.maximum(abs(tail_values), abs(head_values)) + _ROOT_FLOOR


def _linear_part(places: Array, partners: Array, sheet: Manifold) -> tuple[Array, float]:
    """Return the matrix [[a, n], [0, −1]] that best takes places to their partners, and the mean of g₁ + spin·g₂.

    That sum is the angle between the sheets' coordinates. Unlike g₁, it is not changed by a delay of whole iterates.
    """
    choices = [(1, 0)] if sheet.winding.any() else list(itertools.product((1, -1), (0, 1, -1)))
    angles = partners[0] - np.array(choices) @ places + sheet.spin * (partners[1] + places[1])
    means = np.exp(2j * np.pi * angles).mean(1)
    best = int(abs(means).argmax())
    return np.array([choices[best], (0, -1)], float), float(np.angle(means[best])) / (2 * np.pi)


def _closed_loops(zeros: Indices, times: Array, max_jump: float) -> list[Indices]:
    """Join the zeros into closed loops, each of which ends with its first zero.

    `zeros` (3, triangles) holds the number of the zero on each side of each triangle, or −1.
    """
    pairs = np.sort(zeros[:, (zeros >= 0).sum(0) == 2], 0)[1:]
    neighbours: dict[int, list[int]] = {}
    for first, second in pairs[:, abs(times[pairs[0]] - times[pairs[1]]) < max_jump].T.tolist():
        neighbours.setdefault(first, []).append(second)
        neighbours.setdefault(second, []).append(first)
    loops = []
    while neighbours:
        first, (current, *_) = neighbours.popitem()
        loop = [first, current]
        while len(following := neighbours.pop(loop[-1], [])) == 2:
            loop.append(sum(following) - loop[-2])
        if loop[-1] == first:
            loops.append(np.array(loop))
    return loops


def _harmonic(tails: Indices, heads: Indices, cuts: Array, values: Array) -> Array:
    """Return the harmonic functions (2, vertices) that have given values (2, edges) where the edges are cut."""
    is_cut = np.isfinite(cuts)
    ends = np.r_[tails, heads]
    weights = 1 / np.where(np.r_[is_cut, is_cut], np.r_[cuts, 1 - cuts], 1.0).clip(1e-6)
    links = np.r_[~is_cut, ~is_cut]
    entries = np.r_[weights, -weights[links]], (np.r_[ends, ends[links]], np.r_[ends, np.r_[heads, tails][links]])
    sources = [np.bincount(ends, weights * np.r_[row, row]) for row in values]
    return np.asarray(spsolve(coo_array(entries).tocsc(), np.column_stack(sources), "MMD_AT_PLUS_A").T)


def _cut_triangles(mesh: _Mesh, sides: Flags, offsets: Array, cuts: Array, cut_offsets: Array) -> tuple[Array, Flags]:
    """Return (τ, σ, g) at the corners of the triangles, and their sides. A triangle that is cut gives three."""
    numbers = mesh.number(mesh.corners)
    corners = np.concatenate([mesh.places(mesh.corners), offsets[:, numbers]])
    shares = np.where(mesh.runs_back, 1 - cuts[mesh.sides], cuts[mesh.sides])
    zeros = corners + shares * (np.roll(corners, -1, 1) - corners)
    zeros[2:] = cut_offsets[:, mesh.sides]
    is_whole = np.isnan(shares).all(0)
    (cut,) = np.nonzero(~is_whole)
    # The corner a is alone on its side of the curve, which runs from p on ab to q on ca.
    lone = (np.isnan(shares[:, cut]).argmax(0) + 2) % 3
    a, b, c = (corners[:, (lone + step) % 3, cut] for step in range(3))
    p, q = zeros[:, lone, cut], zeros[:, (lone + 2) % 3, cut]
    pieces = [np.stack(each, 1) for each in ((a, p, q), (p, b, c), (p, c, q))]
    lone_sides = sides[numbers[lone, cut]]
    all_sides = np.r_[sides[numbers[0, is_whole]], lone_sides, ~lone_sides, ~lone_sides]
    return np.concatenate([corners[..., is_whole], *pieces], 2), all_sides
