"""The record of the arithmetic for one point. `loop.Loop` runs such a record over many points.

A function that receives a `Program` loads symbolic values from it, combines them with the ordinary operators, and
stores the results. Each operation adds one `Value` to a directed acyclic graph. An operation that is repeated is
recorded once, and an operation whose result is never stored or averaged is not executed.

Examples
--------
>>> from vptori_cli.jit.loop import Loop
>>> def double(program):
...     program.store("y", 2 * program.load("x", 1))
>>> x = np.array([[1.0, 2.0, 3.0]])
>>> y = np.empty_like(x)
>>> averages = Loop(double)(3, x=x, y=y)
>>> y.tolist()
[[2.0, 4.0, 6.0]]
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
    """The result of one recorded operation.

    Attributes
    ----------
    program
        The record to which the value belongs.
    index
        The position in that record. Every operand has a lower index.
    operation
        The name of the operation, such as "+" or "sin".
    operands
        The values and numbers to which the operation is applied.
    detail
        Any further data of the operation, such as the name of an array.
    """

    __slots__ = ("detail", "index", "operands", "operation", "program")

    def __init__(self, program: Program, index: int, operation: str, operands: tuple[Term, ...], detail: Any) -> None:
        self.program = program
        self.index = index
        self.operation = operation
        self.operands = operands
        self.detail = detail

    def _combine(self, operation: str, left: Any, right: Any) -> Any:
        """Record a binary operation, after algebraic simplification."""
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return NotImplemented
        # Jacobians and winding matrices are mostly zeros and ones, which IEEE rules forbid the compiler to drop.
        match operation, left, right:
            case ("*", 0, _) | ("*", _, 0) | ("/", 0, _):
                return 0.0
            case ("+", 0, other) | ("+" | "-", other, 0) | ("*", 1, other) | ("*" | "/", other, 1):
                return other
            # The compiler also may not replace a division by a product, or merge two constant factors.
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
# The name of an array, a row of that array, and the value to write.
Store = tuple[str, int, Term]
# The name of an array, a computed index into the flattened array, and the values to write from that index on.
Scatter = tuple[str, Term, list[Term]]
# The name of a complex array, the index to add to (None overwrites the point's own entry), and the two parts.
Pair = tuple[str, Term | None, Term, Term]


@dataclass(frozen=True, eq=False)
class Repeat:
    """The body of an inner loop, which is the `detail` of a "repeat" operation.

    The operands of that operation are the count, the initial state, and the values that the body uses from outside.

    Attributes
    ----------
    step
        The number of the current step.
    state
        The values that are carried from one step to the next.
    updates
        The state after a step.
    unfinished
        A value that is positive while the loop must continue, or None if the loop cannot end early.
    scatters
        The values that each step writes.
    """

    step: Value
    state: list[Value]
    updates: list[Term]
    unfinished: Term | None
    scatters: list[Scatter]

    @property
    def results(self) -> list[Term]:
        """All the terms that the body must compute."""
        written = (term for _, index, values in self.scatters for term in (index, *values))
        return [*self.updates, self.unfinished or 0.0, *written]


class Program:
    """A record of what to do at each point. Fields have the point as their last axis.

    Besides + - * / and the functions of `functions.py`, the operations are those of the methods below.
    """

    def __init__(self) -> None:
        self._values: dict[tuple[object, ...], Value] = {}
        self.stores: list[Store] = []
        self._scatters: list[Scatter] = []
        self.pairs: list[Pair] = []
        self.averages: list[Term] = []
        self._average_shapes: dict[str, tuple[int, ...]] = {}
        # The name of the array in which a compiled loop receives each function of `data.py`.
        self.data_names: dict[Any, str] = {}

    def apply(self, operation: str, *operands: Term, detail: Hashable = None) -> Value:
        """Record an operation. If the same operation has been recorded before, its value is returned again.

        Parameters
        ----------
        operation
            The name of the operation.
        *operands
            Its arguments.
        detail
            Any further data of the operation.

        Returns
        -------
        Value
            The result.
        """
        operands = tuple([operand if isinstance(operand, Value) else float(operand) for operand in operands])
        key = (operation, detail, *operands)
        value = self._values.get(key)
        if value is None:
            value = Value(self, len(self._values), operation, operands, detail)
            self._values[key] = value
        return value

    def choose(self, test: Any, then: Any, otherwise: Any) -> Any:
        """Record the entries of `then` where `test` is positive, and those of `otherwise` where it is not or is NaN."""

        def one(first: Term, second: Term) -> Term:
            if not isinstance(test, Value):
                return first if test > 0 else second
            return first if first is second else self.apply("if_positive", test, first, second)

        return np.frompyfunc(one, 2, 1)(then, otherwise)

    def maximum(self, value: Any, bound: Any) -> Any:
        """Record the greater of two numbers, or the second if one is NaN."""
        return self.choose(value - bound, value, bound)

    def minimum(self, value: Any, bound: Any) -> Any:
        """Record the lesser of two numbers, or the second if one is NaN."""
        return self.choose(bound - value, value, bound)

    def any_positive(self, values: Iterable[Any]) -> Any:
        """Record 1 if any of the values is positive, and otherwise 0."""
        result = 0.0
        for value in values:
            result = self.choose(value, 1.0, result)
        return result

    def recorded(self, operation: str, *operands: Term) -> Value | None:
        """Return the result of an operation if it has been recorded already, and otherwise None."""
        return self._values.get((operation, None, *operands))

    def load(self, field: str, *shape: int) -> Symbolic:
        """Return this point's entries, with this shape, of the named array of shape (*shape, points)."""
        return self._inputs("load", ((field, row) for row in range(math.prod(shape))), shape)

    def load_packed(self, field: str, rows: int, width: int) -> Symbolic:
        """Return this point's entries, with shape (rows, width), of the named array of shape (rows, points, width)."""
        return self._inputs("packed", ((field, *place, width) for place in np.ndindex(rows, width)), (rows, width))

    def position(self) -> Value:
        """Return the index of this point."""
        return self.apply("position")

    def constants(self, array: str, *shape: int) -> Symbolic:
        """Return the entries of the named array of this shape, which is the same at every point."""
        return self._inputs("constant", ((array, index) for index in range(math.prod(shape))), shape)

    def copies(self, values: Iterable[Term]) -> Symbolic:
        """Return new values that equal `values`, so that a derivative can be taken with respect to each copy alone."""
        return np.array([self.apply("copy", value, detail=len(self._values)) for value in values], object)

    def store(self, field: str, values: Any) -> None:
        """Write `values` to an array of shape (*values.shape, points)."""
        self.stores += [(field, row, value) for row, value in enumerate(np.ravel(values))]

    def scatter(self, array: str, index: Term, values: Any) -> None:
        """In the body of a `repeat`, write `values` to consecutive entries of a flat array. `index` is not checked."""
        self._scatters.append((array, index, list(np.ravel(values))))

    def store_pair(self, field: str, real: Term, imag: Term, add_at: Term | None = None) -> None:
        """Write a complex number.

        Parameters
        ----------
        field
            The name of a complex array.
        real, imag
            The two parts of the number.
        add_at
            If it is given, the number is added to the entry at this index. Otherwise it replaces this point's entry.
        """
        self.pairs.append((field, add_at, real, imag))

    def average(self, **values: Any) -> None:
        """Make the loop return the mean of each value over all points, under its name and in its shape."""
        for name, value in values.items():
            self._average_shapes[name] = np.shape(value)
            self.averages += list(np.ravel(value))

    def named_averages(self, means: NDArray[np.float64]) -> Averages:
        """Split the flat vector of `means` into arrays with the names and shapes that `average` was given."""
        named = {}
        first = 0
        for name, shape in self._average_shapes.items():
            last = first + math.prod(shape)
            named[name] = means[first:last].reshape(shape)
            first = last
        return named

    def repeat(
        self, count: Term, first: Iterable[Term], advance: Callable[[Symbolic, Value], Any], early: bool = False
    ) -> Symbolic:
        """Record an inner loop, such as the iteration of a map.

        The body can write to arrays by `scatter`. Derivatives do not pass through the loop. Like any operation, the
        loop and its writes are omitted unless its result is used.

        Parameters
        ----------
        count
            The number of steps, which must be the same at every point.
        first
            The initial state.
        advance
            A function of the state and the number of the step, which returns the next state.
        early
            If true, `advance` returns one more value. The loop may end once that value is not positive at any point.

        Returns
        -------
        Symbolic
            The final state.
        """
        first = list(first)
        outer_scatters = self._scatters
        self._scatters = []
        step, *state = (self.apply("carried", detail=len(self._values)) for _ in range(1 + len(first)))
        updates = list(advance(np.array(state, object), step))
        unfinished = updates.pop() if early else None
        body = Repeat(step=step, state=state, updates=updates, unfinished=unfinished, scatters=self._scatters)
        self._scatters = outer_scatters
        invariants = unaffected(needed(body.results), {step, *state})
        node = self.apply("repeat", count, *first, *invariants, detail=body)
        return np.array([self.apply("part", node, detail=index) for index in range(len(first))], object)

    def _inputs(self, operation: str, details: Iterable[Hashable], shape: tuple[int, ...]) -> Symbolic:
        return np.array([self.apply(operation, detail=detail) for detail in details], object).reshape(shape)

    @property
    def calls_python(self) -> bool:
        """Whether the record has a "call" of a Python function. Such a record cannot be compiled."""
        return any(value.operation == "call" for value in self._values.values())

    def least_sizes(self) -> dict[str, tuple[int, int]]:
        """Find the least size of each array that the record uses.

        The scatters and the additions at a computed index are not counted, because their extent is known
        only when the loop runs.

        Returns
        -------
        dict
            For each array, the number of reals that it needs for each point, and the number that it needs in addition.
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
        for name, per_point, fixed in needs:
            before = sizes.get(name, (0, 0))
            sizes[name] = max(before[0], per_point), max(before[1], fixed)
        return sizes

    @property
    def results(self) -> list[Term]:
        """All the terms that the loop must compute."""
        paired = (term for _, *terms in self.pairs for term in terms if term is not None)
        return [*self.averages, *(value for *_, value in self.stores), *paired]


def needed(results: Iterable[Term], known: Container[Value] = ()) -> list[Value]:
    """List the values on which some results depend.

    Parameters
    ----------
    results
        The results.
    known
        Values that are already available. They are not listed, and their operands are not followed.

    Returns
    -------
    list of Value
        The values, with every operand before its result.
    """
    visited: set[Value] = set()
    pending = list(results)
    while pending:
        value = pending.pop()
        if isinstance(value, Value) and value not in visited and value not in known:
            visited.add(value)
            pending += value.operands
    return sorted(visited, key=lambda value: value.index)


def unaffected(values: list[Value], sources: set[Value]) -> list[Value]:
    """Select the values that depend on none of some sources.

    Parameters
    ----------
    values
        The values, with every operand before its result.
    sources
        The sources.

    Returns
    -------
    list of Value
        The independent values, in their order.
    """
    affected = set(sources)
    for value in values:
        if not affected.isdisjoint(value.operands):
            affected.add(value)
    return [value for value in values if value not in affected]
