"""Fitting a blow-up, κ/(position - x)^β, to values that grow with x."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array

# The gaps that are tried, relative to the span of the data. A best fit at either end is no fit.
_GAPS = np.geomspace(1e-3, 50, 600)


@dataclass(frozen=True)
class Pole:
    """value = kappa / (position - x)^beta."""

    position: float
    beta: float
    kappa: float


def three_point_pole(x: Sequence[float], values: Sequence[float]) -> Pole | None:
    """The pole through the last three points, with x increasing. None unless they rise faster than an exponential."""
    if len(x) < 3:
        return None
    (a, b, c), (first, second, third) = x[-3:], map(math.log, values[-3:])
    if not first < second < third:
        return None

    def is_too_near(gap: float) -> bool:
        return math.log1p((c - b) / gap) * (second - first) > math.log1p((b - a) / (gap + c - b)) * (third - second)

    near, far = 1e-9 * (c - a), 1e4 * (c - a)
    if is_too_near(far) or not is_too_near(near):
        return None
    for _ in range(60):
        gap = math.sqrt(near * far)
        near, far = (gap, far) if is_too_near(gap) else (near, gap)
    beta = (third - second) / math.log1p((c - b) / gap)
    return Pole(c + gap, beta, math.exp(min(third + beta * math.log(gap), 700)))


def fit_pole(x: Array, values: Array, errors: Array, position: float | None = None) -> Pole | None:
    """The weighted least-squares pole in log(values), whose relative errors are `errors`.

    For each position the fit is linear, so all positions are tried and there is no local minimum to
    fall into. With `position`, only β and κ are fitted.
    """
    positions = x[-1] + (x[-1] - x[0]) * _GAPS if position is None else np.array([position])
    weights = errors**-2 / (errors**-2).sum()
    nearness, heights = -np.log(positions[:, None] - x), np.log(values)
    across, up = nearness - (nearness @ weights)[:, None], heights - heights @ weights
    betas = (across * up) @ weights / (across**2 @ weights)
    best = int(np.argmin((up - betas[:, None] * across) ** 2 @ weights))
    if not betas[best] > 0 or (position is None and best in (0, len(positions) - 1)):
        return None
    log_kappa = (heights - betas[best] * nearness[best]) @ weights
    return Pole(float(positions[best]), float(betas[best]), math.exp(min(log_kappa, 700)))
