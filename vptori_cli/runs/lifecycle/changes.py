"""Describing how a system and its rotation vector differ from the system and rotation vector of a saved run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from vptori_cli.orbits.scaling.tori import to_scaled_variables
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.store.run import Run
from vptori_cli.systems.define import with_values
from vptori_cli.systems.definition import Definition
from vptori_cli.tori.analysis.verify import ALLOWED_RESIDUAL, invariance_errors, rms_of
from vptori_cli.tori.start.solver import system_of


def with_levels_of(run: Run, definition: Definition) -> Definition:
    """Give each conserved quantity that has no level in a system the level that a saved run took from its point.

    Parameters
    ----------
    run : Run
        The saved run.
    definition : Definition
        The system.

    Returns
    -------
    Definition
        The system as the run used it, if the run belongs to this system.
    """
    saved = run.entries[0].parameters
    levels = {name: saved[name] for name in definition.open_levels if name in saved}
    return with_values(definition, levels) if levels else definition


def system_changes(run: Run, problem: Problem) -> Iterator[str]:
    """Compare a problem's system and ω with a saved run, including a system that is a Python function.

    Parameters
    ----------
    run : Run
        The saved run.
    problem : Problem
        The new problem.

    Yields
    ------
    str
        A description of each difference.
    """
    differences = system_differences(run.problem, problem)
    yield from differences
    if problem.definition.supplied and not differences:
        # Two functions cannot be compared. Instead, the last saved torus must be invariant under the new function.
        convergence = run.entries[-1].convergence
        system = system_of(problem.definition)
        scaled_system, scaled_torus = to_scaled_variables(system, run.torus(), convergence.units)
        residual = rms_of(invariance_errors(scaled_system, scaled_torus))
        if not residual < ALLOWED_RESIDUAL * convergence.tolerance:
            yield f"this function does not leave the run's last torus invariant (residual {residual:.1e})"


def system_differences(old: Problem, new: Problem) -> list[str]:
    """Compare the definitions of the systems and the rotation vectors of two problems.

    Parameters
    ----------
    old, new : Problem
        The problems to compare.

    Returns
    -------
    list of str
        A description of each difference, such as "map.period was 1.0 and is now 2.0".
    """
    old_values = _defining_values(old)
    new_values = _defining_values(new)
    absent = _Value(canonical=None, displayed="absent")
    differences = []
    for key in old_values | new_values:
        before = old_values.get(key, absent)
        after = new_values.get(key, absent)
        if before.canonical != after.canonical:
            differences.append(f"{key} was {before.displayed} and is now {after.displayed}")
    old_tables = dict(old.definition.tables)
    for name, table in new.definition.tables:
        if not (name in old_tables and table.function.agrees_with(old_tables[name].function)):
            differences.append(f"the data of {'the field' if new.definition.magnetic else name} have changed")
    return list(dict.fromkeys(differences))


class _Value(NamedTuple):
    """The value of a key, in a canonical form that ignores its spelling, and in the form that messages display."""

    canonical: Any
    displayed: Any


def _defining_values(problem: Problem) -> dict[str, _Value]:
    """Return the values that define the system and the torus, by their keys in the spec."""
    definition = problem.definition
    kind = definition.kind
    values = {}
    if problem.through:
        values["through"] = _Value(problem.through, problem.point)
    else:
        values["omega"] = _Value(problem.omega, problem.farey or list(problem.stated_omega))
    plain_values: dict[str, Any] = {
        "the system's kind": kind,
        f"{kind}.variables": list(definition.variables),
        f"{kind}.angles": sorted(definition.angles),
        f"{kind}.period": definition.period,
        f"{kind}.free": list(definition.free),
        f"{kind}.time": definition.forcing and {definition.variables[-1]: definition.forcing},
        "the system's source": "a Python function" if definition.supplied else "formulas",
        "epsilon.parameter": definition.continued,
    }
    if not definition.supplied:  # The domain of a Python function may change with the function, which is not compared.
        plain_values[f"{kind}.domain"] = {each.name: [each.lower, each.upper] for each in definition.bounds}
    for key, value in plain_values.items():
        values[key] = _Value(value, value)
    for line in definition.parameters + definition.lines + definition.start:
        canonical = (line.arguments, [formula.code for formula in line.formulas])
        values[f"{kind}.{line.key[0]}.{line.name}"] = _Value(canonical, line.written())
    return values
