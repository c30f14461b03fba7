"""The named formulas of a system, and the order in which they can be evaluated."""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any, cast

from vptori_cli.core.errors import InputError, Key, at_key
from vptori_cli.formula.expression import Formula, Functions, parse
from vptori_cli.formula.vocabulary import canonical_name

Text = str | float

# The most formulas in one block of a spec.
MAX_ENTRIES = 100
# Their Jacobian is inverted by cofactors.
MAX_COUPLED = 5


@dataclass(frozen=True)
class NamedFormula:
    """`name = formula`, or `name(arguments) = formula`. `key` is where it stands in the spec.

    With a `guess`, the name is instead an unknown, which makes the formula 0.
    """

    name: str
    arguments: tuple[str, ...]
    formula: Formula
    key: Key = field(compare=False)
    guess: Formula | None = None

    @property
    def formulas(self) -> list[Formula]:
        return [self.formula, self.guess] if self.guess else [self.formula]

    @property
    def uses(self) -> set[str]:
        used = (formula.names | {name for name, _ in formula.calls} for formula in self.formulas)
        return set[str]().union(*used) - set(self.arguments)

    @property
    def head(self) -> str:
        """The left side."""
        return self.name + (f"({', '.join(self.arguments)})" if self.arguments else "")

    def written(self) -> Any:
        """The right side, as a spec has it."""
        return {"equation": self.formula.text, "guess": self.guess.text} if self.guess else self.formula.text


@dataclass(frozen=True)
class Block:
    """Lines that need each other. The `solved` are found together, and the `plain` follow from them in order."""

    solved: tuple[NamedFormula, ...]
    plain: tuple[NamedFormula, ...]


def read_lines(section: str, entries: Mapping[str, Any] | None) -> list[NamedFormula]:
    """The entries of one block of a spec."""
    if len(entries or {}) > MAX_ENTRIES:
        raise InputError(f"at most {MAX_ENTRIES} entries are allowed", (section,))
    lines: dict[str, NamedFormula] = {}
    for head, entry in (entries or {}).items():
        with at_key(section, head):
            function = re.fullmatch(r"([^(]*)\((.*)\)", head) if section == "definitions" else None
            name = canonical_name(function[1] if function else head)
            arguments = tuple(map(canonical_name, function[2].split(","))) if function else ()
            if name in lines:
                raise InputError(f"'{name}' is given twice")
            if section == "unknowns":
                equation, guess = _difference(entry["equation"]), parse(entry.get("guess", 0))
                lines[name] = NamedFormula(name, (), equation, (section, head), guess)
            else:
                lines[name] = NamedFormula(name, arguments, parse(entry), (section, head))
    return list(lines.values())


def _difference(equation: Text) -> Formula:
    """The left side less the right, which is 0 if there is none."""
    left, *right = map(parse, re.split("==?", str(equation), maxsplit=1))
    return Formula(str(equation).strip(), (*left.code, *right[0].code, ("-", 2))) if right else left


def ordered(lines: Iterable[NamedFormula]) -> tuple[NamedFormula, ...]:
    """Each line after those that it uses."""
    by_name = {line.name: line for line in lines}
    graph = {name: sorted(by_name[name].uses & set(by_name)) for name in sorted(by_name)}
    try:
        return tuple(by_name[name] for name in TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = error.args[1]
        is_helper = by_name[cycle[0]].key[0] == "definitions"
        advice = "; a value that an equation defines goes under `unknowns`" if is_helper else ""
        raise InputError(f"circular definition: {' needs '.join(cycle[::-1])}{advice}", by_name[cycle[0]].key) from None


def ancestry(lines: Iterable[NamedFormula]) -> dict[str, set[str]]:
    """Every name that each line depends on, however indirectly."""
    found = {line.name: line.uses for line in lines}
    for middle, its in found.items():
        for names in found.values():
            if middle in names:
                names |= its
    return found


def blocks(lines: Iterable[NamedFormula]) -> tuple[Block, ...]:
    """The lines in groups, each after those that it uses. Only unknowns and primed variables may need themselves."""
    by_name = {line.name: line for line in lines}
    needs = ancestry(by_name.values())
    group = {a: tuple(sorted({a} | {b for b in needs if b in needs[a] and a in needs[b]})) for a in sorted(needs)}
    graph = {group[a]: sorted({group[b] for b in needs[a] if b in group} - {group[a]}) for a in group}
    result = []
    for names in TopologicalSorter(graph).static_order():
        members = [by_name[name] for name in names]
        solved = [line for line in members if line.guess or (line.name in needs[line.name] and line.name[-1] == "'")]
        for line in solved:
            if line.name not in needs[line.name]:
                raise InputError(f"this equation does not involve {line.name}", line.key)
            if line.guess and (clash := NamedFormula("", (), line.guess, ()).uses & set(names)):
                raise InputError(f"the guess can't use '{min(clash)}', which is found with it", line.key)
        if len(solved) > MAX_COUPLED:
            raise InputError(f"at most {MAX_COUPLED} equations may be coupled", solved[0].key)
        result.append(Block(tuple(solved), ordered(line for line in members if line not in solved)))
    return tuple(result)


def evaluate(lines: Iterable[NamedFormula], values: Mapping[str, Any], functions: Functions) -> dict[str, Any]:
    """`values` and those of the plain `lines`, in the arithmetic of `functions`. A helper function is a value too."""
    known = dict(values)

    def value_of(line: NamedFormula, *arguments: Any) -> Any:
        local = dict(zip(line.arguments, arguments, strict=True))
        return line.formula.evaluate(known | local, callables(known, functions))

    for line in lines:
        known[line.name] = partial(value_of, line) if line.arguments else value_of(line)
    return known


def callables(values: Mapping[str, Any], functions: Functions) -> Functions:
    """The helper functions among `values`, and then the built-in ones."""
    return ChainMap({name: value for name, value in values.items() if callable(value)}, cast(Any, functions))
