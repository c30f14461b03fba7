"""The key `domain` of a spec, and the conditions that bound trial orbits in the same way."""

import numpy as np
import pytest

from tests.support import CIRCLE, case, mentions, naming, write
from vptori_cli import InputError, define_system, load_system, open_run
from vptori_cli.systems.conditions import read_condition
from vptori_cli.systems.restriction import stopped_by

HENON = {"variables": ["q", "p"], "equations": {"q'": "p", "p'": "-q + 0.5*p + p^2"}}
OSCILLATOR = "flow: {variables: [x, v], time: {t: 1}, hamiltonian: (x^2 + v^2)/2, domain: {x: [null, 1]}}\n"


def test_formulas_and_a_function_have_the_same_values_in_a_domain():
    def function(points, parameters):
        x, z = points
        return x + z, np.sqrt(z) + x * (1 - x)

    keys = {"variables": ["x", "z"], "angles": ["x"], "domain": {"x": [0, 1], "z": [0, 2]}}
    formulas = load_system({"map": {**keys, "equations": {"x'": "x + z", "z'": "sqrt(z) + x*(1 - x)"}}})
    points = np.array([[0.25, 3.25, -0.75, 0.5, 0.5, 0.5, 0.5], [1, 1, 1, -1e-14, 2, -1e-9, 2.1]])
    expected = [[1.25, 4.25, 0.25, 0.5, 2.5, np.nan, np.nan], [*[1.1875] * 3, 0.25, 2**0.5 + 0.25, np.nan, np.nan]]
    for system in (formulas, define_system(function, **keys, compile=False), define_system(function, **keys).current()):
        assert system(points, {"eps": 0}) == pytest.approx(np.array(expected), abs=1e-13, nan_ok=True)


def test_a_point_on_the_boundary_has_the_derivatives_of_the_formulas():
    system = load_system({"map": {**HENON, "domain": {"p": [0, 1]}}})
    jacobians = system.jacobian(np.array([[0.0, 0.0], [1 + 1e-14, 1.1]]), {"eps": 0})
    assert jacobians[..., 0] == pytest.approx(np.array([[0, 1], [-1, 2.5]]))
    assert np.isnan(jacobians[1, 1, 1])


def test_a_bound_is_a_formula_of_constants_or_is_absent():
    block = {**HENON, "parameters": {"a": 3}, "domain": {"q": ["-2*pi", "a/2"], "p": [None, "5.0d-1"]}}
    domain = load_system({"map": block}).definition.domain
    assert np.hstack([domain.lower, domain.upper]).tolist() == [[-2 * np.pi, 1.5], [-np.inf, 0.5]]


@pytest.mark.parametrize(
    ("domain", "words"),
    [
        ("[0, 1]", "domain"),
        ("{Z: [0, 1]}", "'Z' 'z'"),
        ("{z: 1}", "z pair"),
        ("{z: [0, 1, 2]}", "z pair"),
        ("{z: [1, 0]}", "z lower"),
        ("{z: [.inf, 0]}", "z lower"),
        ("{z: [0, eps]}", "z 'eps'"),
        ("{z: [0, x]}", "z 'x'"),
        ("{z: [0, top]}", "z 'top'"),
        ("{z: [0, 1/0]}", "z"),
        ("{x: [0, 0.5]}", "x period"),
        ("{x: [0, null]}", "x period"),
    ],
)
def test_a_mistaken_domain_is_named(cli, domain, words):
    spec = write(CIRCLE.replace("chirikov", f"chirikov, domain: {domain}"))
    assert mentions(cli("continue", spec, status=2).stderr, f"domain {words}")


def test_a_parameter_that_sets_a_bound_is_not_scanned(cli):
    spec = write("map: {name: chirikov, parameters: {top: 1}, domain: {z: [0, top]}}")
    assert mentions(cli("scan", spec, "--line", "top=1:2:3", status=2).stderr, "'top' bound --set")


def test_an_orbit_of_a_flow_escapes_if_its_amplitude_exceeds_the_bound(cli):
    rows = cli.json("scan", write(OSCILLATOR), "--line", "v=0.85:1.15:4", "--length", 2000)
    assert [row["escaped"] for row in rows] == [False, False, True, True]


def test_a_condition_may_lie_on_the_boundary(cli):
    spec = write(OSCILLATOR.replace("[null, 1]", "[0, null]") + "through: {x: 1}")
    rows = cli.json("scan", spec, "--line", "v=0:1:9", "--until", "x < 0", "--length", 2000)
    assert [row["time"] for row in rows] == pytest.approx(np.pi / 2 + np.arctan(np.linspace(0, 1, 9)), abs=1e-9)


def test_a_pair_of_bounds_needs_no_space():
    system = load_system(write(OSCILLATOR.replace("[null, 1]", "[0,2]")))
    assert system.definition.written()["domain"] == {"x": [0, 2]}


@pytest.mark.slow
def test_a_saddle_on_a_wall_is_that_of_the_flow_without_a_domain(cli):
    command = ["periodic", case("gyre"), "--near", "{x: 1, y: 1}", "--eps", 0.02]
    (boxed,) = cli.json(*command, "--set", "flow.domain={x: [0, 2], y: [0, 1]}")
    assert boxed["residue"] == pytest.approx(cli.json(*command)[0]["residue"], rel=1e-8)


def test_a_run_ends_at_the_boundary_and_keeps_its_domain(cli):
    spec = write(CIRCLE.replace("chirikov", "chirikov, domain: {z: [0.58, 0.66]}"))
    assert mentions(cli("continue", spec, "-o", "run.h5").stdout, "z domain")
    run = open_run("run.h5")
    heights = run.torus(-1)(np.linspace(0, 1, 200)[None])[1]
    assert heights.min() == pytest.approx(0.58, abs=1e-4)  # Only the points of the grid are tested.
    assert run.problem.definition.written()["domain"] == {"z": [0.58, 0.66]}
    wider = cli("continue", spec, "-o", "run.h5", "--set", "map.domain.z=[0, 1]", status=2)
    assert mentions(wider.stderr, "map.domain")


def test_a_start_outside_the_domain_is_named(cli):
    said = cli("periodic", write(OSCILLATOR), "--near", "{x: 2, v: 0}", status=2).stderr
    assert mentions(said, "x domain")


def test_a_variable_is_bounded_only_once():
    with pytest.raises(InputError, match=naming("domain twice")):
        load_system(
            {
                "map": {
                    "variables": ["theta", "z"],
                    "equations": {"theta'": "z", "z'": "-theta"},
                    "domain": {"theta": [0, 1], "θ": [0, 2]},
                }
            }
        )


def test_a_condition_that_counts_turns_is_no_wall():
    system = load_system("chirikov")
    points = np.array([[-0.3, 0.3], [0.1, 0.9]])
    conditions = [read_condition(text, system.definition) for text in ("x < 0", "z > 0.5 + 0.1*sin(2*pi*x)")]
    stopped = stopped_by(system, conditions, points, {"eps": 0.5})
    assert np.isfinite(stopped(points, {"eps": 0.5})).all(0).tolist() == [True, False]


def test_a_flow_is_not_checked_beyond_the_wall_of_a_condition(cli):
    line = ["--set", "through={Z: -1.2}", "--line", "R=3.2:3.22:5", "--until", "Z < -1.25", "--length", 3000]
    times = [row["time"] for row in cli.json("scan", case("divertor"), *line)]
    assert times == pytest.approx([6.990472, 8.012423, 10.134207, 33.473775, 29.714099], abs=1e-6)
