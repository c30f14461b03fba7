import csv
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support import SPEC, map_residual, mentions, reference, series, standard_map, write
from vptori_cli import __version__, open_run
from vptori_cli.cli.app import COMMANDS


def test_help_has_an_example_for_each_command(cli):
    assert cli("--version").stdout == f"vptori {__version__}\n"
    assert "--install-completion" in cli("--help").stdout
    for name in COMMANDS:
        assert f"vptori {name} " in cli(name, "--help").stdout.partition("Example")[2]


def test_init_keeps_a_users_file(cli):
    cli("init")
    write("mine", "spiral.yaml")
    assert "--force" in cli("init", status=2).stderr
    assert Path("spiral.yaml").read_text() == "mine"
    assert "chirikov" in cli("init", "--list").stdout


def test_continue_prints_the_promised_fields(cli):
    result = cli.json("continue", write(SPEC), "--set", "epsilon.stop=0.001", "--farey", "rrl")
    assert result.keys() >= {"output", "status", "omega", "tori", "last_eps", "solve_seconds"}
    assert (result["output"], result["tori"], result["last_eps"]) == ("runs/spec-rrl.h5", 2, 0.001)


def test_farey(cli):
    assert cli("farey", "--level", 4).stdout == "ll\nllrl\nrrl\nrrll\n"
    assert "0.324717957244746" in cli("farey", "ll", "--table").stdout
    assert cli.json("farey", "ll")[0]["approximants"][-1] == {"m": [265, 616], "period": 816}


def test_systems(cli):
    assert {row["name"]: row["d"] for row in cli.json("systems")}.items() >= {"chirikov": 1, "standard-4d": 3}.items()
    assert "two-wave" in cli("systems").stdout


def test_analyze_solves_between_stored_tori(cli, spiral):
    row, result = reference("tori")[2], cli.json("analyze", spiral, "--eps", 0.02, "--verify")
    assert (result["eps"], result["stored"], result["tori"]) == (0.02, False, len(open_run(spiral).entries))
    assert result["parameters"]["delta"] == pytest.approx(float(row["free_parameter"]), abs=1e-9)
    assert result["mean_action"] == pytest.approx(float(row["mean_action"]), abs=1e-9)
    assert result["max_stretch"] == pytest.approx(float(row["max_stretch"]), rel=1e-6)
    assert max(result["residual"], result["verify"]["residual_rms"]) < 1e-12
    assert result["verify"]["rotation_error"] < 1e-10
    assert result["verify"]["max_stretch"] == pytest.approx(float(row["max_stretch"]), rel=1e-5)
    assert cli.json("analyze", spiral, "--eps", 0.01)["symmetry"]["defect"] < 3e-12
    assert "hole" in cli("analyze", spiral, "--verify").stdout
    assert mentions(cli("analyze", spiral, "--eps", 0.03, status=2).stderr, "0.03")
    assert cli.json("analyze", spiral, "--eps", 0)["holes"] == 0


def test_fits_of_several_runs_make_one_table(cli, spiral):
    fits = cli.json("fit-epscr", spiral, spiral, "--csv", "fits.csv")
    with open("fits.csv") as file:
        assert [float(row["eps_cr"]) for row in csv.DictReader(file)] == [fit["eps_cr"] for fit in fits]
    assert fits[0].keys() >= {"run", "last_eps", "eps_cr", "lower", "upper", "beta", "kappa"}
    assert "spectral" in cli("fit-epscr", spiral).stdout
    early = cli.json("fit-epscr", spiral, spiral, "--up-to", 0.01)
    assert [fit["eps_cr"] for fit in early] == [None, None]
    assert cli("fit-epscr", spiral, spiral, "--up-to", 0.01).stdout.count(early[0]["reason"]) == 2


def test_exports(cli, spiral):
    cli("export", spiral, "-o", "torus.npz")
    torus = SimpleNamespace(**np.load("torus.npz", allow_pickle=False))
    torus.parameters = dict(zip(torus.parameter_names.tolist(), torus.parameter_values, strict=True))
    assert map_residual(standard_map, torus) < 2e-12
    cli("export", spiral, "-o", "torus.csv", "--samples", 5)
    table = np.genfromtxt("torus.csv", delimiter=",", names=True)
    assert table.dtype.names == ("theta1", "theta2", "x1", "x2", "z", "S")
    assert table["z"] == pytest.approx(series(torus, np.array([table["theta1"], table["theta2"]]))[2], abs=1e-13)
    assert mentions(cli("export", spiral, "-o", spiral, status=2).stderr, "spiral.h5 .npz .csv")


@pytest.mark.parametrize(("name", "mark"), [("a.pdf", b"%PDF"), ("a.svg", b"<svg")])
def test_vector_formats(cli, spiral, name, mark):
    cli(
        "plot", "orbits" if mark == b"%PDF" else "pole", spiral, "--eps", 0.01 if mark == b"%PDF" else 0.025, "-o", name
    )
    assert mark in Path(name).read_bytes()[:400]


def test_analyze_a_torus_on_which_every_variable_winds(cli):
    lines = [
        "map:",
        "  variables: [x, y]",
        "  angles: [x, y]",
        "  definitions: {turn: 0.6 + sin(2*pi*(y - x))/10}",
        "  equations: {x': x + turn, y': y + turn + eps*sin(2*pi*x')}",
        "  start: {x: theta, y: theta + 0.03}",
        "omega: {value: (sqrt(5)-1)/2}",
        "epsilon: {stop: 0.01}",
    ]
    path = cli.json("continue", write("\n".join(lines)))["output"]
    assert cli.json("analyze", path)["mean_action"] is None
    assert "mean action" in cli("analyze", path).stdout
