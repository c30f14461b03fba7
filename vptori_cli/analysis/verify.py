"""Checks of a torus that make no use of the solver, its grids or its transforms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from vptori_cli.analysis.observables import choose_observables, step_on
from vptori_cli.analysis.stretch import largest_eigenvalue, max_stretch
from vptori_cli.birkhoff.averages import weighted_averages
from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.fourier.torus import Torus
from vptori_cli.integrate.orbits import integrate_orbits
from vptori_cli.scaling.tori import to_scaled_variables
from vptori_cli.systems.levels import across_level, onto_level, step_to_level
from vptori_cli.systems.system import System

# The number of random θ at which the residual is measured.
SAMPLES = 200
# The steps of the orbit that gives the rotation vector.
ORBIT_POINTS = 1_000_000
# A longer orbit gives no better S, since round-off in its tangent vectors grows as the square of its length.
STRETCH_POINTS = 800_000
# The same two for a Python function, which costs far more a step. For S, a flow gets a quarter of a map's steps.
_ORBIT_POINTS_IN_PYTHON = 15_625
_STRETCH_POINTS_IN_PYTHON = 8000
# A sound torus has a residual at random θ within this factor of the tolerance, given round-off and the small sample.
ALLOWED_RESIDUAL = 30


@dataclass(frozen=True)
class Verification:
    """The invariance error at random θ, and the rotation vector and sup S of orbits that start on the torus.

    The orbit's S is found by way of the twist, so a shearless circle has NaN. `working_residual` is the RMS in
    working units, in which the tolerance is given; the rest is in the user's.
    """

    samples: int
    residual_rms: float
    residual_max: float
    orbit_time: float
    rotation: tuple[float, ...]
    rotation_error: float
    max_stretch: float
    working_residual: float


def verify(system: System, torus: Torus) -> Verification:
    """Run the checks. They are made in working units, and their results are in the user's."""
    check_pair("verify", system, torus)
    peak = max_stretch(torus).theta
    system, torus = to_scaled_variables(system, torus)
    time = system.units.time
    working_errors = invariance_errors(system, torus)
    errors = np.linalg.norm(system.to_user(working_errors), axis=0) / time
    read, dt = choose_observables(system, torus), step_on(system, torus)
    parameters = system.parameter_columns(torus.parameters)
    count = ORBIT_POINTS if system.is_compiled else _ORBIT_POINTS_IN_PYTHON
    offsets = weighted_averages(system, read.signals, parameters, torus(np.full((system.d, 1), 0.3)), count, dt).offsets
    rotation = torus.omega + read.to_omega @ offsets[:, 0]
    rms, largest = math.sqrt(np.mean(errors**2)), float(errors.max())
    omega, miss = tuple((rotation / time).tolist()), float(abs(rotation - torus.omega).max()) / time
    stretch = math.nan if system.definition.shearless else orbit_stretch(system, torus, peak)
    return Verification(SAMPLES, rms, largest, count * dt * time, omega, miss, stretch, rms_of(working_errors))


def check_pair(caller: str, system: System, torus: Torus) -> None:
    """Refuse a user's arguments unless they are a system and a torus that could be one of it."""
    if not (isinstance(system, System) and isinstance(torus, Torus)):
        raise InputError(f"{caller} takes a system and then a torus")
    has_parameters = set(system.definition.parameter_names) <= set(torus.parameters)
    if torus.winding.shape != (system.n, system.d) or not has_parameters:
        raise InputError(f"this is not a torus of {system.definition.name}: its dimension or its parameters differ")


def rms_of(errors: Array) -> float:
    """The RMS length of errors (n, samples)."""
    return math.sqrt((errors**2).sum(0).mean())


def invariance_errors(system: System, torus: Torus) -> Array:
    """The size of the error (n, samples) at random θ, with any distance from the level. All is done by plain NumPy."""
    theta = np.random.default_rng(0).random((SAMPLES, system.d)).T
    rates = 1j * math.tau * (torus.modes @ torus.omega)
    both = np.vstack([torus.coefficients, torus.coefficients * (rates if system.is_flow else np.exp(rates))])
    # A mode's wave is the product of one for each angle, and those are few enough to look up.
    numbers, places = zip(*(np.unique(column, return_inverse=True) for column in torus.modes.T), strict=True)
    sums = np.empty((len(both), SAMPLES))
    for sample, angles in enumerate(theta.T):
        tables = (np.exp(1j * math.tau * (j * angle)) for j, angle in zip(numbers, angles, strict=True))
        sums[:, sample] = (both @ reduce(np.multiply, map(np.take, tables, places))).real
    periodic, moved = np.split(sums, 2)
    ahead = torus.omega[:, None] + (0 if system.is_flow else theta)
    points = torus.winding @ theta + periodic
    errors = system.wrap_angles(system(points, torus.parameters) - (moved + torus.winding @ ahead), only_reduced=True)
    return np.asarray(np.hypot(errors, step_to_level(system, points, torus.parameters)))


def orbit_stretch(system: System, torus: Torus, theta: Array) -> float:
    """sup S, in the user's units, from an orbit that passes through k(θ). The series gives only its first point.

    The vectors there that leave Ω unchanged are tangent to the torus, and the mean shifts of phase that they cause
    are their lengths in θ. That gives Dk, which the map carries along the orbit.
    """
    read, dt, n = choose_observables(system, torus), step_on(system, torus), system.d + 1
    count = STRETCH_POINTS
    if not system.is_compiled:
        count = _STRETCH_POINTS_IN_PYTHON // (4 if system.is_flow else 1)
    # Dk is most accurate half way, where the window is centred.
    start = torus((theta - count // 2 * dt * torus.omega) % 1)[:, None]
    parameters, across = (
        system.parameter_columns(torus.parameters),
        across_level(system, start, torus.parameters)[..., 0],
    )
    frame = np.linalg.qr(across, "complete")[0][:, -n:]  # the n directions that stay in the level
    # The first vectors all grow with the orbit, and so does their round-off. Later ones are nearly tangent.
    for last in (False, False, True):
        found = weighted_averages(
            system, read.signals, parameters, start, count, dt, frame[..., None], by_free=True, phases=True
        )
        if not np.isfinite(found.slopes).all():
            return math.nan
        slopes = found.slopes[..., 0]
        turn = np.linalg.svd(slopes[:, :n])[2].T  # its first column alone changes Ω
        frame, shifts = frame @ turn, read.to_omega @ found.shifts[:, :n, 0] @ turn
        if not last:  # Newton's method puts the orbit on ω, since a near resonance makes S sensitive to that
            step = np.linalg.lstsq(np.c_[slopes[:, :n] @ turn[:, 0], slopes[:, n:]], -found.offsets[:, 0])[0]
            start = start + step[0] * frame[:, :1]
            parameters[: system.d - 1, 0] += step[1:]
            start = onto_level(system, start, system.parameters_by_name(parameters))
    tangents = frame[:, 1:] @ np.linalg.pinv(shifts[:, 1:])
    orbit = integrate_orbits(system, parameters, start, count * 5 // 8, dt, tangents[..., None], stored="tangents")
    path = system.to_user(orbit.path[..., 0])
    return float(largest_eigenvalue(np.moveaxis(path[..., count * 3 // 8 :], -1, 0)).max())
