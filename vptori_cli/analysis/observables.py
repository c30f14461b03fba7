"""What the orbit engine should measure to find the rotation vector of orbits near a torus."""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.birkhoff.averages import Observable, Observables
from vptori_cli.core.arrays import Array
from vptori_cli.fourier.torus import Torus
from vptori_cli.integrate.time_step import ROUND_OFF_STEP_ERROR, time_step
from vptori_cli.scaling.tori import points_on
from vptori_cli.systems.system import System

# How many of the strongest spectral lines are tried.
_LINES = 64


def choose_observables(system: System, torus: Torus) -> Observables:
    """The drifts of angles that wind, and for each direction left, such as round a tube, the strongest line."""
    signals: list[Observable] = []
    modes: list[Array] = []

    def take(variable: int, mode: Array, is_line: bool) -> None:
        if np.linalg.matrix_rank(np.array([*modes, mode])) > len(modes):
            modes.append(mode)
            signals.append(Observable(variable, float(mode @ torus.omega), is_line))

    for variable in np.flatnonzero(system.is_angle):
        take(int(variable), np.rint(torus.winding[variable] / system.periods[variable]), False)
    if len(modes) < system.d:
        rates = torus.modes @ torus.omega
        strengths = abs(torus.coefficients * (rates if system.is_flow else np.sin(math.pi * rates)))
        for index in np.argsort(-strengths.max(0), kind="stable")[:_LINES]:
            take(int(strengths[:, index].argmax()), torus.modes[index].astype(float), True)
    return Observables(tuple(signals), np.linalg.pinv(np.array(modes)))


def step_on(system: System, torus: Torus, error: float = ROUND_OFF_STEP_ERROR) -> float:
    """The time step of orbits on a torus or near it, by default as exact as round-off allows."""
    starts = points_on(torus)
    return time_step(system, system.parameter_columns(torus.parameters, starts.shape[1]), starts, error)
