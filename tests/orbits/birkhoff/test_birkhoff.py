import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.support import TAU, standard_map
from vptori_cli import load_system, set_threads
from vptori_cli.orbits.birkhoff.averages import Observable, weighted_averages

COUNT = 2000
STARTS = np.random.default_rng(0).random((3, 19)) * [[1], [1], [0.01]] + [[0], [0], [-0.29]]


def by_hand(starts, delta):
    t = (np.arange(COUNT) + 0.5) / COUNT
    point, total = starts, 0
    for weight in (t * (1 - t)) ** 4 / ((t * (1 - t)) ** 4).sum():
        image = np.array(standard_map(*point, eps=0.001, delta=delta))
        point, total = np.r_[image[:2] % 1, image[2:]], total + weight * (image - point)[:2]
    return total


def compiled():
    system = load_system("standard-vp")
    parameters = np.tile(system.parameter_vector(system.definition.parameter_values(0.001, [-0.58]))[:, None], 19)
    upwards = np.tile(np.eye(3)[:, 2:, None], 19)
    return weighted_averages(
        system, [Observable(0), Observable(1)], parameters, STARTS, COUNT, tangents=upwards, by_free=True
    )


def test_means_and_their_derivatives_are_those_of_plain_numpy():
    found, step = compiled(), 1e-7 * np.eye(3)[:, 2:]
    by_action = (by_hand(STARTS + step, -0.58) - by_hand(STARTS - step, -0.58)) / 2e-7
    by_delta = (by_hand(STARTS, -0.58 + 1e-7) - by_hand(STARTS, -0.58 - 1e-7)) / 2e-7
    assert found.offsets == pytest.approx(by_hand(STARTS, -0.58), abs=1e-11)
    assert found.slopes == pytest.approx(np.stack([by_action, by_delta], 1), abs=1e-4)


def test_threads_change_nothing():
    one = compiled()
    set_threads(3)
    assert np.array_equal(compiled().slopes, one.slopes)


def test_a_flow_goes_where_scipy_takes_it():
    def velocity(_, point):
        x, t, z = point
        return z, 1, TAU * 0.01 * (np.sin(TAU * x) + np.sin(TAU * (x - t)))

    system, start = load_system("two-wave"), np.array([0.1, 0.0, 0.6])
    found = weighted_averages(
        system, [], system.parameter_vector({"c": 1, "eps": 0.01})[:, None], start[:, None], 640, 1 / 32
    )
    gap = found.ends[:, 0] - solve_ivp(velocity, (0, 20), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    assert gap - np.rint(gap) * [1, 1, 0] == pytest.approx(0, abs=1e-10)
