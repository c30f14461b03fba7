"""Systems that are given as Python functions instead of formulas.

A `jit` program calls such a function on batches of points. Derivatives that the user does not supply are computed by
central differences. The derivative with respect to a variable has fourth order,

    f'(x) ≈ (f(x - 2h) - 8 f(x - h) + 8 f(x + h) - f(x + 2h)) / 12h,

where h is 1e-3 times the scale of the variable, rounded down to a power of 2. The scale of an angle is its period
over 2π. The derivative with respect to a free parameter p has second order, with h = 1e-5 max(|p|, 0.1 unit).
Within 2h of the boundary of the domain, the difference is one-sided and has third order, with the step h/8.

A function is never called with a point that is outside its domain or is not finite. The result there is NaN.
"""

from __future__ import annotations

import math
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import checkpoint
from vptori_cli.jit.program import Program, Value
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.units import Units

# The offsets and weights of the fourth-order central difference.
_OFFSETS = np.array([-2.0, -1, 1, 2])
_WEIGHTS = np.array([1, -8, 8, -1]) / 12
# The offsets and weights of the one-sided difference, for the same step.
_ONE_SIDED_OFFSETS = np.array([0.0, 1, 2, 3]) / 8
_ONE_SIDED_WEIGHTS = np.array([-11, 18, -9, 2]) * 8 / 6
# With this relative step, the error of that difference is about 1e-12.
_STEP = 1e-3
# A lower bound for the size of the variables that are not angles, in scaled variables.
_LEAST_SIZE = 1e-3
# The relative step for a free parameter. That derivative needs fewer digits, so second order is enough.
_FREE_STEP = 1e-5
# A lower bound for the size of a free parameter, as a fraction of its unit.
_LEAST_FREE_SIZE = 0.1

# While this is a list, each call is appended to it with its inputs and its result.
CALL_LOG: ContextVar[list[tuple[Call, list[Any], Array]] | None] = ContextVar("call log", default=None)


@dataclass(frozen=True)
class Call:
    """The operation "call" of a `jit` program. Its operands are the n coordinates followed by the parameters.

    Attributes
    ----------
    definition : Definition
        The system, with its Python functions.
    what : {"function", "density", "jacobian", "by_free"}
        What to compute. "by_free" is the derivative with respect to the free parameters.
    units : Units
        The scales, which set the steps of the differences. The functions always receive the user's variables.
    """

    definition: Definition
    what: Literal["function", "density", "jacobian", "by_free"]
    units: Units

    def record(self, program: Program, inputs: Any, rows: int) -> list[Value]:
        """Record this call.

        Parameters
        ----------
        program : Program
            The program to which the call is added.
        inputs : sequence
            The symbolic coordinates and parameters.
        rows : int
            The number of rows of the result that are needed.

        Returns
        -------
        list of Value
            Those rows.
        """
        if not (self.definition.supplied and self.definition.supplied.function):
            raise InputError(
                f"this needs the Python function that defines {self.definition.name}, and a run file holds no code; "
                "in Python, use the run that `run_system` returns, or pass the system to `bracket` or `verify`"
            )
        node = program.apply("call", *inputs, detail=self)
        return [program.apply("part", node, detail=row) for row in range(rows)]

    def slope(self, node: Value, row: int, operand: int) -> Any:
        """Record a partial derivative of the function.

        Parameters
        ----------
        node : Value
            The recorded call of the function.
        row : int
            The component of the function.
        operand : int
            The index of the variable or parameter among the operands of the call.

        Returns
        -------
        Value or float
            The derivative.
        """
        n = len(self.definition.variables)
        free = len(self.definition.own_free)
        if operand >= n + free:  # The function does not depend on a parameter that the reduction added.
            return 0.0
        what, index = ("jacobian", row * n + operand) if operand < n else ("by_free", row * free + operand - n)
        derivative = node.program.apply("call", *node.operands, detail=replace(self, what=what))  # type: ignore[arg-type]
        return node.program.apply("part", derivative, detail=index)

    def __call__(self, *inputs: Any) -> Array:
        """Evaluate the call. The user's function takes scalar parameters, so points are grouped by their parameters."""
        n = len(self.definition.variables)
        shape = max([each.shape for each in inputs], key=len)
        table = np.empty((len(inputs), *(shape or (1,))))
        for row, each in enumerate(inputs):
            table[row] = each
        if table[n:, 1:].tobytes() == table[n:, :-1].tobytes():
            rows = self._rows(table[:n], table[n:, 0])
        else:
            groups = np.split(table, 1 + np.flatnonzero(np.diff(table[n:]).any(0)), 1)
            rows = np.hstack([self._rows(group[:n].copy(), group[n:, 0]) for group in groups])
        rows = rows.reshape(-1, *shape)
        if (log := CALL_LOG.get()) is not None:
            log.append((self, [each.copy() for each in inputs], rows.copy()))
        return rows

    @cached_property
    def _names(self) -> list[tuple[int, str]]:
        """The position and the name of each parameter that the user's function receives."""
        added = self.definition.added
        return [(index, name) for index, name in enumerate(self.definition.parameter_names) if name not in added]

    def _rows(self, points: Array, values: Array) -> Array:
        """Evaluate the call at points (n, m) that share their parameter values. Matrices are flattened into rows."""
        definition = self.definition
        supplied = self.definition.supplied
        assert supplied
        parameters = {name: values.item(index) for index, name in self._names}
        (n, m) = points.shape
        own = len(definition.own_variables)
        if self.what == "function":
            return _call_inside(definition, self.units, "function", points, parameters, (own,))
        if self.what == "density":
            return _call_inside(definition, self.units, "density", points, parameters, ())[None]
        if self.what == "by_free":
            columns = []
            for name, unit in zip(definition.own_free, self.units.free, strict=False):
                step = _FREE_STEP * max(abs(parameters[name]), _LEAST_FREE_SIZE * unit)
                up, down = (parameters | {name: parameters[name] + change} for change in (step, -step))
                ends = [
                    _call_inside(definition, self.units, "function", points.copy(), each, (own,)) for each in (up, down)
                ]
                columns.append((ends[0] - ends[1]) / (up[name] - down[name]))
            return np.stack(columns, 1).reshape(-1, m)
        if not supplied.jacobian:
            return differences(definition, self.units, points, parameters, range(n)).reshape(-1, m)
        # For a forced flow, the user's Jacobian may omit the row of time, or both its row and its column.
        shapes = (n, n), (own, n), (own, own)
        given = _call_inside(definition, self.units, "jacobian", points.copy(), parameters, *shapes)[:own]
        if given.shape[1] < n:
            given = np.concatenate([given, differences(definition, self.units, points, parameters, range(own, n))], 1)
        return given.reshape(-1, m)


def differences(
    definition: Definition, units: Units, points: Array, parameters: dict[str, float], columns: range
) -> Array:
    """Differentiate the user's function by fourth-order differences, with a single call of the function.

    Parameters
    ----------
    definition : Definition
        The system.
    units : Units
        The scales of the variables.
    points : ndarray, shape (n, m)
        The points, in the user's variables.
    parameters : dict
        The parameters to pass to the function.
    columns : range
        The indices of the variables with respect to which to differentiate.

    Returns
    -------
    ndarray, shape (number of components, len(columns), m)
        The derivatives.
    """
    (n, m) = points.shape
    periods, unit, directions = _geometry(tuple(definition.periods), units.variables, columns)
    size = abs(points / unit)[periods == 0].max(0, initial=_LEAST_SIZE)
    # Round-off grows in proportion to the size of the point, and the optimal step grows as the fifth root of that size.
    sizes = np.where(periods[:, None], periods[:, None] / (2 * np.pi), unit * np.minimum(size, size**0.2))
    steps = np.exp2(
        np.floor(np.log2(_STEP * sizes[columns.start : columns.stop]))
    )  # A power of 2 is added without rounding.
    offsets = _OFFSETS[:, None]
    is_one_sided = None
    domain = definition.domain
    if domain:
        room_below = (points - domain.lower)[columns]
        room_above = (domain.upper - points)[columns]
        is_one_sided = (np.minimum(room_below, room_above) < _OFFSETS[-1] * steps) & (periods[columns, None] == 0)
        steps = np.where(is_one_sided & (room_above < room_below), -steps, steps)
        offsets = np.where(is_one_sided[:, None], _ONE_SIDED_OFFSETS[:, None], offsets)
    moves = directions * offsets * steps[:, None]
    moved = (points[:, None, None] + moves).reshape(n, -1)
    values = _call_inside(definition, units, "function", moved, parameters, (len(definition.own_variables),))
    values = values.reshape(-1, len(columns), len(_OFFSETS), m)
    if is_one_sided is None:
        return np.asarray(_WEIGHTS @ values / steps)
    return np.asarray(np.where(is_one_sided, _ONE_SIDED_WEIGHTS @ values, _WEIGHTS @ values) / steps)


@lru_cache(maxsize=16)
def _geometry(periods: tuple[float, ...], units: tuple[float, ...], columns: range) -> tuple[Array, Array, Array]:
    """Return the periods (n,), the units (n, 1) and the directions (n, columns, 1, 1) of differences, as arrays."""
    return np.array(periods), np.array(units)[:, None], np.eye(len(units))[:, columns, None, None]


def _call_inside(
    definition: Definition,
    units: Units,
    name: str,
    points: Array,
    parameters: dict[str, float],
    *shapes: tuple[int, ...],
) -> Array:
    """Call a function of the user at those of the points (n, m) that are in its domain, and give NaN for the others.

    `name` is the field of `Supplied`. The result for one point must have one of the `shapes`.
    """
    function = getattr(definition.supplied, name)
    domain = definition.domain
    reduced = domain.reduced(points) if domain else points
    # The image of an angle regains the whole periods that were taken off.
    turns = points - reduced if reduced is not points and (definition.kind, name) == ("map", "function") else None
    if domain.surely_contains(reduced) if domain else math.isfinite(points.sum()):  # This is the usual case.
        checkpoint(calls=1)
        result = call_checked(name, function, reduced, parameters, *[(*shape, points.shape[1]) for shape in shapes])
        return result if turns is None else result + turns
    reduced = domain.snapped(reduced, units) if domain else reduced
    is_inside = domain.contains(reduced, parameters) if domain else np.asarray(np.isfinite(points).all(0))
    count = int(np.count_nonzero(is_inside))
    if not count:
        return np.full((*shapes[0], len(is_inside)), np.nan)
    checkpoint(calls=1)
    inside = reduced if count == len(is_inside) else reduced[:, is_inside]
    result = call_checked(name, function, inside, parameters, *((*shape, count) for shape in shapes))
    if count < len(is_inside):
        values = result
        result = np.full((*values.shape[:-1], len(is_inside)), np.nan)
        result[..., is_inside] = values
    return result if turns is None else result + turns


def call_checked(
    name: str, function: Any, points: Array, parameters: dict[str, float], *shapes: tuple[int, ...]
) -> Array:
    """Call a function of the user, and check the type and shape of its result. Its own exceptions are not caught."""
    result = function(points, dict(parameters))
    if _is_table_of_doubles(result) and (array := np.array(result)).shape in shapes:
        return array
    if name != "jacobian" and _is_single_precision(result):
        raise InputError(f"the system's {name} returns float32, whose seven digits are too few; compute it in float64")
    try:
        array = _as_float_array(result, points.shape[1])
    except (ValueError, TypeError):
        raise InputError(f"the system's {name} must return an array of real numbers of shape {shapes[0]}") from None
    if array.shape not in shapes:
        message = f"the system's {name} returned the shape {array.shape} for points of shape {points.shape}"
        raise InputError(f"{message}, and {shapes[0]} was expected")
    return array


def _is_table_of_doubles(result: Any) -> bool:
    """Return whether a result is an array of doubles, or a list or tuple of such arrays with one shape."""
    rows = result if isinstance(result, list | tuple) else (result,)
    return all(type(row) is np.ndarray and row.dtype.char == "d" and row.shape == rows[0].shape for row in rows)


def _is_single_precision(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return any(map(_is_single_precision, result))
    return isinstance(result, np.ndarray) and result.dtype.kind == "f" and result.itemsize < 8


def _as_float_array(result: Any, m: int) -> Array:
    """Convert a result to a float array. In a list of rows, a number stands for a constant row of length m."""
    if isinstance(result, list | tuple):
        return np.array([np.full(m, row, float) if np.isscalar(row) else _as_float_array(row, m) for row in result])
    return np.asarray(result).astype(float, casting="same_kind")
