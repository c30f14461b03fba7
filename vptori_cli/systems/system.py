"""The System class, which evaluates a Definition numerically.

There are two ways to evaluate. Methods such as `__call__` and `jacobian` take NumPy arrays, and need no compilation.
The methods whose names start with `record` take symbolic values, and add the operations to a `jit` program, which
the caller then compiles as part of a larger loop.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.chain import NO_CHAIN, Chain
from vptori_cli.core.errors import InputError, excerpt, suggestion
from vptori_cli.jit.interpreter import Interpreter
from vptori_cli.jit.program import Program, Symbolic
from vptori_cli.systems.budget import Budget, operation_count
from vptori_cli.systems.definition import DENSITY, Definition
from vptori_cli.systems.formula import derivatives
from vptori_cli.systems.formula.expression import Formula
from vptori_cli.systems.recording import Recording, record, shortest
from vptori_cli.systems.units import Units

Parameters = Mapping[str, Any]


class System:
    """A volume-preserving map or flow. Get one from `load_system`, `define_system` or `field_lines`.

    Points are arrays of shape (n, ...). Parameters are a mapping from names to values, such as `Torus.parameters`.
    Both are in the user's variables, unless the system came from `in_units`.

    Parameters
    ----------
    definition : Definition
        The equations.
    units : Units, optional
        The scales by which the variables are divided. The default is 1 for each.
    chain : Chain, optional
        An island chain. A map is then replaced by the iterate that takes each island to itself.

    Attributes
    ----------
    n : int
        The number of variables, including the time of a forced flow.
    d : int
        The dimension of the invariant tori: n - 1, less the number of conserved quantities.
    free_count, level_count : int
        The numbers of free parameters and of conserved quantities.
    frequency_ratio_count : int
        The number of quantities that can be resonant: d frequencies for a map, and d - 1 ratios for a flow.
    is_angle, is_time : ndarray of bool, shape (n,)
        Which variables are angles, and which variable is the time of a forcing.
    periods : ndarray, shape (n,)
        The period of each variable, or 0 for a variable that is not an angle.
    action : int
        The index of the last variable other than time.
    compiled : bool
        True for formulas and for a function that was traced. Their loops are compiled, and their derivatives are exact.
    has_branches : bool
        Whether the system is a traced function that chooses between expressions, or jumps.
    may_be_interpolant : bool
        Whether the system may have knots, and preserve volume only approximately.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> system = load_system("chirikov")
    >>> system.n, system.d
    (2, 1)
    """

    def __init__(self, definition: Definition, units: Units | None = None, chain: Chain = NO_CHAIN) -> None:
        self.definition = definition
        self.units = units or Units.of_user(definition)
        self.chain = chain
        self.n = len(definition.variables)
        self.d = definition.dimension
        self.free_count = len(definition.free)
        self.level_count = len(definition.levels)
        self.is_flow = definition.kind == "flow"
        self.is_steady = definition.is_steady
        self.frequency_ratio_count = self.d - 1 if self.is_flow else self.d
        self.is_time = np.array([name not in definition.own_variables for name in definition.variables])
        supplied = definition.supplied
        self._trace = supplied.trace if supplied else None
        self.compiled = not definition.calls_python
        self.has_branches = bool(self._trace and self._trace.uses("if_positive", "mod", "rint"))
        self.may_be_interpolant = not self.compiled or definition.has_splines or self.has_branches
        self.has_density = bool(supplied and supplied.density) or any(line.name == DENSITY for line in definition.lines)
        self.is_angle = np.array([name in definition.angles for name in definition.variables])
        self.periods = np.array(definition.periods) / self.units.variables
        self.periods[self.is_time] *= self.chain.period
        self.action = len(definition.own_variables) - 1
        # The blocks `omega` and `epsilon` of the spec, if the system was loaded from one whose torus sets a parameter.
        self.named_torus: dict[str, Any] = {}
        self._interpreters: dict[str, tuple[Interpreter, int]] = {}
        self._variants = {(self.units, self.chain): self}

    @property
    def has_action(self) -> bool:
        """Whether the system has at least d angles, not all of them time, so that a torus can wind around them."""
        return bool(self.is_angle.sum() >= self.d and (self.is_angle & ~self.is_time).any())

    @cached_property
    def is_reduced(self) -> Flags:
        """For each variable, whether it is an angle that a map gives only modulo its period, as atan2 does.

        The increment of such an angle is taken to be within half a period of 0.
        """
        has_atan2 = any(("atan2", 2) in line.formula.code for line in self.definition.lines)
        if self.is_flow or not (has_atan2 or (self._trace and self._trace.uses("atan2"))):
            return np.full(self.n, False)
        program = Program()
        recording = self._record(program, program.load("point", self.n), self.record_parameters(program))
        return np.array(recording.is_reduced)

    @cached_property
    def budget(self) -> Budget:
        """How much work to spend on the system. It is the same in any units and on any chain."""
        original = self._variant(Units.of_user(self.definition), NO_CHAIN)
        if original is not self:
            return original.budget
        program = Program()
        image = self.record_value(program, program.load("point", self.n), self.record_parameters(program))
        return Budget(
            operation_count(image), max((each.function.error for _, each in self.definition.tables), default=0.0)
        )

    @property
    def time_unit(self) -> float:
        """The user's time for one unit of this system's time. For a forced flow, this is one period."""
        return self.units.time * (self.definition.forcing or 1.0)

    def __repr__(self) -> str:
        return f"<System {self.definition.name}: a {self.definition.kind} of {', '.join(self.definition.variables)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the definition. Compiled loops and interpreters are rebuilt in the other process."""
        return type(self), (self.definition, self.units, self.chain), {"named_torus": self.named_torus}

    def __call__(self, points: Iterable[Any], parameters: Parameters | None = None) -> Array:
        """Evaluate the map or the vector field. Angles are not reduced modulo their period.

        Parameters
        ----------
        points : array_like, shape (n, ...)
            The points.
        parameters : mapping, optional
            Values that replace those with which the system was made. A value may be an array that broadcasts with a
            row of `points`.

        Returns
        -------
        ndarray, shape (n, ...)
            The image of each point, or the velocity at each point.

        Examples
        --------
        >>> from vptori_cli import load_system
        >>> load_system("chirikov")([0.25, 0.5], {"eps": 0.0}).tolist()
        [0.75, 0.5]
        """
        return self._evaluate("image", lambda recording: list(recording.image), points, parameters)

    def current(self) -> System:
        """Return the system as it is now. Only a Python function can have changed, by a variable that it reads."""
        return self

    def motion(self, points: Array, parameters: Parameters) -> Array:
        """Return the velocity of a flow, or f(x) - x for a map. The arguments and shapes are as for `__call__`."""
        return self(points, parameters) if self.is_flow else self(points, parameters) - points

    def in_units(self, units: Units) -> System:
        """Return the same system with its points, free parameters, time and density divided by `units`."""
        return self._variant(units, self.chain)

    def on_chain(self, chain: Chain) -> System:
        """Return the system that takes each island of `chain` to itself."""
        return self._variant(self.units, chain)

    @property
    def in_user_variables(self) -> System:
        """The same system in the user's variables."""
        return self.in_units(Units.of_user(self.definition))

    def to_user(self, points: NDArray[Any]) -> NDArray[Any]:
        """Convert points or vectors of shape (n, ...) from this system's scaled variables to the user's variables."""
        return np.asarray((points.T * self.units.variables).T)

    def to_scaled(self, points: NDArray[Any]) -> NDArray[Any]:
        """Convert points or vectors of shape (n, ...) from the user's variables to this system's scaled variables."""
        return np.asarray((points.T / self.units.variables).T)

    def wrap_angles(self, gaps: Array, only_reduced: bool = False) -> Array:
        """Reduce the differences of angles to within half a period of 0.

        Parameters
        ----------
        gaps : ndarray, shape (n, ...)
            Differences between points.
        only_reduced : bool, optional
            Whether to reduce only the angles in `is_reduced`, instead of all angles.

        Returns
        -------
        ndarray, shape (n, ...)
            The reduced differences, in a new array.
        """
        gaps = np.array(gaps, float)
        for row in np.flatnonzero(self.is_reduced if only_reduced else self.is_angle):
            gaps[row] -= self.periods[row] * np.rint(gaps[row] / self.periods[row])
        return gaps

    def to_scaled_parameter_vectors(self, parameters: Array) -> Array:
        """Convert parameter vectors of shape (number of parameters, ...) from the user's values to scaled values."""
        units = np.r_[self.units.free, np.ones(len(parameters) - self.free_count)]
        return np.asarray((parameters.T / units).T)

    def density(self, points: Array, parameters: Parameters) -> Array:
        """Return the density of the preserved volume, shape (...), at points of shape (n, ...). The default is 1."""
        return np.asarray(self._evaluate("density", lambda recording: [recording.density], points, parameters)[0])

    def level_errors(self, points: Array, parameters: Parameters) -> tuple[Array, Array]:
        """Evaluate how far points are from the level set of the m conserved quantities.

        Parameters
        ----------
        points : ndarray, shape (n, ...)
            The points.
        parameters : mapping
            The parameters, which include the levels.

        Returns
        -------
        errors : ndarray, shape (m, ...)
            Each conserved quantity minus its level.
        gradients : ndarray, shape (m, n, ...)
            The gradient of each quantity.
        """
        stacked = self._evaluate(
            "level_errors", lambda recording: [*recording.level_errors, *recording.gradients.flat], points, parameters
        )
        return stacked[: self.level_count], stacked[self.level_count :].reshape(
            self.level_count, self.n, *stacked.shape[1:]
        )

    def formula_values(self, formulas: Sequence[Formula], points: Array, parameters: Parameters) -> Array:
        """Evaluate further formulas in the names that the system defines.

        Parameters
        ----------
        formulas : sequence of Formula
            The formulas, which are written in the user's variables.
        points : ndarray, shape (n, ...)
            The points, in this system's variables.
        parameters : mapping
            The parameters.

        Returns
        -------
        ndarray, shape (len(formulas), ...)
            The values, which are not scaled.
        """
        return self._evaluate(repr(formulas), lambda recording: recording.of_formulas(formulas), points, parameters)

    def pivots(self, points: Array, parameters: Parameters) -> Array:
        """Return the Jacobian determinant of each implicit block, shape (blocks, ...), at points (n, ...)."""
        return self._evaluate("pivots", lambda recording: recording.pivots, points, parameters)

    def jacobian(self, points: Array, parameters: Parameters) -> Array:
        """Differentiate the map or the vector field.

        Parameters
        ----------
        points : ndarray, shape (n, m)
            The points.
        parameters : mapping
            One value for each parameter.

        Returns
        -------
        ndarray, shape (n, n + free_count, m)
            The derivatives with respect to the variables, followed by the derivatives with respect to the free
            parameters.
        """
        result = np.empty((self.n, self.n + self.free_count, points.shape[1]))
        points = np.array(points, float, order="C")
        self._jacobian(points.shape[1], point=points, parameters=self.parameter_vector(parameters), result=result)
        return result

    @property
    def equation_order(self) -> list[int]:
        """The variables' indices, in the order in which their equations are evaluated."""
        positions = {line.name: position for position, line in enumerate(self.definition.lines)}
        return sorted(
            range(self.n), key=lambda row: positions.get(self.definition.variables[row] + "'", len(positions))
        )

    def describe_undefined_formula(self, point: Array, parameters: Parameters) -> str:
        """Name, for a message, the first formula that has no finite value at a point of shape (n,)."""
        domain = self.definition.domain
        violation = domain.describe_violation(self.to_user(point)) if domain else None
        if violation or self.definition.supplied:
            return violation or "the system's function returns NaN or infinity"
        blocks = self.definition.blocks
        lines = [line for line in self.definition.lines if not line.arguments]
        values = self._evaluate(
            "lines", lambda recording: [recording.values[line.name] for line in lines], point, parameters
        )
        line = next((line for line, value in zip(lines, values, strict=True) if not np.isfinite(value)), None)
        if any(line in block.solved for block in blocks):
            return f"the equation for {line and line.name} has no root near its guess, or only a singular one,"
        name = line.name if line else "the system"
        return f"the equation for {name} has no value" if name.endswith("'") else f"{name} has no value"

    def describe_point(self, point: Array, parameters: Parameters) -> str:
        """Format a point of shape (n,) and the value of ε for a message, in the user's variables."""
        continued = self.definition.continued
        point = np.where(self.is_angle, point % np.where(self.is_angle, self.periods, 1), point)
        values = self.definition.named(self.to_user(point)) | {continued: parameters[continued]}
        return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())

    def parameter_vector(self, parameters: Parameters) -> Array:
        """Return the parameters as an array in the order of `Definition.parameter_names`, for compiled loops."""
        return np.array([parameters[name] for name in self.definition.parameter_names], dtype=float)

    def parameter_columns(self, parameters: Parameters, count: int = 1) -> Array:
        """Return `count` copies of the parameter vector, as the columns of an array, for use with `count` orbits."""
        return np.tile(self.parameter_vector(parameters)[:, None], count)

    def parameters_by_name(self, columns: Array) -> dict[str, Any]:
        """Convert a parameter vector to a dict. An array with one vector in each column gives a row for each name."""
        return dict(zip(self.definition.parameter_names, columns, strict=True))

    def free_values(self, parameters: Parameters) -> Array:
        """Return the values of the free parameters, shape (free_count,)."""
        return self.parameter_vector(parameters)[: self.free_count]

    def record_parameters(self, program: Program) -> Symbolic:
        """Return the symbolic parameter vector of a loop in which all points have the same parameters."""
        return program.constants("parameters", len(self.definition.parameter_names))

    def record_value(self, program: Program, point: Symbolic, parameters: Symbolic) -> Symbolic:
        """Record the image of a symbolic point (n,), or the velocity at that point, and return the result (n,)."""
        return self._record(program, point, parameters).image

    def record_increment(self, program: Program, point: Symbolic, parameters: Symbolic) -> Symbolic:
        """Record f(x) - x for a map, shape (n,). Where possible, x is cancelled symbolically to avoid round-off."""
        return self._record(program, point, parameters).increment

    def record_density(self, program: Program, point: Symbolic) -> Any:
        """Record the density at `point`."""
        if not self.has_density:
            return 1.0
        return self._record(program, point, self.record_parameters(program)).density

    def record(self, program: Program, point: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic]:
        """Record the system and its first derivatives.

        Parameters
        ----------
        program : Program
            The program to which the operations are added.
        point : symbolic array, shape (n,)
            The point.

        Returns
        -------
        value : symbolic array, shape (n,)
            The image or the velocity.
        jacobian : symbolic array, shape (n, n)
            Its derivative with respect to the variables.
        by_free : symbolic array, shape (n, free_count)
            Its derivative with respect to the free parameters.
        """
        parameters = self.record_parameters(program)
        image = self.record_value(program, point, parameters)
        stacked = derivatives.jacobian(program, list(image), [*point, *parameters[: self.free_count]])
        return image, stacked[:, : self.n], stacked[:, self.n :]

    def record_level_errors(self, program: Program, point: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Record `level_errors` at `point`."""
        recording = self._record(program, point, self.record_parameters(program))
        return recording.level_errors, recording.gradients

    def record_formulas(
        self, program: Program, point: Symbolic, parameters: Symbolic, formulas: Sequence[Formula]
    ) -> Symbolic:
        """Record `formula_values` at `point`."""
        return np.array(self._record(program, point, parameters).of_formulas(formulas), object)

    def record_turns(self, program: Program, point: Symbolic) -> Symbolic:
        """Record the multiple of its period that is nearest to each angle. Subtracting it keeps the angles precise."""
        pairs = zip(point, self.periods.tolist(), strict=True)
        turns = [period * program.apply("rint", x * (1 / period)) if period else 0.0 for x, period in pairs]
        return np.array(turns, object)

    def record_wrapped(self, program: Program, errors: Symbolic) -> Symbolic:
        """Record errors of the image, shape (n,), with each angle in `is_reduced` taken within half a period of 0."""
        rows = zip(errors, self.periods.tolist(), self.is_reduced, strict=True)
        return np.array([shortest(program, x, period) if reduced else x for x, period, reduced in rows], object)

    def _record(self, program: Program, point: Symbolic, parameters: Symbolic) -> Recording:
        """Record the system. On an island chain of period p, record p iterates of a map minus the chain's shift."""
        first = record(self.definition, self.units, program, point, parameters)
        last = first
        if self.is_flow or self.chain == NO_CHAIN:
            return first
        increment = first.increment
        for _ in range(self.chain.period - 1):
            following = last.image - self.record_turns(program, last.image)  # Small angles keep their precision.
            last = record(self.definition, self.units, program, following, parameters)
            increment = increment + last.increment
        if self.chain.shift:
            increment = increment - self.to_scaled(np.array(self.chain.shift))
        return replace(first, image=point + increment, increment=increment)

    def _variant(self, units: Units, chain: Chain) -> System:
        if (units, chain) not in self._variants:
            other = System(self.definition, units, chain)
            self._variants[units, chain] = other
            other._variants = self._variants  # The cache is shared, so that each variant is compiled only once.
        return self._variants[units, chain]

    def _evaluate(
        self,
        what: str,
        pick: Callable[[Recording], Sequence[Any]],
        points: Iterable[Any],
        parameters: Parameters | None,
    ) -> Array:
        """Evaluate the outputs that `pick` selects, with an interpreter that is cached under the name `what`.

        A parameter may be an array. One that is omitted has the value with which the system was written.
        """
        definition = self.definition
        parameters = {} if parameters is None else parameters
        if not isinstance(parameters, Mapping):
            raise InputError(f"the parameters must map names to values, as in {{'{definition.continued}': 0.5}}")
        _numbers("the values of parameters", parameters.values(), "numbers or arrays")
        if what not in self._interpreters:
            program = Program()
            inputs = program.load("inputs", self.n + len(definition.parameter_names))
            picked = pick(self._record(program, inputs[: self.n], inputs[self.n :]))
            program.store("result", np.array(picked, object))
            self._interpreters[what] = Interpreter(program), len(picked)
        interpreter, rows = self._interpreters[what]
        given = {name: float(name == definition.time_scale) for name in definition.added} | dict(parameters)
        point = _numbers("points", points, f"an array with a row for each of {', '.join(definition.variables)}")
        if len(point) != self.n:
            raise InputError(f"points need a row for each of {', '.join(definition.variables)}, not {len(point)} rows")
        if not given.keys() >= set(self._used_parameters):
            given = self._completed(given)
        missing = [name for name in self._used_parameters if name not in given]
        if missing:
            raise InputError(f"the parameters need a value for {', '.join(missing)}, as a torus's `parameters` have")
        values = [*point, *(given.get(name, 0.0) for name in definition.parameter_names)]
        arrays = np.empty((len(values), *np.broadcast_shapes(*{np.shape(value) for value in values})))
        for row, value in enumerate(values):
            arrays[row] = value
        result = np.empty((rows, *arrays.shape[1:]))
        interpreter(arrays[0].size, inputs=arrays, result=result)
        return result

    def _completed(self, given: Parameters) -> dict[str, Any]:
        """Add the written values of the other parameters. Their formulas may depend on the given ones."""
        definition = self.definition
        for name in given.keys() - definition.parameter_names:
            raise InputError(
                f"the system has no parameter {excerpt(name)}{suggestion(str(name), self._used_parameters)}"
            )
        values = {**({} if definition.origin is None else {definition.continued: definition.origin}), **given}
        stated = [line for line in definition.start if line.key[0] == "parameters"]
        for line in (*definition.parameters, *stated):
            names = sorted(line.formula.names & set(definition.parameter_names))
            if line.name not in values and values.keys() >= set(names):
                value = np.vectorize(lambda *each: line.formula.number(dict(zip(names, each, strict=True))))  # noqa: B023
                values[line.name] = value(*(values[name] for name in names)) if names else line.formula.number({})
        return values

    @cached_property
    def _used_parameters(self) -> list[str]:
        """The names of the parameters that the equations use."""
        used = {name for line in self.definition.lines for name in line.uses} | set(self.definition.levels)
        return [name for name in self.definition.parameter_names if name in used or self.definition.supplied]

    @cached_property
    def _jacobian(self) -> Interpreter:
        program = Program()
        program.store("result", np.hstack(self.record(program, program.load("point", self.n))[1:]))
        return Interpreter(program)


def _numbers(name: str, rows: Any, expected: str) -> list[Array]:
    """Return the rows of an argument as arrays, or raise InputError unless they are all real numbers."""
    arrays = [np.asarray(row) for row in rows] if np.iterable(rows) else [np.asarray(None)]
    if any(array.dtype.kind not in "fiub" for array in arrays):
        raise InputError(f"{name} must be {expected}, not {excerpt(rows)}")
    return arrays
