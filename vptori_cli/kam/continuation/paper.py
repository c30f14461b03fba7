"""The method as Fox and Meiss published it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Termination
from vptori_cli.fourier.grid import Grid
from vptori_cli.kam.continuation.policy import FIRST_STEP, History, grid_termination, hopeless
from vptori_cli.kam.newton.records import FailedAttempt, Plan
from vptori_cli.kam.newton.resolution import GridLimits, SpectralExtent
from vptori_cli.kam.newton.settings import NewtonSettings, Solvability

# The points on each axis of the first grid.
_FIRST_SIZE = 128
# The step, in natural units, once the first grid has failed.
_FINE_STEP = 1e-4


def paper_newton_settings(tolerance: float, solvability: Solvability) -> NewtonSettings:
    """The rules of Fox and Meiss, section 2.3. The check between the grid points is an addition."""
    return NewtonSettings(
        tolerance,
        solvability,
        transport=False,
        single_precision=False,
        noise_cut=0.0,
        relative_cut=0.0,
        negligible=1e-3,
        filter=2 / 3,
        alternate=False,
        slack=10.0,
        trust=math.inf,
        progress=0.95,
        patience=3,
        min_area=1e-6,
        stretch_on_grid=True,
    )


@dataclass(frozen=True)
class PaperPolicy:
    """Square grids that double at each failure, and two fixed steps."""

    newton_settings: NewtonSettings
    limits: GridLimits
    order: int = 2

    def first_grid(self, d: int, guess: SpectralExtent | None = None) -> Grid:
        return Grid.regular((min(max(_FIRST_SIZE, self.limits.n_min), self.limits.n_max),) * d)

    def plan(self, history: History, schedule: Schedule) -> Plan | Termination:
        return self._plan(history, schedule, history[-1].convergence.grid, 0)

    def retry(self, history: History, schedule: Schedule, plan: Plan, failure: FailedAttempt) -> Plan | Termination:
        size = min(2 * plan.grid.shape[0], self.limits.n_max)
        if size == plan.grid.shape[0]:
            return hopeless(failure, plan) or grid_termination(self.limits)
        return self._plan(history, schedule, Grid.regular((size,) * len(plan.grid.shape)), plan.rejected + 1)

    def _plan(self, history: History, schedule: Schedule, grid: Grid, rejected: int) -> Plan:
        last = history[-1].torus.eps
        step = schedule.step or schedule.unit * (FIRST_STEP if grid == self.first_grid(len(grid.shape)) else _FINE_STEP)
        eps, landing = schedule.after(last, step), schedule.next_landing(last)
        return Plan(
            eps if landing is None else min(eps, landing, key=schedule.distance), grid, self.newton_settings, rejected
        )
