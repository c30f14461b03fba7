"""Bracketing ε_cr for a saved run, and saving the bracket in the run file.

The search itself is in `breakup.search`. This module decides when the search can start, supplies it with tori from
the run, and saves each stage of the search so that the search can be resumed.

Choice of method
----------------
A torus with one frequency ratio is bracketed by Greene's residues. If they give no bracket of the requested width, the
Birkhoff test is tried too, and the narrower bracket is kept. Any other torus is bracketed by the Birkhoff test alone.

The Birkhoff test takes its first guess from the extrapolated ε_cr. Without an estimate it starts at the last torus, but
only if the run went as far as its grid or its step allowed.

Handover from tori to orbits
----------------------------
The cost of a torus grows without bound near breakup. If the spec sets `epsilon.width` = w, the continuation stops in
favour of long orbits as soon as the last torus, at ε, satisfies both of

    number of grid points > 150,000/k,
    |ε_est - ε| ≤ min(20 w, 0.02 √k) |ε - ε_start|,

where ε_est is the extrapolated ε_cr. The short orbits of a wide bracket cost less than the last tori, so for two or
more frequency ratios k = w/0.001, limited to the range from 1 to 10. For one ratio k = 1. The numbers are the fields of
`BracketingSettings`.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from vptori_cli.breakup.existence.lengths import needed_length, seconds_per_unit_length
from vptori_cli.breakup.search.by_birkhoff import prepare_existence_tests, search_by_birkhoff
from vptori_cli.breakup.search.result import Bracket, BracketMethod
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import allowing, announce
from vptori_cli.core.schedule import Schedule, check_width
from vptori_cli.core.status import Status, Termination
from vptori_cli.runs.lifecycle.changes import system_changes, with_levels_of
from vptori_cli.runs.lifecycle.fit import MAX_FIT_TOLERANCE, extrapolate, fit_run, how_to_get_nearer
from vptori_cli.runs.lifecycle.progress import BracketSaved
from vptori_cli.runs.lifecycle.tori import solve_to
from vptori_cli.runs.store.files import is_writable
from vptori_cli.runs.store.run import Run, bracket_piece_of, open_run
from vptori_cli.runs.store.writer import RunWriter, commit_after_interruption, writing
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.start.solver import system_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BracketingSettings:
    """The thresholds that decide when the search for a bracket starts, and from which tori.

    Attributes
    ----------
    max_predictor_tori : int
        The initial conditions of the orbits are extrapolated from at most this many of the last tori.
    min_predictor_tori : int
        The search is refused if fewer of those tori have kept their coefficients.
    smooth_torus_range : (float, float)
        The errors of orbits are calibrated on a torus in this range of fractions of the run's distance. Birkhoff
        averages converge quickly there, because the torus is far from breakup.
    handover_grid_points : int
        The continuation stops in favour of orbits only when a torus needs more grid points than this.
    handover_widths : float
        The last torus must also be within this many bracket widths of the estimated ε_cr. From further away, the
        extrapolated initial conditions are too inaccurate.
    max_handover_gap : float
        The gap to the estimated ε_cr must also be at most this fraction of the run's distance.
    early_handover_widths : (float, float)
        Over this range of widths, the limits on the grid and on the gap are relaxed by the factor k.
    """

    max_predictor_tori: int = 6
    min_predictor_tori: int = 3
    smooth_torus_range: tuple[float, float] = (0.3, 0.8)
    handover_grid_points: int = 150_000
    handover_widths: float = 20
    max_handover_gap: float = 0.02
    early_handover_widths: tuple[float, float] = (1e-3, 1e-2)


SETTINGS = BracketingSettings()

# By default, a system that is a Python function is bracketed only if the expected time is at most this many seconds.
MAX_SECONDS = 600.0
# The widths that are suggested when the requested bracket would take too long.
_SUGGESTED_WIDTHS = (1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1)


def is_bracketed(run: Run, width: float, method: BracketMethod | None = None) -> bool:
    """Decide whether a search for a bracket of this width would add nothing to the run.

    Parameters
    ----------
    run : Run
        The saved run.
    width : float
        The requested relative width.
    method : {"residues", "birkhoff"}, optional
        The evidence to use. By default it is chosen as the module's docstring says.

    Returns
    -------
    bool
        True if the run holds a finished search for this width, successful or not, or a bracket for a smaller width.
        It is false while that result still has to be moved from the journal into the run file.
    """
    return _has_result(run, width, method) and not _is_only_in_journal(run)


def _is_only_in_journal(run: Run) -> bool:
    """Return whether the last write of a search failed or was interrupted, and can now be made."""
    return bracket_piece_of(run.path, run.header.run_id, len(run.entries)).exists() and is_writable(run.path)


def _has_result(run: Run, width: float, method: BracketMethod | None) -> bool:
    """Return whether the run file or its journal holds the result of this search."""
    bracket = run.header.bracket
    if not (bracket and bracket.finished):
        return False
    if method not in (None, bracket.method):
        return False
    if method is None and bracket.reason and not bracket.residues and _has_one_frequency_ratio(run):
        return False  # The Birkhoff test fell short, and the residues have not been tried.
    return bracket.width == width or (bracket.width < width and bracket.exists is not None)


def handover_to_orbits(run: Run) -> Termination | None:
    """Decide whether the continuation should stop in favour of orbits, by the criterion in the module's docstring.

    Parameters
    ----------
    run : Run
        The run so far.

    Returns
    -------
    Termination or None
        The status NEAR_BREAKUP, or None if the continuation should go on. It always goes on while the spec asks for
        a torus at a later ε.
    """
    problem = run.problem
    schedule = problem.schedule
    last = run.entries[-1]
    if not problem.width or problem.method != "adaptive":
        return None
    if schedule.stop is not None or schedule.next_output_point(last.eps) is not None:
        return None
    narrow, wide = SETTINGS.early_handover_widths
    relaxation = 1.0 if _has_one_frequency_ratio(run) else min(max(problem.width, narrow), wide) / narrow
    if last.convergence.grid.points <= SETTINGS.handover_grid_points / relaxation:
        return None
    eps_cr = extrapolate(run).eps_cr
    max_gap = min(SETTINGS.handover_widths * problem.width, SETTINGS.max_handover_gap * math.sqrt(relaxation))
    if eps_cr is None or abs(eps_cr - last.eps) > max_gap * schedule.distance(last.eps):
        return None
    if bracket_refusal(run):
        return None
    advice = "for tori nearer to breakup, set epsilon.width to null"
    return Termination(Status.NEAR_BREAKUP, "orbits take over near breakup", advice)


def bracket_refusal(run: Run, method: BracketMethod | None = None) -> Termination | None:
    """Check whether the search for a bracket can start from this run.

    Parameters
    ----------
    run : Run
        The saved run.
    method : {"residues", "birkhoff"}, optional
        The evidence to use. By default it is chosen as the module's docstring says.

    Returns
    -------
    Termination or None
        The reason why the search cannot start, with advice, or None if the search can start.
    """
    definition = run.problem.definition
    by_residues = method != "birkhoff" and _has_one_frequency_ratio(run)
    # Residues need only one torus to start from, so it does not matter that round-off or knots stopped the
    # continuation.
    is_harmless = run.status is Status.PRECISION or (run.status is Status.NOT_SMOOTH and definition.has_splines)
    if run.header.termination and run.status.is_obstacle and not (by_residues and is_harmless):
        return Termination(run.status, f"the run did not end at breakup: {run.header.termination.reason}")
    if len(run.problem.omega) == 1 and definition.kind == "flow":
        reason = "a steady flow in the plane has no resonances, so orbits can't test its circles"
        return Termination(Status.NOT_APPLICABLE, reason)
    if definition.supplied and not definition.supplied.function:
        advice = "in Python, call bracket(run, system=...)"
        return Termination(Status.NOT_APPLICABLE, "a bracket needs the system's Python function", advice)
    if definition.shearless:
        reason = "both methods need a nonzero twist, and a shearless circle has no twist"
        return Termination(Status.NOT_APPLICABLE, reason)
    if by_residues:
        return None
    if method == "residues":
        reason = "residues bracket only a torus with one frequency ratio: a circle of a map, or a 2-torus of a flow"
        return Termination(Status.NOT_APPLICABLE, reason, "use the method birkhoff")
    estimate = extrapolate(run)
    has_reached_limit = run.status.is_unexplained and run.problem.tolerance <= MAX_FIT_TOLERANCE
    if estimate.eps_cr is None and not has_reached_limit:
        return Termination(Status.NO_ESTIMATE, str(estimate.reason), estimate.advice or "")
    need = f"the orbits start from at least the last {SETTINGS.min_predictor_tori} tori"
    if len(run.entries) < SETTINGS.min_predictor_tori:
        return Termination(Status.TOO_FEW_TORI, f"{need}, but the run has {len(run.entries)}", how_to_get_nearer(run))
    if len(_predictor_indices(run)) < SETTINGS.min_predictor_tori:
        advice = "compute the run again with `keep: last`, into another file"
        return Termination(Status.TOO_FEW_TORI, f"{need}, but the run kept fewer", advice)
    return None


def bracket_stages(
    run: Run,
    width: float,
    seed: int = 0,
    method: BracketMethod | None = None,
    max_seconds: float = MAX_SECONDS,
) -> Iterator[Bracket]:
    """Search for a bracket, starting from the run's saved bracket if it has one. Nothing is written.

    Parameters
    ----------
    run : Run
        The saved run.
    width : float
        The relative width to aim for.
    seed : int, optional
        The seed of the search's random numbers.
    method : {"residues", "birkhoff"}, optional
        The evidence to use. By default it is chosen as the module's docstring says.
    max_seconds : float, optional
        The time limit of each method, if the system is a Python function.

    Yields
    ------
    Bracket
        The state of the search after each stage. The last one is the result. If the search cannot start, the only
        item has no ends and gives the reason.
    """
    if run.header.bracket and _is_only_in_journal(run) and _has_result(run, width, method):
        yield run.header.bracket
        return
    if method == "birkhoff" or not _has_one_frequency_ratio(run) or bracket_refusal(run, method):
        yield from _birkhoff_stages(run, width, seed, max_seconds, bracket_refusal(run, method))
        return
    # These imports take as long as a small run, because they need SciPy.
    from vptori_cli.breakup.greene.convergents import ConvergentOrbits
    from vptori_cli.breakup.search.by_residues import search_by_residues

    problem = run.problem
    with allowing(max_seconds if problem.definition.supplied else math.inf):
        orbits = ConvergentOrbits(system_of(problem.definition), run.torus())
        by_residues = search_by_residues(orbits, problem.schedule, width)
    if by_residues.reason is None or method == "residues":
        yield by_residues
        return
    for stage in _birkhoff_stages(run, width, seed, max_seconds, bracket_refusal(run, "birkhoff")):
        yield _better_of(by_residues, stage, problem.schedule) if stage.finished else stage


def _has_one_frequency_ratio(run: Run) -> bool:
    return system_of(run.problem.definition).frequency_ratio_count == 1


def _better_of(by_residues: Bracket, by_birkhoff: Bracket, schedule: Schedule) -> Bracket:
    """Choose between the result of the residues, which fell short, and that of the Birkhoff test."""
    if by_birkhoff.exists is None or by_birkhoff.lost is None:
        remark = "the Birkhoff test gave no bracket"
        # The reason adds nothing if the test ran and the residues have already confirmed the torus further on.
        reaches = [
            schedule.distance(each.confirmed) for each in (by_birkhoff, by_residues) if each.confirmed is not None
        ]
        if len(reaches) < 2 or reaches[0] > reaches[1]:
            remark += f": {by_birkhoff.reason}"
        return replace(by_residues, reason=f"{by_residues.reason}; {remark}")
    lower, upper = sorted((by_birkhoff.exists, by_birkhoff.lost))
    ends = [end for end in (by_residues.exists, by_residues.lost) if end is not None]
    if ends and (max(ends) < lower or upper < min(ends)):
        conflict = f"the Birkhoff test disagrees, for an unknown cause, and gives {lower:.9g} to {upper:.9g}"
        return replace(by_residues, reason=f"{by_residues.reason}; {conflict}")
    if by_birkhoff.size < by_residues.size:
        return replace(by_birkhoff, residues=by_residues.residues)
    return by_residues


def _birkhoff_stages(
    run: Run, width: float, seed: int, max_seconds: float, refusal: Termination | None
) -> Iterator[Bracket]:
    """Yield the stages of the search by the Birkhoff test, or only the reason why it cannot start."""
    refusal = refusal or _check_expected_time(run, width, max_seconds)
    if refusal:
        yield _refused_bracket(width, refusal)
        return
    problem = run.problem
    tori = [run.torus(index) for index in _predictor_indices(run)]
    eps_cr = extrapolate(run).eps_cr
    guess = tori[-1].eps if eps_cr is None else eps_cr
    system = system_of(problem.definition)
    smooth = smooth_torus(run)
    saved = run.header.bracket
    yield from search_by_birkhoff(system, tori, smooth, problem.schedule, guess, width, saved, seed)


def save_bracket_stages(
    writer: RunWriter,
    run: Run,
    stages: Iterable[Bracket],
    indices_to_keep: Callable[[Run], set[int] | None] = lambda run: None,
) -> tuple[Run, Bracket]:
    """Save each stage of a search, and finally merge the journal into the run file.

    Parameters
    ----------
    writer : RunWriter
        The writer of the run.
    run : Run
        The saved run.
    stages : iterable of Bracket
        The stages from `bracket_stages`. There must be at least one.
    indices_to_keep : callable, optional
        Returns the indices of the tori that keep their coefficients, or None for all tori.

    Returns
    -------
    run : Run
        The run as it is now saved.
    stage : Bracket
        The last stage. It differs from the run's bracket if the run already had a better bracket.
    """
    try:
        for stage in stages:
            if _should_replace(stage, run.header.bracket):
                run = writer.note_bracket(run, stage)
                announce(BracketSaved(run))
            elif stage.finished:
                reason = stage.reason or "the new bracket is wider"
                log.warning("the saved bracket is kept, because the new search did no better: %s", reason)
    except KeyboardInterrupt:
        commit_after_interruption(writer, run)
        raise
    header = replace(run.header, fits=run.header.fits | {"combined": fit_run(run)})
    return writer.commit(run, header, indices_to_keep(run)), stage


def bracket_run(
    run: Run,
    width: float = 1e-3,
    system: System | None = None,
    max_seconds: float = MAX_SECONDS,
    method: BracketMethod | None = None,
) -> Bracket:
    """Bracket ε_cr for a saved run, and save the bracket unless the file is read-only or the search cannot start.

    Parameters
    ----------
    run : Run
        The saved run.
    width : float, optional
        The relative width to aim for.
    system : System, optional
        The run's system, if that is a Python function. A run file cannot hold a function, so this argument is needed
        unless `run` was just computed in this process.
    max_seconds : float, optional
        The time limit for a system that is a Python function. The residues stop at the limit with the bracket that
        they have, and the Birkhoff test is refused if it is expected to take longer.
    method : {"residues", "birkhoff"}, optional
        The evidence to use. By default it is chosen as the module's docstring says.

    Returns
    -------
    Bracket
        The result. If there is no bracket, `exists` is None and `reason` says why.
    """
    check_width(width)
    if method not in (None, "residues", "birkhoff"):
        raise InputError(f"the method must be 'residues' or 'birkhoff', not {method!r}")
    current = _reopen(run, system)
    if current.header.bracket and is_bracketed(current, width, method):
        return current.header.bracket
    refusal = bracket_refusal(current, method)
    if refusal and not _has_result(current, width, method):
        saved = current.header.bracket
        if saved and saved.exists is not None:
            log.warning("the saved bracket, from %.9g to %.9g, is kept", saved.exists, saved.lost)
        return replace(_refused_bracket(width, refusal), method=method or "birkhoff")
    if not is_writable(current.path):
        *_, bracket = bracket_stages(current, width, method=method, max_seconds=max_seconds)
        if bracket.length:
            log.warning("%s is read-only, so the bracket is not saved", current.path)
        return bracket
    with writing(current.path) as writer:
        # Another process may have written the file before the lock was taken.
        current = _reopen(run, system)
        stages = bracket_stages(current, width, method=method, max_seconds=max_seconds)
        first = next(stages)
        if first.finished and first.exists is None and current.problem.definition.supplied:
            return first  # It may have met the time limit, so it is not saved as the result for this width.
        _, bracket = save_bracket_stages(writer, current, itertools.chain([first], stages))
        return bracket


def smooth_torus(run: Run) -> Torus:
    """Return a torus that is far from breakup, on which the errors of orbits are calibrated.

    Parameters
    ----------
    run : Run
        The saved run.

    Returns
    -------
    Torus
        The first stored torus between 30% and 80% of the run's distance. If none is stored, the torus at 50% is
        computed. If that fails, the result is the earliest of the tori from which the orbits start.
    """
    schedule = run.problem.schedule
    total_distance = schedule.distance(run.entries[-1].eps)
    low, high = SETTINGS.smooth_torus_range
    for index, entry in enumerate(run.entries):
        if entry.has_coefficients and low < schedule.distance(entry.eps) / total_distance < high:
            return run.torus(index)
    try:
        return solve_to(run.problem, schedule.after(schedule.start, total_distance / 2))
    except InputError:
        return run.torus(_predictor_indices(run)[0])


def _refused_bracket(width: float, refusal: Termination) -> Bracket:
    """Return the result of a search that could not start."""
    return Bracket(exists=None, lost=None, length=0, width=width, reason=refusal.message)


def _reopen(run: Run, system: System | None) -> Run:
    """Read a run again from its file, and attach the Python function of `system` or of `run`, if there is one."""
    definition = system.current().definition if system else run.problem.definition
    opened = open_run(run.path)
    has_function = definition.supplied and definition.supplied.function
    if not (system or has_function):
        return opened
    problem = replace(opened.problem, definition=with_levels_of(opened, definition))
    differences = list(system_changes(opened, problem))
    if differences:
        raise InputError(f"{run.path} is a run of another system: {'; '.join(differences)}")
    return replace(opened, header=replace(opened.header, problem=problem))


def _should_replace(new: Bracket, old: Bracket | None) -> bool:
    """Decide whether a stage replaces the saved bracket. A complete bracket is never replaced by a wider bracket."""
    if not (old and old.finished):
        return True
    if not new.finished:
        return old.exists is None
    if old.exists is None or old.lost is None:
        return True
    if new.evidence and not old.evidence:
        # The old bracket comes from a file of format 2, whose upper end was not checked by a validation orbit.
        return True
    return new.size <= old.size


def _check_expected_time(run: Run, width: float, max_seconds: float) -> Termination | None:
    """For a Python function, log the expected time of the search, or return a refusal if the time is too long."""
    definition = run.problem.definition
    if not definition.calls_python and (not definition.supplied or max_seconds == math.inf):
        return None
    tori = [run.torus(index) for index in _predictor_indices(run)]
    estimator, predictors = prepare_existence_tests(system_of(run.problem.definition), tori, 0)
    seconds_per_length = seconds_per_unit_length(estimator, predictors[0].starts(tori[-1].eps))

    def expected_seconds(width: float) -> float:
        return seconds_per_length * needed_length(estimator, width)

    def describe_time(width: float) -> str:
        rounded = float(f"{expected_seconds(width):.1g}")
        return f"about {rounded:,.0f} s"

    forecast = f"a bracket of width {width:g} will take {describe_time(width)} with this function"
    if expected_seconds(width) <= max_seconds:
        log.warning("%s", forecast)
        return None
    affordable = [wider for wider in _SUGGESTED_WIDTHS if wider > width and expected_seconds(wider) <= max_seconds]
    if affordable:
        remedy = f"ask for width={affordable[0]:g}, which takes {describe_time(affordable[0])}"
    else:
        remedy = "write the system as formulas"
    return Termination(
        Status.TOO_SLOW, f"{forecast}, which is more than max_seconds", f"{remedy}, or raise max_seconds"
    )


def _predictor_indices(run: Run) -> list[int]:
    """Return the indices of the last tori, from which the initial conditions of the orbits are extrapolated."""
    recent = range(len(run.entries))[-SETTINGS.max_predictor_tori :]
    return [index for index in recent if run.entries[index].has_coefficients]
