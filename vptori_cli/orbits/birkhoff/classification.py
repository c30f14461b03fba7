"""The kind of each of many orbits, from their evidence. Each kind is a claim, and needs its own evidence.

An orbit has been followed for the time T with one tangent vector (see `evidence.py`). Let g(t) be the growth of this
vector, divided by t. On a torus g stays bounded. The orbit has the first of these kinds that applies:

periodic    It returns to its initial condition (see `returns.py`).
escaped     A variable reaches 1e6·(1 + max |x₀|), the density changes a millionfold, or the orbit leaves the domain of
            the system. So has an orbit that would be undecided, and that streams away: a variable is beyond
            100·(1 + max |x₀|), its speed is steady to 1%, and there is no excess growth.
chaotic     The growth is exponential: g(T/2) > 1000 and g(T) > 1000·g(T/2), or else g(T) > 1e12. An orbit that has
            converged to a saddle has such a growth too. Its last point returns, and it is undecided.
island      Its frequencies are confirmed (see `estimates.py`) and resonant, and it has no excess growth. An orbit that
            moves steadily in the action is in an island if it keeps its place in an accelerator mode (see `chains.py`).
torus       Its frequencies are confirmed and not resonant, and it has no excess growth.
undecided   None of the above applies. `survey.py` then lengthens the orbit.

The growth is in excess if g(T) > 30·max(1, g(T/2)).

If the system has one angle for each frequency, ω is their mean speed, and no orbit is stored. A forced flow in the
plane is measured by its rotation about its centre (see `winding.py`). Otherwise ω comes from the spectrum (see
`basic_frequencies.py`). The error of ω is that of `estimates.py` plus, for a flow, the summed errors of the steps
divided by T. All quantities are in scaled variables.

A new diagnostic is gathered by an accumulator (see `orbits/integrate/accumulators.py`) that `gather_evidence` passes to
the driver. It becomes a field of `Evidence`, and `judge` then uses it or reports it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.orbits.birkhoff.basic_frequencies import basic_frequencies
from vptori_cli.orbits.birkhoff.chains import accelerator_period
from vptori_cli.orbits.birkhoff.estimates import Doubt, Estimates, doubts_about, frequency_errors
from vptori_cli.orbits.birkhoff.evidence import Evidence
from vptori_cli.orbits.birkhoff.kinds import Classification, Kind
from vptori_cli.orbits.birkhoff.resonances import RESONANCE, chain_periods, resonances_of, resonant_modes
from vptori_cli.orbits.birkhoff.returns import Return, first_returns, floquet_exponent
from vptori_cli.orbits.birkhoff.winding import has_central_orbits, rotations
from vptori_cli.orbits.integrate.driver import Orbits, escapes_by_density
from vptori_cli.systems.system import System

# The orbits that are searched for a return at one time hold at most this many points.
_MAX_SEARCHED_POINTS = 2**20


@dataclass(frozen=True)
class ClassificationSettings:
    """The thresholds of the classification. Each is described in the comment above it."""

    #: An orbit is chaotic if g exceeds this value at T/2, and grows by this factor again up to T.
    chaotic_growth: float = 1e3
    #: It is chaotic too if g(T) exceeds this value, as when it is chaotic at first and then sticks to an island.
    total_chaotic_growth: float = 1e12
    #: A regular orbit's g grows by less than this factor in the second half. It varies with the place on the torus.
    regular_growth: float = 30.0
    #: An orbit is searched for a return during this fraction of its steps. For a map or a forced flow, the limit is
    #: 4096 iterates or periods, or 64 if the orbit is chaotic or has escaped, and a torus is not searched.
    return_fraction: float = 1 / 16
    #: The spectrum shows no line that is weaker than 1e-6. An orbit of a steady flow that shows only one frequency is
    #: therefore periodic if it returns to within this distance.
    unresolved_distance: float = 1e-5
    #: A variable drifts if its mean speeds over the two halves differ by less than this fraction.
    drift_variation: float = 0.1
    #: It streams away if they differ by less than this fraction, and it is so many times further out than at the start.
    streaming_variation: float = 0.01
    streaming_distance: float = 100.0


CLASSIFICATION = ClassificationSettings()


def uses_mean_speeds(system: System) -> bool:
    """Return whether ω is the mean speed of the angles. Otherwise ω must come from the stored orbit."""
    return bool(system.has_action and system.is_angle.sum() == system.d and not system.is_reduced.any())


def needs_paths(system: System, frequency_count: int) -> bool:
    """Return whether orbits must be stored, because the system does not have exactly one angle for each frequency.

    Unlike `uses_mean_speeds`, this also applies to tori of a higher codimension, such as those of a symplectic map in
    four variables. An angle that is known only modulo its period has no mean speed.
    """
    return bool((system.is_angle & ~system.is_time).sum() != frequency_count or system.is_reduced.any())


def judge(
    evidence: Evidence, starts: Array, frequency_count: int, centres: Array | None = None
) -> tuple[Classification, Estimates]:
    """Classify m orbits, by the criteria in the module's docstring.

    Parameters
    ----------
    evidence
        The evidence from the orbits.
    starts : (n, m)
        Their initial conditions.
    frequency_count
        The number of frequencies of a regular orbit, without that of a forcing.
    centres
        The `Estimates.centres` of the same orbits at a shorter length, if there are any.

    Returns
    -------
    tuple
        The results, and the estimates of the frequencies on which they rest.
    """
    settings = CLASSIFICATION
    orbits = evidence.orbits
    system = orbits.system
    dt = float(orbits["dt"][0])
    time = orbits.steps * dt
    escaped = orbits.escaped | escapes_by_density(system, orbits["parameters"], starts, orbits["point"])
    is_lost = escaped | orbits.unfinished
    # These are the logarithms of g(T/2) and g(T).
    middle, end = evidence.log_growth - np.log([[time / 2], [time]])
    threshold = math.log(settings.chaotic_growth)
    chaotic = (middle > threshold) & (end - middle > threshold) | (end > math.log(settings.total_chaotic_growth))
    measured_time = time if evidence.paths else evidence.stretch * dt
    if evidence.paths:
        estimates = _from_paths(evidence, ~is_lost, chaotic, frequency_count, centres)
    else:
        estimates = _from_mean_speeds(evidence, measured_time)

    doubt = estimates.doubt
    grows_slowly = end - np.maximum(middle, 0) < math.log(settings.regular_growth)
    doubt[(doubt == Doubt.NONE) & ~grows_slowly] = Doubt.GROWTH
    drift = _steady_drifts(evidence, settings.drift_variation)
    doubt[(doubt != Doubt.NONE) & drift.any(1)] = Doubt.DRIFT
    doubt[orbits.unfinished] = Doubt.INTEGRATION
    kind = np.select(
        [escaped, chaotic, doubt != Doubt.NONE, estimates.period > 0],
        [Kind.ESCAPED, Kind.CHAOTIC, Kind.UNDECIDED, Kind.ISLAND],
        Kind.TORUS,
    )
    is_regular = np.isin(kind, (Kind.TORUS, Kind.ISLAND))
    omega = np.where(is_lost[:, None], np.nan, estimates.omega)
    error = frequency_errors(system, estimates, measured_time) + orbits.values.get("integration_error", 0.0) / time
    # The halves of any other orbit may agree by chance, but none of its frequencies is sharper than 1/T.
    error = np.where(is_regular, error, np.maximum(error, 1 / measured_time))
    results = Classification(
        omega=omega,
        digits=_digits(system, omega, error),
        kind=kind,
        period=np.where((kind == Kind.ISLAND) & (not system.is_steady), estimates.period, np.nan),
        resonance=np.full((len(kind), frequency_count + 1), np.nan),
        lyapunov=np.where(is_lost, np.nan, evidence.log_growth[1] / time),
        rotation=np.where(is_regular, estimates.rotation, np.nan),
        doubt=doubt,
        drift=drift,
        steps=np.full(len(kind), orbits.steps),
    )
    _mark_periodic_orbits(orbits, starts, estimates.period, results)
    is_island = results.kind == Kind.ISLAND
    results.resonance[is_island] = resonances_of(system, omega[is_island], estimates.diffusion[is_island])
    _mark_accelerator_modes(system, orbits["parameters"], starts, results)
    is_far = abs(orbits["point"]) > settings.streaming_distance * (1 + abs(starts).max(0))
    streams = (is_far.T & (_steady_drifts(evidence, settings.streaming_variation) != 0)).any(1) & grows_slowly
    streams &= results.kind == Kind.UNDECIDED
    results.put(np.flatnonzero(streams), Classification.of_escaped(int(streams.sum()), system.n, frequency_count))
    results.steps[:] = orbits.steps
    results.doubt[results.kind != Kind.UNDECIDED] = Doubt.NONE
    return results, estimates


def _digits(system: System, omega: Array, error: Array) -> Array:
    """Return the digits of m rotation vectors: decimal places, or for a flow relative to its fastest frequency."""
    reference = np.ones(len(omega))
    if system.is_flow:
        fastest = abs(omega).max(1)
        reference = np.where(fastest > error, fastest, 1.0) if system.is_steady else np.maximum(fastest, 1.0)
    round_off = RESONANCE.frequency_round_off * np.maximum(abs(omega).max(1), reference)
    return np.asarray(np.nan_to_num(-np.log10((error + round_off) / reference)).clip(0, 16))


def _steady_drifts(evidence: Evidence, max_variation: float) -> Array:
    """Return the mean speed (m, n) of each variable that drifts steadily and is not an angle, and otherwise 0."""
    speeds = evidence.speeds
    variation = abs(evidence.half_speeds[0] - evidence.half_speeds[1])
    is_steady = (variation < max_variation * abs(speeds)) & (abs(speeds) > RESONANCE.frequency_round_off)
    return np.asarray(np.where(is_steady & ~evidence.orbits.system.is_angle[:, None], speeds, 0.0).T)


def _from_mean_speeds(evidence: Evidence, time: float) -> Estimates:
    system = evidence.orbits.system
    rows = np.flatnonzero(system.is_angle & ~system.is_time)
    periods = system.periods[rows]
    omega = evidence.speeds[rows].T / periods
    diffusion = abs((evidence.half_speeds - evidence.speeds)[:, rows].T / periods[:, None]).max((1, 2))
    modes = resonant_modes(system, np.nan_to_num(omega), diffusion / RESONANCE.error_over_diffusion)
    period = np.gcd.reduce(abs(modes), 1)
    doubt = doubts_about(system, omega, diffusion, period > 0, time)

    # In an island the resonant combination j·ω has no twist. With a twist, the orbit is too short to librate, or else
    # it lies on a torus whose ω is resonant by coincidence. A resonant circle would consist of periodic orbits.
    twists = evidence.twists[rows].T / periods
    has_twist = abs((modes * twists).sum(1)) > RESONANCE.min_torus_twist * abs(modes).sum(1)
    is_coincidence = has_twist & (diffusion < RESONANCE.sharp_diffusion) & (len(rows) > 1)
    # If no action ever changes, as in a pure shear, there is no island however near a resonance is.
    keeps_actions = ~evidence.half_speeds[:, ~system.is_angle].any((0, 1)) & (diffusion < RESONANCE.sharp_diffusion)
    doubt[keeps_actions] = Doubt.NONE
    period[is_coincidence] = 0
    doubt[has_twist & ~is_coincidence & (doubt == Doubt.NONE)] = Doubt.NEAR_RESONANCE
    return Estimates(omega=omega, diffusion=diffusion, period=period, doubt=doubt, rotation=np.full(len(omega), np.nan))


def _from_paths(evidence: Evidence, is_whole: Flags, chaotic: Flags, count: int, centres: Array | None) -> Estimates:
    """Measure the frequencies of the stored orbits that were followed to their end."""
    orbits = evidence.orbits
    system = orbits.system
    dt = float(orbits["dt"][0])
    assert evidence.paths
    estimates = Estimates.unknown(len(is_whole), count)
    if has_central_orbits(system):
        rotation, diffusion, omega, is_island, centres = rotations(orbits, evidence.paths, is_whole & ~chaotic, centres)
        period = chain_periods(system, np.nan_to_num(rotation)[:, None], diffusion / RESONANCE.error_over_diffusion)
        period[period > orbits.steps * dt] = 0  # An orbit shows no chain that it has not been round.
        estimates = Estimates(
            omega=np.where(is_island, abs(np.rint(rotation)), omega)[:, None],
            diffusion=diffusion,
            period=np.maximum(period, is_island),
            doubt=doubts_about(system, rotation[:, None], diffusion, period > 0, orbits.steps * dt),
            rotation=np.where(is_island, np.rint(rotation), rotation),
            centres=centres,
        )
    for orbit in np.flatnonzero(is_whole & np.isnan(estimates.rotation)).tolist():
        found = basic_frequencies(system, *evidence.paths.of(orbit), dt, count)
        estimates.omega[orbit] = found.omega
        estimates.diffusion[orbit] = found.diffusion
        estimates.period[orbit] = found.period
        estimates.doubt[orbit] = found.doubt
    if system.level_count and system.is_steady:
        estimates.omega = -np.sort(-estimates.omega)  # The order by strength would change from orbit to orbit.
    return estimates


def _mark_accelerator_modes(system: System, parameters: Array, starts: Array, results: Classification) -> None:
    """Give the kind "island" to the drifting orbits that stay in an accelerator mode. Their angles have no ω."""
    for orbit in np.flatnonzero((results.kind == Kind.UNDECIDED) & (results.doubt == Doubt.DRIFT)).tolist():
        period = accelerator_period(system, parameters[:, orbit], starts[:, orbit], results.drift[orbit])
        time = results.steps[orbit]
        if period and results.lyapunov[orbit] * time < math.log(CLASSIFICATION.chaotic_growth * time):
            results.kind[orbit] = Kind.ISLAND
            results.period[orbit] = period
            results.omega[orbit] = np.nan
            results.digits[orbit] = 0.0


def _mark_periodic_orbits(orbits: Orbits, starts: Array, periods: NDArray[np.int64], results: Classification) -> None:
    """Give the kind "periodic" to the orbits that return, and take "chaotic" from those whose last point returns."""
    system = orbits.system
    parameters = orbits["parameters"]
    dt = float(orbits["dt"][0])
    search_steps = _search_steps(orbits, periods, results.kind)
    has_one_line = system.is_steady & (results.doubt == Doubt.NO_BASIS) & (np.count_nonzero(results.omega, 1) == 1)
    for orbit, found in _returns(orbits, starts, search_steps, CLASSIFICATION.unresolved_distance * has_one_line):
        omega = _omega_of_periodic_orbit(system, found, results.omega.shape[1])
        error = found.error / max(found.time, dt) ** (2 if system.is_steady else 1)
        results.kind[orbit] = Kind.PERIODIC
        results.period[orbit] = np.nan if system.is_steady else found.time
        results.omega[orbit] = omega
        results.digits[orbit] = _digits(system, omega[None], np.array([error]))[0]
        results.lyapunov[orbit] = floquet_exponent(
            system, parameters[:, [orbit]], starts[:, [orbit]], found.time, dt, orbits.step_error
        )
    search_steps[results.kind != Kind.CHAOTIC] = 0
    for orbit, _ in _returns(orbits, orbits["point"], search_steps, np.zeros(len(periods))):
        results.kind[orbit], results.doubt[orbit] = Kind.UNDECIDED, Doubt.SADDLE


def _search_steps(orbits: Orbits, periods: NDArray[np.int64], kinds: NDArray[np.str_]) -> NDArray[np.int64]:
    """Return for how many steps each orbit is searched for a return. A resonant one is followed for its own period."""
    system = orbits.system
    steps = np.full(len(periods), math.ceil(CLASSIFICATION.return_fraction * orbits.steps))
    if not system.is_steady:
        phases = round(1 / orbits["dt"][0])
        is_unstable = np.isin(kinds, (Kind.CHAOTIC, Kind.ESCAPED))
        # Round-off would hide the return of an unstable orbit with a long period.
        steps = steps.clip(phases, np.where(is_unstable, 64, RESONANCE.max_return_steps) * phases)
        own_steps = 2 ** np.ceil(np.log2(np.maximum(periods, 1))).astype(int) * phases
        steps = np.where((periods > 0) & ~is_unstable, np.minimum(own_steps, orbits.steps), steps)
        steps[kinds == Kind.TORUS] = 0
    elif system.d == 1:
        steps[:] = 1  # A flow in the plane is tested only for being at rest.
    return steps


def _returns(
    orbits: Orbits, points: Array, steps: NDArray[np.int64], tolerances: Array
) -> Iterator[tuple[int, Return]]:
    """Yield the index and the `Return` of each of the points (n, m) that comes back within its own number of steps."""
    dt = float(orbits["dt"][0])
    for length in np.unique(steps[steps > 0]).tolist():
        chosen = np.flatnonzero(steps == length)
        for group in np.array_split(chosen, min(len(chosen), math.ceil(len(chosen) * length / _MAX_SEARCHED_POINTS))):
            parameters = orbits["parameters"][:, group]
            again = Orbits.start(orbits.system, parameters, points[:, group], dt, step_error=orbits.step_error)
            for index, found in first_returns(again, length, tolerances[group]).items():
                yield group[index], found


def _omega_of_periodic_orbit(system: System, found: Return, count: int) -> Array:
    """Return the mean speeds of the angles or, as for any stored orbit, the nonzero speeds and the strongest line."""
    rows = system.is_angle & ~system.is_time
    speeds = np.rint(found.speeds[rows] / system.periods[rows] * found.time) / (found.time or 1.0)
    if not needs_paths(system, count):
        return np.asarray(speeds)
    is_winding = speeds != (0 if system.is_flow else np.rint(speeds))
    return np.asarray(np.r_[speeds[is_winding] if is_winding.any() else found.line, np.zeros(count)][:count])
