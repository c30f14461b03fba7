import hashlib
import json
import os
import shutil

import pytest
from filelock import FileLock
from hypothesis import settings
from typer.testing import CliRunner

from tests.support import case
from vptori_cli import open_run, run_spec
from vptori_cli.cli.app import app

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def cli():
    """Runs the command in this process, and checks its exit status."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    run.json = lambda *arguments, **kwargs: json.loads(
        run(*arguments, "--json", **kwargs).stdout, parse_constant=lambda word: pytest.fail(f"{word} is not JSON")
    )
    return run


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """A temporary folder that all the pytest-xdist workers of this test run share."""
    folder = tmp_path_factory.getbasetemp()
    return folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder


@pytest.fixture(scope="session")
def shared_run(shared_folder):
    """The run of an example or a case, with no bracket unless asked. Tests must not change it.

    The first worker that needs a run computes it, and the others wait for its lock.
    """

    def get(example, *settings):
        digest = hashlib.sha256(repr(settings).encode()).hexdigest()[:12]
        path = shared_folder / f"{example}-{digest}.h5"
        finished = path.with_suffix(".finished")
        with FileLock(path.with_suffix(".filelock")):
            if not finished.exists():
                run_spec(case(example), path, settings=["epsilon.width=null", *settings])
                finished.touch()
        return open_run(path)

    return get


@pytest.fixture
def spiral(shared_run):
    """A copy of the spiral torus's run on a small grid, which ends about 3% short of breakup."""
    return shutil.copy(shared_run("spiral", "grid.n_max=256", "epsilon.include=[0.01]").path, "spiral.h5")
