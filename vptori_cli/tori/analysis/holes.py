"""The peaks of the stretching S as incipient holes: their shapes, and which of them lie on one orbit.

Heights are measured in log S, above the median of S. The thresholds are conventions, and the count of holes means
little far from breakup.

- The 12 highest peaks are measured along their principal axes, at half their height.
- A peak is a *streak* if it is at least 3 times longer than it is wide, and its half-length is at least 0.15. Any other
  peak is a *spire*.
- Two peaks lie on one orbit if the rotation by ω carries one of them to within 0.3 half-widths of the other, in at most
  40 iterates of a map or 5 turns of a flow.
- The *holes* are the distinct orbits among the peaks that reach 90% of the greatest height.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.tori.analysis.stretch import Peak, peaks, stretch
from vptori_cli.tori.fourier.torus import Torus

# The most peaks that are described.
MAX_PEAKS = 12
# Peaks further apart than this many iterates (or turns of a flow) would too often match by chance.
MAX_ITERATES = 40
# An iterate lies on a peak if it is within this fraction of the peak's half-widths.
_ON_PEAK = 0.3
# In that test no half-width counts as more than this, because a long streak would meet every orbit.
_MAX_MATCHING_WIDTH = 0.05
# One turn of a flow counts as this many iterates.
_ITERATES_PER_TURN = 8
# The orbit of a flow is sampled at this many times.
_FLOW_TIMES = 40_001
# The median of S is taken over this many random points.
_MEDIAN_POINTS = 64
# A streak is at least this many times longer than it is wide.
STREAK_ASPECT = 3.0
# A streak reaches at least this far in θ to each side of its peak.
STREAK_HALF_LENGTH = 0.15
# A hole is an orbit with a peak that reaches this fraction of the greatest height.
_MAIN_PEAK_FRACTION = 0.9
# The distances from a peak at which S may be tried.
_DISTANCES = np.geomspace(1e-7, 0.5, 48)
# The search for the width of a peak starts at the width that its curvature suggests, divided by this number.
_INITIAL_DISTANCE_DIVISOR = 4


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
    """Describe the highest peaks of S, and count the holes.

    Parameters
    ----------
    torus
        The torus.
    flow
        Whether the torus belongs to a flow.

    Returns
    -------
    Holes
        The peaks and the number of holes. A torus with constant S has no peaks.
    """
    median = float(np.median(stretch(torus, np.random.default_rng(0).random((len(torus.omega), _MEDIAN_POINTS)))))
    candidates = _distinct(peaks(torus, 2 * MAX_PEAKS, 0.0))
    highest = [peak for peak in candidates if peak.value > median * (1 + 1e-9)][:MAX_PEAKS]
    if flow:
        times = np.linspace(-MAX_ITERATES, MAX_ITERATES, _FLOW_TIMES) / (_ITERATES_PER_TURN * abs(torus.omega).max())
    else:
        times = np.arange(-MAX_ITERATES, MAX_ITERATES + 1.0)

    features: list[Feature] = []
    for peak in highest:
        half_height = math.sqrt(peak.value * median)
        axes, widths = _axes_and_widths(torus, peak, half_height)
        orbit, iterates = _orbit_of(peak, axes, widths, features, np.outer(times, torus.omega), times)
        features.append(_feature(torus, peak, orbit, iterates, axes, widths))
    heights = [math.log(feature.value / median) for feature in features]
    main_orbits = {
        feature.orbit
        for feature, height in zip(features, heights, strict=True)
        if height >= _MAIN_PEAK_FRACTION * heights[0]
    }
    return Holes(peaks=tuple(features), count=len(main_orbits))


def _orbit_of(
    peak: Peak, axes: Array, widths: Array, higher: list[Feature], rotations: Array, times: Array
) -> tuple[int, float]:
    """Return the number of a peak's orbit, and the peak's time on that orbit. `rotations` is ω times each time."""
    orbit = len({feature.orbit for feature in higher}) + 1
    iterates = 0.0
    least_distance = _ON_PEAK
    for other in higher:
        offsets = (np.array(other.theta) + rotations - peak.theta + 0.5) % 1 - 0.5
        if np.linalg.norm(offsets[len(times) // 2] @ axes / widths) < 1:  # both peaks are maxima of one ridge
            return other.orbit, other.iterates
        distances = np.linalg.norm(offsets @ axes / np.minimum(widths, _MAX_MATCHING_WIDTH), axis=1)
        if distances.min() < least_distance:
            orbit = other.orbit
            iterates = float(other.iterates + times[distances.argmin()])
            least_distance = distances.min()
    return orbit, iterates


def _distinct(found: list[Peak]) -> list[Peak]:
    """Remove repeated peaks. Several maxima on the grid can be refined to the same peak."""
    kept: list[Peak] = []
    for peak in found:
        apart = 1e-6 if len(peak.theta) == 1 else 2e-3
        if all(abs((peak.theta - other.theta + 0.5) % 1 - 0.5).max() > apart for other in kept):
            kept.append(peak)
    return kept


def _axes_and_widths(torus: Torus, peak: Peak, level: float) -> tuple[Array, Array]:
    """Return the principal axes of a peak as columns, and its half-widths at `level`, with the longest first."""
    d = len(peak.theta)
    step = 2e-4
    corners = np.array(list(itertools.product((1, -1), repeat=2)))
    hessian = np.array([
        [corners.prod(1) @ stretch(torus, (peak.theta + step * corners @ np.eye(d)[[a, b]]).T) for a in range(d)]
        for b in range(d)
    ])  # fmt: skip
    curvatures, axes = np.linalg.eigh(hessian / (2 * step) ** 2)
    widths = np.zeros(d)
    for index, sign in itertools.product(range(d), (1, -1)):
        parabola_width = math.sqrt(2 * (peak.value - level) / max(abs(curvatures[index]), 1e-300))
        widths[index] += _distance_to(torus, peak.theta, sign * axes[:, index], level, parabola_width) / 2
    order = np.argsort(-widths)
    return axes[:, order], widths[order]


def _distance_to(torus: Torus, theta: Array, direction: Array, level: float, expected: float) -> float:
    """Return the distance from a peak at which S first falls to `level`. Each value of S is expensive."""
    distances = np.r_[_DISTANCES, _DISTANCES[-1]]

    @cache
    def height(index: int) -> float:
        return float(stretch(torus, theta + distances[index] * direction)) if index < len(_DISTANCES) else 0.0

    below = max(1, int(np.searchsorted(_DISTANCES, min(expected, _DISTANCES[-1]) / _INITIAL_DISTANCE_DIVISOR)))
    while below > 1 and height(below - 1) < level:
        below -= 1
    while height(below) >= level:
        below += 1
    return float(np.interp(level, [height(below), height(below - 1)], distances[[below, below - 1]]))


def _feature(torus: Torus, peak: Peak, orbit: int, iterates: float, axes: Array, widths: Array) -> Feature:
    """Classify a peak as a spire or a streak."""
    spire = Feature(
        value=peak.value,
        theta=tuple(peak.theta.tolist()),
        orbit=orbit,
        iterates=iterates,
        shape="spire",
        half_widths=tuple(widths.tolist()),
        direction=None,
        angle_to_omega=None,
    )
    if widths[0] < max(STREAK_ASPECT * widths[-1], STREAK_HALF_LENGTH):
        return spire
    cosine = float(axes[:, 0] @ torus.omega / np.linalg.norm(torus.omega))
    direction = tuple((axes[:, 0] * math.copysign(1, cosine)).tolist())
    angle = math.degrees(math.acos(min(1, abs(cosine))))
    return replace(spire, shape="streak", direction=direction, angle_to_omega=angle)
