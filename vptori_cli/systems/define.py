"""From the keys of a system to its Definition, with every check that takes no numerical work."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from vptori_cli.core.errors import InputError, Key, at_key, suggestion
from vptori_cli.formula.equations import NamedFormula, Text, ancestry, blocks, ordered, read_lines
from vptori_cli.formula.expression import Formula, parse
from vptori_cli.formula.vocabulary import FURTHER_ARITY, RESERVED, canonical_name, check_call
from vptori_cli.systems.definition import (
    DENSITY,
    ENERGY,
    HAMILTONIAN,
    PERIOD,
    Definition,
    Kind,
    Supplied,
    quantity_name,
)
from vptori_cli.systems.reduction import CODIMENSION, completed

# The largest dimension of a torus.
MAX_DIMENSION = 4
# The most variables. The frame of a torus is inverted by cofactors.
MAX_VARIABLES = 7
# Bounds the time to compile, and refuses helper functions that double in size at every level.
MAX_OPERATIONS = 4000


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
    shearless: bool = False,
    supplied: Supplied | bool = False,
) -> Definition:
    """Parse and check a system. A value under `parameters` is a free one's guess, or where the continued one starts."""
    continued, timing = canonical_name(continued), _timing(kind, time)
    clock, spans = tuple(line.name for line in timing), (*_line(PERIOD, "period", period), *timing)
    own, periodic, solved = _names("variables", variables), _names("angles", angles), _names("free", free)
    given, rules = read_lines("parameters", parameters), read_lines("equations", equations)
    fixed = [line for line in given if line.name not in (continued, *solved)]
    helpers = read_lines("definitions", definitions) + read_lines("unknowns", unknowns)
    guesses = {line.name: line for line in read_lines("start", start) + [g for g in given if g.name in solved]}
    whole = [*_line(HAMILTONIAN, "hamiltonian", hamiltonian), *_line(DENSITY, "density", density)]

    state = own + clock
    if hamiltonian is not None:
        _check_hamiltonian(kind, own, rules, clock, conserved)
    quantities = _quantities(conserved, hamiltonian is not None and len(own) == 4)
    whole += quantities.values()
    _check_count(len(state), len(quantities), clock)
    # A level that has no value yet gets one from a point; see spec/point.py.
    named = {continued, *solved, *(line.name for line in fixed)}
    fixed += [NamedFormula(level, (), parse(0), ("conserved", level)) for level in quantities if level not in named]
    if clock and clock[0] in own:
        raise InputError(f"'{clock[0]}' is declared under `time`, so leave it out here", ("variables",))
    declared: list[tuple[str, Key]] = [(continued, ())]
    sections = (("variables", own), ("time", clock), ("free", solved))
    declared += [(n, (section,)) for section, names in sections for n in names]
    _check_distinct(declared + [(line.name, line.key) for line in fixed + helpers])
    for angle in periodic:
        _check_known(angle, own, "variable", ("angles",))
    if hamiltonian is None and not supplied:
        _check_equations(rules, own)

    constants = {continued, *(line.name for line in fixed)}
    for line in fixed:
        if clash := line.uses & {*solved, *state}:
            raise InputError(f"a parameter can't depend on '{min(clash)}'; put it under `definitions`", line.key)
    _check_uses(fixed, constants, [])
    lines = helpers + rules + whole
    values = {line.name for line in helpers + rules if not line.arguments}
    _check_time_is_declared(kind, lines, constants | values | {*state, *solved})
    written = [line for line in lines if HAMILTONIAN not in line.uses]
    _check_uses(written, constants | values | {*state, *solved}, helpers)
    indexed = {f"{word}{i}" for word in ("theta", "omega") for i in ("", *range(1, len(state)))}
    _check_uses(list(guesses.values()), constants | indexed | set(guesses), [])
    for line in guesses.values():
        _check_known(line.name, own + solved, "variable or free parameter", line.key)
    for line in whole:
        if primed := {name for name in ancestry(lines)[line.name] if name.endswith("'")}:
            raise InputError(f"this is a function of the point, so it can't use {min(primed)}", line.key)

    grouped, first = blocks(lines), ordered(guesses.values())
    turning, (turn, *forcing) = periodic + clock, (_period(line, fixed, {continued, *solved}) for line in spans)
    definition = Definition(name, kind, state, turning, turn, continued, solved, ordered(fixed), grouped, first)
    _check_size(definition.lines)
    definition = replace(definition, supplied=Supplied() if supplied is True else supplied or None)
    with_parameters = tuple(line for line in spans if line.uses)
    definition = replace(definition, forcing=forcing[0] if forcing else None, period_lines=with_parameters)
    definition = replace(definition, levels=tuple(quantities))
    return completed(replace(definition, shearless=shearless, origin=_origin(given, fixed, continued)))


def with_values(definition: Definition, values: Mapping[str, float]) -> Definition:
    """The same system with numbers for some parameters: fixed, free or continued."""
    keys = definition.written()
    keys["parameters"] |= {definition.continued: definition.origin} if definition.origin is not None else {}
    keys["parameters"] |= {name: value for name, value in values.items() if name not in definition.added}
    keys |= {"supplied": definition.supplied or False, "shearless": definition.shearless}
    return define(**keys)


def check_formula(formula: Formula, definition: Definition) -> None:
    """Check that a formula uses only what a system defines at a point."""
    helpers = [line for line in definition.lines if line.key[0] in ("definitions", "unknowns")]
    values = {*definition.variables, *definition.parameter_names} - set(definition.added)
    _check_uses(
        [NamedFormula("", (), formula, ())], values | {line.name for line in helpers if not line.arguments}, helpers
    )


def _timing(kind: Kind, time: Mapping[str, Text] | None) -> list[NamedFormula]:
    """The name of a forcing's time with the formula for its period, if there is one."""
    with at_key("time"):
        if time and kind == "map":
            raise InputError("only a flow has a time; give a map one more angle, such as t': t + 0.3")
        if time and len(time) > 1:
            raise InputError("give one name and its period; a second forcing is an angle with a constant rate")
    return read_lines("time", time)


def _period(line: NamedFormula, fixed: list[NamedFormula], moving: set[str]) -> float:
    """The value of a period. It is the same all along a run, so it can't use the parameters that are `moving`."""
    needs = ancestry(fixed)
    if clash := moving & line.uses.union(*(needs.get(name, ()) for name in line.uses)):
        raise InputError(f"a period can't depend on '{min(clash)}', which changes along a run", line.key)
    if not (value := _value(line, fixed, moving)) > 0:
        raise InputError(f"the period must be more than 0, not {value:g}", line.key)
    return value


def _origin(parameters: list[NamedFormula], fixed: list[NamedFormula], continued: str) -> float | None:
    """The value that `parameters` gives the continued one."""
    return next((_value(line, fixed, {continued}) for line in parameters if line.name == continued), None)


def _value(line: NamedFormula, fixed: list[NamedFormula], moving: set[str]) -> float:
    """The value of a formula in those parameters that depend on none of the `moving` ones."""
    needs, values = ancestry(fixed), dict[str, float]()
    for other in ordered(other for other in fixed if not moving & needs[other.name]):
        with at_key(*other.key):
            values[other.name] = other.formula.number(values)
    with at_key(*line.key):
        return line.formula.number(values)


def _line(name: str, key: str, text: Text | None) -> list[NamedFormula]:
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


def _check_equations(rules: list[NamedFormula], state: tuple[str, ...]) -> None:
    primed = [name + "'" for name in state]
    for line in rules:
        if line.name not in primed:
            raise InputError(f"the left side must be a primed variable: {', '.join(primed)}", line.key)
    for name in primed:
        if all(line.name != name for line in rules):
            raise InputError(f"there is no equation for {name}", ("equations",))


def _check_hamiltonian(
    kind: Kind, state: tuple[str, ...], rules: list[NamedFormula], clock: tuple[str, ...], conserved: object
) -> None:
    with at_key("hamiltonian"):
        if rules:
            raise InputError("give either `hamiltonian` or `equations`, not both")
        if kind == "map":
            raise InputError("a Hamiltonian defines a flow, so it goes under `flow:`")
        if len(state) % 2:
            raise InputError("this needs `variables: [q, p]` or `variables: [q1, q2, p1, p2]`")
        if len(state) > 4 or (len(state) == 4 and clock):
            freedoms = f"{len(state) // 2} degrees of freedom{' and a forcing' if clock else ''}"
            raise InputError(f"with {freedoms}, orbits can pass round a Hamiltonian's tori; {CODIMENSION}")
        pairs = (state[:2], state[2:]) if len(state) == 4 else ()
        if pairs and all(re.fullmatch(f"p_?({q}|{q.removeprefix('q')})", p) for q, p in pairs):
            raise InputError(f"list the coordinates first: variables: [{', '.join(state[::2] + state[1::2])}]")
        if len(state) == 4 and conserved:
            raise InputError(f"it is conserved at the parameter `{ENERGY}` already, so leave out `conserved`")


def _quantities(conserved: Mapping[str, Text] | None, has_energy: bool) -> dict[str, NamedFormula]:
    """The line of each conserved quantity, by the name of its level."""
    if has_energy:
        return {ENERGY: NamedFormula(quantity_name(ENERGY), (), Formula(HAMILTONIAN, (HAMILTONIAN,)), ("hamiltonian",))}
    return {line.name: replace(line, name=quantity_name(line.name)) for line in read_lines("conserved", conserved)}


def _check_count(variables: int, quantities: int, clock: tuple[str, ...]) -> None:
    least, most = 2 + quantities, min(MAX_DIMENSION + 1 + quantities, MAX_VARIABLES)
    if not least <= variables <= most:
        system = f"a system with {quantities} conserved quantity(s)" if quantities else "a system"
        message = f"{system} needs {least} to {most} variables{', with time' if clock else ''}, not {variables}"
        raise InputError(f"{message}; {CODIMENSION}" if variables > most else message, ("variables",))


def _check_time_is_declared(kind: Kind, lines: list[NamedFormula], values: set[str]) -> None:
    for line in lines:
        if "t" in line.uses - values - {other.name for other in lines}:
            cure = "give its period under `time`, as in time: {t: 2*pi}"
            cure = cure if kind == "flow" else "`time` is for flows; give a map one more angle, such as t': t + 0.3"
            raise InputError(f"unknown name 't'; if it is the time, {cure}", line.key)


def _check_uses(lines: list[NamedFormula], values: set[str], helpers: list[NamedFormula]) -> None:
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
    sizes: dict[str, int] = {}
    for line in sorted(lines, key=lambda line: not line.arguments):
        sizes[line.name] = len(line.formula.code) + sum(sizes.get(name, 0) for name, _ in line.formula.calls)
        if sum(sizes.values()) > MAX_OPERATIONS:
            raise InputError(f"written out, the system has more than {MAX_OPERATIONS} terms", line.key)
