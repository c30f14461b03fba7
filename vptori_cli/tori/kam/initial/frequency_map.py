"""The solution of Ω = ω for the variables and free parameters that the `start` formulas leave undetermined.

These unknowns are constant on the guessed torus. Their equations depend on the kind of guess:

- If the guess is flat, the mean over θ of the invariance error must vanish. For an integrable system this is exactly
  the equation Ω(action, free parameters) = ω.
- If the formulas give the torus a shape, the invariance error at all the sample points is minimised by least squares.

A damped Gauss-Newton method runs from 40 starting points. A result is a root if its largest error is at most 1e-8, or,
for a shaped guess, within 0.1% of the least error found. Of several roots, the root nearest to the user's guesses is
chosen, and a tie goes to the root nearest to the origin.
"""

from __future__ import annotations

import logging

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.errors import InputError
from vptori_cli.orbits.checks.smoothness import describe_undefined_point
from vptori_cli.orbits.scaling.tori import time_unit
from vptori_cli.systems.domain import Domain
from vptori_cli.systems.units import VARIABLE_SCALE_RANGE, are_within, power_of_two
from vptori_cli.tori.kam.initial.multistart import Misfit, least_squares, natural_sizes
from vptori_cli.tori.kam.initial.start_formulas import StartFormulas

log = logging.getLogger(__name__)

# The search for roots starts from this many points.
_STARTS = 40
# A root satisfies the equations to this accuracy, in scaled variables. Newton's method on the whole torus then improves
# it.
_ROOT_TOLERANCE = 1e-8
# A shaped guess has no exact root, so a result counts if its error is within this factor of the least error.
_NEAR_BEST = 1.001
# Roots are compared after rounding to this many decimals, so that round-off does not decide between them.
_COMPARED_DECIMALS = 7

DEGENERATE = (
    "the frequency map is degenerate: the action and the free parameters together can't move ω in every "
    "direction (no twist, a free parameter that has no effect on it, or a quantity that is missing from `conserved`)"
)


def constants(formulas: StartFormulas) -> dict[str, Array]:
    """Solve Ω = ω for the variables and free parameters that do not depend on θ.

    Parameters
    ----------
    formulas
        The `start` formulas, with ω and ε.

    Returns
    -------
    dict
        The value of each unknown by name, in the user's variables.

    Raises
    ------
    InputError
        If no root is found.
    """
    definition = formulas.system.definition
    given = formulas.at(formulas.averaged_theta())
    is_shaped = formulas.is_shaped()
    # In a flat guess, a constant under `start` is only a starting value for the search.
    fixed = [name for name, value in given.items() if is_shaped or value.ndim]
    names = [name for name in (*definition.variables, *definition.free) if name not in fixed]
    if not names:
        return {}
    misfit = misfit_of(formulas, names)
    failures = []
    # The characteristic sizes are measured near 0. If the roots lie elsewhere, the user's units may serve better.
    for sizes in (sizes_of(formulas, misfit, names, given), np.ones(len(names))):
        starts = _starting_points(formulas, names, given, sizes)
        scaled_misfit = _in_scaled_unknowns(formulas, misfit, sizes)
        roots, errors, has_full_rank = least_squares(scaled_misfit, starts / sizes[:, None])
        tolerance = max(_ROOT_TOLERANCE, _NEAR_BEST * errors.min() if is_shaped else 0.0)
        is_root = (errors <= tolerance) & np.isfinite(errors)
        if is_root.any():
            best = _preferred_root(roots, is_root, names, given, sizes)
            if names[0] not in given and not is_shaped:
                _warn_of_other_roots(names[0], roots[0, best], roots[0, is_root], sizes[0])
            return dict(zip(names, roots[:, best] * sizes, strict=True))
        failures.append(_failure(formulas, names, starts[:, 0], bool(np.isfinite(errors).any()), has_full_rank))
    raise failures[0]


def _preferred_root(roots: Array, is_root: Flags, names: list[str], given: dict[str, Array], sizes: Array) -> int:
    """Return the column of the root nearest to the user's guesses, then nearest to 0, and then positive."""
    squares = [(roots[i] - given[name] / sizes[i]) ** 2 for i, name in enumerate(names) if name in given]
    distances = sum(squares, np.zeros(_STARTS))
    # The last key is the primary key. Among the unknowns the action comes first, so their order is reversed.
    order = np.lexsort(np.vstack([-roots[::-1], abs(roots[::-1]), distances]).round(_COMPARED_DECIMALS))
    return int(order[is_root[order]][0])


def sizes_of(formulas: StartFormulas, misfit: Misfit, names: list[str], given: dict[str, Array]) -> Array:
    """Choose a scale for each unknown.

    Parameters
    ----------
    formulas
        The `start` formulas.
    misfit
        The invariance error as a function of the unknowns.
    names
        The names of the unknowns.
    given
        The values that the formulas give, by name.

    Returns
    -------
    Array
        The characteristic size of each unknown as a power of 2, or 1 where that size is near 1. The shape is
        (unknowns,).
    """
    known = given | formulas.system.definition.constraints
    sizes = natural_sizes(misfit, np.array([float(known.get(name, 0.0)) for name in names]))
    return np.array([1.0 if are_within(VARIABLE_SCALE_RANGE, [size]) else power_of_two(size) for size in sizes])


def _starting_points(formulas: StartFormulas, names: list[str], given: dict[str, Array], sizes: Array) -> Array:
    """Return the starting points (unknowns, 40) of the search: the user's guesses, and otherwise random values."""
    definition = formulas.system.definition
    starts = np.random.default_rng(1).normal(size=(len(names), _STARTS)) * np.geomspace(0.1, 10, _STARTS)
    starts *= sizes[:, None]
    domain = definition.domain
    if domain:
        _move_into(
            domain, [definition.variables.index(name) for name in names if name in definition.variables], starts, sizes
        )
    is_all_given = all(name in given for name in names)
    for name, row in zip(names, starts, strict=True):
        if name in given:
            row[: 1 if is_all_given else None] = given[name]
        elif name in definition.constraints:
            row[:] = definition.constraints[name]
        elif name == definition.time_scale:
            row[:] = abs(row)  # it may as well be positive
    return np.asarray(starts)


def _move_into(domain: Domain, rows: list[int], starts: Array, sizes: Array) -> None:
    """Replace the starting values that lie outside a domain. The first unknowns are the variables with these rows."""
    fractions = np.random.default_rng(2).random(_STARTS)
    for row, values, size in zip(rows, starts, sizes, strict=False):
        lower = domain.lower[row, 0]
        upper = domain.upper[row, 0]
        distances = fractions * (upper - lower) if np.isfinite(upper - lower) else fractions * size + abs(values)
        is_outside = (values < lower) | (values > upper)
        values[is_outside] = (lower + distances if np.isfinite(lower) else upper - distances)[is_outside]


def _failure(
    formulas: StartFormulas, names: list[str], first_start: Array, is_defined: bool, is_regular: bool
) -> InputError:
    """Return the error that explains why no root was found."""
    system = formulas.system
    definition = formulas.system.definition
    if not is_defined:
        first_guess = formulas.at(formulas.averaged_theta()) | dict(zip(names, first_start, strict=True))
        point = np.array([np.ravel(first_guess[name])[0] for name in definition.variables])
        values = definition.parameter_values(formulas.eps, [1.0] * system.free_count)
        problem = describe_undefined_point(system, point[:, None], values)
        if problem:
            return InputError(f"{problem}, and no guess at the first torus avoids that", ("equations",))
    elif not is_regular:
        return InputError(DEGENERATE, ("free",))
    return InputError(
        f"found no torus with this ω at {definition.continued} = {formulas.eps:g}: Ω = ω has no solution for "
        f"{', '.join(names)} from {_STARTS} starts; if there is one, give a guess under `start`",
        ("start",),
    )


def misfit_of(formulas: StartFormulas, names: list[str]) -> Misfit:
    """Build the invariance error of the guess as a function of its unknown constants.

    Parameters
    ----------
    formulas
        The `start` formulas.
    names
        The names of the unknowns.

    Returns
    -------
    Misfit
        A function from trial values (unknowns, m) in the user's variables to scaled errors (equations, m).
    """
    system = formulas.system
    definition = formulas.system.definition
    theta = formulas.averaged_theta()
    time = time_unit(system, formulas.omega)
    winding = formulas.winding()
    is_shaped = formulas.is_shaped()
    # For a flow, the derivative of the guess along ω is a forward difference over this time.
    step = 1e-6 * time if system.is_flow else 1.0
    current = formulas.at(theta)
    advanced = formulas.at(theta + step * formulas.omega[:, None])
    fixed = definition.parameter_values(formulas.eps)
    extents = [np.ptp(current[name]) if is_shaped and name in current else 0.0 for name in definition.variables]
    sizes = np.where(winding.any(1), system.periods, extents)
    # A variable that the guess holds constant has no size to measure its error by, so it is left out.
    rows = sizes > 0 if sizes.any() else np.full(system.n, True)
    weights = time / np.where(sizes, sizes, 1.0)[rows, None]

    levels = np.array([[abs(fixed[name]) or 1.0] for name in definition.levels])

    def misfit(trials: Array) -> Array:
        constants = dict(zip(names, trials[:, :, None], strict=True))
        shape = trials.shape[1], theta.shape[1]
        points = np.array([np.broadcast_to((current | constants)[name], shape) for name in definition.variables])
        parameters = fixed | {name: (current | constants)[name] for name in definition.free}
        image = system(points, parameters)
        level_errors = (
            system.level_errors(points, parameters)[0].mean(-1) / levels if system.level_count else trials[:0]
        )
        if not is_shaped:  # only the mean motion can be matched
            error = (image if system.is_flow else image - points) - (winding @ formulas.omega)[:, None, None]
            return np.vstack([weights * system.wrap_angles(error, only_reduced=True).mean(-1)[rows], level_errors])
        advanced_points = np.array(
            [np.broadcast_to((advanced | constants)[name], shape) for name in definition.variables]
        )
        error = system.wrap_angles(
            image - ((advanced_points - points) / step if system.is_flow else advanced_points), only_reduced=True
        )
        error = weights[..., None] * error[rows]
        return np.vstack([error.transpose(0, 2, 1).reshape(-1, trials.shape[1]), level_errors])

    return misfit


def _in_scaled_unknowns(formulas: StartFormulas, misfit: Misfit, sizes: Array) -> Misfit:
    """Return the misfit as a function of the unknowns divided by `sizes`. A shearless circle adds the equation twist =
    0.
    """

    def plain(trials: Array) -> Array:
        return misfit(trials * sizes[:, None])

    def with_twist(trials: Array) -> Array:
        across = 1e-5 * np.eye(len(sizes))[:, :1]  # the action comes first
        return np.vstack([plain(trials), (plain(trials + across) - plain(trials - across)) / 2e-5])

    return with_twist if formulas.system.definition.shearless else plain


def _warn_of_other_roots(name: str, taken: float, roots: Array, size: float) -> None:
    """Log a warning if other tori have the same ω. The roots are given as multiples of `size`."""
    distinct = roots[abs(roots - taken) > 1e-3 * (1 + abs(taken))]
    others = sorted({float(f"{root * size:.4g}") for root in distinct}, key=abs)
    if others:
        listed = ", ".join(f"{root:g}" for root in others[:3]) + (", ..." if len(others) > 3 else "")
        message = "several tori have this ω. The one at %s = %.4g is taken; for another (%s), write start: {%s: %g}"
        log.warning(message, name, taken * size, listed, name, others[0])
