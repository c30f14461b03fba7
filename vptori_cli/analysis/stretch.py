"""The stretching S(θ), the largest eigenvalue of DkᵀDk, and its peaks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.fourier import lattice
from vptori_cli.fourier.grid import Grid
from vptori_cli.fourier.spectra import Spectra
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Field, Workspace
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program
from vptori_cli.systems.units import rough_unit

# Peaks are sought on a grid that resolves the modes above this amplitude one and a half times over.
_VISIBLE = 1e-7
# Dk is interpolated about a peak by a polynomial of this degree on each axis.
_STENCIL = 12
# A peak can fall between the grid's points, so all within this factor of the highest are polished.
_RIVAL = 0.9
# At most this many peaks are polished in the search for the highest.
_CANDIDATES = 8
# The spacing of the finite differences that polish a peak, in cells.
_PROBE = 0.02
# A peak is polished until its step is below this many cells.
_LAST_STEP = 1e-3
# It may move this many cells. The interpolant is good that far, and no place falls on a node.
_REACH = 3.1


@dataclass(frozen=True)
class Peak:
    """A local maximum of S, and the θ at which it lies."""

    value: float
    theta: Array


def stretch(torus: Torus, theta: Any) -> Array:
    """S at θ of shape (d, ...), from the Fourier series."""
    return largest_eigenvalue(np.moveaxis(torus.tangent(theta), (0, 1), (-2, -1)))


def largest_eigenvalue(tangents: Array) -> Array:
    """S from Dk of shape (..., n, d)."""
    gram = np.einsum("...ia,...ib->ab...", tangents, tangents)
    if len(gram) == 2:
        return np.asarray(_larger_of_two(gram, np.sqrt))
    return np.asarray(np.linalg.eigvalsh(gram.T)[..., -1].T)


def _larger_of_two(gram: Any, sqrt: Callable[[Any], Any]) -> Any:
    (a, b), (_, c) = gram
    return 0.5 * (a + c) + sqrt(0.25 * (a - c) * (a - c) + b * b)


def max_stretch(torus: Torus, workspace: Workspace | None = None) -> Peak:
    """The supremum of S and where it lies."""
    return peaks(torus, _CANDIDATES, _RIVAL, workspace, kept=1)[0]


def peaks(
    torus: Torus, count: int, above: float, workspace: Workspace | None = None, kept: int | None = None
) -> list[Peak]:
    """The highest local maxima of S, down to the fraction `above` of the highest.

    They are found on a grid and polished by local interpolation of Dk. The highest `kept` (by default all) are
    returned, with values from the Fourier series itself.
    """
    workspace = (workspace or Workspace()).cleared()
    # Scaling all the variables alike moves no peak, and the search suits a torus of about unit size.
    size = rough_unit(max(abs(torus.winding).max(), torus.extents.max()) or None)
    if size != 1:
        torus = replace(torus, winding=torus.winding / size, coefficients=torus.coefficients / size)
    grid = lattice.grid_for(torus, _VISIBLE)
    tangents = _tangents(torus, grid, workspace, np.float32)
    heights = workspace.take(grid.shape, np.float32)
    _heights(*torus.winding.shape)(grid.points, winding=torus.winding, tangents=tangents, heights=heights)

    places, values = _polish(tangents, torus.winding, _summits(heights, count, above))
    thetas = grid.theta(places[np.argsort(-values, kind="stable")][:kept]) % 1.0
    found = [Peak(size**2 * float(value), theta) for value, theta in zip(stretch(torus, thetas.T), thetas, strict=True)]
    return sorted(found, key=lambda peak: -peak.value)


def grid_maximum(torus: Torus, grid: Grid, workspace: Workspace | None = None) -> float:
    """The largest S at the points of a grid that holds all the torus's modes. The paper takes this for sup S."""
    tangents = _tangents(torus, grid, (workspace or Workspace()).cleared(), np.float64)
    return float(largest_eigenvalue(np.moveaxis(tangents, (1, 0), (-2, -1)) + torus.winding).max())


def _tangents(torus: Torus, grid: Grid, workspace: Workspace, precision: type) -> Field:
    """The periodic part of Dk, of shape (d, n, *grid.shape)."""
    spectra = Spectra(grid, [(1.0, torus)], workspace)
    tangents = workspace.take((spectra.d, spectra.n, *grid.shape), precision)
    for direction, field in zip(np.eye(spectra.d), tangents, strict=True):
        spectra.sampler(grid.derivative(direction), field)()
    return tangents


@cache
def _heights(n: int, d: int) -> Loop:
    """S on a grid. Beyond two dimensions it is the 16-norm of the eigenvalues, which is enough to find peaks."""

    def write(program: Program) -> None:
        tangents = program.constants("winding", n, d) + program.load("tangents", d, n).T
        gram = tangents.T @ tangents
        if d == 2:
            height = _larger_of_two(gram, partial(program.apply, "sqrt"))
        else:
            for _ in range(4):
                gram = gram @ gram
            height = np.trace(gram)
            for _ in range(4):
                height = program.apply("sqrt", height)
        program.store("heights", np.array([height]))

    return Loop(write)


def _summits(heights: Field, count: int, above: float) -> Field:
    """The indices, of shape (count, d), of the highest points that no neighbour exceeds."""
    flat = np.flatnonzero(heights >= above * heights.max())
    if above >= _RIVAL and len(flat) > 200 * count:  # S is nearly flat
        flat = flat[np.argpartition(-heights.flat[flat], 200 * count)[: 200 * count]]
    index, values = np.array(np.unravel_index(flat, heights.shape)).T, heights.flat[flat]
    for offset in itertools.product((1, -1, 0), repeat=heights.ndim):
        higher = values >= heights[*((index + offset) % heights.shape).T]
        index, values = index[higher], values[higher]
    return index[np.argsort(-values, kind="stable")[:count]]


def _polish(tangents: Field, winding: Array, summits: Field) -> tuple[Array, Array]:
    """Newton's method from each summit, on a local interpolant of Dk. Returns fractional indices and heights."""
    d, shape, count = summits.shape[1], tangents.shape[2:], len(summits)
    nodes = np.arange(-_STENCIL // 2, _STENCIL // 2 + 1)
    places = (summits[..., None] + nodes) % np.array(shape)[:, None]
    window = [places[:, axis].reshape(count, *np.where(np.arange(d) == axis, -1, 1)) for axis in range(d)]
    # Dk at the nodes round each summit, of shape (count, nodes on each axis..., n, d).
    patches = np.moveaxis(tangents[:, :, *window].astype(float), (2, 1, 0), (0, -2, -1)) + winding
    patches = np.ascontiguousarray(patches)
    weights = np.array([(-1) ** k * math.comb(_STENCIL, k) for k in range(_STENCIL + 1)], dtype=float)
    # Places are in cells from the summit. They start just off it, since the interpolation divides by that distance.
    centres, best, heights = np.full((count, d), 1e-9), np.zeros((count, d)), np.zeros(count)
    reach = np.ones(count)
    for _ in range(12):
        values = patches
        for axis in range(d):
            terms = weights / ((centres[:, axis, None] + [-_PROBE, 0, _PROBE])[..., None] - nodes)
            terms /= terms.sum(-1, keepdims=True)  # the barycentric form of Lagrange's interpolation
            values = (terms @ values.reshape(count, len(nodes), -1)).transpose(0, 2, 1)
        # S on a stencil of 3^d points round each centre.
        field = largest_eigenvalue(values.reshape(count, *winding.shape, -1).transpose(0, 3, 1, 2))
        here = field[:, 3**d // 2]
        higher = here >= heights
        best[higher], heights[higher], reach[~higher] = centres[higher], here[higher], reach[~higher] / 3
        # A Newton step along each principal axis, always uphill. After a step that lost height, a shorter one.
        derivatives = field @ _differences(d)
        curvatures, axes = np.linalg.eigh(derivatives[:, d:].reshape(count, d, d))
        slopes = np.einsum("ca,cab->cb", derivatives[:, :d], axes)
        along_axes = np.clip(slopes / (abs(curvatures) + 1e-9), -reach[:, None], reach[:, None])
        step = np.einsum("cab,cb->ca", axes, along_axes)
        step[~higher] = (centres - best)[~higher] / 3
        if abs(step).max() < _LAST_STEP:
            break
        centres = np.clip(best + step, -_REACH, _REACH)
    return summits + best, heights


@cache
def _differences(d: int) -> Array:
    """Central differences: from values on a 3^d stencil to the gradient and then the Hessian, in columns."""
    orders = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]]) / _PROBE ** np.arange(3)[:, None]
    units = np.eye(d, dtype=int)
    wanted = [*units, *(a + b for a in units for b in units)]
    return np.array([reduce(np.kron, orders[counts]) for counts in wanted]).T
