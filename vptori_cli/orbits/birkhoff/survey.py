"""Following many orbits until each is classified, or has used up its budget.

An orbit that `classification.py` leaves undecided goes on from where it stopped. Its length is doubled if it is stored,
and otherwise multiplied by 4, because its averages can then cover only the new stretch. By default it stops at 64 times
its first length, or 16 times for a costly system, and at 2²² steps. An error e in each of N steps of a flow shifts
a phase by about e·N². Unless that is harmless, the allowed error falls tenfold whenever the length has grown fourfold.

The common time step suits a typical orbit. A stored orbit that turns much faster, as near a point vortex, would be
aliased. It gets a shorter time step, which a few trial steps choose. All quantities are in scaled variables.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.orbits.birkhoff.classification import judge, needs_paths
from vptori_cli.orbits.birkhoff.estimates import Doubt
from vptori_cli.orbits.birkhoff.evidence import gather_evidence, start_orbits
from vptori_cli.orbits.birkhoff.kinds import Classification, Kind
from vptori_cli.orbits.integrate.control import COARSE_STEP_ERROR, usual_step_error, worthwhile
from vptori_cli.orbits.integrate.driver import Orbits, follow
from vptori_cli.orbits.integrate.paths import Paths
from vptori_cli.systems.system import System

# No orbit has more steps than this.
MAX_STEPS = 2**22
# The default ratio of the greatest length to the first, for a cheap system and for a costly one.
_MAX_LENGTHENING = (64, 16)
# The allowed error of a step falls as this power of the length.
_REFINEMENT_POWER = math.log(10, 4)
# It need not fall while it shifts a phase by less than this.
_HARMLESS_PHASE = 1e-4
# A rotation about a centre is lengthened until its diffusion is below this value, even if the orbit is regular.
_MAX_ROTATION_DIFFUSION = 1e-5
# A batch has at most this many orbits, or an eighth as many if they are stored.
_BATCH = 2048
# The stored orbits of a batch hold at most this many points, unless a single orbit has more.
_MAX_STORED_POINTS = 2**22
# The number of trial steps that show how fast an orbit turns.
_TRIAL_STEPS = 9
# The orbit of a forced flow keeps at least this many of its periods when its time step is shortened.
_MIN_PERIODS = 64


def classify_orbits(
    system: System,
    parameters: Array,
    starts: Array,
    steps: int,
    dt: float,
    *,
    max_steps: int | None = None,
    step_error: float | None = None,
    frequency_count: int | None = None,
) -> Classification:
    """Follow and classify m orbits. The arguments are as for `Survey`.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> system = load_system("chirikov")
    >>> starts = np.array([[0.0, 0.0], [0.39, 0.02]])
    >>> classify_orbits(system, system.parameter_columns({"eps": 0.3}, 2), starts, 40_000, 1.0).kind.tolist()
    ['torus', 'island']
    """
    frequency_count = frequency_count or system.definition.stated_dimension
    survey = Survey(system, parameters, starts, steps, dt, frequency_count, max_steps, step_error)
    results = Classification.of_escaped(starts.shape[1], system.n, frequency_count)
    for indices, found in survey:
        results.put(indices, found)
    return results


def batches_of(system: System, frequency_count: int, indices: Indices, steps: int) -> list[Indices]:
    """Cut the indices of some orbits into the batches that are followed together for so many steps."""
    size = min(_BATCH // 8, max(1, _MAX_STORED_POINTS // steps)) if needs_paths(system, frequency_count) else _BATCH
    return [indices[first : first + size] for first in range(0, len(indices), size)]


@dataclass(frozen=True)
class Survey:
    """m orbits to be classified. Iterating over it gives the indices and the results of the orbits as they are settled.

    Attributes
    ----------
    system
        The system, in scaled variables.
    parameters, starts : (parameters, m), (n, m)
        The parameters and the initial condition of each orbit.
    steps, dt
        The number of steps with which each orbit begins, which is a multiple of 4, and the time step.
    frequency_count
        The number of frequencies of a regular orbit, without that of a forcing.
    max_steps
        The most steps to which an undecided orbit is lengthened, or None for the default.
    step_error
        The requested error of one step of a flow, or None for `usual_step_error`.
    has_flux
        Whether the system is known to have a net flux. An orbit that drifts is then not lengthened.
    """

    system: System
    parameters: Array
    starts: Array
    steps: int
    dt: float
    frequency_count: int
    max_steps: int | None = None
    step_error: float | None = None
    has_flux: bool = False

    def __iter__(self) -> Iterator[tuple[Indices, Classification]]:
        system = self.system
        for batch in self._batches(np.arange(self.starts.shape[1]), self.steps):
            divisions = self._divisions(batch)
            for division in np.unique(divisions).tolist():
                dt = self.dt / division
                most = self.max_steps or system.budget.amount(*_MAX_LENGTHENING) * self.steps * division
                most = max(self.steps, min(most, MAX_STEPS) // 4 * 4)
                least = (
                    0 if system.is_steady else min(4 * math.ceil(_MIN_PERIODS / dt / 4), self.steps * division, most)
                )
                steps = max(self.steps, least)
                for chosen in self._batches(batch[divisions == division], steps):
                    orbits = start_orbits(
                        system, self.parameters[:, chosen], self.starts[:, chosen], dt, self.step_error
                    )
                    yield from self._settle(chosen, orbits, None, None, steps, most)

    @property
    def _stores(self) -> bool:
        return needs_paths(self.system, self.frequency_count)

    def _batches(self, indices: Indices, steps: int) -> list[Indices]:
        return batches_of(self.system, self.frequency_count, indices, steps)

    def _divisions(self, batch: Indices) -> Indices:
        """Return the power of 2 by which each orbit's time step must be divided, so that it needs at most two parts."""
        if not (self.system.is_flow and self._stores):
            return np.ones(len(batch), int)
        error = max(self.step_error or 0.0, COARSE_STEP_ERROR)
        orbits = Orbits.start(self.system, self.parameters[:, batch], self.starts[:, batch], self.dt, step_error=error)
        parts = []
        for _ in range(_TRIAL_STEPS):
            follow(orbits, 1)
            parts.append(np.where(orbits.is_cut_short, 1, orbits["attempts"]))
        return np.asarray(2 ** np.ceil(np.log2(np.median(parts, 0) / 2)).clip(0), int)

    def _settle(
        self, indices: Indices, orbits: Orbits, paths: Paths | None, centres: Array | None, steps: int, most: int
    ) -> Iterator[tuple[Indices, Classification]]:
        """Follow a batch up to `steps`, give the orbits that are settled, and then lengthen the others."""
        first_error = self.step_error or usual_step_error(self.system)
        lengthening = max(1.0, steps * float(orbits["dt"][0]) / (self.steps * self.dt))
        refined = max(first_error / lengthening**_REFINEMENT_POWER, min(first_error, _HARMLESS_PHASE / steps**2))
        orbits.step_error = worthwhile(self.system, refined)
        with np.errstate(all="ignore"):  # Some orbits may escape.
            evidence = gather_evidence(orbits, steps, self._stores, paths)
            found, estimates = judge(evidence, self.starts[:, indices], self.frequency_count, centres)
        # A longer orbit would meet the same singularity, stay on its saddle, or drift in the same way.
        is_final = (found.doubt == Doubt.INTEGRATION) | (found.doubt == Doubt.SADDLE)
        is_final |= (found.doubt == Doubt.DRIFT) & self.has_flux
        is_blurred = np.isfinite(found.rotation) & (estimates.diffusion > _MAX_ROTATION_DIFFUSION)
        longer = min(steps * (2 if self._stores else 4), most)
        # The averages over a stretch that is shorter than the last would be worse.
        can_lengthen = longer > steps if self._stores else longer - steps > evidence.stretch
        goes_on = (
            (found.kind == Kind.UNDECIDED) & ~is_final | is_blurred & (found.kind != Kind.PERIODIC)
        ) & can_lengthen
        yield indices[~goes_on], found.take(~goes_on)

        waiting = [
            (chosen, evidence.paths and evidence.paths.take(chosen))
            for chosen in self._batches(np.flatnonzero(goes_on), longer)
        ]
        del evidence, paths  # The points of the settled orbits must not stay in memory.
        while waiting:
            chosen = waiting[0][0]
            centres = None if estimates.centres is None else estimates.centres[chosen]
            yield from self._settle(indices[chosen], orbits.take(chosen), waiting.pop(0)[1], centres, longer, most)
