"""Roots of a few equations from many starts at once, and the natural sizes of their unknowns."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.scaling.characteristic import LARGEST, SMALLEST, natural_unit

# It takes trial values (unknowns, m) to errors (equations, m), which are in natural units.
Misfit = Callable[[Array], Array]

# The most steps of the search for roots.
_ROOT_STEPS = 60
# After this many, the search ends once half of the starts have settled.
_ENOUGH_STEPS = 8


def natural_sizes(misfit: Misfit, origin: Array) -> Array:
    """For each unknown, how far from `origin` its roots are likely to lie. It is 1 for one that has no effect.

    At the origin one unknown may hide another, as in a product. So each is tried again with the others moved away.
    """
    sizes = np.zeros(len(origin))

    def measure(index: int, others: Array) -> None:
        def along(values: Array) -> Array:
            trials = np.repeat(others[:, None], len(values), 1)
            trials[index] = values
            return misfit(trials)

        sizes[index] = _size(along, origin[index], sizes[index]) or sizes[index]

    for index in range(len(origin)):
        measure(index, origin)
    for index in np.argsort(sizes > 0, kind="stable").tolist() if len(origin) > 1 else ():
        measure(index, origin + 0.7 * (sizes if sizes.any() else 1.0))
    return np.where(sizes, sizes, 1.0)


def _size(misfit: Misfit, origin: float, expected: float) -> float | None:
    with np.errstate(all="ignore"):
        if np.isfinite(misfit(np.array([origin]))).all():
            upwards = natural_unit(lambda values: misfit(values)[..., None], origin, expected)
            return upwards or natural_unit(lambda values: misfit(2 * origin - values)[..., None], origin)
        # The formulas are singular at the origin, as 1/z and log(z) are. Go outwards while the misfit falls.
        distance, best, least = SMALLEST, None, math.inf
        while (distance := 16 * distance) < LARGEST:
            errors = _worst(misfit(origin + distance * np.array([1.0, -1.0])))
            if best and not errors.min() < least * (1 + 1e-9):
                break
            if errors.min() < least * (1 - 1e-9):
                best, least = distance, errors.min()
        return best


def least_squares(misfit: Misfit, starts: Array) -> tuple[Array, Array, bool]:
    """Damped Gauss-Newton from each column of `starts`: the ends, their misfits, and whether any start had full rank.

    SciPy's solver would take longer to import than a short run takes in all.
    """
    x, regular = starts.copy(), False
    damping = np.ones(x.shape[1])

    with np.errstate(all="ignore"):  # many starts lie outside the formulas' domain
        errors = misfit(x)
        for count in range(_ROOT_STEPS):
            steps = 1e-7 * (1 + abs(x))
            changes = np.array([misfit(x + steps * unit[:, None]) - errors for unit in np.eye(len(x))])
            slopes = np.nan_to_num((changes / steps[:, None]).T, posinf=0, neginf=0)
            regular = regular or (not count and bool((np.linalg.matrix_rank(slopes, rtol=1e-6) == len(x)).any()))
            move = np.linalg.pinv(slopes, rtol=1e-7) @ np.nan_to_num(errors.T, posinf=0, neginf=0)[..., None]
            trial = x - damping * move[..., 0].T
            new = misfit(trial)
            better = np.linalg.norm(new, axis=0) < np.linalg.norm(errors, axis=0)
            x[:, better], errors[:, better] = trial[:, better], new[:, better]
            damping = np.where(better, np.minimum(1, 2 * damping), damping / 4)
            if ((_worst(errors) < 1e-15) | (damping < 1e-5)).mean() >= (1 if count < _ENOUGH_STEPS else 0.5):
                break
    return x, _worst(errors), regular


def _worst(errors: Array) -> Array:
    return np.asarray(np.nan_to_num(abs(errors).max(0), nan=math.inf, posinf=math.inf))
