"""Windows of ε in which a circle is broken, between tests of Greene's criterion that show that it exists.

The growth rate g = log(|R|/0.25)/q is continuous in ε, and is positive where the circle is broken. A window therefore
shows as a peak of g, even if no test has fallen inside it. Let a < b < c be successive tests with g(b) ≥ g(a), g(c).
Near its peak g is concave, so between b and c it lies below the line through a and b, and likewise between a and b.
An interval in which that line reaches 0 is bisected, until the circle is lost or no such interval is left.

The tests are keyed by their positions, which are integers that increase towards breakup.
"""

from __future__ import annotations

from collections.abc import Mapping

from vptori_cli.breakup.greene.criterion import ResidueOutcome, ResidueTest


def position_near_peak(tests: Mapping[int, ResidueTest], resolution: int) -> int | None:
    """Return the position to test next beside the first peak that may reach 0, or None if there is no such peak.

    An interval that is no longer than `resolution` is not bisected.
    """
    rates = {position: rate for position in _passed(tests) if (rate := tests[position].growth_rate) is not None}
    positions = list(rates)
    for before, peak, after in zip(positions, positions[1:], positions[2:], strict=False):
        if rates[peak] < max(rates[before], rates[after]):
            continue
        bounds = {
            (peak + end) // 2: rates[peak] + (rates[peak] - rates[other]) * (end - peak) / (peak - other)
            for end, other in ((before, after), (after, before))
            if abs(end - peak) > resolution
        }
        candidates = [middle for middle, bound in bounds.items() if bound > 0 and middle not in tests]
        if candidates:
            return max(candidates, key=bounds.__getitem__)
    return None


def undecided_window(tests: Mapping[int, ResidueTest]) -> int | None:
    """Return the first position beyond 0 that was passed although its residues grow, too slowly to decide the test."""
    return next((position for position in _passed(tests) if position and tests[position].is_growing), None)


def _passed(tests: Mapping[int, ResidueTest]) -> list[int]:
    """Return the positions in order, up to the last one before any loss at which the circle exists."""
    positions = sorted(tests)
    count = 0
    for index, position in enumerate(positions):
        if tests[position].outcome is ResidueOutcome.LOST:
            break
        if tests[position].outcome is ResidueOutcome.EXISTS:
            count = index + 1
    return positions[:count]
