"""The invariant torus through a given point, whose rotation vector is not known in advance.

1. Classify the orbit of the point (see `orbits.birkhoff.classification`). A chaotic, periodic or escaped orbit has no
   torus.
2. Fit a Fourier series to the orbit (see `orbit_fits.py`). It has 2¹⁶ steps and, if that fails, 2²⁰ steps. A costly
   system has 2¹¹, 2¹³ and 2¹⁵ steps. No orbit is shorter than the one that showed it to be regular.
3. Refine the series at fixed ω by the parameterization method.
4. The measured ω has a small error, so the refined torus misses the point, and its free parameters differ from the
   given values. Correct ω by the chord method on these d mismatches, with a finite-difference Jacobian, for at most 5
   steps or until they are below 1e-10. Accept the torus if they are below 1e-8, or if the next correction of ω would be
   below the tolerance of the solver.

A costly system is spared what is likely to be wasted. A point that returns within 12 turns is refused at once (see
`orbits.birkhoff.returns`), and a system in the plane tries the fits to a short orbit before step 1. A function that is
not smooth may limit the tolerance (see `tori.kam.initial.rough_function`).

If the point has no torus, the error says what its orbit does instead, and names a point nearby that works.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError, NotFoundError
from vptori_cli.core.rotation.resonance import nearest_resonance
from vptori_cli.core.rotation.robust import robust_near
from vptori_cli.core.status import Status, Termination
from vptori_cli.orbits.birkhoff.chains import MAX_PERIOD
from vptori_cli.orbits.birkhoff.kinds import Classification, Kind
from vptori_cli.orbits.scaling.tori import to_scaled_variables
from vptori_cli.systems.levels import onto_level
from vptori_cli.systems.system import System
from vptori_cli.systems.units import LOOSEST_TOLERANCE
from vptori_cli.tori.analysis.fitting import fits_short_orbits
from vptori_cli.tori.analysis.locating import nearest_point
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.kam.continuation.policy import Policy
from vptori_cli.tori.kam.initial.first_torus import correct_torus
from vptori_cli.tori.kam.initial.rough_function import Effort, SmoothnessLimit
from vptori_cli.tori.kam.newton.records import SolvedTorus
from vptori_cli.tori.kam.newton.single_torus import least_twist, solve_from
from vptori_cli.tori.start.orbit_fits import PointOrbit, describe_resonance, parameters_on_chain

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ThroughPointSettings:
    """The constants of the search for the torus through a point. Each is described in the comment above it."""

    #: The steps of the orbits that are fitted in turn. Each pair is for a cheap system and for a costly one. The last
    #: is also the limit of the classification.
    orbit_steps: tuple[tuple[int, int], ...] = ((2**16, 2**11), (2**20, 2**13), (2**20, 2**15))
    #: The orbit of a costly system is first searched for a return during this many turns.
    return_turns: int = 12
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

# The kinds of orbit to which no series is fitted.
_WITHOUT_TORUS = (Kind.CHAOTIC, Kind.ESCAPED, Kind.PERIODIC)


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

    @property
    def scaled_parameters(self) -> dict[str, float]:
        """The values of the parameters for `scaled_system`."""
        return self.scaled_system.units.to_scaled_parameters(self.user_system.definition, self.user_parameters)

    @property
    def _lengths(self) -> list[int]:
        return [self.user_system.budget.amount(*steps) for steps in THROUGH_POINT.orbit_steps]

    def through(self, user_point: Array) -> SolvedTorus | SmoothnessLimit:
        """Find and verify the torus through a point, by the steps in the module's docstring.

        Parameters
        ----------
        user_point : (n,)
            The point, which must lie on the level set of any conserved quantity.

        Returns
        -------
        SolvedTorus or SmoothnessLimit
            The torus, or the best torus that the smoothness of a Python function allows.

        Raises
        ------
        InputError
            If no torus was found. The message says what the orbit does instead.
        """
        orbit = self._orbit(user_point)
        system = self.user_system
        if system.budget.is_tight and not system.is_steady and (period := orbit.period(THROUGH_POINT.return_turns)):
            raise InputError(
                f"the orbit of this point is periodic, of period {period}, so it fills no torus; "
                "periodic_orbit describes it, and a point further from it may lie on a torus"
            )
        result = self._solve(orbit)
        if isinstance(result, SolvedTorus | SmoothnessLimit):
            return result
        if system.is_flow and system.budget.is_tight:  # Trying the neighbours would take minutes.
            raise InputError(result.message)

        promising = filter(self._seems_to_fill_torus, self._neighbours(user_point))
        for neighbour in itertools.islice(promising, THROUGH_POINT.max_neighbours_solved):
            if isinstance(self._solve(self._orbit(neighbour)), SolvedTorus):
                raise NotFoundError(f"{result.message}; a point nearby that works is {self._as_spec_line(neighbour)}")
        raise NotFoundError(f"{result.message}; no point nearby works either; a scan shows where orbits are regular")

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
            finder = replace(
                self,
                user_system=self.user_system.on_chain(guess.chain),
                user_parameters=parameters_on_chain(self.user_system, self.user_parameters, guess.chain),
            )
            return finder._correct_omega(solved, user_point, patience)

        is_rough = self.user_system.budget.is_tight or fits_short_orbits(self.user_system)  # The orbit was short.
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
            other = self._solve_at_omega(solved, np.r_[robust.omega, solved.torus.omega[len(omega) :]])
            if other:
                free_values = {name: other.torus.parameters[name] for name in definition.own_free}
                point_on_other, _ = self._nearest_point(other, user_point)
                message += f"; for that, use {self._as_spec_line(point_on_other, free_values)}"
            elif distance != THROUGH_POINT.robust_distances[-1]:
                continue
            log.info("%s", message)
            return

    def _orbit(self, user_point: Array) -> PointOrbit:
        return PointOrbit.of(self.scaled_system, self.user_parameters, user_point)

    def _solve(self, orbit: PointOrbit) -> SolvedTorus | Termination:
        """Try each fit in turn. Return the torus, or the cause of the last failure."""
        user_point = orbit.user_point
        limits: list[SmoothnessLimit] = []

        def is_final(solved: SolvedTorus | Termination) -> bool:
            """A torus that is too rough to be continued may only show that its guess was poor."""
            if isinstance(solved, SmoothnessLimit) and solved.best.convergence.tolerance > LOOSEST_TOLERANCE:
                limits.append(solved)
                return False
            return isinstance(solved, SolvedTorus | SmoothnessLimit)

        def best_limit() -> SmoothnessLimit | None:
            return min(limits, key=lambda limit: limit.best.convergence.residual, default=None)

        for guess in orbit.short_fits():
            if is_final(solved := self.verify(guess, user_point)):
                return solved
        if limits and self.user_system.budget.is_tight:
            return best_limit() or solved

        lengths = self._lengths
        if lengths[-1] * orbit.dt < THROUGH_POINT.min_turns:
            reason = (
                f"this flow needs {1 / orbit.dt:,.0f} steps a turn, which is too many to find an orbit's frequencies"
            )
            return Termination(Status.TOO_STIFF, reason)
        found = orbit.classify(lengths[-1])
        if found.regular[0]:
            lengths = [max(length, found.steps[0]) for length in lengths]
        failure = None
        for guess in () if found.kind[0] in _WITHOUT_TORUS else filter(None, orbit.fits(found, lengths)):
            if is_final(solved := self.verify(guess, user_point)):
                return solved
            failure = solved if isinstance(solved, Termination) else None
        return best_limit() or self._describe_orbit(found, failure)

    def _describe_orbit(self, found: Classification, failure: Termination | None = None) -> Termination:
        """Say what one classified orbit does, and why Newton's method failed if it was tried."""
        period = int(np.nan_to_num(found.period[0]))
        of_period = f", of period {period}" if period else ""
        unfitted = "its frequencies don't make a torus, as when `conserved` lacks a quantity"
        if found.kind[0] == Kind.ISLAND:
            description = f"lies in {describe_resonance(self.scaled_system, found)}"
            if period > MAX_PERIOD:
                description += f", and only chains up to period {MAX_PERIOD} are followed"
            elif not failure:
                description += ", but no Fourier series fits it"
        elif failure:
            description = "seems to fill a torus"
        else:
            description = {
                Kind.ESCAPED: "escapes, or leaves the system's domain",
                Kind.CHAOTIC: "is chaotic: a tangent vector grows exponentially",
                Kind.PERIODIC: f"is periodic{of_period}, so it fills no torus",
                Kind.TORUS: f"is regular, but {unfitted}",
                Kind.UNDECIDED: f"could not be shown to be regular or chaotic, because {found.doubt[0]}",
            }[found.kind[0]]
        if failure:
            return replace(failure, reason=f"the orbit of this point {description}, but {failure.reason}")
        return Termination(Status.NO_TORUS, f"the orbit of this point {description}")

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
        # The smoothness of a function may have limited the tolerance.
        settings = replace(self.policy.newton_settings, tolerance=solved.convergence.tolerance)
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

    def _seems_to_fill_torus(self, user_point: Array) -> bool:
        try:
            orbit = self._orbit(user_point)
        except InputError:  # No time step is short enough to follow this orbit.
            return False
        found = orbit.classify(orbit.first_steps)
        return found.kind[0] in (Kind.TORUS, Kind.ISLAND) and any(orbit.fits(found, self._lengths[:1]))

    def _as_spec_line(self, user_point: Array, free_values: Mapping[str, float] | None = None) -> str:
        """Return the line of a spec that selects a point. Adding 0.0 turns a negative zero into 0."""
        values = self.user_system.definition.named(user_point) | dict(free_values or {})
        return "through: {" + ", ".join(f"{name}: {value + 0.0:.14g}" for name, value in values.items()) + "}"
