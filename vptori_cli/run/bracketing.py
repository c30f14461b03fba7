"""Bracketing ε_cr for a saved run, and keeping the bracket in its file."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from vptori_cli.breakup.bracket import Bracket, brackets
from vptori_cli.errors import InputError, StorageError
from vptori_cli.run.engine import system_of
from vptori_cli.run.fit import FAULTS, extrapolate, fit_run
from vptori_cli.run.observer import Observer
from vptori_cli.solver.records import Ending
from vptori_cli.solver.schedule import WIDTHS
from vptori_cli.store.files import is_writable
from vptori_cli.store.run import Run, open_run
from vptori_cli.store.writer import RunWriter, writing

log = logging.getLogger(__name__)

# The orbits start from a quadratic through the last tori: this many if they are kept, and no fewer than three.
_SEED_TORI, _FEWEST = 6, 3
# Orbits take over once a torus needs this many points, within this many widths of breakup and this part of the way.
# Their cost hardly depends on the gap, but from further away their starts miss the torus.
_COSTLY, _NEAR, _NEAR_AT_MOST = 150_000, 20, 0.02

NEAR_BREAKUP = "near-breakup"


def is_bracketed(run: Run, width: float) -> bool:
    """Whether the run holds the outcome of a search for this width, or for a smaller one."""
    found = run.header.bracket
    return bool(found and found.finished and found.width <= width)


def handover(run: Run) -> Ending | None:
    """The ending of a run whose `epsilon.width` is now met sooner by orbits than by more tori."""
    problem, last = run.problem, run.entries[-1]
    is_free = problem.schedule.next_landing(last.eps) is None and problem.schedule.stop is None
    if not (problem.width and is_free and problem.method == "adaptive" and last.convergence.grid.points > _COSTLY):
        return None
    estimate, near = extrapolate(run).eps_cr, min(_NEAR * problem.width, _NEAR_AT_MOST)
    if estimate is None or abs(estimate - last.eps) > near * problem.schedule.distance(last.eps) or obstacle(run):
        return None
    return Ending(NEAR_BREAKUP, "orbits take over near breakup", "for tori nearer to it, set epsilon.width to null")


def obstacle(run: Run) -> str | None:
    """Why orbits can't start from this run, and what to do about it."""
    if run.header.ending and run.status in FAULTS:
        return f"the run did not end at breakup: {run.header.ending.reason}"
    if len(run.problem.omega) == 1 and run.problem.definition.kind == "flow":
        return "a steady flow in the plane has no resonances, so orbits can't test its circles"
    if run.problem.definition.supplied:
        return "this needs the system's Python function, and orbits far longer than one allows; write it as formulas"
    if run.problem.definition.shearless:
        return "orbits test a torus by its twist, and a shearless circle has none"
    if (estimate := extrapolate(run)).eps_cr is None:
        cure = "remove epsilon.stop" if run.status == "complete" else "raise grid.n_max"
        cure = "finish it with `vptori continue`" if run.status == "unfinished" else f"{cure} and continue it"
        return f"{str(estimate.reason).removesuffix('; continue further')}; to get nearer to breakup, {cure}"
    if len(_seed_indices(run)) < _FEWEST:
        cure = "compute it again with `keep: last`, into another file"
        return f"orbits start from the last {_FEWEST} tori or more, and fewer are kept; {cure}"
    return None


def stages(run: Run, width: float, observer: Observer, seed: int = 0) -> Iterator[Bracket]:
    """The bracket after each stage, going on from the run's own. Nothing is written."""
    if reason := obstacle(run):
        yield Bracket(None, None, 0, width, reason=reason)
        return
    problem, tori = run.problem, [run.torus(index) for index in _seed_indices(run)]
    estimate = extrapolate(run).eps_cr
    assert estimate is not None
    system = system_of(problem.definition)
    yield from brackets(system, tori, problem.schedule, estimate, width, run.header.bracket, seed, observer.tried)


def bracket_with(
    writer: RunWriter,
    run: Run,
    width: float,
    observer: Observer,
    kept: Callable[[Run], set[int] | None] = lambda run: None,
) -> Run:
    """Bracket a run that `writer` holds, saving each stage, and leave it as one file with the tori `kept`."""
    try:
        for found in stages(run, width, observer):
            # A finished bracket stays until a better one is finished too.
            if found.finished or not (run.header.bracket and run.header.bracket.finished):
                run = writer.note_bracket(run, found)
                observer.bracketed(run)
    except KeyboardInterrupt:
        with suppress(StorageError):
            run = open_run(run.path)
            writer.commit(run, run.header)
        raise
    return writer.commit(run, replace(run.header, fits=run.header.fits | {"combined": fit_run(run)}), kept(run))


def bracket_run(run: Run, width: float = 1e-3, observer: Observer | None = None) -> Bracket:
    """The bracket of a saved run. It goes into the file, unless that is read-only or there is nothing to start from."""
    if not WIDTHS[0] <= width <= WIDTHS[1]:
        raise InputError(f"the width must be from {WIDTHS[0]:g} to {WIDTHS[1]:g}, not {width:g}")
    observer, run = observer or Observer(), open_run(run.path)
    if not is_bracketed(run, width):
        if obstacle(run) or not is_writable(run.path):
            *_, found = stages(run, width, observer)
            if found.length:
                log.warning("%s is read-only, so the bracket is not saved", run.path)
            return found
        with writing(run.path) as writer:
            run = bracket_with(writer, open_run(run.path), width, observer)
    assert run.header.bracket
    return run.header.bracket


def _seed_indices(run: Run) -> list[int]:
    recent = range(len(run.entries))[-_SEED_TORI:]
    return [index for index in recent if run.entries[index].has_coefficients]
