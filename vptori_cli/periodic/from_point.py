"""A periodic orbit from a guess of only one of its points.

The orbit of the guess supplies the other points for multiple shooting. If the orbit is unstable, those can be far from
the truth, and Newton's method then fails or finds an orbit with a shorter period. In that case, for q ≤ 1000, 256 other
starts are scattered about the guess. Each is ranked by its distance from its q-th return, divided by its least distance
from an earlier return, and the best 8 are tried too. Their result counts only if it is nearer to the guess than the
shorter orbit is, or within half a scaled unit if there is no shorter orbit.

A forced flow may stretch by a factor of thousands within one period, and the orbit of any guess then soon leaves the
periodic orbit. If the factor exceeds 20, a second attempt divides each period into segments that stretch by less than
2, with at most 64 segments. Every segment starts at the guessed point, at its own phase of the forcing. Of the two
attempts, the orbit that is nearer to the guess is kept.
"""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.status import Status, Termination
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.roots import Root
from vptori_cli.periodic.sections import Section, returns
from vptori_cli.periodic.shooting import best_of, distances_from, shoot

# The number of scattered starts, and the number of them from which multiple shooting is tried.
_SCATTERED_STARTS = 256
_RETRIES = 8
# The starts lie within this distance of the guess, in scaled variables, unless a shorter orbit sets the distance.
_MAX_RADIUS = 0.5
# A period of the forcing that stretches by more than this factor is divided into at most `_MAX_PARTS` segments.
_STRONG_STRETCHING = 20.0
_MAX_PARTS = 64
# Longer orbits are not tried again, because their scattered starts would not come back close.
_MAX_RETRIED_PERIOD = 1000


def shoot_from_point(return_map: ReturnMap, section: Section, period: int) -> Root | Termination:
    """Find a periodic orbit near the point of a section.

    Parameters
    ----------
    return_map
        The system.
    section
        The section, whose point is the guess.
    period
        The number of returns.

    Returns
    -------
    Root or Termination
        The orbit, which may have a shorter period, or the reason that there is none.
    """
    points, durations = returns(return_map, section, section.point[:, None], period)
    first = _shoot_along(return_map, section, points[..., 0], durations[:, 0])
    in_parts = _shoot_in_parts(return_map, section, period)
    guess = Cycle(np.repeat(section.point[:, None], period, 1), durations[:, 0])
    if in_parts:
        first = best_of(return_map, [in_parts, first], guess) if isinstance(first, Root) else in_parts
    radius = _MAX_RADIUS
    if isinstance(first, Root):
        if first.cycle.return_count == period:
            return first
        radius = float(distances_from(return_map, first.cycle, section.point).min())
    if period > _MAX_RETRIED_PERIOD:
        return first

    random = np.random.default_rng(0)
    directions = random.normal(size=(return_map.dimension, _SCATTERED_STARTS))
    offsets = directions / np.linalg.norm(directions, axis=0) * radius * random.random(_SCATTERED_STARTS)
    starts = section.points_at(return_map, section.point[section.rows, None] + offsets)
    points, durations = returns(return_map, section, starts, period)
    with np.errstate(all="ignore"):  # Some orbits have escaped.
        separations = np.linalg.norm(return_map.system.wrap_angles(points[:, 1:] - points[:, :1]), axis=0)
        # A start beside a shorter orbit comes back close too, but it does so early as well.
        misses = separations[-1] / (separations[:-1].min(0) if period > 1 else 1.0)
    orbits = []
    for column in np.argsort(misses)[:_RETRIES]:
        found = _shoot_along(return_map, section, points[..., column], durations[:, column])
        if isinstance(found, Termination) or found.cycle.return_count < period:
            continue
        if distances_from(return_map, found.cycle, section.point).min() < radius:
            orbits.append(found)
    return best_of(return_map, orbits, guess) if orbits else first


def _shoot_along(return_map: ReturnMap, section: Section, points: Array, durations: Array) -> Root | Termination:
    """Apply multiple shooting to one orbit's returns (n, q + 1) and their durations (q,)."""
    if np.isfinite(points).all():
        return shoot(return_map, section.cycle_through(return_map, points[:, :-1], durations))
    count = int(np.isfinite(points).all(0).sum()) - 1
    fate = "escapes or does not come back to its section" if return_map.system.is_steady else "escapes"
    reason = f"the orbit of the guess {fate} after {count} of its {len(durations)} returns"
    return Termination(Status.DIVERGED, reason, "give a closer guess")


def _shoot_in_parts(return_map: ReturnMap, section: Section, period: int) -> Root | None:
    """Apply multiple shooting with several segments in each period of a strongly stretching forced flow."""
    if not return_map.system.is_flow or return_map.has_charts or period > _MAX_RETRIED_PERIOD:
        return None
    # The stretching is that of the flow frozen at the guess, since the orbit of the guess may leave at once.
    jacobian = return_map.system.jacobian(section.point[:, None], return_map.parameters)[:, : len(section.point), 0]
    log_stretching = float(np.linalg.eigvals(jacobian).real.max()) * return_map.segment_time
    if not log_stretching > math.log(_STRONG_STRETCHING):
        return None
    parts = min(math.ceil(log_stretching / math.log(2)), _MAX_PARTS)
    duration = return_map.segment_time / parts
    points = np.repeat(section.point[:, None], parts * period, 1)
    points[-1] += return_map.system.periods[-1] * np.arange(parts * period) / parts
    found = shoot(
        return_map, Cycle(return_map.system.wrap_angles(points), np.full(parts * period, duration), parts=parts)
    )
    return found if isinstance(found, Root) else None
