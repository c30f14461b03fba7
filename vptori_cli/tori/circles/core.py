"""The circle at the core of the tube or vortex ring that holds a point.

An orbit in a tube has two frequencies: ρ along the core, and ν round it. The part of the orbit whose frequencies are
multiples of ρ is its average over the turns round the core. That is a closed curve inside the tube, and the guess for
Newton's method. If the method fails, the orbit of a point of that curve lies deeper, and gives a better guess.

If the two leading frequencies of the orbit are resonant, the tube belongs to that resonance, which gives ρ. They are
the mean speeds of the angles, followed by the strongest spectral lines. Otherwise each of them is tried as ρ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.core.status import Status, Termination
from vptori_cli.orbits.birkhoff.resonances import common_denominator, short_modes
from vptori_cli.orbits.birkhoff.spectrum import Spectrum, window
from vptori_cli.orbits.integrate.paths import store_paths
from vptori_cli.periodic.space_map import SpaceMap
from vptori_cli.tori.circles.collocation import Circle, is_invariant, solve_circle
from vptori_cli.tori.circles.normal import normal_bundles
from vptori_cli.tori.circles.resonance import Resonance, angle_rows, on_resonance


@dataclass(frozen=True)
class CoreSettings:
    """The sizes of the search."""

    #: The number of iterates of each orbit, for a cheap map and for a costly one or a flow.
    length: tuple[int, int] = (16384, 2048)
    #: The most orbits, each deeper in the tube than the last.
    rounds: int = 3
    #: If Newton's method reduces the residual by this factor, a better guess would not help.
    converged_gain: float = 1e3
    #: The number of the strongest spectral lines that are considered.
    lines: int = 3
    #: A resonance is sought among about this many modes, and must hold to this fraction of a bin of the spectrum.
    modes: int = 600
    resonance_tolerance: float = 0.01
    #: An orbit that is this near to a curve, relative to the largest scaled variable, lies on it.
    on_circle: float = 1e-4
    #: The guess has the harmonics up to this multiple of the highest leading frequency.
    harmonics: int = 8


CORE = CoreSettings()


@dataclass(frozen=True, eq=False)
class Core:
    """The best curve that was found, which may not be invariant, and its resonance if it winds round two angles."""

    circle: Circle
    resonance: Resonance | None


def find_core(space_map: SpaceMap, point: Array) -> Core | Termination:
    """Find the core of the tube that holds a point (3,)."""
    failure: Core | None = None
    for _ in range(CORE.rounds):
        orbit = _orbit(space_map, point)
        if isinstance(orbit, Termination):
            return failure or orbit
        attempts = []
        for guess, resonance, radius in _guesses(space_map, *orbit):
            circle = solve_circle(guess)
            samples = np.linspace(0, 1, 64)
            is_inside = abs(circle(samples) - guess(samples)).max() <= radius + CORE.on_circle * circle.size
            stability = normal_bundles(circle)[0].stability if is_inside and is_invariant(circle) else None
            if stability == "elliptic":
                return Core(circle, resonance)
            if stability and radius < CORE.on_circle * circle.size:
                return Termination(
                    Status.DEGENERATE, f"the orbit of the point lies on a {stability} circle, in no tube"
                )
            attempts.append((radius, guess, Core(circle if is_inside and not stability else guess, resonance)))
        if not attempts:
            reason = "the orbit of the point circles no closed curve, so it is in no tube"
            advice = "`scan` tells whether it is periodic, tends to a saddle or lies on a rotational torus"
            return failure or Termination(Status.NO_TORUS, reason, advice)
        _, guess, failure = min(attempts, key=lambda attempt: attempt[0])
        if failure.circle.residual < guess.residual / CORE.converged_gain:
            break
        point = guess.points[:, 0]
    assert failure
    return failure


def _orbit(space_map: SpaceMap, point: Array) -> tuple[Array, Spectrum] | Termination:
    """Return the points (3, length) of an orbit with unreduced angles, and its spectrum."""
    checkpoint("following the orbit of the point")
    system = space_map.system
    return_map = space_map.return_map
    length = 2 * (system.budget.amount(*CORE.length) // 2) if not system.is_flow else CORE.length[1]
    stride = return_map.step_count(np.array([return_map.segment_time]))
    orbits = return_map.orbits_from(space_map.with_time(point[:, None]), return_map.segment_time / stride)
    moves = store_paths(orbits, length * stride).moves[0, :3]
    if orbits.escaped[0] or not np.isfinite(moves).all():
        return Termination(Status.NO_TORUS, "the orbit of the point escapes, so it is in no tube")
    moves = moves.reshape(3, length, stride).sum(2)
    path = point[:, None] + np.cumsum(moves, 1) - moves
    spectrum = Spectrum.of(space_map.periods, path, moves, 1.0)
    is_single_line = spectrum.lines()[1][: CORE.lines]
    if len(is_single_line) and not is_single_line.any():
        reason = "the orbit of the point has no sharp frequencies, so it is chaotic or very near a separatrix"
        return Termination(Status.NO_TORUS, reason, "a scan shows where the tubes are")
    return path, spectrum


def _guesses(space_map: SpaceMap, path: Array, spectrum: Spectrum) -> Iterator[tuple[Circle, Resonance | None, float]]:
    """Yield each guess of the core, with its resonance and the largest distance of the orbit from it."""
    rows = angle_rows(space_map)
    tolerance = CORE.resonance_tolerance * spectrum.resolution
    lines = spectrum.lines()[0][: CORE.lines]
    if len(rows) == 2 and (resonance := _resonance_of(spectrum.drifts[rows], tolerance)):
        resonant_map, winding = on_resonance(space_map, resonance)
        if abs(spectrum.drifts[rows] - np.rint(spectrum.drifts[rows])).max() > tolerance:
            rotation = float(resonance.dual @ spectrum.drifts[rows]) * resonant_map.period
            guess, radius = _averaged(resonant_map, path, winding, rotation, 1)
            yield guess, resonance, radius
            return
    elif len(rows) == 2:
        return

    period = common_denominator(space_map.system, np.r_[spectrum.drifts[rows], lines], spectrum.resolution) or 1
    turns = spectrum.drifts * period
    is_turning = abs(turns - np.rint(turns)) > tolerance * period
    chain_map = replace(space_map, period=period, shift=np.rint(turns) * space_map.periods * ~is_turning)
    frequencies = np.r_[turns[is_turning], [each for each in lines * period if abs(each - round(each)) > tolerance]]
    candidates = [(each, 1) for each in frequencies[: 1 if is_turning.any() else 2]]
    resonance = _resonance_of(frequencies[:2], tolerance * period) if len(frequencies) > 1 else None
    if resonance and resonance.fraction.denominator == 1 and not is_turning.any():
        # If one line is only a harmonic of the other, the two may as well belong to the turns round the core.
        others = candidates if abs(resonance.along).min() == 1 else []
        candidates = [(resonance.dual @ frequencies[:2], int(abs(resonance.along).max())), *others]
    for frequency, order in candidates:
        rotation = frequency if is_turning.any() else abs(frequency - round(frequency))
        guess, radius = _averaged(chain_map, path, space_map.periods * is_turning, float(rotation), order)
        yield guess, None, radius


def _resonance_of(omega: Array, tolerance: float) -> Resonance | None:
    modes = short_modes(2, CORE.modes)[1:]
    products = modes @ omega
    (matches,) = np.nonzero(abs(products - np.rint(products)) < tolerance)
    if not len(matches):
        return None
    k1, k2 = modes[matches[0]].tolist()
    return Resonance.of(k1, k2, round(products[matches[0]]))


def _averaged(space_map: SpaceMap, path: Array, winding: Array, rotation: float, order: int) -> tuple[Circle, float]:
    """Return the part of an orbit whose frequencies are multiples of ρ, and the orbit's largest distance from it."""
    path = path[:, :: space_map.period]
    iterates = np.arange(path.shape[1])
    times = iterates * rotation
    offsets = path - np.outer(space_map.shift, iterates) - np.outer(winding, times)
    highest = CORE.harmonics * max(order, math.ceil(abs(winding / np.maximum(space_map.periods, 1e-300)).max()))
    waves = np.exp(2j * np.pi * np.outer(np.arange(highest + 1), times))
    # A fit, unlike a sum, also serves if ρ is near a rational number.
    basis = np.vstack([waves.real, waves.imag[1:]])
    weights = np.sqrt(window(len(times)))
    fit = np.linalg.lstsq((basis * weights).T, (offsets * weights).T, rcond=1e-3)[0].T
    coefficients = fit[:, : highest + 1] - 1j * np.c_[np.zeros(3), fit[:, highest + 1 :]]
    coefficients[:, 1:] /= 2
    values = np.fft.irfft(coefficients, 2 * highest + 1, norm="forward")
    return Circle(space_map, winding, values, rotation), float(abs(offsets - fit @ basis).max())
