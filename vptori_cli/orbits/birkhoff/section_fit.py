"""The rotation of a short orbit of a forced flow in the plane, from a least-squares fit to its stroboscopic points.

A weighted average of the polar angle is slow to converge near a resonance p/q, because the harmonic q of that angle is
large on an elongated curve. The points themselves have far fewer harmonics. On a torus, the point after k periods is

    x_k = Σ c_j exp(2πi j k ρ),    |j| ≤ H,

at every phase of the forcing. For a given rotation ρ the fit of the c_j is linear, so ρ is found by variable
projection, in three Gauss-Newton steps. Near a resonance the points cannot tell some harmonics apart. The penalty
K Σ (1e-7 · 2^j)² (a_j² + b_j²) then prefers the lower harmonic, where K is the number of periods, and a_j and b_j are
the coefficients of the cosine and the sine. H is K/3, and at most 20.

References
----------
G. H. Golub and V. Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems whose variables
separate", SIAM Journal on Numerical Analysis 10 (1973).
"""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.core.arrays import Array

_POINTS_PER_HARMONIC = 3
_MAX_HARMONICS = 20
# The penalty on the harmonic 0, and the factor by which it grows from one harmonic to the next.
_PENALTY = 1e-7
_PENALTY_GROWTH = 2.0
# The number of Gauss-Newton steps in ρ.
_STEPS = 3
# The fit uses about this many phases of the forcing.
_PHASES = 4


def fitted_rotation(offsets: Array, phases: int, rotation: float) -> tuple[float, float]:
    """Refine a rotation by the fit in the module's docstring.

    Parameters
    ----------
    offsets : (2, steps)
        The points of the orbit, relative to its centre.
    phases
        The number of steps in a period of the forcing.
    rotation
        A first estimate, in turns for each period.

    Returns
    -------
    rotation
        The fitted rotation.
    diffusion
        Its largest difference from the rotation of either half of the orbit. It is at least the relative misfit over
        the number of periods, so it is large for an orbit that lies on no smooth curve.
    """
    periods = offsets.shape[1] // phases
    sections = offsets[:, : periods * phases].reshape(2, periods, phases)[..., :: max(1, phases // _PHASES)]
    values = sections.transpose(1, 0, 2).reshape(periods, -1)
    rotation, misfit = _fit(values, rotation)
    by_half = [_fit(half, rotation)[0] for half in np.array_split(values, 2)]
    return rotation, max(misfit / periods, *(abs(value - rotation) for value in by_half))


def _fit(values: Array, rotation: float) -> tuple[float, float]:
    """Return the rotation of the rows of `values`, and the RMS misfit relative to their size."""
    count = len(values)
    harmonics = np.arange(1, min(count // _POINTS_PER_HARMONIC, _MAX_HARMONICS) + 1)
    rates = math.tau * np.outer(np.arange(count) - count / 2, harmonics)
    penalty = np.diag(math.sqrt(count) * _PENALTY * _PENALTY_GROWTH ** np.r_[0, harmonics, harmonics])
    padding = np.zeros((len(penalty), values.shape[1]))
    target = np.vstack([values, padding])
    for _ in range(_STEPS):
        cos = np.cos(rotation * rates)
        sin = np.sin(rotation * rates)
        frame, triangle = np.linalg.qr(np.vstack([np.column_stack([np.ones(count), cos, sin]), penalty]))
        series = np.linalg.solve(triangle, frame.T @ target)
        misfit = target - frame @ (frame.T @ target)
        slope = np.vstack([np.hstack([-rates * sin, rates * cos]) @ series[1:], padding])
        slope -= frame @ (frame.T @ slope)
        rotation += float(np.vdot(slope, misfit) / (np.vdot(slope, slope) + 1e-300))
    return rotation, float(np.linalg.norm(misfit) / np.linalg.norm(values))
