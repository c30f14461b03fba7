"""The metric g that defines the direction normal to a torus.

Any transverse direction serves for the Newton step, but the frame divides by νᵀgν, where ν is the cross product of the
tangent vectors. With g = I, that length varies round an ellipse. The frame then has a far wider spectrum than the torus
has, and needs a far larger grid. In a metric that makes the ellipse a circle, the length is constant.

The metric g is therefore the constant matrix that makes νᵀgν most nearly constant on a sample of the torus. The choice
affects only the size of the grid and the speed of convergence. It does not affect the torus to which Newton's method
converges.
"""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.scaling.tori import approximate_sample
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.torus import Torus

# The metric is fitted at this many points of the torus.
_POINTS = 256
# The weight of the regularisation, which fixes any part of g that the torus leaves undetermined.
_REGULARISATION = 0.01
# With conserved quantities the fit is nonlinear, and takes this many steps.
_GAUSS_NEWTON_STEPS = 8


def frame_metric(system: System, torus: Torus) -> Array | None:
    """Fit the metric for which νᵀgν is most nearly constant on a torus.

    If two or more variables do not wind, only their block of g is fitted, and the rest of g is the identity.

    Parameters
    ----------
    system
        The system in scaled variables.
    torus
        The torus in scaled variables.

    Returns
    -------
    Array or None
        g, with shape (n, n). It is None for a rotational torus, for which the identity serves.
    """
    if torus.is_rotational:
        return None
    if system.level_count:
        return _metric_in_level_set(system, torus)
    n = system.n
    rows = np.flatnonzero(~torus.winding.any(1))
    if len(rows) < 2:  # round a tube in a resonance, the angles both wind and oscillate
        rows = np.arange(n)
    tangents = approximate_sample(torus, _POINTS)[1].transpose(2, 0, 1)
    nu = np.array([(-1) ** row * np.linalg.det(np.delete(tangents, row, 1)) for row in range(n)])
    sizes = np.sqrt((nu[rows] ** 2).mean(1))
    if not (np.isfinite(sizes).all() and sizes.all()):
        return np.eye(n)

    # The candidates are the identity, the fitted metric and a diagonal metric, if they are positive definite.
    diagonal = np.eye(len(rows)) / len(rows)
    fitted = _ridge_fit(nu[rows] / sizes[:, None], diagonal)
    candidates = [np.eye(n)]
    for block in (fitted, diagonal):
        if np.linalg.eigvalsh(block)[0] > 0:
            candidate = np.eye(n)
            candidate[np.ix_(rows, rows)] = block * (sizes @ sizes) / np.outer(sizes, sizes)
            candidates.append(candidate)

    def uniformity(metric: Array) -> float:
        lengths = np.einsum("ip,ij,jp->p", nu, metric, nu)
        return float(lengths.min() / lengths.max())

    return max(candidates, key=uniformity)


def _ridge_fit(nu: Array, prior: Array) -> Array:
    """Solve νᵀgν = 1 at the points of `nu` (rows, points) by least squares, regularised towards g = `prior`."""
    products = np.einsum("ip,jp->pij", nu, nu).reshape(_POINTS, -1)
    gram = products.T @ products / _POINTS + _REGULARISATION**2 * np.eye(prior.size)
    change = np.linalg.solve(gram, products.T @ (1 - products @ prior.ravel()) / _POINTS)
    return np.asarray(prior + change.reshape(prior.shape))


def _metric_in_level_set(system: System, torus: Torus) -> Array:
    """Fit the metric for a system with conserved quantities.

    The frame then divides by two squared areas: the area that the tangent vectors span, and the area that the gradients
    of the conserved quantities span. A damped Gauss-Newton method minimises the variance of their logarithms. In
    coordinates in which the metric is the identity, the derivative of each logarithm with respect to the metric is the
    orthogonal projector on those vectors. The result is the iterate whose logarithms have the least range.
    """
    points, tangents = approximate_sample(torus, _POINTS)
    gradients = system.level_errors(points, torus.parameters)[1].T
    n = system.n
    root = np.eye(n)  # the metric is root @ root.T
    iterates = [(math.inf, np.eye(n))]
    # Tangents are measured by the inverse of the metric, and gradients by the metric, hence the signs.
    for _ in range(_GAUSS_NEWTON_STEPS if np.isfinite(gradients).all() else 0):
        derivatives = []
        logs = []
        for vectors, sign in ((np.linalg.inv(root) @ tangents.transpose(2, 0, 1), -1), (root.T @ gradients, 1)):
            basis, triangle = np.linalg.qr(vectors)
            projectors = (basis @ basis.swapaxes(1, 2)).reshape(_POINTS, -1)
            log = 2 * np.log(abs(np.linalg.det(triangle)) + 1e-300)
            derivatives.append(sign * (projectors - projectors.mean(0)))
            logs.append(log - log.mean())
        iterates.append((float(np.ptp(logs, axis=1).max()), root @ root.T))
        matrix = np.vstack(derivatives)
        misfit = np.concatenate(logs)
        damping = _POINTS * _REGULARISATION * (misfit.var() + _REGULARISATION) * np.eye(n * n)
        change = np.linalg.solve(matrix.T @ matrix + damping, -matrix.T @ misfit).reshape(n, n)
        sizes, axes = np.linalg.eigh(change)
        root = root @ (axes * np.exp(sizes.clip(-1, 1) / 2)) @ axes.T
    return min(iterates, key=lambda pair: pair[0])[1]


def has_a_wide_frame(torus: Torus) -> bool:
    """Return whether the frame of a torus may have a far wider spectrum than the torus has.

    This holds for a tube in a level set or in an island chain. Its cross-section can change shape so much that no
    constant metric keeps the frame smooth.

    Parameters
    ----------
    torus
        The torus.

    Returns
    -------
    bool
        True if the torus is such a tube.
    """
    n, d = torus.winding.shape
    return not torus.is_rotational and d > 1 and (n > d + 1 or torus.chain.period > 1)
