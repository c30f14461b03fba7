"""Computing a run and saving it in a run file. Repeating the same call resumes the run.

`run_problem` takes these steps:

1. If the file already holds everything that the spec asks for, return the saved run.
2. For a new run, solve for the first torus. This precedes any writing, so that a bad spec changes no file.
3. Take the writer's lock, and create the file or update its header.
4. Continue the torus in ε and save each new torus, until the solver stops or until long orbits are the cheaper way
   to reach `epsilon.width` (see `bracketing.handover_to_orbits`).
5. If `epsilon.width` is set, bracket ε_cr with long orbits.
6. If the continuation stopped in favour of orbits and the orbits gave no bracket, repeat steps 4 and 5 once. This
   time the continuation goes as far as the solver can.
"""

from __future__ import annotations

import logging
import os
import time
import uuid
from dataclasses import dataclass, replace
from pathlib import Path

from vptori_cli.core.errors import DamagedError, InputError
from vptori_cli.core.monitor import announce
from vptori_cli.core.status import Termination
from vptori_cli.runs.lifecycle import resume
from vptori_cli.runs.lifecycle.bracketing import bracket_stages, handover_to_orbits, save_bracket_stages
from vptori_cli.runs.lifecycle.diagnosis import diagnose
from vptori_cli.runs.lifecycle.entries import entry_of
from vptori_cli.runs.lifecycle.fit import fit_run
from vptori_cli.runs.lifecycle.loop import RunLoop
from vptori_cli.runs.lifecycle.progress import Resumed, TorusSaved
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.store.layout import Header, installed_versions
from vptori_cli.runs.store.run import Run, open_run
from vptori_cli.runs.store.writer import RunWriter, commit_after_interruption, writing
from vptori_cli.tori.kam.newton.records import SolvedTorus
from vptori_cli.tori.start.first_torus import solve_first_torus, start_continuation
from vptori_cli.tori.start.solver import check_fits, policy_of, system_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunResult:
    """A run that has ended.

    Attributes
    ----------
    run : Run
        The run as it is saved.
    solve_seconds : float
        The time that this call spent on solving for tori and measuring them. It excludes writing and earlier calls.
    """

    run: Run
    solve_seconds: float = 0.0


def run_problem(problem: Problem, path: Path, force: bool = False) -> RunResult:
    """Compute a run, or the part of the run that its file lacks.

    Parameters
    ----------
    problem : Problem
        The resolved spec.
    path : Path
        The run file.
    force : bool, optional
        Whether to discard an existing file and start again.

    Returns
    -------
    RunResult
        The run, and the time spent on solving.

    Raises
    ------
    InputError
        If the spec has no first torus, or the file holds a different run. No file has changed in that case.
    """
    _check_output_path(problem, path)
    run = existing_run(problem, path, force)
    if run and resume.is_settled(run, problem):
        header = replace(run.header, problem=problem.as_in(run.problem))
        return RunResult(replace(run, header=header))

    check_fits(problem)
    start_time = time.perf_counter()
    start = None if run else start_continuation(problem)
    seconds = time.perf_counter() - start_time

    with writing(path) as writer:
        # Another process may have written the file between the check above and the taking of the lock.
        run = existing_run(problem, path, force)
        if run:
            run = _update_header(writer, run, problem)
            announce(Resumed(run))
        else:
            run = _create_run(writer, *(start or start_continuation(problem)), seconds)
            announce(TorusSaved(run))
        return _complete_run(writer, run, seconds)


def _check_output_path(problem: Problem, path: Path) -> None:
    """Raise InputError if `path` is a folder or is the spec itself."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; the output must be a file, such as {path / 'run.h5'}")
    except OSError as error:
        raise InputError(f"can't write {path}: {error.strerror}") from None
    spec_path = problem.document.path
    if path.exists() and spec_path.exists() and os.path.samefile(path, spec_path):
        raise InputError(f"{path} is the spec itself; choose another output")


def _update_header(writer: RunWriter, run: Run, problem: Problem) -> Run:
    """Put the new spec into a saved run, and mark the run as unfinished if the spec asks for more tori."""
    problem = problem.as_in(run.problem)
    header = replace(run.header, problem=problem)
    if not resume.has_all_tori(run, problem):
        header = replace(header, termination=None, fits={})
    if run.problem != problem or run.header.termination != header.termination:
        return writer.commit(run, header)
    return run


def _create_run(writer: RunWriter, problem: Problem, first: SolvedTorus, seconds: float) -> Run:
    """Write a new run file that holds the first torus."""
    header = Header(
        run_id=uuid.uuid4().hex,
        # If the spec gives a point instead of ω, then ω is known only now.
        problem=replace(problem, omega=tuple(first.torus.omega.tolist())),
        winding=first.torus.winding,
        versions=installed_versions(),
        termination=None,
        fits={},
        chain=first.torus.chain,
    )
    return writer.create(header, entry_of(system_of(problem.definition), first, seconds), first.torus)


def _complete_run(writer: RunWriter, run: Run, seconds: float) -> RunResult:
    """Add the missing tori and the bracket (steps 4 to 6). `seconds` is the time that was spent on solving so far."""
    problem = run.problem
    tori_at_last_search = None
    for may_hand_over in (True, False):
        if not resume.has_all_tori(run, problem):
            result = _add_tori(run, writer, may_hand_over)
            run = result.run
            seconds += result.solve_seconds
        if problem.width and resume.wants_bracket(run, problem) and tori_at_last_search != len(run.entries):
            stages = bracket_stages(run, problem.width)
            run, _ = save_bracket_stages(writer, run, stages, _indices_to_keep)
            tori_at_last_search = len(run.entries)
    return RunResult(run, seconds)


def existing_run(problem: Problem, path: Path, force: bool) -> Run | None:
    """Open the saved run that a problem can continue, if there is such a run.

    Parameters
    ----------
    problem : Problem
        The resolved spec.
    path : Path
        The run file, which need not exist.
    force : bool
        Whether to ignore an existing file.

    Returns
    -------
    Run or None
        None if the file does not exist or `force` is set.

    Raises
    ------
    InputError
        If the file is not a run, or holds a run that `problem` cannot continue.
    """
    if force or not path.exists():
        return None
    try:
        run = open_run(path)
    except InputError as error:
        advice = ", or replace it with --force" if isinstance(error, DamagedError) else ""
        raise InputError(f"{error}. Choose another file with -o{advice}") from None
    resume.check_resumable(run, problem)
    return run


def _add_tori(run: Run, writer: RunWriter, may_hand_over: bool) -> RunResult:
    """Save new tori until the continuation ends. Then save the cause of the end and the estimate of ε_cr."""
    problem = run.problem
    initial_count = len(run.entries)
    loop = RunLoop(problem, _starting_tori(run), run.entries[-1])
    try:
        while True:
            start_time = time.perf_counter()
            handover = handover_to_orbits(run) if may_hand_over else None
            step = handover or loop.advance()
            if isinstance(step, Termination):
                break
            run = writer.append(run, *step)
            del step  # Do not hold a large torus during the next Newton iteration.
            announce(TorusSaved(run))
    except (KeyboardInterrupt, MemoryError):
        commit_after_interruption(writer, run)
        raise
    loop.close()
    seconds_of_last_attempts = time.perf_counter() - start_time
    seconds = seconds_of_last_attempts + sum(entry.seconds for entry in run.entries[initial_count:])

    termination = diagnose(problem, step, run.entries, run.torus)
    run = replace(run, header=replace(run.header, termination=termination))
    header = replace(run.header, fits={"combined": fit_run(run)})
    # The search for a bracket needs the last tori, so no coefficients are discarded before that search.
    kept = None if resume.wants_bracket(run, problem) else _indices_to_keep(run)
    return RunResult(writer.commit(run, header, kept), seconds)


def _starting_tori(run: Run) -> list[SolvedTorus]:
    """Return the tori from which the continuation starts. If no saved torus is usable, solve for the first again."""
    history = resume.history(run, policy_of(run.problem)) or [solve_first_torus(run.problem)]
    eps = history[-1].torus.eps
    if eps != run.entries[-1].eps:
        log.info("the last saved tori are not suitable to continue from, so the run is retraced from %g first", eps)
    return history


def _indices_to_keep(run: Run) -> set[int] | None:
    """Return the indices of the tori whose coefficients the spec's `keep` retains, or None to retain all."""
    keep = run.problem.keep
    if keep is None:
        return None
    last_indices = range(len(run.entries))[-keep.last :]
    listed_indices = [run.find(eps) for eps in keep.eps]
    return set(last_indices) | {index for index in listed_indices if index is not None}
