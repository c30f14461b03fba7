"""The origin of θ. If k(θ) is a solution then so is k(θ + χ), and extrapolation needs one smooth choice."""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.fourier.spectra import Spectra
from vptori_cli.fourier.torus import Torus

# How many of the largest modes are tried as anchors.
_ANCHORS = 32


def origin_shift(spectra: Spectra, reference: Torus) -> Array:
    """The χ after which the periodic part has mean 0 in the angles that wind.

    That leaves χ open in directions with no winding, such as round a tube. There the largest
    modes of `reference` keep their phases.
    """
    winding, grid = reference.winding, spectra.grid
    rows, targets = list(winding), list(-spectra.mean.real * winding.any(1))
    rank = np.linalg.matrix_rank(winding)
    for index in np.argsort(-reference.power)[:_ANCHORS] if rank < spectra.d else ():
        mode = reference.modes[index]
        m = mode @ grid.matrix
        if np.linalg.matrix_rank(np.array([*rows, mode])) > rank and (abs(m) <= grid.limits).all():
            now = spectra.values[:, *m] if m[-1] >= 0 else spectra.values[:, *-m].conj()
            rows.append(mode)
            targets.append(np.angle(np.vdot(now, reference.coefficients[:, index])) / math.tau)
            rank += 1
    return np.asarray(np.linalg.lstsq(np.array(rows, dtype=float), np.array(targets))[0])
