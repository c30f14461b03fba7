"""The actions of Hamiltonian tori, against quadrature and known values."""

import numpy as np
import pytest
from scipy.integrate import quad

from tests.support import TAU, case
from vptori_cli import actions, continue_torus, load_system, torus_through


@pytest.mark.slow
def test_analyze_names_the_radial_and_the_vertical_action(cli):
    cli("continue", case("galaxy"), "-o", "run.h5")
    result = cli.json("analyze", "run.h5")
    by_variable = dict(zip(result["dominant_variables"], result["actions"], strict=True))
    assert by_variable == pytest.approx({"z": 0.0656036, "R": 0.00031169}, rel=2e-5)


def test_only_a_hamiltonian_system_has_actions():
    system = load_system("chirikov")
    assert actions(system, next(continue_torus(system, 0.618034, stop=0.1))) is None


@pytest.mark.parametrize("p", [1.0, 2.5, -2.5])
def test_the_action_of_a_pendulum(p):
    keys = {"variables": ["q", "p"], "angles": ["q"], "period": "2*pi", "time": {"t": 1}}
    system = load_system({"flow": keys | {"hamiltonian": "p^2/2 - cos(q) + eps*cos(q - 2*pi*t)"}})
    torus = torus_through(system, {"q": 0, "p": p})
    energy = p * p / 2 - 1
    reach = np.arccos(max(-energy, -1))
    area = quad(lambda q: np.sqrt(2 * (energy + np.cos(q))), -reach, reach)[0] * (2 if energy < 1 else 1)
    # The product J ω is the mean of p dq/dt, which is positive whichever way θ runs.
    assert actions(system, torus) == pytest.approx([np.sign(torus.omega[0]) * area / TAU], rel=1e-8)


def test_the_actions_of_a_central_force_whose_angular_momentum_is_constant():
    keys = {"variables": ["r", "th", "pr", "L"], "angles": ["th"], "period": "2*pi"}
    system = load_system({"flow": keys | {"hamiltonian": "pr^2/2 + (L^2 - 0.1)/(2*r^2) - 1/r + eps*cos(2*th)/r^3"}})
    torus = torus_through(system, {"r": 1.3, "th": 0, "pr": 0.2, "L": -0.95})
    energy = 0.02 + 0.8025 / (2 * 1.3**2) - 1 / 1.3
    radial = (-2 * energy) ** -0.5 - 0.8025**0.5
    assert sorted(np.abs(actions(system, torus))) == pytest.approx([radial, 0.95], rel=1e-8)
