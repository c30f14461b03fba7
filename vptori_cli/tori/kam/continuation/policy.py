"""The interface of a step control, and the terminations that both step controls share.

A policy chooses the next ε and the next grid, both after an accepted torus and after a failure. It keeps no state. It
decides from the last few tori alone, so a resumed run takes the same steps as an uninterrupted run.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Status, Termination
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.kam.newton.records import FailedAttempt, Plan, SolvedTorus
from vptori_cli.tori.kam.newton.resolution import GridLimits, SpectralExtent
from vptori_cli.tori.kam.newton.settings import NewtonSettings

# The last accepted tori of a run, with the latest at the end.
History = Sequence[SolvedTorus]

# The first step of a run, as a multiple of the characteristic scale of the continued parameter.
FIRST_STEP = 1e-3


class Policy(Protocol):
    """The decisions that the continuation loop needs. `adaptive.AdaptivePolicy` documents their arguments."""

    @property
    def newton_settings(self) -> NewtonSettings:
        """The settings of Newton's method."""

    @property
    def limits(self) -> GridLimits:
        """The limits on the size of the grid."""

    @property
    def order(self) -> int:
        """The degree of the predictor."""

    def first_grid(self, d: int, guess: SpectralExtent | None = None) -> Grid:
        """Choose the grid for the first d-torus of a run, given the spectral extent of any good guess."""

    def plan(self, history: History, schedule: Schedule, max_step: float = math.inf) -> Plan | Termination:
        """Choose the attempt that follows an accepted torus by at most `max_step`, or end the run."""

    def retry(self, history: History, schedule: Schedule, plan: Plan, failure: FailedAttempt) -> Plan | Termination:
        """Choose the attempt that follows the failure of `plan`, or end the run."""


def structural_termination(failure: FailedAttempt, plan: Plan) -> Termination | None:
    """Explain a failure whose cause lies in the equations, so that no larger grid can help.

    Parameters
    ----------
    failure
        The result of the failed attempt.
    plan
        The attempt that failed.

    Returns
    -------
    Termination or None
        The termination for a net flux or a degeneracy, or None for any other failure.
    """
    if failure.status is Status.FLUX:
        reason = f"there is a net flux of {failure.flux:.2g} through the torus at {plan.eps:.6g}"
        return Termination(Status.FLUX, reason, "no invariant torus can exist there; check the equations")
    if failure.status is Status.DEGENERATE:
        reason = f"{failure.reason} near {plan.eps:.6g}"
        return Termination(Status.DEGENERATE, reason, "choose other free parameters, or another ω")
    return None


def grid_termination(limits: GridLimits) -> Termination:
    """Return the termination of a run for which the largest grid within `limits` is too small."""
    reason = f"the spectrum has outgrown the largest grid (n_max {limits.n_max})"
    return Termination(Status.GRID_LIMIT, reason, f"to go further, run again with --set grid.n_max={2 * limits.n_max}")
