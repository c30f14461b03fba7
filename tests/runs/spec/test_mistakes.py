"""Mistakes that would otherwise be ignored, or be blamed on the wrong cause."""

import os

import pytest

from tests.support import CIRCLE, mentions, write
from vptori_cli import InputError, load_system, open_run

EQUATIONS = {"z'": "z - eps*alpha*sin(2*pi*x)", "x'": "x + z'"}
BLOCK = {"variables": ["x", "z"], "angles": ["x"], "parameters": {"alpha": 0.1}, "equations": EQUATIONS}
OWN = f"map: {BLOCK}\nomega: {{value: (sqrt(5)-1)/2}}\nepsilon: {{stop: 0.01}}\n"


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("map.parameters.alfa=2", "alfa 'alpha'"),
        ("map.parameters={alpha: 1, alfa: 2}", "alfa 'alpha'"),
        ("eps=2", "epsilon.start epsilon.stop"),
        ("epsilon.eps=2", "epsilon.start epsilon.stop"),
        ("alpha=2", "map.parameters.alpha"),
        ("through={x:0.5}", "space colon"),
        ("through={x: 0.5, z:0.1}", "space z:0.1"),
        ("through={x=0.5}", "colon x=0.5"),
        ("grid=n_max:64", "space colon"),
    ],
)
def test_a_mistaken_setting(cli, setting, words):
    assert mentions(cli("continue", write(OWN), "--set", setting, status=2).stderr, words)


def test_a_missing_space_in_the_guess_of_a_periodic_orbit(cli):
    assert mentions(cli("periodic", write(CIRCLE), "--near", "{x:0.5}", status=2).stderr, "--near space colon")


def test_an_unused_parameter_in_a_sweep(cli):
    spec = write(OWN + "sweep: {map.parameters.alfa: [1, 2]}\n")
    assert mentions(cli("sweep", spec, "-o", "out", status=2).stderr, "alfa 'alpha'")


def test_an_unused_parameter_from_python():
    with pytest.raises(InputError, match="alfa"):
        load_system({"map": BLOCK}, {"alfa": 2})


def test_an_unused_parameter_in_the_file_gets_a_warning(cli):
    result = cli("continue", write(OWN.replace("0.1}", "0.1, spare: 1}")), "-o", "run.h5")
    assert mentions(result.stderr, "warning spare")
    assert open_run("run.h5").status == "complete"


def test_a_file_name_that_is_not_utf_8(cli):
    try:
        spec = write(OWN, os.fsdecode(b"caf\xe9.yaml"))
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only UTF-8 names")
    path = cli.json("continue", spec)["output"]
    assert open_run(path).entries[-1].eps == 0.01
    cli("plot", "torus", path, "-o", "torus.png")
    cli("export", path, "-o", "torus.npz")


def test_an_index_outside_a_run(cli):
    run = open_run(cli.json("continue", write(OWN))["output"])
    for index in (999, -999, 0.5):
        with pytest.raises(InputError):
            run.torus(index)
    with pytest.raises(IndexError):
        run.torus(len(run.entries))
    assert run.torus(-len(run.entries)).eps == 0
