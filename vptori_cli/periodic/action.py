"""The difference in action between two periodic orbits, without a generating function.

Join the i-th points of the two orbits by the straight segment γᵢ. The image of γᵢ joins the same two points as γᵢ₊₁
does, and the difference in action is the sum of the signed areas between these curves:

    ΔW = σ Σᵢ ∫₀¹ dλ ∫₀¹ dμ ρ(γᵢ₊₁ + μ eᵢ) (γᵢ₊₁′ + μ eᵢ′) × eᵢ,    where eᵢ(λ) = F(γᵢ(λ)) − γᵢ₊₁(λ).

Here ρ is the invariant area per unit area of the coordinates, and σ is the sign of the twist. Each segment is mapped
only once, so the formula stays accurate for an orbit of any instability. See MacKay, Meiss and Percival, Physica D 13,
55 (1984).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.integrate import quad

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.manifolds.branch import cross
from vptori_cli.periodic.pinned import PinnedOrbit
from vptori_cli.periodic.return_map import Cycle, ReturnMap

# The nodes and weights of the Gauss rule in μ.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# The relative accuracy that is asked of the integral over λ, and the largest number of its subintervals.
_ACCURACY = 1e-9
_MAX_SUBINTERVALS = 12
# The most Newton steps for the time in which a steady flow carries a point to the next plane, and its relative error.
_TIME_STEPS = 6
_ON_TIME = 1e-13


def twist_sign(return_map: ReturnMap, orbit: PinnedOrbit) -> float:
    """Return σ, from an orbit that lies beside an invariant circle."""
    return math.copysign(1, orbit.inverse_shear) * float(orientations(return_map, orbit.cycle)[0])


def orientations(return_map: ReturnMap, cycle: Cycle) -> Array:
    """Return the sign of the invariant area in the chart of each point."""
    if cycle.charts is None:
        return np.ones(cycle.period)
    system = return_map.system
    columns = [cycle.charts[:, :, :2]]
    if system.is_flow:
        columns.append(system(cycle.points, return_map.parameters).T[..., None])
    if system.level_count:
        columns.append(system.level_errors(cycle.points, return_map.parameters)[1].T)
    return np.asarray(np.sign(np.linalg.det(np.concatenate(columns, 2))))


def action_difference(
    return_map: ReturnMap, start: Cycle, end: Cycle, moves: Array, twist: float, noise: float
) -> tuple[float, float]:
    """Return W(`end`) − W(`start`) in the user's units, and the estimate of its error.

    Parameters
    ----------
    return_map
        A system with two coordinates.
    start, end
        Two periodic orbits with the same charts.
    moves : (n, q)
        The vector from each point of `start` to its point of `end`.
    twist
        The sign σ.
    noise
        The error of the map, as a distance in the coordinates.
    """
    system = return_map.system
    charts = start.charts
    chords = return_map.coordinates(start, moves)
    signs = twist * orientations(return_map, start)
    uniform = not (system.has_density or return_map.has_charts)
    fractions, weights = ([0.5], [1.0]) if uniform else ((_NODES + 1) / 2, _WEIGHTS / 2)

    first_moves = return_map.linearize(start).moves

    def on_level(points: Array) -> Array:
        return points if charts is None else return_map.onto_level(points, charts)

    def slope(along: float) -> float:
        durations = start.durations + along * (end.durations - start.durations)
        between = Cycle(on_level(start.points + along * moves), durations, charts)
        linearization = return_map.linearize(between)
        for _ in range(_TIME_STEPS):
            if linearization.time_errors is None or abs(linearization.time_errors / durations).max() < _ON_TIME:
                break
            durations = durations + linearization.time_errors
            linearization = return_map.linearize(replace(between, durations=durations))
        # A strong force can take an angle more than half a turn from the segment, and the linearization wraps it.
        unwrapped = linearization.moves - first_moves + along * (moves - np.roll(moves, -1, 1))
        turns = np.roll(unwrapped - system.wrap_angles(unwrapped), 1, 1) * ~system.is_time[:, None]
        errors = np.roll(linearization.errors, 1, 1) + return_map.coordinates(start, turns)
        images = np.roll((linearization.jacobians * chords).sum(1), 1, 1)
        offsets = (linearization.frames * errors).sum(1)
        total = 0.0
        for across, weight in zip(fractions, weights, strict=True):
            densities = return_map.area_density(on_level(between.points + across * offsets), charts)
            total += float(weight * (signs * densities) @ cross(chords + across * (images - chords), errors))
        return total

    noise_area = noise * float((return_map.area_density(start.points, charts) * np.hypot(*chords)).max())
    settings = {"epsabs": noise_area, "epsrel": _ACCURACY, "limit": _MAX_SUBINTERVALS, "full_output": True}
    difference, error, *_ = quad(slope, 0, 1, **settings)
    return difference, error + noise_area
