"""Why a run could go no further. The solver knows only what failed; a cause is named here, and only on evidence."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vptori_cli.analysis.sampling import sample, sample_tangents
from vptori_cli.errors import InputError
from vptori_cli.fourier.torus import Torus
from vptori_cli.run.engine import system_of
from vptori_cli.run.fit import extrapolate
from vptori_cli.solver.records import Ending
from vptori_cli.store.run import Run
from vptori_cli.systems import faults
from vptori_cli.systems.system import Array, System

# The formulas are tried this part of the way covered beyond the last torus, or at least this far.
_AHEAD, _LEAST_AHEAD = 0.005, 1e-6
# A kink's size goes with the perturbation, so it is sought at least this far from the start.
_KINK_AHEAD = 1e-3
_SAMPLES = {1: 4096, 2: 64, 3: 16, 4: 8}
# The strongest modes give a torus's place in space well enough; the lowest give a smooth curve near it.
_STRONGEST, _LOWEST, _CURVE_POINTS = 2000, 8, 2048
# Rounding errors go into the frame and out again, and are magnified each way by the variation of its area.
_UNEVEN = 100.0
# Over the last tenth of the way to breakup, sup S grows by more than this.
_BLOW_UP = 1.3


def diagnose(run: Run, ending: Ending) -> Ending:
    """The ending with its cause. The run must still have the coefficients of its last tori."""
    if ending.status not in ("grid-limit", "step-limit"):
        return ending
    problem, system, last = run.problem, system_of(run.problem.definition), run.torus()
    covered = problem.schedule.distance(last.eps)
    try:
        parameters = _ahead(run, max(_AHEAD * covered, _LEAST_AHEAD))
    except InputError as error:
        return Ending("undefined", f"just beyond {last.eps:.6g}, {error}", "set epsilon.stop before that")
    if place := faults.undefined_place(system, _points(run, last, parameters[system.definition.continued]), parameters):
        return Ending("undefined", place, "this is not breakup; check the formula, or set epsilon.stop before that")

    if (uneven := _unevenness(last)) > _UNEVEN and not _blows_up(run):
        reason = (
            f"the torus is stretched {uneven:.0f} times more in one place than in another, as beside a separatrix, "
            "and Newton's method magnifies round-off there"
        )
        return Ending("precision", reason, "there is no sign of breakup, but double precision can follow it no further")
    if extrapolate(run).eps_cr is not None:
        is_stuck = ending.status == "step-limit" and not problem.schedule.step
        return replace(ending, advice="the indicators blow up, so the torus is near breakup") if is_stuck else ending
    if kink := _kink(system, last, parameters if covered else _ahead(run, _KINK_AHEAD, parameters)):
        advice = "the method needs analytic formulas; smooth it"
        if (tolerance := 10 ** np.ceil(np.log10(30 * kink.size))) <= 1e-5 and tolerance > problem.tolerance:
            advice += f", or to get some way raise solver.tolerance to {tolerance:.0e}"
        return Ending("not-smooth", kink.description, advice)
    return ending


def _ahead(run: Run, step: float, otherwise: dict[str, float] | None = None) -> dict[str, float]:
    """The parameters a step beyond the last torus, or `otherwise` where they have no value."""
    definition, last = run.problem.definition, run.entries[-1]
    try:
        return definition.parameter_values(
            run.problem.schedule.after(last.eps, step), [last.parameters[name] for name in definition.free]
        )
    except InputError:
        if otherwise is None:
            raise
        return otherwise


def _points(run: Run, last: Torus, eps: float) -> Array:
    """Points of the torus that the last two predict at `eps`."""

    def points(torus: Torus) -> Array:
        return sample(*_outlined(torus))[1].reshape(len(torus.mean), -1)

    # Not the very last but one, which may be so near that their difference is noise.
    earlier = [
        i for i, e in enumerate(run.entries) if e.has_coefficients and abs(e.eps - last.eps) >= abs(eps - last.eps)
    ]
    if not earlier:
        return points(last)
    before = run.torus(earlier[-1])
    return np.asarray(points(last) + (points(last) - points(before)) * (eps - last.eps) / (last.eps - before.eps))


def _kink(system: System, torus: Torus, parameters: dict[str, float]) -> faults.Roughness | None:
    smooth = _thinned(torus, np.flatnonzero(abs(torus.modes).max(1) <= _LOWEST))
    lines = (0.137 + np.outer(axis, np.arange(_CURVE_POINTS) / _CURVE_POINTS) for axis in np.eye(system.d))
    return next(filter(None, (faults.roughness(system, smooth(theta), parameters) for theta in lines)), None)


def _thinned(torus: Torus, keep: NDArray[np.intp]) -> Torus:
    return replace(torus, modes=torus.modes.take(keep, 0), coefficients=torus.coefficients.take(keep, 1))


def _outlined(torus: Torus) -> tuple[Torus, tuple[int, ...]]:
    """The torus with its strongest modes alone, and a grid on which to look at it."""
    d = len(torus.omega)
    return _thinned(torus, np.r_[0, 1 + np.argsort(-torus.power[1:])[:_STRONGEST]]), (_SAMPLES[d],) * d


def _unevenness(torus: Torus) -> float:
    """The largest element of area over the least."""
    areas = np.linalg.svd(sample_tangents(*_outlined(torus)), compute_uv=False).prod(-1)
    return float(areas.max() / max(areas.min(), 1e-300))


def _blows_up(run: Run) -> bool:
    places = [run.problem.schedule.distance(entry.eps) for entry in run.entries]
    values = [entry.measures.max_stretch for entry in run.entries]
    return bool(values[-1] > _BLOW_UP * np.interp(0.9 * places[-1], places, values))
