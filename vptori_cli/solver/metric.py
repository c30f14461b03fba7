"""The metric that says which direction is normal to a torus.

Any direction across the torus serves for the Newton step, but the frame divides by the squared length of ν, the
cross product of the tangents. Round an ellipse that length varies, so the frame has a far wider spectrum than the
torus, and needs a far larger grid. In a metric that makes the ellipse a circle it is constant, in any units.
"""

from __future__ import annotations

import numpy as np

from vptori_cli.fourier.grid import Array
from vptori_cli.fourier.torus import Torus
from vptori_cli.solver.units import sketch

# The length of ν is evened out over this many points.
_POINTS = 256
# The fit is pulled this weakly towards a plain metric, which settles any direction that the torus leaves open.
_PULL = 0.01


def frame_metric(torus: Torus) -> Array | None:
    """The G (n, n) for which νᵀGν is most nearly constant. None if the torus is rotational or lies in a level.

    Only the variables that oscillate are fitted; in those that wind, G is the identity.
    """
    rows = np.flatnonzero(~torus.winding.any(1))
    if torus.is_rotational or len(torus.winding) > len(torus.omega) + 1:
        return None
    n, tangents = len(torus.winding), sketch(torus, _POINTS)[1].transpose(2, 0, 1)
    nu = np.array([(-1) ** row * np.linalg.det(np.delete(tangents, row, 1)) for row in range(n)])
    sizes = np.sqrt((nu[rows] ** 2).mean(1))
    if not (np.isfinite(sizes).all() and sizes.all()):
        return np.eye(n)
    scaled, plain = nu[rows] / sizes[:, None], np.eye(len(rows)) / len(rows)
    products = np.einsum("ip,jp->pij", scaled, scaled).reshape(_POINTS, -1)
    gram = products.T @ products / _POINTS + _PULL**2 * np.eye(plain.size)
    fitted = plain + np.linalg.solve(gram, products.T @ (1 - products @ plain.ravel()) / _POINTS).reshape(plain.shape)
    candidates = [np.eye(n)]
    for block in (fitted, plain):
        if np.linalg.eigvalsh(block)[0] > 0:
            candidates.append(np.eye(n))
            candidates[-1][np.ix_(rows, rows)] = block * (sizes @ sizes) / np.outer(sizes, sizes)

    def evenness(metric: Array) -> float:
        lengths = np.einsum("ip,ij,jp->p", nu, metric, nu)
        return float(lengths.min() / lengths.max())

    return max(candidates, key=evenness)
