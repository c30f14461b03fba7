"""The processor time and the width of the paper's 48 brackets, beside those of an earlier release.

`make bench PARTS=release` takes about an hour of processor time, and resumes. An argument N takes every Nth torus.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.accuracy import ROWS, count
from benchmarks.cases import Case, kept, result
from benchmarks.common import COMMAND, RELEASE, ROOT, machine, table


def released_bracket(code: Path, case: Case) -> dict[str, Any]:
    """Bracket a case on one thread, with the package that lies in the folder `code`."""
    arguments = ["continue", case.spec(), "-o", code / "run.h5", "--force", "--set=epsilon.width=1e-3", "--threads=1"]
    began = os.times().children_user
    done = subprocess.run([*COMMAND, *arguments, "--json"], cwd=code, capture_output=True, check=True)
    return dict(json.loads(done.stdout), command_seconds=os.times().children_user - began)


def main() -> None:
    """Compute the missing brackets, and print the comparison."""
    cases = list(ROWS)[:: int(sys.argv[1]) if len(sys.argv) > 1 else 1]
    now = []
    then = []
    with tempfile.TemporaryDirectory() as code:
        subprocess.run(["git", "clone", "-q", ROOT, code], check=True)
        subprocess.run(["git", "checkout", "-q", RELEASE], cwd=code, check=True)
        for case in cases:
            found = result(case, "bracket")
            now.append((found["seconds"], bool(found["lost"]) and found["lost"] <= 1.001 * found["exists"]))
            fit = kept(case.file(f"-{RELEASE}.json"), partial(released_bracket, Path(code), case))
            then.append((fit["command_seconds"], fit["source"] == "orbits" and fit["upper"] <= 1.001 * fit["lower"]))
    rows = []
    for label, runs in (("this code", now), (f"release {RELEASE}", then)):
        seconds, is_narrow = zip(*runs, strict=True)
        ratio = sum(seconds) / sum(each for each, _ in then)
        rows.append((label, count(is_narrow), f"{sum(seconds):.0f} s", f"{ratio:.2f}"))
    print(machine() + "\n", table(("", "brackets of 0.1%", "processor time", "÷ the release"), rows), sep="\n")


if __name__ == "__main__":
    main()
