"""A definition made ready for numerical work."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.chain import NO_CHAIN, Chain
from vptori_cli.core.errors import InputError
from vptori_cli.formula import derivatives
from vptori_cli.formula.expression import Formula
from vptori_cli.jit.interpreter import Interpreter
from vptori_cli.jit.program import Program, Symbolic
from vptori_cli.systems.definition import DENSITY, Definition
from vptori_cli.systems.recording import Recording, record, shortest
from vptori_cli.systems.units import Units

Parameters = Mapping[str, Any]


class System:
    """A volume-preserving map or flow of `n` variables, whose invariant tori have dimension `d`.

    That is n - 1, less one for each conserved quantity. Points are arrays of shape (n, ...). Parameters are a mapping
    such as `Torus.parameters`. They are in `units`, which are the user's own unless the system came from `in_units`.
    """

    def __init__(self, definition: Definition, units: Units | None = None, chain: Chain = NO_CHAIN) -> None:
        self.definition, self.units = definition, units or Units.of_user(definition)
        self.chain = chain
        self.n, self.d, self.free_count = len(definition.variables), definition.dimension, len(definition.free)
        self.level_count = len(definition.levels)
        self.is_flow, self.is_steady = definition.kind == "flow", definition.is_steady
        # The number of frequencies that can resonate. In a flow only their ratios do.
        self.frequency_ratio_count = self.d - 1 if self.is_flow else self.d
        # Which variable, if any, is the time of a forcing.
        self.is_time = np.array([name not in definition.own_variables for name in definition.variables])
        self.is_compiled = not (supplied := definition.supplied)
        self.has_density = bool(supplied and supplied.density) or any(line.name == DENSITY for line in definition.lines)
        self.is_angle = np.array([name in definition.angles for name in definition.variables])
        self.periods = np.array(definition.periods) / self.units.variables  # 0 for a variable that is not an angle
        self.periods[self.is_time] *= self.chain.period
        self.action = len(definition.own_variables) - 1  # the last variable but for time
        self._interpreters: dict[str, tuple[Interpreter, int]] = {}
        self._variants = {(self.units, self.chain): self}

    @property
    def has_action(self) -> bool:
        """Whether there are angles enough for a torus to wind in, and not only the time of a forcing."""
        return bool(self.is_angle.sum() >= self.d and (self.is_angle & ~self.is_time).any())

    @cached_property
    def is_reduced(self) -> Flags:
        """Which angles a map gives only up to whole turns. Their increments are taken within half a turn of 0."""
        if self.is_flow or not any(("atan2", 2) in line.formula.code for line in self.definition.lines):
            return np.full(self.n, False)
        program = Program()
        recording = self._record(program, program.load("point", self.n), self.record_parameters(program))
        return np.array(recording.is_reduced)

    @property
    def time_unit(self) -> float:
        """The user's time for each unit of an orbit's own, which for a forced flow is the forcing's period."""
        return self.units.time * (self.definition.forcing or 1.0)

    def __repr__(self) -> str:
        return f"<System {self.definition.name}: a {self.definition.kind} of {', '.join(self.definition.variables)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled loops and interpreters are made again in another process."""
        return System, (self.definition, self.units, self.chain)

    def __call__(self, points: Iterable[Any], parameters: Parameters) -> Array:
        """The image of each point, or the velocity there, by NumPy alone. Angles are not reduced."""
        return self._evaluate("image", lambda found: list(found.image), points, parameters)

    def motion(self, points: Array, parameters: Parameters) -> Array:
        """The velocity, or what one iterate adds."""
        return self(points, parameters) if self.is_flow else self(points, parameters) - points

    def in_units(self, units: Units) -> System:
        """The same system, with its points, free parameters, time and density measured in these units."""
        return self._variant(units, self.chain)

    def on_chain(self, chain: Chain) -> System:
        """The system that takes each island of a chain to itself."""
        return self._variant(self.units, chain)

    @property
    def as_written(self) -> System:
        """The same system in the user's units."""
        return self.in_units(Units.of_user(self.definition))

    def to_user(self, points: NDArray[Any]) -> NDArray[Any]:
        """Points or vectors (n, ...) of this system, in the user's units."""
        return np.asarray((points.T * self.units.variables).T)

    def to_scaled(self, points: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `to_user`."""
        return np.asarray((points.T / self.units.variables).T)

    def wrap_angles(self, gaps: Array, only_reduced: bool = False) -> Array:
        """Differences of points (n, ...), with each angle's taken the shorter way round."""
        gaps = np.array(gaps, float)
        for row in np.flatnonzero(self.is_reduced if only_reduced else self.is_angle):
            gaps[row] -= self.periods[row] * np.rint(gaps[row] / self.periods[row])
        return gaps

    def working_vectors(self, parameters: Array) -> Array:
        """Parameters in the user's units and in the order of `vector`, of shape (count, ...), in this system's."""
        units = np.r_[self.units.free, np.ones(len(parameters) - self.free_count)]
        return np.asarray((parameters.T / units).T)

    def density(self, points: Array, parameters: Parameters) -> Array:
        """The density at each point, which is 1 unless the system has one."""
        return np.asarray(self._evaluate("density", lambda found: [found.density], points, parameters)[0])

    def level_errors(self, points: Array, parameters: Parameters) -> tuple[Array, Array]:
        """Each conserved quantity less its level (m, ...), and its gradient (m, n, ...)."""
        both = self._evaluate(
            "excesses", lambda found: [*found.level_errors, *found.gradients.flat], points, parameters
        )
        return both[: self.level_count], both[self.level_count :].reshape(self.level_count, self.n, *both.shape[1:])

    def formula_values(self, formulas: Sequence[Formula], points: Array, parameters: Parameters) -> Array:
        """The values of formulas in the system's own names, in a row each. They are in the user's units."""
        return self._evaluate(repr(formulas), lambda found: found.of_formulas(formulas), points, parameters)

    def pivots(self, points: Array, parameters: Parameters) -> Array:
        """The Jacobian determinant of each block of implicit equations, in a row each."""
        return self._evaluate("pivots", lambda found: found.pivots, points, parameters)

    def jacobian(self, points: Array, parameters: Parameters) -> Array:
        """The derivatives in the variables and then the free parameters, of shape (n, n + free, points)."""
        result = np.empty((self.n, self.n + self.free_count, points.shape[1]))
        points = np.array(points, float, order="C")
        self._jacobian(points.shape[1], point=points, parameters=self.parameter_vector(parameters), result=result)
        return result

    @property
    def equation_order(self) -> list[int]:
        """The variables' indices, in the order in which their equations are evaluated."""
        places = {line.name: place for place, line in enumerate(self.definition.lines)}
        return sorted(range(self.n), key=lambda row: places.get(self.definition.variables[row] + "'", len(places)))

    def describe_undefined_formula(self, point: Array, parameters: Parameters) -> str:
        """Which formula has no value at a point where the system has none, in words."""
        if not self.is_compiled:
            return "the system's function returns NaN or infinity"
        blocks = self.definition.blocks
        lines = [line for line in self.definition.lines if not line.arguments]
        values = self._evaluate("lines", lambda found: [found.values[line.name] for line in lines], point, parameters)
        line = next((line for line, value in zip(lines, values, strict=True) if not np.isfinite(value)), None)
        if any(line in block.solved for block in blocks):
            return f"the equation for {line and line.name} has no root near its guess, or only a singular one,"
        name = line.name if line else "the system"
        return f"the equation for {name} has no value" if name.endswith("'") else f"{name} has no value"

    def describe_point(self, point: Array, parameters: Parameters) -> str:
        """A point and the continued parameter, in the user's units, for a message."""
        continued = self.definition.continued
        point = np.where(self.is_angle, point % np.where(self.is_angle, self.periods, 1), point)
        values = self.definition.named(self.to_user(point)) | {continued: parameters[continued]}
        return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())

    def parameter_vector(self, parameters: Parameters) -> Array:
        """The parameters as a compiled loop takes them."""
        return np.array([parameters[name] for name in self.definition.parameter_names], dtype=float)

    def parameter_columns(self, parameters: Parameters, count: int = 1) -> Array:
        """That vector once for each of several orbits, in columns."""
        return np.tile(self.parameter_vector(parameters)[:, None], count)

    def parameters_by_name(self, columns: Array) -> dict[str, Any]:
        """The inverse of `vector`. From a column for each of several points, it gives a row for each name."""
        return dict(zip(self.definition.parameter_names, columns, strict=True))

    def free_values(self, parameters: Parameters) -> Array:
        """The free parameters alone."""
        return self.parameter_vector(parameters)[: self.free_count]

    def record_parameters(self, program: Program) -> Symbolic:
        """The parameters of a loop that has the same ones at every point."""
        return program.constants("parameters", len(self.definition.parameter_names))

    def record_value(self, program: Program, point: Symbolic, parameters: Symbolic) -> Symbolic:
        """Record the image of `point`, or the velocity there."""
        return self._record(program, point, parameters).image

    def record_increment(self, program: Program, point: Symbolic, parameters: Symbolic) -> Symbolic:
        """Record what a map adds to `point`, if possible without the round-off of adding it."""
        return self._record(program, point, parameters).increment

    def record_density(self, program: Program, point: Symbolic) -> Any:
        """Record the density at `point`."""
        if not self.has_density:
            return 1.0
        return self._record(program, point, self.record_parameters(program)).density

    def record(self, program: Program, point: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic]:
        """Record the system at `point`: its value (n), Jacobian (n, n) and derivative in the free (n, free)."""
        parameters = self.record_parameters(program)
        image = self.record_value(program, point, parameters)
        both = derivatives.jacobian(program, list(image), [*point, *parameters[: self.free_count]])
        return image, both[:, : self.n], both[:, self.n :]

    def record_level_errors(self, program: Program, point: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Record `level_errors` at `point`."""
        found = self._record(program, point, self.record_parameters(program))
        return found.level_errors, found.gradients

    def record_formulas(
        self, program: Program, point: Symbolic, parameters: Symbolic, formulas: Sequence[Formula]
    ) -> Symbolic:
        """Record `formula_values` at `point`."""
        return np.array(self._record(program, point, parameters).of_formulas(formulas), object)

    def record_turns(self, program: Program, point: Symbolic) -> Symbolic:
        """Record the whole periods to take off each variable, so that the angles stay small and precise."""
        pairs = zip(point, self.periods.tolist(), strict=True)
        turns = [period * program.apply("rint", x * (1 / period)) if period else 0.0 for x, period in pairs]
        return np.array(turns, object)

    def record_wrapped(self, program: Program, errors: Symbolic) -> Symbolic:
        """Record errors of the image (n), less the whole turns that mean nothing in an angle that `is_reduced`."""
        rows = zip(errors, self.periods.tolist(), self.is_reduced, strict=True)
        return np.array([shortest(program, x, period) if reduced else x for x, period, reduced in rows], object)

    def _record(self, program: Program, point: Symbolic, parameters: Symbolic) -> Recording:
        first = last = record(self.definition, self.units, program, point, parameters)
        if self.is_flow or self.chain == NO_CHAIN:
            return first
        increment = first.increment
        for _ in range(self.chain.period - 1):
            following = last.image - self.record_turns(program, last.image)  # so that the angles stay precise
            last = record(self.definition, self.units, program, following, parameters)
            increment = increment + last.increment
        if self.chain.shift:
            increment = increment - self.to_scaled(np.array(self.chain.shift))
        return replace(first, image=point + increment, increment=increment)

    def _variant(self, units: Units, chain: Chain) -> System:
        if (units, chain) not in self._variants:
            self._variants[units, chain] = other = System(self.definition, units, chain)
            other._variants = self._variants  # shared, so that each is compiled only once
        return self._variants[units, chain]

    def _evaluate(
        self, what: str, pick: Callable[[Recording], Sequence[Any]], points: Iterable[Any], parameters: Parameters
    ) -> Array:
        """Parameters may be arrays too. Without the added ones, the system is just as it was written."""
        definition = self.definition
        if not isinstance(parameters, Mapping):
            raise InputError(f"the parameters must map names to values, as in {{'{definition.continued}': 0.5}}")
        if what not in self._interpreters:
            program = Program()
            inputs = program.load("inputs", self.n + len(definition.parameter_names))
            picked = pick(self._record(program, inputs[: self.n], inputs[self.n :]))
            program.store("result", np.array(picked, object))
            self._interpreters[what] = Interpreter(program), len(picked)
        interpreter, rows = self._interpreters[what]
        given = {name: float(name == definition.time_scale) for name in definition.added} | dict(parameters)
        if len(point := list(points)) != self.n:
            raise InputError(f"points need a row for each of {', '.join(definition.variables)}, not {len(point)} rows")
        if missing := [name for name in self._used_parameters if name not in given]:
            raise InputError(f"the parameters need a value for {', '.join(missing)}, as a torus's `parameters` have")
        values = [*point, *(given.get(name, 0.0) for name in definition.parameter_names)]
        arrays = np.empty((len(values), *np.broadcast_shapes(*{np.shape(value) for value in values})))
        for row, value in enumerate(values):
            arrays[row] = value
        result = np.empty((rows, *arrays.shape[1:]))
        interpreter(arrays[0].size, inputs=arrays, result=result)
        return result

    @cached_property
    def _used_parameters(self) -> list[str]:
        """Those that the equations need."""
        used = {name for line in self.definition.lines for name in line.uses} | set(self.definition.levels)
        return [name for name in self.definition.parameter_names if name in used or not self.is_compiled]

    @cached_property
    def _jacobian(self) -> Interpreter:
        program = Program()
        program.store("result", np.hstack(self.record(program, program.load("point", self.n))[1:]))
        return Interpreter(program)
