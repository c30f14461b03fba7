"""The keys of a spec that name data files: `tables` in a map or a flow, and the block `field`.

A file is read once for each version of it, because a command resolves its spec several times.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vptori_cli.core.errors import InputError, at_key, excerpt, suggestion
from vptori_cli.runs.spec.models import FieldSpec, TableSpec
from vptori_cli.runs.spec.numbers import without_fortran
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.formula.expression import parse
from vptori_cli.systems.formula.vocabulary import canonical_name

if TYPE_CHECKING:
    from vptori_cli.jit.data import Derivative
    from vptori_cli.systems.data.coils import Coils
    from vptori_cli.systems.data.makegrid import Coil

# The most different formulas under `field.scale`.
_MAX_SCALES = 16

# A path, with the time at which its file was changed and its size.
_Version = tuple[Path, int, int]
# One formula for all the coils, or the pairs of a group and its formula.
_Scales = str | tuple[tuple[str, str], ...]


def located(name: str, spec: Path) -> str:
    """Return the absolute path of a file that a spec names."""
    if "\0" in name:
        raise InputError(f"{excerpt(name)} is not a file name")
    return os.path.abspath(spec.parent / os.path.expanduser(name))


def read_tables(specs: Mapping[str, TableSpec], outline: Definition) -> dict[str, Any]:
    """Read the tables of a system.

    Parameters
    ----------
    specs
        The tables by name, with absolute paths.
    outline
        The system, whose tables have no data yet. It gives the periods of the axes.

    Returns
    -------
    dict
        The arguments `tables` and `domain` of `define`. A variable that a table is given is bounded by its axis.
    """
    tables = {}
    box: dict[str, tuple[float, float]] = {}
    periods = dict(zip(outline.variables, outline.periods, strict=True))
    for name, spec in specs.items():
        with at_key("tables", name):
            passed = _passed_variables(outline, canonical_name(name), len(spec.axes))
            stated = _stated_periods(spec, outline)
            own = []
            for axis, variables in zip(spec.axes, passed, strict=True):
                angle = next((each for each in (*variables, axis) if periods.get(each)), None)
                if axis in stated and not (stated[axis] or angle):
                    message = f"no angle gives {axis} its period, so write `periodic: {{{axis}: PERIOD}}`"
                    raise InputError(message, ("periodic",))
                if axis not in stated and angle in variables:
                    raise InputError(f"{angle} is periodic, so list its axis {axis} under `periodic`")
                own.append(stated[axis] or periods[angle or ""] if axis in stated else 0.0)
            table = _table(_version(spec.file), spec.values or name, tuple(spec.axes), tuple(own), spec.degree)
        tables[name] = table
        for index, variables in enumerate(passed):
            nodes = table.function.arrays[f"axis{index}"]
            for variable in () if own[index] else variables:
                lower, upper = box.get(variable, (nodes[0], nodes[-1]))
                box[variable] = float(max(lower, nodes[0])), float(min(upper, nodes[-1]))
    return {"tables": tables, "domain": box}


def read_field(spec: FieldSpec, path: Path, declared: set[str], given: list[Coil] | None) -> dict[str, Any]:
    """Return the arguments of `define` for the block `field` of the spec at `path`.

    `declared` are the names of the parameters. If coils are `given`, no coil file is read.
    """
    if not (spec.coils or spec.geqdsk):
        raise InputError("give `coils`, a MAKEGRID file, or `geqdsk`, an equilibrium, or both")
    if spec.scale is not None and not spec.coils:
        raise InputError("this multiplies the currents of `coils`, and there are none", ("scale",))
    scales = without_fortran({"scale": spec.scale or "1"}, declared)["scale"]
    for group, text in scales.items() if isinstance(scales, dict) else [(None, scales)]:
        with at_key("scale", *filter(None, [group])):
            for name in sorted(parse(text).names - declared):
                raise InputError(f"unknown parameter '{name}'{suggestion(name, declared)}")

    from vptori_cli.systems.data.fields import field_keys

    with at_key("geqdsk"):
        equilibrium = _equilibrium(_version(located(spec.geqdsk, path))) if spec.geqdsk else None
    coils: dict[str, Coils] = {}
    periods = spec.periods or 1
    if spec.coils:
        choices = tuple(scales.items()) if isinstance(scales, dict) else scales, spec.periods
        with at_key("coils"):
            version = None if given else _version(located(spec.coils, path))
        coils, periods = _coils_of_file(version, *choices) if version else _scaled(1, given or [], *choices)
        if not (coils or equilibrium):
            raise InputError("no coil carries a current", ("coils",))
    return field_keys(equilibrium, coils, periods)


@lru_cache(maxsize=2)
def tabulated_field(definition: Definition, eps: float | None) -> Definition:
    """Return the table of a field, which must depend linearly on ε if it does so at all."""
    from vptori_cli.systems.data.sampling import tabulated
    from vptori_cli.systems.system import System

    table, _ = tabulated(System(definition), definition.parameter_values(eps or 0.0), {})
    if definition.depends_on(definition.continued) and not table.depends_on(definition.continued):
        raise InputError(f"a table needs currents that are linear in {definition.continued}")
    return table


def _version(name: str) -> _Version:
    try:
        status = os.stat(name)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    return Path(name), status.st_mtime_ns, status.st_size


def _passed_variables(definition: Definition, table: str, count: int) -> list[list[str]]:
    """Return, for each argument of a table, the variables that the formulas pass to it unchanged."""
    passed: list[list[str]] = [[] for _ in range(count)]
    for line in definition.lines:
        stack: list[Any] = []
        for item in line.formula.code:
            if isinstance(item, tuple):
                for variables, argument in zip(passed, stack[-item[1] :], strict=False):
                    if item[0] == table and argument in definition.variables and argument not in line.arguments:
                        variables.append(argument)
                del stack[-item[1] :]
            stack.append(item)
    return passed


def _stated_periods(spec: TableSpec, definition: Definition) -> dict[str, float]:
    """Return the period of each axis under `periodic`, or 0 if the spec leaves it to the system."""
    periods = {}
    for axis, text in spec.periodic.items():
        with at_key("periodic"):
            if axis not in spec.axes:
                raise InputError(f"{excerpt(axis)} is not under `axes`{suggestion(axis, spec.axes)}")
            periods[axis] = parse(text).number(definition.parameter_values(definition.origin or 0.0)) if text else 0.0
            if text and not periods[axis] > 0:
                raise InputError(f"the period of {axis} must be more than 0")
    return periods


@lru_cache(maxsize=8)
def _table(
    version: _Version, values: str, axes: tuple[str, ...], periods: tuple[float, ...], degree: int
) -> Derivative:
    from vptori_cli.jit.data import Derivative
    from vptori_cli.systems.data.arrays import read_arrays
    from vptori_cli.systems.data.grid import spline_of

    table, *nodes = read_arrays(version[0], [values, *axes])
    return Derivative(spline_of(table, nodes, periods, degree), 0, (0,) * len(axes))


@lru_cache(maxsize=2)
def _equilibrium(version: _Version) -> Any:
    from vptori_cli.systems.data.geqdsk import read_geqdsk

    return read_geqdsk(version[0])


@lru_cache(maxsize=2)
def _coils_of_file(version: _Version, scales: _Scales, periods: int | None) -> tuple[dict[str, Coils], int]:
    from vptori_cli.systems.data.makegrid import read_makegrid

    with at_key("coils"):
        stated, coils = read_makegrid(version[0])
    return _scaled(stated, coils, scales, periods)


def _scaled(stated: int, coils: list[Coil], scales: _Scales, periods: int | None) -> tuple[dict[str, Coils], int]:
    """Return coils under the formulas that multiply them, and their number of periods, of which a file `stated` one."""
    from vptori_cli.systems.data.coils import Coils
    from vptori_cli.systems.data.fields import with_periods

    parts: dict[str, list[tuple[Coils, float]]] = {}
    with at_key("scale"):
        for coil, text in zip(coils, _scale_of_each(coils, scales), strict=True):
            formula = parse(text)
            key, factor = (formula.text, 1.0) if formula.names else ("1", formula.number())
            parts.setdefault(key, []).append((coil.coils, factor))
        if len(parts) > _MAX_SCALES:
            raise InputError(f"at most {_MAX_SCALES} different formulas may use parameters")
    sets = {key: Coils.joined(each) for key, each in sorted(parts.items())}
    with at_key("periods"):
        live = {key: each for key, each in sets.items() if each.arrays}
        return with_periods(live, periods or stated, bool(periods), not isinstance(scales, str))


def _scale_of_each(coils: list[Coil], scales: _Scales) -> list[str]:
    """Return the formula that multiplies each coil. A group is given by its number or its name."""
    if isinstance(scales, str):
        return [scales] * len(coils)
    by_group: dict[int, str] = {}
    for key, text in scales:
        groups = {coil.group for coil in coils if str(coil.group) == key} or {c.group for c in coils if c.name == key}
        if not groups:
            known = sorted({f"{coil.group} {coil.name}".strip() for coil in coils}, key=lambda each: (len(each), each))
            raise InputError(f"there is no such group; the groups are {excerpt(', '.join(known), 300)}", (key,))
        if groups & by_group.keys():
            raise InputError("this group is given twice, by its number and by its name", (key,))
        by_group |= dict.fromkeys(groups, text)
    return [by_group.get(coil.group, "1") for coil in coils]
