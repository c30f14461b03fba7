"""Tests for equations that are undefined or not smooth near a torus. Either fault ends a run without any breakup.

*A kink* makes the Fourier coefficients of the equations along a smooth curve decay algebraically instead of
exponentially. The test samples a closed curve at 2048 points, and measures the RMS of each of the five highest octaves
of modes. It reports a kink if the third or a higher of these octaves stands above round-off, and the RMS falls by less
than a factor of 300 between successive octaves at the end of the visible spectrum.

*Knots*, the joints of an interpolant, are kinks that may be only a little larger than round-off. Their test takes the
octaves from the mode 8 upwards, and calls an octave visible if it exceeds 10 times the round-off. It reports knots if
two or more octaves are visible, and the RMS falls by less than a factor of 300 both into the last of them and out of
it.

*A narrow feature* can fall entirely between the points of the solver's grid. The test samples the invariance error
along a line of 8192 points. It reports a feature if the largest error exceeds 1e4 · max(tolerance, median error).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.status import Status, Termination
from vptori_cli.systems.system import System
from vptori_cli.systems.units import LOOSEST_TOLERANCE
from vptori_cli.tori.fourier.torus import Torus

# The curves near a torus use its modes up to this number, so that the curves themselves are smooth.
_MAX_CURVE_MODE = 8
# A kink is sought at this many points of such a curve.
_CURVE_POINTS = 2048
# An octave of modes stands above round-off if its RMS exceeds this fraction of the values.
_ABOVE_ROUND_OFF = 1e-14
# A spectrum near a singularity is also wide, but it falls by more than this factor in an octave.
_MAX_OCTAVE_DECAY = 300
# A narrow feature is sought at this many points of a line on the torus.
_LINE_POINTS = 8192
# A feature that the grid has missed causes an error this many times larger than the error elsewhere.
_OUTLIER_FACTOR = 1e4
# The test for knots begins at this mode, and an octave is visible at this multiple of the round-off.
_FIRST_KNOT_MODE = 8
_VISIBLE_OVER_ROUND_OFF = 10
# Without a torus, knots are sought at this many points of segments that extend so far from each given point.
_SEGMENT_POINTS = 512
_SEGMENT_REACH = 0.1
# Newton's method needs a tolerance of this many times the size of a kink.
_KINK_MARGIN = 30


@dataclass(frozen=True)
class Kink:
    """A kink or a jump in an equation.

    Attributes
    ----------
    description
        The equation and the location, in words.
    size
        The RMS that the kink leaves in the high modes.
    """

    description: str
    size: float

    def prevents(self, tolerance: float) -> bool:
        """Return whether the kink is too large for Newton's method to meet this tolerance."""
        return _KINK_MARGIN * self.size > tolerance

    def advice(self, tolerance: float) -> str:
        """Return the advice for a user who asked for this tolerance."""
        needed_tolerance = 10 ** np.ceil(np.log10(_KINK_MARGIN * max(self.size, tolerance / 4)))
        advice = "this is not breakup, but the method needs analytic equations; smooth them"
        if needed_tolerance > LOOSEST_TOLERANCE:
            return f"{advice}, since no tolerance is loose enough"
        return f"{advice}, or to get some way raise solver.tolerance to {needed_tolerance:.0e}"


def describe_undefined_point(system: System, points: Array, parameters: Mapping[str, float]) -> str | None:
    """Find a formula that has no finite value at one of some points.

    Parameters
    ----------
    system
        The system.
    points
        The points, with shape (n, m).
    parameters
        The value of each parameter.

    Returns
    -------
    str or None
        The formula and the point in words, or None if the system is defined at all the points.
    """
    failed = ~np.isfinite(system(points, parameters)).all(0)
    if not failed.any():
        return None
    point = points[:, failed.argmax()]
    return f"{system.describe_undefined_formula(point, parameters)} at {system.describe_point(point, parameters)}"


def find_kink(system: System, torus: Torus, parameters: Mapping[str, float]) -> Kink | None:
    """Search for a kink along one closed curve near a torus in each direction of θ.

    Parameters
    ----------
    system, torus
        The system and the torus, both in scaled variables.
    parameters
        The value of each parameter.

    Returns
    -------
    Kink or None
        The largest kink, if there is one.
    """
    kinks = filter(None, (_kink_along(system, loop, parameters) for loop in _smooth_loops(torus)))
    return max(kinks, key=lambda kink: kink.size, default=None)


def has_knots_on(system: System, torus: Torus) -> bool:
    """Return whether a system is a Python function with knots near a torus. Both are in scaled variables."""
    return system.may_be_interpolant and _has_knots(system, np.stack(_smooth_loops(torus), 1), torus.parameters)


def has_knots_near(system: System, points: Array, parameters: Mapping[str, float]) -> bool:
    """Return whether a system is a Python function with knots near some points (n, m), all in scaled variables."""
    # A cosine runs along a segment and back, which makes it a smooth closed curve.
    offsets = _SEGMENT_REACH * np.cos(math.tau * np.arange(_SEGMENT_POINTS) / _SEGMENT_POINTS)
    directions = np.random.default_rng(0).choice([-1.0, 1.0], points.shape) * ~system.is_time[:, None]
    loops = points[..., None] + directions[..., None] * offsets
    return system.may_be_interpolant and _has_knots(system, loops, parameters)


def high_mode_size(system: System, torus: Torus, first_mode: int) -> float:
    """Return the RMS of the modes of the motion from `first_mode` up, along smooth curves near a scaled torus."""
    values = system.motion(np.stack(_smooth_loops(torus), 1), torus.parameters)
    return float(np.linalg.norm(np.fft.rfft(values, norm="forward")[..., first_mode:]))


def _has_knots(system: System, loops: Array, parameters: Mapping[str, float]) -> bool:
    """Apply the test for knots to closed curves of shape (n, curves, points)."""
    values = system.motion(loops, parameters)
    for loop, curve_values in zip(loops.swapaxes(0, 1), values.swapaxes(0, 1), strict=True):
        if not np.isfinite(curve_values).all():
            continue
        power = (abs(np.fft.rfft(curve_values, norm="forward")[:, :-1]) ** 2).sum(0)
        starts = _FIRST_KNOT_MODE * 2 ** np.arange(round(math.log2(len(power) / _FIRST_KNOT_MODE)))
        octaves = np.sqrt(np.add.reduceat(power, starts))
        size = 1 + abs(loop).max() + abs(curve_values).max()
        # The highest octave is round-off, unless it is too large for that.
        round_off = np.clip(octaves[-1], np.finfo(float).eps * size / 4, _ABOVE_ROUND_OFF * size)
        visible = 1 + int(np.flatnonzero(octaves > _VISIBLE_OVER_ROUND_OFF * round_off).max(initial=-1))
        last = np.maximum(octaves[max(0, visible - 2) : visible + 1], round_off)
        if visible >= 2 and (last[:-1] < _MAX_OCTAVE_DECAY * last[1:]).all():
            return True
    return False


def _smooth_loops(torus: Torus) -> list[Array]:
    """Return one smooth closed curve (n, points) near a torus for each direction of θ."""
    smooth = torus.with_modes(np.flatnonzero(abs(torus.modes).max(1) <= _MAX_CURVE_MODE))
    return [_curve(smooth, axis, _CURVE_POINTS) for axis in range(len(torus.omega))]


def _kink_along(system: System, loop: Array, parameters: Mapping[str, float]) -> Kink | None:
    """Apply the test for a kink to a closed curve of shape (n, points)."""
    values = system.motion(loop, parameters)
    for row in np.flatnonzero(system.is_reduced).tolist():
        values[row] = np.unwrap(values[row], period=system.periods[row])
    if not np.isfinite(values).all():
        return None
    spectrum = np.fft.rfft(values, norm="forward")
    relative_mode = np.arange(spectrum.shape[1]) / spectrum.shape[1]
    floor = _ABOVE_ROUND_OFF * (1 + abs(loop).max() + abs(values).max())
    tops = 0.5 ** np.arange(4, -1, -1)
    # A later equation inherits the kink of one that it uses, so the first in their order is named.
    for row in system.equation_order:
        octaves = np.array(
            [np.linalg.norm(spectrum[row, (relative_mode > top / 2) & (relative_mode <= top)]) for top in tops]
        )
        visible = 1 + int(np.flatnonzero(octaves > floor).max(initial=-1))
        last = np.maximum(octaves[max(0, visible - 3) : visible + 1], floor)
        if visible >= 3 and (last[:-1] < _MAX_OCTAVE_DECAY * last[1:]).all():
            location = system.describe_point(
                loop[:, abs(np.fft.irfft(spectrum[row] * relative_mode**6)).argmax()], parameters
            )
            return Kink(f"{system.definition.variables[row]}' is not smooth near {location}", float(last.max()))
    return None


def unresolved_feature(system: System, torus: Torus, tolerance: float) -> Termination | None:
    """Search for a feature of the equations that is so narrow that the grid of a torus missed it.

    Parameters
    ----------
    system, torus
        The system and the torus, both in scaled variables.
    tolerance
        The tolerance to which the torus was solved.

    Returns
    -------
    Termination or None
        A termination with the status NOT_SMOOTH, or None if there is no such feature.
    """
    count = system.budget.amount(_LINE_POINTS, _CURVE_POINTS)
    # The series of the velocity along the torus, or of the point that each one should go to.
    rates = 1j * math.tau * (torus.modes @ torus.omega)
    moved = torus.coefficients * (rates if system.is_flow else np.exp(rates))
    moved[:, 0] += torus.winding @ torus.omega
    expected = replace(torus, coefficients=moved, winding=0 * torus.winding if system.is_flow else torus.winding)
    for axis in range(system.d):
        points = _curve(torus, axis, count)
        differences = system(points, torus.parameters) - _curve(expected, axis, count)
        errors = np.nan_to_num(abs(system.wrap_angles(differences, only_reduced=True)))
        # A feature that the grid has sampled spreads its error over the whole line.
        worst = errors.max(0)
        if worst.max() > _OUTLIER_FACTOR * max(tolerance, float(np.median(worst))):
            row = next(row for row in system.equation_order if errors[row].max() > worst.max() / _OUTLIER_FACTOR)
            location = system.describe_point(points[:, worst.argmax()], torus.parameters)
            needed = 2 ** math.ceil(math.log2(4 / (worst > worst.max() / 3).mean()))
            name = system.definition.variables[row]
            reason = f"{name}' has a feature near {location} that falls between the grid's points"
            advice = f"this is not breakup; widen the feature, or set grid.n_min to {needed} or more"
            return Termination(Status.NOT_SMOOTH, reason, advice)
    return None


def _curve(torus: Torus, axis: int, count: int) -> Array:
    """Return the points (n, count) of a torus at evenly spaced values of one θᵢ, from a start on no symmetry line."""
    start = np.full(len(torus.omega), 0.137)
    spectrum = np.zeros((count, len(torus.mean)), complex)
    coefficients = torus.coefficients * np.exp(1j * math.tau * (torus.modes @ start))
    np.add.at(spectrum, torus.modes[:, axis] % count, coefficients.T)
    lift = (torus.winding @ start)[:, None] + np.outer(torus.winding[:, axis], np.arange(count) / count)
    return np.asarray(lift + np.fft.ifft(spectrum.T, norm="forward").real)
