"""Orbits that are steered onto one ω, and bred from those that stay on it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from vptori_cli.birkhoff.frequency_error import FrequencyEstimator, Window
from vptori_cli.birkhoff.regularity import has_steady_twist, twist_change
from vptori_cli.core.arrays import Array, Flags, Indices

# An orbit holds on to ω while it misses by less than the resolution, and its twist changes by less than this part.
HOLDING_TWIST = 0.7
# An orbit whose twist is steady steers by that alone. Otherwise its steering moves this part of the way to its twist,
_LEARNING = 0.3
# unless they differ by more than this, as they do in and beside a resonance.
_WILD = 2.0
# Without a steady twist, no step corrects more than this many resolutions, or it could jump over the torus.
_LONGEST_STEP = 10.0
# Inside a resonance Ω is flat, so a Newton step falls short. Copies of such an orbit take up to this many such steps.
_MOST_GAIN = 24.0
# A copy starts this many resolutions from its parent, at random.
_SCATTER = 0.5
# This many orbits are bred from even if none is near ω.
_FEWEST_PARENTS = 4
# An orbit's score is worse by this for each better one on its own line, so that many lines survive.
_CROWDING = 0.3
# An orbit that has strayed out of reach counts as missing ω by this much, so that it is the last to be bred from.
_ASTRAY = 1e30


@dataclass(frozen=True)
class Transversals:
    """Lines across the torus, through `points` (n, k) along `normals`, at one value of the `parameters`.

    `first` has an orbit on each, where the torus is expected. One that is further off than `reach` is some other torus.
    """

    points: Array
    normals: Array
    parameters: Array
    first: Ensemble
    reach: float


@dataclass(frozen=True)
class Ensemble:
    """m orbits. Each starts on its `line`, and its `unknowns` (m, d) are its place there and the free parameters.

    `steering` (m, d, d) are the twists by which they are steered. `shorter_twists` are those of their last
    ancestors that were shorter than they are, which are their parents unless a length is searched again.
    """

    line: Indices
    unknowns: Array
    steering: Array
    parent_twists: Array
    shorter_twists: Array

    def __len__(self) -> int:
        return len(self.line)

    def take(self, index: Indices) -> Ensemble:
        return Ensemble(*(getattr(self, field.name)[index] for field in fields(self)))

    def joined(self, other: Ensemble) -> Ensemble:
        return Ensemble(*(np.concatenate([getattr(each, f.name) for each in (self, other)]) for f in fields(self)))

    def starts(self, lines: Transversals) -> tuple[Array, Array, Array]:
        """The parameters, points and normals of the orbits, in columns."""
        parameters, normals = np.tile(lines.parameters[:, None], len(self)), lines.normals[:, self.line]
        parameters[: self.unknowns.shape[1] - 1] = self.unknowns[:, 1:].T
        return parameters, lines.points[:, self.line] + self.unknowns[:, 0] * normals, normals


@dataclass(frozen=True)
class Generation:
    """A population with what it showed: each orbit's miss of ω, and the change of its twist.

    `changes` are from its parent's twist, and `changes_with_length` from that of shorter orbits.
    """

    orbits: Ensemble
    window: Window
    misses: Array
    changes: Array
    changes_with_length: Array

    @classmethod
    def of(cls, estimator: FrequencyEstimator, lines: Transversals, orbits: Ensemble, length: int) -> Generation:
        """Follow the orbits."""
        window = estimator.measure(*orbits.starts(lines), length)
        nearby = np.linalg.det(orbits.steering)
        has_strayed = abs(orbits.unknowns - lines.first.unknowns[orbits.line]).max(1) > lines.reach
        changes = np.where(has_strayed, np.inf, twist_change(orbits.parent_twists, window.twists, nearby))
        with_length = np.where(has_strayed, np.inf, twist_change(orbits.shorter_twists, window.twists, nearby))
        return cls(orbits, window, np.where(has_strayed, _ASTRAY, estimator.misses(window)), changes, with_length)

    @property
    def length(self) -> int:
        return self.window.length

    @property
    def holding(self) -> Flags:
        """Which orbits are on ω, with a twist that is roughly what it was."""
        return np.asarray((self.misses < 1) & (self.changes_with_length < HOLDING_TWIST))

    def nearest(self, count: int) -> Ensemble:
        """Up to this many of the orbits that are on ω, nearest first."""
        order = np.argsort(self.misses, kind="stable")[:count]
        return self.orbits.take(order[self.misses[order] < 1])

    def steered(self) -> Ensemble:
        """Every orbit after one Newton step towards ω, by a twist that is kept up to date."""
        orbits, twists, steady = self.orbits, self.window.twists, has_steady_twist(self.changes)
        is_tame = twist_change(orbits.steering, twists, np.linalg.det(orbits.steering)) < _WILD
        weights = np.select([steady, is_tame], [1.0, _LEARNING], 0.0)[:, None, None]
        steering = orbits.steering + weights * (twists - orbits.steering)
        damping = np.where(steady, 1.0, np.maximum(1.0, self.misses / _LONGEST_STEP))
        steps = _solve(steering, self.window.defects) / damping[:, None]
        return Ensemble(orbits.line, orbits.unknowns - steps, steering, twists, twists)

    def ranking(self) -> Indices:
        """The orbits worth breeding from, best first: those on ω, and those on a smooth torus beside it."""
        worthy = (self.misses < 1) | has_steady_twist(self.changes)
        scores = self.misses + np.minimum(self.changes, _WILD)
        order = np.lexsort((scores, ~worthy))[: max(int(worthy.sum()), _FEWEST_PARENTS)]
        lines = self.orbits.line[order]
        crowd = np.tril(lines[:, None] == lines, -1).sum(1)
        return np.asarray(order[np.argsort(scores[order] + _CROWDING * crowd, kind="stable")])

    def bred(self, estimator: FrequencyEstimator, count: int, length: int, random: np.random.Generator) -> Ensemble:
        """Orbits for the given length: the best after their Newton step, and as many copies as make `count`."""
        best = self.ranking()
        parents, is_copy = best[np.arange(count) % len(best)], np.arange(count) >= len(best)
        children, before = self.steered().take(parents), self.orbits.unknowns[parents]
        is_stuck = is_copy & (self.changes[parents] > HOLDING_TWIST) & (self.misses[parents] > 1)
        gains = np.where(is_stuck, _MOST_GAIN ** random.uniform(-0.2, 1, count), 1.0)
        offsets = _SCATTER * estimator.resolution(length) * random.normal(size=children.unknowns.shape)
        scatter = _solve(children.steering, offsets)
        unknowns = before + gains[:, None] * (children.unknowns - before) + is_copy[:, None] * scatter
        shorter = children.shorter_twists if length > self.length else self.orbits.shorter_twists[parents]
        return replace(children, unknowns=unknowns, shorter_twists=shorter)


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.asarray((np.linalg.pinv(matrices) @ vectors[..., None])[..., 0])
