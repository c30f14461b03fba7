"""The segment along which `edge` searches, and how a torus lies across it.

A position t stands for the point (1 − t)·A + t·B. If the system has a conserved quantity, one further variable is
solved for, so that the point lies on the level set. All points and tori here are in the user's variables.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.orbits.scaling.tori import to_scaled_variables
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.locating import nearest_point
from vptori_cli.tori.analysis.sampling import coarse_view, sample, sample_tangents
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.start.level_set import on_level, solved_rows
from vptori_cli.tori.start.solver import system_of

# The difference in t over which a derivative along the segment is taken.
_SECANT_STEP = 1e-6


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

    def scaled_columns(self, scaled_system: System, positions: Array) -> tuple[Array, Array]:
        """Return the parameters and the points in the variables of a scaled system, with a column for each position."""
        parameters = scaled_system.units.to_scaled_parameters(self.problem.definition, self.parameters)
        columns = scaled_system.parameter_columns(parameters, len(positions))
        return columns, scaled_system.to_scaled(self.points(positions))

    def crossing(self, torus: Torus, position: float) -> Array:
        """Return the point (n,) at which a torus crosses the segment, by one secant step from a position very near."""
        system = system_of(self.problem.definition)
        points = self.points([position, position - _SECANT_STEP]).T
        here, before = (signed_distance(system, torus, point) for point in points)
        return self.point(position - _SECANT_STEP * here / (here - before))

    def volume_rate(self, torus: Torus, position: float) -> float:
        """Estimate |dV/dt|, where V is the volume of the torus through the position t.

        The coordinates (θ, V) of nested tori preserve volume, so dV/dt = ρ·det[Dk, B − A]. Beside a hyperbolic orbit Dk
        is small, but only very near to the torus. The rate is therefore never based on less than the mean area element.
        """
        system, scaled = to_scaled_variables(system_of(self.problem.definition), torus)
        units = np.array(system.units.variables)
        point, before = self.points([position, position - _SECANT_STEP]).T
        view = coarse_view(scaled)
        offsets = sample(*view)[1].reshape(system.n, -1) - system.to_scaled(point)[:, None]
        nearest = np.linalg.norm(system.wrap_angles(offsets), axis=0).argmin()
        # A forced flow has the volume of a section at a fixed time, which is its last angle.
        is_space = ~system.is_time
        tangents = sample_tangents(*view).reshape(-1, system.n, system.d)[:, is_space, : is_space.sum() - 1]
        areas = np.sqrt(abs(np.linalg.det(tangents.swapaxes(1, 2) @ tangents)))
        direction = system.to_scaled(point - before)[is_space] / _SECANT_STEP
        rate = np.linalg.det(np.column_stack([tangents[nearest], direction])) * units[is_space].prod()
        density = system.in_user_variables.density(point[:, None], torus.parameters)[0]
        return float(abs(density * rate) * max(1.0, areas.mean() / areas[nearest]))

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
