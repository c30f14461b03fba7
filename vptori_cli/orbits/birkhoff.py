"""Weighted Birkhoff means of many orbits at once, with their derivatives, in constant memory.

A mean reads a frequency off the increments of one variable. For an angle that winds it is their average. For a
variable that only oscillates it is the place of one of their spectral lines, which must be known to about 1/length.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from vptori_cli.native.loop import Loop
from vptori_cli.native.program import Program, Symbolic, Value
from vptori_cli.orbits.stepping import advanced, increment, tangent_increment
from vptori_cli.systems.system import Array, System

# Orbits go through the processor together in groups of this many, and a thread takes whole groups.
LANES = 8
# The steps of one call, which can't be interrupted: about a tenth of a second for a map.
_SEGMENT = 2**21
# The integral of the window (4t(1 - t))⁴. Near breakup a smoother one converges no sooner.
_WINDOW_AREA = 128 / 315


@dataclass(frozen=True)
class Signal:
    """A frequency to measure in one variable, with its expected value in turns for each iterate or unit of time."""

    variable: int
    expected: float = 0.0
    is_line: bool = False


@dataclass(frozen=True)
class Reading:
    """d signals. `to_omega` (d, d) takes their frequencies to ω, and their phases to θ."""

    signals: tuple[Signal, ...]
    to_omega: Array


@dataclass(frozen=True)
class Means:
    """For each signal and orbit, the frequency less the expected one: `offsets` (signals, m).

    `slopes` (signals, k, m) are its derivatives along the tangent vectors, and `shifts` those of the signal's phase.
    `ends` (n, m) are the last points, and `tangents` (n, k, m) the last vectors.
    """

    offsets: Array
    slopes: Array
    shifts: Array
    ends: Array
    tangents: Array


def means(
    system: System, signals: Sequence[Signal], parameters: Array, starts: Array, count: int, dt: float = 1.0,
    tangents: Array | None = None, by_free: bool = False, phases: bool = False, carried: bool = False,
) -> Means:  # fmt: skip
    """Average `count` steps from `starts` (n, m). `parameters` has a column for each, as `System.vector` gives it.

    `tangents` is (n, k, m). With `by_free`, each free parameter adds one more, unless they are `carried` on
    from an earlier call and hold those already. `shifts` needs `phases`.
    An orbit that escapes or leaves the formulas' domain gives NaN.
    """
    n, m = starts.shape
    tangents = np.zeros((n, 0, m)) if tangents is None else tangents
    if by_free and not carried:
        tangents = np.concatenate([tangents, np.zeros((n, system.d - 1, m))], 1)
    k, kinds = tangents.shape[1], tuple((signal.variable, signal.is_line) for signal in signals)
    widths = [_width(signal.is_line, k, phases) for signal in signals]
    filled = np.minimum(np.arange(m + -m % (LANES if system.is_compiled else 1)), m - 1)
    state = np.vstack([starts, np.zeros((n, m)), tangents.reshape(n * k, m), np.zeros((sum(widths), m))]).take(
        filled, 1
    )
    units = np.array([dt * (1.0 if signal.is_line else system.periods[signal.variable]) for signal in signals])
    expected, loop = units * [signal.expected for signal in signals], _loop(system, kinds, k, by_free, phases)
    segment, parameters = _SEGMENT // (16 if system.is_flow else 1), parameters.take(filled, 1)
    for first in range(0, count, segment):
        steps = np.array([min(segment, count - first), first + 0.5, 1 / count, dt])
        loop(len(filled), state=state, parameters=parameters, steps=steps, expected=expected)

    results = np.zeros((len(signals), 1 + 2 * k, m))
    blocks = np.split(state[n * (2 + k) :, :m] / (count * _WINDOW_AREA), np.cumsum(widths, dtype=int))[:-1]
    with np.errstate(all="ignore"):
        for result, sums, signal, unit in zip(results, blocks, signals, units, strict=True):
            if signal.is_line:
                # By parts, the mean under the window's derivative is -2πi·offset·count times that under the window.
                plain, sloped = (sums[1::2] + 1j * sums[2::2]).reshape(2, 1 + k, m) / (sums[1] + 1j * sums[2])
                result[: 1 + k] = -np.vstack([sloped[:1], sloped[1:] - sloped[0] * plain[1:]]).imag / (
                    math.tau * count * dt
                )
                result[1 + k :] = plain[1:].imag / math.tau
            else:
                result[: len(sums)] = sums / unit
                result[1 + k :] *= dt
    return Means(
        results[:, 0],
        results[:, 1 : 1 + k],
        results[:, 1 + k :],
        state[:n, :m],
        state[2 * n : n * (2 + k), :m].reshape(n, k, m),
    )


def _width(is_line: bool, k: int, phases: bool) -> int:
    """A drift's sums; or a line's phase, and its complex sums under the window and under its derivative."""
    return 1 + 4 * (1 + k) if is_line else 1 + k + k * phases


@lru_cache(maxsize=16)
def _loop(system: System, kinds: tuple[tuple[int, bool], ...], k: int, by_free: bool, phases: bool) -> Loop:
    n, widths = system.n, [_width(is_line, k, phases) for _, is_line in kinds]

    def write(program: Program) -> None:
        count, first, spacing, dt = program.constants("steps", 4)
        parameters = program.load("parameters", len(system.definition.parameter_names))

        def advance(state: Symbolic, step: Value) -> list[Any]:
            point, lost, flat, *blocks, _ = np.split(state, np.cumsum([n, n, n * k, *widths]))
            tangents, move = flat.reshape(n, k), increment(system, program, point, parameters, dt)
            free = parameters[: by_free * (system.d - 1)]
            moves = tangent_increment(program, move, point, tangents, free) if k else tangents
            t = step * spacing + first * spacing
            arch = t * (4.0 - 4.0 * t)
            weight = (arch * arch) * (arch * arch)
            new = [*np.concatenate(advanced(system, program, point, lost, move)), *(tangents + moves).flat]
            for (row, is_line), sums, expected in zip(
                kinds, blocks, program.constants("expected", len(kinds)), strict=True
            ):
                if is_line:
                    wave = program.apply("cos_turns", sums[0]), -program.apply("sin_turns", sums[0])
                    windows = weight, arch * arch * arch * (16.0 - 32.0 * t)
                    terms = [window * part * x for window in windows for x in (move[row], *moves[row]) for part in wave]
                    new += [(phase := sums[0] + expected) - program.apply("rint", phase), *(sums[1:] + terms)]
                else:
                    new += list(
                        sums + weight * np.array([move[row] - expected, *moves[row], *tangents[row, : k * phases]])
                    )
            return new

        program.store("state", program.repeat(count, program.load("state", n * (2 + k) + sum(widths)), advance))

    return Loop(write, LANES)
