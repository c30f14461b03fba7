"""The method and the error of an island's width."""

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.support import case, mentions
from vptori_cli import load_system, periodic_chain


def test_the_method_is_named(cli):
    fat, saddle = cli.json("periodic", case("chirikov"), "--rotation", "1/3", "--eps", 0.5)
    assert (fat["island_width_method"], saddle["island_width_method"]) == ("manifolds", None)
    assert 0 < fat["island_width_error"] < 0.01 * fat["island_width"]
    assert mentions(cli("periodic", case("chirikov"), "--rotation", "1/3", "--eps", 0.01).stdout, "pendulum ±")


@pytest.mark.parametrize(("cubic", "quartic", "depth"), [(0, 0, 1e-5), (8, 0, 1e-5), (0, 3000, 1e-5), (5, 400, 4e-5)])
def test_the_error_covers_the_width_of_an_integrable_island(cubic, quartic, depth):
    """The separatrix of H = T(z) − depth cos 2πx is known exactly. The time y makes the flow steady."""
    speed = f"z + 3*{cubic}*z^2/10 + 4*{quartic}*z^3/10"
    equations = {"x'": speed, "y'": "1", "z'": f"-{depth}*2*pi*sin(2*pi*x)"}
    system = load_system({"flow": {"variables": ["x", "y", "z"], "angles": ["x", "y"], "equations": equations}})
    kinetic = np.polynomial.Polynomial([-2 * depth, 0, 1 / 2, cubic / 10, quartic / 10])
    width = brentq(kinetic, 0, 0.05) - brentq(kinetic, -0.05, 0)
    chain = periodic_chain(system, "0/1", section="y")
    assert chain.island_width_method == "pendulum"
    assert abs(chain.island_width - width) < chain.island_width_error < 0.5 * width


@pytest.mark.slow
@pytest.mark.parametrize(("rotation", "eps"), [("0/1", 0.03), ("1/2", 0.02), ("1/3", 0.03)])
def test_the_error_covers_the_width_between_the_manifolds(rotation, eps):
    """The forced flow is the same system as the steady one, and its manifolds are followed."""
    forced = periodic_chain(load_system(case("pendulum")), rotation, eps)
    steady = periodic_chain(load_system("two-wave", {"c": 1}), rotation, eps, section="t")
    assert (forced.island_width_method, steady.island_width_method) == ("manifolds", "pendulum")
    assert abs(steady.island_width - forced.island_width) < steady.island_width_error < forced.island_width
