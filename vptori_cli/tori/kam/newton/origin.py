"""The choice of the origin of θ.

If k(θ) is an invariant torus, then k(θ + χ) is the same torus for every χ. The predictor extrapolates Fourier
coefficients in ε, so it needs a choice of χ that varies smoothly with ε.
"""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.tori.fourier.spectra import Spectra
from vptori_cli.tori.fourier.torus import Torus

# This many of the largest modes are candidates for fixing a phase.
_CANDIDATE_MODES = 32


def origin_shift(spectra: Spectra, reference: Torus) -> Array:
    """Find the shift χ of θ after which the periodic part has mean zero in every angle that winds.

    That condition is Lχ = −⟨k̃⟩. It leaves χ undetermined in a direction with no winding, such as the direction round a
    tube. For each such direction, one large mode j keeps the phase that it has in the reference torus, which fixes j·χ.

    Parameters
    ----------
    spectra
        The Fourier series of the new torus.
    reference
        The previous torus.

    Returns
    -------
    Array
        χ, with shape (d,).
    """
    winding = reference.winding
    grid = spectra.grid
    rows = list(winding)
    targets = list(-spectra.mean.real * winding.any(1))
    rank = np.linalg.matrix_rank(winding)
    largest_modes = np.argsort(-reference.power)[:_CANDIDATE_MODES] if rank < spectra.d else ()
    for index in largest_modes:
        mode = reference.modes[index]
        grid_mode = mode @ grid.matrix
        is_independent = np.linalg.matrix_rank(np.array([*rows, mode])) > rank
        if is_independent and (abs(grid_mode) <= grid.limits).all():
            # A half spectrum contains only the modes whose last index is not negative.
            coefficients = (
                spectra.values[:, *grid_mode] if grid_mode[-1] >= 0 else spectra.values[:, *-grid_mode].conj()
            )
            rows.append(mode)
            targets.append(np.angle(np.vdot(coefficients, reference.coefficients[:, index])) / math.tau)
            rank += 1
    return np.asarray(np.linalg.lstsq(np.array(rows, dtype=float), np.array(targets))[0])
