"""A cause is named only on evidence, and nothing but breakup is called breakup."""

import logging
import re

import pytest

from tests.support import CIRCLE, GAMMA, SPEC, TAU, case, has_number, mentions, numbers_in, write
from vptori_cli import continue_torus, load_system, open_run
from vptori_cli.orbits.checks.round_off import RoundOff


def kicked(force):
    equations = f"{{z': z - eps*({force}), x': x + z'}}"
    return write(f"map: {{variables: [x, z], angles: [x], equations: {equations}}}\nomega: {{value: (sqrt(5)-1)/2}}\n")


@pytest.mark.slow
def test_round_off_beside_a_separatrix(cli):
    result = cli.json("continue", write(CIRCLE.replace("0, (1)", "0, 500, (1)")), "--set", "grid.n_max=65536")
    assert (result["status"], result["eps_cr"]) == ("precision", None)
    (found,) = cli.json("bracket", result["output"], status=3)
    assert (found["exists"], found["lost"], "round-off" in found["reason"]) == (None, None, True)


def test_a_resonance_beyond_the_grid_gets_a_warning(cli):
    spec = write(CIRCLE.replace("0, (1)", "0, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 500, (1)"))
    assert mentions(cli.json("continue", spec, "--set", "grid.n_max=2048")["warning"], "resonance grid")


def test_a_formula_that_ends(cli):
    result = cli.json("continue", kicked("sqrt(1 - eps/0.0005)*sin(2*pi*x)"))
    assert (result["status"], result["eps_cr"]) == ("undefined", None)
    assert mentions(result["reason"], "z'")


def test_a_kink_is_placed(cli):
    result = cli.json("continue", kicked("abs(sin(2*pi*x))*cos(2*pi*x)"), "--set", "grid.n_max=4096")
    assert (result["status"], result["eps_cr"]) == ("not-smooth", None)
    place = float(re.search(r"\bx = ([-+.\de]*\d)", result["reason"])[1])
    assert mentions(result["reason"], "z'")
    assert abs((place + 0.25) % 0.5 - 0.25) < 0.01


def test_a_fold_is_not_breakup(cli):
    system = "{variables: [x, z], angles: [x], equations: {z': z, x': x + 1 - eps - z^2}}"
    result = cli.json("continue", write(f"map: {system}\nomega: {{value: (sqrt(5)-1)/2}}\n"))
    assert (result["status"], result["eps_cr"]) == ("fold", None)
    assert has_number(result["reason"], 1 - GAMMA, abs=1e-6)


def test_the_python_interface_reports_a_fold_too(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("vptori_cli"), "propagate", True)
    block = {"variables": ["x", "z"], "angles": ["x"], "equations": {"z'": "z", "x'": "x + 1 - eps - z^2"}}
    list(continue_torus(load_system({"map": block}), GAMMA))
    assert has_number(caplog.text, 1 - GAMMA, abs=1e-6)


@pytest.mark.slow
def test_a_fold_at_which_s_has_grown_twentyfold(cli):
    result = cli.json("continue", case("through-abc"), "--set", "grid.n_max=256")
    assert (result["status"], result["eps_cr"]) == ("fold", None)


def test_progress_shows_no_early_guess(cli):
    estimates = re.findall(r"ε_cr ~ (\S+)", cli("continue", write(CIRCLE), "--set", "grid.n_max=2048").stderr)
    assert len(estimates) > 5
    assert all(abs(float(value) - 0.9716) < 0.1 for value in estimates)


def test_other_roots_are_mentioned(cli):
    system = "{variables: [x, y], angles: [x], equations: {y': y - eps*sin(2*pi*x), x': x + 1 - y'^2}}"
    spec = write(f"map: {system}\nomega: {{value: (sqrt(5)-1)/2}}\nepsilon: {{stop: 0}}\n")
    assert re.search(r"y = 0\.618\b.*start: \{y: -0\.618", cli("continue", spec).stderr)


def test_the_free_parameters_are_shown(cli):
    assert "delta = -0.5828" in cli("continue", write(SPEC), "--set", "epsilon.stop=0").stderr


@pytest.mark.parametrize(("omega", "warned"), [("[(sqrt(5)-1)/20, 0.1]", False), ("[0.0618034, 0.1]", True)])
def test_only_a_flows_ratios_can_be_rational(cli, omega, warned):
    spec = write(f"flow: {{name: two-wave}}\nomega: {{value: {omega}}}\nepsilon: {{stop: 0}}\n")
    assert mentions(cli("continue", spec).stderr, "rational") == warned


def test_a_rough_start_runs_and_extends(cli):
    first = cli.json("continue", case("rough-start"), "--set", "grid.n_max=2048")
    result = cli.json("continue", case("rough-start"))
    assert first["last_eps"] < result["last_eps"] < 1.41966
    assert result["upper"] > 1.41940


@pytest.mark.parametrize(("name", "status"), [("sigmoid", "complete"), ("kink", "not-smooth")])
def test_a_slope_of_0_times_infinity_stops_no_run(cli, name, status):
    assert cli.json("continue", case(name), "--set", "grid.n_max=2048")["status"] == status


def test_a_start_far_from_the_integrable_case_leaves_no_noise(cli):
    result = cli.json("continue", case("noisy-start"), "--set", "epsilon.width=null")
    assert open_run(result["output"]).entries[0].convergence.grid.points < 1000
    assert 0.0046 < result["lower"] < 0.004673 < result["upper"]


def test_an_uneven_torus_that_fills_its_grid_is_not_blamed_on_round_off(cli):
    assert cli.json("continue", case("grid-not-precision"), "--set", "epsilon.width=null")["status"] == "grid-limit"


def test_a_circle_that_shrinks_onto_its_fixed_point(cli):
    result = cli.json("continue", case("collapse"))
    assert (result["status"], result["eps_cr"]) == ("collapse", None)
    assert has_number(result["reason"], TAU * abs(result["omega"][0]), abs=1e-7)


def test_a_run_does_not_jump_to_another_circle_with_its_rotation(shared_run):
    run = shared_run("dip")
    for index, entry in enumerate(run.entries):
        assert (run.torus(index).extents[0] / 2) ** 2 == pytest.approx((entry.eps - 1) ** 2 + 1e-4, rel=1e-6)
    assert run.status == "complete"


def test_advice_names_no_tolerance_that_a_spec_may_not_have():
    assert mentions(RoundOff(1e-7, "", "").advice, "solver.tolerance 1e-05")
    beyond_the_limit = RoundOff(4e-7, "", "").advice
    assert mentions(beyond_the_limit, "equations")
    assert numbers_in(beyond_the_limit) == []


def test_a_torus_without_twist(cli):
    result = cli.json("continue", case("no-twist"))
    assert (result["status"], result["eps_cr"]) == ("degenerate", None)
    assert mentions(result["reason"], "twist")


@pytest.mark.slow
def test_a_fold_at_which_newton_stalls_is_not_blamed_on_the_grid(cli):
    result = cli.json("continue", case("no-twist"), "--set", "map.parameters.a=0.326")
    assert result["status"] == "fold"
    assert has_number(result["reason"], 0.04794, abs=1e-5)


def twisted(twist, rotation="0.5"):
    equations = f"{{z': z - 0.01*eps*sin(2*pi*x), x': x + {rotation} + ({twist})*z'}}"
    system = f"map: {{variables: [x, z], angles: [x], equations: {equations}}}"
    return write(f"{system}\nomega: {{value: (sqrt(5)-1)/2}}\nepsilon: {{stop: 1}}\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("twist", "pole"), [("0.5 - eps", 0.5), ("0.3 - eps", 0.3), ("0.9 - eps", 0.9), ("(0.41 - eps)^2", 0.41)]
)
def test_a_run_does_not_step_over_a_pole(cli, twist, pole):
    result = cli.json("continue", twisted(twist), status=3)
    assert pole - 1e-2 < result["last_eps"] < pole
    assert result["eps_cr"] is None


@pytest.mark.slow
@pytest.mark.parametrize(("twist", "rotation"), [("(0.5 - eps)^2 + 0.01", "0.5"), ("1", "0.5 + sin(20*eps)/10")])
def test_a_family_that_only_turns_sharply_is_followed(cli, twist, rotation):
    assert cli.json("continue", twisted(twist, rotation))["status"] == "complete"


@pytest.mark.slow
def test_a_larger_grid_is_not_advised_when_the_last_grid_was_small(cli):
    result = cli.json("continue", write(CIRCLE.replace("0, (1)", "0, 2, 1, 1, 1, 50, (1)")))
    assert "grid.n_max=" not in str(result)


def test_a_larger_grid_is_advised_when_the_last_grid_was_full(cli):
    assert "grid.n_max=1024" in cli("continue", write(CIRCLE), "--set", "grid.n_max=512").stdout


@pytest.mark.slow
def test_a_thin_torus_is_solved_to_the_round_off_of_its_energy(cli):
    result = cli.json("continue", case("thin-torus"))
    assert result["omega"] == pytest.approx([0.1672325, 0.306664], abs=1e-6)
    assert open_run(result["output"]).entries[0].convergence.residual < 1e-11
