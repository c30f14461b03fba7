"""The step control of the adaptive method: steps in ε that shrink towards breakup, on grids fitted to the spectrum.

The policy makes two decisions. `AdaptivePolicy.plan` chooses the attempt that follows an accepted torus, and
`AdaptivePolicy.retry` chooses the attempt that follows a failure. Both see only the last four accepted tori, which are
called the history. The same tori are the nodes of the cubic predictor. The numbers below are the defaults of
`StepControlSettings`.

Terms
-----
- An *output point* is a value of ε that must be hit exactly: `epsilon.stop`, a value in `epsilon.include`, or a
  multiple of a fixed `epsilon.step` from the start.
- A grid is *full* if it has more than 90% of the n_max^d points that are allowed.
- D is the distance of the last accepted ε from the initial ε.
- The *minimum step* is h_min = max(1e-7 D, 1e-12 |ε|, min(`epsilon.step`/20, D/100)). The last term is 0 if there is
  no fixed step.
- A torus is *grid-limited* (`limited`) if an attempt since the previous torus needed a larger grid than is allowed.
- A torus has a *wide frame* if it is a tube in a level set or in an island chain (`metric.has_a_wide_frame`). The
  adapted frame of such a torus can have a far wider spectrum than the torus itself.

The distance to breakup
-----------------------
The spectral-decay indicator b of a torus (`lattice.decay_indicator`) grows like |ε_cr − ε|^(−0.85). The last torus
(ε, b) and an earlier torus (ε', b') with b > b' > 0 therefore give the distance from ε to breakup as

    R = |ε − ε'| / ((b/b')^(1/0.85) − 1).

The least R from several earlier tori is used. R is infinite if b has not grown.

The two modes
-------------
Long steps and single-precision corrections leave errors in nearly resonant modes. The residual does not show these
errors, but they later widen the spectrum and end the run early. The *fast* mode is therefore used only if the run has
an `epsilon.stop`, and no torus of the history used a full grid or needed more than one retry.

    =====================================================  ========  =====
                                                           careful   fast
    =====================================================  ========  =====
    fraction φ of R that a step covers                     0.2       0.36
    earlier tori from which R is estimated                 2         1
    grid margin m                                          1.4       1.25
    threshold factor c (see `newton.step`)                 5         1
    longest step allowed on a grid with fewer points than  never     1500
    single precision below this fraction of n_max^d        0.15      0.4
    =====================================================  ========  =====

In both modes the threshold factor is 15 on a full grid, and otherwise 1 at an output point.

After an accepted torus
-----------------------
1. The run ends with GRID_LIMIT if the last torus was grid-limited, and at least 3 tori of the history were grid-limited
   and have full grids.
2. The first step is h = max(0.001 u, `epsilon.step`/4), where u is the characteristic scale of ε. Any later step is
   h = φR, or φR/2 if the last grid was full, restricted to 0.4 h' ≤ h ≤ 2 h', where h' is the previous step. The upper
   bound is h' if the last torus needed a retry. In the fast mode on a small grid, h is the upper bound, so the step
   doubles except after a retry. After a value in `epsilon.include`, h' is the longer of the last two steps.
   The loop may limit h further (see `loop`).
3. If the next output point is within 1.2 h, the attempt is made there. Otherwise the run ends with STEP_LIMIT if
   h < h_min. Otherwise h is rounded to two significant digits, and is limited to half the distance to the output point.
4. Each axis of the grid gets at least 2(m J + 6) points, where J is the highest mode that the last torus needs on that
   axis (`GridLimits.fit`). If that makes more than n_max^d points, the grid is shrunk to the limit. A torus with a wide
   frame never gets fewer points than the last grid had. A torus with no mode but its mean is followed by the first
   grid, which has 32 points on each axis, or 16 if d > 2.

For example, suppose that the careful mode has accepted tori at ε = 0.4 and 0.5, and that b grew by a factor of
1.2^0.85 between them. Then R = 0.1/0.2 = 0.5 and h = 0.2 R = 0.1, which lies within [0.04, 0.2]. The next attempt is at
ε = 0.6. An output point at 0.61 would move it to 0.61, and an output point at 0.65 would move it to 0.575.

After a failed attempt
----------------------
Let r count the failed attempts since the last accepted torus, including this attempt. A failure is *under-resolved* if
Newton's method stalled or its result was inaccurate, and its last residual was below 1. A larger grid is then the
likely remedy. The *enlarged grid* is fitted to the failed iterate with m = 1.4, and has at least 1.5 times as many
points as the failed grid if the limit allows. The first rule that applies decides:

1. A net flux ends the run with FLUX. A stall at round-off ends the run with PRECISION.
2. *Under-resolved, and no larger grid is allowed.* The step is halved, the enlarged grid is used, and the next torus
   counts as grid-limited. The run ends with GRID_LIMIT instead if r > 12, or if r > 4 and an earlier one of the r
   failures was also of this kind, or if the halved step is below h_min or below 0.015 min(R, 0.005 D). Here R comes
   from the whole history. The status is STEP_LIMIT if the spectrum of the failed iterate would not fill the largest
   grid even with m = 2, because the grid is then not the cause.
3. *Under-resolved, and either r < 3 or the status is INACCURATE.* The same ε is tried on the enlarged grid.
4. *No earlier rule applies.* The step is halved. If the failure is under-resolved, the enlarged grid is used. If it is
   not under-resolved, each axis of the grid is doubled when r is a multiple of 3 and the residual is finite, and the
   first step of a run, which is only a guess, is divided by 8 instead of 2 when r ≥ 2. The run ends instead if r > 12
   or the new step is below h_min, with DEGENERATE if the attempt had that status and otherwise with STEP_LIMIT.

A retry uses the careful mode and double precision. The exception is an under-resolved attempt at an output point that
reached a residual below 1e-8. Its enlarged grid has the margin of the fast mode, in each of the rules 2 to 4. In rule 3
the retry also starts from the last iterate, and has the precision of the fast mode.

This exception saves time at output points, where a torus must be more accurate. The first attempt there makes no
refinement step, unless its grid is full. If the converged torus is not accurate enough, the attempt fails as
INACCURATE, and rule 3 refines that torus on the enlarged grid. Most Newton steps are thus made on the smaller grid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from vptori_cli.core.schedule import Schedule
from vptori_cli.core.status import Status, Termination
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.kam.continuation.policy import FIRST_STEP, History, grid_termination, structural_termination
from vptori_cli.tori.kam.newton.metric import has_a_wide_frame
from vptori_cli.tori.kam.newton.records import FailedAttempt, Plan, SolvedTorus
from vptori_cli.tori.kam.newton.resolution import GridLimits, SpectralExtent
from vptori_cli.tori.kam.newton.settings import NewtonSettings


@dataclass(frozen=True)
class StepMode:
    """The settings in which the careful mode and the fast mode differ."""

    #: A step covers this fraction φ of the estimated distance to breakup.
    step_fraction: float
    #: That distance is estimated from this many earlier tori. The spectrum sometimes stops growing for one step.
    earlier_tori: int
    #: The grid is this many times wider than the last spectrum, because a failure costs more than spare points do.
    grid_margin: float
    #: The threshold factor c, which is `NewtonSettings.coarseness`.
    coarseness: float
    #: On a grid with fewer points, a failure costs so little that each step is as long as is allowed.
    small_grid_points: int
    #: Corrections are made in single precision on grids with less than this fraction of the allowed points.
    single_precision_fraction: float


@dataclass(frozen=True)
class StepControlSettings:
    """The thresholds of the adaptive step control. The module's docstring states the rules that use them."""

    # --- The step. These settings determine the speed of a run, and how close it comes to breakup. ---

    #: The mode of a run towards breakup, and of retries.
    careful: StepMode = StepMode(
        step_fraction=0.2,
        earlier_tori=2,
        grid_margin=1.4,
        coarseness=5.0,
        small_grid_points=0,
        single_precision_fraction=0.15,
    )
    #: The mode of a run towards an `epsilon.stop`, for as long as that run has no difficulty.
    fast: StepMode = StepMode(
        step_fraction=0.36,
        earlier_tori=1,
        grid_margin=1.25,
        coarseness=1.0,
        small_grid_points=1500,
        single_precision_fraction=0.4,
    )
    #: The fast mode requires that no torus of the history needed more retries than this.
    max_retries_in_fast_mode: int = 1
    #: The spectral-decay indicator is assumed to grow like |ε_cr − ε| to minus this power. The value is empirical.
    decay_exponent: float = 0.85
    #: The first step, as a multiple of the characteristic scale of ε.
    first_step: float = FIRST_STEP
    #: The first step is also at least this fraction of a fixed `epsilon.step`.
    first_step_of_fixed_step: float = 0.25
    #: The factor on the step if the last grid was full.
    full_grid_step_factor: float = 0.5
    #: The least ratio of a step to the previous step. Very uneven steps would make the predictor inaccurate.
    min_step_ratio: float = 0.4
    #: The greatest ratio of a step to the previous step.
    max_step_ratio: float = 2.0
    #: A step is lengthened by up to this factor to reach an output point.
    output_step_factor: float = 1.2
    #: A step is rounded to this many significant digits, so that the values of ε are easy to read.
    step_digits: int = 2

    # --- The first grid. ---

    #: The number of points on each axis, for d ≤ 2.
    first_grid_size: int = 32
    #: The number of points on each axis, for d > 2.
    first_grid_size_above_2d: int = 16
    #: The grid margin for a guess that was fitted to an orbit. Such a series lacks its smallest modes.
    guess_grid_margin: float = 2.0

    # --- The retries. ---

    #: After a failure, the step is divided by this factor.
    step_reduction: float = 2
    #: From its second failure on, the first step of a run is divided by this factor. A small torus with little twist
    #: can need a far shorter step than the characteristic scale of ε suggests.
    first_step_reduction: float = 8
    #: From this many failures on, a stall gets a shorter step as well as a larger grid. At each multiple of this count,
    #: a failure that is not under-resolved gets a doubled grid as well as a shorter step.
    failures_per_remedy: int = 3
    #: A failed attempt at an output point is continued from its last iterate if its residual fell below this value.
    nearly_converged_residual: float = 1e-8

    # --- The end of a run. These settings affect its duration, but have little effect on its last ε. ---

    #: The run ends when this many tori of the history were grid-limited. A single failure on a full grid may be due
    #: to a resonance that the next step passes.
    max_limited_tori: int = 3
    #: The greatest number of retries for one torus. By then the step has shrunk, or the grid has grown, a thousandfold.
    max_retries: int = 12
    #: The greatest number of retries for one torus if two of its attempts needed a larger grid than is allowed.
    max_retries_on_full_grid: int = 4
    #: The largest grid is not the cause of a failure if it holds the spectrum with this margin.
    ample_grid_margin: float = 2.0
    #: If no larger grid is allowed, a step below this fraction of the distance to breakup is not worth an attempt.
    min_step_of_breakup_distance: float = 0.015
    #: In that test, the distance to breakup is at most this fraction of D. A run on a grid of a million points
    #: usually ends about that far from breakup.
    usual_breakup_distance: float = 0.005
    #: The minimum step as a fraction of D. Shorter steps no longer change any estimate of ε_cr.
    min_step_of_distance: float = 1e-7
    #: The minimum step as a fraction of |ε|, which keeps it above the rounding of ε.
    min_step_of_eps: float = 1e-12
    #: The minimum step as a fraction of a fixed `epsilon.step`.
    min_step_of_fixed_step: float = 1 / 20
    #: That last bound is at most D divided by this number, so that the first steps of a run may be short.
    fixed_step_distance_divisor: float = 100


@dataclass(frozen=True)
class AdaptivePolicy:
    """The default step control. It implements `policy.Policy`.

    Attributes
    ----------
    newton_settings
        The settings of Newton's method, which each plan adapts.
    limits
        The limits on the size of the grid.
    order
        The degree of the predictor. The history has at most `order` + 1 tori.
    settings
        The thresholds of the step control.

    Examples
    --------
    >>> policy = AdaptivePolicy(NewtonSettings(), GridLimits(n_max=1024))
    >>> policy.first_grid(2).shape
    (32, 32)
    """

    newton_settings: NewtonSettings
    limits: GridLimits
    order: int = 3
    settings: StepControlSettings = StepControlSettings()

    def first_grid(self, d: int, guess: SpectralExtent | None = None) -> Grid:
        """Choose the grid for the first torus of a run.

        Parameters
        ----------
        d
            The dimension of the torus.
        guess
            The spectral extent of a good guess, if there is such a guess.

        Returns
        -------
        Grid
            A grid that is fitted to the guess, or else a small square grid.
        """
        if guess and guess.decay_indicator:
            return self.limits.fit(guess, self.settings.guess_grid_margin)
        size = self.settings.first_grid_size if d <= 2 else self.settings.first_grid_size_above_2d
        return self.limits.square(size, d)

    def plan(self, history: History, schedule: Schedule, max_step: float = math.inf) -> Plan | Termination:
        """Choose the attempt that follows an accepted torus.

        Parameters
        ----------
        history
            The last accepted tori, with the latest at the end.
        schedule
            The direction of the run and its output points.
        max_step
            The longest step that the change of the system with ε allows.

        Returns
        -------
        Plan or Termination
            The next attempt, or the reason why the run ends.
        """
        # 1. The largest grid may have been too small too often.
        if self._is_repeatedly_limited(history):
            return grid_termination(self.limits)

        # 2. The length of the step.
        mode = self._mode(history, schedule)
        step = min(self._step(history, schedule, mode), max_step)

        # 3. The next value of ε.
        last_eps = history[-1].torus.eps
        output_point = schedule.next_output_point(last_eps)
        output_distance = math.inf if output_point is None else abs(output_point - last_eps)
        if output_point is not None and output_distance <= min(self.settings.output_step_factor * step, max_step):
            eps = output_point
        elif step < self._minimum_step(schedule, last_eps):
            return _step_termination(schedule)
        else:
            # Two equal steps to an output point serve the predictor better than a long step and a short step.
            rounded_step = float(f"{step:.{self.settings.step_digits}g}")
            eps = schedule.after(last_eps, min(rounded_step, output_distance / 2))

        # 4. The grid.
        is_output_point = eps == output_point
        plan = self._make_plan(eps, self._next_grid(history[-1], mode), mode, is_output_point=is_output_point)
        if is_output_point and not plan.grid_is_full:
            # If the torus needs refinement, this attempt fails, and `retry` continues it on a larger grid.
            return replace(plan, newton_settings=replace(plan.newton_settings, max_refinements=0))
        return plan

    def retry(self, history: History, schedule: Schedule, plan: Plan, failure: FailedAttempt) -> Plan | Termination:
        """Choose the attempt that follows a failure: a larger grid, a shorter step, or both.

        Parameters
        ----------
        history
            The last accepted tori, with the latest at the end.
        schedule
            The direction of the run and its output points.
        plan
            The attempt that failed.
        failure
            The result of that attempt.

        Returns
        -------
        Plan or Termination
            The next attempt, or the reason why the run ends.
        """
        # Rule 1: neither a larger grid nor a shorter step can help.
        termination = structural_termination(failure, plan)
        if termination and termination.status is Status.FLUX:
            return termination
        if failure.at_round_off:
            reason = "the residual is at the limit of double precision"
            return Termination(Status.PRECISION, reason, "raise solver.tolerance in a new run")

        settings = self.settings
        failures = plan.rejected + 1
        if failure.spectrum is None:
            # Rule 4, for a failure that is not under-resolved.
            grid = plan.grid
            if failures % settings.failures_per_remedy == 0 and math.isfinite(failure.residual):
                grid = _larger(grid, self.limits.doubled(grid))
            return self._retry_with_shorter_step(history, schedule, plan, failure, grid)

        is_output_point = plan.eps == schedule.next_output_point(history[-1].torus.eps)
        is_nearly_converged = is_output_point and failure.residual < settings.nearly_converged_residual
        mode = settings.fast if is_nearly_converged else settings.careful
        grid = self.limits.enlarge(plan.grid, failure.spectrum, mode.grid_margin)

        # Rule 2: no larger grid is allowed.
        if plan.grid_is_full or grid.points <= plan.grid.points:
            return self._retry_at_grid_limit(history, schedule, plan, failure.spectrum, grid)

        # Rule 3: the same ε on the larger grid.
        if failures < settings.failures_per_remedy or failure.status is Status.INACCURATE:
            if is_nearly_converged:
                continued = self._make_plan(plan.eps, grid, mode, is_output_point=True)
                return replace(continued, rejected=failures, limited=plan.limited, guess=failure.iterate)
            repeated = self._make_plan(plan.eps, grid, mode, is_output_point=is_output_point, rejected=failures)
            return replace(repeated, limited=plan.limited)

        # Rule 4, for an under-resolved failure: larger grids alone have not helped.
        return self._retry_with_shorter_step(history, schedule, plan, failure, grid)

    def _retry_at_grid_limit(
        self, history: History, schedule: Schedule, failed: Plan, spectrum: SpectralExtent, grid: Grid
    ) -> Plan | Termination:
        """Rule 2: halve the step and mark the torus as grid-limited, or end the run."""
        settings = self.settings
        last_eps = history[-1].torus.eps
        failures = failed.rejected + 1
        step = abs(failed.eps - last_eps) / settings.step_reduction
        usual_distance = settings.usual_breakup_distance * schedule.distance(last_eps)
        breakup_distance = min(self._distance_to_breakup(history), usual_distance)
        if (
            self._is_exhausted(failures, step, schedule, last_eps)
            or (failed.limited and failures > settings.max_retries_on_full_grid)
            or step < settings.min_step_of_breakup_distance * breakup_distance
        ):
            fills_grid = self.limits.is_full(self.limits.fit(spectrum, settings.ample_grid_margin))
            return grid_termination(self.limits) if fills_grid else _step_termination(schedule)
        plan = self._make_plan(schedule.after(last_eps, step), grid, settings.careful, rejected=failures)
        return replace(plan, limited=True)

    def _retry_with_shorter_step(
        self, history: History, schedule: Schedule, failed: Plan, failure: FailedAttempt, grid: Grid
    ) -> Plan | Termination:
        """Rule 4: shorten the step, or end the run."""
        settings = self.settings
        last_eps = history[-1].torus.eps
        failures = failed.rejected + 1
        is_first_step_far_too_long = len(history) == 1 and failure.spectrum is None and failures > 1
        reduction = settings.first_step_reduction if is_first_step_far_too_long else settings.step_reduction
        step = abs(failed.eps - last_eps) / reduction
        if self._is_exhausted(failures, step, schedule, last_eps):
            return structural_termination(failure, failed) or _step_termination(schedule)
        plan = self._make_plan(schedule.after(last_eps, step), grid, settings.careful, rejected=failures)
        return replace(plan, limited=failed.limited)

    def _is_exhausted(self, failures: int, step: float, schedule: Schedule, last_eps: float) -> bool:
        """Return whether the retries are used up, or the step is below the minimum step."""
        return failures > self.settings.max_retries or step < self._minimum_step(schedule, last_eps)

    def _is_repeatedly_limited(self, history: History) -> bool:
        """Return whether the last torus and too many tori of the history, on full grids, were grid-limited."""
        records = [solved.convergence for solved in history]
        limited_tori = sum(record.limited and self.limits.is_full(record.grid) for record in records)
        return records[-1].limited and limited_tori >= self.settings.max_limited_tori

    def _mode(self, history: History, schedule: Schedule) -> StepMode:
        """Choose between the careful mode and the fast mode."""
        records = [solved.convergence for solved in history]
        needed_retries = any(record.rejected > self.settings.max_retries_in_fast_mode for record in records)
        used_full_grid = any(self.limits.is_full(record.grid) for record in records)
        if schedule.stop is None or needed_retries or used_full_grid:
            return self.settings.careful
        return self.settings.fast

    def _step(self, history: History, schedule: Schedule, mode: StepMode) -> float:
        """Return the length h of the next step, before any adjustment to an output point."""
        settings = self.settings
        if len(history) == 1:
            return max(settings.first_step * schedule.unit, settings.first_step_of_fixed_step * (schedule.step or 0))

        last = history[-1].convergence
        previous_step = _previous_step(history, schedule)
        min_step = previous_step * settings.min_step_ratio
        max_step = previous_step if last.rejected else previous_step * settings.max_step_ratio
        if last.grid.points < mode.small_grid_points:
            return float(max_step)

        step = mode.step_fraction * self._distance_to_breakup(history[-mode.earlier_tori - 1 :])
        if self.limits.is_full(last.grid):
            step *= settings.full_grid_step_factor
        return float(max(min_step, min(step, max_step)))

    def _distance_to_breakup(self, tori: History) -> float:
        """Return the least distance R that the last of these tori gives with any of the earlier tori."""
        last = tori[-1]
        last_indicator = last.convergence.spectral_extent.decay_indicator
        distance = math.inf
        for earlier in tori[:-1]:
            earlier_indicator = earlier.convergence.spectral_extent.decay_indicator
            if last_indicator > earlier_indicator > 0:
                # By the power law, this is the ratio of the two tori's distances to breakup.
                distance_ratio = (last_indicator / earlier_indicator) ** (1 / self.settings.decay_exponent)
                distance = min(distance, abs(last.torus.eps - earlier.torus.eps) / (distance_ratio - 1))
        return distance

    def _minimum_step(self, schedule: Schedule, eps: float) -> float:
        """Return the minimum step h_min from the torus at `eps`."""
        settings = self.settings
        distance = schedule.distance(eps)
        fixed_step_bound = min(
            settings.min_step_of_fixed_step * (schedule.step or 0), distance / settings.fixed_step_distance_divisor
        )
        return max(settings.min_step_of_distance * distance, settings.min_step_of_eps * abs(eps), fixed_step_bound)

    def _next_grid(self, last: SolvedTorus, mode: StepMode) -> Grid:
        """Return the grid for the torus that follows `last`."""
        grid = self.limits.fit(last.convergence.spectral_extent, mode.grid_margin)
        if len(last.torus.modes) == 1:
            # An unperturbed torus has no spectrum from which to predict the next spectrum.
            return self.first_grid(len(grid.shape))
        if has_a_wide_frame(last.torus):
            # The spectrum of the torus does not show how many points its frame needs, but the last grid does.
            return _larger(grid, last.convergence.grid)
        return grid

    def _make_plan(
        self, eps: float, grid: Grid, mode: StepMode, *, is_output_point: bool = False, rejected: int = 0
    ) -> Plan:
        """Complete a plan with the precision and the threshold factor of its Newton steps."""
        grid_is_full = self.limits.is_full(grid)
        if grid_is_full:
            coarseness = self.newton_settings.full_grid_coarseness
        elif is_output_point:
            coarseness = self.settings.fast.coarseness
        else:
            coarseness = mode.coarseness
        allowed_points = self.limits.max_points(len(grid.shape))
        single_precision = not rejected and grid.points < mode.single_precision_fraction * allowed_points
        newton_settings = replace(self.newton_settings, single_precision=single_precision, coarseness=coarseness)
        if is_output_point:
            newton_settings = newton_settings.for_output_point()
        return Plan(eps=eps, grid=grid, newton_settings=newton_settings, rejected=rejected, grid_is_full=grid_is_full)


def _previous_step(history: History, schedule: Schedule) -> float:
    """Return the step h' to which the next step is compared."""
    distances = [schedule.distance(solved.torus.eps) for solved in history]
    last_step = distances[-1] - distances[-2]
    if history[-1].torus.eps in schedule.include and len(history) > 2:
        # The last step may have been shortened only to hit that value.
        return max(last_step, distances[-2] - distances[-3])
    return last_step


def _larger(first: Grid, second: Grid) -> Grid:
    """Return the grid with more points, or the first grid if they have equally many."""
    return second if second.points > first.points else first


def _step_termination(schedule: Schedule) -> Termination:
    """Return the termination of a run whose step can be shortened no further."""
    if schedule.step:
        reason = "the next scheduled value is out of reach"
        return Termination(Status.STEP_LIMIT, reason, "use a smaller epsilon.step, or none, in another run file")
    reason = "Newton's method fails even for very small steps and on larger grids"
    return Termination(Status.STEP_LIMIT, reason, "the cause is unknown")
