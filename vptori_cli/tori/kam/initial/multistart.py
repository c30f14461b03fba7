"""Roots of a few equations from many starting points at once, and the characteristic sizes of their unknowns.

The damped Gauss-Newton step is x ← x − t J⁺ F(x), where J⁺ is the pseudo-inverse of a finite-difference Jacobian. Each
starting point has its own damping factor t, which is 1 at first. A step that lowers |F| is accepted and doubles t, up
to 1. Any other step is rejected and divides t by 4. A starting point has finished when max|F| < 1e-15 or t < 1e-5.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.scaling.characteristic import LARGEST, SMALLEST, characteristic_scale

# A function from trial values (unknowns, m) to scaled errors (equations, m).
Misfit = Callable[[Array], Array]


@dataclass(frozen=True)
class MultistartSettings:
    """The thresholds of the damped Gauss-Newton method."""

    #: The greatest number of steps.
    max_steps: int = 60
    #: After this many steps, the search ends as soon as half of the starting points have finished.
    steps_for_all: int = 8
    #: The finite-difference step, as a multiple of 1 + |x|.
    difference_step: float = 1e-7
    #: The Jacobian has full rank if its singular values exceed this fraction of the largest.
    rank_tolerance: float = 1e-6
    #: The pseudo-inverse ignores singular values below this fraction of the largest, which are differencing noise.
    inverse_tolerance: float = 1e-7
    #: A starting point has converged when its largest error is below this value.
    tolerance: float = 1e-15
    #: A starting point is abandoned when its damping factor is below this value.
    min_damping: float = 1e-5


SETTINGS = MultistartSettings()


def natural_sizes(misfit: Misfit, origin: Array) -> Array:
    """Estimate how far from an origin the roots are likely to lie, in each unknown.

    At the origin one unknown may hide the effect of another, as in a product. Each unknown is therefore measured a
    second time, with the other unknowns moved away from the origin.

    Parameters
    ----------
    misfit
        The equations.
    origin
        The point from which the sizes are measured, with shape (unknowns,).

    Returns
    -------
    Array
        The size of each unknown, or 1 for an unknown that has no effect. The shape is (unknowns,).
    """
    sizes = np.zeros(len(origin))

    def measure(index: int, others: Array) -> None:
        def along(values: Array) -> Array:
            trials = np.repeat(others[:, None], len(values), 1)
            trials[index] = values
            return misfit(trials)

        sizes[index] = _size_of_one_unknown(along, origin[index], sizes[index]) or sizes[index]

    for index in range(len(origin)):
        measure(index, origin)
    for index in np.argsort(sizes > 0, kind="stable").tolist() if len(origin) > 1 else ():
        measure(index, origin + 0.7 * (sizes if sizes.any() else 1.0))
    return np.where(sizes, sizes, 1.0)


def _size_of_one_unknown(misfit: Misfit, origin: float, expected: float) -> float | None:
    """Return the change in a single unknown that changes the misfit by 1, or None if there is no such change."""
    with np.errstate(all="ignore"):
        if np.isfinite(misfit(np.array([origin]))).all():
            upwards = characteristic_scale(lambda values: misfit(values)[..., None], origin, expected)
            return upwards or characteristic_scale(lambda values: misfit(2 * origin - values)[..., None], origin)
        # The formulas are singular at the origin, as 1/z and log(z) are. Go outwards while the misfit falls.
        distance = 16 * SMALLEST
        best = None
        least = math.inf
        while distance < LARGEST:
            errors = _largest_error(misfit(origin + distance * np.array([1.0, -1.0])))
            if best and not errors.min() < least * (1 + 1e-9):
                break
            if errors.min() < least * (1 - 1e-9):
                best = distance
                least = errors.min()
            distance *= 16
        return best


def least_squares(misfit: Misfit, starts: Array) -> tuple[Array, Array, bool]:
    """Run the damped Gauss-Newton method from many starting points at once.

    SciPy's solver is not used, because importing it takes longer than a short run takes in all.

    Parameters
    ----------
    misfit
        The equations.
    starts
        The starting points, with shape (unknowns, m).

    Returns
    -------
    points
        Array: The final points, with shape (unknowns, m).
    errors
        Array: The largest absolute error at each final point, with shape (m,). It is infinite where the misfit is
        undefined.
    has_full_rank
        bool: Whether the Jacobian had full rank at any starting point.

    Examples
    --------
    >>> points, errors, _ = least_squares(lambda x: x**2 - 4, np.array([[-1.0, 3.0]]))
    >>> points.round(6).tolist()
    [[-2.0, 2.0]]
    """
    x = starts.copy()
    has_full_rank = False
    damping = np.ones(x.shape[1])

    with np.errstate(all="ignore"):  # many starting points lie outside the domain of the formulas
        errors = misfit(x)
        for step in range(SETTINGS.max_steps):
            jacobians = _jacobians(misfit, x, errors)
            if step == 0:
                has_full_rank = bool((np.linalg.matrix_rank(jacobians, rtol=SETTINGS.rank_tolerance) == len(x)).any())
            inverses = np.linalg.pinv(jacobians, rtol=SETTINGS.inverse_tolerance)
            newton_steps = inverses @ np.nan_to_num(errors.T, posinf=0, neginf=0)[..., None]
            trial = x - damping * newton_steps[..., 0].T
            trial_errors = misfit(trial)
            is_better = np.linalg.norm(trial_errors, axis=0) < np.linalg.norm(errors, axis=0)
            x[:, is_better] = trial[:, is_better]
            errors[:, is_better] = trial_errors[:, is_better]
            damping = np.where(is_better, np.minimum(1, 2 * damping), damping / 4)
            has_finished = (_largest_error(errors) < SETTINGS.tolerance) | (damping < SETTINGS.min_damping)
            if has_finished.mean() >= (1 if step < SETTINGS.steps_for_all else 0.5):
                break
    return x, _largest_error(errors), has_full_rank


def _jacobians(misfit: Misfit, x: Array, errors: Array) -> Array:
    """Return the forward-difference Jacobians (m, equations, unknowns), with 0 for an undefined entry."""
    steps = SETTINGS.difference_step * (1 + abs(x))
    changes = np.array([misfit(x + steps * unit[:, None]) - errors for unit in np.eye(len(x))])
    return np.asarray(np.nan_to_num((changes / steps[:, None]).T, posinf=0, neginf=0))


def _largest_error(errors: Array) -> Array:
    """Return the largest absolute error in each column, or infinity where an error is undefined."""
    return np.asarray(np.nan_to_num(abs(errors).max(0), nan=math.inf, posinf=math.inf))
