"""The whole flux through a long ordered orbit, as a sum over its families of gaps.

The gaps of a cantorus that are images of one another form a *family*, and each family has its own turnstile. A force
with several wells can open several families.

Let X be the orbit, and X′ the same orbit with each point replaced by its neighbour. The gaps lie between the two. A
path from X to X′ is made of *passages* (see `passage`), each of which carries the points beside one family across their
gaps, from one minimum of the action to the next. A passage pins the point that has the furthest to go. The rise of the
action in a passage is the area of that family's turnstile (see `chain`), and the whole flux is the sum of the rises.

With several families there are many ordered orbits, and only the one of least action approximates the cantorus. So if
a path comes to an orbit below X, that orbit replaces X. If the orbits on the path lie above X, the families interact.
The path is then also begun with each of the other families, and the least flux is taken. A slip can hide a shallow
minimum, so only the paths with the most passages are compared.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.action import twist_sign
from vptori_cli.periodic.chain import LostOrbitError
from vptori_cli.periodic.minimizing import OrderedOrbit, refined_at_zero
from vptori_cli.periodic.ordering import FEW_POINTS, Rotation, gap_chords, gap_lengths, gap_uncertainty
from vptori_cli.periodic.passage import Passage, passage_from
from vptori_cli.periodic.pinned import pin_at_largest_gap, solve_pinned
from vptori_cli.periodic.return_map import Cycle, ReturnMap

# A path has arrived when no point has more than this fraction of the largest gap to go. A flux is about the square of
# its gap, so the families that this leaves out are below the accuracy of the integrals.
_ARRIVED = 1e-4
# The most passages in a path, and the most times that an orbit is replaced by a lower one.
_MAX_PASSAGES = 64
# A pinned point may drag another family off its minimum, and its passage then fails. This many points are tried.
_MAX_SITES = 8
# The Newton steps that carry a point of a steady flow to a nearby plane.
_PLANE_STEPS = 3


def least_action_path(
    return_map: ReturnMap, known: OrderedOrbit, twist: float
) -> tuple[OrderedOrbit, Cycle, list[Passage]]:
    """Find the ordered orbit of least action, and the passages that carry it across its gaps.

    Parameters
    ----------
    return_map
        A system with two coordinates.
    known
        An ordered orbit of period 12 or more.
    twist
        The result of `action.twist_sign`. The shear of `known` has the other sign if one of its points is on a barrier.

    Returns
    -------
    tuple
        The lowest orbit that was found, its points in the numbering of the passages, and the passages. There are no
        passages if a pinned orbit cannot be followed, or if round-off hides the flux.
    """
    rotation = known.rotation
    cycle, passages = _lowest_path(return_map, known.pinned.cycle, rotation, twist)
    pinned = solve_pinned(return_map, pin_at_largest_gap(return_map, cycle, rotation), 0.0)
    orbit = pinned and refined_at_zero(return_map, pinned, rotation, is_minimum=True)
    return (orbit, cycle, passages) if orbit else (known, cycle, [])


def flux_of_path(passages: Sequence[Passage]) -> tuple[float, float]:
    """Return the whole flux and its error. The path ends at the same orbit, so a net change of action is an error."""
    error = sum(passage.error for passage in passages) + abs(sum(passage.change for passage in passages))
    return sum(passage.rise for passage in passages), error


def flux_of_several_pairs(return_map: ReturnMap, cycle: Cycle, rotation: Rotation) -> tuple[float, float] | None:
    """Return the whole flux through the chain of a hyperbolic ordered orbit, and its error.

    The result is None unless a path of several passages is found. A short orbit about a centre has no passages, since
    parallel lines cannot cross its gaps. A fixed point needs none, since it has no other point that could slip.
    """
    if rotation.period < (FEW_POINTS if rotation.winding is None else 2):
        return None
    pinned = solve_pinned(return_map, pin_at_largest_gap(return_map, cycle, rotation), 0.0)
    if pinned is None:
        return None
    _, passages = _lowest_path(return_map, pinned.cycle, rotation, twist_sign(return_map, pinned))
    return flux_of_path(passages) if len(passages) > 1 else None


def _lowest_path(return_map: ReturnMap, cycle: Cycle, rotation: Rotation, twist: float) -> tuple[Cycle, list[Passage]]:
    """Return the lowest orbit that is found from a given one, and its passages. There are none if they fail."""
    with suppress(LostOrbitError):
        for _ in range(_MAX_PASSAGES):
            found = _best_path(return_map, cycle, rotation, twist)
            if not isinstance(found, Cycle):
                return cycle, found
            cycle = found
    return cycle, []


def _best_path(return_map: ReturnMap, start: Cycle, rotation: Rotation, twist: float) -> list[Passage] | Cycle:
    """Return the path of least flux from an orbit to its neighbour, or else an orbit of lower action."""
    first = _path(return_map, start, rotation, twist, ())
    if isinstance(first, Cycle) or all(passage.change <= 2 * passage.error for passage in first):
        return first
    sites = list(dict.fromkeys(passage.site for passage in first))
    paths = [first]
    for index in range(1, len(sites)):
        with suppress(LostOrbitError):
            other = _path(return_map, start, rotation, twist, sites[index:] + sites[:index])
            if isinstance(other, Cycle):
                return other
            paths.append(other)
    return min(paths, key=lambda path: (-len(path), sum(passage.rise for passage in path)))


def _chords_in_planes(return_map: ReturnMap, cycle: Cycle, rotation: Rotation) -> Array:
    """Return the vector from each point to its neighbour, which a steady flow first carries to the point's plane."""
    chords = gap_chords(return_map, cycle, rotation)
    if cycle.charts is not None and return_map.system.is_steady:
        normals = cycle.charts[:, :, -1].T
        for _ in range(_PLANE_STEPS):
            ends = cycle.points + chords
            speeds = (normals * return_map.system(ends, return_map.parameters)).sum(0)
            chords = chords + return_map.advance(ends, -(normals * chords).sum(0) / speeds)[0]
    return chords


def _path(
    return_map: ReturnMap, start: Cycle, rotation: Rotation, twist: float, sites: Sequence[int]
) -> list[Passage] | Cycle:
    """Return the passages from an orbit to its neighbour, or else an orbit of lower action. `sites` go first."""
    chords = _chords_in_planes(return_map, start, rotation)
    negligible = _ARRIVED * gap_lengths(return_map, start, rotation, chords).max()
    negligible += gap_uncertainty(return_map, start, chords)
    cycle = start
    remaining = chords
    passages: list[Passage] = []
    for _ in range(_MAX_PASSAGES):
        excess = gap_lengths(return_map, start, rotation, remaining) - negligible
        if excess.max() < 0:
            return passages
        if sum(passage.change + 2 * passage.error for passage in passages) < 0:
            return cycle
        by_distance = np.argsort(-excess)[:_MAX_SITES].tolist()
        for site in (each for each in dict.fromkeys([*sites[len(passages) :], *by_distance]) if excess[each] > 0):
            with suppress(LostOrbitError):
                passage = passage_from(return_map, cycle, rotation, twist, site, remaining)
                if passage:
                    break
                # The far end of this gap is no minimum, so the neighbour may lie on a barrier and can slide off it.
                neighbour = (site + rotation.neighbour_step) % rotation.period
                descent = passage_from(return_map, start, rotation, twist, neighbour, chords)
                if descent and descent.change + 2 * descent.error < 0:
                    return descent.end
        else:
            raise LostOrbitError
        passages.append(passage)
        cycle = passage.end
        # A gap may be longer than half a turn, so angles are measured from its middle.
        remaining = chords / 2 - return_map.system.wrap_angles(cycle.points - start.points - chords / 2)
    raise LostOrbitError
