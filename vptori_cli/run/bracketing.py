"""Bracketing ε_cr for a saved run, and keeping the bracket in its file."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from vptori_cli.breakup.existence.lengths import needed_length, seconds_for_a_length
from vptori_cli.breakup.search.bracket import Bracket, prepare_existence_tests, search_bracket
from vptori_cli.core.errors import InputError, StorageError
from vptori_cli.core.schedule import WIDTHS
from vptori_cli.core.status import Status, Termination
from vptori_cli.fourier.torus import Torus
from vptori_cli.run.changes import system_changes
from vptori_cli.run.fit import extrapolate, fit_run
from vptori_cli.run.progress import ProgressObserver
from vptori_cli.run.tori import solve_to
from vptori_cli.start.solver import system_of
from vptori_cli.store.files import is_writable
from vptori_cli.store.run import Run, open_run
from vptori_cli.store.writer import RunWriter, writing
from vptori_cli.systems.system import System

log = logging.getLogger(__name__)

# The orbits start where the last tori predict. This many are used if they are kept,
_SEED_TORI = 6
# and no fewer than this.
_FEWEST = 3
# The errors of orbits are measured on a torus between these parts of the way, where their means converge quickly.
_MIDDLE = (0.3, 0.8)
# Orbits take over only once a torus needs this many points.
_COSTLY = 150_000
# They take over only within this many widths of the estimated ε_cr, since from further away their starts miss.
_NEAR = 20
# However wide the bracket, they take over only within this part of the way.
_NEAR_AT_MOST = 0.02

# A Python function is bracketed if that takes no longer than this.
MAX_SECONDS = 600.0
# The widths that are offered where a bracket would take too long.
_WIDER = (1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1)


def is_bracketed(run: Run, width: float) -> bool:
    """Whether the run holds the outcome of a search for this width, or a bracket for a smaller one."""
    found = run.header.bracket
    if not (found and found.finished):
        return False
    return found.width == width or (found.width < width and found.exists is not None)


def handover_to_orbits(run: Run) -> Termination | None:
    """The ending of a run whose `epsilon.width` is now met sooner by orbits than by more tori."""
    problem, last = run.problem, run.entries[-1]
    is_free = problem.schedule.next_landing(last.eps) is None and problem.schedule.stop is None
    if not (problem.width and is_free and problem.method == "adaptive" and last.convergence.grid.points > _COSTLY):
        return None
    estimate, near = extrapolate(run).eps_cr, min(_NEAR * problem.width, _NEAR_AT_MOST)
    if (
        estimate is None
        or abs(estimate - last.eps) > near * problem.schedule.distance(last.eps)
        or bracket_refusal(run)
    ):
        return None
    return Termination(
        Status.NEAR_BREAKUP, "orbits take over near breakup", "for tori nearer to it, set epsilon.width to null"
    )


def bracket_refusal(run: Run) -> Termination | None:
    """Why orbits can't start from this run, and what to do about it."""
    definition = run.problem.definition
    if run.header.termination and run.status.is_obstacle:
        return Termination(run.status, f"the run did not end at breakup: {run.header.termination.reason}")
    if len(run.problem.omega) == 1 and definition.kind == "flow":
        reason = "a steady flow in the plane has no resonances, so orbits can't test its circles"
        return Termination(Status.NOT_APPLICABLE, reason)
    if definition.supplied and not definition.supplied.function:
        advice = "in Python, call bracket(run, system=...)"
        return Termination(Status.NOT_APPLICABLE, "this needs the system's Python function", advice)
    if definition.shearless:
        return Termination(Status.NOT_APPLICABLE, "orbits test a torus by its twist, and a shearless circle has none")
    estimate = extrapolate(run)
    if estimate.eps_cr is None:
        remedies = {
            Status.COMPLETE: "remove epsilon.stop and continue it",
            Status.UNFINISHED: "finish it with `vptori continue`",
        }
        remedy = remedies.get(run.status, "raise grid.n_max and continue it")
        return Termination(Status.NO_ESTIMATE, str(estimate.reason), f"to get nearer to breakup, {remedy}")
    if len(_seed_indices(run)) < _FEWEST:
        reason = f"orbits start from the last {_FEWEST} tori or more, and fewer are kept"
        return Termination(Status.TOO_FEW_TORI, reason, "compute it again with `keep: last`, into another file")
    return None


def bracket_stages(run: Run, width: float, observer: ProgressObserver, seed: int = 0) -> Iterator[Bracket]:
    """The bracket after each stage, going on from the run's own. Nothing is written."""
    if refused := bracket_refusal(run):
        yield Bracket(None, None, 0, width, reason=refused.message)
        return
    problem, tori = run.problem, [run.torus(index) for index in _seed_indices(run)]
    estimate = extrapolate(run).eps_cr
    assert estimate is not None
    system = system_of(problem.definition)
    smooth, saved = smooth_torus(run), run.header.bracket
    yield from search_bracket(system, tori, smooth, problem.schedule, estimate, width, saved, seed, observer.tried)


def bracket_with(
    writer: RunWriter, run: Run, found: Iterable[Bracket], observer: ProgressObserver,
    kept: Callable[[Run], set[int] | None] = lambda run: None,
) -> tuple[Run, Bracket]:  # fmt: skip
    """Save each stage in a run that `writer` holds, and leave it as one file with the tori `kept`.

    Returns the run and the last stage. That is not the run's own bracket if the one that it had was better.
    """
    try:
        for stage in found:
            if _improves(stage, run.header.bracket):
                run = writer.note_bracket(run, stage)
                observer.bracketed(run)
            elif stage.finished:
                why = stage.reason or "it is wider"
                log.warning("the saved bracket stays, as the new search did no better: %s", why)
    except KeyboardInterrupt:
        with suppress(StorageError):
            run = open_run(run.path)
            writer.commit(run, run.header)
        raise
    header = replace(run.header, fits=run.header.fits | {"combined": fit_run(run)})
    return writer.commit(run, header, kept(run)), stage


def bracket_run(
    run: Run, width: float = 1e-3, observer: ProgressObserver | None = None, system: System | None = None,
    max_seconds: float = MAX_SECONDS,
) -> Bracket:  # fmt: skip
    """The bracket of a saved run. It goes into the file, unless that is read-only or the run is refused at once.

    A run file holds no Python function, so that comes from `system`, or from the `run` if it was just computed.
    """
    if not WIDTHS[0] <= width <= WIDTHS[1]:
        raise InputError(f"the width must be from {WIDTHS[0]:g} to {WIDTHS[1]:g}, not {width:g}")
    observer, definition = observer or ProgressObserver(), system.definition if system else run.problem.definition

    def reopened() -> Run:
        opened = open_run(run.path)
        if not (system or (definition.supplied and definition.supplied.function)):
            return opened
        problem = replace(opened.problem, definition=definition)
        if differences := list(system_changes(opened, problem)):
            raise InputError(f"{run.path} is a run of another system: {'; '.join(differences)}")
        return replace(opened, header=replace(opened.header, problem=problem))

    run = reopened()
    if run.header.bracket and is_bracketed(run, width):
        return run.header.bracket
    if refused := bracket_refusal(run) or _too_slow(run, width, max_seconds):
        return Bracket(None, None, 0, width, reason=refused.message)
    if not is_writable(run.path):
        *_, found = bracket_stages(run, width, observer)
        if found.length:
            log.warning("%s is read-only, so the bracket is not saved", run.path)
        return found
    with writing(run.path) as writer:
        run = reopened()
        return bracket_with(writer, run, bracket_stages(run, width, observer), observer)[1]


def _improves(new: Bracket, old: Bracket | None) -> bool:
    """Whether a stage may take the place of what is saved. A bracket gives way only to a better one."""
    if not (old and old.finished):
        return True
    if not new.finished:
        return old.exists is None
    if old.exists is None or old.lost is None:
        return True
    if new.evidence and not old.evidence:  # the old one is from a file of format 2, and its loss had no witness
        return True
    return new.exists is not None and new.lost is not None and abs(new.lost - new.exists) <= abs(old.lost - old.exists)


def _too_slow(run: Run, width: float, max_seconds: float) -> Termination | None:
    """Say how long a Python function's bracket will take. If that is too long, return the reason and what would do."""
    if not run.problem.definition.supplied:
        return None
    tori = [run.torus(index) for index in _seed_indices(run)]
    estimator, predictors = prepare_existence_tests(system_of(run.problem.definition), tori, 0)
    rate = seconds_for_a_length(estimator, predictors[0].starts(tori[-1].eps))

    def seconds(width: float) -> float:
        return rate * needed_length(estimator, width)

    def about(width: float) -> str:
        return f"about {float(f'{seconds(width):.1g}'):,.0f} s"

    expected = f"a bracket of width {width:g} will take {about(width)} with this function"
    if seconds(width) <= max_seconds:
        log.warning("%s", expected)
        return None
    wider = [each for each in _WIDER if each > width and seconds(each) <= max_seconds]
    cure = f"ask for width={wider[0]:g}, which takes {about(wider[0])}" if wider else "write the system as formulas"
    return Termination(Status.TOO_SLOW, f"{expected}, which is more than max_seconds", f"{cure}, or raise max_seconds")


def smooth_torus(run: Run) -> Torus:
    """A torus from the middle of the run: a stored one if there is one, or else one that is solved for again."""
    schedule = run.problem.schedule
    parts = [schedule.distance(entry.eps) / schedule.distance(run.entries[-1].eps) for entry in run.entries]
    for index, (entry, part) in enumerate(zip(run.entries, parts, strict=True)):
        if entry.has_coefficients and _MIDDLE[0] < part < _MIDDLE[1]:
            return run.torus(index)
    try:
        return solve_to(run.problem, schedule.after(schedule.start, schedule.distance(run.entries[-1].eps) / 2))
    except InputError:
        return run.torus(_seed_indices(run)[0])


def _seed_indices(run: Run) -> list[int]:
    recent = range(len(run.entries))[-_SEED_TORI:]
    return [index for index in recent if run.entries[index].has_coefficients]
