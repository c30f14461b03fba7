"""A periodic orbit as it is reported: in the user's units, with its stability and its errors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.status import Termination
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.roots import Root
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
# The error of a Jacobian that may come from differences, which repeated steps do not show.
_PYTHON_JACOBIAN_ERROR = 1e-11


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
    eigenvectors
        The eigenvector of each multiplier at the first point, as the columns of a complex array (n, r). Each has the
        length 1, and its largest component is real and positive. It is tangent to the section and to any level.
    residue, residue_error
        Greene's residue (2 − tr M)/4, or (r − tr M)/4 in r dimensions, and the estimate of its absolute error.
    stability
        "elliptic", "hyperbolic" or "parabolic". In more than two dimensions it may be "partially hyperbolic".
    local_rotation
        The turns of nearby points about an elliptic orbit in one period, or None. For a forced flow in the plane it has
        its sign and its integer part; otherwise it lies between 0 and 1/2.
    residual
        The largest difference between the image of a point and the next point, in any variable. A very unstable
        orbit of a flow has further points between its returns for this purpose.
    eps, parameters
        The value of the continued parameter, and those of all the parameters.
    """

    period: int
    time: float
    points: Array = field(repr=False)
    turns: Mapping[str, int]
    multipliers: Multipliers
    eigenvectors: Multipliers = field(repr=False)
    residue: float
    residue_error: float
    stability: str
    local_rotation: float | None
    residual: float
    eps: float
    parameters: Mapping[str, float] = field(repr=False)


@dataclass(frozen=True)
class SolvedOrbit:
    """A periodic orbit: its report, and the same orbit in scaled variables with the return map that it belongs to."""

    report: PeriodicOrbit
    return_map: ReturnMap
    cycle: Cycle


def describe_orbit(
    return_map: ReturnMap, cycle: Cycle, residue: float, residue_error: float, multiplier_errors: Array | float = 0.0
) -> PeriodicOrbit:
    """Return the report of a converged orbit whose residue is known. Only r > 2 needs the errors of the multipliers."""
    system = return_map.system
    definition = system.definition
    linearization = return_map.linearize(cycle)
    multipliers, vectors = multipliers_of(linearization.jacobians, residue)
    vectors = system.to_user(linearization.frames[:, :, 0] @ vectors)
    vectors /= vectors[abs(vectors).argmax(0), np.arange(len(multipliers))]
    stability = stability_of(multipliers, residue, residue_error, multiplier_errors)
    local_rotation = None
    if stability == "elliptic" and return_map.dimension == 2:
        local_rotation = local_rotation_of(return_map, cycle, linearization.jacobians, residue)
    points = user_points(return_map, cycle.points)
    # The increments of a map of the torus depend on the whole turns of the points, so they are those of the report.
    total_move = (
        linearization.moves if system.is_flow else return_map.advance(system.to_scaled(points), cycle.durations)[0]
    ).sum(1)
    angle_rows = np.flatnonzero(system.is_angle & ~system.is_time)
    return PeriodicOrbit(
        period=cycle.return_count,
        time=float(cycle.durations.sum()) * system.time_unit,
        points=points[:, :: cycle.parts],
        turns={definition.variables[row]: round(total_move[row] / system.periods[row]) for row in angle_rows},
        multipliers=multipliers,
        eigenvectors=vectors / np.linalg.norm(vectors, axis=0) + 0.0,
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


@dataclass(frozen=True)
class _Measurement:
    cycle: Cycle
    residue: float
    residue_error: float
    multiplier_errors: Array | float = 0.0


def accurate_orbit(return_map: ReturnMap, root: Root) -> SolvedOrbit | Termination:
    """Measure the residue of an orbit, and shorten a flow's time step until the residue and the points are accurate.

    The time step was chosen for the orbits near the guess, and may be too long for the orbit that was found.

    Returns
    -------
    SolvedOrbit or Termination
        The orbit, with the return map of the final time step. A degenerate orbit may not persist with a shorter step.
    """
    accuracy = _RESIDUE_ACCURACY if return_map.system.compiled else _PYTHON_RESIDUE_ACCURACY
    best = _measure(return_map, root)
    for _ in range(_MAX_HALVINGS if return_map.system.is_flow else 0):
        is_placed = root.error <= accuracy * root.cycle.size or root.noise <= accuracy**1.5 * root.cycle.size
        if is_placed and best.residue_error <= accuracy * (1 + abs(best.residue)):
            break
        finer_map = return_map.refined(2)
        finer_root = shoot(finer_map, best.cycle)
        if isinstance(finer_root, Termination):
            if root.is_isolated:
                break
            return finer_root
        finer = _measure(finer_map, finer_root)
        if not (finer.residue_error < best.residue_error / 2 or finer_root.noise < root.noise / _ERROR_FACTOR**2):
            break  # The error does not come from the time step.
        return_map, root, best = finer_map, finer_root, finer
    return_map = return_map.refined()
    report = describe_orbit(return_map, best.cycle, best.residue, best.residue_error, best.multiplier_errors)
    return SolvedOrbit(report, return_map, best.cycle.whole_returns())


def _measure(return_map: ReturnMap, root: Root) -> _Measurement:
    """Return the orbit with its residue R, and the errors of R and of the multipliers.

    R is computed in three further Newton steps. Each rounds the points differently, and a flow takes the last two with
    a shorter time step. It is also computed with the points moved by their own error. The error of R is three times the
    range of these residues, plus (|R| + 1/4) ||det M| − 1|, plus the round-off in the product M. A degenerate orbit has
    the multiplier 1, and the errors are made to cover that.
    """
    cycle, linearization = polished(return_map, root.cycle)
    samples = []
    if root.is_isolated:
        samples.append(return_map.linearize(return_map.corrected(cycle, linearization, root.uncertainty)))
    for step_map in (return_map, return_map.refined(), return_map.refined()):
        cycle, linearization = polished(step_map, cycle)
        samples.append(linearization)
    all_jacobians = [sample.jacobians for sample in samples if sample.is_finite]
    jacobians = all_jacobians[-1]
    residues = [residue_of(each) for each in all_jacobians]
    residue = residues[-1]
    error = math.inf
    if math.isfinite(residue):
        determinant = float(np.prod(np.linalg.det(jacobians.transpose(2, 0, 1))))
        product, log_factor = monodromy(jacobians)
        round_off = math.ulp(1.0) * cycle.period * float(abs(product).max()) * math.exp(min(log_factor, 700))
        scatter = _ERROR_FACTOR * (max(residues) - min(residues))
        error = scatter + abs(abs(determinant) - 1) * (abs(residue) + 1 / 4) + round_off
    if return_map.dimension == 2:
        return _Measurement(cycle, residue, error if root.is_isolated else error + abs(residue))
    *others, multipliers = (multipliers_of(each, residue)[0] for each in all_jacobians)
    with np.errstate(invalid="ignore"):  # A multiplier may be infinite.
        shifts = (
            np.nan_to_num(abs(multipliers[:, None, None] - np.array(others)), nan=math.inf).min(2).max(1, initial=0)
        )
    errors = _ERROR_FACTOR * shifts
    if not return_map.system.compiled:
        errors += math.sqrt(_PYTHON_JACOBIAN_ERROR)
    if not root.is_isolated:
        distances = abs(multipliers - 1)
        errors += np.where(distances <= _ERROR_FACTOR * distances.min(), distances, 0.0)
    return _Measurement(cycle, residue, error, errors)
