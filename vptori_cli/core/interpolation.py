"""Interpolation in the continued parameter, which both engines use."""

from __future__ import annotations

import math
from collections.abc import Sequence


def lagrange_weights(nodes: Sequence[float], eps: float) -> list[float]:
    """The weight of each node's value in the polynomial through them all, at `eps`."""
    return [math.prod((eps - b) / (a - b) for b in nodes if b != a) for a in nodes]
