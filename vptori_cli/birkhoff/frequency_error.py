"""How far orbits are from a given ω, and how that changes across the torus."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from vptori_cli.birkhoff.averages import Observables, WeightedAverages, weighted_averages
from vptori_cli.core.arrays import Array, Indices
from vptori_cli.rotation.resonance import NearResonance, near_resonances
from vptori_cli.systems.levels import along_level, onto_level
from vptori_cli.systems.system import System

# The window of a mean tells two frequencies apart after this many beats.
_BEATS = 4
# A mean can be out by the whole distance to an unresolved resonance. A length is unreliable if that distance is more
# than this many resolutions. For the golden mean it is never more than 36.
_BLINDING = 40


@dataclass(frozen=True)
class Window:
    """What m orbits show over `length` iterates or turns.

    `defects` (m, d) are Ω - ω. `twists` (m, d, d) are their derivatives across the torus and in the free parameters.
    """

    length: int
    defects: Array
    twists: Array
    parameters: Array
    means: WeightedAverages

    def of(self, index: Indices) -> Window:
        """The same for some of the orbits."""
        found = WeightedAverages(*(getattr(self.means, field.name)[..., index] for field in fields(WeightedAverages)))
        return Window(self.length, self.defects[index], self.twists[index], self.parameters[:, index], found)

    @property
    def growth(self) -> Array:
        """The length of each orbit's longest tangent vector at the end."""
        return np.asarray(np.nan_to_num(abs(self.means.tangents), nan=math.inf).max((0, 1)))


def turning_rate(system: System, omega: Array) -> float:
    """How often a flow returns to the section whose map resolves resonances as an ordinary map does."""
    if not system.is_steady:
        return 1.0
    return float(abs(omega).min() if len(omega) == 2 else abs(omega).max())


@dataclass(frozen=True)
class FrequencyEstimator:
    """How ω is measured. A length counts a map's iterates, or a flow's turns, each of `steps` steps."""

    system: System
    reading: Observables
    rate: float = 1.0  # turns in a unit of time
    steps: int = 1
    resonances: tuple[NearResonance, ...] = ()  # those that ω comes nearest to

    @classmethod
    def of(
        cls, system: System, reading: Observables, rate: float, dt: float, omega: Sequence[float] = ()
    ) -> FrequencyEstimator:
        """The averaging whose steps are no longer than `dt`. A map has no use for that, or for the `rate`."""
        if not system.is_flow:
            return cls(system, reading, resonances=tuple(near_resonances(tuple(omega), False)) if omega else ())
        # A flow's misses are relative to its fastest frequency, and here they count turns.
        found = near_resonances(tuple(omega), True) if omega else []
        near = tuple(replace(each, miss=each.miss * max(map(abs, omega)) / rate) for each in found)
        return cls(system, reading, rate, math.ceil(1 / (rate * dt) - 1e-9), near)

    def resolution(self, length: float) -> float:
        """The distance from a typical ω to the resonances that an orbit of this length resolves."""
        return float(length ** (-1 - 1 / self.system.frequency_ratio_count))

    def length_resolving(self, distance: float) -> float:
        """The inverse of `resolution`."""
        return float(distance ** (-1 / (1 + 1 / self.system.frequency_ratio_count)))

    def is_blind(self, length: int) -> bool:
        """Whether a near resonance may put the means of this length far out, even on the torus itself.

        Until an orbit has lasted a few beats with a resonance, it can't tell ω from that, however far off it is.
        """
        unresolved = (each for each in self.resonances if each.miss * length < _BEATS)
        distances = (each.miss / math.hypot(*each.resonance.mode) for each in unresolved)
        return max(distances, default=0.0) > _BLINDING * self.resolution(length)

    def misses(self, window: Window) -> Array:
        """How far each orbit is from ω, in units of the window's resolution."""
        return np.asarray(abs(window.defects).max(1) / self.resolution(window.length))

    def measure(self, parameters: Array, points: Array, normals: Array, length: int) -> Window:
        """Follow orbits from `points` (n, m), with their derivatives along `normals` and in the free parameters.

        Both are first put into the level of any conserved quantity.
        """
        named = self.system.parameters_by_name(parameters)
        points = onto_level(self.system, points, named)
        normals = along_level(self.system, points, named, normals)
        return self._window(parameters, points, normals[:, None], length, carried=False)

    def go_on(self, window: Window) -> Window:
        """The next window of the same orbits, which shares no iterate with this one."""
        return self._window(window.parameters, window.means.ends, window.means.tangents, window.length, carried=True)

    def _window(self, parameters: Array, points: Array, tangents: Array, length: int, carried: bool) -> Window:
        count, dt = length * self.steps, 1 / (self.rate * self.steps)
        found = weighted_averages(
            self.system, self.reading.signals, parameters, points, count, dt, tangents, True, carried=carried
        )
        to_omega = self.reading.to_omega / self.rate
        with np.errstate(all="ignore"):  # a chaotic orbit's tangent vectors overflow
            defects, twists = (to_omega @ found.offsets).T, to_omega @ found.slopes.transpose(2, 0, 1)
        defects, twists = np.nan_to_num(defects, nan=1e30).clip(-1e30, 1e30), np.nan_to_num(twists).clip(-1e60, 1e60)
        return Window(length, defects, twists, parameters, found)
