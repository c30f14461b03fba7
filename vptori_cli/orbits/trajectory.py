"""The points of one orbit, at equal intervals."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.paths import store_paths
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.tori.start.level_set import first_point
from vptori_cli.tori.start.orbits import prepare_orbits
from vptori_cli.tori.start.parameters import orbit_parameters
from vptori_cli.tori.start.solver import system_of

# The most steps that are stored at once.
_PIECE = 2**18


def trajectory_of(problem: Problem, eps: float | None, count: int, interval: float | None, lift: bool) -> Array:
    """Return the problem's point and the next `count` points (n, 1 + count) of its orbit, in the user's variables.

    `interval` is the time between two points of a flow, by default the period of its forcing or 1. Angles are reduced
    unless `lift` is set.
    """
    definition = problem.definition
    user_start = np.array([[problem.point.get(name, 0.0)] for name in definition.variables])
    parameters = orbit_parameters(problem, eps)
    is_whole = problem.point.keys() >= set(definition.own_variables)
    if is_whole:
        # This refuses a point that contradicts the level of a conserved quantity.
        first_point(replace(problem, through=tuple(user_start[:, 0])), system_of(definition), parameters)
    setup = prepare_orbits(problem, user_start, system_of(definition).parameter_columns(parameters), ())
    if is_whole:
        setup = replace(setup, starts=user_start)
    system = setup.system
    time = (interval or definition.forcing or 1.0) / system.time_unit if system.is_flow else 1.0
    stride = math.ceil(time / setup.dt - 1e-9) or 1
    orbits = Orbits.start(system, *setup.scaled_columns, time / stride, step_error=setup.step_error)

    points = np.full((system.n, 1 + count), np.nan)
    points[:, 0] = last = system.to_scaled(setup.starts[:, 0])
    total = count * stride
    for done in range(0, total, _PIECE):
        checkpoint(f"following the orbit, at step {done // stride:,} of {count:,}")
        paths = store_paths(orbits, min(_PIECE, total - done))
        after = paths.table[0, 1:, : system.n].T.copy()
        if lift:
            # Whole turns are added to the stored angles, so that the round-off of a long sum does not build up.
            periods = system.periods[system.is_angle, None]
            summed = (last[:, None] + paths.moves[0].cumsum(1))[system.is_angle]
            after[system.is_angle] += periods * np.rint((summed - after[system.is_angle]) / periods)
        chosen = after[:, (-done - 1) % stride :: stride]
        points[:, 1 + done // stride :][:, : chosen.shape[1]] = chosen
        last = after[:, -1]
        if np.isnan(last).all():
            break
    user_points = system.to_user(points)
    for row, period in enumerate(definition.periods):
        if period and not lift:
            # A tiny negative angle is rounded to the period itself, which the second reduction makes 0.
            user_points[row] = user_points[row] % period % period
    return user_points
