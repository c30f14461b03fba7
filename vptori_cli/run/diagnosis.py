"""Why a run could go no further. The solver knows only what failed; a cause is named here, and only on evidence."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vptori_cli.analysis.obstacles import AHEAD, collapse, obstacle
from vptori_cli.analysis.sampling import area_elements
from vptori_cli.fourier.torus import Torus
from vptori_cli.run.bracketing import NEAR_BREAKUP
from vptori_cli.run.engine import system_of
from vptori_cli.run.fit import extrapolate, samples_of
from vptori_cli.solver.records import Ending
from vptori_cli.solver.resolution import GridLimits, tail_outline
from vptori_cli.solver.units import in_working_units
from vptori_cli.store.run import Run

# Rounding errors go into the frame and out again, and are magnified each way by the variation of its area.
_UNEVEN = 100.0
# Modes this many times above the tolerance belong to the torus, however much round-off is magnified.
_ABOVE_ROUND_OFF = 1000
# Over the last tenth of the way to breakup, sup S grows by more than this.
_BLOW_UP = 1.3
# Over this many last tori before a fold, S changes by less than this factor, and a parabola fits ε to this part.
_FOLD_TORI, _BOUNDED, _PARABOLA = 5, 1.1, 0.01


def diagnose(run: Run, ending: Ending) -> Ending:
    """The ending with its cause. The run must still have the coefficients of its last tori."""
    if ending.status in ("complete", NEAR_BREAKUP):
        return ending
    problem, last = run.problem, run.torus()
    before = (1 - AHEAD) * problem.schedule.distance(last.eps)
    kept = [i for i, e in enumerate(run.entries) if e.has_coefficients and problem.schedule.distance(e.eps) < before]
    earlier = run.torus(kept[-1]) if kept else None
    system = system_of(problem.definition)
    if (found := collapse(system, ending, last, earlier)) or not ending.is_unexplained:
        return found or ending
    if found := obstacle(system, problem.schedule, problem.tolerance, last, earlier):
        return found
    if ending.status == "step-limit" and (place := _fold(run)) is not None:
        reason = f"the family of tori with this ω turns back at {place:.7g}"
        return Ending("fold", reason, "this is not breakup; two such tori meet there, and none lies just beyond")
    scaled = in_working_units(system, last)[1]
    if (uneven := _unevenness(scaled)) > _UNEVEN and not _blows_up(run) and _has_room(run, scaled):
        reason = (
            f"the torus is stretched {uneven:.0f} times more in one place than in another, as beside a separatrix, "
            "and Newton's method magnifies round-off there"
        )
        return Ending("precision", reason, "there is no sign of breakup, but double precision can follow it no further")
    if ending.status == "step-limit" and not problem.schedule.step and _blows_up(run) and extrapolate(run).eps_cr:
        return replace(ending, advice="the indicators blow up, so the torus is near breakup")
    return ending


def _fold(run: Run) -> float | None:
    """Where ε, as a parabola in S or in a mean, has its vertex just beyond the last tori, while S stays bounded."""
    entries = run.entries[-_FOLD_TORI:]
    places, stretch = np.array([(s.eps - entries[-1].eps, s.measures.max_stretch) for s in samples_of(entries)]).T
    means = np.array([entry.mean for entry in entries]) / entries[-1].convergence.units.variables
    if len(entries) < _FOLD_TORI or stretch.max() > _BOUNDED * stretch.min():
        return None
    for values in (stretch, *means.T):
        if abs(change := values[-1] - values[0]) > 1e3 * run.problem.tolerance * (1 + abs(values[-1])):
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


def _has_room(run: Run, torus: Torus) -> bool:
    """Whether the modes that stand well above round-off would fit the largest grid twice over."""
    limits = GridLimits(run.problem.n_max, run.problem.n_min)
    return not limits.is_full(limits.fit(tail_outline(torus, _ABOVE_ROUND_OFF * run.problem.tolerance), 2.0))


def _blows_up(run: Run) -> bool:
    places = [run.problem.schedule.distance(entry.eps) for entry in run.entries]
    values = [sample.measures.max_stretch for sample in samples_of(run.entries)]
    return bool(values[-1] > _BLOW_UP * np.interp(0.9 * places[-1], places, values))
