"""Settings that apply both to the tests in tests/ and to the examples in the docstrings of vptori_cli."""

import os
from collections.abc import Iterator
from pathlib import Path

import pytest

# Tests leave the user's own cache alone, and share one among their processes.
os.environ["VPTORI_CACHE_DIR"] = str(Path(__file__).resolve().parent / ".pytest_cache" / "kernels")
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["OPENBLAS_NUM_THREADS"] = "1"

# Importing this module would run the command line.
collect_ignore = ["vptori_cli/__main__.py"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[None]:
    """Run each test and each example in a temporary folder, and restore the number of threads afterwards."""
    from vptori_cli import set_threads

    monkeypatch.chdir(tmp_path)
    yield
    set_threads(None)
