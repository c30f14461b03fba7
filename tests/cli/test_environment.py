"""The real command, in the surroundings that job scripts, notebooks and containers give it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import COMMAND, SPEC, write
from vptori_cli import open_run

SHORT = SPEC + "epsilon: {stop: 0.003}\n"


def run(*arguments, command=COMMAND, **variables):
    environment = {name: value for name, value in (os.environ | variables).items() if value is not None}
    done = subprocess.run([*command, *map(str, arguments)], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.parametrize(
    "variables",
    [{"OMP_NUM_THREADS": ""}, {"OMP_NUM_THREADS": "2,1"}, {"NUMBA_DISABLE_JIT": "1", "NUMBA_OPT": "0"}],
    ids=str,
)
def test_variables_of_other_programs(variables):
    run("continue", write(SHORT), **variables)
    assert open_run("runs/spec.h5").status == "complete"


@pytest.mark.slow
def test_a_notebooks_backend_and_latex(spiral):
    settings = write("text.usetex: True\n", "matplotlibrc").resolve()
    backend = "module://matplotlib_inline.backend_inline"
    run("plot", "pole", spiral, "-o", "pole.pdf", MPLBACKEND=backend, MATPLOTLIBRC=str(settings))
    assert Path("pole.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_no_home_directory():
    script = "import pwd; pwd.getpwuid = {}.__getitem__; from vptori_cli.cli.app import main; main()"
    unset = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "VPTORI_CACHE_DIR"))
    messages = run("continue", write(SHORT), command=[sys.executable, "-c", script], **unset)
    assert messages.count("VPTORI_CACHE_DIR") == 1
    assert sorted(os.listdir()) == ["runs", "spec.yaml"]


@pytest.mark.slow
@pytest.mark.parametrize("redirection", ["2>&-", "<&- >&- 2>&-", "2>/dev/full"])
def test_closed_streams(redirection):
    run("continue", write(SHORT), command=["sh", "-c", f'"$@" {redirection}', "sh", *COMMAND])
    assert open_run("runs/spec.h5").status == "complete"
