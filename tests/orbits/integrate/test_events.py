"""Conditions and planes, against orbits that are known in closed form."""

import numpy as np
import pytest

from vptori_cli import define_system, load_system
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.events import follow_to_exits, passages
from vptori_cli.orbits.integrate.sections import crossings
from vptori_cli.systems.conditions import read_condition

SPRINGS = {
    "series": lambda: load_system({"flow": {"variables": ["x", "p"], "equations": {"x'": "p", "p'": "-x"}}}),
    "stages": lambda: define_system(lambda u, _: (u[1], -u[0]), ["x", "p"], kind="flow", compile=False),
}


def started(system, starts, dt):
    starts = np.array(starts, float).reshape(system.n, -1)
    values = system.definition.parameter_values(0.0) | system.definition.added
    return Orbits.start(system, system.parameter_columns(values, starts.shape[1]), starts, dt, step_error=1e-14)


@pytest.mark.parametrize("spring", SPRINGS)
@pytest.mark.parametrize(
    ("conditions", "time"),
    [
        (["x > 0.5"], np.pi / 6),
        (["x > 1 - 1e-8"], np.arcsin(1 - 1e-8)),
        (["x > 1 + 1e-8"], np.nan),
        (["abs(x - 0.3) < 1e-9"], np.arcsin(0.3 - 1e-9)),
        (["x > 0.5", "(x - 0.1)^2 < 1e-14"], np.arcsin(0.1 - 1e-7)),
        (["sin(300*x - 2) > 0.999999"], np.arcsin((2 + np.arcsin(0.999999)) / 300)),
        (["x < 0"], np.pi),
    ],
)
def test_no_crossing_is_missed_within_a_step(spring, conditions, time):
    """The orbit is x = sin t, and a step is a tenth of a turn."""
    system = SPRINGS[spring]()
    exits = follow_to_exits(
        started(system, [0, 1], 0.6), [read_condition(text, system.definition) for text in conditions], 20
    )
    # The dense output has 11 digits, and the time loses more where the orbit is slow.
    assert exits.time == pytest.approx([time], abs=1e-11 / abs(np.cos(np.nan_to_num(time))), nan_ok=True)
    assert not exits.escaped[0] | exits.unfinished[0]


def test_an_orbit_that_creeps_up_to_a_wall_is_followed_to_its_end():
    saddle = load_system({"flow": {"variables": ["x", "p"], "equations": {"x'": "1 - x", "p'": "p"}}})
    exits = follow_to_exits(started(saddle, [0, 0], 0.5), [read_condition("x > 1 + 1e-15", saddle.definition)], 500)
    assert (exits.duration[0], exits.unfinished[0]) == (250, False)


@pytest.mark.parametrize("spring", SPRINGS)
def test_two_passages_within_one_step(spring):
    orbit = started(SPRINGS[spring](), [0, 1], 0.6)
    points, times = passages(orbit, np.array([[0.9999], [0]]), np.eye(2, 1), 3, 100, both_ways=True)
    first = np.arcsin(0.9999)
    assert times[:, 0] == pytest.approx([first, np.pi - first, first + 2 * np.pi], abs=1e-11 / np.cos(first))
    assert points[..., 0] == pytest.approx(np.array([np.sin(times[:, 0]), np.cos(times[:, 0])]), abs=1e-11)


def test_the_plane_of_an_angle_repeats_and_the_start_is_no_passage():
    rotor = load_system({"flow": {"variables": ["x", "p"], "angles": ["x"], "equations": {"x'": "p", "p'": "0*x"}}})
    orbits = started(rotor, [[0.2, 0.2], [0.3, -0.3]], 0.4)
    points, times = passages(orbits, np.array([[0.2], [0]]), np.eye(2, 1), 2, 100)
    assert pytest.approx(np.array([[1.2, 2.2], [np.nan, np.nan]]), nan_ok=True) == points[0].T
    assert times[:, 0] == pytest.approx([1 / 0.3, 2 / 0.3])


def test_a_stroboscopic_section_has_each_period_once():
    spring = load_system({"flow": {"variables": ["x", "p"], "time": {"t": 1}, "hamiltonian": "(x^2 + p^2)/2"}})
    (points,) = crossings(started(spring, [0, 1, 0], 1 / 7), {2: 0.0}, 10_000, 50)
    assert points[0] == pytest.approx(np.sin(np.arange(1, 51)), abs=1e-11)
