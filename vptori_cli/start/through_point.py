"""The invariant torus through a given point, whose rotation vector is not known in advance.

1. Follow the orbit of the point for 2¹⁶ steps and, if that fails, for 2²⁰ steps. A Python function has 2¹¹, 2¹³ and 2¹⁵
   steps, and where possible it is first tried with a least-squares fit to only 72 turns.
2. Analyse the spectrum of the orbit (see `birkhoff.frequency_analysis`). If the orbit lies in an island chain, replace
   the map by the iterate that fixes each island, and start again.
3. If the orbit fills a torus, its spectral lines give ω and a Fourier series. Refine the series at fixed ω by the
   parameterization method.
4. The measured ω has a small error, so the refined torus misses the point, and its free parameters differ from the
   given values. Correct ω by the chord method on these d mismatches, with a finite-difference Jacobian, for at most 5
   steps or until they are below 1e-10. Accept the torus if they are below 1e-8, or if the next correction of ω would be
   below the tolerance of the solver.

For a Python function, a point is first tested for being periodic. It is taken to be so if it returns within 12 iterates
or periods to within 1e-6 in scaled variables, or to within 1e-9 of its own size. A function that is not smooth may
limit the tolerance (see `kam.initial.rough_function`).

If the point has no torus, the error says what its orbit does instead, and names a point nearby that works.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from vptori_cli.analysis.fitting import fits_short_orbits, torus_of, torus_of_short_orbit
from vptori_cli.analysis.locating import nearest_point
from vptori_cli.birkhoff.chains import MAX_PERIOD, chain_of
from vptori_cli.birkhoff.frequency_analysis import OrbitAnalysis, analyze_orbit
from vptori_cli.birkhoff.kinds import Classification
from vptori_cli.birkhoff.resonances import resonant_modes
from vptori_cli.birkhoff.survey import classify_orbits
from vptori_cli.checks import smoothness
from vptori_cli.core.arrays import Array
from vptori_cli.core.chain import Chain
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.status import Status, Termination
from vptori_cli.fourier.torus import Torus
from vptori_cli.integrate.control import usual_step_error
from vptori_cli.integrate.driver import Orbits, follow
from vptori_cli.integrate.paths import store_paths
from vptori_cli.integrate.time_step import affordable_time_step
from vptori_cli.kam.continuation.policy import Policy
from vptori_cli.kam.initial.first_torus import correct_torus
from vptori_cli.kam.initial.rough_function import Effort, SmoothnessLimit
from vptori_cli.kam.newton.records import SolvedTorus
from vptori_cli.kam.newton.single_torus import least_twist, solve_from
from vptori_cli.rotation.resonance import nearest_resonance
from vptori_cli.rotation.robust import robust_near
from vptori_cli.scaling.tori import to_scaled_variables, user_torus_of
from vptori_cli.systems.levels import onto_level
from vptori_cli.systems.system import System

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ThroughPointSettings:
    """The constants of the search for the torus through a point. Each is described in the comment above it."""

    #: The numbers of steps of the orbits that are tried in turn.
    orbit_steps: tuple[int, ...] = (2**16, 2**20)
    #: The same for a Python function, whose steps cost about a thousand times more.
    python_orbit_steps: tuple[int, ...] = (2**11, 2**13, 2**15)
    #: Where a torus can be fitted to a short orbit, an orbit of this many iterates or periods is tried first.
    short_orbit_turns: int = 72
    #: A point is periodic if it returns within so many turns to within this scaled distance or this relative distance.
    max_tested_period: int = 12
    periodic_distance: float = 1e-6
    periodic_relative_distance: float = 1e-9
    #: An orbit of fewer turns has no usable spectrum.
    min_turns: int = 32
    #: The torus must pass within this distance of the point and of its free parameters, in scaled variables.
    accepted_mismatch: float = 1e-8
    #: ω is corrected until the mismatch is below this value, but at most `max_corrections` times.
    target_mismatch: float = 1e-10
    max_corrections: int = 5
    #: The relative change of ω in the finite-difference Jacobian.
    difference_step: float = 1e-7
    #: This change is at least so many times the tolerance of the solver, or else the torus would not move.
    min_step_over_tolerance: int = 100
    #: A weak twist shortens the change, so that the torus moves by at most this distance in scaled variables, but the
    #: change stays above the tolerance.
    max_displacement: float = 1e-2
    #: If a point has no torus, other points are tried at these distances, as fractions of its size.
    neighbour_offsets: tuple[float, ...] = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4)
    #: Newton's method is tried for at most this many of those points.
    max_neighbours_solved: int = 3
    #: A more robust ω is sought within each of these distances in turn, until its torus can be reached from this torus.
    robust_distances: tuple[float, ...] = (1e-3, 1e-4, 1e-5)
    #: It is suggested only if its nearest resonance, weighted by the order, is this many times further away.
    min_robustness_gain: float = 1.5


THROUGH_POINT = ThroughPointSettings()

# For each kind of orbit that fills no torus, the end of the sentence "the orbit of this point ...".
_ORBIT_DESCRIPTIONS = {
    "escapes": "escapes, or leaves the system's domain",
    "chaotic": "is chaotic: it has no sharp frequencies",
    "blurred": "shows no sign of chaos, but its frequencies are not sharp, as near a resonance or the edge of chaos",
    "periodic": "is periodic{period}",
    "curve": "fills less than a torus: it has too few independent frequencies, as when `conserved` lacks a quantity",
    "island": "lies on an island chain{period}",
    "unknown": "seems regular, but its frequencies don't make a torus, for an unknown cause",
}


@dataclass(frozen=True)
class TorusFinder:
    """Finds tori through points, at given values of all the parameters. Points and tori are in the user's variables.

    Attributes
    ----------
    user_system, user_parameters
        The system and the values of its parameters, in the user's variables.
    policy
        The settings of the parameterization method.
    scaled_system
        The same system in the scaled variables in which orbits are followed.
    effort
        How long to persist with a Python function that is not smooth.
    """

    user_system: System
    user_parameters: Mapping[str, float]
    policy: Policy
    scaled_system: System
    effort: Effort = Effort.REQUESTED
    _time_steps: dict[bytes, tuple[float, float]] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def scaled_parameters(self) -> dict[str, float]:
        """The values of the parameters for `scaled_system`."""
        return self.scaled_system.units.to_scaled_parameters(self.user_system.definition, self.user_parameters)

    def on_chain(self, chain: Chain) -> TorusFinder:
        """Return the finder for the tori in the islands of a chain."""
        definition = self.user_system.definition
        parameters = dict(self.user_parameters)
        if definition.forcing and definition.time_scale:
            parameters[definition.time_scale] = definition.forcing * chain.period
        return TorusFinder(
            user_system=self.user_system.on_chain(chain),
            user_parameters=parameters,
            policy=self.policy,
            scaled_system=self.scaled_system.on_chain(chain),
            effort=self.effort,
        )

    def check_start(self, user_point: Array) -> None:
        """Raise an InputError if the system has no value at a point, or if a Python function's orbit is periodic."""
        system = self.scaled_system
        undefined = smoothness.describe_undefined_point(self.user_system, user_point[:, None], self.user_parameters)
        if undefined:
            raise InputError(undefined)
        if system.is_compiled or system.is_steady:
            return
        dt = self._time_step(user_point)
        _, start = self._scaled_columns(user_point)
        size = abs(start[~system.is_angle]).max(initial=0)
        distance = max(THROUGH_POINT.periodic_distance, THROUGH_POINT.periodic_relative_distance * size)
        orbit = self._started(user_point)
        for period in range(1, THROUGH_POINT.max_tested_period + 1):
            follow(orbit, round(1 / dt))
            if not orbit.is_cut_short[0] and abs(system.wrap_angles(orbit["point"] - start)).max() < distance:
                raise InputError(
                    f"the orbit of this point is periodic, of period {period}, so it fills no torus; "
                    "periodic_orbit describes it, and a point further from it may lie on a torus"
                )

    def through(self, user_point: Array) -> SolvedTorus | SmoothnessLimit:
        """Find and verify the torus through a point, by the steps in the module's docstring.

        Parameters
        ----------
        user_point : (n,)
            The point, which must lie on the level set of any conserved quantity, and must have passed `check_start`.

        Returns
        -------
        SolvedTorus or SmoothnessLimit
            The torus, or the best torus that the smoothness of a Python function allows.

        Raises
        ------
        InputError
            If no torus was found. The message says what the orbit does instead.
        """
        system = self.user_system
        lengths = THROUGH_POINT.orbit_steps if system.is_compiled else THROUGH_POINT.python_orbit_steps
        result = self._solve(user_point, lengths)
        if isinstance(result, SolvedTorus | SmoothnessLimit):
            return result
        if system.is_flow and not system.is_compiled:  # A search among the neighbours would take minutes.
            raise InputError(result.message)

        promising = (point for point in self._neighbours(user_point) if self._seems_to_fill_torus(point, lengths[0]))
        for neighbour in itertools.islice(promising, THROUGH_POINT.max_neighbours_solved):
            if isinstance(self._solve(neighbour, lengths), SolvedTorus):
                raise InputError(f"{result.message}; a point nearby that works is {self._as_spec_line(neighbour)}")
        raise InputError(f"{result.message}; no point nearby works either; a scan shows where orbits are regular")

    def fit_orbit(self, user_point: Array, steps: int) -> Torus | None:
        """Fit a Fourier series to the orbit of a point, without verifying it.

        Parameters
        ----------
        user_point : (n,)
            The initial condition.
        steps
            The length of the orbit, which is a multiple of 4.

        Returns
        -------
        Torus or None
            The torus that the orbit seems to fill, which may lie in an island chain, or None if it fills no torus.
        """
        analysis, chain = self._analyze(user_point, steps, self._time_step(user_point))
        if chain:
            return self.on_chain(chain).fit_orbit(user_point, steps)
        return self.fit_spectrum(analysis)

    def fit_spectrum(self, analysis: OrbitAnalysis) -> Torus | None:
        """Return the series of an analysed orbit of `scaled_system`, or None if the orbit fills no torus."""
        if analysis.kind != "torus":
            return None
        return user_torus_of(self.scaled_system, torus_of(self.scaled_system, analysis, self.scaled_parameters))

    def fit_short_path(self, scaled_path: Array, dt: float) -> Torus | None:
        """Return the series that fits the points (n, count) of a short orbit with the time step `dt`, or None."""
        scaled_torus = torus_of_short_orbit(self.scaled_system, scaled_path, dt, self.scaled_parameters)
        return user_torus_of(self.scaled_system, scaled_torus) if scaled_torus else None

    def verify(self, guess: Torus, user_point: Array | None) -> SolvedTorus | Termination:
        """Refine a fitted series by the parameterization method (steps 3 and 4).

        Parameters
        ----------
        guess
            The fitted series.
        user_point : (n,) or None
            A point through which the torus must pass. Without a point, ω stays as it is.

        Returns
        -------
        SolvedTorus or Termination
            The verified torus, or the cause of the failure.
        """

        def finish(solved: SolvedTorus, patience: float) -> SolvedTorus | None:
            if user_point is None:
                return solved
            return self.on_chain(guess.chain)._correct_omega(solved, user_point, patience)

        is_rough = not self.user_system.is_compiled
        return correct_torus(self.user_system, self.policy, guess, is_rough, self.effort, finish)

    def log_rotation_vector(self, solved: SolvedTorus, user_point: Array) -> None:
        """Log the ω of the torus through a point, its nearest resonance, and any more robust ω nearby."""
        definition = self.user_system.definition
        omega = definition.to_spec_omega(solved.torus.omega.tolist())
        resonance = nearest_resonance(omega, definition.is_steady)
        period = solved.torus.chain.period
        if period > 1:
            unit = "periods of the forcing" if definition.forcing else "iterates"
            log.info("the point is in a chain of %d islands, so ω counts the turns in %d %s", period, period, unit)
        components = ", ".join(f"{value:.12g}" for value in omega)
        log.info("found ω = %s%s", components, f"; {resonance}" if resonance else "")
        if resonance and not definition.drifts:
            self._suggest_robust_omega(solved, user_point, omega, resonance.quality)

    def _suggest_robust_omega(
        self, solved: SolvedTorus, user_point: Array, omega: tuple[float, ...], quality: float
    ) -> None:
        """Log an ω nearby that is further from resonances. `quality` is that of the resonance nearest to `omega`."""
        definition = self.user_system.definition
        for distance in THROUGH_POINT.robust_distances:
            robust = robust_near(omega, definition.is_steady, distance)
            if not robust:
                return
            scaled_difference = max(abs(np.subtract(robust.omega, omega))) * solved.convergence.units.time
            if scaled_difference < THROUGH_POINT.accepted_mismatch:
                return  # The torus has the robust ω already.
            resonance = nearest_resonance(robust.omega, definition.is_steady)
            if resonance and resonance.quality < THROUGH_POINT.min_robustness_gain * quality:
                return

            message = f"{robust} is nearby, and may last longer"
            # A Python function is too costly to solve for a torus that nobody has asked for.
            if self.user_system.is_compiled:
                other = self._solve_at_omega(solved, np.r_[robust.omega, solved.torus.omega[len(omega) :]])
                if other:
                    free_values = {name: other.torus.parameters[name] for name in definition.own_free}
                    point_on_other, _ = self._nearest_point(other, user_point)
                    message += f"; for that, use {self._as_spec_line(point_on_other, free_values)}"
                elif distance != THROUGH_POINT.robust_distances[-1]:
                    continue
            log.info("%s", message)
            return

    def _solve(self, user_point: Array, lengths: tuple[int, ...]) -> SolvedTorus | Termination:
        """Try orbits of each length in turn. Return the torus, or the cause of the failure with the longest orbit."""
        dt = self._time_step(user_point)
        if fits_short_orbits(self.user_system):
            steps = round(THROUGH_POINT.short_orbit_turns / dt)
            checkpoint(f"following the orbit for {steps:,} steps")
            (path,) = store_paths(self._started(user_point), steps).points
            if not np.isfinite(path).all():
                return Termination(Status.NO_TORUS, f"the orbit of this point {_ORBIT_DESCRIPTIONS['escapes']}")
            guess = self.fit_short_path(path, dt)
            if guess:
                solved = self.verify(guess, user_point)
                if isinstance(solved, SolvedTorus | SmoothnessLimit):
                    return solved

        reason = f"this flow needs {1 / dt:,.0f} steps a turn, which is too many to find the frequencies of an orbit"
        failure = Termination(Status.TOO_STIFF, reason)
        for steps in lengths:
            if steps * dt < THROUGH_POINT.min_turns:
                continue
            analysis, chain = self._analyze(user_point, steps, dt)
            if chain:
                return self.on_chain(chain)._solve(user_point, lengths)
            guess = self.fit_spectrum(analysis)
            if guess is None:
                if analysis.kind == "escapes" or steps == lengths[-1]:
                    return self._describe_orbit(user_point, analysis, steps, dt)
                continue
            solved = self.verify(guess, user_point)
            if isinstance(solved, SolvedTorus | SmoothnessLimit):
                return solved
            failure = replace(solved, reason=f"the orbit of this point seems to fill a torus, but {solved.reason}")
            if steps == lengths[-1] and self.user_system.d > 1 and self.user_system.is_compiled:
                # A thin resonant tube is a torus too, but is far too twisted for the grid.
                return self._resonance(self._classify(user_point, steps, dt)) or failure
        return failure

    def _analyze(self, user_point: Array, steps: int, dt: float) -> tuple[OrbitAnalysis, Chain | None]:
        """Follow the orbit of a point. Return its spectral analysis, and the island chain in which it lies, if any."""
        checkpoint(f"following the orbit for {steps:,} steps")
        scaled_path, moves = store_paths(self._started(user_point), steps).of(0)
        analysis = analyze_orbit(self.scaled_system, scaled_path, moves, dt)
        return analysis, chain_of(self.scaled_system, self.scaled_parameters, analysis, scaled_path)

    def _describe_orbit(self, user_point: Array, analysis: OrbitAnalysis, steps: int, dt: float) -> Termination:
        """Say what an orbit that fills no torus does instead."""
        kind: str = analysis.kind
        if kind in ("blurred", "unknown"):
            # The spectrum alone cannot tell chaos from an orbit that is too short, but the tangent vectors can.
            found = self._classify(user_point, steps, dt)
            resonance = self._resonance(found)
            if resonance:
                return resonance
            if found.kind[0] in ("chaotic", "escaped"):
                kind = "chaotic" if found.kind[0] == "chaotic" else "escapes"
        period = (analysis.period or 0) * self.user_system.chain.period
        period_note = f", of period {period}" if period else ""
        if kind == "island" and period > MAX_PERIOD:
            period_note += f", and only those up to period {MAX_PERIOD} are followed"
        description = _ORBIT_DESCRIPTIONS[kind].format(period=period_note)
        return Termination(Status.NO_TORUS, f"the orbit of this point {description}")

    def _classify(self, user_point: Array, steps: int, dt: float) -> Classification:
        return classify_orbits(self.scaled_system, *self._scaled_columns(user_point), steps, dt, max_steps=steps)

    def _resonance(self, found: Classification) -> Termination | None:
        """Name the resonance of one classified orbit, if it lies in an island with two or more frequencies."""
        if found.kind[0] != "island" or found.omega.shape[1] < 2 or not np.isfinite(found.omega).all():
            return None
        system = self.scaled_system
        (mode,) = resonant_modes(system, found.omega, 10.0**-found.digits)
        if not mode.any():
            return None
        mode = mode * np.sign(mode[mode != 0][0])
        terms = " ".join(f"{'-' if j < 0 else '+'} {abs(j)}·ω{i + 1}" for i, j in enumerate(mode.tolist()) if j)
        relation = f"{terms.removeprefix('+ ')} = {0 if system.is_steady else round(float(mode @ found.omega[0]))}"
        omega = ", ".join(f"{value:.9g}" for value in found.omega[0] / system.units.time)
        return Termination(
            Status.NO_TORUS, f"the orbit of this point lies in the resonance {relation}, with ω = ({omega})"
        )

    def _correct_omega(self, solved: SolvedTorus, user_point: Array, patience: float) -> SolvedTorus | None:
        """Correct ω until the torus passes through the point (step 4). Return None if that fails."""
        system = self.user_system
        mismatch = self._mismatch(solved, user_point)
        jacobian = None
        for _ in range(THROUGH_POINT.max_corrections):
            if abs(mismatch).max() < THROUGH_POINT.target_mismatch:
                break
            omega = solved.torus.omega
            tolerance = solved.convergence.tolerance
            if jacobian is None:
                relative_step = max(THROUGH_POINT.difference_step, THROUGH_POINT.min_step_over_tolerance * tolerance)
                twist = least_twist(system, solved.torus, solved.convergence)
                relative_step = min(relative_step, max(tolerance, THROUGH_POINT.max_displacement * twist))
                omega_steps = relative_step * abs(omega).max() * np.eye(system.d)[: system.definition.stated_dimension]
                shifted_tori = (self._solve_at_omega(solved, omega + step, patience) for step in omega_steps)
                jacobian = np.array([self._mismatch(torus, user_point) - mismatch for torus in shifted_tori]).T
            if not np.isfinite(jacobian).all():
                break
            correction = np.linalg.lstsq(jacobian, mismatch)[0] @ omega_steps
            if abs(correction).max() * solved.convergence.units.time < tolerance:
                return solved  # So small a correction would not show in the residual.
            corrected = self._solve_at_omega(solved, omega - correction, patience)
            if not corrected:
                break
            solved = corrected
            mismatch = self._mismatch(solved, user_point)
        return solved if abs(mismatch).max() < THROUGH_POINT.accepted_mismatch else None

    def _mismatch(self, solved: SolvedTorus | None, user_point: Array) -> Array:
        """Return the scaled distance of the point from a torus, and the scaled errors of its free parameters (d,)."""
        system = self.user_system
        if not solved:
            return np.full(system.d, np.nan)
        user_errors = system.parameter_vector(solved.torus.parameters) - system.parameter_vector(self.user_parameters)
        _, scaled_distance = self._nearest_point(solved, user_point)
        return np.append(scaled_distance, user_errors[: system.free_count] / solved.convergence.units.free)

    def _nearest_point(self, solved: SolvedTorus, user_point: Array) -> tuple[Array, float]:
        """Return the nearest point of a torus in the user's variables, and the signed distance in scaled variables."""
        scaled_system, scaled_torus = to_scaled_variables(self.user_system, solved.torus, solved.convergence.units)
        scaled_nearest, distance = nearest_point(scaled_system, scaled_torus, scaled_system.to_scaled(user_point))
        return scaled_system.to_user(scaled_nearest), distance

    def _solve_at_omega(self, solved: SolvedTorus, omega: Array, patience: float = math.inf) -> SolvedTorus | None:
        """Solve for the torus with a slightly different ω, starting from a solved torus. Return None on failure."""
        guess: Torus = replace(solved.torus, omega=omega)
        scaled_system = self.user_system.on_chain(guess.chain).in_units(solved.convergence.units)
        settings = self.policy.newton_settings
        if not scaled_system.is_compiled:  # Its smoothness may have limited the tolerance.
            settings = replace(settings, tolerance=solved.convergence.tolerance)
        grid = solved.convergence.grid
        result = solve_from(scaled_system, settings, self.policy.limits, grid, guess.eps, [guess], patience=patience)
        return result if isinstance(result, SolvedTorus) else None

    def _neighbours(self, user_point: Array) -> Iterator[Array]:
        """Yield nearby points with short decimals, nearest first. Angles change only if all variables are angles."""
        system = self.user_system
        own_rows = range(len(system.definition.own_variables))
        rows = [row for row in own_rows if not system.is_angle[row]] or list(own_rows)
        units = np.array(self.scaled_system.units.variables)
        # A point that is far from 0 moves by fractions of one scaled unit, and not by fractions of its own size.
        scaled_size = min(float(abs(user_point / units)[rows].max()), 1.0) or 1.0
        for offset, row, sign in itertools.product(THROUGH_POINT.neighbour_offsets, rows[::-1], (-1, 1)):
            user_step = offset * scaled_size * units[row]
            decimals = 1 - math.floor(math.log10(user_step))
            neighbour = user_point.copy()
            neighbour[row] = round(float(user_point[row] + sign * user_step), decimals)
            other_rows = [other for other in own_rows if other != row]
            yield onto_level(system, neighbour[:, None], self.user_parameters, other_rows)[:, 0]

    def _seems_to_fill_torus(self, user_point: Array, steps: int) -> bool:
        try:
            return self.fit_orbit(user_point, steps) is not None
        except InputError:  # No time step is short enough to follow this orbit.
            return False

    def _time_step(self, user_point: Array) -> float:
        return float(self._started(user_point)["dt"][0])

    def _started(self, user_point: Array) -> Orbits:
        """Return the orbit of a point at its start, with a time step that is fine enough for a Fourier series."""
        columns = self._scaled_columns(user_point)
        key = user_point.tobytes()
        if key not in self._time_steps:
            self._time_steps[key] = affordable_time_step(
                self.scaled_system, *columns, usual_step_error(self.user_system)
            )
        dt, error = self._time_steps[key]
        return Orbits.start(self.scaled_system, *columns, dt, step_error=error)

    def _scaled_columns(self, user_point: Array) -> tuple[Array, Array]:
        """Return the scaled parameters and the scaled initial condition of one orbit, each as a column."""
        scaled_parameters = self.scaled_system.parameter_columns(self.scaled_parameters)
        return scaled_parameters, self.scaled_system.to_scaled(user_point[:, None])

    def _as_spec_line(self, user_point: Array, free_values: Mapping[str, float] | None = None) -> str:
        """Return the line of a spec that selects a point. Adding 0.0 turns a negative zero into 0."""
        values = self.user_system.definition.named(user_point) | dict(free_values or {})
        return "through: {" + ", ".join(f"{name}: {value + 0.0:.14g}" for name, value in values.items()) + "}"
