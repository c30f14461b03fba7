"""Whether a spec may go on with the run that is already in its file, and from which tori."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Status
from vptori_cli.kam.continuation.policy import Policy
from vptori_cli.kam.newton.records import SolvedTorus
from vptori_cli.run.bracketing import is_bracketed
from vptori_cli.run.changes import system_changes
from vptori_cli.spec.problem import Problem
from vptori_cli.store.run import Run


def check_resumable(run: Run, problem: Problem) -> None:
    """Refuse, naming each difference, unless `problem` is the run's own or an extension of it."""
    if found := list(_differences(run, problem)):
        cure = "Choose another file with -o; --force would discard that run"
        raise InputError(f"{run.path} holds a different run: {'; '.join(found)}. {cure}")


def is_settled(run: Run, problem: Problem) -> bool:
    """Whether the run holds all that `problem` asks for."""
    return has_all_tori(run, problem) and not wants_bracket(run, problem)


def wants_bracket(run: Run, problem: Problem) -> bool:
    """Whether `epsilon.width` asks for more than the run has. A run that has reached its `stop` gets no bracket."""
    return problem.width is not None and run.status != Status.COMPLETE and not is_bracketed(run, problem.width)


def has_all_tori(run: Run, problem: Problem) -> bool:
    """Whether the run has ended, and `problem` asks for nothing that could take it further."""
    old, schedule = run.problem, problem.schedule
    if run.header.termination is None or old.keep != problem.keep:
        return False
    # Orbits took over for one width. If they then found no bracket, the tori go on.
    found = run.header.bracket
    if run.status == Status.NEAR_BREAKUP and (old.width != problem.width or (found and found.exists is None)):
        return False
    if schedule.stop is not None and (index := run.find(schedule.stop)) is not None:
        return run.status == Status.COMPLETE or index < len(run.entries) - 1
    return (old.schedule, old.n_max, old.n_min) == (schedule, problem.n_max, problem.n_min)


def history(run: Run, policy: Policy) -> list[SolvedTorus]:
    """The tori to go on from: the last few, or an earlier one to retrace the run from, or none if none is kept.

    Tori that were squeezed onto a smaller largest grid are close together and lack resonant modes. Built on,
    they would end the run little further on, whereas retracing costs a fraction of the larger grid's time.
    """
    usable = []
    for index, entry in enumerate(run.entries):
        was_squeezed = entry.convergence.grid_is_full and not policy.limits.is_full(entry.convergence.grid)
        if entry.has_coefficients and not (index and was_squeezed):
            usable.append(index)
    recent = list(range(len(run.entries))[-policy.order - 1 :])
    return [run.solved(index) for index in (recent if usable[-len(recent) :] == recent else usable[:1])]


def _differences(run: Run, problem: Problem) -> Iterator[str]:
    yield from system_changes(run, problem)
    old, new = _settings(run.problem), _settings(problem)
    yield from (f"{key} was {old[key]} and is now {new[key]}" for key in old if old[key] != new[key])
    if problem.n_max < run.problem.n_max:
        yield f"grid.n_max was {run.problem.n_max} and can only grow"
    schedule, last = problem.schedule, run.entries[-1].eps
    asked = [("epsilon.stop", schedule.stop), *(("epsilon.include", eps) for eps in schedule.include)]
    for key, eps in asked:
        if eps is not None and schedule.distance(eps) < schedule.distance(last) and run.find(eps) is None:
            yield f"it has passed {key} {eps:g} without landing there (`analyze --eps` solves for such a torus)"


def _settings(problem: Problem) -> dict[str, Any]:
    """The other keys that must not change."""
    spec = problem.written()
    fixed = {f"epsilon.{key}": spec["epsilon"][key] for key in ("start", "direction", "step")}
    return fixed | {f"solver.{key}": value for key, value in spec["solver"].items()} | {"method": problem.method}
