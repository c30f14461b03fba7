"""The classification of many orbits at once. Each kind is a claim, and needs its own evidence.

An orbit is followed for the time T with one tangent vector (see `following.py`). Let g(t) be the growth of this vector,
divided by t. On a torus g stays bounded. The orbit has the first of these kinds that applies:

periodic    It returns to its initial condition (see `returns.py`).
escaped     A variable reaches 1e6·(1 + max |x₀|), or the orbit leaves the domain of the system.
chaotic     The growth is exponential: g(T/2) > 1000 and g(T) > 1000·g(T/2), or else g(T) > 1e12.
island      Its frequencies are confirmed (see `estimates.py`) and resonant, and it has no excess growth. An orbit that
            moves steadily in the action is in an island if it keeps its place in an accelerator mode (see `chains.py`).
torus       Its frequencies are confirmed and not resonant, and it has no excess growth.
undecided   None of the above applies.

The growth is in excess if g(T) > 30·max(1, g(T/2)). An undecided orbit is followed again, 4, 16 and 64 times as long,
but for at most 2²² steps. The orbit of a Python function stops at 16 times. Each time, the allowed error of a flow's
step is divided by 10.

A Python function that is a forced flow in the plane first gets a cheaper test. The orbit has a fixed time step, and a
neighbour at a distance of 1e-6 takes the place of its tangent vector, so no derivative is called. The orbit is extended
until it is regular with a diffusion below 1e-5, or has 16 times its length. It gets the full test only if it escapes,
returns to its start, has no centre, or has excess growth, or if its neighbour moves 0.01 away.

If the system has one angle for each frequency, ω is their mean speed, and no orbit is stored. A forced flow in the
plane is measured by its rotation about its centre (see `winding.py`). Otherwise ω comes from the spectrum (see
`basic_frequencies.py`). The error of ω is that of `estimates.py` plus, for a flow, the summed errors of the steps
divided by T. All quantities are in scaled variables.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from vptori_cli.birkhoff.basic_frequencies import basic_frequencies
from vptori_cli.birkhoff.chains import accelerator_period
from vptori_cli.birkhoff.estimates import Doubt, Estimates, doubts_about, frequency_errors
from vptori_cli.birkhoff.following import Followed, follow_orbits
from vptori_cli.birkhoff.resonances import RESONANCE, chain_periods, resonant_modes
from vptori_cli.birkhoff.returns import Return, first_returns, floquet_exponent, flow_return_tolerance
from vptori_cli.birkhoff.winding import has_central_orbits, rotations
from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.integrate.time_step import usual_step_error
from vptori_cli.systems.system import System

REGULAR_KINDS = ("torus", "island", "periodic")

# Progress is reported after each batch. A batch has this many orbits if ω comes from mean speeds.
_BATCH_FOR_MEAN_SPEEDS = 2048
# A batch has this many orbits if they are stored.
_BATCH_FOR_SPECTRA = 256
# The orbits that are stored at one time hold at most this many points, unless a single orbit has more.
_MAX_STORED_POINTS = 2**20


@dataclass(frozen=True)
class ClassificationSettings:
    """The thresholds and the budget of the classification. Each is described in the comment above it."""

    #: An orbit is chaotic if g exceeds this value at T/2, and grows by this factor again up to T.
    chaotic_growth: float = 1e3
    #: It is chaotic too if g(T) exceeds this value, as when it is chaotic at first and then sticks to an island.
    total_chaotic_growth: float = 1e12
    #: A regular orbit's g grows by less than this factor in the second half. It varies with the place on the torus.
    regular_growth: float = 30.0
    #: An undecided orbit is lengthened by this factor, at most so many times, and to at most `max_steps`.
    lengthening: int = 4
    max_lengthenings: int = 3
    python_max_lengthenings: int = 2
    max_steps: int = 2**22
    #: Each lengthening divides the allowed error of a step by this factor.
    refinement: float = 10.0
    #: An orbit that is not regular is searched for a return during this fraction of its steps. For a map or a forced
    #: flow, the limit is 4096 iterates or periods, or 64 if the orbit is chaotic or has escaped.
    return_fraction: float = 1 / 32
    #: A variable drifts if its mean speeds over the two halves differ by less than this fraction.
    drift_variation: float = 0.1
    #: The cheaper test judges an orbit at these multiples of its first length, until its diffusion is this small.
    cheap_lengths: tuple[float, ...] = (1, 1.5, 2, 3, 4, 6, 8, 12, 16)
    cheap_diffusion: float = 1e-5
    #: The initial distance of the neighbour, and the largest distance at which it still stands for a tangent vector.
    neighbour_distance: float = 1e-6
    max_neighbour_distance: float = 1e-2


CLASSIFICATION = ClassificationSettings()


@dataclass(frozen=True)
class Classification:
    """The results for m orbits. An unknown value is NaN.

    Attributes
    ----------
    omega : (m, frequencies)
        The rotation vectors, without the frequency of a forcing.
    digits : (m,)
        The number of digits of ω that can be trusted, from 0 to 16.
    kind : (m,)
        "torus", "island", "periodic", "chaotic", "escaped" or "undecided".
    period : (m,)
        The period of an island chain or of a periodic orbit.
    lyapunov : (m,)
        The finite-time Lyapunov exponent of one tangent vector.
    rotation : (m,)
        For a regular orbit of a forced flow in the plane, the signed turns in each period about its centre.
    doubt : (m,)
        The `Doubt` that leaves an orbit undecided.
    drift : (m, n)
        The mean speed of each variable that drifts steadily and is not an angle, and 0 for the other variables.
    steps : (m,)
        The number of steps on which the results rest.
    """

    omega: Array
    digits: Array
    kind: NDArray[np.str_]
    period: Array
    lyapunov: Array
    rotation: Array
    doubt: NDArray[np.object_]
    drift: Array
    steps: Indices

    @classmethod
    def of_escaped(cls, count: int, n: int, frequency_count: int) -> Classification:
        """Return the results for `count` orbits that have all escaped, which `put` can then overwrite."""
        return cls(
            omega=np.full((count, frequency_count), np.nan),
            digits=np.zeros(count),
            kind=np.full(count, "escaped", "U9"),
            period=np.full(count, np.nan),
            lyapunov=np.full(count, np.nan),
            rotation=np.full(count, np.nan),
            doubt=np.array([Doubt.NONE] * count, object),
            drift=np.zeros((count, n)),
            steps=np.zeros(count, int),
        )

    def put(self, indices: slice | Indices, other: Classification) -> None:
        """Overwrite the results of the orbits with the given indices."""
        for field in fields(self):
            getattr(self, field.name)[indices] = getattr(other, field.name)

    @property
    def escaped(self) -> Flags:
        """Whether each orbit has escaped."""
        return np.asarray(self.kind == "escaped")

    @property
    def regular(self) -> Flags:
        """Whether each orbit has been shown to be regular."""
        return np.isin(self.kind, REGULAR_KINDS)


def uses_mean_speeds(system: System) -> bool:
    """Return whether ω is the mean speed of the angles. Otherwise ω must come from the stored orbit."""
    return bool(system.has_action and system.is_angle.sum() == system.d and not system.is_reduced.any())


def _has_angle_for_each(system: System, frequency_count: int) -> bool:
    """Return whether the system has exactly one angle for each frequency, so that ω is the mean speed of the angles.

    Unlike `uses_mean_speeds`, this also holds for tori of a higher codimension, such as those of a symplectic map in
    four variables. An angle that is known only modulo its period has no mean speed.
    """
    return bool((system.is_angle & ~system.is_time).sum() == frequency_count and not system.is_reduced.any())


def classify_orbits(
    system: System,
    parameters: Array,
    starts: Array,
    steps: int,
    dt: float,
    on_progress: Callable[[int], None] = lambda count: None,
    *,
    step_error: float | None = None,
    frequency_count: int | None = None,
    has_flux: bool = False,
    lengthens: bool = True,
) -> Classification:
    """Follow and classify m orbits, by the criteria in the module's docstring.

    Parameters
    ----------
    system
        The system, in scaled variables.
    parameters, starts : (parameters, m), (n, m)
        The parameters and the initial condition of each orbit.
    steps
        The number of steps with which each orbit begins, which is a multiple of 4.
    dt
        The time step.
    on_progress
        A function that receives the number of orbits that have been settled since its last call.
    step_error
        The requested error of one step of a flow. The default is `usual_step_error`.
    frequency_count
        The number of frequencies of a regular orbit, if its torus does not have codimension one.
    has_flux
        Whether the system is known to have a net flux. An orbit that drifts is then not lengthened.
    lengthens
        Whether undecided orbits are followed again.

    Returns
    -------
    Classification
        The results, in scaled variables.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> system = load_system("chirikov")
    >>> starts = np.array([[0.0, 0.0], [0.39, 0.02]])
    >>> classify_orbits(system, system.parameter_columns({"eps": 0.3}, 2), starts, 40_000, 1.0).kind.tolist()
    ['torus', 'island']
    """
    settings = CLASSIFICATION
    count = starts.shape[1]
    frequency_count = frequency_count or system.definition.stated_dimension
    lengthenings = settings.max_lengthenings if system.is_compiled else settings.python_max_lengthenings
    lengths = [steps * settings.lengthening**power for power in range(1 + lengthenings * lengthens)]
    lengths = sorted({max(steps, min(length, settings.max_steps)) for length in lengths})
    results = Classification.of_escaped(count, system.n, frequency_count)
    pending = np.arange(count)
    if lengthens and not system.is_compiled and has_central_orbits(system):
        for batch in np.array_split(pending, math.ceil(count / _BATCH_FOR_SPECTRA)):
            with np.errstate(all="ignore"):  # Some orbits may escape.
                error = step_error or usual_step_error(system)
                results.put(
                    batch,
                    _examine_cheaply(system, parameters[:, batch], starts[:, batch], steps, dt, error, on_progress),
                )
        pending = np.flatnonzero(results.steps == 0)
    for level, length in enumerate(lengths):
        error = (step_error or usual_step_error(system)) / settings.refinement**level
        batch_size = max(16, _BATCH_FOR_MEAN_SPEEDS * steps // length)
        if not _has_angle_for_each(system, frequency_count):
            batch_size = min(_BATCH_FOR_SPECTRA, max(1, _MAX_STORED_POINTS // length))
        still_pending = [pending[:0]]
        for first in range(0, len(pending), batch_size):
            batch = pending[first : first + batch_size]
            with np.errstate(all="ignore"):  # Some orbits may escape.
                found = _examine(system, parameters[:, batch], starts[:, batch], length, dt, error, frequency_count)
            results.put(batch, found)
            # A longer orbit would meet the same singularity, or drift in the same way.
            is_final = (found.doubt == Doubt.INTEGRATION) | (found.doubt == Doubt.DRIFT) & has_flux
            repeats = (found.kind == "undecided") & ~is_final & (length < lengths[-1])
            still_pending.append(batch[repeats])
            on_progress(int((~repeats).sum()))
        pending = np.concatenate(still_pending)
    return results


def _examine(
    system: System, parameters: Array, starts: Array, steps: int, dt: float, step_error: float, frequency_count: int
) -> Classification:
    """Classify a batch of orbits at one length."""
    settings = CLASSIFICATION
    time = steps * dt
    by_mean_speeds = _has_angle_for_each(system, frequency_count)
    followed = follow_orbits(system, parameters, starts, steps, dt, step_error, stores=not by_mean_speeds)
    is_lost = followed.escaped | followed.unfinished
    # These are the logarithms of g(T/2) and g(T).
    middle, end = followed.log_growth - np.log([[time / 2], [time]])
    threshold = math.log(settings.chaotic_growth)
    chaotic = (middle > threshold) & (end - middle > threshold) | (end > math.log(settings.total_chaotic_growth))
    if by_mean_speeds:
        estimates = _from_mean_speeds(system, followed, time)
    else:
        estimates = _from_paths(system, parameters, followed, ~is_lost, chaotic, dt, frequency_count)

    doubt = estimates.doubt
    doubt[(doubt == Doubt.NONE) & ~(end - np.maximum(middle, 0) < math.log(settings.regular_growth))] = Doubt.GROWTH
    drift = _steady_drifts(system, followed)
    doubt[(doubt != Doubt.NONE) & drift.any(1)] = Doubt.DRIFT
    doubt[followed.unfinished] = Doubt.INTEGRATION
    kind = np.select(
        [followed.escaped, chaotic, doubt != Doubt.NONE, estimates.period > 0],
        ["escaped", "chaotic", "undecided", "island"],
        "torus",
    )
    is_regular = np.isin(kind, ("torus", "island"))
    omega = np.where(is_lost[:, None], np.nan, estimates.omega)
    error = frequency_errors(system, estimates, time) + followed.integration_error / time
    # The halves of any other orbit may agree by chance, but none of its frequencies is sharper than 1/T.
    error = np.where(is_regular, error, np.maximum(error, 1 / time))
    results = Classification(
        omega=omega,
        digits=_digits(system, omega, error),
        kind=kind,
        period=np.where((kind == "island") & (not system.is_steady), estimates.period, np.nan),
        lyapunov=np.where(is_lost, np.nan, followed.log_growth[1] / time),
        rotation=np.where(is_regular, estimates.rotation, np.nan),
        doubt=doubt,
        drift=drift,
        steps=np.full(len(kind), steps),
    )
    _mark_accelerator_modes(system, parameters, starts, results)
    _mark_periodic_orbits(system, parameters, starts, steps, dt, step_error, estimates.period, results)
    results.doubt[results.kind != "undecided"] = Doubt.NONE
    return results


def _examine_cheaply(
    system: System,
    parameters: Array,
    starts: Array,
    steps: int,
    dt: float,
    step_error: float,
    on_progress: Callable[[int], None],
) -> Classification:
    """Classify the orbits of a Python function without derivatives. An orbit that needs the full test has 0 steps."""
    settings = CLASSIFICATION
    results = Classification.of_escaped(starts.shape[1], system.n, 1)
    active = np.arange(starts.shape[1])
    # The second axis of `ends` and of `paths` holds an orbit and its neighbour.
    ends = np.stack([starts, starts + settings.neighbour_distance * np.array([[0.6], [0.8], [0.0]])], 1)
    paths = np.empty((len(active), 2, system.n, 0))
    centres = None
    for multiple in settings.cheap_lengths:
        length = round(multiple * steps)
        columns = np.tile(parameters[:, active], 2)
        orbits = integrate_orbits(system, columns, ends.reshape(system.n, -1), length - paths.shape[3], dt)
        ends = orbits.ends.reshape(ends.shape)
        paths = np.concatenate([paths, orbits.path.reshape(system.n, -1, 2, len(active)).transpose(3, 2, 0, 1)], 3)
        time = length * dt
        distances = np.linalg.norm(paths[:, 1, :2] - paths[:, 0, :2], axis=1)
        growth = distances[:, [length // 2, -1]].T / settings.neighbour_distance
        is_steady = growth[1] / time < settings.regular_growth * np.maximum(1, growth[0] / (time / 2))
        sections = paths[:, 0, :2, :: round(1 / dt)]
        return_distances = abs(sections[..., 1:] - sections[..., :1]).max(1).min(1)
        may_be_periodic = return_distances < flow_return_tolerance(step_error) * (1 + abs(starts[:, active]).max(0))
        is_open = is_steady & ~may_be_periodic & (distances.max(1) < settings.max_neighbour_distance)
        if not is_open.any():
            break

        known_centres = None if centres is None else centres[is_open]
        estimates, centres = _from_rotations(
            system, parameters[:, active[is_open]], paths[is_open, 0], dt, known_centres
        )
        is_regular = estimates.doubt == Doubt.NONE
        is_settled = is_regular & (estimates.diffusion < settings.cheap_diffusion)
        if multiple == settings.cheap_lengths[-1]:
            is_settled = np.isfinite(estimates.rotation)
        settled = active[is_open][is_settled]
        error = frequency_errors(system, estimates, time) + step_error / dt
        error = np.where(is_regular, error, np.maximum(error, 1 / time))
        kind = np.select([~is_regular, estimates.period > 0], ["undecided", "island"], "torus")
        results.omega[settled] = estimates.omega[is_settled]
        results.digits[settled] = _digits(system, estimates.omega, error)[is_settled]
        results.kind[settled] = kind[is_settled]
        results.doubt[settled] = estimates.doubt[is_settled]
        results.period[settled] = np.where(kind == "island", estimates.period, np.nan)[is_settled]
        results.lyapunov[settled] = np.log(growth[1, is_open][is_settled]) / time
        results.rotation[settled] = np.where(is_regular, estimates.rotation, np.nan)[is_settled]
        results.steps[settled] = length
        on_progress(len(settled))

        continues = ~is_settled & np.isfinite(estimates.rotation)
        centres = centres[continues]
        is_open[is_open.copy()] = continues
        active = active[is_open]
        ends = ends[..., is_open]
        paths = paths[is_open]
        if not len(active):
            break
    return results


def _digits(system: System, omega: Array, error: Array) -> Array:
    """Return the digits of m rotation vectors: decimal places, or for a flow relative to its fastest frequency."""
    reference = np.ones(len(omega))
    if system.is_flow:
        fastest = abs(omega).max(1)
        reference = np.where(fastest > error, fastest, 1.0) if system.is_steady else np.maximum(fastest, 1.0)
    round_off = RESONANCE.frequency_round_off * np.maximum(abs(omega).max(1), reference)
    return np.asarray(np.nan_to_num(-np.log10((error + round_off) / reference)).clip(0, 16))


def _steady_drifts(system: System, followed: Followed) -> Array:
    """Return the mean speed (m, n) of each variable that drifts steadily and is not an angle, and otherwise 0."""
    speeds = followed.speeds
    variation = abs(followed.half_speeds[0] - followed.half_speeds[1])
    is_steady = (variation < CLASSIFICATION.drift_variation * abs(speeds)) & (
        abs(speeds) > RESONANCE.frequency_round_off
    )
    return np.asarray(np.where(is_steady & ~system.is_angle[:, None], speeds, 0.0).T)


def _from_mean_speeds(system: System, followed: Followed, time: float) -> Estimates:
    rows = np.flatnonzero(system.is_angle & ~system.is_time)
    periods = system.periods[rows]
    omega = followed.speeds[rows].T / periods
    diffusion = abs((followed.half_speeds - followed.speeds)[:, rows].T / periods[:, None]).max((1, 2))
    modes = resonant_modes(system, np.nan_to_num(omega), diffusion / RESONANCE.error_over_diffusion)
    period = np.gcd.reduce(abs(modes), 1)
    doubt = doubts_about(system, omega, diffusion, period > 0, time)

    # In an island the resonant combination j·ω has no twist. With a twist, the orbit is too short to librate, or else
    # it lies on a torus whose ω is resonant by coincidence. A resonant circle would consist of periodic orbits.
    twists = followed.twists[rows].T / periods
    has_twist = abs((modes * twists).sum(1)) > RESONANCE.min_torus_twist * abs(modes).sum(1)
    is_coincidence = has_twist & (diffusion < RESONANCE.sharp_diffusion) & (len(rows) > 1)
    period[is_coincidence] = 0
    doubt[has_twist & ~is_coincidence & (doubt == Doubt.NONE)] = Doubt.NEAR_RESONANCE
    return Estimates(omega=omega, diffusion=diffusion, period=period, doubt=doubt, rotation=np.full(len(omega), np.nan))


def _from_paths(
    system: System, parameters: Array, followed: Followed, is_whole: Flags, chaotic: Flags, dt: float, count: int
) -> Estimates:
    """Measure the frequencies of the stored orbits that were followed to their end."""
    estimates = Estimates.unknown(len(is_whole), count)
    chosen = np.flatnonzero(is_whole & ~chaotic)
    if has_central_orbits(system) and len(chosen):
        by_rotation, _ = _from_rotations(system, parameters[:, chosen], followed.path[chosen], dt)
        for field in fields(estimates):
            getattr(estimates, field.name)[chosen] = getattr(by_rotation, field.name)
    for orbit in np.flatnonzero(is_whole & np.isnan(estimates.rotation)).tolist():
        found = basic_frequencies(system, followed.path[orbit], followed.moves[orbit], dt, count)
        estimates.omega[orbit] = found.omega
        estimates.diffusion[orbit] = found.diffusion
        estimates.period[orbit] = found.period
        estimates.doubt[orbit] = found.doubt
    if system.level_count and system.is_steady:
        estimates.omega = -np.sort(-estimates.omega)  # The order by strength would change from orbit to orbit.
    return estimates


def _from_rotations(
    system: System, parameters: Array, paths: Array, dt: float, centres: Array | None = None
) -> tuple[Estimates, Array]:
    """Measure the stored orbits (m, n, steps) of a forced flow in the plane. Also return their centres."""
    rotation, diffusion, omega, is_island, centres = rotations(system, parameters, paths, dt, centres)
    period = chain_periods(system, np.nan_to_num(rotation)[:, None], diffusion / RESONANCE.error_over_diffusion)
    estimates = Estimates(
        omega=np.where(is_island, abs(np.rint(rotation)), omega)[:, None],
        diffusion=diffusion,
        period=np.maximum(period, is_island),
        doubt=doubts_about(system, rotation[:, None], diffusion, period > 0, paths.shape[2] * dt),
        rotation=np.where(is_island, np.rint(rotation), rotation),
    )
    return estimates, centres


def _mark_accelerator_modes(system: System, parameters: Array, starts: Array, results: Classification) -> None:
    """Give the kind "island" to the drifting orbits that stay in an accelerator mode. Their angles have no ω."""
    for orbit in np.flatnonzero((results.kind == "undecided") & (results.doubt == Doubt.DRIFT)).tolist():
        period = accelerator_period(system, parameters[:, orbit], starts[:, orbit], results.drift[orbit])
        time = results.steps[orbit]
        if period and results.lyapunov[orbit] * time < math.log(CLASSIFICATION.chaotic_growth * time):
            results.kind[orbit] = "island"
            results.period[orbit] = period
            results.omega[orbit] = np.nan
            results.digits[orbit] = 0.0


def _mark_periodic_orbits(
    system: System,
    parameters: Array,
    starts: Array,
    steps: int,
    dt: float,
    step_error: float,
    periods: NDArray[np.int64],
    results: Classification,
) -> None:
    """Give the kind "periodic" to the orbits that return. A resonant orbit is followed for its own period."""
    search_steps = np.full(len(periods), math.ceil(CLASSIFICATION.return_fraction * steps))
    if not system.is_steady:
        phases = round(1 / dt)
        is_unstable = np.isin(results.kind, ("chaotic", "escaped"))
        # Round-off would hide the return of an unstable orbit with a long period.
        search_steps = search_steps.clip(phases, np.where(is_unstable, 64, RESONANCE.max_return_steps) * phases)
        own_steps = 2 ** np.ceil(np.log2(np.maximum(periods, 1))).astype(int) * phases
        search_steps = np.where((periods > 0) & ~is_unstable, np.minimum(own_steps, steps), search_steps)
        search_steps[results.kind == "torus"] = 0
    elif system.d == 1:
        search_steps[:] = 1
    else:
        search_steps[results.kind == "torus"] = 0
    for length in np.unique(search_steps[search_steps > 0]).tolist():
        chosen = np.flatnonzero(search_steps == length)
        for group in np.array_split(chosen, math.ceil(len(chosen) * length / _MAX_STORED_POINTS)):
            returns = first_returns(system, parameters[:, group], starts[:, group], length, dt, step_error)
            for index, found in returns.items():
                orbit = group[index]
                omega = _omega_of_periodic_orbit(system, found, results.omega.shape[1])
                error = found.error / max(found.time, dt) ** (2 if system.is_steady else 1)
                results.kind[orbit] = "periodic"
                results.period[orbit] = np.nan if system.is_steady else found.time
                results.omega[orbit] = omega
                results.digits[orbit] = _digits(system, omega[None], np.array([error]))[0]
                results.lyapunov[orbit] = floquet_exponent(
                    system, parameters[:, [orbit]], starts[:, [orbit]], found.time, dt
                )


def _omega_of_periodic_orbit(system: System, found: Return, count: int) -> Array:
    """Return the mean speeds of the angles or, as for any stored orbit, the nonzero speeds and the strongest line."""
    rows = system.is_angle & ~system.is_time
    speeds = np.rint(found.speeds[rows] / system.periods[rows] * found.time) / (found.time or 1.0)
    if _has_angle_for_each(system, count):
        return np.asarray(speeds)
    is_winding = speeds != (0 if system.is_flow else np.rint(speeds))
    return np.asarray(np.r_[speeds[is_winding] if is_winding.any() else found.line, np.zeros(count)][:count])
