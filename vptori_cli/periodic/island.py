"""The width of the islands of a chain: the distance between the two edges of an island, on a line through its O point.

The line runs along the action if the chain winds round an angle. Otherwise it is perpendicular to the chain, or is the
ray from the centre if the chain has fewer than 12 islands. The result is that of the widest island, in the user's
units.

The edges are the unstable manifolds of the two X points beside the island, which are followed to their first crossing
of the line. In a thin island that takes too many iterates, but the island is then a pendulum's, and its width is

    w = 2 √(2 ΔW sin(2πν) / (2πν ρ |n × M n|)).

Here ΔW is the flux, ν the local rotation and M the monodromy matrix at the O point, ρ the density, and n the direction
of the line. The formula is also used for a steady flow, for a system with a conserved quantity, and if a manifold does
not reach the line. The approximation is that of Cary and Hanson.

The formula assumes that the map is near a flow, and that the speed along the chain is linear in the height above the O
point. Its relative error is taken to be

    max(R, |R′|) / (4 (1 − R)) + |δ₊ + δ₋| / 2 + δ₊² + δ₋²,

plus the errors of ΔW and R. Here R and R′ are the residues of the O and X points, and δ₊ and δ₋ are the relative
departures of that speed from a linear law at the two edges.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.chain import OrderedPair
from vptori_cli.periodic.manifolds.branch import Branch, cross
from vptori_cli.periodic.ordering import FEW_POINTS, gap_chords
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.stability import monodromy

# The manifolds start this fraction of the largest gap from their X points, on the eigenvectors.
_START_FRACTION = 1e-4
# They are followed at most until the linearized map has stretched them to this multiple of that gap.
_END_MULTIPLE = 30.0
# Each factor e of that stretching has this many points, so a chord misses the manifold by 1e-4 of the width or less.
_POINTS_PER_E_FOLD = 64
# The manifolds are followed only if that takes at most this many returns: for a cheap system and for a costly one.
_MAX_RETURNS = (5000, 250)
# The relative error of a width between the manifolds, with a margin over the error of those chords.
_MANIFOLD_ERROR = 1e-3


@dataclass(frozen=True)
class IslandWidth:
    """A width and its error, in the user's units. The method is "manifolds" or "pendulum"."""

    value: float
    error: float
    method: str


def island_width(return_map: ReturnMap, pair: OrderedPair) -> IslandWidth | None:
    """Return the width of the widest island of a chain.

    The result is None if the minimax orbit is not elliptic, or if its residue or the flux is within its error of 0.
    """
    if not (pair.minimax.error < pair.minimax.residue < 1 and pair.flux > pair.flux_error):
        return None
    directions = _line_directions(return_map, pair)
    widths = None if return_map.has_charts else _widths_between_manifolds(return_map, pair, directions)
    is_pendulum = widths is None
    if widths is None:
        widths = _pendulum_widths(return_map, pair, directions)
    cycle = pair.minimax.pinned.cycle
    vectors = np.array([return_map.axes_at(cycle, index) @ directions[:, index] for index in range(cycle.period)]).T
    lengths = widths * np.linalg.norm(return_map.system.to_user(vectors), axis=0)
    widest = int(lengths.argmax())
    width = float(lengths[widest])
    if not is_pendulum:
        return IslandWidth(width, _MANIFOLD_ERROR * width, "manifolds")
    half = directions[:, widest] * widths[widest] / 2
    upper, lower = (_nonlinearity(return_map, cycle.starting_at(widest), edge) for edge in (half, -half))
    residue = max(pair.minimax.residue, abs(pair.minimizing.residue))
    error = (residue / 4 + pair.minimax.error) / (1 - pair.minimax.residue) + pair.flux_error / pair.flux
    error += abs(upper + lower) / 2 + upper**2 + lower**2
    return IslandWidth(width, error * width if math.isfinite(error) else math.inf, "pendulum")


def _nonlinearity(return_map: ReturnMap, cycle: Cycle, offset: Array) -> float:
    """Return δ at an offset (2,) from the first point of an orbit. The speed is weighted by the density."""
    linearization = return_map.linearize(cycle)
    offsets = [offset]
    for jacobian in linearization.jacobians.transpose(2, 0, 1):
        offsets.append(jacobian @ offsets[-1])
    displaced = return_map.corrected(cycle, linearization, np.array(offsets[:-1]).T)
    beside = return_map.linearize(displaced)
    move = np.zeros(2)
    for jacobian, error in zip(beside.jacobians.transpose(2, 0, 1), beside.errors.T, strict=True):
        move = jacobian @ move + error
    chart = None if cycle.charts is None else cycle.charts[0]
    inside, outside = return_map.area_density(np.column_stack([cycle.points[:, 0], displaced.points[:, 0]]), chart)
    return float(outside * cross(offset, move) / (inside * cross(offset, offsets[-1])) - 1)


def _line_directions(return_map: ReturnMap, pair: OrderedPair) -> Array:
    """Return the direction of the line through each O point, in its coordinates, of shape (2, q)."""
    cycle = pair.minimax.pinned.cycle
    rotation = pair.minimax.rotation
    if rotation.centre is not None and rotation.period < FEW_POINTS:
        return return_map.coordinates(cycle, return_map.system.wrap_angles(cycle.points - rotation.centre[:, None]))
    if rotation.winding is not None:
        along = np.repeat(rotation.winding[:, None], cycle.period, 1)
    else:
        chords = gap_chords(return_map, cycle, rotation)
        # The squares of the units make the line perpendicular in the user's variables.
        units = np.array(return_map.system.units.variables)[:, None]
        along = (chords + np.roll(chords, rotation.neighbour_step, 1)) * units**2
    x, y = return_map.coordinates(cycle, along)
    return np.asarray(np.array([-y, x]) / np.hypot(x, y))


def _pendulum_widths(return_map: ReturnMap, pair: OrderedPair, directions: Array) -> Array:
    """Return the width of each island, as a multiple of its direction vector."""
    cycle = pair.minimax.pinned.cycle
    jacobians = return_map.linearize(cycle).jacobians
    angle = 2 * math.asin(math.sqrt(pair.minimax.residue))
    matrix, _ = monodromy(jacobians)
    widths = np.empty(cycle.period)
    densities = return_map.area_density(cycle.points, None)
    for index, direction in enumerate(directions.T):
        if cycle.charts is not None:
            densities[index] = return_map.area_density(cycle.points[:, [index]], cycle.charts[index])[0]
        shear = abs(cross(direction, matrix @ direction))
        widths[index] = 2 * math.sqrt(2 * pair.flux * math.sin(angle) / (angle * densities[index] * shear))
        matrix = jacobians[:, :, index] @ matrix @ np.linalg.inv(jacobians[:, :, index])
    return widths


def _widths_between_manifolds(return_map: ReturnMap, pair: OrderedPair, directions: Array) -> Array | None:
    """Return the width of each island as a multiple of its direction vector, or None if an edge is not found."""
    saddles = pair.minimizing.pinned.cycle
    rotation = pair.minimizing.rotation
    period = rotation.period
    log_multiplier = 2 * math.asinh(math.sqrt(abs(pair.minimizing.residue)))
    periods = math.ceil(math.log(_END_MULTIPLE / _START_FRACTION) / log_multiplier)
    if periods * period > return_map.system.budget.amount(*_MAX_RETURNS):
        return None

    # One iterate's worth of starts on each of the two branches, which are then mapped on together.
    branches = [Branch(return_map, saddles, False, side) for side in (1, -1)]
    count = math.ceil(_POINTS_PER_E_FOLD * log_multiplier)
    distances = (
        _START_FRACTION * pair.minimizing.pinned.lines.length * np.exp(log_multiplier * np.arange(count) / count)
    )
    displacements = np.hstack([np.outer(branch.direction, distances) for branch in branches])
    # The indices are the X point, the coordinate, the branch, the period and the start.
    points = np.empty((period, 2, 2, periods, count))
    with np.errstate(all="ignore"):  # Some points may escape after they have crossed their line.
        for step in range(periods * period):
            points[step % period, :, :, step // period] = displacements.reshape(2, 2, count)
            if step % period == period - 1:
                curves = points[:, :, :, : step // period + 1].reshape(period, 2, 2, -1)
                widths = _widths_of_curves(return_map, pair, directions, curves)
                if widths is not None:
                    return widths
            displacements = branches[0].moved(step % period, displacements)
    return None


def _widths_of_curves(return_map: ReturnMap, pair: OrderedPair, directions: Array, curves: Array) -> Array | None:
    """Return the widths between the curves (X point, 2, branch, m), or None if they do not yet give every edge."""
    saddles = pair.minimizing.pinned.cycle
    rotation = pair.minimizing.rotation
    period = rotation.period
    # Both orbits are pinned to lines across the same gap, so their points have the same numbers, or those of
    # neighbours.
    shift = 0 if pair.minimizing.pinned.s < pair.minimax.pinned.s else -rotation.neighbour_step
    chords = gap_chords(return_map, saddles, rotation)
    widths = np.empty(period)
    for index, direction in enumerate(directions.T):
        left = (index + shift) % period
        from_middle = pair.minimax.pinned.cycle.points[:, index] - saddles.points[:, left] - chords[:, left] / 2
        from_left = (return_map.system.wrap_angles(from_middle) + chords[:, left] / 2)[:2]
        beside = ((left, from_left), ((left + rotation.neighbour_step) % period, from_left - chords[:2, left]))
        is_ray = rotation.centre is not None and period < FEW_POINTS
        edges = sorted(
            _first_crossing(curves[saddle, :, side] - offset[:, None], direction, -1.0 if is_ray else -math.inf)
            for saddle, offset in beside
            for side in (0, 1)
        )
        upper = next((height for _, height in edges if height > 0), None)
        lower = next((height for _, height in edges if height < 0), None)
        if upper is None or lower is None:
            return None
        widths[index] = upper - lower
    return widths


def _first_crossing(curve: Array, direction: Array, min_height: float) -> tuple[float, float]:
    """Return the index at which a curve (2, m) first meets the line h·`direction` with h > `min_height`, and h."""
    with np.errstate(all="ignore"):
        sides = cross(direction[:, None], curve)
        heights = direction @ curve / (direction @ direction)
        (before,) = np.nonzero((sides[:-1] * sides[1:] <= 0) & (heights[:-1] > min_height))
    if not len(before):
        return math.inf, math.nan
    index = before[0]
    fraction = sides[index] / (sides[index] - sides[index + 1])
    return float(index), float(heights[index] + fraction * (heights[index + 1] - heights[index]))
