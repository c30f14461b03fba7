"""A system as its author wrote it, with every name resolved. Pure Python, so that errors come quickly."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from vptori_cli.core.errors import at_key
from vptori_cli.formula.equations import Block, NamedFormula, ancestry

Kind = Literal["map", "flow"]

# The names of the lines that hold these keys. No formula can use them.
HAMILTONIAN = "the hamiltonian"
DENSITY = "the density"
PERIOD = "the period"
# The parameter at which a Hamiltonian of two degrees of freedom is conserved.
ENERGY = "energy"


def quantity_name(level: str) -> str:
    """The name of the line that holds the conserved quantity with this level."""
    return f"the quantity of {level}"


@dataclass(frozen=True, eq=False)
class Supplied:
    """The Python functions that stand in for formulas. A definition that is read from a run file has none of them."""

    function: Callable[..., Any] | None = None
    jacobian: Callable[..., Any] | None = None
    density: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Definition:
    """A map or flow in n variables, with m conserved quantities. Its tori have dimension d = n - m - 1.

    Each of `levels` is the parameter at which one quantity is held. `parameters`, `blocks` and `start` are in an order
    fit to evaluate.

    Every form is reduced to an autonomous one with a full set of free parameters:
    a forced flow has its time, of period `forcing`, as its last variable and angle;
    `time_scale` is a factor on every equation; and each of `drifts` is an angle and what is added to its increment.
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
    # The formulas that gave `period` and `forcing`, where those use parameters.
    period_lines: tuple[NamedFormula, ...] = ()
    # The value that `parameters` gave the continued one.
    origin: float | None = field(default=None, compare=False)

    @property
    def dimension(self) -> int:
        """d, the dimension of a torus."""
        return len(self.variables) - len(self.levels) - 1

    @property
    def periods(self) -> list[float]:
        """Each variable's period, or 0 if it is no angle."""
        periods = [float(self.period) * (name in self.angles) for name in self.variables]
        return [*periods[:-1], self.forcing or periods[-1]]

    @property
    def lines(self) -> tuple[NamedFormula, ...]:
        """The helpers, unknowns and equations, with the Hamiltonian and the density."""
        return tuple(line for block in self.blocks for line in block.solved + block.plain)

    @property
    def added(self) -> dict[str, float]:
        """The free parameters that the reduction added, with the values at which they change nothing.

        A forced flow's unit of time is its period, so that ω is in turns for each period.
        """
        scale = {self.time_scale: self.forcing or 1.0} if self.time_scale else {}
        return scale | {name: 0.0 for _, name in self.drifts}

    @property
    def open_levels(self) -> list[str]:
        """The levels to which `parameters` gives no value, so that a point must."""
        given = [line.name for line in self.parameters if line.key[0] == "parameters"]
        given += [*self.free, *([] if self.origin is None else [self.continued])]
        return [name for name in self.levels if name not in given]

    @property
    def is_hamiltonian(self) -> bool:
        return any(line.name == HAMILTONIAN for line in self.lines)

    @property
    def own_free(self) -> tuple[str, ...]:
        """The free parameters that the author named."""
        return self.free[: len(self.free) - len(self.added)]

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """The order of a parameter vector: the free ones, the continued one, then the rest."""
        return (*self.free, self.continued, *sorted(line.name for line in self.parameters))

    def parameter_values(
        self, eps: float, free: Iterable[float] | None = None, fixed: Mapping[str, float] | None = None
    ) -> dict[str, float]:
        """Every parameter by name, in the order of `parameter_names`. The free ones are 0 unless given.

        The values in `fixed` take the place of those parameters' formulas.
        """
        values = {self.continued: float(eps)}
        for line in self.parameters:
            with at_key(*line.key):
                values[line.name] = fixed[line.name] if fixed and line.name in fixed else line.formula.number(values)
        values.update(dict.fromkeys(self.free, 0.0) if free is None else zip(self.free, map(float, free), strict=True))
        return {name: values[name] for name in self.parameter_names}

    def named(self, point: Iterable[float]) -> dict[str, float]:
        """A point's values by their variables' names."""
        return dict(zip(self.variables, map(float, point), strict=True))

    def default_angles(self, theta: Any) -> dict[str, Any]:
        """The angles of a torus that has no `start`: the i-th follows θᵢ, and a forcing's time the last θ."""
        angles = {name: self.period * row for name, row in zip(self.angles, theta, strict=False)}
        return angles | ({self.variables[-1]: self.forcing * theta[-1]} if self.forcing else {})

    def sets_a_period(self, name: str) -> bool:
        """Whether a period depends on a parameter."""
        needs = ancestry(self.parameters)
        return any(name in {used, *needs.get(used, ())} for line in self.period_lines for used in line.uses)

    def depends_on(self, name: str) -> bool:
        """Whether the system may use a parameter."""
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
        """Whether it is a flow with no unit of time of its own, so that only the ratios of its frequencies matter."""
        return self.kind == "flow" and not self.forcing

    @property
    def constraints(self) -> dict[str, float]:
        """The added parameters that only hold a driven angle or a forcing at its rate, with their values."""
        return {name: value for name, value in self.added.items() if not (self.is_steady and name == self.time_scale)}

    def to_full_omega(self, stated: Sequence[float]) -> tuple[float, ...]:
        """The inverse of `stated`."""
        return (*stated, 1.0) if self.forcing else tuple(stated)

    def to_spec_omega(self, omega: Sequence[float]) -> tuple[float, ...]:
        """ω as a spec gives it: without the forcing's own frequency, which is 1."""
        return tuple(omega[:-1] if self.forcing else omega)

    def written(self) -> dict[str, Any]:
        """Plain data from which `define(**...)` builds the same definition, given `shearless`."""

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
            "supplied": bool(self.supplied),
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
