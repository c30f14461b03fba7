"""Each command prints the `to_dict()` of its function, and writes its table. The functions here get a System."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vptori_cli as v
from tests.support import CIRCLE, GAMMA, SPEC, write

slow = pytest.mark.slow
SADDLE = {"x": 0.5, "z": 0}


@pytest.mark.parametrize(
    ("arguments", "call"),
    [
        (["scan", "--line", "z=0:0.5:3", "--eps", 0.9], lambda s: v.scan(s, {"z": [0, 0.25, 0.5]}, eps=0.9)),
        (
            ["scan", "--line", "x=0.25:0.5:2", "--eps", 3, "--until", "abs(z) > 1", "--length", 1000],
            lambda s: v.scan(s, {"x": [0.25, 0.5]}, eps=3, until="abs(z) > 1", length=1000),
        ),
        (["periodic", "--rotation", "2/5", "--eps", 0.9], lambda s: v.periodic_chain(s, "2/5", 0.9)),
        (["manifolds", "--near", "{x: 0.5, z: 0}", "--eps", 1.5], lambda s: v.manifolds(s, SADDLE, eps=1.5)),
        pytest.param(["cantorus", "--eps", 1.5], lambda s: v.cantorus(s, GAMMA, 1.5), marks=slow),
    ],
)
def test_a_command_with_a_table(cli, arguments, call):
    name, *options = arguments
    result = call(v.load_system("chirikov"))
    assert cli.json(name, write(CIRCLE), *options, "-o", "command.csv") == result.to_dict()
    result.to_csv("function.csv")
    assert Path("command.csv").read_text() == Path("function.csv").read_text()
    written = pd.read_csv("command.csv")
    pd.testing.assert_frame_equal(result.to_pandas(), written, check_dtype=False)
    assert len(repr(result)) < 300


@pytest.mark.parametrize(
    ("arguments", "call"),
    [
        (["edge", "--line", "z=0.3:0.4", "--eps", 0.1], lambda s: v.edge(s, {"z": (0.3, 0.4)}, eps=0.1)),
        (["residue", "--max-period", 200, "--eps", 0.5], lambda s: v.residue(s, GAMMA, 0.5, max_period=200)),
        pytest.param(
            ["search", "--within", "0.55:0.65", "--width", 0.03, "--set", "grid.n_max=2048"],
            lambda s: v.search(s, (0.55, 0.65), 0.03, n_max=2048),
            marks=slow,
        ),
    ],
)
def test_a_command_on_a_spec(cli, arguments, call):
    name, *options = arguments
    result = call(v.load_system("chirikov"))
    assert cli.json(name, write(CIRCLE), *options) == result.to_dict()
    assert len(repr(result)) < 400


def test_one_periodic_orbit_is_an_entry_of_the_list(cli):
    orbit = v.periodic_orbit("chirikov", SADDLE, eps=1.5)
    assert cli.json("periodic", write(CIRCLE), "--near", "{x: 0.5, z: 0}", "--eps", 1.5) == [orbit.to_dict()]


def test_the_commands_on_a_run(cli):
    spec = write(CIRCLE + "grid: {n_max: 2048}\nepsilon: {width: null}")
    printed = cli.json("continue", spec, "-o", "run.h5")
    run = v.run_spec(spec, "run.h5", force=True)
    assert printed | {"solve_seconds": 0} == run.to_dict() | {"solve_seconds": 0}
    assert cli.json("fit-epscr", "run.h5") == [v.fit_epscr(run).to_dict()]
    assert cli.json("analyze", "run.h5", "--eps", 0.5, "--verify") == v.analyze(run, 0.5, verify=True).to_dict()
    assert cli.json("export", "run.h5", "-o", "torus.npz") == v.export(run, "torus.npz").to_dict()
    found = v.bracket(run, 0.01)
    run = v.run_spec(spec, "run.h5", force=True)
    assert cli.json("bracket", "run.h5", "--width", 0.01) == [found.to_dict()]
    assert all(len(repr(each)) < 300 for each in (run, found, v.fit_epscr(run), v.analyze(run), run.torus()))
    table = run.to_pandas()
    assert table["eps"].tolist() == [entry.eps for entry in run.entries]
    assert np.all(np.diff(table["max_stretch"]) > 0)


def test_a_sweep(cli):
    spec = write(SPEC + "epsilon: {stop: 0.001}\nsweep: {omega.farey: [ll, llrl]}")
    result = v.sweep(spec, "cases", jobs=1)
    assert cli.json("sweep", spec, "-o", "cases") == result.to_dict()
    assert result.to_pandas()["last_eps"].tolist() == [0.001, 0.001]
    assert result.failed == 0


@slow
def test_a_sweep_does_not_run_the_script_again():
    write(SPEC + "epsilon: {stop: 0.001}\nsweep: {omega.farey: [ll]}")
    script = write("import vptori_cli\nprint('begun')\nprint(vptori_cli.sweep('spec.yaml').failed)", "script.py")
    assert subprocess.check_output([sys.executable, script], text=True).split() == ["begun", "0"]
