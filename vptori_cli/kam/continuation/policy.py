"""What a method decides: where to step next and on what grid, and what to do when an attempt fails.

A policy keeps no state. It decides from the last few tori, so a resumed run goes as an unbroken one would.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Status, Termination
from vptori_cli.fourier.grid import Grid
from vptori_cli.kam.newton.records import FailedAttempt, Plan, SolvedTorus
from vptori_cli.kam.newton.resolution import GridLimits, SpectralExtent
from vptori_cli.kam.newton.settings import NewtonSettings

History = Sequence[SolvedTorus]

# The first step of a run, in natural units of the continued parameter.
FIRST_STEP = 1e-3


class Policy(Protocol):
    """What the continuation loop asks of a method."""

    @property
    def newton_settings(self) -> NewtonSettings: ...

    @property
    def limits(self) -> GridLimits: ...

    @property
    def order(self) -> int:
        """The degree of the predictor."""

    def first_grid(self, d: int, guess: SpectralExtent | None = None) -> Grid:
        """The grid for the torus at the start. `guess` is the spectrum of a good guess, if there is one."""

    def plan(self, history: History, schedule: Schedule) -> Plan | Termination:
        """The first attempt after a success."""

    def retry(self, history: History, schedule: Schedule, plan: Plan, failure: FailedAttempt) -> Plan | Termination:
        """The next attempt after a failure."""


def hopeless(failure: FailedAttempt, plan: Plan) -> Termination | None:
    """The ending for a failure that no larger grid can mend."""
    if failure.status is Status.FLUX:
        reason = f"there is a net flux of {failure.flux:.2g} through the torus at {plan.eps:.6g}"
        return Termination(Status.FLUX, reason, "no invariant torus can exist there; check the equations")
    if failure.status is Status.DEGENERATE:
        reason = f"{failure.reason} near {plan.eps:.6g}"
        return Termination(Status.DEGENERATE, reason, "choose other free parameters, or another ω")
    return None


def grid_termination(limits: GridLimits) -> Termination:
    """The ending when the largest grid is too small."""
    reason = f"the spectrum has outgrown the largest grid (n_max {limits.n_max})"
    return Termination(Status.GRID_LIMIT, reason, f"to go further, run again with --set grid.n_max={2 * limits.n_max}")
