"""Estimating ε_cr for a run, and keeping the estimate in its file."""

from __future__ import annotations

import json
from dataclasses import asdict, replace

from vptori_cli.breakup.extrapolation.estimate import Estimate, combined_estimate, stretch_law, three_point_estimate
from vptori_cli.core.errors import InputError
from vptori_cli.core.schedule import Schedule
from vptori_cli.rotation.resonance import unresolved_resonance
from vptori_cli.run.entries import samples_of
from vptori_cli.store.layout import Fit
from vptori_cli.store.run import Run, open_run
from vptori_cli.store.writer import writing

# At this tolerance the last torus of a run is already at ε_cr, and with a looser one it is beyond.
_LOOSEST = 1e-8
_ESTIMATORS = {"combined": combined_estimate, "three-point": three_point_estimate}


def estimate_run(run: Run, method: str = "combined", up_to: float | None = None) -> Estimate:
    """The best estimate: a saved bracket for the whole run and the default method, or else the extrapolation."""
    estimate, found = extrapolate(run, method, up_to), run.header.bracket
    if up_to is not None or method != "combined" or not (found and found.finished):
        return estimate
    if found.exists is None or found.lost is None:
        return _checked(estimate, found.confirmed, run.problem.schedule)
    lower, upper = sorted((found.exists, found.lost))
    centre = (lower + upper) / 2
    beta, kappa = stretch_law(samples_of(run.entries), run.problem.schedule, centre)
    numbers = {"eps_cr": centre, "lower": lower, "upper": upper, "beta": beta, "kappa": kappa}
    return replace(estimate, **numbers, reason=None, warning=found.reason, source="orbits")  # type: ignore[arg-type]


def _checked(estimate: Estimate, confirmed: float | None, schedule: Schedule) -> Estimate:
    """An extrapolation, set against the furthest ε at which orbits found the torus."""
    if confirmed is None or estimate.eps_cr is None or estimate.lower is None or estimate.upper is None:
        return estimate
    seen = f"orbits found the torus at {confirmed:.9g}"
    if schedule.distance(confirmed) > max(map(schedule.distance, (estimate.lower, estimate.upper))):
        reason = f"{seen}, beyond all that the last tori suggest, so those tell nothing of its breakup"
        return Estimate(estimate.method, estimate.last_eps, reason=reason, indicators=estimate.indicators)
    if schedule.distance(confirmed) > schedule.distance(estimate.eps_cr):
        return replace(estimate, warning=f"{seen}, beyond this estimate")
    return estimate


def extrapolate(run: Run, method: str = "combined", up_to: float | None = None) -> Estimate:
    """The estimate from the tori up to `up_to`, by default all."""
    schedule = run.problem.schedule
    entries = [e for e in run.entries if up_to is None or schedule.distance(e.eps) <= schedule.distance(up_to)]
    if not entries:
        raise InputError(f"{run.path} has no torus up to {up_to:g}; it starts at {schedule.start:g}")
    if method == "combined" and run.problem.tolerance > _LOOSEST:
        reason = f"a tolerance above {_LOOSEST:g} passes tori that don't exist; run again with a smaller one"
        return Estimate(method, entries[-1].eps, reason=reason)
    if run.status.is_obstacle:
        return Estimate(method, entries[-1].eps, reason=f"the run ended with the status `{run.status}`, not at breakup")
    estimate, grid = _ESTIMATORS[method](samples_of(entries), schedule), entries[-1].convergence.grid
    flow, reach = run.problem.definition.kind == "flow", float((grid.limits @ abs(grid.inverse)).max())
    # A resonance some way beyond the grid still moves breakup. The grid sees as much as an orbit with a point a cell.
    approach = unresolved_resonance(run.problem.omega, flow, 10 * reach, reach ** (len(grid.shape) - flow))
    if estimate.eps_cr is not None and approach:
        warning = f"{approach}, which this grid does not resolve, so ε_cr may lie outside the interval"
        return replace(estimate, warning=warning)
    return estimate


def fit_run(run: Run, method: str = "combined", up_to: float | None = None) -> Fit:
    """The estimate as plain data, just as it reads back from a file."""
    fit: Fit = json.loads(json.dumps(asdict(estimate_run(run, method, up_to))))
    return fit


def save_fit(run: Run, fit: Fit) -> None:
    """Put a fit of the whole run in its file, unless it is there already."""
    if run.header.fits.get(fit["method"]) == fit:
        return
    with writing(run.path) as writer:
        current = open_run(run.path)
        if (current.header.run_id, len(current.entries)) != (run.header.run_id, len(run.entries)):
            raise InputError(f"{run.path} has changed meanwhile")
        writer.commit(current, replace(current.header, fits=current.header.fits | {fit["method"]: fit}))
