"""The eigenvalues and eigenvectors of a product of matrices, by the periodic QR method.

Round-off in the product M = A_{q−1} ⋯ A₀ would hide every eigenvalue that is much smaller than the largest. So an
orthonormal basis is carried round the cycle instead, by the QR factorizations Aᵢ Qᵢ = Qᵢ₊₁ Rᵢ. Then

    Q₀ᵀ M Q₀ = W R_{q−1} ⋯ R₀,    where  W = Q₀ᵀ Q_q.

Each further sweep starts from Q_q, and makes W more nearly block diagonal. The blocks are clusters of eigenvalues whose
moduli are alike, and each cluster's eigenvalues come from its own diagonal blocks of the factors. The same iteration
for the transposes gives the left invariant subspaces. An eigenvector lies in the span of its own and the larger
clusters, and is orthogonal to the left subspace of the larger ones.

See Bojanczyk, Golub and Van Dooren, "The periodic Schur decomposition", Proc. SPIE 1770, 31 (1992).
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array

Complex = NDArray[np.complex128]

# Moduli with this ratio belong to different clusters. After this many sweeps, their coupling is below round-off.
_CLUSTER_RATIO = 100.0
_MAX_SWEEPS = 12
# Blocks of W that are coupled by less than the first number are separate. With the ratio above, the second suffices.
_ROUND_OFF = 1e-14
_WEAK_COUPLING = 1e-6
# A product is divided by this factor whenever it outgrows it, so that it does not overflow.
_RESCALING = 2.0**100


def scaled_product(matrices: Array) -> tuple[Array, float]:
    """Multiply matrices (q, r, r), the first on the right. Return a matrix, and the logarithm of the factor it lacks.

    A pairwise tree of products would be faster, but it loses every digit of the trace on a strongly stretched circle.
    """
    product = np.eye(matrices.shape[1])
    log_factor = 0.0
    for matrix in np.ascontiguousarray(matrices):
        product = matrix @ product
        size = abs(product).max()
        if not 1 / _RESCALING <= size <= _RESCALING:
            factor = _RESCALING if size > 1 else 1 / _RESCALING
            product /= factor
            log_factor += math.log(factor)
    return product, log_factor


def periodic_eig(matrices: Array) -> tuple[Complex, Complex]:
    """Return the eigenvalues (r,) of the product of matrices (q, r, r), the largest first, and its eigenvectors (r, r).

    Examples
    --------
    >>> values, _ = periodic_eig(np.tile([[2.0, 1.0], [1.0, 1.0]], (100, 1, 1)))
    >>> [f"{value.real:.6e}" for value in values]
    ['6.273762e+41', '1.593940e-42']
    """
    basis, closing, triangles, edges = _sweeps(matrices)
    left_basis = _sweeps(matrices[::-1].transpose(0, 2, 1))[0]
    values = []
    vectors = []
    for start, end in itertools.pairwise(edges):
        product, log_factor = scaled_product(triangles[:, start:end, start:end])
        own_values, own_vectors = np.linalg.eig(closing[start:end, start:end] @ product)
        order = np.lexsort((-own_values.imag, -abs(own_values)))
        parts = np.array([own_values.real, own_values.imag])[:, order]
        with np.errstate(all="ignore"):  # A multiplier may overflow.
            values += list(map(complex, *np.where(parts, parts * np.exp(log_factor), 0.0)))
        overlaps = left_basis[:, :start].T @ basis
        own = own_vectors[:, order]
        larger = np.linalg.lstsq(overlaps[:, :start], -overlaps[:, start:end] @ own)[0]
        vectors.append(basis[:, :end] @ np.vstack([larger, own]))
    return np.array(values), np.hstack(vectors).astype(complex)


def _sweeps(matrices: Array) -> tuple[Array, Array, Array, list[int]]:
    """Return Q₀, W, the factors Rᵢ, and the indices at which the clusters begin and end."""
    size = matrices.shape[1]
    # A random basis lies in no invariant subspace, so the eigenvalues come out in the order of their moduli.
    basis: Array = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    triangles = np.empty(matrices.shape)
    for _ in range(_MAX_SWEEPS):
        first = basis
        for index, matrix in enumerate(matrices):
            basis, triangles[index] = np.linalg.qr(matrix @ basis)
        closing = first.T @ basis
        couplings = np.array([abs(closing[edge:, :edge]).max() for edge in range(1, size)])
        if (couplings < _ROUND_OFF).all():
            break
    with np.errstate(all="ignore"):
        gaps = -np.diff(np.log(abs(triangles.diagonal(0, 1, 2))).sum(0))
    is_edge = (couplings < _ROUND_OFF) | (gaps > math.log(_CLUSTER_RATIO)) & (couplings < _WEAK_COUPLING)
    return first, closing, triangles, [0, *(np.flatnonzero(is_edge) + 1).tolist(), size]
