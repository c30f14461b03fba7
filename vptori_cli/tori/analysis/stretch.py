"""The stretching S(θ), which is the largest eigenvalue of DkᵀDk, and its peaks.

The supremum of S diverges as a torus approaches breakup. The peaks are then narrow, so they are found in three stages:

1. S is sampled on a grid that resolves the modes above 1e-7 one and a half times over. For the supremum, the candidates
   are the 8 highest local maxima that reach 90% of the highest.
2. Newton's method refines each candidate on a local polynomial interpolant of Dk, of degree 12 on each axis.
3. The value at the refined θ is computed from the Fourier series itself.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.output import Record
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program
from vptori_cli.systems.units import rough_unit
from vptori_cli.tori.fourier import lattice
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.fourier.spectra import Spectra
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Field, Workspace

# Peaks are sought on a grid that resolves the modes above this amplitude one and a half times over.
_RESOLVED_AMPLITUDE = 1e-7
# Dk is interpolated about a peak by a polynomial of this degree on each axis.
_INTERPOLATION_DEGREE = 12
# A peak can lie between the grid points, so every maximum above this fraction of the highest is refined.
_CANDIDATE_FRACTION = 0.9
# At most this many maxima are refined in the search for the highest peak.
_CANDIDATES = 8
# The spacing of the finite differences in the refinement, in grid cells.
_DIFFERENCE_STEP = 0.02
# The refinement ends when its step is below this many cells.
_STEP_TOLERANCE = 1e-3
# A maximum may move by this many cells. The interpolant is accurate that far, and the limit is not a node.
_MAX_DISPLACEMENT = 3.1
# The refinement makes at most this many steps.
_MAX_STEPS = 12
# If S is nearly constant, only this many of the highest grid points are examined for each peak that is wanted.
_POINTS_PER_PEAK = 200


@dataclass(frozen=True)
class Peak(Record):
    """A local maximum of S, and the θ at which it lies."""

    value: float
    theta: Array


def stretch(torus: Torus, theta: Any) -> Array:
    """Evaluate the stretching S, which is the largest eigenvalue of DkᵀDk.

    Parameters
    ----------
    torus
        The torus.
    theta
        Points θ with shape (d, ...). For a circle, the first axis may be omitted.

    Returns
    -------
    Array
        S(θ), with shape (...).

    Examples
    --------
    For the circle x = θ, p = 0.1 cos(2πθ), the stretching is 1 + (0.2π sin 2πθ)².

    >>> circle = Torus(0.0, [0.618], {}, [[1], [0]], [[0], [1]], [[0, 0], [0, 0.1]])
    >>> stretch(circle, [0.0, 0.25]).round(4).tolist()
    [1.0, 1.3948]
    """
    return largest_eigenvalue(np.moveaxis(torus.tangent(theta), (0, 1), (-2, -1)))


def largest_eigenvalue(tangents: Array) -> Array:
    """Return S, with shape (...), from tangent vectors Dk of shape (..., n, d)."""
    gram = np.einsum("...ia,...ib->ab...", tangents, tangents)
    if len(gram) == 2:
        return np.asarray(_larger_of_two(gram, np.sqrt))
    return np.asarray(np.linalg.eigvalsh(gram.T)[..., -1].T)


def _larger_of_two(gram: Any, sqrt: Callable[[Any], Any]) -> Any:
    """Return the larger eigenvalue of a symmetric 2 × 2 matrix, whose entries may be arrays or symbolic values."""
    (a, b), (_, c) = gram
    return 0.5 * (a + c) + sqrt(0.25 * (a - c) * (a - c) + b * b)


def max_stretch(torus: Torus, workspace: Workspace | None = None) -> Peak:
    """Find the supremum of the stretching S.

    Parameters
    ----------
    torus
        The torus.
    workspace
        The memory for the arrays on the grid. By default a new workspace is used.

    Returns
    -------
    Peak
        The supremum as `value`, and the point `theta` at which it is attained, with shape (d,).

    Examples
    --------
    >>> circle = Torus(0.0, [0.618], {}, [[1], [0]], [[0], [1]], [[0, 0], [0, 0.1]])
    >>> round(max_stretch(circle).value, 4)
    1.3948
    """
    return peaks(torus, _CANDIDATES, _CANDIDATE_FRACTION, workspace, kept=1)[0]


def peaks(
    torus: Torus, count: int, above: float, workspace: Workspace | None = None, kept: int | None = None
) -> list[Peak]:
    """Find the highest local maxima of S.

    Parameters
    ----------
    torus
        The torus.
    count
        The greatest number of maxima that are refined.
    above
        A maximum is ignored if its value on the grid is below this fraction of the highest value.
    workspace
        The memory for the arrays on the grid.
    kept
        The number of refined maxima that are returned. By default all are returned.

    Returns
    -------
    list of Peak
        The peaks, with the highest first.
    """
    workspace = (workspace or Workspace()).cleared()
    # Scaling all the variables alike moves no peak, and the search suits a torus of about unit size.
    size = rough_unit(max(abs(torus.winding).max(), torus.extents.max()) or None)
    if size != 1:
        torus = replace(torus, winding=torus.winding / size, coefficients=torus.coefficients / size)
    grid = lattice.grid_for(torus, _RESOLVED_AMPLITUDE)
    tangents = _tangents(torus, grid, workspace, np.float32)
    heights = workspace.take(grid.shape, np.float32)
    _heights(*torus.winding.shape)(grid.points, winding=torus.winding, tangents=tangents, heights=heights)

    indices, values = _refine_maxima(tangents, torus.winding, _grid_maxima(heights, count, above))
    thetas = grid.theta(indices[np.argsort(-values, kind="stable")][:kept]) % 1.0
    found = [Peak(size**2 * float(value), theta) for value, theta in zip(stretch(torus, thetas.T), thetas, strict=True)]
    return sorted(found, key=lambda peak: -peak.value)


def grid_maximum(torus: Torus, grid: Grid, workspace: Workspace | None = None) -> float:
    """Find the largest S at the points of a grid. Fox and Meiss use this value for the supremum.

    Parameters
    ----------
    torus
        The torus.
    grid
        A grid that retains all the modes of the torus.
    workspace
        The memory for the arrays on the grid.

    Returns
    -------
    float
        The largest value.
    """
    tangents = _tangents(torus, grid, (workspace or Workspace()).cleared(), np.float64)
    return float(largest_eigenvalue(np.moveaxis(tangents, (1, 0), (-2, -1)) + torus.winding).max())


def _tangents(torus: Torus, grid: Grid, workspace: Workspace, precision: type) -> Field:
    """Sample the periodic part of Dk. The shape is (d, n, *grid.shape)."""
    spectra = Spectra(grid, [(1.0, torus)], workspace)
    tangents = workspace.take((spectra.d, spectra.n, *grid.shape), precision)
    for direction, field in zip(np.eye(spectra.d), tangents, strict=True):
        spectra.sampler(grid.derivative(direction), field)()
    return tangents


@cache
def _heights(n: int, d: int) -> Loop:
    """Build the loop for S on a grid. Unless d = 2 it gives the 16-norm of the eigenvalues, which locates the peaks."""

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


def _grid_maxima(heights: Field, count: int, above: float) -> Field:
    """Return the indices (count, d) of the highest grid points that no neighbour exceeds."""
    flat = np.flatnonzero(heights >= above * heights.max())
    if above >= _CANDIDATE_FRACTION and len(flat) > _POINTS_PER_PEAK * count:  # S is nearly flat
        flat = flat[np.argpartition(-heights.flat[flat], _POINTS_PER_PEAK * count)[: _POINTS_PER_PEAK * count]]
    index = np.array(np.unravel_index(flat, heights.shape)).T
    values = heights.flat[flat]
    for offset in itertools.product((1, -1, 0), repeat=heights.ndim):
        higher = values >= heights[*((index + offset) % heights.shape).T]
        index = index[higher]
        values = values[higher]
    return index[np.argsort(-values, kind="stable")[:count]]


def _refine_maxima(tangents: Field, winding: Array, maxima: Field) -> tuple[Array, Array]:
    """Refine grid maxima by Newton's method on an interpolant of Dk. Return fractional indices (count, d) and S."""
    d = maxima.shape[1]
    shape = tangents.shape[2:]
    count = len(maxima)
    nodes = np.arange(-_INTERPOLATION_DEGREE // 2, _INTERPOLATION_DEGREE // 2 + 1)
    indices = (maxima[..., None] + nodes) % np.array(shape)[:, None]
    window = [indices[:, axis].reshape(count, *np.where(np.arange(d) == axis, -1, 1)) for axis in range(d)]
    # Dk at the nodes round each maximum, of shape (count, nodes on each axis..., n, d).
    patches = np.moveaxis(tangents[:, :, *window].astype(float), (2, 1, 0), (0, -2, -1)) + winding
    patches = np.ascontiguousarray(patches)
    weights = np.array(
        [(-1) ** k * math.comb(_INTERPOLATION_DEGREE, k) for k in range(_INTERPOLATION_DEGREE + 1)], dtype=float
    )
    # Positions are in cells from the maximum. They start just off it, because the interpolation divides by them.
    centres = np.full((count, d), 1e-9)
    best = np.zeros((count, d))
    heights = np.zeros(count)
    max_step = np.ones(count)
    for _ in range(_MAX_STEPS):
        values = patches
        for axis in range(d):
            terms = weights / ((centres[:, axis, None] + [-_DIFFERENCE_STEP, 0, _DIFFERENCE_STEP])[..., None] - nodes)
            terms /= terms.sum(-1, keepdims=True)  # the barycentric form of Lagrange's interpolation
            values = (terms @ values.reshape(count, len(nodes), -1)).transpose(0, 2, 1)
        # S on a stencil of 3^d points round each centre.
        field = largest_eigenvalue(values.reshape(count, *winding.shape, -1).transpose(0, 3, 1, 2))
        here = field[:, 3**d // 2]
        higher = here >= heights
        best[higher] = centres[higher]
        heights[higher] = here[higher]
        max_step[~higher] = max_step[~higher] / 3
        # A Newton step along each principal axis, always uphill. A step that lowered S is shortened.
        derivatives = field @ _differences(d)
        curvatures, axes = np.linalg.eigh(derivatives[:, d:].reshape(count, d, d))
        slopes = np.einsum("ca,cab->cb", derivatives[:, :d], axes)
        along_axes = np.clip(slopes / (abs(curvatures) + 1e-9), -max_step[:, None], max_step[:, None])
        step = np.einsum("cab,cb->ca", axes, along_axes)
        step[~higher] = (centres - best)[~higher] / 3
        if abs(step).max() < _STEP_TOLERANCE:
            break
        centres = np.clip(best + step, -_MAX_DISPLACEMENT, _MAX_DISPLACEMENT)
    return maxima + best, heights


@cache
def _differences(d: int) -> Array:
    """Return the matrix of central differences that maps a stencil of 3^d values to the gradient and the Hessian."""
    orders = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]]) / _DIFFERENCE_STEP ** np.arange(3)[:, None]
    units = np.eye(d, dtype=int)
    wanted = [*units, *(a + b for a in units for b in units)]
    return np.array([reduce(np.kron, orders[counts]) for counts in wanted]).T
