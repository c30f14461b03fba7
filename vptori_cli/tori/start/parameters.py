"""The parameters with which orbits are followed.

A free parameter has no default. It takes the first of these that exists:

1. The value that the caller scans, or that the spec gives under `parameters` or `through`.
2. Its value on the torus that the spec's `omega` names, which is continued to the requested ε. Past the end of that
   continuation, the value is that of the last torus.
3. A constant under `start`.

If none exists, the problem is refused.
"""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.core.schedule import Schedule
from vptori_cli.runs.spec.models import OmegaSpec, validate
from vptori_cli.runs.spec.omega import resolve_omega
from vptori_cli.runs.spec.problem import Problem, resolve
from vptori_cli.systems.define import with_values
from vptori_cli.systems.reduction import check_free_count
from vptori_cli.tori.kam.continuation.loop import continuation
from vptori_cli.tori.start.first_torus import solve_first_torus
from vptori_cli.tori.start.solver import check_fits, policy_of, system_of

log = logging.getLogger(__name__)

# The torus is solved for at no more than this many of the requested values of ε, and interpolated at the others.
_MAX_LANDINGS = 128


def orbit_parameters(problem: Problem, eps: float | None) -> dict[str, float]:
    """Return the value of every parameter for orbits at one ε, or at the problem's initial ε if `eps` is None."""
    return scanned_parameters(problem, eps, [{}])[0]


def scanned_parameters(
    problem: Problem, eps: float | None, cases: Sequence[Mapping[str, float]]
) -> list[dict[str, float]]:
    """Return the value of every parameter, for each case of a scan over parameters.

    Parameters
    ----------
    problem
        The problem.
    eps
        The value of the continued parameter if it is not scanned, or None for the initial value of the problem.
    cases
        The values of the scanned parameters. All the cases have the same names.

    Returns
    -------
    list of dict
        The parameters of each case, in the user's units.

    Raises
    ------
    InputError
        If a free parameter has no value.
    """
    definition = problem.definition
    continued = definition.continued
    cases = [{continued: problem.schedule.start if eps is None else eps, **case} for case in cases]
    stated = {line.name for line in definition.start if line.key[0] == "parameters"}
    given = {*cases[0], *(stated & set(problem.known_parameters(cases[0])))}
    missing = [name for name in definition.own_free if name not in given]
    if missing and problem.document.data.get("omega"):
        cases = _with_values_of_torus(problem, cases, missing)
    return [problem.start_parameters(case) for case in cases]


def _with_values_of_torus(
    problem: Problem, cases: Sequence[Mapping[str, float]], names: list[str]
) -> list[dict[str, float]]:
    """Add some free parameters to each case. There is one continuation for each value of the fixed parameters."""
    definition = problem.definition
    continued = definition.continued
    completed = [dict(case) for case in cases]
    groups = defaultdict(list)
    for case in completed:
        groups[tuple(item for item in case.items() if item[0] not in (continued, *definition.free))].append(case)
    listed = ", ".join(names)
    log.info("%s: no value is given, so the value on the torus that `omega` names is used", listed)
    for fixed, members in groups.items():
        requested = np.array([case[continued] for case in members])
        place = "".join(f"with {name} = {value:.9g}, " for name, value in fixed)
        try:
            reached, values = _values_on_torus(_torus_problem(problem, dict(fixed)), requested, names)
        except InputError as error:
            raise InputError(
                f"{error}\nSo {place}this torus gives no value of {listed}; give one under `parameters`"
            ) from None
        for last in np.unique(reached[reached != requested]):
            log.info("%sthe last torus is at %s = %.9g, and its %s is used beyond that", place, continued, last, listed)
        for case, row in zip(members, values.tolist(), strict=True):
            case.update(zip(names, row, strict=True))
    return completed


def _torus_problem(survey: Problem, fixed: Mapping[str, float]) -> Problem:
    """Return the problem of the torus that the spec of a survey names, with new values for some fixed parameters."""
    document = survey.document
    definition = with_values(survey.definition, fixed) if fixed else survey.definition
    with survey.locating():
        check_free_count(definition)
    with document.locating():
        omega, _ = resolve_omega(validate(OmegaSpec, document.data["omega"]), definition)
    start = survey.schedule.start
    if definition.continued in (document.data.get("through") or ()):
        # That value belongs to the point, and the first torus is where the rest of the spec puts it.
        start = resolve(document.with_setting("through=null"), survey=True).schedule.start
    return replace(survey, definition=definition, omega=omega, through=None, schedule=Schedule(start))


def _values_on_torus(problem: Problem, requested: Array, names: list[str]) -> tuple[Array, Array]:
    """Continue a torus towards m values of ε. Return the nearest ε that it reaches (m,), and the values (m, names)."""
    from scipy.interpolate import CubicSpline

    check_fits(problem)
    start = problem.schedule.start
    distinct = np.unique(requested)
    landings = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _MAX_LANDINGS)).round().astype(int)]
    schedules = []
    for direction in (1, -1):
        ahead = landings[direction * (landings - start) > 0][::direction].tolist()
        if ahead:
            schedules.append(Schedule(start, direction, ahead[-1], tuple(ahead)))

    first = solve_first_torus(replace(problem, schedule=schedules[0] if schedules else Schedule(start, stop=start)))
    found = {start: first.torus.parameters}
    for schedule in schedules:
        for solved in continuation(system_of(problem.definition), policy_of(problem), schedule, [first]):
            found[solved.torus.eps] = solved.torus.parameters
    nodes = sorted(found)
    values = np.array([[found[eps][name] for name in names] for eps in nodes])
    reached = requested.clip(nodes[0], nodes[-1])
    if len(nodes) == 1:
        return reached, values.repeat(len(reached), 0)
    return reached, CubicSpline(nodes, values)(reached)
