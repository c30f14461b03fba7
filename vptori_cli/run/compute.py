"""One run: spec, solver, file. Running it again resumes it."""

from __future__ import annotations

import logging
import os
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from vptori_cli.core.errors import DamagedError, InputError, StorageError
from vptori_cli.core.status import Termination
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.kam.continuation.loop import continuation
from vptori_cli.run import resume
from vptori_cli.run.bracketing import bracket_stages, bracket_with, handover_to_orbits
from vptori_cli.run.diagnosis import diagnose
from vptori_cli.run.entries import entry_of
from vptori_cli.run.fit import fit_run
from vptori_cli.run.progress import ProgressObserver
from vptori_cli.spec.problem import Problem
from vptori_cli.start import memory
from vptori_cli.start.first_torus import solve_first_torus
from vptori_cli.start.solver import policy_of, system_of
from vptori_cli.store.layout import Header, installed_versions
from vptori_cli.store.run import Run, open_run
from vptori_cli.store.writer import RunWriter, writing

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunResult:
    """An ended run. The times are this call's own, for solving and measuring but not for writing."""

    run: Run
    solve_seconds: float = 0.0

    @property
    def is_short(self) -> bool:
        """Whether it ended before `epsilon.stop`."""
        stop = self.run.problem.schedule.stop
        return stop is not None and self.run.find(stop) is None


def run_problem(
    problem: Problem, path: Path, force: bool = False, observer: ProgressObserver | None = None
) -> RunResult:
    """Compute a run, or what is missing of it. After an InputError, no file has changed."""
    observer = observer or ProgressObserver()
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; the output must be a file, such as {path / 'run.h5'}")
    except OSError as error:
        raise InputError(f"can't write {path}: {error.strerror}") from None
    if path.exists() and problem.document.path.exists() and os.path.samefile(path, problem.document.path):
        raise InputError(f"{path} is the spec itself; choose another output")
    if (run := existing_run(problem, path, force)) and resume.is_settled(run, problem):
        return RunResult(replace(run, header=replace(run.header, problem=replace(problem, omega=run.problem.omega))))
    memory.check_fits(problem)
    began = time.perf_counter()
    first = None if run else solve_first_torus(problem)
    seconds = time.perf_counter() - began

    with writing(path) as writer:
        # Another process may have written between the look above and the lock.
        if run := existing_run(problem, path, force):
            problem = replace(problem, omega=run.problem.omega)
            header = replace(run.header, problem=problem)
            header = header if resume.has_all_tori(run, problem) else replace(header, termination=None, fits={})
            run = (
                writer.commit(run, header)
                if (run.problem, run.header.termination) != (problem, header.termination)
                else run
            )
            observer.resumed(run)
        else:
            first = first or solve_first_torus(problem)
            problem = replace(problem, omega=tuple(first.torus.omega.tolist()))
            winding, chain = first.torus.winding, first.torus.chain
            header = Header(uuid.uuid4().hex, problem, winding, installed_versions(), None, {}, chain=chain)
            run = writer.create(header, entry_of(system_of(problem.definition), first, seconds), first.torus)
            observer.saved(run)
        searched_at = None
        for may_hand_over in (True, False):
            if not resume.has_all_tori(run, problem):
                result = _advance(run, writer, observer, may_hand_over)
                run, seconds = result.run, seconds + result.solve_seconds
            if problem.width and resume.wants_bracket(run, problem) and searched_at != len(run.entries):
                run, _ = bracket_with(writer, run, bracket_stages(run, problem.width, observer), observer, _kept)
                searched_at = len(run.entries)
    return RunResult(run, seconds)


def existing_run(problem: Problem, path: Path, force: bool) -> Run | None:
    """The run in `path` that `problem` can go on with. Any other file there is an InputError, unless forced."""
    if force or not path.exists():
        return None
    try:
        run = open_run(path)
    except InputError as error:
        cure = ", or replace it with --force" if isinstance(error, DamagedError) else ""
        raise InputError(f"{error}. Choose another file with -o{cure}") from None
    resume.check_resumable(run, problem)
    return run


def _advance(run: Run, writer: RunWriter, observer: ProgressObserver, may_hand_over: bool) -> RunResult:
    problem, workspace, known = run.problem, Workspace(), len(run.entries)
    system, policy = system_of(problem.definition), policy_of(problem)
    schedule, history = problem.schedule, resume.history(run, policy)
    history = history or [solve_first_torus(problem)]
    if history[-1].torus.eps != run.entries[-1].eps:
        log.info("the last tori can't be built on, so the way from %g is retraced first", history[-1].torus.eps)
    tori = continuation(system, policy, schedule, history, observer.attempting, workspace)
    del history  # the continuation frees each torus once it is past it
    termination: Termination | None = None
    try:
        while termination is None:
            began = time.perf_counter()
            if may_hand_over and (termination := handover_to_orbits(run)):
                break
            try:
                while schedule.distance((solved := next(tori)).torus.eps) <= schedule.distance(run.entries[-1].eps):
                    pass
            except StopIteration as end:
                termination = end.value
            else:
                entry = entry_of(system, solved, time.perf_counter() - began, workspace, run.entries[-1])
                run = writer.append(run, entry, solved.torus)
                del solved
                observer.saved(run)
    except (KeyboardInterrupt, MemoryError):
        # Leave one file to copy or inspect. It is read again, since the last torus may be saved but not counted.
        with suppress(StorageError):
            run = open_run(run.path)
            writer.commit(run, run.header)
        raise
    tori.close()  # which frees its tori
    seconds = time.perf_counter() - began + sum(entry.seconds for entry in run.entries[known:])
    run = replace(run, header=replace(run.header, termination=diagnose(problem, termination, run.entries, run.torus)))
    header = replace(run.header, fits={"combined": fit_run(run)})
    return RunResult(writer.commit(run, header, None if resume.wants_bracket(run, problem) else _kept(run)), seconds)


def _kept(run: Run) -> set[int] | None:
    keep = run.problem.keep
    if keep is None:
        return None
    listed = (run.find(eps) for eps in keep.eps)
    return {*range(len(run.entries))[-keep.last :], *(index for index in listed if index is not None)}
