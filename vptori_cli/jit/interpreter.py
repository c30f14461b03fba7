"""The evaluation of a `Program` by NumPy alone. It serves for a few points, and for programs that call Python."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.jit.data import Wanted, calls_of
from vptori_cli.jit.functions import array_function
from vptori_cli.jit.program import Averages, Program, Repeat, Scatter, Store, Value, needed

# A Python function is called with batches of this many points, whose intermediate values stay in the cache.
_BATCH = 8192

_PLAIN: dict[str, Callable[..., Any]] = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_PLAIN |= dict.fromkeys(("copy", "frozen"), lambda value: value)
_INPUTS = ("load", "constant")

# The number or array that each term of a program has been evaluated to.
KnownValues = dict[Any, Any]
# The values in the order of evaluation, each with its function. An input, "data" or "repeat" has none.
Steps = list[tuple[Value, Callable[..., Any] | None]]


class Interpreter:
    """An evaluator of one program, which is called in the same way as a `Loop`."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._literals = dict[Any, Any]()
        self._bodies: dict[Repeat, Steps] = {}
        self._calls: dict[Value, tuple[Wanted, list[Value]]] = {}
        self._steps = self._prepare(needed(program.results), program.results)
        # NumPy combines an array sooner with an array of no dimensions than with a number.
        self._array_literals = {term: np.array(number) for term, number in self._literals.items()}

    def __call__(self, points: int, **arrays: NDArray[Any]) -> Averages:
        """Run the program at every point, and return its averages."""
        sums = np.zeros(len(self._program.averages))
        flat = {name: array.reshape(-1) for name, array in arrays.items()}
        with np.errstate(all="ignore"):  # outside its domain a formula gives NaN, which callers report
            for start in range(0, points, _BATCH):
                # NumPy is ten times quicker with numbers than with arrays of one.
                batch = _Batch(flat, points, slice(start, start + _BATCH) if points > 1 else 0)
                known = dict(self._array_literals if points > 1 else self._literals)
                size = min(_BATCH, points - start)
                self._compute(self._steps, known, batch)
                batch.write(self._program.stores, known)
                sums += [np.sum(known[x]) * (size / np.size(known[x])) for x in self._program.averages]
            return self._program.named_averages(sums / max(points, 1))

    def _prepare(self, values: list[Value], results: list[Any]) -> Steps:
        """Look up the function of each value, and register the literal numbers and the bodies of inner loops."""
        terms = [*results, *(operand for value in values for operand in value.operands)]
        self._literals |= {term: np.float64(term) for term in terms if not isinstance(term, Value)}
        steps: Steps = []
        calls = calls_of(values)
        self._calls |= calls
        for value in values:
            if value.operation == "data":
                steps += [(value, None)] * (value in calls)
                continue
            function = _PLAIN.get(value.operation)
            if value.operation == "repeat":
                body = value.detail
                inside = needed(body.results, set[Any]([*value.operands, body.step, *body.state]))
                self._bodies[body] = self._prepare(inside, body.results)
            elif value.operation in ("call", "part"):
                function = value.detail if value.operation == "call" else operator.itemgetter(value.detail)
            elif not (function or value.operation in _INPUTS):
                function = array_function(value.operation)
            steps.append((value, function))
        return steps

    def _compute(self, steps: Steps, known: KnownValues, batch: _Batch) -> None:
        """Evaluate the steps for one batch, and add their results to `known`."""
        for value, function in steps:
            operands = value.operands
            if function and len(operands) == 2:  # This is most of the work, and is quicker without unpacking.
                known[value] = function(known[operands[0]], known[operands[1]])
            elif function:
                known[value] = function(*map(known.__getitem__, operands))
            elif value.operation == "repeat":
                known[value] = self._repeat(value, known, batch)
            elif value.operation == "data":
                wanted, members = self._calls[value]
                point = map(known.__getitem__, operands)
                known.update(zip(members, value.detail.function.evaluate(wanted, *point), strict=True))
            else:
                known[value] = batch.read(value)

    def _repeat(self, value: Value, known: KnownValues, batch: _Batch) -> list[Any]:
        """Run an inner loop for one batch, and return its final state."""
        body: Repeat = value.detail
        count, *state = (known[operand] for operand in value.operands[: 1 + len(body.state)])
        for step in range(int(count)):
            known.update(zip(body.state, state, strict=True))
            known[body.step] = np.float64(step)
            self._compute(self._bodies[body], known, batch)
            batch.scatter(body.scatters, known)
            state = [known[update] for update in body.updates]
            if body.unfinished is not None and not np.any(known[body.unfinished] > 0):
                break
        return state


class _Batch:
    """The part of the flattened arrays that belongs to one batch of points."""

    def __init__(self, arrays: Mapping[str, NDArray[Any]], points: int, part: slice | int) -> None:
        self._arrays = arrays
        self._points = points
        self._part = part

    def read(self, value: Value) -> Any:
        """Return the data of a "load" or a "constant"."""
        name, index = value.detail
        if value.operation == "constant":
            return self._arrays[name][index]
        return self._row(name, index)[self._part].astype(float)

    def write(self, stores: list[Store], known: KnownValues) -> None:
        """Write the stores of the program."""
        for name, row, term in stores:
            self._row(name, row)[self._part] = known[term]

    def scatter(self, scatters: list[Scatter], known: KnownValues) -> None:
        """Write the values of one step of an inner loop."""
        for name, index, terms in scatters:
            first = known[index].astype(int)
            for place, term in enumerate(terms):
                self._arrays[name][first + place] = known[term]

    def _row(self, name: str, row: int) -> NDArray[Any]:
        return self._arrays[name][row * self._points : (row + 1) * self._points]
