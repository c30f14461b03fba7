"""The `through:` block: a point of phase space."""

from __future__ import annotations

from collections.abc import Mapping

from vptori_cli.errors import InputError, suggestion, under
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.vocabulary import canonical_name


def read_point(block: Mapping[str, float]) -> dict[str, float]:
    """The values under the names that formulas use."""
    point: dict[str, float] = {}
    for head, value in block.items():
        with under("through", head):
            if (name := canonical_name(head)) in point:
                raise InputError(f"'{name}' is given twice")
        point[name] = value
    return point


def whole_point(point: Mapping[str, float], definition: Definition, partial: bool) -> tuple[float, ...]:
    """A value for each variable. Time is 0 unless it is given, and so are the others if the point may be `partial`."""
    known = {*definition.variables, *definition.parameter_names} - set(definition.added)
    for name in (name for name in point if name not in known):
        raise InputError(f"unknown variable '{name}'{suggestion(name, definition.variables)}", ("through", name))
    if not partial and (missing := [name for name in definition.own_variables if name not in point]):
        raise InputError(f"give a value for {', '.join(missing)} too", ("through",))
    return tuple(point.get(name, 0.0) for name in definition.variables)
