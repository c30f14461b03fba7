"""Natural units, found by trying the system: how far must a quantity move to change the motion by one unit?

Only values of the system are used. Its derivatives may be differences, whose steps need the units first.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.systems.levels import step_to_level
from vptori_cli.systems.system import System
from vptori_cli.systems.units import ROUGHLY, Units, are_within, power_of_two, rough_unit

# Units are sought between these sizes, which are about 1e-42 and 1e42.
SMALLEST = 2.0**-140
LARGEST = 2.0**140
# A trial step grows by at most this factor at a time, so that it never lands far beyond the unit.
_JUMP = 4096.0
# A change below this part of the values that change may be round-off.
_MEASURABLE = 1e-10
# The steps grow until they cause this part of a unit of change. A Python function may be defined only that near.
_SMALL_CHANGE = 1 / 64
# A unit this many times larger than was expected is sought in the other direction too.
_SURPRISING = 4
# Round-off is measured on a line of points this far apart, in working units.
_ROUND_OFF_SPACING = 1e-6


def natural_unit(
    response: Callable[[Array], Array], value: float, expected: float | None = None, farthest: float = LARGEST
) -> float | None:
    """The step from `value` that changes a response by 1, or None if no step up to `farthest` changes it.

    `response` takes k values to an array (rows, k, points) that is in natural units already. It is tried at small
    steps only, and the power of the step with which it grows is extrapolated. So a twist that vanishes, or a
    perturbation that enters as a square, gets a unit too. An `expected` unit shortens the search.
    """
    step = expected / _JUMP if expected else max(SMALLEST, abs(value) * 2.0**-30)
    least = math.inf
    while step <= LARGEST:
        step = min(step, farthest / 2)
        with np.errstate(all="ignore"):  # a step may leave the domain of the formulas
            values = response(value + step * np.arange(3.0))
            size, near, far = _largest_rms(np.stack([values[:, 0], *(values[:, k] - values[:, 0] for k in (1, 2))]))
        if not math.isfinite(near + far):
            break
        growth = _JUMP
        if min(near, far) > _MEASURABLE * (1 + size):
            power = min(max(math.log2(far / near), 0.5), 4.0)
            unit = step * near ** (-1 / power)
            least = min(least, unit)
            # A response that levels off, such as a small sine, would suggest ever larger units.
            if near > _SMALL_CHANGE / 2 or unit > 4 * least:
                break
            growth = min(_JUMP, (_SMALL_CHANGE / near) ** (1 / power))
        if step >= farthest / 2:
            break
        step *= growth
    return least if least < math.inf else None


def coupling_unit(
    system: System, points: Array, parameters: Mapping[str, float], row: int, sizes: Array, time: float,
    expected: float | None = None,
) -> float | None:  # fmt: skip
    """The change in one variable that alters the motion of the others by their `sizes`. A size of 0 leaves one out.

    With the angles' periods as the sizes, this is the change in the action that moves ω by one turn.
    """
    counted, origin = sizes > 0, float(np.median(points[row]))

    def response(values: Array) -> Array:
        moved = np.repeat(points[:, None], len(values), 1)
        moved[row] += values[:, None] - origin
        return np.asarray(system.motion(moved, parameters)[counted] * (time / sizes[counted, None, None]))

    if not counted.any():
        return None
    upwards = natural_unit(response, origin, expected)
    if upwards and expected and upwards < _SURPRISING * expected:
        return upwards
    # A response that levels off one way, as tanh does, has a vast unit that way and an ordinary one the other.
    downwards = natural_unit(lambda values: response(2 * origin - values), origin, expected)
    return min(filter(None, (upwards, downwards)), default=None)


def level_unit(system: System, points: Array, parameters: Mapping[str, float], row: int, sizes: Array) -> float | None:
    """The change in one variable that alters a conserved quantity as much as the others do by their `sizes`."""
    slopes = _slopes(system, points, parameters)
    units = [(slope @ sizes - slope[row] * sizes[row]) / slope[row] for slope in slopes if slope[row] > 0]
    return min(filter(None, units), default=None)


def completed_units(
    system: System, points: Array, parameters: Mapping[str, float], sizes: Sequence[float], time: float
) -> Units:
    """The units with these sizes for the variables and for time. The others follow from them."""
    variables, time = tuple(map(power_of_two, sizes)), power_of_two(time)
    scale = time / np.array(variables)[:, None, None]

    def free_unit(name: str) -> float:
        def response(values: Array) -> Array:
            return np.asarray(scale * system.motion(points[:, None], {**parameters, name: values[:, None]}))

        return rough_unit(natural_unit(response, parameters[name]))

    densities = abs(system.density(points, parameters)) if system.has_density else np.ones(1)
    usable = densities[np.isfinite(densities) & (densities > 0)]
    density = rough_unit(float(np.median(usable)) if len(usable) else None)
    levels = tuple(
        rough_unit(float(np.linalg.norm(row * variables)) or None) for row in _slopes(system, points, parameters)
    )
    return Units(variables, tuple(map(free_unit, system.definition.free)), time, density, levels)


def continued_unit(
    system: System, points: Array, parameters: Mapping[str, float], direction: int, farthest: float | None
) -> float:
    """The change in the continued parameter that alters the motion by one working unit, as a power of 10.

    `system` is in working units. No change beyond `farthest` is tried.
    """
    definition, start = system.definition, parameters[system.definition.continued]
    free = [parameters[name] for name in definition.free]

    def response(values: Array) -> Array:
        try:
            each = [definition.parameter_values(start + direction * (value - start), free) for value in values]
        except InputError:
            return np.full((1, len(values), 1), np.nan)
        columns = {name: np.array([[named[name]] for named in each]) for name in each[0]}
        moved = system.motion(points[:, None], columns)
        return np.vstack([moved, step_to_level(system, points[:, None], columns)]) if system.level_count else moved

    size = natural_unit(response, start, farthest=LARGEST if farthest is None else farthest)
    return 1.0 if size is None or are_within(ROUGHLY, [size]) else float(10.0 ** round(math.log10(size)))


def round_off(system: System, points: Array, parameters: Mapping[str, float]) -> Array:
    """The RMS round-off in each equation of a system that is in working units.

    It is what a fourth difference leaves of the values along a very short line.
    """
    direction = np.sqrt(np.arange(2, 2 + system.n))[:, None, None]
    line = points[:, None] + _ROUND_OFF_SPACING * direction * np.arange(5)[:, None]
    with np.errstate(all="ignore"):
        differences = np.nan_to_num(np.diff(system(line, parameters), 4, axis=1)[:, 0], posinf=0, neginf=0)
    # A quantile passes over the few points beside a kink. The squares of a fourth difference's weights add up to 70.
    return np.asarray(np.quantile(abs(differences), 0.75, axis=1) / math.sqrt(70))


def _slopes(system: System, points: Array, parameters: Mapping[str, float]) -> Array:
    """The RMS derivative of each conserved quantity in each variable, in the user's units."""
    if not system.level_count:
        return np.zeros((0, system.n))
    gradients = np.nan_to_num(system.as_written.level_errors(points, parameters)[1], posinf=0, neginf=0)
    return np.asarray(np.sqrt((gradients**2).mean(-1)))


def _largest_rms(values: Array) -> list[float]:
    """For each table of (tables, rows, points), the largest RMS of a row.

    It is taken over the points at which all rows have a value, and is NaN if there is no such point.
    """
    defined = np.isfinite(values).all(1, keepdims=True)
    squares = np.where(defined, values * values, 0.0).sum(2).max(1)
    return list(np.sqrt(squares / defined.sum((1, 2))).tolist())
