"""A system as its author wrote it, with every name resolved.

This module does not import NumPy, so that errors in a spec are reported quickly. A *line* is one named formula.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from vptori_cli.core.errors import at_key
from vptori_cli.systems.formula.equations import Block, NamedFormula, ancestry

if TYPE_CHECKING:
    from vptori_cli.jit.data import Derivative
    from vptori_cli.systems.conditions import Condition
    from vptori_cli.systems.domain import Domain
    from vptori_cli.systems.tracing.trace import Trace

Kind = Literal["map", "flow"]

# The names of the lines that hold these keys. The names contain a space, so no formula can refer to them.
HAMILTONIAN = "the hamiltonian"
DENSITY = "the density"
PERIOD = "the period"
# The name of the parameter that gives the energy level of a Hamiltonian with two degrees of freedom.
ENERGY = "energy"


def quantity_name(level: str) -> str:
    """Return the name of the line that holds the conserved quantity whose level is the parameter `level`."""
    return f"the quantity of {level}"


@dataclass(frozen=True, eq=False)
class Supplied:
    """The Python functions that replace formulas, and the trace that replaces them. A run file keeps none."""

    function: Callable[..., Any] | None = None
    jacobian: Callable[..., Any] | None = None
    density: Callable[..., Any] | None = None
    trace: Trace | None = None


@dataclass(frozen=True)
class Bounds:
    """The range of one variable in the domain of a system.

    Attributes
    ----------
    name : str
        The variable.
    lower, upper : float
        The bounds, which may be infinite.
    period : float
        The period of an angle, which is reduced into the range, or 0 for any other variable.
    formulas : tuple of NamedFormula
        The formulas of the bounds that use parameters, under the names "lower" and "upper".
    """

    name: str
    lower: float
    upper: float
    period: float = 0.0
    formulas: tuple[NamedFormula, ...] = ()

    def written(self) -> list[str | float | None]:
        """Return the pair of bounds as a spec gives it."""
        texts = {line.name: line.formula.text for line in self.formulas}
        ends = {"lower": self.lower, "upper": self.upper}
        return [texts.get(end, value if math.isfinite(value) else None) for end, value in ends.items()]


@dataclass(frozen=True)
class Definition:
    """An autonomous map or flow in n variables with m conserved quantities. Its tori have dimension d = n - m - 1.

    A periodically forced flow is made autonomous by adding time as the last variable, which is an angle.

    Attributes
    ----------
    name : str
        The name of the system.
    kind : {"map", "flow"}
        The kind of system.
    variables, angles : tuple of str
        The n state variables, and the periodic variables among them.
    period : float
        The period of the angles, other than time.
    continued : str
        The name of the parameter ε.
    free : tuple of str
        The parameters that the solver adjusts to keep ω fixed: first the author's, then the added parameters.
    parameters : tuple of NamedFormula
        The fixed parameters, in the order of evaluation.
    blocks : tuple of Block
        The equations, helpers and unknowns, in the order of evaluation.
    start : tuple of NamedFormula
        The guess at the first torus and at the free parameters, in the order of evaluation.
    forcing : float or None
        The period of the forcing.
    time_scale : str or None
        The name of an added free parameter that multiplies the whole vector field.
    drifts : tuple of (str, str)
        For each driven angle, its name and the name of an added free parameter that is added to its increment.
    shearless : bool
        Whether the torus of interest is a shearless circle.
    levels : tuple of str
        For each conserved quantity, the name of the parameter that gives its value.
    supplied : Supplied or None
        The Python functions, if the system is not written as formulas.
    period_lines : tuple of NamedFormula
        The formulas for `period` and `forcing`, if those formulas use parameters.
    bounds : tuple of Bounds
        The box in which the system has a value.
    exclusions : tuple of Condition
        The system also has no value where one of these holds. Only `systems/restriction.py` adds any.
    tables : tuple of (str, Derivative)
        The functions that come from data, by the names under which the formulas call them.
    magnetic : bool
        Whether the system is the flow of the lines of a magnetic field (see `systems/magnetic.py`).
    files : mapping
        The key `tables` or the block `field` from which the data were read, with absolute paths.
    origin : float or None
        The value of ε under the key `parameters`.
    """

    name: str
    kind: Kind
    variables: tuple[str, ...]
    angles: tuple[str, ...]
    period: float
    continued: str
    free: tuple[str, ...]
    parameters: tuple[NamedFormula, ...]
    blocks: tuple[Block, ...]
    start: tuple[NamedFormula, ...]
    forcing: float | None = None
    time_scale: str | None = None
    drifts: tuple[tuple[str, str], ...] = ()
    shearless: bool = False
    levels: tuple[str, ...] = ()
    supplied: Supplied | None = None
    period_lines: tuple[NamedFormula, ...] = ()
    bounds: tuple[Bounds, ...] = ()
    exclusions: tuple[Condition, ...] = ()
    tables: tuple[tuple[str, Derivative], ...] = ()
    magnetic: bool = False
    files: Mapping[str, Any] = field(default_factory=dict, compare=False)
    origin: float | None = field(default=None, compare=False)

    @property
    def dimension(self) -> int:
        """The dimension d of a torus."""
        return len(self.variables) - len(self.levels) - 1

    @property
    def periods(self) -> list[float]:
        """The period of each variable, or 0 for a variable that is not an angle."""
        periods = [float(self.period) * (name in self.angles) for name in self.variables]
        return [*periods[:-1], self.forcing or periods[-1]]

    @cached_property
    def domain(self) -> Domain | None:
        """The region that `bounds` and `exclusions` leave, or None if there are none of either."""
        from vptori_cli.systems.domain import Domain  # This imports NumPy.

        return Domain.of(self) if self.bounds or self.exclusions else None

    @property
    def geometry_lines(self) -> tuple[NamedFormula, ...]:
        """The formulas of the periods and the bounds that use parameters. Each is evaluated only once."""
        return self.period_lines + tuple(line for bounds in self.bounds for line in bounds.formulas)

    @property
    def lines(self) -> tuple[NamedFormula, ...]:
        """The helpers, unknowns and equations, with the Hamiltonian and the density."""
        return tuple(line for block in self.blocks for line in block.solved + block.plain)

    @property
    def added(self) -> dict[str, float]:
        """The free parameters that the reduction added, each with the value that leaves the system unchanged.

        The unit of time of a forced flow is the forcing period, so that ω is measured in turns per period.
        """
        scale = {self.time_scale: self.forcing or 1.0} if self.time_scale else {}
        return scale | {name: 0.0 for _, name in self.drifts}

    @property
    def open_levels(self) -> list[str]:
        """The levels that have no value under `parameters`. Their values must be taken from a point."""
        given = [line.name for line in self.parameters if line.key[0] == "parameters"]
        given += [*self.free, *([] if self.origin is None else [self.continued])]
        return [name for name in self.levels if name not in given]

    @property
    def calls_python(self) -> bool:
        """Whether the system is a Python function that has not been traced."""
        return bool(self.supplied and not self.supplied.trace)

    @property
    def has_splines(self) -> bool:
        """Whether the formulas use a table, whose spline has knots."""
        return not all(table.function.is_smooth for _, table in self.tables)

    @property
    def is_hamiltonian(self) -> bool:
        """Whether the equations are derived from a Hamiltonian."""
        return any(line.name == HAMILTONIAN for line in self.lines)

    @property
    def own_free(self) -> tuple[str, ...]:
        """The free parameters that the author named."""
        return self.free[: len(self.free) - len(self.added)]

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """The names in a parameter vector: the free parameters, then ε, then the fixed parameters by name."""
        return (*self.free, self.continued, *sorted(line.name for line in self.parameters))

    def parameter_values(
        self, eps: float, free: Iterable[float] | None = None, fixed: Mapping[str, float] | None = None
    ) -> dict[str, float]:
        """Evaluate all the parameters at one value of ε.

        Parameters
        ----------
        eps : float
            The value of the continued parameter.
        free : iterable of float, optional
            The values of the free parameters. The default is 0 for each.
        fixed : mapping, optional
            Values that replace the formulas of some fixed parameters.

        Returns
        -------
        dict
            The value of each parameter, in the order of `parameter_names`.
        """
        values = {self.continued: float(eps)}
        for line in self.parameters:
            with at_key(*line.key):
                values[line.name] = fixed[line.name] if fixed and line.name in fixed else line.formula.number(values)
        values.update(dict.fromkeys(self.free, 0.0) if free is None else zip(self.free, map(float, free), strict=True))
        return {name: values[name] for name in self.parameter_names}

    def named(self, point: Iterable[float]) -> dict[str, float]:
        """Return the n coordinates of a point as a dict by the names of the variables."""
        return dict(zip(self.variables, map(float, point), strict=True))

    def default_angles(self, theta: Any) -> dict[str, Any]:
        """Return the default guess at the angles of a torus: the i-th angle follows θᵢ, and time follows the last θ.

        Parameters
        ----------
        theta : ndarray, shape (d, ...)
            Points on the standard torus, in turns.

        Returns
        -------
        dict
            The values of each angle, by name, in the user's variables.
        """
        angles = {name: self.period * row for name, row in zip(self.angles, theta, strict=False)}
        return angles | ({self.variables[-1]: self.forcing * theta[-1]} if self.forcing else {})

    def sets_geometry(self, name: str) -> bool:
        """Return whether a period or a bound of the domain depends on the parameter `name`."""
        needs = ancestry(self.parameters)
        return any(name in {used, *needs.get(used, ())} for line in self.geometry_lines for used in line.uses)

    def depends_on(self, name: str) -> bool:
        """Return whether the system may depend on the parameter `name`. This is always assumed of a Python function."""
        is_used = any(name in line.uses for line in self.parameters + self.lines)
        return bool(self.supplied) or is_used or name in self.levels

    @property
    def own_variables(self) -> tuple[str, ...]:
        """The variables that the author listed, which leaves out the time of a forcing."""
        return self.variables[:-1] if self.forcing else self.variables

    @property
    def stated_dimension(self) -> int:
        """The number of frequencies that a spec gives."""
        return len(self.own_variables) - len(self.levels) - 1

    @property
    def is_steady(self) -> bool:
        """Whether the system is a flow without forcing, for which only the ratios of the frequencies matter."""
        return self.kind == "flow" and not self.forcing

    @property
    def constraints(self) -> dict[str, float]:
        """The added parameters that only keep a driven angle or a forcing at its rate, with their exact values."""
        return {name: value for name, value in self.added.items() if not (self.is_steady and name == self.time_scale)}

    def to_full_omega(self, stated: Sequence[float]) -> tuple[float, ...]:
        """Convert ω from a spec to its d components, by appending the frequency 1 of a forcing."""
        return (*stated, 1.0) if self.forcing else tuple(stated)

    def to_spec_omega(self, omega: Sequence[float]) -> tuple[float, ...]:
        """Convert ω to the form in a spec, by dropping the frequency of a forcing."""
        return tuple(omega[:-1] if self.forcing else omega)

    def written(self) -> dict[str, Any]:
        """Return the keyword arguments, other than `shearless`, from which `define` builds this definition again."""

        def texts(section: str) -> dict[str, Any]:
            lines = self.parameters + self.lines + self.start
            return {line.head: line.written() for line in lines if line.key[0] == section}

        formulas = {line.name: line.formula.text for line in self.period_lines}
        optional = {
            "time": self.forcing and {self.variables[-1]: formulas.get(self.variables[-1], self.forcing)},
            "hamiltonian": texts("hamiltonian").get(HAMILTONIAN),
            "density": texts("density").get(DENSITY),
            "unknowns": texts("unknowns"),
            "conserved": {line.key[1]: line.formula.text for line in self.lines if line.key[0] == "conserved"},
            "domain": {bounds.name: bounds.written() for bounds in self.bounds},
            "supplied": bool(self.supplied),
            "tables": dict(self.tables),
            "magnetic": self.magnetic,
            "files": dict(self.files),
        }
        return {
            "name": self.name,
            "kind": self.kind,
            "variables": list(self.own_variables),
            "angles": [name for name in self.angles if name in self.own_variables],
            "period": formulas.get(PERIOD, self.period),
            "continued": self.continued,
            "free": list(self.own_free),
            **{section: texts(section) for section in ("parameters", "definitions", "equations", "start")},
            **{key: value for key, value in optional.items() if value},
        }
