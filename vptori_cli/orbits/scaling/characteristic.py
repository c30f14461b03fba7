"""Characteristic scales: how far must a quantity change to change the motion by one unit?

Let r(h) be the RMS change in a response after a step h. For small steps r(h) ≈ (h/u)^p, where u is the characteristic
scale. The two values r(h) and r(2h) give

    p = log₂(r(2h)/r(h)), restricted to [0.5, 4],    and    u = h · r(h)^(−1/p).

The step h grows from a tiny value until r(h) > 1/128, and the least u is returned. Because p is measured, a twist that
vanishes and a perturbation that enters as ε² have a scale too.

Only values of the system are used. Its derivatives may be finite differences, whose steps depend on these scales.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.systems.levels import step_to_level
from vptori_cli.systems.system import System
from vptori_cli.systems.units import PARAMETER_SCALE_RANGE, Units, are_within, power_of_two, rough_unit

# Units are sought between these sizes, which are about 1e-42 and 1e42.
SMALLEST = 2.0**-140
LARGEST = 2.0**140
# A trial step grows by at most this factor at a time, so that it never goes far beyond the unit.
_MAX_GROWTH = 4096.0
# A change below this fraction of the values themselves may be round-off.
_MEASURABLE = 1e-10
# The trial steps aim at a change of this size. A Python function may be undefined after a larger step.
_SMALL_CHANGE = 1 / 64
# A unit this many times larger than was expected is sought in the other direction too.
_UNEXPECTED_FACTOR = 4
# Round-off is measured on a line of points with this spacing, in scaled variables.
_ROUND_OFF_SPACING = 1e-6


def characteristic_scale(
    response: Callable[[Array], Array], value: float, expected: float | None = None, farthest: float = LARGEST
) -> float | None:
    """Estimate the step in a quantity that changes a response by 1.

    Parameters
    ----------
    response
        A function from k values of the quantity to an array (rows, k, points) that is already scaled.
    value
        The value from which the steps are taken, in the positive direction.
    expected
        An estimate of the result, which shortens the search.
    farthest
        The longest step that may be tried.

    Returns
    -------
    float or None
        The characteristic scale, or None if no step changes the response measurably.

    Examples
    --------
    >>> round(characteristic_scale(lambda x: (x[None, :, None] / 50) ** 2, 0.0), 6)
    50.0
    """
    step = expected / _MAX_GROWTH if expected else max(SMALLEST, abs(value) * 2.0**-30)
    least_unit = math.inf
    while step <= LARGEST:
        step = min(step, farthest / 2)
        with np.errstate(all="ignore"):  # a step may leave the domain of the formulas
            values = response(value + step * np.arange(3.0))
            size, change, double_change = _largest_rms(
                np.stack([values[:, 0], *(values[:, k] - values[:, 0] for k in (1, 2))])
            )
        if not math.isfinite(change + double_change):
            break
        growth = _MAX_GROWTH
        if min(change, double_change) > _MEASURABLE * (1 + size):
            power = min(max(math.log2(double_change / change), 0.5), 4.0)
            unit = step * change ** (-1 / power)
            least_unit = min(least_unit, unit)
            # A response that levels off, such as a small sine, would suggest ever larger units.
            if change > _SMALL_CHANGE / 2 or unit > 4 * least_unit:
                break
            growth = min(_MAX_GROWTH, (_SMALL_CHANGE / change) ** (1 / power))
        if step >= farthest / 2:
            break
        step *= growth
    return least_unit if least_unit < math.inf else None


def coupling_unit(
    system: System,
    points: Array,
    parameters: Mapping[str, float],
    row: int,
    sizes: Array,
    time: float,
    expected: float | None = None,
) -> float | None:
    """Estimate the change in one variable that changes the motion of the other variables by their sizes.

    With the periods of the angles as the sizes, this is the change in the action that moves ω by one turn.

    Parameters
    ----------
    system
        The system in the user's variables.
    points
        The points at which the system is evaluated, with shape (n, m).
    parameters
        The value of each parameter.
    row
        The index of the variable.
    sizes
        The size of each variable, with shape (n,). A variable of size 0 is ignored.
    time
        The unit of time.
    expected
        An estimate of the result, which shortens the search.

    Returns
    -------
    float or None
        The change, or None if the variable has no effect.
    """
    counted = sizes > 0
    origin = float(np.median(points[row]))

    def response(values: Array) -> Array:
        moved = np.repeat(points[:, None], len(values), 1)
        moved[row] += values[:, None] - origin
        return np.asarray(system.motion(moved, parameters)[counted] * (time / sizes[counted, None, None]))

    if not counted.any():
        return None
    upwards = characteristic_scale(response, origin, expected)
    if upwards and expected and upwards < _UNEXPECTED_FACTOR * expected:
        return upwards
    # A response that levels off in one direction, as tanh does, may have an ordinary scale in the other direction.
    downwards = characteristic_scale(lambda values: response(2 * origin - values), origin, expected)
    return min(filter(None, (upwards, downwards)), default=None)


def level_unit(system: System, points: Array, parameters: Mapping[str, float], row: int, sizes: Array) -> float | None:
    """Estimate the change in one variable that changes a conserved quantity as much as all the other variables do.

    Parameters
    ----------
    system
        The system in the user's variables.
    points
        The points at which the system is evaluated, with shape (n, m).
    parameters
        The value of each parameter.
    row
        The index of the variable.
    sizes
        The size by which each other variable changes, with shape (n,).

    Returns
    -------
    float or None
        The least such change, or None if no conserved quantity relates the variable to the others.
    """
    slopes = _level_gradient_sizes(system, points, parameters)
    units = [(slope @ sizes - slope[row] * sizes[row]) / slope[row] for slope in slopes if slope[row] > 0]
    return min(filter(None, units), default=None)


def completed_units(
    system: System, points: Array, parameters: Mapping[str, float], sizes: Sequence[float], time: float
) -> Units:
    """Derive the units of the free parameters, the density and the conserved quantities.

    Parameters
    ----------
    system
        The system in the user's variables.
    points
        The points at which the system is evaluated, with shape (n, m).
    parameters
        The value of each parameter.
    sizes
        The characteristic size of each of the n variables.
    time
        The characteristic time.

    Returns
    -------
    Units
        All the units, rounded to powers of 2.
    """
    variables = tuple(map(power_of_two, sizes))
    time = power_of_two(time)
    scale = time / np.array(variables)[:, None, None]

    def free_unit(name: str) -> float:
        def response(values: Array) -> Array:
            return np.asarray(scale * system.motion(points[:, None], {**parameters, name: values[:, None]}))

        return rough_unit(characteristic_scale(response, parameters[name]))

    densities = abs(system.density(points, parameters)) if system.has_density else np.ones(1)
    usable = densities[np.isfinite(densities) & (densities > 0)]
    density = rough_unit(float(np.median(usable)) if len(usable) else None)
    levels = tuple(
        rough_unit(float(np.linalg.norm(row * variables)) or None)
        for row in _level_gradient_sizes(system, points, parameters)
    )
    return Units(variables, tuple(map(free_unit, system.definition.free)), time, density, levels)


def continued_unit(
    system: System, points: Array, parameters: Mapping[str, float], direction: int, farthest: float | None
) -> float:
    """Estimate the change in the continued parameter that changes the scaled motion by 1.

    Parameters
    ----------
    system
        The system in scaled variables.
    points
        The points at which the system is evaluated, with shape (n, m).
    parameters
        The value of each parameter at the start.
    direction
        1 if ε increases, and −1 if it decreases.
    farthest
        The greatest change that may be tried, if there is a limit.

    Returns
    -------
    float
        The change as a power of 10. It is 1 if the change is near 1, or if ε has no effect.
    """
    definition = system.definition
    start = parameters[system.definition.continued]
    free = [parameters[name] for name in definition.free]

    def response(values: Array) -> Array:
        try:
            each = [definition.parameter_values(start + direction * (value - start), free) for value in values]
        except InputError:
            return np.full((1, len(values), 1), np.nan)
        columns = {name: np.array([[named[name]] for named in each]) for name in each[0]}
        moved = system.motion(points[:, None], columns)
        return np.vstack([moved, step_to_level(system, points[:, None], columns)]) if system.level_count else moved

    size = characteristic_scale(response, start, farthest=LARGEST if farthest is None else farthest)
    return 1.0 if size is None or are_within(PARAMETER_SCALE_RANGE, [size]) else float(10.0 ** round(math.log10(size)))


def round_off(system: System, points: Array, parameters: Mapping[str, float]) -> Array:
    """Measure the round-off in each equation, by fourth differences along a very short line.

    Parameters
    ----------
    system
        The system in scaled variables.
    points
        The points at which the lines start, with shape (n, m).
    parameters
        The value of each parameter.

    Returns
    -------
    Array
        The typical round-off in each equation, with shape (n,).
    """
    direction = np.sqrt(np.arange(2, 2 + system.n))[:, None, None]
    line = points[:, None] + _ROUND_OFF_SPACING * direction * np.arange(5)[:, None]
    with np.errstate(all="ignore"):
        differences = np.nan_to_num(np.diff(system(line, parameters), 4, axis=1)[:, 0], posinf=0, neginf=0)
    # A quantile ignores the few points beside a kink. The squares of a fourth difference's weights add up to 70.
    return np.asarray(np.quantile(abs(differences), 0.75, axis=1) / math.sqrt(70))


def _level_gradient_sizes(system: System, points: Array, parameters: Mapping[str, float]) -> Array:
    """Return the RMS derivative of each conserved quantity in each of the user's variables, as (levels, n)."""
    if not system.level_count:
        return np.zeros((0, system.n))
    gradients = np.nan_to_num(system.in_user_variables.level_errors(points, parameters)[1], posinf=0, neginf=0)
    return np.asarray(np.sqrt((gradients**2).mean(-1)))


def _largest_rms(values: Array) -> list[float]:
    """Return the largest RMS of a row, for each table in an array of shape (tables, rows, points).

    The RMS is taken over the points at which all the rows are finite, and is NaN if there is no such point.
    """
    defined = np.isfinite(values).all(1, keepdims=True)
    squares = np.where(defined, values * values, 0.0).sum(2).max(1)
    return list(np.sqrt(squares / defined.sum((1, 2))).tolist())
