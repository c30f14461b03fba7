"""Deciding whether a spec can continue the run in its output file, and from which tori.

A spec may extend a run: it may move `epsilon.stop` further, add later values to `epsilon.include`, raise `grid.n_max`,
or change `epsilon.width` or `keep`. It may not change the system, ω, the solver's settings, the method, or the start,
direction or step of ε.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Status
from vptori_cli.runs.lifecycle.bracketing import is_bracketed
from vptori_cli.runs.lifecycle.changes import system_changes
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.store.run import Run
from vptori_cli.tori.kam.continuation.policy import Policy
from vptori_cli.tori.kam.newton.records import SolvedTorus


def check_resumable(run: Run, problem: Problem) -> None:
    """Check that a problem is the run's own problem or an extension of it.

    Parameters
    ----------
    run : Run
        The saved run.
    problem : Problem
        The new problem.

    Raises
    ------
    InputError
        If the problem is a different one. The message names each difference.
    """
    differences = list(_differences(run, problem))
    if differences:
        advice = "Choose another file with -o; --force would discard that run"
        raise InputError(f"{run.path} holds a different run: {'; '.join(differences)}. {advice}")


def is_settled(run: Run, problem: Problem) -> bool:
    """Return whether the run holds all the tori and the bracket that `problem` asks for."""
    return has_all_tori(run, problem) and not wants_bracket(run, problem)


def wants_bracket(run: Run, problem: Problem) -> bool:
    """Return whether `epsilon.width` asks for a bracket that the run lacks. A run that reached `stop` needs none."""
    return problem.width is not None and run.status != Status.COMPLETE and not is_bracketed(run, problem.width)


def has_all_tori(run: Run, problem: Problem) -> bool:
    """Decide whether further continuation would add nothing to a run.

    Parameters
    ----------
    run : Run
        The saved run.
    problem : Problem
        The new problem, which has passed `check_resumable`.

    Returns
    -------
    bool
        True if the run has ended and `problem` changes nothing that could take the run further.
    """
    old = run.problem
    schedule = problem.schedule
    if run.header.termination is None or old.keep != problem.keep:
        return False
    if run.status == Status.NEAR_BREAKUP:
        # The continuation stopped in favour of orbits. That decision holds for one width, and only if orbits succeed.
        bracket = run.header.bracket
        if old.width != problem.width or (bracket and bracket.exists is None):
            return False
    stop_index = None if schedule.stop is None else run.find(schedule.stop)
    if stop_index is not None:
        return run.status == Status.COMPLETE or stop_index < len(run.entries) - 1
    return (old.schedule, old.n_max, old.n_min) == (schedule, problem.n_max, problem.n_min)


def history(run: Run, policy: Policy) -> list[SolvedTorus]:
    """Choose the saved tori from which a resumed continuation starts.

    These are normally the last tori. But if `grid.n_max` has been raised, the tori that filled the former largest grid
    are close together in ε and lack some resonant modes. A continuation from them would soon end. The run is then
    retraced from its earliest stored torus, which costs only a fraction of the time spent on the larger grid.

    Parameters
    ----------
    run : Run
        The saved run.
    policy : Policy
        The step control, which gives the order of the predictor and the new limits of the grid.

    Returns
    -------
    list of SolvedTorus
        The last `policy.order + 1` tori if all of them are usable, or else the earliest usable torus. The list is
        empty if no torus is usable.
    """
    usable = []
    for index, entry in enumerate(run.entries):
        was_truncated = entry.convergence.grid_is_full and not policy.limits.is_full(entry.convergence.grid)
        if entry.has_coefficients and (index == 0 or not was_truncated):
            usable.append(index)
    recent = list(range(len(run.entries))[-policy.order - 1 :])
    indices = recent if usable[-len(recent) :] == recent else usable[:1]
    return [run.solved(index) for index in indices]


def _differences(run: Run, problem: Problem) -> Iterator[str]:
    """Describe each change in `problem` that prevents it from continuing the run."""
    yield from system_changes(run, problem)
    old = _fixed_settings(run.problem)
    new = _fixed_settings(problem.as_in(run.problem))
    yield from (f"{key} was {old[key]} and is now {new[key]}" for key in old if old[key] != new[key])
    if problem.n_max < run.problem.n_max:
        yield f"grid.n_max was {run.problem.n_max} and can only grow"
    schedule = problem.schedule
    last = run.entries[-1].eps
    requested = [("epsilon.stop", schedule.stop), *(("epsilon.include", eps) for eps in schedule.include)]
    for key, eps in requested:
        if eps is not None and schedule.distance(eps) < schedule.distance(last) and run.find(eps) is None:
            yield f"the run has passed {key} {eps:g} and has no torus there (`analyze --eps` solves for such a torus)"


def _fixed_settings(problem: Problem) -> dict[str, Any]:
    """Return the keys, other than the system and ω, that must not change during a run."""
    spec = problem.written()
    fixed = {f"epsilon.{key}": spec["epsilon"][key] for key in ("start", "direction", "step")}
    return fixed | {f"solver.{key}": value for key, value in spec["solver"].items()} | {"method": problem.method}
