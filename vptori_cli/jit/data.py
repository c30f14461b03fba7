"""Functions that are defined by arrays of data, such as a spline or the field of coils.

In a `Program`, one derivative of one component of such a function is the operation "data". All those that are needed at
the same point are computed together, by one call of a *kernel*. A kernel is machine code that takes the points one at a
time and uses the vector registers within each, so its cost does not depend on how many orbits a loop advances.
"""

from __future__ import annotations

import ctypes
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array
from vptori_cli.jit import machine
from vptori_cli.jit.program import Program, Value

DOUBLE = ir.DoubleType()
INTEGER = ir.IntType(64)
POINTER = ir.PointerType(DOUBLE)

# For each result of a kernel, the component and the order of its derivative by each argument.
Wanted = tuple[tuple[int, tuple[int, ...]], ...]

# No derivative has this order.
_MAX_ORDER = 32
# Data are the same if they differ by at most this fraction of the largest value in their column or array.
_ROUND_OFF = 1e-14
_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)


class DataFunction(ABC):
    """A function of several arguments, with one or more components. Two are equal if their data are.

    Attributes
    ----------
    arrays
        Everything that defines the function, by name. A run file stores these.
    """

    #: The name of the class in a run file.
    kind: ClassVar[str]
    #: Whether the function is analytic, or has knots.
    is_smooth: ClassVar[bool]

    def __init__(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self.arrays = {name: np.array(array, float, order="C", copy=None) for name, array in sorted(arrays.items())}
        self._kernels: dict[Wanted, tuple[str, int]] = {}

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of components and of arguments. It raises ValueError if the arrays do not fit together."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The number of ordinary operations of a compiled loop that take as long as one evaluation."""

    @cached_property
    def error(self) -> float:
        """An estimate of the usual relative difference from the smooth function that the data sample."""
        return 0.0

    @abstractmethod
    def packed(self) -> Array:
        """Return the one flat array that the kernels read."""

    @abstractmethod
    def write_kernel(self, builder: Any, data: Any, point: list[Any], wanted: Wanted) -> list[Any]:
        """Write the instructions for one point, given the pointer to `packed`. Return a scalar for each result."""

    @cached_property
    def digest(self) -> str:
        """The first 16 hexadecimal digits of a SHA-256 hash of the data."""
        total = hashlib.sha256(repr([(name, array.shape) for name, array in self.arrays.items()]).encode())
        for array in self.arrays.values():
            total.update(array.astype("<f8", copy=False).data)
        return total.hexdigest()[:16]

    @cached_property
    def buffer(self) -> Array:
        """The result of `packed`, which is computed once."""
        return self.packed()

    def agrees_with(self, other: DataFunction) -> bool:
        """Return whether two functions have the same data, but for the round-off of reading them on two machines."""
        return self.arrays.keys() == other.arrays.keys() and all(
            mine.shape == theirs.shape
            and (abs(mine - theirs) <= _ROUND_OFF * abs(mine).max(0 if mine.ndim == 2 else None)).all()
            for mine, theirs in zip(self.arrays.values(), other.arrays.values(), strict=True)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DataFunction) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.arrays,)

    def kernel(self, wanted: Wanted) -> tuple[str, int]:
        """Compile `void kernel(data, points, results, count)`, and return its symbol and its address.

        The points and the results have one row of `count` numbers for each argument and for each result.
        """
        if wanted not in self._kernels:
            module = ir.Module()
            function = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER] * 3 + [INTEGER]), "kernel")
            data, points, results, count = function.args
            builder = ir.IRBuilder(function.append_basic_block())
            with counting(builder, INTEGER(0), lambda index: builder.icmp_signed("<", index, count)) as index:

                def entry(array: Any, row: int) -> Any:
                    return builder.gep(array, [builder.add(builder.mul(count, INTEGER(row)), index)])

                point = [builder.load(entry(points, row)) for row in range(len(wanted[0][1]))]
                for row, result in enumerate(self.write_kernel(builder, data, point, wanted)):
                    builder.store(result, entry(results, row))
            builder.ret_void()
            self._kernels[wanted] = linked(str(module).replace('@"kernel"(', "@kernel("), "kernel")
        return self._kernels[wanted]

    def evaluate(self, wanted: Wanted, *point: Any) -> Array:
        """Return one row for each wanted result, at points whose coordinates broadcast together."""
        points = np.array(np.broadcast_arrays(*point), float, order="C")
        results = np.empty((len(wanted), *points.shape[1:]))
        kernel = _KERNEL(self.kernel(wanted)[1])
        kernel(self.buffer.ctypes.data, points.ctypes.data, results.ctypes.data, points[0].size)
        return results


@dataclass(frozen=True)
class Derivative:
    """One derivative of one component of a function. It is the `detail` of the operation "data"."""

    function: DataFunction
    component: int
    orders: tuple[int, ...]

    def __post_init__(self) -> None:
        components, arguments = self.function.shape
        is_valid = all(order in range(_MAX_ORDER) for order in self.orders) and self.component in range(components)
        if not (is_valid and len(self.orders) == arguments):
            raise ValueError("the data have no such component or derivative")

    def record(self, program: Program, *point: Any) -> Value:
        """Record the value at a point."""
        program.data_names.setdefault(self.function, f"data {len(program.data_names)}")
        return program.apply("data", *point, detail=self)

    def by(self, argument: int) -> Derivative:
        """Return the derivative of this with respect to one argument."""
        return replace(self, orders=tuple(order + (i == argument) for i, order in enumerate(self.orders)))


def calls_of(values: Iterable[Value]) -> dict[Value, tuple[Wanted, list[Value]]]:
    """Group the "data" operations by function and point. Return each group under its first member."""
    groups: dict[Any, list[Value]] = {}
    for value in values:
        if value.operation == "data":
            groups.setdefault((value.detail.function, *value.operands), []).append(value)
    calls = {}
    for first, *others in groups.values():
        members = sorted([first, *others], key=lambda value: (value.detail.component, value.detail.orders))
        calls[first] = tuple((value.detail.component, value.detail.orders) for value in members), members
    return calls


def linked(assembly: str, entry: str) -> tuple[str, int]:
    """Compile a function. Return its address, after a symbol for other code to call that depends only on its text."""
    symbol = "vptori_data_" + hashlib.sha256(assembly.encode()).hexdigest()[:32]
    address = machine.load(assembly, entry)
    machine.link(symbol, address)
    return symbol, address


@contextmanager
def counting(builder: Any, first: Any, goes_on: Callable[[Any], Any]) -> Iterator[Any]:
    """Write a loop whose index rises from `first` while a test holds. The index keeps its last value after the loop."""
    before = builder.block
    head, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    index = builder.phi(INTEGER)
    index.add_incoming(first, before)
    builder.cbranch(goes_on(index), body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(builder.add(index, INTEGER(1)), builder.block)
    builder.branch(head)
    builder.position_at_end(after)


def call(builder: Any, result: Any, name: str, *arguments: Any, **options: Any) -> Any:
    """Declare a function, unless it is declared already, and call it."""
    module = builder.module
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(module.globals.get(name) or ir.Function(module, kind, name), arguments, **options)
