from pathlib import Path

import pytest

from tests.support import SPEC, mentions, snapshot, write
from vptori_cli import open_run


@pytest.fixture
def spec(cli):
    path = write(SPEC + "epsilon: {stop: 0.01}\ngrid: {n_max: 64}\n")
    cli("continue", path)
    return path


def test_the_same_physics_again_changes_nothing(cli, spec):
    before = snapshot()
    assert cli.json("continue", spec, "--set", "map.parameters.beta=4/2")["solve_seconds"] == 0
    assert snapshot() == before


def test_a_later_stop_and_then_a_larger_grid_extend_the_run(cli, spec):
    first = open_run("runs/spec.h5").entries
    short = cli.json("continue", spec, "--set", "epsilon.stop=0.023", status=3)
    assert (short["status"], 0.01 < short["last_eps"] < 0.023) == ("grid-limit", True)
    assert "n_max=128" in short["advice"]
    done = cli.json("continue", spec, "--set", "epsilon.stop=0.023", "--set", "grid.n_max=300")
    assert (done["status"], done["last_eps"]) == ("complete", 0.023)
    assert open_run("runs/spec.h5").entries[: len(first)] == first


@pytest.mark.parametrize(
    ("setting", "difference"),
    [
        ("map.parameters.b=2", "map.parameters.b 1 2"),
        ("omega.farey=rrl", "omega ll rrl"),
        ("solver.tolerance=1e-10", "solver.tolerance 1e-12 1e-10"),
        ("grid.n_max=32", "grid.n_max 64"),
        ("epsilon.stop=0.00123", "epsilon.stop 0.00123"),
    ],
)
def test_changes_are_refused_unless_forced(cli, spec, setting, difference):
    before = snapshot()
    assert mentions(cli("continue", spec, "--set", setting, status=2).stderr, difference)
    assert snapshot() == before
    assert cli.json("continue", spec, "--set", setting, "--set", "epsilon.stop=0.001", "--force")["tori"] == 2


@pytest.mark.slow
def test_an_extended_run_gets_as_far_as_a_fresh_one(cli):
    spec = write(SPEC.replace("ll", "llrl"))
    cli("continue", spec, "--set", "grid.n_max=128")
    extended, fresh = (cli.json("continue", spec, "--set", "grid.n_max=256", *more) for more in ([], ["-o", "a.h5"]))
    assert extended["last_eps"] == fresh["last_eps"]


@pytest.mark.slow
def test_a_thinned_run_still_fits_and_resumes(cli):
    spec = write(SPEC + "grid: {n_max: 160}\nkeep: {last: 1, eps: [0.01]}\n")
    first = cli.json("continue", spec)
    run = open_run("runs/spec.h5")
    assert [entry.eps for entry in run.entries if entry.has_coefficients] == [0.01, first["last_eps"]]
    assert cli.json("fit-epscr", run.path)[0]["eps_cr"] == first["eps_cr"] > first["last_eps"]
    assert "keep" in cli("analyze", run.path, "--eps", 0.005, status=2).stderr
    assert cli.json("continue", spec, "--set", "grid.n_max=256")["last_eps"] > first["last_eps"] + 2e-4


def test_a_fit_is_saved_unless_the_file_is_read_only(cli):
    path = Path(cli.json("continue", write(SPEC), "--set", "epsilon.stop=0.023")["output"])
    path.chmod(0o444)
    before = snapshot()
    (fit,) = cli.json("fit-epscr", path, "--method", "three-point")
    assert snapshot() == before
    path.chmod(0o640)
    cli("fit-epscr", path, "--method", "three-point")
    assert open_run(path).header.fits["three-point"]["eps_cr"] == fit["eps_cr"] > fit["last_eps"]
    assert path.stat().st_mode & 0o777 == 0o640
