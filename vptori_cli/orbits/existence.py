"""Does the torus with a given ω exist? Orbits are steered onto that ω while they grow longer.

On a torus the twist ∂Ω/∂u settles, and the defect Ω - ω falls as fast as resonances close in on ω. Past breakup
Ω(u) is a staircase, and neither happens. Just at breakup the twist wavers at every length.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from vptori_cli.orbits.birkhoff import Reading, means
from vptori_cli.orbits.regularity import twist_change, unsteadiness
from vptori_cli.systems.system import Array, System

# Defects are in units of the distance to the resonances that an orbit of this length resolves; see `Gauge.unit`.
# Each level's orbits are this many times longer than the last's. There are at least this many, from this length.
_GROWTH, _FEWEST_LEVELS, _SHORTEST = 1.6, 4, 300
# The starts may be this many times further from ω than they claim.
_DOUBT = 8.0
# An orbit that has not settled still holds on at this change of twist and this defect.
_HOLDING = (0.7, 0.5)
# The torus is confirmed by this many orbits that have settled on two levels running, and lost if fewer hold on.
_WITNESSES = 2
# Beside a near resonance all the orbits lose hold for a few levels and then regain it, but not after this many.
_PATIENCE = 4
# Nor is the torus given up before this part of the length, up to which the levels cost little.
_HEARING = 0.03
# A defect below this is mostly the error of the mean, so only half of it is corrected.
_ON_TARGET = 0.2
# A level is repeated until this many orbits are on target. The repeats of
# one level may cost this part of the last level, though one is always allowed, and there are at most this many.
_ENOUGH, _REPEAT_COST, _MOST_REPEATS = 3, 0.25, 16
# Inside a resonance Ω is flat, so a step that gains nothing is doubled, up to this factor.
_MOST_GAIN = 32.0
# No step corrects more than this, or it would jump over the torus.
_MOST_DEFECT = 10.0


class Verdict(IntEnum):
    """What orbits of one length say, from the worst to the best."""

    LOST = 0
    UNDECIDED = 1
    CONFIRMED = 2


@dataclass(frozen=True)
class Gauge:
    """How ω is measured. A length counts a map's iterates, or turns of a flow's fastest angle, of `steps` steps."""

    system: System
    reading: Reading
    rate: float = 1.0  # turns of that angle in a unit of time
    steps: int = 1

    @classmethod
    def of(cls, system: System, reading: Reading, rate: float, dt: float) -> Gauge:
        """The gauge whose steps are no longer than `dt`. A map has no use for that, or for the `rate`."""
        return cls(system, reading, rate, math.ceil(1 / (rate * dt) - 1e-9)) if system.is_flow else cls(system, reading)

    @property
    def freedom(self) -> int:
        """The number of frequencies that can resonate: in a flow, only ratios do."""
        return self.system.d - self.system.is_flow

    def unit(self, length: float) -> float:
        """The distance from a typical ω to the resonances that an orbit of this length resolves."""
        return float(length ** (-1 - 1 / self.freedom))

    def length_resolving(self, defect: float) -> float:
        """The inverse of `unit`."""
        return float(max(defect, 1e-16) ** (-1 / (1 + 1 / self.freedom)))

    def measure(self, parameters: Array, points: Array, normals: Array, length: int) -> tuple[Array, Array]:
        """Ω - ω (m, d) for orbits from `points`, and its derivatives (m, d, d) along `normals` and in the free."""
        dt, to_omega = 1 / (self.rate * self.steps), self.reading.to_omega / self.rate
        found = means(
            self.system, self.reading.signals, parameters, points, length * self.steps, dt, normals[:, None], True
        )
        with np.errstate(all="ignore"):  # a chaotic orbit's tangent vectors overflow
            defects, twists = (to_omega @ found.offsets).T, to_omega @ found.slopes.transpose(2, 0, 1)
        return np.nan_to_num(defects, nan=1.0).clip(-1, 1), np.nan_to_num(twists).clip(-1e100, 1e100)


@dataclass(frozen=True)
class Starts:
    """Where m orbits begin: `parameters` and `points` in columns, and the `normals` along which the points may move.

    `twists` (m, d, d) are theirs on a torus nearby, and steer them. `error` is how far from ω they may be.
    """

    parameters: Array
    points: Array
    normals: Array
    twists: Array
    error: float


@dataclass(frozen=True)
class Trial:
    """A verdict, with the start and the parameter vector of the orbit that came nearest to ω."""

    verdict: Verdict
    point: Array
    parameters: Array


def trial(gauge: Gauge, starts: Starts, length: int, check: Callable[[], None] = lambda: None) -> Trial:
    """Steer the orbits onto ω while they grow to `length`. `check` may raise to end the trial."""
    points, parameters, steering = starts.points.copy(), starts.parameters.copy(), np.linalg.pinv(starts.twists)
    m, d, earlier = points.shape[1], gauge.system.d, starts.twists
    # Shorter orbits would know less than the starts do, and only lead them astray.
    shortest = max(_SHORTEST, gauge.length_resolving(_DOUBT * starts.error))
    gain, before, unheld = np.ones(m), np.zeros((m, d)), 0
    settled, holding = np.zeros((2, m), int)
    for level in range(max(_FEWEST_LEVELS, round(math.log(length / shortest, _GROWTH))), -1, -1):
        now = round(length / _GROWTH**level)
        repeats = min(max(1, int(_REPEAT_COST * length / now)), _MOST_REPEATS)
        for _ in range(1 + repeats):
            check()
            defects, twists = gauge.measure(parameters, points, starts.normals, now)
            size = abs(defects).max(1) / gauge.unit(now)
            gain, before = _gain(gain, defects, before, size), defects
            step = (steering @ defects[..., None])[..., 0].T / np.maximum(1, size / _MOST_DEFECT)
            points -= gain * step[0] * starts.normals
            parameters[: d - 1] -= step[1:]
            # The orbits seek one torus, so those that stray take its free parameters from the others.
            if d > 1 and (guides := size < _HOLDING[1]).any():
                parameters[: d - 1, ~guides] = np.median(parameters[: d - 1, guides], 1)[:, None]
            if (size < _ON_TARGET).sum() >= _ENOUGH:
                break
        change, earlier = twist_change(earlier, twists, np.linalg.det(starts.twists)), twists
        settled = (settled + 1) * (unsteadiness(change, size) < 1)
        holding = (holding + 1) * ((change < _HOLDING[0]) & (size < _HOLDING[1]))
        unheld = 0 if holding.max() > 1 else unheld + 1
        if unheld >= _PATIENCE and now > _HEARING * length and np.sort(size)[1] > _HOLDING[1]:
            break
    verdict = Verdict(sum((count > 1).sum() >= _WITNESSES for count in (holding, settled)))
    best = np.lexsort((size, settled < 2))[0]
    return Trial(verdict, points[:, best], parameters[:, best])


def _gain(gain: Array, defects: Array, before: Array, size: Array) -> Array:
    """The factor on each Newton step: more if the last gained little, and less if it overshot."""
    left = (defects * before).sum(1) / ((before * before).sum(1) + 1e-300)
    gain = np.select([left > 0.6, left < -0.3], [np.clip(2 * gain, 1, _MOST_GAIN), gain / 2], np.maximum(gain, 1))
    return np.where(size < _ON_TARGET, 0.5, gain)
