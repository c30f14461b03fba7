"""Stored orbits: their points, or their tangent vectors, at every time of the grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.orbits.integrate.driver import Orbits, follow
from vptori_cli.orbits.integrate.methods import Method
from vptori_cli.orbits.integrate.step import Accumulator, Shapes, State, Step
from vptori_cli.systems.system import System


@dataclass(frozen=True)
class Paths:
    """m stored orbits. The values are NaN from where an orbit has stopped.

    Attributes
    ----------
    system
        The system.
    table : (m, 1 + steps, n + angles)
        Each point with its angles reduced, and the unreduced increments of the angles in the step that led to it.
    """

    system: System
    table: Array

    @property
    def points(self) -> Array:
        """The point (m, n, steps) before each step."""
        return self.table[:, :-1, : self.system.n].transpose(0, 2, 1)

    @property
    def moves(self) -> Array:
        """The unreduced increment (m, n, steps) of each step."""
        n = self.system.n
        with np.errstate(all="ignore"):  # An orbit may escape.
            moves = np.diff(np.ascontiguousarray(self.table[..., :n].transpose(0, 2, 1)))
        moves[:, self.system.is_angle] = self.table[:, 1:, n:].transpose(0, 2, 1)
        return moves

    def of(self, orbit: int) -> tuple[Array, Array]:
        """Return the points and the moves (n, steps) of one orbit."""
        one = Paths(self.system, self.table[orbit : orbit + 1])
        return np.ascontiguousarray(one.points[0]), one.moves[0]

    def take(self, chosen: Indices | Flags) -> Paths:
        """Return some of the orbits."""
        return Paths(self.system, self.table[chosen])

    @classmethod
    def joined(cls, pieces: Sequence[Paths]) -> Paths:
        """Return the whole orbits, from pieces of which each begins where the one before it ends."""
        first, *later = pieces
        return cls(first.system, np.concatenate([first.table, *(piece.table[:, 1:] for piece in later)], 1))


def store_paths(
    orbits: Orbits, steps: int, accumulators: Sequence[Accumulator] = (), method: Method | None = None, **shared: Array
) -> Paths:
    """Do as `driver.follow` does, and return the points of these steps.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> system = load_system("chirikov")
    >>> orbits = Orbits.start(system, system.parameter_columns({"eps": 0.0}), np.array([[0.0], [0.3]]))
    >>> store_paths(orbits, 4).points[0, 0].round(9).tolist()
    [0.0, 0.3, -0.4, -0.1]
    """
    first = np.vstack([orbits["point"], np.zeros((orbits.system.is_angle.sum(), len(orbits)))])
    return Paths(orbits.system, _stored(orbits, steps, first, _Points(), accumulators, method, shared))


def store_tangents(orbits: Orbits, steps: int) -> Array:
    """Do as `driver.follow` does, and return the tangent vectors (m, 1 + steps, n, k) at every time of the grid."""
    n, k, m = orbits["tangents"].shape
    return _stored(orbits, steps, orbits["tangents"].reshape(n * k, m), _Tangents(), (), None, {}).reshape(m, -1, n, k)


def _stored(
    orbits: Orbits,
    steps: int,
    first: Array,
    writer: Accumulator,
    accumulators: Sequence[Accumulator],
    method: Method | None,
    shared: dict[str, Array],
) -> Array:
    """Follow orbits with an accumulator that writes one row for each step, after the rows `first` (width, m)."""
    before = orbits.steps
    # An orbit that has finished, and waits for the others in its group, writes to the spare last row.
    table = np.empty((len(orbits), steps + 2, len(first)))
    table[:, 0] = first.T
    layout = np.array([steps + 2, 1 - before], float)
    follow(orbits, steps, [*accumulators, writer], None, method, stored=table, stored_layout=layout, **shared)
    for orbit in np.flatnonzero(orbits["clock"] < orbits.steps).tolist():
        table[orbit, max(0, int(orbits["clock"][orbit]) - before + 1) :] = np.nan
    return table[:, :-1]


def _write_row(step: Step, values: Array) -> None:
    """Record the writing of the row of the present step. Each part of that step overwrites the part before it."""
    program = step.dynamics.program
    rows, offset = program.constants("stored_layout", 2)
    program.scatter("stored", (step.old["index"] * rows + offset + step.old["clock"]) * float(values.size), values)


@dataclass(frozen=True)
class _Points(Accumulator):
    def sums(self, system: System, tangent_count: int) -> Shapes:
        return {"turned": (int(system.is_angle.sum()),)}

    def update(self, step: Step, new: State) -> State:
        moves = step.move[step.dynamics.system.is_angle]
        if "fraction" in step.old:
            moves = step.old["turned"] + moves
        _write_row(step, np.r_[new["point"], moves])
        return {"turned": step.dynamics.program.choose(step.finishes, 0.0, moves)}


@dataclass(frozen=True)
class _Tangents(Accumulator):
    def update(self, step: Step, new: State) -> State:
        _write_row(step, new["tangents"])
        return {}
