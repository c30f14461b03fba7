"""The rotation of the orbits of a forced flow in the plane about their central periodic orbit.

The strongest spectral line of such an orbit may be the motion of the centre itself, as on a helical magnetic axis. So
the centre c(t) is found first, by Newton's method on the stroboscopic map, from the mean of the orbit's stroboscopic
points. The rotation is the weighted average of the speed of the angle of x(t) − c(t), in turns for each period of the
forcing. It is positive from the first variable towards the second, and has its integer part.

Every periodic orbit inside a torus gives the same rotation, and every periodic orbit outside it gives an integer. An
orbit of duration T whose own centre is not found, or gives a rotation within 0.01/T of an integer, tries the centre of
the nearest other orbit. If that fails too, the orbit has no rotation.

An island of period 1 has a periodic orbit of its own, about which the rotation is near an integer k ≠ 0. So if the
rotation is within 0.2 of such a k, Newton's method starts again from the time average of c(t). If it finds an elliptic
orbit that moves less than c(t), and round which x(t) winds k times in each period, x(t) lies in an island of that
elliptic orbit. `rotations` then sets `is_island`, and `classification.py` reports the rotation k.

The orbits of a costly system are short. Their rotation is refined by a fit (see `section_fit.py`), if the two halves
of the orbit then agree better.

The spectral lines of the orbit lie at |rotation + k| for integers k, and ω is the strongest of these. All quantities
are in scaled variables.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.newton import newton
from vptori_cli.orbits.birkhoff.averages import window
from vptori_cli.orbits.birkhoff.estimates import MAX_PHASE_ERROR
from vptori_cli.orbits.birkhoff.section_fit import fitted_rotation
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.paths import Paths, store_paths
from vptori_cli.systems.system import System

# Newton's method makes at most this many steps, and has converged after a correction of this size.
_NEWTON_STEPS = 8
_NEWTON_TOLERANCE = 1e-6
# An orbit may lie in an island of period 1 if its rotation is this near to an integer other than 0.
_MAX_LIBRATION = 0.2


def has_central_orbits(system: System) -> bool:
    """Return whether a system is a forced flow in the plane, with no angle other than time."""
    return bool(system.is_time.any() and system.n == 3 and system.is_angle.sum() == 1)


def rotations(
    orbits: Orbits, stored: Paths, is_wanted: Flags, centres: Array | None = None
) -> tuple[Array, Array, Array, Flags, Array]:
    """Measure the rotation of m stored orbits.

    Parameters
    ----------
    orbits, stored
        The orbits, whose common time step divides the period of the forcing, and their points.
    is_wanted : (m,)
        Which of them to measure.
    centres : (m, 2, phases), optional
        The centres that an earlier call has found for the same orbits.

    Returns
    -------
    rotation, diffusion, omega : (m,)
        The rotation, its largest difference from that of either half of the orbit, and the frequency of the strongest
        spectral line. They are NaN for an orbit that winds about no centre.
    is_island : (m,)
        Whether the orbit lies in an island of period 1. The other results then refer to the centre of that island.
    centres : (m, 2, phases)
        One period of the centre of each orbit.
    """
    system = orbits.system
    parameters = orbits["parameters"]
    dt = float(orbits["dt"][0])
    phases = round(1 / dt)
    paths = stored.points
    time = paths.shape[2] * dt
    times = paths[:, 2, 0]
    centres = np.full((len(paths), 2, phases), np.nan) if centres is None else centres.copy()
    lacks_centre = is_wanted & np.isnan(centres[:, 0, 0])
    if lacks_centre.any():
        sections = paths[lacks_centre, :2, ::phases]
        guesses = sections @ _weights(sections.shape[2])
        sizes = np.ptp(sections, axis=2).max(1)
        centres[lacks_centre], _ = _periodic_orbits(orbits.take(lacks_centre), guesses, times[lacks_centre], sizes)
    results = np.full((len(paths), 3), np.nan)

    def measure(orbit: int, centre: int) -> None:
        offsets = _offsets(paths[orbit], centres[centre])
        turns = _turns(offsets)
        rotation, *by_half = (_average(part) / dt for part in (turns, *np.array_split(turns, 2)))
        if abs(rotation - np.rint(rotation)) * time > MAX_PHASE_ERROR:
            diffusion = max(abs(value - rotation) for value in by_half)
            if system.budget.is_tight:
                fit = fitted_rotation(offsets, phases, rotation)
                if fit[1] < diffusion and abs(fit[0] - rotation) < diffusion:
                    rotation, diffusion = fit
            centres[orbit] = centres[centre]
            results[orbit] = (rotation, diffusion, _strongest_line(offsets, rotation, phases))

    for orbit in np.flatnonzero(is_wanted).tolist():
        measure(orbit, orbit)
    has_own_centre = np.isfinite(results[:, 0])
    for orbit in np.flatnonzero(is_wanted & ~has_own_centre).tolist():
        is_same_system = (parameters[:, orbit] == parameters.T).all(1) & (paths[:, 2, 0] == paths[orbit, 2, 0])
        others = np.flatnonzero(has_own_centre & is_same_system)
        if len(others):
            measure(orbit, others[abs(paths[others, :2, 0] - paths[orbit, :2, 0]).sum(1).argmin()])

    rotation, diffusion, omega = results.T
    centres[np.isnan(rotation)] = np.nan
    whole_turns = np.rint(rotation)
    is_island = (whole_turns != 0) & (abs(rotation - whole_turns) < _MAX_LIBRATION)
    if is_island.any():
        own = centres[is_island]
        sizes = np.ptp(own, axis=2).max(1)
        inner, is_elliptic = _periodic_orbits(orbits.take(is_island), own.mean(2), times[is_island], sizes)
        moves_less = inner.var(2).sum(1) < own.var(2).sum(1)
        chosen = np.flatnonzero(is_island).tolist()
        for orbit, centre, is_candidate in zip(chosen, inner, is_elliptic & moves_less, strict=True):
            # A torus that encloses both periodic orbits has the same rotation about each.
            about_inner = _average(_turns(_offsets(paths[orbit], centre))) / dt
            is_locked = abs(about_inner - whole_turns[orbit]) < abs(rotation[orbit] - whole_turns[orbit]) / 2
            is_island[orbit] = is_candidate and is_locked
    return rotation, diffusion, omega, is_island, centres


def _offsets(path: Array, centre: Array) -> Array:
    """Return x(t) − c(t), from an orbit (n, steps) and one period (2, phases) of its centre."""
    steps = path.shape[1]
    return np.asarray(path[:2] - np.tile(centre, steps // centre.shape[1] + 1)[:, :steps])


def _turns(offsets: Array) -> Array:
    """Return the turns from each vector of a sequence (2, count) to the next."""
    turns = np.diff(np.arctan2(offsets[1], offsets[0])) / math.tau
    return np.asarray(turns - np.rint(turns))


@lru_cache(maxsize=8)
def _weights(count: int) -> Array:
    weights = window((np.arange(count) + 0.5) / count)
    return np.asarray(weights / weights.sum())


def _average(values: Array) -> float:
    return float(values @ _weights(len(values)))


def _periodic_orbits(beside: Orbits, guesses: Array, times: Array, sizes: Array) -> tuple[Array, Flags]:
    """Find orbits of period 1 with the parameters of m other orbits, from guesses (m, 2) at some times (m,).

    No step of Newton's method changes a variable by more than half of `sizes` (m,). Return one period
    (m, 2, phases) of each orbit, or NaN, and whether it is elliptic.
    """
    dt = float(beside["dt"][0])
    phases = round(1 / dt)
    centres = np.full((len(guesses), 2, phases), np.nan)
    is_elliptic = np.full(len(guesses), False)

    def correction(points: Array, active: Flags) -> Array:
        starts = np.vstack([points, times])[:, active]
        tangents = np.repeat(np.eye(3, 2)[..., None], starts.shape[1], 2)
        orbits = Orbits.start(beside.system, beside["parameters"][:, active], starts, dt, tangents, beside.step_error)
        centres[active] = store_paths(orbits, phases).points[:, :2]
        (a, b), (c, d) = orbits["tangents"][:2] - tangents[:2]
        is_elliptic[active] = abs(a + d + 2) < 2
        first, second = np.where(orbits.is_cut_short, np.nan, starts - orbits["point"])[:2]
        steps = np.zeros(points.shape)
        steps[:, active] = np.array([d * first - b * second, a * second - c * first]) / (a * d - b * c)
        return steps.clip(-sizes / 2, sizes / 2)

    root = newton(correction, guesses.T, _NEWTON_STEPS, _NEWTON_TOLERANCE * sizes + 1e-13)
    centres[~root.converged | ~np.isfinite(root.x).all(0)] = np.nan
    return centres, is_elliptic


def _strongest_line(offsets: Array, rotation: float, phases: int) -> float:
    """Return the strongest of the frequencies |rotation + k| in the offsets (2, steps) from the centre."""
    periods = offsets.shape[1] // phases
    by_period = offsets[:, : periods * phases].reshape(2, periods, phases)
    waves = _weights(periods) * np.exp(-1j * math.tau * rotation * np.arange(periods))
    profile = (waves.real @ by_period + 1j * (waves.imag @ by_period)) * np.exp(
        -1j * math.tau * rotation * np.arange(phases) / phases
    )
    powers = abs(np.fft.fft(profile)) ** 2
    strongest = (powers / powers.max(1, keepdims=True)).sum(0).argmax()
    return float(abs(rotation + np.fft.fftfreq(phases, 1 / phases)[strongest]))
