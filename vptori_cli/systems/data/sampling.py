"""Replacing a slow system by a spline through its values on a grid that covers its domain.

The table holds f(x) − x for a map, and the velocity X for a flow. If a flow has a density ρ, it holds ρX and ρ instead,
which for a magnetic field stay finite where B_φ vanishes. A parameter on which these depend linearly, as a field does
on a current, gets a second table for the slope, and so remains a parameter.

The grid starts with 12 nodes on each axis. The error along one axis is measured on random grid lines, between the
nodes. The worst axis is refined, again and again, until the tolerance is met or the grid has 2²⁰ nodes. The error
that is reported is measured afterwards, at random points of the whole domain.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import checkpoint
from vptori_cli.jit.data import Derivative
from vptori_cli.systems.data import MAX_AXES
from vptori_cli.systems.data.spline import Spline, interpolate
from vptori_cli.systems.define import define
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.system import Parameters, System

log = logging.getLogger(__name__)

DEGREE = 5
# The default of the relative error to aim for.
TOLERANCE = 1e-9
# The nodes of an axis at first, and the factor by which a refinement multiplies them.
_FIRST_NODES = 12
_GROWTH = 1.25
# The most nodes of a grid that the user has not chosen.
_MAX_NODES = 2**20
# The error along an axis is measured on this many lines, and in the whole domain at this many points.
_TEST_LINES = 24
_TEST_POINTS = 4096
# The system is evaluated at this many points at a time.
_BATCH = 2**14
# A dependence on a parameter is linear if it is so to this relative error, at these changes of the parameter.
_LINEAR_TOLERANCE = 1e-10
_TEST_CHANGES = (-0.61, 0.0037)

# Takes points (n, m), and returns the tabulated quantities (components, m).
Sampler = Callable[[Array], Array]


@dataclass(frozen=True)
class InterpolationError:
    """The error of a tabulated system at 4,096 random points, relative to the usual size of each tabulated quantity.

    Attributes
    ----------
    median, largest : float
        The median and the largest of the errors.
    worst_point : dict
        The place of the largest.
    nodes : dict
        The number of nodes along each variable.
    """

    median: float
    largest: float
    worst_point: dict[str, float]
    nodes: dict[str, int]


class TabulatedSystem(System):
    """A system from `tabulate`. It knows its error, and refuses other values of the parameters that its table fixes."""

    def __init__(self, definition: Definition, error: InterpolationError, sampled_at: Mapping[str, float]) -> None:
        super().__init__(definition)
        self.interpolation_error = error
        varying = [name for name in definition.parameter_names if definition.depends_on(name)]
        self._fixed = {name: value for name, value in sampled_at.items() if name not in {*varying, *definition.added}}

    def __reduce__(self) -> tuple[Any, ...]:
        return TabulatedSystem, (self.definition, self.interpolation_error, self._fixed)

    def __call__(self, points: Iterable[Any], parameters: Parameters | None = None) -> Array:
        """Evaluate the table, as `System.__call__` does."""
        if isinstance(parameters, Mapping):
            for name in self._fixed.keys() & parameters.keys():
                if np.any(parameters[name] != self._fixed[name]):
                    raise InputError(
                        f"the table is for {name} = {self._fixed[name]:g}; tabulate again for another value"
                    )
            parameters = {name: value for name, value in parameters.items() if name not in self._fixed}
        return super().__call__(points, parameters)


@np.errstate(all="ignore")
def tabulated(
    system: System, parameters: Mapping[str, float], nodes: Mapping[str, int], tolerance: float = TOLERANCE
) -> tuple[Definition, InterpolationError]:
    """Tabulate a system in the user's variables at these parameters. `nodes` fixes the grid along some variables."""
    definition = system.definition
    grid = _Grid(definition)
    points = grid.random(_TEST_POINTS)
    linear = _linear_parameters(system, parameters, points[:, :64])

    def sample(points: Array) -> Array:
        base = _quantities(system, parameters, points)
        changed = (_quantities(system, {**parameters, name: parameters[name] + 1}, points) for name in linear)
        values = np.vstack([base, *(each - base for each in changed)])
        if not np.isfinite(values).all():
            place = system.describe_point(points[:, np.isfinite(values).all(0).argmin()], parameters)
            raise InputError(f"the system has no value at {place}, and a table needs one everywhere; shrink the domain")
        return values

    if (
        definition.continued not in linear
        and _change(system, parameters, points[:, :64], {definition.continued: _TEST_CHANGES[1]}).any()
    ):
        name = definition.continued
        log.warning("the system is not linear in %s, so its table is for %s = %g alone", name, name, parameters[name])
    exact = sample(points)
    sizes = _usual_sizes(exact, len(linear) + 1)
    counts = _node_counts(sample, grid, sizes, [nodes.get(name) for name in definition.variables], tolerance)
    axes = [grid.axis(row, count) for row, count in enumerate(counts)]
    every = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))
    values = np.hstack([sample(every[:, first : first + _BATCH]) for first in range(0, every.shape[1], _BATCH)])
    spline = Spline.through(values.reshape(-1, *counts), axes, definition.periods, DEGREE)

    errors = (abs(_values_of(spline, points) - exact) / sizes).max(0)
    error = InterpolationError(
        median=float(np.median(errors)),
        largest=float(errors.max()),
        worst_point=definition.named(points[:, errors.argmax()]),
        nodes=dict(zip(definition.variables, counts, strict=True)),
    )
    log.log(
        logging.WARNING if error.largest > 10 * tolerance else logging.INFO,
        "the table has %s nodes, and a relative error of %.0e in the median and %.0e at most, at %s",
        " × ".join(map(str, counts)),
        error.median,
        error.largest,
        ", ".join(f"{name} = {value:.4g}" for name, value in error.worst_point.items()),
    )
    return _definition(system, spline, {name: parameters[name] for name in linear}), error


class _Grid:
    """The box of a system, in which each angle covers one period."""

    def __init__(self, definition: Definition) -> None:
        if len(definition.variables) > MAX_AXES:
            raise InputError(f"a table may have at most {MAX_AXES} variables, with the time")
        if definition.levels:
            raise InputError("a table would not conserve the system's conserved quantity exactly")
        self.periods = definition.periods
        bounds = {each.name: (each.lower, each.upper) for each in definition.bounds}
        box = []
        for name, period in zip(definition.variables, self.periods, strict=True):
            lower, upper = bounds.get(name, (0.0, period or math.inf))
            if not math.isfinite(upper - lower):
                raise InputError(f"a table needs both bounds of {name}; give the system a `domain`")
            box.append((lower, lower + period if period else upper))
        self.lower, self.upper = np.array(box).T

    def axis(self, row: int, count: int) -> Array:
        """Return evenly spaced nodes along one variable."""
        return np.linspace(self.lower[row], self.upper[row], count, endpoint=not self.periods[row])

    def random(self, count: int) -> Array:
        """Return random points (n, count), which are the same in every call."""
        return np.random.default_rng(0).uniform(self.lower, self.upper, (count, len(self.lower))).T


def _quantities(system: System, parameters: Mapping[str, float], points: Array) -> Array:
    """Return the quantities that are tabulated, at points (n, m). Parameters that depend on ε follow it."""
    checkpoint()
    definition = system.definition
    values = definition.parameter_values(parameters[definition.continued])
    values |= {name: parameters[name] for name in definition.own_free} | dict.fromkeys(definition.added, 0.0)
    values |= {definition.time_scale: 1.0} if definition.time_scale else {}
    motion = system.wrap_angles(system.motion(points, values), only_reduced=True)[~system.is_time]
    if not system.has_density:
        return np.asarray(motion)
    density = system.density(points, values)
    return np.vstack([motion * density if system.is_flow else motion, density])


def _change(system: System, parameters: Mapping[str, float], points: Array, changes: Mapping[str, float]) -> Array:
    """Return the change of the quantities for some changes of the parameters, or NaN if those then have no value."""
    base = _quantities(system, parameters, points)
    try:
        changed = {name: parameters[name] + each for name, each in changes.items()}
        return _quantities(system, {**parameters, **changed}, points) - base
    except InputError:
        return np.full(base.shape, np.nan)


def _linear_parameters(system: System, parameters: Mapping[str, float], points: Array) -> list[str]:
    """Return those of ε and the free parameters on which the quantities depend, and do so linearly."""
    base = _quantities(system, parameters, points)
    change = partial(_change, system, parameters, points)
    slopes: dict[str, Array] = {}
    for name in (system.definition.continued, *system.definition.own_free):
        trial = slopes | {name: change({name: 1.0})}
        size = (abs(base) + sum(map(abs, trial.values()))).max(1, keepdims=True)
        misfits = (change(dict.fromkeys(trial, each)) - each * sum(trial.values()) for each in _TEST_CHANGES)
        if trial[name].any() and all((abs(misfit) <= _LINEAR_TOLERANCE * size).all() for misfit in misfits):
            slopes = trial
    return list(slopes)


def _usual_sizes(values: Array, table_count: int) -> Array:
    """Return the upper quartile (components, 1) of each quantity's size, or its greatest size if it is mostly 0."""
    sizes = np.quantile(abs(values), 0.75, axis=1)
    sizes = np.where(sizes > 1e-6 * abs(values).max(1), sizes, abs(values).max(1)).reshape(table_count, -1)
    # A slope is a difference of two values, so a slope that should be 0 is their round-off.
    return np.asarray(np.maximum(sizes, 1e-6 * sizes[0] + 1e-300).reshape(-1, 1))


def _node_counts(sample: Sampler, grid: _Grid, sizes: Array, fixed: list[int | None], tolerance: float) -> list[int]:
    """Refine the axes that are not `fixed`, always the one with the largest error, while the grid may grow."""

    def error_along(row: int, count: int) -> float:
        """Return the upper quartile of the errors on some lines, so that a singularity in the box does not decide."""
        nodes = grid.axis(row, count)
        between = (nodes[1:] + nodes[:-1]) / 2
        lines = np.repeat(grid.random(_TEST_LINES)[..., None], 2 * count - 1, 2)
        lines[row] = np.r_[nodes, between]
        values = (sample(lines.reshape(len(lines), -1)) / sizes).reshape(-1, 2 * count - 1)
        period = grid.periods[row]
        closed = np.r_[nodes, nodes[0] + period] if period else nodes
        spline = BSpline(*interpolate(closed, values[:, :count].T, DEGREE, bool(period)), DEGREE)
        errors = abs(spline(between).T - values[:, count:]).reshape(len(sizes), _TEST_LINES, -1)
        return float(np.quantile(errors.max(0), 0.75))

    counts = [count or _FIRST_NODES for count in fixed]
    errors = [0.0 if fixed[row] else error_along(row, count) for row, count in enumerate(counts)]
    while max(errors) > tolerance / len(counts):
        row = int(np.argmax(errors))
        longer = min(math.ceil(_GROWTH * counts[row]), _MAX_NODES * counts[row] // math.prod(counts))
        if longer <= counts[row]:
            break
        counts[row] = longer
        errors[row] = error_along(row, longer)
    return counts


def _values_of(spline: Spline, points: Array) -> Array:
    return spline.evaluate(tuple((each, (0,) * len(points)) for each in range(spline.shape[0])), *points)


def _definition(system: System, spline: Spline, linear: Mapping[str, float]) -> Definition:
    """Return the system whose formulas call the spline. `linear` has the parameters at which it was sampled."""
    old = system.definition
    count = spline.shape[0] // (len(linear) + 1)
    tables = {f"table_{index}": Derivative(spline, index, (0,) * system.n) for index in range(spline.shape[0])}

    def formula(quantity: int) -> str:
        factors = ["", *(f"({name} - ({value!r}))*" for name, value in linear.items())]
        terms = (f"{each}table_{quantity + i * count}({', '.join(old.variables)})" for i, each in enumerate(factors))
        return f"({' + '.join(terms)})"

    density = formula(count - 1) if system.has_density else None
    form = "{name} + {formula}" if old.kind == "map" else f"{{formula}}/{density}" if density else "{formula}"
    return define(
        name=old.name,
        kind=old.kind,
        variables=old.own_variables,
        angles=[name for name in old.angles if name in old.own_variables],
        continued=old.continued,
        magnetic=old.magnetic,
        period=old.period,
        time={old.variables[-1]: old.forcing} if old.forcing else None,
        free=[name for name in old.own_free if name in linear],
        parameters=linear,
        equations={f"{name}'": form.format(name=name, formula=formula(i)) for i, name in enumerate(old.own_variables)},
        density=density,
        domain={each.name: (each.lower, each.upper) for each in old.bounds if not each.period},
        tables=tables,
        shearless=old.shearless and set(old.own_free) <= set(linear),
    )
