"""The magnetic field of filamentary coils, by the law of Biot and Savart, in tesla, metres and amperes.

Coils are a sum of sources. Each has two points a and b, and a current I from a to b. With A = x − a and B = x − b, the
field at x is μ₀I/4π times

    a straight segment      A × B (|A| + |B|) / (|A||B| (|A||B| + A·B))
    an element of a curve   (b − a) × r / |r|³,    where r = x − (a + b)/2
    an infinite line        2 |b − a| A × B / |A × B|²

Elements are the terms of the trapezoidal rule, which converges exponentially for a smooth closed curve.

Reference: J. D. Hanson and S. P. Hirshman, Compact expressions for the Biot–Savart fields of a filamentary segment,
Physics of Plasmas 9 (2002).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from vptori_cli.core.arrays import Array
from vptori_cli.jit import vectors
from vptori_cli.jit.data import DOUBLE, INTEGER, DataFunction, Wanted, call, linked
from vptori_cli.jit.machine import doubles_per_register
from vptori_cli.jit.program import Program, Symbolic
from vptori_cli.systems.formula.derivatives import jacobian

# μ₀/4π in T·m/A, as MAKEGRID and SIMSOPT take it.
_MU0_OVER_4PI = 1e-7
# The operations for one source.
_SOURCE_COST = 25
# Rotated sources are merged if they lie within this fraction of the size of the coils. The field moves by its square.
_SAME_SOURCE = 1e-5


class Coils(DataFunction):
    """The Cartesian field at (x, y, z). The arrays `segments`, `elements` and `lines` have the rows (a, b, I).

    Examples
    --------
    >>> wire = Coils({"lines": np.array([[0, 0, 0, 0, 0, 1, 5e6]])})
    >>> wire.field(np.array([2.0, 0, 0])).round(12).tolist()
    [0.0, 0.5, 0.0]
    """

    kind = "coils"
    is_smooth = True

    @classmethod
    def joined(cls, parts: Iterable[tuple[Coils, float]]) -> Coils:
        """Return the sum of some coils, each with a factor on its currents. Sources with no current are left out."""
        rows: dict[str, list[Array]] = {}
        for coils, factor in parts:
            for name, sources in coils.arrays.items():
                scaled = sources * np.r_[np.ones(6), factor]
                rows.setdefault(name, []).append(scaled[scaled[:, 6] != 0])
        return cls({name: np.vstack(each) for name, each in rows.items() if sum(map(len, each))})

    @classmethod
    def of_curve(cls, points: Array, tangents: Array, current: float) -> Coils:
        """Return the coil along a closed curve. The tangents (m, 3) are by a parameter with the period 1."""
        half = tangents / (2 * len(points))
        return cls({"elements": np.column_stack([points - half, points + half, np.full(len(points), current)])})

    @property
    def shape(self) -> tuple[int, int]:
        """Three components of three coordinates."""
        if not all(name in _FIELDS and len(rows) and rows.shape[1:] == (7,) for name, rows in self.arrays.items()):
            raise ValueError("the arrays of coils must have rows of seven numbers")
        return 3, 3

    @property
    def source_count(self) -> int:
        """The number of terms in the sum."""
        return sum(map(len, self.arrays.values()))

    @property
    def cost(self) -> float:
        """The operations for all the sources."""
        return _SOURCE_COST * self.source_count

    @property
    def points(self) -> Array:
        """The points (m, 3) that define the sources."""
        return np.vstack([sources[:, :6].reshape(-1, 3) for sources in self.arrays.values()])

    def field(self, points: Array) -> Array:
        """Return the field (3, ...) at Cartesian points (3, ...)."""
        return self.evaluate(tuple((component, (0, 0, 0)) for component in range(3)), *points)

    def symmetrized(self, periods: int) -> Coils:
        """Return the mean of these coils and their rotations about the z axis, which has exactly this many periods."""
        return Coils({name: _symmetrized(sources, periods) for name, sources in self.arrays.items()})

    def packed(self) -> Array:
        """Return the number of sources of each kind, and then their columns. Each kind fills whole vectors."""
        blocks = []
        for name, sources in self.arrays.items():
            spare = np.tile(sources[0] * np.r_[np.ones(6), 0], (-len(sources) % doubles_per_register(), 1))
            a, b, currents = np.split(np.vstack([sources, spare]).T, [3, 6])
            strengths = _MU0_OVER_4PI * currents
            if name == "elements":
                blocks.append(np.vstack([(a + b) / 2, (b - a) * strengths, strengths]))
            else:
                blocks.append(
                    np.vstack([a, b, strengths * (2 * np.linalg.norm(b - a, axis=0) if name == "lines" else 1)])
                )
        return np.concatenate([[block.shape[1] for block in blocks], *(block.ravel() for block in blocks)])

    def write_kernel(self, builder: Any, data: Any, point: list[Any], wanted: Wanted) -> list[Any]:
        """Write one call of the loop over the sources of each kind."""
        with builder.goto_entry_block():
            scratch = builder.alloca(DOUBLE, 3 + len(wanted))
        slots = [builder.gep(scratch, [INTEGER(index)]) for index in range(3 + len(wanted))]
        for slot, value in zip(slots, point + [DOUBLE(0)] * len(wanted), strict=True):
            builder.store(value, slot)
        sources = builder.gep(data, [INTEGER(len(self.arrays))])
        for index, name in enumerate(self.arrays):
            count = builder.fptosi(builder.load(builder.gep(data, [INTEGER(index)])), INTEGER)
            span = INTEGER(0), count, INTEGER(0), count
            call(builder, ir.VoidType(), _sum_over(name, wanted), *span, slots[3], scratch, sources)
            sources = builder.gep(sources, [builder.mul(count, INTEGER(7))])
        return [builder.load(slot) for slot in slots[3:]]


@cache
def _sum_over(name: str, wanted: Wanted) -> str:
    """Compile the loop that adds the wanted derivatives of the fields of one kind of source. Return its symbol."""
    program = Program()
    point = program.constants("point", 3)
    source = program.load("sources", 7)
    field = _FIELDS[name](program, point, source[:3], source[3:6], source[6])
    terms = []
    for component, orders in wanted:
        term = field[component]
        for axis in np.repeat(range(3), orders):
            term = jacobian(program, [term], [point[axis]])[0, 0]
        terms.append(term)
    program.average(terms=np.array(terms, object))
    assembly = vectors.assembly(program, {"point": "f8", "sources": "f8"}, doubles_per_register(), True, ())
    return linked(assembly, vectors.ENTRY)[0]


def _of_segment(program: Program, x: Symbolic, a: Symbolic, b: Symbolic, strength: Any) -> Any:
    from_a = x - a
    from_b = x - b
    first, second = (program.apply("sqrt", each @ each) for each in (from_a, from_b))
    product = first * second
    return np.cross(b - a, from_a) * (strength * (first + second) / (product * (product + from_a @ from_b)))


def _of_element(program: Program, x: Symbolic, middle: Symbolic, moment: Symbolic, _: Any) -> Any:
    r = x - middle
    inverse = 1.0 / program.apply("sqrt", r @ r)
    return np.cross(moment, r) * (inverse * inverse * inverse)


def _of_line(_: Program, x: Symbolic, a: Symbolic, b: Symbolic, strength: Any) -> Any:
    normal = np.cross(b - a, x - a)
    return normal * (strength / (normal @ normal))


_FIELDS: Mapping[str, Callable[..., Any]] = {"segments": _of_segment, "elements": _of_element, "lines": _of_line}


def _symmetrized(sources: Array, periods: int) -> Array:
    """Rotate the sources into every period with a share of their current, and merge those that then coincide."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree
    from scipy.spatial.transform import Rotation

    ends = np.where(sources[:, 6:] > 0, sources[:, :6], np.roll(sources[:, :6], 3, 1)).reshape(-1, 3)
    turns = Rotation.from_rotvec(np.outer(np.arange(periods) * math.tau / periods, [0, 0, 1])).as_matrix()
    copies = (ends @ turns).reshape(-1, 6)
    currents = np.tile(abs(sources[:, 6]) / periods, periods)
    # The bound on the distance must be far below the length of a source, or neighbours on one coil would merge.
    length = np.median(np.linalg.norm(sources[:, :3] - sources[:, 3:6], axis=1))
    pairs = KDTree(copies).query_pairs(min(_SAME_SOURCE * abs(ends).max(), 0.1 * length), output_type="ndarray")
    _, labels = csgraph.connected_components(coo_array((np.ones(len(pairs)), pairs.T), (len(copies),) * 2))
    totals = np.bincount(labels, currents)
    return np.column_stack([*(np.bincount(labels, currents * column) / totals for column in copies.T), totals])
