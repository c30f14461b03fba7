"""The processor time and the width of the paper's 48 brackets, beside those of an earlier release.

`make bench PARTS=release` takes about 40 minutes of processor time, and resumes. An argument N takes every Nth torus.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.accuracy import ROWS, count
from benchmarks.cases import Case, kept
from benchmarks.common import COMMAND, RELEASE, ROOT, clone_release, machine, table
from vptori_cli.core.limits import available_cores


def timed_bracket(code: Path, case: Case) -> tuple[float, bool]:
    """Bracket a case with the package in the folder `code`. Return the time, and whether the width is 0.1%."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["continue", case.spec(), "-o", Path(folder, "run.h5"), "--set=epsilon.width=1e-3", "--threads=1"]
        began = os.times().children_user
        done = subprocess.run([*COMMAND, *arguments, "--json"], cwd=code, capture_output=True, check=True)
    fit = json.loads(done.stdout)
    return os.times().children_user - began, fit["source"] == "orbits" and fit["upper"] <= 1.001 * fit["lower"]


def compare(release: Path, case: Case) -> dict[str, Any]:
    """Time this code and then the release on one case, so that both meet the same load on the machine."""
    return kept(
        case.file(f"-against-{RELEASE}.json"),
        lambda: {"now": timed_bracket(ROOT, case), "then": timed_bracket(release, case)},
    )


def main() -> None:
    """Compute the missing brackets, and print the comparison."""
    cases = list(ROWS)[:: int(sys.argv[1]) if len(sys.argv) > 1 else 1]
    with tempfile.TemporaryDirectory() as code, ProcessPoolExecutor(available_cores()) as pool:
        pairs = list(pool.map(partial(compare, clone_release(Path(code))), cases))
    rows = []
    for label, key in (("this code", "now"), (f"release {RELEASE}", "then")):
        seconds, is_narrow = zip(*(pair[key] for pair in pairs), strict=True)
        ratio = sum(seconds) / sum(pair["then"][0] for pair in pairs)
        rows.append((label, count(is_narrow), f"{sum(seconds):.0f} s", f"{ratio:.2f}"))
    print(machine() + "\n", table(("", "brackets of 0.1%", "processor time", "÷ the release"), rows), sep="\n")


if __name__ == "__main__":
    main()
