"""A definition made ready for numerical work."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.native.functions import array_function
from vptori_cli.native.loop import Loop
from vptori_cli.native.program import Program, Symbolic
from vptori_cli.systems import derivatives, formula
from vptori_cli.systems.definition import Definition

Array = NDArray[np.float64]

ARRAY_FUNCTIONS: formula.Functions = {name: array_function(name) for name in formula.ARITY}


class System:
    """A volume-preserving map or flow of `n` variables, whose invariant tori have dimension `d` = n - 1.

    Points are arrays of shape (n, ...). Parameters are a mapping such as `Torus.parameters`.
    """

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.n, self.d = len(definition.variables), definition.dimension
        self.is_flow = definition.kind == "flow"
        self.is_angle = np.array([name in definition.angles for name in definition.variables])
        self.periods = definition.period * self.is_angle  # 0 for a variable that is not an angle

    def __repr__(self) -> str:
        return f"<System {self.definition.name}: a {self.definition.kind} of {', '.join(self.definition.variables)}>"

    def __call__(self, points: Iterable[Any], parameters: Mapping[str, Any]) -> Array:
        """The image of each point, or the velocity there, by NumPy alone. Angles are not reduced."""
        point = [np.asarray(value, dtype=float) for value in points]
        values = {name: np.asarray(value, dtype=float) for name, value in parameters.items()}
        with np.errstate(all="ignore"):  # outside its domain a formula gives NaN, which callers report
            image = self.definition.evaluate(point, values, ARRAY_FUNCTIONS)
        return np.array(np.broadcast_arrays(*image, *point)[: self.n])

    def jacobian(self, points: Array, parameters: Mapping[str, float]) -> Array:
        """The derivatives in the variables and then the free parameters, of shape (n, n + d - 1, points)."""
        result = np.empty((self.n, self.n + self.d - 1, points.shape[1]))
        points = np.ascontiguousarray(points, dtype=float)
        self._jacobian(points.shape[1], point=points, parameters=self.vector(parameters), result=result)
        return result

    @property
    def equation_order(self) -> list[int]:
        """The variables' indices, in the order in which their equations are evaluated."""
        names = [line.name for line in self.definition.lines]
        return sorted(range(self.n), key=lambda row: names.index(self.definition.variables[row] + "'"))

    def culprit(self, point: Array, parameters: Mapping[str, float]) -> str:
        """Which formula has no value at a point where the system has none, in words."""
        image = self(point, parameters)
        row = next(row for row in self.equation_order if not np.isfinite(image[row]))
        return f"the equation for {self.definition.variables[row]}' has no value"

    def place(self, point: Array, parameters: Mapping[str, float]) -> str:
        """A point and the continued parameter, for a message."""
        continued = self.definition.continued
        point = np.where(self.is_angle, point % np.where(self.is_angle, self.periods, 1), point)
        pairs = [*zip(self.definition.variables, point, strict=True), (continued, parameters[continued])]
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    def vector(self, parameters: Mapping[str, float]) -> Array:
        """The parameters as a compiled loop takes them."""
        return np.array([parameters[name] for name in self.definition.parameter_names], dtype=float)

    def record_parameters(self, program: Program) -> Symbolic:
        """The parameters of a loop that has the same ones at every point."""
        return program.constants("parameters", len(self.definition.parameter_names))

    def record_value(self, program: Program, point: Symbolic, parameters: Symbolic) -> Symbolic:
        """Record the image of `point`, or the velocity there."""
        named = dict(zip(self.definition.parameter_names, parameters, strict=True))
        return np.array(self.definition.evaluate(point, named, derivatives.recording_functions(program)), object)

    def record(self, program: Program, point: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic]:
        """Record the system at `point`: its value (n), Jacobian (n, n) and derivative in the free (n, d - 1)."""
        parameters = self.record_parameters(program)
        image = self.record_value(program, point, parameters)
        both = derivatives.jacobian(program, list(image), [*point, *parameters[: self.d - 1]])
        return image, both[:, : self.n], both[:, self.n :]

    def record_turns(self, program: Program, point: Symbolic) -> Symbolic:
        """Record the whole periods to take off each variable, so that the angles stay small and precise."""
        pairs = zip(point, self.periods.tolist(), strict=True)
        return np.array(
            [period * program.apply("rint", x * (1 / period)) if period else 0.0 for x, period in pairs], object
        )

    @cached_property
    def _jacobian(self) -> Loop:
        def write(program: Program) -> None:
            program.store("result", np.hstack(self.record(program, program.load("point", self.n))[1:]))

        return Loop(write)
