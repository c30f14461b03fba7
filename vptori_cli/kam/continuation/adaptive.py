"""The adaptive method: steps that shrink towards breakup, on grids fitted to the spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Status, Termination
from vptori_cli.fourier.grid import Grid
from vptori_cli.kam.continuation.policy import FIRST_STEP, History, grid_termination, hopeless
from vptori_cli.kam.newton.metric import has_a_wide_frame
from vptori_cli.kam.newton.records import FailedAttempt, Plan
from vptori_cli.kam.newton.resolution import GridLimits, SpectralExtent
from vptori_cli.kam.newton.settings import FULL_GRID_COARSENESS, NewtonSettings


@dataclass(frozen=True)
class _Pace:
    """How boldly to go."""

    # A step covers this part of the estimated distance to breakup, or half of that on the largest grid.
    fraction: float
    # That distance is estimated from this many past steps. The spectrum sometimes stops growing for one step.
    lookback: int
    # The grid is this many times wider than the last spectrum.
    headroom: float
    # See `Scheme.coarseness`.
    coarseness: float
    # On grids of fewer points a failure costs so little that each step is twice the last.
    doubling_below: int
    # Corrections are made in single precision on grids below this part of the largest.
    single_below: float


# These set the reach and the speed.

# Towards breakup, a long step or a rounded correction leaves errors in nearly resonant modes. The residual can't
# see them, and they later widen the spectrum. A run to a `stop` can afford that until it meets trouble.
_CAREFUL = _Pace(fraction=0.2, lookback=2, headroom=1.4, coarseness=5.0, doubling_below=0, single_below=0.15)
_BRISK = _Pace(fraction=0.36, lookback=1, headroom=1.25, coarseness=1.0, doubling_below=1500, single_below=0.4)
# A torus that the user asked for is polished, which needs a roomier grid than its first corrections do. An attempt that
# got below this residual is finished on that grid, and not begun again.
_NEARLY = 1e-8
# The spectrum's bulk grows roughly like (ε_cr - ε) to minus this power.
_BULK_EXPONENT = 0.85
# One step may differ from the last only by these factors, or the predictor's nodes are badly spaced.
_STEP_CHANGE = (0.4, 2.0)

# These decide when to give up. They cost or save time at the end of a run, and hardly move its reach.

# A failure on the largest grid may be a passing resonance. Give up once this many of the last tori have had one.
_SETBACKS = 3
# Give up on one torus after this many failed attempts, if the largest grid was too small for two of them.
_TRIES_ON_FULL_GRID = 4
# On the largest grid, a step shorter than this part of the gap to breakup is not worth an attempt.
_FUTILE = 0.015
# That gap is taken as at most this part of the way covered, which is what a million points usually leave.
_USUAL_GAP = 0.005
# A larger grid is tried this often before a shorter step, or after as many shorter steps have failed.
_TRIES_OF_ONE_CURE = 3
# By now the step has shrunk, or the grid grown, a thousandfold.
_MAX_REJECTED = 12
# Steps smaller than this part of the distance covered no longer change any estimate.
_LEAST_RELATIVE_STEP = 1e-7
# A fixed step may be divided down to this part of itself.
_LEAST_SUBSTEP = 1 / 20
# These matter little.
# A first step that has failed twice is divided by this.
_WILD_GUESS = 8

# The points on each axis of the first grid, for a circle or a 2-torus.
_FIRST_SIZE = 32
# The points on each axis of the first grid, in more dimensions.
_FIRST_SIZE_BEYOND_2D = 16
# A series from an orbit lacks its faintest modes, so its grid is this far ahead of it.
_GUESS_HEADROOM = 2.0
# A step is lengthened by up to this much to reach a value that must be hit.
_LENGTHENING = 1.2


@dataclass(frozen=True)
class AdaptivePolicy:
    """The default policy."""

    newton_settings: NewtonSettings
    limits: GridLimits
    order: int = 3

    def first_grid(self, d: int, guess: SpectralExtent | None = None) -> Grid:
        if guess and guess.decay_indicator:
            return self.limits.fit(guess, _GUESS_HEADROOM)
        size = _FIRST_SIZE if d <= 2 else _FIRST_SIZE_BEYOND_2D
        return Grid.regular((min(max(size, self.limits.n_min), self.limits.n_max),) * d)

    def plan(self, history: History, schedule: Schedule) -> Plan | Termination:
        last, pace = history[-1], self._pace(history, schedule)
        setbacks = sum(s.convergence.limited and self.limits.is_full(s.convergence.grid) for s in history)
        if last.convergence.limited and setbacks >= _SETBACKS:
            return grid_termination(self.limits)
        step, landing = self._step(history, schedule, pace), schedule.next_landing(last.torus.eps)
        gap = math.inf if landing is None else abs(landing - last.torus.eps)
        if landing is not None and gap <= _LENGTHENING * step:
            eps = landing
        elif step < _least_step(schedule, last.torus.eps):
            return _step_ending(schedule)
        else:  # two even steps to a landing point serve the predictor better than a long and a short one
            eps = schedule.after(last.torus.eps, min(float(f"{step:.2g}"), gap / 2))
        grid = self.limits.fit(last.convergence.spectral_extent, pace.headroom)
        if has_a_wide_frame(last.torus):  # only the last grid tells how wide
            grid = max(grid, last.convergence.grid, key=lambda grid: grid.points)
        if len(last.torus.modes) == 1:
            grid = self.first_grid(len(grid.shape))
        plan = self._plan(eps, grid, eps == landing, pace)
        if eps == landing and not plan.grid_is_full:  # if it needs polishing, `retry` does that on a larger grid
            return replace(plan, newton_settings=replace(plan.newton_settings, polishes=0))
        return plan

    def retry(self, history: History, schedule: Schedule, plan: Plan, failure: FailedAttempt) -> Plan | Termination:
        """Try the same ε on a larger grid where that may help, or else a shorter step, or else give up."""
        if failure.status is Status.FLUX and (termination := hopeless(failure, plan)):
            return termination
        if failure.at_round_off:
            reason = "the residual is at the limit of double precision"
            return Termination(Status.PRECISION, reason, "raise solver.tolerance in a new run")
        rejected, is_landing = plan.rejected + 1, plan.eps == schedule.next_landing(history[-1].torus.eps)
        is_nearly_done = is_landing and failure.residual < _NEARLY
        grid, wants_grid = plan.grid, failure.spectrum is not None
        if failure.spectrum:
            grid = self.limits.enlarge(grid, failure.spectrum, (_BRISK if is_nearly_done else _CAREFUL).headroom)
        elif rejected % _TRIES_OF_ONE_CURE == 0 and math.isfinite(failure.residual):
            grid = max(grid, self.limits.doubled(grid), key=lambda grid: grid.points)
        is_out_of_grids = wants_grid and (plan.grid_is_full or grid.points <= plan.grid.points)
        has_tries_left = rejected < _TRIES_OF_ONE_CURE or failure.status is Status.INACCURATE
        if not (wants_grid and has_tries_left) or is_out_of_grids:
            return self._shorter(history, schedule, plan, failure, grid, is_out_of_grids)
        if is_nearly_done:
            return replace(self._plan(plan.eps, grid, is_landing, _BRISK), rejected=rejected, guess=failure.iterate)
        return self._plan(plan.eps, grid, is_landing, _CAREFUL, rejected)

    def _shorter(
        self,
        history: History,
        schedule: Schedule,
        failed: Plan,
        failure: FailedAttempt,
        grid: Grid,
        is_out_of_grids: bool,
    ) -> Plan | Termination:
        """Half the step that failed, unless that is no longer worth trying."""
        last, rejected = history[-1].torus.eps, failed.rejected + 1
        # The first step is only a guess. A small torus with little twist can need one that is far shorter.
        is_wild_guess = len(history) == 1 and not failure.spectrum and rejected > 1
        step = abs(failed.eps - last) / (_WILD_GUESS if is_wild_guess else 2)
        is_exhausted = rejected > _MAX_REJECTED or step < _least_step(schedule, last)
        if is_out_of_grids:
            gap = min(_remaining(history), _USUAL_GAP * schedule.distance(last))
            if is_exhausted or (failed.limited and rejected > _TRIES_ON_FULL_GRID) or step < _FUTILE * gap:
                return grid_termination(self.limits)
        elif is_exhausted:
            return hopeless(failure, failed) or _step_ending(schedule)
        shorter = self._plan(schedule.after(last, step), grid, False, _CAREFUL, rejected)
        return replace(shorter, limited=failed.limited or is_out_of_grids)

    def _pace(self, history: History, schedule: Schedule) -> _Pace:
        found = [solved.convergence for solved in history]
        troubled = any(each.rejected > 1 or self.limits.is_full(each.grid) for each in found)
        return _CAREFUL if schedule.stop is None or troubled else _BRISK

    def _plan(self, eps: float, grid: Grid, landing: bool, pace: _Pace, rejected: int = 0) -> Plan:
        single = not rejected and grid.points < pace.single_below * self.limits.budget(len(grid.shape))
        is_full = self.limits.is_full(grid)
        coarseness = FULL_GRID_COARSENESS if is_full else (_BRISK if landing else pace).coarseness
        newton_settings = replace(self.newton_settings, single_precision=single, coarseness=coarseness)
        return Plan(
            eps, grid, newton_settings.precise() if landing else newton_settings, rejected, grid_is_full=is_full
        )

    def _step(self, history: History, schedule: Schedule, pace: _Pace) -> float:
        """A fraction of the distance to where the spectrum's bulk would become infinite."""
        places, found = [schedule.distance(solved.torus.eps) for solved in history], history[-1].convergence
        if len(history) == 1:
            return max(FIRST_STEP * schedule.unit, (schedule.step or 0) / 4)
        previous = places[-1] - places[-2]
        if history[-1].torus.eps in schedule.include and len(history) > 2:
            previous = max(previous, places[-2] - places[-3])
        least, most = (previous * factor for factor in _STEP_CHANGE)
        step = pace.fraction * _remaining(history[-pace.lookback - 1 :]) / (1 + self.limits.is_full(found.grid))
        step = most if found.grid.points < pace.doubling_below else step
        return float(max(least, min(step, previous if found.rejected else most)))


def _remaining(history: History) -> float:
    """The least distance to breakup that the bulk's growth, from any of these tori to the last, implies."""
    now, distances = history[-1].convergence.spectral_extent.decay_indicator, [math.inf]
    for solved in history[:-1]:
        if now > (before := solved.convergence.spectral_extent.decay_indicator) > 0:
            span = abs(history[-1].torus.eps - solved.torus.eps)
            distances.append(span / ((now / before) ** (1 / _BULK_EXPONENT) - 1))
    return min(distances)


def _least_step(schedule: Schedule, eps: float) -> float:
    covered = schedule.distance(eps)
    substep = min(_LEAST_SUBSTEP * (schedule.step or 0), covered / 100)
    return max(_LEAST_RELATIVE_STEP * covered, 1e-12 * abs(eps), substep)


def _step_ending(schedule: Schedule) -> Termination:
    if schedule.step:
        return Termination(
            Status.STEP_LIMIT, "the next scheduled value is out of reach", "use a smaller epsilon.step, or none"
        )
    reason = "Newton's method fails even for very small steps and on larger grids"
    return Termination(Status.STEP_LIMIT, reason, "the cause is unknown")
