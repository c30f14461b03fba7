"""Symmetric periodic orbits of a reversible map, found by shooting and continued in ε.

The map has d angles x and one action, and its reversor negates the angles. A symmetric orbit of period p that makes m
turns starts at x = 0. Its d unknowns u are the initial action and the d − 1 free parameters. By symmetry the orbit
closes if the angles have made half of their turns after half of the period:

    F(u) = x_{p/2}(u) − (m/2)·(the periods of the angles) = 0.

For an odd p, x_{p/2} is the midpoint of the two middle points. Newton's method solves this equation. It has converged
when |F| < 1e-6 turns and the step is below 2e-14·(1 + |u|). Greene's residue of the orbit is R = (n − tr Dfᵖ)/4.

The continuation in ε predicts u by the polynomial through the last four orbits. If the prediction misses by |F| = δ
turns, the next step is multiplied by min(2, (0.002/δ)^(1/4)). A step with δ > 0.02, or without convergence, is rejected
and multiplied by 0.4.

References
----------
A. M. Fox and J. D. Meiss, "Greene's residue criterion for the breakup of invariant tori of volume-preserving maps",
arXiv:1205.6143.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.interpolation import lagrange_weights
from vptori_cli.core.step_size import StepSize
from vptori_cli.orbits.integrate.driver import Orbits, follow
from vptori_cli.orbits.integrate.paths import store_paths
from vptori_cli.orbits.integrate.step import Winding
from vptori_cli.systems.system import System


@dataclass(frozen=True)
class ShootingSettings:
    """The constants of the shooting method and its continuation. Each is described in the comment above it."""

    #: The most iterations of Newton's method.
    max_newton_steps: int = 10
    #: Newton's method has converged when |F|, in turns, and its relative step are below these values.
    mismatch_tolerance: float = 1e-6
    step_tolerance: float = 2e-14
    #: The step in ε is controlled so that the prediction has this mismatch, in turns.
    target_mismatch: float = 2e-3
    #: A prediction with a larger mismatch is rejected, because Newton's method might find a neighbouring orbit.
    max_mismatch: float = 2e-2
    #: The first step in ε, in its natural unit.
    first_step: float = 1e-5
    #: The most by which a step grows after a success, and the factor that multiplies it after a failure.
    max_step_growth: float = 2.0
    step_shrinkage: float = 0.4
    #: The continuation ends when the step falls below this fraction of the distance from the initial ε.
    min_relative_step: float = 1e-7
    #: The continuation ends after this many steps.
    max_steps: int = 2000
    #: The relative perturbations of u that measure the round-off in R. They change only how the orbit is rounded.
    perturbations: tuple[float, ...] = (-(2.0**-50), -(2.0**-52), 2.0**-52, 2.0**-50)


SHOOTING = ShootingSettings()


@dataclass(frozen=True)
class SymmetricOrbit:
    """A symmetric periodic orbit at one value of ε.

    Attributes
    ----------
    turns, period
        The orbit makes `turns` turns in each angle during `period` iterates.
    eps
        The value of ε.
    unknowns : (d,)
        The initial action, followed by the free parameters.
    residue
        Greene's residue R.
    earlier
        The ε and the unknowns of up to three orbits that the continuation found before this one.
    next_step
        The length of the next step of the continuation, or 0 for its first orbit.
    """

    turns: tuple[int, ...]
    period: int
    eps: float
    unknowns: Array
    residue: float
    earlier: tuple[tuple[float, Array], ...] = ()
    next_step: float = 0.0


@dataclass(frozen=True)
class SymmetricFamily:
    """The symmetric periodic orbits with one rational rotation vector, as ε varies.

    Attributes
    ----------
    system
        A reversible map.
    vector
        The turns m of each angle, followed by the period p.
    eps_unit
        The natural unit of ε, which sets the first step.
    start
        The initial ε of the continuation.
    """

    system: System
    vector: tuple[int, ...]
    eps_unit: float = 1.0
    start: float = 0.0

    def solve(self, eps: float, guess: Array, max_mismatch: float = math.inf) -> tuple[SymmetricOrbit, float] | None:
        """Find the orbit at one value of ε by Newton's method.

        Parameters
        ----------
        eps
            The value of ε.
        guess : (d,)
            A guess of the unknowns.
        max_mismatch
            The iteration fails if |F| ever exceeds this many turns.

        Returns
        -------
        (SymmetricOrbit, float) or None
            The orbit and the mismatch |F| of the guess, or None on failure.

        Examples
        --------
        The orbit of Chirikov's map with the rotation number 1/2 has the residue ε²/4.

        >>> from vptori_cli import load_system
        >>> orbit, _ = SymmetricFamily(load_system("chirikov"), (1, 2)).solve(0.6, np.array([0.48]))
        >>> orbit.unknowns.round(9).tolist(), round(orbit.residue, 9)
        ([0.5], 0.09)
        """
        system = self.system
        *turns, period = self.vector
        angle_periods = system.periods[system.is_angle]
        # The tangent vectors that hold the derivatives with respect to the action and to the free parameters.
        unknown_columns = [int(np.argmin(system.is_angle)), *range(system.n, system.n + system.d - 1)]
        unknowns = np.array(guess)
        mismatches = []
        for _ in range(SHOOTING.max_newton_steps):
            # These are the two middle points of the orbit, which coincide if the period is even.
            shoot = self._shooter(eps, unknowns)
            before = shoot(period // 2, None)
            after = shoot(period % 2, before)
            whole_turns = ((before["wound"] + after["wound"]) / 2)[system.is_angle, 0]
            reduced_angles = ((before["point"] + after["point"]) / 2)[system.is_angle, 0]
            # The large terms are subtracted first, so that the reduced angles keep their digits.
            mismatch = (whole_turns - angle_periods * np.array(turns) / 2) + reduced_angles
            derivatives = (before["tangents"] + after["tangents"])[system.is_angle, :, 0] / 2
            mismatches.append(float(abs(mismatch / angle_periods).max()))
            if not (np.isfinite(after["tangents"]).all() and mismatches[-1] <= max_mismatch):
                return None

            step = np.linalg.lstsq(derivatives[:, unknown_columns], mismatch)[0]
            unknowns -= step
            is_step_small = abs(step).max() < SHOOTING.step_tolerance * (1 + abs(unknowns).max())
            if is_step_small and mismatches[-1] < SHOOTING.mismatch_tolerance:
                residue = _residue(shoot(period // 2, after))
                orbit = SymmetricOrbit(turns=tuple(turns), period=period, eps=eps, unknowns=unknowns, residue=residue)
                return orbit, mismatches[0]
            if len(mismatches) > 2 and mismatches[-1] > mismatches[-2] > SHOOTING.mismatch_tolerance:
                return None  # The iteration diverges.
        return None

    def towards(self, known: SymmetricOrbit, eps: float) -> SymmetricOrbit | None:
        """Take one step of the continuation towards `eps`, as the module's docstring describes, or return None."""
        first_step = SHOOTING.first_step * self.eps_unit
        min_step = SHOOTING.min_relative_step * max(abs(known.eps - self.start), first_step)
        control = StepSize(known.eps, 1 if eps > known.eps else -1, known.next_step or first_step, stop=eps)
        nodes = (*(node for node in known.earlier if node[0] != known.eps), (known.eps, known.unknowns))
        node_values, node_unknowns = zip(*nodes, strict=True)
        while control.step >= min_step:
            target = control.next_eps()
            guess = np.array(lagrange_weights(node_values, target)) @ np.array(node_unknowns)
            solution = self.solve(target, guess, SHOOTING.max_mismatch)
            control.step = max(abs(target - known.eps), min_step)
            if solution:
                orbit, mismatch = solution
                control.accept(min(SHOOTING.max_step_growth, (SHOOTING.target_mismatch / (mismatch + 1e-15)) ** 0.25))
                return replace(orbit, earlier=nodes[-3:], next_step=control.step)
            control.reject(SHOOTING.step_shrinkage)
        return None

    def continued(self, known: SymmetricOrbit | None, eps: float) -> SymmetricOrbit | None:
        """Continue an orbit to `eps`. Return None if there is no orbit, or if its continuation ends earlier."""
        for _ in range(SHOOTING.max_steps):
            if known is None or known.eps == eps:
                return known
            known = self.towards(known, eps)
        return None

    def residue_error(self, found: SymmetricOrbit) -> float:
        """Return the largest change in the residue of an orbit when its unknowns change in their last digits.

        Near a separatrix, this round-off error can be far larger than the residue itself.
        """
        # A small action is added to an angle, whose rounding would hide a change in the last digit of the action.
        sizes = np.maximum(abs(found.unknowns), self.system.periods.max() / 4)
        changes = []
        for perturbation in SHOOTING.perturbations:
            shoot = self._shooter(found.eps, found.unknowns + perturbation * sizes)
            changes.append(_residue(shoot(found.period, None)) - found.residue)
        return float(np.nan_to_num(np.abs(changes), nan=math.inf).max())

    def points(self, found: SymmetricOrbit) -> Array:
        """Return the points of an orbit, with the shape (n, period)."""
        parameters, start = self._initial_condition(found.eps, found.unknowns)
        return store_paths(Orbits.start(self.system, parameters, start), found.period).of(0)[0]

    def _initial_condition(self, eps: float, unknowns: Array) -> tuple[Array, Array]:
        """Return the parameters and the first point of an orbit, each as a column."""
        parameters = self.system.parameter_vector(self.system.definition.parameter_values(eps, unknowns[1:]))
        return parameters[:, None], np.where(self.system.is_angle, 0.0, unknowns[0])[:, None]

    def _shooter(self, eps: float, unknowns: Array) -> Callable[[int, Orbits | None], Orbits]:
        """Return a function that iterates the orbit, with its derivatives, from its start or from an earlier result."""
        system = self.system
        parameters, start = self._initial_condition(eps, unknowns)
        identity = np.eye(system.n, system.n + system.d - 1)[..., None]
        first = Orbits.start(system, parameters, start, tangents=identity, by_free=True)
        first["wound"] = np.zeros(start.shape)

        def shoot(count: int, so_far: Orbits | None) -> Orbits:
            orbit = (so_far or first).take(np.arange(1))
            follow(orbit, count, [Winding()])
            return orbit

        return shoot


def _residue(orbit: Orbits) -> float:
    """Return R = (n − tr Dfᵖ)/4 from one whole period, whose tangent vectors began as the identity."""
    n = orbit.system.n
    return float(n - np.trace(orbit["tangents"][:, :n, 0])) / 4
