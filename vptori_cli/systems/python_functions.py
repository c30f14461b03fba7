"""A system given as Python functions. A program calls them in batches, and differences stand in for derivatives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.jit.program import Program, Value
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.units import Units

# The points and weights of a fourth-order difference.
_OFFSETS = np.array([-2.0, -1, 1, 2])
_WEIGHTS = np.array([1, -8, 8, -1]) / 12
# With this relative step, such a difference is good to about 1e-12.
_STEP = 1e-3
# The variables that are no angles count as at least this large, in working units.
_LEAST_SIZE = 1e-3
# A free parameter's effect is needed to fewer digits, which second-order differences give with this step.
_FREE_STEP = 1e-5


@dataclass(frozen=True)
class Call:
    """The detail of a "call", whose operands are the point and the parameters. Its parts are the rows of the result."""

    definition: Definition
    what: Literal["function", "density", "jacobian", "by_free"]
    units: Units  # they set the steps of the differences; the function itself sees only the user's

    def record(self, program: Program, inputs: Any, rows: int) -> list[Value]:
        """The first rows of the result."""
        if not (self.definition.supplied and self.definition.supplied.function):
            raise InputError(
                f"this needs the Python function that defines {self.definition.name}, and a run file holds no code; "
                "use the Python interface, and pass it the system"
            )
        node = program.apply("call", *inputs, detail=self)
        return [program.apply("part", node, detail=row) for row in range(rows)]

    def slope(self, node: Value, row: int, operand: int) -> Any:
        """The derivative of a row of the function in a variable or a parameter."""
        n, free = len(self.definition.variables), len(self.definition.own_free)
        if operand >= n + free:  # one that the reduction added
            return 0.0
        what, index = ("jacobian", row * n + operand) if operand < n else ("by_free", row * free + operand - n)
        derivative = node.program.apply("call", *node.operands, detail=replace(self, what=what))  # type: ignore[arg-type]
        return node.program.apply("part", derivative, detail=index)

    def __call__(self, *inputs: Any) -> Array:
        """The function takes one value of each parameter, so points with different ones go separately."""
        n = len(self.definition.variables)
        if not any(map(np.ndim, inputs)):
            return self._rows(np.array(inputs[:n])[:, None], inputs[n:])[:, 0]
        if not any(map(np.ndim, inputs[n:])):
            return self._rows(np.array(np.broadcast_arrays(*inputs[:n])), inputs[n:])
        table = np.array(np.broadcast_arrays(*inputs))
        groups = np.split(table, 1 + np.flatnonzero(np.diff(table[n:]).any(0)), 1)
        return np.hstack([self._rows(group[:n].copy(), group[n:, 0]) for group in groups])

    def _rows(self, points: Array, values: Any) -> Array:
        definition, supplied = self.definition, self.definition.supplied
        assert supplied
        pairs = zip(definition.parameter_names, map(float, values), strict=True)
        parameters, (n, m) = {name: value for name, value in pairs if name not in definition.added}, points.shape
        own = len(definition.own_variables)
        if self.what == "function":
            return _checked("function", supplied.function, points, parameters, (own, m))
        if self.what == "density":
            return _checked("density", supplied.density, points, parameters, (m,))[None]
        if self.what == "by_free":
            columns = []
            for name, unit in zip(definition.own_free, self.units.free, strict=False):
                step = _FREE_STEP * max(abs(parameters[name]), 0.1 * unit)
                up, down = (parameters | {name: parameters[name] + change} for change in (step, -step))
                ends = [_checked("function", supplied.function, points.copy(), each, (own, m)) for each in (up, down)]
                columns.append((ends[0] - ends[1]) / (up[name] - down[name]))
            return np.stack(columns, 1).reshape(-1, m)
        if not supplied.jacobian:
            return differences(definition, self.units, points, parameters, range(n)).reshape(-1, m)
        # With time, the Jacobian may have its row or not, and its column or not.
        shapes = (n, n, m), (own, n, m), (own, own, m)
        given = _checked("jacobian", supplied.jacobian, points.copy(), parameters, *shapes)[:own]
        if given.shape[1] < n:
            given = np.concatenate([given, differences(definition, self.units, points, parameters, range(own, n))], 1)
        return given.reshape(-1, m)


def differences(
    definition: Definition, units: Units, points: Array, parameters: dict[str, float], columns: range
) -> Array:
    """The function's derivatives in some of the variables, of shape (rows, columns, m), from one call."""
    assert definition.supplied
    (n, m), periods = points.shape, np.array(definition.periods)
    unit = np.array(units.variables)[:, None]
    size = abs(points / unit)[periods == 0].max(0, initial=_LEAST_SIZE)
    # Far from 0 the values have more round-off, and the step that balances it grows as its fifth root.
    sizes = np.where(periods[:, None], periods[:, None] / (2 * np.pi), unit * np.minimum(size, size**0.2))
    steps = np.exp2(np.floor(np.log2(_STEP * sizes[columns])))  # a power of 2 is added without rounding
    moves = np.eye(n)[:, columns, None, None] * _OFFSETS[:, None] * steps[:, None]
    shape = (len(definition.own_variables), moves[0].size)
    moved = (points[:, None, None] + moves).reshape(n, -1)
    values = _checked("function", definition.supplied.function, moved, parameters, shape)
    return np.asarray(_WEIGHTS @ values.reshape(-1, len(columns), len(_OFFSETS), m) / steps)


def _checked(name: str, function: Any, points: Array, parameters: dict[str, float], *shapes: tuple[int, ...]) -> Array:
    """The user's function of this name. Any exception of its own passes through."""
    result = function(points, dict(parameters))
    if name != "jacobian" and _is_single_precision(result):
        raise InputError(f"the system's {name} returns float32, whose seven digits are too few; compute it in float64")
    try:
        array = _filled(result, points.shape[1])
    except (ValueError, TypeError):
        raise InputError(f"the system's {name} must return an array of real numbers of shape {shapes[0]}") from None
    if array.shape not in shapes:
        message = f"the system's {name} returned the shape {array.shape} for points of shape {points.shape}"
        raise InputError(f"{message}, and {shapes[0]} was expected")
    return array


def _is_single_precision(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return any(map(_is_single_precision, result))
    return isinstance(result, np.ndarray) and result.dtype.kind == "f" and result.itemsize < 8


def _filled(result: Any, m: int) -> Array:
    """In a list of rows, a constant row may be a number."""
    if isinstance(result, list | tuple):
        return np.array([np.full(m, row, float) if np.isscalar(row) else _filled(row, m) for row in result])
    return np.asarray(result).astype(float, casting="same_kind")
