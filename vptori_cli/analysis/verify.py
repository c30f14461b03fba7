"""Checks of a torus that make no use of the solver, its grids or its transforms."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vptori_cli.fourier.grid import Array
from vptori_cli.fourier.torus import Torus
from vptori_cli.orbits.iteration import orbit, time_step
from vptori_cli.systems.system import System

SAMPLES = 200
ORBIT_POINTS = 1_000_000


@dataclass(frozen=True)
class Verification:
    """The invariance error at random θ, and the rotation vector of an orbit that starts on the torus."""

    samples: int
    residual_rms: float
    residual_max: float
    orbit_time: float
    rotation: tuple[float, ...]
    rotation_error: float


def verify(system: System, torus: Torus) -> Verification:
    """Run both checks."""
    theta = np.random.default_rng(0).random((SAMPLES, system.d))
    errors = np.array([np.linalg.norm(_error(system, torus, place)) for place in theta])
    dt = time_step(system, torus.omega)
    rotation = rotation_vector(torus, *orbit(system, torus.parameters, torus(theta[0]), ORBIT_POINTS, dt), dt)
    return Verification(
        SAMPLES,
        float(np.sqrt(np.mean(errors**2))),
        float(errors.max()),
        ORBIT_POINTS * dt,
        tuple(rotation.tolist()),
        float(abs(rotation - torus.omega).max()),
    )


def rotation_vector(torus: Torus, points: Array, increments: Array, dt: float) -> Array:
    """ω from an orbit, by weighted Birkhoff averages.

    The mean increments of the angles give it in the directions that wind. In any other, it comes from
    the drift in phase, between the orbit's two halves, of the torus's largest mode in that direction.
    """
    winds = torus.winding.any(1)
    rows, values = list(torus.winding[winds]), list(birkhoff_average(increments[winds]) / dt)
    half, amplitudes = points.shape[1] // 2, abs(torus.coefficients[~winds])
    # Summed from the increments, so that an angle which only oscillates is not broken up by its reduction.
    signals = points[~winds, :1] + np.cumsum(increments[~winds], 1)
    for index in np.argsort(-amplitudes.max(0, initial=0))[:64]:
        mode = torus.modes[index]
        if np.linalg.matrix_rank(np.array([*rows, mode])) > (np.linalg.matrix_rank(np.array(rows)) if rows else 0):
            frequency = mode @ torus.omega
            wave = signals[amplitudes[:, index].argmax()] * np.exp(
                -1j * math.tau * frequency * dt * np.arange(2 * half)
            )
            early, late = birkhoff_average(wave.reshape(2, half))
            rows.append(mode)
            values.append(frequency + np.angle(late / early) / (math.tau * half * dt))
    if not np.isfinite(values).all():
        return np.full(len(torus.omega), math.nan)
    return np.asarray(np.linalg.lstsq(np.array(rows, dtype=float), np.array(values))[0])


def birkhoff_average(values: Array) -> Array:
    """The mean along the last axis with the weight exp(-1/t(1 - t)). On a torus it converges faster than any power."""
    t = (np.arange(values.shape[-1]) + 0.5) / values.shape[-1]
    weights = np.exp(-1 / (t * (1 - t)))
    return np.asarray((values * weights).sum(-1) / weights.sum())


def _error(system: System, torus: Torus, theta: Array) -> Array:
    """The series is summed, and the formulas are evaluated, by plain NumPy."""
    waves = np.exp(1j * math.tau * (torus.modes @ theta))
    rates = 1j * math.tau * (torus.modes @ torus.omega)
    point = torus.winding @ theta + (torus.coefficients @ waves).real
    moved = (torus.coefficients @ (waves * (rates if system.is_flow else np.exp(rates)))).real
    expected = moved + torus.winding @ (torus.omega if system.is_flow else theta + torus.omega)
    return np.asarray(system(point, torus.parameters) - expected)
