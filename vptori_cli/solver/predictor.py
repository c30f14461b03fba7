"""Polynomial prediction in the continued parameter."""

from __future__ import annotations

from collections.abc import Sequence

from vptori_cli.fourier.torus import Torus
from vptori_cli.polynomial import lagrange_weights

# Tori closer together than this part of the step would magnify their own errors.
_LEAST_SPACING = 0.02


def predict(tori: Sequence[Torus], eps: float) -> list[tuple[float, Torus]]:
    """The weighted tori whose sum is the prediction at `eps`. The nearest comes last."""
    nodes: list[Torus] = []
    for torus in sorted(tori, key=lambda torus: abs(torus.eps - eps)):
        if all(abs(torus.eps - node.eps) > _LEAST_SPACING * abs(eps - nodes[0].eps) for node in nodes):
            nodes.append(torus)
    nodes.reverse()
    return list(zip(lagrange_weights([node.eps for node in nodes], eps), nodes, strict=True))
