"""Whether a closed sequence of points is a periodic orbit, and how well the equations determine it.

A small residual does not show that there is an orbit. The force may merely be tiny, or the points may be so far out
that the error of the integrator balances the force. The test therefore compares each of Newton's equations L u = e
(see `newton_equations`) with its own noise ν, which is its round-off and the error of the integrator.

1. The points are a *root* if a negligible change u leaves every equation satisfied within its noise: |L u − e| ≤ ν.
   This holds at a multiple root and in a family of orbits too. It fails where the force is tiny, since the round-off
   in a tiny force is tinier still.
2. The *error* of the root is L⁻¹ν, and the root is *isolated* if that is small against the size of the orbit.
   Otherwise it is degenerate: one multiplier is 1, as far as the equations can tell.
3. Two points of the orbit are distinct only if they are much further apart than that error. At a bifurcation, the
   points that Newton's method leaves round an orbit of a shorter period are not.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.newton_equations import damped_changes, newton_changes, remaining_errors
from vptori_cli.periodic.return_map import Cycle, Linearization, ReturnMap
from vptori_cli.systems.levels import step_to_level


@dataclass(frozen=True)
class RootSettings:
    """The thresholds of the test. Lengths are relative to the size of the cycle, unless a description says otherwise.

    Attributes
    ----------
    negligible
        The largest change of the points that counts as none.
    noise_factor
        An equation is satisfied if its error is below this multiple of the estimate of its noise.
    probe
        The noise is measured after each coordinate has changed by about this fraction of itself.
    max_error
        The largest error of an isolated root.
    same_point, error_factor
        Two points coincide if they are closer than `same_point`, or than `error_factor` times their error.
    distinct_points
        Two points that are this many scaled units apart are distinct, even if they can slide along a family together.
    """

    negligible: float = 1e-9
    noise_factor: float = 4.0
    probe: float = 1e-11
    max_error: float = 1e-2
    same_point: float = 1e-7
    error_factor: float = 10.0
    distinct_points: float = 1e-2


ROOTS = RootSettings()
_EPS = math.ulp(1.0)
# The relative error with which a solution satisfies the linear equations.
_SOLVER_ROUND_OFF = 1e3 * _EPS


@dataclass(frozen=True)
class Root:
    """A periodic orbit.

    Attributes
    ----------
    cycle
        The points.
    uncertainty
        A change of the coordinates, of shape (r, q), that is as large as their error. It is NaN if L is singular.
    noise
        The largest noise in an equation.
    """

    cycle: Cycle
    uncertainty: Array
    noise: float

    def starting_at(self, index: int) -> Root:
        """Return the same orbit, numbered from the point `index`."""
        return Root(self.cycle.starting_at(index), np.roll(self.uncertainty, -index, 1), self.noise)

    @property
    def error(self) -> float:
        """The estimate of the largest error in a point."""
        return float(np.nan_to_num(abs(self.uncertainty).max(), nan=math.inf, posinf=math.inf))

    @property
    def is_isolated(self) -> bool:
        """Whether the equations determine the points."""
        return self.error <= ROOTS.max_error * self.cycle.size

    @property
    def resolution(self) -> float:
        """The distance within which two points of the orbit cannot be told apart."""
        return max(ROOTS.same_point * self.cycle.size, min(ROOTS.error_factor * self.error, ROOTS.distinct_points))


def noise_of(return_map: ReturnMap, cycle: Cycle, linearization: Linearization) -> Array:
    """Estimate the noise ν in each equation, with the shape (r, q).

    It is the round-off in the terms of the equation, plus the amount by which the equations miss their linear
    prediction at slightly different points and with a shorter time step.
    """
    dimension = return_map.dimension
    steps = abs(linearization.moves) + abs(cycle.points - np.roll(cycle.points, -1, 1))
    sizes = abs(cycle.points)
    if cycle.charts is not None:  # The coordinates of a chart mix the variables.
        steps, sizes = (np.broadcast_to(each.max(0), each.shape) for each in (steps + sizes, sizes))
    slopes = abs(linearization.jacobians - np.eye(dimension)[..., None])
    round_off = _EPS * (steps[:dimension] + np.einsum("rsq,sq->rq", slopes, sizes[:dimension]))
    changes = ROOTS.probe * sizes[:dimension] * np.random.default_rng(0).uniform(-1, 1, round_off.shape)
    moved = return_map.corrected(cycle, linearization, changes)
    if cycle.charts is None:  # The changes were rounded when they were added to the points.
        changes = return_map.system.wrap_angles(moved.points - cycle.points)[:dimension]
    scatter = abs(return_map.refined().linearize(moved).errors - remaining_errors(linearization, changes))
    return np.asarray(round_off + np.nan_to_num(scatter, posinf=0) + np.finfo(float).tiny / _EPS)


def as_root(return_map: ReturnMap, cycle: Cycle, linearization: Linearization, noise: Array) -> Root | None:
    """Return a cycle with its error if it is a periodic orbit within the noise, and otherwise None."""
    negligible = ROOTS.negligible * cycle.size
    allowed = ROOTS.noise_factor * noise
    changes = damped_changes(linearization, allowed / negligible)
    if not abs(changes).max() <= negligible:
        return None
    solver_round_off = _SOLVER_ROUND_OFF * (
        abs(linearization.errors) + np.einsum("rsq,sq->rq", abs(linearization.jacobians), abs(changes))
    )
    if not (abs(remaining_errors(linearization, changes)) <= allowed + solver_round_off).all():
        return None
    if not abs(step_to_level(return_map.system, cycle.points, return_map.parameters)).max() <= negligible:
        return None
    # An equation may have terms that cancel, so the error is never taken to be less than that of rounding the points.
    samples = np.random.default_rng(0).normal(size=(*noise.shape, 3)) * np.maximum(noise, _EPS * cycle.size)[..., None]
    # Near a root of multiplicity m, Newton's step is only 1/m of the way to it.
    rest = ROOTS.noise_factor * linearization.errors[..., None]
    errors = newton_changes(linearization, np.concatenate([samples, rest], 2))
    root = Root(cycle, errors[..., abs(errors).max((0, 1)).argmax()], float(noise.max()))
    return root if _is_in_motion(return_map, root, linearization) else None


def closes(return_map: ReturnMap, cycle: Cycle, tolerance: float) -> Root | None:
    """Apply `as_root` to an orbit from another solver, which may have left this relative error in each equation."""
    linearization = return_map.linearize(cycle)
    noise = noise_of(return_map, cycle, linearization) + tolerance * cycle.size
    return as_root(return_map, cycle, linearization, noise)


def least_period(return_map: ReturnMap, cycle: Cycle, resolution: float) -> int:
    """Return the smallest number of returns after which the points of a cycle repeat, to within a distance."""
    points = cycle.whole_returns().points
    for period in range(1, cycle.return_count):
        if cycle.return_count % period == 0:
            differences = return_map.system.wrap_angles(np.roll(points, period, 1) - points)
            if abs(differences).max() < resolution:
                return period
    return cycle.return_count


def _is_in_motion(return_map: ReturnMap, root: Root, linearization: Linearization) -> bool:
    """Return whether the times of flight of a steady flow have converged, on an orbit that is no equilibrium."""
    if linearization.time_errors is None:
        return True
    cycle = root.cycle
    speeds = np.linalg.norm(return_map.system(cycle.points, return_map.parameters), axis=0)
    misses = abs(linearization.time_errors) * speeds
    is_on_time = misses.max() <= ROOTS.negligible * cycle.size + ROOTS.noise_factor * root.noise
    return bool(is_on_time and speeds @ cycle.durations > root.resolution)
