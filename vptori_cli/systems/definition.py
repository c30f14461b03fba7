"""A system as its author wrote it, with every name resolved. Pure Python, so that errors come quickly."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any, Literal

from vptori_cli.errors import InputError, Key, suggestion, under
from vptori_cli.systems.formula import RESERVED, Formula, Functions, canonical_name, parse

Kind = Literal["map", "flow"]
Text = str | float

MAX_DIMENSION = 4
# Bounds the time to compile, and refuses helper functions that double in size at every level.
MAX_OPERATIONS = 4000
MAX_HELPERS = 100


@dataclass(frozen=True)
class Line:
    """`name = formula`, or `name(arguments) = formula`. `key` is where it stands in the spec."""

    name: str
    arguments: tuple[str, ...]
    formula: Formula
    key: Key = field(compare=False)

    @property
    def uses(self) -> set[str]:
        return self.formula.names - set(self.arguments) | {name for name, _ in self.formula.calls}


@dataclass(frozen=True)
class Definition:
    """A map or flow in n = d + 1 variables. `parameters` and `lines` are in an order fit to evaluate."""

    name: str
    kind: Kind
    variables: tuple[str, ...]
    angles: tuple[str, ...]
    period: float
    continued: str
    free: tuple[str, ...]
    parameters: tuple[Line, ...]
    lines: tuple[Line, ...]
    start: tuple[Line, ...]

    @property
    def dimension(self) -> int:
        """d, the dimension of a torus."""
        return len(self.variables) - 1

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The order of a parameter vector: the free ones, the continued one, then the rest."""
        return (*self.free, self.continued, *sorted(line.name for line in self.parameters))

    def parameter_values(self, eps: float, free: Iterable[float]) -> dict[str, float]:
        """Every parameter by name, in the order of `parameter_names`."""
        values = {self.continued: float(eps)}
        for line in self.parameters:
            with under(*line.key):
                values[line.name] = line.formula.number(values)
        values.update(zip(self.free, map(float, free), strict=True))
        return {name: values[name] for name in self.parameter_names}

    def evaluate(self, point: Iterable[Any], parameters: Mapping[str, Any], functions: Functions) -> list[Any]:
        """The image of a point, or the velocity there, in the arithmetic of `functions`."""
        values = {**parameters, **dict(zip(self.variables, point, strict=True))}
        known = dict(functions)

        def call(line: Line, *arguments: Any) -> Any:
            return line.formula.evaluate(values | dict(zip(line.arguments, arguments, strict=True)), known)

        for line in self.lines:
            if line.arguments:
                known[line.name] = partial(call, line)
            else:
                values[line.name] = line.formula.evaluate(values, known)
        return [values[name + "'"] for name in self.variables]

    def written(self) -> dict[str, Any]:
        """Plain data from which `define(**...)` builds the same definition."""

        def texts(lines: Iterable[Line], section: str) -> dict[str, str]:
            return {
                line.name + (f"({', '.join(line.arguments)})" if line.arguments else ""): line.formula.text
                for line in lines
                if line.key[0] == section
            }

        return {
            "name": self.name,
            "kind": self.kind,
            "variables": list(self.variables),
            "angles": list(self.angles),
            "period": self.period,
            "continued": self.continued,
            "free": list(self.free),
            "parameters": texts(self.parameters, "parameters"),
            "definitions": texts(self.lines, "definitions"),
            "equations": texts(self.lines, "equations"),
            "start": texts(self.start, "start"),
        }


def define(
    *,
    variables: Sequence[str],
    equations: Mapping[str, Text],
    name: str = "the system",
    kind: Kind = "map",
    angles: Sequence[str] = (),
    period: float = 1.0,
    continued: str = "eps",
    free: Sequence[str] = (),
    parameters: Mapping[str, Text] | None = None,
    definitions: Mapping[str, Text] | None = None,
    start: Mapping[str, Text] | None = None,
) -> Definition:
    """Parse and check a system. A value under `parameters` for the continued parameter is passed over."""
    continued = canonical_name(continued)
    state, periodic, solved = _names("variables", variables), _names("angles", angles), _names("free", free)
    fixed = [line for line in _lines("parameters", parameters) if line.name != continued]
    helpers, rules = _lines("definitions", definitions), _lines("equations", equations)
    guesses = _lines("start", start)

    _check_counts(kind, state, solved)
    declared: list[tuple[str, Key]] = [(continued, ())]
    declared += [(n, (section,)) for section, names in (("variables", state), ("free", solved)) for n in names]
    _check_distinct(declared + [(line.name, line.key) for line in fixed + helpers], solved)
    for angle in periodic:
        _check_known(angle, state, "variable", ("angles",))
    _check_equations(rules, state)

    constants = {continued, *(line.name for line in fixed)}
    for line in fixed:
        if clash := line.uses & {*solved, *state}:
            raise InputError(f"a parameter can't depend on '{min(clash)}'; put it under `definitions`", line.key)
    _check_uses(fixed, constants, [])
    values = {line.name for line in helpers + rules if not line.arguments}
    _check_uses(helpers + rules, constants | values | {*state, *solved}, helpers)
    indexed = {f"{word}{i}" for word in ("theta", "omega") for i in ("", *range(1, len(state)))}
    _check_uses(guesses, constants | indexed | {line.name for line in guesses}, [])
    for line in guesses:
        _check_known(line.name, state + solved, "variable or free parameter", line.key)

    lines = _ordered(helpers + rules)
    _check_size(lines)
    return Definition(name, kind, state, periodic, period, continued, solved, _ordered(fixed), lines, _ordered(guesses))


def _names(section: str, texts: Sequence[str]) -> tuple[str, ...]:
    with under(section):
        names = tuple(map(canonical_name, texts))
        if len(set(names)) < len(names):
            raise InputError("a name is listed twice")
    return names


def _lines(section: str, entries: Mapping[str, Text] | None) -> list[Line]:
    if len(entries or {}) > MAX_HELPERS:
        raise InputError(f"at most {MAX_HELPERS} entries are allowed", (section,))
    lines: dict[str, Line] = {}
    for head, text in (entries or {}).items():
        with under(section, head):
            function = re.fullmatch(r"([^(]*)\((.*)\)", head) if section == "definitions" else None
            name = canonical_name(function[1] if function else head)
            arguments = tuple(map(canonical_name, function[2].split(","))) if function else ()
            if name in lines:
                raise InputError(f"'{name}' is given twice")
            lines[name] = Line(name, arguments, parse(text), (section, head))
    return list(lines.values())


def _check_counts(kind: Kind, state: tuple[str, ...], solved: tuple[str, ...]) -> None:
    d = len(state) - 1
    if not 1 <= d <= MAX_DIMENSION:
        raise InputError(f"a system needs 2 to {MAX_DIMENSION + 1} variables, not {len(state)}", ("variables",))
    if len(solved) != d - 1:
        hint = "; in a flow, one may be a factor on every equation, which scales time" if kind == "flow" else ""
        raise InputError(
            f"a system of {len(state)} variables needs exactly {d - 1} free parameter(s) to hold ω fixed, "
            f"not {len(solved)}{hint}",
            ("free",),
        )


def _check_distinct(declared: list[tuple[str, Key]], solved: tuple[str, ...]) -> None:
    seen = set()
    for name, key in declared:
        if name in RESERVED or name.endswith("'"):
            raise InputError(f"'{name}' already has a meaning in formulas; choose another name", key)
        if name in seen and name in solved and key[0] == "parameters":
            raise InputError(f"'{name}' is free, so it is solved for; a guess for it goes under `start`", key)
        if name in seen:
            raise InputError(f"'{name}' is declared twice, or is also the continued parameter", key)
        seen.add(name)


def _check_known(name: str, known: Iterable[str], what: str, key: Key) -> None:
    if name not in known:
        raise InputError(f"unknown {what} '{name}'{suggestion(name, known)}", key)


def _check_equations(rules: list[Line], state: tuple[str, ...]) -> None:
    primed = [name + "'" for name in state]
    for line in rules:
        if line.name not in primed:
            raise InputError(f"the left side must be a primed variable: {', '.join(primed)}", line.key)
    for name in primed:
        if all(line.name != name for line in rules):
            raise InputError(f"there is no equation for {name}", ("equations",))


def _check_uses(lines: list[Line], values: set[str], helpers: list[Line]) -> None:
    arity = {line.name: len(line.arguments) for line in helpers if line.arguments}
    for line in lines:
        for name, count in line.formula.calls:
            if name in values:
                raise InputError(f"'{name}' is not a function; to multiply, write {name}*(...)", line.key)
            _check_known(name, {*arity, *RESERVED}, "function", line.key)
            if count != arity[name]:
                raise InputError(f"'{name}' takes {arity[name]} argument(s), not {count}", line.key)
        for name in sorted(line.formula.names):
            _check_known(name, values | set(line.arguments), "name", line.key)


def _ordered(lines: list[Line]) -> tuple[Line, ...]:
    by_name = {line.name: line for line in lines}
    graph = {name: sorted(by_name[name].uses & set(by_name)) for name in sorted(by_name)}
    try:
        return tuple(by_name[name] for name in TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = error.args[1]
        raise InputError(f"circular definition: {' needs '.join(cycle[::-1])}", by_name[cycle[0]].key) from None


def _check_size(lines: tuple[Line, ...]) -> None:
    sizes: dict[str, int] = {}
    for line in lines:
        sizes[line.name] = len(line.formula.code) + sum(sizes[name] for name, _ in line.formula.calls)
        if sum(sizes.values()) > MAX_OPERATIONS:
            raise InputError(f"written out, the system has more than {MAX_OPERATIONS} terms", line.key)
