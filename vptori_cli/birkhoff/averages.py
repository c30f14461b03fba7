"""Weighted Birkhoff averages along many orbits at once, with their derivatives, in constant memory.

The weighted average of a sequence h over N steps is

    WB(h) = Σ_k w((k + 1/2)/N)·h_k / (N·∫w),    with w(t) = (4t(1 − t))⁴.

The window vanishes smoothly at its ends, so on a quasiperiodic orbit the average converges much faster than the 1/N of
a plain mean. A frequency is measured from the increments Δx of one variable, in one of two ways.

Mean speed
    For an angle that winds, the frequency is WB(Δx)/(period·dt).
Spectral line
    For a variable that only oscillates, let ν be the expected frequency, and let A and A′ be the averages of
    Δx·exp(−2πiνt) under w and under its derivative w′. If the line lies at ν + δ, integration by parts gives
    A′/A = −2πi·δ·T for an orbit of duration T. This determines δ, provided that |δ| is below about 1/T.

The same averages of the increments of tangent vectors give the derivatives of the frequencies.

References
----------
S. Das, Y. Saiki, E. Sander and J. A. Yorke, "Quantitative quasiperiodicity", Nonlinearity 30 (2017), 4111–4140. That
paper uses an infinitely smooth window. Near breakup such a window converges no sooner than the polynomial used here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.integrate.stepping import State, carry, first_state, lanes_for, padded, state_shapes, step
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program, Value
from vptori_cli.systems.system import System

# A call of the compiled loop cannot be interrupted. It makes at most this many steps, which take about 0.1 s.
_STEPS_PER_CALL_FOR_MAP = 2**21
_STEPS_PER_CALL_FOR_FLOW = 2**17
# The integral of the window from 0 to 1.
_WINDOW_AREA = 128 / 315
# Tangent vectors that must stay bounded are divided by this number whenever their norm exceeds it.
_RESCALING_NORM = 2.0**200


@dataclass(frozen=True)
class Observable:
    """One frequency to be measured.

    Attributes
    ----------
    variable
        The index of the variable whose increments are averaged.
    expected
        The expected frequency, in turns for each iterate or unit of time.
    is_line
        Whether the frequency is that of a spectral line. Otherwise it is the mean speed of an angle.
    """

    variable: int
    expected: float = 0.0
    is_line: bool = False


@dataclass(frozen=True)
class Observables:
    """d observables, and the matrix `to_omega` (d, d) that takes their frequencies to ω and their phases to θ."""

    signals: tuple[Observable, ...]
    to_omega: Array

    @property
    def has_peaks(self) -> bool:
        """Whether any frequency is measured from a spectral line."""
        return any(signal.is_line for signal in self.signals)


@dataclass(frozen=True)
class WeightedAverages:
    """The averages along m orbits, each of which carries k tangent vectors.

    Attributes
    ----------
    offsets : (signals, m)
        The measured frequencies less the expected frequencies.
    slopes : (signals, k, m)
        The derivatives of the frequencies along the tangent vectors.
    shifts : (signals, k, m)
        The derivatives of the phases along the tangent vectors.
    ends : (n, m)
        The last points.
    tangents : (n, k, m)
        The last tangent vectors.
    log_scale : (m,)
        The logarithm of the factor by which bounded tangent vectors were divided. The derivatives are valid only where
        it is 0.
    """

    offsets: Array
    slopes: Array
    shifts: Array
    ends: Array
    tangents: Array
    log_scale: Array

    def take(self, index: Indices) -> WeightedAverages:
        """Return the averages of the orbits with the given indices."""
        return WeightedAverages(**{field.name: getattr(self, field.name)[..., index] for field in fields(self)})

    @classmethod
    def joined(cls, parts: Sequence[WeightedAverages]) -> WeightedAverages:
        """Return the averages of the orbits of all the parts, in order."""
        names = (field.name for field in fields(cls))
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts], -1) for name in names})


def weighted_averages(
    system: System,
    signals: Sequence[Observable],
    parameters: Array,
    starts: Array,
    count: int,
    dt: float = 1.0,
    tangents: Array | None = None,
    by_free: bool = False,
    phases: bool = False,
    carried: bool = False,
    bounded: bool = False,
) -> WeightedAverages:
    """Measure frequencies along m orbits.

    Parameters
    ----------
    system
        The system.
    signals
        The frequencies to measure.
    parameters, starts : (parameters, m), (n, m)
        The parameters and the initial condition of each orbit.
    count, dt
        The number of steps, and the time step of a flow.
    tangents : (n, k, m), optional
        The initial tangent vectors.
    by_free
        Whether to append one tangent vector for the derivative with respect to each free parameter.
    phases
        Whether to compute `shifts` for the mean speeds too. For spectral lines they are always computed.
    carried
        Whether `tangents` come from an earlier call with `by_free`, and so hold the appended vectors already.
    bounded
        Whether to rescale the tangent vectors so that they cannot overflow.

    Returns
    -------
    WeightedAverages
        An orbit that escapes, or leaves the domain of the formulas, gives NaN.

    Examples
    --------
    At ε = 0, the rotation number of Chirikov's map equals the action.

    >>> from vptori_cli import load_system
    >>> system = load_system("chirikov")
    >>> parameters = system.parameter_columns({"eps": 0.0})
    >>> averages = weighted_averages(system, [Observable(0)], parameters, np.array([[0.0], [0.3]]), 1000)
    >>> averages.offsets.round(9).tolist()
    [[0.3]]
    """
    n, m = starts.shape
    if tangents is None:
        tangents = np.zeros((n, 0, m))
    if by_free and not carried:
        tangents = np.concatenate([tangents, np.zeros((n, system.d - 1, m))], 1)
    k = tangents.shape[1]
    lanes = lanes_for(system, m, count) if system.is_compiled else 1
    parameters = padded(parameters, lanes)
    padded_count = parameters.shape[1]
    state = first_state(starts, tangents, lanes)
    state["log_scale"] = np.zeros(padded_count)

    # The expected frequencies are inputs of the loop, so one compiled loop serves for all their values.
    signal_kinds = tuple(replace(signal, expected=0.0) for signal in signals)
    loop = _loop(system, signal_kinds, k, by_free, phases, bounded, lanes)
    sums = {name: np.zeros((*shape, padded_count)) for name, shape in _sum_shapes(signal_kinds, k, phases).items()}
    # At unit frequency, one step advances the phase of a line by dt turns, and an angle by dt periods.
    units = np.array([dt * (1.0 if signal.is_line else system.periods[signal.variable]) for signal in signals])
    expected = units * [signal.expected for signal in signals]
    steps_per_call = _STEPS_PER_CALL_FOR_FLOW if system.is_flow else _STEPS_PER_CALL_FOR_MAP
    for first in range(0, count, steps_per_call):
        steps = np.array([min(steps_per_call, count - first), first + 0.5, 1 / count, dt])
        loop(padded_count, parameters=parameters, steps=steps, expected=expected, **state, **sums)

    averages = {name: total[..., :m] / (count * _WINDOW_AREA) for name, total in sums.items()}
    # For each signal, the offset is followed by its derivative along each tangent vector.
    offsets_and_slopes = np.zeros((len(signals), 1 + k, m))
    shifts = np.zeros((len(signals), k, m))
    with np.errstate(all="ignore"):  # The tangent vectors of a chaotic orbit overflow.
        for index, (signal, unit) in enumerate(zip(signals, units, strict=True)):
            if signal.is_line:
                offsets_and_slopes[index], shifts[index] = _locate_line(averages[f"waves{index}"], count * dt)
            else:
                offsets_and_slopes[index] = averages[f"moves{index}"] / unit
                shifts[index] = averages[f"displacements{index}"] / unit * dt if phases else 0.0
    return WeightedAverages(
        offsets=offsets_and_slopes[:, 0],
        slopes=offsets_and_slopes[:, 1:],
        shifts=shifts,
        ends=state["point"][..., :m],
        tangents=state["tangents"][..., :m],
        log_scale=state["log_scale"][..., :m],
    )


def _locate_line(waves: Array, duration: float) -> tuple[Array, Array]:
    """Return the offset δ of a line with its derivatives (1 + k, m), and the derivatives of its phase (k, m).

    The axes of `waves` (2, 1 + k, 2, m) are: A or A′; the orbit or one of its tangent vectors; the real or the
    imaginary part; and the index of the orbit.
    """
    amplitudes = waves[:, :, 0] + 1j * waves[:, :, 1]
    under_window, under_derivative = amplitudes / amplitudes[0, 0]
    # A′/A, followed by its derivatives by the quotient rule.
    quotients = np.vstack([under_derivative[:1], under_derivative[1:] - under_derivative[0] * under_window[1:]])
    return -quotients.imag / (math.tau * duration), under_window[1:].imag / math.tau


def _sum_shapes(signals: Sequence[Observable], k: int, phases: bool) -> dict[str, tuple[int, ...]]:
    """Return the names and shapes of the sums that the loop accumulates for one orbit.

    A mean speed has `moves`, the increments of its variable and of the k tangent vectors. With `phases` it also has
    `displacements`, the components of the tangent vectors themselves. A line has the `phase` νt, and the `waves` that
    `_locate_line` takes.
    """
    shapes: dict[str, tuple[int, ...]] = {}
    for index, signal in enumerate(signals):
        if signal.is_line:
            shapes |= {f"phase{index}": (1,), f"waves{index}": (2, 1 + k, 2)}
        else:
            shapes |= {f"moves{index}": (1 + k,), f"displacements{index}": (k if phases else 0,)}
    return shapes


@lru_cache(maxsize=32)
def _loop(
    system: System, signals: tuple[Observable, ...], k: int, by_free: bool, phases: bool, bounded: bool, lanes: int
) -> Loop:
    """Compile the loop that advances the orbits and accumulates the sums of `_sum_shapes`."""
    shapes = state_shapes(system.n, k) | _sum_shapes(signals, k, phases) | ({"log_scale": (1,)} if bounded else {})

    def write(program: Program) -> None:
        count, first_index, spacing, dt = program.constants("steps", 4)
        parameters = program.load("parameters", len(system.definition.parameter_names))
        expected = program.constants("expected", len(signals))

        def advance(state: State, step_index: Value) -> State:
            taken = step(system, program, state, parameters, dt, by_free)
            t = step_index * spacing + first_index * spacing
            parabola = t * (4.0 - 4.0 * t)
            window = (parabola * parabola) * (parabola * parabola)
            window_derivative = parabola * parabola * parabola * (16.0 - 32.0 * t)
            new = dict(taken.state)
            if bounded:
                # The norm of the old vectors is tested, so that the next step need not wait for the test.
                excess = (state["tangents"] * state["tangents"]).sum() - _RESCALING_NORM**2
                new["tangents"] = new["tangents"] * program.apply("if_positive", excess, 1 / _RESCALING_NORM, 1.0)
                log_factor = program.apply("if_positive", excess, math.log(_RESCALING_NORM), 0.0)
                new["log_scale"] = state["log_scale"] + log_factor
            for index, signal in enumerate(signals):
                row = signal.variable
                moves = np.array([taken.move[row], *taken.tangent_moves[row]])
                if signal.is_line:
                    (phase,) = state[f"phase{index}"]
                    wave = np.array([program.apply("cos_turns", phase), -program.apply("sin_turns", phase)])
                    terms = [np.outer(moves, weight * wave) for weight in (window, window_derivative)]
                    new[f"waves{index}"] = state[f"waves{index}"] + np.array(terms)
                    phase += expected[index]
                    new[f"phase{index}"] = phase - program.apply("rint", phase)
                else:
                    moves[0] = system.record_wrapped(program, taken.move - expected[index])[row]
                    new[f"moves{index}"] = state[f"moves{index}"] + window * moves
                    displacements = state["tangents"][row, : k if phases else 0]
                    new[f"displacements{index}"] = state[f"displacements{index}"] + window * displacements
            return new

        carry(program, count, shapes, advance)

    return Loop(write, lanes)
