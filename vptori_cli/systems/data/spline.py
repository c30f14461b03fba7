"""The tensor-product B-spline that interpolates values on a rectangular grid.

SciPy computes the coefficients c along one axis after another, with not-a-knot or periodic ends. For the degree k, a
point in the cell (i, j, …) has the value

    Σ c[i + a, j + b, …] Bₐ(x) B_b(y) …,    for a, b, … from 0 to k,

where the Bₐ are the k + 1 B-splines that do not vanish in that cell. Each is stored as a polynomial in the distance
from the start of the cell, so the axes need not be evenly spaced. The kernel keeps the sum over the last axis in one
vector. Outside the grid the value is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from llvmlite import ir

from vptori_cli.core.arrays import Array
from vptori_cli.jit.data import DOUBLE, INTEGER, DataFunction, Wanted, call, counting
from vptori_cli.systems.data import DEGREES, MAX_AXES

# A cell is found from a table with this many evenly spaced entries for each interval of the axis.
_ENTRIES_PER_INTERVAL = 4
# The spline reaches this fraction of the outermost interval beyond the grid, which covers the rounding of an axis.
_OVERHANG = 1e-3
# Each axis in the packed array begins with the first knot, the two limits, the entries per unit length, and the period.
_HEAD = 5
# Midway between evenly spaced nodes, the error of a spline of the degree k is this times the difference of order k + 1.
_ERROR_CONSTANTS = {3: 1 / 384, 5: 1 / 15360}
_CONTRACT = ("contract",)


class Spline(DataFunction):
    """The arrays are `values` (components, n₀, n₁, …), the rising `axis0`, `axis1`, …, `periods` and `degree`.

    A period is 0 for an axis that is not periodic. A periodic axis does not repeat its first value.

    Examples
    --------
    >>> x = np.array([0.0, 1, 3, 4, 7])
    >>> Spline.through([x**3], [x], [0], 3).evaluate(((0, (0,)), (0, (1,))), 2.0).round(9).tolist()
    [8.0, 12.0]
    """

    kind = "spline"
    is_smooth = False

    @classmethod
    def through(cls, values: Any, axes: Sequence[Array], periods: Sequence[float], degree: int) -> Spline:
        """Return the spline through the values of one or more components."""
        named = {f"axis{index}": axis for index, axis in enumerate(axes)}
        return cls({"values": values, "periods": np.array(periods), "degree": np.array(degree), **named})

    @property
    def degree(self) -> int:
        """The degree along each axis."""
        return int(self.arrays["degree"])

    @property
    def axes(self) -> list[Array]:
        """The nodes of each axis. A periodic axis ends with its first node plus the period."""
        nodes = (self.arrays[f"axis{index}"] for index in range(self.arrays["values"].ndim - 1))
        return [np.r_[x, x[0] + p] if p else x for x, p in zip(nodes, self.arrays["periods"], strict=True)]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of components and of axes."""
        components, *counts = self.arrays["values"].shape
        has_axes = [self.arrays[f"axis{index}"].shape for index in range(len(counts))] == [(n,) for n in counts]
        if not (has_axes and self.degree in DEGREES and len(counts) <= MAX_AXES and min(counts) >= self.degree):
            raise ValueError("the axes of a table do not match its values")
        return components, len(counts)

    @property
    def cost(self) -> float:
        """About two operations for each coefficient that is read."""
        components, *shape = self.arrays["values"].shape
        return float(2 * components * (self.degree + 1) ** len(shape))

    @cached_property
    def error(self) -> float:
        """The median error of interpolation along the worst axis, relative to the median size of the variation."""
        order = self.degree + 1
        errors = [0.0]
        for values in self.arrays["values"]:
            size = np.median(abs(values - np.median(values))) or np.ptp(values)
            for axis in (axis for axis, count in enumerate(values.shape) if size and count > order):
                errors.append(np.median(abs(np.diff(values, order, axis))) * _ERROR_CONSTANTS[self.degree] / size)
        return float(max(errors))

    @property
    def _width(self) -> int:
        """The lanes of a vector. The spare ones have the weight 0."""
        return 1 << self.degree.bit_length()

    @cached_property
    def _shape(self) -> list[int]:
        """The number of coefficients along each axis."""
        counts = zip(self.arrays["values"].shape[1:], self.arrays["periods"], strict=True)
        return [count + self.degree * bool(period) for count, period in counts]

    def packed(self) -> Array:
        """Return the head, the entries, the knots and the polynomials of each axis, and then the coefficients."""
        k = self.degree
        coefficients = self.arrays["values"]
        parts: list[Any] = []
        for index, (x, period) in enumerate(zip(self.axes, self.arrays["periods"], strict=True), 1):
            knots, coefficients = interpolate(x, np.moveaxis(coefficients, index, 0), k, bool(period))
            coefficients = np.moveaxis(coefficients, 0, index)
            starts = knots[k : -k - 1]
            entries = np.linspace(x[0], x[-1], _ENTRIES_PER_INTERVAL * (len(x) - 1) + 1)
            limits = x[0] - _OVERHANG * (x[1] - x[0]), x[-1] + _OVERHANG * (x[-1] - x[-2])
            parts.append([x[0], *limits, (len(entries) - 1) / (x[-1] - x[0]), period])
            parts.append(np.searchsorted(starts, entries + 1e-9 * (entries[1] - entries[0]), "right") - 1)
            parts += [starts, [np.inf], _polynomials(knots, k, self._width).ravel()]
        return np.concatenate([*parts, coefficients.ravel(), np.zeros(self._width)], dtype=float)

    def write_kernel(self, builder: Any, data: Any, point: list[Any], wanted: Wanted) -> list[Any]:
        """Write the instructions for one point."""
        writer = _Writer(builder, self.degree, self._width)
        strides = [math.prod(self._shape[axis + 1 :]) for axis in range(len(point))]
        corner = INTEGER(0)
        weights = []
        for axis, (x, nodes, period) in enumerate(zip(point, self.axes, self.arrays["periods"], strict=True)):
            entry_count = _ENTRIES_PER_INTERVAL * (len(nodes) - 1) + 1
            cell_count = self._shape[axis] - self.degree
            cell, distance = writer.locate(data, x, entry_count, bool(period))
            data = writer.at(data, _HEAD + entry_count + cell_count + 1)
            size = (self.degree + 1) * self._width
            polynomials = builder.gep(data, [builder.mul(cell, INTEGER(size))])
            weights.append(writer.weights(polynomials, distance, max(orders[axis] for _, orders in wanted)))
            data = writer.at(data, size * cell_count)
            corner = builder.add(corner, builder.mul(cell, INTEGER(strides[axis])))

        results: dict[Any, Any] = {}
        for component in dict.fromkeys(component for component, _ in wanted):
            own = [orders for each, orders in wanted if each == component]
            first = writer.at(builder.gep(data, [corner]), component * math.prod(self._shape))
            sums = writer.sums(first, weights[:-1], strides, own)
            results |= {(component, orders): writer.dot(sums[orders[:-1]], weights[-1][orders[-1]]) for orders in own}
        return [results[each] for each in wanted]


def interpolate(x: Array, values: Array, degree: int, is_periodic: bool) -> tuple[Array, Array]:
    """Return the knots and the coefficients of the splines along the first axis. A periodic x has one more node."""
    from scipy.interpolate import make_interp_spline

    if not is_periodic:
        spline = make_interp_spline(x, values, degree, check_finite=False)
        return spline.t, spline.c
    # SciPy solves for periodic splines one at a time. If there are many, they are combined from those of unit vectors.
    are_many = values[0].size > len(values)
    columns = np.eye(len(values)) if are_many else values
    spline = make_interp_spline(x, np.concatenate([columns, columns[:1]]), degree, bc_type="periodic")
    return spline.t, np.tensordot(spline.c, values, 1) if are_many else spline.c


def _polynomials(knots: Array, degree: int, width: int) -> Array:
    """Return the Taylor coefficients (cells, powers, width) of the B-splines of each cell, at its start."""
    from scipy.interpolate import BSpline

    order = degree + 1
    starts = knots[degree:-order]
    # No two B-splines whose numbers are equal modulo the order overlap, so one spline holds all of them.
    combs = BSpline(knots, np.eye(order)[np.arange(len(knots) - order) % order], degree)
    own = (np.arange(len(starts))[:, None] + np.arange(order)) % order
    result = np.zeros((len(starts), order, width))
    for power in range(order):
        result[:, power, :order] = np.take_along_axis(combs(starts, power), own, 1) / math.factorial(power)
    return result


class _Writer:
    """The parts of the kernel. Each method appends instructions, and returns their results."""

    def __init__(self, builder: Any, degree: int, width: int) -> None:
        self.builder = builder
        self.degree = degree
        self.width = width
        self.vector = ir.VectorType(DOUBLE, width)

    def locate(self, axis: Any, x: Any, entry_count: int, is_periodic: bool) -> tuple[Any, Any]:
        """Return the cell of a coordinate, and its distance from the start of the cell, which is NaN off the grid."""
        b = self.builder
        first, lower, upper, density, period = (b.load(self.at(axis, index)) for index in range(_HEAD))
        if is_periodic:
            x = b.fsub(x, b.fmul(period, call(b, DOUBLE, "llvm.floor.f64", b.fdiv(b.fsub(x, first), period))))
        is_inside = b.and_(b.fcmp_ordered(">=", x, lower), b.fcmp_ordered("<=", x, upper))
        safe = b.select(is_inside, x, first)
        place = b.fmul(b.fsub(safe, first), density)
        for test, bound in ((">", DOUBLE(0)), ("<", DOUBLE(entry_count - 1))):
            place = b.select(b.fcmp_ordered(test, place, bound), place, bound)
        guess = b.fptosi(b.load(b.gep(self.at(axis, _HEAD), [b.fptosi(place, INTEGER)])), INTEGER)
        starts = self.at(axis, _HEAD + entry_count)
        with counting(b, guess, lambda i: b.fcmp_ordered(">", safe, b.load(self.at(b.gep(starts, [i]), 1)))) as cell:
            pass
        return cell, b.select(is_inside, b.fsub(x, b.load(b.gep(starts, [cell]))), DOUBLE(math.nan))

    def weights(self, polynomials: Any, distance: Any, max_order: int) -> list[Any]:
        """Return the B-splines of a cell and their derivatives, as one vector for each order, by Horner's rule."""
        b = self.builder
        u = self.spread(b.insert_element(self.vector(ir.Undefined), distance, INTEGER(0)), 0)
        terms: list[Any] = []
        for power in range(self.degree, -1, -1):
            lower = [self.load(self.at(polynomials, power * self.width)), *terms]
            terms = [self.add_product(low, term, u) for low, term in zip(lower, terms, strict=False)] + lower[-1:]
            terms = terms[: max_order + 1]
        terms += [self.vector([0.0] * self.width)] * (max_order + 1 - len(terms))
        factors = (self.vector([float(math.factorial(order))] * self.width) for order in range(max_order + 1))
        return [b.fmul(term, factor) for term, factor in zip(terms, factors, strict=True)]

    def sums(self, first: Any, weights: list[Any], strides: list[int], wanted: list[tuple[int, ...]]) -> dict[Any, Any]:
        """Sum over the axes that have `weights`. Return a vector for each wanted set of orders along those axes."""
        if not weights:
            return {(): self.load(first)}
        count = len(weights)
        totals = dict.fromkeys(orders[:count] for orders in wanted)
        for index in range(self.degree + 1):
            inner = self.sums(self.at(first, index * strides[count - 1]), weights[:-1], strides, wanted)
            for orders, total in totals.items():
                weight = self.spread(weights[-1][orders[-1]], index)
                totals[orders] = self.add_product(total, weight, inner[orders[:-1]])
        return totals

    def dot(self, first: Any, second: Any) -> Any:
        """Return the scalar product of two vectors."""
        name = f"llvm.vector.reduce.fadd.v{self.width}f64"
        return call(self.builder, DOUBLE, name, DOUBLE(-0.0), self.builder.fmul(first, second), fastmath=("reassoc",))

    def add_product(self, total: Any, first: Any, second: Any) -> Any:
        """Return total + first·second. A total of None is 0."""
        product = self.builder.fmul(first, second, flags=_CONTRACT)
        return product if total is None else self.builder.fadd(total, product, flags=_CONTRACT)

    def spread(self, vector: Any, lane: int) -> Any:
        """Return a vector that has one lane of another in all its lanes."""
        return self.builder.shuffle_vector(
            vector, vector, ir.VectorType(ir.IntType(32), self.width)([lane] * self.width)
        )

    def load(self, pointer: Any) -> Any:
        """Load a vector."""
        return self.builder.load(self.builder.bitcast(pointer, self.vector.as_pointer()), align=8)

    def at(self, pointer: Any, offset: int) -> Any:
        """Return a pointer that is moved by a number of doubles."""
        return self.builder.gep(pointer, [INTEGER(offset)])
