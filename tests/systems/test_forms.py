"""Each way of writing a system, against an explicit twin or against SciPy."""

import numpy as np
import pytest
import yaml
from scipy import integrate, optimize, special

from tests.support import GAMMA, GOLDEN_BREAKUP, TAU, case, flow_error, map_residual, mentions, naming, write
from vptori_cli import InputError, continue_torus, fit_epscr, load_system, open_run, verify
from vptori_cli.orbits.integrate.methods import single_steps
from vptori_cli.tori.analysis.section import section


def assert_meets(run, low, high, within):
    fit = fit_epscr(run)
    assert fit.last_eps < high
    assert max(fit.lower, low) < min(fit.upper, high)
    assert fit.eps_cr == pytest.approx(low, rel=within)


def test_a_forced_hamiltonian(shared_run):
    run = shared_run("pendulum", "grid.n_max=96")
    torus, system = run.torus(12), load_system(case("pendulum"))
    assert flow_error(lambda x, p, t: TAU * np.array([p, torus.eps * (np.sin(x) + np.sin(x - t)), 1]), torus) < 1e-9
    assert_meets(run, 0.027586, 0.027592, 0.03)
    assert verify(system, torus).rotation_error < 1e-10

    # A stroboscopic section lies on the torus's curve at t = 0.
    x, p = section(system, torus).on
    theta = np.linspace(0, 1, 4000)
    curve = torus(np.array([theta, np.full(4000, -torus.mean[2] / TAU)]))
    assert p == pytest.approx(np.interp(x, curve[0], curve[1], period=TAU), abs=1e-5)


def test_an_implicit_map(shared_run):
    def explicit(x, psi, K):
        b = psi - 1 - K / TAU * np.sin(TAU * x)
        psi = (b + np.sqrt(b * b + 4 * psi)) / 2
        return x + (2 - psi) * (2 - 2 * psi + psi**2) / 4 - K / TAU**2 * np.cos(TAU * x) / (1 + psi) ** 2, psi

    run, system = shared_run("tokamap", "grid.n_max=4096"), load_system(case("tokamap"), continued="K")
    assert map_residual(explicit, run.torus()) < 3e-12
    assert_meets(run, 3.41167, 3.41259, 0.01)
    points = np.random.default_rng(0).uniform(0.1, 1, (2, 50))
    slopes = [np.imag(explicit(*(points + 1e-30j * unit), 3.0)) / 1e-30 for unit in np.eye(2)[..., None]]
    assert system.jacobian(points, {"K": 3.0}) == pytest.approx(np.stack(slopes, 1), abs=1e-13)


def test_keplers_equation(shared_run):
    run, e = shared_run("spin-orbit", "grid.n_max=160"), 0.31675287
    torus = run.torus(6)

    def velocity(x, y, t):
        anomaly = optimize.brentq(lambda a: a - e * np.sin(a) - t, t - 1, t + 1, xtol=1e-15)
        true = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(anomaly / 2))
        return TAU * np.array([2 * y, -torus.eps * np.sin(x - 2 * true) / (1 - e * np.cos(anomaly)) ** 3, 1])

    assert flow_error(velocity, torus, 1.0) < 1e-9
    assert_meets(run, 0.01311, 0.01326, 0.05)


def test_a_density(shared_run):
    run = shared_run("cylinder", "grid.n_max=128")
    torus = run.torus(8)

    def velocity(u, v, r):
        a, b, eps = 2 * u - v, 3 * u - 2 * v, torus.eps
        rates = (
            1 - r**2 / 2 + eps * (2 * np.cos(a) + 3 * r * np.cos(b)),
            1,
            eps * r * (2 * np.sin(a) + 3 * r * np.sin(b)),
        )
        return TAU * np.array(rates)

    assert flow_error(velocity, torus) < 1e-9
    assert_meets(run, 0.0008772, 0.0008779, 0.03)


def test_a_driven_angle(shared_run):
    def step(x, y, z, eps, **_):
        z = z - eps / TAU * (np.sin(TAU * x) + np.sin(TAU * (x - y)) / 2)
        return x + z, y + 0.7548776662466927, z

    run = shared_run("driven", "grid.n_max=160")
    assert map_residual(step, run.torus()) < 3e-12
    assert_meets(run, 0.3376, 0.3430, 0.05)


def test_a_bessel_function_of_a_parameter(shared_run):
    truth = GOLDEN_BREAKUP / special.j0(1.5)
    assert_meets(shared_run("gyroaveraged", "grid.n_max=4096"), truth, truth + 1e-9, 0.01)


@pytest.mark.slow
def test_a_shearless_circle(shared_run):
    def step(x, y, a, b):
        y = y - b * np.sin(TAU * x)
        return x + a * (1 - y**2), y

    run = shared_run("nontwist", "grid.n_max=131072", "keep=1")
    assert map_residual(step, run.torus()) < 3e-12
    assert run.torus().eps > 0.74
    assert run.torus().parameters["a"] == pytest.approx(0.686049, abs=1e-3)
    assert_meets(run, 0.742493, 0.742494, 0.003)


FUNCTIONS = {
    "besselj(1, x)": special.j1,
    "bessely(0, x)": special.y0,
    "besseli(2, x)": lambda x: special.iv(2, x),
    "besselk(1, x)": special.k1,
    **{f"{name}(x)": getattr(special, name) for name in ("erf", "erfc", "ellipk", "ellipe", "cbrt")},
    "log2(x)": np.log2,
    "acot(x)": lambda x: np.arctan(1 / x),
    "sinc(x)": lambda x: np.sin(x) / x,
}


@pytest.mark.parametrize("text", FUNCTIONS)
def test_special_functions_of_a_variable(text):
    system = load_system({"variables": ["x", "z"], "equations": {"x'": "x", "z'": f"z + {text}"}})
    x, function = np.linspace(0.05, 0.9, 9), FUNCTIONS[text]
    points, slopes = np.array([x, 0 * x]), (function(x + 1e-6) - function(x - 1e-6)) / 2e-6
    moves, _ = single_steps(system, np.zeros(1), points, np.zeros((2, 0, 9)))
    assert moves[1] == pytest.approx(function(x), rel=1e-13)
    assert system.jacobian(points, {"eps": 0})[1, 0] == pytest.approx(slopes, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "setting", "cause"),
    [
        ("froeschle", "method=adaptive", "codimension 2"),
        ("cylinder", "flow.density=r^2", "flow.density divergence"),
        ("cylinder", "flow.density=null", "flow.equations divergence density"),
        ("pendulum", "flow.time={t: 3}", "flow.time t 3"),
        ("pendulum", "flow.time=null", "flow.hamiltonian t time"),
        ("pendulum", "flow.equations={x': p}", "hamiltonian equations"),
        ("pendulum", "omega.value=[(sqrt(5)-1)/2, 1]", "omega.value 1 forcing"),
        ("driven", "omega.farey=rrl", "0.754877666246693 0.324717957244746"),
        ("spin-orbit", "flow.unknowns.E.equation=E^2 + 1 = sin(t)/2", "E root"),
    ],
)
def test_faults_are_named(cli, name, setting, cause):
    assert mentions(cli("continue", case(name), "--set", setting, status=2).stderr, cause)


def test_a_root_that_turns_singular_is_not_breakup(cli):
    system = {
        "variables": ["x", "z"],
        "angles": ["x"],
        "equations": {"z'": "z - eps*u*sin(2*pi*x)/100", "x'": "x + z'"},
    }
    system["unknowns"] = {"u": {"equation": "u^2 = 1 - 2*eps*cos(2*pi*x)", "guess": 1}}
    spec = write(yaml.safe_dump({"map": system, "omega": {"value": GAMMA}, "grid": {"n_max": 2048}}))
    result = cli.json("continue", spec)
    assert (result["status"], result["eps_cr"]) == ("undefined", None)
    assert mentions(result["reason"], "u")
    assert 0.49 < result["last_eps"] <= 0.5


def test_coupled_unknowns():
    unknowns = {"u": {"equation": "u + v^3 = x", "guess": "x"}, "v": {"equation": "v = u/2"}}
    system = load_system({"variables": ["x", "z"], "unknowns": unknowns, "equations": {"x'": "u", "z'": "v"}})
    assert system([3.0, 0.0], {"eps": 0}) == pytest.approx([2, 1], abs=1e-15)
    with pytest.raises(InputError, match=naming("eps depend")):
        next(continue_torus(system, GAMMA))


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_root_is_as_exact_in_any_units(scale):
    kepler = {"equation": f"u/{scale} - 0.6*sin(u/{scale}) = x", "guess": f"x*{scale} + 0.1*{scale}"}
    equations = {"x'": f"u/{scale}", "z'": "z"}
    system = load_system({"variables": ["x", "z"], "unknowns": {"u": kepler}, "equations": equations})
    x = np.array([0.0, 1e-20, 0.3, 2.5])
    exact = [optimize.brentq(lambda u, x=x: u - 0.6 * np.sin(u) - x, -1, 4, xtol=1e-17) for x in x]
    assert system([x, 0 * x], {"eps": 0})[0] == pytest.approx(exact, abs=1e-14)


def test_coupled_unknowns_in_different_units():
    unknowns = {"u": {"equation": "u/1e9 + (v*1e9)^3 = x", "guess": "1e9*x"}, "v": {"equation": "v = u/2e18"}}
    system = load_system({"variables": ["x", "z"], "unknowns": unknowns, "equations": {"x'": "u", "z'": "v"}})
    assert system([3.0, 0.0], {"eps": 0}) == pytest.approx([2e9, 1e-9], rel=1e-14, abs=0)


@pytest.mark.parametrize(("name", "centre"), [("far-root", 0.1), ("cylinder", 0.0)])
def test_the_root_nearest_to_the_guess_is_taken(shared_run, name, centre):
    radius = shared_run(name, "epsilon.stop=0").torus().mean[2]
    assert radius == pytest.approx(centre + (2 - 2 * GAMMA) ** 0.5, abs=1e-10)


def test_a_flow_with_no_angles_is_cut_by_a_plane(shared_run):
    torus, system = shared_run("hill", "epsilon.stop=0.052").torus(), load_system(case("hill"))
    found = section(system, torus)
    assert len(found.levels) == 1
    # A section of a 2-torus is a curve, so halving the cells doubles those that it meets. An area would quadruple them.
    scaled = (found.on.T - found.on.min(1)) / np.ptp(found.on, axis=1)
    coarse, fine = (len(np.unique(np.floor(cells * scaled), axis=0)) for cells in (16, 32))
    assert fine < 2.5 * coarse


def test_a_parameter_in_a_period(cli):
    def run(*settings):
        return cli.json(
            "continue", case("duffing"), "--force", "--set=epsilon.stop=0.1", *map("--set={}".format, settings)
        )

    assert run("flow.parameters.w=1.1")["omega"] == run("flow.parameters.w=1.1", "flow.time={t: 2*pi/1.1}")["omega"]
    assert mentions(cli("continue", case("duffing"), "--set", "epsilon.parameter=w", status=2).stderr, "period w")
    assert mentions(cli("scan", case("duffing"), "--line", "w=1:2:3", status=2).stderr, "--line w period")


def test_an_angle_from_atan2(shared_run):
    reduced, lifted = (shared_run(name, "epsilon.stop=2.02").torus() for name in ("atan2", "grid-not-precision"))
    assert abs(reduced.omega) == pytest.approx([0.12644892104], abs=1e-11)
    assert reduced.extents == pytest.approx(lifted.extents, rel=1e-9)


def test_an_angle_from_atan2_that_advances_by_about_half_a_turn(cli):
    omega = 0.5 + (GAMMA - 0.5) / 20
    equations = {"z'": "z - eps*sin(x)", "x'": "atan2(sin(x + z'), cos(x + z'))"}
    spec = {"map": {"variables": ["x", "z"], "angles": ["x"], "period": "2*pi", "equations": equations}}
    spec |= {"omega": {"value": omega}, "epsilon": {"stop": 0.1}}
    torus = open_run(cli.json("continue", write(yaml.safe_dump(spec)))["output"]).torus()
    x, z = torus(0.0)
    for _ in range(100):
        z -= 0.1 * np.sin(x)
        x += z
    end = torus(100 * omega)
    assert [np.cos(x), np.sin(x), z] == pytest.approx([np.cos(end[0]), np.sin(end[0]), end[1]], abs=1e-8)


def test_the_shearless_torus_of_a_jet(shared_run):
    torus = shared_run("bickley", "epsilon.stop=0.1").torus()
    speed, eps = torus.parameters["U"], torus.eps

    def rotation(start, periods=150):
        def velocity(t, point):
            x, y = point
            waves, slope = np.cos(x) + np.cos(2 * x + t), np.sin(x) + 2 * np.sin(2 * x + t)
            return [(speed - 2 * eps * np.tanh(y) * waves) / np.cosh(y) ** 2 - 0.3, eps * slope / np.cosh(y) ** 2]

        times = start[2] + 2 * np.pi * np.arange(periods + 1)
        x = integrate.solve_ivp(velocity, times[[0, -1]], start[:2], "DOP853", times, rtol=1e-10, atol=1e-10).y[0]
        t = (np.arange(periods) + 0.5) / periods
        return np.average(np.diff(x), weights=np.exp(-1 / (t * (1 - t)))) / (2 * np.pi)

    below, on, above = (rotation(torus(np.array([0.1, 0.0])) + np.array([0, dy, 0])) for dy in (-0.01, 0, 0.01))
    assert on == pytest.approx(GAMMA, abs=1e-7)
    assert abs(above - below) < 0.05 * (on - above)  # so it is the fastest, to within an 80th of that step
