"""Symmetric periodic orbits of a reversible map, found by shooting from the line where the angles are 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.interpolation import lagrange_weights
from vptori_cli.core.step_size import StepSize
from vptori_cli.integrate.orbits import Orbits, integrate_orbits
from vptori_cli.systems.system import System

# The predictor aims to miss the half-way point by this part of a turn. Much more, and Newton finds a neighbour.
_AIM = 2e-3
# The first step in the continued parameter, in its natural unit.
_FIRST_STEP = 1e-5
# An orbit is given up once its step has shrunk to this part of the way covered.
_LEAST_RELATIVE_STEP = 1e-7
# An orbit is given up after this many steps.
_MAX_STEPS = 2000
# A residue is computed again from starts that differ by these parts, which only changes how the orbit is rounded.
_NUDGES = (-(2.0**-50), -(2.0**-52), 2.0**-52, 2.0**-50)


@dataclass(frozen=True)
class SymmetricOrbit:
    """An orbit of `turns` turns in `period` iterates. `unknowns` are its first action and the free parameters."""

    turns: tuple[int, ...]
    period: int
    eps: float
    unknowns: Array
    residue: float


@dataclass(frozen=True)
class SymmetricFamily:
    """One rotation vector (m₁, ..., n) of a map, followed in the continued parameter."""

    system: System
    vector: tuple[int, ...]
    eps_unit: float = 1.0  # the natural unit of that parameter

    def solve(self, eps: float, guess: Array, trust: float = math.inf) -> tuple[SymmetricOrbit, float] | None:
        """The orbit near `guess`, and how far the guess missed. None if that is more than `trust`, or on failure."""
        system, (*turns, period) = self.system, self.vector
        unknowns, misses, periods = np.array(guess), [], system.periods[system.is_angle]
        columns = [int(np.argmin(system.is_angle)), *range(system.n, system.n + system.d - 1)]
        for _ in range(10):
            # By symmetry, half way round the angles have made half their turns. For an odd period that lies between
            # two points.
            shoot = self._shooter(eps, unknowns)
            before = shoot(period // 2, None)
            after = shoot(period % 2, before)
            wound, point = before.wound + after.wound / 2, (before.ends + after.ends) / 2
            miss = (wound[system.is_angle, 0] - periods * np.array(turns) / 2) + point[system.is_angle, 0]
            slopes = (before.tangents + after.tangents)[system.is_angle, :, 0] / 2
            misses.append(float(abs(miss / periods).max()))
            if not (np.isfinite(after.tangents).all() and misses[-1] <= trust):
                return None
            step = np.linalg.lstsq(slopes[:, columns], miss)[0]
            unknowns -= step
            if abs(step).max() < 2e-14 * (1 + abs(unknowns).max()) and misses[-1] < 1e-6:
                residue = _residue(shoot(period // 2, after))
                return SymmetricOrbit(tuple(turns), period, eps, unknowns, residue), misses[0]
            if len(misses) > 2 and misses[-1] > misses[-2] > 1e-6:
                return None
        return None

    def follow(
        self, start: float, guess: Array, direction: int, stop: float | None = None
    ) -> Iterator[list[SymmetricOrbit]]:
        """Continue from a guess of the unknowns at `start`. Each step yields the last few orbits, newest last."""
        first = self.solve(start, guess)
        recent = [first[0]] if first else []
        first_step = _FIRST_STEP * self.eps_unit
        control = StepSize(start, direction, first_step, stop=stop)
        for _ in range(_MAX_STEPS if first else 0):
            yield recent
            result = None
            while not result:
                min_step = _LEAST_RELATIVE_STEP * max(abs(control.eps - start), first_step)
                if control.eps == stop or control.step < min_step:
                    return
                eps = control.next_eps()
                result = self.solve(eps, predicted_unknowns(recent, eps), 10 * _AIM)
                if result:
                    control.accept(min(2.0, (_AIM / (result[1] + 1e-15)) ** 0.25))
                else:
                    control.reject(0.4)
            recent = [*recent[-3:], result[0]]

    def residue_error(self, found: SymmetricOrbit) -> float:
        """How far round-off moves the residue. Beside a separatrix that is far more than the residue itself."""
        # A small action is added to an angle, whose rounding would swallow a nudge in its own last place.
        sizes = np.maximum(abs(found.unknowns), self.system.periods.max() / 4)
        shooters = (self._shooter(found.eps, found.unknowns + nudge * sizes) for nudge in _NUDGES)
        changes = [_residue(shoot(found.period, None)) - found.residue for shoot in shooters]
        return float(np.nan_to_num(np.abs(changes), nan=math.inf).max())

    def points(self, found: SymmetricOrbit) -> Array:
        """The orbit's points, of shape (n, period)."""
        return integrate_orbits(self.system, *self._launch(found.eps, found.unknowns), found.period).path[..., 0]

    def _launch(self, eps: float, unknowns: Array) -> tuple[Array, Array]:
        """The parameters and the first point of an orbit, each as a column."""
        parameters = self.system.parameter_vector(self.system.definition.parameter_values(eps, unknowns[1:]))
        return parameters[:, None], np.where(self.system.is_angle, 0.0, unknowns[0])[:, None]

    def _shooter(self, eps: float, unknowns: Array) -> Callable[[int, Orbits | None], Orbits]:
        """A function that iterates the orbit from its start or from where it has got to, with its derivatives."""
        system, (parameters, start) = self.system, self._launch(eps, unknowns)
        identity = np.eye(system.n, system.n + system.d - 1)[..., None]

        def shoot(count: int, so_far: Orbits | None) -> Orbits:
            point, tangents = (so_far.ends, so_far.tangents) if so_far else (start, identity)
            return integrate_orbits(system, parameters, point, count, tangents=tangents, by_free=True, stored="nothing")

        return shoot


def _residue(orbit: Orbits) -> float:
    n = len(orbit.ends)
    return float(n - np.trace(orbit.tangents[:, :n, 0])) / 4


def predicted_unknowns(orbits: Sequence[SymmetricOrbit], eps: float) -> Array:
    """The unknowns at `eps`, from the polynomial through those of `orbits`."""
    weights = lagrange_weights([found.eps for found in orbits], eps)
    return np.asarray(np.array(weights) @ np.array([found.unknowns for found in orbits]))
