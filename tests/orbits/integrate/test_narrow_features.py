"""Barriers and conditions that are far narrower than a step. The orbits are x = p sin t until they meet one."""

import numpy as np
import pytest
from scipy.optimize import brentq

from vptori_cli import load_system, scan


def oscillator(barrier="0"):
    return load_system({"flow": {"variables": ["x", "p"], "hamiltonian": f"p^2/2 + x^2/2 + {barrier}"}})


@pytest.mark.parametrize(
    "barrier",
    ["2*exp(-((x-0.5)/0.1)^2)", "2*exp(-((x-0.5)/0.003)^2)", "2*sech((x-0.5)/0.001)^2"],
)
def test_no_orbit_passes_a_barrier_that_is_higher_than_its_energy(barrier):
    rows = scan(oscillator(barrier), {"p": [0.7, 1.0, 1.5, 1.9]}, until="x > 0.6", length=1000)
    assert np.isnan(rows["time"]).all()
    assert not rows["escaped"].any()


def test_a_force_that_nearly_vanishes_at_the_starts_sets_no_time_scale():
    """The periods are from the integral of dx/p."""
    rows = scan(oscillator("2*exp(-((x-0.5)/0.05)^2)"), {"p": [0.7, 0.8]}, length=4000)
    assert rows["kind"].tolist() == ["torus", "torus"]
    for p, omega in zip([0.7, 0.8], rows["omega"][:, 0], strict=True):

        def kinetic(x, p=p):
            return p * p - x * x - 4 * np.exp(-(((x - 0.5) / 0.05) ** 2))

        left, right = -p, brentq(kinetic, 0, 0.5, xtol=1e-15)
        phases = (np.arange(2000) + 0.5) * np.pi / 2000
        x = (left + right) / 2 + (right - left) / 2 * np.cos(phases)
        assert 1 / omega == pytest.approx(
            np.pi * (right - left) * np.mean(np.sin(phases) / kinetic(x) ** 0.5), rel=1e-6
        )


@pytest.mark.parametrize(
    "barrier",
    ["exp((cos(x-3)-1)/0.002^2)", "2^(-((x-3)/0.002)^2)", "1/(1+((x-3)/0.002)^8)", "((1+cos(x-3))/2)^(2/0.002^2)"],
)
def test_a_free_particle_is_reflected(barrier):
    """It turns back a few widths before x = 3, and so reaches x = -1 after a path of 7."""
    system = load_system({"flow": {"variables": ["x", "p"], "hamiltonian": f"p^2/2 + {barrier}"}})
    p = np.linspace(0.7, 1.2, 20)
    assert scan(system, {"p": p}, until=["x > 5", "x < -1"], length=1000)["time"] == pytest.approx(7 / p, rel=2e-3)


def test_a_removable_singularity_stops_no_orbit():
    equations = {"x'": "1", "y'": "(1 - cos(x))/x^2"}
    system = load_system({"flow": {"variables": ["x", "y"], "equations": equations}})
    starts = np.linspace(-2.1, -1.03, 8)
    assert scan(system, {"x": starts}, until="x > 2", length=1000)["time"] == pytest.approx(2 - starts)


def test_a_barrier_that_few_orbits_meet():
    rows = scan(oscillator("2*exp(-((x-1)/0.002)^2)"), {"p": [0.1, 0.2, 0.3, 0.4, 1.5]}, until="x > 1.1", length=1000)
    assert np.isnan(rows["time"]).all()


@pytest.mark.parametrize(
    ("condition", "x"),
    [
        ("exp(-((x-0.5)/0.03)^2) > 0.5", 0.5 - 0.03 * np.log(2) ** 0.5),
        ("exp(-((x-0.5)/0.0003)^2) > 0.5", 0.5 - 0.0003 * np.log(2) ** 0.5),
        ("1/abs(x-0.5) > 10000", 0.4999),
        ("tan(3*x) > 1000", np.arctan(1000) / 3),
        ("sqrt(0.5-x) < 0.01", 0.4999),
    ],
)
def test_the_first_crossing_of_a_peaked_condition(condition, x):
    p = np.linspace(0.7, 2, 40)
    assert scan(oscillator(), {"p": p}, until=condition, length=1000)["time"] == pytest.approx(
        np.arcsin(x / p), rel=1e-9
    )
