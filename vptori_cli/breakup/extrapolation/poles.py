"""Fitting the power law  value = κ / (position − x)^β  to values that blow up as x increases."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array

# The distances from the last point to the pole that `fit_pole` tries, relative to the span of the data.
_RELATIVE_GAPS = np.geomspace(1e-3, 50, 600)
# The range of this relative distance for `three_point_pole`.
_MIN_THREE_POINT_GAP = 1e-9
_MAX_THREE_POINT_GAP = 1e4
# The logarithm of κ is capped at this value, so that κ does not overflow.
_MAX_LOG_KAPPA = 700


@dataclass(frozen=True)
class Pole:
    """The power law value = kappa / (position − x)^beta."""

    position: float
    beta: float
    kappa: float


def three_point_pole(x: Sequence[float], values: Sequence[float]) -> Pole | None:
    """Return the power law that passes exactly through the last three points.

    With the abscissae a < b < c and the pole at c + g, each of the two intervals gives an exponent:

        log(v_b/v_a) / log(1 + (b − a)/(g + c − b))    and    log(v_c/v_b) / log(1 + (c − b)/g).

    The gap g at which the two exponents agree is found by Brent's method in log g.

    Parameters
    ----------
    x
        Increasing abscissae.
    values
        Positive values at these abscissae.

    Returns
    -------
    Pole or None
        None if there are fewer than three points, or if they do not rise faster than an exponential.

    Examples
    --------
    >>> pole = three_point_pole([0.0, 0.5, 0.75], [3.0, 12.0, 48.0])
    >>> round(pole.position, 6), round(pole.beta, 6), round(pole.kappa, 6)
    (1.0, 2.0, 3.0)
    """
    if len(x) < 3:
        return None
    a, b, c = x[-3:]
    log_a, log_b, log_c = map(math.log, values[-3:])
    if not log_a < log_b < log_c:
        return None

    from scipy.optimize import brentq  # It is slow to import, and a run does not need it.

    def excess(log_gap: float) -> float:
        gap = math.exp(log_gap)
        return math.log1p((c - b) / gap) * (log_b - log_a) - math.log1p((b - a) / (gap + c - b)) * (log_c - log_b)

    low, high = (math.log(size * (c - a)) for size in (_MIN_THREE_POINT_GAP, _MAX_THREE_POINT_GAP))
    if not excess(high) <= 0 < excess(low):
        return None
    gap = math.exp(brentq(excess, low, high, xtol=1e-15))
    beta = (log_c - log_b) / math.log1p((c - b) / gap)
    return Pole(position=c + gap, beta=beta, kappa=math.exp(min(log_c + beta * math.log(gap), _MAX_LOG_KAPPA)))


def fit_pole(x: Array, values: Array, errors: Array, position: float | None = None) -> Pole | None:
    """Fit the power law by weighted least squares in log(values).

    For a fixed position, log(value) = log κ − β·log(position − x) is a linear regression. The regression is made for
    600 positions and the best is taken, so that the fit cannot end in a local minimum.

    Parameters
    ----------
    x : (m,)
        Increasing abscissae.
    values, errors : (m,)
        Positive values, and their relative errors.
    position
        The position of the pole, if only β and κ should be fitted.

    Returns
    -------
    Pole or None
        None if β is not positive, or if the best position is at an end of the range that was tried.
    """
    positions = x[-1] + (x[-1] - x[0]) * _RELATIVE_GAPS if position is None else np.array([position])
    weights = errors**-2 / (errors**-2).sum()
    regressors = -np.log(positions[:, None] - x)  # One row for each position.
    log_values = np.log(values)
    centred_regressors = regressors - (regressors @ weights)[:, None]
    centred_values = log_values - log_values @ weights
    betas = (centred_regressors * centred_values) @ weights / (centred_regressors**2 @ weights)
    squared_residuals = (centred_values - betas[:, None] * centred_regressors) ** 2 @ weights

    best = int(np.argmin(squared_residuals))
    is_at_end_of_range = position is None and best in (0, len(positions) - 1)
    if not betas[best] > 0 or is_at_end_of_range:
        return None
    log_kappa = (log_values - betas[best] * regressors[best]) @ weights
    kappa = math.exp(min(log_kappa, _MAX_LOG_KAPPA))
    return Pole(position=float(positions[best]), beta=float(betas[best]), kappa=kappa)
