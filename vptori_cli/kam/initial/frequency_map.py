"""Solving Ω = ω for the variables and free parameters that the `start` formulas leave open."""

from __future__ import annotations

import logging

import numpy as np

from vptori_cli.checks.smoothness import undefined_place
from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.kam.initial.multistart import Misfit, least_squares, natural_sizes
from vptori_cli.kam.initial.start_formulas import StartFormulas
from vptori_cli.scaling.tori import time_unit
from vptori_cli.systems.units import NEAR_ENOUGH, are_within, power_of_two

log = logging.getLogger(__name__)

# The search for roots starts from this many points.
_STARTS = 40
# A root meets the equations to this, in natural units. Newton's method on the whole torus does the rest.
_ROOT_TOLERANCE = 1e-8

DEGENERATE = (
    "the frequency map is degenerate: the action and the free parameters together can't move ω in every "
    "direction (no twist, a free parameter that has no effect on it, or a quantity that is missing from `conserved`)"
)


def constants(start: StartFormulas) -> dict[str, Array]:
    """Solve Ω = ω for the variables and free parameters that don't depend on θ."""
    definition, given = start.system.definition, start.at(start.averaged_theta())
    shaped = start.is_shaped()
    settled = [name for name, value in given.items() if shaped or value.ndim]  # the rest of `start` are guesses
    names = [name for name in (*definition.variables, *definition.free) if name not in settled]
    if not names:
        return {}
    misfit = misfit_of(start, names)
    natural, failures = sizes_of(start, misfit, names, given), []
    # The sizes are those near 0. If the roots lie elsewhere, the user's own units may be the better clue.
    for sizes in (natural, np.ones(len(names))):
        starts = _starts(start, names, given, sizes)
        roots, errors, regular = least_squares(_scaled(start, misfit, sizes), starts / sizes[:, None])
        good = errors <= max(_ROOT_TOLERANCE, 1.001 * errors.min() if shaped else 0.0)
        if (good := good & np.isfinite(errors)).any():
            break
        failures.append(_failure(start, names, starts[:, 0], bool(np.isfinite(errors).any()), regular))
    else:
        raise failures[0]
    # Of several roots: the nearest to the user's guesses, and then the nearest to the origin, action first.
    squares = [(roots[i] - given[name] / sizes[i]) ** 2 for i, name in enumerate(names) if name in given]
    distances = sum(squares, np.zeros(_STARTS))
    order = np.lexsort(np.vstack([-roots[::-1], abs(roots[::-1]), distances]).round(7))
    best = order[good[order]][0]
    if names[0] not in given and not shaped:
        _mention_others(names[0], roots[0, best], roots[0, good], sizes[0])
    return dict(zip(names, roots[:, best] * sizes, strict=True))


def sizes_of(start: StartFormulas, misfit: Misfit, names: list[str], given: dict[str, Array]) -> Array:
    """The natural size of each constant, or 1 where that is near enough."""
    known = given | start.system.definition.constraints
    sizes = natural_sizes(misfit, np.array([float(known.get(name, 0.0)) for name in names]))
    return np.array([1.0 if are_within(NEAR_ENOUGH, [size]) else power_of_two(size) for size in sizes])


def _starts(start: StartFormulas, names: list[str], given: dict[str, Array], sizes: Array) -> Array:
    """Where the search for roots starts, in columns: at the user's guesses, and otherwise at random."""
    definition = start.system.definition
    starts = np.random.default_rng(1).normal(size=(len(names), _STARTS)) * np.geomspace(0.1, 10, _STARTS)
    starts *= sizes[:, None]
    is_all_given = all(name in given for name in names)
    for name, row in zip(names, starts, strict=True):
        if name in given:
            row[: 1 if is_all_given else None] = given[name]
        elif name in definition.constraints:
            row[:] = definition.constraints[name]
        elif name == definition.time_scale:
            row[:] = abs(row)  # it may as well be positive
    return np.asarray(starts)


def _failure(
    start: StartFormulas, names: list[str], first_start: Array, is_defined: bool, is_regular: bool
) -> InputError:
    """Why no root was found."""
    system, definition = start.system, start.system.definition
    if not is_defined:
        tried = start.at(start.averaged_theta()) | dict(zip(names, first_start, strict=True))
        point = np.array([np.ravel(tried[name])[0] for name in definition.variables])
        values = definition.parameter_values(start.eps, [1.0] * system.free_count)
        if place := undefined_place(system, point[:, None], values):
            return InputError(f"{place}, and no guess at the first torus avoids that", ("equations",))
    elif not is_regular:
        return InputError(DEGENERATE, ("free",))
    return InputError(
        f"found no torus with this ω at {definition.continued} = {start.eps:g}: Ω = ω has no solution for "
        f"{', '.join(names)} from {_STARTS} starts; if there is one, give a guess under `start`",
        ("start",),
    )


def misfit_of(start: StartFormulas, names: list[str]) -> Misfit:
    """The invariance error, in natural units, as a function of the constants `names`."""
    system, definition, theta = start.system, start.system.definition, start.averaged_theta()
    time, winding, shaped = time_unit(system, start.omega), start.winding(), start.is_shaped()
    step = 1e-6 * time if system.is_flow else 1.0
    here, ahead = start.at(theta), start.at(theta + step * start.omega[:, None])
    fixed = definition.parameter_values(start.eps)
    extents = [np.ptp(here[name]) if shaped and name in here else 0.0 for name in definition.variables]
    sizes = np.where(winding.any(1), system.periods, extents)
    # A variable that the guess holds constant has no size to measure its error by, so it is left out.
    rows = sizes > 0 if sizes.any() else np.full(system.n, True)
    weights = time / np.where(sizes, sizes, 1.0)[rows, None]

    levels = np.array([[abs(fixed[name]) or 1.0] for name in definition.levels])

    def misfit(trials: Array) -> Array:
        constants = dict(zip(names, trials[:, :, None], strict=True))
        shape = trials.shape[1], theta.shape[1]
        now = np.array([np.broadcast_to((here | constants)[name], shape) for name in definition.variables])
        parameters = fixed | {name: (here | constants)[name] for name in definition.free}
        image = system(now, parameters)
        level_errors = system.level_errors(now, parameters)[0].mean(-1) / levels if system.level_count else trials[:0]
        if not shaped:
            error = (image if system.is_flow else image - now) - (winding @ start.omega)[:, None, None]
            return np.vstack([weights * system.wrap_angles(error, only_reduced=True).mean(-1)[rows], level_errors])
        then = np.array([np.broadcast_to((ahead | constants)[name], shape) for name in definition.variables])
        error = system.wrap_angles(image - ((then - now) / step if system.is_flow else then), only_reduced=True)
        error = weights[..., None] * error[rows]
        return np.vstack([error.transpose(0, 2, 1).reshape(-1, trials.shape[1]), level_errors])

    return misfit


def _scaled(start: StartFormulas, misfit: Misfit, sizes: Array) -> Misfit:
    """The misfit as a function of the constants over their sizes. A shearless circle's includes its twist."""

    def plain(trials: Array) -> Array:
        return misfit(trials * sizes[:, None])

    def with_twist(trials: Array) -> Array:
        across = 1e-5 * np.eye(len(sizes))[:, :1]  # the action comes first
        return np.vstack([plain(trials), (plain(trials + across) - plain(trials - across)) / 2e-5])

    return with_twist if start.system.definition.shearless else plain


def _mention_others(name: str, taken: float, roots: Array, size: float) -> None:
    """The values are in units of `size`."""
    distinct = roots[abs(roots - taken) > 1e-3 * (1 + abs(taken))]
    others = sorted({float(f"{root * size:.4g}") for root in distinct}, key=abs)
    if others:
        listed = ", ".join(f"{root:g}" for root in others[:3]) + (", ..." if len(others) > 3 else "")
        message = "several tori have this ω. The one at %s = %.4g is taken; for another (%s), write start: {%s: %g}"
        log.warning(message, name, taken * size, listed, name, others[0])
