"""Long ordered orbits from shorter ones, at fixed parameters.

The convergents of a rotation number obey qₙ₊₁ = a qₙ + qₙ₋₁, where a is the next partial quotient. Each orbit is the
guess for the next, so a sequence of them costs a fixed number of Newton steps for each, and no continuation in ε.

If a > 3, the periods grow too fast for that. The orbits of the intermediate fractions, with the periods j qₙ + qₙ₋₁ for
j = …, a/4, a/2, are then found first. Such an orbit follows the hyperbolic orbit of period qₙ for most of its length,
so the next one can also be guessed by inserting further copies of that orbit where the two are closest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.minimizing import OrderedOrbit, minimizing_orbit
from vptori_cli.periodic.ordering import Rotation, gap_chords, gap_lengths
from vptori_cli.periodic.return_map import Cycle, ReturnMap

# An orbit whose residue is below this size lies on a curve that is smooth enough for cubic interpolation.
_SMOOTH_RESIDUE = 1.0
# Beyond this residue and this period, the small errors of interpolated points add up in the product of the Jacobians,
# and Newton's method wanders. It then starts from pieces of the known orbit, and the interpolation only places the pin.
_ROUGH_RESIDUE = 0.05
_ROUGH_PERIOD = 5000
# An orbit is guessed directly from the previous convergent up to this partial quotient.
_DIRECT_QUOTIENT = 3


def next_convergent_orbit(
    return_map: ReturnMap,
    known: OrderedOrbit,
    wanted: Rotation,
    search: Callable[[Rotation], OrderedOrbit | None] = lambda rotation: None,
    earlier: OrderedOrbit | None = None,
) -> OrderedOrbit | None:
    """Find the hyperbolic ordered orbit of a convergent from that of the convergent before it.

    Parameters
    ----------
    return_map
        A system with two coordinates.
    known
        The orbit of the earlier convergent.
    wanted
        The rotation number of the later convergent.
    search
        Another way to find an orbit, which is tried for the later convergent or an intermediate fraction that fails.
    earlier
        The orbit of the convergent before `known`, if there is one. The two together give one more guess.

    Returns
    -------
    OrderedOrbit or None
        None if no guess leads to an ordered orbit.
    """
    copies = wanted.period // known.rotation.period // 2
    intermediate = None
    if wanted.period // known.rotation.period > _DIRECT_QUOTIENT:
        turns = wanted.turns - copies * known.rotation.turns
        period = wanted.period - copies * known.rotation.period
        intermediate = next_convergent_orbit(return_map, known, wanted.with_fraction(turns, period), search, earlier)

    def guesses() -> Iterator[tuple[Cycle, Cycle | None]]:
        nearest = intermediate or known
        is_smooth = abs(nearest.residue) < _SMOOTH_RESIDUE
        cubic = partial(interpolated_cycle, return_map, nearest.pinned.cycle, nearest.rotation, wanted, order=3)
        pieces = partial(interpolated_cycle, return_map, known.pinned.cycle, known.rotation, wanted, order=0)
        if is_smooth:
            is_rough = abs(known.residue) > _ROUGH_RESIDUE and known.rotation.period > _ROUGH_PERIOD
            yield cubic(), pieces() if is_rough and not (intermediate or return_map.has_charts) else None
        if intermediate:
            yield _with_copies_inserted(intermediate.pinned.cycle, known.pinned.cycle, copies), None
        yield pieces(), None
        if earlier and wanted.period % known.rotation.period == earlier.rotation.period:
            quotient = wanted.period // known.rotation.period
            yield _with_copies_inserted(earlier.pinned.cycle, known.pinned.cycle, quotient), None
        if not is_smooth:
            yield cubic(), None

    orbits = (minimizing_orbit(return_map, guess, wanted, start) for guess, start in guesses())
    return next(filter(None, orbits), None) or search(wanted)


def interpolated_cycle(return_map: ReturnMap, cycle: Cycle, rotation: Rotation, wanted: Rotation, order: int) -> Cycle:
    """Guess an ordered orbit from an ordered orbit with a nearby rotation number.

    The known points sample a function k(θ), the hull function, at the phases i/q. The guess is that function at the
    phases of the new rotation number.

    Parameters
    ----------
    return_map
        The system.
    cycle, rotation
        The known orbit, and its rotation number.
    wanted
        The rotation number of the new orbit.
    order
        3 for cubic interpolation, which suits a circle. 0 for the nearest known point, which suits a cantorus, because
        the guess then consists of pieces of a true orbit and leaves the gaps empty.

    Returns
    -------
    Cycle
        The guess. Like the known orbit, it avoids the middle of the largest gap.
    """
    chords = gap_chords(return_map, cycle, rotation)
    lengths = gap_lengths(return_map, cycle, rotation, chords)
    by_phase = rotation.by_phase
    middle = rotation.ranks[lengths.argmax()] + 0.5
    # The new phases, in units of 1/q, lie symmetrically about the middle of the largest gap.
    phases = middle + (wanted.ranks - 0.5) * (rotation.period / wanted.period)
    if order == 0:
        nearest = by_phase[np.floor(phases + 0.5).astype(int) % rotation.period]
        charts = None if cycle.charts is None else cycle.charts[nearest]
        return Cycle(cycle.points[:, nearest], cycle.durations[nearest], charts)

    cells = np.floor(phases).astype(int)
    x = phases - cells
    before, left, right = (by_phase[(cells + shift) % rotation.period] for shift in (-1, 0, 1))

    def cubic(values: Array, differences: Array) -> Array:
        """Lagrange's cubic through four neighbours, written in the three differences between them."""
        weights = x * (x - 1) * (x - 2) / 6, x * (x + 1) * (5 - 2 * x) / 6, x * (x + 1) * (x - 1) / 6
        terms = (weight * differences[..., index] for weight, index in zip(weights, (before, left, right), strict=True))
        return np.asarray(values[..., left] + sum(terms))

    durations = cubic(cycle.durations, np.roll(cycle.durations, -rotation.neighbour_step) - cycle.durations)
    normals = None
    if cycle.charts is not None and rotation.winding is not None:
        normals = cycle.charts[left, :, -1].T  # The points of a circle that winds share one plane.
    return return_map.cycle_through(cubic(cycle.points, chords), durations, normals)


def _with_copies_inserted(first: Cycle, repeated: Cycle, copies: int) -> Cycle:
    """Return one cycle followed by copies of another, joined where the two are closest."""
    distances, nearest = KDTree(repeated.points.T).query(first.points.T)
    joint = int(distances.argmin())
    parts = [first.starting_at(joint)] + [repeated.starting_at(int(nearest[joint]))] * copies
    charts = [part.charts for part in parts if part.charts is not None]
    return Cycle(
        points=np.hstack([part.points for part in parts]),
        durations=np.hstack([part.durations for part in parts]),
        charts=np.concatenate(charts) if charts else None,
    )
