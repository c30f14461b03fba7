"""The `through:` block: a point of phase space."""

from __future__ import annotations

from collections.abc import Mapping

from vptori_cli.core.errors import InputError, at_key, suggestion
from vptori_cli.systems.define import with_values
from vptori_cli.systems.definition import Definition, quantity_name
from vptori_cli.systems.formula.equations import ancestry, evaluate
from vptori_cli.systems.formula.expression import SCALAR_FUNCTIONS
from vptori_cli.systems.formula.vocabulary import canonical_name


def read_point(block: Mapping[str, float]) -> dict[str, float]:
    """Return the values of the block `through`, with each name in the spelling that formulas use."""
    point: dict[str, float] = {}
    for head, value in block.items():
        with at_key("through", head):
            name = canonical_name(head)
            if name in point:
                raise InputError(f"'{name}' is given twice")
        point[name] = value
    return point


def check_names(point: Mapping[str, float], definition: Definition) -> None:
    """Raise InputError if the point has a name that is neither a variable nor a parameter of the system."""
    known = {*definition.variables, *definition.parameter_names} - set(definition.added)
    for name in (name for name in point if name not in known):
        raise InputError(f"unknown variable '{name}'{suggestion(name, definition.variables)}", ("through", name))


def with_levels(definition: Definition, point: Mapping[str, float], start: float | None) -> Definition:
    """Give each conserved quantity that has no level the value that it takes at a point.

    Parameters
    ----------
    definition : Definition
        The system.
    point : mapping
        The block `through`. If a level is missing, the point must give every variable.
    start : float or None
        The initial ε, if the spec gives it.

    Returns
    -------
    Definition
        The system with a value for every level.
    """
    unknown_levels = [name for name in definition.open_levels if name != definition.continued or start is None]
    if not unknown_levels:
        return definition
    missing = [name for name in definition.own_variables if name not in point]
    if missing:
        advice = f"or give {', '.join(missing)} under `through` too" if point else "or give a point under `through`"
        raise InputError(
            f"give the level '{unknown_levels[0]}' a value here, {advice}", (definition.kind, "parameters")
        )
    with at_key(definition.kind):
        values = definition.parameter_values((definition.origin or 0.0) if start is None else start)
    values |= {name: point.get(name, 0.0) for name in definition.variables}
    dependencies = ancestry(definition.lines)
    levels = {}
    for level in unknown_levels:
        name = quantity_name(level)
        lines = [line for line in definition.lines if line.name in {name, *dependencies[name]}]
        if any(line.guess for line in lines) or dependencies[name] & set(definition.free):
            message = f"give the level '{level}' a value here, since its formula needs others that are solved for"
            raise InputError(message, (definition.kind, "parameters"))
        try:
            levels[level] = float(evaluate(lines, values, SCALAR_FUNCTIONS)[name])
        except (ArithmeticError, ValueError):
            raise InputError(f"{name} has no value at this point", ("through",)) from None
    return with_values(definition, levels)


def whole_point(point: Mapping[str, float], definition: Definition, partial: bool) -> tuple[float | None, ...]:
    """Arrange the values of a point in the order of the variables.

    Parameters
    ----------
    point : mapping
        The block `through`. It may omit one variable for each conserved quantity, to be solved for from the level.
    definition : Definition
        The system.
    partial : bool
        Whether any number of variables may be omitted.

    Returns
    -------
    tuple
        The n values, with None for an omitted variable. The time of a forcing is 0 unless it is given.
    """
    missing = [name for name in definition.own_variables if name not in point]
    if not partial and len(missing) not in (0, len(definition.levels)):
        note = (
            f"; exactly {len(definition.levels)} may be omitted and solved for from the level"
            if definition.levels
            else ""
        )
        raise InputError(f"give a value for {', '.join(missing)} too{note}", ("through",))
    return tuple(None if name in missing else point.get(name, 0.0) for name in definition.variables)
