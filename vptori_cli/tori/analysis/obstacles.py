"""The causes other than breakup that can end a continuation.

Let D be the distance of the last torus from the initial ε. `obstacle` makes these tests in order:

1. A parameter or an equation is undefined on the torus when it is extrapolated by 0.005 D.
2. The root of an implicit equation will become singular within 0.05 D, by linear extrapolation of its squared
   determinant.
3. An equation has a kink near the torus, and 30 times the size of the kink exceeds the tolerance.
4. Four times the round-off exceeds the tolerance.

`collapse` tests whether the torus is shrinking onto an invariant set of lower dimension.
"""

from __future__ import annotations

from contextlib import suppress

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Status, Termination
from vptori_cli.orbits.checks import smoothness
from vptori_cli.orbits.checks.round_off import RoundOff, scaled_tolerance
from vptori_cli.orbits.scaling.tori import scaled_torus_of, step_unit, to_scaled_variables
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.sampling import area_elements, coarse_view, sample
from vptori_cli.tori.fourier.torus import Torus

# The formulas are evaluated beyond the last torus by this fraction of its distance from the initial ε.
AHEAD = 0.005
# They are evaluated at least this far beyond it, as a multiple of the characteristic scale of ε.
_LEAST_AHEAD = 1e-6
# The size of a kink grows with the perturbation, so a kink is sought at least this far from the initial ε.
_KINK_AHEAD = 1e-3
# A root that becomes singular within this fraction of that distance roughens the torus just as breakup does.
_SINGULAR_AHEAD = 0.05

# A torus is collapsing if the square of its area has fallen to this fraction since the earlier torus.
_COLLAPSE_RATIO = 0.2
_NOT_BREAKUP = "this is not breakup; check the formula or the domain, or set epsilon.stop before that"


def obstacle(
    system: System, schedule: Schedule, tolerance: float, last: Torus, earlier: Torus | None
) -> Termination | None:
    """Search for a cause other than breakup that ended a run.

    Parameters
    ----------
    system
        The system in the user's variables.
    schedule
        The schedule of the run.
    tolerance
        The tolerance of the run.
    last
        The last torus.
    earlier
        A torus that precedes `last` by at least `AHEAD` times the distance from the initial ε, if there is such a
        torus.

    Returns
    -------
    Termination or None
        The cause, or None if no test finds a cause.
    """
    scaled_system, scaled_last = to_scaled_variables(system, last)
    scaled_earlier = scaled_torus_of(scaled_system, earlier) if earlier else None
    unit = step_unit(scaled_system, scaled_last, schedule)
    tolerance = scaled_tolerance(scaled_system, scaled_last, tolerance)
    distance = schedule.distance(last.eps)
    free = scaled_system.free_values(scaled_last.parameters)

    # 1. An undefined parameter or equation.
    eps_ahead = schedule.after(last.eps, max(AHEAD * distance, _LEAST_AHEAD * unit))
    try:
        parameters = scaled_system.definition.parameter_values(eps_ahead, free)
    except InputError as error:
        return Termination(Status.UNDEFINED, f"just beyond {last.eps:.6g}, {error}", "set epsilon.stop before that")
    points = _points(scaled_last)
    velocity = (points - _points(scaled_earlier)) / (last.eps - scaled_earlier.eps) if scaled_earlier else 0.0
    reason = smoothness.describe_undefined_point(scaled_system, points + velocity * (eps_ahead - last.eps), parameters)

    # 2. A singular root.
    if not reason and scaled_earlier:
        reason = _singular_root(scaled_system, scaled_last, scaled_earlier, _SINGULAR_AHEAD * distance)
    if reason:
        return Termination(Status.UNDEFINED, reason, _NOT_BREAKUP)

    # 3. A kink.
    if distance < _KINK_AHEAD * unit:
        with suppress(InputError):
            kink_eps = schedule.after(schedule.start, _KINK_AHEAD * unit)
            parameters = scaled_system.definition.parameter_values(kink_eps, free)
    kink = smoothness.find_kink(scaled_system, scaled_last, parameters)
    if kink and kink.prevents(tolerance):
        return Termination(Status.NOT_SMOOTH, kink.description, kink.advice(tolerance))

    # 4. Round-off.
    round_off = RoundOff.on(scaled_system, scaled_last)
    if round_off.explains(tolerance):
        return Termination(Status.PRECISION, round_off.reason, round_off.advice)
    return None


def collapse(system: System, termination: Termination, last: Torus, earlier: Torus | None) -> Termination | None:
    """Test whether a torus shrinks onto a periodic orbit, a curve or an equilibrium.

    The square of the torus's area then falls linearly in ε, which gives the value at which the torus vanishes.

    Parameters
    ----------
    system
        The system in the user's variables.
    termination
        The reason with which the run ended so far.
    last, earlier
        The same two tori as for `obstacle`.

    Returns
    -------
    Termination or None
        A termination with the status COLLAPSE, or None.
    """
    status = termination.status
    if not earlier or not (status.is_unexplained or status in (Status.DEGENERATE, Status.PRECISION)):
        return None
    scaled_system, scaled_last = to_scaled_variables(system, last)
    last_square = area_elements(scaled_last).mean() ** 2
    earlier_square = area_elements(scaled_torus_of(scaled_system, earlier)).mean() ** 2
    if not last_square < _COLLAPSE_RATIO * earlier_square:
        return None
    collapse_eps = last.eps + (last.eps - earlier.eps) * last_square / (earlier_square - last_square)
    if system.is_flow and system.d == 1:
        core = "an equilibrium"
    else:
        core = "a curve" if scaled_system.frequency_ratio_count > 1 else "a periodic orbit"
    reason = f"the torus shrinks onto {core} at {collapse_eps:.8g}"
    advice = "this is not breakup; no such torus lies beyond, so continue the other way"
    return Termination(Status.COLLAPSE, reason, advice)


def _points(torus: Torus) -> Array:
    """Return points (n, m) on a coarse grid over a torus."""
    return sample(*coarse_view(torus))[1].reshape(len(torus.mean), -1)


def _singular_root(system: System, last: Torus, earlier: Torus, within: float) -> str | None:
    """Describe where an implicit equation's determinant is about to vanish. At a fold, its square falls linearly."""
    blocks = [block for block in system.definition.blocks if block.solved]
    if not blocks:
        return None
    now, before = (system.pivots(_points(torus), torus.parameters) ** 2 for torus in (last, earlier))
    for block, squares, old in zip(blocks, now, before, strict=True):
        if squares.min() < (old.min() - squares.min()) * within / abs(last.eps - earlier.eps):
            location = system.describe_point(_points(last)[:, squares.argmin()], last.parameters)
            return f"the root of the equation for {block.solved[0].name} turns singular just beyond {location}"
    return None
