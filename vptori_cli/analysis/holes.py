"""The peaks of S as incipient holes: their shapes, and which of them lie on one orbit."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from vptori_cli.analysis.stretch import Peak, peaks, stretch
from vptori_cli.core.arrays import Array
from vptori_cli.fourier.torus import Torus

# The most peaks that are described.
MAX_PEAKS = 12
# Peaks further apart than this many iterates (or turns of a flow) would too often match by chance.
MAX_ITERATES = 40
# An iterate counts as on a peak within this part of the peak's half-widths.
_ON_PEAK = 0.3
# A streak is at least this many times longer than it is wide.
STREAK_ASPECT = 3.0
# A streak reaches at least this far in θ to each side of its peak.
STREAK_HALF_LENGTH = 0.15
# A hole is an orbit with a peak that stands at least this part of the highest one's height.
_MAIN = 0.9
# The distances from a peak at which S may be tried.
_DISTANCES = np.geomspace(1e-7, 0.5, 48)
# The search for a peak's width begins this many times short of what its curvature suggests.
_SHORT_OF = 4


@dataclass(frozen=True)
class Feature:
    """A peak. It lies on the orbit numbered `orbit`, `iterates` after that orbit's highest peak.

    `half_widths` are measured along its principal axes, longest first, at half its height in log S.
    `direction` is the longest axis, and `angle_to_omega` is in degrees; a spire has neither.
    """

    value: float
    theta: tuple[float, ...]
    orbit: int
    iterates: float
    shape: str
    half_widths: tuple[float, ...]
    direction: tuple[float, ...] | None
    angle_to_omega: float | None


@dataclass(frozen=True)
class Holes:
    """The highest peaks, in order, and the number of distinct orbits among the main ones."""

    peaks: tuple[Feature, ...]
    count: int


def holes(torus: Torus, flow: bool) -> Holes:
    """Describe the peaks of S. A torus with constant S has none."""
    floor = float(np.median(stretch(torus, np.random.default_rng(0).random((len(torus.omega), 64)))))
    found = _distinct(peaks(torus, 2 * MAX_PEAKS, 0.0))
    found = [peak for peak in found if peak.value > floor * (1 + 1e-9)][:MAX_PEAKS]
    shapes = [_axes_and_widths(torus, peak, math.sqrt(peak.value * floor)) for peak in found]

    times = np.arange(-MAX_ITERATES, MAX_ITERATES + 1.0)
    if flow:
        times = np.linspace(-MAX_ITERATES, MAX_ITERATES, 40_001) / (8 * abs(torus.omega).max())
    features: list[Feature] = []
    for peak, (axes, widths) in zip(found, shapes, strict=True):
        orbit, iterates, nearest = len({feature.orbit for feature in features}) + 1, 0.0, _ON_PEAK
        for other in features:
            offsets = (np.array(other.theta) + np.outer(times, torus.omega) - peak.theta + 0.5) % 1 - 0.5
            # A long streak would catch any orbit, so no peak counts as wider than a twentieth of the torus.
            misses = np.linalg.norm(offsets @ axes / np.minimum(widths, 0.05), axis=1)
            if np.linalg.norm(offsets[len(times) // 2] @ axes / widths) < 1:  # two summits of one ridge
                orbit, iterates = other.orbit, other.iterates
                break
            if misses.min() < nearest:
                orbit, iterates, nearest = other.orbit, other.iterates + times[misses.argmin()], misses.min()
        features.append(_feature(torus, peak, orbit, float(iterates), axes, widths))
    main = [f for f in features if math.log(f.value / floor) >= _MAIN * math.log(features[0].value / floor)]
    return Holes(tuple(features), len({feature.orbit for feature in main}))


def _distinct(found: list[Peak]) -> list[Peak]:
    """Several summits of the grid can climb to one peak."""
    kept: list[Peak] = []
    for peak in found:
        apart = 1e-6 if len(peak.theta) == 1 else 2e-3
        if all(abs((peak.theta - other.theta + 0.5) % 1 - 0.5).max() > apart for other in kept):
            kept.append(peak)
    return kept


def _axes_and_widths(torus: Torus, peak: Peak, level: float) -> tuple[Array, Array]:
    """The principal axes (in columns) and the half-widths along them at `level`, longest first."""
    d, step = len(peak.theta), 2e-4
    corners = np.array(list(itertools.product((1, -1), repeat=2)))
    hessian = np.array([
        [corners.prod(1) @ stretch(torus, (peak.theta + step * corners @ np.eye(d)[[a, b]]).T) for a in range(d)]
        for b in range(d)
    ])  # fmt: skip
    curvatures, axes = np.linalg.eigh(hessian / (2 * step) ** 2)
    widths = np.zeros(d)
    for index, sign in itertools.product(range(d), (1, -1)):
        of_a_parabola = math.sqrt(2 * (peak.value - level) / max(abs(curvatures[index]), 1e-300))
        widths[index] += _distance_to(torus, peak.theta, sign * axes[:, index], level, of_a_parabola) / 2
    order = np.argsort(-widths)
    return axes[:, order], widths[order]


def _distance_to(torus: Torus, theta: Array, direction: Array, level: float, expected: float) -> float:
    """How far from a peak S first falls to `level`. Each value costs a sum of the series, so few are taken."""
    distances = np.r_[_DISTANCES, _DISTANCES[-1]]

    @cache
    def height(index: int) -> float:
        return float(stretch(torus, theta + distances[index] * direction)) if index < len(_DISTANCES) else 0.0

    below = max(1, int(np.searchsorted(_DISTANCES, min(expected, _DISTANCES[-1]) / _SHORT_OF)))
    while below > 1 and height(below - 1) < level:
        below -= 1
    while height(below) >= level:
        below += 1
    return float(np.interp(level, [height(below), height(below - 1)], distances[[below, below - 1]]))


def _feature(torus: Torus, peak: Peak, orbit: int, iterates: float, axes: Array, widths: Array) -> Feature:
    common = peak.value, tuple(peak.theta.tolist()), orbit, iterates
    if widths[0] < max(STREAK_ASPECT * widths[-1], STREAK_HALF_LENGTH):
        return Feature(*common, "spire", tuple(widths.tolist()), None, None)
    cosine = float(axes[:, 0] @ torus.omega / np.linalg.norm(torus.omega))
    direction = tuple((axes[:, 0] * math.copysign(1, cosine)).tolist())
    return Feature(*common, "streak", tuple(widths.tolist()), direction, math.degrees(math.acos(min(1, abs(cosine)))))
