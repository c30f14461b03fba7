"""The Newton iteration: steps, until the torus is verified or there is a reason to give up."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum

from vptori_cli.solver.step import Iterate, Linearisation

# A stall below this residual, or far below the first, is the grid's failure; otherwise it is Newton's own.
_SMALL_RESIDUAL = 1e-8
# Past this condition number, the solvability system leaves the free parameters undetermined.
SINGULAR = 1e8
# How often the residual may fail to fall, when the grid's edges are not the cause.
_SETBACKS = 2
# A shearless circle is first moved across itself by this much, to find how its twist changes.
_FIRST_LIFT = 1e-7
# It is moved at most this often.
_LIFTS = 6
# The twist of a shearless circle, relative to its shear, is brought below this.
_NO_TWIST = 1e-10
# Where round-off prevents that, a twist below this is accepted.
_LITTLE_TWIST = 1e-6


class Outcome(Enum):
    """How an iteration ended."""

    CONVERGED = "converged"
    UNRESOLVED = "the residual stalled above the tolerance"
    UNTRUSTED = "the residual is small, but a further correction changes the torus too much"
    DIVERGED = "Newton's method did not converge"
    DEGENERATE = "the frequency map or the tangent frame is degenerate"
    FLUX = "there is a net flux through the torus"

    @property
    def wants_grid(self) -> bool:
        """Whether a larger grid is the likely cure."""
        return self in (Outcome.UNRESOLVED, Outcome.UNTRUSTED)


@dataclass(frozen=True)
class Iteration:
    """The residual before each step and after the last, and the normal average that each step neglected."""

    outcome: Outcome
    errors: tuple[float, ...]
    neglected: tuple[float, ...]
    last: Linearisation  # if converged, made between the points of the last step


def iterate_to_convergence(iterate: Iterate) -> Iteration:
    """Correct `iterate` in place. It has converged only if it passes at points that its last step did not use."""
    found = _converge(iterate)
    return _untwist(iterate, found) if iterate.system.definition.shearless else found


def _untwist(iterate: Iterate, found: Iteration) -> Iteration:
    """Of the circles with this ω, one for each value of the free parameter, find the one whose mean shear is 0."""
    first, lift, before = found, _FIRST_LIFT, None
    for left in reversed(range(_LIFTS)):
        twist = float(found.last.shear[0]) / (1 + found.last.shear_rms)
        if found.outcome is not Outcome.CONVERGED or abs(twist) < (_NO_TWIST if left else _LITTLE_TWIST):
            return replace(
                found, errors=first.errors + found.errors[-1:] * (found is not first), neglected=first.neglected
            )
        if before is not None:  # the secant rule
            lift *= twist / (before - twist) if twist != before else 2.0
        iterate.correct(found.last, lift=lift)
        found, before = _converge(iterate), twist
    return replace(found, outcome=Outcome.UNRESOLVED)


def _converge(iterate: Iterate) -> Iteration:
    scheme = iterate.scheme
    linear = iterate.linearise()
    errors: list[float] = [linear.residual]
    neglected: list[float] = []
    setbacks = 0

    def end(outcome: Outcome) -> Iteration:
        return Iteration(outcome, tuple(errors), tuple(neglected), linear)

    while True:
        error = errors[-1]
        if not math.isfinite(error):
            return end(Outcome.DIVERGED)
        if iterate.is_degenerate():
            return end(Outcome.DEGENERATE)
        if error < scheme.tolerance:
            if not (iterate.has_stepped and scheme.alternate):
                linear = iterate.linearise(between=True)
            if linear.residual < scheme.slack * scheme.tolerance:
                return end(Outcome.CONVERGED)
            if not scheme.alternate:
                return end(Outcome.UNRESOLVED)
        stalled = len(errors) > max(2, scheme.patience) and error > scheme.progress * errors[-1 - scheme.patience]
        if stalled and scheme.alternate and error < errors[0] and abs(error / errors[-2] - 1) > 0.03:
            # Letting in a nearly resonant mode changes k far more than the residual, so the next steps may yet gain.
            setbacks += 1
            stalled = setbacks > _SETBACKS or iterate.edge_residuals().max() > 0.05 * error
        if stalled or len(neglected) == scheme.max_steps:
            if abs(neglected[-1]) > 0.3 * error and math.isclose(error, errors[-2], rel_tol=0.1):
                return end(Outcome.FLUX)
            small = min(errors) < max(_SMALL_RESIDUAL, 100 * scheme.tolerance, 1e-3 * errors[0])
            return end(Outcome.UNRESOLVED if small else Outcome.DIVERGED)
        correction = iterate.correct(linear)
        neglected.append(correction.neglected)
        if correction.condition > SINGULAR:
            return end(Outcome.DEGENERATE)
        linear = iterate.linearise()
        errors.append(linear.residual)
