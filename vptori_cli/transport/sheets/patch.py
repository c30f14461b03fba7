"""A band of a sheet as a spline in (τ, σ), and the point of it that is nearest to a given point.

Once a band has been sampled, the search for intersections and the quadrature need no further iterates of the map.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, NdBSpline, make_interp_spline
from scipy.spatial import KDTree

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.newton import newton
from vptori_cli.periodic.space_map import cross
from vptori_cli.transport.sheets.manifold import Manifold

_DEGREE = 7
# The rows that are sampled beyond each end of a band, since a spline is least accurate at its ends.
_SPARE_ROWS = 4
# A band ends where a point is further than this from its middle row's centre, in the metric.
_REACH = 20.0
# The first guess may be further than the nearest sample by this share, which is much faster for distant points.
_SEARCH_SLACK = 0.2
# The most Gauss–Newton steps to a nearest point, and the change of (τ, σ) that ends them.
_STEPS = 8
_TOLERANCE = 1e-7


class Patch:
    """The band of a sheet between two values of σ, or the part of that band which has not escaped.

    Parameters
    ----------
    sheet
        The sheet.
    band
        The least and the greatest σ.
    shape
        The number of samples in a unit of τ, and in a unit of σ.
    metric
        The matrix (3, 3) by which vectors are multiplied before their lengths are measured.

    Attributes
    ----------
    band
        The range of σ that is covered. It is empty if the sheet has escaped before.
    """

    def __init__(self, sheet: Manifold, band: tuple[float, float], shape: tuple[int, int], metric: Array) -> None:
        self.sheet = sheet
        self.metric = metric
        columns, rows = shape
        first, last = math.floor(band[0] * rows) - _SPARE_ROWS, math.ceil(band[1] * rows) + _SPARE_ROWS
        samples = sheet.grid(columns, rows, first, last)
        with np.errstate(all="ignore"):  # The sheet may escape.
            offsets = sheet.wrapped(samples - samples[:, :1, :1])[0]
            is_near = (np.linalg.norm(np.tensordot(metric, offsets, 1), axis=0) < _REACH).all(1)
        count = int(np.cumprod(is_near).sum())
        self._samples = samples[:, :count]
        self._tau = np.arange(columns) / columns
        self._sigma = (first + np.arange(count)) / rows
        self.band = (first / rows, (first + count - 1) / rows if count > _DEGREE else -math.inf)

    def __call__(self, places: Array) -> tuple[Array, Array, Array]:
        """Return W, ∂W/∂τ and ∂W/∂σ, each of shape (3, m), at the places (τ, σ) of shape (2, m)."""
        checkpoint()
        reduced = np.column_stack([places[0] % 1, places[1]])
        points, by_tau, by_sigma = (self._spline(reduced, nu=order).T for order in ((0, 0), (1, 0), (0, 1)))
        return points + np.outer(self.sheet.winding, places[0]), by_tau + self.sheet.winding[:, None], by_sigma

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """Return the places (2, m) nearest to some points (3, m), and the distances, with the sign of their side."""
        tree, known_places = self._tree
        wrapped, turns = self.sheet.wrapped(points)
        guess = known_places[:, tree.query((self.metric @ wrapped).T, eps=_SEARCH_SLACK)[1]] + np.outer([1, 0], turns)

        def correction(places: Array, active: Flags) -> Array:
            gaps, a, b, normals = self._frame(places[:, active], points[:, active])
            steps = np.zeros_like(places)
            steps[:, active] = [(gaps * cross(b, normals)).sum(0), (gaps * cross(normals, a)).sum(0)]
            steps[:, active] /= (normals**2).sum(0) + 1e-300
            steps[1] = (places[1] + steps[1]).clip(*self.band) - places[1]
            return steps

        places = newton(correction, guess, _STEPS, _TOLERANCE).x
        # Far from a sharp fold the iteration may wander off, and then the nearest sample is better.
        (gaps, *_, normals), (first_gaps, *_, first_normals) = (self._frame(each, points) for each in (places, guess))
        is_better = (gaps**2).sum(0) <= (first_gaps**2).sum(0)
        places, gaps = np.where(is_better, places, guess), np.where(is_better, gaps, first_gaps)
        sides = (gaps * np.where(is_better, normals, first_normals)).sum(0)
        return places, np.copysign(np.linalg.norm(gaps, axis=0), sides)

    def _frame(self, places: Array, points: Array) -> tuple[Array, Array, Array, Array]:
        """Return the vectors from the sheet to some points, the two tangents and the normal, all in the metric."""
        feet, by_tau, by_sigma = self(places)
        a, b = self.metric @ by_tau, self.metric @ by_sigma
        return self.metric @ (points - feet), a, b, cross(a, b)

    @cached_property
    def _spline(self) -> NdBSpline:
        columns = len(self._tau)
        half = (_DEGREE + 1) // 2
        periodic = self._samples - self.sheet.winding[:, None, None] * self._tau
        # A periodic spline with equal steps is a convolution of its coefficients with the basis function.
        basis = BSpline.basis_element(np.arange(-half, half + 1.0), extrapolate=False)
        kernel = np.nan_to_num(basis(np.fft.fftfreq(columns, 1 / columns)))
        along_tau = np.fft.irfft(np.fft.rfft(periodic) / np.fft.rfft(kernel), columns)
        along_tau = along_tau[..., np.arange(1 - half, columns + half) % columns]
        along_sigma = make_interp_spline(self._sigma, along_tau.transpose(1, 2, 0), _DEGREE)
        knots = np.arange(-_DEGREE, columns + _DEGREE + 1) / columns
        return NdBSpline((knots, along_sigma.t), np.ascontiguousarray(along_sigma.c.swapaxes(0, 1)), _DEGREE)

    @cached_property
    def _tree(self) -> tuple[KDTree, Array]:
        """A search tree of the samples, with their copies on both sides if the sheet winds, and their places."""
        wrapped, turns = self.sheet.wrapped(self._samples)
        places = np.array([self._tau - turns, self._sigma[:, None] + 0 * turns]).reshape(2, -1)
        copies = (-1, 0, 1) if self.sheet.winding.any() else (0,)
        points = np.hstack([wrapped.reshape(3, -1) + copy * self.sheet.winding[:, None] for copy in copies])
        tree = KDTree((self.metric @ points).T, balanced_tree=False)
        return tree, np.hstack([places + np.array([[copy], [0]]) for copy in copies])
