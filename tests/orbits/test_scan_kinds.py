"""Orbits that are easy to give a wrong kind or a wrong frequency."""

import csv

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.support import TAU, case, mentions
from vptori_cli import load_system, scan

VORTEX_PAIR = {
    "variables": ["x", "y"],
    "time": {"t": "pi"},
    "definitions": {"h": "exp(0.1*(cos(2*t) - 1))", "above": "x^2 + (y - h)^2", "below": "x^2 + (y + h)^2"},
    "equations": {
        "x'": "(y + h)/below - (y - h)/above - 1/(2*h) + 0.2*x*sin(2*t)",
        "y'": "x/above - x/below - 0.2*y*sin(2*t)",
    },
}


def test_a_pure_shear_leaves_nothing_undecided(cli):
    rows = cli.json("scan", case("chirikov"), "--line=z=0:1:50")
    assert [row["period"] for row in rows] == [49 // np.gcd(k, 49) for k in range(50)]
    nearly_rational = scan(load_system("chirikov"), {"z": [0.3333333333, 0.020408163, 1000.123456789]}, eps=0)
    assert set(nearly_rational["kind"]) == {"torus"}


def test_the_starts_of_a_line_keep_their_digits(cli):
    rows = cli.json("scan", case("chirikov"), "--line=z=1000.123456789:1e9:3")
    assert [row["point"]["z"] for row in rows] == [1000.123456789, 500000500.0617283945, 1e9]
    assert [row["period"] for row in rows] == [None, None, 1]
    short = cli.json("scan", case("chirikov"), "--line=z=-0.3:0.3:7")
    assert [row["point"]["z"] for row in short] == [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]


def test_orbits_within_round_off_of_a_circular_orbit_have_its_frequency():
    speed = 0.3483106997490065
    flow = {"variables": ["x", "y", "px", "py"], "hamiltonian": "(px^2 + py^2)/2 - 1/(1 + sqrt(1 + x^2 + y^2))"}
    system = load_system({"flow": flow})
    found = scan(system, {"px": np.linspace(0, 1e-8, 6)}, {"x": 1, "y": 0, "px": 0, "py": speed})
    assert set(found["kind"]) == {"periodic"}
    assert (abs(found["omega"][:, 0] / (speed / TAU) - 1) < 10 ** -found["digits"]).all()
    assert found["digits"].min() > 7


@pytest.mark.slow
def test_an_orbit_near_a_vortex_is_not_aliased_and_one_outside_streams_away():
    def velocity(t, point):
        x, y = point
        h = np.exp(0.1 * (np.cos(2 * t) - 1))
        above, below = x**2 + (y - h) ** 2, x**2 + (y + h) ** 2
        strain = 0.2 * np.sin(2 * t)
        return (y + h) / below - (y - h) / above - 1 / (2 * h) + strain * x, x / above - x / below - strain * y

    path = solve_ivp(velocity, (0, np.pi), (0, 1.05), "DOP853", rtol=1e-9, atol=1e-11)
    angles = np.unwrap(np.arctan2(path.y[1] - np.exp(0.1 * (np.cos(2 * path.t) - 1)), path.y[0]))
    found = scan(load_system({"flow": VORTEX_PAIR}), {"y": [1.05, 1.5, 1.55, 1.6, 2.0]})
    assert found["kind"].tolist() == [*["torus"] * 4, "escaped"]
    assert found["omega"][0, 0] == pytest.approx((angles[-1] - angles[0]) / TAU, abs=0.01)


def test_an_open_field_line_has_escaped():
    """Outside the separatrix a line runs towards R = 0, which it never reaches."""
    equations = {"R'": "-R*(Z + Z^2)/6", "Z'": "R*(R - 3)/6"}
    flow = {"variables": ["R", "Z"], "time": {"phi": "2*pi/3"}, "density": "6/R", "equations": equations}
    assert scan(load_system({"flow": flow}), {"R": [3.4, 3.5, 3.6]})["kind"].tolist() == ["torus", "torus", "escaped"]


def test_an_island_has_its_resonance(cli):
    arguments = "scan", case("chirikov"), "--line=z=-0.51:0.62:2", "--eps=0.3"
    assert [row["resonance"] for row in cli.json(*arguments)] == [[2, -1], None]
    cli(*arguments, "-o", "scan.csv")
    with open("scan.csv") as file:
        assert [row["resonance"] for row in csv.DictReader(file)] == ["2 -1", ""]
    henon = scan(load_system(case("through-henon"), continued="alpha"), {"q": [0.6]}, eps=1.33)
    assert henon["resonance"].tolist() == [[5, 1]]


@pytest.mark.parametrize("angles", [["x", "y"], ["x", "y", "z"]])
def test_a_tube_is_an_island_however_many_angles_are_declared(angles):
    """x′ − x and y′ − y are nearly (sin, cos)(2πz)/5, so a tube with no mean speed in x lies near z = 0."""
    equations = {
        "x'": "x + sin(2*pi*z)/5 + 0.002*cos(2*pi*y)",
        "y'": "y + cos(2*pi*z)/5.1 + 0.004*sin(2*pi*x')",
        "z'": "z + 0.002*sin(2*pi*y') + 0.004*cos(2*pi*x')",
    }
    system = load_system({"variables": ["x", "y", "z"], "angles": angles, "equations": equations})
    found = scan(system, {"z": [0.01, 0.16]}, {"x": 0.25})
    assert found["kind"].tolist() == ["island", "torus"]
    assert found["resonance"][0] @ [*found["omega"][0], -1] == pytest.approx(0, abs=1e-9)
    assert abs(found["omega"][0]).min() < 1e-9


def test_the_greatest_length(cli):
    arguments = "scan", case("chirikov"), "--line=z=1e-5:1e-5:1", "--eps=1e-6", "--length=1000"
    assert cli.json(*arguments)[0]["regular"]
    assert mentions(cli.json(*arguments, "--max-length=4e3")[0]["reason"], "4,000")
    assert mentions(
        cli(*arguments[:-1], "--length=8000", "--max-length=4000", status=2).stderr, "--length --max-length"
    )
    assert mentions(cli(*arguments, "--max-length=soon", status=2).stderr, "--max-length")
