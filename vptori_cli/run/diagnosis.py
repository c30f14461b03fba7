"""Why a run could go no further. The solver knows only what failed; a cause is named here, and only on evidence."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vptori_cli.analysis.obstacles import AHEAD, collapse, obstacle
from vptori_cli.analysis.sampling import area_elements
from vptori_cli.breakup.extrapolation.estimate import combined_estimate
from vptori_cli.core.status import Status, Termination
from vptori_cli.fourier.torus import Torus
from vptori_cli.kam.newton.resolution import GridLimits, tail_outline
from vptori_cli.run.entries import samples_of
from vptori_cli.scaling.tori import to_scaled_variables
from vptori_cli.spec.problem import Problem
from vptori_cli.start.solver import system_of
from vptori_cli.store.layout import Entry

# Rounding errors go into the frame and out again, and are magnified each way by the variation of its area.
_UNEVEN = 100.0
# Modes this many times above the tolerance belong to the torus, however much round-off is magnified.
_ABOVE_ROUND_OFF = 1000
# Over the last tenth of the way to breakup, sup S grows by more than this.
_BLOW_UP = 1.3
# A fold is sought in this many of the last tori.
_FOLD_TORI = 5
# Before a fold, S changes by less than this factor over those tori.
_BOUNDED = 1.1
# Before a fold, a parabola fits their ε to this part of its range.
_PARABOLA = 0.01


def diagnose(
    problem: Problem, termination: Termination, entries: Sequence[Entry], load: Callable[[int], Torus]
) -> Termination:
    """The ending with its cause. `load` gives a torus by its index: the last, or the last of the `earlier_ones`."""
    if termination.status in (Status.COMPLETE, Status.NEAR_BREAKUP):
        return termination
    system, schedule, last = system_of(problem.definition), problem.schedule, load(len(entries) - 1)
    earlier = load(indices[-1]) if (indices := earlier_ones(problem, entries)) else None
    if (found := collapse(system, termination, last, earlier)) or not termination.status.is_unexplained:
        return found or termination
    if found := obstacle(system, schedule, problem.tolerance, last, earlier):
        return found
    if termination.status == Status.STEP_LIMIT and (place := _fold(problem, entries)) is not None:
        reason = f"the family of tori with this ω turns back at {place:.7g}"
        return Termination(
            Status.FOLD, reason, "this is not breakup; two such tori meet there, and none lies just beyond"
        )
    scaled, blows_up = to_scaled_variables(system, last)[1], _blows_up(problem, entries)
    if (uneven := _unevenness(scaled)) > _UNEVEN and not blows_up and _has_room(problem, scaled):
        reason = (
            f"the torus is stretched {uneven:.0f} times more in one place than in another, as beside a separatrix, "
            "and Newton's method magnifies round-off there"
        )
        return Termination(
            Status.PRECISION, reason, "there is no sign of breakup, but double precision can follow it no further"
        )
    is_stuck = termination.status == Status.STEP_LIMIT and not schedule.step
    if is_stuck and blows_up and combined_estimate(samples_of(entries), schedule).eps_cr:
        return replace(termination, advice="the indicators blow up, so the torus is near breakup")
    return termination


def earlier_ones(problem: Problem, entries: Sequence[Entry]) -> list[int]:
    """The indices of the tori that are far enough before the last to show how it is changing."""
    distance = problem.schedule.distance
    before = (1 - AHEAD) * distance(entries[-1].eps)
    return [index for index, entry in enumerate(entries) if entry.has_coefficients and distance(entry.eps) < before]


def _fold(problem: Problem, entries: Sequence[Entry]) -> float | None:
    """Where ε, as a parabola in S or in a mean, has its vertex just beyond the last tori, while S stays bounded."""
    entries = entries[-_FOLD_TORI:]
    places, stretch = np.array([(s.eps - entries[-1].eps, s.measures.max_stretch) for s in samples_of(entries)]).T
    means = np.array([entry.mean for entry in entries]) / entries[-1].convergence.units.variables
    if len(entries) < _FOLD_TORI or stretch.max() > _BOUNDED * stretch.min():
        return None
    for values in (stretch, *means.T):
        if abs(change := values[-1] - values[0]) > 1e3 * problem.tolerance * (1 + abs(values[-1])):
            x = (values - values[-1]) / change  # from -1 to 0
            parabola = np.linalg.lstsq(np.vander(x, 3), places)[0]
            misfit, (a, b, c) = abs(np.polyval(parabola, x) - places).max(), parabola
            if misfit < _PARABOLA * abs(places[0]) and abs(b) < abs(a):  # the vertex is at x = -b/2a
                return float(entries[-1].eps + c - b * b / (4 * a))
    return None


def _unevenness(torus: Torus) -> float:
    """The largest element of area over the least."""
    areas = area_elements(torus)
    return float(areas.max() / max(areas.min(), 1e-300))


def _has_room(problem: Problem, torus: Torus) -> bool:
    """Whether the modes that stand well above round-off would fit the largest grid twice over."""
    limits = GridLimits(problem.n_max, problem.n_min)
    return not limits.is_full(limits.fit(tail_outline(torus, _ABOVE_ROUND_OFF * problem.tolerance), 2.0))


def _blows_up(problem: Problem, entries: Sequence[Entry]) -> bool:
    places = [problem.schedule.distance(entry.eps) for entry in entries]
    values = [sample.measures.max_stretch for sample in samples_of(entries)]
    return bool(values[-1] > _BLOW_UP * np.interp(0.9 * places[-1], places, values))
