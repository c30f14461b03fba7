"""Arithmetic on one point, recorded as it is written and turned into a loop over many points.

def scale(program):
    program.store("y", 2 * program.load("x", 3))

Loop("scaling", identity, scale)(points, x=x, y=y)     # x and y have the shape (3, points)
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.native.kernel import CHUNK_POINTS, Kernel, source_digest

Symbolic = NDArray[Any]  # an array of Values and floats

# Results wait on the stack in blocks this long. There they can't overlap an input, so the loop vectorises.
_BLOCK = 128
_STRIDE = _BLOCK + 8  # not a power of two, which would put every row in the same cache sets


@dataclass(frozen=True, eq=False)
class Value:
    """The result of one recorded operation."""

    program: Program
    name: str
    operation: str
    operands: tuple[Value | float, ...]

    def _combine(self, operation: str, left: Any, right: Any) -> Any:
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return NotImplemented
        # Jacobians and windings are mostly zeros and ones, which the compiler may not drop by itself.
        match operation, left, right:
            case ("*", 0, _) | ("*", _, 0) | ("/", 0, _):
                return 0.0
            case ("+", 0, other) | ("+" | "-", other, 0) | ("*", 1, other) | ("*" | "/", other, 1):
                return other
        return self.program.apply(operation, left, right)

    def __add__(self, other: Any) -> Any:
        return self._combine("+", self, other)

    def __sub__(self, other: Any) -> Any:
        return self._combine("-", self, other)

    def __mul__(self, other: Any) -> Any:
        return self._combine("*", self, other)

    def __truediv__(self, other: Any) -> Any:
        return self._combine("/", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._combine("-", other, self)

    def __rtruediv__(self, other: Any) -> Any:
        return self._combine("/", other, self)

    def __neg__(self) -> Any:
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


class Program:
    """A record of what to do at each point. Fields have the point as their last axis."""

    def __init__(self) -> None:
        self._values: dict[tuple[object, ...], Value] = {}
        self._stores: list[tuple[str, int, Value | float]] = []
        self._averages: list[Value | float] = []
        self._carried: list[tuple[str, int]] = []
        self._updates: list[Value | float] = []

    @property
    def values(self) -> list[Value]:
        """Everything recorded so far, operands before their results."""
        return list(self._values.values())

    def apply(self, operation: str, *operands: Value | float) -> Value:
        """Record an operator, a function of `math` or `rint`; the same one twice is recorded once."""
        operands = tuple(o if isinstance(o, Value) else float(o) for o in operands)
        key = (operation, *operands)
        if key not in self._values:
            self._values[key] = Value(self, f"v{len(self._values)}", operation, operands)
        return self._values[key]

    def load(self, field: str, *shape: int) -> Symbolic:
        """This point's entries of an array of shape (*shape, points)."""
        return self._inputs(f"float({field}[{{}} * points + i])", shape)

    def load_packed(self, field: str, rows: int, width: int) -> Symbolic:
        """This point's entries of an array of shape (rows, points, width)."""
        template = f"float({field}[({{0}} // {width} * points + i) * {width} + {{0}} % {width}])"
        return self._inputs(template, (rows, width))

    def constants(self, array: str, *shape: int) -> Symbolic:
        """The entries of an array that is the same at every point."""
        return self._inputs(f"float({array}[{{}}])", shape)

    def carry(self, array: str, length: int, advance: Callable[[Symbolic], Symbolic]) -> None:
        """Make the points consecutive iterates: `advance` takes the state in `array` from each to the next."""
        self._carried = [(array, index) for index in range(length)]
        self._updates = list(advance(self._inputs("c{}", (length,))))

    def store(self, field: str, values: Symbolic) -> None:
        """Write `values` to an array of shape (*values.shape, points)."""
        self._stores += [(field, row, value) for row, value in enumerate(np.ravel(values))]

    def average(self, values: Any) -> None:
        """Append the means of `values` over all points to what the loop returns."""
        self._averages += list(np.ravel(values))

    def _inputs(self, template: str, shape: tuple[int, ...]) -> Symbolic:
        entries = [self.apply(template.format(index)) for index in range(math.prod(shape))]
        return np.array(entries, dtype=object).reshape(shape)

    def source(self, arrays: list[str]) -> str:
        """The loop as Python text, which holds no text of the user's: only numbers and generated names."""
        staged = [value for _, _, value in self._stores] + self._averages
        state = [f"c{index}" for _, index in self._carried]
        body = [f"{value.name} = {_expression(value)}" for value in self._needed([*staged, *self._updates])]
        body += [f"block[{slot * _STRIDE} + j] = {_text(value)}" for slot, value in enumerate(staged)]
        if state:
            body.append(f"{', '.join(state)} = {', '.join(map(_text, self._updates))}")
        flush = [
            f"copy_out(block, {slot * _STRIDE}, {field}, {row} * points + first, count)"
            for slot, (field, row, _) in enumerate(self._stores)
        ] + [
            f"sums[chunk * width + {index}] += total(block, {(len(self._stores) + index) * _STRIDE}, count)"
            for index in range(len(self._averages))
        ]
        lines = [
            f"def loop(start, stop, chunk, points, sums, width, {', '.join(arrays)}):",
            f" block = stack({max(1, len(staged)) * _STRIDE})",
            *(f" c{index} = {array}[{index}]" for array, index in self._carried),
            f" for part in range((stop - start + {_BLOCK - 1}) // {_BLOCK}):",
            f"  first = start + part * {_BLOCK}",
            f"  count = min({_BLOCK}, stop - first)",
            "  for j in range(count):",
            "   i = first + j",
            *("   " + line for line in body),
            *("  " + line for line in flush),
            *(f" {array}[{index}] = c{index}" for array, index in self._carried),
        ]
        return "\n".join(lines)

    def _needed(self, results: list[Value | float]) -> list[Value]:
        needed = set(results)
        for value in reversed(self.values):
            if value in needed:
                needed.update(value.operands)
        return [value for value in self.values if value in needed]


def _text(value: Value | float) -> str:
    return value.name if isinstance(value, Value) else repr(float(value))


def _expression(value: Value) -> str:
    operands = [_text(operand) for operand in value.operands]
    if not operands:
        return value.operation
    if value.operation.isidentifier():
        return f"{value.operation}({', '.join(operands)})"
    return f" {value.operation} ".join(operands)


class Loop:
    """The compiled form of what `write` records. Call it with the arrays it names, by keyword.

    `identity` must cover everything that `write` depends on, apart from its own source file.
    """

    def __init__(self, label: str, identity: str, write: Callable[[Program], None], averages: int = 0) -> None:
        primitives = str(Path(__file__).with_name("primitives.py"))
        sources = source_digest(write.__code__.co_filename, __file__, primitives)
        self._label, self._write, self._averages = label, write, averages
        self._identity = f"{write.__qualname__}|{identity}|{sources}"
        self._kernels: dict[tuple[str, ...], Kernel] = {}

    def __call__(self, points: int, **arrays: NDArray[Any]) -> NDArray[np.float64]:
        """Run at independent points, and return the averages."""
        sums = np.zeros((-(-points // CHUNK_POINTS), self._averages))
        self._kernel(arrays).parallel(points, points, sums, self._averages, *arrays.values())
        with np.errstate(invalid="ignore", over="ignore"):  # a diverged iterate is the caller's to report
            return np.asarray(sums.sum(0) / points)

    def iterate(self, steps: int, **arrays: NDArray[Any]) -> None:
        """Run a program that carries a state."""
        self._kernel(arrays)(steps, steps, np.zeros(self._averages), self._averages, *arrays.values())

    def _kernel(self, arrays: dict[str, NDArray[Any]]) -> Kernel:
        names = tuple(arrays)
        if names not in self._kernels:
            self._kernels[names] = Kernel(self._label, f"{self._identity}|{names}", lambda: self._build(names))
        return self._kernels[names]

    def _build(self, names: tuple[str, ...]) -> Callable[..., None]:
        from vptori_cli.native import primitives

        program = Program()
        self._write(program)
        if len(program._averages) != self._averages:
            raise ValueError(f"{self._write.__name__} records {len(program._averages)} averages")
        scope: dict[str, Any] = {**vars(math), **vars(primitives), "rint": np.rint, "float": np.float64}
        exec(program.source(list(names)), scope)
        loop: Callable[..., None] = scope["loop"]
        return loop
