"""How a system and its ω differ from those of a saved run, in words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from vptori_cli.analysis.verify import ALLOWED_RESIDUAL, invariance_errors, rms_of
from vptori_cli.scaling.tori import to_scaled_variables
from vptori_cli.spec.problem import Problem
from vptori_cli.start.solver import system_of
from vptori_cli.store.run import Run


def system_changes(run: Run, problem: Problem) -> Iterator[str]:
    """Each difference, including that of a Python function."""
    yield from system_differences(run.problem, problem)
    if problem.definition.supplied and not system_differences(run.problem, problem):
        # Functions can't be compared, but their tori can.
        found = run.entries[-1].convergence
        errors = invariance_errors(*to_scaled_variables(system_of(problem.definition), run.torus(), found.units))
        if not (residual := rms_of(errors)) < ALLOWED_RESIDUAL * found.tolerance:
            yield f"this function does not leave its last torus invariant (residual {residual:.1e})"


def system_differences(old: Problem, new: Problem) -> list[str]:
    """How the systems and rotation vectors of two problems differ, in words."""
    before, after = _physics(old), _physics(new)
    pairs = {key: (before.get(key, (None, "absent")), after.get(key, (None, "absent"))) for key in before | after}
    return [f"{key} was {was[1]} and is now {now[1]}" for key, (was, now) in pairs.items() if was[0] != now[0]]


def _physics(problem: Problem) -> dict[str, tuple[Any, Any]]:
    """What must not change, by key: a form to compare, in which spelling doesn't count, and a form to show."""
    system, kind = problem.definition, problem.definition.kind
    plain = {
        "the system's kind": kind,
        f"{kind}.variables": list(system.variables),
        f"{kind}.angles": sorted(system.angles),
        f"{kind}.period": system.period,
        f"{kind}.free": list(system.free),
        f"{kind}.time": system.forcing and {system.variables[-1]: system.forcing},
        "the system's source": "a Python function" if system.supplied else "formulas",
        "epsilon.parameter": system.continued,
    }
    formulas = {
        f"{kind}.{line.key[0]}.{line.name}": ((line.arguments, [f.code for f in line.formulas]), line.written())
        for line in system.parameters + system.lines + system.start
    }
    omega: dict[str, tuple[Any, Any]] = {"omega": (problem.omega, problem.farey or list(problem.stated_omega))}
    if problem.through:
        omega = {"through": (problem.through, problem.point)}
    return omega | {key: (value, value) for key, value in plain.items()} | formulas
