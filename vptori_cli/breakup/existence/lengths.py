"""How long the orbits of a bracket must be for a given width, and how long they can be."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

from vptori_cli.birkhoff import precision
from vptori_cli.birkhoff.frequency_error import FrequencyEstimator
from vptori_cli.core.arrays import Array

# The parameters, points and normals of some orbits, in columns.
Starts = tuple[Array, Array, Array]

# An orbit can't see a torus break at scales finer than it resolves, so it places breakup too late. For a circle of a
# map, that error is well within the width if length × width is at least this.
_FOR_A_CIRCLE = 50
# The least length × width for a 2-torus of a flow.
_FOR_A_FLOW = 15
# The least length × width for a torus on which two or more frequencies can resonate.
_FOR_MORE_FREQUENCIES = 10_000
# Compiled orbits that evaluate the system this often cost little, so a trial may go that far whatever the width.
_CHEAP_EVALUATIONS = 1e6
# No orbit evaluates the system more often than this, so that a trial ends within minutes.
_MOST_EVALUATIONS = 1e9
# The stages of one step of a flow's integrator.
_EVALUATIONS_IN_A_STEP = 12
# A trial that is undecided goes on with orbits up to this many times longer.
_LONGER = 4
# Below this length, the test can't tell a torus from its neighbours.
SHORTEST = 1000
# The errors of a map's orbits are measured over this many iterates.
_PROBE_ITERATES = 100_000
# The errors of a flow's orbits are measured over this many turns.
_PROBE_TURNS = 3000
# A flow's steps are made finer at most this often. Each time its error falls 25-fold.
_REFINEMENTS = 4
# A whole bracket follows its orbits for about this many times their length, one step after another.
_LENGTHS_IN_A_BRACKET = 30


@dataclass(frozen=True)
class Lengths:
    """A torus is confirmed only by orbits of `length`, and a trial may go on to `longest`.

    `width` is the least that they support. If that is more than was asked for, `cause` is what limits them.
    """

    estimator: FrequencyEstimator
    length: int
    longest: int
    width: float
    cause: str


def choose_lengths(estimator: FrequencyEstimator, smooth: Starts, width: float) -> Lengths:
    """The lengths for a width. `smooth` are orbits on a torus of the run that is far from breakup."""
    needed, system = needed_length(estimator, width), estimator.system
    cheap = int(float(f"{_CHEAP_EVALUATIONS / _evaluations(estimator):.1g}")) if system.is_compiled else 0
    wanted = max(needed, cheap // 8)
    probe = min(wanted, _PROBE_TURNS if system.is_flow else _PROBE_ITERATES) // (1 if system.is_compiled else 4)
    drift = precision.drift_limit(estimator, *smooth, probe)
    for _ in range(_REFINEMENTS if system.is_flow else 0):
        if drift >= 2 * wanted:
            break
        finer = replace(estimator, steps=estimator.steps * 3 // 2)
        if (better := precision.drift_limit(finer, *smooth, probe)) < 1.5 * drift:
            break  # what is left is round-off
        estimator, drift = finer, better
    limits = {
        "round-off": min(drift, precision.noise_limit(estimator, *smooth, probe // 4)),
        "the cost": _MOST_EVALUATIONS / _evaluations(estimator),
    }
    cause, limit = min(limits.items(), key=lambda item: item[1])
    limit = max(1.0, float(f"{limit:.1g}"))  # so that it is the same on any processor
    length = int(min(wanted, limit))
    longest = int(min(max(_LONGER * length, cheap), limit))
    # A torus is confirmed only beyond any length at which a near resonance would show, if that is within reach.
    doubled = (length * 2**power for power in range(int(math.log2(longest / length))))
    length = max((2 * each for each in doubled if estimator.is_blind(each)), default=length)
    return Lengths(estimator, length, longest, width * max(1, needed / length), cause)


def needed_length(estimator: FrequencyEstimator, width: float) -> int:
    """The least length that supports a width."""
    if estimator.system.frequency_ratio_count > 1:
        return round(_FOR_MORE_FREQUENCIES / width)
    return max(SHORTEST, round((_FOR_A_FLOW if estimator.system.is_flow else _FOR_A_CIRCLE) / width))


def seconds_for_a_length(estimator: FrequencyEstimator, starts: Starts) -> float:
    """The time that a whole bracket takes for each iterate or turn of its length, from a short trial run."""
    count = max(1, 32 // estimator.steps)
    estimator.measure(*starts, 1)
    began = time.perf_counter()
    estimator.measure(*starts, count)
    return _LENGTHS_IN_A_BRACKET * (time.perf_counter() - began) / count


def _evaluations(estimator: FrequencyEstimator) -> int:
    """How often the system is evaluated in one iterate or turn."""
    return estimator.steps * _EVALUATIONS_IN_A_STEP if estimator.system.is_flow else 1
