"""Building a Definition from the keys of a system, with every check that needs no numerical work."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from vptori_cli.core.errors import InputError, Key, at_key, suggestion
from vptori_cli.systems.definition import (
    DENSITY,
    ENERGY,
    HAMILTONIAN,
    PERIOD,
    Bounds,
    Definition,
    Kind,
    Supplied,
    quantity_name,
)
from vptori_cli.systems.formula.equations import NamedFormula, Text, ancestry, blocks, ordered, read_lines
from vptori_cli.systems.formula.expression import Formula, parse
from vptori_cli.systems.formula.vocabulary import FURTHER_ARITY, RESERVED, canonical_name, check_call
from vptori_cli.systems.reduction import completed

if TYPE_CHECKING:
    from vptori_cli.jit.data import Derivative

# The largest number of variables. The code for the tangent vectors of an orbit grows at least as its square.
MAX_VARIABLES = 24
# The largest number of operations once helper functions are expanded. This bounds the time for compiling.
MAX_OPERATIONS = 4000
# The bounds of an angle may fall short of its period by this relative amount.
_PERIOD_ROUND_OFF = 1e-12


def define(
    *,
    variables: Sequence[str],
    equations: Mapping[str, Text] | None = None,
    name: str = "the system",
    kind: Kind = "map",
    angles: Sequence[str] = (),
    period: Text = 1.0,
    continued: str = "eps",
    free: Sequence[str] = (),
    parameters: Mapping[str, Text] | None = None,
    definitions: Mapping[str, Text] | None = None,
    start: Mapping[str, Text] | None = None,
    time: Mapping[str, Text] | None = None,
    hamiltonian: Text | None = None,
    density: Text | None = None,
    conserved: Mapping[str, Text] | None = None,
    unknowns: Mapping[str, Mapping[str, Text]] | None = None,
    domain: Mapping[str, Sequence[Text | None]] | None = None,
    shearless: bool = False,
    supplied: Supplied | bool = False,
    tables: Mapping[str, Derivative | int] | None = None,
    magnetic: bool = False,
    files: Mapping[str, Any] | None = None,
) -> Definition:
    """Parse and check a system. Most arguments are the keys of the block `map` or `flow` in a spec.

    Parameters
    ----------
    variables : sequence of str
        The names of the state variables, with the action last.
    equations : mapping, optional
        A formula for each primed variable: its image under a map, or its rate of change in a flow.
    name : str, optional
        The name of the system.
    kind : {"map", "flow"}, optional
        The kind of system.
    angles : sequence of str, optional
        The variables that are periodic.
    period : str or float, optional
        The period of the angles.
    continued : str, optional
        The name of the parameter ε in which tori are continued.
    free : sequence of str, optional
        The parameters that the solver adjusts to keep ω fixed.
    parameters : mapping, optional
        The value of each fixed parameter, the initial guess for each free parameter, and the initial value of ε.
    definitions : mapping, optional
        Helper values and helper functions.
    start : mapping, optional
        Formulas for a guess at the first torus.
    time : mapping, optional
        For a periodically forced flow, the name of the time variable and its period.
    hamiltonian : str, optional
        A Hamiltonian, in place of `equations`.
    density : str, optional
        The density of the preserved volume.
    conserved : mapping, optional
        The formula of each conserved quantity, by the name of the parameter that gives its level.
    unknowns : mapping, optional
        Values that are defined implicitly, each by an "equation" and a "guess".
    domain : mapping, optional
        The lower and the upper bound of some variables. None stands for no bound.
    shearless : bool, optional
        Whether the torus of interest is a shearless circle, which needs one more free parameter.
    supplied : Supplied or bool, optional
        The Python functions that replace the formulas. True means that such functions exist but are not available.
    tables : mapping, optional
        Functions that come from data. A table that has not been read yet is given by its number of arguments.
    magnetic, files : optional
        As for `Definition`.

    Returns
    -------
    Definition
        The checked system, with any missing free parameters added.

    Examples
    --------
    >>> equations = {"z'": "z - eps*sin(2*pi*x)/(2*pi)", "x'": "x + z'"}
    >>> define(variables=["x", "z"], angles=["x"], equations=equations).dimension
    1
    """
    # Parse each key.
    continued = canonical_name(continued)
    time_lines = _read_time(kind, time)
    time_names = tuple(line.name for line in time_lines)
    period_lines = (*_optional_formula(PERIOD, "period", period), *time_lines)
    own_variables = _names("variables", variables)
    angle_names = _names("angles", angles)
    free_names = _names("free", free)
    parameter_lines = read_lines("parameters", parameters)
    equation_lines = read_lines("equations", equations)
    fixed = [line for line in parameter_lines if line.name not in (continued, *free_names)]
    helpers = read_lines("definitions", definitions) + read_lines("unknowns", unknowns)
    table_lines = _table_lines((tables or {}).items())
    guesses = {
        line.name: line for line in read_lines("start", start) + [g for g in parameter_lines if g.name in free_names]
    }
    point_functions = [
        *_optional_formula(HAMILTONIAN, "hamiltonian", hamiltonian),
        *_optional_formula(DENSITY, "density", density),
    ]

    # Check the declarations.
    state = own_variables + time_names
    if hamiltonian is not None:
        _check_hamiltonian(kind, own_variables, equation_lines, time_names, conserved)
    quantities = _quantities(conserved, hamiltonian is not None and len(own_variables) >= 4 and not time_names)
    point_functions += quantities.values()
    _check_count(len(state), len(quantities), time_names)
    # A level that has no value gets the placeholder 0. Its value is later taken from a point; see spec/point.py.
    named = {continued, *free_names, *(line.name for line in fixed)}
    fixed += [NamedFormula(level, (), parse(0), ("conserved", level)) for level in quantities if level not in named]
    if time_names and time_names[0] in own_variables:
        raise InputError(f"'{time_names[0]}' is declared under `time`, so leave it out here", ("variables",))
    declared: list[tuple[str, Key]] = [(continued, ())]
    sections = (("variables", own_variables), ("time", time_names), ("free", free_names))
    declared += [(n, (section,)) for section, names in sections for n in names]
    _check_distinct(declared + [(line.name, line.key) for line in fixed + helpers + table_lines])
    for angle in angle_names:
        _check_known(angle, own_variables, "variable", ("angles",))
    if hamiltonian is None and not supplied:
        _check_equations(equation_lines, own_variables)

    # Check the names that each formula uses.
    constants = {continued, *(line.name for line in fixed)}
    _check_fixed_parameters(fixed, constants, {*free_names, *state})
    lines = helpers + equation_lines + point_functions
    values = {line.name for line in helpers + equation_lines if not line.arguments}
    _check_time_is_declared(kind, lines, constants | values | {*state, *free_names})
    user_lines = [line for line in lines if HAMILTONIAN not in line.uses]
    _check_uses(user_lines, constants | values | {*state, *free_names}, helpers + table_lines)
    torus_names = {f"{word}{i}" for word in ("theta", "omega") for i in ("", *range(1, len(state)))}
    _check_uses(list(guesses.values()), constants | torus_names | set(guesses), [])
    for line in guesses.values():
        _check_known(line.name, own_variables + free_names, "variable or free parameter", line.key)
    _check_no_primed_variables(point_functions, lines)

    # Put the formulas in the order of evaluation, and build the definition.
    ordered_blocks = blocks(lines)
    ordered_guesses = ordered(guesses.values())
    angle_period, *forcing_periods = (_period(line, fixed, {continued, *free_names}) for line in period_lines)
    definition = Definition(
        name=name,
        kind=kind,
        variables=state,
        angles=angle_names + time_names,
        period=angle_period,
        continued=continued,
        free=free_names,
        parameters=ordered(fixed),
        blocks=ordered_blocks,
        start=ordered_guesses,
        forcing=forcing_periods[0] if forcing_periods else None,
        shearless=shearless,
        levels=tuple(quantities),
        supplied=Supplied() if supplied is True else supplied or None,
        period_lines=tuple(line for line in period_lines if line.uses),
        tables=tuple(sorted((canonical_name(k), v) for k, v in (tables or {}).items() if not isinstance(v, int))),
        magnetic=magnetic,
        files=files or {},
    )
    _check_size(definition.lines)
    _names("domain", list(domain or ()))
    ranges = [_bounds(definition, variable, ends) for variable, ends in (domain or {}).items()]
    bounds = tuple(each for each in ranges if math.isfinite(each.lower) or math.isfinite(each.upper))
    return completed(replace(definition, bounds=bounds, origin=_initial_eps(parameter_lines, fixed, continued)))


def with_values(definition: Definition, values: Mapping[str, float]) -> Definition:
    """Return the same system with new values for some parameters.

    Parameters
    ----------
    definition : Definition
        The system.
    values : mapping
        Numbers for fixed, free or continued parameters. Parameters that the reduction added are ignored.

    Returns
    -------
    Definition
        The changed system.
    """
    keys = definition.written()
    keys["parameters"] |= {definition.continued: definition.origin} if definition.origin is not None else {}
    keys["parameters"] |= {name: value for name, value in values.items() if name not in definition.added}
    keys |= {"supplied": definition.supplied or False, "shearless": definition.shearless}
    return define(**keys)


def with_positive_radius(definition: Definition) -> Definition:
    """Return a flow in R, Z and phi as that of a magnetic field, whose domain has no negative R."""
    bounds = {each.name: each for each in definition.bounds}
    given = bounds.get("R", Bounds("R", 0.0, math.inf))
    bounds["R"] = given if given.lower >= 0 else Bounds("R", 0.0, given.upper)
    return replace(definition, bounds=tuple(bounds.values()), magnetic=True)


def check_formula(formula: Formula, definition: Definition) -> None:
    """Check that a formula uses only the variables, parameters and definitions of a system.

    Parameters
    ----------
    formula : Formula
        The formula to check.
    definition : Definition
        The system.

    Raises
    ------
    InputError
        If the formula uses an unknown name, or calls a function with the wrong number of arguments.
    """
    helpers = [line for line in definition.lines if line.key[0] in ("definitions", "unknowns")]
    helpers += _table_lines(definition.tables)
    values = {*definition.variables, *definition.parameter_names} - set(definition.added)
    _check_uses(
        [NamedFormula("", (), formula, ())], values | {line.name for line in helpers if not line.arguments}, helpers
    )


def _table_lines(tables: Iterable[tuple[str, Derivative | int]]) -> list[NamedFormula]:
    """Return a line for each table, which declares its name and its number of arguments."""
    lines = []
    for name, table in tables:
        with at_key("tables", name):
            arguments = ("",) * (table if isinstance(table, int) else len(table.orders))
            lines.append(NamedFormula(canonical_name(name), arguments, parse(0), ("tables", name)))
    return lines


def _read_time(kind: Kind, time: Mapping[str, Text] | None) -> list[NamedFormula]:
    """Parse the key `time`. The list holds the formula for the forcing period, or is empty if there is no forcing."""
    with at_key("time"):
        if time and kind == "map":
            raise InputError("only a flow has a time; give a map one more angle, such as t': t + 0.3")
        if time and len(time) > 1:
            raise InputError("give one name and its period; a second forcing is an angle with a constant rate")
    return read_lines("time", time)


def _period(line: NamedFormula, fixed: list[NamedFormula], varying: set[str]) -> float:
    """Evaluate a period."""
    value = _constant("a period", line, fixed, varying)
    if not value > 0:
        raise InputError(f"the period must be more than 0, not {value:g}", line.key)
    return value


def _bounds(definition: Definition, variable: str, ends: Sequence[Text | None]) -> Bounds:
    """Evaluate and check one entry of the key `domain`."""
    key = ("domain", variable)
    name = canonical_name(variable)
    _check_known(name, definition.variables, "variable", key)
    values = {"lower": -math.inf, "upper": math.inf}
    with at_key(*key):
        given = zip(values, ends, strict=True)
        lines = [NamedFormula(end, (), parse(text), key) for end, text in given if text is not None]
    varying = {definition.continued, *definition.free, *definition.variables, *definition.open_levels}
    _check_uses(lines, {*varying, *definition.parameter_names}, [])
    values |= {line.name: _constant("a bound", line, list(definition.parameters), varying) for line in lines}
    lower, upper = values.values()
    if not lower < upper:
        raise InputError(f"the lower bound of {name} must come first, and {lower:g} is not below {upper:g}", key)
    period = definition.periods[definition.variables.index(name)]
    if period and lines and not period * (1 - _PERIOD_ROUND_OFF) <= upper - lower < math.inf:
        raise InputError(f"{name} is periodic, so its domain must be finite and span its period, {period:.12g}", key)
    return Bounds(name, lower, upper, period, tuple(line for line in lines if line.uses))


def _constant(what: str, line: NamedFormula, fixed: list[NamedFormula], varying: set[str]) -> float:
    """Evaluate a formula that is constant during a run, and so must not depend on the `varying` names."""
    dependencies = ancestry(fixed)
    clash = varying & line.uses.union(*(dependencies.get(name, ()) for name in line.uses))
    if clash:
        raise InputError(f"{what} can't depend on '{min(clash)}', which changes along a run", line.key)
    return _value(line, fixed, varying)


def _initial_eps(parameters: list[NamedFormula], fixed: list[NamedFormula], continued: str) -> float | None:
    """Return the value that the key `parameters` gives to the continued parameter, or None if it gives no value."""
    return next((_value(line, fixed, {continued}) for line in parameters if line.name == continued), None)


def _value(line: NamedFormula, fixed: list[NamedFormula], varying: set[str]) -> float:
    """Evaluate a formula, using the fixed parameters that do not depend on any of the `varying` parameters."""
    dependencies = ancestry(fixed)
    values = dict[str, float]()
    for other in ordered(other for other in fixed if not varying & dependencies[other.name]):
        with at_key(*other.key):
            values[other.name] = other.formula.number(values)
    with at_key(*line.key):
        return line.formula.number(values)


def _optional_formula(name: str, key: str, text: Text | None) -> list[NamedFormula]:
    """Parse an optional key that has one formula. The list is empty if the key is absent."""
    with at_key(key):
        return [] if text is None else [NamedFormula(name, (), parse(text), (key,))]


def _names(section: str, texts: Sequence[str]) -> tuple[str, ...]:
    with at_key(section):
        names = tuple(map(canonical_name, texts))
        if len(set(names)) < len(names):
            raise InputError("a name is listed twice")
    return names


def _check_distinct(declared: list[tuple[str, Key]]) -> None:
    seen = set()
    for name, key in declared:
        if name in RESERVED or name.endswith("'"):
            raise InputError(f"'{name}' already has a meaning in formulas; choose another name", key)
        if name in seen:
            raise InputError(f"'{name}' is declared twice, or is also the continued parameter", key)
        seen.add(name)


def _check_known(name: str, known: Iterable[str], what: str, key: Key) -> None:
    if name not in known:
        raise InputError(f"unknown {what} '{name}'{suggestion(name, known)}", key)


def _check_fixed_parameters(fixed: list[NamedFormula], constants: set[str], varying: set[str]) -> None:
    """Check that the fixed parameters use only `constants`, and no variable or free parameter."""
    for line in fixed:
        clash = line.uses & varying
        if clash:
            raise InputError(f"a parameter can't depend on '{min(clash)}'; put it under `definitions`", line.key)
    _check_uses(fixed, constants, [])


def _check_no_primed_variables(point_functions: list[NamedFormula], lines: list[NamedFormula]) -> None:
    """Check that the Hamiltonian, the density and the conserved quantities do not depend on a primed variable."""
    for line in point_functions:
        primed = {name for name in ancestry(lines)[line.name] if name.endswith("'")}
        if primed:
            raise InputError(f"this is a function of the point, so it can't use {min(primed)}", line.key)


def _check_equations(equation_lines: list[NamedFormula], state: tuple[str, ...]) -> None:
    primed = [name + "'" for name in state]
    for line in equation_lines:
        if line.name not in primed:
            raise InputError(f"the left side must be a primed variable: {', '.join(primed)}", line.key)
    for name in primed:
        if all(line.name != name for line in equation_lines):
            raise InputError(f"there is no equation for {name}", ("equations",))


def _check_hamiltonian(
    kind: Kind,
    state: tuple[str, ...],
    equation_lines: list[NamedFormula],
    time_names: tuple[str, ...],
    conserved: object,
) -> None:
    with at_key("hamiltonian"):
        if equation_lines:
            raise InputError("give either `hamiltonian` or `equations`, not both")
        if kind == "map":
            raise InputError("a Hamiltonian defines a flow, so it goes under `flow:`")
        if len(state) % 2:
            raise InputError(
                "this needs coordinates and as many momenta, as in `variables: [q, p]` or `[q1, q2, p1, p2]`"
            )
        pairs = list(zip(state[::2], state[1::2], strict=True)) if len(state) >= 4 else []
        if pairs and all(re.fullmatch(f"p_?({q}|{q.removeprefix('q')})", p) for q, p in pairs):
            raise InputError(f"list the coordinates first: variables: [{', '.join(state[::2] + state[1::2])}]")
        if len(state) >= 4 and conserved and not time_names:
            raise InputError(f"it is conserved at the parameter `{ENERGY}` already, so leave out `conserved`")


def _quantities(conserved: Mapping[str, Text] | None, has_energy: bool) -> dict[str, NamedFormula]:
    """Return the formula of each conserved quantity, by the name of the parameter that gives its level."""
    if has_energy:
        return {ENERGY: NamedFormula(quantity_name(ENERGY), (), Formula(HAMILTONIAN, (HAMILTONIAN,)), ("hamiltonian",))}
    return {line.name: replace(line, name=quantity_name(line.name)) for line in read_lines("conserved", conserved)}


def _check_count(variables: int, quantities: int, time_names: tuple[str, ...]) -> None:
    least = 2 + quantities
    most = MAX_VARIABLES
    if not least <= variables <= most:
        system = f"a system with {quantities} conserved quantity(s)" if quantities else "a system"
        message = f"{system} needs {least} to {most} variables{', with time' if time_names else ''}, not {variables}"
        raise InputError(message, ("variables",))


def _check_time_is_declared(kind: Kind, lines: list[NamedFormula], values: set[str]) -> None:
    for line in lines:
        if "t" in line.uses - values - {other.name for other in lines}:
            advice = "give its period under `time`, as in time: {t: 2*pi}"
            advice = advice if kind == "flow" else "`time` is for flows; give a map one more angle, such as t': t + 0.3"
            raise InputError(f"unknown name 't'; if it is the time, {advice}", line.key)


def _check_uses(lines: list[NamedFormula], values: set[str], helpers: list[NamedFormula]) -> None:
    """Check that the formulas use only the names in `values`, and call only built-in functions and `helpers`."""
    arity = FURTHER_ARITY | {line.name: len(line.arguments) for line in helpers if line.arguments}
    for line in lines:
        with at_key(*line.key):
            for formula in line.formulas:
                for name, count in formula.calls:
                    if name in values:
                        raise InputError(f"'{name}' is not a function; to multiply, write {name}*(...)")
                    check_call(name, count, arity)
                for name in sorted(formula.names):
                    if name in arity and name not in {*values, *line.arguments}:
                        raise InputError(f"'{name}' is a function, and needs parentheses round its argument")
                    _check_known(name, {*values, *line.arguments, "pi"}, "name", ())


def _check_size(lines: tuple[NamedFormula, ...]) -> None:
    """Check the number of operations that the formulas have once their helper functions are expanded."""
    sizes: dict[str, int] = {}
    for line in sorted(lines, key=lambda line: not line.arguments):
        sizes[line.name] = len(line.formula.code) + sum(sizes.get(name, 0) for name, _ in line.formula.calls)
        if sum(sizes.values()) > MAX_OPERATIONS:
            raise InputError(f"written out, the system has more than {MAX_OPERATIONS} terms", line.key)
