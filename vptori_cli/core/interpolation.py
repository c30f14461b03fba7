"""Interpolation in the continued parameter, which both engines use."""

from __future__ import annotations

import math
from collections.abc import Sequence


def lagrange_weights(nodes: Sequence[float], eps: float) -> list[float]:
    """Compute the weights of Lagrange interpolation.

    Parameters
    ----------
    nodes
        The distinct values of ε at which a function is known.
    eps
        The value at which the interpolating polynomial is wanted.

    Returns
    -------
    list of float
        The weight of the function's value at each node.

    Examples
    --------
    >>> lagrange_weights([0.0, 1.0], 2.0)
    [-1.0, 2.0]
    """
    return [math.prod((eps - b) / (a - b) for b in nodes if b != a) for a in nodes]
