"""The invariant circles of a resonance k·ω = l of a map with two angles and one action.

Write the resonance as n·ω = p/q, where n has no common factor. Its circles run along the integer vector v with n·v = 0,
and are invariant under F = f^q − m with n·m = p. They are labelled by the mean ψ of n·x, in turns.

1. The action is a root of n·Δx = p/q, where Δx is the displacement of one iterate averaged over the angles.
2. At that action, straight circles with equally spaced ψ are corrected to pinned circles, each with its force λ(ψ).
3. Each change of the sign of λ gives the guess of an invariant circle.

Averaging the force along straight circles would serve only for the resonances that the perturbation holds at first
order. The pinned circles give λ at any order. If λ rises with ψ where n·ω falls with the action, or the reverse, the
circle is like the X point of a pendulum, and otherwise like its O point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.status import Status, Termination
from vptori_cli.periodic.space_map import SpaceMap
from vptori_cli.tori.circles.collocation import COLLOCATION, Circle, corrected


@dataclass(frozen=True)
class ResonanceSearch:
    """The sizes of the search."""

    #: The displacement is averaged over this many values of each angle.
    angle_samples: int = 6
    #: The action is sampled with this spacing in scaled variables, at most so far from its given value.
    action_step: float = 1 / 64
    action_reach: float = 8.0
    #: The number of pinned circles for each of the q circles that the map permutes.
    pinned_circles: int = 12
    #: A pinned circle has this many further nodes for each turn that it makes.
    nodes_per_turn: int = 4
    #: Forces below this are round-off, relative to the largest scaled variable.
    least_force: float = 1e-14


SEARCH = ResonanceSearch()


@dataclass(frozen=True, eq=False)
class Resonance:
    """The lattice of a resonance n·ω = p/q.

    Attributes
    ----------
    normal, along
        n and v, each of shape (2,). The first nonzero component of each is positive.
    dual
        The shortest integer vector w with w·v = 1. The rotation number of a circle is w·ω.
    fraction
        p/q.
    """

    normal: Array
    along: Array
    dual: Array
    fraction: Fraction

    @classmethod
    def of(cls, k1: int, k2: int, turns: int) -> Resonance:
        """Return the lattice of k₁ω₁ + k₂ω₂ = `turns`."""
        factor = math.gcd(k1, k2) * (1 if (k1, k2) > (0, 0) else -1)
        normal = np.array([k1, k2]) / factor
        along = np.array([normal[1], -normal[0]]) * (1 if normal[1] > 0 else -1) + 0.0
        reach = int(abs(normal).max())
        vectors = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
        duals = vectors[vectors @ along == 1]
        dual = duals[np.lexsort((-duals[:, 0], abs(duals).sum(1)))[0]]
        return cls(normal, along, dual.astype(float), Fraction(turns, factor))

    @property
    def across(self) -> Array:
        """The integer vector e with n·e = 1 and w·e = 0."""
        return np.asarray(np.linalg.solve([self.normal, self.dual], [1, 0]).round())

    @property
    def integers(self) -> tuple[int, int, int]:
        """(k₁, k₂, l), with no common factor."""
        k1, k2 = (int(each) * self.fraction.denominator for each in self.normal)
        return k1, k2, self.fraction.numerator


@dataclass(frozen=True, eq=False)
class Zone:
    """The guesses of the circles of a resonance.

    Attributes
    ----------
    phase
        The covector (3,) whose product with a point is ψ.
    step
        The whole turns (3,) that add 1 to ψ.
    twist
        The sign of the change of n·ω with the action.
    centres, saddles
        The circles like O points and like X points, in the order of ψ.
    """

    phase: Array
    step: Array
    twist: float
    centres: list[Circle]
    saddles: list[Circle]

    def phase_of(self, circle: Circle) -> float:
        """Return ψ."""
        return float(self.phase @ circle.values.mean(1))

    def nearest(self, circles: list[Circle], point: Array) -> int:
        """Return the index of the circle that is nearest in ψ to a point (3,)."""
        return int(np.argmin([abs((self.phase_of(each) - self.phase @ point + 0.5) % 1 - 0.5) for each in circles]))


def angle_rows(space_map: SpaceMap) -> list[int]:
    """Return the indices of the angles. If all the variables are angles, the last one serves as the action."""
    return [int(row) for row in np.flatnonzero(space_map.periods)[:2]]


def on_resonance(space_map: SpaceMap, resonance: Resonance) -> tuple[SpaceMap, Array]:
    """Return F, and the winding (3,) of the circles."""
    turns = _turns(space_map)
    shift = turns @ resonance.across * resonance.fraction.numerator
    return replace(space_map, period=resonance.fraction.denominator, shift=shift), turns @ resonance.along


def find_zone(space_map: SpaceMap, resonance: Resonance, point: Array) -> Zone | Termination:
    """Guess the circles of a resonance, at the action that is nearest to that of a point (3,)."""
    (action,) = {0, 1, 2} - set(angle_rows(space_map))
    turns = _turns(space_map)
    to_turns = np.linalg.pinv(turns)
    phase = resonance.normal @ to_turns
    found = _resonant_action(space_map, phase, float(resonance.fraction), action, point[action])
    if isinstance(found, Termination):
        return found
    height, twist, moves = found
    resonant_map, winding = on_resonance(space_map, resonance)
    step = turns @ resonance.across
    rotation = resonant_map.period * float(resonance.dual @ to_turns @ moves)

    count = SEARCH.pinned_circles * resonant_map.period
    nodes = COLLOCATION.sizes[0] + SEARCH.nodes_per_turn * int(abs(resonance.along).sum() - 1)
    pinned = []
    for psi in (np.arange(count) + 0.3) / count:  # The offset avoids the lines of symmetry, on which λ has no sign.
        values = np.repeat((psi * step + height * np.eye(3)[action])[:, None], nodes, 1)
        straight = Circle(resonant_map, winding, values, rotation)
        force = -float(straight.errors()[action].mean())
        pinned.append(corrected(straight, (phase, action)) or replace(straight, force=force))
    forces = np.array([each.force for each in pinned])
    if not np.isfinite(forces).all():
        return Termination(Status.UNDEFINED, "the system has no value on a part of the resonant torus")
    if abs(forces).max() < SEARCH.least_force * pinned[0].size:
        reason = "the resonance has no width above round-off, so its torus is filled with circles"
        return Termination(Status.DEGENERATE, reason, "raise the perturbation, as with --eps")

    zone = Zone(phase, step, twist, [], [])
    following = [*pinned[1:], replace(pinned[0], values=pinned[0].values + step[:, None])]
    for first, second in zip(pinned, following, strict=True):
        if (first.force > 0) != (second.force > 0):
            share = first.force / (first.force - second.force)
            values = first.values + share * (second.values - first.values)
            guess = Circle(resonant_map, winding, values, first.rotation + share * (second.rotation - first.rotation))
            (zone.saddles if (second.force - first.force) * twist < 0 else zone.centres).append(guess)
    if not zone.saddles:
        return Termination(
            Status.FLUX, "the action drifts in one direction all along the resonance, so it has no circle"
        )
    return zone


def _turns(space_map: SpaceMap) -> Array:
    """Return one turn of each of the two angles, as columns (3, 2)."""
    return np.diag(space_map.periods)[:, angle_rows(space_map)]


def _resonant_action(
    space_map: SpaceMap, phase: Array, target: float, action: int, start: float
) -> tuple[float, float, Array] | Termination:
    """Return the nearest resonant action, the sign of the twist there, and the mean displacement (3,)."""
    grid = _turns(space_map) @ (np.indices((SEARCH.angle_samples,) * 2).reshape(2, -1) / SEARCH.angle_samples)
    reach = 4 * SEARCH.action_step
    while True:
        heights = start + np.arange(-reach, reach + SEARCH.action_step / 2, SEARCH.action_step)
        points = (grid[:, None] + np.outer(np.eye(3)[action], heights)[..., None]).reshape(3, -1)
        with np.errstate(all="ignore"):  # The system may have no value at some actions.
            moves = (space_map(points) - points).reshape(3, len(heights), -1).mean(2)
            misses = phase @ moves - target
            shares = misses[:-1] / -np.diff(misses)
        (roots,) = np.nonzero((shares >= 0) & (shares <= 1))
        if len(roots):
            index = roots[abs(heights[roots] + shares[roots] * SEARCH.action_step - start).argmin()]
            share = shares[index]
            mean_moves = moves[:, index] + share * (moves[:, index + 1] - moves[:, index])
            return heights[index] + share * SEARCH.action_step, np.sign(np.diff(misses)[index]), mean_moves
        if reach >= SEARCH.action_reach:
            name = space_map.system.definition.variables[action]
            first, last = heights[[0, -1]] * space_map.system.units.variables[action]
            reason = f"the mean frequencies do not cross this resonance for {name} between {first:.3g} and {last:.3g}"
            return Termination(Status.NO_ORBIT, reason, "a scan shows which frequencies occur")
        reach *= 2
