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
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.orbits.integrate.driver import Orbits, follow
from vptori_cli.orbits.integrate.step import Accumulator, Shapes, State, Step
from vptori_cli.systems.system import System

# The integral of the window from 0 to 1.
_WINDOW_AREA = 128 / 315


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
    """

    offsets: Array
    slopes: Array
    shifts: Array
    ends: Array
    tangents: Array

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
    orbits = Orbits.start(system, parameters, starts, dt, tangents, by_free=by_free)
    # At unit frequency, one step advances the phase of a line by dt turns, and an angle by dt periods.
    units = np.array([1.0 if signal.is_line else system.periods[signal.variable] for signal in signals])
    accumulators = [
        _SpectralLine(signal.variable, index) if signal.is_line else _AngleOffset(signal.variable, index, phases)
        for index, signal in enumerate(signals)
    ]
    expected = dt * units * [signal.expected for signal in signals]
    follow(orbits, count, accumulators, expected=expected, whole_window=window_over(0, count))

    # For each signal, the offset is followed by its derivative along each tangent vector.
    offsets_and_slopes = np.zeros((len(signals), 1 + k, m))
    shifts = np.zeros((len(signals), k, m))
    is_lost = orbits.is_cut_short
    with np.errstate(all="ignore"):  # The tangent vectors of a chaotic orbit overflow.
        for index, (signal, unit) in enumerate(zip(signals, units, strict=True)):
            if signal.is_line:
                offsets_and_slopes[index], shifts[index] = _locate_line(orbits[f"waves{index}"], count * dt)
            else:
                offsets_and_slopes[index] = orbits[f"moves{index}"] / (count * _WINDOW_AREA * unit * dt)
                shifts[index] = orbits[f"displacements{index}"] / (count * _WINDOW_AREA * unit) if phases else 0.0
    for array in (offsets_and_slopes, shifts, orbits["point"], orbits["tangents"]):
        array[..., is_lost] = np.nan
    return WeightedAverages(
        offsets=offsets_and_slopes[:, 0],
        slopes=offsets_and_slopes[:, 1:],
        shifts=shifts,
        ends=orbits["point"],
        tangents=orbits["tangents"],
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


def window(t: Any) -> Any:
    """Return the weight at the fraction t of a window, for numbers or symbolic values."""
    parabola = t * (4.0 - 4.0 * t)
    return (parabola * parabola) * (parabola * parabola)


def window_over(first: int, count: int) -> Array:
    """Return the shared array that puts a window on the `count` steps from the step `first`."""
    return np.array([1 / count, (0.5 - first) / count])


def _place_in(name: str, step: Step) -> Any:
    """Record the fraction t of a named window at the middle of the present step. Every part of the step has this t."""
    spacing, offset = step.dynamics.program.constants(f"{name}_window", 2)
    return step.old["clock"] * spacing + offset


@dataclass(frozen=True)
class MeanSpeeds(Accumulator):
    """The weighted sums of the increments of some variables, and optionally of their tangent vectors.

    The sums have the given `name`. The shared array with that name and the suffix `_window` comes from `window_over`.
    """

    name: str
    rows: tuple[int, ...]
    with_tangents: bool = False

    def sums(self, system: System, tangent_count: int) -> Shapes:
        return {self.name: (len(self.rows), 1 + tangent_count * self.with_tangents)}

    def update(self, step: Step, new: State) -> State:
        moves = np.column_stack([step.move, step.tangent_moves]) if self.with_tangents else step.move[:, None]
        return {self.name: step.old[self.name] + moves[list(self.rows)] * window(_place_in(self.name, step))}

    def means(self, orbits: Orbits, count: int) -> Array:
        """Return the mean speeds (rows, 1 + k, m) over a window of `count` steps, and their derivatives."""
        return np.asarray(orbits[self.name] / (count * _WINDOW_AREA * orbits["dt"]))


@dataclass(frozen=True)
class _AngleOffset(Accumulator):
    """The weighted sums of the increments of one angle, less their expected value, and of its tangent vectors.

    With `phases` it also sums `displacements`, the components of the tangent vectors themselves.
    """

    row: int
    index: int
    phases: bool

    def sums(self, system: System, tangent_count: int) -> Shapes:
        return {
            f"moves{self.index}": (1 + tangent_count,),
            f"displacements{self.index}": (tangent_count * self.phases,),
        }

    def update(self, step: Step, new: State) -> State:
        program = step.dynamics.program
        moves, displacements = f"moves{self.index}", f"displacements{self.index}"
        expected = program.constants("expected", self.index + 1)[-1] * step.length
        offset = step.dynamics.system.record_wrapped(program, step.move - expected)[self.row]
        weight = window(_place_in("whole", step))
        components = step.old["tangents"][self.row, : len(step.old[displacements])]
        return {
            moves: step.old[moves] + np.array([offset, *step.tangent_moves[self.row]]) * weight,
            displacements: step.old[displacements] + components * (weight * step.length),
        }


@dataclass(frozen=True)
class _SpectralLine(Accumulator):
    """The `phase` νt of the expected line of one variable, and the sums `waves` that `_locate_line` takes."""

    row: int
    index: int

    def sums(self, system: System, tangent_count: int) -> Shapes:
        return {f"phase{self.index}": (), f"waves{self.index}": (2, 1 + tangent_count, 2)}

    def update(self, step: Step, new: State) -> State:
        program = step.dynamics.program
        t = _place_in("whole", step)
        parabola = t * (4.0 - 4.0 * t)
        window_derivative = parabola * parabola * parabola * (16.0 - 32.0 * t)
        phase = step.old[f"phase{self.index}"]
        wave = np.array([program.apply("cos_turns", phase), -program.apply("sin_turns", phase)])
        moves = np.array([step.move[self.row], *step.tangent_moves[self.row]])
        terms = np.array([np.outer(moves, weight * wave) for weight in (window(t), window_derivative)])
        phase = phase + program.constants("expected", self.index + 1)[-1] * step.finishes
        return {
            f"phase{self.index}": phase - program.apply("rint", phase),
            f"waves{self.index}": step.old[f"waves{self.index}"] + terms,
        }
