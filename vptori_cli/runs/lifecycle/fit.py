"""Estimating ε_cr for a run, and saving the estimate in the run file.

There are two sources of an estimate: extrapolation of the indicators of breakup (`breakup.extrapolation`), and a
bracket from long orbits (`runs.lifecycle.bracketing`). `estimate_run` prefers the bracket.
"""

from __future__ import annotations

import json
from dataclasses import asdict, replace

from vptori_cli.breakup.extrapolation.estimate import Estimate, combined_estimate, stretch_law, three_point_estimate
from vptori_cli.core.errors import InputError
from vptori_cli.core.rotation.resonance import unresolved_resonance
from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Status
from vptori_cli.runs.lifecycle.diagnosis import stretch_blows_up
from vptori_cli.runs.lifecycle.entries import samples_of
from vptori_cli.runs.store.layout import Fit
from vptori_cli.runs.store.run import Run, open_run
from vptori_cli.runs.store.writer import writing

# At this tolerance the last torus of a run is already at ε_cr. A larger tolerance accepts tori beyond ε_cr.
MAX_FIT_TOLERANCE = 1e-8
# A resonance can move ε_cr if its order is within this multiple of the highest order on the grid.
_RESONANCE_ORDER_FACTOR = 10
_ESTIMATORS = {"combined": combined_estimate, "three-point": three_point_estimate}


def estimate_run(run: Run, method: str = "combined", up_to: float | None = None) -> Estimate:
    """Return the best available estimate of ε_cr.

    Parameters
    ----------
    run : Run
        The saved run.
    method : {"combined", "three-point"}, optional
        The method of extrapolation.
    up_to : float, optional
        Use only the tori up to this value of ε.

    Returns
    -------
    Estimate
        The centre and the ends of the run's bracket, if the run has a bracket and both options have their defaults.
        Otherwise, the extrapolation.
    """
    estimate = extrapolate(run, method, up_to)
    bracket = run.header.bracket
    if up_to is not None or method != "combined" or not (bracket and bracket.finished):
        return estimate
    if bracket.exists is None or bracket.lost is None:
        return _check_against_orbits(estimate, bracket.confirmed, run.problem.schedule)
    lower, upper = sorted((bracket.exists, bracket.lost))
    centre = (lower + upper) / 2 if bracket.estimate is None else bracket.estimate
    beta = kappa = None
    if estimate.eps_cr is not None:  # Otherwise the tori are too few, or too far from breakup, to show the power law.
        beta, kappa = stretch_law(samples_of(run.entries), run.problem.schedule, centre)
    return replace(
        estimate,
        eps_cr=centre,
        lower=lower,
        upper=upper,
        beta=beta,
        kappa=kappa,
        reason=None,
        advice=None,
        warning=bracket.reason,
        source="orbits",
    )


def _check_against_orbits(estimate: Estimate, confirmed: float | None, schedule: Schedule) -> Estimate:
    """Withdraw or flag an extrapolation if orbits found the torus beyond it, at ε = `confirmed`."""
    if confirmed is None or estimate.eps_cr is None or estimate.lower is None or estimate.upper is None:
        return estimate
    finding = f"orbits found the torus at {confirmed:.9g}"
    if schedule.distance(confirmed) > max(map(schedule.distance, (estimate.lower, estimate.upper))):
        reason = f"{finding}, beyond the extrapolated interval, so the extrapolation is not valid"
        advice = "for tori nearer to breakup, raise grid.n_max and continue the run"
        return Estimate(
            estimate.method, estimate.last_eps, reason=reason, advice=advice, indicators=estimate.indicators
        )
    if schedule.distance(confirmed) > schedule.distance(estimate.eps_cr):
        return replace(estimate, warning=f"{finding}, beyond this estimate")
    return estimate


def extrapolate(run: Run, method: str = "combined", up_to: float | None = None) -> Estimate:
    """Estimate ε_cr by extrapolating the indicators of breakup. A saved bracket is ignored.

    Parameters
    ----------
    run : Run
        The saved run.
    method : {"combined", "three-point"}, optional
        The method of extrapolation.
    up_to : float, optional
        Use only the tori up to this value of ε.

    Returns
    -------
    Estimate
        If there is no estimate, `eps_cr` is None and `reason` says why.
    """
    if method not in tuple(_ESTIMATORS):
        raise InputError(f"the method must be 'combined' or 'three-point', not {method!r}")
    schedule = run.problem.schedule
    entries = list(run.entries)
    if up_to is not None:
        entries = [entry for entry in entries if schedule.distance(entry.eps) <= schedule.distance(up_to)]
    if not entries:
        raise InputError(f"{run.path} has no torus up to {up_to:g}; it starts at {schedule.start:g}")
    has_splines = run.problem.definition.has_splines
    if method == "combined" and run.problem.tolerance > MAX_FIT_TOLERANCE:
        reason = f"a tolerance above {MAX_FIT_TOLERANCE:g} accepts tori that don't exist"
        advice: str | None = (
            "ask for a bracket" if has_splines else "use a smaller solver.tolerance, in another run file"
        )
        return Estimate(method, entries[-1].eps, reason=reason, advice=advice)
    if run.status.is_obstacle:
        reason = f"the run ended with the status `{run.status}`, not at breakup"
        advice = run.header.termination.advice if run.header.termination else None
        return Estimate(method, entries[-1].eps, reason=reason, advice=advice or None)
    estimate = _ESTIMATORS[method](samples_of(entries), schedule)
    if estimate.eps_cr is not None and has_splines and not stretch_blows_up(run.problem, entries):
        estimate = Estimate(method, entries[-1].eps, reason="S hardly grows, and the spectra may show only the knots")
    if estimate.eps_cr is None:
        is_cut = len(entries) < len(run.entries)
        return replace(estimate, advice="use more of the run's tori" if is_cut else how_to_get_nearer(run))

    # A resonance beyond the grid can still move ε_cr. The grid resolves as much as an orbit with one point per cell.
    grid = entries[-1].convergence.grid
    is_flow = run.problem.definition.kind == "flow"
    highest_order = float((grid.limits @ abs(grid.inverse)).max())
    equivalent_length = highest_order ** (len(grid.shape) - is_flow)
    max_order = _RESONANCE_ORDER_FACTOR * highest_order
    resonance = unresolved_resonance(run.problem.omega, is_flow, max_order, equivalent_length)
    if estimate.eps_cr is not None and resonance:
        warning = f"{resonance}, which this grid does not resolve, so ε_cr may lie outside the interval"
        return replace(estimate, warning=warning)
    return estimate


def how_to_get_nearer(run: Run) -> str:
    """Return the advice for a run whose tori are too far from breakup to estimate ε_cr."""
    if run.status == Status.COMPLETE:
        remedy = "remove epsilon.stop and continue the run"
    elif run.status == Status.UNFINISHED:
        remedy = "finish the run with `vptori continue`"
    elif run.header.termination and run.header.termination.advice:
        return run.header.termination.advice
    else:
        return "try a smaller epsilon.step in a new run, or `vptori analyze --verify` to inspect the last torus"
    return f"to get nearer to breakup, {remedy}"


def fit_run(run: Run, method: str = "combined", up_to: float | None = None) -> Fit:
    """Return the result of `estimate_run` as plain data.

    Parameters
    ----------
    run, method, up_to
        As for `estimate_run`.

    Returns
    -------
    dict
        The fields of the Estimate. They have passed through JSON, so they compare equal to a fit read from a file.
    """
    return as_fit(estimate_run(run, method, up_to))


def as_fit(estimate: Estimate) -> Fit:
    """Return an estimate as the plain data that a run file holds."""
    fit: Fit = json.loads(json.dumps(asdict(estimate)))
    return fit


def save_fit(run: Run, fit: Fit) -> None:
    """Save a fit in the run file, unless the file already holds the same fit.

    Parameters
    ----------
    run : Run
        The saved run.
    fit : dict
        The result of `fit_run` for all the tori of the run.

    Raises
    ------
    InputError
        If the file is read-only, or another process has changed the run since it was opened.
    """
    if run.header.fits.get(fit["method"]) == fit:
        return
    with writing(run.path) as writer:
        current = open_run(run.path)
        if (current.header.run_id, len(current.entries)) != (run.header.run_id, len(run.entries)):
            raise InputError(f"{run.path} has changed since it was opened")
        writer.commit(current, replace(current.header, fits=current.header.fits | {fit["method"]: fit}))
