"""The ordered periodic orbits whose rotation numbers are the convergents of a torus's, at any ε.

A torus with one frequency ratio is a circle of a return map. For a steady flow, that circle is the curve on which the
faster angle is 0, and its rotation number is the ratio of the slower frequency to the faster one. For a forced flow,
the phase of the forcing takes the place of the faster angle.

The first orbit, of period 12 or more, is guessed from a Fourier torus as xᵢ = k(i p/q), and is continued in ε. Each
longer orbit is then guessed from the one before it at the same ε (see `periodic.refinement`).

A steady flow may have a free parameter that holds the frequencies themselves fixed, and not only their ratio. That
parameter is then corrected from one orbit to the next, so that the mean return time stays that of the torus.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.breakup.greene.criterion import CRITERION, Residue
from vptori_cli.core.arrays import Array
from vptori_cli.core.rotation.fraction import convergents
from vptori_cli.core.step_size import StepSize
from vptori_cli.orbits.integrate.control import ROUND_OFF_STEP_ERROR
from vptori_cli.orbits.scaling.tori import to_scaled_variables
from vptori_cli.periodic.minimizing import OrderedOrbit, minimizing_orbit
from vptori_cli.periodic.ordering import FEW_POINTS, Rotation
from vptori_cli.periodic.precise import has_precise_mismatches
from vptori_cli.periodic.refinement import next_convergent_orbit
from vptori_cli.periodic.return_map import ReturnMap
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.observables import time_step_on
from vptori_cli.tori.fourier.torus import Torus


@dataclass(frozen=True)
class ConvergentSettings:
    """The limits on the orbits of the convergents. Each is described in the comment above it."""

    #: The most iterates or time steps in one orbit, for a cheap system and for a costly one.
    max_steps: tuple[int, int] = (1_000_000, 100_000)
    #: A narrow bracket may have orbits this long, if the system is a cheap map with precise mismatches.
    max_precise_period: int = 4_000_000
    #: The relative error of one time step, for the same two. Its sum over an orbit must stay below the jump J between
    #: the ends of the orbit (see `periodic.pinned`).
    step_error: tuple[float, float] = (ROUND_OFF_STEP_ERROR, 1e-12)
    #: No orbit with a longer period is continued in ε from the Fourier torus.
    max_continued_period: int = 20_000
    #: If the orbit before it gives no good guess, an orbit up to this period is continued from the torus instead.
    max_retried_period: int = 1000
    #: The search for the first orbit ends when the continuation has failed for this many convergents.
    max_failures: int = 3
    #: The continuation in ε ends after this many rejected steps, which halve the step.
    max_rejections: int = 12
    #: The relative change of the free parameter with which the slope of the return time is measured.
    free_difference: float = 1e-6
    #: The number of corrections of the free parameter at each ε of the continuation.
    free_corrections: int = 2


CONVERGENTS = ConvergentSettings()


@dataclass(frozen=True)
class ConvergentOrbit:
    """An ordered hyperbolic orbit, with the return map that it belongs to.

    `time_slope` is the derivative of the mean return time in the free parameter, or 0 if there is no such parameter.
    `earlier` is the orbit from which this one was guessed.
    """

    return_map: ReturnMap
    orbit: OrderedOrbit
    time_slope: float = 0.0
    earlier: OrderedOrbit | None = None

    @property
    def eps(self) -> float:
        """The value of the continued parameter."""
        return self.return_map.parameters[self.return_map.system.definition.continued]

    @property
    def residue(self) -> Residue:
        """The rotation number and the residue of the orbit."""
        orbit = self.orbit
        return Residue(orbit.rotation.turns, orbit.rotation.period, orbit.residue, orbit.error)


class ConvergentOrbits:
    """The periodic orbits that approach one torus.

    Parameters
    ----------
    system, torus
        A system and a torus of it with one frequency ratio, in the user's variables.

    Attributes
    ----------
    system, torus
        The same, in scaled variables.
    rotation_number
        The turns of the circle in one return.
    circle_axis
        The component of θ that goes round the circle.
    rotations, short_rotations
        The convergents with periods of 12 or more, and the shorter ones if the circle winds round an angle.
    max_period
        The longest period that can be afforded.
    """

    def __init__(self, system: System, torus: Torus) -> None:
        self.system, self.torus = to_scaled_variables(system, torus)
        system = self.system
        omega = self.torus.omega
        # A flow returns when its faster angle has made a turn. For a forced flow that angle is the time.
        self._return_axis = int(abs(omega).argmax()) if system.is_steady else 1
        self.circle_axis = 1 - self._return_axis
        frequency = abs(float(omega[self._return_axis])) if system.is_flow else 1.0
        self.rotation_number = float(omega[self.circle_axis]) / frequency

        error = system.budget.between(*CONVERGENTS.step_error)
        self._first_map = ReturnMap(system, self.torus.parameters, time_step_on(system, self.torus, error))
        if not system.budget.is_tight:
            # The integrator's error is systematic and acts as a net flux, so it must be well below the round-off.
            self._first_map = self._first_map.refined()
        self._return_time = 1 / frequency if system.is_steady else self._first_map.segment_time
        steps = self._first_map.step_count(np.array([self._return_time]))
        self.max_period = system.budget.amount(*CONVERGENTS.max_steps) // steps

        winding = self.torus.winding[:, self.circle_axis]
        winds = winding.any() and not self._first_map.has_charts
        rotations = [
            Rotation(turns, period, winding * ~system.is_time if winds else None)
            for turns, period in convergents(self.rotation_number, CRITERION.last_period)
        ]
        self.rotations = [rotation for rotation in rotations if rotation.period >= FEW_POINTS]
        self.short_rotations = [rotation for rotation in rotations if rotation.period < FEW_POINTS and winds]
        # For each period, the orbits that have been continued from the torus.
        self._continued: dict[int, list[ConvergentOrbit]] = {}

    def allow_periods_to(self, period: int) -> None:
        """Raise `max_period` towards a period, as far as round-off and memory allow."""
        if period > self.max_period and not self.system.budget.tightness and has_precise_mismatches(self.system):
            self.max_period = min(period, CONVERGENTS.max_precise_period)

    def at(self, eps: float, max_step: float = math.inf) -> Iterator[ConvergentOrbit]:
        """Yield the orbits at one value of ε, the shortest first, until one fails or is too long.

        The first convergents are skipped if they have no orbit, as happens where the twist is weak.

        Parameters
        ----------
        eps
            The value of the continued parameter.
        max_step
            The longest step of the continuation in ε.
        """
        known = None
        failures = 0
        for rotation in self.rotations:
            if rotation.period > self.max_period or failures == CONVERGENTS.max_failures:
                return
            found = self.following(known, rotation) if known else None
            if not found and not (known and rotation.period > CONVERGENTS.max_retried_period):
                found = self.from_torus(rotation, eps, max_step)
            if found:
                yield found
            elif known:
                return
            elif self._continued.get(rotation.period):  # The orbit exists beside the torus, but was lost on the way.
                failures += 1
            known = found

    def following(self, known: ConvergentOrbit, rotation: Rotation) -> ConvergentOrbit | None:
        """Return the orbit of the next convergent at the same ε, or None if it is not found."""
        return_map = self._corrected_map(known)
        orbit = next_convergent_orbit(return_map, known.orbit, rotation, earlier=known.earlier)
        return replace(known, return_map=return_map, orbit=orbit, earlier=known.orbit) if orbit else None

    def from_torus(self, rotation: Rotation, eps: float, max_step: float = math.inf) -> ConvergentOrbit | None:
        """Return an orbit that is continued in ε from the Fourier torus, or None if that fails."""
        if rotation.period > CONVERGENTS.max_continued_period:
            return None
        if rotation.period not in self._continued:
            first = self._beside_torus(rotation)
            self._continued[rotation.period] = [first] if first else []
        orbits = self._continued[rotation.period]
        if not orbits:
            return None
        found = self.continued(min(orbits, key=lambda orbit: abs(orbit.eps - eps)), eps, max_step)
        if found:
            orbits.append(found)
        return found

    def continued(self, start: ConvergentOrbit, eps: float, max_step: float = math.inf) -> ConvergentOrbit | None:
        """Continue an orbit to another value of ε. Return None if Newton's method cannot follow it."""
        step = min(abs(eps - start.eps), max_step)
        control = StepSize(start.eps, 1 if eps > start.eps else -1, step, max_step, stop=eps)
        current = start
        rejections = 0
        while control.eps != eps:
            found = self._solved(current, self._map_at(control.next_eps(), self._free_values(current.return_map)))
            found = found and self._with_return_time(found)
            if found:
                current = found
                control.accept(1.5)
                continue
            rejections += 1
            if rejections > CONVERGENTS.max_rejections:
                return None
            control.step = min(control.step, abs(eps - control.eps))
            control.reject(0.5)
        return current

    def _beside_torus(self, rotation: Rotation) -> ConvergentOrbit | None:
        """Return the orbit at the ε of the Fourier torus."""
        points = self._circle_points(rotation.period)[:, rotation.ranks]
        guess = self._first_map.cycle_through(points, np.full(rotation.period, self._return_time))
        orbit = minimizing_orbit(self._first_map, guess, rotation)
        return self._with_return_time(ConvergentOrbit(self._first_map, orbit)) if orbit else None

    def _circle_points(self, count: int) -> Array:
        """Return k at `count` equally spaced phases of the circle. One FFT sums the series, with its modes aliased."""
        torus = self.torus
        folded = np.zeros((count, self.system.n), complex)
        np.add.at(folded, torus.modes[:, self.circle_axis] % count, torus.coefficients.T)
        points = count * np.fft.ifft(folded, axis=0).real.T
        points += np.outer(torus.winding[:, self.circle_axis], np.arange(count) / count)
        points[self.system.is_time] = torus.mean[self.system.is_time, None]
        return np.asarray(points)

    def _solved(self, known: ConvergentOrbit, return_map: ReturnMap) -> ConvergentOrbit | None:
        """Return the same orbit of a nearby return map."""
        cycle = known.orbit.pinned.cycle
        guess = return_map.cycle_through(cycle.points, cycle.durations)
        orbit = minimizing_orbit(return_map, guess, known.orbit.rotation)
        return replace(known, return_map=return_map, orbit=orbit) if orbit else None

    def _map_at(self, eps: float, free_values: Array) -> ReturnMap:
        return replace(self._first_map, parameters=self.system.definition.parameter_values(eps, free_values))

    def _free_values(self, return_map: ReturnMap) -> Array:
        return self.system.free_values(return_map.parameters)

    def _with_return_time(self, known: ConvergentOrbit) -> ConvergentOrbit | None:
        """Correct the user's free parameter, if there is one, until the mean return time is that of the torus."""
        if not (self.system.is_steady and self.system.definition.own_free):
            return known
        free_values = self._free_values(known.return_map)
        change = CONVERGENTS.free_difference * max(1.0, abs(free_values[0]))
        shifted = self._solved(known, self._map_at(known.eps, free_values + change))
        if shifted is None:
            return None
        found: ConvergentOrbit | None = replace(known, time_slope=(_mean_time(shifted) - _mean_time(known)) / change)
        for _ in range(CONVERGENTS.free_corrections):
            found = found and self._solved(found, self._corrected_map(found))
        return found

    def _corrected_map(self, known: ConvergentOrbit) -> ReturnMap:
        """Return the orbit's map after one Newton step in the free parameter."""
        if not known.time_slope:
            return known.return_map
        change = (self._return_time - _mean_time(known)) / known.time_slope
        return self._map_at(known.eps, self._free_values(known.return_map) + change)


def _mean_time(known: ConvergentOrbit) -> float:
    return float(known.orbit.pinned.cycle.durations.mean())
