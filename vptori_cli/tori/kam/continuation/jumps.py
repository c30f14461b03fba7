"""Tests for a step that has left its family of tori.

Newton's method finds a torus with the given ω wherever such a torus exists. The new torus need not be connected to the
last torus, and its residual does not show the difference. The numbers are the defaults of `JumpSettings`.

*Another torus.* A torus round an elliptic orbit is rejected if one step more than doubles its extent in every variable
that does not wind.

*A pole.* Where the twist passes through zero, the family can run off to infinity and return from the other side. For
the map x' = x + 1/2 + (1/2 − ε) z, for example, the torus lies at z = (ω − 1/2)/(1/2 − ε). Let the *position* p of a
torus consist of its free parameters and of the means of its variables that do not wind, all in scaled variables.

1. A component of p is suspect if the predictor missed it by more than 1e-6 (1 + |p|), and by more than a quarter of its
   change in this step. The predictor can be right by chance across a pole of even order. A component is therefore also
   suspect if it changed by more than 0.01, and if |dp/dε| more than tripled in this step or in the previous step. A
   step without a suspect component is accepted at no further cost.
2. The step is bisected. Each bisection solves for the torus at the midpoint, and keeps the half at
   whose end the suspect component is further from its value at the oldest node of the predictor.
3. Beside a pole, |p| grows towards the pole from both sides. The step is therefore rejected if the component at a
   midpoint lies outside the range of the two ends by more than 1e-6 (1 + |p|). It is also rejected if Newton's method
   fails at a midpoint.
4. The step is accepted once two successive midpoints lie in the middle 30% of that range, so that p is nearly linear
   there. It is rejected if 20 bisections do not reach this state.

A rejected step is shortened. A family that is continuous but turns sharply thus loses only time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Status
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.newton.attempt import attempt, predict
from vptori_cli.tori.kam.newton.records import FailedAttempt, Plan


@dataclass(frozen=True)
class JumpSettings:
    """The thresholds of the tests in the module's docstring."""

    #: A torus round an elliptic orbit may grow by at most this factor in one step.
    max_growth: float = 2.0
    #: A difference in position below this multiple of 1 + |p| may be a numerical error.
    position_noise: float = 1e-6
    #: A component is suspect if the predictor missed it by more than this fraction of its change.
    suspect_miss: float = 0.25
    #: A component is also suspect if it changes by more than this amount, and ...
    suspect_change: float = 0.01
    #: ... its slope has grown by more than this factor from one step to the next.
    suspect_slope_growth: float = 3.0
    #: A component is nearly linear if its value at the midpoint is within this fraction of its range from the centre.
    linear_deviation: float = 0.15
    #: A suspect step is bisected at most this many times.
    max_bisections: int = 20


SETTINGS = JumpSettings()


def find_jump(
    scaled_system: System, plan: Plan, user_tori: Sequence[Torus], new: Torus, workspace: Workspace
) -> FailedAttempt | None:
    """Test whether a new torus belongs to the same family as the tori before it.

    Parameters
    ----------
    scaled_system
        The system in scaled variables.
    plan
        The attempt that gave the new torus.
    user_tori
        The nodes of the predictor in the user's variables, with the latest at the end.
    new
        The new torus, in the user's variables.
    workspace
        The memory for the arrays on the grid.

    Returns
    -------
    FailedAttempt or None
        The reason to reject the step, or None if the step is accepted.
    """
    last = user_tori[-1]
    is_oscillating = ~last.winding.any(1)
    if not last.is_rotational and (new.extents > SETTINGS.max_growth * last.extents)[is_oscillating].all():
        return FailedAttempt(Status.DIVERGED, "the step jumped to another torus with the same ω")
    if len(user_tori) > 1 and _crosses_pole(scaled_system, plan, user_tori, new, workspace):
        return FailedAttempt(Status.DEGENERATE, "the family of tori runs off to infinity, or jumps,")
    return None


def _crosses_pole(
    scaled_system: System, plan: Plan, user_tori: Sequence[Torus], new: Torus, workspace: Workspace
) -> bool:
    """Apply the four stages of the test for a pole."""
    position = _position(scaled_system, new)
    last_position = _position(scaled_system, user_tori[-1])
    predicted = np.sum([weight * _position(scaled_system, node) for weight, node in predict(user_tori, new.eps)], 0)
    noise = SETTINGS.position_noise * (1 + abs(last_position))
    change = abs(position - last_position)
    miss = abs(position - predicted)
    is_suspect = miss > np.maximum(noise, SETTINGS.suspect_miss * change)
    if (change > SETTINGS.suspect_change).any():
        is_suspect |= (change > SETTINGS.suspect_change) & _steepens(scaled_system, [*user_tori[-3:], new])
    if not is_suspect.any():
        return False

    component = int(np.argmax(np.maximum(miss, change) * is_suspect))
    oldest = _position(scaled_system, user_tori[0])[component]
    ends = [user_tori[-1], new]
    # The position does not need the accuracy of an output point.
    newton_settings = replace(plan.newton_settings, stretch_tolerance=np.inf)
    was_linear = False
    for _ in range(SETTINGS.max_bisections):
        midpoint_plan = replace(plan, eps=(ends[0].eps + ends[1].eps) / 2, newton_settings=newton_settings, guess=None)
        try:
            middle = attempt(scaled_system, midpoint_plan, ends, workspace)
        except InputError:  # A parameter has no value at the midpoint.
            return True
        if isinstance(middle, FailedAttempt):
            return True
        first, between, second = (_position(scaled_system, t)[component] for t in (ends[0], middle.torus, ends[1]))
        if not min(first, second) - noise[component] <= between <= max(first, second) + noise[component]:
            return True
        allowed_deviation = SETTINGS.linear_deviation * abs(second - first) + noise[component]
        is_linear = abs(between - (first + second) / 2) <= allowed_deviation
        if is_linear and was_linear:
            return False
        was_linear = is_linear
        ends[1 if abs(first - oldest) > abs(second - oldest) else 0] = middle.torus
    return True


def _steepens(scaled_system: System, user_tori: Sequence[Torus]) -> Flags:
    """Return, for each component of the position, whether its slope grows sharply between any two successive steps."""
    changes = np.diff([_position(scaled_system, torus) for torus in user_tori], axis=0)
    slopes = abs(changes / np.diff([torus.eps for torus in user_tori])[:, None])
    return np.asarray((slopes[1:] > SETTINGS.suspect_slope_growth * slopes[:-1]).any(0))


def _position(scaled_system: System, user_torus: Torus) -> Array:
    """Return the scaled means of the variables that do not wind, followed by the scaled free parameters."""
    units = scaled_system.units
    means = (user_torus.mean / units.variables)[~user_torus.winding.any(1)]
    return np.append(means, scaled_system.free_values(user_torus.parameters) / units.free)
