"""The thresholds of the existence test.

The symbols are those of `criterion.py`: N is the nominal length of the orbits, L the length of the current generation,
r(L) its resolution, e the frequency error in units of r(L), and c the relative change of the twist. The thresholds of
convergence, c < 0.12 and e < 0.3, are shared with other algorithms and stand in `orbits.birkhoff.regularity`.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ExistenceSettings:
    """The thresholds of the existence test. Each is described in the comment above it."""

    # The first generation.

    #: The number of transversals, which is also the number of orbits in the first generation, and the most that are
    #: resampled in any other.
    transversal_count: int = 64
    #: The first orbits have about this resolution. Such short orbits see one smooth twist over a wide region, so that
    #: Newton's method converges from a poor prediction.
    first_resolution: float = 3e-4
    #: The least value that `first_length` returns.
    min_first_length: int = 12
    #: The most Newton steps that the first generation takes.
    max_first_newton_steps: int = 12

    # The loose test.

    #: An orbit passes the loose test if e < 1 and c is below this value. A larger change between two windows of one
    #: validation orbit is evidence of breakup.
    loose_twist_change: float = 0.7

    #: The bound on c in a screening test. Short orbits reach the bound 0.12 of convergence before ε_cr, and the bound
    #: 0.7 of the loose test beyond ε_cr. This value is the geometric mean of the two.
    screening_twist_change: float = 0.29

    #: A step outwards need not be confirmed if orbits converge at this fraction of N.
    scouting_fraction: float = 1 / 4

    # The Newton step.

    #: Unless an orbit's twist is steady, the Jacobian moves only this fraction of the way to the measured twist.
    jacobian_relaxation: float = 0.3
    #: A measured twist that differs from the Jacobian by this much is ignored, because twists are erratic in and near a
    #: resonance. The same value caps c in the score of an orbit.
    erratic_twist_change: float = 2.0
    #: Unless the twist is steady, a step corrects Ω by at most so many resolutions, so that it does not jump over
    #: the torus.
    max_correction: float = 10.0

    # Resampling.

    #: At least this many orbits become parents, even if none is near ω.
    min_parents: int = 4
    #: The score of an orbit rises by this much for each better orbit on its transversal, so that many transversals stay
    #: in the ensemble.
    crowding_penalty: float = 0.3
    #: The standard deviation of the random displacement of a copy, measured in Ω and in resolutions.
    scatter: float = 0.5
    #: Inside a resonance Ω is constant, so a Newton step is too short to leave it. A copy of such an orbit multiplies
    #: its step by max_step_gain^u, with u uniform between min_gain_exponent and 1.
    max_step_gain: float = 24.0
    min_gain_exponent: float = -0.2
    #: If at least this fraction of the parents passes the loose test, a smaller ensemble suffices.
    small_ensemble_pass_fraction: float = 0.75
    #: Orbits up to this fraction of N count as short. They cost little, so more attempts are made with them.
    short_length_fraction: float = 1 / 8
    #: A generation is repeated at the same length while fewer than this many of its orbits have e < 1.
    min_matching_orbits: int = 4
    #: The most repetitions of a generation of short orbits.
    max_repetitions: int = 4

    # The decision.

    #: The number of validation windows that confirm the torus, and of irregular validation orbits that show its loss.
    required_validations: int = 2
    #: The doubling stops after this many consecutive generations in which no orbit passes the loose test.
    max_failures: int = 3
    #: The same for short orbits, which near a resonance can fail for several lengths and then pass again.
    max_failures_while_short: int = 6
    #: A loss is reported only if orbits had reached ω at this resolution or a finer one.
    coarsest_resolution: float = 1e-3
    #: The validation orbits of a loss are at least this long, so that the twist of a smooth torus has time to converge.
    min_validation_length: int = 1000


EXISTENCE = ExistenceSettings()
