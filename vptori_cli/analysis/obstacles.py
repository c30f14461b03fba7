"""What, other than breakup, can stop a torus: an undefined formula, a singular root, a kink, round-off, collapse."""

from __future__ import annotations

from contextlib import suppress

from vptori_cli.analysis.sampling import area_elements, coarse_view, sample
from vptori_cli.checks import smoothness
from vptori_cli.checks.round_off import RoundOff, scaled_tolerance
from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Status, Termination
from vptori_cli.fourier.torus import Torus
from vptori_cli.scaling.tori import scaled_torus_of, step_unit, to_scaled_variables
from vptori_cli.systems.system import System

# The formulas are tried beyond the last torus by this part of the way covered.
AHEAD = 0.005
# They are tried at least this far beyond it, in natural units.
_LEAST_AHEAD = 1e-6
# A kink's size goes with the perturbation, so it is sought at least this far from the start.
_KINK_AHEAD = 1e-3
# A root that will turn singular within this part of the way roughens the torus just as breakup does.
_SINGULAR_AHEAD = 0.05

# A torus is collapsing if the square of its area has fallen to this part over the last `AHEAD` of the way.
_SHRUNK = 0.2
_NOT_BREAKUP = "this is not breakup; check the formula, or set epsilon.stop before that"


def obstacle(
    system: System, schedule: Schedule, tolerance: float, last: Torus, earlier: Torus | None
) -> Termination | None:
    """The ending, if there is evidence of one. `earlier` should lie at least `AHEAD` of the way before `last`."""
    system, last = to_scaled_variables(system, last)
    earlier = earlier and scaled_torus_of(system, earlier)
    unit, tolerance = step_unit(system, last, schedule), scaled_tolerance(system, last, tolerance)
    covered, free = schedule.distance(last.eps), system.free_values(last.parameters)
    ahead = schedule.after(last.eps, max(AHEAD * covered, _LEAST_AHEAD * unit))
    try:
        parameters = system.definition.parameter_values(ahead, free)
    except InputError as error:
        return Termination(Status.UNDEFINED, f"just beyond {last.eps:.6g}, {error}", "set epsilon.stop before that")
    points = _points(last)
    moving = (points - _points(earlier)) / (last.eps - earlier.eps) if earlier else 0.0
    if place := smoothness.undefined_place(system, points + moving * (ahead - last.eps), parameters):
        return Termination(Status.UNDEFINED, place, _NOT_BREAKUP)
    if earlier and (place := _singular_place(system, last, earlier, _SINGULAR_AHEAD * covered)):
        return Termination(Status.UNDEFINED, place, _NOT_BREAKUP)

    if covered < _KINK_AHEAD * unit:
        with suppress(InputError):
            parameters = system.definition.parameter_values(schedule.after(schedule.start, _KINK_AHEAD * unit), free)
    kink = smoothness.find_kink(system, last, parameters)
    if kink and 30 * kink.size > tolerance:
        return Termination(Status.NOT_SMOOTH, kink.description, kink.advice(tolerance))
    if (limit := RoundOff.on(system, last)).explains(tolerance):
        return Termination(Status.PRECISION, limit.reason, limit.advice)
    return None


def collapse(system: System, termination: Termination, last: Torus, earlier: Torus | None) -> Termination | None:
    """The ending of a torus that shrinks onto a periodic orbit or a curve. The square of its area falls linearly."""
    if not earlier or not (
        termination.status.is_unexplained or termination.status in (Status.DEGENERATE, Status.PRECISION)
    ):
        return None
    system, last = to_scaled_variables(system, last)
    now, before = (area_elements(torus).mean() ** 2 for torus in (last, scaled_torus_of(system, earlier)))
    if not now < _SHRUNK * before:
        return None
    place = last.eps + (last.eps - earlier.eps) * now / (before - now)
    core = "a curve" if system.frequency_ratio_count > 1 else "a periodic orbit"
    core = "an equilibrium" if system.is_flow and system.d == 1 else core
    reason = f"the torus shrinks onto {core} at {place:.8g}"
    return Termination(
        Status.COLLAPSE, reason, "this is not breakup; no such torus lies beyond, so continue the other way"
    )


def _points(torus: Torus) -> Array:
    return sample(*coarse_view(torus))[1].reshape(len(torus.mean), -1)


def _singular_place(system: System, last: Torus, earlier: Torus, within: float) -> str | None:
    """Where an implicit equation's determinant is about to vanish. At a fold its square falls in a straight line."""
    blocks = [block for block in system.definition.blocks if block.solved]
    if not blocks:
        return None
    now, before = (system.pivots(_points(torus), torus.parameters) ** 2 for torus in (last, earlier))
    for block, squares, old in zip(blocks, now, before, strict=True):
        if squares.min() < (old.min() - squares.min()) * within / abs(last.eps - earlier.eps):
            place = system.describe_point(_points(last)[:, squares.argmin()], last.parameters)
            return f"the root of the equation for {block.solved[0].name} turns singular just beyond {place}"
    return None
