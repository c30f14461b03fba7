"""Symmetric periodic orbits of a reversible map, found by shooting from the line where the angles are 0."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vptori_cli.native.loop import Loop
from vptori_cli.native.program import Program, Symbolic, Value
from vptori_cli.orbits.iteration import orbit
from vptori_cli.polynomial import lagrange_weights
from vptori_cli.systems.system import Array, System

# The predictor aims to miss the half-way point by this part of a turn. Much more, and Newton finds a neighbour.
_AIM = 2e-3
_FIRST_STEP = 1e-5
_LEAST_RELATIVE_STEP = 1e-7
_MAX_STEPS = 2000
# A residue is computed again from starts that differ by these parts, which only changes how the orbit is rounded.
_NUDGES = (-(2.0**-50), -(2.0**-52), 2.0**-52, 2.0**-50)


@dataclass(frozen=True)
class PeriodicOrbit:
    """An orbit of `turns` turns in `period` iterates. `unknowns` are its first action and the free parameters."""

    turns: tuple[int, ...]
    period: int
    eps: float
    unknowns: Array
    residue: float


@dataclass(frozen=True)
class Family:
    """One rotation vector (m₁, ..., n) of a map, followed in the continued parameter."""

    system: System
    vector: tuple[int, ...]
    eps_unit: float = 1.0  # the natural unit of that parameter

    def solve(self, eps: float, guess: Array, trust: float = math.inf) -> tuple[PeriodicOrbit, float] | None:
        """The orbit near `guess`, and how far the guess missed. None if that is more than `trust`, or on failure."""
        system, (*turns, period) = self.system, self.vector
        n, unknowns, misses = system.n, np.array(guess), []
        columns = [int(np.argmin(system.is_angle)), *range(n, n + system.d - 1)]
        for _ in range(10):
            state, parameters = self._launch(eps, unknowns)
            _shooter(system)(1, steps=np.array([period // 2], float), state=state, parameters=parameters)
            before = state.copy()
            _shooter(system)(1, steps=np.array([period % 2], float), state=state, parameters=parameters)
            # By symmetry, half way round the angles have made half their turns.
            point, wound, slopes = np.split((before + state) / 2, [n, 2 * n])
            periods = system.periods[system.is_angle]
            miss = (wound[system.is_angle] - periods * np.array(turns) / 2) + point[system.is_angle]
            misses.append(float(abs(miss / periods).max()))
            if not (np.isfinite(state).all() and misses[-1] <= trust):
                return None
            step = np.linalg.lstsq(slopes.reshape(n, -1)[system.is_angle][:, columns], miss)[0]
            unknowns -= step
            if abs(step).max() < 2e-14 * (1 + abs(unknowns).max()) and misses[-1] < 1e-6:
                _shooter(system)(1, steps=np.array([period // 2], float), state=state, parameters=parameters)
                return PeriodicOrbit(tuple(turns), period, eps, unknowns, _residue(state, n)), misses[0]
            if len(misses) > 2 and misses[-1] > misses[-2] > 1e-6:
                return None
        return None

    def follow(
        self, start: float, guess: Array, direction: int, stop: float | None = None
    ) -> Iterator[list[PeriodicOrbit]]:
        """Continue from a guess of the unknowns at `start`. Each step yields the last few orbits, newest last."""
        first = self.solve(start, guess)
        recent = [first[0]] if first else []
        step = first_step = _FIRST_STEP * self.eps_unit
        for _ in range(_MAX_STEPS if first else 0):
            yield recent
            last, result = recent[-1].eps, None
            while not result:
                if last == stop or step < _LEAST_RELATIVE_STEP * max(abs(last - start), first_step):
                    return
                eps = stop if stop is not None and abs(stop - last) < 1.2 * step else last + direction * step
                result = self.solve(eps, extrapolate(recent, eps), 10 * _AIM)
                step *= min(2.0, (_AIM / (result[1] + 1e-15)) ** 0.25) if result else 0.4
            recent = [*recent[-3:], result[0]]

    def residue_error(self, found: PeriodicOrbit) -> float:
        """How far round-off moves the residue. Beside a separatrix that is far more than the residue itself."""
        system, n, changes = self.system, self.system.n, []
        # A small action is added to an angle, whose rounding would swallow a nudge in its own last place.
        sizes = np.maximum(abs(found.unknowns), system.periods.max() / 4)
        for unknowns in (found.unknowns + nudge * sizes for nudge in _NUDGES):
            state, parameters = self._launch(found.eps, unknowns)
            _shooter(system)(1, steps=np.array([found.period], float), state=state, parameters=parameters)
            changes.append(_residue(state, n) - found.residue)
        return float(np.nan_to_num(np.abs(changes), nan=math.inf).max())

    def points(self, found: PeriodicOrbit) -> Array:
        """The orbit's points, of shape (n, period)."""
        parameters = self.system.definition.parameter_values(found.eps, found.unknowns[1:])
        return orbit(self.system, parameters, self._start(found.unknowns), found.period, 1.0)[0]

    def _start(self, unknowns: Array) -> Array:
        return np.where(self.system.is_angle, 0.0, unknowns[0])

    def _launch(self, eps: float, unknowns: Array) -> tuple[Array, Array]:
        """The first state of `_shooter`, and its parameters."""
        system, n = self.system, self.system.n
        state = np.r_[self._start(unknowns), np.zeros(n), np.eye(n, n + system.d - 1).ravel()]
        return state, system.vector(system.definition.parameter_values(eps, unknowns[1:]))


def _residue(state: Array, n: int) -> float:
    return float(n - np.trace(state[2 * n :].reshape(n, -1)[:, :n])) / 4


def extrapolate(orbits: Sequence[PeriodicOrbit], eps: float) -> Array:
    """The unknowns at `eps`, from the polynomial through those of `orbits`."""
    weights = lagrange_weights([found.eps for found in orbits], eps)
    return np.asarray(np.array(weights) @ np.array([found.unknowns for found in orbits]))


@lru_cache(maxsize=8)
def _shooter(system: System) -> Loop:
    """Carries the point, the whole periods taken off its angles, and its derivatives in the start and the free."""
    n = system.n

    def write(program: Program) -> None:
        def advance(state: Symbolic, step: Value) -> Symbolic:
            image, jacobian, by_free = system.record(program, state[:n])
            slopes = jacobian @ state[2 * n :].reshape(n, -1)
            slopes[:, n:] += by_free
            turns = system.record_turns(program, image)
            return np.concatenate([image - turns, state[n : 2 * n] + turns, slopes.ravel()])

        first = program.load("state", n * (n + system.d + 1))
        program.store("state", program.repeat(program.constants("steps", 1)[0], first, advance))

    return Loop(write, lanes=1)
