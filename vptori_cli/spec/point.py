"""The `through:` block: a point of phase space."""

from __future__ import annotations

from collections.abc import Mapping

from vptori_cli.core.errors import InputError, at_key, suggestion
from vptori_cli.formula.equations import ancestry, evaluate
from vptori_cli.formula.expression import SCALAR_FUNCTIONS
from vptori_cli.formula.vocabulary import canonical_name
from vptori_cli.systems.define import with_values
from vptori_cli.systems.definition import Definition, quantity_name


def read_point(block: Mapping[str, float]) -> dict[str, float]:
    """The values under the names that formulas use."""
    point: dict[str, float] = {}
    for head, value in block.items():
        with at_key("through", head):
            if (name := canonical_name(head)) in point:
                raise InputError(f"'{name}' is given twice")
        point[name] = value
    return point


def check_names(point: Mapping[str, float], definition: Definition) -> None:
    """Refuse a name that is neither a variable nor a parameter."""
    known = {*definition.variables, *definition.parameter_names} - set(definition.added)
    for name in (name for name in point if name not in known):
        raise InputError(f"unknown variable '{name}'{suggestion(name, definition.variables)}", ("through", name))


def with_levels(definition: Definition, point: Mapping[str, float], start: float | None) -> Definition:
    """The definition with a value for every level. One that has none takes that of the point, which must be whole."""
    wanted = [name for name in definition.open_levels if name != definition.continued or start is None]
    if not wanted:
        return definition
    if missing := [name for name in definition.own_variables if name not in point]:
        cure = f"or give {', '.join(missing)} under `through` too" if point else "or give a point under `through`"
        raise InputError(f"give the level '{wanted[0]}' a value here, {cure}", (definition.kind, "parameters"))
    with at_key(definition.kind):
        values = definition.parameter_values((definition.origin or 0.0) if start is None else start)
    values |= {name: point.get(name, 0.0) for name in definition.variables}
    needs, levels = ancestry(definition.lines), {}
    for level in wanted:
        name = quantity_name(level)
        lines = [line for line in definition.lines if line.name in {name, *needs[name]}]
        if any(line.guess for line in lines) or needs[name] & set(definition.free):
            message = f"give the level '{level}' a value here, since its formula needs others that are solved for"
            raise InputError(message, (definition.kind, "parameters"))
        try:
            levels[level] = float(evaluate(lines, values, SCALAR_FUNCTIONS)[name])
        except (ArithmeticError, ValueError):
            raise InputError(f"{name} has no value at this point", ("through",)) from None
    return with_values(definition, levels)


def whole_point(point: Mapping[str, float], definition: Definition, partial: bool) -> tuple[float | None, ...]:
    """A value for each variable, or None for one that is left out. Time is 0 unless it is given.

    The point may leave one variable to each level, or any number if it may be `partial`.
    """
    missing = [name for name in definition.own_variables if name not in point]
    if not partial and len(missing) not in (0, len(definition.levels)):
        spare = f"; exactly {len(definition.levels)} may be left to the level" if definition.levels else ""
        raise InputError(f"give a value for {', '.join(missing)} too{spare}", ("through",))
    return tuple(None if name in missing else point.get(name, 0.0) for name in definition.variables)
