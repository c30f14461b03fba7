import re

import numpy as np
import pytest
from scipy.optimize import least_squares

from tests.support import CIRCLE, GAMMA, case, chirikov_map, map_residual, mentions, naming, series, write
from vptori_cli import InputError, load_system, open_run, torus_through


def distance(torus, point, periods):
    """From the point to the torus, by plain NumPy and SciPy."""

    def gaps(theta):
        found = series(torus, theta.reshape(len(torus.omega), -1)) - np.array(point)[:, None]
        return found - periods[:, None] * np.rint(found / np.where(periods, periods, 1)[:, None])

    tries = np.random.default_rng(0).random((len(torus.omega), 600))
    nearest = tries[:, np.linalg.norm(gaps(tries), axis=0).argmin()]
    return np.linalg.norm(least_squares(lambda theta: gaps(theta)[:, 0], nearest, gtol=1e-15, xtol=1e-15).fun)


@pytest.mark.parametrize(
    ("name", "omega", "stop"),
    [
        ("through-henon", [0.208508186322], 1.335),
        ("gyre", [1.38110683], 0.021),
        ("hill", [0.334130631978, 0.205768438225], 0.052),
        ("through-abc", [0.246993915355, 0.128110485178], 0.58),
        ("through-bubble", [0.02113853, 0.28265729], 0.05005),
    ],
)
@pytest.mark.slow
def test_the_frequencies_of_a_long_orbit(shared_run, name, omega, stop):
    run = shared_run(name, f"epsilon.stop={stop}")
    found, first = np.array(run.problem.stated_omega), run.torus(0)
    # They hold up to a change of basis.
    turns = np.indices((5,) * len(omega)).reshape(len(omega), -1).T - 2
    basis = [turns[abs(turns @ found - value).argmin()] for value in omega]
    assert np.array(basis) @ found == pytest.approx(omega, abs=1e-8)
    assert abs(np.linalg.det(basis)) == pytest.approx(1)
    assert distance(first, run.problem.through, np.array(run.problem.definition.periods)) < 1e-8
    assert run.status == "complete"


@pytest.mark.slow
def test_resuming_extending_and_sweeping(cli):
    spec = case("through-henon")
    first = cli.json("continue", spec, "--set", "epsilon.stop=acos(0.24)")
    assert first["tori"] == 1
    assert first["resonance"]["miss"] == pytest.approx(
        abs(first["resonance"]["mode"][0] * first["omega"][0] - first["resonance"]["value"])
    )
    assert first["robust_omega"] == pytest.approx(first["omega"], abs=1e-4)
    later = cli.json("continue", spec, "--set", "epsilon.stop=1.335")
    assert (later["omega"], later["last_eps"]) == (first["omega"], 1.335)
    assert mentions(cli("continue", spec, "--set", "through.q=0.31", status=2).stderr, "through 0.31")
    swept = cli.json(
        "sweep", spec, "-o", "out", "--set", "sweep.through.q=[0.3, 0.45]", "--set", "epsilon.stop=1.329", "-j", 1
    )
    assert [row["omega1"] for row in swept["cases"]] == pytest.approx([0.208508186322, 0.204541917633], abs=1e-8)


@pytest.mark.slow
def test_one_torus_needs_no_free_parameter():
    def bubble(x, y, z, eps=0.05, mu=-2.4):
        z = z - eps + mu * y + x**2 + x * y / 2 + y**2 / 2
        return x + y, y + z, z

    equations = {"z'": "z - eps + mu*y + x^2 + x*y/2 + y^2/2", "y'": "y + z'", "x'": "x + y"}
    system = load_system({"variables": list("xyz"), "parameters": {"eps": 0.05, "mu": -2.4}, "equations": equations})
    torus = torus_through(system, {"x": 0, "y": 0.3, "z": 0})
    assert dict(torus.parameters) == pytest.approx({"eps": 0.05, "mu": -2.4}, abs=1e-8)
    assert map_residual(bubble, torus) < 1e-11
    assert distance(torus, (0, 0.3, 0), np.zeros(3)) < 1e-8


def test_a_circle_in_a_thin_band_between_islands():
    torus = torus_through(load_system("chirikov"), {"x": 0, "z": 0.6604976}, eps=0.9)
    assert (torus.chain.period, torus.winding.tolist()) == (1, [[1], [0]])
    x, z, turns = 0.0, 0.6604976, []
    for _ in range(20_000):
        x, z = chirikov_map(x, z, eps=0.9)
        turns.append(z)
    assert torus.omega == pytest.approx([np.average(turns, weights=np.hanning(20_000) ** 2)], abs=1e-8)


def test_a_rotational_circle():
    torus = torus_through(load_system("chirikov"), {"x": 0, "z": 0.6565}, eps=0.5)
    assert torus.winding.tolist() == [[1], [0]]
    assert map_residual(chirikov_map, torus) < 2e-12


@pytest.mark.parametrize(
    ("point", "eps", "fate"),
    [
        ((0.5, 0.01), 0.9, "chaotic"),
        ((0, 0.5), 0.5, "periodic 2"),
    ],
)
def test_other_fates_and_a_point_that_works(cli, point, eps, fate):
    text = f"map: {{name: chirikov}}\nepsilon: {{start: {eps}, stop: {eps}}}\ngrid: {{n_max: 8192}}\n"
    message = cli("continue", write(text + "through: {{x: {}, z: {}}}".format(*point)), status=2).stderr
    assert mentions(message, fate)
    advice = re.findall(r"through: \{.*\}", message)
    assert advice or mentions(message, "scan")
    for advised in advice:
        assert open_run(cli.json("continue", write(text + advised))["output"]).status == "complete"


def test_an_escape():
    with pytest.raises(InputError, match=naming("through escapes scan")):
        torus_through(load_system(case("through-henon"), continued="alpha"), {"q": 3, "p": 0})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CIRCLE + "through: {x: 0, z: 0.3}", "through omega"),
        ("map: {name: chirikov}\nthrough: {x: 0}", "spec.yaml:2 through z"),
        ("map: {name: chirikov}\nthrough: {x: 0, y: 1}", "through.y x z"),
    ],
)
def test_a_bad_point(cli, text, cause):
    assert mentions(cli("continue", write(text), status=2).stderr, cause)


def test_a_noble_number_that_is_no_better_is_not_offered(cli):
    spec = write(f"map: {{name: chirikov}}\nthrough: {{x: 0, z: {GAMMA + 1e-7}}}\nepsilon: {{stop: 0}}")
    offer = re.compile(r"through: \{")  # an offer ends with a point on the more robust circle
    assert not offer.search(cli("continue", spec).stderr)
    assert offer.search(cli("continue", spec, "--force", "--set", f"through.z={34 / 55 + 1e-7}").stderr)
