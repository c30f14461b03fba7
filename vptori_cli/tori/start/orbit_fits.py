"""The orbit of one point: its kind, and the Fourier series that fit it.

The spectral lines of a stored orbit give ω, the winding and the coefficients (see `orbits.birkhoff.basic_frequencies`
and `tori.analysis.fitting`).

If the orbit lies in an island chain, the map is replaced by the iterate that fixes each island. The classification
gives the period of the chain. The spectrum of the iterate gives its shift, and any chain of islands inside it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.chain import Chain
from vptori_cli.core.monitor import checkpoint
from vptori_cli.orbits.birkhoff.basic_frequencies import basic_frequencies
from vptori_cli.orbits.birkhoff.chains import MAX_PERIOD, accelerator_chain, inner_chain
from vptori_cli.orbits.birkhoff.estimates import Doubt
from vptori_cli.orbits.birkhoff.kinds import Classification, Kind
from vptori_cli.orbits.birkhoff.returns import first_returns
from vptori_cli.orbits.birkhoff.survey import MAX_STEPS, classify_orbits
from vptori_cli.orbits.integrate.control import usual_step_error
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.paths import Paths, store_paths
from vptori_cli.orbits.integrate.time_step import affordable_time_step
from vptori_cli.orbits.scaling.tori import user_torus_of
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.fitting import fits_short_orbits, torus_of, torus_of_short_orbit
from vptori_cli.tori.fourier.torus import Torus


@dataclass(frozen=True)
class OrbitFitSettings:
    """The lengths of the orbits. Each pair is for a cheap system and for a costly one."""

    #: The classification of an orbit begins with this many iterates of a map, or turns of a flow.
    first_iterates: tuple[int, int] = (2**14, 2**11)
    first_turns: tuple[int, int] = (512, 64)
    #: A forced flow is sampled at least so many times in a period, or else the harmonics of a rough torus would alias.
    min_phases: tuple[int, int] = (32, 1)
    #: The most steps of an orbit whose spectrum is fitted.
    max_fit_steps: tuple[int, int] = (MAX_STEPS, 2**15)
    #: Where a torus can be fitted to a short orbit, orbits of these numbers of iterates or periods are tried.
    short_orbit_turns: tuple[int, ...] = (72, 144)


ORBIT_FITS = OrbitFitSettings()


def first_steps(system: System, dt: float) -> int:
    """Return the steps with which the classification of an orbit begins, which are a multiple of 4."""
    turns = system.budget.amount(*(ORBIT_FITS.first_turns if system.is_flow else ORBIT_FITS.first_iterates))
    return min(4 * math.ceil(turns / dt / 4), MAX_STEPS)


def parameters_on_chain(system: System, user_parameters: Mapping[str, float], chain: Chain) -> dict[str, float]:
    """Return the parameters for the tori of a chain. The unit of time of a forced flow is then the chain's period."""
    definition = system.definition
    parameters = dict(user_parameters)
    if definition.forcing and definition.time_scale:
        parameters[definition.time_scale] = definition.forcing * chain.period
    return parameters


def describe_resonance(system: System, found: Classification) -> str:
    """Name the island or the tube of one classified orbit, in words that can follow "lies in"."""
    period = found.period[0]
    if found.omega.shape[1] == 1:
        return f"an island chain of period {period:.0f}" if period > 1 else "an island"
    if not np.isfinite(found.resonance[0]).all():
        return "a tube"
    *mode, integer = (int(value) for value in found.resonance[0])
    terms = " ".join(f"{'-' if j < 0 else '+'} {abs(j)}·ω{i + 1}" for i, j in enumerate(mode) if j)
    omega = ", ".join(f"{value:.9g}" for value in found.omega[0] / system.units.time)
    return f"a tube of the resonance {terms.removeprefix('+ ')} = {integer}, with ω = ({omega})"


@dataclass(frozen=True)
class PointOrbit:
    """The orbit of one point. The tori that fit it are in the user's variables, and have not been verified.

    Attributes
    ----------
    system
        The system in scaled variables.
    user_parameters, user_point
        The values of the parameters and the initial condition (n,), in the user's variables.
    dt, step_error
        A time step that is fine enough for a Fourier series, and the requested error of a step.
    max_period
        An orbit in a chain of more islands than this has no fit.
    """

    system: System
    user_parameters: Mapping[str, float]
    user_point: Array
    dt: float = 1.0
    step_error: float | None = None
    max_period: int = MAX_PERIOD

    @classmethod
    def of(cls, system: System, user_parameters: Mapping[str, float], user_point: Array) -> PointOrbit:
        """Choose the time step for an orbit. Raise an `InputError` if no step is short enough."""
        orbit = cls(system, user_parameters, user_point)
        dt, error = affordable_time_step(system, *orbit._columns, usual_step_error(system))
        if system.is_time.any():
            dt = min(dt, 1 / system.budget.amount(*ORBIT_FITS.min_phases))
        return replace(orbit, dt=dt, step_error=error)

    @property
    def first_steps(self) -> int:
        """The steps with which a classification begins."""
        return first_steps(self.system, self.dt)

    def period(self, turns: int) -> int | None:
        """Return the period of a map's or a forced flow's orbit, if it returns within so many iterates or periods."""
        orbit = Orbits.start(self.system, *self._columns, self.dt, step_error=self.step_error)
        found = first_returns(orbit, round(turns / self.dt)).get(0)
        return round(found.time) if found else None

    def classify(self, max_steps: int) -> Classification:
        """Classify the orbit, and lengthen it up to `max_steps` while it is undecided."""
        checkpoint("classifying the orbit")
        steps = min(self.first_steps, 4 * math.ceil(max_steps / 4))
        return classify_orbits(
            self.system, *self._columns, steps, self.dt, max_steps=max_steps, step_error=self.step_error
        )

    def short_fits(self) -> Iterator[Torus]:
        """Yield the least-squares fits to short orbits, if `fits_short_orbits` holds."""
        turns = ORBIT_FITS.short_orbit_turns if fits_short_orbits(self.system) else ()
        for paths in self._paths([round(count / self.dt) for count in turns]):
            torus = torus_of_short_orbit(self.system, paths.points[0], self.dt, self._scaled_parameters)
            if torus:
                yield user_torus_of(self.system, torus)

    def fits(self, found: Classification, lengths: Sequence[float]) -> Iterator[Torus | None]:
        """Yield the series from the spectrum, or None, at each of some numbers of steps. `found` classifies the orbit.

        The series end early if the orbit escapes, or proves to lie in a chain that is not followed.
        """
        system = self.system
        most = system.budget.amount(*ORBIT_FITS.max_fit_steps)
        steps = sorted({4 * math.ceil(min(length, most) / 4) for length in lengths})
        orbit: PointOrbit | None = self
        if found.drift.any() and not system.is_flow and found.kind[0] != Kind.TORUS:
            parameters, start = self._columns
            orbit = self.on_chain(accelerator_chain(system, parameters[:, 0], start[:, 0]) or system.chain)
        elif found.period[0] > 1:
            chain = inner_chain(system, int(found.period[0]))
            orbit = self.on_chain(chain) if chain.period <= self.max_period else None
        if orbit:
            yield from orbit._spectral_fits(steps, may_be_island=found.kind[0] != Kind.TORUS)

    def on_chain(self, chain: Chain) -> PointOrbit:
        """Return the same orbit under the iterate that fixes each island of a chain."""
        system = self.system
        return replace(
            self,
            system=system.on_chain(chain),
            user_parameters=parameters_on_chain(system, self.user_parameters, chain),
            dt=self.dt * system.chain.period / chain.period if system.is_flow else self.dt,
        )

    def _spectral_fits(self, lengths: Sequence[int], may_be_island: bool) -> Iterator[Torus | None]:
        system = self.system
        for paths in self._paths(lengths):
            found = basic_frequencies(system, *paths.of(0), self.dt, system.definition.stated_dimension)
            if found.doubt == Doubt.NOT_REPRODUCED:
                yield None
                continue
            basis = found.lines.basis()
            period = max(found.period, 1) if may_be_island else 1
            slip = basis.slip if basis and period == 1 else np.zeros(system.n)
            if period > 1 or slip.any():
                chain = inner_chain(system, period, slip)
                if may_be_island and chain.period <= self.max_period:
                    yield from self.on_chain(chain)._spectral_fits(lengths, may_be_island)
                return
            if basis and len(basis.omega) == system.d:
                yield user_torus_of(system, torus_of(system, found.lines.spectrum, basis, self._scaled_parameters))
            else:
                yield None

    def _paths(self, lengths: Sequence[int]) -> Iterator[Paths]:
        """Yield the stored orbit as it reaches each length, unless it has escaped."""
        orbits = Orbits.start(self.system, *self._columns, self.dt, step_error=self.step_error)
        pieces = []
        for steps in lengths:
            checkpoint(f"following an orbit for {steps:,} steps, to fit a Fourier series")
            pieces.append(store_paths(orbits, steps - orbits.steps))
            if orbits.is_cut_short[0] or orbits.escaped[0]:
                return
            pieces = [Paths.joined(pieces)]
            yield pieces[0]

    @property
    def _scaled_parameters(self) -> dict[str, float]:
        return self.system.units.to_scaled_parameters(self.system.definition, self.user_parameters)

    @property
    def _columns(self) -> tuple[Array, Array]:
        """The scaled parameters and the scaled initial condition, each as a column."""
        return self.system.parameter_columns(self._scaled_parameters), self.system.to_scaled(self.user_point[:, None])
