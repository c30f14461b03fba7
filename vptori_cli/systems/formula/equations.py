"""The named formulas of a system, called lines, and the order in which they can be evaluated.

The lines may be written in any order. They form a graph in which each line points to the lines that it uses. Each
strongly connected component of that graph is a Block, and the blocks are evaluated in topological order. A cycle is
allowed only through unknowns and primed variables, and then means a system of implicit equations.
"""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any, cast

from vptori_cli.core.errors import InputError, Key, at_key
from vptori_cli.systems.formula.expression import Formula, Functions, parse
from vptori_cli.systems.formula.vocabulary import canonical_name

Text = str | float

# The largest number of formulas under one key of a spec.
MAX_ENTRIES = 100
# The largest number of coupled implicit equations. Their Jacobian is inverted by cofactors.
MAX_COUPLED = 5


@dataclass(frozen=True)
class NamedFormula:
    """One line of a system: `name = formula`, or the helper function `name(arguments) = formula`.

    Attributes
    ----------
    name : str
        The name that the line defines.
    arguments : tuple of str
        The arguments of a helper function. The tuple is empty for a value.
    formula : Formula
        The right side.
    key : tuple
        The key of the line in the spec, for error messages.
    guess : Formula or None
        If this is given, `name` is an unknown that is defined by `formula` = 0, and this is its initial guess.
    """

    name: str
    arguments: tuple[str, ...]
    formula: Formula
    key: Key = field(compare=False)
    guess: Formula | None = None

    @property
    def formulas(self) -> list[Formula]:
        """The formula, and the guess if there is one."""
        return [self.formula, self.guess] if self.guess else [self.formula]

    @property
    def uses(self) -> set[str]:
        """The names of the values and helper functions that the line uses directly."""
        used = (formula.names | {name for name, _ in formula.calls} for formula in self.formulas)
        return set[str]().union(*used) - set(self.arguments)

    @property
    def head(self) -> str:
        """The left side, as it is written in a spec."""
        return self.name + (f"({', '.join(self.arguments)})" if self.arguments else "")

    def written(self) -> Any:
        """Return the right side, as it is written in a spec."""
        return {"equation": self.formula.text, "guess": self.guess.text} if self.guess else self.formula.text


@dataclass(frozen=True)
class Block:
    """A set of lines that depend on one another, or a single line that does not depend on itself.

    Attributes
    ----------
    solved : tuple of NamedFormula
        The implicit equations, which are solved together.
    plain : tuple of NamedFormula
        The explicit lines, in the order of evaluation.
    """

    solved: tuple[NamedFormula, ...]
    plain: tuple[NamedFormula, ...]


def read_lines(section: str, entries: Mapping[str, Any] | None) -> list[NamedFormula]:
    """Parse the formulas under one key of a system.

    Parameters
    ----------
    section : str
        The key, such as "equations". Only "definitions" may hold functions, and "unknowns" holds equations.
    entries : mapping or None
        The right sides by their left sides.

    Returns
    -------
    list of NamedFormula
        The lines, in the order in which they were written.
    """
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
                equation = _difference(entry["equation"])
                guess = parse(entry.get("guess", 0))
                lines[name] = NamedFormula(name, (), equation, (section, head), guess)
            else:
                lines[name] = NamedFormula(name, arguments, parse(entry), (section, head))
    return list(lines.values())


def _difference(equation: Text) -> Formula:
    """Parse "left = right" as the formula left - right. Without an equals sign, the right side is 0."""
    left, *right = map(parse, re.split("==?", str(equation), maxsplit=1))
    return Formula(str(equation).strip(), (*left.code, *right[0].code, ("-", 2))) if right else left


def ordered(lines: Iterable[NamedFormula]) -> tuple[NamedFormula, ...]:
    """Sort explicit lines so that each line comes after the lines that it uses.

    Parameters
    ----------
    lines : iterable of NamedFormula
        The lines, in any order.

    Returns
    -------
    tuple of NamedFormula
        The sorted lines. The result does not depend on the order of the input.

    Raises
    ------
    InputError
        If a definition is circular.

    Examples
    --------
    >>> [line.name for line in ordered(read_lines("parameters", {"a": "2*b", "b": 1}))]
    ['b', 'a']
    """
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
    """Find all the names on which each line depends, directly or indirectly.

    Parameters
    ----------
    lines : iterable of NamedFormula
        The lines.

    Returns
    -------
    dict
        A set of names for the name of each line.
    """
    # This is Warshall's algorithm for the transitive closure.
    dependencies = {line.name: line.uses for line in lines}
    for middle, middle_dependencies in dependencies.items():
        for names in dependencies.values():
            if middle in names:
                names |= middle_dependencies
    return dependencies


def blocks(lines: Iterable[NamedFormula]) -> tuple[Block, ...]:
    """Group lines into blocks of mutually dependent lines.

    Parameters
    ----------
    lines : iterable of NamedFormula
        The lines, in any order.

    Returns
    -------
    tuple of Block
        The blocks, each after the blocks that it uses.

    Raises
    ------
    InputError
        If a cycle contains no unknown or primed variable, or more than `MAX_COUPLED` equations are coupled.
    """
    by_name = {line.name: line for line in lines}
    needs = ancestry(by_name.values())
    # The strongly connected component of each line consists of the lines that it uses and that also use it.
    component = {a: tuple(sorted({a} | {b for b in needs if b in needs[a] and a in needs[b]})) for a in sorted(needs)}
    graph = {
        component[a]: sorted({component[b] for b in needs[a] if b in component} - {component[a]}) for a in component
    }
    result = []
    for names in TopologicalSorter(graph).static_order():
        members = [by_name[name] for name in names]
        solved = [line for line in members if line.guess or (line.name in needs[line.name] and line.name[-1] == "'")]
        for line in solved:
            if line.name not in needs[line.name]:
                raise InputError(f"this equation does not involve {line.name}", line.key)
            clash = NamedFormula("", (), line.guess, ()).uses & set(names) if line.guess else set()
            if clash:
                raise InputError(f"the guess can't use '{min(clash)}', which is solved for at the same time", line.key)
        if len(solved) > MAX_COUPLED:
            raise InputError(f"at most {MAX_COUPLED} equations may be coupled", solved[0].key)
        result.append(Block(tuple(solved), ordered(line for line in members if line not in solved)))
    return tuple(result)


def evaluate(lines: Iterable[NamedFormula], values: Mapping[str, Any], functions: Functions) -> dict[str, Any]:
    """Evaluate explicit lines in order.

    Parameters
    ----------
    lines : iterable of NamedFormula
        The lines, in the order of evaluation.
    values : mapping
        The values that are already known. They may be numbers or symbolic values.
    functions : mapping
        The built-in functions for that type of value.

    Returns
    -------
    dict
        `values` together with the value of each line. The value of a helper function is a callable.
    """
    known = dict(values)

    def value_of(line: NamedFormula, *arguments: Any) -> Any:
        local = dict(zip(line.arguments, arguments, strict=True))
        return line.formula.evaluate(known | local, callables(known, functions))

    for line in lines:
        known[line.name] = partial(value_of, line) if line.arguments else value_of(line)
    return known


def callables(values: Mapping[str, Any], functions: Functions) -> Functions:
    """Return all the functions that a formula may call: the helpers in `values`, and then the built-in `functions`."""
    return ChainMap({name: value for name, value in values.items() if callable(value)}, cast(Any, functions))
