"""Where a system's formulas have no value, or are not smooth. Either stops a torus without its breaking."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.status import Status, Termination
from vptori_cli.fourier.torus import Torus
from vptori_cli.systems.system import System
from vptori_cli.systems.units import LOOSEST_TOLERANCE

# The modes of a torus up to this number give smooth curves near it.
_LOWEST = 8
# A kink is sought at this many points of such a curve.
_CURVE_POINTS = 2048
# The RMS of an octave of modes, relative to the values, that stands above round-off.
_ABOVE_ROUND_OFF = 1e-14
# Near a singularity that is not quite reached, a spectrum is wide too, but it falls faster than this over an octave.
_ALGEBRAIC = 300
# A narrow feature is sought at this many points of a line on the torus.
_LINE_POINTS = 8192
# A feature that the grid has missed shows as an error this many times above the rest.
_UNSEEN = 1e4


@dataclass(frozen=True)
class Kink:
    """A kink or a jump: what has it and where, in words, and the RMS that it leaves in high modes."""

    description: str
    size: float

    def advice(self, tolerance: float) -> str:
        """What to do about it."""
        enough = 10 ** np.ceil(np.log10(30 * max(self.size, tolerance / 4)))
        advice = "this is not breakup, but the method needs analytic equations; smooth them"
        if enough > LOOSEST_TOLERANCE:
            return f"{advice}, since no tolerance is loose enough"
        return f"{advice}, or to get some way raise solver.tolerance to {enough:.0e}"


def undefined_place(system: System, points: Array, parameters: Mapping[str, float]) -> str | None:
    """The first formula that has no value at one of the points, and that point, in words."""
    failed = ~np.isfinite(system(points, parameters)).all(0)
    if not failed.any():
        return None
    point = points[:, failed.argmax()]
    return f"{system.describe_undefined_formula(point, parameters)} at {system.describe_point(point, parameters)}"


def find_kink(system: System, torus: Torus, parameters: Mapping[str, float]) -> Kink | None:
    """A kink in the system, sought along a closed curve near the torus in each direction."""
    smooth = torus.with_modes(np.flatnonzero(abs(torus.modes).max(1) <= _LOWEST))
    found = filter(None, (_along(system, _curve(smooth, axis, _CURVE_POINTS), parameters) for axis in range(system.d)))
    return max(found, key=lambda kink: kink.size, default=None)


def _along(system: System, loop: Array, parameters: Mapping[str, float]) -> Kink | None:
    values = system.motion(loop, parameters)
    for row in np.flatnonzero(system.is_reduced).tolist():
        values[row] = np.unwrap(values[row], period=system.periods[row])
    if not np.isfinite(values).all():
        return None
    spectrum = np.fft.rfft(values, norm="forward")
    depth = np.arange(spectrum.shape[1]) / spectrum.shape[1]
    floor = _ABOVE_ROUND_OFF * (1 + abs(loop).max() + abs(values).max())
    tops = 0.5 ** np.arange(4, -1, -1)
    # A later equation inherits the kink of one that it uses, so the first in their order is named.
    for row in system.equation_order:
        octaves = np.array([np.linalg.norm(spectrum[row, (depth > top / 2) & (depth <= top)]) for top in tops])
        visible = 1 + int(np.flatnonzero(octaves > floor).max(initial=-1))
        last = np.maximum(octaves[max(0, visible - 3) : visible + 1], floor)
        if visible >= 3 and (last[:-1] < _ALGEBRAIC * last[1:]).all():
            place = system.describe_point(loop[:, abs(np.fft.irfft(spectrum[row] * depth**6)).argmax()], parameters)
            return Kink(f"{system.definition.variables[row]}' is not smooth near {place}", float(last.max()))
    return None


def unseen_feature(system: System, torus: Torus, tolerance: float) -> Termination | None:
    """A feature of the equations so narrow that a torus's grid missed it altogether, and the advice, in words.

    The torus's error is measured along a closely sampled line in each direction. All is in working units.
    """
    count = _LINE_POINTS if system.is_compiled else _CURVE_POINTS
    # The series of the velocity along the torus, or of the point that each one should go to.
    rates = 1j * math.tau * (torus.modes @ torus.omega)
    moved = torus.coefficients * (rates if system.is_flow else np.exp(rates))
    moved[:, 0] += torus.winding @ torus.omega
    expected = replace(torus, coefficients=moved, winding=0 * torus.winding if system.is_flow else torus.winding)
    for axis in range(system.d):
        points = _curve(torus, axis, count)
        misses = system(points, torus.parameters) - _curve(expected, axis, count)
        errors = np.nan_to_num(abs(system.wrap_angles(misses, only_reduced=True)))
        # A feature that the grid has met spreads its error over the whole line.
        if (worst := errors.max(0)).max() > _UNSEEN * max(tolerance, float(np.median(worst))):
            row = next(row for row in system.equation_order if errors[row].max() > worst.max() / _UNSEEN)
            place = system.describe_point(points[:, worst.argmax()], torus.parameters)
            needed = 2 ** math.ceil(math.log2(4 / (worst > worst.max() / 3).mean()))
            name = system.definition.variables[row]
            reason = f"{name}' has a feature near {place} that falls between the grid's points"
            advice = f"this is not breakup; widen the feature, or set grid.n_min to {needed} or more"
            return Termination(Status.NOT_SMOOTH, reason, advice)
    return None


def _curve(torus: Torus, axis: int, count: int) -> Array:
    """The torus at evenly spaced values of one angle θ, from a start that has no symmetry."""
    start, spectrum = np.full(len(torus.omega), 0.137), np.zeros((count, len(torus.mean)), complex)
    coefficients = torus.coefficients * np.exp(1j * math.tau * (torus.modes @ start))
    np.add.at(spectrum, torus.modes[:, axis] % count, coefficients.T)
    lift = (torus.winding @ start)[:, None] + np.outer(torus.winding[:, axis], np.arange(count) / count)
    return np.asarray(lift + np.fft.ifft(spectrum.T, norm="forward").real)
