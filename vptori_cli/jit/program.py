"""Arithmetic on one point, recorded as it is written. `Loop` runs the record over many points.

def scale(program):
    program.store("y", 2 * program.load("x", 3))

Loop(scale)(points, x=x, y=y)     # x and y have the shape (3, points)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Symbolic = NDArray[Any]  # an array of Values and floats
Averages = dict[str, NDArray[np.float64]]


class Value:
    """The result of one recorded operation. `detail` is whatever else the operation needs, such as a field's name."""

    __slots__ = ("detail", "index", "operands", "operation", "program")

    def __init__(self, program: Program, index: int, operation: str, operands: tuple[Term, ...], detail: Any) -> None:
        self.program, self.index, self.operation = program, index, operation
        self.operands, self.detail = operands, detail

    def _combine(self, operation: str, left: Any, right: Any) -> Any:
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return NotImplemented
        # Jacobians and windings are mostly zeros and ones, which the compiler may not drop by itself.
        match operation, left, right:
            case ("*", 0, _) | ("*", _, 0) | ("/", 0, _):
                return 0.0
            case ("+", 0, other) | ("+" | "-", other, 0) | ("*", 1, other) | ("*" | "/", other, 1):
                return other
            # Nor may it round differently, to save a slow division or one of two constant factors.
            case ("/", _, float()):
                return self * (1 / right)
            case ("*", _, float()) if self.operation == "*" and isinstance(self.operands[1], float):
                return self.operands[0] * (self.operands[1] * right)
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


Term = Value | float
Store = tuple[str, int, Term]  # a field, a row of it, and what goes there
Pair = tuple[str, Term | None, Term, Term]  # a complex array, the place to add to (None: the point's own), two parts


@dataclass(frozen=True, eq=False)
class Repeat:
    """The detail of a "repeat", whose operands are its count, the first state, and what its body takes from outside."""

    step: Value
    state: list[Value]
    updates: list[Term]
    unfinished: Term | None
    stores: list[Store]

    @property
    def results(self) -> list[Term]:
        """All that the body must compute."""
        return [*self.updates, self.unfinished or 0.0, *(value for *_, value in self.stores)]


class Program:
    """A record of what to do at each point. Fields have the point as their last axis.

    Besides + - * / and the functions of `functions.py`, the operations are those of the methods below.
    """

    def __init__(self) -> None:
        self._values: dict[tuple[object, ...], Value] = {}
        self.stores: list[Store] = []
        self.pairs: list[Pair] = []
        self.averages: list[Term] = []
        self._average_shapes: dict[str, tuple[int, ...]] = {}

    def apply(self, operation: str, *operands: Term, detail: Hashable = None) -> Value:
        """Record an operation; the same one twice is recorded once."""
        operands = tuple([o if isinstance(o, Value) else float(o) for o in operands])
        key = (operation, detail, *operands)
        if (value := self._values.get(key)) is None:
            value = self._values[key] = Value(self, len(self._values), operation, operands, detail)
        return value

    def recorded(self, operation: str, *operands: Term) -> Value | None:
        """The result of an operation, if it is on record already."""
        return self._values.get((operation, None, *operands))

    def load(self, field: str, *shape: int) -> Symbolic:
        """This point's entries of an array of shape (*shape, points)."""
        return self._inputs("load", ((field, row) for row in range(math.prod(shape))), shape)

    def load_packed(self, field: str, rows: int, width: int) -> Symbolic:
        """This point's entries of an array of shape (rows, points, width)."""
        return self._inputs("packed", ((field, *place, width) for place in np.ndindex(rows, width)), (rows, width))

    def position(self) -> Value:
        """This point's number."""
        return self.apply("position")

    def constants(self, array: str, *shape: int) -> Symbolic:
        """The entries of an array that is the same at every point."""
        return self._inputs("constant", ((array, index) for index in range(math.prod(shape))), shape)

    def copies(self, values: Iterable[Term]) -> Symbolic:
        """The same numbers as new values, so that a derivative can be taken with respect to each alone."""
        return np.array([self.apply("copy", value, detail=len(self._values)) for value in values], object)

    def store(self, field: str, values: Any) -> None:
        """Write `values` to an array of shape (*values.shape, points)."""
        self.stores += [(field, row, value) for row, value in enumerate(np.ravel(values))]

    def store_pair(self, field: str, real: Term, imag: Term, add_at: Term | None = None) -> None:
        """Write this point's entry of a complex array, or add to its entry at a computed place."""
        self.pairs.append((field, add_at, real, imag))

    def average(self, **values: Any) -> None:
        """Make the loop return the mean of each value over all points, under its name and in its shape."""
        for name, value in values.items():
            self._average_shapes[name] = np.shape(value)
            self.averages += list(np.ravel(value))

    def named_averages(self, means: NDArray[np.float64]) -> Averages:
        """The means of `averages`, as they were named."""
        named, first = {}, 0
        for name, shape in self._average_shapes.items():
            last = first + math.prod(shape)
            named[name], first = means[first:last].reshape(shape), last
        return named

    def repeat(
        self, count: Term, first: Iterable[Term], advance: Callable[[Symbolic, Value], Any], early: bool = False
    ) -> Symbolic:
        """The state after `advance(state, step)` for step = 0 ... count - 1. The count is the same at every point.

        With `early`, `advance` returns one more value, and the steps may end once that is nowhere positive.
        A field that `advance` stores has the shape (rows, count, points). Derivatives don't pass through.
        Like any operation, it is left out, with its stores, unless its result is used.
        """
        first, outer, self.stores = list(first), self.stores, []
        step, *state = (self.apply("carried", detail=len(self._values)) for _ in range(1 + len(first)))
        updates = list(advance(np.array(state, object), step))
        unfinished = updates.pop() if early else None
        body, self.stores = Repeat(step, state, updates, unfinished, self.stores), outer
        taken = unaffected(needed(body.results), {step, *state})
        node = self.apply("repeat", count, *first, *taken, detail=body)
        return np.array([self.apply("part", node, detail=index) for index in range(len(first))], object)

    def _inputs(self, operation: str, details: Iterable[Hashable], shape: tuple[int, ...]) -> Symbolic:
        return np.array([self.apply(operation, detail=detail) for detail in details], object).reshape(shape)

    @property
    def calls_python(self) -> bool:
        """Whether it has a "call", whose detail is a Python function of the operands. That can't be compiled."""
        return any(value.operation == "call" for value in self._values.values())

    def least_sizes(self) -> dict[str, tuple[int, int]]:
        """The real numbers that each array must hold: so many for each point, and so many whatever their number.

        What a `repeat` stores, and what is added at a computed place, is known only as the loop runs.
        """
        needs = [(name, row + 1, 0) for name, row, _ in self.stores]
        needs += [(name, 2, 0) for name, place, *_ in self.pairs if place is None]
        for value in needed(self.results):
            if value.operation == "load":
                needs.append((value.detail[0], value.detail[1] + 1, 0))
            elif value.operation == "packed":
                needs.append((value.detail[0], (value.detail[1] + 1) * value.detail[3], 0))
            elif value.operation == "constant":
                needs.append((value.detail[0], 0, value.detail[1] + 1))
        sizes: dict[str, tuple[int, int]] = {}
        for name, each, fixed in needs:
            before = sizes.get(name, (0, 0))
            sizes[name] = max(before[0], each), max(before[1], fixed)
        return sizes

    @property
    def results(self) -> list[Term]:
        """All that the loop must compute."""
        paired = (term for _, *terms in self.pairs for term in terms if term is not None)
        return [*self.averages, *(value for *_, value in self.stores), *paired]


def needed(results: Iterable[Term], known: Container[Value] = ()) -> list[Value]:
    """The values that `results` are made from, as far back as those `known`; operands before their results."""
    found: set[Value] = set()
    waiting = list(results)
    while waiting:
        value = waiting.pop()
        if isinstance(value, Value) and value not in found and value not in known:
            found.add(value)
            waiting += value.operands
    return sorted(found, key=lambda value: value.index)


def unaffected(values: list[Value], sources: set[Value]) -> list[Value]:
    """Those of `values`, which are in order, that depend on none of `sources`."""
    affected = set(sources)
    for value in values:
        if not affected.isdisjoint(value.operands):
            affected.add(value)
    return [value for value in values if value not in affected]
