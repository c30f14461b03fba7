"""Weighted Birkhoff means of many orbits at once, with their derivatives, in constant memory.

A mean reads a frequency off the increments of one variable. For an angle that winds it is their average. For a
variable that only oscillates it is the place of one of their spectral lines, which must be known to about 1/length.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.integrate.stepping import LANES, State, carry, first_state, padded, state_shapes, step
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program, Value
from vptori_cli.systems.system import System

# The steps of a map in one call of the loop, which can't be interrupted: about a tenth of a second.
_SEGMENT = 2**21
# The steps of a flow that take about as long.
_SEGMENT_OF_A_FLOW = 2**17
# The integral of the window (4t(1 - t))⁴. Near breakup a smoother one converges no sooner.
_WINDOW_AREA = 128 / 315
# A bounded tangent vector is divided by this whenever it has grown longer.
_LARGE = 2.0**200


@dataclass(frozen=True)
class Observable:
    """A frequency to measure in one variable, with its expected value in turns for each iterate or unit of time."""

    variable: int
    expected: float = 0.0
    is_line: bool = False


@dataclass(frozen=True)
class Observables:
    """d signals. `to_omega` (d, d) takes their frequencies to ω, and their phases to θ."""

    signals: tuple[Observable, ...]
    to_omega: Array

    @property
    def has_peaks(self) -> bool:
        """Whether any frequency is read from a spectral line."""
        return any(signal.is_line for signal in self.signals)


@dataclass(frozen=True)
class WeightedAverages:
    """For each signal and orbit, the frequency less the expected one: `offsets` (signals, m).

    `slopes` (signals, k, m) are its derivatives along the tangent vectors, and `shifts` those of the signal's phase.
    `ends` (n, m) are the last points, and `tangents` (n, k, m) the last vectors. If those were kept from overflowing,
    `shrunk` (m) is the logarithm of the factor that they lack, and the derivatives hold only where that is 0.
    """

    offsets: Array
    slopes: Array
    shifts: Array
    ends: Array
    tangents: Array
    shrunk: Array


def weighted_averages(
    system: System, signals: Sequence[Observable], parameters: Array, starts: Array, count: int, dt: float = 1.0,
    tangents: Array | None = None, by_free: bool = False, phases: bool = False, carried: bool = False,
    bounded: bool = False,
) -> WeightedAverages:  # fmt: skip
    """Average `count` steps from `starts` (n, m). `parameters` has a column for each, as `System.vector` gives it.

    `tangents` is (n, k, m). With `by_free`, each free parameter adds one more, unless they are `carried` on
    from an earlier call and hold those already. `shifts` needs `phases`. Vectors that are `bounded` never overflow.
    An orbit that escapes or leaves the formulas' domain gives NaN.
    """
    n, m = starts.shape
    tangents = np.zeros((n, 0, m)) if tangents is None else tangents
    if by_free and not carried:
        tangents = np.concatenate([tangents, np.zeros((n, system.d - 1, m))], 1)
    lanes, k = LANES if system.is_compiled else 1, tangents.shape[1]
    state, parameters = first_state(starts, tangents, lanes), padded(parameters, lanes)
    # The loop is the same whatever frequencies are expected.
    kinds = tuple(replace(signal, expected=0.0) for signal in signals)
    sums = {name: np.zeros((*shape, parameters.shape[1])) for name, shape in _sum_shapes(kinds, k, phases).items()}
    units = np.array([dt * (1.0 if signal.is_line else system.periods[signal.variable]) for signal in signals])
    expected, loop = units * [signal.expected for signal in signals], _loop(system, kinds, k, by_free, phases, bounded)
    state["shrunk"] = np.zeros(parameters.shape[1])
    segment = _SEGMENT_OF_A_FLOW if system.is_flow else _SEGMENT
    for first in range(0, count, segment):
        steps = np.array([min(segment, count - first), first + 0.5, 1 / count, dt])
        loop(parameters.shape[1], parameters=parameters, steps=steps, expected=expected, **state, **sums)

    found = {name: total[..., :m] / (count * _WINDOW_AREA) for name, total in sums.items()}
    # Each signal's offset, followed by its derivative along each tangent vector.
    offsets, shifts = np.zeros((len(signals), 1 + k, m)), np.zeros((len(signals), k, m))
    with np.errstate(all="ignore"):  # the tangent vectors of a chaotic orbit overflow
        for index, (signal, unit) in enumerate(zip(signals, units, strict=True)):
            if signal.is_line:
                offsets[index], shifts[index] = _read_line(found[f"waves{index}"], count * dt)
            else:
                offsets[index] = found[f"moves{index}"] / unit
                shifts[index] = found[f"places{index}"] / unit * dt if phases else 0.0
    ends = (state[name][..., :m] for name in ("point", "tangents", "shrunk"))
    return WeightedAverages(offsets[:, 0], offsets[:, 1:], shifts, *ends)


def _read_line(waves: Array, time: float) -> tuple[Array, Array]:
    """A spectral line's offset with its derivatives, and the derivatives of its phase.

    By parts, the mean under the window's derivative is -2πi·offset·time times that under the window itself.
    """
    # `waves` has the axes: window or its derivative; move or tangent vector; real or imaginary part; orbit.
    amplitudes = waves[:, :, 0] + 1j * waves[:, :, 1]
    plain, sloped = amplitudes / amplitudes[0, 0]
    quotients = np.vstack([sloped[:1], sloped[1:] - sloped[0] * plain[1:]])  # by the quotient rule
    return -quotients.imag / (math.tau * time), plain[1:].imag / math.tau


def _sum_shapes(signals: Sequence[Observable], k: int, phases: bool) -> dict[str, tuple[int, ...]]:
    """What the loop adds up for each signal.

    A drift has the `moves` of its variable and of the k tangent vectors, and with `phases` the vectors' own `places`.
    A line has its `phase`, and those moves as complex `waves`, under the window and under the window's derivative.
    """
    shapes: dict[str, tuple[int, ...]] = {}
    for index, signal in enumerate(signals):
        if signal.is_line:
            shapes |= {f"phase{index}": (1,), f"waves{index}": (2, 1 + k, 2)}
        else:
            shapes |= {f"moves{index}": (1 + k,), f"places{index}": (k if phases else 0,)}
    return shapes


@lru_cache(maxsize=16)
def _loop(system: System, signals: tuple[Observable, ...], k: int, by_free: bool, phases: bool, bounded: bool) -> Loop:
    shapes = state_shapes(system.n, k) | _sum_shapes(signals, k, phases) | ({"shrunk": (1,)} if bounded else {})

    def write(program: Program) -> None:
        count, first, spacing, dt = program.constants("steps", 4)
        parameters = program.load("parameters", len(system.definition.parameter_names))
        expected = program.constants("expected", len(signals))

        def advance(state: State, number: Value) -> State:
            made = step(system, program, state, parameters, dt, by_free)
            t = number * spacing + first * spacing
            arch = t * (4.0 - 4.0 * t)
            window, window_slope = (arch * arch) * (arch * arch), arch * arch * arch * (16.0 - 32.0 * t)
            new = dict(made.state)
            if bounded:  # by the old vectors' size, so that the next step need not wait for the test
                excess = (state["tangents"] * state["tangents"]).sum() - _LARGE**2
                new["tangents"] = new["tangents"] * program.apply("if_positive", excess, 1 / _LARGE, 1.0)
                new["shrunk"] = state["shrunk"] + program.apply("if_positive", excess, math.log(_LARGE), 0.0)
            for index, signal in enumerate(signals):
                row = signal.variable
                moves = np.array([made.move[row], *made.tangent_moves[row]])
                if signal.is_line:
                    (phase,) = state[f"phase{index}"]
                    wave = np.array([program.apply("cos_turns", phase), -program.apply("sin_turns", phase)])
                    terms = [np.outer(moves, weight * wave) for weight in (window, window_slope)]
                    new[f"waves{index}"] = state[f"waves{index}"] + np.array(terms)
                    phase += expected[index]
                    new[f"phase{index}"] = phase - program.apply("rint", phase)
                else:
                    moves[0] = system.record_wrapped(program, made.move - expected[index])[row]
                    new[f"moves{index}"] = state[f"moves{index}"] + window * moves
                    places = state["tangents"][row, : k if phases else 0]
                    new[f"places{index}"] = state[f"places{index}"] + window * places
            return new

        carry(program, count, shapes, advance)

    return Loop(write, LANES)
