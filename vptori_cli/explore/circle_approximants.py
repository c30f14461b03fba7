"""Greene's criterion for a problem whose torus has one frequency ratio, and its periodic orbits at a given ε."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vptori_cli.analysis.locating import intersect_lines
from vptori_cli.breakup.greene.circle_thresholds import circle_thresholds
from vptori_cli.breakup.greene.convergents import ConvergentOrbits
from vptori_cli.breakup.greene.criterion import ResidueOutcome, apply_criterion
from vptori_cli.breakup.greene.thresholds import Threshold
from vptori_cli.core.errors import InputError
from vptori_cli.explore.comparison import COMPARED_PERIOD, Comparison
from vptori_cli.fourier.torus import Torus
from vptori_cli.periodic.chain import ordered_pair
from vptori_cli.periodic.minimizing import OrderedOrbit
from vptori_cli.scaling.tori import scaled_torus_of, step_unit
from vptori_cli.spec.problem import Problem
from vptori_cli.start.first_torus import solve_first_torus
from vptori_cli.start.solver import system_of

# The continuation from the first torus to a given ε takes at least this many steps.
_CONTINUATION_STEPS = 16
# The phase of an orbit on the torus is first located among this many phases.
_PHASE_SAMPLES = 512


class CircleApproximants:
    """The ordered periodic orbits of the convergents of a problem's torus.

    Parameters
    ----------
    problem
        A problem whose torus has one frequency ratio.
    max_period
        The longest period.
    """

    def __init__(self, problem: Problem, max_period: int) -> None:
        if problem.definition.shearless:
            raise InputError("the ordered periodic orbits need a twist, and a shearless circle has none")
        torus = solve_first_torus(problem).torus
        self.orbits = ConvergentOrbits(system_of(problem.definition), torus)
        self.omega = problem.definition.to_spec_omega(torus.omega.tolist())
        self._schedule = replace(problem.schedule, stop=None)
        self._max_period = max_period

    def max_step_to(self, eps: float) -> float:
        """Return the longest step of a continuation from the first torus to `eps`."""
        return abs(eps - self.orbits.torus.eps) / _CONTINUATION_STEPS

    def is_lost_at(self, eps: float) -> bool:
        """Return whether Greene's criterion shows that the torus is destroyed at `eps`."""
        periods = [rotation.period for rotation in self.orbits.rotations]
        residues = (convergent.residue for convergent in self.orbits.at(eps, self.max_step_to(eps)))
        return apply_criterion(eps, residues, periods).outcome is ResidueOutcome.LOST

    def thresholds(self, bound: float) -> Iterator[Threshold]:
        """Yield the ε at which each orbit's residue reaches `bound` in size, the shortest orbit first."""
        unit = step_unit(self.orbits.system, self.orbits.torus, self._schedule)
        return circle_thresholds(self.orbits, self._schedule.direction, unit, bound, self._max_period)

    def compare(self, eps: float, user_torus: Torus | None) -> Iterator[Comparison]:
        """Yield the residues of each convergent at `eps`, and its distance from the torus there if there is one."""
        orbits = self.orbits
        max_step = self.max_step_to(eps)
        short = (orbits.from_torus(rotation, eps, max_step) for rotation in orbits.short_rotations)
        for convergent in itertools.chain(filter(None, short), orbits.at(eps, max_step)):
            rotation = convergent.orbit.rotation
            if rotation.period > min(self._max_period, COMPARED_PERIOD):
                return
            pair = ordered_pair(convergent.return_map, convergent.orbit, with_flux=False)
            hyperbolic = pair.minimizing if pair else convergent.orbit
            if convergent.residue.is_spoiled or math.isinf(hyperbolic.residue):
                return
            definition = orbits.system.definition
            parameters = orbits.system.units.to_user_parameters(definition, convergent.return_map.parameters)
            free = {name: parameters[name] for name in definition.own_free}
            differences = [abs(free[name] - user_torus.parameters[name]) for name in free] if user_torus else []
            yield Comparison(
                period=rotation.period,
                residue=pair.minimax.residue if pair else math.nan,
                distance=self._distance(pair.minimax, user_torus) if pair and user_torus else math.nan,
                free=free,
                free_difference=max(differences, default=0.0 if user_torus else math.nan),
                residue_error=max(hyperbolic.error, pair.minimax.error if pair else 0.0),
                residue_hyperbolic=hyperbolic.residue,
            )

    def _distance(self, orbit: OrderedOrbit, user_torus: Torus) -> float:
        """Return an orbit's mean distance from the torus: at fixed angle if it winds, and otherwise normal to it."""
        system = self.orbits.system
        torus = scaled_torus_of(system, user_torus)
        rotation = orbit.rotation
        points = orbit.pinned.cycle.points
        axis = np.eye(system.d)[:, [self.orbits.circle_axis]]
        phases = np.arange(_PHASE_SAMPLES) / _PHASE_SAMPLES
        distances = np.linalg.norm(system.wrap_angles(torus(axis * phases) - points[:, :1]), axis=0)
        theta = axis * (phases[distances.argmin()] + rotation.ranks / rotation.period)
        directions = None
        if rotation.winding is not None and not system.is_angle.all():
            directions = np.tile(np.where(system.is_angle, 0.0, 1.0)[:, None], rotation.period)
        met = intersect_lines(system, torus, theta, points, directions)
        gaps = system.to_user(system.wrap_angles(torus(met.theta) - points))
        return float(np.linalg.norm(gaps, axis=0).mean()) if met.is_found.all() else math.nan
