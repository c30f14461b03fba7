"""Periodic orbits from a guess, and both ordered orbits of a rotation number."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.circle_systems import reference_system
from tests.support import ROOT, TAU, case, chirikov_map, mentions, naming, reference, write
from vptori_cli import InputError, define_system, field_lines, load_system, periodic_chain, periodic_orbit

TWO_WAVES = {
    "variables": ["q", "p"],
    "angles": ["q"],
    "period": "2*pi",
    "time": {"t": "2*pi"},
    "hamiltonian": "p^2/2 - eps*(cos(2*q - t)/2 + cos(3*q - 2*t)/3)",
}


def flow_for(velocity, point, time):
    return solve_ivp(velocity, (0, time), point, method="DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def differences(function, point, step=1e-6):
    """The Jacobian of a function by central differences."""
    return np.array([function(point + h) - function(point - h) for h in step * np.eye(len(point))]).T / (2 * step)


@pytest.mark.parametrize("row", reference("birkhoff_orbits"), ids=lambda row: row["system"] + row["rotation"])
def test_the_reference_chains(row):
    chain = periodic_chain(reference_system(row["system"]), row["rotation"], eps=float(row["eps"]))
    minimax, hyperbolic = chain.orbits
    assert minimax.residue == pytest.approx(float(row["residue_minimax"]), rel=2e-8)
    assert hyperbolic.residue == pytest.approx(float(row["residue_hyperbolic"]), rel=2e-8)
    assert chain.flux == pytest.approx(float(row["flux"]), rel=2e-7)
    assert abs(minimax.points.T - [float(row["x_minimax"]), float(row["z_minimax"])]).max(1).min() < 1e-8
    assert f"{hyperbolic.turns['x']}/{hyperbolic.period}" == row["rotation"]


@pytest.mark.parametrize(
    ("rotation", "eps"), [("0/1", 0.5), ("1/1", 5), ("-2/7", 0.3), ("1/100", 0.9), ("17/50", 3), ("610/987", 2)]
)
def test_a_chain_is_ordered_and_has_the_flux_of_its_actions(rotation, eps):
    turns, period = map(int, rotation.split("/"))
    chain = periodic_chain(load_system("chirikov"), rotation, eps=eps)
    actions = []
    for x, z in (orbit.points for orbit in chain.orbits):
        next_x, next_z = chirikov_map(x, z, eps)
        assert abs(np.sin(np.pi * (next_x - np.roll(x, -1)))).max() < 1e-12
        assert next_z == pytest.approx(np.roll(z, -1), abs=1e-12)
        assert z.sum() == pytest.approx(turns, abs=1e-9)
        by_phase = x[np.argsort(np.arange(period) * turns % period)]
        assert ((np.diff(by_phase) + 1e-9) % 1).sum() < 1 + 1e-5
        actions.append(math.fsum(z**2 / 2 + eps * np.cos(TAU * x) / TAU**2))
    assert chain.flux == pytest.approx(actions[0] - actions[1], rel=1e-7)


def test_an_integrable_map_has_parabolic_orbits_and_no_flux():
    chain = periodic_chain(load_system("chirikov"), "1/3", eps=0)
    assert [orbit.stability for orbit in chain.orbits] == ["parabolic"] * 2
    assert chain.flux <= chain.flux_error < 1e-13
    assert periodic_orbit(load_system("chirikov"), {"x": 0.2, "z": 0.45}, 2, eps=0).stability == "parabolic"


def test_the_multiplier_in_the_manual_of_pynamicalsys(cli):
    (orbit,) = cli.json("periodic", case("chirikov"), "--near", "{x: 0.3, z: 0.6}", "--period", 2, "--eps", 1.5)
    assert np.array(orbit["multipliers"]) == pytest.approx(np.array([[4.09176343, 0], [1 / 4.09176343, 0]]), abs=1e-8)
    assert (orbit["period"], orbit["time"], orbit["stability"], orbit["local_rotation"]) == (2, 2, "hyperbolic", None)
    assert orbit["residual"] < 1e-13


@pytest.mark.parametrize(
    ("rotation", "p", "residue"), [("5/8", 0.618802798, 0.455584), ("21/34", 0.614147462, 1.448214)]
)
def test_the_two_wave_example_of_pyoculus(rotation, p, residue):
    system = load_system({"flow": TWO_WAVES})
    orbit = periodic_orbit(system, {"q": 0, "p": round(p, 5)}, int(rotation.split("/")[1]), eps=0.0018)
    assert orbit.points[:, 0] == pytest.approx([0, p, 0], abs=1e-9)
    assert orbit.residue == pytest.approx(residue, abs=1e-6)
    assert orbit.time == pytest.approx(TAU * orbit.period)
    assert periodic_chain(system, rotation, eps=0.0018).orbits[0].residue == pytest.approx(orbit.residue, rel=1e-9)


def test_a_chain_about_a_centre():
    system = reference_system("henon")
    for orbit in periodic_chain(system, "1/5").orbits:

        def five_iterates(point):
            for _ in range(5):
                q, kicked = point[0], point[1] - point[0] ** 2
                point = np.array([[np.cos(1.33), -np.sin(1.33)], [np.sin(1.33), np.cos(1.33)]]) @ [q, kicked]
            return point

        start = orbit.points[:, 0]
        assert five_iterates(start) == pytest.approx(start, abs=1e-13)
        assert orbit.residue == pytest.approx((2 - np.trace(differences(five_iterates, start))) / 4, abs=1e-8)


def test_an_orbit_on_an_energy_level():
    def velocity(_, point):
        x, y, px, py = point
        return [px, py, -x - 2 * x * y, -y - x**2 + y**2]

    system = load_system(case("henon-heiles"), continued="energy")
    orbit = periodic_orbit(system, {"x": 0, "y": 0.25, "py": 0}, eps=1 / 12)
    x, y, px, py = start = orbit.points[:, 0]
    assert (x, (px**2 + py**2 + y**2) / 2 - y**3 / 3) == pytest.approx((0, 1 / 12), abs=1e-13)
    assert flow_for(velocity, start, orbit.time) == pytest.approx(start, abs=1e-10)
    trace = np.trace(differences(lambda point: flow_for(velocity, point, orbit.time), start, 1e-5))
    assert orbit.residue == pytest.approx((4 - trace) / 4, abs=1e-6)  # Two of the four multipliers are 1.


def test_a_map_of_three_variables():
    block = {"variables": ["x", "y", "z"], "parameters": {"eps": 0}}
    equations = {"x'": "a - 0.3 + 0.2*y + z + x^2", "y'": "x", "z'": "y"}
    system = load_system({"map": block | {"equations": equations, "free": ["a"]}})
    x = (-0.2 - math.sqrt(0.2**2 + 4 * 0.3)) / 2
    orbit = periodic_orbit(system, {"x": -0.6, "y": -0.7, "z": -0.6, "a": 0})
    assert orbit.points[:, 0] == pytest.approx([x] * 3)
    assert np.sort_complex(orbit.multipliers) == pytest.approx(np.sort_complex(np.roots([1, -2 * x, -0.2, -1])))
    assert orbit.stability == "hyperbolic"


@pytest.mark.parametrize(("length", "momentum"), [(1e-9, 1e-24), (1e6, 1e-3)])
def test_other_units(length, momentum):
    equations = {"p'": f"p - {momentum}*eps*sin(2*pi*q/{length})/(2*pi)", "q'": f"q + p'*{length / momentum}"}
    system = load_system({"map": {"variables": ["q", "p"], "angles": ["q"], "period": length, "equations": equations}})
    chain = periodic_chain(system, "2/5", eps=0.9)
    assert chain.orbits[0].residue == pytest.approx(0.1644060571, rel=1e-9)
    assert chain.flux == pytest.approx(0.0002514083023 * length * momentum, rel=1e-8, abs=0)


def test_an_implicit_map_and_a_python_function():
    block = {"variables": ["x", "z"], "angles": ["x"]}
    equations = {"z'": "z - eps*sin(2*pi*(x' - z'))/(2*pi)", "x'": "x + z'"}
    function = define_system(lambda points, values: chirikov_map(*points, **values), ["x", "z"], ["x"], compile=False)
    for system in (load_system({"map": block | {"equations": equations}}), function):
        assert periodic_chain(system, "2/5", eps=0.9).orbits[0].residue == pytest.approx(0.1644060571, rel=1e-6)


@pytest.mark.parametrize("iota", [0.3, -1.2, 2.7])
def test_the_rotation_about_a_magnetic_axis_has_its_sign_and_whole_turns(iota):
    def field(points, _):
        x, y, z = points.T
        r = np.hypot(x, y)
        b_r, b_phi, b_z = -iota * z / (3 * r), 1 / r, iota * (r - 3) / (3 * r)
        return np.column_stack([(b_r * x - b_phi * y) / r, (b_r * y + b_phi * x) / r, b_z])

    orbit = periodic_orbit(field_lines(field, compile=False), {"R": 3.05, "Z": 0.02})
    assert orbit.points[:2, 0] == pytest.approx([3, 0], abs=1e-9)
    assert orbit.local_rotation == pytest.approx(iota, abs=1e-5)


def test_a_shorter_period_is_reported_as_such(cli):
    arguments = "periodic", case("chirikov"), "--near", "{x: 0.01, z: 0.01}", "--period", 3, "--eps", 0.5
    assert [orbit["period"] for orbit in cli.json(*arguments, status=3)] == [1]
    with pytest.raises(InputError, match=naming("period 1 3")):
        periodic_orbit(load_system("chirikov"), {"x": 0.01, "z": 0.01}, 3, eps=0.5)


def test_a_failure_is_reported_as_such(cli):
    drift = write("map: {variables: [x, z], angles: [x], equations: {x': x + 0.3 + eps*sin(z), z': z}}")
    assert cli.json("periodic", drift, "--near", "{x: 0, z: 0}", "--eps", 0.1, status=3) == []
    assert mentions(cli("periodic", drift, "--rotation", "1/2", "--eps", 0.1, status=3).stderr, "1/2")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ([], "--near --rotation"),
        (["--rotation", "2/4"], "1/2"),
        (["--rotation", "0.4"], "0.4"),
        (["--rotation", "1/0"], "1/0"),
        (["--rotation", "1/2", "--period", 2], "--period"),
        (["--near", "0.2"], "--near"),
        (["--near", "{y: 0.2}"], "y"),
        (["--near", "{x: 0.2}", "--period", 0], "period"),
        (["--near", "{x: 0.2}", "--section", "x"], "steady"),
    ],
)
def test_bad_arguments(cli, arguments, named):
    assert mentions(cli("periodic", case("chirikov"), *arguments, status=2).stderr, named)


def test_the_table_and_the_figure(cli):
    arguments = "periodic", case("chirikov"), "--rotation", "2/5", "--eps", 0.9
    elliptic, _ = cli.json(*arguments, "-o", "points.csv")
    rows = list(csv.DictReader(Path("points.csv").read_text().splitlines()))
    assert [{name: float(row[name]) for name in "xz"} for row in rows[:5]] == elliptic["points"]
    assert [row["stability"] for row in rows] == ["elliptic"] * 5 + ["hyperbolic"] * 5
    cli(*arguments, "-o", "chain.svg")
    assert mentions(Path("chain.svg").read_text(encoding="utf-8"), "0.1644 -0.1668")


@pytest.mark.parametrize(("rotation", "a", "residue"), [("1/4", 0.2, 0.875542), ("1/3", 1.1, 0.42136)])
def test_a_strongly_distorted_chain_has_the_flux_of_its_actions(rotation, a, residue):
    block = {"variables": ["x", "y"], "equations": {"x'": "y", "y'": "-x + eps - y^2"}}
    chain = periodic_chain(load_system({"map": block}), rotation, a, {"x": 0.1, "y": 0.1})
    actions = [(-x * y + a * x - x**3 / 3).sum() for x, y in (orbit.points for orbit in chain.orbits)]
    assert chain.orbits[0].residue == pytest.approx(residue, abs=1e-5)
    assert chain.flux == pytest.approx(abs(actions[0] - actions[1]), rel=1e-9)


@pytest.mark.parametrize("y", [-0.4, 0.43])
def test_a_point_chooses_between_twin_chains_that_wind(y):
    equations = {"y'": "y - eps*sin(2*pi*x)", "x'": "x + 0.615*(1 - y'^2)"}
    system = load_system({"map": {"variables": ["x", "y"], "angles": ["x"], "equations": equations}})
    for orbit in periodic_chain(system, "1/2", 0.05, {"x": 0, "y": y}).orbits:
        assert orbit.turns == {"x": 1}
        assert orbit.points[1] == pytest.approx([y, y], abs=0.06)


@pytest.mark.slow
def test_both_orbits_of_a_chain_lie_in_the_cell_of_its_centre():
    gyre = load_system(ROOT / "configs" / "gyre.yaml")
    chain = periodic_chain(gyre, "1/1", eps=0.02, near={"x": 0.5, "y": 0.5})
    assert [orbit.stability for orbit in chain.orbits] == ["elliptic", "hyperbolic"]
    assert all((abs(orbit.points[:2] - 0.5) < 0.5).all() for orbit in chain.orbits)


def test_a_saddle_that_is_given_as_the_centre_is_not_its_own_chain():
    hamiltonian = "-(0.982*(x^2 + y^2)/2 + (x^2 + y^2)^2/20) + eps*(x*cos(t) + y*sin(t))"
    system = load_system({"flow": {"variables": ["x", "y"], "time": {"t": "2*pi"}, "hamiltonian": hamiltonian}})
    elliptic, saddle = periodic_chain(system, "1/1", eps=6e-5, near={"x": 0, "y": 0}).orbits
    assert (elliptic.stability, saddle.stability) == ("elliptic", "hyperbolic")
    with pytest.raises(InputError, match="hyperbolic"):
        periodic_chain(system, "1/1", eps=6e-5, near={"x": saddle.points[0, 0], "y": saddle.points[1, 0]})


def test_a_thin_chain_with_two_islands_in_each_gap_has_residues_of_both_signs():
    equations = {"z'": "z - eps*sin(4*pi*x)", "x'": "x + z'"}
    system = load_system({"map": {"variables": ["x", "z"], "angles": ["x"], "equations": equations}})
    minimax, minimizing = periodic_chain(system, "3/13", eps=0.008).orbits
    assert minimax.residue == pytest.approx(-minimizing.residue, rel=0.1, abs=0)
    assert minimax.residue > minimax.residue_error


def test_a_mistake_in_a_guess_is_not_blamed_on_the_spec(cli):
    spec = write("map: {name: chirikov}\nthrough: {x: 0, z: 0.3}")
    assert "--near: zz: unknown variable" in cli("periodic", spec, "--near", "{zz: 1}", status=2).stderr
    assert "{variable: value, ...}" in cli("periodic", spec, "--near", "hello", status=2).stderr
    with pytest.raises(InputError, match=r"^periodic_orbit: zz: unknown variable"):
        periodic_orbit(spec, {"zz": 1})
