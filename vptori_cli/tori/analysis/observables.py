"""The observables whose weighted Birkhoff averages give the rotation vector of orbits near a torus."""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.orbits.birkhoff.averages import Observable, Observables
from vptori_cli.orbits.integrate.control import ROUND_OFF_STEP_ERROR
from vptori_cli.orbits.integrate.time_step import time_step
from vptori_cli.orbits.scaling.tori import points_on
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.torus import Torus

# How many of the strongest spectral lines are tried.
_LINES = 64


def choose_observables(system: System, torus: Torus) -> Observables:
    """Choose d observables whose frequencies determine the rotation vector.

    The first choices are the mean advances of the angles that wind. Each remaining direction, such as the direction
    round a tube, gets the strongest spectral line that is independent of the earlier choices.

    Parameters
    ----------
    system, torus
        The system and the torus, in the same variables.

    Returns
    -------
    Observables
        The observables, and the matrix that converts their frequencies to a rotation vector.
    """
    signals: list[Observable] = []
    modes: list[Array] = []

    def add_if_independent(variable: int, mode: Array, is_line: bool) -> None:
        if np.linalg.matrix_rank(np.array([*modes, mode])) > len(modes):
            modes.append(mode)
            signals.append(Observable(variable, float(mode @ torus.omega), is_line))

    for variable in np.flatnonzero(system.is_angle):
        add_if_independent(int(variable), np.rint(torus.winding[variable] / system.periods[variable]), False)
    if len(modes) < system.d:
        rates = torus.modes @ torus.omega
        strengths = abs(torus.coefficients * (rates if system.is_flow else np.sin(math.pi * rates)))
        for index in np.argsort(-strengths.max(0), kind="stable")[:_LINES]:
            add_if_independent(int(strengths[:, index].argmax()), torus.modes[index].astype(float), True)
    return Observables(tuple(signals), np.linalg.pinv(np.array(modes)))


def time_step_on(system: System, torus: Torus, error: float = ROUND_OFF_STEP_ERROR) -> float:
    """Choose the time step for orbits on or near a torus.

    Parameters
    ----------
    system, torus
        The system and the torus, in the same variables.
    error
        The relative error that is allowed in one step. The default is at the level of round-off.

    Returns
    -------
    float
        The time step.
    """
    starts = points_on(torus)
    return time_step(system, system.parameter_columns(torus.parameters, starts.shape[1]), starts, error)
