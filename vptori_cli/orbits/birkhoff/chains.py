"""The island chain on which an orbit lies, as the iterate of the map that fixes each island.

A chain has a period p and a shift σ, such that fᵖ − σ maps each island to itself. The tori in the islands are then
ordinary invariant tori of this map. For most chains the classification has found p already, and σ consists of whole
turns of the angles.

An accelerator mode is a chain that moves steadily in the action, with the mean speed v. Its period is the least p ≤ 200
for which the translation by σ = p·v commutes with the map to within 1e-4. Two Gauss–Newton steps then refine σ, after
which the translation must commute to within 1e-12·(1 + |σ|). These distances are in scaled variables.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from vptori_cli.core.arrays import Array, Flags
from vptori_cli.core.chain import Chain
from vptori_cli.core.newton import newton
from vptori_cli.orbits.birkhoff.spectrum import window
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.paths import store_paths
from vptori_cli.systems.system import System

# The longest period that is followed. The iterate of a map is written out in full, so it costs p times more.
MAX_PERIOD = 200
# The speed in the action is measured over this many iterates, before the growing action has lost its digits.
_SPEED_ITERATES = 4096
# A translation is tested at this many points of the orbit.
_TEST_POINTS = 8
# A translation is refined if it commutes with the map to within this distance.
_APPROXIMATE_SYMMETRY = 1e-4
# The refined translation must commute to within this relative distance.
_EXACT_SYMMETRY = 1e-12


def inner_chain(system: System, period: int = 1, slip: Array | float = 0.0) -> Chain:
    """Return a chain of islands of a system, which may itself be the iterate that belongs to a chain.

    Parameters
    ----------
    system
        The system.
    period
        The number of islands, for this system.
    slip : (n,)
        The whole turns that each angle gains while this system makes `period` iterates.

    Returns
    -------
    Chain
        The chain of the original system, with its shift in the user's variables.
    """
    outer = system.chain
    user_shift = period * np.array(outer.shift or np.zeros(system.n)) + slip * np.array(system.definition.periods)
    return Chain(period * outer.period, tuple(user_shift.tolist()) if user_shift.any() else ())


def accelerator_period(system: System, parameters: Array, start: Array, speeds: Array) -> int | None:
    """Return the period of the accelerator mode in which an orbit stays, or None if it stays in none.

    Parameters
    ----------
    system, parameters, start
        The system, its parameter vector and the initial condition (n,), in scaled variables.
    speeds : (n,)
        The mean speed of each variable that drifts, over an orbit that may be much longer than the one tested here.

    Returns
    -------
    int or None
        The period p, if each angle stays within one turn, and the drift is the shift σ, under the p-th iterate.
    """
    if system.is_flow or abs(speeds).max() * _SPEED_ITERATES < 1:
        return None
    path = _short_path(system, parameters, start)
    chain = _accelerator_mode(system, system.parameters_by_name(parameters), path)
    if chain is None:
        return None
    shift = system.to_scaled(np.array(chain.shift))
    offsets = np.cumsum(system.wrap_angles(np.diff(path[:, :: chain.period]) - shift[:, None]), 1)
    stays = (np.ptp(offsets, axis=1) < system.periods)[system.is_angle].all()
    keeps_speed = abs(speeds * chain.period - shift).max() < _APPROXIMATE_SYMMETRY * abs(shift).max()
    return chain.period if stays and keeps_speed else None


def accelerator_chain(system: System, parameters: Array, start: Array) -> Chain | None:
    """Return the accelerator mode of an orbit of a map, or None. The arguments are as for `accelerator_period`."""
    return _accelerator_mode(system, system.parameters_by_name(parameters), _short_path(system, parameters, start))


def _short_path(system: System, parameters: Array, start: Array) -> Array:
    orbit = Orbits.start(system, parameters[:, None], start[:, None])
    return np.asarray(store_paths(orbit, _SPEED_ITERATES + 1).points[0])


def _accelerator_mode(system: System, parameters: Mapping[str, float], path: Array) -> Chain | None:
    """Return the chain of islands that move steadily in the action, or None. The arguments are in scaled variables."""
    if not np.isfinite(path).all():
        return None
    speeds = np.where(~system.is_angle, np.diff(path) @ window(path.shape[1] - 1), 0.0)
    # A variable moves steadily if its mean speed accounts for more than half of its range.
    is_moving = abs(speeds) * path.shape[1] > np.ptp(path, axis=1) / 2
    if not is_moving.any():
        return None
    points = path[:, :_TEST_POINTS]

    def commutator(shift: Array) -> Array:
        """Return f(x + shift) − shift − f(x) at the test points."""
        difference = system.motion(points + shift[:, None], parameters) - system.motion(points, parameters)
        return system.wrap_angles(difference)

    def gauss_newton_step(shift: Array, _: Flags) -> Array:
        jacobians = system.jacobian(points + shift[:, None], parameters)[:, : system.n]
        derivatives = jacobians - np.eye(system.n)[..., None]
        matrix = derivatives[:, is_moving].transpose(0, 2, 1).reshape(-1, is_moving.sum())
        step = np.zeros(system.n)
        step[is_moving] = -np.linalg.lstsq(matrix, commutator(shift).ravel())[0]
        return step

    for period in range(1, MAX_PERIOD + 1):
        scaled_shift = period * speeds * is_moving
        if abs(commutator(scaled_shift)).max() < _APPROXIMATE_SYMMETRY:
            scaled_shift = newton(gauss_newton_step, scaled_shift, max_steps=2).x
            is_exact = abs(commutator(scaled_shift)).max() < _EXACT_SYMMETRY * (1 + abs(scaled_shift).max())
            return Chain(period, tuple(system.to_user(scaled_shift).tolist())) if is_exact else None
    return None
