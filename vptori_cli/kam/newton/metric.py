"""The metric that says which direction is normal to a torus.

Any direction across the torus serves for the Newton step, but the frame divides by the squared length of ν, the
cross product of the tangents. Round an ellipse that length varies, so the frame has a far wider spectrum than the
torus, and needs a far larger grid. In a metric that makes the ellipse a circle it is constant, in any units.
"""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.fourier.torus import Torus
from vptori_cli.scaling.tori import approximate_sample
from vptori_cli.systems.system import System

# The length of ν is evened out over this many points.
_POINTS = 256
# The fit is pulled this weakly towards a plain metric, which settles any direction that the torus leaves open.
_PULL = 0.01
# In a level the fit is not linear, and takes this many steps.
_STEPS = 8


def frame_metric(system: System, torus: Torus) -> Array | None:
    """The G (n, n) for which νᵀGν is most nearly constant. None if the torus is rotational.

    If two or more variables only oscillate, just those are fitted, and in the others G is the identity.
    """
    rows = np.flatnonzero(~torus.winding.any(1))
    if torus.is_rotational:
        return None
    if system.level_count:
        return _in_a_level(system, torus)
    if len(rows) < 2:  # a tube in a resonance, round which the angles both wind and oscillate
        rows = np.arange(system.n)
    n, tangents = len(torus.winding), approximate_sample(torus, _POINTS)[1].transpose(2, 0, 1)
    nu = np.array([(-1) ** row * np.linalg.det(np.delete(tangents, row, 1)) for row in range(n)])
    sizes = np.sqrt((nu[rows] ** 2).mean(1))
    if not (np.isfinite(sizes).all() and sizes.all()):
        return np.eye(n)
    scaled, plain = nu[rows] / sizes[:, None], np.eye(len(rows)) / len(rows)
    # Least squares for νᵀGν = 1, with a ridge towards the plain metric.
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


def _in_a_level(system: System, torus: Torus) -> Array:
    """In a level the frame divides by two squared areas: that of the tangents, and that of the quantities' gradients.

    The method of Gauss and Newton evens out their logarithms. In coordinates in which the metric is the identity, the
    derivative of each with respect to the metric is the projector on those vectors. The most even step is taken.
    """
    points, tangents = approximate_sample(torus, _POINTS)
    gradients, n = system.level_errors(points, torus.parameters)[1].T, system.n
    root, tried = np.eye(n), [(math.inf, np.eye(n))]  # the metric is root @ root.T
    # Tangents are measured by the inverse of the metric, and gradients by the metric, hence the signs.
    for _ in range(_STEPS if np.isfinite(gradients).all() else 0):
        slopes, logs = [], []
        for vectors, sign in ((np.linalg.inv(root) @ tangents.transpose(2, 0, 1), -1), (root.T @ gradients, 1)):
            basis, triangle = np.linalg.qr(vectors)
            projectors = (basis @ basis.swapaxes(1, 2)).reshape(_POINTS, -1)
            log = 2 * np.log(abs(np.linalg.det(triangle)) + 1e-300)
            slopes.append(sign * (projectors - projectors.mean(0)))
            logs.append(log - log.mean())
        tried.append((float(np.ptp(logs, axis=1).max()), root @ root.T))
        matrix, misfit = np.vstack(slopes), np.concatenate(logs)
        damping = _POINTS * _PULL * (misfit.var() + _PULL) * np.eye(n * n)
        change = np.linalg.solve(matrix.T @ matrix + damping, -matrix.T @ misfit).reshape(n, n)
        sizes, axes = np.linalg.eigh(change)
        root = root @ (axes * np.exp(sizes.clip(-1, 1) / 2)) @ axes.T
    return min(tried, key=lambda pair: pair[0])[1]


def has_a_wide_frame(torus: Torus) -> bool:
    """In a level or a chain, a tube's section can change its shape so much that no metric keeps the frame smooth."""
    n, d = torus.winding.shape
    return not torus.is_rotational and d > 1 and (n > d + 1 or torus.chain.period > 1)
