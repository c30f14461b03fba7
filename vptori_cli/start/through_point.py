"""The torus through a point: its orbit gives ω and a series, and Newton's method does the rest."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.analysis.fitting import fits_short_orbits, torus_of, torus_of_short_orbit
from vptori_cli.analysis.locating import nearest_point
from vptori_cli.birkhoff.chains import MAX_PERIOD, chain_of
from vptori_cli.birkhoff.classification import classify_orbits
from vptori_cli.birkhoff.frequency_analysis import OrbitAnalysis, analyze_orbit
from vptori_cli.checks import smoothness
from vptori_cli.core.arrays import Array
from vptori_cli.core.chain import Chain
from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Status, Termination
from vptori_cli.fourier.torus import Torus
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.integrate.time_step import FINE_STEP_ERROR, PYTHON_STEP_ERROR, time_step
from vptori_cli.kam.continuation.policy import Policy
from vptori_cli.kam.initial.first_torus import correct_torus
from vptori_cli.kam.newton.records import SolvedTorus
from vptori_cli.kam.newton.single_torus import solve_from
from vptori_cli.rotation.resonance import nearest_resonance
from vptori_cli.rotation.robust import robust_near
from vptori_cli.scaling.tori import to_scaled_variables, user_torus_of
from vptori_cli.systems.levels import onto_level
from vptori_cli.systems.system import System

log = logging.getLogger(__name__)

# The lengths of orbit that are tried.
_LENGTHS = (2**16, 2**20)
# The lengths for a Python function, which costs a thousand times more a step.
_SLOW_LENGTHS = (2**11, 2**13, 2**15)

# Where it can be, such an orbit is first fitted over only this many iterates or periods.
_SHORT_TURNS = 72
# An orbit of fewer turns than this has no spectrum to speak of.
_FEWEST_TURNS = 32
# The torus must pass this near the point and its free parameters, in working units.
_WITHIN = 1e-8
# ω is corrected until the torus passes this near, or for a few steps.
_AIM = 1e-10
# The change in ω that shows how the torus moves with it.
_NUDGE = 1e-7
# It is at least this many times the tolerance, or the torus would not move.
_ABOVE_TOLERANCE = 100
# Where a point fails, others are tried this far away, as parts of its size.
_OFFSETS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4)
# The torus is solved for through at most this many of those points.
_MOST_SOLVED = 3
# A robust ω is sought this far away, and then nearer, until its torus is found from this one.
_ROBUST = (1e-3, 1e-4, 1e-5)
# It is mentioned only if its nearest resonance, for its order, is this many times further away.
_FURTHER = 1.5
_FATES = {
    "escapes": "escapes, or leaves the domain of the formulas",
    "chaotic": "is chaotic: it has no sharp frequencies",
    "blurred": "shows no sign of chaos, but its frequencies are not sharp, as near a resonance or the edge of chaos",
    "periodic": "is periodic{period}",
    "curve": "fills less than a torus: it has too few independent frequencies, as when `conserved` lacks a quantity",
    "island": "lies on an island chain{period}",
    "unknown": "seems regular, but its frequencies don't make a torus, for an unknown cause",
}


@dataclass(frozen=True)
class TorusFinder:
    """Finds tori through points, with the given values of all the parameters.

    Points and tori are in the user's units. Orbits are followed in those of `scaled_system`.
    """

    system: System
    parameters: Mapping[str, float]
    policy: Policy
    scaled_system: System

    @property
    def to_scaled_parameters(self) -> dict[str, float]:
        return self.scaled_system.units.to_scaled_parameters(self.system.definition, self.parameters)

    def through(self, point: Array) -> SolvedTorus:
        """The verified torus, or an InputError that says what the orbit does instead."""
        if place := smoothness.undefined_place(self.system, point[:, None], self.parameters):
            raise InputError(place)
        lengths = _LENGTHS if self.system.is_compiled else _SLOW_LENGTHS
        if isinstance(found := self._solve(point, lengths), SolvedTorus):
            return found
        if self.system.is_flow and not self.system.is_compiled:  # a search nearby would take minutes
            raise InputError(found.message)
        promising = (p for p in self._neighbours(point) if self._is_promising(p, lengths[0]))
        works = (
            p for p in itertools.islice(promising, _MOST_SOLVED) if isinstance(self._solve(p, lengths), SolvedTorus)
        )
        other = next(works, None)
        if other is None:
            raise InputError(f"{found.message}; no point nearby works either; a scan shows where orbits are regular")
        raise InputError(f"{found.message}; a point nearby that works is {self.written(other)}")

    def mention_resonance(self, found: SolvedTorus, point: Array) -> None:
        """Tell of the nearest resonance, and of a torus nearby that is further from all of them."""
        definition, torus = self.system.definition, found.torus
        omega, steady = definition.to_spec_omega(torus.omega.tolist()), definition.is_steady
        near = nearest_resonance(omega, steady)
        if (period := torus.chain.period) > 1:
            each = "periods of the forcing" if definition.forcing else "iterates"
            log.info("the point is in a chain of %d islands, so ω counts the turns in %d %s", period, period, each)
        log.info("found ω = %s%s", ", ".join(f"{value:.12g}" for value in omega), f"; {near}" if near else "")
        for within in _ROBUST if not definition.drifts else ():
            robust = robust_near(omega, steady, within)
            if not robust or max(abs(np.subtract(robust.omega, omega))) * found.convergence.units.time < _WITHIN:
                return
            its_own = nearest_resonance(robust.omega, steady)
            if not near or (its_own and its_own.quality < _FURTHER * near.quality):
                return  # it is no further from the resonances that matter
            # A Python function is too costly to solve for a torus that nobody has asked for.
            is_cheap = self.system.is_compiled
            moved = self._moved(found, np.r_[robust.omega, torus.omega[len(omega) :]]) if is_cheap else None
            if moved or within == _ROBUST[-1] or not is_cheap:
                message = f"{robust} is nearby, and may last longer"
                if moved:
                    free = {name: moved.torus.parameters[name] for name in definition.own_free}
                    message += f"; for that, use {self.written(self._foot(moved, point)[0], free)}"
                log.info("%s", message)
                return

    def written(self, point: Array, more: Mapping[str, float] | None = None) -> str:
        """The line of a spec."""
        values = self.system.definition.named(point) | dict(more or {})
        return "through: {" + ", ".join(f"{name}: {value + 0.0:.14g}" for name, value in values.items()) + "}"

    def _time_step(self, point: Array) -> float:
        error = FINE_STEP_ERROR if self.system.is_compiled else PYTHON_STEP_ERROR
        return time_step(self.scaled_system, *self._columns(point), error)

    def _columns(self, point: Array) -> tuple[Array, Array]:
        """The parameters and the start of a point's orbit, as the orbit engine takes them."""
        return self.scaled_system.parameter_columns(self.to_scaled_parameters), self.scaled_system.to_scaled(
            point[:, None]
        )

    def guess(self, point: Array, length: int) -> Torus | None:
        """The series of the torus that a point's orbit seems to fill, in an island or not."""
        found, chain = self._motion(point, length, self._time_step(point))
        if chain:
            return self.on_chain(chain).guess(point, length)
        if found.kind != "torus":
            return None
        return user_torus_of(self.scaled_system, torus_of(self.scaled_system, found, self.to_scaled_parameters))

    def verified(self, guess: Torus, point: Array | None) -> SolvedTorus | Termination:
        """The torus from an orbit's series, made to pass through the point if one is given; or why there is none."""
        solved = correct_torus(self.system, self.policy, guess, is_rough=not self.system.is_compiled)
        if isinstance(solved, Termination) or point is None:
            return solved
        centred = self.on_chain(guess.chain)._centred(solved, point)
        return centred or Termination(Status.STALLED, "the series could not be made to pass through the point")

    def on_chain(self, chain: Chain) -> TorusFinder:
        """The same for the tori in the islands of a chain."""
        parameters, definition = dict(self.parameters), self.system.definition
        if definition.forcing and definition.time_scale:
            parameters[definition.time_scale] = definition.forcing * chain.period
        return TorusFinder(self.system.on_chain(chain), parameters, self.policy, self.scaled_system.on_chain(chain))

    def _motion(self, point: Array, length: int, dt: float) -> tuple[OrbitAnalysis, Chain | None]:
        orbit = integrate_orbits(self.scaled_system, *self._columns(point), length, dt)
        found = analyze_orbit(self.scaled_system, orbit.path[..., 0], orbit.moves[..., 0], dt)
        return found, chain_of(self.scaled_system, self.to_scaled_parameters, found, orbit.path[..., 0])

    def _is_promising(self, point: Array, length: int) -> bool:
        try:
            return self.guess(point, length) is not None
        except InputError:  # no time step can follow it
            return False

    def _fate(self, point: Array, found: OrbitAnalysis, length: int, dt: float) -> Termination:
        """What an orbit that fills no torus does, in words."""
        kind: str = found.kind
        if (
            kind == "blurred"
            and not classify_orbits(self.scaled_system, *self._columns(point), length, dt, lambda _: None).regular[0]
        ):
            kind = "chaotic"
        period = f", of period {found.period * self.system.chain.period}" if found.period else ""
        if kind == "island" and (found.period or 0) * self.system.chain.period > MAX_PERIOD:
            period += f", and only those up to period {MAX_PERIOD} are followed"
        return Termination(Status.NO_TORUS, "the orbit of this point " + _FATES[kind].format(period=period))

    def _solve(self, point: Array, lengths: tuple[int, ...]) -> SolvedTorus | Termination:
        """The torus, or what went wrong with the longest orbit."""
        dt = self._time_step(point)
        if fits_short_orbits(self.system):
            path = integrate_orbits(self.scaled_system, *self._columns(point), round(_SHORT_TURNS / dt), dt).path[
                ..., 0
            ]
            guess = torus_of_short_orbit(self.scaled_system, path, dt, self.to_scaled_parameters)
            if guess and isinstance(
                solved := self.verified(user_torus_of(self.scaled_system, guess), point), SolvedTorus
            ):
                return solved
        reason = f"this flow needs {1 / dt:,.0f} steps a turn, which is too many to find the frequencies of an orbit"
        fault = Termination(Status.TOO_STIFF, reason)
        for length in (length for length in lengths if length * dt >= _FEWEST_TURNS):
            found, chain = self._motion(point, length, dt)
            if chain:
                return self.on_chain(chain)._solve(point, lengths)
            if found.kind != "torus":
                if found.kind == "escapes" or length == lengths[-1]:
                    return self._fate(point, found, length, dt)
                continue
            guess = user_torus_of(self.scaled_system, torus_of(self.scaled_system, found, self.to_scaled_parameters))
            if isinstance(solved := self.verified(guess, point), SolvedTorus):
                return solved
            fault = replace(solved, reason=f"the orbit of this point seems to fill a torus, but {solved.reason}")
        return fault

    def _centred(self, solved: SolvedTorus, point: Array) -> SolvedTorus | None:
        """Correct ω, which the orbit gives only so well, by Newton's method on how the torus misses the point."""
        system, count = self.system, self.system.definition.stated_dimension

        def misses(found: SolvedTorus | None) -> Array:
            if not found:
                return np.full(system.d, np.nan)
            changes = system.parameter_vector(found.torus.parameters) - system.parameter_vector(self.parameters)
            return np.append(self._foot(found, point)[1], changes[: system.free_count] / found.convergence.units.free)

        miss, slopes = misses(solved), None
        for _ in range(5):
            if abs(miss).max() < _AIM:
                break
            omega = solved.torus.omega
            if slopes is None:
                size = max(_NUDGE, _ABOVE_TOLERANCE * solved.convergence.tolerance)
                nudges = size * abs(omega).max() * np.eye(system.d)[:count]
                slopes = np.array([misses(self._moved(solved, omega + nudge)) - miss for nudge in nudges]).T
            if not np.isfinite(slopes).all():
                break
            change, time = np.linalg.lstsq(slopes, miss)[0] @ nudges, solved.convergence.units.time
            if abs(change).max() * time < solved.convergence.tolerance:  # the residual would not show it
                return solved
            if not (moved := self._moved(solved, omega - change)):
                break
            solved, miss = moved, misses(moved)
        return solved if abs(miss).max() < _WITHIN else None

    def _foot(self, solved: SolvedTorus, point: Array) -> tuple[Array, float]:
        """The torus's point that is nearest to `point`, and the signed distance in the torus's working units."""
        scaled_system, torus = to_scaled_variables(self.system, solved.torus, solved.convergence.units)
        nearest, distance = nearest_point(scaled_system, torus, scaled_system.to_scaled(point))
        return scaled_system.to_user(nearest), distance

    def _moved(self, solved: SolvedTorus, omega: Array) -> SolvedTorus | None:
        torus: Torus = replace(solved.torus, omega=omega)
        scaled_system = self.system.on_chain(torus.chain).in_units(solved.convergence.units)
        found = solve_from(
            scaled_system, self.policy.newton_settings, self.policy.limits, solved.convergence.grid, torus.eps, [torus]
        )
        return found if isinstance(found, SolvedTorus) else None

    def _neighbours(self, point: Array) -> Iterator[Array]:
        """Points with short decimals, nearest first. The angles stay as they are, unless there is nothing else."""
        own = range(len(self.system.definition.own_variables))
        rows = [row for row in own if not self.system.is_angle[row]] or list(own)
        units = np.array(self.scaled_system.units.variables)
        # A point far from 0 in its own units moves by parts of one unit, and not of its distance.
        size = min(float(abs(point / units)[rows].max()), 1.0) or 1.0
        for offset, row, sign in itertools.product(_OFFSETS, rows[::-1], (-1, 1)):
            other, step = point.copy(), offset * size * units[row]
            other[row] = round(float(point[row] + sign * step), 1 - math.floor(math.log10(step)))
            still = [each for each in own if each != row]
            yield onto_level(self.system, other[:, None], self.parameters, still)[:, 0]
