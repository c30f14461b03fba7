"""No result depends on the units in which a system is written."""

import json
import re
import zlib

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.rescaling import rescaled, written_spec
from tests.support import (
    CIRCLE,
    GAMMA,
    GOLDEN_BREAKUP,
    TAU,
    case,
    chirikov_map,
    map_residual,
    mentions,
    naming,
    standard_map,
    write,
)
from vptori_cli import (
    InputError,
    bracket,
    continue_torus,
    define_system,
    farey,
    fit_epscr,
    load_system,
    open_run,
    run_spec,
    stretch,
    torus_through,
    verify,
)
from vptori_cli.cli.app import app
from vptori_cli.runs.lifecycle.entries import samples_of
from vptori_cli.tori.start import orbits as launch


def in_random_units(name, *settings):
    """The example's spec file in units that depend on its name alone, and the factors."""
    other = rescaled(written_spec(case(name), "epsilon.width=null", *settings), zlib.crc32(name.encode()))
    return write(json.dumps(other.spec), "other.yaml"), other


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("spiral", "epsilon.stop=0.01"),
        ("nontwist", "epsilon.stop=0.3"),
        ("tokamap", "grid.n_max=4096"),
        ("henon", "grid.n_max=2048"),
        ("tube", "epsilon.stop=0.0005"),
        ("abc-flow", "epsilon.stop=0.05"),
        ("cylinder", "epsilon.stop=0.0003"),
        ("spin-orbit", "epsilon.stop=0.002"),
        ("gyre", "epsilon.stop=0.021"),
        ("hill", "epsilon.stop=0.052"),
    ],
)
@pytest.mark.slow
def test_a_run_in_random_units(shared_run, name, setting):
    spec, other = in_random_units(name, setting)
    plain, run = shared_run(name, setting), run_spec(spec)
    assert run.status == plain.status
    assert np.array(run.problem.omega) / other.rate == pytest.approx(plain.problem.omega, abs=1e-8)
    assert run.entries[-1].eps / other.eps == pytest.approx(plain.entries[-1].eps, rel=0.01)

    index, definition = -1 if run.status == "complete" else 0, plain.problem.definition
    torus, expected = run.torus(index), plain.torus(index)
    for free in definition.own_free:
        assert torus.parameters[free] / other.factors[free] == pytest.approx(expected.parameters[free], abs=1e-9)
    factors = np.array([other.factors[variable] for variable in definition.variables])
    assert torus.extents / factors == pytest.approx(expected.extents, abs=1e-7)
    still = ~expected.winding.any(1)  # the mean of an angle that winds is a convention
    assert (torus.mean / factors)[still] == pytest.approx(expected.mean[still], abs=1e-7)


@pytest.mark.parametrize(
    ("name", "variable", "ends", "eps"),
    [
        ("chirikov", "z", (0.3, 0.45), 5.0),
        ("through-henon", "q", (0.1, 1.3), 1.33),
        ("pendulum", "p", (0.0, 0.62), 0.02),
    ],
)
@pytest.mark.slow
def test_a_scan_in_random_units(cli, name, variable, ends, eps):
    def rows(spec, factor, eps):
        line = f"{variable}={ends[0] * factor!r}:{ends[1] * factor!r}:5"
        return cli.json("scan", spec, "--line", line, "--eps", eps, "--length", 8000)

    spec, other = in_random_units(name)
    for value in (eps, eps / 10) if name == "chirikov" else (eps,):
        pairs = list(
            zip(rows(case(name), 1, value), rows(spec, other.factors[variable], value * other.eps), strict=True)
        )
        for plain, row in pairs:
            assert (row["regular"], row["escaped"]) == (plain["regular"], plain["escaped"])
            if plain["regular"]:
                assert row["omega"] == pytest.approx(plain["omega"], abs=1e-9 + 10 ** (1 - plain["digits"]))
    assert any(plain["regular"] for plain, _ in pairs)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-9, 0.003, 1e9])
def test_a_scaled_action_breaks_at_the_known_place(scale):
    run = run_spec(case("action"), settings=[f"map.parameters.s={scale}", "grid.n_max=4096"])
    fit, found = fit_epscr(run), bracket(run)
    assert run.status == "grid-limit"
    assert fit.lower < GOLDEN_BREAKUP < fit.upper < 0.99
    assert found.exists < GOLDEN_BREAKUP < found.lost < 1.002 * found.exists
    assert fit_epscr(run, method="three-point").eps_cr == pytest.approx(GOLDEN_BREAKUP, rel=0.02)


@pytest.mark.slow
def test_all_that_is_reported_is_in_the_users_units(cli):
    scale, options = 1e6, ["--set", "map.parameters.s=1e6", "--set", "epsilon.stop=0.5"]
    path = cli.json("continue", case("action"), *options)["output"]
    facts, torus = cli.json("analyze", path, "--verify"), open_run(path).torus()

    def by_hand(x, action, eps, **_):
        x, z = chirikov_map(x, action / scale, eps)
        return x, z * scale

    assert map_residual(by_hand, torus) < 3e-12 * scale
    assert facts["mean_action"] == pytest.approx(GAMMA * scale, rel=1e-10)
    assert facts["max_stretch"] == pytest.approx(stretch(torus, np.linspace(0, 1, 4000)).max(), rel=1e-4)
    assert facts["verify"]["max_stretch"] == pytest.approx(facts["max_stretch"], rel=1e-4)
    assert facts["verify"]["rotation_error"] < 1e-11
    assert facts["symmetry"]["defects"][0] < 1e-10
    greene = cli.json("residue", case("action"), *options[:2], "--max-period", 1000, "--eps", 0.5)
    plain = cli.json("residue", case("chirikov"), "--max-period", 1000, "--eps", 0.5)
    assert greene["eps_cr"] == pytest.approx(plain["eps_cr"], rel=1e-4)
    assert greene["comparison"][2]["distance"] == pytest.approx(scale * plain["comparison"][2]["distance"], rel=1e-5)


@pytest.mark.slow
def test_units_follow_a_growing_torus_and_a_resumed_run_is_the_same():
    whole = run_spec(case("growing"), "whole.h5", settings=["epsilon.include=[3]"])
    assert (whole.status, whole.entries[-1].eps) == ("complete", 12)
    assert whole.entries[0].convergence.units != whole.entries[-1].convergence.units
    run_spec(case("growing"), "parts.h5", settings=["epsilon.stop=3"])
    parts = run_spec(case("growing"), "parts.h5")
    assert parts.torus().extents == pytest.approx(whole.torus().extents, rel=1e-9)


def test_a_change_of_units_leaves_no_jump_in_the_indicators():
    run = run_spec(case("growing"), settings=["epsilon.step=0.25"])
    assert any(entry.unit_change for entry in run.entries)
    stretches = np.log([sample.measures.max_stretch for sample in samples_of(run.entries)])
    assert np.diff(stretches) == pytest.approx(np.diff(np.log([e.measures.max_stretch for e in run.entries])), abs=0.05)


def test_a_circle_of_nanometres():
    assert abs(run_spec(case("nanometres")).problem.omega[0]) == pytest.approx(0.3102649408, abs=1e-10)


@pytest.mark.parametrize("kick", [1e8, 1e-7])
def test_a_parameter_in_other_units(kick):
    spec = write(case("parameter").read_text(encoding="utf-8").replace("1e8", str(kick)))
    fit = fit_epscr(run_spec(spec, settings=["grid.n_max=4096"]))
    assert 0.96 < fit.lower * kick < GOLDEN_BREAKUP < fit.upper * kick < 0.99


def test_a_small_unknown():
    assert run_spec(case("root")).entries[-1].measures.max_stretch == pytest.approx(1.206822, abs=1e-6)


@pytest.mark.slow
def test_a_flow_in_seconds(cli):
    fit = fit_epscr(run_spec(case("seconds"), settings=["grid.n_max=128"]))
    assert fit.lower < 0.02759 < fit.upper < 0.03
    rows = cli.json("scan", case("seconds"), "--line", "p=0.55:0.62:2", "--eps", 0.01)
    assert [row["omega"][0] for row in rows] == pytest.approx([0.54131451946, 0.60891646077], abs=2e-10)


def test_a_python_function_in_other_units():
    sizes, kick = np.array([1e-5, 1e-5, 1e7])[:, None], 1e-6

    def function(points, values):
        return sizes * standard_map(*(points / sizes), eps=values["eps"] / kick, delta=values["delta"] * 1e8)

    system = define_system(function, ["x", "y", "z"], ["x", "y"], period=1e-5, free=["delta"], compile=False)
    *_, torus = continue_torus(system, farey("ll"), stop=0.001 * kick)
    assert torus.parameters["delta"] * 1e8 == pytest.approx(-0.58280795317, abs=1e-9)


@pytest.mark.slow
def test_a_point_of_a_python_function_in_other_units():
    sizes = np.array([1e-7, 1e4])[:, None]

    def henon(points, values):
        (q, p), cos, sin = points / sizes, 0.24, (1 - 0.24**2) ** 0.5
        return sizes * [q * cos - (p - q * q) * sin, q * sin + (p - q * q) * cos]

    system = define_system(henon, ["q", "p"], compile=False)
    torus = torus_through(system, {"q": 0.3e-7, "p": 0})
    assert abs(torus.omega[0]) == pytest.approx(0.208508186322, abs=1e-8)
    assert verify(system, torus).rotation_error < 1e-9


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("J*(1 + 1e-6) - s*eps*sin(2*pi*x)", "determinant 1.000001"),
        ("J - s*eps*(sin(2*pi*x) - 1e-5)", "flux J {drift:.3g}"),
        ("J - s*eps*sin(6*x)", "x periodic"),
    ],
)
def test_the_checks_see_a_fault_in_any_units(scale, equation, message):
    with pytest.raises(InputError, match=naming(message.format(drift=1e-5 * scale * 0.0137))):
        run_spec(case("action"), settings=[f"map.parameters.s={scale}", f"map.equations.J'={equation}"])


OFFSET = """
map:
  variables: [x, z]
  angles: [x]
  equations: {z': z - eps*sin(2*pi*x)/(2*pi), x': x + (z' - 1e6)}
omega: {value: (sqrt(5)-1)/2}
epsilon: {stop: 0.5}
grid: {n_max: 4096}
"""


def test_an_offset_that_costs_digits_is_named_and_the_advice_works(cli):
    # Whether the flat torus at the start still passes depends on how its action happens to round.
    done = CliRunner().invoke(app, ["continue", str(write(OFFSET))])
    assert done.exit_code in (2, 3)
    assert mentions(done.output, "precision z 1e+06")
    tolerance = re.search(r"solver\.tolerance\D*(\d[-+.\de]*\d)", done.output)[1]
    result = cli.json("continue", "spec.yaml", "--force", "--set", f"solver.tolerance={tolerance}")
    assert result["status"] == "complete"


def test_a_tiny_circle_far_from_0_is_solved_as_well_as_it_can_be(cli):
    options = ["--set", "through={x: 0.5, y: 0.499999}", "--set", "flow.parameters.eps=0", "--set", "epsilon.stop=0"]
    done = cli("continue", case("gyre"), *options, "--json")
    assert any(mentions(line, f"precision {name} 0.5 2e-06") for line in done.stderr.splitlines() for name in "xy")
    # The linear frequency of the gyre's centre, π²A, in turns for each period of 10.
    assert abs(json.loads(done.stdout)["omega"][0]) == pytest.approx(np.pi**2 / TAU, abs=1e-8)


@pytest.mark.slow
def test_a_step_does_not_pass_over_a_pulse(cli):
    line = ["scan", case("pulse"), "--line", "p=2.4:2.4:1", "--eps", 0.5]
    assert mentions(cli(*line, "--length", 4000, status=2).stderr, "--length")
    (row,) = cli.json(*line, "--length", 1_000_000)
    assert row["omega"] == pytest.approx([0.415242], abs=2e-6)


@pytest.mark.parametrize(
    ("name", "line", "truth"), [("pendulum", "p=0.55:0.55:1", 0.5413145195), ("gyre", "y=0.3:0.3:1", 1.38110683)]
)
def test_digits_count_the_integrators_error(cli, monkeypatch, name, line, truth):
    monkeypatch.setattr(launch, "sampling_step", lambda *given: (1 / 4 if name == "pendulum" else 1 / 12, given[-1]))
    (row,) = cli.json("scan", case(name), "--line", line, "--eps", 0.01 if name == "pendulum" else 0.02)
    error = abs(row["omega"][0] - truth)
    assert error - 5e-9 < 10 ** -row["digits"] < 1e-4  # The truth has eight decimals.


@pytest.mark.parametrize("start", [0, 0.1])
def test_the_fourier_engine_does_not_pass_over_a_pulse(cli, start):
    spec = write(case("pulse").read_text(encoding="utf-8").partition("through")[0] + f"omega: {{value: {GAMMA}}}")
    options = ["--set", "flow.parameters.k=1e6", "--set", f"epsilon={{start: {start}, stop: 5}}"]
    said = cli("continue", spec, *options, status=2 if start else 3).stderr
    assert re.search(r"p' has a feature near .* t = 0\.(3|299)", said)


def test_the_start_may_be_a_formula_in_other_parameters():
    spec = write(CIRCLE.replace("chirikov", "chirikov, parameters: {K: 0.25, eps: 2*K}") + "epsilon: {stop: 0.5}")
    assert [entry.eps for entry in run_spec(spec).entries] == [0.5]


def test_a_tiny_island_torus_takes_its_first_step(cli):
    spec = write("map: {name: chirikov}\nthrough: {x: 0.0004, z: 0}\nepsilon: {start: 0.0025, stop: 0.0026}")
    assert cli.json("continue", spec)["status"] == "complete"


def test_a_twist_that_levels_off_hides_no_error_in_the_action():
    equations = {"z'": "z - 0.01*eps*sin(2*pi*x)", "x'": "x + (1 - eps)*tanh(z')"}

    def step(x, z, eps):
        z = z - 0.01 * eps * np.sin(TAU * x)
        return x + (1 - eps) * np.tanh(z), z

    system = load_system({"map": {"variables": ["x", "z"], "angles": ["x"], "equations": equations}})
    tori = list(continue_torus(system, GAMMA, n_max=512))
    assert tori[-1].eps == pytest.approx(1 - GAMMA, abs=0.01)  # there the circle goes to infinity
    assert max(map_residual(step, torus) for torus in tori) < 1e-9
