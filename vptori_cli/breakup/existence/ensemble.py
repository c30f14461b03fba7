"""The ensemble of orbits of the existence test, with its Newton step and its resampling.

`criterion.py` states the test, and defines the resolution r(L), the frequency error e and the twist change c.
Each orbit starts at p + s·ν on a transversal through the point p with the direction ν. Its d unknowns are u = (s, λ),
where λ holds the d − 1 free parameters. All quantities are in scaled variables.

The Newton step
---------------
Each orbit carries a Jacobian J, which estimates the twist ∂Ω/∂u of the torus. The twist T that was measured along the
orbit is unreliable near a resonance, so J is updated with a weight w:

    J ← J + w·(T − J),    w = 1     if the twist is steady (c < 0.12 against the parent's twist),
                          w = 0.3   otherwise, if the relative change from J to T is below 2,
                          w = 0     otherwise.

    u ← u − J⁻¹(Ω − ω) / D,    D = 1 if the twist is steady, and D = max(1, e/10) otherwise.

Resampling
----------
1. The parents are the orbits with e < 1 or with a steady twist. If there are fewer than 4, the best of the other
   orbits fill up that number.
2. The parents are ranked by the score e + min(c, 2), plus 0.3 for each better parent on the same transversal.
3. Children are assigned to the parents cyclically, in order of rank. The first child of a parent is the parent after
   one Newton step.
4. Every further child is a copy, which is also displaced by J⁻¹ξ. The components of ξ are normal random numbers with
   the standard deviation 0.5·r(L), for the length L of the children.
5. A parent with e > 1 and c > 0.7 is probably trapped in a resonance. The Newton step of each of its copies is
   multiplied by 24^x, with x uniform in [−0.2, 1].
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from vptori_cli.breakup.existence.settings import EXISTENCE
from vptori_cli.core.arrays import Array, Flags, Indices
from vptori_cli.orbits.birkhoff.frequency_error import FrequencyEstimator, Window
from vptori_cli.orbits.birkhoff.regularity import has_steady_twist, twist_change

# An orbit that starts too far from the prediction is given this frequency error, so that it is ranked last.
_OUT_OF_RANGE_ERROR = 1e30


@dataclass(frozen=True)
class Transversals:
    """k straight lines that cross the torus, at one value of ε.

    Attributes
    ----------
    points, normals : (n, k)
        A point of each transversal, and its direction.
    parameters : (parameters,)
        The values of all the parameters. Each orbit replaces the free parameters by its own values.
    predicted
        One orbit on each transversal, at the predicted position of the torus.
    max_deviation
        An orbit fails every test if one of its unknowns differs from the prediction by more than this distance, because
        the orbit might lie on another torus with the same ω.
    """

    points: Array
    normals: Array
    parameters: Array
    predicted: Ensemble
    max_deviation: float


@dataclass(frozen=True)
class Ensemble:
    """The initial conditions of m orbits, with the twists that they inherit.

    Attributes
    ----------
    transversal : (m,)
        The index of the transversal on which each orbit starts.
    unknowns : (m, d)
        The displacement s along the transversal, followed by the free parameters.
    jacobians : (m, d, d)
        The matrices J of the Newton step.
    parent_twists : (m, d, d)
        The twists that were measured on the parents.
    shorter_twists : (m, d, d)
        The twists that were measured at the previous length, on the orbits from which these orbits descend. They are
        the parents' twists, unless a generation has been repeated at the same length.
    """

    transversal: Indices
    unknowns: Array
    jacobians: Array
    parent_twists: Array
    shorter_twists: Array

    def __len__(self) -> int:
        return len(self.transversal)

    def take(self, index: Indices) -> Ensemble:
        """Return the orbits with the given indices."""
        return Ensemble(**{field.name: getattr(self, field.name)[index] for field in fields(self)})

    def joined(self, other: Ensemble) -> Ensemble:
        """Return these orbits followed by the orbits of another ensemble."""
        names = (field.name for field in fields(self))
        return Ensemble(**{name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in names})

    def initial_conditions(self, transversals: Transversals) -> tuple[Array, Array, Array]:
        """Convert the unknowns to the arguments of `FrequencyEstimator.measure`.

        Parameters
        ----------
        transversals
            The transversals on which the orbits start.

        Returns
        -------
        parameters : (parameters, m)
        points, normals : (n, m)
        """
        free_count = self.unknowns.shape[1] - 1
        parameters = np.tile(transversals.parameters[:, None], len(self))
        parameters[:free_count] = self.unknowns[:, 1:].T
        normals = transversals.normals[:, self.transversal]
        points = transversals.points[:, self.transversal] + self.unknowns[:, 0] * normals
        return parameters, points, normals


@dataclass(frozen=True)
class Generation:
    """An ensemble of m orbits, together with what was measured along them at one length.

    Attributes
    ----------
    orbits
        The initial conditions.
    window
        Ω − ω and the twist of each orbit.
    frequency_errors : (m,)
        The errors e, in units of the resolution.
    changes_from_parent : (m,)
        The change c of the twist from the parent's twist. The Newton step and the resampling use this change.
    changes_from_shorter : (m,)
        The change c from `orbits.shorter_twists`, which were measured at the previous length. The loose test and the
        convergence test use this change, because two nearby orbits of equal length can agree without having converged.
    """

    orbits: Ensemble
    window: Window
    frequency_errors: Array
    changes_from_parent: Array
    changes_from_shorter: Array

    @classmethod
    def measure(
        cls, estimator: FrequencyEstimator, transversals: Transversals, orbits: Ensemble, length: int
    ) -> Generation:
        """Follow the orbits of an ensemble, and measure e and c for each.

        Parameters
        ----------
        estimator
            The estimator of Ω − ω and the twist.
        transversals
            The transversals on which the orbits start.
        orbits
            The initial conditions.
        length
            The length L of the orbits.

        Returns
        -------
        Generation
        """
        window = estimator.measure(*orbits.initial_conditions(transversals), length)
        determinants = np.linalg.det(orbits.jacobians)
        from_parent = twist_change(orbits.parent_twists, window.twists, determinants)
        from_shorter = twist_change(orbits.shorter_twists, window.twists, determinants)
        deviations = abs(orbits.unknowns - transversals.predicted.unknowns[orbits.transversal]).max(1)
        is_out_of_range = deviations > transversals.max_deviation
        return cls(
            orbits=orbits,
            window=window,
            frequency_errors=np.where(is_out_of_range, _OUT_OF_RANGE_ERROR, estimator.frequency_errors(window)),
            changes_from_parent=np.where(is_out_of_range, np.inf, from_parent),
            changes_from_shorter=np.where(is_out_of_range, np.inf, from_shorter),
        )

    @property
    def length(self) -> int:
        """The length L of the orbits."""
        return self.window.length

    @property
    def matches_omega(self) -> Flags:
        """Whether each orbit has e < 1."""
        return np.asarray(self.frequency_errors < 1)

    @property
    def passes_loose_test(self) -> Flags:
        """Whether each orbit has e < 1 and c < 0.7."""
        return np.asarray(self.matches_omega & (self.changes_from_shorter < EXISTENCE.loose_twist_change))

    def best_matches(self, count: int) -> Ensemble:
        """Return up to `count` of the orbits with e < 1, in order of increasing e."""
        order = np.argsort(self.frequency_errors, kind="stable")[:count]
        return self.orbits.take(order[self.matches_omega[order]])

    @cached_property
    def after_newton_step(self) -> Ensemble:
        """Every orbit after one Newton step towards ω, as the module's docstring defines the step."""
        orbits = self.orbits
        twists = self.window.twists
        is_steady = has_steady_twist(self.changes_from_parent)
        change_from_jacobian = twist_change(orbits.jacobians, twists, np.linalg.det(orbits.jacobians))
        is_plausible = change_from_jacobian < EXISTENCE.erratic_twist_change
        weights = np.select([is_steady, is_plausible], [1.0, EXISTENCE.jacobian_relaxation], 0.0)
        jacobians = orbits.jacobians + weights[:, None, None] * (twists - orbits.jacobians)

        damping = np.where(is_steady, 1.0, np.maximum(1.0, self.frequency_errors / EXISTENCE.max_correction))
        steps = _solve(jacobians, self.window.defects) / damping[:, None]
        return Ensemble(
            transversal=orbits.transversal,
            unknowns=orbits.unknowns - steps,
            jacobians=jacobians,
            parent_twists=twists,
            shorter_twists=twists,
        )

    def ranked_parents(self) -> Indices:
        """Return the indices of the orbits that become parents, best first (steps 1 and 2 of the resampling)."""
        is_eligible = self.matches_omega | has_steady_twist(self.changes_from_parent)
        scores = self.frequency_errors + np.minimum(self.changes_from_parent, EXISTENCE.erratic_twist_change)
        parent_count = max(int(is_eligible.sum()), EXISTENCE.min_parents)
        # The eligible orbits come first, and each group is sorted by its scores.
        parents = np.lexsort((scores, ~is_eligible))[:parent_count]
        transversal = self.orbits.transversal[parents]
        better_on_same_transversal = np.tril(transversal[:, None] == transversal, -1).sum(1)
        penalized_scores = scores[parents] + EXISTENCE.crowding_penalty * better_on_same_transversal
        return np.asarray(parents[np.argsort(penalized_scores, kind="stable")])

    def resampled(
        self, estimator: FrequencyEstimator, count: int, length: int, random: np.random.Generator
    ) -> Ensemble:
        """Draw the next ensemble from the best orbits, as the module's docstring describes.

        Parameters
        ----------
        estimator
            The estimator of Ω − ω and the twist, which gives the resolution.
        count
            The number of children.
        length
            The length for which the children will be followed.
        random
            The source of the random displacements.

        Returns
        -------
        Ensemble
        """
        ranked = self.ranked_parents()
        parents = ranked[np.arange(count) % len(ranked)]
        is_copy = np.arange(count) >= len(ranked)
        children = self.after_newton_step.take(parents)
        parent_unknowns = self.orbits.unknowns[parents]
        newton_steps = children.unknowns - parent_unknowns

        is_trapped = (self.changes_from_parent > EXISTENCE.loose_twist_change) & (self.frequency_errors > 1)
        random_gains = EXISTENCE.max_step_gain ** random.uniform(EXISTENCE.min_gain_exponent, 1, count)
        gains = np.where(is_copy & is_trapped[parents], random_gains, 1.0)
        frequency_offsets = EXISTENCE.scatter * estimator.resolution(length) * random.normal(size=newton_steps.shape)
        displacements = _solve(children.jacobians, frequency_offsets)

        unknowns = parent_unknowns + gains[:, None] * newton_steps + is_copy[:, None] * displacements
        shorter_twists = children.shorter_twists if length > self.length else self.orbits.shorter_twists[parents]
        return replace(children, unknowns=unknowns, shorter_twists=shorter_twists)


def _solve(matrices: Array, vectors: Array) -> Array:
    """Solve m linear systems, (m, d, d) x = (m, d), by the pseudoinverse, since a matrix may be singular."""
    return np.asarray((np.linalg.pinv(matrices) @ vectors[..., None])[..., 0])
