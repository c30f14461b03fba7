"""A periodic orbit as it is reported: in the user's units, with its stability and its errors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.status import Termination
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.shooting import polished, shoot
from vptori_cli.periodic.stability import (
    Multipliers,
    local_rotation_of,
    monodromy,
    multipliers_of,
    residue_of,
    stability_of,
)

# An angle that is less than this part of a turn below 0 is reported as it is, and not as almost a whole turn.
_ANGLE_MARGIN = 1e-9
# The error of a residue is this multiple of its range over the repeated Newton steps.
_ERROR_FACTOR = 3
# The time step of a flow is halved, at most `_MAX_HALVINGS` times, until R is this accurate relative to 1 + |R|.
_RESIDUE_ACCURACY = 1e-9
# The same for a Python function, whose steps are costly and whose derivatives may be differences.
_PYTHON_RESIDUE_ACCURACY = 1e-5
_MAX_HALVINGS = 5


@dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    """A periodic orbit, in the user's units.

    Attributes
    ----------
    period
        The number q of iterates, of periods of the forcing, or of a steady flow's returns to its section.
    time
        The time of one period. For a map it is q.
    points
        The points, of shape (n, q), with each angle between 0 and its period.
    turns
        The whole turns that each angle makes in one period, by name.
    multipliers
        The eigenvalues of the monodromy matrix M of the return map, the largest first.
    residue, residue_error
        Greene's residue (2 − tr M)/4, or (r − tr M)/4 in r dimensions, and the estimate of its absolute error.
    stability
        "elliptic", "hyperbolic" or "parabolic". In more than two dimensions it may be "partially hyperbolic".
    local_rotation
        The turns of nearby points about an elliptic orbit in one period, or None. For a forced flow in the plane it has
        its sign and its integer part; otherwise it lies between 0 and 1/2.
    residual
        The largest difference between the image of a point and the next point, in any variable.
    eps, parameters
        The value of the continued parameter, and those of all the parameters.
    """

    period: int
    time: float
    points: Array = field(repr=False)
    turns: Mapping[str, int]
    multipliers: Multipliers
    residue: float
    residue_error: float
    stability: str
    local_rotation: float | None
    residual: float
    eps: float
    parameters: Mapping[str, float] = field(repr=False)


def describe_orbit(return_map: ReturnMap, cycle: Cycle, residue: float, residue_error: float) -> PeriodicOrbit:
    """Return the report of a converged orbit whose residue is known."""
    system = return_map.system
    definition = system.definition
    linearization = return_map.linearize(cycle)
    multipliers = multipliers_of(linearization.jacobians, residue)
    stability = stability_of(multipliers, residue, residue_error)
    local_rotation = None
    if stability == "elliptic" and return_map.dimension == 2:
        local_rotation = local_rotation_of(return_map, cycle, linearization.jacobians, residue)
    total_move = linearization.moves.sum(1)
    angle_rows = np.flatnonzero(system.is_angle & ~system.is_time)
    return PeriodicOrbit(
        period=cycle.period,
        time=float(cycle.durations.sum()) * system.time_unit,
        points=user_points(return_map, cycle.points),
        turns={definition.variables[row]: round(total_move[row] / system.periods[row]) for row in angle_rows},
        multipliers=multipliers,
        residue=residue,
        residue_error=residue_error,
        stability=stability,
        local_rotation=local_rotation,
        residual=float(abs(system.to_user(linearization.mismatches)).max()),
        eps=return_map.parameters[definition.continued],
        parameters=system.units.to_user_parameters(definition, return_map.parameters),
    )


def user_points(return_map: ReturnMap, scaled_points: Array) -> Array:
    """Return points (n, m) in the user's units, with each angle between 0 and its period."""
    system = return_map.system
    reduced = scaled_points.copy()
    for row in np.flatnonzero(system.is_angle):
        reduced[row] -= system.periods[row] * np.floor(reduced[row] / system.periods[row] + _ANGLE_MARGIN)
    return system.to_user(reduced)


def accurate_orbit(return_map: ReturnMap, cycle: Cycle) -> tuple[ReturnMap, Cycle, PeriodicOrbit]:
    """Measure the residue of a converged orbit, and shorten a flow's time step until the residue is accurate.

    The time step was chosen for the orbits near the guess, and may be too long for the orbit that was found.

    Returns
    -------
    tuple
        The return map with its final time step, the orbit in scaled variables, and the report.
    """
    accuracy = _RESIDUE_ACCURACY if return_map.system.is_compiled else _PYTHON_RESIDUE_ACCURACY
    cycle, residue, error = _residue_with_error(return_map, cycle)
    for _ in range(_MAX_HALVINGS if return_map.system.is_flow else 0):
        if error <= accuracy * (1 + abs(residue)):
            break
        finer_map = replace(return_map, dt=return_map.dt / 2)
        finer_cycle = shoot(finer_map, cycle)
        if isinstance(finer_cycle, Termination):
            break
        finer = _residue_with_error(finer_map, finer_cycle)
        if not finer[2] < error / 2:
            break  # The error does not come from the time step.
        return_map = finer_map
        cycle, residue, error = finer
    return return_map.refined(), cycle, describe_orbit(return_map.refined(), cycle, residue, error)


def _residue_with_error(return_map: ReturnMap, cycle: Cycle) -> tuple[Cycle, float, float]:
    """Return the orbit, its residue R and the error of R.

    R is computed in three further Newton steps. Each rounds the points differently, and a flow takes the last two with
    a shorter time step. The error is three times the range of the three residues, plus (|R| + 1/4) ||det M| − 1|, plus
    the round-off in the product M.
    """
    cycle, _ = polished(return_map, cycle)
    residues = []
    for step_map in (return_map, return_map.refined(), return_map.refined()):
        cycle, linearization = polished(step_map, cycle)
        residues.append(residue_of(linearization.jacobians))
    residue = residues[-1]
    if math.isinf(residue):
        return cycle, residue, math.inf
    determinant = float(np.prod(np.linalg.det(linearization.jacobians.transpose(2, 0, 1))))
    product, log_factor = monodromy(linearization.jacobians)
    round_off = math.ulp(1.0) * cycle.period * float(abs(product).max()) * math.exp(min(log_factor, 700))
    scatter = _ERROR_FACTOR * (max(residues) - min(residues))
    return cycle, residue, scatter + abs(abs(determinant) - 1) * (abs(residue) + 1 / 4) + round_off
