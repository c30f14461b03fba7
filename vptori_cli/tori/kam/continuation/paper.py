"""The step control and the Newton settings that Fox and Meiss published.

The grid is square, and starts with 128 points on each axis. Each failure doubles that number, up to n_max. The step is
1e-3 on the first grid and 1e-4 on every later grid, as a multiple of the characteristic scale of ε. The predictor is
quadratic. The run ends when an attempt fails on the largest grid.

References
----------
A. M. Fox and J. D. Meiss, Efficient Computation of Invariant Tori in Volume-Preserving Maps, arXiv:1309.7226,
section 2.3.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Termination
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.kam.continuation.policy import FIRST_STEP, History, grid_termination, structural_termination
from vptori_cli.tori.kam.newton.records import FailedAttempt, Plan
from vptori_cli.tori.kam.newton.resolution import GridLimits, SpectralExtent
from vptori_cli.tori.kam.newton.settings import NewtonSettings, Solvability


def paper_newton_settings(tolerance: float, solvability: Solvability) -> NewtonSettings:
    """Return the Newton settings of Fox and Meiss.

    A fixed filter keeps two thirds of each axis, and there is no spectral threshold. An iteration has stalled if three
    steps reduce the residual by less than 5%. One test is added to the published method: the residual on the staggered
    grid must be below ten times the tolerance.

    Parameters
    ----------
    tolerance
        The tolerance for the residual.
    solvability
        The choice of unknowns for the solvability conditions.

    Returns
    -------
    NewtonSettings
        The settings.
    """
    return NewtonSettings(
        tolerance=tolerance,
        solvability=solvability,
        transport_frame=False,
        single_precision=False,
        absolute_threshold=0.0,
        relative_threshold=0.0,
        negligible_mode=1e-3,
        filter=2 / 3,
        alternate_grids=False,
        off_grid_factor=10.0,
        max_tangent_change=math.inf,
        stall_ratio=0.95,
        stall_steps=3,
        min_area=1e-6,
        stretch_on_grid=True,
    )


@dataclass(frozen=True)
class PaperPolicy:
    """The step control of Fox and Meiss. It implements `policy.Policy`."""

    newton_settings: NewtonSettings
    limits: GridLimits
    #: The degree of the predictor.
    order: int = 2
    #: The number of points on each axis of the first grid.
    first_grid_size: int = 128
    #: The step on the first grid, as a multiple of the characteristic scale of ε.
    coarse_step: float = FIRST_STEP
    #: The step on every later grid.
    fine_step: float = 1e-4

    def first_grid(self, d: int, guess: SpectralExtent | None = None) -> Grid:
        """Return the square grid for the first d-torus. The guess is ignored."""
        return self.limits.square(self.first_grid_size, d)

    def plan(self, history: History, schedule: Schedule, max_step: float = math.inf) -> Plan | Termination:
        """Plan one step on the grid of the last torus."""
        return self._step_on(history[-1].convergence.grid, history, schedule, 0, max_step)

    def retry(self, history: History, schedule: Schedule, plan: Plan, failure: FailedAttempt) -> Plan | Termination:
        """Plan one step on a grid of twice the size, or end the run if `plan` had the largest grid."""
        size = min(2 * plan.grid.shape[0], self.limits.n_max)
        if size == plan.grid.shape[0]:
            return structural_termination(failure, plan) or grid_termination(self.limits)
        grid = Grid.regular((size,) * len(plan.grid.shape))
        return self._step_on(grid, history, schedule, plan.rejected + 1, abs(plan.eps - history[-1].torus.eps))

    def _step_on(self, grid: Grid, history: History, schedule: Schedule, rejected: int, max_step: float) -> Plan:
        """Plan the step that belongs to this grid, but not beyond the next output point."""
        last_eps = history[-1].torus.eps
        relative_step = self.coarse_step if grid == self.first_grid(len(grid.shape)) else self.fine_step
        eps = schedule.after(last_eps, min(schedule.step or schedule.unit * relative_step, max_step))
        output_point = schedule.next_output_point(last_eps)
        if output_point is not None:
            eps = min(eps, output_point, key=schedule.distance)
        return Plan(eps=eps, grid=grid, newton_settings=self.newton_settings, rejected=rejected)
