"""The error of an orbit's rotation vector Ω against a target ω, and the derivative of that error.

Suppose that ρ ratios of frequencies can resonate (ρ = 1 for a circle of a map). By Dirichlet's theorem on simultaneous
approximation, a typical ω lies at a distance of about

    r(N) = N^(−1 − 1/ρ)

from the rational vectors with denominators up to N. An orbit of length N therefore resolves the structure of phase
space down to the distance r(N) in frequency, which is called its resolution. With Ω computed as a weighted Birkhoff
average (see `averages.py`), the two quantities that are measured are

    the frequency error    e = max_i |Ω_i − ω_i| / r(N),
    the twist              T = ∂Ω/∂(s, λ),

where s is the displacement of the initial condition across the torus and λ holds the d − 1 free parameters. T is a
d × d matrix. A length N counts the iterates of a map, the periods of a forced flow, or the turns of a steady flow.
All quantities are in scaled variables.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.rotation.resonance import NearResonance, near_resonances
from vptori_cli.orbits.birkhoff.averages import Observables, WeightedAverages, weighted_averages
from vptori_cli.orbits.birkhoff.batching import OrbitQueue
from vptori_cli.orbits.integrate.lanes import max_lanes
from vptori_cli.systems.levels import along_level, onto_level
from vptori_cli.systems.system import System

# A weighted average separates two frequencies once the orbit has lasted for this many of their beats.
_BEATS_TO_RESOLVE = 4
# An average can be wrong by the whole distance to an unresolved resonance. A length is unreliable if this distance is
# more than so many resolutions. For the golden mean the distance is never more than 36 resolutions.
_MAX_UNRESOLVED_DISTANCE = 40
# The results of escaped and chaotic orbits are clipped to these sizes, so that later arithmetic stays finite.
_LARGEST_DEFECT = 1e30
_LARGEST_TWIST = 1e60
# Orbits with fewer steps take less time than it costs to pass them through the queue.
_MIN_QUEUED_STEPS = 20_000


@dataclass(frozen=True)
class Window:
    """The averages of m orbits over one averaging window, which is a segment of `length` iterates or turns.

    Attributes
    ----------
    length
        The length N of the segment.
    defects : (m, d)
        Ω − ω, in turns for each iterate or turn.
    twists : (m, d, d)
        The derivatives of the defects across the torus (column 0) and with respect to the free parameters.
    parameters : (parameters, m)
        The parameters of each orbit.
    averages
        The raw averages, with the last points and tangent vectors, from which the orbits can be continued.
    """

    length: int
    defects: Array
    twists: Array
    parameters: Array
    averages: WeightedAverages

    def take(self, index: Indices) -> Window:
        """Return the window of the orbits with the given indices."""
        return Window(
            length=self.length,
            defects=self.defects[index],
            twists=self.twists[index],
            parameters=self.parameters[:, index],
            averages=self.averages.take(index),
        )

    @property
    def growth(self) -> Array:
        """The largest component (m,) of each orbit's final tangent vectors, which is infinite after an overflow."""
        return np.asarray(np.nan_to_num(abs(self.averages.tangents), nan=math.inf).max((0, 1)))


def turning_rate(system: System, omega: Array) -> float:
    """Return the number of turns in a unit of time, which defines how the length of an orbit is counted.

    Parameters
    ----------
    system
        The system, in scaled variables.
    omega : (d,)
        The rotation vector.

    Returns
    -------
    float
        1 for a map or a forced flow. For a steady flow it is the smaller of two frequencies, or the largest of any
        other number, because the return map at this rate resolves resonances as an ordinary map does.
    """
    if not system.is_steady:
        return 1.0
    return float(abs(omega).min() if len(omega) == 2 else abs(omega).max())


@dataclass(frozen=True)
class FrequencyEstimator:
    """Measures Ω − ω and the twist along orbits. Threads that use one estimator share its `OrbitQueue`.

    Attributes
    ----------
    system
        The system, in scaled variables.
    observables
        The signals from which the frequencies are measured. Their expected values define ω.
    rate
        The number of turns in a unit of time.
    steps
        The number of time steps in a turn, which is 1 for a map.
    resonances
        The resonances to which ω comes nearest.
    """

    system: System
    observables: Observables
    rate: float = 1.0
    steps: int = 1
    resonances: tuple[NearResonance, ...] = ()

    @classmethod
    def of(
        cls, system: System, observables: Observables, rate: float, dt: float, omega: Sequence[float] = ()
    ) -> FrequencyEstimator:
        """Build an estimator.

        Parameters
        ----------
        system, observables, rate
            As in the attributes. A map ignores `rate`.
        dt
            The longest time step allowed. A map ignores it.
        omega
            The target rotation vector, if its near resonances should be taken into account.

        Returns
        -------
        FrequencyEstimator
        """
        resonances = tuple(near_resonances(tuple(omega), system.is_flow)) if omega else ()
        if not system.is_flow:
            return cls(system, observables, resonances=resonances)
        # A flow's distance from a resonance is given relative to its fastest frequency. Here it must count turns.
        resonances = tuple(replace(each, miss=each.miss * max(map(abs, omega)) / rate) for each in resonances)
        steps = math.ceil(1 / (rate * dt) - 1e-9)
        return cls(system, observables, rate=rate, steps=steps, resonances=resonances)

    def resolution(self, length: float) -> float:
        """Return r(N) = N^(−1 − 1/ρ), the distance in frequency that an orbit of length N resolves."""
        return float(length ** (-1 - 1 / self.system.frequency_ratio_count))

    def length_resolving(self, distance: float) -> float:
        """Return the length N for which r(N) equals the given distance."""
        return float(distance ** (-1 / (1 + 1 / self.system.frequency_ratio_count)))

    def has_unresolved_resonance(self, length: int) -> bool:
        """Return whether a near resonance can spoil the averages of this length, even on the torus itself.

        Parameters
        ----------
        length
            The length N of the orbits.

        Returns
        -------
        bool
            True if some mode j has the beat frequency δ = |j·ω − integer| with δ·N < 4, so that the window does not
            resolve it, and δ/|j| > 40·r(N), so that the resulting error matters.
        """
        unresolved = (each for each in self.resonances if each.miss * length < _BEATS_TO_RESOLVE)
        distances = (each.miss / math.hypot(*each.resonance.mode) for each in unresolved)
        return max(distances, default=0.0) > _MAX_UNRESOLVED_DISTANCE * self.resolution(length)

    def frequency_errors(self, window: Window) -> Array:
        """Return e = max |Ω − ω| / r(N) for each orbit of a window, with the shape (m,)."""
        return np.asarray(abs(window.defects).max(1) / self.resolution(window.length))

    def measure(self, parameters: Array, points: Array, normals: Array, length: int) -> Window:
        """Follow m orbits for one window.

        Parameters
        ----------
        parameters : (parameters, m)
            The parameters of each orbit.
        points, normals : (n, m)
            The initial conditions, and the directions across the torus. Both are first projected onto the level set of
            any conserved quantity.
        length
            The length N of the window.

        Returns
        -------
        Window
        """
        named = self.system.parameters_by_name(parameters)
        points = onto_level(self.system, points, named)
        normals = along_level(self.system, points, named, normals)
        # The tangent vectors for the free parameters start at zero.
        tangents = np.zeros((len(points), self.system.d, points.shape[1]))
        tangents[:, 0] = normals
        return self._window(parameters, points, tangents, length)

    def next_window(self, window: Window) -> Window:
        """Continue the orbits of a window, with their tangent vectors, for a disjoint window of the same length."""
        last = window.averages
        return self._window(window.parameters, last.ends, last.tangents, window.length)

    @cached_property
    def _queue(self) -> OrbitQueue:
        return OrbitQueue(self._averages, max_lanes(self.system, self.system.d))

    def _averages(self, parameters: Array, points: Array, tangents: Array, length: int) -> WeightedAverages:
        return weighted_averages(
            self.system,
            self.observables.signals,
            parameters,
            points,
            count=length * self.steps,
            dt=1 / (self.rate * self.steps),
            tangents=tangents,
            by_free=True,
            carried=True,
        )

    def _window(self, parameters: Array, points: Array, tangents: Array, length: int) -> Window:
        if self.system.compiled and length * self.steps >= _MIN_QUEUED_STEPS:
            averages = self._queue.averages(parameters, points, tangents, length)
        else:
            averages = self._averages(parameters, points, tangents, length)
        to_omega = self.observables.to_omega / self.rate
        with np.errstate(all="ignore"):  # The tangent vectors of a chaotic orbit overflow.
            defects = (to_omega @ averages.offsets).T
            twists = to_omega @ averages.slopes.transpose(2, 0, 1)
        return Window(
            length=length,
            defects=np.nan_to_num(defects, nan=_LARGEST_DEFECT).clip(-_LARGEST_DEFECT, _LARGEST_DEFECT),
            twists=np.nan_to_num(twists).clip(-_LARGEST_TWIST, _LARGEST_TWIST),
            parameters=parameters,
            averages=averages,
        )
