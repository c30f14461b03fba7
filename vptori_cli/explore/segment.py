"""The segment along which `edge` searches, and the signed distance of a point from a torus.

A position t stands for the point (1 − t)·A + t·B. If the system has a conserved quantity, one further variable is
solved for, so that the point lies on the level set. All points and tori here are in the user's variables.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.analysis.locating import nearest_point
from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.fourier.torus import Torus
from vptori_cli.scaling.tori import to_scaled_variables
from vptori_cli.spec.problem import Problem
from vptori_cli.start.level_set import on_level, solved_rows
from vptori_cli.start.solver import system_of
from vptori_cli.systems.system import System


@dataclass(frozen=True)
class Segment:
    """A segment from A to B in phase space.

    Attributes
    ----------
    problem
        The problem. A variable that is not in `ends` takes its value from the problem's point, or else is 0.
    ends
        The values at A and at B of each variable that varies.
    parameters
        The values of all the parameters.
    """

    problem: Problem
    ends: Mapping[str, Sequence[float]]
    parameters: Mapping[str, float]

    def straight_points(self, positions: Sequence[float] | Array) -> Array:
        """Return the points (n, m) at m positions, before they are put on any level set."""
        base = dict.fromkeys(self.problem.definition.variables, 0.0) | self.problem.point
        ends = np.array([self.ends.get(name, (value, value)) for name, value in base.items()])
        return np.asarray(ends @ np.array([1 - np.array(positions), positions]))

    def points(self, positions: Sequence[float] | Array) -> Array:
        """Return the points (n, m) at m positions. A point that cannot be put on the level set holds NaN."""
        system = system_of(self.problem.definition)
        rows = solved_rows(self.problem, self.ends)
        return on_level(self.problem, system, self.straight_points(positions), self.parameters, rows)

    def point(self, position: float) -> Array:
        """Return the point (n,) at one position."""
        return self.points([position])[:, 0]

    def up_to(self, position: float) -> Segment:
        """Return the part of this segment from A to a position."""
        ends = {name: (first, first + position * (last - first)) for name, (first, last) in self.ends.items()}
        return replace(self, ends=ends)

    def on_level_set(self, positions: Array) -> Array:
        """Return the positions whose points can be put on the level set."""
        return np.asarray(positions[np.isfinite(self.points(positions)).all(0)])

    def describe(self, position: float) -> str:
        """Return the values of the varying variables at a position, such as "q = 0.3", for a message."""
        values = self.problem.definition.named(self.point(position))
        return ", ".join(f"{name} = {values[name]:.7g}" for name in self.ends)


def check_ends(problem: Problem, ends: Mapping[str, Sequence[float]]) -> None:
    """Raise an `InputError` unless `ends` names only state variables, and gives two different points."""
    variables = problem.definition.own_variables
    for name in ends:
        if name not in variables:
            allowed = ", ".join(variables)
            raise InputError(f"'{name}' is not a state variable; the segment can vary only the variables {allowed}")
    if all(first == last for first, last in ends.values()):
        raise InputError("the two ends of the segment must differ")


def signed_distance(user_system: System, user_torus: Torus, user_point: Array) -> float:
    """Return the distance of a point (n,) from a torus, in scaled variables. The sign tells the two sides apart."""
    scaled_system, scaled_torus = to_scaled_variables(user_system, user_torus)
    _, distance = nearest_point(scaled_system, scaled_torus, scaled_system.to_scaled(user_point))
    return distance
