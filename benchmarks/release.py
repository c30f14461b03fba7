"""The processor time and the width of brackets, beside those of an earlier release.

Usage: python -m benchmarks.release [1e-2 | 1e-3 | circle]... [--every N]

A width brackets the paper's 48 tori, each by one command. `circle` brackets the golden circle at 2e-5. By default all
three run, which takes about two hours of processor time, nearly all of it for 1e-3. The work resumes.
"""

from __future__ import annotations

import argparse
import compileall
import json
import os
import re
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.accuracy import ROWS, count
from benchmarks.cases import Case, kept
from benchmarks.common import COMMAND, RELEASE, ROOT, clone_release, machine, table
from vptori_cli.core.limits import available_cores

GOLDEN_BREAKUP = 0.971635406
PARTS = ("1e-2", "1e-3", "circle")


def manual_brackets() -> dict[Case, tuple[float, float]]:
    """Return the brackets of width 1e-3 in docs/accuracy.md."""
    page = (ROOT / "docs" / "accuracy.md").read_text(encoding="utf-8")
    header, _, *rows = (line.strip("| ").split(" | ") for line in page[page.index("| path |") :].strip().splitlines())
    return {
        Case(system.strip("`"), path): (float(exists), float(lost))
        for path, *cells in rows
        for system, (exists, lost) in zip(header[1:], re.findall(r"([\d.]+)–([\d.]+)", " ".join(cells)), strict=True)
    }


def timed_bracket(code: Path, spec: Path, width: float) -> dict[str, Any]:
    """Run `continue` with the package in the folder `code`. Return its processor time and its bracket."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["continue", spec, "-o", Path(folder, "run.h5"), f"--set=epsilon.width={width}"]
        environment = os.environ | {"PYTHONPATH": str(code), "OMP_NUM_THREADS": "1"}
        before = os.times()
        command = [*COMMAND, *arguments, "--threads=1", "--json"]
        done = subprocess.run(command, cwd=code, env=environment, capture_output=True, check=True)
        after = os.times()
    fit = json.loads(done.stdout)
    return {
        "seconds": after.children_user + after.children_system - before.children_user - before.children_system,
        "ends": [fit["lower"], fit["upper"]] if fit["source"] == "orbits" else None,
    }


def compare(release: Path, width: float, case: Case) -> dict[str, Any]:
    """Time this code and then the release on one case, so that both meet the same load on the machine."""
    return kept(
        case.file(f"-{width:g}-against-{RELEASE}.json"),
        lambda: {"now": timed_bracket(ROOT, case.spec(), width), "then": timed_bracket(release, case.spec(), width)},
    )


def comparison(title: str, width: float, pairs: list[dict[str, Any]], known: list[tuple[float, float]]) -> str:
    """Return the table of some pairs of brackets, each of which should meet a known interval."""
    rows = []
    for label, key in (("this code", "now"), (f"release {RELEASE}", "then")):
        brackets = [pair[key]["ends"] or [float("nan")] * 2 for pair in pairs]
        is_narrow = [lost <= (1 + width) * exists for exists, lost in brackets]
        meets = [exists <= high and low <= lost for (exists, lost), (low, high) in zip(brackets, known, strict=True)]
        seconds, unit = (sum(pair[side]["seconds"] for pair in pairs) for side in (key, "then"))
        rows.append((label, count(is_narrow), count(meets), f"{seconds:.1f} s", f"{seconds / unit:.2f}"))
    return table((title, f"of width {width:g}", "that meet the known one", "processor time", "÷ the release"), rows)


def main() -> None:
    """Compute the missing brackets, and print the comparisons."""
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth torus")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    cases = list(ROWS)[:: arguments.every]
    known = manual_brackets()
    print(machine() + "\n")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(available_cores()) as pool:
        release = clone_release(Path(folder))
        sides = {"now": ROOT, "then": release}
        for code in sides.values():
            compileall.compile_dir(code / "vptori_cli", quiet=1)
        # These compile the loops.
        warming = [(code, case.spec(), 1e-2) for code in sides.values() for case in list(ROWS)[::16]]
        list(pool.map(timed_bracket, *zip(*warming, strict=True)))
        for part in arguments.parts or PARTS:
            if part == "circle":
                circle = partial(timed_bracket, spec=ROOT / "configs" / "chirikov.yaml")
                circle(ROOT, width=2e-4), circle(release, width=1e-2)
                pair = {key: circle(code, width=2e-5) for key, code in sides.items()}
                print(comparison("the golden circle", 2e-5, [pair], [(GOLDEN_BREAKUP, GOLDEN_BREAKUP)]), flush=True)
            else:
                pairs = list(pool.map(partial(compare, release, float(part)), cases))
                print(comparison("the paper's tori", float(part), pairs, [known[case] for case in cases]), flush=True)


if __name__ == "__main__":
    main()
