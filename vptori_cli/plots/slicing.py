"""Sampling a torus of any dimension over one or two of its angles, for drawing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.plots.canvas import symbol
from vptori_cli.tori.analysis.sampling import sample
from vptori_cli.tori.fourier.torus import Torus


def slice_torus(torus: Torus, theta_max: Sequence[float], size: int, line: int) -> tuple[Array, Array, str]:
    """Sample a torus over its first one or two angles. Any further angles are fixed at the maximum of S.

    Parameters
    ----------
    torus : Torus
        The torus.
    theta_max : sequence of float
        The angles at which S is largest. Only those after the second are used.
    size : int
        The number of samples along each of the two angles, if d ≥ 2.
    line : int
        The number of samples if d = 1.

    Returns
    -------
    points : ndarray, shape (n, line) or (n, size, size)
        The points k(θ).
    stretch : ndarray, shape (line,) or (size, size)
        The stretch S(θ).
    note : str
        The values of the fixed angles, for a title.
    """
    d = len(torus.omega)
    fixed_angles = np.r_[0, 0, theta_max[2:]][:d]
    shifted = replace(torus, coefficients=torus.coefficients * np.exp(2j * np.pi * (torus.modes @ fixed_angles)))
    _, points, stretch = sample(shifted, (line,) if d == 1 else (size, size) + (1,) * (d - 2))
    note = "".join(f", {symbol(f'θ{i + 1}')} = {fixed_angles[i]:.3f}" for i in range(2, d))
    return points.reshape(points.shape[:3]), stretch.reshape(stretch.shape[:2]), note
