"""From runs to figures: each function gathers the arrays for one kind of plot, in the form that suits d."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from vptori_cli.analysis.holes import holes
from vptori_cli.analysis.sampling import sample
from vptori_cli.analysis.section import islands, section, shown_variables
from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.explore.approximants import Approximants
from vptori_cli.explore.comparison import COMPARED_PERIOD, compare
from vptori_cli.fourier.grid import Grid
from vptori_cli.plots import curves, fields, geometry
from vptori_cli.plots.canvas import symbol
from vptori_cli.run.fit import fit_run
from vptori_cli.run.select import Selection, select_torus
from vptori_cli.start.level_set import usual_plane
from vptori_cli.start.solver import policy_of
from vptori_cli.store.run import Run

log = logging.getLogger(__name__)

# Images and preimages of a maximum that are drawn.
_ITERATES = 12


def _rotation(run: Run) -> str:
    chain = f" in {run.header.chain.period} islands" if run.header.chain.period > 1 else ""
    return str(run.problem.farey or "ω = " + ", ".join(f"{value:.4f}" for value in run.problem.stated_omega)) + chain


def _title(run: Run, chosen: Selection, note: str = "") -> str:
    definition = run.problem.definition
    return f"{definition.name}, {_rotation(run)}, {symbol(definition.continued)} = {chosen.torus.eps:.6g}{note}"


def _sliced(chosen: Selection, size: int, line: int) -> tuple[Array, Array, str]:
    """k and S over one or two angles. Any further ones are held where S is greatest."""
    torus, d = chosen.torus, chosen.system.d
    held = np.r_[0, 0, chosen.entry.measures.theta_max[2:]][:d]
    moved = replace(torus, coefficients=torus.coefficients * np.exp(2j * np.pi * (torus.modes @ held)))
    _, points, stretch = sample(moved, (line,) if d == 1 else (size, size) + (1,) * (d - 2))
    note = "".join(f", {symbol(f'θ{i + 1}')} = {held[i]:.3f}" for i in range(2, d))
    return points.reshape(points.shape[:3]), stretch.reshape(stretch.shape[:2]), note


def torus_plot(run: Run, chosen: Selection) -> Figure:
    names, d = run.problem.definition.variables, chosen.system.d
    points, _, note = _sliced(chosen, 120, 8192)
    for axis in range(min(d, 2)):  # repeat the first row a turn later, to close the surface
        turn = chosen.torus.winding[:, axis].reshape(-1, *[1] * min(d, 2))
        points = np.concatenate([points, points.take([0], axis + 1) + turn], axis + 1)
    chain = islands(chosen.system, chosen.torus, points)
    if d == 1:
        shown = shown_variables(chosen.system, chosen.torus)
        return geometry.circle_figure([each[shown] for each in chain], [names[i] for i in shown], _title(run, chosen))
    shown = [*np.delete(np.arange(len(names)), chosen.system.action)[:2], chosen.system.action]
    surfaces = [each[shown] for each in chain]
    return geometry.surface_figure(surfaces, [names[i] for i in shown], _title(run, chosen, note))


def stretch_plot(run: Run, chosen: Selection) -> Figure:
    torus, d, flow = chosen.torus, chosen.system.d, chosen.system.is_flow
    _, stretch, note = _sliced(chosen, 768, 2**17)
    found = holes(torus, flow)
    tops = [next(peak for peak in found.peaks if peak.orbit == number + 1) for number in range(found.count)]
    # A flow's orbit is a line, and beyond two dimensions an orbit leaves the slice at once.
    times = np.arange(-_ITERATES, _ITERATES + 1) * (d <= 2 and not flow)
    orbits = [(np.array(peak.theta)[:, None] + np.outer(torus.omega, times))[:2] % 1 for peak in tops]
    return fields.stretch_figure(stretch, orbits, torus.omega if d == 2 else None, _title(run, chosen, note))


def spectrum_plot(run: Run, chosen: Selection) -> Figure:
    torus, grid = chosen.torus, chosen.entry.convergence.grid
    if chosen.stored and (kept := policy_of(run.problem).newton_settings.filter):
        grid = Grid.regular(grid.shape, kept)
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=len(grid.shape)))) * grid.limits @ grid.inverse
    amplitudes = np.r_[0, abs(torus.coefficients[chosen.system.action, 1:]) / 2]
    if not amplitudes.any():
        raise InputError(f"the torus at {torus.eps:g} is flat, so it has no spectrum to draw")
    name = run.problem.definition.variables[chosen.system.action]
    return fields.spectrum_figure(torus.modes, amplitudes, corners, grid.matrix, name, _title(run, chosen))


def orbits_plot(run: Run, chosen: Selection) -> Figure:
    found = list(compare(Approximants(run.problem, COMPARED_PERIOD), chosen.torus))
    if not found:
        raise InputError(f"no periodic orbit could be followed to {chosen.torus.eps:g}")
    periods, distances, differences = np.array([(c.period, c.distance, c.free_difference) for c in found]).T
    return curves.orbits_figure(periods, distances, differences, 1 + 1 / chosen.system.d, _title(run, chosen))


def section_plot(run: Run, chosen: Selection) -> Figure:
    problem, names = run.problem, run.problem.definition.variables
    left_out = [row for row, value in enumerate(problem.through or ()) if value is None]
    found = section(chosen.system, chosen.torus, usual_plane(problem, left_out))
    note = ""
    for row, level in found.levels.items():
        shown_level = 0 if abs(level) < 1e-9 * chosen.torus.extents[row] else level
        where = "= 0 in each period" if chosen.system.is_time[row] else f"≈ {shown_level:.4g}"
        note += f", {symbol(names[row])} {where}"
    shown, title = [names[i] for i in found.shown], _title(run, chosen, note)
    return geometry.section_figure(found.on, found.below, found.above, shown, title, chosen.torus.is_rotational)


def convergence_plot(runs: Sequence[Run], eps: float | None, method: str) -> Figure:
    histories = []
    for run, label in zip(runs, _labels(runs), strict=True):
        index = -1 if eps is None else run.find(eps)
        entry = select_torus(run, eps).entry if index is None else run.entries[index]
        label += f", {symbol(run.problem.definition.continued)} = {entry.eps:.6g}"
        histories.append((label, entry.convergence.errors, entry.convergence.solvability_defects))
    return curves.convergence_figure(histories, "Convergence of the Newton iteration")


def pole_plot(runs: Sequence[Run], eps: float | None, method: str) -> Figure:
    blowups, reasons = [], []
    for run, label in zip(runs, _labels(runs), strict=True):
        fit, distance = fit_run(run, method, eps), run.problem.schedule.distance
        if fit["eps_cr"] is None:
            reasons.append(f"{run.path} has no estimate of ε_cr: {fit['reason']}")
            continue
        used = [entry for entry in run.entries if distance(entry.eps) <= distance(fit["last_eps"])]
        table = np.array([(abs(fit["eps_cr"] - e.eps), e.measures.max_stretch, e.measures.stretch_error) for e in used])
        label += ", ε_cr from orbits" if fit["source"] == "orbits" else ""
        blowups.append(curves.Blowup(label, table[:, 0], table[:, 1], table[:, 2], fit["beta"], fit["kappa"]))
    if not blowups:
        raise InputError(reasons[0])
    for reason in reasons:
        log.warning("%s; it is left out", reason)
    return curves.pole_figure(blowups, "Blow-up of the stretching")


def _labels(runs: Sequence[Run]) -> list[str]:
    """Each run's system and path, and whatever else sets it apart from another run of that system."""
    facts = [
        {f"{symbol(line.name)} = {line.formula.text}" for line in problem.definition.parameters}
        | {f"{problem.method} method", f"solvability {problem.solvability}", f"n_max {problem.n_max}"}
        for problem in (run.problem for run in runs)
    ]
    names, labels = [run.problem.definition.name for run in runs], []
    for run, name, own in zip(runs, names, facts, strict=True):
        shared = set.intersection(*(other for other, its in zip(facts, names, strict=True) if its == name))
        labels.append(", ".join([name, _rotation(run), *sorted(own - shared)]))
    return labels


OF_ONE_TORUS: dict[str, Callable[[Run, Selection], Figure]] = {
    "torus": torus_plot,
    "stretch": stretch_plot,
    "spectrum": spectrum_plot,
    "orbits": orbits_plot,
    "section": section_plot,
}
OF_SEVERAL_RUNS = {"convergence": convergence_plot, "pole": pole_plot}
