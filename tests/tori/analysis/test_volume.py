"""Volumes against closed forms, and against the share of random points that lie inside."""

import numpy as np
import pytest
from matplotlib.path import Path

from tests.support import GAMMA, case, series
from vptori_cli import Torus, define_system, field_lines, load_system, torus_through, volume


def torus_of(winding, waves, mean):
    modes, coefficients = [[0] * len(winding[0]), *waves], np.array([mean, *waves.values()]).T
    return Torus(0.0, [GAMMA, 1.0][: len(winding[0])], {"eps": 0.0, "a": 0.0}, winding, modes, coefficients)


def still(variables, **more):
    equations = {f"{name}'": f"{name} + {variables[-1]}*(1 + a)" for name in more.get("angles", ())}
    equations = {f"{name}'": name for name in variables} | equations
    free = {"free": ["a"]} if len(variables) > 2 else {"parameters": {"a": 0}}
    return load_system({"variables": variables, "equations": equations, **free, **more})


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_an_ellipse(unit):
    ellipse = torus_of([[0], [0]], {(1,): [2 * unit, 0.5 + 3j]}, [5 * unit, -1])
    assert volume(still(["x", "y"]), ellipse) == pytest.approx(6 * np.pi * unit, rel=1e-12)


def test_a_doughnut_in_cartesian_and_in_cylindrical_coordinates():
    waves = {(1, 0): [2, -2j, 0], (1, 1): [0.25, -0.25j, 0], (1, -1): [0.25, -0.25j, 0], (0, 1): [0, 0, -0.5j]}
    exact = 2 * np.pi**2 * 2 * 0.5**2
    assert volume(still(["x", "y", "z"]), torus_of([[0, 0]] * 3, waves, [0, 0, 0])) == pytest.approx(exact, rel=1e-12)
    tube = torus_of([[2 * np.pi, 0], [0, 0], [0, 0]], {(0, 1): [0, -0.5j, 0.5]}, [0, 0, 2])
    cylindrical = still(["phi", "z", "r"], angles=["phi"], period="2*pi", density="r")
    assert volume(cylindrical, tube) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize(("turn", "height"), [(1, 0.3), (-1, 0.3), (1, -0.3)])
def test_a_circle_that_winds_is_counted_from_action_zero(turn, height):
    # x = ±θ + 0.05 sin 2πθ and z = height + 0.1 cos 2πθ
    circle = torus_of([[turn], [0]], {(1,): [-0.05j, 0.1]}, [0, height])
    assert volume(still(["x", "z"], angles=["x"]), circle) == pytest.approx(height + turn * 0.005 * np.pi, rel=1e-12)


def test_a_forced_flow_against_sampling(shared_run):
    torus = shared_run("gyre", "epsilon.stop=0.021").torus()
    curve = series(torus, np.array([np.arange(500) / 500, np.full(500, -torus.mean[2] / 10)]))[:2]
    share = Path(curve.T).contains_points(np.random.default_rng(0).random((200_000, 2))).mean()
    assert volume(load_system(case("gyre")), torus) == pytest.approx(share, abs=4 * (share / 200_000) ** 0.5)


@pytest.mark.slow
def test_a_torus_that_winds_against_sampling(shared_run):
    torus = shared_run("spiral", "grid.n_max=256", "epsilon.include=[0.01]").torus(8)
    angles = np.random.default_rng(0).random((2, 2000))
    theta = angles.copy()
    for _ in range(12):
        theta += angles - torus(theta)[:2]
    heights = torus(theta)[2]
    assert volume(load_system("standard-vp"), torus) == pytest.approx(heights.mean(), abs=4 * heights.std() / 2000**0.5)


def test_a_tube_against_a_mesh(shared_run):
    torus = shared_run("hill", "epsilon.stop=0.052").torus()
    points = torus(np.indices((200, 200)) / 200)
    a, b, c = points, np.roll(points, 1, 1), np.roll(points, 1, 2)
    # The tetrahedra between the origin and a fine mesh of triangles.
    meshed = sum(
        np.einsum("i...,i...", p, np.cross(q, r, axis=0)).sum() for p, q, r in ((a, b, c), (np.roll(b, 1, 2), c, b))
    )
    assert volume(load_system(case("hill")), torus) == pytest.approx(abs(meshed) / 6, rel=2e-3)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_the_flux_in_a_tokamak(has_gradient):
    """B_φ = 1/R, and the surfaces are circles round R = 3. The flux inside radius a is 2π(3 - sqrt(9 - a²))."""
    calls = []

    def field(points, _):
        calls.append(len(points))
        x, y, z = points.T
        r = np.sqrt(x * x + y * y)
        poloidal = 0.13 * (1 + (r - 3) ** 2 + z**2) / r
        return np.array([-z * poloidal * x / r - y / r**2, -z * poloidal * y / r + x / r**2, (r - 3) * poloidal]).T

    def gradient(points, _):
        return np.stack([field(points + 1e-30j * unit, None).imag / 1e-30 for unit in np.eye(3)], 1)

    system = field_lines(field, 1, gradient if has_gradient else None, compile=False)
    torus = torus_through(system, {"R": 3.4, "Z": 0}, tolerance=1e-10)
    assert abs(torus.omega[0]) == pytest.approx(0.13 * 1.16 * (9 - 0.16) ** 0.5, abs=1e-8)
    assert volume(system, torus) == pytest.approx(2 * np.pi * (3 - (9 - 0.16) ** 0.5), rel=1e-7)
    assert len(calls) < 40_000


def test_the_density_is_not_needed_far_outside_a_tube():
    """The tube is a thin ellipse along the diagonal, and the density has no value away from that diagonal."""
    system = define_system(
        lambda points, _: np.zeros((2, points.shape[1])),
        ["x", "y"],
        kind="flow",
        time={"t": 1},
        density=lambda points, _: np.where(abs(points[0] - points[1]) < 0.3, 1 + points[0] ** 2, np.nan),
    )
    winding = [[0, 0], [0, 0], [0, 1]]
    coefficients = [[0, 1], [0, 1 + 0.1j], [0, 0]]
    tube = Torus(0.0, [GAMMA, 1], system.definition.parameter_values(0.0), winding, [[0, 0], [1, 0]], coefficients)
    assert volume(system, tube) == pytest.approx(0.1 * np.pi * (1 + 1 / 4), rel=1e-12)
