"""Orbits that do not exist, orbits that are degenerate or very unstable, and systems that have no tori to compute."""

import math

import numpy as np
import pytest

from tests.support import TAU, case, chirikov_map, mentions, naming, write
from vptori_cli import InputError, define_system, load_system, manifolds, periodic_chain, periodic_orbit

TORUS_MAP = "map: {variables: [x, p], angles: [x, p], period: 2*pi, equations: {p': p + eps*sin(x), x': x + p'}}\n"
RING = """
map:
  variables: [x, px, y, py, s, dp]
  definitions: {a: 2*pi*0.31, b: 2*pi*0.32, u: px + 1e-4 + x^2 - y^2, w: py - 2*x*y}
  equations:
    x': x*cos(a) + 20*u*sin(a)
    px': u*cos(a) - x*sin(a)/20
    y': y*cos(b) + 30*w*sin(b)
    py': w*cos(b) - y*sin(b)/30
    dp': dp - 1e-4*sin(10*s)
    s': s + 0.5*dp'
"""
EARTH_AND_MOON = """
flow:
  variables: [x, y, z, px, py, pz]
  parameters: {mu: 0.0121505856}
  definitions: {earth: sqrt((x+mu)^2 + y^2 + z^2), moon: sqrt((x-1+mu)^2 + y^2 + z^2)}
  hamiltonian: (px^2 + py^2 + pz^2)/2 + y*px - x*py - (1-mu)/earth - mu/moon
"""
HALO = "{x: 1.021335, y: 0, z: -0.181619, px: 0, py: 0.919579, pz: 0}"


def kicked(force, angles=()):
    equations = {"y'": f"y + {force}", "x'": "x + y'"}
    return load_system({"map": {"variables": ["x", "y"], "angles": list(angles), "equations": equations}})


def forced(hamiltonian):
    return load_system({"flow": {"variables": ["x", "p"], "time": {"t": "2*pi"}, "hamiltonian": hamiltonian}})


@pytest.mark.parametrize("x", [1, 6, 12])
@pytest.mark.parametrize("force", ["-x*exp(-x^2)", "-x/(1 + x^2)^8"])
def test_a_tiny_force_makes_no_fixed_point(force, x):
    try:
        outcome = periodic_orbit(kicked(force), {"x": x, "y": 0}).points[:, 0] == pytest.approx([0, 0], abs=1e-12)
    except InputError as error:
        outcome = mentions(str(error), "converge")
    assert outcome


@pytest.mark.parametrize("force", ["1 - tanh(x)", "x^2 + 1e-13", "1e-20"])
def test_a_force_with_no_zero_has_no_fixed_point(force):
    with pytest.raises(InputError, match="converge"):
        periodic_orbit(kicked(force), {"x": 0.5, "y": 0})


def test_a_long_step_to_where_the_force_is_rounded_to_zero_finds_no_fixed_point():
    with pytest.raises(InputError, match="converge"):
        periodic_orbit(kicked("1 - tanh(x)"), {"x": -1.8997593681549787, "y": -1.5152130227146956})


@pytest.mark.parametrize("eps", [0.1, 1e-7])
def test_an_oscillator_that_is_forced_at_resonance_has_no_orbit(cli, eps):
    spec = write("flow: {variables: [x, p], time: {t: 2*pi}, equations: {x': -p, p': x + eps*cos(t)}}")
    assert cli.json("periodic", spec, "--near", "{x: 0.1, p: 0}", "--eps", eps, status=3) == []


def test_an_oscillator_near_resonance_has_its_large_orbit():
    orbit = periodic_orbit(forced("p^2/2 + 1.000001*x^2/2 - x*cos(t)"), {"x": 0.1, "p": 0})
    assert orbit.points[0, 0] == pytest.approx(1e6, rel=1e-7)


def test_a_tiny_net_flux_leaves_no_chain():
    with pytest.raises(InputError, match="flux"):
        periodic_chain(kicked("1e-11", "x"), "1/3")


@pytest.mark.parametrize("centre", [0, 0.3])
@pytest.mark.parametrize(("period", "eps"), [(2, 4), (3, 3), (4, 2)])
def test_a_fixed_point_at_a_bifurcation_has_no_longer_period(period, eps, centre):
    system = kicked(f"-eps*sin(2*pi*(x - {centre}))/(2*pi)", "x")
    with pytest.raises(InputError, match=naming(f"period 1 {period}")):
        periodic_orbit(system, {"x": centre + 0.02, "y": 0.04}, period, eps)


def test_an_orbit_just_past_its_bifurcation_is_found():
    # The orbit is ±(x, 2x), where 4x = ε sin(2πx)/2π.
    orbit = periodic_orbit(load_system("chirikov"), {"x": 0.02, "z": 0.04}, 2, 4 + 1e-7)
    assert orbit.points[0, 0] == pytest.approx(math.sqrt(6e-7 / 4) / TAU, rel=1e-5)


@pytest.mark.parametrize("centre", [0, 0.7])
@pytest.mark.parametrize("power", [2, 3, 5])
def test_a_multiple_root_is_parabolic(power, centre):
    orbit = periodic_orbit(kicked(f"-(x - {centre})^{power}"), {"x": centre + 0.2, "y": 0.01})
    assert orbit.points[:, 0] == pytest.approx([centre, 0], abs=1e-6)
    assert orbit.stability == "parabolic"


@pytest.mark.parametrize(("rotation", "eps"), [("2/5", 0.95), ("1/3", 0.9), ("3/8", 0.6)])
def test_the_orbits_of_an_integrable_map_are_parabolic(rotation, eps):
    suris = kicked("-atan(eps*sin(2*pi*x)/(1 + eps*cos(2*pi*x)))/pi", "x")
    for orbit in periodic_chain(suris, rotation, eps).orbits:
        assert orbit.stability == "parabolic"
        x, y = orbit.points[:, 0]
        assert periodic_orbit(suris, {"x": x + 1e-3, "y": y}, orbit.period, eps).stability == "parabolic"


@pytest.mark.parametrize(("turns", "period"), [(2, 5), (1, 7), (5, 12), (13, 34)])
def test_a_map_with_no_force_has_families_of_every_period(turns, period):
    orbit = periodic_orbit(kicked("0*x", "x"), {"x": 0.3, "y": turns / period + 0.001}, period)
    assert (orbit.stability, orbit.turns) == ("parabolic", {"x": turns})


def test_a_thin_chain_closes_and_has_the_residues_of_multiple_shooting():
    chain = periodic_chain(load_system("chirikov"), "13/21", 0.3)
    assert [orbit.residue for orbit in chain.orbits] == pytest.approx([4.167e-12, -4.167e-12], rel=0.05, abs=0)
    assert max(orbit.residual for orbit in chain.orbits) < 1e-13


def test_an_unforced_pendulum_has_a_parabolic_family():
    orbit = periodic_orbit(forced("p^2/2 - 2*cos(x)"), {"x": 2.1, "p": 0})
    assert (orbit.stability, abs(orbit.points[0, 0]) > 2) == ("parabolic", True)


def test_the_middle_multipliers_of_a_very_unstable_orbit():
    helpers = {"u": "(x + y)/2", "v": "(x - y)/2", "f": "10 - u^2 - 0.05*v^2", "g": "(0.8 - 0.1*u)*v"}
    equations = {"x'": "f + g - X", "y'": "f - g - Y", "X'": "x", "Y'": "y"}
    system = load_system({"map": {"variables": list("xyXY"), "definitions": helpers, "equations": equations}})
    guess = dict(zip("xyXY", np.repeat([-3.292206199964579, 3.341243502181639], 2), strict=True))
    orbit = periodic_orbit(system, guess, 20)
    across = np.linalg.multi_dot([[[0.8 - 0.1 * u, -1], [1, 0]] for u in orbit.points[0, ::-1]])
    assert orbit.stability == "partially hyperbolic"
    expected = [6.016694e15, -0.9934346 + 0.1144014j, -0.9934346 - 0.1144014j, 1 / 6.016694e15]
    assert orbit.multipliers == pytest.approx(expected, rel=1e-6, abs=0)
    x, y, big_x, big_y = orbit.eigenvectors[:, 1]
    assert [x + y, big_x + big_y] == pytest.approx([0, 0], abs=1e-12)
    assert across @ [x, big_x] == pytest.approx(orbit.multipliers[1] * np.array([x, big_x]), abs=1e-12)


@pytest.mark.parametrize("w", [3, 5, 8])
def test_a_strong_saddle(w):
    orbit = periodic_orbit(forced(f"p^2/2 - {w}^2*x^2/2 + 0.1*x*cos(t)"), {"x": 0, "p": 0})
    assert orbit.points[:2, 0] == pytest.approx([0.1 / (1 + w * w), 0], abs=1e-13)
    assert orbit.multipliers == pytest.approx(np.exp([TAU * w, -TAU * w]), rel=1e-8, abs=0)
    assert orbit.eigenvectors[1] / orbit.eigenvectors[0] == pytest.approx([w, -w])
    assert (orbit.period, orbit.stability, orbit.residual < 1e-12) == (1, "hyperbolic", True)


@pytest.mark.slow
def test_a_steady_flow_keeps_the_middle_multipliers_of_one_long_return():
    hamiltonian = "J + (px^2 - 25*x^2)/2 + (py^2 + 0.09*y^2)/2 + x*y"
    block = {"variables": ["a", "x", "y", "J", "px", "py"], "angles": ["a"], "period": "2*pi"}
    system = load_system({"flow": block | {"hamiltonian": hamiltonian}})
    orbit = periodic_orbit(system, dict.fromkeys(block["variables"], 0) | {"J": 1})
    rate, frequency = np.sqrt(abs(np.linalg.eigvalsh([[-25, 1], [1, 0.09]])))
    assert orbit.multipliers[0] == pytest.approx(math.exp(TAU * rate), rel=1e-7)
    assert orbit.multipliers[1:3].real == pytest.approx([math.cos(TAU * frequency)] * 2, abs=1e-8)
    assert orbit.stability == "partially hyperbolic"


def test_the_eigenvectors_are_in_the_variables_of_the_user(cli):
    spec = write("map: {variables: [x, p], equations: {p': p + 1e-6*(x - 3), x': x + 1e6*p'}}")
    (orbit,) = cli.json("periodic", spec, "--near", "{x: 3.1, p: 0}")
    for (value, _), vector in zip(orbit["multipliers"], orbit["eigenvectors"], strict=True):
        x, p = complex(*vector["x"]), complex(*vector["p"])
        assert [2 * x + 1e6 * p, 1e-6 * x + p] == pytest.approx([value * x, value * p], rel=1e-9)
        assert math.hypot(x.real, p.real) == pytest.approx(1)


@pytest.mark.parametrize(("u", "v"), [(1e-3, 1e-3), (1e-9, 1e-20), (1e12, 1)])
def test_a_chain_about_a_centre_in_other_units(u, v):
    helpers = {"s": "sqrt(1 - 0.24^2)", "a": f"q/{u}", "b": f"p/{v} - a^2"}
    equations = {"q'": f"{u}*(0.24*a - s*b)", "p'": f"{v}*(s*a + 0.24*b)"}
    system = load_system({"map": {"variables": ["q", "p"], "definitions": helpers, "equations": equations}})
    chain = periodic_chain(system, "1/5")
    assert [orbit.residue for orbit in chain.orbits] == pytest.approx([0.060238, -0.043768], abs=1e-6)
    assert chain.flux == pytest.approx(0.00610999537 * u * v, rel=1e-8, abs=0)


def test_a_map_of_the_torus(cli):
    spec = write(TORUS_MAP)
    (orbit,) = cli.json("periodic", spec, "--near", "{x: 3.1, p: 3.1}", "--period", 2, "--eps", 1)
    assert np.array([list(point.values()) for point in orbit["points"]]) / np.pi == pytest.approx(
        np.array([[1, 1], [0, 1]])
    )
    assert (orbit["residue"], orbit["turns"]) == (pytest.approx(1 / 4), {"x": 1, "p": 0})
    # An accelerator mode is periodic only on the torus.
    (mode,) = cli.json("periodic", spec, "--near", "{x: 1.8, p: 0}", "--eps", 6.5)
    assert (math.sin(mode["points"][0]["x"]), mode["turns"]["p"]) == (pytest.approx(TAU / 6.5), 1)
    assert cli.json("periodic", spec, "--rotation", "3/5", "--eps", 0.9)[0]["residue"] == pytest.approx(0.1644060571)


def test_a_scan_of_a_map_of_the_torus_is_that_of_the_cylinder(cli):
    arguments = "--line", "p=2:4.4:4", "--eps", 0.5
    on_torus = cli.json("scan", write(TORUS_MAP), *arguments)
    assert on_torus == cli.json("scan", write(TORUS_MAP.replace("angles: [x, p]", "angles: [x]")), *arguments)


def test_the_cat_map():
    block = {"variables": ["x", "y"], "angles": ["x", "y"], "equations": {"x'": "2*x + y", "y'": "x + y"}}
    orbit = periodic_orbit(load_system({"map": block}), {"x": 0.79, "y": 0.61}, 2)
    assert orbit.points == pytest.approx(np.array([[0.8, 0.2], [0.6, 0.4]]))
    assert orbit.residue == pytest.approx(-5 / 4)


def test_the_closed_orbit_of_a_storage_ring(cli):
    (orbit,) = cli.json("periodic", write(RING), "--near", "{x: 0, px: 0, y: 0, py: 0, s: 0, dp: 0}")
    assert list(orbit["points"][0].values()) == pytest.approx([6.82767395e-4, -5.0233086e-5, 0, 0, 0, 0], abs=1e-12)
    assert sorted(real for real, _ in orbit["multipliers"])[::2] == pytest.approx([-0.4443129, -0.3554281, 0.99975])
    assert orbit["stability"] == "elliptic"


@pytest.mark.slow
def test_a_halo_orbit(cli):
    (orbit,) = cli.json("periodic", write(EARTH_AND_MOON), "--near", HALO)
    expected = [[-2.139937, 0], [0.689867, 0.723937], [0.689867, -0.723937], [-0.467303, 0]]
    assert orbit["time"] == pytest.approx(1.5020555, abs=1e-7)
    assert np.array(orbit["multipliers"]) == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.slow
def test_a_scan_in_three_degrees_of_freedom_finds_three_frequencies(cli):
    flow = "flow: {variables: [x, y, z, u, v, w], hamiltonian: (u^2 + v^2 + w^2 + x^2 + 2*y^2 + 3*z^2)/2 + x*y*z/100}\n"
    spec = write(flow + "through: {x: 0.1, y: 0.1, z: 0.1, u: 0, v: 0, w: 0.1}")
    for row in cli.json("scan", spec, "--line", "x=0.09:0.1:2"):
        assert row["kind"] == "torus"
        assert np.sort(np.abs(row["omega"])) * TAU == pytest.approx(np.sqrt([1, 2, 3]), rel=1e-4)


@pytest.mark.parametrize(
    ("spec", "named"),
    [
        (RING + "through: {x: 0.001, px: 0, y: 0.001, py: 0, s: 0, dp: 0}", "variables codimension"),
        (EARTH_AND_MOON + f"through: {HALO}", "freedom codimension"),
        (TORUS_MAP + "omega: {value: (sqrt(5) - 1)/2}", "p angles"),
    ],
    ids=["ring", "halo", "torus"],
)
def test_the_tori_of_these_systems_are_still_refused(cli, spec, named):
    assert mentions(cli("continue", write(spec), status=2).stderr, named)


def standard_map_within(low, high):
    def function(points, parameters):
        assert ((low <= points[1]) & (points[1] <= high)).all()
        return chirikov_map(*points, **parameters)

    return define_system(function, ["x", "z"], ["x"], domain={"z": (low, high)}, compile=False)


@pytest.mark.parametrize("guess", [{"x": 0.5, "z": 0}, {"x": 0.47, "z": 0.02}, {"x": 0.53, "z": 0}])
def test_a_saddle_on_the_boundary_of_a_domain(guess):
    orbit = periodic_orbit(standard_map_within(0, 1), guess, eps=1.5)
    assert orbit.points[:, 0] == pytest.approx([0.5, 0], abs=1e-12)
    assert orbit.residue == pytest.approx(-1.5 / 4)


def test_a_chain_in_a_domain_that_leaves_out_the_origin():
    assert periodic_chain(standard_map_within(0.3, 0.9), "3/5", eps=0.9).flux == pytest.approx(0.000251408, rel=1e-5)


@pytest.mark.slow
def test_a_saddle_on_a_wall():
    calls = []

    def gyre(points, parameters):
        calls.append(1)
        x, y, t = points
        assert ((y >= 0) & (y <= 1)).all()
        s = parameters["eps"] * np.sin(TAU * t / 10)
        f, slope = np.pi * (s * x * x + (1 - 2 * s) * x), 2 * s * x + 1 - 2 * s
        return -0.1 * np.pi * np.sin(f) * np.cos(np.pi * y), 0.1 * np.pi * np.cos(f) * np.sin(np.pi * y) * slope

    system = define_system(
        gyre, kind="flow", variables=["x", "y"], time={"t": 10}, domain={"x": (0, 2), "y": (0, 1)}, compile=False
    )
    orbit = periodic_orbit(system, {"x": 1, "y": 1}, eps=0.1)
    assert orbit.points[:2, 0] == pytest.approx([0.9549, 1], abs=1e-4)
    assert len(calls) < 20_000


@pytest.mark.slow
def test_the_lobes_of_a_saddle_in_small_units():
    areas = []
    for u in (1, 1e-8):
        system = kicked(f"x - x^2/{u}")
        areas.append(manifolds(system, periodic_orbit(system, {"x": 0, "y": 0})).turnstiles[0].area / u**2)
    assert areas[1] == pytest.approx(areas[0], rel=1e-6)


@pytest.mark.parametrize("rotation", ["1/200001", "1/" + "9" * 30, "9" * 5000 + "/7"], ids=range(3))
def test_a_huge_rotation_number_is_told_the_limit(cli, rotation):
    assert mentions(cli("periodic", case("chirikov"), "--rotation", rotation, status=2).stderr, "200,000")
