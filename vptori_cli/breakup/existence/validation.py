"""The validation orbits of an existence test, which are followed without correction to check a conclusion.

`criterion.py` defines the terms.

Convergence
-----------
The best 8 or fewer converged orbits are followed for a further window of length L. An orbit passes if it has converged
again, against its previous window. The torus is confirmed if orbits on two different transversals pass, or if one orbit
passes two consecutive windows.

Loss
----
An orbit is followed for the length V, as two windows of V/2 with the twists T₁ and T₂.

    its twist varies    if both T₁⁻¹(T₂ − T₁) and J⁻¹(T₂ − T₁) have a spectral radius above 0.7;
    it is chaotic       if its tangent vectors overflow while it stays finite, or if its twist varies and they grow to
                        1000·V.

The orbits come from the last generation that did not fail, and the torus is lost if 2 of them are chaotic or have a
twist that varies. The 8 that match ω best are tried first, and then 24 resampled ones. Chaos may be so strong that
every generation fails. The torus is then lost if the 8 best orbits of the last generation that matched ω are all
chaotic. Either generation must have r ≤ 1e-3.

A spectral peak that is further than 2/V from ω lies outside the averaging window. Its twist is meaningless, and does
not count as varying.
"""

from __future__ import annotations

import numpy as np

from vptori_cli.breakup.existence.ensemble import Ensemble, Generation, Transversals
from vptori_cli.breakup.existence.settings import EXISTENCE
from vptori_cli.core.arrays import Array
from vptori_cli.orbits.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.orbits.birkhoff.regularity import grows_linearly, has_converged, twist_change
from vptori_cli.orbits.integrate.lanes import LANES


def validate_convergence(estimator: FrequencyEstimator, generation: Generation) -> list[int]:
    """Follow the converged orbits further, without correction.

    The result lists the index of an orbit once for each window that it passed, with the best orbit first.
    It is empty unless the torus is confirmed. Copies on one transversal follow nearly the same path, so only the best
    of them counts.
    """
    ranked = generation.ranked_parents()
    is_converged = has_converged(generation.changes_from_shorter, generation.frequency_errors)
    candidates = ranked[is_converged[ranked]][:LANES]
    if not len(candidates):
        return []

    window = generation.window.take(candidates)
    transversal = generation.orbits.transversal[candidates]
    determinants = np.linalg.det(generation.orbits.jacobians[candidates])
    has_passed = np.full(len(candidates), True)
    for window_count in range(1, EXISTENCE.required_validations + 1):
        previous_twists = window.twists
        window = estimator.next_window(window)
        changes = twist_change(previous_twists, window.twists, determinants)
        has_passed &= has_converged(changes, estimator.frequency_errors(window))

        _, first_on_each_transversal = np.unique(transversal[has_passed], return_index=True)
        independent: list[int] = candidates[has_passed][np.sort(first_on_each_transversal)].tolist()
        if not independent:
            break
        if len(independent) * window_count >= EXISTENCE.required_validations:
            return independent * window_count
    return []


def validate_loss(
    estimator: FrequencyEstimator,
    transversals: Transversals,
    last_passing: Generation | None,
    last_matching: Generation | None,
    validation_length: int,
    random: np.random.Generator,
) -> tuple[bool, str]:
    """Return whether the torus is lost, and the evidence. The generations are as in `criterion._History`."""
    generation = last_passing
    if generation is None or estimator.resolution(generation.length) > EXISTENCE.coarsest_resolution:
        return _validate_loss_by_chaos(estimator, transversals, last_matching, validation_length)

    orbits = generation.best_matches(LANES)
    chaotic, varying = _count_irregular(estimator, transversals, orbits, validation_length)
    if chaotic + varying < EXISTENCE.required_validations:
        # The best matches may all lie on islands, so sample the space between them too.
        orbits = generation.resampled(estimator, 3 * LANES, generation.length, random)
        chaotic, varying = _count_irregular(estimator, transversals, orbits, validation_length)

    observed = f"orbits had the rotation vector ω up to length {generation.length:,} and no further"
    if chaotic + varying < EXISTENCE.required_validations:
        finding = f"only {chaotic + varying} of {len(orbits)} that were followed further showed any irregularity"
        return False, f"{observed}, but {finding}"
    counts = {"had tangent vectors that grew exponentially": chaotic, "had twists that did not converge": varying}
    findings = " and ".join(f"{count} {finding}" for finding, count in counts.items() if count)
    return True, f"{observed}; of {len(orbits)} that were followed to {validation_length:,}, {findings}"


def _validate_loss_by_chaos(
    estimator: FrequencyEstimator, transversals: Transversals, generation: Generation | None, validation_length: int
) -> tuple[bool, str]:
    """Decide where orbits match ω, but never pass the loose test."""
    if generation is None or estimator.resolution(generation.length) > EXISTENCE.coarsest_resolution:
        return (
            False,
            "fewer than two orbits reached the rotation vector ω at any length that resolves it",
        )
    orbits = generation.best_matches(LANES)
    chaotic, _ = _count_irregular(estimator, transversals, orbits, validation_length)
    observed = f"orbits had the rotation vector ω at length {generation.length:,}"
    if chaotic < len(orbits):
        return False, f"{observed}, but their twists did not converge, and not all of them are chaotic"
    finding = f"all {len(orbits)} had tangent vectors that grew exponentially by length {validation_length:,}"
    return True, f"{observed}; {finding}"


def _count_irregular(
    estimator: FrequencyEstimator, transversals: Transversals, orbits: Ensemble, validation_length: int
) -> tuple[int, int]:
    """Return the number of chaotic validation orbits, and the number of other validation orbits whose twist varies.

    On a torus the twist is the same in every window. On an island it is nearly 0 in every window, so its relative
    change means nothing. A change therefore counts only if it is large relative to the Jacobian J as well.
    """
    first = estimator.measure(*orbits.initial_conditions(transversals), validation_length // 2)
    second = estimator.next_window(first)

    def change_relative_to(reference: Array) -> Array:
        relative = np.linalg.pinv(reference) @ (second.twists - first.twists)
        return np.asarray(abs(np.linalg.eigvals(relative)).max(1))

    changes = np.minimum(change_relative_to(first.twists), change_relative_to(orbits.jacobians))
    twist_varies = changes > EXISTENCE.loose_twist_change

    # Tangent vectors that overflow leave no twist to compare. An orbit that has itself escaped is not evidence.
    has_overflowed = np.isinf(second.growth) & np.isfinite(second.averages.ends).all(0)
    is_chaotic = has_overflowed | (twist_varies & ~grows_linearly(validation_length, second.growth))

    if estimator.observables.has_peaks:
        # If |Ω − ω| exceeds 1/(length of the window), the spectral peak lies outside the averaging window. The computed
        # twist is then meaningless even on a smooth torus, and is not used as evidence.
        largest_defects = np.maximum(abs(first.defects), abs(second.defects)).max(1)
        twist_varies &= largest_defects * first.length < 1
    return int(is_chaotic.sum()), int((twist_varies & ~is_chaotic).sum())
